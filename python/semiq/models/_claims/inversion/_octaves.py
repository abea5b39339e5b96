"""A law with too many kinks to take out, from octaves of its transform on ever shorter ranges.

Discounting blurs a sum the more, the larger it is. So high frequencies are felt at small amounts
alone, and an octave that is felt on a part of the window needs only that part of its terms. What
the last octave added near an amount shows the error there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from semiq._basics.types import Array
from semiq._numerics.edges import merged
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.piecewise import Piecewise, gauss_nodes
from semiq.models._claims._marks import Counted
from semiq.models._claims._view import View
from semiq.models._claims.inversion._single_claims import SingleClaims
from semiq.models._claims.inversion._spectrum import OnWindow, Spectrum
from semiq.models._claims.inversion._window import Window, at_nodes, enclosed_curve
from semiq.models._engine.curve import Curve

BEST_TOL = 2e-5  # that a few seconds can reach
_SHARE = 60  # each term gets this part of the tolerance
_FEWEST_TERMS, _ROUGHER = 2500, 10  # if fewer are affordable, each may err by so many times more
_PROBES = np.geomspace(0.1, 100, 16)  # frequencies, times the deviation of the narrowest peak
_FIRST_TOP = 128  # terms
_WAVES_A_PANEL = 2
_FEWEST_PANELS = 128  # of a range; a kink is felt over some 25 of them
_NEIGHBOURS = 2  # panels on each side, of which the one that changed most counts
_STEEPNESS = 3.5  # erfc(3.5) / 2 is 4e-7
_OF_LAST_OCTAVE = 4  # it changes the tail by 0.22 of a jump, where that errs by half of it
_FEWEST_IN_A_COMB = 6  # claims; the sums of fewer are too uneven to pass for a smooth law
_OF_THE_REST = 0.4  # the share of the work left that one octave may take
_SECONDS = 30.0  # of estimated work, which is several times too high for rough averaged marks
_A_TERM, _A_CELL = 1e-4, 2e-5  # of that work, to keep a term and to sum it for one column
_MOST_CELLS = 2**17  # terms of an octave by columns


def _passed(s: Array) -> Array:
    """From 1 at s ≤ 1 / 2 to 0 at s ≥ 1."""
    return np.select([s <= 0.5, s < 1], [1.0, special.erfc(_STEEPNESS * (4 * s - 3)) / 2])


@dataclass(frozen=True)
class _Range:
    """Some of the panels that a series with terms up to `top` has on the whole window."""

    top: int
    first: int
    panels: int  # a power of 2

    @property
    def stride(self) -> int:
        """Between the terms that it needs."""
        return self.top // _WAVES_A_PANEL // self.panels

    def edges(self, window: Window) -> Array:
        shares = (self.first + np.arange(self.panels + 1)) / (self.panels * self.stride)
        return window.start + window.period * shares

    def finer(self, first: int, panels: int) -> _Range:
        """For the next octave, on so many of these panels from the `first`."""
        return _Range(2 * self.top, 2 * (self.first + first), 2 * panels)


class _Octaves:
    """P(Z > x) with the terms up to the top of `range`. Errors are (columns, panels)."""

    def __init__(self, window: Window, single: SingleClaims):
        self._window, self.range = window, _Range(_FIRST_TOP, 0, _FIRST_TOP // _WAVES_A_PANEL)
        self._single, k = single, np.arange(1, _FIRST_TOP)
        waves = self._waves(k) * _passed(k / _FIRST_TOP)[:, None]
        self.noise = window.noise(k, window.errors(k))
        edges = self.range.edges(window)
        values = at_nodes(k, waves, self.range.panels).real
        x = gauss_nodes(edges[:-1], edges[1:])[0]
        values += np.multiply.outer(1 - window.atom - single.mass, (edges[-1] - x) / window.period)
        self._tail, self.errors = Piecewise.from_values(edges, values), np.ones(values.shape[:2])
        self._done: list[tuple[Array, Array, Array]] = []  # first edges, series, errors
        self.work = 0.0  # about how many seconds a term of the last octave took
        self.left_behind = np.zeros(len(values))  # the largest error outside the range

    def _waves(self, k: Array) -> Array:
        window = self._window
        return window.waves(k, window[k] - self._single.transform(k * window.unit))

    def add(self, first: int, panels: int) -> None:
        """The next octave, on so many of the panels."""
        window, tail = self._window, self._tail
        outside = np.r_[:first, first + panels : self.range.panels]
        self._done.append(
            (tail.edges[outside], tail.coefficients[:, outside], self._felt[:, outside])
        )
        self.left_behind = np.maximum(
            self.left_behind, self.errors[:, outside].max(axis=1, initial=0)
        )
        own = self.range = self.range.finer(first, panels)
        k = np.arange(own.top // 4, own.top, own.stride)
        shares = own.stride * (_passed(k / own.top) - _passed(2 * k / own.top))[:, None]
        added = at_nodes(k // own.stride, self._waves(k) * shares, own.panels)
        added = np.roll(added, -own.first, axis=1)
        beside = self._single.work + _A_TERM + _A_CELL * len(window.atom)
        self.work = window.spectrum.work + beside
        window.spectrum.spent += beside * len(k)
        self.noise = self.noise + 4 / math.pi * (window.errors(k) * shares / k[:, None]).sum(axis=0)
        edges = own.edges(window)
        x = gauss_nodes(edges[:-1], edges[1:])[0]
        values = tail(x.ravel()).reshape(added.shape) + added.real
        self._tail = Piecewise.from_values(edges, values)
        errors = _OF_LAST_OCTAVE * np.abs(added).max(axis=2) + self._unseen(values)
        padded = np.pad(errors, ((0, 0), (_NEIGHBOURS, _NEIGHBOURS)))
        self.errors = sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1).max(axis=2)

    def _unseen(self, values: Array) -> Array:
        """A comb of peaks that is finer than the waves leaves no trace in them. It errs by half of
        one peak, as far as the discount has not blurred them."""
        window, top = self._window, 0.75 * self.range.top * self._window.unit
        within_a_wave = np.ptp(values, axis=2) / (0.75 * _WAVES_A_PANEL)
        below = (1 - window.atom - self._single.mass)[:, None] - values[..., -1]
        return within_a_wave / 2 * _sharpness(window.spectrum, top, self._tail.edges[:-1], below)

    def curve(self) -> Curve:
        window = self._window
        parts = [*self._done, (self._tail.edges[:-1], self._tail.coefficients, self._felt)]
        rank = np.argsort(lows := np.concatenate([part[0] for part in parts]))
        series, errors = (
            np.concatenate([part[k] for part in parts], axis=1)[:, rank] for k in (1, 2)
        )
        own = np.append(lows[rank], window.start + window.period)
        breaks, atoms = self._single.breaks()
        edges = merged(own, breaks[(breaks > own[0]) & (breaks < own[-1])])
        x = gauss_nodes(edges[:-1], edges[1:])[0]
        values = Piecewise(own, series)(x.ravel()) + self._single.sf(x.ravel())
        values -= Piecewise(own, series)(own[-1:])  # the waves leave a constant open
        shape = Piecewise.from_values(edges, values.reshape(-1, *x.shape))
        errors = errors[:, own.searchsorted(x[:, 0]) - 1] + errors[:, -1:]
        errors += self._single.errors(x.mean(axis=1)) + shape.misfit()
        worst = errors.max(axis=1)
        whole = Estimate(0.0, self.noise, window.spectrum.worst.stop).widened(worst, Stop.KINKS)
        spared = Piecewise(edges, (worst[:, None] - errors)[..., None])
        return Curve(shape, window.atom, atoms, whole.error, whole.stop, spared)

    @property
    def _felt(self) -> Array:
        """What lies outside the range is folded into it."""
        return self.errors + self.left_behind[:, None]


def _sharpness(spectrum: Spectrum, frequency: float, amounts: Array, below: Array) -> Array:
    """(columns, amounts): about the most that the discount leaves of a wave, in the sums near each
    amount. `below` is the probability of the smaller sums.

    A claim leaves what an exponential law of its deviation would. At worst all are of the kind that
    leaves the most. And a sum leaves no more than the smaller ones do on average.
    """
    events, (means, deviations) = spectrum.events, spectrum.worths
    left = (1 + (frequency * deviations) ** 2) ** -0.5
    spans = np.array([worth.span(spectrum.view.t) for worth in events.worths])[events.delay_of]
    spans = (spans * (events.sizes > 0))[is_used := events.sizes.any(axis=1)]
    shares = spans / spans.sum(axis=1, keepdims=True)
    claims = np.maximum(
        np.outer(amounts, 1 / (shares * means[is_used]).sum(axis=1)), _FEWEST_IN_A_COMB
    )
    at_worst = np.exp(claims * (shares * np.log(left[is_used])).sum(axis=1)).max(axis=1)
    marks = Counted(events.undiscounted(events.sizes), left[None])
    (mean,), (error,) = spectrum.given_state(marks, averaged=True)
    of_all = np.abs(mean - spectrum.at_zero[0]) + error
    return np.minimum(at_worst, 2 * of_all[:, None] / np.maximum(below, 1e-300))


def octave_spectrum(view: View, tol: float) -> Spectrum:
    return Spectrum(view, max(tol, BEST_TOL) / _SHARE, is_averaged=True)


def by_octaves(spectrum: Spectrum) -> Curve:
    """The law, from an `octave_spectrum`."""
    probes = _PROBES / spectrum.blur[1]  # they make the panels of the ages suit the sharpest peaks
    spectrum(probes)
    if spectrum.work * _FEWEST_TERMS > _SECONDS:  # more and rougher terms will serve better
        spectrum = Spectrum(spectrum.view.fresh(), _ROUGHER * spectrum.tol, is_averaged=True)
        spectrum(probes)
    single, tol = SingleClaims(spectrum), _SHARE * spectrum.tol

    def on_window(low: float, high: float, is_last: bool) -> OnWindow[Curve] | None:
        window = Window(spectrum, low, high, tol)
        return None if window.leaks() and not is_last else window.judged(_summed(window, single))

    return enclosed_curve(spectrum, on_window, tol)


def _summed(window: Window, single: SingleClaims) -> Curve:
    octaves = _Octaves(window, single)
    octaves.add(0, octaves.range.panels)
    while 2 * octaves.range.top <= window.top:
        errors = window.mixed(octaves.errors.T)
        enough = max(
            window.tol / 3, *window.mixed(np.array([octaves.left_behind, octaves.noise / 3]))
        )
        if errors.max() <= enough:
            break
        terms = min(
            _OF_THE_REST * (_SECONDS - window.spectrum.spent) / octaves.work,
            _MOST_CELLS / len(window.atom),
        )
        first, panels, outside = _roughest(errors, enough, terms / _WAVES_A_PANEL)
        if panels * _WAVES_A_PANEL > terms or outside > errors.max() / 2:
            break
        octaves.add(first, panels)
    return octaves.curve()


def _roughest(errors: Array, enough: float, most: float) -> tuple[int, int, float]:
    """The first and the number of the panels to go on with, and the largest error of the others.

    They are the fewest that leave no more than `enough`, or else the `most` allowed.
    """
    before = np.append(0, np.maximum.accumulate(errors))
    after = np.append(np.maximum.accumulate(errors[::-1])[::-1], 0)
    best = 0, len(errors), 0.0
    while (panels := best[1] // 2) >= _FEWEST_PANELS // 2:
        outside = np.maximum(before[:-panels], after[panels:])
        if outside.min() > enough and best[1] <= most:
            break
        best = int(outside.argmin()), panels, float(outside.min())
    return best
