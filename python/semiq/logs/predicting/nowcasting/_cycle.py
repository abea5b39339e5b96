"""A pattern that counts by period repeat, such as that of the days of a week."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from semiq._basics.types import Array
from semiq._files._units import DAY
from semiq.logs.predicting.nowcasting._periods import Periods, in_steps

_USUAL = (5, 7, 24, 168)  # working days, days and hours, for times that are plain numbers
_LONGEST = 168
_FEWEST_TURNS, _MOST_TURNS = 2.5, 60
_UNEVEN = 0.02  # periods, by which a change of clocks may seem to lengthen a turn
_RECENT_TURNS = 15  # the half-life of a turn's weight
_RARE = math.log(1e-5)  # a pattern is believed if chance would make it less often
_TELLING = 0.5  # the share reported, from which a period's count is tested
_BOUND = 2  # times the moving average
_LEAST_FACTOR, _TINY = 1e-4, 1e-12


class Rhythm(NamedTuple):
    factors: Array  # by period modulo their number; their mean is 1

    def at(self, periods: Array) -> Array:
        return self.factors[periods % len(self.factors)]


def lengths_to_try(periods: Periods) -> list[int]:
    if periods.axis.is_monthly:
        lengths = [12 / periods.width]
    else:
        lengths = [DAY / periods.width, 7 * DAY / periods.width] if periods.has_clock else [*_USUAL]
    return [round(n) for n in lengths if abs(n - round(n)) < _UNEVEN and 1 < round(n) <= _LONGEST]


def rhythm_of(counts: Array, shares: Array, lengths: list[int]) -> Rhythm:
    """The best supported one, or none. `shares` of the counts are seen, and `lengths` rise."""
    known = int(np.flatnonzero(shares >= _TELLING).max(initial=0)) + 1
    whole = counts[:known] / np.maximum(shares[:known], _TELLING)
    chances = {1: 0.0}
    for length in lengths:
        # A week of hours must show in the sums by day, if a day has a pattern of its own.
        part = max(n for n in chances if length % n == 0)
        if (chance := _by_chance(in_steps(whole, part), length // part)) < _RARE:
            chances[length] = chance + chances[part]
    best = min(chances, key=chances.__getitem__)
    return Rhythm(_factors(counts, shares, best) if best > 1 else np.ones(1))


def _by_chance(counts: Array, length: int) -> float:
    """The log probability of so strong a pattern where there is none.

    It is an analysis of variance of the ratios to a moving average. A bound keeps one great day
    from passing for a pattern, and their correlation a slow wave.
    """
    counts = counts[-_MOST_TURNS * length :]
    if len(counts) < _FEWEST_TURNS * length:
        return 0.0
    ratios = counts / (ndimage.uniform_filter1d(counts, length).clip(0) + _TINY)
    roots, phases = np.sqrt(ratios.clip(max=_BOUND)), np.arange(len(counts)) % length
    pattern = (np.bincount(phases, roots) / np.bincount(phases))[phases]
    rest = roots - pattern
    within, between = rest.var() + _TINY, pattern.var()
    correlation = max(float(rest[1:] @ rest[:-1]) / len(rest) / within, 0)
    freedoms = (
        np.array([len(rest) - length, length - 1]) / 2 * (1 - correlation) / (1 + correlation)
    )
    chance = special.betainc(*freedoms, within / (within + between))
    return math.log(chance) if chance else freedoms[0] * math.log(within / (within + between))


def _factors(counts: Array, shares: Array, length: int) -> Array:
    """Ratios to a moving average, drawn towards 1 as far as they could be chance."""
    periods = np.arange(len(counts))[-_MOST_TURNS * length :]
    counts, shares, phases = counts[periods].astype(float), shares[periods], periods % length
    recency = 0.5 ** ((periods[-1] - periods) / (_RECENT_TURNS * length))
    factors = np.ones(length)
    for _ in range(2):  # the second time, the average allows for the pattern at the ends
        seen, due = (
            ndimage.uniform_filter1d(values, length, mode="constant")
            for values in (counts, shares * factors[phases])
        )
        usual = shares * np.maximum(seen, 0) / np.maximum(due, 1e-9)
        weights = recency / (1 + usual / (np.median(usual) + 1))  # no turn outweighs the rest
        expected = np.bincount(phases, weights * usual, length) + 1e-9
        factors = np.bincount(phases, weights * counts, length) / expected + _LEAST_FACTOR
    misses = np.bincount(phases, (weights * (counts - usual * factors[phases])) ** 2, length)
    # The noise of a factor falls with it, so days that are closed stay closed.
    noise = (misses + weights.mean() ** 2) / expected**2
    spread = max(float(np.mean((factors - 1) ** 2 - np.minimum(noise, 1))), 0.01)
    factors += (1 - factors) * noise / (noise + spread)
    return factors / factors.mean()
