"""Gaussian elimination without subtraction (Grassmann, Taksar and Heyman 1985)."""

import numpy as np

from semiq._basics.types import Array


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
