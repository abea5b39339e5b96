"""Rows that name the stay that they are, and the one that they are part of."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from semiq._basics.errors import import_extra
from semiq._basics.types import Array


class Identities:
    """Names are kept as their hashes. That of an empty cell is 0."""

    def __init__(self) -> None:
        self._own: list[Array] = []
        self._parents: list[Array] = []
        self._kept: list[Array] = []
        self._dropped: list[Array] = []

    def __bool__(self) -> bool:
        return bool(self._own)

    def add(self, names: Sequence[str]) -> None:
        self._own.append(_hashes(names))

    def add_places(self, parents: Sequence[str], kept: Array, dropped: Array) -> None:
        """For the rows last added, with whether `where` keeps each, and whether it drops it."""
        self._parents.append(_hashes(parents))
        self._kept.append(kept)
        self._dropped.append(dropped)

    def copies(self, lengths: Array, is_open: Array) -> Array:
        """Rows that repeat an earlier one, or are open where another shows the end."""
        own = np.concatenate(self._own)
        repeats = import_extra("pandas", "logs").DataFrame({0: own, 1: lengths}).duplicated()
        return (repeats.to_numpy() | (is_open & np.isin(own, own[~is_open]))) & (own != 0)

    def unwanted_and_inner(self) -> tuple[Array, Array]:
        """Rows that are not kept or lie within a dropped one; and others within a kept one."""
        own = np.concatenate(self._own)
        if not self._parents:
            return np.zeros(len(own), bool), np.zeros(len(own), bool)
        parents, kept, dropped = map(np.concatenate, (self._parents, self._kept, self._dropped))
        order = own.argsort()
        above = order[np.minimum(own.searchsorted(parents, sorter=order), len(own) - 1)]
        # One more row, which is its own parent, stands for a parent that is not in the log.
        above = np.append(np.where((own[above] == parents) & (parents != 0), above, -1), -1)
        marked = np.pad([kept, dropped], ((0, 0), (0, 1)))[:, above]
        for _ in range(len(own).bit_length()):  # each round doubles the generations seen
            if (above == -1).all():
                break
            marked, above = marked | marked[:, above], above[above]
        unwanted = ~kept | dropped | marked[1, :-1]
        return unwanted, marked[0, :-1] & ~unwanted


def _hashes(names: Sequence[str]) -> Array:
    return np.fromiter(map(hash, names), np.int64, len(names))
