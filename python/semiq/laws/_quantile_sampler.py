"""A simulator's tables for a law that is known by its quantiles."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import special

from semiq._basics.types import Array, Sampler
from semiq.laws._base import Law

_BOUND = 8.3  # a normal score with a tail of 5e-17, which no draw from 53 bits reaches
_CELLS = 8192  # straight lines between so many quantiles miss the cdf by about 1e-7
_FEWEST_CELLS = 512  # for one of many stretches, whose small weight makes up for it
_LEAST_STRETCH = 1e-6  # a gap that parts less probability than this is bridged


def quantile_sampler(law: Law) -> Sampler:
    """A table for each stretch between gaps in the law, since a line across one would fill it."""
    whole = _table(law, 0.0, 1.0, _CELLS)
    quantiles = whole[1:]
    cells = np.diff(quantiles)
    leaps = 1 + np.flatnonzero(cells[1:-1] / 2 > cells[:-2] + cells[2:])
    levels = law._cdf(quantiles[leaps] + cells[leaps] / 2)
    levels = levels[np.minimum(levels, 1 - levels) > _LEAST_STRETCH]
    if not len(levels):
        return [(1.0, "quantiles", whole)]
    count = max(_CELLS // len(levels), _FEWEST_CELLS)
    stretches = pairwise([0.0, *np.unique(levels).tolist(), 1.0])
    return [(high - low, "quantiles", _table(law, low, high, count)) for low, high in stretches]


def _table(law: Law, low: float, high: float, cells: int) -> Array:
    """The bound, then the quantiles of the law between these levels, at equal steps of score."""
    scores = np.linspace(-_BOUND, _BOUND, cells + 1)
    tails = (high - low) * special.ndtr(-np.abs(scores))
    # Keep to this side of a gap's level, whatever its rounding.
    below = np.maximum(low + tails[scores <= 0], low * (1 + 1e-12))
    above = np.maximum(1 - high + tails[scores > 0], (1 - high) + 1e-12 * (high < 1))
    quantiles = np.concatenate([law._ppf(below), law._isf(above)])
    return np.append(_BOUND, np.minimum(quantiles, 1e300))
