"""Places times so that days are equally long across a change of clocks, and months too."""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array
from semiq._files._units import DAY, SECONDS_IN
from semiq.logs._log import EventLog

_WEEK = 7 * DAY
_ROUND_SECONDS = (1, 5, 15, 60, 300, 900, 3600, DAY, _WEEK)
_SHORTEST_MONTH = 27.9 * DAY
_ROUNDING = 1e-4  # seconds, by which a start and a delay may miss their sum
_SAMPLE = 2000  # rows that show whether reports are dates
_ONE_DAY, _HALF_DAY, _ONE_SECOND = (np.timedelta64(int(n), "s") for n in (DAY, DAY / 2, 1))


class Axis:
    """`starts` are in order, and `period` is about as long as the periods will be.

    Attributes:
        is_by_day: Whether the reports are dates, so that no time of day counts.
        is_monthly: Whether the occurrences or the reports come months apart.
    """

    def __init__(self, log: EventLog, starts: Array, ends: Array, period: float):
        self._log = log
        self.is_by_day = self.is_monthly = self._is_by_wall = self._has_month_labels = False
        if log.origin is None:
            return
        late = ends[ends > starts]  # a report of the same day is stamped as its occurrence
        clock = log._clock(late[:: len(late) // _SAMPLE + 1] + _ROUNDING).astype("M8[ms]")
        self.is_by_day = len(late) > 0 and bool(np.mean(clock == clock.astype("M8[D]")) > 0.9)
        start_gaps = _gaps(starts)
        is_daily = max(period, start_gaps.min(initial=math.inf)) > 0.9 * DAY
        self._is_by_wall = self.is_by_day or (is_daily and log.origin.tz is not None)
        self._has_month_labels = _are_months(start_gaps)
        self.is_monthly = self._has_month_labels or _are_months(_gaps(np.sort(ends)))
        if self.is_monthly:
            first = self._wall((starts if self._has_month_labels else ends)[:1])[0]
            month = first.astype("M8[M]")
            is_last_day = (first + _ONE_DAY).astype("M8[M]") > month
            self._into_month = first - (month + int(is_last_day))

    def _wall(self, times: Array) -> Array:
        clock = self._log._clock(times + _ROUNDING * self.is_by_day)
        return clock.astype("M8[D]").astype(clock.dtype) if self.is_by_day else clock

    def place(self, times: Array, is_exact: bool = False) -> Array:
        """Unless it `is_exact`, a time of day is dropped where reports have none."""
        wall = self._log._clock if is_exact else self._wall
        if self.is_monthly:
            clock = wall(times) - self._into_month
            months = clock.astype("M8[M]")
            begins, ends = months.astype(clock.dtype), (months + 1).astype(clock.dtype)
            return months.astype(float) + (clock - begins) / (ends - begins)
        if self._is_by_wall:
            return (wall(times) - self._wall(np.zeros(1))) / _ONE_SECOND
        return times

    def time_near(self, place: float, time: float) -> float:
        """The time at a place, from a guess. Where reports are dates it is the end of that day."""
        for _ in range(3):
            time += (place - float(self.place(np.array([time]), True)[0])) * self.unit
        if not self.is_by_day:
            return time
        time += 0.6 * DAY
        for _ in range(2):  # to the nearest midnight, which a change of clocks may move
            clock = self._log._clock(np.array([time]))[0]
            time -= float((clock - (clock + _HALF_DAY).astype("M8[D]")) / _ONE_SECOND)
        return time - 10 * _ROUNDING

    def label(self, places: Array) -> Array:
        """Numbers, months, or what a clock on the wall read."""
        if self._has_month_labels:
            months = np.rint(places).astype(np.int64).astype("M8[M]")
            return months - int(self._into_month < np.timedelta64(0))
        if self.is_monthly:  # a day's occurrences stand at its start, so a period begins a day on
            months = np.floor(places + 1e-9).astype(np.int64).astype("M8[M]")
            days = (months + 1).astype("M8[D]") - months.astype("M8[D]")
            passed = np.rint((places - months.astype(float)) * days.astype(float)).astype(int)
            return (months + self._into_month).astype("M8[D]") + passed + 1
        if self._is_by_wall:
            return self._wall(np.zeros(1)) + (places * 1e6).round().astype("m8[us]")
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


def _are_months(gaps: Array) -> bool:
    """As against whole weeks."""
    return bool(gaps.min(initial=math.inf) > _SHORTEST_MONTH and (np.rint(gaps / DAY) % 7).any())


def _gaps(stamps: Array) -> Array:
    gaps = np.diff(stamps)
    return gaps[gaps > 0]
