"""Make approximate tails fall, by a rule that depends on each point alone."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from semiq._numerics.estimate import Estimate
from semiq._types import Array

# An error of degree 15 on a panel has a slope of at most 2 · 15² times its size (Markov).
_RIPPLE = 450
_EVEN = 0.15  # each half of a cell holds this share of its fall, unless it hides a flat stretch
_DEPTH = 16  # a ripple that survives in a cell shrinks 8 times with each halving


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

    def __call__(self, x: Array) -> Estimate:
        """Of shape (len(x), functions), for x from the first edge on."""
        panel = np.searchsorted(self._edges, x, "right") - 1
        low, high = self._edges[panel], self._edges[panel + 1]
        top, bottom = self._heights[panel], self._heights[panel + 1]
        unsure = np.flatnonzero((high < np.inf) & (x > low))
        for depth in range(1, _DEPTH):
            if not len(unsure := unsure[(top[unsure] > bottom[unsure]).any(axis=1)]):
                break
            middles, cell = np.unique((low[unsure] + high[unsure]) / 2, return_inverse=True)
            found, above, below = self._function(middles), top[unsure], bottom[unsure]
            heights = np.clip(found.value[cell], below, above)
            least = np.maximum(_EVEN * (above - below), _RIPPLE / 2**depth * found.errors[cell])
            is_clear = (np.minimum(above - heights, heights - below) >= least) | (above == below)
            right = x[unsure] >= middles[cell]
            low[unsure[right]], top[unsure[right]] = middles[cell[right]], heights[right]
            high[unsure[~right]], bottom[unsure[~right]] = middles[cell[~right]], heights[~right]
            unsure = unsure[~is_clear.all(axis=1)]
        found = self._function(x)
        heights = np.where((x == low)[:, None], top, np.clip(found.value, bottom, top))
        return found._replace(value=heights)


def in_order(x: Array, values: Array) -> Array:
    """Values that never fall as x rises: for what rounding leaves between neighbours."""
    rank = np.argsort(x, kind="stable")
    ordered = np.empty_like(values)
    ordered[rank] = np.maximum.accumulate(values[rank])
    return ordered
