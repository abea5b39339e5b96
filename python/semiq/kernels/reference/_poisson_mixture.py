"""Mixtures of Poisson laws, with the relative accuracy of each term."""

import math

import numpy as np

from semiq._basics.types import Array


def poisson_mixture(means: Array, weights: Array, floor: float, first: int, size: int) -> Array:
    """For each row of `means` and `weights`, `size` probabilities from the count `first` on.

    Each law is built outward from its mode and then normalised, so no factorial is needed.
    """
    pmf, depth = np.zeros((len(means), size)), -math.log(min(floor, 1e-20))
    for row, k in zip(*np.nonzero(weights > floor), strict=True):
        mean = means[row, k]
        mode, reach = int(mean), int(math.sqrt(2 * depth * mean) + depth)
        down = np.cumprod(np.arange(mode, max(mode - reach, 0), -1) / max(mean, 1))
        up = np.cumprod(mean / np.arange(mode + 1, mode + reach))
        law = np.concatenate([down[::-1], [1], up])
        counts = np.arange(len(law)) + (mode - len(down) - first)
        inside = (counts >= 0) & (counts < size)
        pmf[row, counts[inside]] += weights[row, k] / law.sum() * law[inside]
    return pmf
