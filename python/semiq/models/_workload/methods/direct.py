"""The direct method: solve for the tails themselves, on a mesh that adapts to them.

It takes any laws and any retention. A finer mesh is made only when a question needs it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import geometric
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.refinement import History, Policy, refine
from semiq.kernels._interface import GALERKIN_ORDER
from semiq.models._engine.methods import Method
from semiq.models._workload import _mesh
from semiq.models._workload._problem import WorkloadProblem, least_moments
from semiq.models._workload._step import Step
from semiq.models._workload.methods._answers import TailMesh, relative_error
from semiq.models._workload.methods._layout import FAR, Layout, is_slow
from semiq.models._workload.methods._level import Level

_MOST_PANELS = 160
_FEWEST_PANELS = 24  # that can span a tail and still follow the bulk
_MOST_ENTRIES = 6e7  # in the matrices of one mesh
_POLICY = Policy(most_rounds=31)  # errors may rise while the horizon grows, so no stall is judged
_MOST_TIGHTENINGS = 2  # of a goal that every panel meets while the answer does not
_OF_INPUT = 1.1  # times the error of the laws themselves, below which a finer mesh gains nothing
_FEW_NEW = 10  # panels: a full mesh that gains fewer gains nothing
BULK_TAIL = 1e-5  # the least that the meshes of the bulk give digits of its own
DEEPEST = 1e-21  # the least tail probability that keeps digits of its own


class _Levels:
    """Ever finer meshes. If `deep`, they aim at an error in proportion to the tail."""

    def __init__(self, layout: Layout, most: int, tol: float, deep: bool):
        self._layout, self._most, self._tol, self._deep = layout, most, tol, deep
        self._made: list[Level] = []
        self._tightenings: dict[int, bool] = {}  # by level

    def best(self, error: Callable[[Level], float], goal: float) -> tuple[Level, Stop]:
        """The first level that meets the goal, or else the closest and why there is no better."""
        walked: list[Level] = []

        def solve(edges: Array) -> Level:
            if (index := len(walked)) == len(self._made):
                level = Level(self._layout, edges, walked[-1] if walked else None, self._tol)
                self._made[index : index + 1] = [level]  # by position, so that racing threads agree
            walked.append(self._made[index])
            return walked[-1]

        first = self._made[0].edges if self._made else self._layout.first_mesh(self._most)
        found = refine(first, solve, error, self._finer, goal, _POLICY)
        if found.stop is Stop.CONVERGED:
            return found.last, found.stop
        return walked[np.argmin(np.nan_to_num(found.errors, nan=np.inf))], found.stop

    def best_possible(self, error: Callable[[Level], float], goal: float) -> tuple[Level, Stop]:
        """As `best`, for an error that includes that of the laws themselves."""
        level, stop = self.best(error, max(goal, _OF_INPUT * self._layout.input_error))
        return level, Stop.ROUNDING if stop is Stop.CONVERGED and error(level) > goal else stop

    def answer(
        self, ask: Callable[[Level], Estimate], error: Callable[[Estimate], float], goal: float
    ) -> Estimate:
        """From the `best` level, with the reason why the levels end if that misses the goal."""
        level, stop = self.best_possible(lambda level: error(ask(level)), goal)
        found = ask(level)
        return found._replace(stop=stop) if Stop.CONVERGED in (stop, found.stop) else found

    def _finer(self, level: Level, history: History[Array]) -> Array | Stop:
        if (index := len(history.meshes)) < len(self._made):
            return self._made[index].edges
        edges, self._tightenings[index] = self._next_mesh(level)
        gained = len(edges) - len(level.edges)
        is_full = len(edges) > self._most and gained < _FEW_NEW and edges[-1] == level.edges[-1]
        tightenings = sum(self._tightenings[k] for k in range(1, index + 1))
        if not gained or is_full or tightenings > _MOST_TIGHTENINGS:
            return Stop.MESH_FULL if len(edges) >= self._most else Stop.STALLED
        return edges

    def _allowance(self, level: Level) -> Array:
        """By panel, the error allowed over `tol`."""
        if self._deep:
            return np.minimum(30 * np.maximum(level.least_tails, DEEPEST), 1)
        # What probabilities, quantiles and two moments need.
        layout, allowed = self._layout, np.clip(300 * level.least_tails, 1e-4, 1)
        for order in (1, 2):
            if layout.question.ratio is None and not layout.far.is_infinite(order).all():
                moments = np.abs(level.series.power_integral(order, layout.unit)) / layout.sizes
                least = max(moments[layout.question.mass > 0].min(), 1e-16)
                allowed = np.minimum(allowed, 3 * least / (level.edges[1:] / layout.unit) ** order)
        return allowed

    def _next_mesh(self, level: Level) -> tuple[Array, bool]:
        """The edges, and whether the goal had to be tightened to find any to add."""
        layout, edges, trouble = self._layout, level.edges, level.trouble
        allowed = 0.3 * self._tol * self._allowance(level)
        excess = (trouble.misfit / allowed).max()
        settled = level.is_far and not self._deep
        end_allowed = 0.03 * (self._tol if settled else allowed[-1])
        if not (self._deep or level.is_far) and (share := level.share_beyond()) > 3 * self._tol:
            end_allowed = min(end_allowed, level.leak * self._tol / share)
        too_short = level.leak > end_allowed and edges[-1] < 1e60 * layout.unit
        if level.is_far and layout.far.drains:  # the further out, the more rounding
            too_short = level.leak > 0.3 * self._tol and edges[-1] < 1e3 * FAR * layout.reach
        too_short = too_short and not level.leak_is_noise
        # Errors add up over many steps, so small ones can still be too large.
        if tightened := bool(not too_short and 0 < excess <= 1):
            allowed = allowed * excess / 30
        finer = _mesh.refined(
            edges, trouble.misfit, allowed, trouble.series, layout.marks, self._most, layout.unit
        )
        if too_short and len(finer) < self._most + 12:
            end = self._further(level, end_allowed, 0 if settled or self._deep else 2)
            finer = np.append(finer, geometric(edges[-1], end, 2.5)[1:])
        return finer, tightened

    def _further(self, level: Level, allowed: float, order: int) -> float:
        """A horizon for a tail below `allowed`, which shrinks with this power of the horizon."""
        layout, factors = self._layout, 2.0 ** np.arange(21)
        if level.is_far and layout.far.drains:
            return 30 * level.edges[-1]
        far = layout.far.tails(level.edges[-1] * factors).sum(axis=0)
        if far[0] * (1 if layout.far.drains else layout.memory) <= 1e-3 * level.leak:
            return level.edges[-1] * (8 if level.leak > 1e-3 else 2)
        enough = level.leak * far / far[0] * factors**order < allowed / 4
        enough |= bool(order) & (level.edges[-1] * factors >= FAR * layout.reach)
        return level.edges[-1] * (max(factors[enough.argmax()], 2) if enough.any() else factors[-1])


def _matrices(step: Step) -> int:
    return sum(len({leg[1:] for leg in legs}) for legs in (step.first, step.second))


def _most_panels(problem: WorkloadProblem) -> int:
    step = problem.step
    by_laws = math.sqrt(_MOST_ENTRIES / _matrices(step)) / GALERKIN_ORDER
    by_states = _MOST_ENTRIES / (9 * (GALERKIN_ORDER * step.size) ** 2)
    return int(
        min(_MOST_PANELS, by_laws, by_states if is_slow(step, problem.question) else math.inf)
    )


class Direct:
    name = "direct"

    def __init__(self, problem: WorkloadProblem):
        step, question, tol = problem.step, problem.question, problem.tol
        most = _most_panels(problem)
        self._layout = layout = Layout(step, question)
        self._tol = tol
        self._bulk = _Levels(layout, most, tol, deep=False)
        self._deep = _Levels(layout, most, min(tol, 1e-7), deep=True)

    @cached_property
    def _chosen(self) -> tuple[Level, Stop]:
        return self._bulk.best_possible(lambda level: level.error, self._tol)

    @cached_property
    def accuracy(self) -> Estimate:
        level, stop = self._chosen
        return Estimate(0.0, level.error, stop if stop is Stop.CONVERGED else level.reason(stop))

    def tails(self, x: Array) -> Estimate:
        return self._chosen[0].tails(x)._replace(stop=self.accuracy.stop)

    def mesh(self) -> TailMesh:
        return self._chosen[0].mesh()

    def moment(self, order: int, goal: float) -> Estimate:
        levels = self._bulk if order <= 2 else self._deep
        layout = self._layout
        error = partial(
            relative_error, least=least_moments(layout.step, layout.question, order) * layout.sizes
        )
        return levels.answer(lambda level: level.moment(order), error, goal)

    def transform(self, s: Array) -> Estimate:
        def error(found: Estimate) -> float:
            return float((found.error / self._layout.sizes[:, None]).max())

        return self._bulk.answer(lambda level: level.transform(s), error, self._tol)

    def finer(self, error: Callable[[Level], float], goal: float) -> Level | None:
        """The first mesh of the bulk that meets this goal, if one does."""
        level, stop = self._bulk.best(error, goal)
        return level if stop is Stop.CONVERGED else None

    def deep(self) -> Level:
        """The tails with an error in proportion to the probability."""

        def relative(level: Level) -> float:
            leak = 0 if level.is_far and self._layout.far.drains else level.leak
            return float(((level.errors + leak) / np.maximum(level.least_tails, DEEPEST)).max())

        return self._deep.best(relative, min(30 * self._tol, 1e-5))[0]


def _obstacle(problem: WorkloadProblem) -> str | None:
    if _most_panels(problem) >= _FEWEST_PANELS:
        return None
    return (
        f"{problem.step.size} states with {_matrices(problem.step)} distinct laws are too many for "
        "the direct method; merge states, let them share laws, or use phase-type laws"
    )


METHOD = Method(Direct.name, Direct, _obstacle)
