"""Exponential service and any sojourns: the law of Λ is replaced by its Gauss rule.

That needs only O(√load) nodes, as the Poisson law blurs Λ by its square root.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.refinement import History, Policy, refine
from semiq._numerics.tolerances import FOUR_DIGITS, SHARP_DOWN_TO
from semiq.models._engine.methods import Cost, Method
from semiq.models._occupancy._poisson import mixture_table
from semiq.models._occupancy._problem import OccupancyProblem
from semiq.models._occupancy.methods._affine import RECURSION, AffineMean, nodes_and_weights
from semiq.models._occupancy.methods._exponential import (
    DEPTH,
    LEFT_OUT,
    MOST_NODES,
    LongRunTable,
    enough_nodes,
    obstacle,
)

_HEAVY = 300  # means: a stop that can last longer gives a tail that no polynomial rule follows
# The first rule has these nodes, and as many again for each unit of Λ's variance over its mean.
_FIRST_NODES, _NODES_BY_DISPERSION = 24, 25
_FIRST_UNBOUNDED = 100  # at most, where a stop leaves no bound to say how many are enough
_GROWTH, _LATE_GROWTH = 1.7, 1.25  # of the rule, below and above the nodes that should be enough
_FOR_TAILS = 1.5  # times those: the most that are spent on the far tails alone
_ROUNDING = 2e-15  # in a sum of probabilities, for each node
_LEAST_DROPPED = 4  # nodes, so that the check differs even from a small rule
_POLICY = Policy(most_rounds=100)  # it is the number of nodes that ends the growth


class _Checked(NamedTuple):
    size: int
    table: CountTable
    gap: Array  # to the probabilities from fewer nodes


class GaussTable(LongRunTable):
    method = "gauss-rule"

    def tabulate(self) -> CountTable:
        return self._grown.table

    def _mixture(self, diagonal: Array, beside: Array) -> tuple[int, Array]:
        means, chances = np.zeros((2, *diagonal.shape))
        for j, row in enumerate(zip(diagonal, beside, strict=True)):
            nodes, weights = nodes_and_weights(*row)
            means[j, : len(nodes)], chances[j, : len(nodes)] = nodes, weights / weights.sum()
        return mixture_table(means.clip(*self._problem.bounds), chances, math.exp(-DEPTH))

    @cached_property
    def _grown(self) -> _Checked:
        """Grow the rule until one with a tenth fewer nodes agrees with it, in the tails too."""
        affine, enough = self._problem.shared(AffineMean), enough_nodes(self._problem)
        mean, variance = affine.mean_and_variance
        dispersion = float((variance / np.maximum(mean, 1)).max())
        size = int(min(enough, _FIRST_NODES + _NODES_BY_DISPERSION * dispersion))
        size = size if self._problem.bounded else min(size, _FIRST_UNBOUNDED)

        def larger(rule: _Checked, history: History[int]) -> int | Stop:
            if (size := history.meshes[-1]) == MOST_NODES:
                return Stop.LOAD
            growth, limit = (_GROWTH, enough) if size < enough else (_LATE_GROWTH, MOST_NODES)
            return min(int(size * growth), limit)

        def shortfall(rule: _Checked) -> float:
            is_sharp = rule.table.relative < 1 or rule.size > _FOR_TAILS * enough
            return float(rule.table.stop is Stop.LOAD or not is_sharp)

        return refine(size, self._checked, shortfall, larger, 0, _POLICY).last

    def _checked(self, size: int) -> _Checked:
        diagonal, beside = self._problem.shared(AffineMean).jacobi(size)
        first, pmf = self._mixture(diagonal, beside)
        fewer = size - max(_LEAST_DROPPED, size // 10)
        start, coarse = self._mixture(diagonal[:, :fewer], beside)
        gap = pmf.copy()
        offset, skipped = max(start - first, 0), max(first - start, 0)
        overlap = coarse[skipped : skipped + len(pmf) - offset]
        gap[offset : offset + len(overlap)] -= overlap
        error = 2 * np.abs(gap.cumsum(axis=0)).max(axis=0) + _ROUNDING * size
        is_sharp = (np.abs(gap) <= FOUR_DIGITS * np.maximum(pmf, SHARP_DOWN_TO / 100)).all()
        stop = Stop.CONVERGED if error.max() <= self.tol else Stop.LOAD
        stop = Stop.ROUNDING if error.max() <= 2 * _ROUNDING * size else stop
        table = CountTable(first, pmf, error, stop, FOUR_DIGITS if is_sharp else math.inf)
        return _Checked(size, table, gap)

    def pgf(self, z: Array) -> Estimate:
        """The rule is far better for a smooth function than for each count."""
        found, counts = super().pgf(z), self.table.counts
        change = np.abs([point**counts @ self._grown.gap for point in z])
        noise = (RECURSION + EPSILON * counts[-1]) * (np.abs(found.value) + (z.imag != 0)[:, None])
        return found._replace(error=np.minimum(found.error, 2 * change + noise + LEFT_OUT))


def _cost(problem: OccupancyProblem) -> Cost:
    if obstacle(problem) or problem.bounded:
        return Cost.LEAST
    stops = zip(problem.piling[problem.branches.state], problem.branches.laws, strict=True)
    is_heavy = any(piles and law.isf(LEFT_OUT) > _HEAVY * law.mean() for piles, law in stops)
    return Cost.PROHIBITIVE if is_heavy else Cost.LEAST


METHOD = Method(GaussTable.method, GaussTable, obstacle, _cost)
