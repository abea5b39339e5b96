"""One cell of text as a number or a clock time.

Some spellings can be read in two ways, so each function returns both readings, and the column as
a whole decides between them.
"""

from __future__ import annotations

import datetime as dt
import math
import re
import unicodedata
from functools import lru_cache

from semiq._files._units import DAY, spelled_seconds

YEARS = range(1900, 2190)  # any two of whose times differ by nanoseconds that fit in 63 bits
NO_TIME = -(2**63)  # NumPy's NaT

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: month
    for month, name in enumerate(_MONTH_NAMES.split(), start=1)
    for length in (3, 4, 9)
}
# CST, IST and BST each name several zones, so they are left out.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "jst": 9, "est": -5, "edt": -4}
_ZONE_HOURS |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_GROUPED = {
    point: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+(?![\d{group}])")
    for point, group in (".,", ",.")
}
# Days come first as "2 days, ", as Slurm's "2-" or as .NET's "2.".
_STOPWATCH = re.compile(
    r"(?:(\d+)(?: ?d(?:ays?)?,? *|-(?=\d\d:)|\.(?=\d\d:\d\d:)))?"
    r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
)
# What stands for no value, with the dates that databases put in its place.
_BLANK = re.compile(
    r"|-+|null|none|na[nt]?|#?n/a|<na>|\\n|unknown|(?:2[2-9]|[3-9]\d)\d\d-.*|000[01]-0.*"
)
_ISO_INTERVAL = re.compile(r"p(\d+d)?t((?:[\d.]+[hms])+)")
_TIME_OF_DAY = re.compile(
    r"(?:(?<=\d{4})[:-]|(?<=\d)[t_]|,? +(?:at )?)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?"
    r" ?(?:([ap])\.?m\.?)? ?([a-z]{1,4})? ?(?:([-+])(\d\d?):?(\d\d)?)?( \d{4})?$"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[t _]?(\d\d)(\d\d)(\d\d)?(z|[-+]\d{4})?)?")
_MONTH_OR_QUARTER = re.compile(r"(\d{4})(?:[-/](\d\d)|[- ]?q([1-4]))")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("−", "-").strip().lower()


def read_number(text: str, unit: float, is_time: bool) -> tuple[float, float]:
    """The value with a decimal point and with a decimal comma, NaN where there is none.

    A bare number is multiplied by `unit`; one that carries its own unit comes back in seconds.
    """
    text = _tidy(text)
    return _number(text, ".", unit, is_time), _number(text, ",", unit, is_time)


def read_bare_number(text: str) -> tuple[float, float]:
    """As `read_number`, for a number that carries no unit."""
    text = re.sub(r"^(\d+),$", r"\1", _tidy(text))  # whole, whatever the comma was meant for
    return _float(_with_point(text, ".")), _float(_with_point(text, ","))


def is_bare_number(text: str) -> bool:
    return not all(map(math.isnan, read_bare_number(text)))


def is_blank(text: str) -> bool:
    return bool(_BLANK.fullmatch(text.strip().lower()))


def is_value(text: str) -> bool:
    """Whether it is a number, a length of time or a clock time."""
    numbers = read_number(text, 1.0, True)
    return any(map(math.isfinite, numbers)) or max(read_clock(text)[:2]) != NO_TIME


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _with_point(text: str, point: str) -> str:
    """The text with a decimal point and no groups, or nothing if `point` is not its mark."""
    if grouped := _GROUPED[point].match(text):
        text = re.sub(r"[^-\d]", "", grouped[0]) + text[grouped.end() :]
    if point == ".":
        return text
    return "" if "." in text else re.sub(r",(?=\d)", ".", text)


def _number(text: str, point: str, unit: float, is_time: bool) -> float:
    text = _with_point(text, point)
    if not math.isnan(value := _float(text)):
        return value * unit
    if watch := _STOPWATCH.fullmatch(text):
        days, first, second, third = (float(part or 0) for part in watch.groups())
        if watch[4] or is_time or watch[1]:
            return days * DAY + first * 3600 + second * 60 + third
        # "12:30" is minutes or hours, and only the unit can tell.
        return (first + second / 60) * unit if unit in (60, 3600) else math.nan
    if iso := _ISO_INTERVAL.fullmatch(text):
        text = (iso[1] or "") + iso[2]
    seconds = spelled_seconds(text)
    return math.nan if seconds is None else seconds


def read_clock(text: str) -> tuple[int, int, int | None]:
    """Nanoseconds since 1970 read month first and day first, and the zone's offset in seconds.

    With an offset the time is in UTC, and without one it is as written.
    """
    text = _tidy(text)
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + (compact[7] or "")
    nanoseconds, offset = 0, None
    if time := _TIME_OF_DAY.search(text):
        hour, minute, second = int(time[1]), int(time[2]), int(time[3] or 0)
        fraction, half, zone, sign, zone_hours, zone_minutes, year = time.groups("")[3:]
        seconds = ((hour % 12 + 12 * (half == "p") if half else hour) * 60 + minute) * 60 + second
        wrong = (half and hour > 12) or minute > 59 or second > 60 or seconds > DAY
        if wrong or (zone and zone not in _ZONE_HOURS):
            return NO_TIME, NO_TIME, None
        if sign:
            offset = int(sign + "1") * (int(zone_hours) * 3600 + int(zone_minutes or 0) * 60)
        elif zone:
            offset = _ZONE_HOURS[zone] * 3600
        nanoseconds = (seconds - (offset or 0)) * 10**9 + int(fraction[:9].ljust(9, "0"))
        text = text[: time.start()] + year
    month_first, day_first = (
        NO_TIME if days is None else days * 86_400 * 10**9 + nanoseconds for days in _days(text)
    )
    return month_first, day_first, offset


@lru_cache(maxsize=4096)
def _days(text: str) -> tuple[int | None, int | None]:
    """The days since 1970 of a date, read month first and day first; of a month, its first."""
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", _WEEKDAY.sub("", text))
    if month := _MONTH_OR_QUARTER.fullmatch(text):
        text = f"{month[1]}-{month[2] or 3 * int(month[3]) - 2}-1"
    parts = re.findall(r"[^-/., 年月日]+", text)
    numbers = [part for part in parts if part.isdecimal() and len(part) <= 4]
    named = [_MONTHS[part] for part in parts if part in _MONTHS]
    if len(parts) != 3 or len(numbers) + len(named) != 3 or len(named) > 1:
        return None, None
    if len(numbers[0]) == 4:
        days = _day_number(numbers[0], named[0] if named else int(numbers[1]), int(numbers[-1]))
    elif named:
        days = _day_number(numbers[1], named[0], int(numbers[0]))
    else:
        first, second = int(numbers[0]), int(numbers[1])
        day_first = _day_number(numbers[2], second, first)
        # Those who write dates with points put the day first.
        return day_first if "." in text else _day_number(numbers[2], first, second), day_first
    return days, days


def _day_number(year: str, month: int, day: int) -> int | None:
    full = int(year) if len(year) != 2 else int(year) + (2000 if int(year) < 69 else 1900)
    try:
        date = dt.date(full, month, day)
    except ValueError:
        return None
    # Beyond these years nanoseconds overflow, and a date such as 9999-12-31 stands for "none".
    return (date - dt.date(1970, 1, 1)).days if full in YEARS else None
