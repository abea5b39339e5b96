"""Invert a Laplace transform on a vertical line, with Euler's summation (Abate and Whitt 1995).

The trapezoidal rule gives f(t) = Σ_k weight_k F(η_k) over all whole k, but for an error of
exp(-damping) f((2 density + 1) t). A `density` above 1 takes that many points for each term of the
alternating series, and magnifies errors in F less (Abate, Choudhury and Whitt 1999).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from semiq._basics.types import Array

AVERAGED = 40  # the most partial sums that are averaged; the terms among them count only in part


@dataclass(frozen=True)
class Line:
    """Term k of the series answers for the frequencies up to k π / t."""

    damping: float
    density: int = 1

    @property
    def magnification(self) -> float:
        """What an error in F, as a share of it, does to f."""
        return math.exp(self.damping / (2 * self.density))

    def points(self, first: int, stop: int) -> tuple[Array, Array]:
        """η t and weight · t for these terms in the upper half-plane. Term 0 is the real point."""
        k = np.arange(max(self.density * (first - 1) + 1, 0), self.density * (stop - 1) + 1)
        turns = np.exp(1j * math.pi * (k % (2 * self.density)) / self.density)
        weights = self.magnification / (2 * self.density) * np.where(k == 0, 0.5, turns)
        return (self.damping / 2 + 1j * math.pi * k) / self.density, weights

    def partial_sums(self, weighted: Array) -> Array:
        """From the weighted values at all points so far, along the first axis."""
        return np.cumsum(weighted, axis=0)[:: self.density]


def euler_mean(sums: Array, last: int) -> Array:
    """The binomial mean of the partial sums that end with term `last`."""
    span = min(last * 2 // 3, AVERAGED)
    binomial = special.comb(span, np.arange(span + 1)) / 2.0**span
    return np.tensordot(binomial, sums[last - span : last + 1], 1)


def euler_gap(sums: Array, last: int) -> Array:
    """An estimate of the error of `euler_mean`. It is blind to frequencies beyond the terms."""
    best = euler_mean(sums, last)
    gaps = [np.abs(best - euler_mean(sums, last - back)) for back in (1, 2, last // 7)]
    return 3 * np.max(gaps, axis=0)
