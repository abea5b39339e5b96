"""Exponential service and phase-type sojourns: the Markov chain of count and phase.

It is eliminated level by level, without a subtraction.
"""

from __future__ import annotations

import numpy as np

from semiq._basics import limits
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import Stop
from semiq.kernels._backend import active
from semiq.models._engine.methods import Cost, Method
from semiq.models._occupancy._problem import OccupancyProblem, count_range
from semiq.models._occupancy.methods._exponential import (
    DEPTH,
    LEFT_OUT,
    LongRunTable,
    enough_nodes,
    obstacle,
)

_MOST_CELLS = 2**27  # 1 GB
_SPARE_LEVELS = 100  # above the load, for the tail
_GAUSS_SETUP = 1e8  # the operations that a Gauss rule takes, however few its nodes


class LevelTable(LongRunTable):
    method = "levels"

    def tabulate(self) -> CountTable:
        phases = self._problem.sojourns.timed_phases
        problem, (low, high) = self._problem, self._problem.bounds
        birth = problem.rate[phases.state]
        death = problem.speed[phases.state] * problem.service_rate
        readout = phases.seen(problem.at)
        if np.count_nonzero(problem.weights) < readout.shape[1]:
            readout = readout[:, readout.any(axis=0)]
        if not problem.bounded:
            high = 2 * problem.typical + problem.levels.max() * problem.exposure
        while True:
            first, last = count_range(low, high, DEPTH)
            what, cells = "the number of probabilities", (last - first) * readout.shape[1]
            limits.within_limit(what, cells, _MOST_CELLS, "use mean() and var(), or fewer states")
            middle = int(problem.typical)
            pmf = active().level_recursion(
                phases.generator, birth, death, readout, first, middle, last
            )
            if problem.bounded or pmf[-1].max() * last < LEFT_OUT:
                error = 1e-15 * (len(birth) + len(pmf)) ** 0.5 + 1e-16 * len(pmf)
                return CountTable(first, pmf, error, Stop.ROUNDING, 100 * error, LEFT_OUT)
            high = 2 * last


def _obstacle(problem: OccupancyProblem) -> str | None:
    if reason := obstacle(problem):
        return reason
    return None if problem.sojourns.has_phases() else "it needs phase-type sojourns"


def _cost(problem: OccupancyProblem) -> Cost:
    """By the operations that it and the Gauss rule take; the latter has no bound for a stop."""
    if _obstacle(problem) or not problem.bounded:
        return Cost.LEAST
    own = (problem.bounds[1] + _SPARE_LEVELS) * len(problem.sojourns.timed_phases.state) ** 3
    by_gauss = _GAUSS_SETUP + 3 * len(problem.rate) * enough_nodes(problem) ** 3
    return Cost.LEAST if own < by_gauss else Cost.PROHIBITIVE


METHOD = Method(LevelTable.method, LevelTable, _obstacle, _cost)
