"""Weights over the age of a sojourn that is under way: rules for ∫ f(age) P(T > age) d age."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.piecewise import ORDER, gauss_nodes
from semiq.kernels._backend import active
from semiq.laws import Law
from semiq.models._engine.collocation import Grid, to_series
from semiq.models._engine.sojourns import Sojourns

_ENDED = 1e-30  # sojourns less likely to last this long add nothing, even to a high moment


def age_cuts(law: Law, edges: Array) -> Array:
    """These rising ages, and those before the last at which P(T > age) is not smooth."""
    own = np.union1d(law._survival.edges if len(law._edges) else [], law._breakpoints())
    return np.union1d(edges, own[own < edges[-1]])


def age_rule(law: Law, cuts: Array, order: int = ORDER) -> tuple[Array, Array]:
    """Nodes and weights (panels, order) between the cuts."""
    ages, widths = gauss_nodes(cuts[:-1], cuts[1:], order)
    return ages, widths * law._sf(ages.ravel()).reshape(ages.shape)


def _moments(law: Law, backward: Array) -> Array:
    """(panels, ORDER): of P(T > age), against the polynomials on panels in x = -age."""
    edges = -backward[::-1]
    cuts = age_cuts(law, edges)
    cuts = cuts[: 1 + np.count_nonzero(law._sf(cuts[:-1]) > _ENDED)]
    ages, masses = age_rule(law, cuts)
    panel = np.searchsorted(edges, cuts[:-1], "right") - 1
    s = 1 - 2 * (ages - edges[panel, None]) / np.diff(edges)[panel, None]
    return active().legendre_moments(s, masses, panel, len(edges) - 1, ORDER)[::-1]


def age_weights(law: Law, grid: Grid) -> Array:
    """On the nodes of a grid in x = -age, as far back as it goes."""
    return (grid.shared(_moments, law)[:, : grid.order] @ to_series(grid.order)).ravel()


def node_weights(sojourns: Sojourns, grid: Grid) -> tuple[Array, Array]:
    """`age_weights` by state, and what f = 1 adds before the grid."""
    weights = [age_weights(law, grid) for law in sojourns.laws]
    beyond = [law._stop_loss(-grid.edges[:1])[0] for law in sojourns.laws]
    return sojourns.shares @ weights, sojourns.shares @ beyond
