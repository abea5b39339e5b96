"""The public kernels: they check their input, then call the backend in force."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from semiq._checks import numbers
from semiq._errors import ModelError
from semiq._types import Array
from semiq.kernels._backend import active


def _square_matrices(value: ArrayLike, name: str) -> Array:
    matrices = numbers(value, name, allow_complex=True)
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2]:
        raise ModelError(f"{name} must have shape (n, d, d), but has shape {matrices.shape}")
    return matrices


def chain_product(matrices: ArrayLike) -> Array:
    """The product `matrices[0] @ matrices[1] @ ...` of a real or complex (n, d, d) array.

    The product of no matrices is the identity.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        product = active().chain_product(_square_matrices(matrices, "matrices"))
    if not np.isfinite(product).all():
        raise ModelError("matrices hold a number that is not finite, or their product overflows")
    return product
