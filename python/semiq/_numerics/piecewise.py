"""Functions held as Legendre series on panels: fit them adaptively, evaluate and integrate them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq.kernels._backend import active
from semiq.kernels._interface import jacobi_roots, legendre_table

ORDER = 16
_MOST_NODES = 200  # of a rule for a power; a higher one has all its weight in a part of one panel
_LAPLACE_TERMS = 30  # of a power series in z, for |z| ≤ 3
_FEW_ROWS = 100
_AT_ZERO = 0.5 ** np.arange(2, 6)  # of a panel: five halvings in one round


@cache
def gauss_legendre(order: int = ORDER) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]."""
    nodes, slopes = jacobi_roots(order, 0)
    weights = 1 / ((1 - nodes) * (1 + nodes) * slopes**2)
    return (nodes - nodes[::-1] + 2) / 4, (weights + weights[::-1]) / (2 * weights.sum())


@cache
def legendre_at_nodes(count: int, order: int) -> Array:
    """The first `order` polynomials at the `count` Gauss nodes, of shape (count, order)."""
    return legendre_table(2 * gauss_legendre(count)[0] - 1, order)


@cache
def analysis(order: int) -> Array:
    """Maps values at the Gauss nodes to Legendre coefficients, from the right."""
    return np.linalg.inv(legendre_at_nodes(order, order)).T.copy()


@cache
def _near_ends(order: int) -> Array:
    """Maps Legendre coefficients to the values just inside both ends, from the right."""
    return legendre_table(np.array([-1, 1]) * (1 - 2e-11), order).T.copy()


@cache
def _to_powers(order: int) -> Array:
    """Maps Legendre coefficients to those of 1, s, s², ..., from the right.

    NumPy's `leg2poly` would add 7 ms to a process's first solve.
    """
    rows = np.zeros((order, order))
    for n in range(order):
        for k in range(n // 2 + 1):
            rows[n, n - 2 * k] = (-1) ** k * math.comb(n, k) * math.comb(2 * (n - k), n) / 2**n
    return rows


@cache
def _to_integral(order: int, from_right: bool) -> Array:
    """Maps Legendre coefficients to those of the integral from one end, from the right."""
    n, rows = np.arange(order), np.zeros((order, order + 1))
    rows[n, n + 1] = 1 / (2 * n + 1)  # ∫ Pₙ = (Pₙ₊₁ - Pₙ₋₁) / (2n + 1)
    rows[n[1:], n[:-1]] = -1 / (2 * n[1:] + 1)
    rows *= -1 if from_right else 1
    rows[0, 0] = 1
    return rows


@cache
def _to_laplace_series(order: int) -> tuple[Array, Array, Array]:
    """From powers to ∫ p(s) s^k ds / k!; from Legendre's series to the derivatives at both ends."""
    k, n = np.arange(_LAPLACE_TERMS), np.arange(order)
    total = n[:, None] + k
    at_one = special.comb(n[:, None] + n, 2 * n) * np.cumprod(np.maximum(2.0 * n - 1, 1))
    moments = (total % 2 == 0) * 2 / (total + 1) / special.factorial(k)
    return moments, at_one * (-1.0) ** (n[:, None] + n), at_one


def by_rows(values: Array, matrix: Array) -> Array:
    """`values @ matrix` as one product, where NumPy would take one for each leading index."""
    rows, shape = values.reshape(-1, len(matrix)), (*values.shape[:-1], matrix.shape[1])
    if rows.dtype != complex or matrix.dtype == complex or len(rows) < _FEW_ROWS:
        return (rows @ matrix).reshape(shape)
    # Real and imaginary parts go through one real product, at half the cost.
    doubled = np.zeros((2 * len(matrix), 2 * matrix.shape[1]))
    doubled[::2, ::2] = doubled[1::2, 1::2] = matrix
    return (np.ascontiguousarray(rows).view(float) @ doubled).view(complex).reshape(shape)


def gauss_nodes(lows: Array, highs: Array, order: int = ORDER) -> tuple[Array, Array]:
    """Nodes and weights of shape (panels, order) on the panels [low, high]."""
    nodes, weights = gauss_legendre(order)
    widths = (highs - lows)[:, None]
    return lows[:, None] + widths * nodes, widths * weights


def power_law(x: Array, values: Array) -> float:
    """The α for which the two values fall as x^-α."""
    if not values.min() > 0:
        return np.inf
    return float(np.log(values[0] / values[1]) / np.log(x[1] / x[0]))


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Functions on [edges[0], edges[-1]], continuous from the right.

    `coefficients` has shape (..., panels, order); the leading axes index the functions.
    """

    edges: Array
    coefficients: Array

    @classmethod
    def from_values(cls, edges: Array, values: Array) -> Piecewise:
        """Interpolate values of shape (..., panels, order) at the Gauss nodes."""
        return cls(edges, by_rows(values, analysis(values.shape[-1])))

    @classmethod
    def steps(cls, function: Callable[[Array], Array], edges: Array) -> Piecewise:
        """Functions that are constant between the edges."""
        return cls(edges, function(edges[:-1] + np.diff(edges) / 2)[..., None])

    @cached_property
    def widths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @cached_property
    def powers(self) -> Array:
        """Coefficients of 1, s, s², ..., where s runs from -1 to 1 over the panel."""
        return by_rows(self.coefficients, _to_powers(self.coefficients.shape[-1]))

    def mirrored(self) -> Piecewise:
        """x ↦ f(-x)."""
        signs = (-1.0) ** np.arange(self.coefficients.shape[-1])
        return Piecewise(-self.edges[::-1], self.coefficients[..., ::-1, :] * signs)

    def misfit(self) -> Array:
        """An estimate of the largest error on each panel, of shape (..., panels)."""
        if self.coefficients.shape[-1] < 3:
            return np.zeros(self.coefficients.shape[:-1])
        return np.abs(self.coefficients[..., -1]) + np.abs(self.coefficients[..., -2])

    @cached_property
    def _flat(self) -> Array:
        """`coefficients` as the kernels take them."""
        return np.ascontiguousarray(self.coefficients).reshape(-1, *self.coefficients.shape[-2:])

    def __call__(self, x: Array) -> Array:
        """Values of shape (..., len(x)); beyond the edges, those at the edges."""
        values = active().piecewise_values(self.edges, self._flat, x)
        return values.reshape(*self.coefficients.shape[:-2], len(x))

    def on(self, edges: Array, order: int) -> Piecewise:
        """The same functions on panels that lie within these, at no lower an order."""
        nodes, _ = gauss_nodes(edges[:-1], edges[1:], order)
        values = self(nodes.ravel())
        return Piecewise.from_values(edges, values.reshape(*values.shape[:-1], *nodes.shape))

    def after(self, start: float) -> Piecewise:
        """x ↦ f(start + x) for x ≥ 0, where `start` lies on a panel."""
        panel = int(np.searchsorted(self.edges, start, "right")) - 1
        series, edges = self.coefficients[..., panel:, :], np.append(start, self.edges[panel + 1 :])
        if start > self.edges[panel]:
            nodes, _ = gauss_nodes(edges[:1], edges[1:2], series.shape[-1])
            first = self(nodes[0]) @ analysis(series.shape[-1])
            series = np.concatenate([first[..., None, :], series[..., 1:, :]], axis=-2)
        return Piecewise(edges - start, series)

    def at_ends(self) -> tuple[Array, Array]:
        """The values at the start and at the end of each panel."""
        signs = (-1.0) ** np.arange(self.coefficients.shape[-1])
        return self.coefficients @ signs, self.coefficients.sum(axis=-1)

    def breaks(self) -> Array:
        """The jumps at the inner edges, of shape (..., panels - 1). In a continuous function they
        betray a sawtooth that is too fine for the panels' series to show."""
        starts, ends = self.at_ends()
        return np.abs(starts[..., 1:] - ends[..., :-1])

    def derivative(self) -> Piecewise:
        """The slope within each panel."""
        series = legendre.legder(self.coefficients, axis=-1)
        return Piecewise(self.edges, series * (2 / self.widths[:, None]))

    def integral(self) -> Array:
        """The integral over all panels."""
        return self.coefficients[..., 0] @ self.widths

    def power_integral(self, n: int, unit: float = 1.0) -> Array:
        """∫ n (x / unit)ⁿ⁻¹ f(x) dx / unit over all panels."""
        order, edges = self.coefficients.shape[-1], self.edges / unit
        count = min((order + n) // 2 + 1, _MOST_NODES)
        (nodes, weights), widths = gauss_legendre(count), np.diff(edges)
        with np.errstate(under="ignore"):
            powers = (edges[:-1] + nodes[:, None] * widths) ** (n - 1) * widths  # (nodes, panels)
            moments = powers.T @ (n * weights[:, None] * legendre_at_nodes(count, order))
            totals = self._flat.reshape(len(self._flat), -1) @ moments.ravel()
        return totals.reshape(self.coefficients.shape[:-2])

    def antiderivative(self, *, from_right: bool = False) -> Piecewise:
        """The integral from the first edge to x or, `from_right`, from x to the last."""
        sign = -1 if from_right else 1
        scaled = self.coefficients * self.widths[:, None]
        inside = by_rows(scaled, _to_integral(scaled.shape[-1], from_right) / 2)
        inside[..., ::sign, 0][..., 1:] += np.cumsum(scaled[..., ::sign, 0][..., :-1], axis=-1)
        return Piecewise(self.edges, inside)

    @cached_property
    def _laplace_series(self) -> list[Array]:
        """As the kernel takes them. A complex function counts as two real ones."""
        order, series = self.coefficients.shape[-1], self._flat
        if np.iscomplexobj(series):
            series = np.concatenate([series.real, series.imag])
        sources = by_rows(series, _to_powers(order)), series, series
        return [*map(by_rows, sources, _to_laplace_series(order))]

    def laplace(self, s: Array) -> Array:
        """∫ f(x) exp(-s x) dx of shape (..., len(s)), exact however fast exp(-s x) turns."""
        values = active().piecewise_laplace(self.edges, *self._laplace_series, s)
        if np.iscomplexobj(self.coefficients):
            values = values[: len(self._flat)] + 1j * values[len(self._flat) :]
        elif not np.iscomplexobj(s):
            values = values.real
        return values.reshape(*self.coefficients.shape[:-2], len(s))


def fit(
    function: Callable[[Array], Array],
    edges: Array,
    *,
    area: float = 0.0,
    height: float = 0.0,
    relative: float = 1e-13,
    order: int = ORDER,
    most: int = 20_000,
    guard_edges: bool = False,
) -> Piecewise:
    """Fit `function`, which maps n points to an array (..., n), by splitting the given panels.

    A panel is done when each function's misfit is below `height`, or `area` over its width, or
    `relative` times the function's size there. The function is never called at an edge, so jumps
    and singularities belong there. After `most` new panels the fit stops: see `misfit()`.
    With `guard_edges` it also looks just inside each edge, for jumps that the nodes would miss.
    """
    lows, highs = edges[:-1], edges[1:]
    kept_lows, kept = list[Array](), list[Array]()
    while True:
        widths = (highs - lows)[:, None]
        nodes = lows[:, None] + widths * gauss_legendre(order)[0]
        if guard_edges:
            ulps = np.spacing(np.abs(lows) + np.abs(highs))[:, None]
            inset = np.maximum(1e-11 * widths, 2 * ulps)
            nodes = np.concatenate([nodes, lows[:, None] + inset, highs[:, None] - inset], axis=1)
        values = function(nodes.ravel())
        series, rough = active().panel_series(
            lows,
            highs,
            values.reshape(-1, *nodes.shape),
            analysis(order),
            _near_ends(order),
            relative,
            height,
            area,
        )
        series = series.reshape(*values.shape[:-1], -1, order)
        most -= 2 * (count := int(np.count_nonzero(rough)))
        if not count or most < 0:
            break
        kept_lows.append(lows[~rough])
        kept.append(series.compress(~rough, axis=-2))
        lows, highs = _halved(lows[rough], highs[rough])
    if not kept:
        return Piecewise(edges, series)
    lows = np.concatenate([*kept_lows, lows])
    rank = lows.argsort()
    series = np.concatenate([*kept, series], axis=-2).take(rank, axis=-2)
    return Piecewise(np.concatenate([lows[rank], edges[-1:]]), series)


def _halved(lows: Array, highs: Array) -> tuple[Array, Array]:
    """A panel that starts at 0 is graded towards it too, as singularities sit there."""
    cuts = (lows + highs) / 2
    if np.count_nonzero(lows) < len(lows):
        cuts = np.concatenate([cuts, highs[lows == 0] * _AT_ZERO])
    lows, highs = np.concatenate([lows, cuts]), np.concatenate([cuts, highs])
    lows.sort()
    highs.sort()
    return lows, highs
