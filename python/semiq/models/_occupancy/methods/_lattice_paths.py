"""The transform at a finite t for sojourns on a lattice, exact at any speeds.

Going back from t, paths that reach the same time and state having done the same work share their
future factor. They form a graph, which is then summed from time 0 forward.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from semiq._basics.types import Array
from semiq._basics.vectorised import index_ranges
from semiq._numerics.chains import links
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.exponentials import exp
from semiq.models._engine.lattice import whole_steps
from semiq.models._engine.methods import OutOfReach
from semiq.models._occupancy._problem import OccupancyProblem
from semiq.models._occupancy.methods._lattice_long_run import NAME, NEEDS, Stays
from semiq.models._occupancy.methods._route import Points, TimedRoute

_MOST_STEPS = 20_000
_MOST_LINKS = 2_000_000


@dataclass(frozen=True, eq=False)
class _Instant:
    """The sojourns that end at one time. Each reads a node of an earlier time."""

    nodes: slice
    gather: sparse.csr_matrix  # (nodes, links): probabilities
    reads: Array  # (links,)
    amounts: Array  # (kinds + 1, links): what a link adds to each Λ_k, and its share of κ


class LatticePaths(TimedRoute):
    name = NAME

    def __init__(self, problem: OccupancyProblem):
        super().__init__(problem)
        self._levels: list[_Instant] = []
        self._first = self._work = np.empty(0)  # by node of time 0: its chance, and the work by t
        self._count = 0
        step = problem.sojourns.step
        if step is None or problem.t / step > _MOST_STEPS or not self._build(step):
            raise OutOfReach(NEEDS)

    def can_be_occupied(self, direction: Array) -> Array:
        """Its sums have exact zeros."""
        point = Points(direction[None] + 0j, np.zeros(1), self.problem.tol)
        return np.abs(self.transform(point).value[0]) > 2 * EPSILON

    def varying(self, change: Array) -> Array:
        """Its error is all rounding."""
        return np.ones_like(change)

    def _amounts(self, state: Array, age: Array, time: Array) -> Array:
        """For stays of this length in these states that end at this age in work."""
        problem = self.problem
        added, share = problem.added(state, age, time), time / problem.t
        if problem.one_speed:
            served = self.profile.beyond(age) - self.profile.beyond(age + problem.speed[0] * time)
            share = served.sum(axis=0) / problem.exposure
        return np.vstack([added, share])

    def _build(self, step: float) -> bool:
        problem, stays = self.problem, Stays.of(self.problem.branches)
        # The lattice begins this long before the start, if that is part of the way through a step.
        lead, end = problem.sojourns.lead[stays.state], problem.t + problem.sojourns.lead.max()
        size, last = len(problem.rate), int(whole_steps(np.array(end), step))
        lags = np.rint((stays.time + lead) / step).astype(int)
        onward = problem.branches.onward[stays.branch] * stays.chance[:, None]
        instant = np.zeros((size, size))
        np.add.at(instant, stays.state[lags == 0], onward[lags == 0])
        passing = np.linalg.inv(np.eye(size) - instant).clip(0)  # through sojourns of length 0
        into = (onward * (lags > 0)[:, None] @ passing).T
        entered, leading = links(into)
        firsts = entered.searchsorted(np.arange(size + 1))
        lasting = problem.branches.chance[stays.branch] * stays.chance

        # A request asks for the node (state, age) at some time, to be written into reads[slots].
        requests: dict[int, list[tuple[Array, ...]]] = defaultdict(list)

        def add_level(
            rows: Array,
            count: int,
            stay: Array,
            chance: Array,
            age: Array,
            time: Array,
            begins: Array,
        ) -> None:
            reads, state = np.zeros(len(rows), np.intp), stays.state[stay]
            for k in np.unique(begins).tolist():
                slots = np.flatnonzero(begins == k)
                older = age[slots] + problem.speed[state[slots]] * time[slots]
                requests[k].append((state[slots], older, slots, reads))
            layout = np.arange(len(rows)), rows.searchsorted(np.arange(count + 1))  # rows rise
            gather = sparse.csr_matrix((chance, *layout), (count, len(rows)))
            nodes = slice(self._count, self._count + count)
            self._levels.append(_Instant(nodes, gather, reads, self._amounts(state, age, time)))
            self._count += count

        if np.minimum(lags, last + 1).sum() > _MOST_LINKS:
            return False
        stay = np.repeat(np.arange(len(lags)), np.minimum(lags, last + 1))
        begins = last - (np.arange(len(stay)) - np.searchsorted(stay, stay))
        time = np.maximum(np.where(lead[stay] > 0, problem.t, end - begins * step), 0)
        add_level(stays.state[stay], size, stay, lasting[stay], np.zeros(len(stay)), time, begins)

        made, unit = 0, problem.speed.max() * problem.t / 2**40 or 1.0
        for k in range(last, -1, -1):
            if k not in requests:
                continue
            asked = requests.pop(k)
            state, age = (np.concatenate([request[part] for request in asked]) for part in (0, 1))
            keys = np.rint(age / unit).astype(np.int64) * size + state
            _, kept, node = np.unique(keys, return_index=True, return_inverse=True)
            for _, _, slots, reads in asked:
                reads[slots], node = self._count + node[: len(slots)], node[len(slots) :]
            state, age = state[kept], age[kept]
            if k == 0:
                self._first, self._work = (problem.question.start @ passing)[state], age
                self._count += len(state)
                break
            rows, link = index_ranges(firsts[state], firsts[state + 1])
            fits = lags[leading[link]] <= k
            rows, stay = rows[fits], leading[link[fits]]
            chance = into[state[rows], stay]
            add_level(rows, len(state), stay, chance, age[rows], stays.time[stay], k - lags[stay])
            if (made := made + len(rows)) > _MOST_LINKS:
                return False
        return True

    def joint(self, points: Points) -> Estimate:
        parts = []
        for part in points.chunks(self._count):
            exponents = np.column_stack([-part.theta, part.kappa]).T
            values = np.zeros((self._count, len(part)), complex)
            first = values[self._count - len(self._first) :]
            first[:] = self._first[:, None]
            if present := self.problem.present:
                works, where = np.unique(self._work, return_inverse=True)
                first *= present.transform(part.theta[:, 0], works).T[where]
            for level in reversed(self._levels):
                marks = exp(level.amounts.T @ exponents)
                values[level.nodes] = level.gather @ (marks * values[level.reads])
            parts.append(values[: len(self.problem.rate)].T)
        found = np.concatenate(parts)
        sizes = np.maximum(np.abs(found), self.weights * points.unit if points.theta.any() else 0)
        # Roundings cancel like a random walk, but for those that a cycle repeats.
        levels = len(self._levels)
        rounding = 4e-16 * (
            levels**0.5 + levels / 8 + points.reach * self.problem.bounds[1] + self.problem.initial
        )
        return Estimate(found, rounding * sizes, Stop.ROUNDING)
