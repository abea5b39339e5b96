"""A linear solve without subtraction (Grassmann, Taksar and Heyman 1985), on either backend."""

import numpy as np

from semiq._basics.types import Array


def solve_m_matrix(rates: Array, loss: Array, right: Array) -> Array:
    """X with (diag(loss + rates 1) - rates) X = right, ignoring the diagonal of `rates`."""
    size = len(loss)
    table = np.column_stack([rates, loss, right])
    for k in range(size):
        table[k, k + 1 :] /= table[k, k + 1 : size + 1].sum()
        table[k, k] = 0
        table[:, k + 1 :] += table[:, k, None] * table[k, k + 1 :]
    return table[:, size + 1 :].reshape(np.shape(right))
