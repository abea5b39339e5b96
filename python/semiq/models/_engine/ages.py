"""Weights over the age of a sojourn that is under way: rules for ∫ f(age) P(T > age) d age."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legvander

from semiq._basics.types import Array
from semiq._numerics.piecewise import ORDER, Piecewise, gauss_nodes
from semiq.laws import Law
from semiq.models._engine.collocation import Grid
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


def over_the_age(law: Law, past: Piecewise, change: Callable[[Array], Array], unit: float) -> Array:
    """For f(age) = (1 + change(age)) (unit + past(-age)) - unit, as far back as `past` goes."""
    cuts = age_cuts(law, -past.edges[::-1])
    ages, weights = age_rule(law, cuts[: 1 + np.count_nonzero(law._sf(cuts[:-1]) > _ENDED)])
    y = past.on_panels(-ages)
    return (y + change(ages.ravel()) * (unit + y)) @ weights.ravel()


def node_weights(sojourns: Sojourns, grid: Grid) -> tuple[Array, Array]:
    """By state, weights on the nodes of a grid in x = -age, and what f = 1 adds before the grid."""
    states, edges, order = len(sojourns.environment), -grid.edges[::-1], grid.order
    nodal = Grid(np.array([0.0, 1.0]), order).piecewise(np.eye(order)).coefficients[:, 0]
    weights, beyond = np.zeros((states, len(grid.nodes))), np.zeros(states)
    for law, share in zip(sojourns.laws, sojourns.shares.T, strict=True):
        ages, masses = age_rule(law, cuts := age_cuts(law, edges))
        panel = np.searchsorted(edges, cuts[:-1], "right") - 1
        s = 1 - 2 * (ages - edges[panel, None]) / np.diff(edges)[panel, None]
        pieces = np.einsum("pq,pqn->pn", masses, legvander(s, order - 1))
        moments = np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]))
        weights += np.outer(share, (moments[::-1] @ nodal.T).ravel())
        beyond += share * law.stop_loss(edges[-1])
    return weights, beyond
