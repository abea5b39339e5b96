"""The time from entering a state to the first arrival (Hellings, Mandjes and Blom 2012, (6))."""

from __future__ import annotations

import math

import numpy as np

from semiq._errors import ModelError
from semiq._lazy import cached_property
from semiq._piecewise import Piecewise, geometric, merged, subdivide
from semiq._types import Array
from semiq.environment import Environment
from semiq.kernels._terms import Terms
from semiq.laws import PhaseType
from semiq.models._engine.branches import Branches
from semiq.models._engine.collocation import Grid, echoes, refine
from semiq.models._engine.phases import open_phases
from semiq.results._continuous import ContinuousSolution


class FirstArrival(ContinuousSolution):
    """Here `given` conditions on the first state. P(no arrival by x) is E exp(-∫ λ), a mark that
    accrues along the path."""

    quantity = "time to the first arrival"

    def __init__(self, environment: Environment, rate: Array, start: Array, tol: float):
        if not environment.time_stationary @ rate > 0:
            raise ModelError(
                "arrival_rate is 0 throughout the long run, so there may be no arrival"
            )
        self._environment, self._rate = environment, rate
        self.states, self.weights, self.tol = environment.states, start, tol
        self._branches, self._phases = Branches.of(environment), open_phases(environment, 100)
        self._exact = self._phases is not None and bool(self._phases.timed.all())
        self.method = "closed form" if self._exact else "collocation"
        branches = self._branches
        self._follows = branches.follows
        self._first = (branches.state == np.flatnonzero(start)[:, None]) * branches.chance

    @cached_property
    def _laws(self) -> list[PhaseType]:
        assert self._phases is not None
        rates = self._phases.generator - np.diag(self._rate[self._phases.state])
        return [PhaseType(row, rates) for row in self._phases.entries[self.weights > 0]]

    def _tail_transform(self, s: Array) -> Array:
        """∫ exp(-sx) sf(x) dx, of shape (len(s), columns)."""
        branches = self._branches
        arguments = s + self._rate[branches.state, None]
        within = np.array(
            [law._tail_transform(z) for law, z in zip(branches.laws, arguments, strict=True)]
        ).T
        passed = (1 - arguments.T * within)[:, :, None] * self._follows
        return (
            np.linalg.solve(np.eye(len(self._follows)) - passed, within[..., None])[..., 0]
            @ self._first.T
        )

    def lst(self, s: Array) -> Array:
        if s.real.min() < 0:
            raise ModelError("s must have a real part of at least 0")
        return 1 - s[:, None] * self._tail_transform(s)

    def _on(self, grid: Grid) -> Array:
        count = len(self._follows)
        # Steeper than this, a state's part of the survival function is 0 within the panel anyway.
        steps = np.minimum(
            np.diff(grid.nodes, prepend=0) * self._rate[:, None],
            30 * np.diff(grid.nodes, prepend=0) / np.diff(grid.edges).repeat(grid.order),
        )
        _, entering = grid.solve(
            self._branches.laws,
            np.arange(count),
            Terms().add_matrix(self._follows),
            count,
            np.ones((1, 1, count)),
            potentials=-np.cumsum(steps, axis=1)[None],
            potential_of=self._branches.state,
        )
        return self._first @ entering[0, 0]

    @cached_property
    def _solved(self) -> tuple[Piecewise, float]:
        laws, fastest = self._branches.laws, self._rate.max()
        end = 16 * float(self._tail_transform(np.zeros(1)).max())
        while True:
            edges = merged(
                [0], geometric(min(1 / fastest, end) / 64, end, 2), echoes(np.zeros(1), laws, end)
            )
            parts = np.ceil(np.diff(edges) * fastest / 5)
            resolved = parts.sum() <= 400
            edges = subdivide(
                edges, (parts if resolved else np.ceil(parts * 300 / parts.sum())).astype(int)
            )
            left = float(self._on(Grid(edges))[:, -1].max())
            if left < self.tol / 1e4 or not resolved:
                break
            end *= 2

        def solve(grid: Grid) -> tuple[Array, Array]:
            values = self._on(grid)
            return grid.piecewise(values)(np.append(edges[1:] - 0.3 * np.diff(edges), end)), values

        grid, error = refine(solve, edges, laws, self.tol / 10)
        survival = grid.piecewise(self._on(grid))
        # Where the rates had to be capped, the mean shows what that did.
        missed = np.abs(survival.integral() / self._tail_transform(np.zeros(1))[0] - 1).max()
        return survival, max(
            error, float(survival.misfit().max()), left, 0 if resolved else 10 * missed
        )

    def sf(self, x: Array) -> Array:
        if self._exact:
            return np.column_stack([law._sf(x) for law in self._laws])
        survival = self._solved[0]
        return (survival(x) * (x <= survival.edges[-1])).T.clip(0, 1)

    def error(self) -> float:
        return 1e-13 if self._exact else self._solved[1]

    def relative_error(self) -> float:
        return 1e-11 if self._exact else math.inf

    def edges(self) -> Array:
        if not self._exact:
            return self._solved[0].edges
        end = max(float(law.isf(1e-30)) for law in self._laws)
        return np.append(0, geometric(min(1 / self._rate.max(), end) / 4, end, 2))

    def moments(self, orders: Array) -> Array:
        if self._exact:
            return np.column_stack([law.moment(orders) for law in self._laws])
        values = (
            super().moments(orders)
            if orders.max() > 1
            else np.empty((len(orders), len(self._first)))
        )
        values[orders == 1] = self._tail_transform(np.zeros(1))
        # A heavy-tailed sojourn without arrivals is passed on whole, if it can be reached.
        quiet = zip(self._branches.state, self._branches.laws, strict=True)
        for i, law in quiet:
            if self._rate[i] == 0 and self._environment.stationary[i] > 0:
                values[np.isinf(law.moment(orders))] = np.inf
        return values
