"""The rows that are reported by now, on equal periods of which the last ends at now."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.formatting import counted
from semiq._basics.types import Array
from semiq._files._units import DAY
from semiq._numerics.estimate import EPSILON
from semiq.logs._log import EventLog
from semiq.logs._stamps import step_of
from semiq.logs.predicting.nowcasting._axis import Axis

_FEWEST_ROWS, _FEWEST_PERIODS, _MOST_PERIODS = 10, 3, 10_000
_NEEDED_ROWS = 2000  # of the latest, that the periods must reach back to
_OFF_GRID = 0.3  # of a step, by which rounding or a change of clocks may move a stamp
_SLACK = 1e-6  # of a period, by which a stamp may be rounded
_FEW_STEPS = 30  # of the stamps, that are not joined into one period if they are plain numbers
_IN_A_DELAY = 2  # the fewest periods in the median delay, if the stamps allow them


class Periods:
    """Arrays by period begin with the oldest.

    Attributes:
        rows: Those of the log that are used.
        occurred, lags: For each, its period, and how many periods later it was reported.
        reported, received: By period, the rows that occurred in it, and those that came in it.
        earlier: How many occurred before the periods, where a file lacks their first reports.
        step: That of the stamps of occurrence on the axis, or 0.
        elapsed: The part of the last period that is over, as of an accident year in June.
    """

    def __init__(self, log: EventLog):
        rows = np.flatnonzero(~np.isnan(log.duration))
        if len(rows) < _FEWEST_ROWS:
            raise ModelError(
                f"the log is too short to show the delays: it has {counted(len(rows), 'report')}, "
                f"and a nowcast needs {_FEWEST_ROWS} at least"
            )
        self.has_clock = log.origin is not None
        start, delays = log.start[rows], log.duration[rows]
        reports = start + delays
        self.time = float(reports.max()) if log.now is None else log.now
        self.axis = axis = Axis(log, start, reports, float(np.median(delays)) / _IN_A_DELAY)
        begins, ends = axis.place(start), axis.place(reports)
        self.now = float(axis.place(np.array([self.time]))[0])
        self.step, self._first_stamp = _step(begins), float(begins[0])
        self._report_step, self._slack = _step(_tied(ends)), _SLACK
        self._shares_grid = self._are_on_grid(ends)
        if self._shares_grid:
            begins, ends = self._snapped(begins, ends)
        ends = np.maximum(ends, begins)

        short, median, long = np.quantile(ends - begins, [0.05, 0.5, 0.999])
        # A file may hold what was reported from some date on, and so only late ones of before it.
        first = max(begins[0], _first_report(ends) - short)
        needed = max(2 * long, self.now - begins[-min(_NEEDED_ROWS, len(rows))])
        self.width = self._width(median, min(self.now - first, needed))
        self.count = min(int(self._ages(first)) + 1, _MOST_PERIODS)
        if self.count < _FEWEST_PERIODS:
            raise ModelError(
                "the log is too short to show the delays: its reports span "
                f"{counted(self.count, 'period')}, and a nowcast needs {_FEWEST_PERIODS} at least"
            )
        ages = self._ages(begins)
        is_kept = ages < self.count
        self.rows, self.occurred = rows[is_kept], self.count - 1 - ages[is_kept]
        self.lags = (ages - self._ages(ends))[is_kept]
        self.earlier = len(rows) - len(self.rows)
        self.reported = np.bincount(self.occurred, minlength=self.count)
        self.received = np.bincount(self.occurred + self.lags, minlength=self.count)

    def _steps(self, places: Any) -> Any:
        return (places - self._first_stamp) / self.step

    def _are_on_grid(self, ends: Array) -> bool:
        if not 0 < (1 - _OFF_GRID) * self.step <= self._report_step:
            return False
        steps = self._steps(ends)
        return bool(np.abs(steps - np.rint(steps)).max() < _OFF_GRID)

    def _snapped(self, begins: Array, ends: Array) -> Array:
        """Moves both to their common grid, and now to the start of its step."""
        whole = np.rint(steps := self._steps(np.array([begins, ends])))
        self._slack += min(1.5 * float(np.abs(steps - whole).max()), _OFF_GRID)
        last = math.floor(self._steps(self.now) + self._slack)
        self.now = self._first_stamp + self.step * last
        self._report_step = self.step * round(self._report_step / self.step)
        return self._first_stamp + self.step * whole

    def _ages(self, places: Array) -> Array:
        return np.floor(np.maximum(self.now - places, 0) / self.width + _SLACK).astype(np.int64)

    def _width(self, median: float, needed: float) -> float:
        step, whole = max(self.step, self._report_step), self.now - self._first_stamp
        wanted = min(median / _IN_A_DELAY, whole / 20) or step or whole / 100 or 1.0
        width = self.axis.round_width(wanted, is_at_least=False)
        if not self.has_clock and width <= _FEW_STEPS * step:
            width = step  # likely a day, whose pattern would be lost in longer periods
        if needed > _MOST_PERIODS * max(width, step):
            width = self.axis.round_width(needed / _MOST_PERIODS, is_at_least=True)
        grid = self.step or step
        return grid * max(round(width / grid), math.ceil(step / grid - _SLACK)) if grid else width

    @property
    def length(self) -> float:
        """Of a period, in the log's terms."""
        return self.width * self.axis.unit

    @property
    def _last_edge(self) -> float:
        """A stamp on a grid stands for the step that it begins."""
        if not self.step:
            return self.now
        steps = math.floor(self._steps(self.now) + _SLACK) + 1
        return self._first_stamp + self.step * steps

    @property
    def elapsed(self) -> float:
        if self._shares_grid or not self.step:
            return 1.0
        known = self.now + max(DAY / self.axis.unit * self.axis.is_by_day, self._report_step)
        return float(np.clip(1 - (self._last_edge - known) / self.width, 0, 1))

    @property
    def early_by(self) -> float:
        """The part of its period by which a report comes before the end, on average."""
        return (1 - self._report_step / self.width) / 2

    def labels(self, periods: Array | None = None) -> Array:
        """When each begins."""
        periods = np.arange(self.count) if periods is None else periods
        return self.axis.label(self._last_edge - self.width * (self.count - periods))

    def before_now(self, count: float) -> float:
        """The time so many periods ago, or a little later where stamps of that step may be."""
        place = self.now - count * self.width + _OFF_GRID * self.step * self._shares_grid
        return self.axis.time_near(place, self.time - count * self.length)

    def times_of(self, log: EventLog) -> tuple[Array, Array]:
        """When its rows occurred, and when they were reported."""
        return log.start[self.rows], log.start[self.rows] + log.duration[self.rows]

    def edge(self, time: float, is_end: bool) -> float:
        """How many periods lie before a time or, at an end, up to it and including it."""
        place = float(self.axis.place(np.array([time]))[0])
        if self.step:
            steps, slack = self._steps(place), self._slack
            whole = math.floor(steps + slack) + 1 if is_end else math.ceil(steps - slack)
            place = self._first_stamp + self.step * whole
        edge = self.count - (self._last_edge - place) / self.width
        return float(np.clip(round(edge, 6), 0, self.count))


def in_steps(values: Array, stride: int) -> Array:
    """Sums over so many periods, of which the last ends at now. A few of the oldest are left."""
    return values[len(values) % stride :].reshape(-1, stride, *values.shape[1:]).sum(axis=1)


def _step(stamps: Array) -> float:
    """Whole numbers lie on a grid even where none are tied. The stamps are in order."""
    if (step := step_of(stamps)) or (stamps != np.rint(stamps)).any():
        return step
    return float(np.gcd.reduce(np.diff(stamps).astype(np.int64)))


def _tied(ends: Array) -> Array:
    """In order, and with the ties that adding a delay to its start has rounded apart."""
    ends = np.sort(ends)
    is_new = np.append(True, np.diff(ends) > 8 * EPSILON * np.abs(ends[[0, -1]]).max())
    return ends[is_new][is_new.cumsum() - 1]


def _first_report(ends: Array) -> float:
    """Passing over a few that come long before the others, as with a mistyped year."""
    early = np.sort(np.partition(ends, few := len(ends) // 200)[: few + 1])
    is_apart = np.diff(early) > ends.max() - early[1:]
    return float(early[np.flatnonzero(is_apart).max(initial=-1) + 1])
