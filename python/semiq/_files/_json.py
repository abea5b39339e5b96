"""The values in a JSON or JSON Lines file of any length. Numbers stay the text that they were."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from semiq._basics import limits
from semiq._basics.errors import ModelError
from semiq._files._lines import check_line_count, line_blocks, texts

BROKEN = object()  # stands for a line that is not JSON
Batch = tuple[Sequence[int], list[Any]]  # values, after the line or the place of each

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{\]])')
_SPACE = re.compile(r"\s*")
_BATCH = 1000  # values
_CUT_TOKEN = 16  # characters before the end, within which an error may come from the cut alone
_MOST_KEYS = 10_000  # of an object that is too long to be read whole
_CONTEXT = {"columns", "resource"}  # keys that pandas and OTLP put before a list, to describe it


class _TooLongError(ModelError):
    def __init__(self) -> None:
        super().__init__(
            f"it holds a JSON value longer than the limit of {limits.LINE_LENGTH:,} characters "
            "that is no list of records; write it as JSON Lines"
        )


def _decoded(line: str) -> Any:
    try:
        return _DECODER.decode(line)
    except (ValueError, RecursionError):
        return BROKEN


def is_json_lines(head: Sequence[str]) -> bool:
    """Whether most of a file's first lines are records. The first may be cut, or a banner."""
    filled = [line for line in head if line.strip()]
    records = sum(line[0] in "{[" and _decoded(line) is not BROKEN for line in filled)
    return records > max(len(filled) / 2, 1) and filled[0].strip() != "["


def is_json(head: Sequence[str]) -> bool:
    first, second, *_ = [*filter(None, map(str.strip, head)), "{", "{"]
    is_banner = second[0] not in "{[" and _decoded(first) is not BROKEN  # above a table
    return (bool(_OPENING.match("".join(head))) and not is_banner) or is_json_lines(head)


def json_lines(file: Any, encoding: str) -> Iterator[Batch]:
    """A value from each line that is not empty."""
    first = 1
    for lines in line_blocks(file, encoding):
        numbers: Sequence[int] = range(first, first := first + len(lines))
        values = _decoded(f"[{','.join(lines)}]")
        if values is BROKEN or len(values) != len(lines):
            numbers = [number for number, line in zip(numbers, lines, strict=True) if line.strip()]
            values = [_decoded(line) for line in lines if line.strip()]
        yield numbers, values


def json_values(file: Any, encoding: str) -> Iterator[Batch]:
    """The values that follow each other in a file, with a list's items in the place of the list.

    An object that is too long to hold comes as several, each with a part of its long list.
    """
    scanner = _Scanner(texts(file, encoding))
    return _numbered(scanner.batches(scanner.values()))


def numbered_batches(values: Iterable[Any]) -> Iterator[Batch]:
    """Counted from 1."""
    values = iter(values)
    return _numbered(iter(lambda: list(islice(values, _BATCH)), []))


def _numbered(batches: Iterator[list[Any]]) -> Iterator[Batch]:
    first = 1
    for batch in batches:
        check_line_count(first - 1 + len(batch))
        yield range(first, first := first + len(batch)), batch


class _Scanner:
    """Holds little more of the text than the value that it is reading."""

    def __init__(self, pieces: Iterator[str]):
        self._pieces, self._text, self._place, self._line = pieces, "", 0, 1

    def _extend(self) -> bool:
        """To four times what is left unread, so that few attempts are wasted."""
        parts = [self._text[self._place :]]
        size = left = len(parts[0])
        for piece in self._pieces:
            parts.append(piece)
            if (size := size + len(piece)) > min(4 * left, limits.LINE_LENGTH) and piece:
                break
        self._line += self._text.count("\n", 0, self._place)
        self._text, self._place = "".join(parts), 0
        return size > left

    def _peek(self) -> str:
        while True:
            self._place = _SPACE.match(self._text, self._place).end()  # type: ignore[union-attr]
            if self._place < len(self._text) or not self._extend():
                return self._text[self._place : self._place + 1]

    def _error(self, problem: str, place: int) -> ModelError:
        line = self._line + self._text.count("\n", 0, place)
        return ModelError(f"line {line} is not valid JSON ({problem}); is the file cut short?")

    def _take(self, marks: str) -> str:
        if not (mark := self._peek()) or mark not in marks:
            raise self._error(f"expecting one of {marks}", self._place)
        self._place += 1
        return mark

    def _value(self) -> Any:
        self._peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._place)
            except RecursionError:
                raise self._error("it is nested too deeply", self._place) from None
            except json.JSONDecodeError as error:
                is_cut = error.pos > len(self._text) - _CUT_TOKEN or "Unterminated" in error.msg
                failure = self._error(error.msg.lower(), error.pos)
                if is_cut and len(self._text) - self._place > limits.LINE_LENGTH:
                    raise _TooLongError from None
                if not (is_cut and self._extend()):
                    raise failure from None
                continue
            # A number at the very end may go on in the next piece.
            length = end - self._place
            if len(self._text) - end > _CUT_TOKEN or not self._extend():
                self._place += length
                return value

    def _each(self, opening: str, closing: str) -> Iterator[None]:
        """Stops before each item of a list or an object."""
        self._take(opening)
        if self._peek() != closing:
            yield
            while self._take("," + closing) == ",":
                yield
        else:
            self._take(closing)

    def _whole_or_parts(self) -> Iterable[Any]:
        try:
            return [self._value()]
        except _TooLongError:
            return self._parts()

    def _items(self) -> Iterator[Any]:
        for _ in self._each("[", "]"):
            yield from self._whole_or_parts()

    def batches(self, values: Iterator[Any]) -> Iterator[list[Any]]:
        """One ends where more text was read, so it is short where the values are long."""
        batch, text = [], None
        for value in values:
            batch.append(value)
            if len(batch) == _BATCH or (text or self._text) is not self._text:
                yield batch
                batch = []
            text = self._text
        if batch:
            yield batch

    def values(self) -> Iterator[Any]:
        while mark := self._peek():
            yield from self._items() if mark == "[" else self._whole_or_parts()

    def _parts(self) -> Iterator[Any]:
        """Of the long list or object that comes next."""
        if self._peek() == "[":
            for part in self.batches(self._items()):
                if not isinstance(part[0], dict | list):
                    raise _TooLongError
                yield part
            return
        if self._peek() != "{":
            raise _TooLongError
        short: dict[str, Any] = {}
        for _ in self._each("{", "}"):
            key = str(self._value())
            self._take(":")
            if len(short) > _MOST_KEYS:
                raise _TooLongError
            try:
                short[key] = self._value()
            except _TooLongError:
                context = {name: short[name] for name in short.keys() & _CONTEXT}
                yield from (context | {key: part} for part in self._parts())
        yield short
