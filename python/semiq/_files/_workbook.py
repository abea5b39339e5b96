"""The table on a sheet of an xlsx file."""

from __future__ import annotations

import datetime as dt
import zipfile
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np

from semiq._basics import limits
from semiq._basics.checks import nearest, shown
from semiq._basics.errors import ModelError, import_extra
from semiq._files._headers import header_by_position, header_names, header_score
from semiq._files._lines import HEAD_ROWS, batched
from semiq._files._tables import Table
from semiq._files._units import DAY

ZIP_MARK = b"PK\x03\x04"
_LONGEST_STAY = 3660  # days; a larger number under a format without a year is a date
_DAYS_FORMAT = "0"  # which pandas gives a timedelta that it writes as days


class _Sheet:
    """Its cells as text, and the columns that hold a timedelta as pandas writes it."""

    def __init__(self, sheet: Any, book: Any):
        sheet.reset_dimensions()  # some programs state wrong ones
        self._epoch, self._rounded, self._plain = book.epoch, dict[int, list[float]](), set[int]()
        self._is_scripted = book.properties.creator == "openpyxl"  # also where none is named
        rows = [[self._text(cell) for cell in row] for row in sheet.rows] or [[]]
        width = max(map(len, rows))
        self.rows = [row + [""] * (width - len(row)) for row in rows]

    def _text(self, cell: Any) -> str:
        if (value := cell.value) is None:
            return ""
        if cell.data_type == "e":
            return "error"
        if cell.data_type == "n":
            if cell.number_format == _DAYS_FORMAT:
                self._rounded.setdefault(cell.column - 1, []).append(value)
            else:
                self._plain.add(cell.column - 1)
            return str(int(value) if value == int(value) else value)
        if isinstance(value, dt.datetime) and "y" not in cell.number_format.lower():
            # From 24 hours on, a length of time under h:mm comes as a date in 1900.
            days = import_extra("openpyxl.utils.datetime", "logs").to_excel(value, self._epoch)
            if 0 <= days < _LONGEST_STAY:
                return str(dt.timedelta(seconds=round(days * DAY, 3)))
        return str(value)

    def units(self) -> dict[int, str]:
        """A person may give the format to seconds too, but those are no fractions of a day."""
        found = {}
        for place in self._rounded.keys() - self._plain:
            days = np.array(self._rounded[place], float)
            has_many_digits = not np.allclose(days, days.round(4), rtol=0, atol=1e-9)
            is_whole_ms = np.allclose(days * DAY, (days * DAY).round(3), rtol=0, atol=1e-6)
            if self._is_scripted or (has_many_digits and is_whole_ms):
                found[place] = "days"
        return found


def _sheets(file: Any, only: str | None) -> dict[str, _Sheet]:
    openpyxl = import_extra("openpyxl", "logs")
    try:
        size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        limits.within_limit(
            "the workbook's unpacked size in bytes", size, limits.WORKBOOK_BYTES, "save it as CSV"
        )
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if only is not None and only not in sheets:
                raise ModelError(
                    f"the workbook has no sheet {shown(only)}; {nearest(only, sheets)}"
                )
            return {title: _Sheet(sheets[title], book) for title in sheets if only in (None, title)}
    except ModelError:
        raise
    except (KeyError, ValueError, SyntaxError, zipfile.BadZipFile) as error:
        raise ModelError(
            f"it is no xlsx workbook ({error}); unpack it, or save it as CSV"
        ) from None


def _table(
    sheet: _Sheet, asked: Sequence[object], are_names: bool
) -> tuple[tuple[int, int], Table]:
    """With its header's score, which begins with the number of names missing, negated."""
    head: Sequence[Sequence[str]] = sheet.rows[:HEAD_ROWS]
    if names := asked if are_names else header_names([",".join(row) for row in head], asked):
        scores = [header_score(row, names) for row in head]
        scores = [(count - len(names), words * (count < len(names))) for count, words in scores]
        score = max(scores)
        header, first = head[scores.index(score)], scores.index(score) + 1
    else:
        header, first = header_by_position(head)
        score = (0 if first < len(head) else -1, 0)
    rows = enumerate(sheet.rows[first:], first + 1)
    return score, Table(header, batched(rows), "row", units=sheet.units())


def workbook_table(
    file: Any, names: Sequence[object], sheet: str | None, *, are_names: bool = False
) -> Table:
    """The table on the sheet that has the columns, which are asked for as in `text_table`."""
    found = {
        title: _table(cells, names, are_names) for title, cells in _sheets(file, sheet).items()
    }
    complete = [title for title, (score, _) in found.items() if score[0] == 0]
    if len(complete) > 1 and names:
        raise ModelError(
            f"the sheets {shown(complete)} all have these columns; give sheet (--sheet)"
        )
    return max(found.values(), key=lambda entry: entry[0])[1]
