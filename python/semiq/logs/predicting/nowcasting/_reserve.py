"""The sum of the unreported claims."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, Stop
from semiq.laws import Law
from semiq.logs.predicting.coming._outlook import Outlook
from semiq.models._engine.atoms import Atoms
from semiq.models._engine.compound.inversion import law_of
from semiq.models._engine.compound.sizes import Size
from semiq.models._engine.compound.sum import ClaimKind, ClaimSum
from semiq.models._engine.curve import Curve, LawSolution

_A_LEVEL = 1e-7  # seconds, at one point of the transform
_OF_MOMENTS = 1e-12  # their rounding


class _UnreportedSum(ClaimSum):
    weights, is_discounted = np.ones(1), False  # the discount is in the sizes

    def __init__(self, number: Outlook, worth: Law):
        self._number, self.work = number, _A_LEVEL * (len(number.first) + 2)
        self.kinds = [ClaimKind(Size(worth), 1.0, number.mean)]

    def _at(self, theta: Array) -> Estimate:
        return self._number.transform(theta[:, 0]).mapped(lambda values: values[:, None])

    def transform(self, frequencies: Array, sharpness: int) -> Estimate:
        return self._at(-self.size_transforms(frequencies, sharpness))

    def counting(self, values: Array) -> Estimate:
        return self._at(1 - values)

    def discount_factor(self) -> tuple[float, float]:
        return 1.0, 0.0


class Reserve(LawSolution):
    """For a `number` of claims that is a mixture of negative binomial counts."""

    method, quantity, states = "nowcast and Fourier inversion", "unreported amount", ("all",)
    chances = Estimate(np.ones(1), 0.0)

    def __init__(self, number: Outlook, worth: Law, tol: float):
        self._number, self._worth, self.tol = number, worth, tol
        self._is_zero = not number.mean * worth.mean()

    def with_tol(self, tol: float) -> Reserve:
        return Reserve(self._number, self._worth, tol)

    @cached_property
    def _law(self) -> Atoms | Curve:
        if self._is_zero:
            return Atoms(np.zeros(1), np.ones((1, 1)), np.zeros(1), Stop.ROUNDING)
        return law_of(_UnreportedSum(self._number, self._worth), self.tol)

    @property
    def is_discrete(self) -> bool:
        return self._is_zero or self._worth._is_discrete()

    def support(self) -> Estimate:
        return Estimate(np.array([[0], [0 if self._is_zero else math.inf]]), 0.0)

    def moments(self, orders: Array) -> Estimate:
        """E Zⁿ = Σ_k C(n, k) (s + (m - s) k / n) E X^k E Zⁿ⁻ᵏ, for a count of mean m and scale s
        (De Pril 1986)."""
        means, scales = self._number.means[0], self._number.scales
        of_one = np.array([self._worth.moment(k) for k in range(1, orders.max() + 1)])
        known = [np.ones(len(means))]
        with np.errstate(over="ignore", invalid="ignore"):
            for n in range(1, len(of_one) + 1):
                k = np.arange(1, n + 1)
                terms = (scales + np.outer(k / n, means - scales)) * known[::-1]
                known.append((special.comb(n, k) * of_one[:n]) @ terms)
            values = np.array(known)[orders] @ self._number.first[:, None]
        is_lost = ~np.isfinite(values)
        values = np.where(is_lost, math.inf, values)
        return Estimate(
            values, _OF_MOMENTS * values, Stop.OVERFLOW if is_lost.any() else Stop.ROUNDING
        )

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        number, worth = self._number, self._worth
        variance = number.mean * worth.var() + number.variance * worth.mean() ** 2
        return (
            Estimate.rounded(np.array([number.mean * worth.mean()]), _OF_MOMENTS),
            Estimate.rounded(np.array([variance]), _OF_MOMENTS),
        )

    def lst(self, s: Array) -> Estimate:
        with np.errstate(over="ignore", invalid="ignore"):
            theta = s * self._worth._tail_transform(s)
        if not (np.abs(1 - theta) - 1 < self._number.steepest).all():
            raise ModelError("the transform is infinite there; use an s nearer to 0")
        return self._number.transform(theta).mapped(lambda values: values[:, None])
