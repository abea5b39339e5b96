"""A chain product on vectors whose factors are exponentials; marked_chain.hpp states it."""

import numpy as np
from scipy import sparse

from semiq._basics.types import Array


def marked_chain(
    places: Array,
    weights: Array,
    states: int,
    state: Array,
    lag: Array,
    unit: float,
    amounts: Array,
    theta: Array,
    far: Array,
    kept: int,
) -> Array:
    """y at the last `kept` steps reached, of shape (points, states, kept)."""
    back = sparse.csr_matrix((weights, (places[:, 0], places[:, 1])), (states, len(state)))
    window = max(kept, lag.max())
    ring = np.tile(far.astype(complex), (window, states, 1))
    for n in range(len(amounts) - 1, -1, -1):
        y = ring[(n + lag) % window, state]
        ring[n % window] = back @ (y + np.expm1(-amounts[n] @ theta.T) * (unit + y))
    return ring[:kept].T
