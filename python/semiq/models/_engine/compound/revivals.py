"""Where the characteristic function of many claims may come back after it has died out.

It does so where the sizes' own is near 1 again, as for sizes that are narrow or mostly round. The
peaks are too narrow to be met by chance. Given the numbers of claims, |E exp(iωZ)| ≤ Π |χ_k|^N_k.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from semiq._basics.types import Array
from semiq.models._engine.compound.sizes import FIRST_SHARPNESS
from semiq.models._engine.compound.sum import ClaimSum

_DIP = 3  # the logarithm of the factor by which a revival rises above the trough before it
_SAMPLES = 24  # of the bound, which the others are ranked between
_DAMPED = 60  # times 1 / (size · deviation of the discount factor): no frequency beyond is scanned
_ROUND = np.array([1, 2, 2.5, 5])  # times a power of ten, steps that amounts are often rounded to
_DECADES = 8  # below the typical size, in which such steps are tried
_AS_STRONG = 0.3
_MOST_VALUES = 2_000_000


@dataclass(frozen=True, eq=False)
class Revivals:
    frequencies: Array  # rising
    effects: Array  # about the most that each can do to a probability

    @classmethod
    def of(cls, total: ClaimSum, width: float, aim: float) -> Revivals:
        """`width` is that of the law's bulk."""
        mean, spread = total.discount_factor() if total.is_discounted else (1.0, 0.0)
        sharpness = FIRST_SHARPNESS if total.is_smooth else total.most_sharpness
        while sharpness > FIRST_SHARPNESS and sharpness * spread > 2 * _DAMPED:
            sharpness //= 2
        medians = np.array([kind.median for kind in total.kinds])
        span = math.log(sharpness * medians.max() / medians.min())
        count = int(min(span * sharpness, _MOST_VALUES / len(medians)))
        scanned = np.exp(np.linspace(0, span, count)) / medians.max()
        values = total.size_transforms(scanned, sharpness)
        depth = -values.real @ total.numbers
        is_dip = np.maximum.accumulate(depth) - depth > _DIP
        frequencies, values = scanned[is_dip], values[is_dip]
        shares = np.full(len(frequencies), span / count)

        if any(len(kind.size.law._breakpoints()) for kind in total.kinds):
            decade = 10.0 ** (math.floor(math.log10(total.typical)) - np.arange(_DECADES))
            rounds = 2 * math.pi / np.outer(decade, _ROUND).ravel()
            rounds = rounds[rounds * medians.min() > sharpness / 4]
            exact = [kind.size.transform(1j * kind.factor * rounds) for kind in total.kinds]
            is_dip = -np.real(exact).T @ total.numbers < depth.max() - _DIP
            frequencies = np.append(frequencies, rounds[is_dip])
            values = np.vstack([values, np.transpose(exact)[is_dip]])
            shares = np.append(shares, 2 * math.pi / width / rounds[is_dip])

        kept = np.flatnonzero(frequencies * total.step < math.pi)
        kept = kept[np.argsort(frequencies[kept])]
        if not len(kept):
            return cls(np.empty(0), np.empty(0))
        nothing = np.array([1 - kind.size.chance for kind in total.kinds])
        damping = np.hypot(1, spread * np.outer(frequencies[kept], medians))
        moduli = np.minimum(nothing + np.abs(values[kept] + 1 - nothing) / damping, 1)
        bounds = _bounds(total, moduli)
        is_felt = bounds > aim
        return cls(frequencies[kept][is_felt] / mean, (bounds * shares[kept])[is_felt] / math.pi)

    def beyond(self, frequency: float) -> float:
        return float(self.effects[self.frequencies > frequency].sum())

    def are_shown_by(self, frequency: float) -> bool:
        """Whether those of the octave below it are about as strong as those of any above."""
        octaves = np.ceil(np.log2(self.frequencies / frequency)).astype(int)
        sums = np.bincount(octaves[octaves >= 0], self.effects[octaves >= 0], 2)
        return bool(sums[0] > _AS_STRONG * sums[1:].max())

    def last_before(self, frequency: float) -> float:
        return float(self.frequencies[self.frequencies <= frequency].max(initial=0))


def _bounds(total: ClaimSum, moduli: Array) -> Array:
    """Each takes that of a sample whose moduli are as large, weighted by the numbers of claims."""
    rank = np.argsort(-moduli @ total.numbers)
    sample = np.unique(np.geomspace(1, len(rank), _SAMPLES).astype(int) - 1)
    found = total.counting(moduli[rank[sample]])
    noise = 2 * (found.errors + total.at_zero.error)
    heights = np.maximum(found.value.real - total.at_zero.value - noise, 0).max(axis=1)
    bounds = np.empty(len(rank))
    bounds[rank] = np.maximum.accumulate(heights[::-1])[::-1].repeat(
        np.diff(sample, append=len(rank))
    )
    return bounds
