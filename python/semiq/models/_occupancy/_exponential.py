"""The long-run count under exponential service, with four digits in the far tails."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from semiq import _limits
from semiq._errors import ModelError
from semiq._lazy import cached_property
from semiq._types import Array
from semiq.kernels._backend import active
from semiq.models._occupancy._affine import AffineMean, gauss_rule
from semiq.models._occupancy._phases import TimedPhases
from semiq.models._occupancy._poisson import mixture_table
from semiq.models._occupancy._setting import QUANTITY, Setting, count_range
from semiq.models._occupancy._transform import TransformSolution
from semiq.results._counts import SHARP_DOWN_TO, CountSolution, CountTable

LEVELS, GAUSS = "levels", "gauss-rule"
_DEPTH = 80  # counts left out have a probability below exp(-80) = 2e-35
_MOST_NODES = 2600
_MOST_CELLS = 2**27


class ExponentialSolution(CountSolution):
    """Moments come from their recursion, and probabilities from one of two methods.

    "levels" solves the Markov chain of count and phase. "gauss-rule" replaces the law of Λ by its
    Gauss rule, which needs only O(√load) nodes as the Poisson law blurs Λ by its square root.
    """

    quantity = QUANTITY
    shortfall = "the load is too high for these sojourn laws; phase-type ones have no such limit"

    def __init__(self, setting: Setting, service_rate: float, method: str):
        self._setting, self._service_rate, self.tol = setting, service_rate, setting.tol
        self.states, self.weights = setting.states, setting.weights
        self._asked = method
        self._log_moments = np.empty((0, 0))
        if method == LEVELS and self._phases is None:
            raise ModelError(f"method {LEVELS!r} needs phase-type sojourns; use {GAUSS!r}")

    @cached_property
    def _phases(self) -> TimedPhases | None:
        return TimedPhases.of(self._setting.environment, _limits.PHASES)

    @cached_property
    def _affine(self) -> AffineMean:
        return AffineMean(self._setting, self._service_rate)

    @cached_property
    def _by_transform(self) -> TransformSolution:
        return TransformSolution.of(self._setting)

    @property
    def _enough_nodes(self) -> int:
        """In the variable √Λ the Poisson law has a constant width, which sets the degree needed."""
        low, high = self._setting.bounds
        return int(min(3.7 * (math.sqrt(high) - math.sqrt(low)) + 16, _MOST_NODES))

    @cached_property
    def method(self) -> str:
        setting = self._setting
        if self._asked != "auto":
            return self._asked
        if self._phases is not None:
            levels = (setting.bounds[1] if setting.bounded else setting.typical) + 100
            by_levels = levels * len(self._phases.state) ** 3
            by_gauss = 1e8 + 3 * len(setting.environment) * self._enough_nodes**3
            if not setting.bounded or by_levels < by_gauss:
                return LEVELS
        # A polynomial rule cannot follow the heavy tail that a long stop of service gives.
        stops = zip(setting.branches.state, setting.branches.laws, strict=True)
        if any(setting.piling[i] and law.isf(1e-30) > 300 * law.mean() for i, law in stops):
            return self._by_transform.method
        return GAUSS

    def tabulate(self) -> CountTable:
        self._setting.check_load()
        if self.method == LEVELS and self._phases is not None:
            return self._by_levels(self._phases)
        return self._by_gauss_rule() if self.method == GAUSS else self._by_transform.table

    def _by_levels(self, phases: TimedPhases) -> CountTable:
        setting, (low, high) = self._setting, self._setting.bounds
        birth = setting.rate[phases.state]
        death = setting.speed[phases.state] * self._service_rate
        readout = phases.seen(setting.at)
        if np.count_nonzero(setting.weights) < readout.shape[1]:
            readout = readout[:, readout.any(axis=0)]
        if not setting.bounded:
            high = 2 * setting.typical + setting.levels.max() * setting.exposure
        while True:
            first, last = count_range(low, high, _DEPTH)
            what, cells = "the number of probabilities", (last - first) * readout.shape[1]
            _limits.within_limit(what, cells, _MOST_CELLS, "use mean() and var(), or fewer states")
            middle = int(setting.typical)
            pmf = active().level_recursion(
                phases.generator, birth, death, readout, first, middle, last
            )
            if setting.bounded or pmf[-1].max() * last < 1e-30:
                return CountTable(
                    first, pmf, 1e-15 * (len(birth) + len(pmf)) ** 0.5 + 1e-16 * len(pmf), True
                )
            high = 2 * last

    def _mixture(self, diagonal: Array, beside: Array) -> tuple[int, Array]:
        means, chances = np.zeros((2, *diagonal.shape))
        for j, row in enumerate(zip(diagonal, beside, strict=True)):
            nodes, weights = gauss_rule(*row)
            means[j, : len(nodes)], chances[j, : len(nodes)] = nodes, weights / weights.sum()
        return mixture_table(means.clip(*self._setting.bounds), chances, math.exp(-_DEPTH))

    def _by_gauss_rule(self) -> CountTable:
        """Grow the rule until one with a tenth fewer nodes agrees with it, in the tails too."""
        mean, variance = self._affine.mean_and_variance
        dispersion = float((variance / np.maximum(mean, 1)).max())
        size = int(
            min(
                self._enough_nodes,
                24 + 25 * dispersion,
                _MOST_NODES if self._setting.bounded else 100,
            )
        )
        while True:
            diagonal, beside = self._affine.jacobi(size)
            first, pmf = self._mixture(diagonal, beside)
            start, coarse = self._mixture(diagonal[:, : size - max(4, size // 10)], beside)
            gap = pmf.copy()
            offset, skipped = max(start - first, 0), max(first - start, 0)
            overlap = coarse[skipped : skipped + len(pmf) - offset]
            gap[offset : offset + len(overlap)] -= overlap
            error = 2 * np.abs(gap.cumsum(axis=0)).max(axis=0) + 2e-15 * size
            sharp = bool((np.abs(gap) <= 1e-4 * np.maximum(pmf, SHARP_DOWN_TO / 100)).all())
            accurate = error.max() <= max(self.tol, 4e-15 * size)
            if (accurate and (sharp or size > 1.5 * self._enough_nodes)) or size == _MOST_NODES:
                return CountTable(first, pmf, error, sharp)
            limit = self._enough_nodes if size < self._enough_nodes else _MOST_NODES
            size = min(int(size * (1.7 if size < self._enough_nodes else 1.25)), limit)

    def _mean(self) -> Array:
        return self._affine.mean_and_variance[0]

    def mean_and_variance(self) -> tuple[Array, Array]:
        mean, variance = self._affine.mean_and_variance
        return mean, mean + variance

    def log_factorial_moments(self, orders: Array) -> Array:
        if orders.max() >= len(self._log_moments):
            self._log_moments = self._affine.log_moments(int(orders.max()))
        return self._log_moments[orders] + special.gammaln(orders + 1)[:, None]

    def pgf(self, z: Array) -> Array:
        values = np.zeros((len(z), self.table.pmf.shape[1]), complex)
        inside = np.abs(z) <= 1 + 1e-15
        values[inside] = super().pgf(z[inside])
        # The table ends at exp(-80), which is felt beyond the unit disc and by very small values.
        unsure = ~inside | ((z.imag == 0) & (z.real >= 0) & (np.abs(values).min(axis=1) < 1e-20))
        if unsure.any():
            values[unsure] = self._by_transform.pgf(z[unsure])
        return values
