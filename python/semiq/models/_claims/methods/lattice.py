"""Sojourns on a lattice: the finite and infinite products (53) and (54), exact to rounding."""

from __future__ import annotations

import math
import sys

import numpy as np

from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.edges import merged
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.piecewise import ORDER, fit
from semiq.models._claims._marks import Answer, Marks
from semiq.models._claims.methods._ages import Horizon
from semiq.models._claims.methods._route import EquationRoute, Task
from semiq.models._engine.lattice import Lattice, whole_steps
from semiq.models._engine.methods import Cost, Method

_FEW_STEPS = 200_000  # beyond this collocation is the faster; for a single point, ten times on
_SETUP_STEPS = 100  # what each recursion costs before its first step


def snapped(ages: Array, marks: Array, blur: float | Array) -> Array:
    """Ages that miss 0 or one of the sorted `marks` only by rounding are moved onto it."""
    marks = np.append(0.0, marks)
    nearest = marks[np.searchsorted((marks[1:] + marks[:-1]) / 2, ages)]
    return np.where(np.abs(ages - nearest) <= blur, nearest, ages)


def offsets(kinks: Array, step: float) -> Array:
    """Panels of one step, within which no age on the lattice passes one of the `kinks`."""
    phases = kinks / step - whole_steps(kinks, step)
    inner = np.sort(phases[(phases > 1e-9) & (phases < 1 - 1e-9)])
    return merged(np.array([0, 1]), inner[np.diff(inner, prepend=0) > 1e-9]) * step


class LatticeRoute(EquationRoute):
    name = "lattice"

    def __init__(self, task: Task):
        super().__init__(task)
        self.step = task.problem.events.sojourns.step or math.nan

    def most_atoms(self, marks: Marks) -> int:
        """In a delay law: any number, as it is only read at the lattice's ages."""
        return sys.maxsize

    def _chunks(self, marks: Marks, lattice: Lattice, lanes: int) -> list[Marks]:
        return [marks.at(part) for part in chunks(np.arange(len(marks)), lattice.length * lanes)]

    def _answer(
        self,
        values: Array,
        marks: Marks,
        length: int,
        lanes: int,
        solves: int = 1,
        error: float = 0,
        stop: Stop = Stop.ROUNDING,
    ) -> Answer:
        work = solves * (1e-7 * length * lanes + marks.work(length))
        whole = Estimate(values, error, stop).widened(2e-16 * (4 + length), Stop.ROUNDING)
        return Answer(values, whole.error * marks.sizes(values), work, whole.stop)

    def transient(self, marks: Marks, t: float, starts: Array, tol: float) -> Answer:
        """Joint with the state at `t`, for each row of `starts`."""
        equations = self._onward
        lattice = Lattice(self.step, int(whole_steps(np.array(t), self.step)) + 1)
        ages = snapped(t - lattice.nodes[::-1], marks.breakpoints(), 1e-12 * t)
        feed = equations.feed(lattice)
        lanes = feed[..., 0].size
        ends = [
            equations.solve(lattice, part, part(ages), feed=feed)[1][..., -len(feed) :]
            for part in self._chunks(marks, lattice, lanes)
        ]
        values = starts @ np.concatenate(ends).swapaxes(2, 3)
        return self._answer(values, marks, lattice.length, lanes)

    def long_run(self, marks: Marks, at: str, horizon: Horizon, tol: float) -> Answer:
        """Given each state that can be seen."""
        return horizon.completed(self._up_to(marks, at, horizon.age, tol), marks, horizon.age, tol)

    def _up_to(self, marks: Marks, at: str, horizon: float, tol: float) -> Answer:
        lattice = Lattice(self.step, math.ceil(horizon / self.step))
        lanes, stays = len(self._past.rows), self.environment.mean_sojourn

        def weighted(offset: float, weights: Array) -> Array:
            """Σ weights · y, when the youngest event that there can be has this age."""
            ages = offset + lattice.nodes[::-1]
            ages = snapped(ages, marks.breakpoints(), 1e-12 * ages)
            parts = (
                self._past.solve(lattice, part, part(ages) * (ages < horizon))[0]
                for part in self._chunks(marks, lattice, lanes)
            )
            return np.concatenate([np.einsum("...jn,jn->...j", y, weights) for y in parts])

        if at == "transition":
            newest = np.tile(np.arange(lattice.length) == lattice.length - 1, (len(stays), 1))
            return self._answer(weighted(0, newest), marks, lattice.length, lanes)

        weights = self.problem.events.sojourns.age_density(lattice.nodes[::-1] + self.step / 2)
        edges = offsets(marks.breakpoints(), self.step)
        sizes = (
            marks.sizes(weighted(edges[1] / 2, weights) * self.step)[..., None, None] / self.step
        )

        def at_offsets(ages: Array) -> Array:
            return np.stack([weighted(age, weights) / sizes for age in ages], axis=-1)

        order = 1 if self._is_flat(marks) else ORDER
        shape = fit(at_offsets, edges, area=tol * self.step / 30, order=order, most=40)
        values = shape.integral() * sizes
        values[:, 0] += 1 - self.step * weights.sum(axis=1)
        error = float((shape.misfit() @ shape.widths).max()) / self.step
        solves = order * len(shape.widths)
        stop = Stop.CONVERGED if error <= tol else Stop.MESH_FULL
        seen = values[..., stays > 0]
        return self._answer(seen, marks, lattice.length, lanes, solves, error, stop)

    def _is_flat(self, marks: Marks) -> bool:
        """Whether the marks are constant between their jumps."""
        discrete = all(worth.law._is_discrete() for worth in marks.events.used)
        return discrete and marks.events.discount == 0 and marks.follows_survival


def _obstacle(task: Task) -> str | None:
    has_step = task.problem.events.sojourns.step
    return None if has_step else "it needs sojourns that are multiples of one step"


def _cost(task: Task) -> Cost:
    if (step := task.problem.events.sojourns.step) is None:
        return Cost.PROHIBITIVE
    steps, kinks = task.oldest / step, task.marks.events.breakpoints
    if task.problem.is_long_run and task.problem.at == "time":
        # Collocation averages over the phase at no cost, if the marks are smooth.
        pieces = len(offsets(kinks, step)) if len(kinks) else math.inf
        steps = (_SETUP_STEPS + steps) * ORDER * pieces
    is_short = steps <= _FEW_STEPS * (10 if len(task.marks) == 1 else 1)
    return Cost.LEAST if is_short else Cost.PROHIBITIVE


METHOD = Method(LatticeRoute.name, LatticeRoute, _obstacle, _cost)
