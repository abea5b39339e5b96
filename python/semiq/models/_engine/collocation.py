"""Markov renewal equations for any sojourn laws, on a grid of panels.

The unknown is a polynomial on each panel, and is integrated exactly against each law. The result is
projected onto the polynomials again, as in Galerkin's method, and meets the marks at the nodes. So
a panel may be far longer than a sojourn, and a mean of the unknown is right long before the panels
follow every kink that the laws' atoms leave in it. `adaptation.py` finds the panels.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import numbered
from semiq._numerics.edges import merged
from semiq._numerics.kinks import echoes
from semiq._numerics.piecewise import ORDER, Piecewise, by_rows
from semiq._numerics.terms import Terms
from semiq.kernels._backend import active
from semiq.kernels._interface import legendre_table, radau_nodes
from semiq.laws import Law

CHECK_ORDER = 13
# One budget holds a grid's weights and the arrays of the points that are solved on it at once.
_MEMORY = 40_000_000  # numbers
MOST_WEIGHTS = 30_000_000  # 240 MB
_ARRAYS = 10  # of the size of its functions, which a solve holds
MOST_ECHOES = 300  # of the laws' kinks, that a first grid has edges at
NARROWEST = 1e-9  # of a panel, over its distance from 0; below this nodes lose their digits

Made = TypeVar("Made")


@cache
def _to_nodes(order: int) -> Array:
    return legendre_table(2 * radau_nodes(order) - 1, order)


@cache
def to_series(order: int) -> Array:
    """Maps values at the nodes to Legendre coefficients, from the left."""
    return np.linalg.inv(_to_nodes(order))


class Grid:
    """Panels with `order` nodes each. Both ends of a panel are nodes, so functions may jump."""

    def __init__(self, edges: Array, order: int = ORDER):
        self.edges, self.order = edges, order
        self._reaches: dict[Law, tuple[Array, Array]] = {}
        self._bands: dict[Law, tuple[Array, ...]] = {}
        self._shared: dict[tuple[Callable[..., Any], Law], Any] = {}

    def at_order(self, order: int) -> Grid:
        """The same panels, with the same weights."""
        other = Grid(self.edges, order)
        other._reaches, other._bands, other._shared = self._reaches, self._bands, self._shared
        return other

    @cached_property
    def check(self) -> Grid:
        """The grid whose answer shows the error of this one's."""
        return self.at_order(CHECK_ORDER if self.order == ORDER else ORDER)

    def shared(self, make: Callable[[Law, Array], Made], law: Law) -> Made:
        """`make(law, edges)`, worked out once for all orders."""
        if (make, law) not in self._shared:
            self._shared[make, law] = make(law, self.edges)
        return self._shared[make, law]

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
        return Piecewise(self.edges, self._terms(values, slice(None)))

    def _terms(self, values: Array, degrees: slice) -> Array:
        by_panel = values.reshape(*values.shape[:-1], -1, self.order)
        return by_rows(by_panel, to_series(self.order)[degrees].T)

    def misfit(self, values: Array) -> Array:
        """That of `piecewise`, in a fraction of the time."""
        last = self._terms(values, slice(-2, None))
        return np.abs(last[..., 0]) + np.abs(last[..., 1])

    def means(self, values: Array) -> Array:
        """(..., panels)."""
        return self._terms(values, slice(1))[..., 0]

    def heights(self, values: Array) -> Array:
        """(..., panels): about the largest size on each panel, from its ends and its middle."""
        ends, middle = (values[..., k :: self.order] for k in (0, self.order // 2))
        return np.maximum(
            np.maximum(np.abs(ends), np.abs(middle)),
            np.abs(values[..., self.order - 1 :: self.order]),
        )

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
        return sum(int((last - first).sum()) for first, last in reaches) * ORDER**2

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
                *layout,
                edges,
                powers,
                *law._lumps,
            )
        return self._bands[law]

    def survival(self, law: Law) -> Array:
        """At the nodes, the projection of the chance that a sojourn from the first edge lasts."""
        return (self._band(law)[-1][:, : self.order] @ _to_nodes(self.order).T).ravel()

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
        distinct, law_of = numbered(laws)
        potential_of = np.full(len(laws), -1) if potential_of is None else potential_of
        nothing = np.empty((len(before), 0, len(self.nodes)))
        places, weights = terms.arrays()
        if self.order == CHECK_ORDER:  # so that the gap also shows how far rounding is magnified
            weights = np.nextafter(weights, 0)
        return active().renewal_collocation(
            [self._band(law) for law in distinct],
            np.column_stack([law_of, reads, potential_of]),
            places,
            weights,
            size,
            to_series(self.order),
            _to_nodes(self.order),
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
    return np.append(edges[edges < t * (1 - NARROWEST / 100)], [t, t * (1 + NARROWEST)])
