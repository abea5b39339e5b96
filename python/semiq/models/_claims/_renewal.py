"""Any sojourn laws: the renewal equation by collocation, on panels refined until it is right."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from semiq._markov import reversed_chain
from semiq._piecewise import gauss_nodes, geometric, merged
from semiq._types import Array
from semiq.models._claims._ages import first_edges, fitted, sojourn_laws
from semiq.models._claims._equations import Equations, from_the_past, to_the_end
from semiq.models._claims._events import Events
from semiq.models._claims._marks import Answer, Marks
from semiq.models._engine.collocation import CHECK_ORDER, MOST_WEIGHTS, Grid, echoes, refine

# On a grid and for some points: the answer (points, blocks, starts, states), and the functions
# (points, blocks, columns, rows, nodes) that it came from.
Solver = Callable[[Grid, Array], tuple[Array, Array]]

_PROBES = 8
_MOST_PANELS = 1500


class RenewalRoute:
    def __init__(self, events: Events):
        self.events, self.environment = events, events.environment
        self.laws = sojourn_laws(self.environment)

    @cached_property
    def _past(self) -> Equations:
        chain = reversed_chain(self.environment.transitions, self.environment.stationary)
        return from_the_past(self.events, chain)

    @cached_property
    def _onward(self) -> tuple[Equations, Array]:
        return to_the_end(self.events)

    def long_run(self, marks: Marks, at: str, horizon: float, tol: float) -> Answer:
        """Given each state that can be seen. The grid runs over x = -age."""
        stays = self.environment.mean_sojourn

        def solve(grid: Grid, points: Array) -> tuple[Array, Array]:
            chosen, ages = marks.at(points), -grid.inner_nodes
            ages[-1] = 0
            y = self._past.solve(grid, chosen, chosen(ages))[0]
            if at == "transition":
                return y[..., -1], y
            weights, beyond = self._stay_weights(grid)
            values = np.einsum("...jn,jn->...j", y, weights)
            values[:, 0] += beyond
            return values[..., stays > 0] / stays[stays > 0], y

        return self._refined(solve, marks, self._past, self._edges_back(marks, horizon, tol), tol)

    def laplace(self, marks: Marks, h: complex, tol: float) -> Answer:
        """The matrices' Laplace transforms in t.

        Summed over t with the weight exp(-ht), the start is an event of every age, so the equation
        is that of the long run with the chain running forward, and is as smooth.
        """
        chain, horizon = self.environment.transitions, (40 + 3 * marks.blocks) / h.real
        never_entered = np.diag(~chain.any(axis=0)) * 1e-300  # so that each row has a slot
        equations = from_the_past(self.events, chain.T + never_entered)

        def solve(grid: Grid, points: Array) -> tuple[Array, Array]:
            inflow = np.eye(len(chain))[None, :, :, None] * np.exp(h * grid.nodes)
            y = equations.solve(grid, marks, marks(-grid.inner_nodes), inflow=inflow)[0]
            weights = self._stay_weights(grid)[0]
            return np.einsum("...jn,jn->...j", y, weights), y * weights.sum(axis=1).max()

        ladder = geometric(min(4 / abs(h), horizon), horizon, 2)
        edges = merged(self._edges_back(marks, horizon, tol), -ladder)
        return self._refined(solve, marks, equations, edges, tol)

    def transient(self, marks: Marks, t: float, starts: Array, tol: float) -> Answer:
        """Joint with the state at `t`, for each row of `starts`. The grid runs over x = age."""
        equations, state = self._onward
        columns = np.eye(len(self.environment))[:, state, None]

        def solve(grid: Grid, points: Array) -> tuple[Array, Array]:
            chosen, ages = marks.at(points), grid.inner_nodes
            feed = columns * equations.waiting(ages)
            y, seen = equations.solve(grid, chosen, chosen(ages), feed=feed)
            just_after = np.searchsorted(grid.edges, t) * grid.order
            return starts @ seen[..., equations.size :, just_after].swapaxes(2, 3), y

        edges = np.array([0, 1e-30 / self.environment.jump_rate])
        if t > 0:
            kinks = echoes(np.append(0, marks.breakpoints()), self.laws, t)
            shortest = min(law.mean() for law in self.laws if law.mean() > 0)
            settling = geometric(min(2 * shortest, t), t, 4)
            edges = self._affordable(self._mark_edges(marks, t, tol), kinks, settling)
            edges = np.append(edges[edges < t * (1 - 1e-11)], [t, t * (1 + 1e-9)])
        return self._refined(solve, marks, equations, edges, tol)

    def _mark_edges(self, marks: Marks, end: float, tol: float) -> Array:
        probes = marks.at(_spread(np.arange(len(marks))))
        rate = self.environment.jump_rate
        return fitted(probes, first_edges(marks.events, marks.breakpoints(), end), rate, 10 * tol)[0].edges

    def _edges_back(self, marks: Marks, horizon: float, tol: float) -> Array:
        kinks = -echoes(-marks.breakpoints()[marks.breakpoints() <= horizon], self.laws, 0)
        return -self._affordable(self._mark_edges(marks, horizon, tol), kinks)[::-1]

    def _affordable(self, *lists: Array) -> Array:
        """All these edges, or as many as the weights leave room for."""
        edges = merged(*lists)
        while len(edges) > _MOST_PANELS or Grid(edges).weight_count(self.laws) > MOST_WEIGHTS:
            if len(edges) < 4:
                break
            edges = np.append(edges[:-1:2], edges[-1])
        return edges

    def _stay_weights(self, grid: Grid) -> tuple[Array, Array]:
        """By state, weights on the nodes for ∫ y(-age) P(sojourn > age) d age, and the rest of that
        integral for y = 1 before the grid."""
        table, chain = self.environment._sojourns, self.environment.transitions
        edges, order = -grid.edges[::-1], grid.order
        nodal = Grid(np.array([0.0, 1.0]), order).piecewise(np.eye(order)).coefficients[:, 0]
        weights, beyond = np.zeros((len(chain), len(grid.nodes))), np.zeros(len(chain))
        for k in np.unique(table.index[chain > 0]):
            law = table.laws[k]
            own = np.union1d(law._survival.edges if len(law._edges) else 0.0, law._breakpoints())
            cuts = np.union1d(edges, own[own < edges[-1]])
            ages, widths = gauss_nodes(cuts[:-1], cuts[1:])
            panel = np.searchsorted(edges, cuts[:-1], "right") - 1
            s = 1 - 2 * (ages - edges[panel, None]) / np.diff(edges)[panel, None]
            masses = widths * law._sf(ages.ravel()).reshape(ages.shape)
            pieces = np.einsum("pq,pqn->pn", masses, np.polynomial.legendre.legvander(s, order - 1))
            moments = np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]))
            share = (chain * (table.index == k)).sum(axis=1)
            weights += np.outer(share, (moments[::-1] @ nodal.T).ravel())
            beyond += share * law.stop_loss(edges[-1])
        return weights, beyond

    def _refined(
        self, solve: Solver, marks: Marks, equations: Equations, edges: Array, tol: float
    ) -> Answer:
        """Refine the grid for a few of the points, check it for all, and go on with the worst."""
        points, scale = np.arange(len(marks)), max(law.mean() for law in self.laws)
        fine: dict[int, tuple[Grid, Array, Array, Array]] = {}
        probes, values, errors = _spread(points), None, np.zeros((len(marks), marks.blocks))

        def scaled(grid: Grid, chosen: Array) -> tuple[Array, Array, Array]:
            """The answer, the size of each block, and the functions in proportion."""
            answer, y = solve(grid, chosen)
            floor = 1e-290 if marks.relative else 1
            sizes = np.maximum(np.abs(answer).max(axis=(2, 3)), floor)
            y = y.reshape(*sizes.shape, -1, len(grid.edges) - 1, grid.order)
            local = np.maximum(np.abs(y).max(axis=(2, 4), keepdims=True), floor)
            if marks.blocks > 1:
                local = np.maximum(local.max(axis=3, keepdims=True), sizes[..., None, None, None])
            return answer, sizes, (y / local).reshape(*sizes.shape, -1, len(grid.nodes))

        def for_probes(grid: Grid) -> tuple[Array, Array]:
            answer, sizes, y = scaled(grid, probes)
            fine[grid.order] = grid, answer, sizes, y
            return answer / next(iter(fine.values()))[2][..., None, None], y

        for _ in range(3):
            grid, error = refine(for_probes, edges, self.laws, tol / 2)
            edges, check = grid.edges, fine[CHECK_ORDER][0]
            _, answer, sizes, y = fine[grid.order]
            values = np.empty((len(marks), *answer.shape[1:]), answer.dtype) if values is None else values
            if len(probes) == len(points):
                values[points], errors[points] = answer, error * sizes
                break
            reached = np.empty(len(points))
            slots = len(equations.rows) * answer.shape[-1]
            for part in np.array_split(points, 1 + len(points) * slots * len(grid.nodes) // 2**20):
                values[part], sizes, y = scaled(grid, part)
                gap = np.abs(values[part] - solve(check, part)[0]).max(axis=(2, 3)) / sizes
                shape = grid.piecewise(y)
                blame = (shape.misfit() * np.minimum(shape.widths / scale, 1)).max(axis=(2, 3))
                errors[part] = np.maximum(3 * gap, blame / 10) * sizes
                reached[np.searchsorted(points, part)] = (errors[part] / sizes).max(axis=1)
            failed = reached > max(tol, 2 * error)
            if not failed.any():
                break
            points, order = points[failed], np.argsort(-reached[failed])
            probes = np.union1d(points[order[: _PROBES // 2]], _spread(points))
        band = Grid(edges).weight_count(self.laws) / len(self.laws)
        lanes = len(equations.laws) * y.shape[2] / equations.size
        work = 1.5e-9 * band * lanes + len(edges) * (2e-5 * lanes + 1e-6 * equations.size**3)
        return Answer(np.asarray(values), errors, work)


def _spread(points: Array) -> Array:
    """A few of the points, more of them early ones."""
    if len(points) <= 2 * _PROBES:
        return points
    ranks = np.append(np.geomspace(1, len(points), _PROBES), np.linspace(1, len(points), 5))
    return points[np.unique(np.rint(ranks).astype(int) - 1)]
