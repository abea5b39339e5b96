"""Find the header among the first lines of a table, and the columns in a header."""

from __future__ import annotations

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from semiq._basics.checks import nearest, shown
from semiq._basics.errors import ModelError
from semiq._files._spellings import is_bare_number

_SEPARATORS = ",;\t|"
_ONE_COLUMN = ";"  # a comma may mark decimals


class Header(NamedTuple):
    """A line that may be the header, as one separator splits it."""

    score: tuple[int, int]
    separator: str
    above: int  # the number of lines before it
    cells: Sequence[str]


def name_key(name: object) -> str:
    """A column's name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _bare_key(name: object) -> str:
    return name_key(re.sub(r"[(\[].*[)\]]\s*$", "", unicodedata.normalize("NFKC", str(name))))


def _trimmed(name: object) -> str:
    return str(name).strip()


def _folded(name: object) -> str:
    return _trimmed(name).casefold()


def _matches(header: Sequence[Any], name: object) -> list[int]:
    """The columns with this name: exactly, or but for case and spacing, or but for a unit."""
    for form in (str, _trimmed, _folded, name_key, _bare_key):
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
            raise ModelError(f"the table has no column {shown(name)}; {hint}")
        if len(places) > 1:
            raise ModelError(f"the table has {len(places)} columns named {shown(name)}; rename one")
    if len({places[0] for places in found}) < len(names):
        raise ModelError(f"{shown(names[0])} is given for both columns; name two different ones")
    return [places[0] for places in found]


def header_score(row: Sequence[str], names: Sequence[object]) -> tuple[int, int]:
    """Rows with more of the names rank first, then those with more cells of text."""
    words = sum(bool(cell.strip()) and not cell.strip()[0].isdigit() for cell in row)
    return sum(bool(_matches(row, name)) for name in names), words


def _rows(lines: Sequence[str], separator: str) -> Iterator[list[str]]:
    with suppress(csv.Error):
        yield from csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(lines: Sequence[str], above: int, separator: str, names: Sequence[object]) -> Header:
    cells = next(_rows(lines[above:], separator), [])
    return Header(header_score(cells, names), separator, above, cells)


def _best_header(lines: Sequence[str], names: Sequence[object]) -> Header:
    best = Header((0, 0), ",", 0, [])
    for separator, (above, line) in itertools.product(f"{_SEPARATORS} ", enumerate(lines)):
        if separator not in line:
            continue
        header = _split(lines, above, separator, names)
        # Any title splits into words at its spaces, which does not make it a header.
        doubtful = separator == " " and (header.score[0] < 2 or re.search(r"[,;\t#]", line))
        if header.score > best.score and not doubtful:
            best = header
        if best.score[0] == len(names):
            break
    return best


def _is_spaced_table(lines: Sequence[str]) -> bool:
    """Whether spaces split these lines alike, and do not just group the digits of one column."""
    filled = [line.strip() for line in lines if line.strip()]
    widths = {len(row) for row in _rows(filled, " ")}
    has_separator = re.search(r"[;\t|]|,(?!\d)", "".join(filled))
    return len(widths) == 1 and not has_separator and not all(map(is_bare_number, filled[1:]))


def _naming(lines: Sequence[str], above: int, name: object) -> Header | None:
    """This line as a header, if some way to split it gives a cell with the name."""
    line = lines[above]
    present = sorted(filter(line.count, _SEPARATORS), key=line.count, reverse=True)
    for separator in (*present, _ONE_COLUMN, " "):
        header = _split(lines, above, separator, [name])
        if header.score[0] and (separator != " " or _is_spaced_table(lines[above:])):
            return header if len(header.cells) > 1 else header._replace(separator=_ONE_COLUMN)
    if _folded(line) == _folded(name) != "":  # the name of the only column holds a separator
        return Header(header_score([line], [name]), _ONE_COLUMN, above, [line])
    return None


def _header_over_numbers(lines: Sequence[str], name: object) -> Header | None:
    """A title may hold a single name as well, but the header has numbers below it."""
    naming: list[Header] = []
    for found in filter(None, (_naming(lines, above, name) for above in range(len(lines)))):
        if not naming or len(found.cells) >= len(naming[-1].cells):  # or it is a remark below one
            naming.append(found)
    ends = [following.above + 1 for following in naming[1:]]
    for header, end in itertools.zip_longest(naming, ends):
        place = _matches(header.cells, name)[0]
        below = _rows(lines[header.above + 1 : end], header.separator)
        if any(place < len(row) and is_bare_number(row[place]) for row in below):
            return header
    return max(naming, key=lambda header: header.score, default=None)


def find_header(lines: Sequence[str], names: Sequence[object]) -> Header:
    """The line under which the names appear, or else the one that looks most like a header."""
    if len(names) > 1:
        return _best_header(lines, names)
    if header := _header_over_numbers(lines, names[0]):
        return header
    best = _best_header(lines, names)
    return best if best.cells else _split(lines, 0, _ONE_COLUMN, names)
