"""Values and transforms of Legendre series on panels; piecewise.hpp states the series used."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from semiq._basics.types import Array
from semiq._basics.vectorised import chunks


def piecewise_values(edges: Array, coefficients: Array, x: Array) -> Array:
    """Of shape (functions, len(x)). Beyond the edges, the values at the edges."""
    functions, _, order = coefficients.shape

    def at(x: Array) -> Array:
        panel = np.searchsorted(edges[1:-1], x, "right")
        if order == 1:
            return coefficients[..., 0].take(panel, axis=1)
        s = np.clip(2 * (x - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1, -1, 1)
        return np.einsum("fnk,nk->fn", coefficients[:, panel], legendre.legvander(s, order - 1))

    return np.hstack([at(part) for part in chunks(x, functions * order)])


def piecewise_laplace(edges: Array, moments: Array, left: Array, right: Array, s: Array) -> Array:
    """Of shape (functions, len(s))."""
    half = np.diff(edges) / 2

    def at(s: Array) -> Array:
        z = s[:, None] * half
        near, total = np.abs(z) <= 3, np.zeros((len(moments), *z.shape), z.dtype)
        with np.errstate(under="ignore"):
            point, panel = np.nonzero(near)
            middle = np.exp(-s[point] * (edges[panel] + half[panel]))
            total[:, point, panel] = middle * _horner(moments, panel, -z[point, panel])
            point, panel = np.nonzero(~near & (s.real[:, None] * edges[:-1] < 745))
            inverse = 1 / z[point, panel]
            total[:, point, panel] = inverse * (
                np.exp(-s[point] * edges[panel]) * _horner(left, panel, inverse)
                - np.exp(-s[point] * edges[panel + 1]) * _horner(right, panel, inverse)
            )
        return total @ half

    return np.hstack([at(part) for part in chunks(s, 8 * moments[..., 0].size)], dtype=complex)


def _horner(series: Array, panel: Array, z: Array) -> Array:
    total = series[:, panel, -1] * np.ones_like(z)
    for k in range(series.shape[-1] - 2, -1, -1):
        total *= z
        total += series[:, panel, k]
    return total
