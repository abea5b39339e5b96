"""The long-run count under exponential service, with four digits in the far tails."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from semiq._basics import limits
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.tolerances import FOUR_DIGITS, MOMENT, SHARP_DOWN_TO
from semiq.kernels._backend import active
from semiq.models._occupancy._affine import AffineMean, gauss_rule
from semiq.models._occupancy._phases import TimedPhases
from semiq.models._occupancy._poisson import mixture_table
from semiq.models._occupancy._setting import QUANTITY, Setting, count_range
from semiq.models._occupancy._transform import TransformSolution
from semiq.results._tables import TabulatedCount, rounded_logarithms

LEVELS, GAUSS = "levels", "gauss-rule"
_DEPTH = 80  # counts left out have a probability below exp(-80) = 2e-35
_LEFT_OUT = 1e-30  # where Λ has no bound; the last entries of a table feel its end as much
_RECURSION = 1e-13  # the share of a moment that quadrature and rounding take, for each order
_MOST_NODES = 2600
_MOST_CELLS = 2**27


class ExponentialSolution(TabulatedCount):
    """Moments come from their recursion, and probabilities from one of two methods.

    "levels" solves the Markov chain of count and phase. "gauss-rule" replaces the law of Λ by its
    Gauss rule, which needs only O(√load) nodes as the Poisson law blurs Λ by its square root.
    """

    quantity = QUANTITY

    def __init__(self, setting: Setting, service_rate: float, method: str):
        self._setting, self._service_rate, self.tol = setting, service_rate, setting.tol
        self.states, self.chances = setting.states, setting.long_run_chances
        self._asked = method
        self._log_moments: dict[int, Array] = {}
        if method == LEVELS and self._phases is None:
            raise ModelError(f"method {LEVELS!r} needs phase-type sojourns; use {GAUSS!r}")

    def with_tol(self, tol: float) -> ExponentialSolution:
        return ExponentialSolution(replace(self._setting, tol=tol), self._service_rate, self._asked)

    @cached_property
    def _phases(self) -> TimedPhases | None:
        return TimedPhases.of(self._setting.environment, limits.PHASES)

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
        return self._by_gauss_rule[0] if self.method == GAUSS else self._by_transform.table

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
            limits.within_limit(what, cells, _MOST_CELLS, "use mean() and var(), or fewer states")
            middle = int(setting.typical)
            pmf = active().level_recursion(
                phases.generator, birth, death, readout, first, middle, last
            )
            if setting.bounded or pmf[-1].max() * last < _LEFT_OUT:
                error = 1e-15 * (len(birth) + len(pmf)) ** 0.5 + 1e-16 * len(pmf)
                return CountTable(first, pmf, error, Stop.ROUNDING, 100 * error, _LEFT_OUT)
            high = 2 * last

    def _mixture(self, diagonal: Array, beside: Array) -> tuple[int, Array]:
        means, chances = np.zeros((2, *diagonal.shape))
        for j, row in enumerate(zip(diagonal, beside, strict=True)):
            nodes, weights = gauss_rule(*row)
            means[j, : len(nodes)], chances[j, : len(nodes)] = nodes, weights / weights.sum()
        return mixture_table(means.clip(*self._setting.bounds), chances, math.exp(-_DEPTH))

    @cached_property
    def _by_gauss_rule(self) -> tuple[CountTable, Array]:
        """Grow the rule until one with a tenth fewer nodes agrees with it, in the tails too.

        Returns the gap between the two as well.
        """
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
            sharp = bool((np.abs(gap) <= FOUR_DIGITS * np.maximum(pmf, SHARP_DOWN_TO / 100)).all())
            accurate = error.max() <= max(self.tol, 4e-15 * size)
            if (accurate and (sharp or size > 1.5 * self._enough_nodes)) or size == _MOST_NODES:
                stop = Stop.ROUNDING if error.max() <= 4e-15 * size else Stop.CONVERGED
                share = FOUR_DIGITS if sharp else math.inf
                return CountTable(first, pmf, error, stop if accurate else Stop.LOAD, share), gap
            limit = self._enough_nodes if size < self._enough_nodes else _MOST_NODES
            size = min(int(size * (1.7 if size < self._enough_nodes else 1.25)), limit)

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        mean, variance = self._affine.mean_and_variance
        return Estimate.rounded(mean, _RECURSION), Estimate.rounded(mean + variance, 2 * _RECURSION)

    def moments(self, orders: Array) -> Estimate:
        if orders.max() > 1:
            return super().moments(orders)
        return self.mean_and_variance()[0].mapped(lambda mean: np.tile(mean, (len(orders), 1)))

    def log_factorial_moments(self, orders: Array) -> Estimate:
        if (highest := int(orders.max())) not in self._log_moments:
            self._log_moments[highest] = self._affine.log_moments(highest)
        logs = self._log_moments[highest][orders] + special.gammaln(orders + 1)[:, None]
        return rounded_logarithms(logs, _RECURSION * orders[:, None])

    def pgf(self, z: Array) -> Estimate:
        if self.method not in (LEVELS, GAUSS):
            return self._by_transform.pgf(z)
        # The table ends at exp(-80), which is felt beyond the unit disc and by very small values.
        inside = np.abs(z) <= 1 + 1e-15
        found = super().pgf(np.where(inside, z, 1))
        if self.method == GAUSS:  # the rule is far better for a smooth function than for each count
            counts, gap = self.table.counts, self._by_gauss_rule[1]
            change = np.abs([point**counts @ gap for point in np.where(inside, z, 1)])
            noise = (_RECURSION + EPSILON * counts[-1]) * (
                np.abs(found.value) + (z.imag != 0)[:, None]
            )
            found = found._replace(error=np.minimum(found.error, 2 * change + noise + _LEFT_OUT))
        size = np.where((z.imag == 0) & (z.real >= 0), np.abs(found.value).T, 1).T
        if (unsure := ~inside | (found.error > MOMENT * self.tol * size).any(axis=1)).any():
            again = self._by_transform.pgf(z[unsure])
            values, errors = found.value.astype(complex), np.where(inside, found.error.T, np.inf).T
            values[unsure], errors[unsure], stop = Estimate(
                values[unsure], errors[unsure]
            ).or_better(again)
            found = Estimate(values, errors, stop)
        return found
