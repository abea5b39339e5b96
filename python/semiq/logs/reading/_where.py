"""Which rows to read: those whose cells match shell patterns."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from semiq._basics.checks import shown
from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._files._headers import name_key

_LISTED = 8
_CONDITION = re.compile(r"([^=]+?)\s*(!=|==?)\s*(.*)", re.S)


class Condition:
    """On one column. A cell must match one of `keeps`, if there are any, and none of `drops`."""

    def __init__(self, key: str, keeps: Sequence[str] = (), drops: Sequence[str] = ()):
        self.key, self.keeps, self.drops = key, keeps, drops
        self._keep, self._drop = _matcher(keeps or ["*"]), _matcher(drops)
        self.refused: dict[str, None] = {}  # the first few values, in order

    def __str__(self) -> str:
        kept = [f"{self.key}={' or '.join(self.keeps)}"] if self.keeps else []
        return " and ".join([*kept, *(f"{self.key}!={pattern}" for pattern in self.drops)])

    def accepts(self, cell: str) -> bool:
        cell = cell.strip()
        verdict = bool(self._keep.match(cell) and not self._drop.match(cell))
        if not verdict and len(self.refused) <= _LISTED:
            self.refused[cell] = None
        return verdict

    def is_dropping(self, cell: str) -> bool:
        return bool(self._drop.match(cell.strip()))

    def values_refused(self) -> str:
        values = ", ".join(map(shown, list(self.refused)[:_LISTED]))
        return f"{self.key} holds {values}" + ", ..." * (len(self.refused) > _LISTED)


def _matcher(patterns: Sequence[str]) -> re.Pattern[str]:
    """A pattern also matches its own text, in which brackets stand for themselves."""
    options = [option for p in patterns for option in (fnmatch.translate(p), re.escape(p) + r"\Z")]
    return re.compile("|".join(options) or "(?!)")


def judged(
    where: Sequence[Condition], cells: Iterable[list[str]], size: int
) -> tuple[Array, Array]:
    """From the cells of each condition: which rows pass them all, and which a != drops."""
    kept, dropped = np.ones(size, bool), np.zeros(size, bool)
    for condition, own in zip(where, cells, strict=True):
        kept &= np.fromiter(map(condition.accepts, own), bool, size)
        dropped |= np.fromiter(map(condition.is_dropping, own), bool, size)
    return kept, dropped


def asked_for(where: Iterable[Condition], *columns: str) -> Callable[[str], object]:
    """Tells whether a cell matches a pattern that rows are kept by, in one of these columns."""
    keys = set(map(name_key, columns))
    return _matcher([p for own in where if name_key(own.key) in keys for p in own.keeps]).match


def conditions(where: object) -> list[Condition]:
    """From "KEY=PATTERN" or "KEY!=PATTERN", a list of those, or a pattern or a list by key."""
    if isinstance(where, Mapping):
        where = [f"{key}={own}" for key in where for own in np.ravel(np.array(where[key], object))]
    entries = where if isinstance(where, Iterable) and not isinstance(where, str) else [where]
    by_key: dict[str, tuple[list[str], list[str]]] = {}
    for entry in () if where is None else entries:
        if not (parts := _CONDITION.fullmatch(str(entry))):
            raise ModelError(f"where must be KEY=PATTERN or KEY!=PATTERN, but is {shown(entry)}")
        by_key.setdefault(parts[1].strip(), ([], []))[parts[2] == "!="].append(parts[3])
    return [Condition(key, *patterns) for key, patterns in by_key.items()]
