"""From two columns to start times and durations."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from semiq._basics.errors import LogWarning, ModelError, import_extra, warn
from semiq._basics.formatting import counted
from semiq._basics.types import Array
from semiq._files._columns import Column, MoneyColumn, Rows, settle
from semiq._files._spellings import NO_TIME
from semiq._files._units import DAY
from semiq.logs.reading._clocks import (
    NANOSECONDS_A_DAY,
    Conventions,
    are_dates,
    from_clock,
    from_numbers,
    stated_now,
)
from semiq.logs.reading._faults import Faults, unlike_the_rest

LATEST = "latest"
_READING_OF = {None: None, ".": 0, ",": 1}  # by the decimal mark
_INSTANT = 1e-3  # seconds
_FEWEST_DATES = 5  # that are not all at midnight by chance
_SET_BACK = 3600  # seconds, by which clocks are
TIME_OF_DAY = re.compile(
    r"\s*([01]?\d|2[0-4]):[0-5]\d(:[0-6]\d([.,]\d+)?)? ?([AaPp]\.?[Mm]\.?)?\s*"
)


@dataclass(frozen=True)
class Columns:
    """Stamps, and beside them durations or, if `other.is_time`, ends. Arrays are by row."""

    stamps: Column
    other: Column
    rows: Rows = field(default_factory=Rows)
    stamps_are_ends: bool = False
    share_a_date: bool = False  # whether a start and an end take their date from one column
    flaws: dict[str, Array] = field(default_factory=dict)  # the few rows that could not be split
    ignored: Array | None = None
    ages: Array | None = None  # of the stays that the format marks as open, and else NaN
    amounts: MoneyColumn | None = None


@dataclass(frozen=True)
class ParsedEvents:
    """Starts and durations. With clock times they are seconds, and starts count from `origin`."""

    start: Array
    duration: Array  # NaN for a stay that is open
    origin: Any = None
    skipped: dict[int, str] = field(default_factory=dict)
    now: float | None = None
    is_now_stated: bool = True  # if not, arrivals may have been cut off before it
    ends: Array | None = None  # where those were the stamps
    doubts: tuple[str, ...] = ()
    kept: Array | slice = field(default_factory=lambda: slice(None))  # of the rows read
    amount: Array | None = None  # NaN for a blank


def to_events(columns: Columns, given: Conventions) -> ParsedEvents:
    stamps, other, rows = columns.stamps, columns.other, columns.rows
    faults = Faults(stamps.size, columns.ignored)
    for flaw, flawed in columns.flaws.items():
        faults.add_rows(flawed, flaw)
    is_open = other.blank() & (given.now is not None and not columns.stamps_are_ends)
    if columns.ages is not None:
        is_open |= ~np.isnan(columns.ages)
    faults.excuse(is_open, other)
    begins, seconds = (_values(c, (stamps, other), given, rows, faults) for c in (stamps, other))
    _check_kinds(stamps, other, faults)
    as_read = begins, seconds
    ends_are_dates = (
        stamps.is_clock and other.is_clock and _only_ends_are_dates(begins, seconds, faults)
    )
    if is_open.any():
        seconds = np.where(is_open, begins if other.is_time else 0, seconds)
    if stamps.is_clock:
        begins, seconds, timeline = from_clock(stamps, other, begins, seconds, given, rows, faults)
    else:
        begins, seconds, timeline = from_numbers(stamps, other, begins, seconds, given, faults)
    seconds[is_open] = np.nan
    if ends_are_dates:
        seconds = _on_the_same_day(seconds, as_read, other.name, faults)
    seconds = _not_negative(seconds, columns, given, faults)
    amounts = None if columns.amounts is None else _amounts(columns.amounts, given, rows, faults)

    skipped = faults.told(rows, given.skip_bad_rows, _remedy(columns, given, faults))
    events = ParsedEvents(begins, seconds, timeline.origin, skipped)
    if skipped:
        times, lengths = map(_readable, (stamps, other), as_read)
        lengths = np.where(other.is_time, np.nan, lengths)
        doubt = unlike_the_rest(faults, times, lengths, other.blank())
        events = replace(events, doubts=(doubt,) if doubt else ())
    if not (good := faults.good).all():
        events = replace(events, start=begins[good], duration=seconds[good], kept=good)
    if amounts is not None:
        events = replace(events, amount=amounts[good])
    if given.now is not None and str(given.now).lower() != LATEST:
        is_whole_day = ends_are_dates and ":" not in str(given.now).removesuffix("00:00:00")
        now = stated_now(given, stamps, timeline) + is_whole_day * (DAY - _INSTANT)
        events = replace(events, now=now)
    elif given.now is not None or is_open[good].any():
        lasted = events.duration
        if columns.ages is not None and timeline.origin is not None:  # ages are in seconds
            lasted = np.fmax(lasted, columns.ages[good])
        last = events.start + (0 if columns.stamps_are_ends else np.nan_to_num(lasted))
        events = replace(events, now=float(last.max()), is_now_stated=False)
    return _from_ends(events) if columns.stamps_are_ends else events


def _values(
    column: Column, both: tuple[Column, Column], given: Conventions, rows: Rows, faults: Faults
) -> Array:
    """The column in the reading that it shares with the other column of its kind."""
    alike = [c for c in both if c.is_clock == column.is_clock]
    if column.is_clock:
        which = settle(alike, None if given.dayfirst is None else int(given.dayfirst), False, rows)
        problem = "is not a date and time"
        problem += f" as time_format has it, {column.time_format}" * bool(column.time_format)
    else:
        which = settle(alike, _READING_OF[given.decimal], given.point_is_decimal, rows)
        problem = "is not a time or a finite number" if column.is_time else "is not a finite number"
        unread = column.examples.values()
        if not column.is_time and any(text.count(":") == 1 for text in unread):
            problem += "; for lengths such as 12:30, give unit='min' or 'h' for the first part"
        elif column.is_time and given.from_file and any(map(TIME_OF_DAY.fullmatch, unread)):
            problem += f"; join a time of day to its date, as in date+{column.name}"
        elif column.is_time and given.from_file and column.failures(which) == column.size:
            problem += "; for another spelling, give time_format (--time-format)"
    values = column.reading(which)
    faults.add(column.missing(values), column, problem)
    return values


def _amounts(column: MoneyColumn, given: Conventions, rows: Rows, faults: Faults) -> Array:
    # Money seldom has three decimals, so 1.250 € is in doubt in any file.
    is_plain = given.point_is_decimal and not column.currencies
    which = settle([column], _READING_OF[given.decimal], is_plain, rows)
    values = column.reading(which)
    faults.add(column.missing(values) & ~column.blank(), column, "is not a finite number")
    faults.add(values < 0, column, "is negative")
    if len(column.currencies) > 1:
        raise ModelError(
            f"{column.name} is in several currencies ({', '.join(sorted(column.currencies))}); "
            "convert them to one"
        )
    return values


def _readable(column: Column, values: Array) -> Array:
    return np.where(column.missing(values), np.nan, values)


def _check_kinds(start: Column, other: Column, faults: Faults) -> None:
    if other.is_time and start.is_clock != other.is_clock and faults.good.any():
        clock, plain = (start, other) if start.is_clock else (other, start)
        dated = f", and if they are times of day, join them to a date, as in date+{plain.name}"
        raise ModelError(
            f"{clock.name} holds clock times but {plain.name} holds numbers; if those are lengths "
            f"of time, give them as duration{dated * any(map(TIME_OF_DAY.fullmatch, plain.sample))}"
        )


def _only_ends_are_dates(begins: Array, ends: Array, faults: Faults) -> bool:
    known = ends[faults.good & (ends != NO_TIME)]
    return len(known) >= _FEWEST_DATES and are_dates(known) and not are_dates(begins)


def _on_the_same_day(
    seconds: Array, as_read: tuple[Array, Array], name: str, faults: Faults
) -> Array:
    """A date does not come before a time on that day."""
    begins, ends = as_read
    is_same = (
        faults.good & (seconds < 0) & (begins // NANOSECONDS_A_DAY == ends // NANOSECONDS_A_DAY)
    )
    if is_same.any():
        rows = counted(int(is_same.sum()), "row")
        warn(
            f"{name} has no time of day, so it is taken to follow at once in {rows} that began on "
            "its date",
            LogWarning,
        )
    return np.where(is_same, 0, seconds)


def _not_negative(seconds: Array, columns: Columns, given: Conventions, faults: Faults) -> Array:
    start, other = columns.stamps, columns.other
    wraps = columns.share_a_date and faults.good & (seconds < -_SET_BACK) & (seconds > -DAY)
    if np.any(wraps):
        seconds = seconds + DAY * wraps
        rows = counted(int(np.sum(wraps)), "row")
        warn(f"an end before its start is taken to be after midnight, in {rows}", LogWarning)
    if not other.is_time:
        faults.add(seconds < 0, other, "is negative")
    elif start.is_clock and start.zone is None and given.zone is None:
        set_back = (seconds < 0) & (seconds >= -_SET_BACK)
        faults.add(set_back, other, f"is before {start.name}; if clocks went back, give timezone")
    faults.add(seconds < 0, other, f"is before {start.name}")
    return seconds


def _remedy(columns: Columns, given: Conventions, faults: Faults) -> str:
    remedy = "mend them, or leave them out"
    remedy += " with skip_bad_rows=True (--skip-bad-rows)" * given.from_file
    lacking = np.count_nonzero(columns.other.blank() & faults.bad & faults.in_column(columns.other))
    if not lacking or columns.stamps_are_ends:
        return remedy
    option = "now='latest'" + " (--now latest)" * given.from_file
    others = f"if they are no stays, give --where '{columns.other.name}=?*'; " * given.from_file
    return (
        f"{columns.other.name} is missing in {lacking:,}. If such stays are still open, give "
        f"{option} or the time of the export; {others}else {remedy}"
    )


def _from_ends(events: ParsedEvents) -> ParsedEvents:
    """With the origin moved back to the first start."""
    ends, origin, shift = events.start, events.origin, 0.0
    if origin is not None:
        shift = round(float((ends - events.duration).min()), 6)
        try:
            origin += import_extra("pandas", "logs").Timedelta(round(shift * 1e6), "us")
        except (OverflowError, ValueError):
            raise ModelError("a stay began centuries before its end; check unit (--unit)") from None
    now = None if events.now is None else events.now - shift
    start = np.maximum(ends - events.duration - shift, -np.inf if origin is None else 0)
    return replace(events, start=start, origin=origin, now=now, ends=ends)
