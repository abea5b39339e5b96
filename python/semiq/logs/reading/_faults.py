"""The rows that give no stay, and what leaving them out does."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from semiq._basics.checks import shown
from semiq._basics.errors import LogWarning, ModelError, warn
from semiq._basics.types import Array
from semiq._files._columns import Column, Rows

_LISTED = 10
_IGNORED = -1
_BY_CHANCE = 0.005  # how often rows that are bad at random may be called unlike the rest
_LATE = 2 / 3  # of the log's rows; most open stays began after these


class Faults:
    """The first fault of each bad row. One that is `ignored` is neither good nor bad."""

    def __init__(self, size: int, ignored: Array | None = None) -> None:
        self._codes = np.zeros(size, np.int8)
        self._kinds: list[tuple[Column | None, str]] = [(None, "")]
        self._excused: dict[Column, Array] = {}
        if ignored is not None:
            self._codes[ignored] = _IGNORED

    @property
    def good(self) -> Array:
        return self._codes == 0

    @property
    def bad(self) -> Array:
        return self._codes > 0

    def excuse(self, where: Array, column: Column) -> None:
        self._excused[column] = where

    def add(self, where: Array, column: Column, problem: str) -> None:
        if column in self._excused:
            where = where & ~self._excused[column]
        self._codes[where & self.good] = len(self._kinds)
        self._kinds.append((column, problem))

    def add_rows(self, rows: Array, problem: str) -> None:
        """Such a row is bad even where it would be ignored, as its cells cannot be trusted."""
        self._codes[rows] = len(self._kinds)
        self._kinds.append((None, problem))

    def in_column(self, column: Column) -> Array:
        return np.isin(self._codes, [k for k, kind in enumerate(self._kinds) if kind[0] is column])

    def _describe(self, row: int) -> str:
        column, problem = self._kinds[self._codes[row]]
        if column is None:
            return problem
        text = column.examples.get(row)
        if text is not None and not text.strip():
            return f"{column.name} is empty"
        return f"{column.name} {'' if text is None else shown(text) + ' '}{problem}"

    def told(self, rows: Rows, may_skip: bool, remedy: str) -> dict[int, str]:
        """Refuse the bad rows, or warn of them and give what is wrong with each."""
        if not (bad := np.flatnonzero(self.bad).tolist()):
            return {}
        listing = "".join(f"\n  {rows.name(row)}: {self._describe(row)}" for row in bad[:_LISTED])
        if len(bad) > _LISTED:
            listing += f"\n  and {len(bad) - _LISTED:,} more"
        share = f"{len(bad):,} of {np.count_nonzero(self._codes != _IGNORED):,} rows"
        if not self.good.any():
            raise ModelError(
                f"no row of the log can be read; check the choice of columns:{listing}"
            )
        if not may_skip:
            raise ModelError(f"{share} cannot be read; {remedy}:{listing}")
        warn(f"left out {share}:{listing}", LogWarning)
        return {rows.number(row): rows.told_apart(row, self._describe(row)) for row in bad}


def _differ(some: Array, others: Array) -> bool:
    """By Kolmogorov and Smirnov's test, with Stephens's (1970) correction for few values."""
    if not (len(some) and len(others)):
        return False
    some, others = np.sort(some), np.sort(others)
    gap = max(
        np.abs(
            some.searchsorted(some, side) / len(some)
            - others.searchsorted(some, side) / len(others)
        ).max()
        for side in ("left", "right")
    )
    root = math.sqrt(len(some) * len(others) / (len(some) + len(others)))
    return bool(special.kolmogorov(gap * (root + 0.12 + 0.11 / root)) < _BY_CHANCE)


def unlike_the_rest(faults: Faults, stamps: Array, lengths: Array, are_blank: Array) -> str | None:
    """A doubt if what can be read of the bad rows sets them apart. The rest of it is NaN.

    A row without a stamp goes by its place in the file.
    """
    good, bad = faults.good, faults.bad
    if np.isnan(stamps[bad]).mean() > 0.5:
        stamps = np.arange(len(stamps), dtype=float)
    known, measured = bad & ~np.isnan(stamps), ~np.isnan(lengths)
    opening = "the rows left out are not like the rest"
    if _differ(stamps[known], stamps[good]):
        is_late = np.median(stamps[known]) > np.quantile(stamps[good], _LATE)
        if is_late and are_blank[bad].mean() > 0.5:
            return (
                f"{opening}: they begin late and have no end, as open stays do, so the capacity "
                "comes out too low; to count them, give now='latest' (--now latest)"
            )
        return f"{opening}: they bunch in time, so a busy spell may be missing; mend them"
    if _differ(left_out := lengths[bad & measured], kept := lengths[good & measured]):
        way = "longer" if np.median(left_out) > np.median(kept) else "shorter"
        return f"{opening}: their stays are {way}, so the mean duration is off; mend them"
    return None
