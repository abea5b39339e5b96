"""How far the share that is reported by some age strays from the usual one."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.estimate import EPSILON
from semiq.logs.predicting.nowcasting._development import Development
from semiq.logs.predicting.nowcasting._periods import in_steps

_MOST_CORRELATION = 0.8
_RECENT = 100  # steps: the half-life of a step's weight


def correlations(development: Development, stride: int, ages: Array) -> Array:
    """ρ at these ages, where a step's share has the mean F and the variance ρ F (1 - F)."""
    due = development.as_they_were.due
    totals = development.counts.sum(axis=1, keepdims=True)
    expected = totals * due / (due.sum(axis=1, keepdims=True) + EPSILON)
    seen, usual = (in_steps(part, stride).cumsum(axis=1) for part in (development.counts, expected))
    sizes = seen[:, -1:]
    binomial = usual * np.maximum(1 - usual / np.maximum(sizes, 1), 0)
    recency = 0.5 ** (np.arange(len(seen))[::-1, None] / _RECENT)
    found = np.zeros(seen.shape[1])
    for _ in range(2):  # a step tells no more once it is large enough to show its share
        weights = recency * np.maximum(sizes - 1, 0) / (1 + (found + 0.01) * sizes) ** 2
        excess = (weights * ((seen - usual) ** 2 - binomial)).sum(axis=0)
        scale = (weights * binomial * (sizes - 1)).sum(axis=0)
        found = np.clip(excess / (scale + 1), 0, _MOST_CORRELATION)
    return np.interp(ages, development.edges[1:] - 1, found)


def sampling_variation(development: Development, totals: Array) -> float:
    """The squared relative error of all that is unreported, from the factors' own samples."""
    shares = development.shares
    upto = shares.whole.cumsum(axis=1) + EPSILON
    # A factor moves what is still to come in its class, and the rate that is read from the rest.
    moved = totals @ (shares.pending / np.sqrt(upto))
    unreported = totals @ shares.pending.sum(axis=1) + EPSILON
    return float((moved / unreported) ** 2 @ (1 / (development.counts.sum(axis=0) + 0.5)))
