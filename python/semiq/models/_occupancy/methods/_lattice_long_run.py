"""The transform for sojourns that take few values, all multiples of one step."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import merged, subdivide
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.piecewise import gauss_nodes
from semiq._numerics.refinement import History, Policy, refine
from semiq._numerics.terms import Terms
from semiq.kernels._backend import active
from semiq.laws import Discrete
from semiq.models._engine.branches import Branches
from semiq.models._engine.lattice import common_step
from semiq.models._occupancy._problem import OccupancyProblem
from semiq.models._occupancy._profile import FEW_KINKS
from semiq.models._occupancy.methods._horizon import cut_reason, horizon
from semiq.models._occupancy.methods._route import Points, Route, minus_unit

NAME = "lattice"
NEEDS = "it needs sojourn laws that are on a lattice of moderate size"
_OFFSET_ORDER = 12
_MOST_CUTS, _MOST_WORK = 1000, 6e9  # of one step; marks for all the points, some tens of seconds
_POLICY = Policy(most_rounds=12)  # as many halvings as those cuts allow


@dataclass(frozen=True, eq=False)
class Stays:
    """Each value that the sojourn of each branch can take."""

    branch: Array
    state: Array
    time: Array
    chance: Array  # given the branch

    @classmethod
    def of(cls, branches: Branches) -> Stays:
        times, chances = zip(*(law._atoms() for law in branches.laws), strict=True)
        branch = np.repeat(np.arange(len(times)), [len(values) for values in times])
        return cls(branch, branches.state[branch], np.concatenate(times), np.concatenate(chances))


def work_lattice(problem: OccupancyProblem) -> tuple[float, float]:
    """The step of a lattice for the work done in sojourns, and the number of marks on it.

    They are infinite if there is none.
    """
    if not problem.bounded or not all(law._is_discrete() for law in problem.branches.laws):
        return math.inf, math.inf
    stays = Stays.of(problem.branches)
    work = stays.time * problem.speed[stays.state]
    if (step := common_step([Discrete(work, np.full(len(work), 1 / len(work)))])) is None:
        return math.inf, math.inf
    return step, (horizon(problem, 1e-11)[0] + work.max()) / step * len(work)


class LatticeLongRun(Route):
    """Jumps lie on a lattice of work, shifted by the age of the last one. At a transition the
    recursion is exact. An arbitrary time takes Gauss rules over that shift."""

    name = NAME

    def __init__(self, problem: OccupancyProblem):
        super().__init__(problem)
        stays, step = Stays.of(problem.branches), problem.shared(work_lattice)[0]
        self._stays, self._step = stays, step
        self._least = float(problem.levels.min())  # taken out of every state, and put back last
        self._lags = np.rint(stays.time * problem.speed[stays.state] / step).astype(np.int64)

    @cached_property
    def _levels(self) -> Array:
        speed = self.problem.speed
        return self.problem.rate / np.where(speed > 0, speed, np.inf) - self._least

    @cached_property
    def _back(self) -> tuple[Array, Array]:
        """From each state entered to the last stay that did work, as `Terms.arrays()`."""
        stays, problem, idle = self._stays, self.problem, self._lags == 0
        back = (
            problem.branches.backward(problem.environment.stationary)[:, stays.branch]
            * stays.chance
        )
        if idle.any():
            skipped = back[:, idle] @ (stays.state[idle, None] == np.arange(len(back)))
            back = np.linalg.solve(np.eye(len(back)) - skipped, back[:, ~idle]).clip(0)
        return Terms().add_matrix(back).arrays()

    def _entering(self, points: Points, beyond: Array, kept: int) -> Array:
        """The transform of the past on entering each state, of shape (points, states, kept).

        `beyond` is (kinds, ages) at ages a step apart, of which the last few only serve as ends.
        """
        lags, state = self._lags[self._lags > 0], self._stays.state[self._lags > 0]
        ages = np.arange(beyond.shape[1] - lags.max())[:, None]
        served = beyond.T[ages] - beyond.T[ages + lags]
        older = (self._least - self.problem.mean_level) * points.theta @ beyond[:, len(ages)]
        return active().marked_chain(
            *self._back,
            len(self._levels),
            state,
            lags,
            points.unit,
            served * self._levels[state, None],
            points.theta,
            minus_unit(older, points.unit),
            kept,
        )

    def _length(self, points: Points) -> tuple[int, float]:
        """The steps to follow, and the error of stopping there."""
        end, cut = horizon(self.problem, points.tol / (10 * max(points.reach, 1e-100)))
        return max(math.ceil(end / self._step), int(self._lags.max())) + 1, 2 * cut * points.reach

    def _at_transition(self, points: Points) -> Array:
        ages = self._step * np.arange(self._length(points)[0] + self._lags.max())
        return self._entering(points, self.profile.beyond(ages), 1)[:, :, 0]

    @cached_property
    def _under_way(self) -> Array:
        """(states, steps): the law of the whole steps of work done since the last jump."""
        stays, branches = self._stays, self.problem.branches
        lasting = (self._lags[:, None] > np.arange(self._lags.max())) * 1.0
        stopped = self.problem.speed[stays.state] == 0
        lasting[stopped, 0] = stays.time[stopped]
        shares = np.zeros((len(self.problem.rate), lasting.shape[1]))
        np.add.at(
            shares, stays.state, (branches.chance[stays.branch] * stays.chance)[:, None] * lasting
        )
        return shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)

    def _at_time(self, points: Points, cuts: Array, length: int) -> Array:
        """`cuts` divides one step into panels of the shift."""
        problem, cells = self.problem, np.arange(length + self._lags.max())
        edges = np.append((cells[:, None] + cuts[:-1]).ravel(), len(cells)) * self._step
        order = _OFFSET_ORDER if len(cuts) < 10 else _OFFSET_ORDER // 2
        beyond = self.profile.smoothed_beyond(edges, order)
        whole, under_way = self.profile.beyond(np.zeros(1)), self._under_way
        total, kept = np.zeros((len(points), len(under_way)), complex), under_way.shape[1]
        shifts, weights = map(np.ravel, gauss_nodes(cuts[:-1], cuts[1:], order))
        for shift, weight in zip(shifts, weights, strict=True):
            tails, sums = beyond((cells + shift) * self._step), []
            for part in points.chunks(under_way.size):
                y = self._entering(part, tails, kept)
                since = part.theta @ (tails[:, :kept] - whole)
                change = np.expm1(since[:, None] * self._levels[:, None])
                sums.append(((y * (1 + change) + points.unit * change) * under_way).sum(axis=2))
            total += weight * np.concatenate(sums)
        if not problem.speed.all():  # nobody arrives there, so the count is as on entering
            total[:, problem.speed == 0] = self._at_transition(points)[:, problem.speed == 0]
        return total[:, under_way.any(axis=1)]

    def _averaged(self, points: Points, length: int) -> Estimate:
        """Halve the panels of the shift until a few of the points settle, then take them all."""
        kinks = self.profile.kinks / self._step % 1
        kinks = merged(kinks[(kinks > 1e-9) & (kinks < 1 - 1e-9)].round(12))
        # Smoothing the kinks over is quicker and reaches about 1e-7; Taylor terms magnify that.
        few = 8 if points.tol > 1e-7 and points.order is None else FEW_KINKS
        cuts = np.concatenate([[0], kinks if len(kinks) < few else [], [1]])
        probes = points[np.unique(np.linspace(0, len(points) - 1, 8).round().astype(int))]
        marks = length * len(self._lags) * len(points) * _OFFSET_ORDER
        seen: list[tuple[Array, Array]] = []  # each round's cuts, and the probes' values

        def gap_from_last(cuts: Array) -> float | None:
            seen.append((cuts, latest := self._at_time(probes, cuts, length)))
            size = np.maximum(np.abs(latest).max(axis=1, keepdims=True), points.unit or 1e-300)
            return float((np.abs(latest - seen[-2][1]) / size).max()) if len(seen) > 1 else None

        def halved(gap: float | None, history: History[Array]) -> Array | Stop:
            cuts = history.meshes[-1]
            if gap is not None and (marks * len(cuts) > _MOST_WORK or len(cuts) > _MOST_CUTS):
                return Stop.MESH_FULL
            finer = subdivide(cuts, np.full(len(cuts) - 1, 2))
            # A density may be singular at 0.
            return finer if self.profile.law._is_discrete() else np.insert(finer, 1, finer[1] / 4)

        found = refine(cuts, gap_from_last, lambda gap: gap, halved, points.tol, _POLICY)
        if 2 * found.error <= points.tol:  # the cuts before the last will do
            return Estimate(self._at_time(points, seen[-2][0], length), 2 * found.error)
        return Estimate(self._at_time(points, seen[-1][0], length), found.error, found.stop)

    def transform(self, points: Points) -> Estimate:
        length, cut = self._length(points)
        if self.problem.at == "transition":
            found = Estimate(self._at_transition(points), 0.0)
        else:
            found = self._averaged(points, length)
        rest = points.kappa - self._least * points.theta @ self.profile.beyond(np.zeros(1))[:, 0]
        values = found.value * np.exp(rest)[:, None] + points.unit * np.expm1(rest)[:, None]
        size = np.maximum(np.abs(values).max(axis=1, keepdims=True), points.unit)
        found = found.widened(cut, cut_reason(cut, points.tol))
        found = found.widened(2e-16 * length**0.5, Stop.ROUNDING)
        return Estimate(values, found.error * size * np.ones(values.shape[1]), found.stop)
