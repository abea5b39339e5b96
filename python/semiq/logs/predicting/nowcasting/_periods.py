"""The rows that are reported by now, on equal periods of which the last ends at now."""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.formatting import counted
from semiq._basics.types import Array
from semiq._files._units import DAY, SECONDS_IN
from semiq.logs._log import EventLog
from semiq.logs._stamps import step_of

_FEWEST_ROWS, _FEWEST_PERIODS, _MOST_PERIODS = 10, 3, 10_000
_NEEDED_ROWS = 2000  # of the latest, that the periods must reach back to
_WEEK = 7 * DAY
_ROUND_SECONDS = (1, 5, 15, 60, 300, 900, 3600, DAY, _WEEK)
_SHORTEST_MONTH = 27.9 * DAY
_SLACK = 1e-6  # of a period, by which a stamp may be rounded
_IN_A_DELAY = 2  # the fewest periods in the median delay, if the stamps allow them


class Axis:
    """Places times so that days are equally long across a change of clocks, and months too."""

    def __init__(self, log: EventLog, stamps: Array, median_delay: float):
        self._log, self.is_monthly, self._is_by_wall = log, False, False
        if log.origin is not None:
            gaps = np.diff(stamps)
            gaps = gaps[gaps > 0]
            least = gaps.min(initial=math.inf)
            self.is_monthly = bool(least > _SHORTEST_MONTH and (np.rint(gaps / DAY) % 7).any())
            first = log._clock(stamps[:1])[0]
            self._into_month = first - first.astype("M8[M]")
            if (first + np.timedelta64(1, "D")).astype("M8[M]") > first:  # the last day of each
                self._into_month = first - (first.astype("M8[M]") + 1)
            is_daily = least > 0.9 * DAY or median_delay >= _IN_A_DELAY * DAY
            self._is_by_wall = is_daily and log.origin.tz is not None

    def place(self, times: Array) -> Array:
        if self.is_monthly:
            clock = self._log._clock(times) - self._into_month
            months = clock.astype("M8[M]")
            begins, ends = months.astype(clock.dtype), (months + 1).astype(clock.dtype)
            return months.astype(float) + (clock - begins) / (ends - begins)
        if not self._is_by_wall:
            return times
        return (self._log._clock(times) - self._log._clock(np.zeros(1))) / np.timedelta64(1, "s")

    def label(self, places: Array) -> Array:
        """Numbers, or what a clock on the wall read."""
        if self.is_monthly:
            months = np.rint(places).astype(np.int64).astype("M8[M]")
            return months - int(self._into_month < np.timedelta64(0))
        if self._is_by_wall:
            return self._log._clock(np.zeros(1)) + (places * 1e6).round().astype("m8[us]")
        return places if self._log.origin is None else self._log._clock(places)

    @property
    def unit(self) -> float:
        """The length of 1 on the axis, in the log's terms."""
        return SECONDS_IN["y"] / 12 if self.is_monthly else 1.0

    def round_width(self, width: float, is_at_least: bool) -> float:
        """The nearest in which a daily or weekly pattern could show."""
        if self._log.origin is None or self.is_monthly or width < 1:
            return 10.0 ** (math.ceil if is_at_least else math.floor)(math.log10(width))
        if is_at_least:
            return next((w for w in _ROUND_SECONDS if w >= width), _WEEK * math.ceil(width / _WEEK))
        return max(w for w in _ROUND_SECONDS[:-1] if w <= width)


class Periods:
    """Arrays by period begin with the oldest.

    Attributes:
        rows: Those of the log that are used.
        occurred, lags: For each, its period, and how many periods later it was reported.
        earlier: How many occurred before the periods, where a file lacks their first reports.
        step: That of the stamps of occurrence on the axis, or 0.
    """

    def __init__(self, log: EventLog):
        rows = np.flatnonzero(~np.isnan(log.duration))
        if len(rows) < _FEWEST_ROWS:
            raise ModelError(
                f"the log is too short to show the delays: it has {counted(len(rows), 'report')}, "
                f"and a nowcast needs {_FEWEST_ROWS} at least"
            )
        start, delays = log.start[rows], log.duration[rows]
        self.time = float((start + delays).max()) if log.now is None else log.now
        self.axis = axis = Axis(log, start, float(np.median(delays)))
        begins, ends = axis.place(start), axis.place(start + delays)
        ends = np.maximum(ends, begins)
        self.now = float(axis.place(np.array([self.time]))[0])
        self.step, self._first_stamp = _step(begins), float(begins[0])

        short, median, long = np.quantile(ends - begins, [0.05, 0.5, 0.999])
        # A file may hold what was reported from some date on, and so only late ones of before it.
        first = max(begins[0], _first_report(ends) - short)
        self._report_step = _step(np.sort(ends))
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

    def _ages(self, places: Array) -> Array:
        return np.floor(np.maximum(self.now - places, 0) / self.width + _SLACK).astype(np.int64)

    def _width(self, median: float, needed: float) -> float:
        step, whole = max(self.step, self._report_step), self.now - self._first_stamp
        wanted = min(median / _IN_A_DELAY, whole / 20) or step or whole / 100 or 1.0
        width = self.axis.round_width(wanted, is_at_least=False)
        if needed > _MOST_PERIODS * max(width, step):
            width = self.axis.round_width(needed / _MOST_PERIODS, is_at_least=True)
        grid = self.step or step
        return grid * math.ceil(max(width, step) / grid - _SLACK) if grid else width

    @property
    def length(self) -> float:
        """Of a period, in the log's terms."""
        return self.width * self.axis.unit

    @property
    def _last_edge(self) -> float:
        """A stamp on a grid stands for the step that it begins."""
        if not self.step:
            return self.now
        steps = math.floor((self.now - self._first_stamp) / self.step + _SLACK) + 1
        return self._first_stamp + self.step * steps

    @property
    def early_by(self) -> float:
        """The part of its period by which a report comes before the end, on average."""
        return (1 - self._report_step / self.width) / 2

    def labels(self, periods: Array | None = None) -> Array:
        """When each begins."""
        periods = np.arange(self.count) if periods is None else periods
        return self.axis.label(self._last_edge - self.width * (self.count - periods))

    def before_now(self, count: float) -> float:
        """The time so many periods ago. As days and months vary, it may be a little later."""
        time = self.time - count * self.length
        nearby = time + self.axis.unit * self.step * np.array([0, 0.05, 0.15])
        is_reached = self.axis.place(nearby) >= self.now - (count + _SLACK) * self.width
        return float(nearby[is_reached.argmax()])

    def times_of(self, log: EventLog) -> tuple[Array, Array]:
        """When its rows occurred, and when they were reported."""
        return log.start[self.rows], log.start[self.rows] + log.duration[self.rows]

    def edge(self, time: float, is_end: bool) -> float:
        """How many periods lie before a time or, at an end, up to it and including it."""
        place = float(self.axis.place(np.array([time]))[0])
        if self.step:
            steps = (place - self._first_stamp) / self.step
            whole = math.floor(steps + _SLACK) + 1 if is_end else math.ceil(steps - _SLACK)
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


def _first_report(ends: Array) -> float:
    """Passing over a few that come long before the others, as with a mistyped year."""
    early = np.sort(np.partition(ends, few := len(ends) // 200)[: few + 1])
    is_apart = np.diff(early) > ends.max() - early[1:]
    return float(early[np.flatnonzero(is_apart).max(initial=-1) + 1])
