"""The column of measured values that an empirical law names in a table."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from semiq._basics.checks import choice, shown
from semiq._basics.errors import LogWarning, ModelError, collected_warnings, warn
from semiq._basics.types import Array
from semiq._files._columns import BareColumn, Rows, settle
from semiq._files._headers import find_column, name_key
from semiq._files._lines import NumberedRows, batched
from semiq._files._summaries import summary_label, summary_rows
from semiq._files._tables import PARQUET_MARK, Table, parquet_frame, text_table
from semiq._files._text import read_bytes
from semiq._files._workbook import ZIP_MARK, workbook_table

_DECIMAL_MARKS = ".,"
_PADDED = re.compile(r"\.\d\d0\b")


def _table(path: Path, column: str, encoding: str | None, sheet: str | None) -> Table:
    file = read_bytes(path)
    magic = file.getvalue()[:4]
    if magic == PARQUET_MARK:
        frame = parquet_frame(file, [column])[0]
        return Table(
            list(frame), batched(enumerate([str(cell)] for cell in frame.iloc[:, 0])), "row"
        )
    if magic == ZIP_MARK:
        return workbook_table(file, [column], sheet, are_names=True)
    return text_table(file, [column], encoding, are_names=True)


class _RowNotes:
    """What the other cells say of each row, by its number."""

    def __init__(self) -> None:
        self.labels: dict[int, str] = {}
        self.commented: list[int] = []

    def noted(self, rows: NumberedRows, place: int) -> NumberedRows:
        for number, row in rows:
            if len(row) > 1:
                if (label := summary_label(row, place)) is not None:
                    self.labels[number] = label
                if row[0].startswith("# "):
                    self.commented.append(number)
            yield number, row


def _read_cells(table: Table, place: int) -> tuple[BareColumn, Array, bool]:
    """The column, the numbers of its rows, and whether 1.250 is beyond doubt in it."""
    column, numbers = BareColumn(table.header[place].strip()), [np.empty(0, int)]
    is_only_column, has_padded, has_whole = len(table.header) == 1, False, False
    for (cells,), lines in table.chunks([place]):
        column.add_text(cells)
        numbers.append(np.array(lines))
        if is_only_column:
            has_padded = has_padded or any(map(_PADDED.search, cells))
            has_whole = has_whole or any("." not in cell for cell in cells)
    # With no separator to go by: whoever pads decimals to 1.250 does not write 950 beside it.
    return (
        column,
        np.concatenate(numbers),
        table.point_is_decimal and not (has_padded and has_whole),
    )


def _values(column: BareColumn, reading: int, rows: Rows) -> Array:
    values = column.reading(reading)
    if (is_bad := column.missing(values) | (values < 0)).any():
        row = int(is_bad.argmax())
        cell = column.examples.get(row, f"{values[row]:g}").strip()
        raise ModelError(
            f"{rows.name(row)} has {shown(cell)} in {column.name!r}, not a bare number from 0 up"
        )
    return values


def _samples(table: Table, name: str, decimal: str | None) -> Array:
    place = find_column(table.header, name)
    if name_key(title := table.header[place].strip()) != name_key(name):
        warn(f"the column {title!r} is read for {name!r}, with no change of unit", LogWarning)
    table.take_units([place])
    marks = _RowNotes()
    table.pass_through(lambda rows: marks.noted(rows, place))
    column, numbers, point_is_decimal = _read_cells(table, place)
    if not len(numbers):
        return np.empty(0)
    rows = Rows(table.word, abs(numbers))
    if (is_long := numbers < 0).any():
        raise ModelError(f"{rows.name(int(is_long.argmax()))} has more fields than the header")
    if (is_comment := np.isin(numbers, marks.commented)).any() and not is_comment.all():
        raise ModelError(
            f"{rows.name(int(is_comment.argmax()))} may be a comment or a sample; "
            "delete it, or its '#'"
        )
    given = None if decimal is None else _DECIMAL_MARKS.index(decimal)
    values = _values(column, settle([column], given, point_is_decimal, rows), rows)
    labelled = np.flatnonzero(np.isin(numbers, list(marks.labels))).tolist()
    summaries = summary_rows(values, {row: marks.labels[numbers[row]] for row in labelled}, rows)
    table.tell_passed_over(numbers[summaries].tolist())
    return np.delete(values, summaries)


def read_samples(
    file: Path,
    column: str,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Array:
    """The non-negative numbers in one column of a table. The arguments are the law's keys."""
    if decimal is not None:
        choice(decimal, "decimal", _DECIMAL_MARKS)
    try:
        with collected_warnings() as told:
            samples = _samples(_table(file, column, encoding, sheet), column, decimal)
    except (OSError, UnicodeError) as error:
        raise ModelError(
            f"cannot read {file}: {getattr(error, 'strerror', None) or error}"
        ) from None
    except ModelError as error:
        without_flag = re.sub(r" \(--\w+\)$", "", str(error))  # only a log's options have flags
        raise ModelError(f"{file}: {without_flag}") from None
    for message in told:
        warn(f"{file}: {message}", LogWarning)
    return samples
