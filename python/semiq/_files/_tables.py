"""Find a table's header in a text file or a workbook, and walk the rows below it."""

from __future__ import annotations

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from semiq._basics.checks import nearest, shown
from semiq._basics.errors import LogWarning, ModelError, import_extra, warn
from semiq._basics.types import Array
from semiq._files._columns import CHUNK
from semiq._files._headers import find_columns, find_header, header_score, name_key
from semiq._files._summaries import TOTAL
from semiq._files._text import possible_encodings
from semiq._files._units import SECONDS_IN

PARQUET_MARK, WORKBOOK_MARK = b"PAR1", b"PK\x03\x04"

_HEAD_BYTES = 2**18
_HEAD_ROWS = 200
_LISTED = 10
_COMMENT_MARKS = ("#", "```")
_STARTS_AS_TOTAL = re.compile(rf"\W*(grand )?({TOTAL})\b", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")

NumberedRows = Iterator[tuple[int, Sequence[str]]]


@dataclass
class Table:
    """A header, and the rows below it with their numbers."""

    header: Sequence[str]
    rows: NumberedRows
    word: str = "line"
    point_is_decimal: bool = True

    def take_units(self, columns: Sequence[int]) -> list[str | None]:
        """The unit of each column, if the first row is one of units."""
        for number, row in self.rows:
            cells = [row[i].strip("()[] ").lower() if i < len(row) else "" for i in columns]
            wordy = not any(map(str.isdigit, "".join(cells)))
            # In a single column, a dash or a remark in brackets is more likely a missing value.
            marked = len(cells) > 1 and ("-" in cells or re.search(r"[(\[]", "".join(row)))
            if wordy and (marked or set(cells) & set(SECONDS_IN)):
                warn(f"{self.word} {number} is read as a row of units", LogWarning)
                return [cell if cell in SECONDS_IN else None for cell in cells]
            self.rows = itertools.chain([(number, row)], self.rows)
            break
        return [None] * len(columns)

    def chunks(self, columns: Sequence[int]) -> Iterator[tuple[list[list[str]], Array]]:
        """The cells of one or two columns, and the rows' numbers, negated where one is too long."""
        i, j = columns[0], columns[-1]
        width = len(self.header)
        firsts, lasts, numbers, passed_over = [], [], [], []
        for number, row in self.rows:
            if len(row) != width or not row[i][:1].isdigit():
                if not "".join(row).strip():
                    continue
                row = [*row, *[""] * (width - len(row))]
                if self._is_remark(row, columns):
                    passed_over.append(number)
                    continue
                if "".join(row[width:]).strip():
                    number = -number
            firsts.append(row[i])
            lasts.append(row[j])
            numbers.append(number)
            if len(numbers) == CHUNK:
                yield [firsts, lasts][: len(columns)], np.array(numbers)
                firsts, lasts, numbers = [], [], []
        if numbers:
            yield [firsts, lasts][: len(columns)], np.array(numbers)
        self.tell_passed_over(passed_over)

    def tell_passed_over(self, numbers: Sequence[int]) -> None:
        if numbers:
            listed = ", ".join(map(str, numbers[:_LISTED])) + ", ..." * (len(numbers) > _LISTED)
            warn(f"passed over a comment, total or header on {self.word} {listed}", LogWarning)

    def _is_remark(self, row: Sequence[str], columns: Sequence[int]) -> bool:
        cell = row[columns[0]].strip()
        if cell.startswith(_COMMENT_MARKS):
            return not _SPREADSHEET_ERROR.fullmatch(cell)
        return not any(map(str.isdigit, cell)) and (
            row[0].startswith(_COMMENT_MARKS)
            or all(name_key(row[k]) == name_key(self.header[k]) for k in (0, *columns))
            or any(map(_STARTS_AS_TOTAL.match, row))
        )


@contextmanager
def text_table(file: Any, names: Sequence[object], encoding: str | None) -> Iterator[Table]:
    """The table in a file of separated values.

    The encoding, the separator and the header are those under which the names asked for appear.
    """
    head = file.read(_HEAD_BYTES)
    tried = []
    for candidate in possible_encodings(head, encoding):
        text = head.decode(candidate, "replace").lstrip("\ufeff").replace("\0", "")
        lines = list(itertools.islice(io.StringIO(text, newline=None), _HEAD_ROWS))
        tried.append((find_header(lines, names), candidate))
        if tried[-1][0].score[0] == len(names):
            break
    (score, separator, above, header), encoding = max(tried, key=lambda pair: pair[0].score)
    if score[0] < len(names) and "\0" in head.decode(encoding, "replace"):
        raise ModelError("it is not a text file; save it as CSV, xlsx or Parquet")
    file.seek(0)
    # Only the columns asked for are read, so a byte that does not decode elsewhere is harmless.
    with io.TextIOWrapper(file, encoding, errors="replace", newline=None) as stream:
        rows = _numbered(itertools.islice(stream, above, None), separator, above)
        next(rows, None)
        # Semicolons and tabs are what spreadsheets separate by where the comma marks decimals.
        yield Table(header, rows, "line", len(header) == 1 or separator not in ";\t")


def _numbered(lines: Iterator[str], separator: str, above: int) -> NumberedRows:
    latest = ""

    def cleaned() -> Iterator[str]:
        nonlocal latest
        for line in lines:
            latest = line.replace("\0", "\ufffd")
            yield latest

    # Without `strict`, a stray quote would swallow the rows after it in silence.
    reader = csv.reader(cleaned(), delimiter=separator, skipinitialspace=True, strict=True)
    number = above + 1
    while True:
        try:
            for row in reader:
                yield number, row
                number = above + reader.line_num + 1
            return
        except csv.Error as error:
            is_one_line = number == above + reader.line_num
            if not (is_one_line and (row := _closed_row(latest, separator))):
                raise ModelError(
                    f"line {number} cannot be split into fields ({error}); check its quotes"
                ) from None
        yield number, row
        number += 1


def _closed_row(line: str, separator: str) -> list[str]:
    """The cells of a line with text after a closing quote; none if it leaves a quote open."""
    with suppress(csv.Error):
        row, *after = csv.reader([line, ""], delimiter=separator, skipinitialspace=True)
        if after:
            return row
    return []


def parquet_frame(file: Any, names: Sequence[object]) -> Any:
    """The columns asked for in a Parquet file, as a data frame."""
    try:
        parquet = import_extra("pyarrow.parquet", "logs").ParquetFile(file)
    except ValueError as error:
        raise ModelError(f"the Parquet file is damaged ({error})") from None
    header = parquet.schema_arrow.names
    wanted = [header[i] for i in find_columns(header, names)]
    return parquet.read(wanted).to_pandas(ignore_metadata=True)


def workbook_table(file: Any, names: Sequence[object], sheet: str | None) -> Table:
    """The table on the sheet of an xlsx file that has the names asked for."""
    import_extra("openpyxl", "logs")
    pd = import_extra("pandas", "logs")
    try:
        sheets = pd.read_excel(
            file, None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    except (KeyError, ValueError, SyntaxError, zipfile.BadZipFile) as error:
        raise ModelError(
            f"it is no xlsx workbook ({error}); unpack it, or save it as CSV"
        ) from None
    if sheet is not None and sheet not in sheets:
        raise ModelError(f"the workbook has no sheet {shown(sheet)}; {nearest(sheet, sheets)}")
    found = []
    for title in sheets if sheet is None else [sheet]:
        rows = [[_cell_text(cell) for cell in row] for row in sheets[title].to_numpy()] or [[]]
        scores = [header_score(row, names) for row in rows[:_HEAD_ROWS]]
        scores = [(count, 0 if count == len(names) else words) for count, words in scores]
        found.append((max(scores), title, scores.index(max(scores)), rows))
    complete = [title for score, title, _, _ in found if score[0] == len(names)]
    if len(complete) > 1:
        raise ModelError(
            f"the sheets {shown(complete)} all have these columns; give sheet (--sheet)"
        )
    _, _, above, rows = max(found, key=lambda entry: entry[0])
    return Table(rows[above], enumerate(rows[above + 1 :], above + 2), "row")


def _cell_text(cell: object) -> str:
    return "error" if cell != cell else str(cell)  # #DIV/0! and its like arrive as NaN
