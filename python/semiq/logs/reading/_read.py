"""Read an event log from a file or a data frame."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from semiq._basics.checks import choice, shown
from semiq._basics.errors import LogWarning, ModelError, import_extra, warn
from semiq._basics.progress import Progress
from semiq._files._columns import CHUNK, Column, Rows
from semiq._files._headers import find_columns
from semiq._files._tables import (
    PARQUET_MARK,
    WORKBOOK_MARK,
    NumberedRows,
    Table,
    parquet_frame,
    text_table,
    workbook_table,
)
from semiq._files._text import open_bytes
from semiq._files._units import DAY, interval, unit_in_name
from semiq.logs._log import EventLog
from semiq.logs.reading._events import Conventions, ParsedEvents, time_zone, to_events


def read_log(
    path: str | os.PathLike[str] | Any,
    start: str,
    end: str | None = None,
    duration: str | None = None,
    unit: str | float | None = None,
    *,
    start_unit: str | float | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
) -> EventLog:
    """Read a log with one row for each arrival.

    Args:
        path: A CSV, TSV, xlsx or Parquet file, or a pandas data frame.
        start: The column of arrival times: clock times or numbers.
        end: The column of departure times. Give either this or `duration`.
        duration: The column of times spent in the system.
        unit: What 1 in `duration` stands for, such as "ms" or "50ms". By default it is the unit
            that the header states, or else "s".
        start_unit: What 1 stands for where times are numbers; "excel" for a spreadsheet's dates.
        timezone: The zone of clock times that state none, such as "Europe/Paris".
        dayfirst: Whether 01/02/2024 is in February, if no date in the log tells.
        decimal: The decimal mark, "." or ",", if no number in the log tells.
        encoding: The encoding of a text file, if it is not found.
        sheet: The sheet of a workbook, if several have the columns.
        skip_bad_rows: Leave out bad rows with a warning, instead of raising a ModelError.
    """
    if (end is None) == (duration is None):
        raise ModelError("give either end or duration: the column that says when each stay is over")
    if end is not None and unit not in (None, "s"):
        raise ModelError("unit belongs to duration; with end, give start_unit for both columns")
    if dayfirst not in (None, True, False):
        raise ModelError(f"dayfirst must be True, False or None, but is {shown(dayfirst)}")
    conventions = Conventions(
        dayfirst=dayfirst,
        decimal=None if decimal is None else choice(decimal, "decimal", ".,"),
        zone=time_zone(timezone),
        skip_bad_rows=skip_bad_rows,
    )
    names = (start, duration if end is None else end)
    request = _Request(names, end is not None, unit, start_unit, conventions)
    if isinstance(path, import_extra("pandas", "logs").DataFrame):
        return EventLog._of(request.from_frame(path), None)
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"path must be a file's name or a data frame, but is {shown(path)}")
    source = Path(path).expanduser()
    try:
        return EventLog._of(_read_file(source, request, encoding, sheet), source)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelError(f"cannot read {path}: {cause}") from error
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _read_file(
    path: Path, request: _Request, encoding: str | None, sheet: str | None
) -> ParsedEvents:
    with open_bytes(path) as file:
        magic = file.read(4)
        file.seek(0)
        if not magic:
            raise ModelError("the file is empty")
        if magic == PARQUET_MARK:
            return request.from_frame(parquet_frame(file, request.names))
        if magic == WORKBOOK_MARK:
            return request.from_table(workbook_table(file, request.names, sheet))
        with (
            text_table(file, request.names, encoding) as table,
            Progress("reading, in MB", path.stat().st_size >> 20) as progress,
        ):
            table.rows = _watched(table.rows, file, progress)
            return request.from_table(table)


def _watched(rows: NumberedRows, file: Any, progress: Progress) -> NumberedRows:
    """The same rows, moving the bar after every so many."""

    def batches() -> Iterator[Iterable[Any]]:
        done = 0
        for first in rows:
            progress.advance((file.tell() >> 20) - done)
            done = file.tell() >> 20
            yield chain([first], islice(rows, CHUNK))

    return chain.from_iterable(batches())


@dataclass(frozen=True)
class _Request:
    """The two columns that are asked for, and how to read them."""

    names: tuple[object, object]
    has_end: bool
    unit: object
    start_unit: object
    conventions: Conventions

    def from_frame(self, frame: Any) -> ParsedEvents:
        if frame.index.name is not None and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        places = find_columns(list(frame.columns), self.names)
        columns, stated = self._columns([str(frame.columns[i]) for i in places], [None, None])
        for column, place in zip(columns, places, strict=True):
            column.add_values(frame.iloc[:, place])
        return self._events(columns, stated, self.conventions, Rows(), None)

    def from_table(self, table: Table) -> ParsedEvents:
        places = find_columns(table.header, self.names)
        titles = [table.header[i].strip() for i in places]
        columns, stated = self._columns(titles, table.take_units(places))
        chunks = [np.empty(0, int)]
        for texts, lines in table.chunks(places):
            for column, cells in zip(columns, texts, strict=True):
                column.add_text(cells)
            chunks.append(lines)
        numbers = np.concatenate(chunks)
        del chunks
        conventions = replace(self.conventions, point_is_decimal=table.point_is_decimal)
        ragged = numbers < 0
        return self._events(columns, stated, conventions, Rows(table.word, abs(numbers)), ragged)

    def _columns(
        self, titles: list[str], units: list[str | None]
    ) -> tuple[list[Column], list[object]]:
        """The empty columns, and the unit that the user or the header states for each."""
        start_unit, unit = (
            given if given is not None else below or unit_in_name(title)
            for given, below, title in zip((self.start_unit, self.unit), units, titles, strict=True)
        )
        scale = DAY if start_unit == "excel" else interval(_or_seconds(start_unit), "start_unit")
        other_scale = scale if self.has_end else interval(_or_seconds(unit), "unit")
        columns = [
            Column(titles[0], is_time=True, unit=scale),
            Column(titles[1], is_time=self.has_end, unit=other_scale),
        ]
        return columns, [start_unit, unit]

    def _events(
        self,
        columns: list[Column],
        stated: list[object],
        given: Conventions,
        rows: Rows,
        ragged: Any,
    ) -> ParsedEvents:
        start, other = columns
        if start.size == 0:
            raise ModelError("the log has a header but no rows")
        given = replace(
            given,
            serial_dates=self.start_unit == "excel",
            start_unit_known=stated[0] is not None,
            duration_unit_known=stated[1] is not None,
        )
        events = to_events(start, other, given, rows, ragged)
        if not self.has_end and other.unit != 1 and self.unit is None:
            warn(f"{other.name} is read in {stated[1]}, as the header says", LogWarning)
        if not self.has_end and events.origin is None and start.unit != other.unit:
            for column, unit, option in zip(columns, stated, ("start_unit", "unit"), strict=True):
                if unit is None:
                    warn(
                        f"{column.name} is read in seconds, unlike the other column; if that is "
                        f"wrong, give {option} (--{option.replace('_', '-')})",
                        LogWarning,
                    )
        return events


def _or_seconds(unit: object) -> object:
    return "s" if unit is None else unit
