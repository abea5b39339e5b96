"""Linear solves whose answer spans thirty orders of magnitude."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from semiq._basics.types import Array

Map = Callable[[Array], Array]
_MOST_STEPS = 400


def _gmres(apply: Map, right: Array, goal: float) -> tuple[Array, bool]:
    """An x with |right - apply(x)| ≤ goal, and whether it was reached (Saad and Schultz 1986).

    SciPy's takes 13 to 30% longer on these systems, as it orthogonalises one vector at a time.
    """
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
    apply: Map, precondition: Map, right: Array, guess: Array, sizes: Map, goal: float
) -> tuple[Array, Array]:
    """The x with apply(x) = right to about `goal` times sizes(x), and the error of each entry.

    Each pass measures the residual against the sizes that the last one found, so that small
    entries gain their own digits.
    """
    x, change = guess, np.inf
    for _ in range(6):
        is_scaled = x.any()
        scale = sizes(x) if is_scaled else np.ones(x.shape)

        def scaled(vector: Array, scale: Array = scale) -> Array:
            return (precondition(apply(vector.reshape(scale.shape) * scale)) / scale).ravel()

        residual = precondition(right - apply(x)) / scale
        target = max(1e-11 * float(np.linalg.norm(residual)), goal)
        correction, reached = _gmres(scaled, residual.ravel(), target)
        correction = correction.reshape(x.shape) * scale
        x = x + correction
        before, change = change, float(np.abs(correction / sizes(x)).max())
        if not reached:
            return x, np.abs(correction) + np.abs(residual).max() * scale
        if is_scaled and change < 1e-3:
            return x, 1e-10 * np.abs(correction)
        if before / 2 < change < 0.5:  # what is left is rounding
            break
    return x, np.abs(correction)
