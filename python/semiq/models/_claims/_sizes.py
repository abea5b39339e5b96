"""The `size` argument: a number or a law for each state and line."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from semiq._basics import checks
from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._basics.vectorised import numbered
from semiq.laws import Law
from semiq.laws._scipy import as_law, is_law
from semiq.laws._table import is_list
from semiq.models._engine.compound.sizes import UNIT, Size

# By state and line. Where every size is a number it is an array.
SizeTable: TypeAlias = Array | tuple[tuple[float | Law, ...], ...]


def size_table(size: Any, states: int, lines: int | None) -> SizeTable:
    """`lines` is the number of delays, if they were listed."""
    if lines == 0:
        raise ModelError("delay is an empty list; give one law, or one for each line")
    sizes = _entries(size) if _has_law(size) else checks.array(size, "size")
    if sizes.ndim == 0:
        table = np.full((states, lines or 1), sizes)
    else:
        table = sizes[:, None] if sizes.ndim == 1 else sizes
    if table.shape != (states, lines or table.shape[-1]):
        delays = f" and delay lists {lines} lines" if lines else ""
        raise ModelError(
            f"size has shape {sizes.shape}, but there are {states} states{delays}; give a row for "
            "each state and a column for each line"
        )
    return tuple(map(tuple, table)) if table.dtype == object else checks.frozen(table)


def _has_law(value: Any, depth: int = 2) -> bool:
    if is_law(value):
        return True
    if isinstance(value, np.ndarray) and (value.dtype.kind != "O" or not value.ndim):
        return False
    rows = getattr(value, "values", value)  # a data frame would give its columns' names
    return depth > 0 and is_list(value) and any(_has_law(row, depth - 1) for row in rows)


def _entries(size: Any) -> Array:
    """As an array of numbers and laws."""

    def entry(value: Any, name: str) -> float | Law:
        return (
            as_law(value, name, finite_mean=False) if is_law(value) else checks.number(value, name)
        )

    if is_law(size):
        return np.array(entry(size, "size"), object)
    rows = list(getattr(size, "values", size))
    if not any(map(is_list, rows)):
        return np.array([entry(value, f"size[{j}]") for j, value in enumerate(rows)], object)
    if not all(is_list(row) and len(row) == len(rows[0]) for row in rows):
        raise ModelError("size has rows of unequal length; give each state one entry for each line")
    return np.array(
        [[entry(v, f"size[{j}][{k}]") for k, v in enumerate(row)] for j, row in enumerate(rows)],
        object,
    )


def scales_and_laws(table: SizeTable) -> tuple[Array, Array, tuple[Size, ...]]:
    """By state and line, the `scale` of each size and its index among the laws; 0 is for fixed."""
    if isinstance(table, np.ndarray):
        return table, np.zeros(table.shape, int), (UNIT,)
    flat = [_fixed(entry) for row in table for entry in row]
    laws, index = numbered([UNIT.law, *(v if isinstance(v, Law) else UNIT.law for v in flat)])
    sizes, index = (UNIT, *map(Size, laws[1:])), index[1:]
    scales = [sizes[k].scale if k else value for k, value in zip(index, flat, strict=True)]
    return np.array(scales).reshape(len(table), -1), index.reshape(len(table), -1), sizes


def _fixed(entry: float | Law) -> float | Law:
    """A law with one value is that number."""
    if isinstance(entry, Law) and entry._support()[0] == entry._support()[1]:
        return entry._support()[0]
    return entry
