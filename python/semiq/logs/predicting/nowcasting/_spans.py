"""The first and the last moment that a user's `since` or `until` stands for."""

from __future__ import annotations

import re
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from semiq._basics.errors import ModelError, import_extra
from semiq._files._units import DAY
from semiq.logs._log import EventLog

_YEAR_OR_DATE = re.compile(r"(19|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?")
_WHOLE = re.compile(r"\d{4}(-\d\d(-\d\d)?|-?[Qq][1-4])?")  # a year, a month, a day or a quarter


def span_of(log: EventLog, time: Any, name: str) -> tuple[float, float]:
    """A date, a month, a quarter or a year stands for all of it."""
    if log.origin is not None:
        if isinstance(time, int) and _YEAR_OR_DATE.fullmatch(str(time)):
            raise ModelError(f"{name} is the number {time}; write a year or a date as text")
        pd = import_extra("pandas", "logs")
        is_whole = isinstance(time, str | np.datetime64) and _WHOLE.fullmatch(str(time).strip())
        if isinstance(time, pd.Period) or is_whole:
            with suppress(ValueError):
                span = pd.Period(str(time)) if is_whole else time
                begins, ends = span.start_time, span.end_time.floor("ms")
                return log._time_of(begins, name), log._time_of(ends, name)
    first = log._time_of(time, name)
    is_date = not isinstance(time, Real) and ":" not in str(time)
    return first, first + is_date * (DAY - 1e-3)
