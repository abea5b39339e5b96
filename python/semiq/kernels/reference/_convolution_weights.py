"""Weights for ∫ y(x - t) dA(t) at the nodes of a grid; band.hpp has the layout."""

from __future__ import annotations

import numpy as np
from scipy import special

from semiq._basics.types import Array
from semiq.kernels.reference._legendre_moments import legendre_moments

_ROW = 16  # the length of a tile's rows


def convolution_weights(
    edges: Array,
    nodes: Array,
    to_nodal: Array,
    first: Array,
    last: Array,
    offsets: Array,
    law_edges: Array,
    density: Array,
    atoms: Array,
    probs: Array,
) -> tuple[Array, Array]:
    """The band of weights, and each node's probability of reaching past the first edge."""
    order, widths, law_widths = len(nodes), np.diff(edges), np.diff(law_edges)
    values, before = np.zeros((offsets[-1], order, _ROW)), np.empty((len(widths), order))
    gauss = special.roots_sh_legendre(density.shape[1])
    side = np.concatenate([[-1], np.zeros(order - 2), [1]])[:, None]

    for panel, width in enumerate(widths):
        # Slot j ≤ panel is a panel looked back to; slot -1, the last, is all before the first edge.
        slots = panel + 2
        far = (edges[panel] - edges[: panel + 1]) + width * nodes[:, None]  # (order, panel + 1)

        # Cut the density at its own edges and at the grid's.
        cuts = np.column_stack(
            [np.tile(law_edges, (order, 1)), far.clip(law_edges[0], law_edges[-1])]
        )
        cuts.sort(axis=1)
        node, k = np.nonzero(np.diff(cuts) > 0)
        low, length = cuts[node, k], cuts[node, k + 1] - cuts[node, k]
        piece = np.searchsorted(law_edges, low, "right") - 1
        source = (far[node] > low[:, None]).sum(axis=1) - 1
        across = length[:, None] * gauss[0]
        local = ((low - law_edges[piece])[:, None] + across) * (2 / law_widths[piece, None]) - 1
        mass = np.zeros_like(local)
        for coefficient in density[piece].T[::-1]:
            mass = mass * local + coefficient[:, None]
        mass *= length[:, None] * gauss[1]
        s = ((far[node, source] - low)[:, None] - across) * (2 / widths[source, None]) - 1
        moments = legendre_moments(
            s.clip(-1, 1), mass, node * slots + source % slots, order * slots, order
        )

        # An atom that lands on an edge, up to rounding, takes the side of the node's limit.
        blur = min(1e-12 * np.abs(edges[panel : panel + 2]).max(), width / 4)
        lands = atoms + side * (blur + np.minimum(1e-12 * atoms, width / 4)) * (atoms > 0)
        source = np.array(
            [np.searchsorted(-f, -t, "right") for f, t in zip(far, lands, strict=True)]
        )
        node, source = np.repeat(np.arange(order), len(atoms)), source.ravel() - 1
        s = (far[node, source] - np.tile(atoms, order)) * (2 / widths[source]) - 1
        mass = np.tile(probs, order)[:, None]
        where = node * slots + source % slots
        moments += legendre_moments(s.clip(-1, 1)[:, None], mass, where, order * slots, order)

        moments = moments.reshape(order, slots, order)
        weights = (moments[:, first[panel] : last[panel]] @ to_nodal).reshape(order, -1)
        # Probability lost to rounding would add up over the many sojourns in a long panel.
        row = np.column_stack([moments[:, -1, 0], weights])
        row[np.arange(order), row.argmax(axis=1)] += 1 - row.sum(axis=1)
        before[panel], tiles = row[:, 0], row[:, 1:].T.reshape(-1, order, order)
        values[offsets[panel] : offsets[panel + 1], :, :order] = tiles
    return values, before.ravel()
