"""Sums of Legendre polynomials over point masses."""

import numpy as np

from semiq._basics.types import Array


def legendre_moments(s: Array, masses: Array, slots: Array, count: int, order: int) -> Array:
    """For each of `count` slots, the sums of masses · P_n(s) over its rows."""
    moments = np.empty((count, order))
    previous, current = np.zeros_like(masses), masses
    for n in range(order):
        moments[:, n] = np.bincount(slots, current.sum(axis=1), count)
        fall = n / (n + 1)
        previous, current = current, (1 + fall) * s * current - fall * previous
    return moments
