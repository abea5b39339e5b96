"""Decode text files as editors and spreadsheets save them."""

from __future__ import annotations

import codecs

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(head: bytes) -> str | None:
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


def decode(data: bytes, fallback: str | None = None) -> str:
    """Text in its marked encoding, else UTF-8, else `fallback`, with newlines as "\\n".

    Raises UnicodeDecodeError where none of them fits.
    """
    marked = marked_encoding(data)
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if marked or fallback is None:
            raise
        text = data.decode(fallback)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
