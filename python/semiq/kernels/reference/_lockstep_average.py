"""The transform of a sum along a chain that jumps at equal steps; see lockstep_average.hpp."""

from __future__ import annotations

import numpy as np

from semiq._types import Array


def lockstep_average(
    theta: Array,
    backward: Array,
    levels: Array,
    served: Array,
    oldest: Array,
    weights: Array,
    unit: float,
) -> Array:
    """Σ_s weights[s] (y - unit), of shape (points, states)."""
    from scipy.sparse import csr_array

    links = csr_array(backward) if len(levels) > 32 else backward
    total = np.zeros((len(levels), len(theta)), complex)
    for amounts, start, weight in zip(served, oldest, weights, strict=True):
        y = np.tile(np.expm1(-theta * start) + (1 - unit), (len(levels), 1))
        for amount in amounts[::-1]:
            y = (links @ y.view(float)).view(complex)
            y += _exp_minus_one(theta, levels * amount) * (y + unit)
        total += weight * y
    return total.T


def _exp_minus_one(theta: Array, x: Array) -> Array:
    """exp(-θ x) - 1 of shape (states, points). For small exponents it is one matrix product."""
    reach = float(np.abs(theta).max(initial=1e-100))
    if reach * np.abs(x).max() > 0.1 or len(x) * len(theta) < 1000:
        return np.expm1(-np.outer(x, theta))
    series = np.cumprod(-theta / reach / np.arange(1, 11)[:, None], axis=0)
    return (np.vander(x * reach, 11, increasing=True)[:, 1:] @ series.view(float)).view(complex)
