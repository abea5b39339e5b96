"""A step as a linear map of tails, each a Legendre series on the panels of one mesh.

The tail of state j is g_j(x) = P(W > x, state j). A move X maps it to E g(x - X), where g is the
state's whole probability left of 0, and reflection keeps x ≥ 0. Each map is a contraction in L²,
and so is its projection on the mesh: the scheme is stable however wide the panels are.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legvander

from semiq._basics.types import Array
from semiq._numerics.piecewise import gauss_nodes
from semiq.kernels._interface import GALERKIN_ORDER
from semiq.models._engine.measure import Measure, convolutions, tails
from semiq.models._engine.panel_matrices import PanelMatrices
from semiq.models._workload._step import Leg, Step

# A step through a panel further off than this is rare, or else panels are narrow and soon left.
_BY_WAY_OF = 3
_PRODUCT_NODES = 20  # of a Gauss rule that is exact for two of a panel's polynomials times a cdf


class Stage:
    """The first or the second legs of a step. Legs that make the same move share a measure."""

    def __init__(self, legs: list[Leg], size: int):
        groups: dict[tuple[int, int], list[int]] = {}
        for k, (_, sign, move) in enumerate(legs):
            groups.setdefault((sign, id(move)), []).append(k)
        self.members = [np.array(members) for members in groups.values()]
        self.group = np.empty(len(legs), int)
        self.measures: list[Measure] = []
        for k, members in enumerate(self.members):
            _, sign, move = legs[members[0]]
            self.measures.append(move.measure if sign > 0 else move.measure.mirrored())
            self.group[members] = k
        self.states = np.array([leg.state for leg in legs])
        self.indicator = np.eye(size)[:, self.states]
        self.totals = np.array([measure.total for measure in self.measures])[self.group]


class Operator:
    """The step on one mesh. Tails have shape (states, panels × GALERKIN_ORDER)."""

    def __init__(self, step: Step, first: Stage, second: Stage, edges: Array):
        self.step, self.first, self.second, self.edges = step, first, second, edges
        self.panels = len(edges) - 1
        if step.slope > 0:
            self._early = _shortened_service(edges, first.measures, step.slope)
        else:
            self._early = convolutions(step.retention * edges, edges, first.measures)
        self._late = convolutions(edges, edges, second.measures)
        self._early_tails = tails(edges, first.measures)[first.group]
        self._late_tails = tails(edges, second.measures)[second.group]

    def mask(self, order: int) -> Array:
        """1 for the coefficients that a scheme of this order keeps."""
        return np.tile(np.arange(GALERKIN_ORDER) < order, self.panels).astype(float)

    def advance(self, g: Array, mass: Array, mask: Array) -> tuple[Array, Array]:
        """The tails after each first leg, and after the step, from tails and masses by state."""
        first = self.first
        carried = mass[first.states]
        between = (
            self._early.times(g[first.states], first.group) + carried[:, None] * self._early_tails
        )
        between *= mask
        return between, self.finish(between, mass, self.step.links) * mask

    def finish(self, between: Array, mass: Array, links: Array) -> Array:
        """The tails after the second legs, over these links."""
        after = self._late.times(links.T @ between, self.second.group)
        carried = (mass[self.first.states] * self.first.totals) @ links
        return self.second.indicator @ (after + carried[:, None] * self._late_tails)

    def dense(self, mask: Array) -> Array:
        """The matrix of `advance` on the tails and then the masses, both flat."""
        size, count = self.step.size, len(mask)
        matrix = np.zeros((size * (count + 1),) * 2)
        blocks = matrix[:-size, :-size]
        earlies, lates = (
            own.dense().reshape(-1, count, count) for own in (self._early, self._late)
        )
        for v, (j, late) in enumerate(zip(self.second.states, self.second.group, strict=True)):
            for i in np.unique(self.first.states[self.step.links[:, v] != 0]):
                legs = np.flatnonzero(self.first.states == i)
                early = np.tensordot(self.step.links[legs, v], earlies[self.first.group[legs]], 1)
                block = mask[:, None] * lates[late] @ (mask[:, None] * early)
                blocks[j * count : (j + 1) * count, i * count : (i + 1) * count] += block
        for i, mass in enumerate(np.eye(size)):
            matrix[:-size, i - size] = self.advance(np.zeros((size, count)), mass, mask)[1].ravel()
        matrix[-size:, -size:] = self.step.transitions.T
        return matrix

    def neighbours(self) -> Array:
        """Most of the part of the step that joins a panel to itself and those beside it, by panel.

        The shape is (panels, 3, states, order, states, order), from the last two axes.
        """
        first, second, links = self.first, self.second, self.step.links
        size, count = self.step.size, self.panels
        dtype = np.result_type(self._early.blocks, self._late.blocks, links)
        blocks = np.zeros((count, size, GALERKIN_ORDER, size, 3, GALERKIN_ORDER), dtype)
        lates = [self._late.around(k, 0, _BY_WAY_OF) for k in range(len(second.members))]
        for matrix, members in enumerate(first.members):
            early, products = self._early.around(matrix, _BY_WAY_OF, 1), dict[int, Array]()
            for k, v in np.argwhere(links[members]):
                u, late = members[k], second.group[v]
                if late not in products:
                    products[late] = (lates[late] @ early).reshape(count, GALERKIN_ORDER, 3, -1)
                blocks[:, second.states[v], :, first.states[u]] += links[u, v] * products[late]
        return blocks.transpose(0, 4, 1, 2, 3, 5)


def _shortened_service(edges: Array, measures: list[Measure], slope: float) -> PanelMatrices:
    """The matrices of W ↦ max(W, (1 - c) W + S), but for the term P(S > y).

    Its tail at y is P(S > y) + g(y) P(S ≤ c y) ± E[g(w); 0 ≤ w < y], where w = (y - S) / (1 - c)
    and the sign is that of 1 - c.
    """
    own = PanelMatrices.diagonal(np.stack([_times_cdf(edges, m, slope) for m in measures], axis=1))
    if slope == 1:
        return own
    if slope < 1:
        return convolutions((1 - slope) * edges, edges, measures, slope).plus(own)
    return convolutions((1 - slope) * edges[::-1], edges, measures, slope).of_mirrored(-1).plus(own)


def _times_cdf(edges: Array, measure: Measure, slope: float) -> Array:
    """(panels, order, order): the blocks of g(y) ↦ g(y) P(S ≤ slope · y)."""
    cuts = np.concatenate([measure.atoms, measure.density.edges]) / slope
    cuts = np.union1d(edges, cuts[(cuts > edges[0]) & (cuts < edges[-1])])
    panel = np.searchsorted(edges, cuts[:-1], "right") - 1
    lows, widths = edges[panel], np.diff(edges)[panel, None]
    y, weights = gauss_nodes(cuts[:-1] - lows, cuts[1:] - lows, _PRODUCT_NODES)
    weights = weights / widths * measure.cdf(slope * (lows[:, None] + y).ravel()).reshape(y.shape)
    basis = legvander(2 * y / widths - 1, GALERKIN_ORDER - 1)
    pieces = basis.swapaxes(1, 2) @ (weights[..., None] * basis)
    degrees = 2 * np.arange(GALERKIN_ORDER)[:, None] + 1
    return degrees * np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]))


def preconditioner(neighbours: Array, order: int, factor: complex) -> Callable[[Array], Array]:
    """Solves g - factor · (the step between neighbours) g = right, by block elimination."""
    count, _, size = neighbours.shape[:3]
    width = size * order
    blocks = factor * neighbours[:, :, :, :order, :, :order].reshape(count, 3, width, width)
    inverses = np.empty_like(blocks[:, 1])
    for k in range(count):
        pivot = (1 + 1e-14) * np.eye(width) - blocks[k, 1]
        if k:
            pivot -= blocks[k, 0] @ inverses[k - 1] @ blocks[k - 1, 2]
        inverses[k] = np.linalg.inv(pivot)
    from_below, from_above = inverses @ blocks[:, 0], inverses @ blocks[:, 2]

    def solve(right: Array) -> Array:
        by_panel = right.reshape(size, count, GALERKIN_ORDER)[..., :order].swapaxes(0, 1)
        x = (inverses @ by_panel.reshape(count, width, 1))[..., 0]
        for k in range(1, count):
            x[k] += from_below[k] @ x[k - 1]
        for k in range(count - 2, -1, -1):
            x[k] += from_above[k] @ x[k + 1]
        out = np.zeros((size, count, GALERKIN_ORDER), x.dtype)
        out[..., :order] = x.reshape(count, size, order).swapaxes(0, 1)
        return out.reshape(right.shape)

    return solve
