"""The law of an amount that is not confined to a lattice, by its Fourier series on a window."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from semiq._basics.types import Array
from semiq._numerics.edges import merged
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.piecewise import Piecewise, gauss_legendre, gauss_nodes
from semiq.models._claims.inversion._curve import Curve
from semiq.models._claims.inversion._kinks import KinkTerms, Places
from semiq.models._claims.inversion._spectrum import Spectrum

_MARGIN = 0.04  # of the window, at each end; it must come out empty
_SECONDS = 8.0  # of estimated work, after which a warning is better than more terms
_MOST_TERMS = 2**16
_MOST_WINDOWS = 12
_FAR_TERM = 2**30  # tells atoms apart down to 1e-9 of the window, and has seven digits of phase
_DEVIATIONS = 4  # standard ones, which the worst of a thousand masses hardly passes
_NO_KINKS = KinkTerms(*np.empty((3, 0)))


@dataclass(frozen=True)
class _FourierSeries:
    """Terms 1, 2, ... of the transform, and the kinks that stand for the later ones."""

    terms: Array
    error: Array  # from the terms left out
    far: Array  # the part of it that lies beyond the terms sampled
    noise: Array  # the error from the terms kept
    kinks: KinkTerms = _NO_KINKS
    masses: Array | None = None
    stop: Stop = Stop.CONVERGED  # the reason for `error`


class _Window:
    """The transform, without the atom at 0, at whole multiples of 2π / period."""

    def __init__(self, spectrum: Spectrum, low: float, high: float, tol: float):
        self.spectrum, self.tol, self.high = spectrum, tol, high
        self.period = (high - low) / (1 - 2 * _MARGIN)
        self.start, self.unit = low - _MARGIN * self.period, 2 * math.pi / self.period
        self.atom, self._spent = spectrum.at_zero[0], spectrum.spent
        self._errors: dict[int, Array] = {}
        self._known: dict[int, Array] = {}
        events = spectrum.events
        self._top = int(min(worth.reach for worth in events.used) / events.sizes.max() / self.unit)

    def __getitem__(self, k: Array) -> Array:
        if fresh := sorted(set(k.tolist()) - self._known.keys()):
            values, errors = self.spectrum(np.array(fresh) * self.unit)
            self._known.update(zip(fresh, values - self.atom, strict=True))
            self._errors.update(zip(fresh, errors, strict=True))
        return np.array([self._known[n] for n in k.tolist()])

    def _terms(self, k: Array) -> tuple[Array, Array]:
        """These terms, and what their errors can do to a probability: 4 / πk of each."""
        terms, errors = self[k], np.array([self._errors[n] for n in k.tolist()])
        return terms, 4 / math.pi / k @ errors + 2 * self.spectrum.at_zero[1] + 1e-14

    def _affordable(self) -> float:
        return min(_SECONDS / self.spectrum.work, _MOST_TERMS, 2**19 / len(self.atom))

    def series(self, last_try: bool) -> _FourierSeries | None:
        """None if the first terms show that the law goes on beyond the window."""
        if proven := self._proven():
            return proven
        k = np.arange(1, 129)
        terms, noise = self._terms(k)
        blurred = np.exp(-28 * (k / len(k)) ** 2 - 1j * k * self.unit * self.high) @ terms
        leak = np.abs(1 - self.atom + 2 * blurred.real) * _MARGIN
        if (leak > np.maximum(self.tol / 10, 3 * noise)).any() and not last_try:
            return None
        return self._sampled() if self.spectrum.events.discount else self._smoothed()

    def _smoothed(self) -> _FourierSeries:
        """For a law of too many atoms: the heaviest are taken out, and the others blurred."""
        k = np.arange(1, max(int(min(self._affordable() / 3, 10 / self.tol)), 128) + 1)
        terms, noise = self._terms(k)
        kinks, masses, misfit = _NO_KINKS, np.zeros((0, len(noise))), np.zeros(len(noise))
        if self.start < 0 and self._mixed(self.atom) > 1e-12:
            kinks = self._places().atoms(min(len(k) // 8, 1000))
            masses, misfit = self._masses(kinks)
        terms = terms - kinks.sum(k * self.unit, masses)
        error = 0.6 * _peak(terms) + misfit
        return _FourierSeries(terms, error, 0 * noise, noise, kinks, masses, Stop.ATOMS)

    def _masses(self, atoms: KinkTerms) -> tuple[Array, Array]:
        """Their masses, and the most by which one is off.

        Frequencies far above the series' tell apart atoms that it would blur together. There the
        atoms not listed act as independent noise.
        """
        k = self._octave(_FAR_TERM, 3 * len(atoms) + 32)
        masses = atoms.fitted(k * self.unit, self[k], np.ones(len(k)))
        left = np.abs(self[k] - atoms.sum(k * self.unit, masses))
        return masses, _DEVIATIONS * np.sqrt((left**2).mean(axis=0) / len(k))

    def _places(self) -> Places:
        return Places(self.spectrum.view, self.high)

    def _proven(self) -> _FourierSeries | None:
        """Where so many claims are outstanding that the transform provably dies out."""
        least = self.spectrum.blur[1]
        if (
            least == 0
            or (self.atom > np.maximum(self.tol / 100, 2 * self.spectrum.at_zero[1])).any()
        ):
            return None
        # From here on no claim's transform recovers, so the last bound holds for ever.
        top = max(int(min(1.5 / least / self.unit, self._top / 2.1, 2**40)), 64)
        ends = np.array([top, 2 * top]) * self.unit
        last, error = self.spectrum.bound(ends[:1], ends[1:])
        if (last > np.maximum(self.spectrum.tol, 2 * error)).any():
            return None
        found = self.spectrum.needed(self.period, top, 4 * self._affordable())
        if found is None or found[0][-1] > 2**19 / len(self.atom):
            return None
        needed, rest = found
        terms = np.zeros((needed[-1], len(self.atom)), complex)
        terms[needed - 1], noise = self._terms(needed)
        far = 2 * (np.abs(last[0]) + error[0])
        return _FourierSeries(
            terms, math.log(top / 32) * rest + far, far, noise, stop=self.spectrum.worst.stop
        )

    def _sampled(self) -> _FourierSeries:
        """Double the terms until a sample of the later ones is small, with the kinks taken out."""
        places, count, history = self._places(), 128, list[_FourierSeries]()
        while True:
            terms, noise = self._terms(np.arange(1, count + 1))
            cheap = count < min(2048, self._affordable() / 8)
            aim = np.maximum(self.tol / (10 if cheap else 1.5), noise)
            history.append(self._best(terms, noise, places, aim))
            if (history[-1].error <= aim).all():
                return history[-1]
            errors = [self._mixed(series.error) for series in history]
            stalled = count >= 4096 and errors[-1] > errors[-3] / 2
            # More terms do nothing for a singularity that is rougher than any term sampled.
            stalled |= (
                count >= 1024 and self._mixed(history[-1].far) > 0.3 * errors[-1] > errors[-2] / 5
            )
            stalled |= self.spectrum.spent - self._spent > _SECONDS / (1.5 if places.smooth else 4)
            if stalled or 2 * count > min(self._affordable(), self._top / 2):
                best = history[int(np.argmin(errors))]
                return replace(best, stop=Stop.KINKS if stalled else Stop.TERMS_SPENT)
            count *= 2

    def _best(self, terms: Array, noise: Array, places: Places, aim: Array) -> _FourierSeries:
        """Try no kinks, then kinks, then kinks that reach far up if the error lies there."""
        count = len(terms)
        band, most = count * self.unit, min(count // 2 + 150, 1000)
        # Where a delay has kinks, a term costs in proportion to its frequency squared.
        tried = [self._checked(terms, noise, _NO_KINKS, 5 if places.smooth else 3)]
        if (tried[0].error > aim).any() and self.start < 0 and self._affordable() > count:
            kinks = places.kinks(band, most, 32 * band if places.smooth else 0)
            tried.append(self._checked(terms, noise, kinks, 7 if places.smooth else 3))
            far = self._mixed(tried[1].far) > self._mixed(tried[1].error) / 8
            if (tried[1].error > aim).any() and far and places.smooth and self._affordable() > 1500:
                octaves = self._octaves_that_matter(count)
                kinks = places.kinks(band, most, band * 2.0 ** (octaves - 2), both_sides=True)
                tried.append(self._checked(terms, noise, kinks, octaves))
        return min(tried, key=lambda series: self._mixed(series.error))

    def _mixed(self, error: Array) -> float:
        weights = self.spectrum.view.weights
        return float(error @ weights[weights > 0])

    @staticmethod
    def _octave(first: int, count: int) -> Array:
        """A fixed sample of the terms in (first, 2 first]; a longer one extends a shorter."""
        rng = np.random.default_rng(first)
        if first <= 2**16:  # no term may come twice, or it would check its own fit
            return first + 1 + rng.permutation(first)[:count]
        return first + 1 + (rng.random(count) * first).astype(np.int64)

    def _octaves_that_matter(self, count: int) -> int:
        firsts = [count << j for j in range(6, 40) if count << j <= self._top / 2]
        if not firsts:
            return 6
        values = self[np.concatenate([self._octave(first, 4) for first in firsts])]
        sizes = np.abs(values).reshape(len(firsts), 4, -1).max(axis=1)
        large = (
            sizes > self.tol / 20 / self.spectrum.view.weights[self.spectrum.view.weights > 0]
        ).any(axis=1)
        return 7 + int(np.flatnonzero(large).max(initial=0))

    def _checked(
        self, terms: Array, noise: Array, kinks: KinkTerms, octaves: int
    ) -> _FourierSeries:
        """Fit the kinks to half of a sample of later terms; the other half shows the error."""
        count = len(terms)
        firsts = [count << j for j in range(octaves) if j == 0 or count << j <= self._top / 2]
        # An octave needs more terms than it has kinks to tell apart.
        own = np.histogram(np.abs(kinks.rates) / self.unit, [*firsts, math.inf])[0]
        least = [64, 48, 32, 16] if len(kinks) else [32, 32, 16, 8]
        sizes = np.pad(least, (0, len(firsts)), "edge")[: len(firsts)] + 2 * own
        sizes = np.maximum(sizes, len(kinks) // 2 ** np.arange(len(firsts)))
        samples = [self._octave(first, size) for first, size in zip(firsts, sizes, strict=True)]
        self[np.concatenate(samples)]
        masses = np.zeros((0, terms.shape[1]))
        if len(kinks):
            dense = np.random.default_rng(0).permutation(np.arange(count // 2, count) + 1)[:1000]
            k = np.concatenate([dense, *(sample[::2] for sample in samples)])
            masses = kinks.fitted(k * self.unit, self[k], np.minimum(k / count, 1.5) ** 3)
            samples = [sample[1::2] for sample in samples]

        error = 2e-15 * np.abs(masses).sum(axis=0)
        for first, k in zip(firsts, samples, strict=True):
            left = np.abs(self[k] - kinks.sum(k * self.unit, masses))
            error += first * (left / k[:, None]).mean(axis=0)  # 4 / π of it at the very most
        error += (far := 2 * np.sqrt((left**2).mean(axis=0)))
        # The transform does not grow beyond the sample, so kinks that do are wrong there.
        allowed = 1.5 * np.abs(self[k]).mean(axis=0)
        for octave in range(1, 13 if len(kinks) else 0):
            later = np.abs(kinks.sum(self._octave(firsts[-1] << octave, 24) * self.unit, masses))
            error += np.maximum(later.mean(axis=0) - allowed, 0)
        # The transform of a law that is nearly on a lattice comes back, in peaks that may be too
        # narrow to be sampled. They cannot add more than the mass within one wavelength.
        if self.spectrum.events.numbers(self.spectrum.view.t).sum() > 30:
            error += _peak(terms) * math.exp(
                -((count * self.unit * self.spectrum.blur[0]) ** 2) / 4
            )
        terms = terms - kinks.sum(np.arange(1, count + 1) * self.unit, masses)
        return _FourierSeries(terms, error, far, noise, kinks, masses)

    def curve(self, series: _FourierSeries) -> Curve:
        """P(Z > x) on the window."""
        kinks, count = series.kinks, len(series.terms)
        panels, k = fft.next_fast_len(count + 1), np.arange(1, count + 1)[:, None]
        waves = series.terms * np.exp(-1j * k * self.unit * self.start) / (1j * math.pi * k)
        shifts = np.exp(-2j * math.pi / panels * k * gauss_legendre()[0])
        spectra = np.pad(waves.T[..., None] * shifts, ((0, 0), (1, 0), (0, 0)))
        values = fft.fft(spectra, panels, axis=1).real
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
        whole = Estimate(survival, series.noise, self.spectrum.worst.stop)
        whole = whole.widened(series.error, series.stop)
        return Curve(survival, self.atom, np.unique(kinks.places[kinks.orders == 0]), *whole[1:])


def _peak(terms: Array) -> Array:
    """The most mass within the shortest wavelength."""
    return 2 * np.abs(fft.irfft(np.vstack([terms[:1].real, terms]).conj(), axis=0)).max(axis=0)


def sketch(spectrum: Spectrum, level: float) -> float:
    """A quantile to about 1% of the law's range, for a picture: the law is blurred that much."""
    low, high, _ = next(spectrum.windows())
    window, k = _Window(spectrum, low - (high - low) / 20, high, spectrum.tol), np.arange(1, 97)
    terms, none = window[k] * np.exp(-8 * (k[:, None] / len(k)) ** 4), 0 * window.atom
    x, weights = np.linspace(low, high, 2000), spectrum.view.weights
    tails = window.curve(_FourierSeries(terms, none, none, none)).sf(x) @ weights[weights > 0]
    return float(x[np.argmax(tails <= 1 - level)])


def invert(spectrum: Spectrum, tol: float) -> Curve:
    """Widen the window until its margins are empty and the law on it has the right mean."""
    for attempt, (low, high, mean) in enumerate(spectrum.windows()):
        window = _Window(spectrum, low, high, tol)
        if (series := window.series(attempt >= _MOST_WINDOWS)) is None:
            continue
        curve = window.curve(series)
        ends = curve.shape(np.array([low - _MARGIN * window.period / 4, high]))
        shift = curve.survival.integral() - mean
        stray = np.maximum(np.abs(ends[:, 0] - 1 + window.atom), np.abs(ends[:, 1]))
        stray = np.maximum(stray, (np.abs(shift) - spectrum.tol * mean) / window.period)
        is_inside = (stray <= np.maximum(tol / 10, curve.error)).all()
        if is_inside or attempt >= _MOST_WINDOWS:
            break
    whole = Estimate(curve, curve.error, curve.stop)
    whole = whole.widened(2 * stray, curve.stop if is_inside else Stop.TAIL)
    return replace(curve, error=np.minimum(whole.error, 1), stop=whole.stop)
