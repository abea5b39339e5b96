"""The error that each kind of number is allowed, given `tol`. docs/accuracy.md states the same."""

from __future__ import annotations

import math

DEFAULT_TOL = 1e-8
MOMENT = 10  # times tol, as a share of a moment or a transform
QUANTILE = 100  # times tol, as a share of a quantile, a TVaR or an expectation
SMALL_PART = 1e-2  # a value given a state is held to no less than this share of the overall one
FOUR_DIGITS = 1e-4  # of a small tail, where a solver keeps digits of its own
SHARP_DOWN_TO = 1e-20  # and how small that tail may be
UNDERFLOW = 1e-290  # nothing is asked of smaller numbers


def half_digits(tol: float) -> float:
    """The share allowed to a derivative, a logarithm or a skewness, which all magnify errors."""
    return math.sqrt(tol)
