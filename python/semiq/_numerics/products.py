"""The public kernels: they check their input, then call the backend in force."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics.checks import number, numbers, tolerance
from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, Stop, reported
from semiq._numerics.piecewise import Piecewise, fit
from semiq._numerics.terms import Terms, integrate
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


def _entries(f: Callable[[Array], ArrayLike], times: Array) -> Array:
    matrices = _square_matrices(f(times), "the value of f")
    if len(matrices) != len(times):
        raise ModelError(
            f"f must map n times to n matrices, but gave {len(matrices)} for {len(times)}"
        )
    if not np.isfinite(matrices).all():
        wrong = times[np.isfinite(matrices).all(axis=(1, 2)).argmin()]
        raise ModelError(f"f is not finite at t = {wrong:g}")
    return matrices.reshape(len(times), -1).T


def product_integral(
    f: Callable[[Array], ArrayLike], a: float, b: float, tol: float = 1e-8
) -> Array:
    """Y(b), where Y' = Y f(t) and Y(a) = I.

    `f` maps n times to a real or complex (n, d, d) array. It may be stiff and may jump, and it is
    never called at a or b; b may lie before a. The error is below `tol` times the largest entry of
    Y or 1, whichever is larger, or else an AccuracyWarning says what was reached.
    """
    a, b, tol = number(a, "a", low=-math.inf), number(b, "b", low=-math.inf), tolerance(tol)
    if not callable(f):
        raise ModelError("f must be a function that maps n times to an (n, d, d) array")
    size = math.isqrt(len(_entries(f, np.array([(a + b) / 2]))))
    if a == b or size == 0:
        return np.eye(size)
    sign = 1 if b > a else -1
    edges = np.unique(np.linspace(sign * a, sign * b, 9))
    entries = fit(
        lambda x: sign * _entries(f, sign * x), edges, area=tol / (1000 * size), guard_edges=True
    )
    # Each row of Y is carried as a column y, with y' = fᵀ y.
    rows, columns = np.indices((size, size))
    used = entries.coefficients.any(axis=(1, 2)).reshape(size, size)
    terms = Terms().add(columns, rows, used, rows * size + columns)
    functions = Piecewise(entries.edges, entries.coefficients[None])
    values, errors = integrate(terms, functions, np.eye(size)[None], tol=tol / 1000, floor=1e-300)
    product = values[0, :, 0]
    if not np.isfinite(product).all():
        raise ModelError("the product integral overflows; shift f by a multiple of the identity")
    misfit = (entries.misfit() @ entries.widths).reshape(size, size).sum(axis=1).max()
    reported("the product integral", Estimate(0.0, errors[0] + misfit, Stop.UNEVEN), tol)
    return product
