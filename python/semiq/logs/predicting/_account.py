"""A nowcast as the command and the report show it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from semiq._basics.formatting import counted, figure, percent
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq.logs.predicting._record import INTERVALS, is_too_low
from semiq.logs.predicting.nowcasting._nowcast import RESERVE_TOL, Nowcast
from semiq.logs.predicting.nowcasting._record import NowcastRecord
from semiq.logs.predicting.nowcasting._stretches import Stretch, recent_edges
from semiq.results import ContinuousDistribution

LEVELS = (0.75, 0.95, 0.995)  # of the reserve
CONFIDENCE = INTERVALS[-1]
_ROWS = 12


@dataclass(frozen=True, eq=False)
class Account:
    nowcast: Nowcast
    discount: float
    levels: Sequence[float]
    record: NowcastRecord | None

    @cached_property
    def _edges(self) -> Array:
        return recent_edges(self.nowcast._backlog, _ROWS)

    @cached_property
    def recent(self) -> dict[str | float, Stretch]:
        """By when each begins."""
        labels = self.nowcast._periods.labels(self._edges[:-1])
        if labels.dtype.kind == "M" and labels.dtype != "M8[M]":
            labels = labels.astype("M8[D]" if (labels == labels.astype("M8[D]")).all() else "M8[s]")
        names = labels.astype(str) if labels.dtype.kind == "M" else labels
        return dict(zip(names.tolist(), self.nowcast._stretches(self._edges), strict=True))

    @cached_property
    def earlier(self) -> Stretch:
        own = self.nowcast._stretch(0, int(self._edges[0]))
        return own._replace(reported=own.reported + self.nowcast._periods.earlier)

    @cached_property
    def total(self) -> Stretch:
        own = self.nowcast._stretch(0, int(self._edges[-1]))
        return own._replace(reported=own.reported + self.nowcast._periods.earlier)

    @cached_property
    def reserve(self) -> ContinuousDistribution | None:
        if self.nowcast.log.amount is None:
            return None
        return self.nowcast._reserve(self.nowcast._parts(None, None), self.discount, RESERVE_TOL)

    @cached_property
    def warnings(self) -> list[str]:
        nowcast, record = self.nowcast, self.record
        found = [*nowcast.log.warnings, *nowcast.warnings]
        if nowcast.log.amount is not None:
            found += nowcast._doubts_about_reserve(self.discount)
        if record and is_too_low(record.covers[-1], record.independent):
            found.append(
                f"at past dates only {record.covers[-1]:.0%} of the outcomes fell in the "
                f"{percent(CONFIDENCE)} interval, so it is likely too narrow"
            )
        return found

    def standing(self) -> str:
        nowcast, log, backlog = self.nowcast, self.nowcast.log, self.nowcast._backlog
        when = log._moment(nowcast.now)
        when = when.split()[0] if nowcast._periods.axis.is_by_day else when
        median, long = (log._spell(float(nowcast.delay.ppf(q)), True) for q in (0.5, 0.9))
        sentences = [
            f"{counted(self.total.reported, 'report')} by {when}.",
            f"Half now come within {median}, and 90% within {long}.",
        ]
        if len(backlog.reporting.factors) > 1:
            cycle = log._spell(len(backlog.reporting.factors) * nowcast.period, True)
            sentences.append(f"Reporting follows a cycle of {cycle}.")
        left_out = {
            "with no report by then": log.open,
            "from before the first reports": nowcast._periods.earlier,
            "that cannot be read": len(log.skipped),
        }
        if told := [f"{counted(count, 'row')} {why}" for why, count in left_out.items() if count]:
            sentences.append(f"Not used: {'; '.join(told)}.")
        return " ".join(sentences)

    def cells(self) -> list[list[str]]:
        interval = f"{percent(CONFIDENCE)} interval"
        table = [["occurred from", "reported", "to come", "expected", interval, "chain ladder"]]
        earlier = [("earlier", self.earlier)] if self.earlier.reported else []
        for name, own in [*earlier, *self.recent.items(), ("all", self.total)]:
            mean, by_ladder = own.unreported.mean(), own.reported + own.by_chain_ladder
            low, high = own.reported + np.array(own.unreported.interval(CONFIDENCE))
            table.append(
                [
                    name if isinstance(name, str) else f"{name:.10g}",
                    *map(_rounded, [own.reported, mean, own.reported + mean]),
                    f"{low:,.0f} to {high:,.0f}",
                    "none" if math.isnan(by_ladder) else _rounded(by_ladder),
                ]
            )
        return table

    def reserve_cells(self, reserve: ContinuousDistribution) -> list[list[str]]:
        risks = (f"{name} {percent(level)}" for level in self.levels for name in ("VaR", "TVaR"))
        tails = np.column_stack([reserve.ppf(self.levels), reserve.tvar(self.levels)]).ravel()
        per = "per unit of time" if self.nowcast.log.origin is None else "a year"
        name = f"discounted at {self.discount:g} {per}" if self.discount else "not discounted"
        figures = map(figure, [reserve.mean(), reserve.std(), *tails])
        return [["reserve", "mean", "std", *risks], [name, *figures]]

    def answer(self) -> str:
        law = self.total.unreported
        low, high = law.interval(CONFIDENCE)
        words = (
            f"Expect {law.mean():,.0f} more reports of what has occurred, and with "
            f"{percent(CONFIDENCE)} probability from {low:,.0f} to {high:,.0f}."
        )
        if self.reserve is None:
            return words
        return (
            f"{words} Their reserve is {figure(self.reserve.mean())}, with a value at risk of "
            f"{figure(self.reserve.ppf(self.levels[-1]))} at {percent(self.levels[-1])}."
        )

    def verdict(self) -> str:
        if not (record := self.record):
            return "No nowcast was tried on the log's own past."
        return (
            f"At {counted(record.dates, 'past date')}, the {percent(CONFIDENCE)} interval held the "
            f"number that has come in since {record.covers[-1]:.0%} of the time. Of "
            f"{_rounded(record.outcome)} on average, the nowcast missed by {_rounded(record.miss)} "
            f"and chain ladder by {_rounded(record.of_chain_ladder)}."
        )


def _rounded(count: float) -> str:
    return figure(round(count, 1 if count < 100 else 0))
