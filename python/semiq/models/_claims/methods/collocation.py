"""Any sojourn laws: the renewal equation by collocation, on panels refined until it is right."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from semiq._basics.lazy import with_latest
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.edges import geometric, merged, thinned
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.refinement import History, Policy, refine
from semiq.models._claims._marks import Answer, Marks
from semiq.models._claims.methods._ages import Horizon, first_edges, fitted
from semiq.models._claims.methods._equations import Equations, from_the_past
from semiq.models._claims.methods._route import EquationRoute, Task
from semiq.models._engine.ages import node_weights
from semiq.models._engine.collocation import (
    CHECK_ORDER,
    MOST_ECHOES,
    Collocated,
    Grid,
    adapted,
    blame,
    carried,
    ending_after,
    error_from,
)
from semiq.models._engine.methods import Method, usual

# On a grid and for some points: the answer (points, blocks, starts, states), and the functions
# (points, blocks, columns, rows, nodes) that it came from.
Solver = Callable[[Grid, Array], tuple[Array, Array]]

_PROBES = 8  # the points that a grid is found on
_MESHES_KEPT = 3  # as a law takes turns between moments, bounds and the transform
_PROBING = Policy(most_rounds=3)  # a grid is refined for the points that it fails twice at most
_SLACK = 30  # other points may err by this many times what the probes do
_CHECKED = 6  # neighbouring points err alike, so only one in so many is run at the lower order
_MOST_PANELS = 3200
_MOST_ATOMS = 256  # of a delay, whose echoes must fit among those panels; many points get half
_DAMPED, _A_POWER = 40, 3  # a Laplace transform ends at exp(-40), and later for each power of t
_MOST_WEIGHTS = 10_000_000  # a law takes several grids, each of a few seconds at this size
_WEIGHTS_A_POINT = 5e7  # that one of many points may multiply by: 20 ms
_FEW_WEIGHTS = 2e6  # which any grid may have, however many states there are
# Seconds, as measured: for a weight and a panel in one function, and for a panel's elimination.
_A_WEIGHT, _A_PANEL, _A_SOLVE = 4e-10, 7e-6, 3e-7


class _KeptGrids(NamedTuple):
    grid: Grid
    check: Grid  # the same panels at a lower order
    error: float  # 0, or what was reached where refining had to stop
    stop: Stop


class _Scaled:
    """A solver whose functions are divided by what their errors count against."""

    def __init__(self, solve: Solver, marks: Marks):
        self.solve, self._floor = solve, 1e-290 if marks.relative else 1

    def sizes(self, answer: Array) -> Array:
        return np.maximum(np.abs(answer).max(axis=(2, 3)), self._floor)

    def __call__(self, grid: Grid, points: Array) -> Collocated:
        answer, y = self.solve(grid, points)
        y = y.reshape(*y.shape[:2], -1, len(grid.edges) - 1, grid.order)
        # An error in a transform is carried on in proportion; one in a moment is added to.
        local = np.maximum(np.abs(y).max(axis=(2, 4), keepdims=True), self._floor)
        if y.shape[1] > 1:
            local = local.max(axis=3, keepdims=True)
        functions = (y / local).reshape(*y.shape[:3], -1)
        return Collocated(answer, functions, self.sizes(answer)[..., None, None])


class _AllPoints:
    """The answers for all the points. A finer grid is tried only on those that have `failed`."""

    values: Array
    errors: Array

    def __init__(
        self,
        count: int,
        solve: Callable[[_KeptGrids, Array], tuple[Array, Array]],
        scaled: _Scaled,
        tol: float,
    ):
        self._solve, self._sizes, self._tol = solve, scaled.sizes, tol
        self.failed, self._reached = np.arange(count), np.empty(0)

    def update(self, mesh: _KeptGrids) -> _KeptGrids:
        if len(self._reached):
            self.values[self.failed], self.errors[self.failed] = self._solve(mesh, self.failed)
        else:
            self.values, self.errors = self._solve(mesh, self.failed)
        self._reached = (self.errors / self._sizes(self.values)).max(axis=1)
        self.failed = np.flatnonzero(self._reached > max(self._tol, _SLACK * mesh.error))
        return mesh

    def probes(self) -> Array:
        """The worst of those that failed, and a spread of the others."""
        worst = self.failed[np.argsort(-self._reached[self.failed])[: _PROBES // 2]]
        return np.union1d(worst, _spread(self.failed))


class RenewalRoute(EquationRoute):
    name = "collocation"

    def __init__(self, task: Task):
        super().__init__(task)
        self.events, self.laws = task.problem.events, task.problem.events.sojourns.laws
        self._meshes: dict[tuple[float, int, bytes], _KeptGrids] = {}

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
            values = np.einsum("...jn,jn->...j", y, weights)
            values[:, 0] += beyond
            return values[..., stays > 0] / stays[stays > 0], y

        edges = partial(self._edges_back, marks, horizon.age, tol)
        answer = self._refined(solve, marks, self._past, -horizon.age, edges, tol)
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
            return np.einsum("...jn,jn->...j", y, weights), y * weights.sum(axis=1).max()

        ladder = geometric(min(4 / abs(h), horizon), horizon, 2)

        def edges(most_echoes: int) -> Array:
            return merged(self._edges_back(marks, horizon, tol, most_echoes), -ladder)

        return self._refined(solve, marks, equations, -horizon, edges, tol)

    def transient(self, marks: Marks, t: float, starts: Array, tol: float) -> Answer:
        """Joint with the state at `t`, for each row of `starts`. The grid runs over x = age."""
        if t > 0 and self.problem.is_settled:
            return self._as_long_run(marks, len(starts), tol)
        equations = self._onward

        def solve(grid: Grid, points: Array) -> tuple[Array, Array]:
            chosen, ages = marks.at(points), grid.inner_nodes
            feed = equations.feed(ages)
            y, seen = equations.solve(grid, chosen, chosen(ages), feed=feed)
            just_after = np.searchsorted(grid.edges, t) * grid.order
            return starts @ seen[..., -starts.shape[1] :, just_after].swapaxes(2, 3), y

        def edges(most_echoes: int) -> Array:
            if t == 0:
                return np.array([0, 1e-30 / self.environment.jump_rate])
            kinks = carried(np.append(0, marks.breakpoints()), self.laws, t, most_echoes)
            shortest = min(law.mean() for law in self.laws if law.mean() > 0)
            settling = geometric(min(2 * shortest, t), t, 4)
            inner = merged(
                self._mark_edges(marks, t, tol), kinks, settling, self.problem.swing.edges()
            )
            return ending_after(inner, t)

        return self._refined(solve, marks, equations, t, edges, tol)

    def _as_long_run(self, marks: Marks, starts: int, tol: float) -> Answer:
        """Panels from the start on would have to follow every swing that has died since."""
        values, error, work, stop = self.long_run(marks, "time", Horizon.of(marks, tol), tol)
        chances = self.environment.time_stationary
        sizes = np.maximum(np.abs(values).max(axis=(2, 3)), not marks.relative)
        whole = Estimate(values, error, stop).widened(self.problem.distance * sizes, Stop.ROUNDING)
        joint = np.repeat(values * chances, starts, axis=2)
        return Answer(joint, whole.error * chances.max(), work, whole.stop)

    def _mark_edges(self, marks: Marks, end: float, tol: float) -> Array:
        probes = marks.at(_spread(np.arange(len(marks))))
        rate = self.environment.jump_rate
        return fitted(probes, first_edges(marks.events, marks.breakpoints(), end), rate, 10 * tol)[
            0
        ].edges

    def _edges_back(self, marks: Marks, horizon: float, tol: float, most_echoes: int) -> Array:
        kinks = -carried(
            -marks.breakpoints()[marks.breakpoints() <= horizon], self.laws, 0, most_echoes
        )
        return -merged(self._mark_edges(marks, horizon, tol), kinks)[::-1]

    def _refined(
        self,
        solve: Solver,
        marks: Marks,
        equations: Equations,
        end: float,
        first_grid: Callable[[int], Array],
        tol: float,
    ) -> Answer:
        """Refine the grid for a few of the points, check it for all, and go on with the worst.

        The grid is kept, as its weights cost more than a solve and later points are much alike.
        """
        scaled = _Scaled(solve, marks)
        lanes = len(equations.laws) * (len(self.environment) if end > 0 else 1)
        # Many points cannot each afford the finest grid.
        most = int(np.clip(_WEIGHTS_A_POINT * len(self.laws) / lanes, _FEW_WEIGHTS, _MOST_WEIGHTS))
        most = most if len(marks) > 1 else _MOST_WEIGHTS
        key = (end, most, marks.breakpoints().tobytes())
        kept, slots = self._meshes.get(key), len(equations.rows)
        found = _AllPoints(len(marks), partial(self._on, scaled=scaled, slots=slots), scaled, tol)

        def for_the_worst(mesh: _KeptGrids, history: History[_KeptGrids]) -> _KeptGrids | Stop:
            # A grid that could grow no more may have spent its panels on earlier marks.
            if mesh.error and (mesh is not kept or len(marks) > 1):
                return mesh.stop
            edges = self._first(first_grid, most) if mesh.error else mesh.grid.edges
            return self._adapted(scaled, found.probes(), edges, most, tol)

        if (mesh := kept) is None:
            probes = _spread(found.failed)
            mesh = self._adapted(scaled, probes, self._first(first_grid, most), most, tol)
        mesh = refine(
            mesh, found.update, lambda _: len(found.failed), for_the_worst, 0, _PROBING
        ).last
        values, errors = found.values, found.errors
        self._meshes = with_latest(self._meshes, key, mesh, _MESHES_KEPT)
        band, panels = mesh.grid.weight_count(self.laws) / len(self.laws), len(mesh.grid.edges)
        work = _A_WEIGHT * band * lanes + panels * (_A_PANEL * lanes + _A_SOLVE * equations.size**3)
        is_met = (errors <= _SLACK * tol * scaled.sizes(values)).all()
        stop = mesh.stop if mesh.error or is_met else Stop.STALLED
        return Answer(values, errors, work + marks.work(len(mesh.grid.nodes)), stop)

    def _first(self, first_grid: Callable[[int], Array], most: int) -> Array:
        """Edges with as many echoes of the kinks as leave room to refine."""
        for most_echoes in (MOST_ECHOES, MOST_ECHOES // 3, MOST_ECHOES // 10):
            if Grid(edges := first_grid(most_echoes)).weight_count(self.laws) <= most / 2:
                break
        return edges

    def _adapted(
        self, scaled: _Scaled, probes: Array, edges: Array, most: int, tol: float
    ) -> _KeptGrids:
        grids: dict[int, Grid] = {}

        def for_probes(grid: Grid) -> Collocated:
            grids[grid.order] = grid
            return scaled(grid, probes)

        def is_affordable(edges: Array) -> bool:
            return len(edges) <= _MOST_PANELS and Grid(edges).weight_count(self.laws) <= most

        edges = thinned(edges, is_affordable, kept=2)
        grid, error, stop = adapted(for_probes, edges, self.laws, tol / 2, most_weights=most)
        return _KeptGrids(grids[grid.order], grids[CHECK_ORDER], error * (error > tol), stop)

    def _on(
        self, mesh: _KeptGrids, points: Array, scaled: _Scaled, slots: int
    ) -> tuple[Array, Array]:
        """The answer and its error, estimated as `adapted` does."""
        grid = mesh.grid
        answers, errors = [], []
        for part in chunks(points, slots * len(self.environment) * len(grid.nodes)):
            answer, functions, _ = scaled(grid, part)
            sizes = scaled.sizes(answer)
            blames = blame(grid.piecewise(functions), self.laws).max(axis=(2, 3))
            some = np.union1d(np.arange(0, len(part), _CHECKED), blames.max(axis=1).argmax())
            gaps = np.abs(answer[some] - scaled.solve(mesh.check, part[some])[0]).max(axis=(2, 3))
            answers.append(answer)
            error = error_from((gaps / sizes[some]).max(axis=0), blames)
            errors.append(np.maximum(error, max(mesh.error, 1e-15)) * sizes)
        return np.concatenate(answers), np.concatenate(errors)


def _spread(points: Array) -> Array:
    """A few of the points, more of them early ones."""
    if len(points) <= _PROBES:
        return points
    ranks = np.append(np.geomspace(1, len(points), _PROBES - 2), np.array([1, 2]) * len(points) / 3)
    return points[np.unique(np.rint(ranks).astype(int) - 1)]


METHOD = Method(RenewalRoute.name, RenewalRoute, cost=usual)
