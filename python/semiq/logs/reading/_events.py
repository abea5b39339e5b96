"""From two columns to start times and durations, and the rows that give none."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from semiq._basics.checks import shown
from semiq._basics.errors import LogWarning, ModelError, import_extra, warn
from semiq._basics.types import Array
from semiq._files._columns import Column, Rows, settle
from semiq._files._spellings import NO_TIME
from semiq._files._units import DAY

_LISTED = 10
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


@dataclass(frozen=True)
class ParsedEvents:
    """Starts and durations. With clock times they are seconds, and starts count from `origin`."""

    start: Array
    duration: Array
    origin: Any = None
    skipped: dict[int, str] = field(default_factory=dict)


def time_zone(name: object) -> dt.tzinfo | None:
    """The zone that a name such as "Europe/Paris" stands for."""
    if name is None:
        return None
    try:
        return import_extra("pandas", "logs").Timestamp(0, tz=name).tzinfo
    except (KeyError, TypeError, ValueError, OSError):
        raise ModelError(
            f"timezone cannot be {shown(name)}; give a name such as 'Europe/Paris' or 'UTC'"
        ) from None


class _Faults:
    """The first fault of each bad row."""

    def __init__(self, size: int) -> None:
        self.codes = np.zeros(size, np.int8)
        self._kinds: list[tuple[Column | None, str]] = [(None, "")]

    def add(self, where: Array, column: Column | None, problem: str) -> None:
        self.codes[where & (self.codes == 0)] = len(self._kinds)
        self._kinds.append((column, problem))

    def describe(self, row: int) -> str:
        column, problem = self._kinds[self.codes[row]]
        if column is None:
            return problem
        text = column.examples.get(row)
        if text is not None and not text.strip():
            return f"{column.name} is empty"
        return f"{column.name} {'' if text is None else shown(text) + ' '}{problem}"


def to_events(
    start: Column, other: Column, conventions: Conventions, rows: Rows, ragged: Array | None = None
) -> ParsedEvents:
    """Combine a column of starts with one of durations or, if `other.is_time`, of ends."""
    faults = _Faults(start.size)
    if ragged is not None:
        faults.add(ragged, None, "has more fields than the header; quote those with a separator")
    begins, seconds = (
        _values(c, (start, other), conventions, rows, faults) for c in (start, other)
    )
    if other.is_time and start.is_clock != other.is_clock and not faults.codes.all():
        clock, plain = (start, other) if start.is_clock else (other, start)
        raise ModelError(
            f"{clock.name} holds clock times but {plain.name} holds numbers; "
            "if those are lengths of time, give them as duration"
        )
    if start.is_clock:
        begins, seconds, origin = _from_clock(
            start, other, begins, seconds, conventions, rows, faults
        )
    else:
        begins, seconds, origin = _from_numbers(start, other, begins, seconds, conventions, faults)
    if not other.is_time:
        faults.add(seconds < 0, other, "is negative")
    elif start.is_clock and start.zone is None and conventions.zone is None:
        set_back = (seconds < 0) & (seconds >= -3600)
        faults.add(set_back, other, f"is before {start.name}; if clocks went back, give timezone")
    faults.add(seconds < 0, other, f"is before {start.name}")

    bad = np.flatnonzero(faults.codes).tolist()
    if not bad:
        return ParsedEvents(begins, seconds, origin)
    listing = "".join(f"\n  {rows.name(row)}: {faults.describe(row)}" for row in bad[:_LISTED])
    if len(bad) > _LISTED:
        listing += f"\n  and {len(bad) - _LISTED:,} more"
    share = f"{len(bad):,} of {start.size:,} rows"
    if len(bad) == start.size:
        raise ModelError(f"no row of the log can be read; check the choice of columns:{listing}")
    if not conventions.skip_bad_rows:
        option = " with skip_bad_rows=True (--skip-bad-rows)" if conventions.from_file else ""
        raise ModelError(f"{share} cannot be read; mend them, or leave them out{option}:{listing}")
    warn(f"left out {share}:{listing}", LogWarning)
    good = faults.codes == 0
    skipped = {rows.number(row): faults.describe(row) for row in bad}
    return ParsedEvents(begins[good], seconds[good], origin, skipped)


def _values(
    column: Column, both: tuple[Column, Column], given: Conventions, rows: Rows, faults: _Faults
) -> Array:
    """The column in the reading that it shares with the other column of its kind."""
    alike = [c for c in both if c.is_clock == column.is_clock]
    if column.is_clock:
        which = settle(alike, None if given.dayfirst is None else int(given.dayfirst), False, rows)
        problem = "is not a date and time"
    else:
        marks = {None: None, ".": 0, ",": 1}
        which = settle(alike, marks[given.decimal], given.point_is_decimal, rows)
        problem = "is not a time or a finite number" if column.is_time else "is not a finite number"
        if any(text.count(":") == 1 for text in column.examples.values()) and not column.is_time:
            problem += "; for lengths such as 12:30, give unit='min' or 'h' for the first part"
    values = column.reading(which)
    faults.add(column.missing(values), column, problem)
    return values


def _from_numbers(
    start: Column, other: Column, begins: Array, second: Array, given: Conventions, faults: _Faults
) -> tuple[Array, Array, Any]:
    good = faults.codes == 0
    begins, second = np.where(good, begins, 0), np.where(good, second, 0)
    durations = second - begins if other.is_time else second
    if not good.any():
        return begins, durations, None
    low, high = begins[good].min(), begins[good].max()
    if given.serial_dates:
        # A serial date is good to about a microsecond; rounding restores ties and whole minutes.
        since_1970 = round(low - _SPREADSHEET_1970 * DAY, 3)
        origin = import_extra("pandas", "logs").Timestamp(round(since_1970 * 1000), unit="ms")
        return (begins - low).round(3), durations.round(3 if other.is_time else 9), origin
    if not given.from_file:
        return begins, durations, None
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
            return (begins - low) / per_second, durations / scale, origin
    if low > 30_000 and high < 60_000 and not (other.is_time or given.start_unit_known):
        sample = begins[good][:1000]
        whole_seconds = np.allclose(sample * DAY, (sample * DAY).round(), rtol=0, atol=0.01)
        many_digits = not np.allclose(sample, sample.round(3), rtol=0, atol=1e-7)
        if (whole_seconds and many_digits) or np.median(durations[good]) > high - low > 0:
            raise ModelError(
                f"{start.name} holds numbers such as {low:.10g}, which may be a spreadsheet's "
                "dates; give start_unit='excel' if so, or else start_unit='s' (--start-unit)"
            )
    return begins, durations, None


def _from_clock(
    start: Column,
    other: Column,
    begins: Array,
    second: Array,
    given: Conventions,
    rows: Rows,
    faults: _Faults,
) -> tuple[Array, Array, Any]:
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
    good = faults.codes == 0
    first = int(begins[good].min()) if good.any() else 0
    origin = pd.Timestamp(first, tz="UTC").tz_convert(zone) if zone else pd.Timestamp(first)
    return (begins - first) / 1e9, (second - begins) / 1e9 if other.is_clock else second, origin


def _instants(
    column: Column, times: Array, zone: dt.tzinfo, faults: _Faults
) -> tuple[Array, Array]:
    """The earliest and the latest moment in UTC that each time can mean."""
    local = import_extra("pandas", "logs").DatetimeIndex(times.view("M8[ns]"))
    summer, winter = (
        local.tz_localize(zone, ambiguous=np.full(len(times), dst), nonexistent="NaT").asi8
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
