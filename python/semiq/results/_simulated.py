"""Simulated results, with standard errors from the spread between batches.

A batch is an independent run, or a stretch of a run much longer than its memory, so the
autocorrelation inside it is allowed for.
"""

from __future__ import annotations

import math

import numpy as np

from semiq._lazy import cached_property
from semiq._types import Array
from semiq.laws import Empirical
from semiq.results._continuous import ContinuousDistribution, ContinuousSolution
from semiq.results._counts import CountDistribution, CountSolution, CountTable

BATCHES = 32


def _standard_errors(sums: Array, sizes: Array) -> Array:
    """Of the ratios Σ_b sums[b] / Σ_b sizes[b], for sums of shape (batches, n)."""
    if np.count_nonzero(sizes) < 2:
        return np.full(sums.shape[1], math.inf)
    residuals = sums - np.outer(sizes, sums.sum(axis=0) / sizes.sum())
    return np.sqrt((residuals**2).sum(axis=0) * len(sizes) / (len(sizes) - 1)) / sizes.sum()


class _SimulatedCounts(CountSolution):
    tol = math.inf

    def __init__(
        self, first: int, exposure: Array, states: tuple[str, ...], quantity: str, method: str
    ):
        self.method = method
        totals = exposure.sum(axis=(0, 1))
        self.states, self.quantity, self.weights = states, quantity, totals / totals.sum()
        self._first, self._exposure = first, exposure[:, :, totals > 0]
        self.largest = first + float(np.flatnonzero(exposure.any(axis=(0, 2)))[-1])

    def tabulate(self) -> CountTable:
        pooled = self._exposure.sum(axis=0)
        return CountTable(self._first, pooled / pooled.sum(axis=0), 0.0)

    def standard_errors(self, mix: Array) -> tuple[float, float]:
        exposure = self._exposure[:, :, mix > 0].sum(axis=2)
        sums = np.column_stack([exposure.cumsum(axis=1), exposure @ self._counts()])
        errors = _standard_errors(sums, exposure.sum(axis=1))
        return float(errors[:-1].max()), float(errors[-1])


class _SimulatedValues(ContinuousSolution):
    method = "simulation"
    tol = math.inf

    def __init__(self, values: Array, visited: Array, states: tuple[str, ...], quantity: str):
        self.states, self.quantity = states, quantity
        self.weights = np.bincount(visited, minlength=len(states)) / len(visited)
        self._values, self._visited, self.largest = values, visited, float(values.max())

    @cached_property
    def _samples(self) -> list[Array]:
        return [self._values[self._visited == state] for state in np.flatnonzero(self.weights)]

    @cached_property
    def _laws(self) -> list[Empirical]:
        return [Empirical(sample) for sample in self._samples]

    def sf(self, x: Array) -> Array:
        return np.column_stack([law.sf(x) for law in self._laws])

    def error(self) -> float:
        return 0.0  # the sample's own law is exact; see `standard_errors`

    def edges(self) -> Array:
        return np.array([0, self.largest])

    def moments(self, orders: Array) -> Array:
        return np.array([[np.mean(sample**n) for sample in self._samples] for n in orders.tolist()])

    def mean_and_variance(self) -> tuple[Array, Array]:
        return self.moments(np.array([1]))[0], np.array([sample.var() for sample in self._samples])

    def lst(self, s: Array) -> Array:
        return np.column_stack([law.lst(s) for law in self._laws])

    def stop_loss(self, x: Array) -> Array:
        return np.column_stack([law.stop_loss(x) for law in self._laws])

    def chosen(self, mix: Array) -> list[Array]:
        """By batch, the values seen in the states that `mix` gives weight."""
        wanted = np.zeros(len(self.states), bool)
        wanted[np.flatnonzero(self.weights)[mix > 0]] = True
        batches = (np.array_split(part, BATCHES) for part in (self._values, self._visited))
        return [values[wanted[visited]] for values, visited in zip(*batches, strict=True)]

    def standard_errors(self, mix: Array) -> tuple[float, float]:
        batches = self.chosen(mix)
        thinned = np.concatenate([batch[:: 1 + len(batch) // 200] for batch in batches])
        probes = np.quantile(thinned, np.linspace(0.02, 0.98, 25))
        sums = [[*(np.count_nonzero(batch <= x) for x in probes), batch.sum()] for batch in batches]
        errors = _standard_errors(np.array(sums), np.array([len(batch) for batch in batches]))
        return float(errors[:-1].max()), float(errors[-1])


class _SampleDistribution(ContinuousDistribution):
    """Quantiles are order statistics of the sample."""

    _solution: _SimulatedValues

    def _quantiles(self, below: Array, above: Array) -> Array:
        sample = np.concatenate(self._solution.chosen(self._mix))
        return np.quantile(sample, below * (1 - 1e-13), method="inverted_cdf")

    def _invert(self, uniforms: Array) -> Array:
        sample = np.concatenate(self._solution.chosen(self._mix))
        return sample[(uniforms * len(sample)).astype(np.intp)]


def simulated_counts(
    exposure: Array,
    states: tuple[str, ...],
    quantity: str,
    first: int = 0,
    method: str = "simulation",
) -> CountDistribution:
    """From `exposure[batch, k, state]`: the time, or number of visits, at the count first + k."""
    return CountDistribution(_SimulatedCounts(first, exposure, states, quantity, method))


def simulated_values(
    values: Array, visited: Array, states: tuple[str, ...], quantity: str
) -> ContinuousDistribution:
    """From values in the order simulated, and the index of the state at each.

    They are cut into `BATCHES` equal batches, as `numpy.array_split` cuts.
    """
    return _SampleDistribution(_SimulatedValues(values, visited, states, quantity))
