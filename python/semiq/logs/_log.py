"""A record of when each customer arrived and how long it stayed."""

from __future__ import annotations

import datetime as dt
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics.checks import choice, frozen, number, shown
from semiq._basics.errors import LogWarning, ModelError, import_extra, warn
from semiq._basics.formatting import counted
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._files._columns import Column, MoneyColumn
from semiq._files._units import SECONDS_IN, spell
from semiq._numerics.estimate import EPSILON
from semiq.logs._censoring import completed
from semiq.logs._observed import Presence
from semiq.logs._stamps import is_coarse, step_of
from semiq.logs.reading._clocks import Conventions, seconds_after, time_zone
from semiq.logs.reading._events import Columns, ParsedEvents, to_events
from semiq.results import CountDistribution
from semiq.results._simulated import simulated_counts

_Column = TypeVar("_Column", bound=Column)
_SILENCE = 2  # times the longest gap between arrivals, which a log that goes on would not show


@dataclass(frozen=True)
class Provenance:
    """Where a log came from."""

    name: str | None = None
    format: str | None = None
    reading: str = ""  # in words
    files: tuple[str, ...] = ()  # which no output may replace
    warnings: tuple[str, ...] = ()


class EventLog:
    """Arrivals with their durations, from arrays, lists or pandas columns.

    `start` holds numbers or clock times, in any order. Give `duration` or `end`. With clock times
    a number in `duration` is seconds, and `timezone` is the zone of times that state none. `now` is
    the last time known, or "latest"; with it, a missing duration or end is a stay still open.
    `amount` is for `nowcast`, where a row is a claim and its duration the delay of its report.

    Attributes:
        start: The arrival times in order: the numbers given, or seconds after `origin`.
        duration: How long each arrival stayed, or NaN if it is still there.
        now: The last time known, in the terms of `start`, or None.
        amount: The amount of each row, with NaN for a blank, or None.
        origin: The clock time at which `start` is 0, or None for a log of numbers.
        resolution: The step of coarse time stamps, such as 60 for whole minutes, or else 0.
        window: The time that the log covers, from its first arrival to its last or to `now`.
        skipped: What was wrong with each row left out, by its line number.
    """

    start: Array
    duration: Array
    now: float | None = None
    amount: Array | None = None
    origin: Any
    resolution: float
    window: tuple[float, float]
    skipped: dict[int, str]
    _carried: Array  # when those leave who arrived before the window
    _end_step: float = 0.0  # the resolution of the ends, where those were stamped
    _is_earlier_part: bool = False  # of a split, which ends before its now
    _provenance: Provenance

    def __init__(
        self,
        start: ArrayLike,
        duration: ArrayLike | None = None,
        now: Any = None,
        amount: ArrayLike | None = None,
        *,
        end: ArrayLike | None = None,
        timezone: str | dt.tzinfo | None = None,
    ) -> None:
        if (duration is None) == (end is None):
            raise ModelError("give either duration or end")
        starts = _filled(Column("start", is_time=True), start)
        if end is None:
            others = _filled(Column("duration", is_time=False), duration)
        else:
            others = _filled(Column("end", is_time=True, beside=starts), end)
        amounts = None if amount is None else _filled(MoneyColumn("amount"), amount)
        for other in (others, amounts):
            if other and other.size != starts.size:
                raise ModelError(
                    f"start has {starts.size} entries, but {other.name} has {other.size}"
                )
        conventions = Conventions(zone=time_zone(timezone), from_file=False, now=now)
        events = to_events(Columns(starts, others, amounts=amounts), conventions)
        self.__dict__.update(vars(self._of(events, Provenance())))

    @classmethod
    def _of(cls, events: ParsedEvents, provenance: Provenance) -> EventLog:
        start, duration, amount = events.start, events.duration, events.amount
        if (start[1:] < start[:-1]).any():
            order = start.argsort(kind="stable")
            start, duration = start[order], duration[order]
            amount = None if amount is None else amount[order]
        end_step = 0.0 if events.ends is None else step_of(np.sort(events.ends))
        log = cls.__new__(cls)._with(
            amount=None if amount is None else frozen(amount),
            origin=events.origin,
            skipped=events.skipped,
            _carried=np.empty(0),
            _end_step=end_step,
            _provenance=provenance,
        )
        log = log._known_at(start, duration, events.now, events.is_now_stated)
        if later := len(start) - len(log):
            warn(f"left out {counted(later, 'arrival')} after now", LogWarning)
        return log

    def _with(self, **changes: Any) -> EventLog:
        """A copy, without what was worked out."""
        log, fields = EventLog.__new__(EventLog), EventLog.__annotations__
        log.__dict__.update({k: v for k, v in vars(self).items() if k in fields}, **changes)
        return log

    def _known_at(
        self, start: Array, duration: Array, now: float | None, goes_on: bool
    ) -> EventLog:
        """Unless the log `goes_on` to `now`, a long silence before then is where it was cut off."""
        if now is not None:
            last = now + 8 * EPSILON * max(abs(now), abs(start[0]))
            if not (count := int(start.searchsorted(last, "right"))):
                raise ModelError(f"the log begins after that time, at {self._moment(start[0])}")
            start, duration = start[:count], duration[:count]
            duration = np.where(start + duration <= last, duration, np.nan)
        resolution, end = step_of(start), float(start[-1])
        step = max(resolution, self._end_step)
        if now is not None and (goes_on or now - end - step <= _long_silence(start)):
            rest = now - end
            end += math.floor(rest / resolution + 1e-9) * resolution if resolution else rest
        return self._with(
            start=frozen(start),
            duration=frozen(duration),
            amount=self._amount_of(slice(len(start))),
            now=now,
            resolution=resolution,
            window=(float(start[0]), max(end, float(start[-1])) + step),
        )

    def _amount_of(self, rows: slice | Array) -> Array | None:
        return None if self.amount is None else self.amount[rows]

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("EventLog is immutable; build a new one")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_provenance" not in state:  # as the first release pickled it
            file = state.pop("_file", None)
            state["_provenance"] = Provenance(state.pop("name"), files=(file,) if file else ())
        self.__dict__.update(state)

    def __len__(self) -> int:
        return len(self.start)

    def __repr__(self) -> str:
        begin, end = map(self._moment, self.window)
        still = f", {self.open:,} still open" * bool(self.open)
        return f"<EventLog: {len(self):,} arrivals from {begin} to {end}{still}>"

    @property
    def name(self) -> str | None:
        """The name of the file that was read, or None."""
        return self._provenance.name

    @property
    def format(self) -> str | None:
        """The format that it was read as, such as "nginx" or "table", or None."""
        return self._provenance.format

    @property
    def warnings(self) -> tuple[str, ...]:
        """Signs that the file may have been misread."""
        return self._provenance.warnings

    @property
    def span(self) -> float:
        """The length of the window."""
        return self.window[1] - self.window[0]

    @property
    def open(self) -> int:
        """How many stays are still open."""
        return len(self._open_rows)

    @cached_property
    def _open_rows(self) -> Array:
        return np.flatnonzero(np.isnan(self.duration))

    @cached_property
    def _at_last_arrival(self) -> EventLog:
        return self.until(float(self.start[-1]))

    @property
    def mean_duration(self) -> float:
        """With an estimate for the rest of each open stay; NaN if none has ended."""
        return math.nan if self.open == len(self) else float(self._durations.mean())

    def describe(self) -> str:
        """How the log was read, and its rows, span and mean duration, in words."""
        begin, end = map(self._moment, self.window)
        span, mean = (self._spell(length, True) for length in (self.span, self.mean_duration))
        rows = f"{counted(len(self), 'arrival')} over {span}, from {begin} to {end}."
        allowing = (
            f"Allowing for {counted(self.open, 'stay')} still open, the" if self.open else "The"
        )
        stays = (
            f"{allowing} mean duration is {mean}." if self.open < len(self) else "None has left."
        )
        stays += f" Left out: {counted(len(self.skipped), 'bad row')}." * bool(self.skipped)
        return "\n".join(filter(None, [self._provenance.reading, rows, stays]))

    def until(self, time: Any) -> EventLog:
        """The log as it was known then: later arrivals are gone, and later ends still to come.

        `time` is a clock time, or a number in the terms of `start`.
        """
        now = self._time_of(time, "time")
        if self.now is not None and now > self.now:
            raise ModelError(f"the log knows nothing after {self._moment(self.now)}, its now")
        log = self._known_at(self.start, self.duration, now, now <= self.window[1])
        return log._with(window=(self.window[0], log.window[1]), _is_earlier_part=False)

    def _time_of(self, time: Any, name: str) -> float:
        if isinstance(time, Real):
            return number(time, name, low=-math.inf)
        if (seconds := seconds_after(self.origin, time, name)) is None:
            raise ModelError(f"{name} must be a number or a clock time, but is {shown(time)}")
        return seconds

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
        ends = (self._spread() if self._is_coarse else self.start)[:count] + self.duration[:count]
        ends = np.concatenate([self._carried, ends])
        return (
            self._part(slice(count), (self.window[0], cut), self._carried),
            self._part(slice(count, None), (cut, self.window[1]), ends[~(ends <= cut)]),
        )

    def _part(self, rows: slice, window: tuple[float, float], carried: Array) -> EventLog:
        return self._with(
            start=self.start[rows],
            duration=self.duration[rows],
            amount=self._amount_of(rows),
            window=window,
            _carried=carried,
            _is_earlier_part=self._is_earlier_part or window[1] < self.window[1],
            _durations=self._durations[rows],
            _is_coarse=self._is_coarse,
        )

    def occupancy(self, at: str = "time") -> CountDistribution:
        """The observed distribution of the number present: by time over the window or, with
        `at="arrival"`, as the arrivals found it.

        Its `error` is a standard error, from the scatter between stretches of the log.
        """
        if choice(at, "at", ("time", "arrival")) == "time":
            table, quantity = self._time_at_level, "number present"
        else:
            table, quantity = self._arrivals_at_level, "number found by an arrival"
        return simulated_counts(table[:, :, None], ("all",), quantity, method="observation")

    def _require_span(self) -> None:
        if not self.span > 0:
            raise ModelError(
                f"the log's {len(self):,} arrival(s) all come at one moment, so it shows no rate; "
                "give a longer log, or finer time stamps"
            )

    @property
    def _ages(self) -> Array:
        """Of the open stays."""
        return np.maximum((self.now or 0) - self.start[self._open_rows], 0)

    @cached_property
    def _durations(self) -> Array:
        """With each open stay completed."""
        if not self.open:
            return self.duration
        is_open, durations = np.isnan(self.duration), self.duration.copy()
        durations[is_open] = completed(durations[~is_open], self._ages)
        return durations

    @property
    def _step(self) -> float:
        return max(self.resolution, self._end_step)

    @cached_property
    def _is_coarse(self) -> bool:
        return is_coarse(self._step, self.duration[~np.isnan(self.duration)], len(self), self.span)

    @property
    def _stamp_slack(self) -> float:
        """By which a stamp of a day or a month may fall after its place on an even grid."""
        is_calendar = self.origin is not None and self.resolution > 0.9 * SECONDS_IN["day"]
        return self.resolution / 10 * (is_calendar and not self._is_coarse)

    def _spread(self) -> Array:
        """The starts, each at a random place within the step of its stamp."""
        return self.start + self._step * np.random.default_rng(0).random(len(self))

    def _presence(self, is_spread: bool = False) -> Presence:
        self._require_span()
        start = self._spread() if is_spread or self._is_coarse else self.start
        return Presence(start, self.duration, self._carried, self.window)

    @cached_property
    def _time_at_level(self) -> Array:
        return self._presence().time_at_level()

    @cached_property
    def _arrivals_at_level(self) -> Array:
        """Within one step of the stamps, some leave before an arrival and some after."""
        return self._presence(is_spread=self._step > 0).arrivals_at_level()

    def _to_fit(self, durations: Array) -> EventLog:
        """With these durations, and starts that do not bunch before the stamps of their ends."""
        if not (self._is_coarse and self._end_step > self.resolution):
            return self._with(duration=durations)
        order = (start := np.minimum(self._spread(), self.window[1])).argsort()
        rows = {"start": start[order], "duration": durations[order]}
        return self._with(**rows, amount=self._amount_of(order), resolution=0.0)

    def _clock(self, seconds: Array) -> Array:
        """What a clock on the wall read at these times, as NumPy's datetimes."""
        pd = import_extra("pandas", "logs")
        elapsed = pd.TimedeltaIndex((seconds * 1e6).round().astype("m8[us]"))
        return (self.origin + elapsed).tz_localize(None).to_numpy()

    def _spell(self, length: float, in_words: bool = False) -> str:
        if self.origin is None:
            units = "unit" if length == 1 else "units"
            return f"{length:,.4g} {units} of time" if in_words else f"{length:.3g}"
        return spell(length, in_words)

    def _rate_unit(self) -> tuple[float, str]:
        """A length of time that sees at least one arrival, and the words for a rate in it."""
        if self.origin is None:
            return 1.0, " per unit of time"
        units = ("second", "minute", "hour", "day", "week")
        unit = next((u for u in units if len(self) * SECONDS_IN[u] >= self.span), "year")
        return SECONDS_IN[unit], f" per {unit}"

    def _in_step(self, times: Array) -> Array:
        """The distinct ones in order, each moved back to as far into a step as `now` is."""
        if self.resolution and self.now is not None:
            times = self.now - np.ceil((self.now - times) / self.resolution) * self.resolution
        return np.unique(np.maximum(times, self.window[0]))

    def _stamp(self, time: float) -> str | float:
        """For JSON: in ISO 8601, or the number itself."""
        if self.origin is None:
            return time
        return str((self.origin + dt.timedelta(seconds=time)).isoformat())

    @cached_property
    def _long_silence(self) -> float:
        return _long_silence(self.start)

    def _moment(self, time: float) -> str:
        if self.origin is None:
            return f"{time:.6g}"
        return str(self._clock(np.array([time])).astype("M8[s]")[0]).replace("T", " ")


def _long_silence(start: Array) -> float:
    """A longer one than this suggests that the log was cut off."""
    return _SILENCE * float(np.diff(start).max(initial=0))


def as_log(log: object, needs_span: bool = True) -> EventLog:
    """The `log` argument, which by default must cover some time."""
    if not isinstance(log, EventLog):
        raise ModelError(
            f"log must be an EventLog, but is {shown(log)}; make one with read_log or EventLog"
        )
    if needs_span:
        log._require_span()
    return log


def _filled(column: _Column, values: Any) -> _Column:
    if isinstance(values, range) or not hasattr(values, "dtype"):
        values = np.array(values, dtype=object)
    if getattr(values, "ndim", 0) != 1 or len(values) == 0:
        raise ModelError(
            f"{column.name} must list one value for each arrival, but is {shown(values)}"
        )
    column.add_values(values)
    return column
