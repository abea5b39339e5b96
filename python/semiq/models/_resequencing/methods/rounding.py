"""Section 5: approximate the sojourn by rounding the laws to a lattice."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import merged, subdivide
from semiq._numerics.estimate import Stop
from semiq._numerics.piecewise import Piecewise
from semiq._numerics.refinement import History, Policy, refine
from semiq.laws import Discrete, Law
from semiq.models._engine.lattice import Lattice
from semiq.models._engine.methods import Cost, Method
from semiq.models._engine.question import Question
from semiq.models._resequencing._problem import ResequencingProblem, Traffic
from semiq.models._resequencing.methods._backlog import Backlog
from semiq.models._resequencing.methods.collocation import Collocation
from semiq.models._resequencing.methods.lattice import MOST_NUMBERS, numbers_per_point, recur

_FIRST_STEPS, _MOST_STEPS = 2**13, 2**20  # milliseconds, and seconds
# An error that does not halve is a jump, which no lattice removes.
_POLICY = Policy(most_rounds=10, patience=1, least_gain=0.5)


def from_tails(above: Array, step: float) -> Law:
    """The law on the lattice with P(X > k steps) = above[k], which ends one step later."""
    falling = np.minimum.accumulate(np.concatenate([[1], above.clip(0, 1), [0]]))
    return Discrete(step * np.arange(len(above) + 1), -np.diff(falling))


def _mean_tails(law: Law, lattice: Lattice) -> Array:
    """The mean of P(X > t) over each step."""
    t = np.append(lattice.nodes, lattice.length * lattice.step)
    middle = np.searchsorted(t, law.mean())  # each side from the integral that is small there
    areas = [np.diff(law._limited_mean(t[: middle + 1]))]
    if middle < lattice.length:
        areas.append(-np.diff(law._stop_loss(t[middle:])))
    return np.concatenate(areas) / lattice.step


class _SmoothPart:
    """The tails beyond the service laws' last kink, where collocation has no trouble."""

    def __init__(self, question: Question, traffic: Traffic):
        self.start, finer = float(traffic.kinks[-1]), replace(question, tol=question.tol / 3)
        backlog = Collocation(ResequencingProblem(finer, traffic, self.start))
        self.tails, self.error = backlog.tails, backlog.error
        self.relative_error = backlog.relative_error
        edges = backlog.edges[backlog.edges >= self.start]
        self.edges = subdivide(edges, np.full(len(edges) - 1, 64))  # for a low order


class Rounding(Backlog):
    """For laws with more atoms than panels can follow: ever finer lattices, of order 2 at best.

    The unknowns are the tails' means over a step. So a service law counts by its mean tail there,
    and an interarrival time is shared between the two lattice points around it.
    """

    method = "rounding"
    relative_error = math.inf
    far: _SmoothPart | None

    def __init__(self, problem: ResequencingProblem):
        super().__init__(problem)
        traffic, tol, start = problem.traffic, problem.tol, problem.since
        self._end, cut = self._extent()
        most = max(min(_MOST_STEPS, MOST_NUMBERS // 10 // numbers_per_point(traffic)), 96)

        def error(length: int) -> float:
            self._timed, coarse = self.solve(length), self.solve(length // 3)
            edges, last = self._timed.edges, self.far.start if self.far else math.inf
            t = np.append(edges[(edges > start) & (edges < last)], start)
            gap = float(np.abs(self._timed(t) - coarse(t)).max())
            return min(2 * gap + self._blur(length) + cut + traffic.rounding_error(self._end), 1)

        def longer(reached: float, history: History[int]) -> int | Stop:
            if (length := history.meshes[-1]) == most:
                return Stop.MESH_FULL
            return int(min(length * np.clip(1.3 * math.sqrt(reached / tol), 3, 16), most))

        found = refine(min(_FIRST_STEPS, most), error, float, longer, tol, _POLICY)
        self.error, self.stop = found.last, Stop.ATOMS if found.stop is Stop.STALLED else found.stop

    def _extent(self) -> tuple[float, float]:
        """Where the lattice ends, and the error that comes from beyond. This sets `far`."""
        traffic, self.far = self.traffic, None
        # A step must not be so long that the time between arrivals is lost in it.
        end = min(traffic.horizon(self.goal / 10), 1e11 / traffic.rate)
        if not len(traffic.kinks) or end < 3 * traffic.kinks[-1]:
            return end, float(traffic.envelope(np.array([end]))[0])
        self.far = far = _SmoothPart(self.question, traffic)
        reach = far.start * np.geomspace(0.01, 30, 24)
        leaps = np.max([law._sf(reach) for law in traffic.gaps], axis=0)
        lost = (
            leaps
            * traffic.arrivals_within(far.start)
            * traffic.envelope(far.start + reach).clip(0, 1)
        )
        k = np.argmax(np.append(lost[:-1] <= self.goal, True))
        return far.start + reach[k], far.error + lost[k]

    def _blur(self, length: int) -> float:
        """The most that a jump or a cusp within one step can hide from both lattices."""
        traffic, step = self.traffic, self._end / length
        t = step * np.arange(length + 1)

        def jump(law: Law) -> float:
            """How far the probability in a step stands out from that in its neighbours."""
            return float(np.abs(np.diff(law._sf(t), 3, prepend=[law.sf(0)] * 2)).max()) / 2

        steepest = max(float(-np.diff(law._sf(t)).min()) for law in traffic.services)
        return max(map(jump, set(traffic.gaps))) * min(max(map(jump, traffic.services)), steepest)

    def solve(self, length: int) -> Piecewise:
        """The timed tails on a lattice of `length` steps, as lines between the steps' middles."""
        traffic, lattice = self.traffic, Lattice(self._end / length, length)
        unfinished = np.array([_mean_tails(law, lattice) for law in traffic.services]).clip(0, 1)
        marks = np.concatenate([unfinished, 1 - unfinished])[None, :, ::-1]
        source = None
        if self.far is not None:
            t = (lattice.nodes[lattice.nodes >= self.far.start] + lattice.step / 2)[::-1]
            source = np.zeros((1, 1, traffic.size, length))
            marks[..., : len(t)] = 0
            source[..., : len(t)] = traffic.sojourn_tails(self.far.tails(t), t)
        gaps = {
            law: from_tails(_mean_tails(law, lattice), lattice.step) for law in set(traffic.gaps)
        }
        means = recur(traffic, lattice, [gaps[law] for law in traffic.gaps], marks, source)[1][0]
        values = np.column_stack([1.5 * means[:, 0] - 0.5 * means[:, 1], means, 0 * means[:, 0]])
        edges = np.concatenate([[0], lattice.nodes + lattice.step / 2, [self._end]])
        series = np.stack([values[:, 1:] + values[:, :-1], np.diff(values)], axis=-1) / 2
        return Piecewise(edges, series)

    @property
    def timed(self) -> Piecewise:
        return self._timed

    @cached_property
    def edges(self) -> Array:
        end = self.far.start if self.far else self._end
        marks = self.traffic.fitted_marks(end, end, 1e-13, self.goal)
        return merged(super().edges, marks.edges)


def _cost(problem: ResequencingProblem) -> Cost:
    return Cost.VERY_HIGH


METHOD = Method(Rounding.method, Rounding, cost=_cost)
