"""Exponential service at a finite t: the chain of count and phase, run forward in steps.

No term is negative, so every probability keeps its digits.
"""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import Estimate, Stop
from semiq.models._engine.methods import Cost, Method
from semiq.models._occupancy._poisson import mixture_table
from semiq.models._occupancy._problem import OccupancyProblem, count_range
from semiq.models._occupancy.methods import product_integral
from semiq.models._occupancy.methods._transform import TransformSolution
from semiq.results._tables import TabulatedCount

NAME = "uniformisation"
_DEPTH = 60  # counts left out have a probability below exp(-60) = 1e-26
_RAREST = 1e-35  # numbers of steps less likely than this are in no digit of a tail of 1e-26
_MOST_CELLS = 1e6  # of levels by phases
_FEW_UPDATES = 3e9  # a few seconds
_MOST_UPDATES = 1e11  # a few minutes
_STEP_UPDATES = 1e4  # a step takes as long as this many, however small its table
_EXACT_ORDERS = 4  # higher moments feel the end of the table


def _chain(problem: OccupancyProblem) -> tuple[Array, Array, float]:
    """The rates of birth by phase and of death by level and phase, and a pace above all."""
    phases = problem.sojourns.timed_phases
    levels = np.arange(problem.initial + count_range(0, problem.bounds[1], _DEPTH)[1] + 1)[:, None]
    birth = problem.rate[phases.state]
    death = levels * problem.speed[phases.state] / problem.service.mean()
    return birth, death, float((birth + death[-1] - phases.generator.diagonal()).max())


def _updates(problem: OccupancyProblem) -> float:
    if (problem.bounds[1] + problem.initial) * len(
        problem.sojourns.timed_phases.state
    ) > _MOST_CELLS:
        return math.inf
    birth, death, pace = _chain(problem)
    return pace * problem.t * (death.size * (3 + len(birth) / 4) + _STEP_UPDATES)


class Uniformised(TransformSolution):
    """The product integral still gives the generating function and high moments."""

    def __init__(self, problem: OccupancyProblem):
        super().__init__(product_integral.route(problem))
        self.method = NAME

    def with_tol(self, tol: float) -> Uniformised:
        return Uniformised(self.route.problem.asking(tol=tol))

    def tabulate(self) -> CountTable:
        route, problem = self.route, self.route.problem
        phases, (birth, death, pace) = problem.sojourns.timed_phases, _chain(problem)
        first, chances = mixture_table(np.array([[pace * problem.t]]), np.ones((1, 1)), _RAREST)
        moves = (phases.generator - np.diag(phases.generator.diagonal())) / pace
        stays = np.maximum(1 - (birth + death - phases.generator.diagonal()) / pace, 0)
        law, total = np.zeros((2, *death.shape))
        law[problem.initial] = problem.question.start @ phases.entries
        for chance in np.concatenate([np.zeros(first), chances[:, 0]]):
            total += chance * law
            moved = law * stays + law @ moves
            moved[1:] += law[:-1] * (birth / pace)
            moved[:-1] += law[1:] * death[1:] / pace
            law = moved * (moved > 1e-200)  # denormal numbers are slow
        by_state = (total @ phases.seen("time"))[:, route.weights > 0]
        rounding = 1e-15 * (first + len(chances))
        pmf = by_state / by_state.sum(axis=0)
        return CountTable(0, pmf, rounding, Stop.ROUNDING, rounding, math.exp(-_DEPTH))

    def mean(self) -> Estimate:
        return Estimate.rounded(self.table.counts @ self.table.pmf, self.table.relative)

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        table, mean = self.table, self.mean()
        variance = ((table.counts[:, None] - mean.value) ** 2 * table.pmf).sum(axis=0)
        return mean, Estimate.rounded(variance, table.relative)

    def _log_moment(self, order: int) -> Estimate:
        if order > _EXACT_ORDERS:
            return super()._log_moment(order)
        logs = TabulatedCount.log_factorial_moments(self, np.array([order]))
        return logs.mapped(lambda rows: rows[0])


def _obstacle(problem: OccupancyProblem) -> str | None:
    if problem.is_long_run or problem.service_rate is None:
        return "it needs exponential service and a finite t"
    cohorts = problem.present.cohorts if problem.present else ()
    if any(cohort.law._exponential_rate() != problem.service_rate for cohort in cohorts):
        return "it needs one service law for newcomers and for those present"
    if reason := product_integral.METHOD.obstacle(problem):
        return reason
    return "it would take too many steps" if _updates(problem) > _MOST_UPDATES else None


def _cost(problem: OccupancyProblem) -> Cost:
    """At one speed the product integral needs no inversion in time, and is far quicker."""
    if problem.is_long_run or problem.one_speed or problem.service_rate is None:
        return Cost.PROHIBITIVE
    has_few_phases = product_integral.METHOD.cost(problem) is Cost.LEAST
    return Cost.LEAST if has_few_phases and _updates(problem) <= _FEW_UPDATES else Cost.PROHIBITIVE


METHOD = Method(NAME, Uniformised, _obstacle, _cost)
