"""Hyperexponential service: the exponential series of theorem 3.1, for any rates.

With P(B > t) = Σ_k b_k exp(-μ_k t), the cdf is Σ c(s) exp(-st) over the sums s of rates, and

    c_j(s) = Σ back · α(s) c_i(s) - Σ_k Σ back · b_k α(s - μ_k) c_i(s - μ_k).

Terms that sum n rates have the sign (-1)ⁿ and come from positive operations, so each is right to
rounding. Their sum is about exp(load) times smaller than they are, and that is the error.
"""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.edges import geometric
from semiq._numerics.estimate import EPSILON
from semiq._numerics.piecewise import Piecewise, fit
from semiq.models._engine.methods import Method
from semiq.models._resequencing._problem import DEPTH, ResequencingProblem, Traffic
from semiq.models._resequencing.methods._backlog import Backlog

_MOST_DEGREE = 200
_FEW_TERMS = 4000  # other methods are quicker beyond that
_MOST_TERMS = 100_000  # for one who asks for the series by name


def _mixtures(traffic: Traffic) -> tuple[Array, Array] | None:
    """The rates μ, and b of shape (rates, services)."""
    parts = []
    for law in traffic.services:
        phases = law._phase_type()
        if phases is None or np.count_nonzero(phases[1]) > len(phases[0]):
            return None
        parts.append((-phases[1].diagonal(), phases[0]))
    rates = np.unique(np.concatenate([own for own, _ in parts]))
    weights = [np.bincount(np.searchsorted(rates, own), b, len(rates)) for own, b in parts]
    return rates, np.array(weights, float).T


class Series(Backlog):
    """Its `error` is infinite if the series cancels too much, diverges, or needs too many terms."""

    method = "series"

    def __init__(self, problem: ResequencingProblem):
        super().__init__(problem)
        traffic = problem.traffic
        self._most_terms = _MOST_TERMS if problem.question.method == self.method else _FEW_TERMS
        self.error = self.relative_error = math.inf
        mixtures = _mixtures(traffic)
        assert mixtures is not None
        self._rates, weights = mixtures
        self._sum(weights[:, traffic.service])

    def _transforms(self, s: Array) -> Array:
        """α of shape (len(s), channels)."""
        values = {law: law._lst(s) for law in set(self.traffic.gaps)}
        return np.column_stack([values[law] for law in self.traffic.gaps])

    def _sum(self, weights: Array) -> None:
        traffic, rates = self.traffic, self._rates
        reads = np.eye(traffic.size)[traffic.reads[traffic.channel]]
        exponents, sizes = np.zeros(1), np.ones((1, len(traffic.gaps)))  # |α c| by channel
        found: list[tuple[Array, Array]] = []
        total, dropped, amplified, count = 1.0, 0.0, 0.0, 0
        for degree in range(1, _MOST_DEGREE):
            sums = (exponents[:, None] + rates).ravel()
            if len(sums) * traffic.back.size > 2e7:
                return
            known = (sizes[:, None, traffic.channel] * weights).reshape(len(sums), -1)
            rank = np.argsort(sums)
            first = np.flatnonzero(np.diff(sums[rank], prepend=0) > 1e-14 * sums[rank])
            exponents, known = sums[rank[first]], np.add.reduceat(known[rank], first) @ traffic.back
            transforms = self._transforms(exponents)
            loop = (traffic.back.T * transforms[:, None, traffic.channel]) @ reads
            inverse = np.linalg.inv((1 + EPSILON) * np.eye(traffic.size) - loop)
            coefficients = (inverse @ known[..., None])[..., 0]
            sizes, largest = (
                transforms * coefficients[:, traffic.reads],
                np.abs(coefficients).max(1),
            )
            amplified += float(np.abs(inverse).sum(axis=2).max()) + 1
            total += float(largest.sum())
            # Terms of degree 1 rule the far tail, however small they are.
            kept = (largest > 1e-18) | (degree == 1)
            dropped += float(largest[~kept].sum())
            exponents, sizes, count = exponents[kept], sizes[kept], count + int(kept.sum())
            error = total * (4 * EPSILON * amplified + dropped)
            if not error <= self.goal or count > self._most_terms:
                return
            if not kept.any():
                self._exponents, self._weights = map(np.concatenate, zip(*found, strict=True))
                self.error, self.relative_error = error, 10 * error
                return
            found.append((exponents, sizes * (-1) ** (degree + 1)))

    def tails(self, t: Array) -> Array:
        pieces = chunks(t, len(self._exponents))
        with np.errstate(over="ignore"):
            sums = [np.exp(-piece[:, None] * self._exponents) @ self._weights for piece in pieces]
        return np.concatenate(sums).T.clip(0, 1)

    @cached_property
    def timed(self) -> Piecewise:
        """Here v itself, which is as smooth."""
        edges = np.append(0, geometric(0.25 / self._rates[-1], self.traffic.horizon(DEPTH), 1.4))
        return fit(self.tails, edges, relative=max(self.error, 1e-13), height=DEPTH, most=2000)

    @property
    def curve(self) -> Piecewise:
        return self.timed


def _obstacle(problem: ResequencingProblem) -> str | None:
    return None if _mixtures(problem.traffic) else "it needs hyperexponential service times"


# Only summing shows whether it cancels.
METHOD = Method(Series.method, Series, _obstacle, gives_way=True)
