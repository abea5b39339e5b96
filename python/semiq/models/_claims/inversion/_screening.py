"""The frequencies at which the characteristic function of an amount is negligible.

A term k of a Fourier series moves a probability by at most its modulus over k.
"""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array
from semiq._basics.vectorised import index_ranges
from semiq._numerics.estimate import Estimate, Stop
from semiq.models._claims.inversion._spectrum import Spectrum

FIRST_BAND = 32  # frequencies that are always computed
# Times the `tol` of a value, what bounds and samples may each leave out: a fifth and two fifths of
# a probability's `tol`.
LEFT_OUT, _UNSEEN = 6, 12
_FAINT_RANGE = 0.01  # times that `tol`: hundreds of such ranges can be left out
_FAINT_FLOOR = 1e-5  # a bound above this is cut whether or not the last cut lowered it
_SHORT = 48  # a range of fewer frequencies is not cut
_PARTS = 6  # a longer one is cut into so many, and each is tried
# A window spans 15 deviations or more, so a normal peak of the transform falls to a half at most
# within half of this many terms. Peaks that are so many times their samples are allowed for.
_STRIDE, _PEAK = 6, 4
_POLL = 32  # frequencies, which tell a large share from a small one


class Screen:
    """Picks among the frequencies 2πk / period, for k from 1 to `top`."""

    def __init__(self, spectrum: Spectrum, period: float, top: int):
        self._spectrum, self._unit, self._top = spectrum, 2 * math.pi / period, top
        self._tol, self._columns = spectrum.tol, len(spectrum.at_zero[0])

    def needed(self, most: float, enough: float) -> tuple[Array, Array]:
        """The k at which to compute, and by column the most that the others add to a probability.

        That is within `tol` if `most` will do, and else as small as `enough` can make it.
        """
        lows, highs, sums = self._ranges(most)
        counts, first = highs - lows + 1, min(self._top, FIRST_BAND)
        rank = np.argsort(sums.value.max(axis=1) / counts)
        kept = np.append(counts[rank][::-1].cumsum()[::-1], 0) + first
        totals = sums.value[rank].cumsum(axis=0).max(axis=1)
        skipped = np.count_nonzero(totals <= LEFT_OUT * self._tol)
        if kept[skipped] > most:
            skipped = max(skipped, np.count_nonzero(kept[:-1] > enough))
        rest = (sums.value + sums.error)[rank[:skipped]].sum(axis=0)
        used = rank[skipped:]
        later = index_ranges(lows[used], highs[used] + 1)[1]
        return np.append(np.arange(1, first + 1), np.sort(later)), rest

    def values(self, k: Array) -> tuple[Estimate, Array]:
        """The values at these rising k, and by column about the most that those left at 0 can add
        to a probability.

        A bound ignores that the number of claims is random, so most of the values that it lets
        through are negligible too. Those between two negligible ones are taken to be so.
        """
        is_end = (np.diff(k, prepend=-1) > 1) | (np.diff(k, append=k[-1] + 2) > 1)
        is_known = is_end | (k % _STRIDE == 0) | (k < _STRIDE)
        errors = np.zeros((len(k), self._columns))
        values = errors.astype(complex)
        values[is_known], errors[is_known] = self._spectrum(k[is_known] * self._unit)
        heights, after = (np.abs(values) + errors)[is_known], is_known.cumsum()[~is_known]
        sizes = _PEAK * np.maximum(heights[after - 1], heights[after]) / k[~is_known, None]
        rank = np.argsort(sizes.max(axis=1))
        totals = sizes[rank].cumsum(axis=0).max(axis=1)
        skipped = np.count_nonzero(totals <= _UNSEEN * self._tol)
        if len(wanted := np.sort(np.flatnonzero(~is_known)[rank[skipped:]])):
            values[wanted], errors[wanted] = self._spectrum(k[wanted] * self._unit)
        return Estimate(values, errors), sizes[rank[:skipped]].sum(axis=0)

    def count_above(self, level: float) -> float:
        """About how many of the bounds exceed the level."""
        sample = np.random.default_rng(0).integers(1, self._top + 1, _POLL) * self._unit
        bounds = self._spectrum.bound(sample, sample)[0]
        return self._top * float(np.mean(bounds.max(axis=1) > level))

    def _ranges(self, most: float) -> tuple[Array, Array, Estimate]:
        """Ranges of k beyond the first band, with a bound on Σ modulus / k over each, by column.

        They are cut and cut again until a bound proves them negligible, or `most` are too few.
        """
        octaves = np.arange(max(math.log2(self._top / FIRST_BAND), 0))
        edges = np.append(FIRST_BAND * 2**octaves, self._top).astype(np.int64)
        lows, highs = edges[:-1] + 1, edges[1:]
        done = [(lows[:0], highs[:0], *np.zeros((2, 0, self._columns)))]
        before = np.full(len(lows), np.inf)  # the bound on the range that each was cut from
        while len(lows):
            bounds, errors = self._spectrum.bound(lows * self._unit, highs * self._unit)
            shares = np.log((highs + 0.5) / (lows - 0.5))  # just over Σ 1 / k
            sizes = np.maximum(np.abs(bounds) - 2 * errors, 0).max(axis=1)
            is_open = (sizes > self._tol / 2) & (sizes * shares > _FAINT_RANGE * self._tol)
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


def reason(spectrum: Spectrum, rest: Array) -> Stop:
    """For an error that a `Screen` left."""
    return (
        Stop.TERMS_SPENT
        if rest.min() > (LEFT_OUT + _UNSEEN) * spectrum.tol
        else spectrum.worst.stop
    )
