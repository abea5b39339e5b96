"""Jacobi matrices of laws that are affine images of one another; see jacobi_recursion.hpp."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array
from semiq.kernels._m_matrix import solve_m_matrix


def _solve(links: Array, laws: int, coupling: Array, loss: Array, known: Array) -> Array:
    target = links[:, 0]
    couplings = np.bincount(target * laws + links[:, 1], coupling, laws * laws).reshape(laws, laws)
    losses = np.bincount(target, loss, laws)
    losses[losses + couplings.sum(axis=1) == 0] = 1
    return solve_m_matrix(couplings, losses, np.bincount(target, known, laws))


def jacobi_recursion(
    links: Array, maps: Array, laws: int, size: int, resolution: float
) -> tuple[Array, Array]:
    """The diagonals (laws, size) and what stands beside them (laws, size + 1), from b_0 = 0.

    Row k of `links` is (target, source), and of `maps` (weight, fade, shift).
    """
    (target, source), (weight, fade, shift) = links.T, maps.T
    kept = 1 - fade
    diagonal, beside = np.zeros((laws, size)), np.zeros((laws, size + 1))
    # Each part's Lanczos vector, as coefficients of its source's orthonormal polynomials.
    current, other = np.zeros((2, size + 1, len(links)))
    current[0] = np.sqrt(weight)
    m = 1
    for n in range(size):
        x, y, top = current[:m], other[:m], current[n].copy()
        steps = beside[source, 1:m].T * kept
        y *= -beside[target, n]
        y += (diagonal[source, :m].T * kept + shift) * x
        y[1:] += steps * x[:-1]
        y[:-1] += steps * x[1:]
        below = np.einsum("kp,kp->p", x[:n], x[:n])
        known = np.einsum("kp,kp->p", x, y)
        diagonal[:, n] = _solve(links, laws, kept * top**2, below + fade * top**2, known)

        other[n] += kept * diagonal[source, n] * top
        y -= diagonal[target, n] * x
        loss, known = below + fade * (1 + kept) * top**2, np.einsum("kp,kp->p", y, y)
        squares = _solve(links, laws, (kept * top) ** 2, loss, known)
        beside[:, n + 1] = np.where(squares > resolution**2, np.sqrt(squares), 0)

        other[n + 1] = kept * beside[source, n + 1] * top
        other[: m + 1] /= np.where(beside[target, n + 1] > 0, beside[target, n + 1], np.inf)
        other[: m + 1] *= np.abs(other[: m + 1]) > 1e-100  # denormal numbers are slow
        current, other = other, current
        m += bool(current[m - 1 : m + 1].any() and beside[source, m].any())
    return diagonal, beside
