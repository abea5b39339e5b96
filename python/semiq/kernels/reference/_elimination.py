"""Gaussian elimination without subtraction (Grassmann, Taksar and Heyman 1985)."""

import numpy as np

from semiq._types import Array


def stationary_law(rates: Array) -> Array:
    """The stationary law for these off-diagonal rates; 0 unless every state leads to state 0."""
    rates = np.array(rates, dtype=float)
    law = np.zeros(len(rates))
    for k in range(len(rates) - 1, 0, -1):
        leaving = rates[k, :k].sum()
        if not leaving > 0:
            return law
        rates[:k, k] /= leaving
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    law[0] = 1
    for k in range(1, len(rates)):
        law[k] = law[:k] @ rates[:k, k]
        if law[k] > 1e100:
            law /= law[k]
    return law / law.sum()


def solve_m_matrix(rates: Array, loss: Array, right: Array) -> Array:
    """X with (diag(loss + rates 1) - rates) X = right, ignoring the diagonal of `rates`."""
    size = len(loss)
    table = np.column_stack([rates, loss, right])
    for k in range(size):
        table[k, k + 1 :] /= table[k, k + 1 : size + 1].sum()
        table[k, k] = 0
        table[:, k + 1 :] += table[:, k, None] * table[k, k + 1 :]
    return table[:, size + 1 :].reshape(np.shape(right))
