"""Sojourns that are multiples of one step: a chain product in the long run, or a graph up to t."""

from __future__ import annotations

from semiq.models._engine.methods import Cost, Method
from semiq.models._occupancy._problem import OccupancyProblem
from semiq.models._occupancy.methods._lattice_long_run import (
    NAME,
    NEEDS,
    LatticeLongRun,
    work_lattice,
)
from semiq.models._occupancy.methods._lattice_paths import LatticePaths
from semiq.models._occupancy.methods._transform import TransformSolution

_MOST_MARKS = 2e7
# Collocation is the faster beyond about so many marks, and as many again for each state.
_FEW_MARKS, _MARKS_A_STATE = 1e5, 4e4


def _obstacle(problem: OccupancyProblem) -> str | None:
    if problem.is_long_run:
        return None if problem.shared(work_lattice)[1] <= _MOST_MARKS else NEEDS
    return None if problem.sojourns.step else NEEDS


def _cost(problem: OccupancyProblem) -> Cost:
    few = min(_FEW_MARKS + _MARKS_A_STATE * len(problem.rate), _MOST_MARKS / 2)
    is_long = problem.is_long_run and problem.shared(work_lattice)[1] > few
    return Cost.PROHIBITIVE if is_long else Cost.LEAST


def _solve(problem: OccupancyProblem) -> TransformSolution:
    return TransformSolution((LatticeLongRun if problem.is_long_run else LatticePaths)(problem))


METHOD = Method(NAME, _solve, _obstacle, _cost)
