"""The Legendre coefficients of exp(zu) - 1 on panels; exponential_series.hpp says how."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from semiq._basics.types import Array

_ORDER = 16


@cache
def _series() -> Array:
    """Row k - 1 holds the Legendre coefficients of s^k / k!."""
    nodes, weights = legendre.leggauss(32)
    k, n = np.arange(1, 34)[:, None], np.arange(_ORDER)
    table = (nodes**k * weights) @ legendre.legvander(nodes, _ORDER - 1) * (n + 0.5)
    return np.where((k >= n) & ((k - n) % 2 == 0), table, 0) / special.factorial(k)


def exponential_series(z: Array, middles: Array, halves: Array) -> Array:
    """Of shape (panels · order, len(z))."""
    middle, w = np.outer(middles, z), np.outer(halves, z)
    table = np.empty((_ORDER, *w.shape), z.dtype)
    near = np.abs(w) <= 4
    powers = np.empty((len(_series()), near.sum()), z.dtype)
    powers[0] = w[near]
    for k in range(1, len(powers)):
        np.multiply(powers[k - 1], powers[0], out=powers[k])
    growth = np.expm1(middle[near])
    series = (_series().T @ powers.view(float)).view(z.dtype) * (1 + growth)
    series[0] += growth
    table[:, near] = series

    w, middle = w[~near], middle[~near]
    high, low, inverse = np.exp(middle + w), np.exp(middle - w), 1 / w
    bessel = np.empty((_ORDER, len(w)), z.dtype)
    previous, bessel[0] = (high + low) * inverse / 2, (high - low) * inverse / 2
    for n in range(_ORDER - 1):
        bessel[n + 1] = previous - (2 * n + 1) * inverse * bessel[n]
        previous = bessel[n]
    bessel[0] -= 1
    table[:, ~near] = bessel * (2 * np.arange(_ORDER) + 1)[:, None]
    return np.ascontiguousarray(table.swapaxes(0, 1)).reshape(-1, len(z))
