"""Products with the matrices of `panel_convolution`; panel_products.hpp has the shapes."""

import numpy as np

from semiq._basics.types import Array


def panel_products(blocks: Array, places: Array, rows: int, group: Array, inputs: Array) -> Array:
    """Each row of `inputs` times the matrix of its group."""
    order = blocks.shape[-1]
    out = np.zeros((len(inputs), rows, order), np.result_type(blocks, inputs))
    for matrix in np.intersect1d(group, places[:, 1]):
        own, members = np.flatnonzero(places[:, 1] == matrix), np.flatnonzero(group == matrix)
        by_panel = inputs[members].T.reshape(-1, order, len(members))
        used, firsts = np.unique(places[own, 0], return_index=True)
        sums = np.add.reduceat(blocks[own] @ by_panel[places[own, 2]], firsts)
        out[members[:, None], used] = sums.transpose(2, 0, 1)
    return out.reshape(len(inputs), -1)
