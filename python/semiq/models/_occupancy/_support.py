"""Which sojourns' customers can still be present in each state: what decides its support."""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.chains import shortest_paths
from semiq.models._engine.lattice import SLACK
from semiq.models._occupancy._problem import OccupancyProblem


def _shortest(problem: OccupancyProblem) -> Array:
    return np.array([law._support()[0] for law in problem.branches.laws])


def _outlasts(problem: OccupancyProblem, sources: Array, longest: float) -> Array:
    """By state, whether one who came in these branches and needs `longest` can see it begin."""
    branches = problem.branches
    work = _shortest(problem) * problem.speed[branches.state]
    return branches.least_after(np.where(sources, 0, np.inf), work) < longest * (1 - SLACK)


def _longest(problem: OccupancyProblem, kinds: Array) -> Array:
    """By state, the most work that an arrival of the kinds marked can need; 0 if none comes."""
    return np.where((problem.inflow > 0) & (kinds != 0), problem.profile.longest, 0).max(axis=1)


def can_be_occupied(problem: OccupancyProblem, kinds: Array) -> Array:
    """By state of the environment, for customers of these kinds."""
    longest, occupied = _longest(problem, kinds), np.zeros(len(problem.rate), bool)
    for work in np.unique(longest[longest > 0]).tolist():
        occupied |= _reached(problem, longest == work, work)
    return occupied


def _reached(problem: OccupancyProblem, sources: Array, longest: float) -> Array:
    """The same for those who come in the states marked, and need at most this much work."""
    branches, shortest = problem.branches, _shortest(problem)
    filling = sources[branches.state] & [law.mean() > 0 for law in branches.laws]
    own = sources & (problem.at == "time")
    earlier = _outlasts(problem, filling, longest)
    if problem.t < math.inf:
        branch, entered = np.nonzero(branches.onward)
        begun = np.where(problem.question.start > 0, 0, np.inf)
        begun = shortest_paths(begun, branches.state[branch], entered, shortest[branch])
        in_time = begun < problem.t * (1 - SLACK)
        ends = np.where(filling & in_time[branches.state], begun[branches.state] + shortest, np.inf)
        own &= in_time
        earlier &= branches.least_after(ends, shortest) <= problem.t * (1 + SLACK)
    return own | earlier


def infinite_from(problem: OccupancyProblem, kinds: Array, most: int) -> Array:
    """In the long run, by state, the least order of an infinite moment, up to about `most`.

    The count inherits the tail of a stop of service wherever those who came in it may still be
    present. The age of the stop under way has one finite moment fewer.
    """
    branches, orders = problem.branches, np.full(len(problem.rate), np.inf)
    longest = _longest(problem, kinds)[branches.state]
    for b in np.flatnonzero(problem.piling[branches.state] & (longest > 0)):
        finite = np.count_nonzero(branches.laws[b]._log_moments(np.arange(most + 2)) < np.inf)
        if finite < most + 2:
            felt = _outlasts(problem, np.arange(len(branches.laws)) == b, longest[b])
            orders[felt] = np.minimum(orders[felt], finite)
            if problem.at == "time":
                orders[branches.state[b]] = min(orders[branches.state[b]], finite - 1)
    return orders
