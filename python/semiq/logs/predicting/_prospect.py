"""Forecasts by horizon as the command and the report show them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from semiq._basics.formatting import counted, figure, percent
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._files._units import DAY
from semiq.logs._log import EventLog
from semiq.logs.fitting._fit import Fit
from semiq.logs.predicting._record import INTERVALS, Record, is_too_low
from semiq.logs.predicting.forecasting._asked import quietly
from semiq.logs.predicting.forecasting._doubts import doubts
from semiq.results import CountDistribution

LEVELS = (0.05, 0.5, 0.95, 0.99)
_ROWS, _FEW_STEPS = 4, 10  # up to a single horizon; so few steps of the stamps each get a row
_TOL = 1e-6


def _round_step(log: EventLog) -> float:
    """Of the stamps. Days that are on average a little longer or shorter are still days."""
    days = round(log.resolution / DAY)
    return days * DAY if days and log.origin is not None else log.resolution


def on_the_way(log: EventLog, horizon: float, count: int) -> list[float]:
    """About so many equal steps up to the horizon, which are whole steps of the stamps."""
    times = horizon * np.arange(1, count) / count
    if step := _round_step(log):
        times = step * (
            np.arange(1, math.ceil(horizon / step))
            if horizon <= _FEW_STEPS * step
            else np.rint(times / step)
        )
    return [
        *np.unique(times[(times > 0) & (times < horizon - max(step / 2, 1e-9 * horizon))]).tolist(),
        horizon,
    ]


@dataclass(frozen=True, eq=False)
class Prospect:
    """`asked` are rising horizons. A single one gets some rows on the way to it."""

    fit: Fit
    asked: Sequence[float]
    capacity: int | None
    levels: Sequence[float]
    records: Sequence[Record]

    @property
    def log(self) -> EventLog:
        """As it stood at its now."""
        return self.fit._forecaster.log

    @property
    def now(self) -> float:
        return self.log.now or 0.0

    def at(self, horizons: Sequence[float]) -> list[CountDistribution]:
        return quietly(self.fit._forecaster, horizons, self.log, _TOL)

    @cached_property
    def rows(self) -> dict[float, CountDistribution]:
        horizons = self.asked if len(self.asked) > 1 else on_the_way(self.log, self.asked[0], _ROWS)
        return dict(zip(horizons, self.at(horizons), strict=True))

    @cached_property
    def warnings(self) -> list[str]:
        own = doubts(self.fit._forecaster, self.log, self.asked)
        return [*self.log.warnings, *self.fit.warnings, *own, *self._too_narrow()]

    def _too_narrow(self) -> Iterator[str]:
        level = INTERVALS[-1]
        for record in self.records:
            if is_too_low(record.covers[-1], record.independent):
                yield (
                    f"at past dates only {record.covers[-1]:.0%} of the counts "
                    f"{self.log._spell(record.horizon)} later fell in the {percent(level)} "
                    "interval, so it is likely too narrow"
                )

    def standing(self) -> str:
        when = self.log._moment(self.now)
        if self.fit.log.now is None:
            when = f"the last arrival, {when},"
        if self.log._is_coarse:
            return f"At {when} the coarse stamps leave {counted(self.log.open, 'stay')} open."
        return f"At {when} the number present is {self.log.open:,}."

    def answer(self) -> str:
        horizon, law = [*self.rows.items()][-1]
        low, high = law.interval(INTERVALS[-1])
        words = (
            f"In {self.log._spell(horizon, True)} expect {law.median():,.0f}, and with "
            f"{percent(INTERVALS[-1])} probability from {low:,.0f} to {high:,.0f}."
        )
        if self.capacity is None:
            return words
        chances = {ahead: float(own.sf(self.capacity)) for ahead, own in self.rows.items()}
        worst, last = max(chances, key=chances.__getitem__), _chance(chances[horizon])
        words += f" The chance of more than {self.capacity:,} is then {last}"
        if _chance(chances[worst]) == last:
            return f"{words}."
        return f"{words}, but {_chance(chances[worst])} in {self.log._spell(worst, True)}."

    def cells(self) -> list[list[str]]:
        above = [] if self.capacity is None else [self.capacity]
        table = [
            ["ahead", "at", "mean", *map(percent, self.levels), *(f"above {c:,}" for c in above)]
        ]
        for horizon, law in self.rows.items():
            moment = self.log._spell(horizon), self.log._moment(self.now + horizon)
            numbers = map(figure, [round(law.mean(), 1), *law.ppf(self.levels)])
            table.append([*moment, *numbers, *(_chance(law.sf(c)) for c in above)])
        return table

    def record_cells(self) -> list[list[str]]:
        within = (f"in the {percent(level)} interval" for level in INTERVALS)
        table = [["ahead", "dates", *within, "mean miss", "miss of no change"]]
        for record in self.records:
            covers = (f"{cover:.0%}" for cover in record.covers)
            misses = (figure(round(miss, 1)) for miss in (record.miss, record.unchanged))
            table.append([self.log._spell(record.horizon), str(record.dates), *covers, *misses])
        return table

    def verdict(self) -> str:
        if not self.records:
            return "No forecast was tried on the log's own past."
        record = self.records[-1]
        later = self.log._spell(record.horizon, True)
        return (
            f"At {counted(record.dates, 'past date')}, the {percent(INTERVALS[-1])} interval held "
            f"the count {later} later {record.covers[-1]:.0%} of the time."
        )

    def record_list(self) -> list[dict[str, Any]]:
        """For JSON."""
        return [
            {
                "horizon": record.horizon,
                "dates": record.dates,
                "cover": dict(zip(map(repr, INTERVALS), record.covers, strict=True)),
                "mean_miss": record.miss,
                "mean_miss_of_no_change": record.unchanged,
            }
            for record in self.records
        ]


def _chance(chance: float | Array) -> str:
    if not 0.001 <= chance <= 0.999:
        return "under 0.1%" if chance < 0.5 else "over 99.9%"
    return f"{chance:.0%}" if 0.095 < chance < 0.99 else f"{chance:.1%}"
