"""Counts whose random mean takes finitely many values."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from semiq._basics import limits
from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq.kernels._backend import active
from semiq.models._occupancy._problem import OccupancyProblem, count_range
from semiq.results._tables import TabulatedCount, rounded_logarithms

_FAINTEST = 1e-300  # the least probability in a closed form's table


def mixture_table(means: Array, chances: Array, floor: float) -> tuple[int, Array]:
    """The first count and the pmf (counts, columns), for arrays of shape (columns, values)."""
    used = means[chances > floor]
    limits.within_limit("the load", used.max(), 2 * limits.LOAD, "use mean() and var()")
    first, last = count_range(used.min(), used.max(), -math.log(floor))
    means = np.where(chances > floor, means, 0)
    return first, active().poisson_mixture(means, chances, floor, first, last - first + 1).T


class PoissonMixture(TabulatedCount):
    """In column j, Poisson with mean `means[k]` with probability `shares[j, k]`."""

    method = "closed form"

    def __init__(self, problem: OccupancyProblem, means: Array, shares: Array, chances: Estimate):
        self._means, self._shares, self.chances = means, shares, chances
        self.states, self.quantity, self.tol = problem.states, problem.quantity, problem.tol

    @classmethod
    def single(cls, problem: OccupancyProblem, mean: float, chances: Estimate) -> PoissonMixture:
        """The same Poisson law in every state."""
        shares = np.ones((np.count_nonzero(chances.value), 1))
        return cls(problem, np.array([mean]), shares, chances)

    def tabulate(self) -> CountTable:
        means = np.broadcast_to(self._means, self._shares.shape)
        first, pmf = mixture_table(means, self._shares, _FAINTEST)
        error = 2e-16 * (4 + math.sqrt(self._means.max()))
        # A mean is rounded, and a probability's logarithm is as steep in it as it is large.
        return CountTable(first, pmf, error, Stop.ROUNDING, 100 * error, 1e3 * _FAINTEST)

    def support(self) -> Estimate:
        largest = np.where(self._shares @ self._means > 0, math.inf, 0)
        return Estimate(np.array([np.zeros(len(largest)), largest]), 0.0)

    def _log_average(self, logs: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.logaddexp.reduce(logs[:, None, :] + np.log(self._shares), axis=2)

    def log_pmf(self, counts: Array) -> Array:
        n = counts[:, None]
        return self._log_average(
            special.xlogy(n, self._means) - self._means - special.gammaln(n + 1)
        )

    def log_factorial_moments(self, orders: Array) -> Estimate:
        logs = self._log_average(special.xlogy(orders[:, None], self._means))
        return rounded_logarithms(logs, 8 * EPSILON * orders[:, None])

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        mean = self._shares @ self._means
        spread = (self._shares * (self._means - mean[:, None]) ** 2).sum(axis=1)
        return Estimate.rounded(mean), Estimate.rounded(mean + spread, 64 * EPSILON)

    def pgf(self, z: Array) -> Estimate:
        exponents = (z[:, None] - 1) * self._means
        terms = np.exp(exponents)
        errors = 4 * EPSILON * np.abs(terms) * (2 + np.abs(exponents) + np.abs(self._means))
        return Estimate(terms @ self._shares.T, errors @ self._shares.T, Stop.ROUNDING)
