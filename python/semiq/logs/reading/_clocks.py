"""From clock times and Unix times to seconds after a log's origin."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from semiq._basics.checks import number, shown
from semiq._basics.errors import LogWarning, ModelError, import_extra, warn
from semiq._basics.types import Array
from semiq._files._columns import Column, Rows, read_formatted
from semiq._files._spellings import NO_TIME, read_clock
from semiq._files._units import DAY
from semiq.logs.reading._faults import Faults

NANOSECONDS_A_DAY = int(DAY) * 10**9
_SPREADSHEET_1970 = 25_569  # spreadsheets count days from the end of 1899


@dataclass(frozen=True)
class Conventions:
    """What the user said about how to read a log. None leaves it to the log."""

    dayfirst: bool | None = None
    decimal: str | None = None
    point_is_decimal: bool = True  # whether 1.234 is beyond doubt
    zone: dt.tzinfo | None = None
    skip_bad_rows: bool = False
    from_file: bool = True  # if not, numbers are never dates and no row can be skipped
    serial_dates: bool = False
    start_unit_known: bool = True
    duration_unit_known: bool = True
    now: object = None


class Timeline(NamedTuple):
    """A log's time. A number x in its column of stamps stands for (x - zero) / per_second."""

    origin: Any = None  # the clock time at 0, if there is one
    zero: float = 0.0
    per_second: float = 1.0


def time_zone(name: object) -> dt.tzinfo | None:
    """The zone that a name such as "Europe/Paris" stands for."""
    if name is None:
        return None
    try:
        return import_extra("pandas", "logs").Timestamp(0, tz=name).tzinfo
    except (LookupError, TypeError, ValueError, OSError):
        raise ModelError(
            f"timezone cannot be {shown(name)}; give a name such as 'Europe/Paris' or 'UTC'"
        ) from None


def seconds_after(
    origin: Any, time: object, name: str, dayfirst: bool | None = None, pattern: str | None = None
) -> float | None:
    """From the origin to a clock time, which is on the log's clock unless it has an offset.

    None if it is no clock time.
    """
    month_first, day_first, offset = read_clock(str(time))
    if pattern is not None and (found := read_formatted([str(time)], pattern))[0][0] != NO_TIME:
        month_first, day_first, offset = found[0][0], NO_TIME, None if found[1] is None else 0
    if not (readings := {month_first, day_first} - {NO_TIME}):
        return None
    if len(readings) > 1 and dayfirst is None:
        raise ModelError(f"{name} is {shown(time)}, which is two dates; write it as 2024-02-01")
    if origin is None:
        raise ModelError(f"{name} is a clock time, but the log's times are numbers; give a number")
    instant = readings.pop() if len(readings) == 1 else day_first if dayfirst else month_first
    moment = import_extra("pandas", "logs").Timestamp(instant, tz=None if offset is None else "UTC")
    if origin.tz is None and offset is not None:
        raise ModelError(f"{name} has an offset, but the log's times have none; leave it out")
    if origin.tz is not None and offset is None:
        moment = moment.tz_localize(origin.tz, ambiguous=False, nonexistent="shift_forward")
    return (moment - origin).value / 1e9


def stated_now(given: Conventions, stamps: Column, timeline: Timeline) -> float:
    """`now` in the log's time. It is written as the stamps are, or as any clock time."""
    if not stamps.is_clock:
        try:
            value = number(given.now, "now", low=-np.inf)
            return float(value * stamps.unit - timeline.zero) / timeline.per_second
        except ModelError:
            pass
    seconds = seconds_after(timeline.origin, given.now, "now", given.dayfirst, stamps.time_format)
    if seconds is None:
        kind = "a number" if timeline.origin is None else "a time such as 2024-02-01 18:00"
        raise ModelError(f"now must be 'latest' or {kind}, but is {shown(given.now)}")
    return seconds


def from_numbers(
    start: Column, other: Column, begins: Array, second: Array, given: Conventions, faults: Faults
) -> tuple[Array, Array, Timeline]:
    good = faults.good
    begins, second = np.where(good, begins, 0), np.where(good, second, 0)
    durations = second - begins if other.is_time else second
    if not good.any():
        return begins, durations, Timeline()
    low, high = begins[good].min(), begins[good].max()
    if given.serial_dates:
        # A serial date is good to about a microsecond; rounding restores ties and whole minutes.
        since_1970 = round(low - _SPREADSHEET_1970 * DAY, 3)
        origin = import_extra("pandas", "logs").Timestamp(round(since_1970 * 1000), unit="ms")
        durations = durations.round(3 if other.is_time else 9)
        return (begins - low).round(3), durations, Timeline(origin, low)
    if not given.from_file:
        return begins, durations, Timeline()
    for per_second, unit in ((1, "s"), (1e3, "ms"), (1e6, "us"), (1e9, "ns")):
        if low / per_second >= 6e8 and high / per_second < 4e9:  # the years 1989 to 2096
            if per_second > 1 and given.start_unit_known:
                break
            if per_second > 1 and not other.is_time and not given.duration_unit_known:
                raise ModelError(
                    f"{start.name} looks like Unix time in {unit}, so {other.name} may be in "
                    f"{unit} too; give unit='{unit}' or 's' (--unit)"
                )
            origin = import_extra("pandas", "logs").Timestamp(
                low, unit=unit, tz=given.zone or "UTC"
            )
            scale = per_second if other.is_time else 1
            return (begins - low) / per_second, durations / scale, Timeline(origin, low, per_second)
    if low > 30_000 and high < 60_000 and not (other.is_time or given.start_unit_known):
        sample = begins[good][:1000]
        whole_seconds = np.allclose(sample * DAY, (sample * DAY).round(), rtol=0, atol=0.01)
        many_digits = not np.allclose(sample, sample.round(3), rtol=0, atol=1e-7)
        if (whole_seconds and many_digits) or np.median(durations[good]) > high - low > 0:
            raise ModelError(
                f"{start.name} holds numbers such as {low:.10g}, which may be a spreadsheet's "
                "dates; give start_unit='excel' if so, or else start_unit='s' (--start-unit)"
            )
    return begins, durations, Timeline()


def from_clock(
    start: Column,
    other: Column,
    begins: Array,
    second: Array,
    given: Conventions,
    rows: Rows,
    faults: Faults,
) -> tuple[Array, Array, Timeline]:
    pd = import_extra("pandas", "logs")
    zone = given.zone
    clocks = [start, other] if other.is_clock else [start]
    if zone is None:
        zone = start.zone or other.zone
        if zone is None and any(column.zoned().any() for column in clocks):
            zone = dt.timezone.utc
        for column in clocks if zone else []:
            faults.add(~column.zoned(), column, "has no offset, unlike other times; give timezone")
    else:
        early, late = _instants(start, begins, zone, faults)
        begins = _pick_in_repeated_hour(early, late)
        twice = early != late
        if other.is_clock:
            early, late = _instants(other, second, zone, faults)
            second = np.where(early >= begins, early, late)
            twice |= early != late
        if twice.any():
            warn(
                f"{twice.sum():,} rows, from {rows.name(int(twice.argmax()))}, have a time that "
                "came twice as clocks went back; each is taken as the earlier one unless the order "
                "of the rows or its start rules that out",
                LogWarning,
            )
    good = faults.good
    first = int(begins[good].min()) if good.any() else 0
    origin = pd.Timestamp(first, tz="UTC").tz_convert(zone) if zone else pd.Timestamp(first)
    seconds = (second - begins) / 1e9 if other.is_clock else second
    return (begins - first) / 1e9, seconds, Timeline(origin)


def are_dates(times: Array) -> bool:
    """Whether clock times in nanoseconds have no time of day."""
    return not any((own[own != NO_TIME] % NANOSECONDS_A_DAY).any() for own in (times[:100], times))


def _instants(column: Column, times: Array, zone: dt.tzinfo, faults: Faults) -> tuple[Array, Array]:
    """The earliest and the latest moment in UTC that each time can mean."""
    local = import_extra("pandas", "logs").DatetimeIndex(times.view("M8[ns]"))
    skipped = "shift_forward" if are_dates(times) else "NaT"  # some zones skip a midnight
    summer, winter = (
        local.tz_localize(zone, ambiguous=np.full(len(times), dst), nonexistent=skipped).asi8
        for dst in (True, False)
    )
    zoned = column.zoned()
    faults.add(
        (summer == NO_TIME) & ~zoned, column, f"was skipped as clocks in {zone} went forward"
    )
    early, late = np.minimum(summer, winter), np.maximum(summer, winter)
    return np.where(zoned, times, early), np.where(zoned, times, late)


def _pick_in_repeated_hour(early: Array, late: Array) -> Array:
    """Rows written in order step back once in the repeated hour, and those after are late."""
    chosen = early.copy()
    twice = np.flatnonzero(early != late)
    for run in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1):
        back = np.flatnonzero(np.diff(early[run]) < 0)
        if len(back) == 1 and run[0] > 0 and early[run[0] - 1] < early[run].min():
            after = run[back[0] + 1 :]
            chosen[after] = late[after]
    return chosen
