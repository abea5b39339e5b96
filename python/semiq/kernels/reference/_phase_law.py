"""The law of a Markov process at many times; phase_law.hpp states it."""

import numpy as np

from semiq._basics.types import Array


def phase_law(series: Array, doublings: Array, ticks: Array) -> Array:
    """Of shape (len(ticks), states)."""
    whole, fraction = np.divmod(ticks, 1)
    rows = np.vander(fraction, len(series), increasing=True) @ series * np.exp(-fraction)[:, None]
    for matrix in doublings:
        whole, odd = np.divmod(whole, 2)
        rows[odd > 0] = rows[odd > 0] @ matrix
    return rows
