"""The characteristic function of a size that is blurred in proportion to itself.

    χ(ω) = E exp(iωX) g(ωX / K),   where g falls smoothly from 1 at 0 to nothing at 1.

The blur moves no smooth law. It makes χ turn at most K times as fast as log ω grows, whatever atoms
and outliers X has. In log ω it is a convolution, so one FFT gives all frequencies.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from semiq._basics.types import Array
from semiq._numerics.exponentials import expm1
from semiq._numerics.piecewise import ORDER, Piecewise, analysis, gauss_legendre
from semiq.kernels._backend import active

TURN = 6  # radians over a panel, which its polynomial follows to 1e-12; and its cells of the grid
_SKIRT = 9  # cells on either side of a panel, which tell a band-limited function on it
_EDGE = 0.1  # the width of the fall of g
_OWN_BAND = 64  # what g adds to the frequencies in log ω
_SMALLEST = 1e-17  # ωX, below which χ is 1
_FAINT = 1e-11  # a frequency of the law of log X that need not be followed


def passed(v: Array) -> Array:
    """g, for v ≥ 0. g(v) + g(1 - v) = 1."""
    return 1 - _stopped(v)


def _stopped(v: Array) -> Array:
    at_zero = special.erfc(0.5 / _EDGE)
    both = special.erfc((0.5 - v) / _EDGE) + special.erfc((0.5 + v) / _EDGE)
    return (both / 2 - at_zero) / (1 - at_zero)


def of_one(frequencies: Array, sharpness: int) -> Array:
    """χ - 1 for X = 1."""
    turned = expm1(1j * frequencies)
    return turned - (1 + turned) * _stopped(frequencies / sharpness)


@cache
def _from_grid() -> Array:
    """(cells, ORDER): from the values around a panel to the Legendre series on it, for functions
    that turn by at most a radian a cell."""
    rates = np.cos(np.linspace(0, math.pi, 200))[:, None]
    on_grid = np.exp(1j * rates * np.arange(-_SKIRT, TURN + _SKIRT))
    series = np.exp(1j * rates * TURN * gauss_legendre()[0]) @ analysis(ORDER)
    given, wanted = (np.vstack([waves.real, waves.imag]) for waves in (on_grid, series))
    return np.linalg.lstsq(given, wanted, rcond=1e-15)[0]


@dataclass(frozen=True, eq=False)
class BlurredTransform:
    """χ - 1 at any frequencies."""

    in_logarithm: Piecewise  # its real and its imaginary part
    band: float  # the fastest that it turns in log ω

    @classmethod
    def of(
        cls, rule: Callable[[Array], tuple[Array, Array]], low: float, high: float, sharpness: int
    ) -> BlurredTransform:
        """`rule` is as a law's. Values above 0 are taken to lie from `low` to `high`."""
        cell = 1 / (sharpness + _OWN_BAND)
        width, span = TURN * cell, math.log(high / low)
        panels = int(span / width) + 1
        values, probs = rule(low * np.exp(width * np.arange(panels + 1)))
        places = np.log(values[values > 0] / low).clip(0, span) / width
        panel = places.astype(np.int64).clip(max=panels - 1)
        moments = active().legendre_moments(
            2 * (places - panel)[:, None] - 1, probs[values > 0, None], panel, panels, ORDER
        )
        # Weights on an even grid of log X, which give any band-limited function its mean.
        cells = TURN * np.arange(panels)[:, None] + np.arange(TURN + 2 * _SKIRT)
        weights = np.bincount(cells.ravel(), (moments @ _from_grid().T).ravel())

        first = math.log(_SMALLEST) - span  # of log(ω · low)
        steps = int((math.log(sharpness) - first) / width) + 2
        count = TURN * steps + 2 * _SKIRT
        logs = first + cell * (np.arange(count + len(weights) - 1) - 2 * _SKIRT)
        kernel = np.where(logs > 0, -1 + 0j, 0)
        inner = (logs > math.log(_SMALLEST)) & (logs < math.log(2 * sharpness))
        # The logarithms are counted from one near 0, or their rounding would turn the phases.
        middle = round(2 * _SKIRT - first / cell)
        exact = cell * (np.flatnonzero(inner) - middle)
        kernel[inner], first = of_one(np.exp(exact), sharpness), cell * (2 * _SKIRT - middle)

        size = fft.next_fast_len(len(kernel), real=True)
        spectrum = fft.rfft(weights, size)
        both = fft.irfft(fft.rfft([kernel.real, kernel.imag], size) * spectrum.conj(), size)
        windows = sliding_window_view(both[:, :count], TURN + 2 * _SKIRT, axis=1)[:, ::TURN]
        edges = first + width * np.arange(steps + 1) - math.log(low)
        felt = np.flatnonzero(np.abs(spectrum[: int(size / 2 / math.pi)]) > _FAINT)
        band = 2 * math.pi * (felt.max(initial=0) + 1) / size / cell
        band = min(
            2 ** math.ceil(math.log2(max(band, 1))), 1 / cell
        )  # so that laws can share panels
        return cls(Piecewise(edges, np.ascontiguousarray(windows) @ _from_grid()), band)

    @property
    def highest(self) -> float:
        """The frequency from which χ is the probability of 0."""
        return math.exp(self.in_logarithm.edges[-1])

    def __call__(self, frequencies: Array) -> Array:
        logs = np.log(np.maximum(frequencies.ravel(), 1e-300))
        real, imag = self.in_logarithm(logs)
        return (real + 1j * imag).reshape(frequencies.shape)
