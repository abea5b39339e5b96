"""The law of an amount that is not confined to a lattice, by its Fourier series on a window."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from semiq._piecewise import Piecewise, gauss_legendre, gauss_nodes, merged
from semiq._types import Array
from semiq.models._claims._kinks import Kinks, Places
from semiq.models._claims._spectrum import Spectrum
from semiq.models._claims._tabulated import Curve

_MARGIN = 0.04  # of the window, at each end; it must come out empty
_SECONDS = 8.0  # of estimated work, after which a warning is better than more terms
_MOST_TERMS = 2**16
_NO_KINKS = Kinks(*np.empty((3, 0)))


@dataclass(frozen=True)
class _Series:
    """Terms 1, 2, ... of the transform, and the kinks that stand for the later ones."""

    terms: Array
    error: Array
    far: Array  # the part of it that lies beyond the terms sampled
    kinks: Kinks = _NO_KINKS
    masses: Array | None = None


class _Window:
    """The transform, without the atom at 0, at whole multiples of 2π / period."""

    def __init__(self, spectrum: Spectrum, low: float, high: float, tol: float):
        self.spectrum, self.tol = spectrum, tol
        self.period = (high - low) / (1 - 2 * _MARGIN)
        self.start, self.unit = low - _MARGIN * self.period, 2 * math.pi / self.period
        self.atom, self.noise = spectrum.at_zero
        self._known: dict[int, Array] = {}
        events = spectrum.events
        self._top = int(min(worth.reach for worth in events.used) / events.sizes.max() / self.unit)

    def __getitem__(self, k: Array) -> Array:
        if fresh := sorted(set(k.tolist()) - self._known.keys()):
            values, error = self.spectrum(np.array(fresh) * self.unit)
            self._known.update(zip(fresh, values - self.atom, strict=True))
            # Term k moves a probability by at most 4 / (πk) of its error.
            self.noise = np.maximum(
                self.noise, (error * np.minimum(2**12 / np.array(fresh), 1)[:, None]).max(axis=0)
            )
        return np.array([self._known[n] for n in k.tolist()])

    def _affordable(self) -> float:
        return min(_SECONDS / self.spectrum.work, _MOST_TERMS, 2**21 / len(self.atom))

    def series(self) -> _Series:
        return self._proven() or self._sampled()

    def _proven(self) -> _Series | None:
        """Where so many claims are outstanding that the transform provably dies out."""
        least = self.spectrum.blur[1]
        if least == 0 or (self.atom > np.maximum(self.tol / 100, 2 * self.noise)).any():
            return None
        # From here on no claim's transform recovers, so the last bound holds for ever.
        top = max(int(min(1.5 / least / self.unit, self._top, 2**40)), 64)
        ends = np.array([top, 2 * top]) * self.unit
        last, error = self.spectrum.bound(ends[:1], ends[1:])
        if (last > np.maximum(self.spectrum.tol, 2 * error)).any():
            return None
        found = self.spectrum.needed(self.period, top, 4 * self._affordable())
        if found is None or found[0][-1] > 16 * _MOST_TERMS / len(self.atom):
            return None
        needed, rest = found
        terms = np.zeros((needed[-1], len(self.atom)), complex)
        terms[needed - 1] = self[needed]
        far = 2 * (np.abs(last[0]) + error[0])
        return _Series(terms, math.log(top / 32) * rest + far, far)

    def _sampled(self) -> _Series:
        """Double the terms until a sample of the later ones is small, with the kinks taken out."""
        places = Places(self.spectrum.view, self.start + self.period * (1 - _MARGIN))
        count, history = 128, list[_Series]()
        while True:
            terms = self[np.arange(1, count + 1)]
            cheap = count < min(2048, self._affordable() / 8)
            aim = np.maximum(self.tol / (10 if cheap else 1.5), 10 * self.noise)
            history.append(self._best(terms, places, aim))
            if (history[-1].error <= aim).all():
                return history[-1]
            errors = [self._mixed(series.error) for series in history]
            stalled = count >= 4096 and errors[-1] > errors[-3] / 2
            # More terms do nothing for a singularity that is rougher than any term sampled.
            stalled |= (
                count >= 1024 and self._mixed(history[-1].far) > 0.3 * errors[-1] > errors[-2] / 5
            )
            if stalled or 2 * count > min(self._affordable(), self._top / 2):
                return history[int(np.argmin(errors))]
            count *= 2

    def _best(self, terms: Array, places: Places, aim: Array) -> _Series:
        """Try no kinks, kinks of whole order, and ever longer ladders of fractional ones."""
        best, count = self._checked(terms, _NO_KINKS, 5), len(terms)
        band, most = count * self.unit, min(count // 2 + 100, 1000)
        for ladder in ("none", "short", "long")[: 3 if places.smooth else 1]:
            if (best.error <= aim).all() or self.start > 0 or self._affordable() < count:
                break
            octaves = 6
            if ladder == "long":
                near = self._mixed(best.far) < self._mixed(best.error) / 4
                if near or len(self._known) + 300 > self._affordable():
                    break
                octaves = self._octaves_that_matter(count)
            kinks = places.kinks(band, most, band * 2.0 ** (octaves - 2) * (ladder != "none"))
            tried = self._checked(terms, kinks, octaves)
            best = tried if self._mixed(tried.error) < self._mixed(best.error) else best
        return best

    def _mixed(self, error: Array) -> float:
        weights = self.spectrum.view.weights
        return float(error @ weights[weights > 0])

    @staticmethod
    def _octave(first: int, count: int) -> Array:
        """A fixed sample of the terms in (first, 2 first]; a longer one extends a shorter."""
        return first + 1 + (np.random.default_rng(first).random(count) * first).astype(np.int64)

    def _octaves_that_matter(self, count: int) -> int:
        firsts = [count << j for j in range(6, 40) if count << j <= self._top / 2]
        if not firsts:
            return 6
        values = self[np.concatenate([self._octave(first, 4) for first in firsts])]
        sizes = np.abs(values).reshape(len(firsts), 4, -1).max(axis=1)
        large = (sizes > np.maximum(self.tol / 30, 3 * self.noise)).any(axis=1)
        return 7 + int(np.flatnonzero(large).max(initial=0))

    def _checked(self, terms: Array, kinks: Kinks, octaves: int) -> _Series:
        """Fit the kinks to half of a sample of later terms; the other half shows the error."""
        count = len(terms)
        firsts = [count << j for j in range(octaves) if j == 0 or count << j <= self._top / 2]
        sizes = [96, 64, 48] if len(kinks) else [32, 32, 16]
        sizes += [sizes[-1] // 2 + (len(kinks) // 40 * 2 if octaves > 6 else 0)] * len(firsts)
        samples = [self._octave(first, size) for first, size in zip(firsts, sizes, strict=False)]
        self[np.concatenate(samples)]
        peak = self._peak(terms)
        masses, rounding = np.zeros((0, terms.shape[1])), 0.0
        if len(kinks):
            dense = np.arange(count // 2, count) + 1
            if len(dense) > 1000:
                dense = np.random.default_rng(0).choice(dense, 1000, replace=False)
            k = np.concatenate([dense, *(sample[::2] for sample in samples)])
            masses = kinks.fitted(k * self.unit, self[k], np.minimum(k / count, 1.5) ** 3)
            samples, rounding = [sample[1::2] for sample in samples], 2e-15 * np.abs(masses).sum(0)
            parts = np.array_split(np.arange(1, count + 1), 1 + count // 1024)
            terms = terms - np.vstack([kinks.transforms(k * self.unit) @ masses for k in parts])

        error = np.zeros(terms.shape[1]) + rounding
        for first, k in zip(firsts, samples, strict=True):
            left = np.abs(self[k] - kinks.transforms(k * self.unit) @ masses)
            error += first * (left / k[:, None]).mean(axis=0)  # 4 / π of it at the very most
        error += (far := 2 * np.sqrt((left**2).mean(axis=0)))
        # The transform of a law that is nearly on a lattice comes back, in peaks that may be too
        # narrow to be sampled. They cannot add more than the mass within one wavelength.
        events = self.spectrum.events
        if events.discount == 0:
            error += self._peak(terms)
        elif events.numbers(self.spectrum.view.t).sum() > 30:
            error += peak * (count * self.unit * self.spectrum.blur[0] < 7)
        return _Series(terms, error, far, kinks, masses)

    @staticmethod
    def _peak(terms: Array) -> Array:
        """The most mass within the shortest wavelength."""
        return 2 * np.abs(fft.irfft(np.vstack([terms[:1].real, terms]).conj(), axis=0)).max(axis=0)

    def curve(self, series: _Series) -> Curve:
        """P(Z > x) on the window."""
        kinks, count = series.kinks, len(series.terms)
        panels, k = fft.next_fast_len(count + 1), np.arange(1, count + 1)[:, None]
        waves = series.terms * np.exp(-1j * k * self.unit * self.start) / (1j * math.pi * k)
        values = np.stack(
            [
                fft.fft(
                    np.pad(waves * np.exp(-2j * math.pi / panels * node * k), ((1, 0), (0, 0))),
                    panels,
                    axis=0,
                ).real.T
                for node in gauss_legendre()[0]
            ],
            axis=-1,
        )
        edges = self.start + self.period * np.arange(panels + 1) / panels
        shape, level = Piecewise.from_values(edges, values), 1 - self.atom
        if len(kinks):
            inner = kinks.edges(self.period / panels)
            edges = merged(edges, inner[(inner > edges[0]) & (inner < edges[-1])])
        x = gauss_nodes(edges[:-1], edges[1:])[0].ravel()
        values, end = values.reshape(len(values), -1), waves.sum(axis=0).real
        if len(kinks) and series.masses is not None:
            above = kinks.above(np.append(x, edges[-1]), series.masses, self.period)
            values = np.hstack([shape(part) for part in np.array_split(x, 1 + len(x) // 2**14)])
            values += above[:-1].T
            level, end = level - series.masses.sum(axis=0), end + above[-1]
        values += np.outer(level, (edges[-1] - x) / self.period) - end[:, None]
        survival = Piecewise.from_values(edges, values.reshape(len(values), len(edges) - 1, -1))
        error = series.error + (4 + math.log(count)) * self.noise + 1e-14
        return Curve(survival, self.atom, np.unique(kinks.places[kinks.orders == 0]), error)


def invert(spectrum: Spectrum, tol: float) -> Curve:
    """Widen the window until its margins are empty and the law on it has the right mean."""
    for attempt, (low, high, mean) in enumerate(spectrum.windows()):
        window = _Window(spectrum, low, high, tol)
        curve = window.curve(window.series())
        ends = curve.shape(np.array([low - _MARGIN * window.period / 4, high]))
        shift = curve.stop_loss(np.zeros(1))[0] - mean
        stray = np.maximum(np.abs(ends[:, 0] - 1 + window.atom), np.abs(ends[:, 1]))
        stray = np.maximum(stray, (np.abs(shift) - spectrum.tol * mean) / window.period)
        if (stray <= np.maximum(tol / 10, curve.error)).all() or attempt == 8:
            break
    return Curve(curve.shape, curve.atom, curve.atoms, np.minimum(curve.error + 2 * stray, 1))
