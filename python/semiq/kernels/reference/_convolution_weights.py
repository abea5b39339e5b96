"""Weights for the Legendre series of ∫ y(x - t) dA(t) on a grid; band.hpp has the layout.

As t grows, the narrower of two panels enters the wider, slides through it, and leaves. On each of
these three stretches a block is a polynomial in t, which the law's moments there integrate.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special

from semiq._basics.types import Array
from semiq._basics.vectorised import index_ranges
from semiq.kernels.reference._legendre_moments import legendre_moments

_TERMS = 16
_NODES = 2 * _TERMS
_BLUR = 1e-12  # an atom that misses a knot by this share of its place lies on it
_PAIRS_AT_ONCE = 1000
_DEGREES = 2 * np.arange(_TERMS) + 1.0
_SIGNS = (-1.0) ** np.add.outer(np.arange(_TERMS), np.arange(_TERMS))
_gauss = cache(special.roots_sh_legendre)


class _Parts(NamedTuple):
    edges: Array
    powers: Array
    atoms: Array
    probs: Array

    def masses(self, low: Array, high: Array, slack: Array) -> list[tuple[Array, Array, Array]]:
        """Rows of point masses on each [low, high): its index, how far they are along it, and
        their sizes. They integrate polynomials as the density and as the atoms do."""
        length, (nodes, weights) = high - low, _gauss(_NODES * 3 // 4)
        first = np.maximum(np.searchsorted(self.edges, low, "right") - 1, 0)
        at, piece = index_ranges(first, np.searchsorted(self.edges[:-1], high) * (length > 0))
        begin = np.maximum(low[at], self.edges[piece])
        width = np.maximum(np.minimum(high[at], self.edges[piece + 1]) - begin, 0)[:, None]
        local = (begin - self.edges[piece])[:, None] + width * nodes
        local = np.minimum(local * (2 / np.diff(self.edges))[piece, None] - 1, 1)
        density = np.zeros_like(local)
        for coefficient in self.powers[piece].T[::-1]:
            density = density * local + coefficient[:, None]
        along = ((begin - low[at])[:, None] + width * nodes) / length[at, None]

        on, atom = index_ranges(*np.searchsorted(self.atoms, [low, high]))
        after, before = self.atoms[atom] - low[on], high[on] - self.atoms[atom]
        way = np.where(np.minimum(after, before) <= slack[on], before < after, after / length[on])
        return [(at, along, density * width * weights), (on, way[:, None], self.probs[atom, None])]


def _basis(s: Array, terms: int = _TERMS) -> Array:
    return legvander(2 * s - 1, terms - 1)


@cache
def _tables() -> tuple[Array, Array, Array]:
    """By moment of t times the way t: the integrals of P_m P_n for a panel of width 1 that has
    entered another from the left, and their change once it has begun to leave one that it covers.
    Last, the map from values at the Gauss nodes to their means against each P_m."""
    (way, shares), (nodes, weights) = _gauss(_NODES), _gauss(_TERMS)
    own, other = _basis(1 - np.outer(way, 1 - nodes)), _basis(np.outer(way, nodes))
    met = (own * weights[:, None]).swapaxes(1, 2) @ other
    lost = ((way[:, None, None] * met)[::-1] - np.diag(1 / _DEGREES)) / way[:, None, None]
    to_series = (_basis(way, _NODES) * shares[:, None] * (2 * np.arange(_NODES) + 1)).T
    entering, leaving = (to_series @ table.reshape(_NODES, -1) for table in (met, lost))
    return entering, leaving, _basis(nodes).T * weights


def _moments(rows: list[tuple[Array, Array, Array]], is_falling: Array, is_levered: bool) -> Array:
    """Legendre moments of the way, from either end. A lever keeps the digits of a short way."""
    moments = np.zeros((len(is_falling), _NODES if is_levered else _TERMS))
    for at, way, masses in rows:
        way = np.where(is_falling[at, None], 1 - way, way).clip(0, 1)
        moments += legendre_moments(2 * way - 1, masses * way**is_levered, at, *moments.shape)
    return moments


def _blocks(law: _Parts, y0: Array, y1: Array, z0: Array, z1: Array) -> Array:
    """(pairs, m, n): what P_n on the source [z0, z1] adds to P_m on the target [y0, y1]."""
    (entering, leaving, means), nodes = _tables(), _gauss(_TERMS)[0]
    knots = np.sort([y0 - z1, y0 - z0, y1 - z1, y1 - z0], axis=0)
    slack = np.minimum(_BLUR * (np.abs(knots[2]) + np.abs(y0)), (y1 - y0) / 4)
    enters, slides, leaves = (law.masses(knots[k], knots[k + 1], slack) for k in range(3))
    is_narrow = y1 - y0 <= z1 - z0
    share = np.minimum(y1 - y0, z1 - z0) / np.maximum(y1 - y0, z1 - z0)

    # Rows are the narrow panel's polynomials. A narrow target comes in at the source's right end.
    corner = means @ _basis(np.outer(share, nodes)) * _DEGREES[:, None]
    always = np.ones(len(share), bool)
    first, last = (
        (_moments(rows, is_falling, True) @ entering).reshape(corner.shape) @ corner
        for rows, is_falling in ((enters, ~always), (leaves, always))
    )
    flipped = is_narrow[:, None, None]
    blocks = np.where(flipped, first * _SIGNS + last, first + last * _SIGNS)
    masses = (_moments(slides, is_narrow, False) * _DEGREES) @ means
    used = np.flatnonzero(masses.any(axis=1))
    places = np.outer(1 - share[used], nodes)[..., None] + np.outer(share[used], nodes)[:, None]
    blocks[used] += means @ np.einsum("pg,pgqn->pqn", masses[used], _basis(places))
    blocks = np.where(flipped, blocks, share[:, None, None] * blocks.swapaxes(1, 2))

    # Short times add up over a long panel, so its block with itself is found by what they change.
    own = np.flatnonzero(y0 == z0)
    near = law.masses(knots[2, own], knots[3, own], slack[own])
    blocks[own] = (_moments(near, ~always[own], True) @ leaving).reshape(-1, _TERMS, _TERMS)
    blocks *= _DEGREES[:, None]
    far = law.masses(knots[3, own], np.full(len(own), 1e305), slack[own])
    inside, outside = (_moments(rows, always[own], False)[:, 0] for rows in (near, far))
    blocks[own] += np.where(inside > 0.5, 1 - outside, inside)[:, None, None] * np.eye(_TERMS)
    return blocks


def convolution_weights(
    edges: Array,
    first: Array,
    last: Array,
    offsets: Array,
    law_edges: Array,
    density: Array,
    atoms: Array,
    probs: Array,
) -> tuple[Array, Array]:
    """The band of weights, and the series of the probability of reaching past the first edge."""
    law, panels = _Parts(law_edges, density, atoms, probs), np.arange(len(first))
    # All that lies before the first edge is one more source, the last.
    oldest = edges[0] - 2 * (max(law_edges[-1], atoms.max(initial=0)) + edges[-1] - edges[0])
    lows, highs = np.append(edges[:-1], oldest), np.roll(edges, -1)
    target, source = index_ranges(first, last)
    target, source = np.append(target, panels), np.append(source, -np.ones_like(panels))
    tiles = np.empty((len(target), _TERMS, _TERMS))
    for begin in range(0, len(target), _PAIRS_AT_ONCE):
        k, j = target[some := slice(begin, begin + _PAIRS_AT_ONCE)], source[some]
        tiles[some] = _blocks(law, lows[k], highs[k], lows[j], highs[j]).swapaxes(1, 2)

    # Probability lost to rounding would add up over the many sojourns in a long panel.
    missing = np.tile(np.eye(1, _TERMS), (len(panels), 1))
    np.subtract.at(missing, target, tiles[:, 0])
    heaviest = np.lexsort((tiles[:, 0, 0], target))[offsets[1:] + panels]
    tiles[heaviest, 0] += missing
    return tiles[: offsets[-1]], tiles[offsets[-1] :, 0].copy()
