"""Open and decode files as editors and spreadsheets save them."""

from __future__ import annotations

import codecs
import importlib
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from semiq._basics import limits
from semiq._basics.checks import shown
from semiq._basics.errors import ModelError

_BLOCK_BYTES = 2**22
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp1257 cp874 cp932 gb18030 cp949"
_CODE_PAGES += " cp950 mac_roman cp850"
_COMPRESSED = {rb"\x1f\x8b": "gzip", rb"BZh[1-9](1AY&|\x17rE8)": "bz2", rb"\xfd7zXZ": "lzma"}

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes reveal, by a byte-order mark or UTF-16's zeros."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:200:2], head[1:200:2]
    if odd and odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even and even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def possible_encodings(head: bytes, given: str | None) -> list[str]:
    """Those that a file with these first bytes may be in, the likeliest first."""
    if given is not None:
        try:
            b"a".decode(given, "replace")
        except (LookupError, TypeError):
            raise ModelError(f"encoding cannot be {shown(given)}; try 'cp1252'") from None
        return [given]
    if marked := _marked_encoding(head):
        return [marked]
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return [*_CODE_PAGES.split(), "utf-8"]
    return ["utf-8"]


@contextmanager
def unpacked(file: Any) -> Iterator[Any]:
    """The same bytes, unpacked if they are compressed."""
    magic = file.read(8)
    file.seek(0)
    name = next((name for mark, name in _COMPRESSED.items() if re.match(mark, magic)), None)
    if name is None:
        yield file
        return
    module = importlib.import_module(name)  # not at the top: Python can be built without them
    try:
        with module.open(file) as content:
            yield content
    except (EOFError, getattr(module, "LZMAError", zlib.error)) as error:
        raise OSError(str(error)) from error


def _check_size(size: int) -> None:
    remedy = "pass large samples from Python"
    limits.within_limit("the file's size in bytes", size, limits.FILE_BYTES, remedy)


def _copy_within_limit(file: Any) -> io.BytesIO:
    """A pipe has no size to check beforehand, nor has what a compressed file holds."""
    copy = io.BytesIO()
    while block := file.read(_BLOCK_BYTES):
        _check_size(copy.tell() + len(block))
        copy.write(block)
    copy.seek(0)
    return copy


def read_bytes(path: Path) -> io.BytesIO:
    """The unpacked bytes of a model file, or of a file that it names, within the limit of size."""
    _check_size(path.stat().st_size)
    with path.open("rb") as raw, unpacked(_copy_within_limit(raw)) as file:
        return file if isinstance(file, io.BytesIO) else _copy_within_limit(file)


def read_text(path: Path) -> str:
    """A file's text in its marked encoding, or else UTF-8, with newlines as "\\n"."""
    data = read_bytes(path).getvalue()
    try:
        text = data.decode(_marked_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(f"line {line} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
