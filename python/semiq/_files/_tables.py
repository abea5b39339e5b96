"""Find a table's header in a text file or a workbook, and walk the rows below it."""

from __future__ import annotations

import codecs
import csv
import importlib
import io
import itertools
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from semiq._checks import nearest, shown
from semiq._errors import LogWarning, ModelError, import_extra, warn
from semiq._files._columns import CHUNK
from semiq._files._text import marked_encoding
from semiq._files._units import SECONDS_IN
from semiq._types import Array

_HEAD_BYTES = 2**18
_HEAD_ROWS = 200
_SEPARATORS = ",;\t| "
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp1257 cp874 cp932 gb18030 cp949"
_CODE_PAGES += " cp950 mac_roman cp850"
_COMPRESSED = {b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\xfd7zXZ": "lzma"}
_TOTAL = re.compile(r"\W*(grand )?(totals?|sum|summe|gesamt|totale|totaal|合計|合计)\b", re.I)

NumberedRows = Iterator[tuple[int, Sequence[str]]]


def _key(name: object) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _bare_key(name: object) -> str:
    return _key(re.sub(r"[(\[].*[)\]]\s*$", "", unicodedata.normalize("NFKC", str(name))))


def _matches(header: Sequence[Any], name: object) -> list[int]:
    """The columns with this name: exactly, or but for case and spacing, or but for a unit."""
    for form in (str, _key, _bare_key):
        found = [i for i, cell in enumerate(header) if form(cell) == form(name) != ""]
        if found:
            return found
    return []


def find_columns(header: Sequence[Any], names: Sequence[object]) -> list[int]:
    """The position of each name in a header."""
    found = [_matches(header, name) for name in names]
    for name, places in zip(names, found, strict=True):
        if not places:
            known = [text[:40] for cell in header[:50] if (text := str(cell).strip())]
            hint = nearest(name, known) if known else "it has no header"
            raise ModelError(f"the log has no column {shown(name)}; {hint}")
        if len(places) > 1:
            raise ModelError(f"the log has {len(places)} columns named {shown(name)}; rename one")
    if found[0] == found[1]:
        raise ModelError(f"{shown(names[0])} is given for both columns; name two different ones")
    return [places[0] for places in found]


def _header_score(row: Sequence[str], names: Sequence[object]) -> tuple[int, int]:
    """Rows with more of the names rank first, then those with more cells of text."""
    words = sum(bool(cell.strip()) and not cell.strip()[0].isdigit() for cell in row)
    return sum(bool(_matches(row, name)) for name in names), words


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
            marked = "-" in cells or re.search(r"[(\[]", "".join(row))
            if wordy and (marked or set(cells) & set(SECONDS_IN)):
                warn(f"{self.word} {number} is read as a row of units", LogWarning)
                return [cell if cell in SECONDS_IN else None for cell in cells]
            self.rows = itertools.chain([(number, row)], self.rows)
            break
        return [None] * len(columns)

    def chunks(self, columns: Sequence[int]) -> Iterator[tuple[list[str], list[str], Array]]:
        """The cells of two columns, and the rows' numbers, negated where a row is too long."""
        i, j = columns
        width = len(self.header)
        firsts, seconds, numbers, passed_over = [], [], [], []
        for number, row in self.rows:
            if len(row) != width or not row[i][:1].isdigit():
                if not "".join(row).strip():
                    continue
                row = [*row, *[""] * (width - len(row))]
                if self._is_remark(row, i):
                    passed_over.append(number)
                    continue
                if "".join(row[width:]).strip():
                    number = -number
            firsts.append(row[i])
            seconds.append(row[j])
            numbers.append(number)
            if len(numbers) == CHUNK:
                yield firsts, seconds, np.array(numbers)
                firsts, seconds, numbers = [], [], []
        if numbers:
            yield firsts, seconds, np.array(numbers)
        if passed_over:
            listed = ", ".join(map(str, passed_over[:10])) + ", ..." * (len(passed_over) > 10)
            warn(f"passed over a comment, total or header on {self.word} {listed}", LogWarning)

    def _is_remark(self, row: Sequence[str], start: int) -> bool:
        if row[start].lstrip().startswith(("#", "```")):
            return True
        return not any(map(str.isdigit, row[start])) and (
            row[0].startswith("#")
            or _key(row[start]) == _key(self.header[start])
            or any(_TOTAL.match(cell) for cell in row)
        )


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """The bytes of a file or a pipe, unpacked if they are compressed."""
    with path.open("rb") as raw:
        file = raw if raw.seekable() else io.BytesIO(raw.read())
        magic = file.read(8)
        file.seek(0)
        name = next((name for mark, name in _COMPRESSED.items() if magic.startswith(mark)), None)
        if name is None:
            yield file
            return
        module = importlib.import_module(name)  # not at the top: Python can be built without them
        try:
            with module.open(file) as unpacked:
                yield unpacked
        except (EOFError, getattr(module, "LZMAError", zlib.error)) as error:
            raise OSError(str(error)) from error


@contextmanager
def text_table(file: Any, names: Sequence[object], encoding: str | None) -> Iterator[Table]:
    """The table in a file of separated values.

    The encoding, the separator and the header are those under which the names asked for appear.
    """
    head = file.read(_HEAD_BYTES)
    best: tuple[tuple[int, int], str, str, int, Sequence[str]] = ((-1, 0), "utf-8", ",", 0, [])
    for candidate in _encodings(head, encoding):
        text = head.decode(candidate, "replace").lstrip("\ufeff").replace("\0", "")
        lines = list(itertools.islice(io.StringIO(text, newline=None), _HEAD_ROWS))
        for separator, (number, line) in itertools.product(_SEPARATORS, enumerate(lines)):
            with suppress(csv.Error):
                reader = csv.reader(lines[number:], delimiter=separator, skipinitialspace=True)
                row = next(reader) if separator in line else []
                found, words = _header_score(row, names)
                # Any title splits into words at its spaces, which does not make it a header.
                doubtful = separator == " " and (found < 2 or re.search(r"[,;\t#]", line))
                score = (0, 0) if doubtful else (found, words)
                if score > best[0]:
                    best = score, candidate, separator, number, row
            if best[0][0] == len(names):
                break
        if best[0][0] == len(names):
            break
    _, encoding, separator, above, header = best
    if best[0][0] < len(names) and "\0" in head.decode(encoding, "replace"):
        raise ModelError("the log is not a text file; save it as CSV, xlsx or Parquet")
    file.seek(0)
    # Only two columns are read, so a byte that does not decode elsewhere does no harm.
    with io.TextIOWrapper(file, encoding, errors="replace", newline=None) as stream:
        body = (line.replace("\0", "\ufffd") for line in itertools.islice(stream, above, None))
        rows = _numbered(body, separator, above)
        next(rows, None)
        # Semicolons and tabs are what spreadsheets separate by where the comma marks decimals.
        yield Table(header, rows, "line", separator not in ";\t")


def _encodings(head: bytes, given: str | None) -> list[str]:
    if given is not None:
        try:
            b"a".decode(given, "replace")
        except (LookupError, TypeError):
            raise ModelError(f"encoding cannot be {shown(given)}; try 'cp1252'") from None
        return [given]
    if marked := marked_encoding(head):
        return [marked]
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return [*_CODE_PAGES.split(), "utf-8"]
    return ["utf-8"]


def _numbered(lines: Iterator[str], separator: str, above: int) -> NumberedRows:
    # Without `strict`, a stray quote would swallow the rows after it in silence.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    number = above + 1
    try:
        for row in reader:
            yield number, row
            number = above + reader.line_num + 1
    except csv.Error as error:
        raise ModelError(
            f"line {number} cannot be split into fields ({error}); check its quotes"
        ) from None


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
            f"the log is no xlsx workbook ({error}); unpack it, or save it as CSV"
        ) from None
    if sheet is not None and sheet not in sheets:
        raise ModelError(f"the workbook has no sheet {shown(sheet)}; {nearest(sheet, sheets)}")
    found = []
    for title in sheets if sheet is None else [sheet]:
        rows = [[_cell_text(cell) for cell in row] for row in sheets[title].to_numpy()] or [[]]
        scores = [_header_score(row, names) for row in rows[:_HEAD_ROWS]]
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
