"""Galerkin matrices of convolutions between two meshes of Legendre panels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from semiq._basics.types import Array
from semiq._basics.vectorised import index_ranges
from semiq.kernels._interface import GALERKIN_ORDER as ORDER

DENSITY_ORDER = 16
_NODES = 2 * ORDER
_CHUNK = 20_000
_gauss = cache(leggauss)


def panel_convolution(
    source: Array, target: Array, measures: Sequence[Sequence[Array]], slope: float
) -> tuple[Array, Array]:
    """The blocks (2m + 1) / h_k ∫ μ_law(ds) ∫ P_km(y) P_ln(y - s) dy, and the (k, law, l) of each.

    `source` and `target` are the edges of the meshes, and a measure is (atoms, masses, edges,
    series). A `slope` c in (0, 1) keeps only c y < s, and one above 1 only c y > s.
    """
    out = np.zeros((len(measures), len(target) - 1, len(source) - 1, ORDER, ORDER))
    node, _ = _gauss(_NODES)
    to_weights = np.linalg.inv(legvander(node, _NODES - 1))
    wide = np.flatnonzero(np.diff(source) > 0)
    for k in np.flatnonzero(np.diff(target) > 0):
        y0, y1 = target[k : k + 2]
        knots = _knots(y0, y1, source[wide], source[wide + 1], slope)
        slack = 2 * _slack(knots, y0)
        row, piece = np.nonzero(np.diff(knots) > 0)
        low, high, panel = knots[row, piece], knots[row, piece + 1], wide[row]
        z0, z1 = source[panel], source[panel + 1]

        moments = np.zeros((len(measures), len(low), _NODES))
        for law, (atoms, masses, edges, series) in enumerate(measures):
            _add_density(edges, series, low, high, moments[law])
            # Many atoms go by their moments, but not those within rounding of a knot.
            before, after = (np.searchsorted(atoms, knots + side * slack) for side in (-1, 1))
            first, last = after[row, piece], before[row, piece + 1]
            skipped = []
            for p in np.flatnonzero(last - first > _NODES):
                skipped.append(p)
                for begin in range(first[p], last[p], _CHUNK):
                    some = slice(begin, min(begin + _CHUNK, last[p]))
                    t = 2 * (atoms[some] - low[p]) / (high[p] - low[p]) - 1
                    moments[law, p] += masses[some] @ legvander(t, _NODES - 1)
            owners = np.concatenate([wide, panel[skipped]])
            begins = np.concatenate([before[:, 0], last[skipped]])
            ends = np.concatenate([after[:, -1], first[skipped]])
            at, atom = index_ranges(
                begins[np.lexsort((begins, owners))], ends[np.lexsort((ends, owners))]
            )
            at = np.sort(owners)[at]
            blocks = _overlap(y0, y1, source[at], source[at + 1], atoms[atom], slope)
            np.add.at(out[law, k], at, masses[atom, None, None] * blocks)

        at = np.flatnonzero(moments.any(axis=(0, 2)))
        shifts = low[at, None] + (high - low)[at, None] / 2 * (node + 1)
        blocks = _overlap(y0, y1, z0[at, None], z1[at, None], shifts, slope)
        weights = (moments[:, at] @ to_weights).transpose(1, 0, 2)
        sums = weights @ blocks.reshape(len(at), _NODES, ORDER**2)
        sums = sums.reshape(len(at), len(measures), ORDER, ORDER)
        np.add.at(out[:, k].transpose(1, 0, 2, 3), panel[at], sums)
    blocks = out.swapaxes(0, 1)
    is_joined = blocks.any(axis=(3, 4))
    return blocks[is_joined], np.argwhere(is_joined)


def shifted_sums(edges: Array, series: Array, atoms: Array, masses: Array, x: Array) -> Array:
    """out[i, j] = Σ_a masses[a] f_j(x[i] - atoms[a]), where f is 0 outside the mesh.

    `series` has shape (functions, panels, ORDER).
    """
    out = np.empty((len(x), len(series)))
    chunk = max(1, _CHUNK // max(len(atoms), 1))
    for begin in range(0, len(x), chunk):
        some = x[begin : begin + chunk, None]
        # A point within rounding of an edge lies to the right of it.
        panel = (
            np.searchsorted(edges, some - atoms + 5e-13 * (np.abs(some) + np.abs(atoms)), "right")
            - 1
        )
        weights = masses * ((panel >= 0) & (panel < len(edges) - 1))
        panel = np.clip(panel, 0, len(edges) - 2)
        t = np.clip(2 * (some - edges[panel] - atoms) / np.diff(edges)[panel] - 1, -1, 1)
        basis = legvander(t, ORDER - 1) * weights[..., None]
        out[begin : begin + chunk] = np.einsum("xar,jxar->xj", basis, series[:, panel])
    return out


def _knots(y0: float, y1: float, z0: Array, z1: Array, slope: float) -> Array:
    """The shifts between which the inner integral is one polynomial: (source panels, 8)."""
    first, last = y0 - z1, y1 - z0
    cuts = [last] * 4
    if slope > 0:
        ratio = slope / (1 - slope)
        cuts = [np.clip(s, first, last) for s in (slope * y0, slope * y1, ratio * z0, ratio * z1)]
    return np.sort(np.column_stack([first, y0 - z0, y1 - z1, last, *cuts]))


def _slack(s: Array, y0: float) -> Array:
    return 4e-15 * (np.abs(s) + abs(y0)) + 1e-290


def _overlap(y0: float, y1: float, z0: Array, z1: Array, s: Array, slope: float) -> Array:
    """The inner integral at each shift, over the width of the target: (*s.shape, m, n)."""
    if s.size == 0:
        return np.zeros((*s.shape, ORDER, ORDER))
    width = y1 - y0
    # Ends that differ by rounding alone coincide: a jump must not leak into a narrow panel.
    slack = _slack(s, y0)

    def snapped(u: Array) -> Array:
        return np.where(np.abs(u) <= slack, 0, np.where(np.abs(u - width) <= slack, width, u))

    left = s - (y0 - z0)
    low, high = np.clip(snapped(left), 0, width), np.minimum(snapped(s - (y0 - z1)), width)
    if slope > 1:
        low = np.clip(snapped(s / slope - y0), low, width)
    elif slope > 0:
        high = np.minimum(high, snapped(s / slope - y0))
    length = np.maximum(high - low, 0)[..., None]
    node, weight = _gauss(ORDER)
    u = low[..., None] + length / 2 * (node + 1)
    in_source = np.clip((u - left[..., None]) * (2 / (z1 - z0))[..., None] - 1, -1, 1)
    tests = legvander(u * (2 / width) - 1, ORDER - 1) * (length / width * weight)[..., None]
    tests *= np.arange(ORDER) + 0.5
    trials = np.ascontiguousarray(legvander(in_source, ORDER - 1))
    return np.ascontiguousarray(tests.swapaxes(-1, -2)) @ trials


def _add_density(edges: Array, series: Array, low: Array, high: Array, moments: Array) -> None:
    """Add the Legendre moments of a density on each piece [low, high]."""
    first = np.maximum(np.searchsorted(edges[:-1], low, "right") - 1, 0)
    piece, panel = index_ranges(first, np.searchsorted(edges[:-1], high))
    begin, end = np.maximum(low[piece], edges[panel]), np.minimum(high[piece], edges[panel + 1])
    keep = end > begin
    if not keep.any():
        return
    piece, panel, begin, end = piece[keep], panel[keep], begin[keep, None], end[keep, None]
    node, weight = _gauss((_NODES + DENSITY_ORDER) // 2)
    width, offset = np.diff(edges)[panel, None], (end - begin) * (node + 1)
    in_panel = (2 * (begin - edges[panel, None]) + offset) / width - 1
    in_piece = (2 * (begin - low[piece, None]) + offset) / (high - low)[piece, None] - 1
    mass = np.einsum("pgr,pr->pg", legvander(in_panel, DENSITY_ORDER - 1), series[panel])
    mass *= (end - begin) / width * weight / 2
    np.add.at(moments, piece, np.einsum("pg,pgr->pr", mass, legvander(in_piece, _NODES - 1)))
