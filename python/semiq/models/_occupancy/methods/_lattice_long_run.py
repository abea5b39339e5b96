"""The transform for sojourns that take few values, all multiples of one step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import subdivide
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.refinement import History, Policy, refine
from semiq._numerics.terms import Terms
from semiq.kernels._backend import active
from semiq.laws import Discrete
from semiq.models._engine.branches import Branches
from semiq.models._engine.lattice import common_step
from semiq.models._occupancy._problem import OccupancyProblem
from semiq.models._occupancy._profile import FEW_KINKS
from semiq.models._occupancy.methods._horizon import cut_reason, horizon
from semiq.models._occupancy.methods._route import Points, Route
from semiq.models._occupancy.methods._shifts import SHIFT_ORDER, ShiftedTails, Shifts

NAME = "lattice"
NEEDS = "it needs sojourn laws that are on a lattice of moderate size"
_FEW_CUTS = 10  # with more, half the nodes on each panel will do
_FEW_ROUGH_KINKS = 8  # that get cuts of their own where smoothing them over would do
_PROBES = 8  # the points that the shifts are found on
_TIGHTER = 0.03  # about one more node for the distant past, whose bound is well on the safe side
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


class _Sampling(NamedTuple):
    """One round's rule for the shift."""

    at_time: Callable[[Points], Array]
    at_probes: Array


class LatticeLongRun(Route):
    """Jumps lie on a lattice of work, shifted by the age of the last one. At a transition the
    recursion is exact. An arbitrary time takes Gauss rules over that shift."""

    name = NAME

    def __init__(self, problem: OccupancyProblem):
        super().__init__(problem)
        stays, step = Stays.of(problem.branches), problem.shared(work_lattice)[0]
        self._stays, self._step = stays, step
        # This much is taken out of every state, and put back last.
        self._least = float(problem.densities[problem.speed > 0].min())
        self._lags = np.rint(stays.time * problem.speed[stays.state] / step).astype(np.int64)

    @cached_property
    def _levels(self) -> Array:
        """(kinds, states)."""
        return self.problem.densities.T - np.full((len(self._whole), 1), self._least)

    @cached_property
    def _back(self) -> tuple[Array, Array]:
        """From each state entered to the last stay that did work, as `Terms.arrays()`."""
        stays, problem, idle = self._stays, self.problem, self._lags == 0
        back = problem.branches.backward(problem.environment.stationary).take(stays.branch, 1)
        back *= stays.chance
        if idle.any():
            skipped = back[:, idle] @ (stays.state[idle, None] == np.arange(len(back)))
            back = np.linalg.solve(np.eye(len(back)) - skipped, back[:, ~idle]).clip(0)
        return Terms().add_matrix(back).arrays()

    def _walked(
        self, points: Points, stages: list[tuple[Array, Array]], weights: Array, under_way: Array
    ) -> Array:
        """Of shape (points, states)."""
        works = self._lags > 0
        return active().marked_chain(
            *self._back,
            self._stays.state[works],
            self._lags[works],
            self._levels,
            self.problem.mean_level - self._least,
            points.unit,
            stages,
            weights,
            self._whole,
            under_way,
            points.theta,
        )

    @cached_property
    def _whole(self) -> Array:
        return self.profile.beyond(np.zeros(1))[:, 0]

    def _length(self, points: Points) -> tuple[int, float]:
        """The steps to follow, and the error of stopping there."""
        end, cut = horizon(self.problem, points.tol / (10 * max(points.reach, 1e-100)))
        return max(math.ceil(end / self._step), int(self._lags.max())) + 1, 2 * cut * points.reach

    def _at_transition(self, points: Points, tails: ShiftedTails) -> Array:
        stage = tails.at(np.zeros(1), 0, tails.length), np.empty((1, 0))
        just_entered = np.tile(np.eye(1, self._lags.max()), (len(self.problem.rate), 1))
        return self._walked(points, [stage], np.ones(1), just_entered)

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

    def _averaged(self, points: Points, tails: ShiftedTails) -> Estimate:
        """Halve the panels of the shift until a few of the points settle, then take them all."""
        gain = points.reach * self._levels.max()
        probes = points[np.unique(np.linspace(0, len(points) - 1, _PROBES).round().astype(int))]
        marks = tails.length * len(self._lags) * len(points) * SHIFT_ORDER
        seen: list[_Sampling] = []

        def distant_tol(rounds: int) -> float:
            return points.tol / 4 * _TIGHTER ** (rounds - 1)

        def sampled(cuts: Array) -> Callable[[Points], Array]:
            last = Shifts(0, cuts, SHIFT_ORDER if len(cuts) < _FEW_CUTS else SHIFT_ORDER // 2)
            distant = tails.distant(gain, distant_tol(len(seen)))
            stages = tails.stages(distant, last, len(self.problem.rate))
            return lambda some: self._walked(some, stages, last.rule()[1], self._under_way)

        def gap_from_last(cuts: Array) -> float | None:
            seen.append(_Sampling(at_time := sampled(cuts), latest := at_time(probes)))
            size = np.maximum(np.abs(latest).max(axis=1, keepdims=True), points.unit or 1e-300)
            return (
                float((np.abs(latest - seen[-2].at_probes) / size).max()) if len(seen) > 1 else None
            )

        def halved(gap: float | None, history: History[Array]) -> Array | Stop:
            cuts = history.meshes[-1]
            if gap is not None and (marks * len(cuts) > _MOST_WORK or len(cuts) > _MOST_CUTS):
                return Stop.MESH_FULL
            finer = subdivide(cuts, np.full(len(cuts) - 1, 2))
            # A density may be singular at 0.
            return finer if self.profile.law._is_discrete() else np.insert(finer, 1, finer[1] / 4)

        found = refine(tails.cuts(0), gap_from_last, lambda gap: gap, halved, points.tol, _POLICY)
        # A gap shows the error of the distant stages only as far as their nodes differ.
        unseen = distant_tol(len(seen) - 1)
        if 2 * found.error <= points.tol:  # the round before the last will do
            return Estimate(seen[-2].at_time(points), 2 * found.error + unseen)
        return Estimate(seen[-1].at_time(points), found.error + unseen, found.stop)

    def transform(self, points: Points) -> Estimate:
        problem, (length, cut) = self.problem, self._length(points)
        # Smoothing the kinks over is quicker and reaches about 1e-7; Taylor terms magnify that.
        few = _FEW_ROUGH_KINKS if points.tol > 1e-7 and points.order is None else FEW_KINKS
        tails = ShiftedTails(self.profile, self._step, length, int(self._lags.max()), few)
        if problem.at == "transition":
            found = Estimate(self._at_transition(points, tails), 0.0)
        else:
            found = self._averaged(points, tails)
            if (stopped := problem.speed == 0).any():  # nobody arrives, so it is as on entering
                found.value[:, stopped] = self._at_transition(points, tails)[:, stopped]
            found = found._replace(value=found.value[:, self._under_way.any(axis=1)])
        rest = points.kappa - self._least * points.theta @ self._whole
        values = found.value * np.exp(rest)[:, None] + points.unit * np.expm1(rest)[:, None]
        size = np.maximum(np.abs(values).max(axis=1, keepdims=True), points.unit)
        found = found.widened(cut, cut_reason(cut, points.tol))
        found = found.widened(2e-16 * length**0.5, Stop.ROUNDING)
        return Estimate(values, found.error * size * np.ones(values.shape[1]), found.stop)
