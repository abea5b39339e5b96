"""`nowcast`, and the answers that it gives."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from semiq._basics import checks
from semiq._basics.errors import LogWarning, ModelError, import_extra, warn
from semiq._basics.formatting import counted
from semiq._basics.lazy import Lazy, cached_property
from semiq._basics.types import Array
from semiq._files._units import SECONDS_IN
from semiq._numerics.tolerances import DEFAULT_TOL
from semiq.laws import Deterministic, Discrete, Law
from semiq.logs._log import EventLog, as_log
from semiq.logs.predicting.coming._newcomers import Newcomers
from semiq.logs.predicting.nowcasting import _doubts
from semiq.logs.predicting.nowcasting._backlog import ReportBacklog
from semiq.logs.predicting.nowcasting._chain_ladder import chain_ladder
from semiq.logs.predicting.nowcasting._periods import Periods
from semiq.logs.predicting.nowcasting._plot import draw_periods
from semiq.logs.predicting.nowcasting._reserve import Reserve
from semiq.logs.predicting.nowcasting._sizes import Claims, Sample, sample_of, worth_of
from semiq.logs.predicting.nowcasting._spans import span_of
from semiq.logs.predicting.nowcasting._stretches import Stretch, recent_edges
from semiq.results import ContinuousDistribution, CountDistribution

RESERVE_TOL = 1e-6
_ROUGH_TOL = 1e-6  # for the intervals of a table
_PLOTTED = 60  # the most bars
_MOST_GROWTH = 200  # the logarithm of a claim's


class _Unreported(Newcomers):
    method, quantity = "nowcast", "number not yet reported"


class Nowcast(Lazy):
    """What has occurred by `now` but is not reported yet. Get one from `nowcast`.

    Attributes:
        log: The log that was given.
        now: Its now, or else its last report, in the terms of `log.start`.
        period: The length of the periods that it is counted in.
        warnings: Signs that the log cannot tell enough.
    """

    def __init__(self, log: EventLog, *, _by_stamp: bool = False):
        # `_by_stamp` counts all that is stamped up to now, as a test on past dates must.
        _doubts.refuse_packed_dates(log)
        self.log, self._periods = log, Periods(log)
        self.now, self.period = self._periods.time, self._periods.length
        self._backlog = ReportBacklog(self._periods, 1 if _by_stamp else self._periods.elapsed)
        self.warnings = tuple(_doubts.about_reports(log, self._periods, self._backlog))

    def __repr__(self) -> str:
        reports, mean = counted(len(self._periods.rows), "report"), self._backlog.unreported.sum()
        return f"<Nowcast at {self.log._moment(self.now)}: {reports}, about {mean:,.1f} to come>"

    def unreported(
        self, since: Any = None, until: Any = None, *, tol: float = DEFAULT_TOL
    ) -> CountDistribution:
        """The number not yet reported, of what occurred from `since` to `until`, both included.

        Each is a clock time, or a number in the terms of `log.start`. A date, a month such as
        "2024-03", a quarter or a year stands for all of it.
        """
        return self._count(self._parts(since, until), checks.tolerance(tol))

    def reserve(
        self,
        discount: float = 0,
        *,
        since: Any = None,
        until: Any = None,
        tol: float = RESERVE_TOL,
    ) -> ContinuousDistribution:
        """The amount of the unreported claims, each discounted from its report back to now.

        `discount` is a continuous rate per year or, if the log's times are plain numbers, per unit
        of them. It is negative where inflation exceeds interest.
        """
        discount, tol = checks.number(discount, "discount", low=-math.inf), checks.tolerance(tol)
        parts = self._parts(since, until)
        for doubt in self._doubts_about_reserve(discount):
            warn(doubt, LogWarning)
        return self._reserve(parts, discount, tol)

    @cached_property
    def delay(self) -> Law:
        """The law of the delay as it is now, freed of the truncation that hides the long ones."""
        periods, development = self._periods, self._backlog.development
        turn = self._backlog.turn
        shares = self._backlog.usual[-turn:] @ development.shares.whole[-turn:]
        # Within its class, a delay counts the more the fewer periods could have shown it.
        weights = 1 / self._backlog.rates.cumsum()[periods.count - 1 - periods.lags]
        weights *= (shares / (np.bincount(development.classes, weights, len(shares)) + 1e-300))[
            development.classes
        ]
        return Discrete(self.log.duration[periods.rows], weights / weights.sum())

    def to_frame(self, confidence: float = 0.9) -> Any:
        """A pandas data frame with a row for each period of occurrence.

        `expected` is `reported` plus the mean of `unreported`, and lies from `low` to `high` with
        this probability. `chain_ladder` is that method's total, and `rate` the hidden rate's.
        """
        confidence = checks.number(confidence, "confidence", positive=True, high=1 - 1e-5)
        pd, periods, means = import_extra("pandas", "logs"), self._periods, self._backlog.unreported
        ends = np.zeros((periods.count, 2), int)
        # By Markov's inequality, the interval of any other period holds 0 alone.
        for period in np.flatnonzero(means > (1 - confidence) / 2).tolist():
            ends[period] = self._stretch(period, period + 1).unreported.interval(confidence)
        columns = {
            "reported": periods.reported,
            "unreported": means,
            "expected": periods.reported + means,
            "low": periods.reported + ends[:, 0],
            "high": periods.reported + ends[:, 1],
            "chain_ladder": periods.reported + self._chain_ladder,
            "rate": self._backlog.rates,
        }
        return pd.DataFrame(columns, pd.Index(periods.labels(), name="occurred"))

    def plot(self, ax: Any = None) -> Any:
        """Draw the recent periods as reported and as expected. Returns the Matplotlib axes."""
        edges = recent_edges(self._backlog, _PLOTTED, reach=4)
        return draw_periods(self._stretches(edges), self._periods.labels(edges), ax)

    def _parts(self, since: Any, until: Any) -> Array:
        periods = self._periods
        first = None if since is None else span_of(self.log, since, "since")[0]
        last = None if until is None else span_of(self.log, until, "until")[1]
        if first is not None and first > self.now + 1e-9 * self.period:
            raise ModelError(
                f"since is after now, {self.log._moment(self.now)}; a nowcast counts only what has "
                "occurred"
            )
        if first is not None and last is not None and first > last:
            raise ModelError("since is after until; swap them")
        return self._backlog.parts(
            0 if first is None else periods.edge(first, is_end=False),
            periods.count if last is None else periods.edge(min(last, self.now), is_end=True),
        )

    def _count(self, parts: Array, tol: float = _ROUGH_TOL) -> CountDistribution:
        return CountDistribution(_Unreported([(1, self._backlog.outlook(parts))], tol))

    @cached_property
    def _chain_ladder(self) -> Array:
        return chain_ladder(self._periods)

    def _stretch(self, first: int, end: int) -> Stretch:
        reported, by_ladder = self._periods.reported[first:end], self._chain_ladder[first:end]
        law = self._count(self._backlog.parts(first, end))
        return Stretch(int(reported.sum()), law, float(by_ladder.sum()))

    def _stretches(self, edges: Array) -> list[Stretch]:
        return [*map(self._stretch, edges[:-1].tolist(), edges[1:].tolist())]

    @property
    def _unit_of_rates(self) -> float:
        return 1.0 if self.log.origin is None else SECONDS_IN["y"]

    @property
    def _amounts(self) -> Array:
        if self.log.amount is None:
            raise ModelError(
                "a reserve needs the amounts of the claims; give the log an amount (--amount)"
            )
        return self.log.amount[self._periods.rows]

    def _sample(self, pending: Array) -> Sample:
        periods, development, amounts = self._periods, self._backlog.development, self._amounts
        columns = amounts, development.classes, periods.occurred + periods.lags
        lags = (development.edges[:-1] + development.edges[1:]) / 2
        known, classes, dates = (column[~np.isnan(amounts)] for column in columns)
        return sample_of(Claims(known, classes, dates, lags), pending.sum(axis=0) + 1e-300)

    @cached_property
    def _whole_sample(self) -> Sample:
        return self._sample(self._backlog.by_class(np.ones(self._periods.count)))

    def _doubts_about_reserve(self, discount: float) -> Iterable[str]:
        doubts, per = [*_doubts.about_amounts(self._amounts)], self._unit_of_rates
        doubts += _doubts.about_sample(self._whole_sample)
        span = self._periods.count * self.period / per
        doubts += _doubts.about_discount(discount, span, self.log.origin is not None)
        if discount < 0:
            doubts += _doubts.about_growth(self.delay, -discount / per, per)
        return doubts

    def _reserve(self, parts: Array, discount: float, tol: float) -> ContinuousDistribution:
        periods, backlog = self._periods, self._backlog
        if not (pending := backlog.by_class(parts)).any():
            return ContinuousDistribution(Reserve(backlog.outlook(parts), Deterministic(0), tol))
        rate, factors = discount / self._unit_of_rates * periods.length, None
        if -rate * backlog.development.edges[-1] > _MOST_GROWTH:
            raise ModelError(
                f"the reserve is as good as infinite at the discount {discount:g}; check its unit"
            )
        if rate:
            factors = backlog.development.discount_factors(rate, periods.early_by)
        sample = self._whole_sample if parts.min() == 1 else self._sample(pending)
        worth = worth_of(sample, pending, factors)
        # Doubt about the mean size scales the whole sum, as doubt about the rate does.
        return ContinuousDistribution(Reserve(backlog.outlook(parts, sample.variation), worth, tol))


def nowcast(log: EventLog) -> Nowcast:
    """Estimate what has occurred but is not reported yet.

    In the log, `start` is the occurrence and `duration` the delay of its report. Only what was
    reported by its `now` is used. Without one, now is the last report.
    """
    found = Nowcast(as_log(log, needs_span=False))
    for doubt in found.warnings:
        warn(doubt, LogWarning)
    return found
