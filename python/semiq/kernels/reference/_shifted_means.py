"""E f(x + X) for piecewise polynomials f; shifted_means.hpp describes the arguments."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import special

from semiq._basics.types import Array


def shifted_means(
    edges: Array,
    coefficients: Array,
    law_edges: Array,
    density: Array,
    atoms: Array,
    probs: Array,
    x: Array,
    stretch: float,
) -> Array:
    """The means, of shape (len(x), functions)."""
    widths, law_widths = np.diff(edges), np.diff(law_edges)
    gauss = special.roots_sh_legendre(density.shape[1])

    def total(start: float, panel: Array, t: Array, masses: Array) -> Array:
        """Each row of masses lies at start + t, in one panel."""
        inside = panel < len(widths)
        panel, t, masses = panel[inside], t[inside], masses[inside]
        s = ((start - edges[panel, None]) + t) * (2 / widths[panel, None]) - 1
        basis = legendre.legvander(s.clip(-1, 1), coefficients.shape[2] - 1)
        return np.einsum("fpn,pn->f", coefficients[:, panel], (masses[:, None] @ basis)[:, 0])

    means = np.empty((len(x), len(coefficients)))
    for i, start in enumerate(x):
        panel = np.searchsorted(edges, (start + atoms) * stretch, "right") - 1
        means[i] = total(start, panel, atoms[:, None], probs[:, None])
        if len(density):
            cuts = np.union1d(law_edges, (edges - start).clip(law_edges[0], law_edges[-1]))
            low, length = cuts[:-1], np.diff(cuts)[:, None]
            piece = np.searchsorted(law_edges, low, "right") - 1
            across = (low - law_edges[piece])[:, None] + length * gauss[0]
            local = across * (2 / law_widths[piece, None]) - 1
            masses = polynomial.polyval(local, density[piece].T[..., None], tensor=False)
            panel = np.searchsorted(edges - start, low, "right") - 1
            nodes = low[:, None] + length * gauss[0]
            means[i] += total(start, panel, nodes, masses * length * gauss[1])
    return means
