"""The law of an amount that is not confined to a lattice, by its Fourier series on a window."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from semiq._basics.types import Array
from semiq._numerics.edges import merged
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.piecewise import Piecewise, gauss_nodes
from semiq._numerics.refinement import History, Policy, refine
from semiq.models._claims._view import View
from semiq.models._claims._waits import FASTEST
from semiq.models._claims.inversion._kinks import KinkTerms, Places
from semiq.models._claims.inversion._locality import errors_onward, fading
from semiq.models._claims.inversion._screening import FIRST_BAND, Screen, reason
from semiq.models._claims.inversion._spectrum import (
    FIRST_TERMS,
    OnWindow,
    Spectrum,
)
from semiq.models._claims.inversion._window import Window, at_nodes, enclosed_curve
from semiq.models._engine.curve import Curve

_SHARE = 30  # each term gets this part of the tolerance
_SECONDS = 8.0  # of estimated work, after which a warning is better than more terms
_MOST_TERMS = 2**16
_FAR_TERM = 2**30  # tells atoms apart down to 1e-9 of the window, and has seven digits of phase
_DEVIATIONS = 4  # standard ones, which the worst of a thousand masses hardly passes
_MOST_CELLS = 2**19  # terms by columns; the curve takes 16 complex numbers for each
_MOST_KINKS = 1000  # their fit takes the cube of their number
_TERMS_AN_ATOM = 2  # so that the fit of the heaviest atoms costs about as much as the series
_BLUR_ERROR = 0.6  # of the mass within a wavelength: half of a jump, and Gibbs's overshoot
_LEAST_BLUR = 4e-5  # that a screened series aims at; its curve takes a panel for each wave
_NO_ATOM = 1e-12  # if so little lies at 0, claims are too many for any atom to be heavy
_PROVEN_TERMS = 4  # times those affordable, as a proof spares all the sampling
_WORTH_PROVING = 1e-4  # a proof that leaves more is worse than a sample
# Below this many terms more are cheap, and the aim is a tenth of `tol` rather than two thirds.
_CHEAP_TERMS, _CHEAP_AIM, _DEAR_AIM = 2048, 10, 1.5
_POLICY = Policy(most_rounds=20)  # it is `_MOST_TERMS` that ends the doubling
# A series has stalled if, with so many terms, two doublings have not halved its error.
_STALLED_TERMS = 4096
# Or if, with so many, this share of the error lies beyond the sample and a doubling gained little:
# more terms do nothing for a singularity that is rougher than any term sampled.
_ROUGH_TERMS, _FAR_SHARE = 1024, 0.3
# Or if it has spent this part of `_SECONDS`. Where a delay has kinks the next terms cost far more.
_SMOOTH_PART, _KINKED_PART = 1.5, 4
# The octaves sampled: for smooth delays without and with kinks taken out, and for other delays.
_PLAIN_OCTAVES, _KINK_OCTAVES, _DEAR_OCTAVES = 5, 7, 3
_FAR_WORK = 1500  # terms that must be affordable before the far octaves are searched
# The terms sampled in the first octaves; the last is for all later ones. Half fit the kinks.
_SAMPLES, _SAMPLES_WITH_KINKS = [32, 32, 16, 8], [64, 48, 32, 16]
_LATER_OCTAVES, _LATER_SAMPLE = 12, 24  # on which the fitted kinks must not outgrow the transform
_FAR_SAMPLE = 4  # terms of every other octave up to the last
_UNSETTLED = 1.5  # where terms fall slowly, their sample has been seen to be an eighth short
_MANY_CLAIMS = 30  # with more, the transform's returns are too narrow to be sampled
_SKETCH_TERMS, _SKETCH_POINTS = 96, 2000  # resolve a hundredth of the range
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
    is_local: bool = False  # whether `error` lies at kinks, and may miss a tolerance there alone


class _SeriesWindow(Window):
    """One series for the whole window."""

    def _terms(self, k: Array) -> tuple[Array, Array]:
        """These terms, and their `noise`."""
        return self[k], self.noise(k, self.errors(k))

    def _affordable(self) -> float:
        return min(_SECONDS / self.spectrum.work, _MOST_TERMS, _MOST_CELLS / len(self.atom))

    def series(self, last_try: bool) -> _FourierSeries | None:
        """None if the first terms show that the law goes on beyond the window."""
        if proven := self._proven():
            return proven
        if self.leaks() and not last_try:
            return None
        return self._sampled() if self.spectrum.events.discount else self._smoothed()

    def _smoothed(self) -> _FourierSeries:
        """For a law of too many atoms: the heaviest are taken out, and the others blurred."""
        k = np.arange(1, max(int(min(self._affordable() / 2, 10 / self.tol)), FIRST_TERMS) + 1)
        if self.mixed(self.atom) <= _NO_ATOM and (screened := self._screened_far()):
            return screened
        terms, noise = self._terms(k)
        kinks, masses, misfit = _NO_KINKS, np.zeros((0, len(noise))), np.zeros(len(noise))
        if self.start < 0 and self.mixed(self.atom) > _NO_ATOM:
            kinks = self._places().atoms(min(len(k) // _TERMS_AN_ATOM, _MOST_KINKS))
            masses, misfit = self._masses(kinks)
        terms = terms - kinks.sum(k * self.unit, masses)
        error = _BLUR_ERROR * _peak(terms) + misfit
        return _FourierSeries(terms, error, 0 * noise, noise, kinks, masses, Stop.ATOMS)

    def _screened_far(self) -> _FourierSeries | None:
        """Among very many claims the transform only comes back in rare peaks, so the series can be
        far longer than its terms that are computed."""
        in_one_wave = FIRST_TERMS * _peak(self[np.arange(1, FIRST_TERMS + 1)])
        top = int(_BLUR_ERROR * self.mixed(in_one_wave) / max(self.tol / 2, _LEAST_BLUR))
        if (found := self._screened(top := max(top, FIRST_TERMS))) is None:
            return None
        terms, rest, noise = found
        error = rest + _BLUR_ERROR * _peak(terms) * len(terms) / top
        return _FourierSeries(terms, error, 0 * noise, noise, stop=Stop.ATOMS)

    def _screened(self, top: int) -> tuple[Array, Array, Array] | None:
        """The terms up to `top` that matter, what the others may add, and the noise."""
        screen = Screen(self.spectrum, self.period, top)
        needed, rest = screen.needed(_PROVEN_TERMS * self._affordable(), self._affordable() / 2)
        if self.mixed(rest) > _WORTH_PROVING or needed[-1] > _MOST_CELLS / len(self.atom):
            return None
        terms = np.zeros((needed[-1], len(self.atom)), complex)
        found, unseen = screen.values(needed)
        terms[needed - 1] = np.where(found.value, found.value - self.atom, 0)
        return terms, rest + unseen, self.noise(needed, found.errors)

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
        top = max(int(min(1.5 / least / self.unit, self.top / 2.1, 2**40)), 2 * FIRST_BAND)
        ends = np.array([top, 2 * top]) * self.unit
        last, error = self.spectrum.bound(ends[:1], ends[1:])
        if (last > np.maximum(self.spectrum.tol, 2 * error)).any():
            return None
        if (found := self._screened(top)) is None:
            return None
        terms, rest, noise = found
        far = 2 * (np.abs(last[0]) + error[0])
        return _FourierSeries(terms, rest + far, far, noise, stop=reason(self.spectrum, rest))

    def _sampled(self) -> _FourierSeries:
        """Double the terms until a sample of the later ones is small, with the kinks taken out."""
        places, tried = self._places(), list[_FourierSeries]()

        def solve(count: int) -> tuple[_FourierSeries, Array]:
            terms, noise = self._terms(np.arange(1, count + 1))
            is_cheap = count < min(_CHEAP_TERMS, self._affordable() / 8)
            aim = np.maximum(self.tol / (_CHEAP_AIM if is_cheap else _DEAR_AIM), noise)
            tried.append(self._best(terms, noise, places, aim))
            return tried[-1], aim

        def doubled(last: object, history: History[int]) -> int | Stop:
            if self._has_stalled(tried, places):
                return Stop.KINKS
            count = 2 * history.meshes[-1]
            return Stop.TERMS_SPENT if count > min(self._affordable(), self.top / 2) else count

        found = refine(
            FIRST_TERMS, solve, lambda last: (last[0].error / last[1]).max(), doubled, 1, _POLICY
        )
        if found.stop is Stop.CONVERGED:
            return tried[-1]
        best = min(tried, key=lambda series: self.mixed(series.error))
        return replace(
            best, error=_UNSETTLED * best.error, stop=found.stop, is_local=not self._may_return()
        )

    def _may_return(self) -> bool:
        """The transform of a law that is nearly on a lattice comes back, in peaks that may be too
        narrow to be sampled."""
        return bool(self.spectrum.events.numbers(self.spectrum.view.t).sum() > _MANY_CLAIMS)

    def _has_stalled(self, tried: list[_FourierSeries], places: Places) -> bool:
        count, errors = len(tried[-1].terms), [self.mixed(series.error) for series in tried]
        if count >= _STALLED_TERMS and errors[-1] > errors[-3] / 2:
            return True
        far = self.mixed(tried[-1].far)
        if count >= _ROUGH_TERMS and far > _FAR_SHARE * errors[-1] > errors[-2] / 5:
            return True
        part = _SMOOTH_PART if places.smooth else _KINKED_PART
        return self.spent > _SECONDS / part

    def _best(self, terms: Array, noise: Array, places: Places, aim: Array) -> _FourierSeries:
        """Try no kinks, then kinks, then kinks that reach far up if the error lies there."""
        count = len(terms)
        band, most = count * self.unit, min(count // 2 + 150, _MOST_KINKS)
        # Where a delay's kinks are followed, a term costs in proportion to its frequency squared.
        is_cheap = places.smooth or (self.spectrum.can_average and not places.has_atoms)
        plain, kinked = (_PLAIN_OCTAVES, _KINK_OCTAVES) if is_cheap else (_DEAR_OCTAVES,) * 2
        tried = [self._checked(terms, noise, _NO_KINKS, plain)]
        if (tried[0].error > aim).any() and self.start < 0 and self._affordable() > count:
            kinks = places.kinks(band, most, band * 2 ** (kinked - 2) if is_cheap else 0)
            tried.append(self._checked(terms, noise, kinks, kinked))
            far = self.mixed(tried[1].far) > self.mixed(tried[1].error) / 8
            is_affordable = is_cheap and self._affordable() > _FAR_WORK
            if (tried[1].error > aim).any() and far and is_affordable:
                octaves = self._octaves_that_matter(count)
                kinks = places.kinks(band, most, band * 2.0 ** (octaves - 2), both_sides=True)
                tried.append(self._checked(terms, noise, kinks, octaves))
        return min(tried, key=lambda series: self.mixed(series.error))

    @staticmethod
    def _octave(first: int, count: int) -> Array:
        """A fixed sample of the terms in (first, 2 first]; a longer one extends a shorter."""
        rng = np.random.default_rng(first)
        if first <= 2**16:  # no term may come twice, or it would check its own fit
            return first + 1 + rng.permutation(first)[:count]
        return first + 1 + (rng.random(count) * first).astype(np.int64)

    def _octaves_that_matter(self, count: int) -> int:
        firsts = [count << j for j in range(_KINK_OCTAVES - 1, 40) if count << j <= self.top / 2]
        if not firsts:
            return _KINK_OCTAVES - 1
        values = self[np.concatenate([self._octave(first, 4) for first in firsts])]
        sizes = np.abs(values).reshape(len(firsts), 4, -1).max(axis=1)
        large = (
            sizes > self.tol / 20 / self.spectrum.view.weights[self.spectrum.view.weights > 0]
        ).any(axis=1)
        return _KINK_OCTAVES + int(np.flatnonzero(large).max(initial=0))

    def _checked(
        self, terms: Array, noise: Array, kinks: KinkTerms, octaves: int
    ) -> _FourierSeries:
        """Fit the kinks to half of a sample of later terms; the other half shows the error."""
        count = len(terms)
        firsts = [count << j for j in range(octaves) if j == 0 or count << j <= self.top / 2]
        # An octave needs more terms than it has kinks to tell apart.
        own = np.histogram(np.abs(kinks.rates) / self.unit, [*firsts, math.inf])[0]
        least = _SAMPLES_WITH_KINKS if len(kinks) else _SAMPLES
        sizes = np.pad(least, (0, len(firsts)), "edge")[: len(firsts)] + 2 * own
        sizes = np.maximum(sizes, len(kinks) // 2 ** np.arange(len(firsts)))
        samples = [self._octave(first, size) for first, size in zip(firsts, sizes, strict=True)]
        self[np.concatenate(samples)]
        masses = np.zeros((0, terms.shape[1]))
        if len(kinks):
            dense = np.random.default_rng(0).permutation(np.arange(count // 2, count) + 1)[
                :_MOST_KINKS
            ]
            k = np.concatenate([dense, *(sample[::2] for sample in samples)])
            masses = kinks.fitted(k * self.unit, self[k], np.minimum(k / count, 1.5) ** 3)
            samples = [sample[1::2] for sample in samples]

        error = 2e-15 * np.abs(masses).sum(axis=0)
        for first, k in zip(firsts, samples, strict=True):
            left = np.abs(self[k] - kinks.sum(k * self.unit, masses))
            left += self.errors(k) * (k[:, None] * self.unit > self.spectrum.exact_reach)
            error += first * (left / k[:, None]).mean(axis=0)  # 4 / π of it at the very most
        error += (far := 2 * np.sqrt((left**2).mean(axis=0)))
        if len(kinks):
            beyond = self._beyond(firsts[-1], k, kinks, masses)
            error, far = error + beyond, far + beyond
        if self._may_return():  # by no more than the mass within one wavelength
            error += _peak(terms) * math.exp(
                -((count * self.unit * self.spectrum.blur[0]) ** 2) / 4
            )
        terms = terms - kinks.sum(np.arange(1, count + 1) * self.unit, masses)
        return _FourierSeries(terms, error, far, noise, kinks, masses)

    def _beyond(self, first: int, sample: Array, kinks: KinkTerms, masses: Array) -> Array:
        """What the kinks miss after the last octave sampled, which begins at `first`.

        Over a few octaves they can pass for a peak that is far narrower, and of another shape.
        """
        error, height = np.zeros(len(self.atom)), np.abs(self[sample]).mean(axis=0)
        if not self._samples_far:
            error += np.minimum(self.spectrum.unresolved(2 * first * self.unit), 2 * height)
        # The transform does not grow beyond the sample, so kinks that do are wrong there.
        for octave in range(1, _LATER_OCTAVES + 1):
            later = kinks.sum(self._octave(first << octave, _LATER_SAMPLE) * self.unit, masses)
            error += np.maximum(np.abs(later).mean(axis=0) - 1.5 * height, 0)
        if self._samples_far and (firsts := self._far_octaves(first)):
            k = np.concatenate([self._octave(own, _FAR_SAMPLE) for own in firsts])
            left = np.abs(self[k] - kinks.sum(k * self.unit, masses)) - 2 * self.errors(k)
            error += left.clip(0).reshape(len(firsts), _FAR_SAMPLE, -1).mean(axis=1).sum(axis=0)
        return error

    @property
    def _samples_far(self) -> bool:
        """Whether a term costs the same at any frequency."""
        return self.spectrum.reach * self.spectrum.events.sizes.max() > FASTEST / 2

    def _far_octaves(self, first: int) -> list[int]:
        """The first terms of every other one after `first`, the same ones for any `first`."""
        return [4**j for j in range(30) if first < 4**j <= self.top / 2]

    def _spared(self, series: _FourierSeries, error: Array) -> Piecewise:
        """As for a `Curve`. Kinks that are sharper than any term are not trusted."""
        k, kinks = np.arange(1, len(series.terms) + 1), series.kinks
        whole = self.waves(k, self[k])
        spared = error - errors_onward(self.waves(k, series.terms), whole, error)
        edges = self.start + self.period * np.linspace(0, 1, len(spared) + 1)
        is_sharp = (np.abs(kinks.rates) > k[-1] * self.unit) | (kinks.orders == 0)
        spared[edges[:-1] <= kinks.places[is_sharp].max(initial=-math.inf)] = 0
        return Piecewise(edges, spared.T[..., None])

    def curve(self, series: _FourierSeries) -> Curve:
        """P(Z > x) on the window."""
        kinks, count = series.kinks, len(series.terms)
        panels, k = fft.next_fast_len(count + 1), np.arange(1, count + 1)
        waves, error, spared = self.waves(k, series.terms), series.error, None
        if series.is_local:
            kept = fading(count)
            error = error + 2 * (np.abs(waves) * (1 - kept)).sum(axis=0)
            waves, spared = waves * kept, self._spared(series, error)
        values = at_nodes(k, waves, panels).real
        edges = self.start + self.period * np.arange(panels + 1) / panels
        shape, level = Piecewise.from_values(edges, values), 1 - self.atom
        if len(kinks):
            inner = kinks.edges(self.period / panels)
            edges = merged(edges, inner[(inner > edges[0]) & (inner < edges[-1])])
        x = gauss_nodes(edges[:-1], edges[1:])[0].ravel()
        values, end = values.reshape(len(values), -1), waves.sum(axis=0).real
        if len(kinks) and series.masses is not None:
            above = kinks.above(np.append(x, edges[-1]), series.masses, self.period)
            values = shape(x)
            values += above[:-1].T
            level, end = level - series.masses.sum(axis=0), end + above[-1]
        values += np.outer(level, (edges[-1] - x) / self.period) - end[:, None]
        survival = Piecewise.from_values(edges, values.reshape(len(values), len(edges) - 1, -1))
        whole = Estimate(survival, series.noise, self.spectrum.worst.stop)
        whole = whole.widened(error, series.stop)
        atoms = np.unique(kinks.places[kinks.orders == 0])
        return Curve(survival, self.atom, atoms, whole.error, whole.stop, spared)


def _peak(terms: Array) -> Array:
    """The most mass within the shortest wavelength."""
    return 2 * np.abs(fft.irfft(np.vstack([terms[:1].real, terms]).conj(), axis=0)).max(axis=0)


def series_spectrum(view: View, tol: float) -> Spectrum:
    return Spectrum(view, tol / _SHARE)


def sketch(spectrum: Spectrum, level: float) -> float:
    """A quantile to about 1% of the law's range, for a picture: the law is blurred that much."""
    low, high, _ = next(spectrum.windows())
    window = _SeriesWindow(spectrum, low - (high - low) / 20, high, spectrum.tol)
    k = np.arange(1, _SKETCH_TERMS + 1)
    terms, none = window[k] * np.exp(-8 * (k[:, None] / len(k)) ** 4), 0 * window.atom
    x, weights = np.linspace(low, high, _SKETCH_POINTS), spectrum.view.weights
    tails = window.curve(_FourierSeries(terms, none, none, none)).sf(x) @ weights[weights > 0]
    return float(x[np.argmax(tails <= 1 - level)])


def by_series(spectrum: Spectrum, tol: float) -> Curve:
    """The law, within `tol` if that can be afforded."""

    def on_window(low: float, high: float, is_last: bool) -> OnWindow[Curve] | None:
        window = _SeriesWindow(spectrum, low, high, tol)
        series = window.series(is_last)
        return None if series is None else window.judged(window.curve(series))

    return enclosed_curve(spectrum, on_window, tol)
