"""Gather the two columns of a log from its files or its data frame."""

from __future__ import annotations

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from semiq._basics.errors import LogWarning, ModelError, import_extra, warn
from semiq._basics.types import Array
from semiq._files._columns import Column, Rows, cell_texts
from semiq._files._headers import field_places, listed_columns
from semiq._files._lines import check_line_count
from semiq._files._tables import RowTest, Table, parquet_frame
from semiq._files._units import DAY, interval, unit_in_name
from semiq.logs.reading._events import Columns, ParsedEvents, to_events
from semiq.logs.reading._request import Request, Selection
from semiq.logs.reading._sources import Source
from semiq.logs.reading.formats import Format, format_of


class NoLogError(ModelError):
    """A file does not have the columns."""


class _RowsOfFiles(Rows):
    """Several files, whose lines are counted on from one to the next for `skipped`."""

    def __init__(self, parts: Sequence[tuple[str, Rows, int]]):
        self._parts = parts
        self._firsts = np.cumsum([0, *(size for *_, size in parts)]).tolist()
        self._lines = np.cumsum([0, *(rows.number(size - 1) + 1 for _, rows, size in parts)])

    def _place(self, row: int) -> tuple[int, int]:
        return (k := bisect_right(self._firsts, row) - 1), row - self._firsts[k]

    def number(self, row: int) -> int:
        k, own = self._place(row)
        return int(self._lines[k] - k) + self._parts[k][1].number(own)

    def name(self, row: int) -> str:
        k, own = self._place(row)
        return f"{self._parts[k][0]}, {self._parts[k][1].name(own)}"

    def told_apart(self, row: int, text: str) -> str:
        return f"{self.name(row)}: {text}"


class Collector:
    """The first file sets the selection. How values are written is settled over them all."""

    selection: Selection
    header: Sequence[str]
    _columns: tuple[Column, Column]
    _units: list[object]  # of each column, as someone stated it; else None

    def __init__(self, request: Request):
        self.request, self.left_out = request, Counter[str]()
        self.parts: list[tuple[str, Rows, int]] = []  # the name, rows and size of each file
        self.has_header = False
        self._point_is_decimal = True
        self._flaws: dict[str, list[Array]] = {}
        self._marks: dict[str, list[Array]] = {"identity": [], "parent": []}
        self._ages = Column("age", is_time=False)

    @property
    def size(self) -> int:
        return self._columns[0].size if self.has_header else 0

    def add_file(self, source: Source, on_progress: Callable[[], None]) -> None:
        header: Sequence[str]
        try:
            kind = format_of(source, self.request.format)
            selection = self.request.selection(kind, lambda: self._columns_in(source, kind))
            if source.is_parquet:
                frame, header = parquet_frame(source.file, selection.names)
            else:
                header = (table := kind.table(selection.roles, selection.where)).header
            places = selection.places(header)
        except ModelError as error:
            raise NoLogError(str(error)) from None
        if source.is_parquet:
            self._add_series(selection, header, lambda place: frame[header[place]], source.name)
        else:
            self._add_table(selection, kind, table, places, source.name, on_progress)
        self.left_out += kind.left_out

    @staticmethod
    def _columns_in(source: Source, kind: Format) -> list[str]:
        header = (
            parquet_frame(source.file, [])[1] if source.is_parquet else kind.table({}, []).header
        )
        return listed_columns(header)

    def add_frame(self, frame: Any) -> None:
        if self.request.format not in (None, Format.name):
            raise ModelError("format belongs to a file; for a data frame, name the columns")
        if frame.index.name is not None and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        header = list(map(str, frame.columns))
        selection = self.request.selection(None, lambda: listed_columns(header))
        self._add_series(selection, header, lambda place: frame.iloc[:, place], "the frame")

    def _add_series(
        self, selection: Selection, header: Sequence[str], series: Callable[[int], Any], name: str
    ) -> None:
        def texts(places: Sequence[int], kept: Array | slice) -> list[str]:
            return _joined([cell_texts(series(place).iloc[kept]) for place in places])

        places = selection.places(header)
        self._begin(selection, None, header, places, [None, None])
        kept = np.arange(len(series(places[0][0])))
        for condition in self.selection.where:
            cells = texts(field_places(header, condition.key), kept)
            kept = kept[np.fromiter(map(condition.accepts, cells), bool, len(cells))]
        if len(kept):
            for column, own in zip(self._columns, places, strict=True):
                values = (
                    series(own[0]).iloc[kept]
                    if len(own) == 1
                    else np.array(texts(own, kept), object)
                )
                column.add_values(values)
            self.parts.append((name, Rows("row", kept), len(kept)))

    def _add_table(
        self,
        selection: Selection,
        kind: Format,
        table: Table,
        places: list[list[int]],
        name: str,
        on_progress: Callable[[], None],
    ) -> None:
        self._begin(selection, kind, table.header, places, table.take_units([p[0] for p in places]))
        where = self.selection.where
        tests = [RowTest(field_places(table.header, own.key), own.accepts) for own in where]
        marks = {mark: getattr(kind, mark) for mark in ("identity", "parent", "age")}
        marks = {mark: table.header.index(title) for mark, title in marks.items() if title}
        first, ends = self.size, np.cumsum([0, *map(len, places)])
        numbers = [np.empty(0, int)]
        for cells, lines in table.chunks([*places[0], *places[1], *marks.values()], tests):
            check_line_count(self.size + len(lines))
            for k, column in enumerate(self._columns):
                column.add_text(_joined(cells[ends[k] : ends[k + 1]]))
            for mark, own in zip(marks, cells[ends[-1] :], strict=True):
                if mark == "age":
                    self._ages.add_text(own)
                else:  # the hash of an empty cell is 0
                    self._marks[mark].append(np.fromiter(map(hash, own), np.int64, len(own)))
            numbers.append(np.fromiter(lines, int, len(lines)))
            on_progress()
        if len(signed := np.concatenate(numbers)):
            self._flaws.setdefault(table.flaw, []).append(first + np.flatnonzero(signed < 0))
            self._point_is_decimal &= table.point_is_decimal
            self.parts.append((name, Rows(table.word, abs(signed)), len(signed)))

    def _begin(
        self,
        selection: Selection,
        kind: Format | None,
        header: Sequence[str],
        places: list[list[int]],
        below: list[str | None],
    ) -> None:
        """Make the columns, or check that a later file fits them, and give them its units."""
        titles = ["+".join(header[place].strip() for place in own) for own in places]
        request, has_end = self.request, "duration" not in selection.roles
        known = [
            given if given is not None else kind and kind.unit_of(title)
            for given, title in zip((request.start_unit, request.unit), titles, strict=True)
        ]
        units: list[object] = [
            first if first is not None else second or unit_in_name(title)
            for first, second, title in zip(known, below, titles, strict=True)
        ]
        if not has_end and known[1] is None and interval(units[1] or "s", "unit") != 1:
            warn(f"{titles[1]} is read in {units[1]}, as the file says", LogWarning)
        if not self.has_header:
            stamps = Column(titles[0], is_time=True, time_format=request.time_format)
            other = Column(
                titles[1], is_time=has_end, time_format=request.time_format, beside=stamps
            )
            self.selection, self.header, self._columns, self._units = (
                selection,
                header,
                (stamps, other),
                units,
            )
            self.has_header = True
        elif (selection.format, [*selection.roles]) != (
            self.selection.format,
            [*self.selection.roles],
        ):
            raise ModelError(
                f"it is {selection.title} with {' and '.join(selection.roles)}, unlike the files "
                "before it; read one kind at a time, or give format (--format)"
            )
        stamp_unit, unit = ("s" if own is None else own for own in units)
        scale = DAY if stamp_unit == "excel" else interval(stamp_unit, "start_unit")
        self._columns[0].unit = scale
        self._columns[1].unit = scale if has_end else interval(unit, "unit")

    def _ignored(self) -> Array | None:
        """Copies of a stay, of which an open one gives way, and stays within another."""
        if not self._marks["identity"]:
            return None
        identities = np.concatenate(self._marks["identity"])
        order = np.argsort(self._columns[1].blank(), kind="stable")
        is_copy = np.zeros(self.size, bool)
        is_copy[order] = import_extra("pandas", "logs").Index(identities[order]).duplicated()
        is_copy &= identities != 0
        is_inner = np.zeros(self.size, bool)
        if self._marks["parent"]:
            is_inner = np.isin(np.concatenate(self._marks["parent"]), identities[identities != 0])
        self.left_out += {
            "copies": int(is_copy.sum()),
            "inner spans": int((is_inner & ~is_copy).sum()),
        }
        return is_copy | is_inner

    def finish(self) -> tuple[Columns, ParsedEvents]:
        if self.size == 0:
            refusing = [own for own in self.selection.where if own.refused]
            for condition in refusing[-1:]:
                seen = condition.values_refused()
                raise ModelError(
                    f"no row has {condition}; {seen}. Choose rows with where (--where)"
                )
            others = "".join(f", only {what} ({count:,})" for what, count in self.left_out.items())
            raise ModelError(f"the log has a header but no rows{others}")
        stamps, other = self._columns
        flaws = {
            flaw: np.bincount(np.concatenate(rows), minlength=self.size) > 0
            for flaw, rows in self._flaws.items()
        }
        columns = Columns(
            stamps,
            other,
            self.parts[0][1] if len(self.parts) == 1 else _RowsOfFiles(self.parts),
            stamps_are_ends="start" not in self.selection.roles,
            share_a_date=other.is_time and _first_part(stamps.name) == _first_part(other.name),
            flaws=flaws,
            ignored=self._ignored(),
            ages=self._ages.reading(0) if self._ages.size else None,
        )
        given = replace(
            self.request.conventions,
            point_is_decimal=self._point_is_decimal,
            serial_dates=self.request.start_unit == "excel",
            start_unit_known=self._units[0] is not None,
            duration_unit_known=self._units[1] is not None,
        )
        events = to_events(columns, given)
        if not other.is_time and events.origin is None and stamps.unit != other.unit:
            for column, unit, option in zip(
                self._columns, self._units, ("start_unit", "unit"), strict=True
            ):
                if unit is None:
                    warn(
                        f"{column.name} is read in seconds, unlike the other column; if that is "
                        f"wrong, give {option} (--{option.replace('_', '-')})",
                        LogWarning,
                    )
        return columns, events

    @property
    def duration_unit(self) -> object:
        return self._units[1]


def _first_part(title: str) -> str:
    return title.partition("+")[0]


def _joined(parts: Sequence[list[str]]) -> list[str]:
    """With a space between, or empty if one is. A spreadsheet's date comes with a midnight."""
    if len(parts) == 1:
        return parts[0]
    first = [cell.strip().removesuffix(" 00:00:00").removesuffix(".0") for cell in parts[0]]
    rows = zip(first, *(map(str.strip, part) for part in parts[1:]), strict=True)
    return [" ".join(row) if all(row) else "" for row in rows]
