"""Those who come after now, and are still there at the horizon.

Given the hidden path, those of step b in state i are Poisson with a mean that is itself gamma, of
mean m_bi and scale s_i. So E (1 - θ)^N is a chain product with the marks (1 + θ s_i)^(-m_bi / s_i).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from semiq._basics import limits
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.exponentials import exp, log1p
from semiq._numerics.inversion import fold
from semiq.models._occupancy._problem import QUANTITY
from semiq.results._tables import TabulatedCount, rounded_logarithms

_LEAST_SCALE = 1e-9
_TRIALS = 24  # for each bound: values of θ for the range of counts, and angles for the cut
_LEFT_OUT = 1e-3  # of `tol`, for the counts and the angles beyond those bounds


@dataclass(frozen=True, eq=False)
class Outlook:
    """One account of the demand to come."""

    first: Array  # (states,): the law of the state now
    moves: Sequence[Array]  # (states, states) each: to the middle of each step from the last
    means: Array  # (steps, states)
    scales: Array  # (states,)

    @classmethod
    def gamma(cls, mean: float, variation: float) -> Outlook:
        """No regimes, and a mean with this squared coefficient of variation."""
        return cls(np.ones(1), [np.eye(1)], np.array([[mean]]), np.array([mean * variation]))

    @cached_property
    def _by_state(self) -> tuple[Array, float]:
        """The mean that each state adds, and the variance of their sum given the path."""
        # Sums about the likeliest course, so that the variance does not cancel.
        sums, added = np.outer([1, 0, 0], self.first), np.zeros(len(self.first))
        for move, means in zip(self.moves, self.means, strict=True):
            sums = sums @ move
            added += (own := sums[0] * means)
            gaps = means - own.sum()
            sums[2] += gaps * (2 * sums[1] + gaps * sums[0])
            sums[1] += gaps * sums[0]
        return added, float(sums[2].sum())

    @property
    def mean(self) -> float:
        return float(self._by_state[0].sum())

    @property
    def variance(self) -> float:
        added, of_path = self._by_state
        return float(added @ (1 + self.scales)) + of_path

    @property
    def square(self) -> float:
        """What `widened` adds to the variance for each unit of `variation`: about the mean's."""
        return float(self._by_state[0] @ self.means.sum(axis=0))

    def widened(self, dispersion: float, variation: float) -> Outlook:
        return replace(self, scales=self.scales + dispersion + variation * self.means.sum(axis=0))

    def log_transform(self, theta: Array, of_modulus: bool = False) -> Array:
        """log E (1 - θ)^N or, with the moduli of the marks, a bound on its real part."""
        scales = np.maximum(self.scales, _LEAST_SCALE)
        exponents = -log1p(theta[:, None] * scales) / scales
        exponents = exponents.real if of_modulus else exponents
        law, logs = np.tile(self.first, (len(theta), 1)), np.zeros(len(theta))
        for move, means in zip(self.moves, self.means, strict=True):
            marks = exponents * means
            top = marks.real.max(axis=1)
            law = (law @ move) * exp(marks - top[:, None])
            size = np.maximum(np.abs(law).max(axis=1), 1e-300)
            law, logs = law / size[:, None], logs + top + np.log(size)
        total = law.sum(axis=1)
        return logs + np.log(np.where(total == 0, 1e-300, total))


class Newcomers(TabulatedCount):
    """A mixture of outlooks."""

    method, quantity, states = "forecast", QUANTITY, ("all",)
    chances = Estimate(np.ones(1), 0.0)

    def __init__(self, weights: Sequence[float], outlooks: Sequence[Outlook], tol: float):
        self._weights, self._outlooks, self.tol = np.array(weights), outlooks, tol

    def with_tol(self, tol: float) -> Newcomers:
        return Newcomers(self._weights.tolist(), self._outlooks, tol)

    def _logs(self, theta: Array, of_modulus: bool = False) -> Array:
        return np.array([outlook.log_transform(theta, of_modulus) for outlook in self._outlooks])

    @cached_property
    def _steepest(self) -> float:
        """The transform is finite for θ above minus this."""
        return 1 / max(max(outlook.scales.max() for outlook in self._outlooks), _LEAST_SCALE)

    def _range(self, depth: float) -> tuple[int, int]:
        """By Chernoff's bound, P(N ≥ k) ≤ E z^N / z^k for z > 1, and likewise below."""
        least = 1 / math.sqrt(1 + float(self.mean_and_variance()[1].value[0]))
        steps = np.geomspace(least / 100, 30 * least, _TRIALS)
        theta = np.append(-np.minimum(steps, 0.9 * self._steepest), np.minimum(steps, 0.9))
        logs = special.logsumexp(self._logs(theta), axis=0, b=self._weights[:, None])
        counts = (logs + depth) / np.log1p(-theta)
        return max(int(counts[_TRIALS:].max()), 0), int(counts[:_TRIALS].min()) + 1

    def _on_circle(self, angles: Array) -> Estimate:
        """The bound on the modulus falls with the angle, so those beyond a small value are 0."""
        small, trials = _LEFT_OUT * self.tol, np.geomspace(angles[0], math.pi, _TRIALS)
        bounds = self._weights @ np.exp(self._logs(-np.expm1(1j * trials), of_modulus=True))
        count = int(angles.searchsorted(trials[bounds <= small].min(initial=4), "right"))
        found = self._transform(-np.expm1(1j * angles[:count]))
        values = np.pad(found.value, ((0, len(angles) - count), (0, 0)))
        return Estimate(values, found.error.max() + small * (count < len(angles)))

    def _transform(self, theta: Array) -> Estimate:
        """At z = 1 - θ, of shape (len(theta), 1)."""
        states = max(len(outlook.first) for outlook in self._outlooks)
        values = np.concatenate(
            [self._weights @ exp(self._logs(part)) for part in chunks(theta, 8 * states)]
        )
        steps = max(len(outlook.moves) for outlook in self._outlooks)
        turns = np.abs(theta) * max(outlook.mean for outlook in self._outlooks)
        errors = (
            4
            * EPSILON
            * (steps * np.maximum(np.abs(values), theta.imag != 0) + turns * np.abs(values))
        )
        return Estimate(values[:, None], errors[:, None], Stop.ROUNDING)

    def tabulate(self) -> CountTable:
        if not self.mean().value[0]:
            return CountTable(0, np.ones((1, 1)), 0.0, Stop.ROUNDING, 0.0, 0.0)
        small = _LEFT_OUT * self.tol
        first, last = self._range(-math.log(small))
        remedy = "use mean() and var(), or a shorter horizon"
        limits.within_limit("the range of the forecast", last - first, 2 * limits.LOAD, remedy)
        table = fold(self._on_circle, first, last - first + 1)
        return replace(table, error=table.error + 2 * small)

    def support(self) -> Estimate:
        return Estimate(np.array([[0], [math.inf if self.mean().value[0] else 0]]), 0.0)

    def mean(self) -> Estimate:
        return self.mean_and_variance()[0]

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        means, variances = np.array([(own.mean, own.variance) for own in self._outlooks]).T
        mean = self._weights @ means
        variance = self._weights @ (variances + (means - mean) ** 2)
        return Estimate.rounded(np.array([mean]), 1e-12), Estimate.rounded(
            np.array([variance]), 1e-12
        )

    def log_factorial_moments(self, orders: Array) -> Estimate:
        mean, variance = (float(part.value[0]) for part in self.mean_and_variance())
        with np.errstate(divide="ignore"):
            known = np.log([mean, max(variance + mean * (mean - 1), 0)])[
                np.minimum(orders, 2) - 1, None
            ]
        first_two = rounded_logarithms(known, 1e-11)
        if orders.max() <= 2:
            return first_two
        return super().log_factorial_moments(orders).replaced(orders[:, None] <= 2, first_two)

    def pgf(self, z: Array) -> Estimate:
        if z.real.max() - 1 >= self._steepest:
            raise ModelError("the generating function is infinite there; use a point nearer to 1")
        return self._transform(1 - z)
