"""Which sojourns' customers can still be present in each state: what decides its support."""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.chains import shortest_paths
from semiq.models._engine.lattice import SLACK
from semiq.models._occupancy._setting import Setting


def _shortest(setting: Setting) -> Array:
    return np.array([law._support()[0] for law in setting.branches.laws])


def _outlasts(setting: Setting, sources: Array, longest: float) -> Array:
    """By state, whether one who came in these branches and needs `longest` can see it begin."""
    branches = setting.branches
    work = _shortest(setting) * setting.speed[branches.state]
    return branches.least_after(np.where(sources, 0, np.inf), work) < longest * (1 - SLACK)


def can_be_occupied(setting: Setting, longest: float) -> Array:
    """By state of the environment, for customers who need at most this much work."""
    branches, shortest = setting.branches, _shortest(setting)
    filling = (setting.rate[branches.state] > 0) & [law.mean() > 0 for law in branches.laws]
    own = (setting.rate > 0) & (setting.at == "time") & (longest > 0)
    earlier = _outlasts(setting, filling, longest)
    if setting.t < math.inf:
        branch, entered = np.nonzero(branches.onward)
        begun = np.where(setting.start > 0, 0, np.inf)
        begun = shortest_paths(begun, branches.state[branch], entered, shortest[branch])
        in_time = begun < setting.t * (1 - SLACK)
        ends = np.where(filling & in_time[branches.state], begun[branches.state] + shortest, np.inf)
        own &= in_time
        earlier &= branches.least_after(ends, shortest) <= setting.t * (1 + SLACK)
    return own | earlier


def infinite_from(setting: Setting, longest: float, most: int) -> Array:
    """In the long run, by state, the least order of an infinite moment, up to about `most`.

    The count inherits the tail of a stop of service wherever those who came in it may still be
    present. The age of the stop under way has one finite moment fewer.
    """
    branches, orders = setting.branches, np.full(len(setting.rate), np.inf)
    for b in np.flatnonzero(setting.piling[branches.state] & (longest > 0)):
        finite = np.count_nonzero(branches.laws[b]._log_moments(np.arange(most + 2)) < np.inf)
        if finite < most + 2:
            felt = _outlasts(setting, np.arange(len(branches.laws)) == b, longest)
            orders[felt] = np.minimum(orders[felt], finite)
            if setting.at == "time":
                orders[branches.state[b]] = min(orders[branches.state[b]], finite - 1)
    return orders
