"""The slope of a function that has errors of its own, and kinks at unknown places."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from semiq._basics.types import Array
from semiq._numerics.estimate import EPSILON, Estimate

_DEGREE = 11
_GAIN = 2 * _DEGREE**2  # what a slope at the end of a window makes of errors in values (Markov)
_WIDTHS = 4.0 ** -np.arange(17)  # down to 2e-10, below which rounding leaves no digits
_GOOD_ENOUGH = 1e-6  # a slope this sure, as a share of itself, needs no windows on the left
_POINTS_AT_ONCE = 2000


@cache
def _rule() -> tuple[Array, Array]:
    """Nodes on [0, 1], and the map from values there to the slope at 0 and the last two terms."""
    nodes = chebyshev.chebpts2(_DEGREE + 1)
    series = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE))
    slope = 2 * chebyshev.chebval(-1, chebyshev.chebder(series))
    return (nodes + 1) / 2, np.column_stack([slope, *series[-2:]])


def _windows(function: Callable[[Array], Estimate], x: Array, widths: Array) -> list[Array]:
    """By point and window: the slope, its error for the function as computed, and as it is."""
    nodes, analysis = _rule()
    points = x[:, None, None] + widths[..., None] * nodes
    found = function(points.ravel())
    values, errors = (part.reshape(points.shape) for part in (found.value, found.errors))
    terms = (values - values[..., :1]) @ analysis
    slopes, gain = terms[..., 0] / widths, _GAIN / np.abs(widths)
    rounding = EPSILON * (np.abs(values).max(axis=-1) + np.abs(slopes) * points.max(axis=-1))
    own = gain * (np.abs(terms[..., 1:]).sum(axis=-1) + rounding)
    return [slopes, own, own + gain * errors.max(axis=-1)]


def _best(slopes: Array, own: Array, whole: Array) -> tuple[Array, Array]:
    """The smoothest window gives the slope, and any that agrees with it can vouch for it.

    One that spans a kink next to its start looks smooth, and has the slope beyond the kink. So a
    window does not count if a narrower one contradicts it.
    """
    # What the narrower windows, which come later, show the slope to be at least and at most.
    least, most = (
        reduce.accumulate(bound[:, ::-1], axis=1)[:, ::-1]
        for reduce, bound in ((np.maximum, slopes - own), (np.minimum, slopes + own))
    )
    is_refuted = (slopes + whole < least) | (slopes - whole > most)
    own, whole = (np.where(is_refuted, np.inf, error) for error in (own, whole))
    value = np.take_along_axis(slopes, own.argmin(axis=1)[:, None], axis=1)
    return value[:, 0], (np.abs(slopes - value) + whole).min(axis=1)


def slope(function: Callable[[Array], Estimate], x: Array, scale: float) -> tuple[Array, Array]:
    """The slope from the right at each x ≥ 0, and its error. Windows are `scale` wide or less."""
    if len(x) > _POINTS_AT_ONCE:
        parts = [slope(function, half, scale) for half in np.array_split(x, 2)]
        return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])
    right = _windows(function, x, np.maximum(x, scale)[:, None] * _WIDTHS)
    value, error = _best(*right)
    if (unsure := (error > _GOOD_ENOUGH * np.abs(value)) & (x > _WIDTHS[-1] * scale)).any():
        slopes, _, whole = _windows(function, x[unsure], -x[unsure, None] * _WIDTHS)
        from_left = (np.abs(slopes - value[unsure, None]) + whole).min(axis=1)
        error[unsure] = np.minimum(error[unsure], from_left)
    return value, error
