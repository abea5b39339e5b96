"""The characteristic function of an amount, and the frequencies at which it is negligible."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import index_ranges
from semiq._numerics.estimate import Estimate, Stop
from semiq.models._claims._marks import Modulus, Transform
from semiq.models._claims._view import View
from semiq.models._claims._worth import Worth

FIRST_BAND = 32  # frequencies that are always computed
_MOST_WINDOWS = 12  # widenings, after which a window is over a thousand times the first
_ROUGHEST_TOL = 1e-4  # a first window for a rougher one would only have to be widened
_LOWER, _HIGHER = 0.5, 0.8  # the shares of its width that a window gains at each end
# A window's ends are rounded to about this share of its width. The moments' last digit varies from
# run to run, and the farthest terms, with phases of 1e9, would carry it into a probability.
_GRAIN = 2.0**-20
_NOBODY = -1e3  # exp(-1000 N) is 1 if N = 0, and else underflows
LEFT_OUT = 6  # times the `tol` of a value, which is a fifth of a probability's
_FAINT_RANGE = 0.01  # times that `tol`: hundreds of such ranges can be left out
_FAINT_FLOOR = 1e-5  # a bound above this is cut whether or not the last cut lowered it
_SHORT = 48  # a range of fewer frequencies is not cut
_PARTS = 6  # a longer one is cut into so many, and each is tried
_FAINT_ATOM = 1e-3  # of a delay; a heavier one makes a claim's transform turn with its age
_TRIAL_TAILS = np.array([0.99, 0.9, 0.7, 0.4, 0.1, 0.03, 0.01])  # the delay's, at the ages sampled
_BOUND_TOL = 1e-3  # as a share of a bound, which need only be of the right size
_GAPS = 8  # between the frequencies sampled in a range
# A window spans 15 deviations or more, so a normal peak of the transform falls to a half at most
# within half of this many terms. Peaks that are so many times their samples are allowed for.
_STRIDE, _PEAK = 6, 4
_LAST_FALL = 100  # in a table, later terms count as much as this one
_POLL = 32  # frequencies, which tell a large share from a small one

Found = TypeVar("Found")


@dataclass(frozen=True)
class OnWindow(Generic[Found]):
    """A law as it came out on one window. Arrays are by column."""

    law: Found
    error: Array | float
    stop: Stop
    at_ends: Array  # the probability found in the margins, which should be empty
    mean: Array
    width: float


class Spectrum:
    """E[exp(iωZ) | state] for the sum Z of the view's lines, each to about `tol`."""

    def __init__(self, view: View, tol: float):
        self.view, self.events, self.tol = view, view.events, tol
        # A late term hardly moves a sum of probabilities, but a table cuts its ripple off at 0.
        self._is_table = self.events.discount == 0
        self.work = 0.0  # about how many seconds the last points took, each
        self.spent = 0.0  # and all of them together
        self.worst = Estimate(0.0, 0.0)  # the largest error so far, and its reason

    def _given_state(self, marks: Transform) -> tuple[Array, Array]:
        answer = self.view.solve(marks, self.tol)
        values, error, stop = self.view.given_state(answer)
        if error.max() > self.worst.error:
            self.worst = Estimate(0.0, error.max(), stop)
        self.work, self.spent = answer.work, self.spent + answer.work * len(marks)
        return values[:, 0], error[:, 0]

    def __call__(self, frequencies: Array) -> tuple[Array, Array]:
        """Values and errors, of shape (frequencies, columns)."""
        return self._given_state(Transform(self.events, 1j * frequencies))

    @cached_property
    def at_zero(self) -> tuple[Array, Array]:
        """P(Z = 0 | state), and its error."""
        if self.view.is_long_run and any(
            worth.law.mean() == math.inf for worth in self.events.used
        ):
            none = np.zeros(np.count_nonzero(self.view.weights))
            return none, none
        counted = self.events.undiscounted(np.sign(self.events.sizes))
        values, error = self._given_state(Transform(counted, np.array([_NOBODY])))
        return values[0].clip(0, 1), error[0]

    def windows(self) -> Iterator[tuple[float, float, Array]]:
        """Ever wider ranges that may hold the law, each with the means that it must reproduce."""
        marks = self.view.moments([3])
        moments = self.view.given_state(self.view.solve(marks, self.tol)).value[0]
        mean, variance = moments[1], np.maximum(moments[2] - moments[1] ** 2, 0)
        lean = (moments[3] - 3 * mean * variance - mean**3) / np.maximum(variance, 1e-300)
        # Cornish and Fisher's first correction to a normal quantile.
        z, spread = 1 + math.sqrt(-2 * math.log(min(self.tol, _ROUGHEST_TOL))), np.sqrt(variance)
        low = (mean - z * spread + np.clip(z * z / 6 * lean, -z * spread, 0)).min() * marks.unit
        high = (mean + z * spread + np.clip(z * z / 6 * lean, 0, 2 * z * spread)).max() * marks.unit
        claim = self.events.largest
        low, high = low - 2 * claim, high + 2 * claim
        step = _GRAIN * claim * 2 ** np.ceil(np.log2((high - low) / claim))
        low, high = step * np.rint(low / step), step * np.rint(high / step)
        while True:
            yield max(low, 0), high, mean * marks.unit
            low, high = low - _LOWER * (high - low), high + _HIGHER * (high - max(low, 0))

    def enclosed(
        self, on_window: Callable[[float, float, bool], OnWindow[Found] | None], tol: float
    ) -> Estimate:
        """The law on the first window whose margins are empty, and on which it has the right mean.

        `on_window(low, high, is_last)` may give None for one that is plainly too narrow.
        """
        for attempt, (low, high, mean) in enumerate(self.windows()):
            if (found := on_window(low, high, is_last := attempt >= _MOST_WINDOWS)) is None:
                continue
            shift = (np.abs(found.mean - mean) - self.tol * mean) / found.width
            stray = np.maximum(found.at_ends, shift)
            if (is_inside := (stray <= np.maximum(tol / 10, found.error)).all()) or is_last:
                break
        assert found is not None
        whole = Estimate(found.law, found.error, found.stop)
        return whole.widened(2 * stray, found.stop if is_inside else Stop.TAIL)

    def needed(self, period: float, top: int, most: float, enough: float) -> tuple[Array, Array]:
        """The k in [1, top] at which to compute the value at 2πk / period, and by column the most
        that the others can add to a probability, which is the sum of their moduli over k.

        That is within `tol` if `most` will do, and else as small as `enough` can make it.
        """
        lows, highs, sums = self._ranges(period, top, most)
        counts, allowed = highs - lows + 1, LEFT_OUT * self.tol
        sizes = sums.value.max(axis=1)
        would_ripple = self._is_table & (sizes > self.tol * _harmonic(lows, highs))
        rank = np.lexsort([sizes / counts, would_ripple])
        kept = np.append(counts[rank][::-1].cumsum()[::-1], 0) + min(top, FIRST_BAND)
        totals = sums.value[rank].cumsum(axis=0).max(axis=1)
        skipped = np.count_nonzero((totals <= allowed) & ~would_ripple[rank])
        if kept[skipped] > most:
            skipped = max(skipped, np.count_nonzero(kept[:-1] > enough))
        rest = (sums.value + sums.error)[rank[:skipped]].sum(axis=0)
        used = rank[skipped:]
        later = index_ranges(lows[used], highs[used] + 1)[1]
        return np.append(np.arange(1, min(top, FIRST_BAND) + 1), np.sort(later)), rest

    def screened(self, k: Array, period: float) -> tuple[Estimate, Array]:
        """The values at these rising k, and by column about the most that those left at 0 can add
        to a probability.

        A bound ignores that the number of claims is random, so most of the values that it lets
        through are negligible too. Those between two negligible ones are taken to be so.
        """
        is_end = (np.diff(k, prepend=-1) > 1) | (np.diff(k, append=k[-1] + 2) > 1)
        is_known = is_end | (k % _STRIDE == 0) | (k < _STRIDE)
        errors = np.zeros((len(k), len(self.at_zero[0])))
        values = errors.astype(complex)
        values[is_known], errors[is_known] = self(k[is_known] * (2 * math.pi / period))
        heights, after = (np.abs(values) + errors)[is_known], is_known.cumsum()[~is_known]
        falls = np.minimum(k[~is_known, None], _LAST_FALL if self._is_table else math.inf)
        sizes = _PEAK * np.maximum(heights[after - 1], heights[after]) / falls
        rank = np.argsort(sizes.max(axis=1))
        totals = sizes[rank].cumsum(axis=0).max(axis=1)
        skipped = np.count_nonzero(totals <= LEFT_OUT * self.tol / 2)
        if len(wanted := np.sort(np.flatnonzero(~is_known)[rank[skipped:]])):
            values[wanted], errors[wanted] = self(k[wanted] * (2 * math.pi / period))
        return Estimate(values, errors), sizes[rank[:skipped]].sum(axis=0)

    def share_above(self, level: float, period: float, top: int) -> float:
        """About how many of the bounds at 2πk / period, for k up to `top`, exceed the level."""
        sample = np.random.default_rng(0).integers(1, top + 1, _POLL) * (2 * math.pi / period)
        return float(np.mean(self.bound(sample, sample)[0].max(axis=1) > level))

    def reason(self, rest: Array) -> Stop:
        """For an error that `needed` left."""
        return Stop.TERMS_SPENT if rest.min() > 2 * LEFT_OUT * self.tol else self.worst.stop

    def _ranges(self, period: float, top: int, most: float) -> tuple[Array, Array, Estimate]:
        """Ranges of k beyond the first band, with a bound on Σ modulus / k over each, by column.

        They are cut and cut again until `Modulus` proves them negligible, or `most` are too few.
        """
        edges = np.append(FIRST_BAND * 2 ** np.arange(max(math.log2(top / FIRST_BAND), 0)), top)
        lows, highs = edges[:-1].astype(np.int64) + 1, edges[1:].astype(np.int64)
        done = [(lows[:0], highs[:0], *np.zeros((2, 0, len(self.at_zero[0]))))]
        before = np.full(len(lows), np.inf)  # the bound on the range that each was cut from
        while len(lows):
            bounds, errors = self.bound(*(k * (2 * math.pi / period) for k in (lows, highs)))
            shares = _harmonic(lows, highs)
            sizes = np.maximum(np.abs(bounds) - 2 * errors, 0).max(axis=1)
            is_open = (sizes > self.tol / 2) & (sizes * shares > _FAINT_RANGE * self.tol)
            # A faint bound that cutting did not lower is the chance of a spell with few claims.
            is_open &= (highs - lows >= _SHORT) & ((sizes > _FAINT_FLOOR) | (sizes < before / 2))
            is_open &= _PARTS * np.count_nonzero(is_open) <= most
            sums = np.abs(bounds) * shares[:, None], errors * shares[:, None]
            done.append(tuple(part[~is_open] for part in (lows, highs, *sums)))
            steps = (highs - lows + 1)[is_open, None] * np.arange(_PARTS + 1) // _PARTS
            cuts, before = lows[is_open, None] + steps, sizes[is_open].repeat(_PARTS)
            lows, highs = cuts[:, :-1].ravel(), cuts[:, 1:].ravel() - 1
        lows, highs, values, errors = map(np.concatenate, zip(*done, strict=True))
        return lows, highs, Estimate(values, errors)

    def bound(self, lows: Array, highs: Array) -> tuple[Array, Array]:
        """A bound on the modulus over each range of frequencies, and its error."""
        sizes = self.events.sizes
        brackets = np.zeros((len(lows), 2, *sizes.shape))
        for line in range(sizes.shape[1]):
            for worth, kinds in self.events.claims(line):
                distinct, where = np.unique(sizes[kinds, line], return_inverse=True)
                own = _brackets(worth, np.outer(lows, distinct), np.outer(highs, distinct))
                brackets[:, :, kinds, line] = own.swapaxes(0, 1)[..., where]
        answer = self.view.solve(Modulus(self.events, brackets, self.tol), _BOUND_TOL)
        values, errors, _ = self.view.given_state(answer)
        return values[:, 0], errors[:, 0]

    @cached_property
    def blur(self) -> tuple[float, float]:
        """The standard deviation that discounting gives the sum, and the least it gives a claim."""
        events, variance, least = self.events, 0.0, math.inf
        numbers = events.numbers(self.view.t)
        for line in range(events.sizes.shape[1]):
            for worth, kinds in events.claims(line):
                each = events.sizes[kinds, line] * worth.spread(self.view.t)
                variance += numbers[kinds, line] @ each**2
                least = min(least, each.min())
        return math.sqrt(variance), least


def _harmonic(lows: Array, highs: Array) -> Array:
    """Just over Σ 1 / k for each range."""
    return np.log((highs + 0.5) / (lows - 0.5))


def _brackets(worth: Worth, lows: Array, highs: Array) -> Array:
    """The least 1 - Re χ and 1 - |χ|² over each range of z, for χ = E[exp(izU) | outstanding]."""
    if worth.discount == 0:
        revives = np.floor(highs / (2 * math.pi)) * (2 * math.pi) >= lows
        turn = 2 * np.minimum(np.sin(lows / 2) ** 2, np.sin(highs / 2) ** 2)
        return np.array([np.where(revives, 0, turn), np.zeros_like(lows)])
    law = worth.law
    values, probs = law._atoms()
    if probs[values > 0].max(initial=0) > _FAINT_ATOM or highs.max() > worth.reach:
        return np.zeros((2, *lows.shape))  # χ may turn too fast with the age to be sampled
    ages = np.zeros(1)
    if worth.rate is None:
        ages = np.append(ages, law.isf(law.sf(0) * _TRIAL_TAILS))
    z = np.linspace(lows, highs, _GAPS + 1, axis=-1)
    chi = 1 + (worth.transform(1j * z.ravel(), ages) / law._sf(ages)).reshape(*lows.shape, -1)
    # Between two samples Re χ exceeds both by at most gap² / 8, as |χ''| ≤ 1.
    modulus, slack = np.abs(chi).max(axis=-1).clip(max=1), ((highs - lows) / _GAPS) ** 2 / 8
    return np.array([1 - np.minimum(chi.real.max(axis=-1) + slack, modulus), 1 - modulus**2])
