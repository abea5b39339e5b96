"""Matrices that vary along a line, and the linear differential equations that they define."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics.types import Array
from semiq._numerics.chains import links
from semiq._numerics.estimate import Stop
from semiq._numerics.piecewise import Piecewise
from semiq.kernels._backend import active

CONSTANT = -1
# A series ends at a term below tol / 100. That may be small by chance, and those after it larger.
_UNSEEN = 0.25


class Terms:
    """A sparse matrix as a sum of terms weight · function(x) at (row, column).

    The function `CONSTANT` is 1. The column one past the last is the source, which multiplies 1.
    """

    def __init__(self) -> None:
        self._parts: list[Array] = []

    def add(
        self,
        rows: ArrayLike,
        columns: ArrayLike,
        weights: ArrayLike,
        function: ArrayLike = CONSTANT,
    ) -> Terms:
        """Add the terms that the arguments give when broadcast together, but for zero weights."""
        table = np.empty((*np.broadcast(rows, columns, function, weights).shape, 4))
        table[..., 0], table[..., 1], table[..., 2], table[..., 3] = (
            rows,
            columns,
            function,
            weights,
        )
        self._parts.append(table[table[..., 3] != 0])
        return self

    def add_matrix(
        self, matrix: Array, function: Array | int = CONSTANT, corner: tuple[int, int] = (0, 0)
    ) -> Terms:
        """Add a block of weights whose first entry is at `corner`."""
        rows, columns = links(matrix)
        functions = function if isinstance(function, int) else function[rows, columns]
        return self.add(rows + corner[0], columns + corner[1], matrix[rows, columns], functions)

    def arrays(self) -> tuple[Array, Array]:
        """(places, weights), as the kernels take them."""
        table = np.concatenate([np.empty((0, 4)), *self._parts])
        return table[:, :3].astype(np.int64), table[:, 3]


class Powers(NamedTuple):
    """All that `integrate` reads of a `Piecewise`."""

    edges: Array
    powers: Array


def integrate(
    terms: Terms,
    functions: Piecewise | Powers,
    start: Array,
    *,
    tol: float,
    floor: float = 1.0,
    mass: Array | None = None,
    block: int | None = None,
    stops: Array | None = None,
) -> tuple[Array, Array]:
    """Solve mass ∘ y' = A(x) y + b(x) from the first edge of `functions` on: a product integral.

    `functions` has coefficients (points, functions, panels, order) and `start` the shape (points,
    columns, size). Returns y at the rising `stops`, by default the last edge, with the shape
    (points, columns, stops, size), and for each point the sum of the steps' relative errors. A stop
    on an edge takes the panel before it.

    A step may err by `tol` times the larger of `floor` and the size of y. If A is block lower
    triangular, say so with `block`: each block then has its own size, and stiff steps are cheaper.
    A row of mass 0 is an algebraic equation, whose entry of `start` is ignored.
    """
    size = start.shape[-1]
    values, errors = active().product_integral(
        *terms.arrays(),
        np.ones(size) if mass is None else mass,
        block or size,
        functions.edges,
        functions.powers,
        start,
        functions.edges[-1:] if stops is None else stops,
        max(tol, 1e-14),
        floor,
    )
    return values, errors + _UNSEEN * tol


def step_reason(errors: Array, tol: float) -> Stop:
    """For the errors that `integrate` returned: its steps meet any goal that rounding allows."""
    return Stop.CONVERGED if errors.max() <= 10 * tol else Stop.ROUNDING
