"""Make approximate tails fall, by a rule that depends on each point alone."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from semiq._basics.lazy import with_latest
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate

# An error of degree 15 on a panel has a slope of at most 2 · 15² times its size (Markov).
_RIPPLE = 450
_EVEN = 0.15  # each half of a cell holds this share of its fall, unless it hides a flat stretch
_DEPTH = 16  # a ripple that survives in a cell shrinks 8 times with each halving
_FEW_POINTS = 100  # more are no search, and are not worth keeping


class Falling:
    """The nearest functions that never rise, to ones that do so only within their error.

    Values at the `edges` are put in order once. A panel is then halved towards each point asked
    for, with each middle held between its ends, until the function falls clearly. That moves no
    value further from a true function that falls.
    """

    def __init__(self, function: Callable[[Array], Estimate], edges: Array):
        self._function, self._edges = function, np.append(edges, np.inf)
        heights = np.maximum.accumulate(function(edges).value[::-1], axis=0)[::-1]
        self._heights = np.vstack([heights, np.zeros_like(heights[0])])
        self._latest: dict[bytes, tuple[Array, Array]] = {}

    def _at(self, middles: Array) -> tuple[Array, Array]:
        """The steps of a search lie close together, and so ask for the same middles."""
        if (found := self._latest.get(key := middles.tobytes())) is None:
            found = self._function(middles)[:2]
            if len(middles) <= _FEW_POINTS:
                self._latest = with_latest(self._latest, key, found, 4 * _DEPTH)
        return found

    def __call__(self, x: Array) -> Estimate:
        """Of shape (len(x), functions), for x from the first edge on."""
        found, unsure = self._function(x), np.arange(len(x))
        values, cell = found.value.copy(), np.searchsorted(self._edges, x, "right") - 1
        # By cell: at first the panels, and then the halves that hold a point still unsure.
        low, high = self._edges[:-1], self._edges[1:]
        top, bottom = self._heights[:-1], self._heights[1:]
        is_open = high < np.inf
        for depth in range(1, _DEPTH + 1):
            is_open &= (top > bottom).any(axis=1) & (depth < _DEPTH)
            at_start = x[unsure] == low[cell]
            done = at_start | ~is_open[cell]
            ceilings = top[cell[done]]
            floors = np.where(at_start[done, None], ceilings, bottom[cell[done]])
            values[unsure[done]] = np.clip(values[unsure[done]], floors, ceilings)
            unsure, cell = unsure[~done], cell[~done]
            if not len(unsure):
                break
            is_split = np.bincount(cell, minlength=len(low)) > 0
            low, high, top, bottom = (part[is_split] for part in (low, high, top, bottom))
            middles, cell = (low + high) / 2, np.cumsum(is_split)[cell] - 1
            heights, errors = self._at(middles)
            heights = np.clip(heights, bottom, top)
            least = np.maximum(_EVEN * (top - bottom), _RIPPLE / 2**depth * errors)
            is_clear = (np.minimum(top - heights, heights - bottom) >= least) | (top == bottom)
            cell += len(middles) * (x[unsure] >= middles[cell])
            low, high = np.append(low, middles), np.append(middles, high)
            top, bottom = np.vstack([top, heights]), np.vstack([heights, bottom])
            is_open = np.tile(~is_clear.all(axis=1), 2)
        return found._replace(value=values)


def in_order(x: Array, values: Array) -> Array:
    """Values that never fall as x rises: for what rounding leaves between neighbours."""
    if not np.count_nonzero(x[1:] < x[:-1]):
        return np.maximum.accumulate(values)
    rank = np.argsort(x, kind="stable")
    ordered = np.empty_like(values)
    ordered[rank] = np.maximum.accumulate(values[rank])
    return ordered
