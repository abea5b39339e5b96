"""How far the error of a tail probability reaches, in a quantile and in a sum."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array

_ROUNDING = 1e-13  # the share by which a sum of probabilities misses a level that it equals
_CLEAR_TIE = 1e-9  # a level within this share of a sum was meant to equal it
_CREDIBLE = 10  # a true tail is not this many times the computed one, unless by chance


def tie(tails: Array, errors: Array) -> Array:
    """By how much a cdf may fall short of a level and be taken to reach it."""
    return _ROUNDING * tails + np.where(errors < _CLEAR_TIE * tails, errors, 0)


def credible(errors: Array | float, tails: Array) -> Array:
    """The errors of tails that are to be summed. A bound for all is too much for the faintest."""
    return np.minimum(errors, _CREDIBLE * tails)
