"""Exponentials of large arrays. NumPy takes complex numbers one at a time, ten times as slowly."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array
from semiq.kernels._backend import active


def exp(z: Array) -> Array:
    if z.dtype.kind != "c":
        return np.exp(z)
    return active().complex_exponential(z.ravel(), False).reshape(z.shape)


def expm1(z: Array) -> Array:
    if z.dtype.kind != "c":
        return np.expm1(z)
    return active().complex_exponential(z.ravel(), True).reshape(z.shape)


def log1p(z: Array) -> Array:
    """NumPy's loses the digits of a small complex number."""
    if z.dtype.kind != "c":
        return np.log1p(z)
    squares = np.maximum(z.real * (2 + z.real) + z.imag**2, -1 + 1e-16)  # |1 + z|² - 1
    return np.log1p(squares) / 2 + 1j * np.arctan2(z.imag, 1 + z.real)
