"""Lengths of time as people write them: "50ms", "1h 30min", "7d"."""

from __future__ import annotations

import re

from semiq._basics.checks import number, shown
from semiq._basics.errors import ModelError

DAY = 86_400.0
WEEK = 7 * DAY

SECONDS_IN = {
    name: seconds
    for names, seconds in {
        "ns nanos nanosecond nanoseconds": 1e-9,
        "us µs μs usec micros microsecond microseconds": 1e-6,
        "ms msec millis millisecond milliseconds": 1e-3,
        "s sec secs second seconds": 1.0,
        "m min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d day days": DAY,
        "w wk week weeks": WEEK,
        "y yr year years": 365.25 * DAY,
    }.items()
    for name in names.split()
}

_IN_WORDS = {"d": "day", "h": "hour", "min": "minute", "s": "second", "ms": "millisecond"}
_TERM = re.compile(r"(\d+\.?\d*|\.\d+)\s*([^\W\d_]+)[\s,]*")


def spelled_seconds(text: str) -> float | None:
    """The seconds in text such as "90 s" or "1h 30min", or None if it is something else."""
    text = text.strip().lower()
    terms = _TERM.findall(text)
    if not terms or _TERM.sub("", text) or any(unit not in SECONDS_IN for _, unit in terms):
        return None
    return sum(float(amount) * SECONDS_IN[unit] for amount, unit in terms)


def interval(value: object, name: str, may_be_zero: bool = False) -> float:
    """A positive length of time, from a number, a timedelta, or text such as "ms" or "7d"."""
    if hasattr(value, "total_seconds"):
        value = value.total_seconds()
    elif isinstance(value, str) and not re.fullmatch(r"[-+\d.e ]*\d\.?", value):
        seconds = SECONDS_IN.get(value.strip().lower(), spelled_seconds(value))
        if seconds is None:
            raise ModelError(
                f"{name} cannot be {shown(value)}; give a length of time such as '50ms' or '7d', "
                "in ns, us, ms, s, min, h, d, w or y"
            )
        value = seconds
    return number(value, name, positive=not may_be_zero)


def unit_in_name(column: str) -> str | None:
    """The unit that ends a column's name, as in "latency_ms" or "Duration (min)"."""
    words = words_of(column)
    # A lone letter is more often a label, and "arrival_week" holds dates.
    if words and words[-1] in SECONDS_IN and words[-1] not in ("m", "d", "w", "y"):
        return words[-1] if len(words) > 1 or len(words[-1]) > 1 else None
    return None


def spell(length: float, in_words: bool = False) -> str:
    """Seconds to three digits, in the unit that suits it."""
    fitting = (u for u in ("d", "h", "min", "s") if length >= SECONDS_IN[u] * (2 - (u == "s")))
    unit = next(fitting, "ms")
    amount = f"{float(f'{length / SECONDS_IN[unit]:.3g}'):g}"
    return f"{amount} {_IN_WORDS[unit] + 's' * (amount != '1') if in_words else unit}"


def words_of(name: str) -> list[str]:
    """The words in a name such as "endTime" or "Duration (min)", in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
