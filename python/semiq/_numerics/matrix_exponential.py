"""Functions of the form x ↦ row · exp(matrix x) · columns, whose transforms are rational."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import geometric
from semiq._numerics.piecewise import Piecewise, fit


def triangular(matrix: Array) -> tuple[Array, Array | None]:
    """The complex Schur form and its basis, which is None if `matrix` is triangular already."""
    if (
        np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
        or not np.tril(matrix, -1).any()
    ):
        return matrix, None
    return linalg.schur(matrix, output="complex")


@dataclass(frozen=True, eq=False)
class MatrixExponential:
    """row · exp(matrix x) · columns on x ≥ 0, for a `matrix` whose eigenvalues have Re < 0.

    `columns` is a vector or a matrix; results have its other axis first.
    """

    row: Array
    matrix: Array
    columns: Array

    @cached_property
    def modes(self) -> tuple[Array, Array | None]:
        """The eigenvalues and, if they are well apart, the eigenvectors."""
        rates, vectors = np.linalg.eig(self.matrix)
        return rates, vectors if len(rates) and np.linalg.cond(vectors) < 1e3 else None

    def __call__(self, x: Array) -> Array:
        rates, vectors = self.modes
        with np.errstate(under="ignore"):
            if vectors is None:
                return (self._rows(x) @ self.columns).T
            values = np.exp(x[:, None] * rates) * (self.row @ vectors)
            values = (values @ np.linalg.solve(vectors, self.columns)).T
        return values if np.iscomplexobj(self.matrix) else values.real

    def _rows(self, x: Array) -> Array:
        """row · exp(matrix x): a Taylor series for part of a tick, and squarings for the rest."""
        rows = np.tile(self.row, (len(x), 1)).astype(np.result_type(self.row, self.matrix))
        if not len(self.row):
            return rows
        pace = np.abs(self.matrix).sum(axis=1).max()
        ticks = np.minimum(x * pace, 2.0**200)
        whole, term = np.floor(ticks), rows
        for k in range(1, 20):
            term = term @ self.matrix * ((ticks - whole) / (k * pace))[:, None]
            rows = rows + term
        leap = linalg.expm(self.matrix / pace)
        while whole.any() and leap.any():
            odd = whole % 2 == 1
            rows[odd] = rows[odd] @ leap
            whole, leap = whole // 2, leap @ leap
        rows[whole > 0] = 0
        return rows

    def tail(self) -> MatrixExponential:
        """The integral from x to infinity."""
        return MatrixExponential(self.row, self.matrix, np.linalg.solve(-self.matrix, self.columns))

    def moments(self, order: int) -> Array:
        """∫ xⁿ f(x) dx for n = 0 .. order, by n."""
        green, row, moments = np.linalg.inv(-self.matrix), self.row, []
        with np.errstate(over="ignore", invalid="ignore"):
            for n in range(order + 1):
                row = max(n, 1) * row @ green
                moments.append(row @ self.columns)
        return np.where(np.isnan(moments), np.inf, moments)

    @cached_property
    def _triangular(self) -> MatrixExponential:
        upper, basis = triangular(self.matrix)
        if basis is None:
            return self
        return MatrixExponential(self.row @ basis, upper, basis.conj().T @ self.columns)

    def transform(self, s: Array) -> Array:
        """∫ exp(-sx) f(x) dx = row (s - matrix)⁻¹ columns, continued to any s but the poles."""
        form = self._triangular
        rows = np.empty((len(form.row), len(s)), complex)
        for k, entry in enumerate(form.row):
            rows[k] = (entry + form.matrix[:k, k] @ rows[:k]) / (s - form.matrix[k, k])
        return form.columns.T @ rows

    def panels(self) -> Piecewise:
        """The function on panels that reach to where it has died out."""
        rates = self.modes[0]
        end = (75 + 3 * len(rates)) / -rates.real.max()
        edges = np.append(0, geometric(1 / np.abs(rates).max(), end, 1.5))
        size = np.abs(self(edges[1:]) * edges[1:]).max()
        return fit(self, edges, area=1e-17 * size, relative=1e-12, most=400)


def split_sides(
    row: Array, matrix: Array, column: Array
) -> tuple[MatrixExponential, MatrixExponential]:
    """The densities of X on x > 0 and of -X on x > 0, if E exp(-sX) = row (s - matrix)⁻¹ column."""
    if not len(row):
        return (MatrixExponential(row, matrix, column),) * 2
    matrix, (scale, _) = linalg.matrix_balance(matrix, permute=False, separate=True)
    upper, basis, stable = linalg.schur(matrix, sort="lhp")
    row, column = (row * scale) @ basis, basis.conj().T @ (column / scale)
    up, down = slice(stable), slice(stable, None)
    if 0 < stable < len(row):
        link = linalg.solve_sylvester(upper[up, up], -upper[down, down], -upper[up, down])
        row[down] += row[up] @ link
        column[up] -= link @ column[down]

    def side(part: slice, sign: int) -> MatrixExponential:
        size = np.abs(row[part]).sum() or 1.0
        return MatrixExponential(
            row[part] / size, sign * upper[part, part], sign * size * column[part]
        )

    return side(up, 1), side(down, -1)
