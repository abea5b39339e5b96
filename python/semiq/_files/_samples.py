"""The text of a file, and the column of numbers that an empirical law names in one."""

from __future__ import annotations

import csv
import io
import re
from pathlib import Path

import numpy as np

from semiq import _limits
from semiq._checks import nearest, shown
from semiq._errors import ModelError
from semiq._files._text import decode
from semiq._types import Array

_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


def read_text(path: Path, fallback: str | None = None) -> str:
    """A file's text, if the file is within the limit of size."""
    limit, remedy = _limits.FILE_BYTES, "pass large samples from Python"
    _limits.within_limit("the file's size in bytes", path.stat().st_size, limit, remedy)
    with open(path, "rb") as file:
        data = b"".join(file.read(2**22) for _ in range(limit // 2**22))  # a pipe has no size
    try:
        return decode(data, fallback)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(f"line {line} is not UTF-8 or UTF-16 text; save it as UTF-8") from None


def _find_header(text: str, column: str) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line and its names. A title may stand above the header."""
    widest: list[str] = []
    for line, content in enumerate(text.split("\n", 50)[:50], 1):
        for delimiter in sorted(",;\t|", key=content.count, reverse=True):
            names = [name.strip() for name in next(csv.reader([content], delimiter=delimiter), [])]
            if column.casefold() in map(str.casefold, names):
                return (delimiter if len(names) > 1 else ";"), line, names
            widest = max(widest, names, key=len)
    raise ModelError(f"it has no column {column!r}; {nearest(column, widest)}")


def _column(text: str, column: str) -> Array:
    delimiter, header, names = _find_header(text, column)
    matches = [k for k, name in enumerate(names) if name == column] or [
        k for k, name in enumerate(names) if name.casefold() == column.casefold()
    ]
    if len(matches) > 1:
        raise ModelError(f"it has {len(matches)} columns named {column!r}; rename all but one")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter)
    cells = {}
    for row in reader:
        if reader.line_num > header and any(map(str.strip, row)):
            if any(map(str.strip, row[len(names) :])):
                raise ModelError(f"line {reader.line_num} has more fields than the header")
            cells[reader.line_num] = row[matches[0]].strip() if matches[0] < len(row) else ""
    commas = {line: cell for line, cell in cells.items() if "," in cell}
    if commas and (
        all(map(_THOUSANDS.fullmatch, commas.values())) or any("." in c for c in cells.values())
    ):
        line, cell = next(iter(commas.items()))
        raise ModelError(
            f"the comma in {cell!r} on line {line} may mark thousands or decimals; "
            "save the column without thousands separators and with decimal points"
        )
    values = []
    for line, cell in cells.items():
        try:
            values.append(float(cell.replace(",", ".")))
        except ValueError:
            values.append(np.nan)
        if not 0 <= values[-1] < np.inf:
            raise ModelError(f"line {line} has {shown(cell)} in {column!r}, not a number from 0 up")
    return np.array(values)


def read_column(path: Path, column: str) -> Array:
    """The non-negative numbers in one column of a CSV or TSV file."""
    try:
        # Digits read the same in every code page, so a wrong guess can only miss the column's name.
        return _column(read_text(path, "cp1252"), column)
    except (ModelError, csv.Error) as error:
        raise ModelError(f"{path}: {error}") from None
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}") from None
