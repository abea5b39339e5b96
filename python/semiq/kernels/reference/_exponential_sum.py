"""Sums of decaying exponentials."""

import numpy as np

from semiq._basics.types import Array


def exponential_sum(rates: Array, weights: Array, x: Array) -> Array:
    """out[x, j] = Re Σ_k weights[k, j] exp(rates[k] x), for x ≥ 0.

    The rates have one direction in the left half-plane and come in order of size.
    """
    out = np.empty((len(x), weights.shape[1]))
    chunk = max(1, 2**20 // max(len(rates), 1))
    for begin in range(0, len(x), chunk):
        some = x[begin : begin + chunk]
        alive = rates.real * some.min() > -40
        with np.errstate(under="ignore"):
            out[begin : begin + chunk] = (
                np.exp(some[:, None] * rates[alive]) @ weights[alive]
            ).real
    return out
