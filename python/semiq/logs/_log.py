"""A record of when each customer arrived and how long it stayed."""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics.checks import frozen, number, shown
from semiq._basics.errors import ModelError, import_extra
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._files._columns import Column, Rows
from semiq._files._units import SECONDS_IN, spell
from semiq.logs.reading._events import Conventions, ParsedEvents, time_zone, to_events
from semiq.results import CountDistribution
from semiq.results._simulated import simulated_counts

BLOCKS = 24


class EventLog:
    """Arrivals with their durations, from arrays, lists or pandas columns.

    `start` holds numbers or clock times, in any order. Give `duration` or `end`. With clock times
    a number in `duration` is seconds, and `timezone` is the zone of times that state none.

    Attributes:
        start: The arrival times in order: the numbers given, or seconds after `origin`.
        duration: How long each arrival stayed.
        origin: The clock time at which `start` is 0, or None for a log of numbers.
        resolution: The step of coarse time stamps, such as 60 for whole minutes, or else 0.
        window: The time that the log covers, from its first arrival to its last.
        name: The name of the file that was read, or None.
        skipped: What was wrong with each row left out, by its line number.
    """

    start: Array
    duration: Array
    origin: Any
    resolution: float
    window: tuple[float, float]
    name: str | None
    skipped: dict[int, str]
    _carried: Array  # when those leave who arrived before the window
    _file: str | None = None  # the file that was read, which no output may replace

    def __init__(
        self,
        start: ArrayLike,
        duration: ArrayLike | None = None,
        *,
        end: ArrayLike | None = None,
        timezone: str | dt.tzinfo | None = None,
    ) -> None:
        if (duration is None) == (end is None):
            raise ModelError("give either duration or end")
        starts = _column("start", start)
        others = _column("duration", duration) if end is None else _column("end", end)
        if starts.size != others.size:
            raise ModelError(
                f"start has {starts.size} entries, but {others.name} has {others.size}"
            )
        conventions = Conventions(zone=time_zone(timezone), from_file=False)
        self._adopt(to_events(starts, others, conventions, Rows()), None)

    @classmethod
    def _of(cls, events: ParsedEvents, source: Path | None) -> EventLog:
        log = cls.__new__(cls)
        log._adopt(events, source)
        return log

    def _adopt(self, events: ParsedEvents, source: Path | None) -> None:
        start, duration = events.start, events.duration
        if (start[1:] < start[:-1]).any():
            order = start.argsort(kind="stable")
            start, duration = start[order], duration[order]
        resolution = _resolution(start)
        self.__dict__.update(
            start=frozen(start),
            duration=frozen(duration),
            origin=events.origin,
            resolution=resolution,
            window=(float(start[0]), float(start[-1]) + resolution),
            name=None if source is None else source.name,
            _file=None if source is None else os.path.realpath(source),
            skipped=events.skipped,
            _carried=np.empty(0),
        )

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("EventLog is immutable; build a new one")

    def __len__(self) -> int:
        return len(self.start)

    def __repr__(self) -> str:
        begin, end = map(self._moment, self.window)
        return f"<EventLog: {len(self):,} arrivals from {begin} to {end}>"

    @property
    def span(self) -> float:
        """The length of the window."""
        return self.window[1] - self.window[0]

    def split(self, fraction: float = 0.5) -> tuple[EventLog, EventLog]:
        """The log before and after this fraction of its window.

        Those who are present at the cut still count in the later part's occupancy.
        """
        offset = number(fraction, "fraction", high=1) * self.span
        if self.resolution:
            offset = round(offset / self.resolution) * self.resolution
        cut = self.window[0] + offset
        count = int(np.searchsorted(self.start, cut - self.resolution / 2))
        if not 0 < count < len(self) or cut >= self.window[1]:
            raise ModelError(f"a cut at {fraction:g} of the log leaves one part empty; move it")
        ends = np.concatenate([self._carried, self.start[:count] + self.duration[:count]])
        return (
            self._part(slice(count), (self.window[0], cut), self._carried),
            self._part(slice(count, None), (cut, self.window[1]), ends[ends > cut]),
        )

    def _part(self, rows: slice, window: tuple[float, float], carried: Array) -> EventLog:
        part = EventLog.__new__(EventLog)
        shared = ("origin", "resolution", "name", "skipped", "_file")
        part.__dict__.update(
            {key: getattr(self, key) for key in shared},
            start=self.start[rows],
            duration=self.duration[rows],
            window=window,
            _carried=carried,
        )
        return part

    def occupancy(self) -> CountDistribution:
        """The observed distribution of the number present, weighted by time over the window.

        Its `error` is a standard error, from the scatter between stretches of the log.
        """
        exposure = self._time_at_level[:, :, None]
        return simulated_counts(exposure, ("all",), "number present", method="observation")

    def _require_span(self) -> None:
        if not self.span > 0:
            raise ModelError(
                f"the log's {len(self):,} arrival(s) all come at one moment, so it shows no rate; "
                "give a longer log, or finer time stamps"
            )

    @cached_property
    def _time_at_level(self) -> Array:
        """Entry (b, n) is the time that n were present in the b-th of `BLOCKS` equal stretches."""
        rows = [np.bincount(levels, lengths) for levels, lengths in self._walk(BLOCKS)]
        table = np.zeros((BLOCKS, max(map(len, rows))))
        for padded, row in zip(table, rows, strict=True):
            padded[: len(row)] = row
        return table

    def _walk(self, stretches: int) -> Iterator[tuple[Array, Array]]:
        """For each of so many equal stretches, the numbers present in turn and for how long."""
        self._require_span()
        ends = np.concatenate([self._carried, self.start + self.duration])
        ends.sort()
        edges = np.linspace(*self.window, stretches + 1)
        came, left = (np.searchsorted(times, edges, "right") for times in (self.start, ends))
        for k in range(stretches):
            arrivals = self.start[came[k] : came[k + 1]]
            times = np.concatenate([arrivals, ends[left[k] : left[k + 1]]])
            order = times.argsort(kind="stable")
            present = len(self._carried) + came[k] - left[k]
            levels = np.append(present, np.where(order < len(arrivals), 1, -1)).cumsum()
            lengths = np.diff(times[order], prepend=edges[k], append=edges[k + 1])
            lasting = lengths > 0
            yield levels[lasting], lengths[lasting]

    def _clock(self, seconds: Array) -> Array:
        """What a clock on the wall read at these times, as NumPy's datetimes."""
        pd = import_extra("pandas", "logs")
        elapsed = pd.TimedeltaIndex((seconds * 1e6).round().astype("m8[us]"))
        return (self.origin + elapsed).tz_localize(None).to_numpy()

    def _spell(self, length: float) -> str:
        return f"{length:.3g}" if self.origin is None else spell(length)

    def _rate_unit(self) -> tuple[float, str]:
        """A length of time that sees at least one arrival, and the words for a rate in it."""
        if self.origin is None:
            return 1.0, " per unit of time"
        units = ("second", "minute", "hour", "day", "week")
        unit = next((u for u in units if len(self) * SECONDS_IN[u] >= self.span), "year")
        return SECONDS_IN[unit], f" per {unit}"

    def _moment(self, time: float) -> str:
        if self.origin is None:
            return f"{time:.6g}"
        return str(self._clock(np.array([time])).astype("M8[s]")[0]).replace("T", " ")


def as_log(log: object) -> EventLog:
    """The `log` argument, which must cover some time."""
    if not isinstance(log, EventLog):
        raise ModelError(
            f"log must be an EventLog, but is {shown(log)}; make one with read_log or EventLog"
        )
    log._require_span()
    return log


def _column(name: str, values: Any) -> Column:
    if isinstance(values, range) or not hasattr(values, "dtype"):
        values = np.array(values, dtype=object)
    if getattr(values, "ndim", 0) != 1 or len(values) == 0:
        raise ModelError(f"{name} must list one value for each arrival, but is {shown(values)}")
    column = Column(name, is_time=name != "duration")
    column.add_values(values)
    return column


def _resolution(start: Array) -> float:
    """The step of the grid that tied time stamps lie on, or 0 if there is none.

    Days that gain an hour and months of unequal length still count as a grid.
    """
    gaps = np.diff(start)
    gaps = gaps[gaps > 0]
    if not 0 < len(gaps) < len(start) - 1:
        return 0.0
    steps = np.rint(gaps / np.median(gaps[gaps < 1.15 * gaps.min()]))
    step = (start[-1] - start[0]) / steps.sum()
    misses = np.cumsum(gaps / step - steps)
    return float(f"{step:.12g}") if np.abs(misses).max() < 0.2 else 0.0
