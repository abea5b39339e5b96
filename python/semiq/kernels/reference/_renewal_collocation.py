"""A Markov renewal equation, panel by panel; renewal_collocation.hpp states it in full."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from semiq._basics.types import Array


def _along_nodes(matrix: Array, values: Array) -> Array:
    return (matrix @ values.reshape(*values.shape[:2], -1)).reshape(values.shape)


@dataclass
class _Panel:
    """The equations within one panel. Arrays end in (node, point, column)."""

    rows: Array  # by channel, the row of y that it reads
    places: Array
    gather: sparse.csr_matrix  # sums terms into rows
    unit: float
    inside: Array  # (channels, node, node)
    factors: Array  # weight · mark, by term
    up: Array  # exp(Φ(x) - Φ(start)) - 1, by channel
    past: Array
    source: Array

    def seen_from_start(self, y: Array) -> Array:
        return y[self.rows] - self.up / (1 + self.up) * (self.unit + y[self.rows])

    def substitute(self, y: Array) -> tuple[Array, Array]:
        """The right-hand side at y, and v."""
        seen = self.seen_from_start(y)
        v = self.past + _along_nodes(self.inside, seen)
        v += self.up * (self.unit + v)
        terms = self.factors * np.concatenate([v, np.ones_like(v[:1])])[self.places[:, 1]]
        flat = terms.reshape(len(terms), y[0].size)  # there may be no terms
        return self.source + (self.gather @ flat).reshape(y.shape), v

    def iterate(self, y: Array) -> Array | None:
        """Substitution converges once it has followed every sojourn that fits in the panel."""
        size, order = y.shape[:2]
        hops = 1 / max(1 - self.inside[:, order // 2].sum(axis=1).mean(), 1e-16)
        affordable = min(15 + 2 * size**2 // y.shape[3], 5000)
        for _ in range(affordable if 15 + 6 * hops < affordable or hops == 1 else 0):
            old, (y, _) = y, self.substitute(y)
            if (np.abs(y - old).max(axis=(0, 1)) <= 2e-15 * np.abs(y).max(axis=(0, 1))).all():
                return y
        return None

    def eliminate(self, y: Array) -> Array:
        """The right-hand side is affine in y: solve for its fixed point."""
        size, order, points, columns = y.shape
        matrix = np.zeros((points, size, order, size, order), y.dtype)
        for (row, c, _), factor in zip(self.places, self.factors, strict=True):
            if c < len(self.rows):
                grown = 1 + self.up[c, :, :, 0].T
                outer = factor[:, :, 0].T * grown
                matrix[:, row, :, self.rows[c]] -= (
                    outer[:, :, None] * self.inside[c] / grown[:, None]
                )
        n = size * order
        right = self.substitute(np.zeros_like(y))[0].reshape(n, points, columns).swapaxes(0, 1)
        solved = np.linalg.solve(matrix.reshape(points, n, n) + np.eye(n), right)
        return solved.swapaxes(0, 1).reshape(y.shape)


def renewal_collocation(
    bands: list[tuple[Array, ...]],
    channels: Array,
    places: Array,
    weights: Array,
    size: int,
    to_series: Array,
    to_nodes: Array,
    unit: float,
    marks: Array,
    potentials: Array,
    before: Array,
    source: Array,
) -> tuple[Array, Array]:
    """y and v at the nodes, of shapes (points, columns, size or channels, nodes)."""
    (points, columns, count), nodes, order = before.shape, marks.shape[2], len(to_series)
    kind = np.result_type(marks, potentials, before, source, float)
    marks = np.concatenate([marks, np.ones((points, 1, nodes))], axis=1).transpose(1, 2, 0)
    potentials = np.concatenate([potentials, np.zeros((points, 1, nodes))], axis=1)
    gather = sparse.csr_matrix(
        (np.ones(len(places)), (places[:, 0], np.arange(len(places)))), (size, len(places))
    )
    values = np.zeros((size, nodes, points, columns), kind)
    if source.size:
        values += source.transpose(2, 3, 0, 1)
    convolved = np.empty((count, nodes, points, columns), kind)
    # The series of y as seen from the start of the current panel; entry 0 precedes the first edge.
    history = np.zeros((count, 1 + nodes, points, columns), kind)
    history[:, 0] = before.transpose(2, 0, 1)
    y = np.zeros((size, order, points, columns), kind)
    constant = unit * np.append(1, np.arange(nodes) % order == 0)[:, None, None]

    for k in range(nodes // order):
        own = slice(k * order, (k + 1) * order)
        past = np.empty((count, order, points, columns), kind)
        inside = np.zeros((count, order, order))
        for c, (first, last, offsets, band, beyond) in enumerate(
            bands[law] for law in channels[:, 0]
        ):
            block = band[offsets[k] : offsets[k + 1], :order, :order].reshape(-1, order).T
            read = history[c, 1 + first[k] * order : 1 + min(last[k], k) * order]
            product = block[:, : len(read)] @ read.reshape(len(read), points * columns).view(float)
            past[c] = product.view(kind).reshape(past.shape[1:])
            past[c] += beyond[k, :order, None, None] * history[c, 0]
            if last[k] > k:  # short sojourns leave it close to the identity, which must be exact
                kept = block[0, -order] * np.eye(order)
                inside[c] = kept + to_nodes @ (block[:, -order:] - kept) @ to_series
        past = _along_nodes(to_nodes, past)
        potential = potentials[:, channels[:, 2], own].transpose(1, 2, 0)[..., None]
        up = np.expm1(potential - potential[:, :1])
        factors = weights[:, None, None, None] * marks[places[:, 2], own, :, None]
        panel = _Panel(
            channels[:, 1], places, gather, unit, inside, factors, up, past, values[:, own]
        )
        settled = panel.iterate(y)
        y, convolved[:, own] = panel.substitute(panel.eliminate(y) if settled is None else settled)
        values[:, own] = y
        history[:, 1 + own.start : 1 + own.stop] = _along_nodes(to_series, panel.seen_from_start(y))
        if (channels[:, 2] >= 0).any():
            known = history[:, : 1 + own.stop]
            known += up[:, -1:] * (constant[: 1 + own.stop] + known)
    return values.transpose(2, 3, 0, 1), convolved.transpose(2, 3, 0, 1)
