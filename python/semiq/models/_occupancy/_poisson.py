"""Counts whose random mean takes finitely many values."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from semiq._basics import limits
from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import EPSILON, Estimate, Stop, largest
from semiq.kernels._backend import active
from semiq.models._occupancy._problem import OccupancyProblem, count_range
from semiq.results._tables import TabulatedCount, rounded_logarithms

_FAINTEST = 1e-300  # the least probability in a closed form's table


def mixture_table(means: Array, chances: Array, floor: float) -> tuple[int, Array]:
    """The first count and the pmf (counts, columns), for chances (columns, values) of the means."""
    is_used = chances > floor
    means = np.where(is_used, means, 0.0)
    limits.within_limit("the load", high := largest(means), 2 * limits.LOAD, "use mean() and var()")
    first, last = count_range(float(means[is_used].min()), high, -math.log(floor))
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
        first, pmf = mixture_table(self._means, self._shares, _FAINTEST)
        error = 2e-16 * (4 + math.sqrt(largest(self._means)))
        # A mean is rounded, and a probability's logarithm is as steep in it as it is large.
        return CountTable(first, pmf, error, Stop.ROUNDING, 100 * error, 1e3 * _FAINTEST)

    def support(self) -> Estimate:
        most = np.where(self._shares @ self._means > 0, math.inf, 0)
        return Estimate(np.array([np.zeros(len(most)), most]), 0.0)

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

    def mean(self) -> Estimate:
        return Estimate.rounded(self._shares @ self._means)

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        mean = self.mean()
        spread = (self._shares * (self._means - mean.value[:, None]) ** 2).sum(axis=1)
        return mean, Estimate.rounded(mean.value + spread, 64 * EPSILON)

    def pgf(self, z: Array) -> Estimate:
        exponents = (z[:, None] - 1) * self._means
        terms = np.exp(exponents)
        errors = 4 * EPSILON * np.abs(terms) * (2 + np.abs(exponents) + np.abs(self._means))
        return Estimate(terms @ self._shares.T, errors @ self._shares.T, Stop.ROUNDING)
