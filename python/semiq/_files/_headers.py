"""Find the header among the first lines of a table, and the columns in a header."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from semiq._basics.checks import nearest, shown
from semiq._basics.errors import ModelError
from semiq._files._lines import loose_rows
from semiq._files._spellings import is_bare_number, is_value

_SEPARATORS = ",;\t|"
_ONE_COLUMN = ";"  # a comma may mark decimals
_PLACE = re.compile(r"\s*[1-9]\d{0,2}\s*")  # a larger number, such as a year, is a name
_RARE = 0.1  # a share of rows
_TRIED_ROWS = 10  # the last of a file's first lines, which tell its separator


class Header(NamedTuple):
    """A line that may be the header, as one separator splits it."""

    score: tuple[int, int]
    separator: str
    above: int  # the number of lines before it
    cells: Sequence[str]
    is_written: bool = True  # if not, the rows begin on that line


def name_key(name: object) -> str:
    """A column's name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _bare_key(name: object) -> str:
    return name_key(re.sub(r"[(\[].*[)\]]\s*$", "", unicodedata.normalize("NFKC", str(name))))


def _trimmed(name: object) -> str:
    return str(name).strip()


def _folded(name: object) -> str:
    return _trimmed(name).casefold()


_SAME_NAME: tuple[Callable[[object], str], ...] = (str, _trimmed, _folded)


def _matches(
    header: Sequence[Any],
    name: object,
    forms: Sequence[Callable[[object], str]] = (*_SAME_NAME, name_key, _bare_key),
) -> list[int]:
    """The columns with this name: exactly, or but for case and spacing, or but for a unit."""
    for form in forms:
        key = form(name)
        if key and (found := [i for i, cell in enumerate(header) if form(cell) == key]):
            return found
    return []


def listed_columns(header: Sequence[Any]) -> list[str]:
    """For a message."""
    return [text[:40] for cell in header[:50] if (text := str(cell).strip())]


def find_column(header: Sequence[Any], name: object) -> int:
    """The position of a name in a header."""
    if not (places := _matches(header, name)):
        known = listed_columns(header)
        hint = nearest(name, known) if known else "it has no header"
        raise ModelError(f"the table has no column {shown(name)}; {hint}")
    if len(places) > 1:
        raise ModelError(f"the table has {len(places)} columns named {shown(name)}; rename one")
    return places[0]


def field_places(header: Sequence[Any], name: object) -> list[int]:
    """The columns meant by a name, by a number from 1, or by several of those with + between."""
    if _matches(header, name, _SAME_NAME):
        return [find_column(header, name)]
    if _PLACE.fullmatch(text := str(name)):
        if int(text) > len(header):
            raise ModelError(f"the table has no column {int(text)}, but only {len(header)}")
        return [int(text) - 1]
    parts = text.split("+")
    if len(parts) > 1 and all(parts) and (has_fields(header, parts) or not _matches(header, name)):
        return [place for part in parts for place in field_places(header, part)]
    return [find_column(header, name)]


def has_fields(header: Sequence[Any], names: Sequence[object]) -> bool:
    try:
        return all(field_places(header, name) for name in names)
    except ModelError:
        return False


def header_names(lines: Sequence[str], asked: Sequence[object]) -> list[object]:
    """The names that the header must hold, for what is asked of `field_places`.

    A number is one only if the first line counts its columns, or has it and is too short for it.
    """
    first = re.split(r'[\s,;|"]+', next((line for line in lines if line.strip()), ""))
    numbers = [cell for cell in first if cell[:1].isdigit()]
    counted = [str(k) for k in range(len(numbers) + 1)]
    is_numbered = len(numbers) > 1 and numbers in (counted[:-1], counted[1:])
    is_beyond = any(
        str(n) in numbers and str(n).isdecimal() and int(str(n)) > len(first) for n in asked
    )
    titles = numbers if is_numbered or is_beyond else []
    names: list[object] = []
    for name in map(str, asked):
        is_whole = "+" not in name or any(_folded(name) in _folded(line) for line in lines)
        parts = [name] if is_whole else name.split("+")
        names += [part for part in parts if part in titles or not _PLACE.fullmatch(part)]
    return names


def header_score(row: Sequence[str], names: Sequence[object]) -> tuple[int, int]:
    """Rows with more of the names rank first, then those with more cells of text."""
    words = sum(bool(cell.strip()) and not cell.strip()[0].isdigit() for cell in row)
    return sum(bool(_matches(row, name)) for name in names), words


def _split(lines: Sequence[str], above: int, separator: str, names: Sequence[object]) -> Header:
    cells = next(loose_rows(lines[above:], separator), [])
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
    widths = {len(row) for row in loose_rows(filled, " ")}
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
        below = loose_rows(lines[header.above + 1 : end], header.separator)
        if any(place < len(row) and is_bare_number(row[place]) for row in below):
            return header
    return max(naming, key=lambda header: header.score, default=None)


def _usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The widest that is not rare, as a row may stop before its empty cells."""
    widths = Counter(len(row) for row in rows if row)
    return max((w for w, count in widths.items() if count >= _RARE * widths.total()), default=0)


def header_by_position(rows: Sequence[Sequence[str]]) -> tuple[Sequence[str], int]:
    """With no name to go by: the header, which is made up if none is written, and the first row
    that holds a number or a time."""
    width = _usual_width(rows)
    holds_values = (len(row) >= min(width, 2) and any(map(is_value, row)) for row in rows)
    first = next((k for k, found in enumerate(holds_values) if found), len(rows))
    above = next((row for row in rows[:first][::-1] if "".join(row).strip()), [])
    if len(above) >= width - 1 and sum(map(bool, above)) > 1:
        return above, first
    return [f"column {k + 1}" for k in range(width)], first


def _unnamed_header(lines: Sequence[str]) -> Header:
    """The separator is the one that cuts the lines most wholly into numbers and times."""

    def merit(separator: str) -> float:
        rows = list(loose_rows([line for line in lines if line.strip()][-_TRIED_ROWS:], separator))
        width = _usual_width(rows)
        return sum(0.01 + sum(map(is_value, row)) / width for row in rows if len(row) > 1)

    separator = max("\t;|, ", key=merit)
    cells, first = header_by_position([next(loose_rows([line], separator), []) for line in lines])
    return Header((0, 0), separator, first, cells, is_written=False)


def find_header(lines: Sequence[str], names: Sequence[object]) -> Header:
    """The line under which the names appear, or else the one that looks most like a header."""
    if not names:
        return _unnamed_header(lines)
    if len(names) > 1:
        return _best_header(lines, names)
    if header := _header_over_numbers(lines, names[0]):
        return header
    best = _best_header(lines, names)
    return best if best.cells else _split(lines, 0, _ONE_COLUMN, names)
