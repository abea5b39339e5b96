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
from semiq._files._spellings import (
    NO_TIME,
    YEARS,
    is_bare_number,
    is_blank,
    is_value,
    read_bare_number,
    read_clock,
    read_number,
)

CHUNK = 8192  # cells, which stay in the cache between the passes over them
_EXAMPLES, _SAMPLE = 20, 200
_LAST_DIGITS = re.compile(r"\d+$")
_CURRENCY = re.compile(r"[A-Z]{0,2}[$£¥\u20a0-\u20c0]|[A-Z]{3}")
_SURE_POINT = re.compile(r"\.(?!\d{3}\b)|\b0\.|\d{4}\.")  # a point that cannot mark thousands


class Column:
    """Collects a column chunk by chunk, keeping none of its text but a few examples.

    It holds two readings. For numbers they are floats, with a decimal point and with a decimal
    comma. For clock times they are nanoseconds, with the month first and with the day first.
    A column of times that begins with no value is taken to be of the kind that it stands `beside`.
    """

    def __init__(
        self,
        name: str,
        *,
        is_time: bool,
        unit: float = 1.0,
        time_format: str | None = None,
        beside: Column | None = None,
    ) -> None:
        self.name, self.is_time, self.unit = name, is_time, unit
        self.time_format, self._beside = time_format if is_time else None, beside
        self.is_clock = False
        self.zone: dt.tzinfo | None = None
        self.size, self._is_in_utc = 0, False
        self.sample: list[str] = []  # of the first cells that hold something
        self.has_own_units = False  # as "5 min" and "0:05:00" have
        self.examples: dict[int, str] = {}
        self._readings: list[tuple[Array, Array]] = []
        self._zoned: list[Array] = []
        self._blank: list[Array] = []

    def take_as_utc(self) -> None:
        self.zone, self._is_in_utc = dt.timezone.utc, True

    def add_values(self, values: Any) -> None:
        """Take a whole column from an array, a list or pandas, with the type that it has."""
        if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
            self._keep_numbers(np.ma.filled(values.astype(float), np.nan) * self.unit)
            return
        pd = import_extra("pandas", "logs")
        series = pd.Series(values).infer_objects()
        kind = series.dtype.kind
        if kind in "Mm" and isinstance(series.dtype, pd.ArrowDtype):
            series = series.array.__arrow_array__().to_pandas(date_as_object=False)
        if self.size and kind in "Mm" and self.is_clock != (kind == "M"):
            kind = "O"
        if kind == "M" and self.is_time:
            self.is_clock, self.zone = True, self.zone or series.dt.tz
            times = pd.DatetimeIndex(series)
            blank = times.isna() | (times.year >= 2200) | (times.year == 1)
            instants = (
                times.where((times.year >= YEARS.start) & (times.year < YEARS.stop))
                .as_unit("ns")
                .asi8
            )
            self._keep(instants, instants, np.full(len(times), times.tz is not None), blank)
        elif kind == "M":
            raise ModelError(f"{self.name} holds clock times; give them as end")
        elif kind == "m":
            self.has_own_units = True
            self._keep_numbers(series.dt.total_seconds().to_numpy(float, na_value=np.nan))
        elif kind in "fiu" and not self._holds_clock_times(cell_texts(series.iloc[:_SAMPLE])):
            self._keep_numbers(series.to_numpy(float, na_value=np.nan) * self.unit)
        else:
            for first in range(0, len(series), CHUNK):
                self.add_text(cell_texts(series.iloc[first : first + CHUNK]))

    def add_text(self, cells: list[str]) -> None:
        """Take the next cells of a column of text."""
        self.is_clock = self._holds_clock_times(cells)
        first, second, zoned = self._parsed(cells)
        lacks = [self.missing(reading) for reading in (first, second)]
        for rows in (*lacks, ~lacks[0] & ~lacks[1] & (first != second)):
            for row in np.flatnonzero(rows)[:_EXAMPLES].tolist():
                self.examples[self.size + row] = cells[row][:_SAMPLE]
        blank = lacks[0] & lacks[1]
        blank[blank] = [is_blank(cells[row]) for row in np.flatnonzero(blank).tolist()]
        self._keep(first, second, zoned, blank)

    def _holds_clock_times(self, cells: list[str]) -> bool:
        if self.size:
            return self.is_clock
        filled = list(filter(None, cells))
        self.sample = [cell for cell in filled[:: len(filled) // _SAMPLE + 1] if not is_blank(cell)]
        self.has_own_units = not any(map(is_bare_number, self.sample))
        if self.is_time and self._beside and not any(map(is_value, self.sample)):
            return self._beside.is_clock
        return self.time_format is not None or self._are_dates(self.sample)

    def _parsed(self, cells: list[str]) -> tuple[Array, Array, Array | None]:
        """Empty cells are set aside, so that they do not keep the others from the quick ways."""
        is_empty = None
        if not all(cells) and (stand_in := next(filter(None, cells), "")):
            is_empty = np.array([not cell for cell in cells])
            cells = [cell or stand_in for cell in cells]
        first, second, *zoned = self._clock_times(cells) if self.is_clock else self._numbers(cells)
        if is_empty is not None:
            none, is_certain = NO_TIME if self.is_clock else np.nan, first is second
            first = np.where(is_empty, none, first)
            second = first if is_certain else np.where(is_empty, none, second)
        return first, second, zoned[0] if zoned else None

    def _keep_numbers(self, values: Array) -> None:
        self._keep(values, values, None, np.isnan(values))

    def _keep(self, first: Array, second: Array, zoned: Array | None, blank: Array) -> None:
        self._readings.append((first, second))
        self._zoned.append(np.zeros(len(first), bool) if zoned is None else zoned)
        self._blank.append(blank)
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
            values = np.fromiter(map(float, cells), float, len(cells)) * self.unit
            for some in (cells[:_EXAMPLES], cells):
                if _SURE_POINT.search(joined := " ".join(some)):
                    return values, np.broadcast_to(np.nan, len(cells))
                if "." not in joined and "." not in "".join(cells):
                    return values, values
        known = {cell: self._number(cell) for cell in set(cells)}
        return tuple(np.array([known[cell] for cell in cells]).T)

    def _number(self, cell: str) -> tuple[float, float]:
        return read_number(cell, self.unit, self.is_time)

    def _clock_times(self, cells: list[str]) -> tuple[Array, ...]:
        if self.time_format is not None:
            values, zone = read_formatted(cells, self.time_format)
            self.zone = self.zone or zone
            return values, values, np.full(len(cells), zone is not None)
        if self.zone is None:
            offsets = (read_clock(cell)[2] for cell in cells[:_EXAMPLES])
            if (offset := next((o for o in offsets if o is not None), None)) is not None:
                self.zone = dt.timezone(
                    dt.timedelta(seconds=offset % 86_400 - 86_400 * (offset < 0))
                )
        # pandas is quick where every cell is in ISO form, and all or none have an offset.
        joined = "".join(cells)
        zones = sum(joined.count(mark) for mark in "-/+Z" if mark in joined) - 2 * len(cells)
        if zones in (0, len(cells)) and cells[0][:4].isdigit() and cells[0][4:5] in ("-", "/"):
            pd = import_extra("pandas", "logs")
            times = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce", cache=False)
            if not times.hasnans and times.min().year in YEARS and times.max().year in YEARS:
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
        return np.concatenate(self._zoned) | self._is_in_utc

    def blank(self) -> Array:
        """Which rows give no value, as against one that cannot be read."""
        return np.concatenate(self._blank)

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


class MoneyColumn(BareColumn):
    """Amounts, which may carry the sign or the code of their currency."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.currencies: set[str] = set()

    def add_values(self, values: Any) -> None:
        if getattr(values.dtype, "kind", "") in ("M", "m"):
            raise ModelError(f"{self.name} holds times, and not amounts")
        super().add_values(values)

    def _number(self, cell: str) -> tuple[float, float]:
        bare = _CURRENCY.sub("", cell)
        is_nought = bare != cell and bare.strip() == "-"  # as accountants write it
        readings = (0.0, 0.0) if is_nought else read_bare_number(bare)
        if not np.isnan(readings).all():
            self.currencies.update(_CURRENCY.findall(cell))
        return readings


def cell_texts(series: Any) -> list[str]:
    """A pandas column as a text file would hold it. Gaps turn whole numbers into floats there."""
    texts = map(str, series.astype(object).where(series.notna(), ""))
    return [text.removesuffix(".0") for text in texts] if series.dtype.kind == "f" else list(texts)


def read_formatted(cells: list[str], pattern: str) -> tuple[Array, dt.tzinfo | None]:
    """Nanoseconds by a `strptime` pattern, in UTC if it states a zone, and the first such zone."""
    pd, cells = import_extra("pandas", "logs"), [cell.strip() for cell in cells]
    if packed := re.search(r"(?:^|[^%\w])(%H%M(?:%S)?)$", pattern):
        # As a number 01:30 has lost its zero, and 130 would be read as 13:00.
        padded = lambda digits: digits[0].zfill(len(packed[1]))  # noqa: E731
        cells = [_LAST_DIGITS.sub(padded, cell) for cell in cells]
    try:
        times = pd.to_datetime(cells, format=pattern, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise ModelError(f"time_format cannot be {shown(pattern)}: {error}") from None
    times, zone = times.where((times.year >= YEARS.start) & (times.year < YEARS.stop)), None
    if "%z" in pattern.lower() and times.notna().any():
        zone = pd.to_datetime(cells[times.notna().argmax()], format=pattern).tzinfo
    return times.as_unit("ns").asi8, zone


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

    def told_apart(self, row: int, text: str) -> str:
        """Text about a row, with whatever its number alone does not say."""
        return text
