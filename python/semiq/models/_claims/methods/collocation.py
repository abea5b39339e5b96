"""Any sojourn laws: the renewal equation by collocation, on panels refined until it is right."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from semiq._basics.lazy import with_latest
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.edges import geometric, merged, thinned
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.piecewise import ORDER
from semiq._numerics.refinement import History, Policy, refine
from semiq.models._claims._marks import Answer, Marks
from semiq.models._claims.methods._ages import Horizon, first_edges, fitted
from semiq.models._claims.methods._equations import Equations, from_the_past
from semiq.models._claims.methods._route import EquationRoute, Task
from semiq.models._engine.adaptation import WORTH_LOWERING, adapted, lowered
from semiq.models._engine.ages import node_weights
from semiq.models._engine.collocation import Grid, ending_after
from semiq.models._engine.judges import Collocated, Judge, SmoothingJudge
from semiq.models._engine.methods import Method, usual

# On a grid and for some points: the answer (points, blocks, starts, states), and the functions
# (points, blocks, columns, rows, nodes) that it came from.
Solver = Callable[[Grid, Array], tuple[Array, Array]]

_PROBES = 8  # the points that a grid is found on
_WORTH_A_TRIAL = 6 * _PROBES  # points, before which a grid that was kept is tried on a few
_MESHES_KEPT = 3  # as a law takes turns between moments, bounds and the transform
_PROBING = Policy(most_rounds=3)  # a grid is refined for the points that it fails twice at most
_SLACK = 30  # other points may err by this many times what the probes do
_CHECKED = 6  # neighbouring points err alike, so only one in so many is run at the lower order
_MOST_PANELS = 3200
_ROOM = 4  # times its weights, which a grid needs for one round of splitting
_MOST_ATOMS = 256  # of a delay, whose echoes must fit among those panels; many points get half
_DAMPED, _A_POWER = 40, 3  # a Laplace transform ends at exp(-40), and later for each power of t
_MOST_WEIGHTS = 10_000_000  # a law takes several grids, each of a few seconds at this size
_WEIGHTS_A_POINT = 5e7  # that one of many points may multiply by: 20 ms
_FEW_WEIGHTS = 2e6  # which any grid may have, however many states there are
# Seconds, as measured: for a weight and a panel in one function, and for a panel's elimination.
_A_WEIGHT, _A_PANEL, _A_SOLVE = 4e-10, 7e-6, 3e-7


class _KeptGrid(NamedTuple):
    grid: Grid
    error: float  # 0, or what was reached where refining had to stop
    stop: Stop


class _Scaled:
    """A solver, with what its errors count against and what judges them."""

    def __init__(self, solve: Solver, marks: Marks, judge: Judge):
        self.solve, self.judge, self.marks = solve, judge, marks

    def __call__(self, grid: Grid, points: Array) -> Collocated:
        answer, y = self.solve(grid, points)
        y = y.reshape(*y.shape[:2], -1, len(grid.nodes))
        # An error in a transform is carried on in proportion; one in a moment is added to.
        scales = np.maximum(grid.heights(y).max(axis=2, keepdims=True), self.marks.least)
        if y.shape[1] > 1:
            scales = scales.max(axis=3, keepdims=True)
        return Collocated(answer, y, self.marks.sizes(answer)[..., None, None], scales)

    def checked(self, grid: Grid, points: Array) -> tuple[Array, Array]:
        """The answer, and its error over its size, estimated as `adapted` does."""
        found = self(grid, points)
        blames = self.judge.blames(grid, found).max(axis=2)
        worst, sizes = blames.max(axis=(1, 2)), self.marks.sizes(found.answer)
        if grid.order == ORDER:
            some = np.union1d(np.arange(0, len(points), _CHECKED), worst.argmax())
            other = self.solve(grid.check, points[some])[0]
        else:  # the gap is then the error itself, if the full order fits
            felt = worst * np.abs(found.answer).max(axis=(1, 2, 3))
            some = np.arange(0, len(points), 2 * _CHECKED)
            some = np.union1d(some, [worst.argmax(), felt.argmax()])
            other = (full := self(grid.check, points[some])).answer
            blames = self.judge.blames(grid.check, full).max(axis=(0, 2))
        gaps = np.abs(found.answer[some] - other).max(axis=(2, 3)) / sizes[some]
        error = self.judge.error(gaps.max(axis=0), blames, grid)
        return found.answer, np.broadcast_to(error, sizes.shape)


class _AllPoints:
    """The answers for all the points. A finer grid is tried only on those that have `failed`."""

    values: Array
    errors: Array

    def __init__(
        self,
        count: int,
        solve: Callable[[_KeptGrid, Array], tuple[Array, Array]],
        scaled: _Scaled,
        tol: float,
    ):
        self._solve, self._sizes, self._tol = solve, scaled.marks.sizes, tol
        self.failed, self._excess = np.arange(count), np.empty(0)

    def update(self, mesh: _KeptGrid) -> _KeptGrid:
        if len(self._excess):
            self.values[self.failed], self.errors[self.failed] = self._solve(mesh, self.failed)
        else:
            self.values, self.errors = self._solve(mesh, self.failed)
        self._excess = self._times_allowed(mesh, self.values, self.errors)
        self.failed = np.flatnonzero(self._excess > 1)
        return mesh

    def _times_allowed(self, mesh: _KeptGrid, values: Array, errors: Array) -> Array:
        return (errors / self._sizes(values)).max(axis=1) / max(self._tol, _SLACK * mesh.error)

    def would_fail(self, mesh: _KeptGrid) -> bool:
        """By a trial on a few of the points."""
        return bool(self._times_allowed(mesh, *self._solve(mesh, _spread(self.failed))).max() > 1)

    def probes(self) -> Array:
        """The worst of those that failed, and a spread of the others."""
        worst = self.failed[np.argsort(-self._excess[self.failed])[: _PROBES // 2]]
        return np.union1d(worst, _spread(self.failed))


class RenewalRoute(EquationRoute):
    name = "collocation"

    def __init__(self, task: Task):
        super().__init__(task)
        self.events, self.laws = task.problem.events, task.problem.events.sojourns.laws
        branches = self.events.sojourns.branches
        self._judges = {
            (at_end, turn): SmoothingJudge(branches.laws, branches.follows, at_end, True, turn)
            for at_end, turn in product((False, True), repeat=2)
        }
        self._meshes: dict[tuple[float, int, bytes], _KeptGrid] = {}

    def __copy__(self) -> RenewalRoute:
        """A route that starts from the meshes found so far, and keeps later ones to itself."""
        other = RenewalRoute.__new__(RenewalRoute)
        other.__dict__.update(self.__dict__, _meshes=dict(self._meshes))
        return other

    def most_atoms(self, marks: Marks) -> int:
        """In a delay law, each of which takes a panel."""
        return _MOST_ATOMS // (2 if len(marks) > 1 else 1)

    def long_run(self, marks: Marks, at: str, horizon: Horizon, tol: float) -> Answer:
        """Given each state that can be seen. The grid runs over x = -age."""
        stays = self.environment.mean_sojourn

        def solve(grid: Grid, points: Array) -> tuple[Array, Array]:
            chosen, ages = marks.at(points), -grid.inner_nodes
            ages[-1] = 0
            y = self._past.solve(grid, chosen, chosen(ages))[0]
            if at == "transition":
                return y[..., -1], y
            weights, beyond = node_weights(self.events.sojourns, grid)
            values = _weighted(y, weights)
            values[:, 0] += beyond
            return values[..., stays > 0] / stays[stays > 0], y

        judge = self._judges[at == "transition", marks.may_turn]
        edges = partial(self._edges_back, marks, judge, horizon.age, tol)
        answer = self._refined(_Scaled(solve, marks, judge), self._past, -horizon.age, edges, tol)
        return horizon.completed(answer, marks, horizon.age, tol)

    def laplace(self, marks: Marks, h: complex, tol: float) -> Answer:
        """The matrices' Laplace transforms in t.

        Summed over t with the weight exp(-ht), the start is an event of every age, so the equation
        is that of the long run with the chain running forward, and is as smooth.
        """
        chain, horizon = self.environment.transitions, (_DAMPED + _A_POWER * marks.blocks) / h.real
        equations = from_the_past(self.events, chain.T)

        def solve(grid: Grid, points: Array) -> tuple[Array, Array]:
            inflow = np.eye(len(chain))[None, :, :, None] * np.exp(h * grid.nodes)
            y = equations.solve(grid, marks, marks(-grid.inner_nodes), inflow=inflow)[0]
            weights = node_weights(self.events.sojourns, grid)[0]
            return _weighted(y, weights), y * weights.sum(axis=1).max()

        judge = self._judges[False, True]
        ladder = geometric(min(4 / abs(h), horizon), horizon, 2)

        def edges() -> Array:
            return merged(self._edges_back(marks, judge, horizon, tol), -ladder)

        scaled = _Scaled(solve, marks, judge)
        return self._refined(scaled, equations, -horizon, edges, tol)

    def transient(self, marks: Marks, t: float, starts: Array, tol: float) -> Answer:
        """Joint with the state at `t`, for each row of `starts`. The grid runs over x = age."""
        if t > 0 and self.problem.is_settled:
            return self._as_long_run(marks, len(starts), tol)
        equations, judge = self._onward, self._judges[True, marks.may_turn]

        def solve(grid: Grid, points: Array) -> tuple[Array, Array]:
            chosen, feed = marks.at(points), equations.feed(grid)
            just_after = int(np.searchsorted(grid.edges, t)) * grid.order
            values = chosen(grid.inner_nodes)
            y, seen = equations.solve(grid, chosen, values, feed=feed, node=just_after)
            return starts @ seen[..., -starts.shape[1] :].swapaxes(2, 3), y

        def edges() -> Array:
            if t == 0:
                return np.array([0, 1e-30 / self.environment.jump_rate])
            kinks = judge.echoes(np.append(0, marks.breakpoints()), t)
            shortest = min(law.mean() for law in self.laws if law.mean() > 0)
            settling = geometric(min(2 * shortest, t), t, 4)
            inner = merged(
                self._mark_edges(marks, t, tol), kinks, settling, self.problem.swing.edges()
            )
            return ending_after(inner, t)

        return self._refined(_Scaled(solve, marks, judge), equations, t, edges, tol)

    def _as_long_run(self, marks: Marks, starts: int, tol: float) -> Answer:
        """Panels from the start on would have to follow every swing that has died since."""
        values, error, work, stop = self.long_run(marks, "time", Horizon.of(marks, tol), tol)
        chances = self.environment.time_stationary
        sizes = marks.sizes(values)
        whole = Estimate(values, error, stop).widened(self.problem.distance * sizes, Stop.ROUNDING)
        joint = np.repeat(values * chances, starts, axis=2)
        return Answer(joint, whole.error * chances.max(), work, whole.stop)

    def _mark_edges(self, marks: Marks, end: float, tol: float) -> Array:
        probes = marks.at(_spread(np.arange(len(marks))))
        rate = self.environment.jump_rate
        edges = first_edges(marks.events, marks.breakpoints(), end)
        return fitted(probes, edges, rate, 10 * tol)[0].edges

    def _edges_back(self, marks: Marks, judge: SmoothingJudge, horizon: float, tol: float) -> Array:
        kinks = -judge.echoes(-marks.breakpoints()[marks.breakpoints() <= horizon], 0)
        return -merged(self._mark_edges(marks, horizon, tol), kinks)[::-1]

    def _refined(
        self,
        scaled: _Scaled,
        equations: Equations,
        end: float,
        first_grid: Callable[[], Array],
        tol: float,
    ) -> Answer:
        """Refine the grid for a few of the points, check it for all, and go on with the worst.

        The grid is kept, as its weights cost more than a solve and later points are much alike.
        """
        marks = scaled.marks
        lanes = len(equations.laws) * (len(self.environment) if end > 0 else 1)
        # Many points cannot each afford the finest grid.
        most = int(np.clip(_WEIGHTS_A_POINT * len(self.laws) / lanes, _FEW_WEIGHTS, _MOST_WEIGHTS))
        most = most if len(marks) > 1 else _MOST_WEIGHTS
        key = (end, most, marks.breakpoints().tobytes())
        kept, slots = self._meshes.get(key), len(equations.rows)
        solve = partial(self._on, scaled=scaled, slots=slots, tol=tol)
        found = _AllPoints(len(marks), solve, scaled, tol)

        def renewed(mesh: _KeptGrid | None, probes: Array) -> _KeptGrid:
            # A grid with little room to grow may have spent its panels on earlier marks.
            if (
                mesh is None
                or mesh.error
                or (mesh is kept and _ROOM * mesh.grid.weight_count(self.laws) > most)
            ):
                return self._adapted(scaled, probes, first_grid(), most, tol)
            return self._adapted(scaled, probes, mesh.grid.edges, most, tol)

        def for_the_worst(mesh: _KeptGrid, history: History[_KeptGrid]) -> _KeptGrid | Stop:
            return mesh.stop if mesh.error and mesh is not kept else renewed(mesh, found.probes())

        if (mesh := kept) is None or (len(marks) > _WORTH_A_TRIAL and found.would_fail(mesh)):
            mesh = renewed(mesh, _spread(found.failed))
        mesh = refine(
            mesh, found.update, lambda _: len(found.failed), for_the_worst, 0, _PROBING
        ).last
        values, errors = found.values, found.errors
        self._meshes = with_latest(self._meshes, key, mesh, _MESHES_KEPT)
        band, panels = mesh.grid.weight_count(self.laws) / len(self.laws), len(mesh.grid.edges)
        work = _A_WEIGHT * band * lanes + panels * (_A_PANEL * lanes + _A_SOLVE * equations.size**3)
        is_met = (errors <= _SLACK * tol * scaled.marks.sizes(values)).all()
        stop = mesh.stop if mesh.error or is_met else Stop.STALLED
        return Answer(values, errors, work + marks.work(len(mesh.grid.nodes)), stop)

    def _adapted(
        self, scaled: _Scaled, probes: Array, edges: Array, most: int, tol: float
    ) -> _KeptGrid:
        def is_affordable(edges: Array) -> bool:
            return len(edges) <= _MOST_PANELS and Grid(edges).weight_count(self.laws) <= most

        edges = thinned(edges, is_affordable, kept=2)
        for_probes = partial(scaled, points=probes)
        grid, error, stop = adapted(for_probes, edges, scaled.judge, tol / 2, most_weights=most)
        return _KeptGrid(grid, error * (error > tol), stop)

    def _on(
        self, mesh: _KeptGrid, points: Array, scaled: _Scaled, slots: int, tol: float
    ) -> tuple[Array, Array]:
        """The answer and its error, at the lowest order that will do."""
        grid, allowed = mesh.grid, max(tol, mesh.error)
        if len(points) > WORTH_LOWERING and np.iscomplexobj(scaled.marks.parameters):
            grid = lowered(partial(scaled, points=_spread(points)), grid, allowed)[0]
        answers, errors = [], []
        for part in chunks(points, slots * len(self.environment) * len(grid.nodes)):
            answer, error = scaled.checked(grid, part)
            if grid is not mesh.grid and not error.max() <= allowed:
                answer, error = scaled.checked(mesh.grid, part)
            answers.append(answer)
            errors.append(np.maximum(error, max(mesh.error, 1e-15)) * scaled.marks.sizes(answer))
        return np.concatenate(answers), np.concatenate(errors)


def _weighted(y: Array, weights: Array) -> Array:
    """Σ over the nodes, for y (..., rows, nodes) and weights (rows, nodes)."""
    return (y[..., None, :] @ weights[..., None].astype(y.dtype))[..., 0, 0]


def _spread(points: Array) -> Array:
    """A few of the points, more of them early ones."""
    if len(points) <= _PROBES:
        return points
    ranks = np.append(np.geomspace(1, len(points), _PROBES - 2), np.array([1, 2]) * len(points) / 3)
    return points[np.unique(np.rint(ranks).astype(int) - 1)]


METHOD = Method(RenewalRoute.name, RenewalRoute, cost=usual)
