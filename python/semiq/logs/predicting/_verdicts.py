"""Whether a log drifts, a model fails to fit it, or a prediction misses.

A short log does all three by chance. So a difference counts only if it is large, and also beyond
what a steady Poisson log of the same length and durations would show.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from semiq._basics.types import Array
from semiq.logs._log import EventLog
from semiq.logs._observed import Presence
from semiq.logs.fitting._comparison import resampled_range
from semiq.logs.fitting._fit import Fit

MISSES = "the backtest misses"
_JUDGED = 0.99
_SLACK = 0.15  # of the observed quantile
_LARGE, _MODERATE = 0.25, 0.1  # changes in an average
_DEVIATIONS = 3  # standard ones, which each of five tests passes by chance in 0.3% of logs
_STRETCHES = 8
_MOST_REPLICAS, _FEWEST_REPLICAS, _REPLICA_ROWS = 200, 4, 800_000  # the last for all together


def _quantiles(fitted: Fit, log: EventLog) -> tuple[int, int]:
    """The predicted and the observed."""
    return int(fitted._predictions["model"].ppf(_JUDGED)), int(log.occupancy().ppf(_JUDGED))


def _are_close(predicted: int, seen: int) -> bool:
    return abs(predicted - seen) <= max(1, _SLACK * seen)


def _is_by_chance(gap: int, earlier: EventLog, judged: EventLog) -> bool:
    """Whether Poisson logs that begin empty, as `earlier` does, show such a gap between the
    quantile that their load in its window implies and the one seen in the window of `judged`."""
    window = (earlier.window[0], judged.window[1])
    rows = len(earlier) / earlier.span * (window[1] - window[0])
    if (count := min(int(_REPLICA_ROWS / rows), _MOST_REPLICAS)) < _FEWEST_REPLICAS:
        return False
    rng, loads, seen = np.random.default_rng(0), [], []
    durations = np.concatenate([earlier._durations, judged._durations])
    for _ in range(count):
        start = np.sort(rng.uniform(*window, rng.poisson(rows)))
        stays = rng.choice(durations, len(start))
        loads.append(stays[start < earlier.window[1]].sum() / earlier.span)
        below = Presence(start, stays, np.empty(0), judged.window).time_at_level(1)[0].cumsum()
        seen.append(below.searchsorted(_JUDGED * judged.span))
    gaps = np.ceil(special.pdtrik(_JUDGED, np.maximum(loads, 1e-9))) - seen  # Poisson quantiles
    return bool(abs(gap - gaps.mean()) <= _DEVIATIONS * gaps.std(ddof=1))


def _disagreement(fitted: Fit, log: EventLog) -> tuple[int, int, tuple[int, int]] | None:
    """The predicted and observed quantile, and the latter's range, if the two are far apart."""
    predicted, seen = _quantiles(fitted, log)
    if _are_close(predicted, seen) or _is_by_chance(predicted - seen, fitted.log, log):
        return None
    return predicted, seen, resampled_range(log, [_JUDGED])[0]


def misfit(fitted: Fit, what: str) -> Iterator[str]:
    """A message if the model cannot even reproduce the log that it was fitted to."""
    if found := _disagreement(fitted, fitted.log):
        predicted, seen, (low, high) = found
        if low <= predicted <= high:
            return
        cause = (
            "arrivals may come in batches, or stays lengthen with the load"
            if predicted < seen
            else "something may cap the number present, or arrivals be more regular than Poisson"
        )
        if fitted.period is not None:
            cause = "a cycle leaves out short bursts and durations that vary; try without period"
        yield (
            f"the model does not fit {what}: its {_JUDGED:.0%} quantile is {predicted}, "
            f"and the observed one {seen}; {cause}"
        )


def miss(fitted: Fit, later: EventLog) -> Iterator[str]:
    if found := _disagreement(fitted, later):
        predicted, seen, (low, high) = found
        chance = f"; chance could explain that, as so short a log allows {low} to {high}"
        yield (
            f"{MISSES}: the earlier part predicts a {_JUDGED:.0%} quantile of "
            f"{predicted}, and the later part needed {seen}{chance * (low <= predicted <= high)}"
        )


def verdict(fitted: Fit, later: EventLog, has_missed: bool) -> str:
    predicted, seen = _quantiles(fitted, later)
    figures = (
        f"for {_JUDGED:.0%} of the time the earlier part calls for {predicted:,}, and the later "
        f"part needed {seen:,}"
    )
    if has_missed:
        return f"{MISSES.capitalize()}: {figures}."
    if _are_close(predicted, seen):
        return f"The backtest holds: {figures}."
    return f"The backtest cannot tell: {figures}, but so short a log differs that much by chance."


def drift(earlier: EventLog, later: EventLog) -> Iterator[str]:
    """A message for each change that is large, or moderate and beyond the log's own scatter."""
    names = ("arrival rate", "mean duration")
    averages = _averages(earlier), _averages(later), _chance_changes(earlier, later)
    for name, (old, old_error), (new, new_error), by_chance in zip(names, *averages, strict=True):
        change = new / old - 1 if old else 0.0
        clear = abs(new - old) > _DEVIATIONS * math.hypot(old_error, new_error)
        if abs(change) > (_MODERATE if clear else _LARGE) and abs(new - old) > by_chance:
            yield (
                f"the log drifts: its {name} is {abs(change):.0%} "
                f"{'higher' if change > 0 else 'lower'} in the later part than in the earlier"
                + ("" if clear else ", though it swings enough for that to be chance")
            )


def _chance_changes(earlier: EventLog, later: EventLog) -> tuple[float, float]:
    """The most by which the two averages differ between parts whose rows are all independent."""
    durations = np.concatenate([earlier._durations, later._durations])
    rate = len(durations) / (earlier.span + later.span)
    of_rate = rate * (1 / earlier.span + 1 / later.span)
    of_mean = durations.var() * (1 / len(earlier) + 1 / len(later))
    return _DEVIATIONS * math.sqrt(of_rate), _DEVIATIONS * math.sqrt(of_mean)


def _averages(log: EventLog) -> list[tuple[float, float]]:
    """The arrival rate and the mean duration, each with its standard error by batch means."""
    cuts = np.searchsorted(log.start, np.linspace(*log.window, _STRETCHES + 1)[1:-1])
    stretches = np.split(log._durations, cuts)
    arrivals = np.array([len(durations) for durations in stretches])
    stays = np.array([durations.sum() for durations in stretches])
    return [_ratio(arrivals, np.full(_STRETCHES, log.span / _STRETCHES)), _ratio(stays, arrivals)]


def _ratio(above: Array, below: Array) -> tuple[float, float]:
    ratio = above.sum() / below.sum()
    return ratio, (above - ratio * below).std(ddof=1) / below.mean() / math.sqrt(len(above))
