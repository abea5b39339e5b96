"""The files of a log: on disk, on standard input, packed, or inside an archive."""

from __future__ import annotations

import errno
import glob
import os
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

from semiq._basics import limits
from semiq._basics.checks import shown
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._files._headers import find_header
from semiq._files._json import Batch, is_json, is_json_lines, json_lines, json_values
from semiq._files._lines import (
    BLOCK_BYTES,
    HEAD_BYTES,
    check_line_count,
    check_line_length,
    head_lines,
    line_blocks,
)
from semiq._files._records import json_table, keys_of
from semiq._files._tables import PARQUET_MARK, Table, text_table
from semiq._files._text import possible_encodings, unpacked
from semiq._files._workbook import ZIP_MARK, workbook_table

STANDARD_INPUT = "-"
_MOST_NESTED = 3  # archives
_WIDEST_CHARACTER = 4  # bytes
_FAIR_SAMPLE = 2**19  # packed bytes, which is several times what is read ahead
_LITTER = re.compile(r"thumbs\.db|desktop\.ini|__macosx|\.\w.*|(readme|licen[cs]e)(\.\w+)?", re.I)


class Source:
    """One unpacked file, and what its beginning shows."""

    def __init__(self, file: Any, name: str, encoding: str | None, sheet: str | None):
        self.file, self.name, self._given, self._sheet = file, name, encoding, sheet
        self._bytes = file.read(HEAD_BYTES)
        self.is_empty = not self._bytes.strip()
        self.is_parquet = self._bytes.startswith(PARQUET_MARK)
        self._is_workbook = self._bytes.startswith(ZIP_MARK)

    @cached_property
    def encoding(self) -> str:
        """For what a program wrote. A stray byte among its UTF-8 makes no code page."""
        possible = possible_encodings(self._bytes, self._given)
        return "utf-8" if "utf-8" in possible else possible[0]

    @cached_property
    def head(self) -> list[str]:
        """The first lines; none unless it is text."""
        is_text = not (self.is_parquet or self._is_workbook)
        return head_lines(self._bytes, self.encoding) if is_text else []

    @cached_property
    def is_json(self) -> bool:
        return is_json(self.head)

    @cached_property
    def first_values(self) -> list[Any]:
        """Of a JSON file; else none."""
        return next(self.batches(), ((), []))[1] if self.is_json else []

    def has_columns(self, *names: str) -> bool:
        """Whether the header, or the first records, have exactly these."""
        if self.is_json:
            return set(names) <= set(keys_of(self.first_values))
        if not any(all(name in line for name in names) for line in self.head):
            return False
        return set(names) <= set(map(str.strip, find_header(self.head, names).cells))

    def lines(self) -> Iterator[tuple[int, str]]:
        """Those that are not empty, with their numbers."""
        numbered = enumerate(chain.from_iterable(line_blocks(self.file, self.encoding)), 1)
        return (pair for pair in numbered if not pair[1].isspace())

    @cached_property
    def _has_json_lines(self) -> bool:
        return is_json_lines(self.head)

    def batches(self) -> Iterator[Batch]:
        return (json_lines if self._has_json_lines else json_values)(self.file, self.encoding)

    def table(self, names: Sequence[object]) -> Table:
        if self._is_workbook:
            return workbook_table(self.file, names, self._sheet)
        if self.is_json:
            return json_table(self.batches, names, "line" if self._has_json_lines else "record")
        return text_table(self.file, names, self._given)


@contextmanager
def errors_naming(name: object) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelError(f"cannot read {name}: {cause}") from error
    except ModelError as error:
        raise ModelError(f"{name}: {error}") from None


def log_paths(given: object) -> list[Path | None]:
    """The files that a user means; None is standard input. Windows leaves patterns to us."""
    paths: list[Path | None] = []
    for path in given if isinstance(given, list | tuple | Iterator) else [given]:
        if not isinstance(path, str | os.PathLike):
            raise ModelError(
                f"path must be a file's name, a list of them or a data frame, but is {shown(path)}"
            )
        own = Path(path).expanduser()
        matches = [] if os.path.lexists(own) else sorted(glob.glob(str(own)))
        paths += [None] if path == STANDARD_INPUT else map(Path, matches or [str(own)])
    if not paths:
        raise ModelError("no log is given; name a file, or - for standard input")
    seen = set()
    for path in paths:
        if (identity := path and os.path.realpath(path)) in seen:
            raise ModelError(f"{path or STANDARD_INPUT} is given twice, and would count twice")
        seen.add(identity)
    return paths


def _line_ends(block: bytes) -> int:
    return block.count(b"\n") or block.count(b"\r")


def _spool(pipe: Any, copy: Any) -> None:
    """A pipe may never end, so it is held to the limits while it is copied."""
    block, lines, unbroken = pipe.read(BLOCK_BYTES), 0, 0
    may_be_one_line = block.lstrip(b"\xef\xbb\xbf\xff\xfe\0 ").startswith((b"[", b"{"))
    while block:
        size, remedy = copy.tell() + len(block), "compress it, or save it to a file"
        limits.within_limit("what is piped, in bytes,", size, limits.PIPE_BYTES, remedy)
        copy.write(block)
        check_line_count(lines := lines + (ends := _line_ends(block)))
        unbroken = 0 if ends or may_be_one_line else unbroken + len(block)
        check_line_length(unbroken / _WIDEST_CHARACTER, lines + 1)
        block = pipe.read(BLOCK_BYTES)


def _archive(file: Any) -> zipfile.ZipFile | None:
    """Unless it is something else, such as a workbook."""
    is_zip = file.read(4) in (ZIP_MARK, b"PK\x05\x06")
    try:
        archive = zipfile.ZipFile(file) if is_zip else None
    except zipfile.BadZipFile:
        archive = None
    file.seek(0)
    is_document = archive and {"[Content_Types].xml", "mimetype"} & set(archive.namelist())
    return None if is_document else archive


def _members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    members = [member for member in archive.infolist() if not member.is_dir()]
    if not (kept := [m for m in members if not any(map(_LITTER.fullmatch, m.filename.split("/")))]):
        raise ModelError("the archive holds no file")
    return kept


class Input:
    """A file as the user named it. A pipe is copied to a temporary file, which `stack` removes."""

    def __init__(self, path: Path | None, stack: ExitStack):
        self.name = "standard input" if path is None else str(path)
        self._path, self._copy = path, None
        self._raw: Any = None
        with errors_naming(self.name):
            if path is not None and not (path.is_fifo() or path.is_char_device()):
                self.size = path.stat().st_size
                return
            if path is None and (sys.stdin is None or sys.stdin.isatty()):
                raise OSError(errno.EINVAL, "nothing is piped to it")
            self._copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            with nullcontext(sys.stdin.buffer) if path is None else path.open("rb") as pipe:
                _spool(pipe, self._copy)
            self.size = self._copy.tell()

    @property
    def position(self) -> int:
        """In its packed bytes, during a visit."""
        return self._raw.tell() if self._raw else 0

    def visit(self, visitor: Callable[[Any, str], object]) -> None:
        """Call `visitor(file, member)` on each file in it, until that returns something.

        `member` is the name within an archive, or else empty.
        """
        with errors_naming(self.name), ExitStack() as stack:
            raw = self._copy or stack.enter_context(open(str(self._path), "rb"))
            raw.seek(0)
            self._raw = raw
            _visit(raw, (), visitor)

    def line_count(self, before: float) -> float:
        """About how many lines it has. Too many, with those `before`, are refused at once."""
        seen, guess = 0, 0.0

        def count(file: Any, member: str) -> bool:
            nonlocal seen, guess
            # A block without a line's end is binary, JSON, or refused for its length later.
            while ends := _line_ends(file.read(BLOCK_BYTES)):
                check_line_count(before + (seen := seen + ends))
                guess = seen * self.size / max(self.position, 1)
                if self.position > _FAIR_SAMPLE and before + guess < limits.TABLE_ROWS / 2:
                    return True
            guess = seen
            return False

        self.visit(count)
        return guess


def _visit(packed: Any, names: tuple[str, ...], visitor: Callable[[Any, str], object]) -> object:
    with unpacked(packed) as file:
        if (archive := _archive(file)) is None:
            return visitor(file, "/".join(names))
        if len(names) == _MOST_NESTED:
            raise ModelError(f"archives are nested more than {_MOST_NESTED} deep; unpack it")
        for member in _members(archive):
            with errors_naming(member.filename):
                try:
                    inner = archive.open(member)
                except (RuntimeError, NotImplementedError) as error:
                    locked = "it needs a password" if member.flag_bits & 1 else error
                    raise ModelError(f"{locked}; unpack the archive first") from None
                with inner:
                    if found := _visit(inner, (*names, member.filename), visitor):
                        return found
    return None
