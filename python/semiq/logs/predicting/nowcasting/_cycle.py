"""A pattern that counts by period repeat, such as that of the days of a week."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from semiq._basics.types import Array
from semiq._files._units import DAY
from semiq.logs.predicting.nowcasting._periods import Periods

_USUAL = (5, 7, 24, 168)  # working days, days and hours, for times that are plain numbers
_LONGEST = 168
_FEWEST_TURNS, _MOST_TURNS = 2, 60
_RECENT_TURNS = 15  # the half-life of a turn's weight
_EVIDENCE = 4  # deviations of the test, from which a pattern is believed
_LEAST_FACTOR = 1e-4


class Rhythm(NamedTuple):
    factors: Array  # by period modulo their number; their mean is 1
    evidence: float = 0.0

    def at(self, periods: Array) -> Array:
        return self.factors[periods % len(self.factors)]


def lengths_to_try(periods: Periods, has_clock: bool) -> list[int]:
    if periods.axis.is_monthly:
        lengths = [12 / periods.width]
    else:
        lengths = [DAY / periods.width, 7 * DAY / periods.width] if has_clock else [*_USUAL]
    return [int(n) for n in lengths if n % 1 == 0 and 1 < n <= _LONGEST]


def rhythm_of(counts: Array, shares: Array, lengths: list[int]) -> Rhythm:
    """The best supported one, or none. `shares` of the counts are seen."""
    found = [
        _rhythm(counts, shares, length)
        for length in lengths
        if len(counts) >= _FEWEST_TURNS * length
    ]
    believed = [rhythm for rhythm in found if rhythm.evidence > _EVIDENCE]
    return max(believed, key=lambda rhythm: rhythm.evidence, default=Rhythm(np.ones(1)))


def _rhythm(counts: Array, shares: Array, length: int) -> Rhythm:
    """Ratios to a moving average, drawn towards 1 as far as they could be chance."""
    periods = np.arange(len(counts))[-_MOST_TURNS * length :]
    counts, shares, phases = counts[periods].astype(float), shares[periods], periods % length
    weights = 0.5 ** ((periods[-1] - periods) / (_RECENT_TURNS * length))
    factors = np.ones(length)
    for _ in range(2):  # the second time, the average allows for the pattern at the ends
        seen, due = (
            ndimage.uniform_filter1d(values, length, mode="constant")
            for values in (counts, shares * factors[phases])
        )
        usual = shares * np.maximum(seen, 0) / np.maximum(due, 1e-9)
        expected = np.bincount(phases, weights * usual, length) + 1e-9
        factors = np.bincount(phases, weights * counts, length) / expected + _LEAST_FACTOR
    means = usual * factors[phases]
    is_open = means > 0.01 * usual
    misses = (weights * (counts - means) ** 2)[is_open].sum()
    dispersion = max(misses / max(weights @ means, 1e-9) / (1 - length / len(periods)), 1)
    doubts = dispersion * np.bincount(phases, weights**2 * usual, length) / expected**2 + 1e-12
    chi_square = float(((factors - 1) ** 2 / doubts).sum())
    evidence = (chi_square - length) / math.sqrt(2 * length)
    # The noise of a factor falls with it, so days that are closed stay closed.
    spread = max(float(np.mean((factors - 1) ** 2)) * (1 - length / max(chi_square, 1)), 1e-12)
    noise = doubts * (factors + 1 / (1 + expected))
    factors += (1 - factors) * noise / (noise + spread)
    return Rhythm(factors / factors.mean(), evidence)
