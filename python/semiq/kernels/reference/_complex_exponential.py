"""The exponential of complex numbers."""

import numpy as np

from semiq._basics.types import Array


def complex_exponential(z: Array, less_one: bool) -> Array:
    """exp(z) or exp(z) - 1, for a flat array."""
    return np.expm1(z) if less_one else np.exp(z)
