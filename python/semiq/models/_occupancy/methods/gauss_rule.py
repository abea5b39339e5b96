"""Exponential service and any sojourns: the law of Λ is replaced by its Gauss rule.

That needs only O(√load) nodes, as the Poisson law blurs Λ by its square root.
"""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import EPSILON, Estimate, Stop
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


class GaussTable(LongRunTable):
    method = "gauss-rule"

    def tabulate(self) -> CountTable:
        return self._grown[0]

    def _mixture(self, diagonal: Array, beside: Array) -> tuple[int, Array]:
        means, chances = np.zeros((2, *diagonal.shape))
        for j, row in enumerate(zip(diagonal, beside, strict=True)):
            nodes, weights = nodes_and_weights(*row)
            means[j, : len(nodes)], chances[j, : len(nodes)] = nodes, weights / weights.sum()
        return mixture_table(means.clip(*self._problem.bounds), chances, math.exp(-DEPTH))

    @cached_property
    def _grown(self) -> tuple[CountTable, Array]:
        """Grow the rule until one with a tenth fewer nodes agrees with it, in the tails too.

        Returns the gap between the two as well.
        """
        affine, enough = self._problem.shared(AffineMean), enough_nodes(self._problem)
        mean, variance = affine.mean_and_variance
        dispersion = float((variance / np.maximum(mean, 1)).max())
        size = int(min(enough, _FIRST_NODES + _NODES_BY_DISPERSION * dispersion))
        size = size if self._problem.bounded else min(size, _FIRST_UNBOUNDED)
        while True:
            diagonal, beside = affine.jacobi(size)
            first, pmf = self._mixture(diagonal, beside)
            start, coarse = self._mixture(diagonal[:, : size - max(4, size // 10)], beside)
            gap = pmf.copy()
            offset, skipped = max(start - first, 0), max(first - start, 0)
            overlap = coarse[skipped : skipped + len(pmf) - offset]
            gap[offset : offset + len(overlap)] -= overlap
            error = 2 * np.abs(gap.cumsum(axis=0)).max(axis=0) + _ROUNDING * size
            sharp = bool((np.abs(gap) <= FOUR_DIGITS * np.maximum(pmf, SHARP_DOWN_TO / 100)).all())
            accurate = error.max() <= max(self.tol, 2 * _ROUNDING * size)
            if (accurate and (sharp or size > _FOR_TAILS * enough)) or size == MOST_NODES:
                stop = Stop.ROUNDING if error.max() <= 2 * _ROUNDING * size else Stop.CONVERGED
                share = FOUR_DIGITS if sharp else math.inf
                return CountTable(first, pmf, error, stop if accurate else Stop.LOAD, share), gap
            limit = enough if size < enough else MOST_NODES
            size = min(int(size * (_GROWTH if size < enough else _LATE_GROWTH)), limit)

    def pgf(self, z: Array) -> Estimate:
        """The rule is far better for a smooth function than for each count."""
        found, counts = super().pgf(z), self.table.counts
        change = np.abs([point**counts @ self._grown[1] for point in z])
        noise = (RECURSION + EPSILON * counts[-1]) * (np.abs(found.value) + (z.imag != 0)[:, None])
        return found._replace(error=np.minimum(found.error, 2 * change + noise + LEFT_OUT))


def _cost(problem: OccupancyProblem) -> Cost:
    if obstacle(problem) or problem.bounded:
        return Cost.LEAST
    stops = zip(problem.piling[problem.branches.state], problem.branches.laws, strict=True)
    is_heavy = any(piles and law.isf(LEFT_OUT) > _HEAVY * law.mean() for piles, law in stops)
    return Cost.PROHIBITIVE if is_heavy else Cost.LEAST


METHOD = Method(GaussTable.method, GaussTable, obstacle, _cost)
