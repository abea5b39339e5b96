"""A column of a table as numbers or clock times, in each way that it can be read."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from semiq._basics.checks import shown
from semiq._basics.errors import ModelError, import_extra
from semiq._basics.types import Array
from semiq._files._spellings import NO_TIME, read_bare_number, read_clock, read_number

CHUNK = 100_000
_EXAMPLES = 20
_SURE_POINT = re.compile(r"\.(?!\d{3}\b)|\b0\.|\d{4}\.")  # a point that cannot mark thousands


class Column:
    """Collects a column chunk by chunk, keeping none of its text but a few examples.

    It holds two readings. For numbers they are floats, with a decimal point and with a decimal
    comma. For clock times they are nanoseconds, with the month first and with the day first.
    """

    def __init__(self, name: str, *, is_time: bool, unit: float = 1.0) -> None:
        self.name, self.is_time, self.unit = name, is_time, unit
        self.is_clock = False
        self.zone: dt.tzinfo | None = None
        self.size = 0
        self.examples: dict[int, str] = {}
        self._readings: list[tuple[Array, Array]] = []
        self._zoned: list[Array] = []

    def add_values(self, values: Any) -> None:
        """Take a whole column from an array, a list or pandas, with the type that it has."""
        if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
            self._keep(*[np.ma.filled(values.astype(float), np.nan) * self.unit] * 2)
            return
        pd = import_extra("pandas", "logs")
        series = pd.Series(values).infer_objects()
        kind = series.dtype.kind
        if kind == "M" and self.is_time:
            self.is_clock, self.zone = True, series.dt.tz
            times = pd.DatetimeIndex(series)
            times = times.where((times.year >= 1900) & (times.year < 2190))
            instants = times.as_unit("ns").asi8
            self._keep(instants, instants, np.full(len(times), self.zone is not None))
        elif kind == "M":
            raise ModelError(f"{self.name} holds clock times; give them as end")
        elif kind == "m":
            self._keep(*[series.dt.total_seconds().to_numpy(float, na_value=np.nan)] * 2)
        elif kind in "fiu" and not self._are_dates(list(map(str, series.iloc[:200]))):
            self._keep(*[series.to_numpy(float, na_value=np.nan) * self.unit] * 2)
        else:
            for first in range(0, len(series), CHUNK):
                chunk = series.iloc[first : first + CHUNK].astype(object)
                self.add_text([str(value) for value in chunk.where(chunk.notna(), "")])

    def add_text(self, cells: list[str]) -> None:
        """Take the next cells of a column of text."""
        if self.size == 0:
            self.is_clock = self._are_dates(cells[:: len(cells) // 200 + 1])
        parsed = self._clock_times(cells) if self.is_clock else self._numbers(cells)
        first, second = (self.missing(reading) for reading in parsed[:2])
        for rows in (first, second, ~first & ~second & (parsed[0] != parsed[1])):
            for row in np.flatnonzero(rows)[:_EXAMPLES].tolist():
                self.examples[self.size + row] = cells[row]
        self._keep(*parsed)

    def _keep(self, first: Array, second: Array, zoned: Array | None = None) -> None:
        self._readings.append((first, second))
        self._zoned.append(np.zeros(len(first), bool) if zoned is None else zoned)
        self.size += len(first)

    def _are_dates(self, sample: list[str]) -> bool:
        if not self.is_time:
            return False
        dates = [max(read_clock(cell)[:2]) != NO_TIME for cell in sample]
        numbers = [not np.isnan(read_number(cell, 1.0, True)).all() for cell in sample]
        # 20140701 is both. It is a date only if the other numbers are.
        return sum(dates) > 0 and sum(dates) >= 0.99 * sum(numbers)

    def _numbers(self, cells: list[str]) -> tuple[Array, ...]:
        with suppress(ValueError):
            values = np.array(cells, dtype=float) * self.unit
            joined = " ".join(cells)
            if "." not in joined:
                return values, values
            if _SURE_POINT.search(joined):
                return values, np.broadcast_to(np.nan, len(cells))
        known = {cell: self._number(cell) for cell in set(cells)}
        return tuple(np.array([known[cell] for cell in cells]).T)

    def _number(self, cell: str) -> tuple[float, float]:
        return read_number(cell, self.unit, self.is_time)

    def _clock_times(self, cells: list[str]) -> tuple[Array, ...]:
        if self.zone is None:
            offsets = (read_clock(cell)[2] for cell in cells[:_EXAMPLES])
            if (offset := next((o for o in offsets if o is not None), None)) is not None:
                self.zone = dt.timezone(
                    dt.timedelta(seconds=offset % 86_400 - 86_400 * (offset < 0))
                )
        # pandas is quick where every cell is in ISO form, and all or none have an offset.
        joined = "".join(cells)
        zones = sum(map(joined.count, "-+Z")) - 2 * len(cells)
        if zones in (0, len(cells)) and cells[0][4:5] == "-":
            pd = import_extra("pandas", "logs")
            times = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
            if not times.hasnans and times.min().year >= 1900 and times.max().year < 2190:
                values = times.as_unit("ns").asi8
                return values, values, np.full(len(cells), zones > 0)
        known = {cell: read_clock(cell) for cell in set(cells)}
        first, second, stated = zip(*(known[cell] for cell in cells), strict=True)
        return np.array(first), np.array(second), np.array([o is not None for o in stated])

    def missing(self, values: Array) -> Array:
        """Where a reading has no value."""
        return values == NO_TIME if self.is_clock else ~np.isfinite(values)

    def reading(self, which: int) -> Array:
        return np.concatenate([pair[which] for pair in self._readings])

    def is_certain(self) -> bool:
        return all(first is second for first, second in self._readings)

    def failures(self, which: int) -> int:
        return sum(int(self.missing(pair[which]).sum()) for pair in self._readings)

    def zoned(self) -> Array:
        """Which rows state their offset from UTC."""
        return np.concatenate(self._zoned)

    def first_doubt(self) -> int | None:
        """The first row that has two different values."""
        passed = 0
        for first, second in self._readings:
            differ = (first != second) & ~self.missing(first) & ~self.missing(second)
            if differ.any():
                return passed + int(differ.argmax())
            passed += len(first)
        return None


class BareColumn(Column):
    """Numbers in no known unit, so that a cell such as "5 min" has no value."""

    def __init__(self, name: str) -> None:
        super().__init__(name, is_time=False)

    def _number(self, cell: str) -> tuple[float, float]:
        return read_bare_number(cell)


def settle(columns: Sequence[Column], given: int | None, point_is_decimal: bool, rows: Rows) -> int:
    """Which reading columns of one kind share: that given, or the one that reads more rows."""
    if given is not None:
        return given
    if all(column.is_certain() for column in columns):
        return 0
    first, second = (sum(column.failures(which) for column in columns) for which in (0, 1))
    if first != second:
        return int(second < first)
    for column in columns:
        row = column.first_doubt()
        if row is not None and not (point_is_decimal and _is_plain(column, row)):
            problem = (
                "the day or the month may come first, and no date in the log tells; give "
                "dayfirst=True or False (--day-first or --month-first)"
                if column.is_clock
                else "the mark may stand for thousands or decimals, and no other number "
                "tells; give decimal='.' or ',' (--decimal)"
            )
            value = shown(column.examples[row])
            raise ModelError(f"{rows.name(row)}: {column.name} is {value}, where {problem}")
    return 0


def _is_plain(column: Column, row: int) -> bool:
    return not column.is_clock and "," not in column.examples[row]


class Rows:
    """How to point a user to a row: by its line in a file, or its position in an array."""

    def __init__(self, word: str = "row", numbers: Array | None = None) -> None:
        self._word, self._numbers = word, numbers

    def number(self, row: int) -> int:
        return int(row if self._numbers is None else self._numbers[row])

    def name(self, row: int) -> str:
        return f"{self._word} {self.number(row)}"
