"""Markov renewal equations for any sojourn laws, by collocation on panels that adapt.

The unknown is a polynomial on each panel, and is integrated exactly against each law. So the order
of convergence is that of the polynomials, whatever atoms, kinks or singularities the laws have,
and a panel may be far longer than a sojourn. The panels need only follow the unknown.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.piecewise import ORDER, Piecewise, gauss_legendre, merged
from semiq._numerics.terms import Terms
from semiq.kernels._backend import active
from semiq.kernels._interface import radau_nodes
from semiq.laws import Law

CHECK_ORDER = 13
MOST_WEIGHTS = 30_000_000  # 240 MB
# Atoms land on single points, where polynomials through many jumps err far more than on average.
_AT_JUMPS = 10
_ROUNDING = 1e-12  # what the weights and the solves on a few hundred panels lose


@cache
def _to_series(order: int) -> Array:
    """Maps values at the nodes to Legendre coefficients, from the left."""
    return np.linalg.inv(legendre.legvander(2 * radau_nodes(order) - 1, order - 1))


class Grid:
    """Panels with `order` nodes each. Both ends of a panel are nodes, so functions may jump."""

    def __init__(self, edges: Array, order: int = ORDER):
        self.edges, self.order = edges, order
        self._bands: dict[Law, tuple[Array, ...]] = {}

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
        return Piecewise(self.edges, by_panel @ _to_series(self.order).T)

    def _reach(self, law: Law) -> tuple[Array, Array]:
        """For each panel, the range of panels that a sojourn of this law can look back to."""
        lows, highs, own = self.edges[:-1], self.edges[1:], np.arange(len(self.edges) - 1)
        shortest, longest = law._support()
        if len(law._edges):
            longest = max(min(longest, law._density.edges[-1]), law._atoms()[0].max(initial=0))
        slack = 4e-12 * np.maximum(np.abs(lows), np.abs(highs))
        first = np.searchsorted(self.edges, lows - longest * (1 + 4e-12) - slack, "right") - 1
        last = np.searchsorted(self.edges, highs - shortest * (1 - 4e-12) + slack, "right")
        first = np.minimum.accumulate(np.clip(first, 0, own)[::-1])[::-1]
        return first, np.clip(last, first, own + 1)

    def weight_count(self, laws: Sequence[Law]) -> int:
        """How many numbers the convolutions with these laws take; time and memory go with it."""
        reaches = map(self._reach, set(laws))
        return sum(int((last - first).sum()) for first, last in reaches) * self.order**2

    def _band(self, law: Law) -> tuple[Array, ...]:
        if law not in self._bands:
            first, last = self._reach(law)
            offsets = np.concatenate([[0], np.cumsum(last - first)]) * self.order**2
            edges, powers, masses = np.zeros(1), np.empty((0, ORDER)), np.zeros(1)
            if len(law._edges):
                density = law._density
                edges, powers = density.edges, density.powers
                areas = density.coefficients[:, 0] * density.widths
                masses = np.append(np.cumsum(areas[::-1])[::-1], 0)
            layout = (first, last, offsets)
            self._bands[law] = layout + active().convolution_weights(
                self.edges,
                radau_nodes(self.order),
                _to_series(self.order),
                *layout,
                edges,
                powers,
                masses,
                *law._lumps,
                np.array(gauss_legendre()),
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


def echoes(points: Array, laws: Sequence[Law], end: float, most: int = 300) -> Array:
    """The points up to `end` that a kink at one of `points` is carried to by the laws' own kinks.

    Each sojourn smooths a kink or dilutes it, so the nearest generations come first.
    """
    steps = merged(np.empty(0), *(law._breakpoints() for law in laws))
    found = latest = merged(points[points < end])
    while len(latest) and len(found) < most and 0 < len(steps) <= most:
        reached = merged((latest[:, None] + steps).ravel())
        reached = reached[reached < end]
        after = np.searchsorted(found, reached).clip(1, max(len(found) - 1, 1))
        neighbours = found[np.minimum([after - 1, after], len(found) - 1)]
        fresh = np.abs(neighbours - reached).min(axis=0) > 1e-12 * np.abs(found).max(
            initial=steps[0]
        )
        latest = reached[fresh & (end - reached > 1e-12 * steps[0])][: most - len(found)]
        found = np.union1d(found, latest)
    return found


def refine(
    solve: Callable[[Grid], tuple[Array, Array]],
    edges: Array,
    laws: Sequence[Law],
    tol: float,
    *,
    most_weights: int = MOST_WEIGHTS,
) -> Estimate:
    """Split panels until polynomials of two orders give answers within `tol` of each other.

    `solve` returns the answer and the functions (..., nodes) that it came from, both scaled so that
    their absolute errors are what matters. The value returned is the last grid, and the error on
    it that of the lower order. It is above `tol` if the grid grew too large or stopped helping.
    """
    scale = max(law.mean() for law in laws)
    errors: list[float] = []
    panels = len(edges)
    while True:
        grid = Grid(edges)
        answer, functions = solve(grid)
        if grid.weight_count(laws) > MOST_WEIGHTS / 2:  # no room for the weights of both orders
            grid._bands.clear()
        gap = float(np.abs(answer - solve(Grid(edges, CHECK_ORDER))[0]).max())
        shape = grid.piecewise(functions.reshape(-1, functions.shape[-1]))
        # A narrow panel is seldom landed in.
        blame = shape.misfit().max(axis=0) * np.minimum(shape.widths / scale, 1)
        # Where a kink lies inside a panel both orders are poor, and may agree by chance.
        errors.append(max(3 * gap, float(blame.max()) / 10))
        stalled = len(errors) > 4 and errors[-1] > 0.6 * errors[-4]
        if errors[-1] <= tol:
            return Estimate(grid, errors[-1])
        if stalled or len(errors) > 30 or not np.isfinite(errors[-1]):
            return _given_up(grid, laws, max(errors[-2:]), Stop.STALLED)
        rough = (blame >= min(max(tol / 30, blame.max() / 1e4), blame.max() / 10)) & (
            shape.widths > 1e-9 * np.maximum(np.abs(edges[1:]), np.abs(edges[:-1]))
        )
        edges, growth = _split(shape, rough), len(edges) / panels
        panels = len(shape.edges)
        # At the present order of convergence, is `tol` out of reach however far this goes on?
        hopeless = (
            panels > 150
            and len(errors) > 1
            and growth > 1.3
            and errors[-1] * (errors[-1] / errors[-2]) ** 2 > 10 * tol
        )
        too_large = len(edges) > 5000 or Grid(edges).weight_count(laws) > most_weights
        if hopeless or too_large or not rough.any():
            return _given_up(grid, laws, errors[-1], Stop.MESH_FULL if too_large else Stop.STALLED)


def _given_up(grid: Grid, laws: Sequence[Law], error: float, stop: Stop) -> Estimate:
    if error < _ROUNDING:
        return Estimate(grid, error, Stop.ROUNDING)
    has_atoms = any(law._atoms()[0].any() for law in laws)
    return Estimate(grid, error * (_AT_JUMPS if has_atoms else 1), stop)


def _split(shape: Piecewise, rough: Array) -> Array:
    """New edges. A panel whose trouble lies at one end is graded towards it.

    A singularity at the left end makes the last Legendre coefficients alternate and fall slowly;
    at the right end they keep their sign.
    """
    panels = np.flatnonzero(rough)
    worst = shape.misfit()[:, panels].argmax(axis=0)
    last = shape.coefficients[worst, panels, -6:-2]
    ratios = (last[:, 1:] / np.where(last[:, :-1] == 0, np.inf, last[:, :-1])).real
    left, right = ratios.max(axis=1, keepdims=True) < -0.6, ratios.min(axis=1, keepdims=True) > 0.6
    graded = np.array([1 / 400, 1 / 50, 1 / 8, 0.4])
    even = np.full(4, 0.5) if len(panels) > 8 else np.array([0.25, 0.5, 0.5, 0.75])
    shares = np.where(left, graded, np.where(right, 1 - graded, even))
    cuts = shape.edges[panels, None] + shape.widths[panels, None] * shares
    return np.union1d(shape.edges, cuts)
