"""Phase-type sojourns: the product integral (12) of Rabehasaina and Woo, on opened phases."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import merged
from semiq._numerics.estimate import Stop
from semiq._numerics.piecewise import Piecewise
from semiq._numerics.terms import CONSTANT, Terms, integrate, step_reason
from semiq.models._claims._events import Events
from semiq.models._claims._marks import TINY, Answer, Marks, Transform
from semiq.models._claims.methods._ages import Horizon, first_edges, fitted, memory
from semiq.models._claims.methods._route import AgeRoute, Task
from semiq.models._engine.methods import Cost, Method

_FEW_PHASES = 200  # beyond this, collocation is the faster
_OVERFLOW = 710  # the logarithm of the largest double


class PhaseRoute(AgeRoute):
    """y' = (G + Σ_kinds mark(x) J_kind) y, where J holds the rates of G that make an event."""

    name = "product-integral"

    def __init__(self, task: Task):
        super().__init__(task)
        events, phases = task.problem.events, task.problem.events.sojourns.phases
        self.phases, self.size = phases, len(phases.state)
        # A phase belongs to one state, so a jump between two phases is of one kind.
        self.jumps = phases.exits @ phases.entries
        self.kind = events.kind[np.ix_(phases.state, phases.state)]
        self.exit_kind = events.kind[phases.state]
        stays = events.environment.mean_sojourn
        self.rate = max(1 / stays[stays > 0].min(), events.environment.jump_rate)

    @cached_property
    def _reversed(self) -> tuple[Array, Array]:
        return self.phases.backward(self.phases.generator), self.phases.backward(self.jumps)

    def most_atoms(self, marks: Marks) -> int:
        """In a delay law, each of which takes a panel."""
        if len(marks) > 1:
            return 128 if marks.events.discount else 1000
        if isinstance(marks, Transform) and marks.events.discount:
            return 1000
        return max(1000, 200_000 // (len(marks.couplings) * len(marks.events.sizes)))

    def _terms(self, marks: Marks, matrices: tuple[Array, Array], kind: Array, unit: bool) -> Terms:
        """With `unit`, for the departure of block 0 from 1."""
        generator, jumps = matrices
        terms, size, kinds = Terms(), self.size, len(marks.events.sizes)
        corners = size * np.arange(marks.blocks)[:, None]
        rows, columns = np.nonzero(generator)
        terms.add(rows + corners, columns + corners, generator[rows, columns], CONSTANT)
        rows, columns = np.nonzero(jumps * marks.events.sizes.max(axis=1)[kind])
        target, origin, mark, weight = np.array(marks.couplings).T[..., None]
        rates, functions = weight * jumps[rows, columns], mark * kinds + kind[rows, columns]
        terms.add(rows + size * target, columns + size * origin, rates, functions)
        if unit:
            terms.add(rows + size * target, size * marks.blocks, rates * (origin == 0), functions)
        return terms

    def _fits(self, marks: Marks, edges: Array, tol: float) -> Iterator[tuple[Piecewise, Array]]:
        """The marks of some points at a time."""
        chunk = max(4, min(512, 2**14 // (len(edges) * len(marks.events.sizes))) // 4 * 4)
        for first in range(0, len(marks), chunk):
            shape, error = fitted(marks.at(slice(first, first + chunk)), edges, self.rate, tol / 4)
            edges = shape.edges
            yield shape, error

    def _run(
        self,
        marks: Marks,
        terms: Terms,
        edges: Array,
        start: Array,
        tol: float,
        *,
        to_present: bool,
        floor: float,
        unit: bool = False,
        settled: float = math.inf,
    ) -> Answer:
        """Carry the rows of `start` along the ages. The values end in (blocks, rows, phases).

        The trend of the ages beyond `settled` is left out. Where a transform turns fast and evenly,
        the imaginary part of its trend is taken out at all ages, and put back at the end.
        """
        twisted = np.iscomplexobj(marks.parameters) and _turns_evenly(marks.events, edges[-1])
        if has_trend := twisted or settled < edges[-1]:
            self._take_out_trend(terms, marks, unit)
        start = np.pad(start, ((0, 0), (0, self.size * (marks.blocks - 1))))
        values, errors, unfitted = [], [], 0.0
        for shape, misfit in self._fits(marks, -edges[::-1] if to_present else edges, tol):
            series = shape.coefficients.reshape(len(misfit), -1, *shape.coefficients.shape[-2:])
            if has_trend:
                trend = np.einsum("pmkxn,k->pmxn", shape.coefficients, marks.events.rates)
                young = np.abs(shape.edges[:-1] + shape.widths / 2) < settled
                trend[:, :, young] = 1j * trend[:, :, young].imag if twisted else 0
                series = np.concatenate([series, trend], axis=1)
            y, error = integrate(
                terms,
                Piecewise(shape.edges, series),
                np.broadcast_to(start, (len(misfit), *start.shape)),
                tol=tol / 30,
                floor=floor,
                mass=np.tile(self.phases.timed, marks.blocks),
                block=self.size,
            )
            y = y.reshape(len(y), len(start), marks.blocks, self.size).swapaxes(1, 2)
            y[:, 0] += unit
            if marks.blocks == 1:
                y[self._explodes(shape)] = np.inf
            if has_trend:
                y *= np.exp(trend[:, :1, None, None, :, 0] @ (shape.widths * young))
            values.append(y)
            errors.append(error + misfit)
            unfitted = max(unfitted, misfit.max())
        y = np.concatenate(values)
        scale = np.maximum(np.abs(y).max(axis=(2, 3)), floor)
        turns = np.abs(self.phases.generator.diagonal()).max() * shape.widths
        steps = np.minimum(1 + turns / 2, 30 + self.size**2).sum()
        entries = np.count_nonzero(self.jumps) + 24 * self.size
        work = 2e-8 * steps * entries * len(start) + marks.work(24 * len(shape.widths))
        shares = np.concatenate(errors)
        stop = Stop.MESH_FULL if unfitted > max(10 * tol, 1e-11) else step_reason(shares, tol)
        return Answer(y, shares[:, None] * scale, work, stop)

    def _explodes(self, marks: Piecewise) -> Array:
        """By point, whether a transform overflows within one panel.

        An implicit step damps growth that is fast enough, and its error would not show that.
        """
        sizes = np.abs(1 + marks.coefficients[:, 0, :, :, 0]) - 1  # (points, kinds, panels)
        bounds = sizes.max(axis=1) * marks.widths * self.jumps.sum(axis=1).max()
        found = np.zeros(len(sizes), bool)
        for point in np.flatnonzero(bounds.max(axis=1) > _OVERFLOW):
            panel = bounds[point].argmax()
            rates = self.phases.generator + self.jumps * sizes[point, :, panel][self.kind]
            if not np.isfinite(rates).all():
                found[point] = True
            elif self.phases.timed.all():
                found[point] = np.linalg.eigvals(rates).real.max() * marks.widths[panel] > _OVERFLOW
        return found

    def _take_out_trend(self, terms: Terms, marks: Marks, unit: bool) -> None:
        """Divide y by what a Poisson stream of the same events would give.

        The trend, which is the sum of the marks by rate, follows the marks among the functions.
        """
        target, origin, mark, weight = np.array(marks.couplings).T[..., None]
        phase, kinds = np.arange(self.size), len(marks.events.sizes)
        rows, functions = phase + self.size * target, (mark.max() + 1) * kinds + mark
        rates = -weight * self.phases.timed
        terms.add(rows, phase + self.size * origin, rates, functions)
        terms.add(rows, self.size * marks.blocks, rates * (origin == 0) * unit, functions)

    def long_run(self, marks: Marks, at: str, horizon: Horizon, tol: float) -> Answer:
        """Given each state that can be seen, from the reversed chain."""
        unit = marks.is_near_one
        terms = self._terms(marks, self._reversed, self.kind.T, unit)
        edges = first_edges(marks.events, marks.breakpoints(), horizon.age)
        y, error, work, stop = self._run(
            marks,
            terms,
            merged(edges, np.array([horizon.settled])),
            np.full((1, self.size), 1.0 - unit),
            tol,
            to_present=True,
            floor=marks.floor(),
            unit=unit,
            settled=horizon.settled,
        )
        readout = self.phases.readout(at)
        values = y @ readout
        if at == "transition":  # the event that has just happened
            newest = marks(np.zeros(1))[..., 0]
            for target, origin, mark, weight in marks.couplings:
                marked = readout * newest[:, mark][:, self.exit_kind]
                values[:, target] += weight * y[:, origin] @ marked
            before = np.abs(y).max(axis=(2, 3))
            error = error * np.maximum(np.abs(values).max(axis=(2, 3)) / (before + TINY), 1)
        return horizon.completed(Answer(values, error, work, stop), marks, horizon.settled, tol)

    def transient(self, marks: Marks, t: float, starts: Array, tol: float) -> Answer:
        """Joint with the state at `t`, for each row of `starts`."""
        phases, edges = self.phases, first_edges(marks.events, marks.breakpoints(), t)
        run = partial(self._run, marks, tol=tol, floor=marks.least)
        if phases.timed.all():
            terms = self._terms(marks, (phases.generator.T, self.jumps.T), self.kind.T, False)
            y, error, work, stop = run(terms, edges, starts @ phases.entries, to_present=True)
            return Answer(
                y @ phases.membership, error * np.bincount(phases.state).max(), work, stop
            )
        # Events at time 0 itself have the age t, which must lie after any jump of the marks.
        if (np.abs(marks.breakpoints() - t) <= 1e-12 * t).any():
            edges = np.append(edges, t * (1 + 2e-11))
        terms = self._terms(marks, (phases.generator, self.jumps), self.kind, False)
        y, error, work, stop = run(terms, edges, phases.membership.T, to_present=False)
        return Answer(starts @ phases.entries @ y.swapaxes(2, 3), error, work, stop)


def _turns_evenly(events: Events, end: float) -> bool:
    """Whether there are many claims, and the environment mixes well within a delay."""
    if events.numbers(end).sum() <= 20:
        return False
    span = min(end, max(worth.old_age for worth in events.used))
    return bool(memory(events.sojourns, np.array([span]))[0] < 1)


def _obstacle(task: Task) -> str | None:
    has_phases = task.problem.events.sojourns.has_phases()
    return None if has_phases else "it needs sojourns that are phase-type"


def _cost(task: Task) -> Cost:
    sojourns = task.problem.events.sojourns
    if task.problem.t == 0:
        return Cost.PROHIBITIVE
    if task.question.method == PhaseRoute.name:
        return Cost.LEAST
    # Batches make the differential equation implicit, which is slow for many points.
    if sojourns.has_phases(_FEW_PHASES) and (len(task.marks) == 1 or sojourns.phases.timed.all()):
        return Cost.LEAST
    return Cost.PROHIBITIVE


# At t = 0 there is nothing to integrate over.
METHOD = Method(PhaseRoute.name, PhaseRoute, _obstacle, _cost, gives_way=True)
