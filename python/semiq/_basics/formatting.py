"""Numbers and tables as text for people."""

from __future__ import annotations

import math

LEVELS = (0.5, 0.9, 0.99, 0.999)


def figure(value: float) -> str:
    """A number to about four digits, and a whole one in full."""
    if math.isfinite(value) and abs(value) < 1e12 and (value == int(value) or abs(value) >= 1000):
        return f"{value:,.0f}"
    return f"{value:.4g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * int(count != 1)


def percent(level: float) -> str:
    return f"{100 * level:.12g}%"


def aligned(table: list[list[str]]) -> str:
    """Rows as text, the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = (
        "  ".join([cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])])
        for cells in table
    )
    return "\n".join(line.rstrip() for line in lines)
