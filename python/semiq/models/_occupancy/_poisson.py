"""Counts whose random mean takes finitely many values."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from semiq import _limits
from semiq._types import Array
from semiq.kernels._backend import active
from semiq.models._occupancy._setting import QUANTITY, count_range
from semiq.results._counts import CountSolution, CountTable


def mixture_table(means: Array, chances: Array, floor: float) -> tuple[int, Array]:
    """The first count and the pmf (counts, columns), for arrays of shape (columns, values)."""
    used = means[chances > floor]
    _limits.within_limit("the load", used.max(), 2 * _limits.LOAD, "use mean() and var()")
    first, last = count_range(used.min(), used.max(), -math.log(floor))
    means = np.where(chances > floor, means, 0)
    return first, active().poisson_mixture(means, chances, floor, first, last - first + 1).T


class PoissonMixture(CountSolution):
    """In column j, Poisson with mean `means[k]` with probability `chances[j, k]`."""

    method = "closed form"
    quantity = QUANTITY
    tol = 1e-12

    def __init__(self, means: Array, chances: Array, states: tuple[str, ...], weights: Array):
        self._means, self._chances, self.states, self.weights = means, chances, states, weights
        self.largest = math.inf if means.any() else 0

    @classmethod
    def single(cls, mean: float, states: tuple[str, ...], weights: Array) -> PoissonMixture:
        """The same Poisson law in every state."""
        return cls(np.array([mean]), np.ones((np.count_nonzero(weights), 1)), states, weights)

    def tabulate(self) -> CountTable:
        means = np.broadcast_to(self._means, self._chances.shape)
        first, pmf = mixture_table(means, self._chances, 1e-300)
        return CountTable(first, pmf, 2e-16 * (4 + math.sqrt(self._means.max())), sharp=True)

    def _log_average(self, logs: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.logaddexp.reduce(logs[:, None, :] + np.log(self._chances), axis=2)

    def log_pmf(self, counts: Array) -> Array:
        n = counts[:, None]
        return self._log_average(
            special.xlogy(n, self._means) - self._means - special.gammaln(n + 1)
        )

    def log_factorial_moments(self, orders: Array) -> Array:
        return self._log_average(special.xlogy(orders[:, None], self._means))

    def mean_and_variance(self) -> tuple[Array, Array]:
        mean = self._chances @ self._means
        return mean, mean + (self._chances * (self._means - mean[:, None]) ** 2).sum(axis=1)

    def pgf(self, z: Array) -> Array:
        return np.exp((z[:, None] - 1) * self._means) @ self._chances.T
