"""Take the step on one mesh: to its fixed point, or a given number of times."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from semiq._basics.limits import within_limit
from semiq._basics.types import Array
from semiq._numerics.kinks import Kinks
from semiq._numerics.krylov import solve_scaled
from semiq.kernels._interface import GALERKIN_ORDER
from semiq.models._workload import _mesh
from semiq.models._workload._problem import chain_law, positive
from semiq.models._workload.methods._galerkin import Operator, preconditioner
from semiq.models._workload.methods._layout import Layout, is_slow

ORDERS = (GALERKIN_ORDER, GALERKIN_ORDER - 2)


class Trouble:
    """The worst that each panel shows of any function that a solve has passed through."""

    def __init__(self, edges: Array, marks: Kinks):
        self._edges, self._marks = edges, marks
        self.misfit = np.zeros(len(edges) - 1)
        self.series = np.zeros((len(edges) - 1, GALERKIN_ORDER), complex)
        self.hidden = np.zeros(len(edges) - 1)  # steps too steep for either order to see
        self.last = 0.0  # the size of the tails on the last panel

    def note(self, tails: Array, sizes: Array, felt: Array | float = 1.0) -> None:
        """`felt` is the share of each panel's errors that reaches the answer."""
        series = (tails / sizes[:, None]).reshape(len(tails), -1, GALERKIN_ORDER)
        seen, gaps = _mesh.misfit(series), _mesh.gaps(self._edges, series, self._marks)
        beside = np.pad(seen, ((0, 0), (1, 1)))
        unexplained = gaps > 30 * (beside[:, :-2] + seen + beside[:, 2:])
        self.hidden = np.maximum(self.hidden, felt * (gaps * unexplained).max(axis=0))
        misfit = np.maximum(seen, gaps)
        misfit *= felt * (misfit > 2e-13 * np.abs(series[..., 0]))  # no mesh removes rounding
        worst, panels = misfit.argmax(axis=0), np.arange(len(self.misfit))
        worse = misfit[worst, panels] > self.misfit
        self.misfit[worse] = misfit[worst, panels][worse]
        self.series[worse] = series[worst, panels][worse]
        self.last = max(self.last, float(np.abs(series[:, -1]).sum(axis=-1).max()))


class Outcome(NamedTuple):
    """Tails at each of the two `ORDERS`, of shape (2, states, panels × GALERKIN_ORDER)."""

    tails: Array
    unsolved: Array  # the error that a linear solve has left in the first
    # The tails and masses from which one more step leads here, if one does.
    before: tuple[Array, Array] | None


def _initial_tails(layout: Layout, edges: Array) -> Array:
    series = np.zeros((len(edges) - 1, GALERKIN_ORDER))
    series[:, 0] = edges[1:] <= layout.question.initial
    return np.outer(layout.question.start, series)


def fixed_point(layout: Layout, operator: Operator, trouble: Trouble, tol: float) -> Outcome:
    """The long run, or the weighted sum over all customers."""
    question, size = layout.question, layout.step.size
    factor = 1.0 if question.ratio is None else question.ratio
    neighbours = operator.neighbours() if is_slow(layout.step, question) else None
    occupied, nothing = (question.mass != 0)[:, None], np.zeros(size)

    def sizes(g: Array) -> Array:
        by_panel = np.abs(g).reshape(size, -1, GALERKIN_ORDER).max(axis=-1)
        envelope = np.maximum.accumulate(by_panel[:, ::-1], axis=1)[:, ::-1]
        return np.repeat(envelope + 1e-30 * layout.sizes[:, None], GALERKIN_ORDER, axis=1)

    def solve(order: int, guess: Array, rounding: float) -> tuple[Array, Array]:
        mask = operator.mask(order)
        right = factor * operator.advance(0 * guess, question.mass, mask)[1]
        if not question.is_long_run:
            right = right + factor * _initial_tails(layout, operator.edges)
        inverse = None if neighbours is None else preconditioner(neighbours, order, factor)
        return solve_scaled(
            lambda g: (1 + rounding) * g - factor * operator.advance(g, nothing, mask)[1],
            lambda g: g if inverse is None else inverse(g) * occupied,
            right,
            guess * mask + 0 * right,
            sizes,
            min(max(1e-5 * tol, 1e-15), 1e-12),
        )

    fine, unsolved = solve(ORDERS[0], np.zeros((size, operator.panels * GALERKIN_ORDER)), 0.0)
    # The second solve is disturbed as much as rounding may have disturbed the first.
    rough, _ = solve(ORDERS[1], fine, 2e-15)
    between, _ = operator.advance(fine, question.mass, operator.mask(GALERKIN_ORDER))
    trouble.note(fine, layout.sizes)
    trouble.note(between, layout.sizes[layout.first.states])
    tails = np.array([fine, rough])
    return Outcome(tails, unsolved, (tails, question.mass) if question.is_long_run else None)


def run(layout: Layout, operator: Operator, trouble: Trouble) -> Outcome:
    """The workload of one customer."""
    question, step = layout.question, layout.step
    assert question.customer is not None
    g, mass, steps = _initial_tails(layout, operator.edges), question.start, question.customer - 1
    if steps == 0:
        return Outcome(np.array([g, g]), 0 * g, None)
    if step.retention < 1:
        faded = 1e-18 * layout.unit / (question.initial + layout.reach)
        memory = 1 + int(math.log(faded) / math.log(max(step.retention, 1e-300)))
        if steps > memory:
            g, mass, steps = 0 * g, chain_law(step.transitions, mass, steps - memory), memory
    walkers = _Walker(layout, operator, ORDERS[0], trouble), _Walker(layout, operator, ORDERS[1])
    earlier = np.array([walker.walk(g, mass, steps - 1) for walker in walkers])
    mass = chain_law(step.transitions, mass, steps - 1)
    tails = np.array([w.advance(g, mass, 0) for w, g in zip(walkers, earlier, strict=True)])
    return Outcome(tails, 0 * g, (earlier, mass))


class _Walker:
    def __init__(
        self, layout: Layout, operator: Operator, order: int, trouble: Trouble | None = None
    ):
        self._layout, self._operator, self._trouble = layout, operator, trouble
        self._mask = operator.mask(order)

    def advance(self, g: Array, mass: Array, to_come: int | None) -> Array:
        """One step, noted if the number of steps still `to_come` is given."""
        layout = self._layout
        between, after = self._operator.advance(g, mass, self._mask)
        if self._trouble is not None and to_come is not None:
            # Later steps blur what is wrong within a panel.
            blur = 2 * layout.blur * math.sqrt(to_come)
            widths = np.diff(self._operator.edges)
            felt = (widths / np.maximum(widths, blur)) ** min(to_come, 8)
            self._trouble.note(between, positive(mass)[layout.first.states], felt)
            self._trouble.note(after, positive(mass @ layout.step.transitions), felt)
        return after

    def walk(self, g: Array, mass: Array, steps: int) -> Array:
        """All steps but the last."""
        # Many steps are cheaper by squaring the matrix.
        leaps = steps - 16 if steps > 100 + len(g) * g.size / 2 and g.size <= 5000 else 0
        within_limit("n", steps - leaps, 10**6, "ask for the long run, by leaving n out")
        for done in range(steps - leaps):
            gap = 1 << max(min(done, steps - done).bit_length() - 3, 0)
            g = self.advance(g, mass, steps - done if done % gap == 0 else None)
            mass = mass @ self._layout.step.transitions
        if not leaps:
            return g
        matrix, state, size = self._operator.dense(self._mask), np.append(g, mass), len(mass)
        for bit in range(leaps.bit_length()):
            if bit:
                matrix, before = matrix @ matrix, matrix
                matrix[-size:, -size:] /= matrix[-size:, -size:].sum(axis=0)
                matrix[np.abs(matrix) < 1e-100] = 0  # subnormal numbers are slow
                if np.abs(matrix[:, :-size]).max() < 1e-30 and np.allclose(
                    matrix[-size:], before[-size:], 1e-15, 1e-100
                ):  # the start is forgotten
                    return (matrix @ state)[:-size].reshape(g.shape)
            glimpse = matrix @ state
            self.advance(glimpse[:-size].reshape(g.shape), glimpse[-size:], leaps - (1 << bit) + 1)
            state = glimpse if leaps >> bit & 1 else state
        return state[:-size].reshape(g.shape)
