"""The long products of a matrix functional equation Z(s) = Z(ζ(s)) H(s) + V(s)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from semiq._basics.types import Array
from semiq.kernels._interface import Sweep


def _run(sweep: Sweep) -> Iterator[tuple[Array, Array]]:
    """Z and Φ at each step, of shape (orbits, rows, ...)."""
    phases = len(sweep.upper)
    coupled = np.flatnonzero(np.triu(sweep.upper, 1).any(axis=0))
    z = np.broadcast_to(sweep.start, (sweep.points.shape[1], *sweep.start.shape))
    for step, s in enumerate(sweep.points):
        sent = (z[..., sweep.origin] * sweep.gains[:, step].T[:, None]) @ sweep.routes
        inverse = -1 / (sweep.upper.diagonal() + s[:, None, None])
        phi = (sent[..., :phases] - sweep.inflow) * inverse
        for k in coupled:
            phi[..., k] += phi[..., :k] @ sweep.upper[:k, k] * inverse[..., k]
        z = phi @ sweep.exits + sent[..., phases:] + sweep.offset
        z += sweep.pulse[step, :, None, None] * sweep.source
        yield z, phi


def orbit_values(sweep: Sweep, skipped: int) -> Array:
    """Z after the first `skipped` steps: (steps - skipped, orbits, rows, states)."""
    steps, orbits = sweep.points.shape
    values = np.empty((steps - skipped, orbits, *sweep.start.shape), complex)
    for step, (z, _) in enumerate(_run(sweep)):
        if step >= skipped:
            values[step - skipped] = z
    return values


def orbit_integrals(sweep: Sweep, weights: Array, poles: Array) -> Array:
    """Σ Φ(s) weights(s) / (s + pole) over all points: (poles, rows, phases)."""
    sums = np.zeros((len(poles), *sweep.inflow.shape), complex)
    for s, weight, (_, phi) in zip(sweep.points, weights, _run(sweep), strict=True):
        sums += np.tensordot(weight / (s + poles[:, None]), phi, 1)
    return sums
