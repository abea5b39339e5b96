"""The terms of a law's Fourier series, on a range that holds it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from semiq._basics.types import Array
from semiq._numerics.piecewise import gauss_legendre
from semiq.models._claims.inversion._spectrum import (
    FIRST_TERMS,
    OnWindow,
    Spectrum,
    blurred_density,
)
from semiq.models._engine.curve import Curve

_MARGIN = 0.04  # of the window, at each end; it must come out empty


class Window:
    """The transform, without the atom at 0, at whole multiples of 2π / period."""

    def __init__(self, spectrum: Spectrum, low: float, high: float, tol: float):
        self.spectrum, self.tol, self.low, self.high = spectrum, tol, low, high
        self.period = (high - low) / (1 - 2 * _MARGIN)
        self.start, self.unit = low - _MARGIN * self.period, 2 * math.pi / self.period
        self.atom, self._spent = spectrum.at_zero[0], spectrum.spent
        self.top = int(spectrum.reach / self.unit)
        self._errors: dict[int, Array] = {}
        self._known: dict[int, Array] = {}

    def __getitem__(self, k: Array) -> Array:
        if fresh := sorted(set(k.tolist()) - self._known.keys()):
            values, errors = self.spectrum(np.array(fresh) * self.unit)
            self._known.update(zip(fresh, values - self.atom, strict=True))
            self._errors.update(zip(fresh, errors, strict=True))
        return np.array([self._known[n] for n in k.tolist()])

    @property
    def spent(self) -> float:
        """Seconds of estimated work on this window."""
        return self.spectrum.spent - self._spent

    def errors(self, k: Array) -> Array:
        """Of terms that have been computed."""
        return np.array([self._errors[n] for n in k.tolist()])

    def noise(self, k: Array, errors: Array) -> Array:
        """What the errors of terms can do to a probability: 4 / πk of each."""
        return (
            4 / math.pi * (errors / k[:, None]).sum(axis=0) + 2 * self.spectrum.at_zero[1] + 1e-14
        )

    def mixed(self, error: Array) -> Array:
        """Over the columns, which are the last axis."""
        weights = self.spectrum.view.weights
        return error @ weights[weights > 0]

    def leaks(self) -> bool:
        """Whether the first terms show that the law goes on beyond the window."""
        terms = self[k := np.arange(1, FIRST_TERMS + 1)]
        leak = np.abs(1 - self.atom + blurred_density(terms, self.high / self.period)) * _MARGIN
        return bool((leak > np.maximum(self.tol / 10, 3 * self.noise(k, self.errors(k)))).any())

    def waves(self, k: Array, terms: Array) -> Array:
        """Of P(Z > x), from the window's start."""
        return terms * (np.exp(-1j * k * self.unit * self.start) / (1j * math.pi * k))[:, None]

    def judged(self, curve: Curve) -> OnWindow[Curve]:
        ends = curve.shape(np.array([self.low - _MARGIN * self.period / 4, self.high]))
        at_ends = np.maximum(np.abs(ends[:, 0] - 1 + self.atom), np.abs(ends[:, 1]))
        mean = curve.survival.integral()
        return OnWindow(curve, curve.error, curve.stop, at_ends, mean, self.period)


def enclosed_curve(
    spectrum: Spectrum,
    on_window: Callable[[float, float, bool], OnWindow[Curve] | None],
    tol: float,
) -> Curve:
    """As `Spectrum.enclosed`."""
    curve, error, stop = spectrum.enclosed(on_window, tol)
    spared = curve.spared if error.max() < 1 else None
    return replace(curve, error=np.minimum(error, 1), stop=stop, spared=spared)


def at_nodes(k: Array, waves: Array, panels: int) -> Array:
    """(columns, panels, nodes): Σ waves · exp(-2πikx) on equal panels of 0 < x < 1."""
    shifts = np.exp(-2j * math.pi / panels * k[:, None] * gauss_legendre()[0])
    spectra = np.zeros((waves.shape[1], panels * (1 + k.max() // panels), shifts.shape[1]), complex)
    spectra[:, k] = waves.T[..., None] * shifts
    folded = spectra.reshape(len(spectra), -1, panels, shifts.shape[1]).sum(axis=1)
    return fft.fft(folded, axis=1, overwrite_x=True)
