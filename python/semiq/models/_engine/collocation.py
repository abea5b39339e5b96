"""Markov renewal equations for any sojourn laws, by collocation on panels that adapt.

The unknown is a polynomial on each panel, and is integrated exactly against each law. So the order
of convergence is that of the polynomials, whatever atoms, kinks or singularities the laws have,
and a panel may be far longer than a sojourn. The panels need only follow the unknown.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import merged, split
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.kinks import echoes
from semiq._numerics.piecewise import ORDER, Piecewise, by_rows
from semiq._numerics.refinement import History, Policy, refine
from semiq._numerics.terms import Terms
from semiq.kernels._backend import active
from semiq.kernels._interface import radau_nodes
from semiq.laws import Law

CHECK_ORDER = 13
# One budget holds a grid's weights and the arrays of the points that are solved on it at once.
_MEMORY = 40_000_000  # numbers
MOST_WEIGHTS = 30_000_000  # 240 MB
_ARRAYS = 10  # of the size of its functions, which a solve holds
_MOST_PANELS = 5000
MOST_ECHOES = 300  # of the laws' kinks, that a first grid has edges at
# An error that three rounds have not brought to 0.6 of itself comes from something else.
_POLICY = Policy(most_rounds=31, patience=3, least_gain=0.6, grace=1)
# Once a grid this large grows by this much in a round, two more rounds are all that it has left.
_LARGE, _FAST_GROWTH = 150, 1.3
_GRADING = np.array([0.4, 1 / 8, 1 / 50, 1 / 400])  # of a panel, towards a singularity
_SLOW_FALL = 0.6  # the ratio of Legendre coefficients that betrays one
_FEW_ROUGH = 8  # panels; so few are cut in four at once, which saves a round
_NARROWEST = 1e-9  # of a panel, over its distance from 0; below this nodes lose their digits
# Atoms land on single points, where polynomials through many jumps err far more than on average.
_AT_JUMPS = 10
_ROUNDING = 1e-12  # what the weights and the solves on a few hundred panels lose


@cache
def to_series(order: int) -> Array:
    """Maps values at the nodes to Legendre coefficients, from the left."""
    return np.linalg.inv(legendre.legvander(2 * radau_nodes(order) - 1, order - 1))


class Grid:
    """Panels with `order` nodes each. Both ends of a panel are nodes, so functions may jump."""

    def __init__(self, edges: Array, order: int = ORDER):
        self.edges, self.order = edges, order
        self._reaches: dict[Law, tuple[Array, Array]] = {}
        self._bands: dict[Law, tuple[Array, ...]] = {}
        self.age_weights: dict[Law, Array] = {}  # which `ages.py` fills

    @cached_property
    def nodes(self) -> Array:
        """All nodes in order, of shape (panels · order,)."""
        nodes = self.edges[:-1, None] + np.diff(self.edges)[:, None] * radau_nodes(self.order)
        nodes[:, -1] = self.edges[1:]
        return nodes.ravel()

    @cached_property
    def inner_nodes(self) -> Array:
        """`nodes` with the ends moved just inside their panels, for functions that jump."""
        nodes = self.nodes.reshape(-1, self.order).copy()
        inset = np.minimum(
            3e-13 * np.abs(nodes[:, [0, -1]]) + 1e-300, np.diff(self.edges)[:, None] / 1e3
        )
        nodes[:, [0, -1]] += inset * [1, -1]
        return nodes.ravel()

    def piecewise(self, values: Array) -> Piecewise:
        """The functions with these values (..., nodes)."""
        by_panel = values.reshape(*values.shape[:-1], -1, self.order)
        return Piecewise(self.edges, by_rows(by_panel, to_series(self.order).T))

    def _reach(self, law: Law) -> tuple[Array, Array]:
        """For each panel, the range of panels that a sojourn of this law can look back to."""
        if law in self._reaches:
            return self._reaches[law]
        lows, highs, own = self.edges[:-1], self.edges[1:], np.arange(len(self.edges) - 1)
        shortest, longest = law._support()
        if len(law._edges):
            longest = max(min(longest, law._density.edges[-1]), law._atoms()[0].max(initial=0))
        slack = 4e-12 * np.maximum(np.abs(lows), np.abs(highs))
        first = np.searchsorted(self.edges, lows - longest * (1 + 4e-12) - slack, "right") - 1
        last = np.searchsorted(self.edges, highs - shortest * (1 - 4e-12) + slack, "right")
        first = np.minimum.accumulate(np.minimum(np.maximum(first, 0), own)[::-1])[::-1]
        return self._reaches.setdefault(law, (first, np.minimum(np.maximum(last, first), own + 1)))

    def weight_count(self, laws: Sequence[Law]) -> int:
        """How many numbers the convolutions with these laws take; time and memory go with it."""
        reaches = map(self._reach, set(laws))
        return sum(int((last - first).sum()) for first, last in reaches) * self.order**2

    def room(self, laws: Sequence[Law]) -> float:
        """The numbers that each array of a solve may have, beside the weights for these laws."""
        return (_MEMORY - min(self.weight_count(laws), MOST_WEIGHTS)) / _ARRAYS

    def _band(self, law: Law) -> tuple[Array, ...]:
        if law not in self._bands:
            first, last = self._reach(law)
            layout = (first, last, np.concatenate([[0], np.cumsum(last - first)]))
            edges, powers = np.zeros(1), np.empty((0, ORDER))
            if len(law._edges):
                edges, powers = law._density.edges, law._density.powers
            self._bands[law] = layout + active().convolution_weights(
                self.edges,
                radau_nodes(self.order),
                to_series(self.order),
                *layout,
                edges,
                powers,
                *law._lumps,
            )
        return self._bands[law]

    def solve(
        self,
        laws: Sequence[Law],
        reads: Array,
        terms: Terms,
        size: int,
        before: Array,
        *,
        marks: Array | None = None,
        source: Array | None = None,
        potentials: Array | None = None,
        potential_of: Array | None = None,
        unit: float = 0.0,
    ) -> tuple[Array, Array]:
        """Solve for `size` functions y, from the first edge to the last:

            y_r(x) = source_r(x) + Σ_terms weight · mark(x) · v_c(x),    with c the term's column,
            unit + v_c(x) = ∫ exp(Φ_c(x) - Φ_c(x - t)) (unit + y_{reads[c]}(x - t)) d laws[c](t).

        Each c is a channel; the column `len(laws)` stands for v = 1. `before`, of shape (points,
        columns, channels), is what a channel reads before the first edge. `marks` is (points,
        functions, nodes) and `source` (points, columns, size, nodes). Φ_c is 0, or the continuous
        `potentials[:, potential_of[c]]`, which should change by less than 7 over a panel.

        Returns y and v, of shapes (points, columns, size or channels, nodes).
        """
        distinct = {law: k for k, law in enumerate(dict.fromkeys(laws))}
        potential_of = np.full(len(laws), -1) if potential_of is None else potential_of
        nothing = np.empty((len(before), 0, len(self.nodes)))
        return active().renewal_collocation(
            [self._band(law) for law in distinct],
            np.column_stack([[distinct[law] for law in laws], reads, potential_of]),
            *terms.arrays(),
            size,
            self.order,
            unit,
            nothing if marks is None else marks,
            nothing if potentials is None else potentials,
            before,
            np.empty(0) if source is None else source,
        )


def carried(points: Array, laws: Sequence[Law], end: float, most: int = MOST_ECHOES) -> Array:
    """The points up to `end` that a kink at one of `points` is carried to by the laws' kinks."""
    return echoes(points, merged(np.empty(0), *(law._breakpoints() for law in laws)), end, most)


def ending_after(edges: Array, t: float) -> Array:
    """The edges up to t, and one more panel, whose first node counts a jump at exactly t."""
    return np.append(edges[edges < t * (1 - _NARROWEST / 100)], [t, t * (1 + _NARROWEST)])


class Collocated(NamedTuple):
    """What is found on a grid."""

    answer: Array
    functions: Array  # (..., nodes), that it came from, scaled so that absolute errors matter
    sizes: Array | float = 1.0  # what the answer's errors count against


def blame(shape: Piecewise, laws: Sequence[Law]) -> Array:
    """The misfit by function and panel, as far as it counts: a narrow panel is seldom landed in."""
    return shape.misfit() * np.minimum(shape.widths / max(law.mean() for law in laws), 1)


def error_from(gaps: Array | float, blames: Array | float) -> Array:
    """From the gap between the two orders and the largest `blame`.

    Where a kink lies inside a panel both orders are poor, and may agree by chance.
    """
    return np.maximum(3 * gaps, blames / 10)


class _Round(NamedTuple):
    grid: Grid
    shape: Piecewise
    blames: Array  # by panel
    error: float


def adapted(
    solve: Callable[[Grid], Collocated],
    edges: Array,
    laws: Sequence[Law],
    tol: float,
    *,
    most_weights: int = MOST_WEIGHTS,
) -> Estimate:
    """Split panels until polynomials of two orders give answers within `tol` of each other.

    The value returned is the last grid, and the error on it that of the lower order. It is above
    `tol` if the grid grew too large or stopped helping.
    """

    def on(edges: Array) -> _Round:
        # The lower order comes first, so that its weights are gone before the others are made.
        check = solve(Grid(edges, CHECK_ORDER)).answer.copy()
        answer, functions, sizes = solve(grid := Grid(edges))
        shape = grid.piecewise(functions.reshape(-1, functions.shape[-1]))
        blames, gap = blame(shape, laws).max(axis=0), (np.abs(answer - check) / sizes).max()
        return _Round(grid, shape, blames, float(error_from(gap, blames.max())))

    def finer(last: _Round, history: History[Array]) -> Array | Stop:
        if not math.isfinite(last.error):
            return Stop.STALLED
        edges = _split_rough(last.shape, last.blames, tol)
        if len(edges) > _MOST_PANELS or Grid(edges).weight_count(laws) > most_weights:
            return Stop.MESH_FULL
        now, before = len(last.grid.edges), len(history.meshes[-2:][0])
        is_hopeless = now > max(_LARGE, _FAST_GROWTH * before) and history.after(2) > 10 * tol
        return Stop.STALLED if is_hopeless or len(edges) == now else edges

    found = refine(edges, on, lambda last: last.error, finer, tol, _POLICY)
    if found.stop is Stop.CONVERGED:
        return Estimate(found.last.grid, found.error)
    if found.error < _ROUNDING:
        return Estimate(found.last.grid, found.error, Stop.ROUNDING)
    has_atoms = any(law._atoms()[0].any() for law in laws)
    return Estimate(found.last.grid, found.error * (_AT_JUMPS if has_atoms else 1), found.stop)


def _split_rough(shape: Piecewise, blames: Array, tol: float) -> Array:
    """New edges. A panel whose trouble lies at one end is graded towards it.

    A singularity at the left end makes the last Legendre coefficients alternate and fall slowly;
    at the right end they keep their sign.
    """
    edges, worst = shape.edges, blames.max()
    # All that may matter to `tol`, within four digits of the worst; and always its own digit.
    rough = blames >= min(max(tol / 30, worst / 1e4), worst / 10)
    rough &= shape.widths > _NARROWEST * np.maximum(np.abs(edges[1:]), np.abs(edges[:-1]))
    last = shape.coefficients[shape.misfit().argmax(axis=0), np.arange(len(rough)), -6:-2]
    ratios = (last[:, 1:] / np.where(last[:, :-1] == 0, np.inf, last[:, :-1])).real
    left = rough & (ratios.max(axis=1) < -_SLOW_FALL)
    right = rough & (ratios.min(axis=1) > _SLOW_FALL)
    parts = np.where(rough & ~left & ~right, 2 if rough.sum() > _FEW_ROUGH else 4, 1)
    return split(edges, parts, len(_GRADING) * left, len(_GRADING) * right, _GRADING)
