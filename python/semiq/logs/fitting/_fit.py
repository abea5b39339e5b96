"""Fit an infinite-server queue in a hidden environment to an event log."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from semiq._basics.checks import shown, whole_number
from semiq._basics.errors import LogWarning, ModelError, import_extra, warn
from semiq._basics.formatting import LEVELS, figure
from semiq._basics.lazy import Lazy, cached_property
from semiq._basics.types import Array
from semiq._files._units import interval
from semiq.laws import Law
from semiq.logs._log import EventLog, as_log
from semiq.logs.fitting._comparison import Comparison, compare
from semiq.logs.fitting._cycle import fit_cycle
from semiq.logs.fitting._regimes import Regimes, fit_regimes
from semiq.logs.fitting._service import (
    checked_service,
    durations_under,
    overlap,
    service_law,
    speeds_by_regime,
)
from semiq.logs.predicting.forecasting._asked import forecast, up_to_now
from semiq.logs.predicting.forecasting._forecaster import Forecaster
from semiq.models import InfiniteServerQueue
from semiq.results import CountDistribution

_MOST_STATES = 32
_FEW_ARRIVALS = 100
_MUCH_OUTSIDE, _MUCH_ESTIMATED = 0.05, 0.15  # of all the time spent in the system
COARSE = "time stamps come in steps"
FILLING = "the log shows a system that is still filling"
_TOL = 1e-5  # finer than a log can tell a probability


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Lazy):
    """A model fitted to a log.

    Attributes:
        model: An ordinary `InfiniteServerQueue`, in seconds if the log has clock times.
        log: The log that it was fitted to.
        period: The length of the cycle, or None.
        warnings: What limits the trust that the fit deserves.
    """

    model: InfiniteServerQueue
    log: EventLog
    period: float | None
    warnings: tuple[str, ...]
    _regimes: Regimes
    _service: str | Law

    @property
    def states(self) -> int:
        """The number of hidden regimes."""
        return self._regimes.count

    def decode(self) -> Any:
        """A data frame of the stretches that the log spent in each state: start, end, state."""
        path, edges = self._regimes.path, self._regimes.edges
        firsts = np.flatnonzero(np.diff(path, prepend=-1))
        times = edges[np.append(firsts, len(path))]
        pd = import_extra("pandas", "logs")
        if self.log.origin is not None:
            times = self.log.origin + pd.to_timedelta(times, unit="s")
        names = pd.Categorical.from_codes(path[firsts], list(self.model.environment.states))
        return pd.DataFrame({"start": times[:-1], "end": times[1:], "state": names})

    def compare(self, quantiles: Sequence[float] = LEVELS) -> Comparison:
        """The model's occupancy beside that of the log it was fitted to, and beside Poisson."""
        return self._beside(self.log, quantiles)

    def forecast(self, horizon: Any, log: EventLog | None = None, *, tol: float = 1e-8) -> Any:
        """The distribution of the number present `horizon` after the `now` of `log`.

        Args:
            horizon: A length of time such as "1h", or a number in the log's time. Several give a
                list of distributions.
            log: By default the log that was fitted. A newer one on the same clock tells the demand
                and those present, without a new fit. A log without a `now` is taken as it stood at
                its last arrival.
            tol: The error allowed in computing a probability.
        """
        return forecast(self._forecaster, horizon, log, tol)

    @cached_property
    def _forecaster(self) -> Forecaster:
        return Forecaster(up_to_now(self.log), self._regimes, self.period, self._service)

    def __getstate__(self) -> dict[str, Any]:
        """Without what forecasts have learnt, whose classes a later release may not have."""
        return {
            name: part for name, part in super().__getstate__().items() if name != "_forecaster"
        }

    def _beside(self, log: EventLog, quantiles: Sequence[float]) -> Comparison:
        found = {
            name: self._queues[name]._on_arrival(law) for name, law in self._predictions.items()
        }
        return compare(log, self._predictions, found, quantiles)

    @cached_property
    def _queues(self) -> dict[str, InfiniteServerQueue]:
        """The model, and the simpler models that it should improve on."""
        log = self.log._to_fit(durations_under(self.log, self._service))
        rng, rivals = np.random.default_rng(0), {}
        if self.period is not None:
            rivals["time-varying Poisson"] = fit_cycle(log, self.period, 1, rng)
        rivals["Poisson"] = fit_regimes(log, 1, rng)
        simpler = {name: _queue(log, rival, self._service) for name, rival in rivals.items()}
        return {"model": self.model, **simpler}

    @cached_property
    def _predictions(self) -> dict[str, CountDistribution]:
        return {name: queue.occupancy(tol=_TOL) for name, queue in self._queues.items()}

    def __repr__(self) -> str:
        return f"<Fit: {self._headline()}>"

    def _regime_cells(self) -> list[list[str]]:
        """A table of the regimes as text, with its header. A cycle's slots are pooled."""
        environment, log = self.model.environment, self.log
        shares = environment.time_stationary.reshape(-1, self.states)
        rates = (shares * self.model.arrival_rate.reshape(shares.shape)).sum(axis=0) / shares.sum(0)
        per, unit = log._rate_unit()
        rows = [["regime", "share of time", f"arrivals{unit}"]]
        for i, (share, rate) in enumerate(zip(shares.sum(axis=0), rates, strict=True)):
            name = environment.states[i] if self.period is None else f"level {i + 1}"
            rows.append([name, f"{100 * share:.3g}%", figure(round(rate * per, 6))])
        if self.period is None and self.states > 1:
            rows[0] += ["mean sojourn", "its law"]
            for row, law in zip(rows[1:], environment.sojourn, strict=True):
                row += [log._spell(law.mean()), type(law).__name__]
        if np.ptp(self.model.speed) > 0:
            for row, cell in zip(
                rows, ["speed", *(f"{s:.2f}" for s in self.model.speed)], strict=True
            ):
                row.append(cell)
        return rows

    def _headline(self) -> str:
        regimes = "1 regime" if self.states == 1 else f"{self.states} regimes"
        cycle = "" if self.period is None else f" on a cycle of {self.log._spell(self.period)}"
        return f"{regimes}{cycle}, fitted to {len(self.log):,} arrivals"


def fit(
    log: EventLog,
    states: int | str = "auto",
    period: Any = None,
    seed: int = 0,
    *,
    service: Any = "empirical",
) -> Fit:
    """Find the regimes of a log's arrival rate by maximum likelihood, and its law of service.

    Args:
        log: The log.
        states: The number of hidden regimes, or "auto" to choose it by the Bayesian criterion.
        period: The length of a known cycle, such as "1d" or "7d", or a number in the log's time.
        seed: Fixes the result.
        service: "empirical", "exponential", "gamma", "lognormal" or "weibull"; or a law to use.
    """
    fitted = fit_quietly(as_log(log), states, period, seed, service)
    for doubt in fitted.warnings:
        warn(doubt, LogWarning)
    return fitted


def fit_quietly(log: EventLog, states: object, period: object, seed: object, service: Any) -> Fit:
    count = _checked_states(states, log)
    length = None if period is None else interval(period, "period")
    service = checked_service(service)
    if log.open == len(log) and not isinstance(service, Law):
        raise ModelError("no stay has ended, so the log shows no duration; give service a law")
    rng = np.random.default_rng(None if seed is None else whole_number(seed, "seed"))
    whole = log._to_fit(durations_under(log, service))
    regimes = (
        fit_regimes(whole, count, rng) if length is None else fit_cycle(whole, length, count, rng)
    )
    doubts = (*_arrival_doubts(log, regimes, count), *_stay_doubts(log, whole))
    return Fit(_queue(whole, regimes, service), log, length, doubts, regimes, service)


def _checked_states(states: object, log: EventLog) -> int | None:
    if isinstance(states, str) and not states.isdecimal():
        if states.lower() != "auto":
            raise ModelError(f"states must be 'auto' or a number, but is {shown(states)}")
        return None
    count = whole_number(states, "states", low=1, high=_MOST_STATES)
    moments = min(len(log), round(log.span / log.resolution)) if log.resolution else len(log)
    if count > max(1, moments // 4):
        raise ModelError(
            f"states is {count}, but the log has too few distinct times for more than "
            f"{max(1, moments // 4)}; ask for fewer, or for 'auto'"
        )
    return count


def _queue(log: EventLog, regimes: Regimes, service: str | Law) -> InfiniteServerQueue:
    environment, rates = regimes.environment, regimes.rates
    if isinstance(service, Law):
        return InfiniteServerQueue(environment, rates, service)
    if len(rates) > regimes.count:
        # A cycle is quick to solve only with one speed, and each value of the law adds to the work.
        return InfiniteServerQueue(
            environment, rates, service_law(log.duration, service, groups=14)
        )
    some = slice(None, None, min(8, len(log) // 25_000 + 1))
    met = regimes.path[np.searchsorted(regimes.edges[1:-1], log.start[some], "right")]
    speeds = speeds_by_regime(log.duration[some], met, len(rates))
    if speeds is None:
        return InfiniteServerQueue(environment, rates, service_law(log.duration, service))

    work = service_law(_work(log, regimes, speeds), service)
    # Little's law must hold, whatever the decoding got wrong. The mean is nearly proportional to
    # the work, so two corrections are enough.
    for _ in range(2):
        mean = InfiniteServerQueue(environment, rates, work, speeds).occupancy(tol=1e-4).mean()
        work = work.scaled(float(log.duration.sum() / log.span / mean))
    return InfiniteServerQueue(environment, rates, work, speeds)


def _work(log: EventLog, regimes: Regimes, speeds: Array) -> Array:
    """What each arrival had to get through: the integral of the speed over its stay."""
    ends = log.start + log.duration
    beyond = max(ends.max() - regimes.edges[-1], 0) + log.span
    edges = np.append(regimes.edges, regimes.edges[-1] + beyond)
    done = np.append(0, np.cumsum(np.diff(edges) * np.append(speeds[regimes.path], 1)))
    return np.maximum(np.interp(ends, edges, done) - np.interp(log.start, edges, done), 0)


def _arrival_doubts(log: EventLog, regimes: Regimes, asked: int | None) -> Iterator[str]:
    if len(log) < _FEW_ARRIVALS:
        yield f"the log has only {len(log)} arrivals, too few to show bursts or a tail"
    elif (gaps := np.diff(log.start)).max() > max(log.span / 2, 2 * log.resolution):
        yield (
            f"nothing arrives for most of the log, after {log._moment(log.start[gaps.argmax()])}; "
            "that time counts as idle, so remove any stray row that stretches the log"
        )
    elif (silence := log.window[1] - log._step - log.start[-1]) > log._long_silence:
        yield (
            f"nothing arrives in the last {log._spell(silence)} before now; that time counts as "
            "idle, so if the export ends earlier, give now='latest' (--now latest)"
        )
    if asked and regimes.supported < asked:
        kept = f", and only {regimes.count} are ever visited" * (regimes.count < asked)
        yield f"states is {asked}, but the log gives evidence of {regimes.supported}{kept}"


def _stay_doubts(log: EventLog, whole: EventLog) -> Iterator[str]:
    """`whole` is the log as it is fitted."""
    durations = whole.duration
    outside = np.maximum(whole.start + durations - log.window[1], 0).sum()
    outside /= max(durations.sum(), 1e-300)
    if log.open and outside > _MUCH_ESTIMATED:
        yield (
            f"{outside:.0%} of the time spent in the system is estimated, as {log.open:,} stays "
            f"are still open; {FILLING}, and a longer one would tell the mean duration better"
        )
    elif not log.open and len(log) >= _FEW_ARRIVALS and outside > _MUCH_OUTSIDE:
        yield (
            f"{outside:.0%} of the time spent in the system falls after the log's "
            f"{log._spell(log.span)}; {FILLING}, so check the unit (--unit), and the longest "
            f"duration, {log._spell(durations.max())}"
        )
    elif log._step > 2 * overlap(durations) > 0:
        yield (
            f"{COARSE} of {log._spell(log._step)}, longer than most stays; "
            "arrivals are spread evenly over each step, which misses any peaks within one"
        )
