"""Products with the matrices of `panel_convolution`; panel_products.hpp has the shapes."""

import numpy as np

from semiq._basics.types import Array


def panel_products(matrices: Array, is_used: Array, group: Array, inputs: Array) -> Array:
    """Each row of `inputs` times the matrix of its group. Blocks that are not used hold zeros."""
    out = np.zeros(inputs.shape, np.result_type(matrices, inputs))
    for law in np.flatnonzero(is_used.any(axis=(1, 2))):
        out[group == law] = (matrices[law] @ inputs[group == law].T).T
    return out
