"""The ordered product of square matrices."""

import numpy as np

from semiq._basics.types import Array


def chain_product(matrices: Array) -> Array:
    """matrices[0] @ matrices[1] @ ... for shape (n, d, d), by multiplying neighbours in pairs."""
    if len(matrices) == 0:
        return np.eye(matrices.shape[1], dtype=matrices.dtype)
    while len(matrices) > 1:
        paired = matrices[:-1:2] @ matrices[1::2]
        if len(matrices) % 2:
            paired[-1] = paired[-1] @ matrices[-1]
        matrices = paired
    return matrices[0].copy()
