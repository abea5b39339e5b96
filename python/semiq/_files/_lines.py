"""The lines of a text file of any length, and their fields."""

from __future__ import annotations

import codecs
import importlib.util
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import accumulate, chain, islice
from operator import methodcaller
from typing import Any

from semiq._basics import limits
from semiq._basics.checks import shown
from semiq._basics.errors import LogWarning, ModelError, warn

NumberedRows = Iterator[tuple[int, Sequence[str]]]

BLOCK_BYTES = 2**17
HEAD_BYTES, HEAD_ROWS = 2**18, 200  # in which a header is looked for
_BATCH = 256  # rows; with many more alive at once, the collector of cycles takes its time
_MANY_LINES = 3  # that look like rows; fewer may be an address or a note


def check_line_count(count: float) -> None:
    if count > limits.TABLE_ROWS:
        raise ModelError(
            f"it has more than the limit of {limits.TABLE_ROWS:,} lines or rows; "
            "keep a shorter period, or only the rows that you need"
        )


def check_line_length(length: float, number: int) -> None:
    if length > limits.LINE_LENGTH:
        raise ModelError(
            f"line {number} is longer than the limit of {limits.LINE_LENGTH:,} characters; "
            "check that this is the right file, and that each row has a line of its own"
        )


def head_lines(head: bytes, encoding: str) -> list[str]:
    """The first lines, of which the last may be cut short."""
    text = head.decode(encoding, "replace").lstrip("\ufeff").replace("\0", "")
    return list(islice(io.StringIO(text, newline=None), HEAD_ROWS))


def texts(file: Any, encoding: str) -> Iterator[str]:
    """The whole text in pieces, with newlines as "\\n".

    Only some columns are read, so a byte that does not decode is harmless elsewhere.
    """
    file.seek(0)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), True)
    yield decoder.decode(file.read(BLOCK_BYTES)).lstrip("\ufeff")
    while block := file.read(BLOCK_BYTES):
        yield decoder.decode(block)
    yield decoder.decode(b"", True)


def line_blocks(file: Any, encoding: str) -> Iterator[list[str]]:
    """All lines, some thousands at a time, within the limits of number and length."""
    begun, length, count = list[str](), 0, 0  # the pieces of a line that has not ended yet
    for text in texts(file, encoding):
        lines = io.StringIO(text.replace("\0", "\ufffd"), newline="\n").readlines() or [""]
        begun.append(lines[0])
        check_line_length(length := length + len(lines[0]), count + 1)
        if lines[0].endswith("\n"):
            lines[0] = "".join(begun)
            begun = [] if lines[-1].endswith("\n") else [lines.pop()]
            length = len("".join(begun))
            check_line_count(count := count + len(lines))
            yield lines
    if length:
        yield ["".join(begun)]


@cache
def _csv() -> Any:
    """A copy of the `csv` module's core, as its limit on a field holds for the whole process."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(limits.LINE_LENGTH)
    return module


def loose_rows(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """The fields of each row, whatever is wrong with its quotes."""
    with suppress(_csv().Error):
        yield from _csv().reader(lines, delimiter=separator, skipinitialspace=True)


class RowBatch:
    """Some rows, with the lines on which they begin."""

    def __init__(self, numbers: Sequence[int], rows: Sequence[Sequence[str]]):
        self.numbers, self._rows = numbers, rows

    def __iter__(self) -> NumberedRows:
        return zip(self.numbers, self._rows, strict=True)

    def columns(self, width: int, places: Sequence[int]) -> list[list[str]] | None:
        """None unless each row has this many cells."""
        is_even = set(map(len, self._rows)) == {width}
        return [[row[k] for row in self._rows] for k in places] if is_even else None


class _EvenBatch(RowBatch):
    """Rows of one length as a flat list of cells, which needs no list for each row."""

    def __init__(self, numbers: Sequence[int], cells: list[str]):
        self.numbers, self._cells, self._width = numbers, cells, len(cells) // len(numbers)

    def __iter__(self) -> NumberedRows:
        rows = zip(*[iter(self._cells)] * self._width, strict=True)
        return zip(self.numbers, rows, strict=True)

    def columns(self, width: int, places: Sequence[int]) -> list[list[str]] | None:
        return [self._cells[k::width] for k in places] if width == self._width else None


def batched(rows: NumberedRows) -> Iterator[RowBatch]:
    while batch := list(islice(rows, _BATCH)):
        yield RowBatch(*zip(*batch, strict=True))


def row_batches(blocks: Iterator[list[str]], separator: str, above: int) -> Iterator[RowBatch]:
    """The fields of each row after the first `above` lines.

    Up to the first quote, each line is a row.
    """
    passed = 0
    for block in blocks:
        lines = block[(skipped := max(above - passed, 0)) :]
        if '"' in (text := "".join(lines)):
            yield from _quoted_batches(chain([lines], blocks), separator, passed + skipped)
            return
        numbers = range(passed + skipped + 1, (passed := passed + len(block)) + 1)
        flat = text.removesuffix("\n").replace("\n", separator)
        is_padded = " " in flat and (separator == " " or f"{separator} " in separator + flat)
        if not is_padded and len(set(map(methodcaller("count", separator), lines))) == 1:
            yield _EvenBatch(numbers, flat.split(separator))
        elif lines:
            yield RowBatch(numbers, list(loose_rows(lines, separator)))


def _quoted_batches(blocks: Iterator[list[str]], separator: str, above: int) -> Iterator[RowBatch]:
    """For blocks that begin after `above` lines."""
    block, passed = list[str](), above

    def remembered() -> Iterator[list[str]]:
        nonlocal block, passed
        for following in blocks:
            block, passed = following, passed + len(block)
            yield block

    lines = chain.from_iterable(remembered())
    # Without `strict`, a stray quote would swallow the rows after it in silence.
    reader = _csv().reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    number = above + 1
    while True:
        rows, failure = list[list[str]](), None
        try:
            rows.extend(islice(reader, _BATCH))
        except _csv().Error as error:
            failure = error
        if not (rows or failure):
            return
        numbers: Sequence[int] = range(number, above + reader.line_num + 2)
        if len(numbers) != len(rows) + 1:
            spans = (_lines_in(row, separator) for row in rows)
            numbers = list(accumulate(spans, initial=number))
        yield RowBatch(numbers[:-1], rows)
        number = numbers[-1]
        if failure:
            is_one_line = number == above + reader.line_num
            if not (is_one_line and (row := _closed_row(block[number - passed - 1], separator))):
                raise ModelError(
                    f"line {number} cannot be split into fields ({failure}); check its quotes"
                )
            yield RowBatch([number], [row])
            number += 1


def _closed_row(line: str, separator: str) -> list[str]:
    """The cells of a line with text after a closing quote; none if it leaves a quote open."""
    rows = list(loose_rows([line, ""], separator))
    return rows[0] if len(rows) > 1 else []


def _lines_in(row: Sequence[str], separator: str) -> int:
    """Two stray quotes make one field of all the rows between them, which is told."""
    lines = "".join(row).split("\n")
    like_rows = sum(line.count(separator) == len(row) - 1 > 0 for line in lines)
    if like_rows > max(len(lines) / 2, _MANY_LINES):
        warn(
            f"the quote before {shown(max(row, key=len))} encloses {like_rows:,} lines that look "
            "like rows, and they are not read; remove it if it is stray",
            LogWarning,
        )
    return len(lines)
