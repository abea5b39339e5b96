"""A log as a forecast reads it: on the clock of the log that was fitted, and only up to a time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq.logs._log import EventLog
from semiq.logs.fitting._cycle import wall_time

_LATEST = 1000  # stays, which show a log's unit
_OTHER_UNIT, _ALIKE = 10, 3  # times longer or shorter; how nearly stays and gaps agree in that
_FAR_LATER = 1000  # lengths of the log that was fitted


@dataclass(frozen=True, eq=False)
class Known:
    """Times are those of the log itself, and `offset` later on the clock of the log `fitted`."""

    start: Array
    duration: Array
    begin: float
    fitted: EventLog
    offset: float = 0.0
    step: float = 0.0  # of the stamps
    is_at_word: bool = True  # whether all of a step's arrivals count as coming at its stamp
    is_hindsight: bool = (
        False  # whether a cycle's pattern has seen this time, and must leave it out
    )

    @classmethod
    def of(cls, log: EventLog, fitted: EventLog) -> Known:
        offset, is_at_word = _offset(log, fitted), not fitted._is_coarse
        return cls(
            log.start, log.duration, log.window[0], fitted, offset, fitted.resolution, is_at_word
        )

    @classmethod
    def in_hindsight(cls, log: EventLog) -> Known:
        """For forecasts at its own past dates, which must meet the counts that it really had."""
        if not log._is_coarse:
            return replace(cls.of(log, log), is_hindsight=True)
        order = (start := log._spread()).argsort()
        return cls(start[order], log.duration[order], log.window[0], log, is_hindsight=True)

    @property
    def slack(self) -> float:
        """Times closer than this differ by rounding alone."""
        return 1e-6 * self.step

    def wall(self, times: Array) -> Array:
        return wall_time(self.fitted, times + self.offset)

    def count(self, time: float) -> int:
        """Of the arrivals up to this time."""
        return int(self.start.searchsorted(time + self.slack, "right"))

    def edge(self, now: float) -> float:
        """Where the time ends whose arrivals are all known."""
        if not self.step:
            return now
        last = float(self.start[max(self.count(now) - 1, 0)])
        return last + self.step * (math.floor((now - last) / self.step + 1e-6) + self.is_at_word)

    def bins(self, now: float, width: float, most: int) -> tuple[Array, Array]:
        """The edges of the latest bins, and the arrivals in each. Only the first may be shorter."""
        end = self.edge(now)
        count = min(max(math.ceil((end - self.begin) / width - 1e-9), 0), most)
        edges = np.maximum(end - width * np.arange(count, -1, -1), min(self.begin, end))
        places = self.start.searchsorted(edges - self.step / 2, "right")
        return edges, np.diff(places).astype(float)

    def rows(self, since: float, now: float, most: int) -> slice:
        """An even sample of the arrivals between these times, which ends with the last."""
        first, stop = self.count(since), self.count(now)
        stride = max(math.ceil((stop - first) / most), 1)
        return slice(first + (stop - first - 1) % stride, stop, stride)

    def is_there(self, rows: slice | Array, time: float) -> Array:
        """Whether each has not left by this time."""
        return ~(self.start[rows] + self.duration[rows] <= time + self.slack)


def _offset(log: EventLog, fitted: EventLog) -> float:
    if log.origin is not None and fitted.origin is not None:
        if (log.origin.tz is None) == (fitted.origin.tz is None):
            return (log.origin - fitted.origin).value / 1e9
        has, lacks = ("newer", "fitted") if fitted.origin.tz is None else ("fitted", "newer")
        cause = f"the {has} log has a time zone, and the {lacks} log none; give both a timezone"
    elif log.origin is not None or fitted.origin is not None:
        clock, plain = ("newer", "fitted") if fitted.origin is None else ("fitted", "newer")
        cause = f"the {clock} log has clock times, and the {plain} log numbers; read both alike"
    elif (cause := _other_numbers(log, fitted)) == "":
        return 0.0
    raise ModelError(f"the log is on another clock than the one that was fitted: {cause}")


def _other_numbers(log: EventLog, fitted: EventLog) -> str:
    """Why two logs of numbers cannot share their origin or their unit, if that shows."""
    if log.start is fitted.start:
        return ""
    if (
        log.window[1] < fitted.window[0]
        or log.window[0] > fitted.window[1] + _FAR_LATER * fitted.span
    ):
        own, other = (" to ".join(f"{t:.10g}" for t in each.window) for each in (log, fitted))
        return f"it runs from {own}, and that from {other}; count both from one origin"
    (stay, gap), (usual_stay, usual_gap) = _scales(log), _scales(fitted)
    if min(stay, gap, usual_stay, usual_gap) > 0:
        ratio = stay / usual_stay
        is_alike = 1 / _ALIKE < ratio / (gap / usual_gap) < _ALIKE
        if is_alike and not 1 / _OTHER_UNIT < ratio < _OTHER_UNIT:
            return f"its stays and its gaps are about {ratio:.2g} times as long; give both one unit"
    return ""


def _scales(log: EventLog) -> tuple[float, float]:
    """The median of the latest stays that ended, and the mean gap between their arrivals."""
    start, duration = log.start[-_LATEST:], log.duration[-_LATEST:]
    if len(ended := duration[~np.isnan(duration)]) < _LATEST / 50:
        return 0.0, 0.0
    return float(np.median(ended)), float(np.ptp(start)) / len(start)
