"""A matrix as the product of two thin ones (Halko, Martinsson and Tropp 2011)."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array

_FIRST_RANK, _MOST_RANK = 40, 80
_SPARE = 8  # samples beyond the rank; each makes a direction that is missed ten times less likely


def thin_factors(matrix: Array, tol: float, group: int = 1) -> list[Array]:
    """Factors whose product gives each `group` of columns to `tol` of its size, or the matrix alone
    if they would be no quicker to multiply by."""
    rows, columns = matrix.shape
    sizes = np.abs(matrix).max(axis=0).reshape(-1, group).max(axis=1).repeat(group)
    scaled, count = matrix / np.where(sizes > 0, sizes, 1), _FIRST_RANK
    while count <= _MOST_RANK and count * (rows + columns) < rows * columns:
        samples = scaled @ np.random.default_rng(0).standard_normal((columns, count))
        basis, values, _ = np.linalg.svd(samples, full_matrices=False)
        rank = max(int(np.count_nonzero(values > tol * values[0])), 1)
        if rank <= count - _SPARE:
            return [basis[:, :rank].copy(), basis[:, :rank].T @ matrix]
        count *= 2
    return [matrix]
