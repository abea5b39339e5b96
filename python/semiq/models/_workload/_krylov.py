"""Linear solves whose answer spans thirty orders of magnitude."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from semiq._types import Array

Map = Callable[[Array], Array]
_MOST_STEPS = 400


def _gmres(apply: Map, right: Array, goal: float) -> tuple[Array, bool]:
    """An x with |right - apply(x)| ≤ goal, and whether it was reached (Saad and Schultz 1986)."""
    norm = np.linalg.norm(right)
    if norm <= goal:
        return np.zeros_like(right), True
    most = min(_MOST_STEPS, len(right))
    basis = np.empty((most + 1, len(right)), right.dtype)
    hessenberg = np.zeros((most + 1, most), right.dtype)
    # The left null vector of the Hessenberg matrix gives the residual without a solve.
    null = np.ones(most + 1, right.dtype)
    basis[0], reached = right / norm, False
    for k in range(most):
        vector, known = apply(basis[k]), basis[: k + 1]
        for _ in range(2):
            overlaps = (known @ vector.conj()).conj()
            vector = vector - overlaps @ known
            hessenberg[: k + 1, k] += overlaps
        hessenberg[k + 1, k] = length = np.linalg.norm(vector)
        defect = null[: k + 1] @ hessenberg[: k + 1, k]
        if reached := bool(norm * length <= goal * abs(defect)):
            break
        null[k + 1], basis[k + 1] = -defect / length, vector / length
    q, r = np.linalg.qr(hessenberg[: k + 2, : k + 1])
    return linalg.solve_triangular(r, norm * q[0].conj()) @ basis[: k + 1], reached


def solve_scaled(
    apply: Map, precondition: Map, right: Array, guess: Array, sizes: Map
) -> tuple[Array, float]:
    """The x with apply(x) = right, and its error relative to sizes(x).

    Each pass measures the residual against the sizes that the last one found, so that small
    entries gain their own digits.
    """
    x, change = guess, np.inf
    for attempt in range(7):
        scale = sizes(x) if x.any() else np.ones(x.shape)

        def scaled(vector: Array, scale: Array = scale) -> Array:
            return (precondition(apply(vector.reshape(scale.shape) * scale)) / scale).ravel()

        residual = (precondition(right - apply(x)) / scale).ravel()
        correction, reached = _gmres(scaled, residual, max(1e-11 * np.linalg.norm(residual), 1e-15))
        correction = correction.reshape(x.shape) * scale
        x = x + correction
        before, change = change, float(np.abs(correction / sizes(x)).max())
        if not reached:
            change = max(change, float(np.abs(residual).max()))
        elif change < 1e-4 and attempt + guess.any():
            return x, 1e-10 * change
        if change < 1e-2 and change > before / 2:
            break
    return x, change
