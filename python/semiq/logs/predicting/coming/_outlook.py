"""One account of those who come after now, and are still there at the horizon.

Given the hidden path, those of step b in state i are Poisson with a mean that is itself gamma, of
mean m_bi and scale s_i. So E (1 - θ)^N is a chain product with the marks (1 + θ s_i)^(-m_bi / s_i).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from semiq._basics import limits
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.exponentials import exp, log1p
from semiq._numerics.inversion import fold

_LEAST_SCALE = 1e-9
_SWAMPED = 2  # times the variance of the path; under so much noise its shape no longer shows
_TRIALS = 24  # for each bound: values of θ for the range of counts, and angles for the cut


@dataclass(frozen=True, eq=False)
class Outlook:
    first: Array  # (states,): the law of the state before the first step
    moves: Sequence[Array]  # (states, states) each: into each step
    means: Array  # (steps, states)
    scales: Array  # (states,)

    @classmethod
    def gamma(cls, mean: float, scale: float) -> Outlook:
        """Without regimes, which makes the count negative binomial."""
        return cls(np.ones(1), [np.eye(1)], np.array([[mean]]), np.array([scale]))

    @cached_property
    def _by_state(self) -> tuple[Array, float]:
        """The mean that each state adds, and the variance of their sum over the paths."""
        # Moments about the mean so far, so that the variance does not cancel.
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
        wider = replace(self, scales=self.scales + dispersion + variation * self.means.sum(axis=0))
        wider.__dict__["_by_state"] = added, of_path = self._by_state
        if self.mean and added @ wider.scales > _SWAMPED * of_path:
            return Outlook.gamma(self.mean, max(wider.variance / self.mean - 1, 0))
        return wider

    @property
    def steepest(self) -> float:
        """The transform is finite for θ above minus this."""
        return 1 / max(self.scales.max(), _LEAST_SCALE)

    def _log_transform(self, theta: Array, of_modulus: bool = False) -> Array:
        """log E (1 - θ)^N or, with the moduli of the marks, a bound on its real part."""
        scales = np.maximum(self.scales, _LEAST_SCALE)
        exponents = -log1p(scales[:, None] * theta) / scales[:, None]
        exponents = np.ascontiguousarray(exponents.real) if of_modulus else exponents
        law, logs = self.first[:, None] * np.ones_like(exponents), np.zeros(len(theta))
        for move, means in zip(self.moves, self.means, strict=True):
            marks = exponents * means[:, None]
            logs += (top := marks.real.max(axis=0))
            law = (move.T @ law.view(float)).view(law.dtype) * exp(marks - top)
            if not np.iscomplexobj(law):  # only these may have to go beyond the range of doubles
                logs += np.log(size := law.max(axis=0))
                law /= size
        total = law.sum(axis=0)
        return logs + np.log(np.where(total == 0, 1e-300, total))

    def transform(self, theta: Array) -> Estimate:
        """E (1 - θ)^N."""
        values = exp(
            np.concatenate([*map(self._log_transform, chunks(theta, 32 * len(self.first)))])
        )
        sizes = len(self.moves) * np.maximum(np.abs(values), theta.imag != 0)
        return Estimate(
            values, 4 * EPSILON * (sizes + np.abs(theta * values) * self.mean), Stop.ROUNDING
        )

    def table(self, small: float) -> CountTable:
        """Without the counts and the angles that hold less than `small`."""
        if not self.mean:
            return CountTable(0, np.ones((1, 1)), 0.0, Stop.ROUNDING)
        # By Chernoff's bound, P(N ≥ k) ≤ E z^N / z^k for z > 1, and likewise below.
        steps = np.geomspace(1e-3, 30, _TRIALS) / math.sqrt(1 + self.variance)
        theta = np.append(-np.minimum(steps, 0.9 * self.steepest), np.minimum(steps, 0.9))
        counts = (self._log_transform(theta) - math.log(small)) / np.log1p(-theta)
        first, last = max(int(counts[_TRIALS:].max()), 0), int(counts[:_TRIALS].min()) + 1
        remedy = "use mean() and var(), or a shorter horizon"
        limits.within_limit("the range of the forecast", last - first, 2 * limits.LOAD, remedy)
        table = fold(partial(self._on_circle, small), first, last - first + 1)
        return replace(table, error=table.error + 2 * small)

    def _on_circle(self, small: float, angles: Array) -> Estimate:
        """The bound on the modulus falls with the angle, so those beyond a small value are 0."""
        trials = np.geomspace(angles[0], math.pi, _TRIALS)
        is_small = self._log_transform(-np.expm1(1j * trials), of_modulus=True) <= math.log(small)
        count = max(int(angles.searchsorted(trials[is_small].min(initial=4), "right")), 1)
        found = self.transform(-np.expm1(1j * angles[:count]))
        values = np.pad(found.value, (0, len(angles) - count))[:, None]
        return Estimate(values, found.error.max() + small * (count < len(angles)))
