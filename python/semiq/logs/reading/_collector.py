"""Gather the columns of a log from its files or its data frame."""

from __future__ import annotations

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._files._columns import Column, MoneyColumn, Rows, cell_texts
from semiq._files._headers import field_places, listed_columns
from semiq._files._lines import check_line_count
from semiq._files._spellings import is_blank
from semiq._files._tables import RowTest, Table, parquet_frame
from semiq.logs.reading._events import Columns, ParsedEvents, to_events
from semiq.logs.reading._identities import Identities
from semiq.logs.reading._pair import ColumnPair
from semiq.logs.reading._request import Request, Selection
from semiq.logs.reading._sources import Source
from semiq.logs.reading._where import judged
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
    pair: ColumnPair
    _share_a_date: bool
    _amounts: MoneyColumn | None = None

    def __init__(self, request: Request):
        self.request, self.left_out = request, Counter[str]()
        self.parts: list[tuple[str, Rows, int]] = []  # the name, rows and size of each file
        self.has_header = False
        self.doubt: str | None = None  # of the format
        self._point_is_decimal = True
        self._flaws: dict[str, list[Array]] = {}
        self._identities = Identities()
        self._ages = Column("age", is_time=False)

    @property
    def size(self) -> int:
        return self.pair.stamps.size if self.has_header else 0

    def add_file(self, source: Source, on_progress: Callable[[], None]) -> None:
        header: Sequence[str]
        try:
            kind = format_of(source, self.request.format)
            selection = self.request.selection(kind, lambda: self._columns_in(source, kind))
            if source.is_parquet:
                frame, header = parquet_frame(source.file, selection.names)
            else:
                header = (table := kind.table(selection.columns, selection.where)).header
            places = selection.places(header)
        except ModelError as error:
            raise NoLogError(str(error)) from None
        if source.is_parquet:
            self._add_series(selection, header, lambda place: frame[header[place]], source.name)
        else:
            self._add_table(selection, kind, table, places, source.name, on_progress)
        self.left_out += kind.left_out
        self.doubt = self.doubt or kind.doubt

    @staticmethod
    def _columns_in(source: Source, kind: Format) -> list[str]:
        if source.is_parquet:
            return listed_columns(parquet_frame(source.file, [])[1])
        return listed_columns(kind.table({}, []).header)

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
        def parts(places: Sequence[int], kept: Array) -> list[list[str]]:
            return [cell_texts(series(place).iloc[kept]) for place in places]

        places = selection.places(header)
        self._begin(selection, None, header, places, [None, None])
        kept = np.arange(len(series(places[0][0])))
        for condition in selection.where:
            cells = _joined(parts(field_places(header, condition.key), kept))
            kept = kept[np.fromiter(map(condition.accepts, cells), bool, len(cells))]
        if len(kept):
            for column, own in zip((self.pair.stamps, self.pair.other), places, strict=True):
                joined = own[1:] and _joined(parts(own, kept), self._share_a_date)
                column.add_values(joined or series(own[0]).iloc[kept])
            if self._amounts:
                self._amounts.add_values(series(selection.amount_place(header)[0]).iloc[kept])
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
        tested = [field_places(table.header, own.key) for own in selection.where]
        tests = [RowTest(p, own.accepts) for p, own in zip(tested, selection.where, strict=True)]
        marks = [[table.header.index(title)] if title else [] for title in kind.marks]
        marks.append(selection.amount_place(table.header))
        # A row that is not wanted still tells which others lie within it.
        groups, tests = (
            ([*places, *marks, *tested], []) if kind.parent else ([*places, *marks], tests)
        )
        first, numbers = self.size, [np.empty(0, int)]
        for cells, lines in table.chunks([place for group in groups for place in group], tests):
            check_line_count(self.size + len(lines))
            stamps, others, names, parents, ages, amounts, *keys = (
                [cells.pop(0) for _ in g] for g in groups
            )
            self.pair.stamps.add_text(_joined(stamps))
            self.pair.other.add_text(_joined(others, self._share_a_date))
            if names:
                self._identities.add(*names)
            if parents:
                verdicts = judged(selection.where, map(_joined, keys), len(lines))
                self._identities.add_places(parents[0], *verdicts)
            if ages:
                self._ages.add_text(*ages)
            if self._amounts:
                self._amounts.add_text(*amounts)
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
        if not self.has_header:
            self.selection, self.header, self.has_header = selection, header, True
            self.pair = ColumnPair(self.request, titles, "duration" not in selection.roles)
            self._share_a_date = self.pair.other.is_time and places[0][0] == places[1][0]
            for place in selection.amount_place(header):
                self._amounts = MoneyColumn(header[place].strip())
        first = self.selection
        if selection.format != first.format or selection.roles.keys() != first.roles.keys():
            raise ModelError(
                f"it is {selection.title} with {' and '.join(selection.roles)}, unlike the files "
                "before it; read one kind at a time, or give format (--format)"
            )
        is_by_number = any(str(n).isdecimal() and n not in header for n in selection.roles.values())
        if is_by_number and kind and kind.name == Format.name and [*header] != [*self.header]:
            raise ModelError(
                "its columns are not those of the files before it, so their numbers may mean "
                "others; name them, or leave this file out"
            )
        self.pair.take_units(titles, kind, below)

    def _ignored(self) -> Array | None:
        if not self._identities:
            return None
        unwanted, is_inner = self._identities.unwanted_and_inner()
        is_copy = self._identities.copies(self.pair.other.reading(0), self.pair.other.blank())
        counts = (is_copy & ~unwanted & ~is_inner).sum(), is_inner.sum()
        self.left_out += dict(zip(("copies", "inner spans"), map(int, counts), strict=True))
        return unwanted | is_inner | is_copy

    def _lack_of_rows(self) -> ModelError:
        for condition in [own for own in self.selection.where if own.refused][-1:]:
            seen = condition.values_refused()
            return ModelError(f"no row has {condition}; {seen}. Choose rows with where (--where)")
        others = "".join(f", only {what} ({count:,})" for what, count in self.left_out.items())
        return ModelError(f"the log has a header but no rows{others}")

    def finish(self) -> tuple[Columns, ParsedEvents]:
        if self.size == 0 or ((ignored := self._ignored()) is not None and ignored.all()):
            raise self._lack_of_rows()
        flaws = {flaw: np.concatenate(rows) for flaw, rows in self._flaws.items()}
        columns = Columns(
            self.pair.stamps,
            self.pair.other,
            self.parts[0][1] if len(self.parts) == 1 else _RowsOfFiles(self.parts),
            stamps_are_ends="start" not in self.selection.roles,
            share_a_date=self._share_a_date,
            flaws=flaws,
            ignored=ignored,
            ages=self._ages.reading(0) if self._ages.size else None,
            amounts=self._amounts,
        )
        given = replace(
            self.request.conventions,
            point_is_decimal=self._point_is_decimal,
            serial_dates=self.request.start_unit == "excel",
            start_unit_known=self.pair.stamp_unit is not None,
            duration_unit_known=self.pair.unit is not None,
        )
        events = to_events(columns, given)
        if events.origin is None:
            self.pair.warn_of_unlike_units()
        return columns, events


def _joined(parts: Sequence[list[str]], is_date_shared: bool = False) -> list[str]:
    """With a space between. It is empty if all parts are, but for a date that the start has too.

    A part that is missing alone leaves a "?", so that a date is not taken for its midnight.
    """
    if len(parts) == 1:
        return parts[0]
    # A spreadsheet gives a date a time of day, and may give a number a point.
    first = [cell.strip().removesuffix(" 00:00:00").removesuffix(".0") for cell in parts[0]]
    parts = [first, *([cell.strip() for cell in part] for part in parts[1:])]
    blanks = {cell for part in parts for cell in set(part) if is_blank(cell)}

    def with_gaps(row: Sequence[str]) -> str:
        is_empty = blanks.issuperset(row[is_date_shared:])
        return "" if is_empty else " ".join("?" if cell in blanks else cell for cell in row)

    rows = zip(*parts, strict=True)
    return [" ".join(row) if blanks.isdisjoint(row) else with_gaps(row) for row in rows]
