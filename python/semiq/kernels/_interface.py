"""What the kernels' callers and both backends agree on: records, orders and nodes."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from semiq._basics.types import Array, Sampler

GALERKIN_ORDER = 12  # the terms of a series on a panel, in `panel_convolution` and `shifted_sums`


def legendre_table(x: Array, order: int) -> Array:
    """(len(x), order): the first polynomials, in a tenth of the time of NumPy's `legvander`."""
    return special.eval_jacobi(np.arange(order), 0, 0, np.abs(x)[:, None]) * (
        np.copysign(1.0, x)[:, None] ** np.arange(order)
    )


def jacobi_roots(degree: int, alpha: int) -> tuple[Array, Array]:
    """The rising roots of Jacobi's polynomial for the weight (1 - x)^alpha, and its slopes there.

    By Newton's method. The rules of NumPy and SciPy add a millisecond each to a first solve.
    """
    angles = np.pi * (np.arange(degree, 0, -1) + alpha / 2 - 0.25) / (degree + (alpha + 1) / 2)
    x = np.cos(angles)
    for _ in range(5):
        slopes = (degree + alpha + 1) / 2 * special.eval_jacobi(degree - 1, alpha + 1, 1, x)
        x = x - special.eval_jacobi(degree, alpha, 0, x) / slopes
    return x, slopes


@cache
def radau_nodes(count: int) -> Array:
    """0 and the Radau IIA nodes on (0, 1]. Collocation at them is stable however stiff it gets."""
    inner = jacobi_roots(count - 2, 1)[0] if count > 2 else np.empty(0)
    return (np.concatenate([[-1], inner, [1]]) + 1) / 2


@cache
def radau_modes(stages: int) -> tuple[Array, Array, Array, Array, Array]:
    """The nodes after 0; the matrix that gives the derivative there of a polynomial that is 0 at 0;
    and its eigenvalues, eigenvectors and their inverse."""
    nodes = radau_nodes(stages + 1)
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    spread = gaps.prod(axis=1)
    matrix = spread[:, None] / spread / gaps
    derivative = (matrix - np.diag(matrix.sum(axis=1)))[1:, 1:]
    eigenvalues, vectors = np.linalg.eig(derivative)
    return nodes[1:], derivative, eigenvalues, vectors, np.linalg.inv(vectors)


class Sweep(NamedTuple):
    """Orbits of ζ, from their far end. With Z the rows at the previous point of an orbit:

    (F, D) = Σ_u gains_u(s) Z[:, origin_u] routes[u]
    Φ = (F - inflow) (-upper - s)⁻¹
    Z ← Φ exits + D + offset + pulse(s) source
    """

    points: Array  # (steps, orbits)
    gains: Array  # (channels, steps, orbits)
    pulse: Array  # (steps, orbits)
    origin: Array  # (channels)
    routes: Array  # (channels, phases + states)
    upper: Array  # (phases, phases), upper triangular
    exits: Array  # (phases, states)
    inflow: Array  # (rows, phases)
    offset: Array  # (rows, states)
    source: Array  # (rows, states)
    start: Array  # (rows, states)


class Recursion(NamedTuple):
    """W' = [retention · W + [share · S - slope · W]⁺ + C - extra]⁺, on the transition i → j.

    S has the law service[i]. With probability rising[i, j], C has the law up[i, j], and otherwise
    -C has the law down[i, j]. Integers are positions in `laws`.

    If `holding` is not empty, the states are those of a Markov process with these mean holding
    times, row i of `cumulative` goes on with the arrivals that end in each state, and -C is the
    time until one. The extra time is S times a draw from the law `fraction`, plus a draw from
    pause[i] for each point of a Poisson process of rate pause_rate[i] during S. S and -C have the
    Farlie-Gumbel-Morgenstern copula with parameter `theta`.
    """

    laws: list[Sampler]
    cumulative: Array
    holding: Array
    service: Array
    rising: Array
    up: Array
    down: Array
    pause_rate: Array
    pause: Array
    fraction: int
    theta: float
    retention: float
    share: float
    slope: float
