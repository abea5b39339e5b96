"""Where the error of a Fourier series lies.

The terms that are left out matter where the law is rough, and the last terms that are kept show
those places. A series that fades out keeps their error there, while one that breaks off spreads it.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, special

from semiq._basics.types import Array

_FADING = 0.25  # of the terms; a longer fade would add to the error at the kinks
_STEEPNESS = 5.0  # erfc(5) / 2 is 1e-12
_PLACES = 200  # along the window, that each get an error
_LEAST_GROWTH = 20  # from the last octave to all later ones, which is 5 for an atom
_MOST_GROWTH = 1000  # with more, the error comes from something that the last terms do not show


def _falling(s: Array) -> Array:
    """From 1 at s ≤ 0 to 0 at s ≥ 1."""
    return special.erfc(_STEEPNESS * (2 * s - 1)) / 2


def fading(count: int) -> Array:
    """(terms, 1): the share of each term that is kept."""
    return _falling(1 - (1 - np.arange(1, count + 1)[:, None] / count) / _FADING)


def _roughness(waves: Array) -> Array:
    """(places, columns): the height of the last octave's ripple, at most, from each place on."""
    count, size = len(waves), _PLACES * (1 + len(waves) // _PLACES)
    band = fading(count) * (1 - _falling(np.arange(1, count + 1)[:, None] / count / _FADING - 1.5))
    heights = np.abs(fft.fft(band * waves, 2 * size, axis=0))
    heights = heights.reshape(_PLACES, -1, waves.shape[1]).max(axis=1)
    return np.maximum.accumulate(heights[::-1], axis=0)[::-1]


def errors_onward(waves: Array, whole: Array, error: Array) -> Array:
    """(places, columns): from equally spaced places on, the part of `error` that a faded sum of
    `waves` still has. With the waves of the kinks that were taken out they are `whole`."""
    left, rough = _roughness(waves), _roughness(whole)
    growth = error / np.maximum(left[0], 1e-300)
    onward = _LEAST_GROWTH * rough + 2 * np.maximum(growth, _LEAST_GROWTH) * left
    earlier = np.vstack([np.tile(error, (2, 1)), onward[:-2]])  # a margin of two places
    return np.where(growth < _MOST_GROWTH, np.minimum(earlier, error), error)
