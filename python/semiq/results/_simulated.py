"""Simulated results, with standard errors from the spread between batches.

A batch is an independent run, or a stretch of a run much longer than its memory, so the
autocorrelation inside it is allowed for. To the readers, the sample's own law is exact.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy import special

from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.tolerances import DEFAULT_TOL
from semiq.laws import Empirical
from semiq.results._base import Distribution
from semiq.results._continuous import ContinuousDistribution
from semiq.results._counts import CountDistribution
from semiq.results._expectation import Rule
from semiq.results._solution import Mix, Reader, Solution
from semiq.results._tables import CountSolution, TabulatedCount

BATCHES = 32
# Sums of atoms are told apart down to this share of the largest, and no further than rounding in a
# long run allows; but the smallest atom always keeps four digits.
_RESOLUTION, _LEAST_ATOM = 1e-10, 1e-4


def _standard_errors(sums: Array, sizes: Array) -> Array:
    """Of the ratios Σ_b sums[b] / Σ_b sizes[b], for sums of shape (batches, n)."""
    if np.count_nonzero(sizes) < 2:
        return np.full(sums.shape[1], math.inf)
    residuals = sums - np.outer(sizes, sums.sum(axis=0) / sizes.sum())
    return np.sqrt((residuals**2).sum(axis=0) * len(sizes) / (len(sizes) - 1)) / sizes.sum()


class _Sampled(Solution):
    tol = DEFAULT_TOL

    @abstractmethod
    def batches(self) -> Iterator[tuple[_Sampled, Array]]:
        """Each batch that is not empty, and its size in each state."""

    @abstractmethod
    def cdf_error(self, states: Array) -> float:
        """The largest standard error of the cdf over the states in this mask."""


class _SimulatedCounts(_Sampled, TabulatedCount):
    def __init__(
        self, first: int, exposure: Array, states: tuple[str, ...], quantity: str, method: str
    ):
        totals = exposure.sum(axis=(0, 1))
        self.states, self.chances = states, Estimate(totals / totals.sum(), 0.0)
        self.quantity, self.method, self._first, self._exposure = quantity, method, first, exposure

    def tabulate(self) -> CountTable:
        pooled = self._exposure.sum(axis=0)[:, self.weights > 0]
        return CountTable(self._first, pooled / pooled.sum(axis=0), 0.0, Stop.ROUNDING, 0.0, 0.0)

    def support(self) -> Estimate:
        seen, counts = self.table.pmf > 0, self.table.counts[:, None]
        ends = np.where(seen, counts, np.inf).min(axis=0), (seen * counts).max(axis=0)
        return Estimate(np.array(ends), 0.0)

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        counts, pmf = self.table.counts, self.table.pmf
        mean = counts @ pmf
        return Estimate(mean, 0.0), Estimate(((counts[:, None] - mean) ** 2 * pmf).sum(axis=0), 0.0)

    def pgf(self, z: Array) -> Estimate:
        return super().pgf(z)._replace(error=0.0)

    def batches(self) -> Iterator[tuple[_Sampled, Array]]:
        for own in self._exposure[self._exposure.any(axis=(1, 2))]:
            batch = _SimulatedCounts(
                self._first, own[None], self.states, self.quantity, self.method
            )
            yield batch, own.sum(axis=0)

    def cdf_error(self, states: Array) -> float:
        exposure = self._exposure[:, :, states].sum(axis=2)
        return float(_standard_errors(exposure.cumsum(axis=1), exposure.sum(axis=1)).max())


class _SimulatedValues(_Sampled, CountSolution):
    """The hooks of a count serve where the values are whole."""

    method = "simulation"

    def __init__(
        self, values: Array, visited: Array, states: tuple[str, ...], quantity: str, slack: float
    ):
        self.states, self.quantity = states, quantity
        self.chances = Estimate(np.bincount(visited, minlength=len(states)) / len(visited), 0.0)
        self._values, self._visited, self._slack = values, visited, slack

    @cached_property
    def _samples(self) -> list[Array]:
        return [self._values[self._visited == state] for state in np.flatnonzero(self.weights)]

    def _by_state(self, statistic: Callable[[Array], Any]) -> Estimate:
        return Estimate(np.stack([statistic(sample) for sample in self._samples], axis=-1), 0.0)

    def reader(self, mix: Mix) -> Reader:
        sample = self._values if mix.column is None else self._samples[mix.column]
        return _SampleReader(sample, self._slack)

    def support(self) -> Estimate:
        return self._by_state(lambda sample: [sample.min(), sample.max()])

    def moments(self, orders: Array) -> Estimate:
        return self._by_state(lambda sample: [np.mean(sample**n) for n in orders.tolist()])

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        return self._by_state(np.mean), self._by_state(np.var)

    def lst(self, s: Array) -> Estimate:
        return self._by_state(lambda sample: Empirical(sample).lst(s))

    def pgf(self, z: Array) -> Estimate:
        return self._by_state(lambda sample: [np.mean(point**sample) for point in z])

    def log_factorial_moments(self, orders: Array) -> Estimate:
        def logs(sample: Array) -> list[float]:
            with np.errstate(divide="ignore"):
                terms = (np.log(np.maximum(sample - np.arange(n)[:, None], 0)) for n in orders)
                return [special.logsumexp(part.sum(axis=0), b=1 / len(sample)) for part in terms]

        return self._by_state(logs)._replace(error=-np.inf)

    def _parts(self) -> Iterator[tuple[Array, Array]]:
        parts = (np.array_split(whole, BATCHES) for whole in (self._values, self._visited))
        return zip(*parts, strict=True)

    def batches(self) -> Iterator[tuple[_Sampled, Array]]:
        for values, visited in self._parts():
            if len(values):
                batch = _SimulatedValues(values, visited, self.states, self.quantity, self._slack)
                yield batch, batch.weights * len(values)

    def cdf_error(self, states: Array) -> float:
        batches = [values[states[visited]] for values, visited in self._parts()]
        thinned = np.concatenate([batch[:: 1 + len(batch) // 200] for batch in batches])
        probes = np.quantile(thinned, np.linspace(0.02, 0.98, 25))
        sums = np.array([[np.count_nonzero(batch <= x) for x in probes] for batch in batches])
        return float(_standard_errors(sums, np.array([len(batch) for batch in batches])).max())


class _SampleReader(Reader):
    """Quantiles are order statistics. A value within `slack` of x is taken to be x."""

    accuracy = Estimate(0.0, 0.0)

    def __init__(self, sample: Array, slack: float):
        self._sample, self._slack = sample, slack

    @cached_property
    def _law(self) -> Empirical:
        return Empirical(self._sample)

    def cdf(self, x: Array) -> Estimate:
        return Estimate(self._law.cdf(x + self._slack * (x >= 0)), 0.0)

    def sf(self, x: Array) -> Estimate:
        return Estimate(self._law.sf(x + self._slack * (x >= 0)), 0.0)

    def mass(self, k: Array) -> Estimate:
        law = self._law
        place = np.searchsorted(law.values, k).clip(max=len(law.values) - 1)
        return Estimate(law.probs[place] * (law.values[place] == k), 0.0)

    def density(self, x: Array) -> Estimate:
        """From the spread of the nearest values that came once; those that came again are atoms."""
        values = self._law.values[self._law.probs < 1.5 / len(self._sample)]
        if len(values) < 2:
            return super().density(x)
        rank, reach = np.searchsorted(values, x), math.ceil(len(values) ** 0.7 / 2)
        low, high = (rank - reach).clip(0, len(values) - 2), (rank + reach).clip(1, len(values) - 1)
        density = (high - low) / (values[high] - values[low]) / len(self._sample)
        margin = (values[high] - values[low]) / (high - low) * math.log(len(values))
        inside = (x >= np.maximum(values[0] - margin, 0)) & (x <= values[-1])
        return Estimate(density * inside, 0.0)

    def quantiles(self, below: Array, above: Array) -> tuple[Estimate, Array]:
        values = np.quantile(self._sample, below * (1 - 1e-13), method="inverted_cdf")
        return Estimate(values, 0.0), np.zeros(len(below))

    def invert(self, uniforms: Array) -> Array:
        return np.sort(self._sample)[(uniforms * len(self._sample)).astype(np.intp)]

    def stop_loss(self, x: Array, tail: float) -> Estimate:
        return Estimate(self._law.stop_loss(x), 0.0)

    def limited_mean(self, x: Array, tail: float) -> Estimate:
        return Estimate(self._law.limited_mean(x), 0.0)

    def rule(self, function: Callable[[Array], Array], cuts: Array, tail: float) -> Rule:
        law = self._law
        return Rule(law.values, law.probs, np.zeros(len(law.values)), Stop.ROUNDING)


class _Simulated(Distribution[Any]):
    """Errors are standard errors."""

    _solution: _Sampled

    @property
    def _seen(self) -> Array:
        return (np.arange(len(self.states)) == self._state) | (self._state is None)

    @property
    def error(self) -> float:
        return self._solution.cdf_error(self._seen)

    def error_of(self, name: str, *arguments: Any, **options: Any) -> Any:
        whole = self._ask(name, *arguments, **options)
        values, sizes = [], []
        for batch, by_state in self._solution.batches():
            if size := by_state[self._seen].sum():
                try:
                    values.append(type(self)(batch, self._state)._ask(name, *arguments, **options))
                except ModelError:  # such as a condition that this batch never met
                    continue
                sizes.append(size)
        with np.errstate(invalid="ignore"):
            sums = np.reshape(values, (len(sizes), -1)) * np.array(sizes)[:, None]
            errors = np.hypot(
                *(_standard_errors(p, np.array(sizes)) for p in (sums.real, sums.imag))
            )
        errors = np.where(np.isnan(errors), np.inf, errors).reshape(np.shape(whole))
        return tuple(errors) if isinstance(whole, tuple) else errors[()]


class SimulatedCountDistribution(_Simulated, CountDistribution):
    """The distribution of a simulated or an observed count."""


class SimulatedDistribution(_Simulated, ContinuousDistribution):
    """The distribution of a simulated time or amount."""


def simulated_counts(
    exposure: Array,
    states: tuple[str, ...],
    quantity: str,
    first: int = 0,
    method: str = "simulation",
) -> CountDistribution:
    """From `exposure[batch, k, state]`: the time, or number of visits, at the count first + k."""
    return SimulatedCountDistribution(_SimulatedCounts(first, exposure, states, quantity, method))


def simulated_whole_values(
    values: Array, visited: Array, states: tuple[str, ...], quantity: str
) -> CountDistribution:
    """As `simulated_values`, for whole numbers."""
    if np.ptp(values) * len(states) >= 2**20:  # too far apart for a table
        return SimulatedCountDistribution(_SimulatedValues(values, visited, states, quantity, 0.0))
    counts, first = (values - values.min()).astype(np.int64), int(values.min())
    shape = (int(counts.max()) + 1, len(states))
    cells = np.array_split(counts * len(states) + visited, BATCHES)
    exposure = np.array([np.bincount(cell, minlength=math.prod(shape)) for cell in cells], float)
    return simulated_counts(exposure.reshape(-1, *shape), states, quantity, first)


def simulated_values(
    values: Array, visited: Array, states: tuple[str, ...], quantity: str, atoms: Iterable[Array]
) -> ContinuousDistribution:
    """From values in the order simulated, and the index of the state at each.

    They are cut into `BATCHES` equal batches, as `numpy.array_split` cuts. Sums and differences of
    `atoms` went into them. Rounding smears those, so that 0.1 + 0.2 - 0.3 would count as a wait; so
    they are put back on a fine decimal grid, where each is the double that a user means.
    """
    sizes = np.concatenate([np.empty(0), *atoms])
    grid = 0.0
    if len(sizes := sizes[sizes > 0]):
        finest = min(
            _RESOLUTION * sizes.max(), max(_LEAST_ATOM * sizes.min(), EPSILON * sizes.max())
        )
        digits = -math.floor(math.log10(finest))
        values, grid = np.round(values, digits), 10.0**-digits
    return SimulatedDistribution(_SimulatedValues(values, visited, states, quantity, grid))
