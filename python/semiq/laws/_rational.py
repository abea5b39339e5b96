"""Laws on the whole line whose transform is a ratio of polynomials."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from scipy import special

from semiq._basics import limits
from semiq._basics.checks import ROW_SUM_SLACK, array, shown
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array, Sampler
from semiq._frozen import plain
from semiq._numerics.matrix_exponential import MatrixExponential, split_sides
from semiq._numerics.piecewise import gauss_nodes
from semiq.laws._base import Law
from semiq.laws._discrete import Deterministic
from semiq.laws._two_sided import Side, TwoSided

_MOST_DEGREE = 60


class Rational(TwoSided):
    """The law of X, of either sign, with E exp(-sX) = numerator(s) / denominator(s).

    The polynomials are given by their coefficients in ascending order. Roots of the denominator
    with negative real part shape the law right of 0, and the others left of it. For example, an
    exponential time of rate 2 less one of rate 8 has 16 / ((2 + s) (8 - s)), which is
    `Rational([16], [16, 6, -1])`. It serves as the `increment` of an `AutoregressiveQueue`.
    """

    _name = "rational"
    numerator: Array
    denominator: Array

    def __init__(self, numerator: ArrayLike, denominator: ArrayLike):
        self._set(
            numerator=array(numerator, "numerator", 1, low=-math.inf),
            denominator=array(denominator, "denominator", 1, low=-math.inf),
        )
        degree = max(len(self.numerator), len(self.denominator)) - 1
        limits.within_limit("the degree", degree, _MOST_DEGREE, "give service and interarrival")
        self._set(_sides=self._split())

    def _arguments(self) -> dict[str, Any]:
        return {"numerator": self.numerator, "denominator": self.denominator}

    def __hash__(self) -> int:
        return hash(tuple(self.denominator))

    def to_dict(self) -> dict[str, Any]:
        """The law as a model file holds it."""
        return {"law": self._name, **plain(self._arguments())}

    def _refuse(self, reason: str) -> ModelError:
        return ModelError(
            f"numerator {shown(self.numerator)} over denominator {shown(self.denominator)} is not "
            f"the transform of a law: {reason}"
        )

    def _reduced(self) -> tuple[Array, Array]:
        """The polynomials without leading zeros or a common power of s, both 1 at s = 0."""
        top, bottom = (np.trim_zeros(p, "b") for p in (self.numerator, self.denominator))
        if not len(top) or not len(bottom):
            raise self._refuse("neither may be 0")
        common = min(np.flatnonzero(top)[0], np.flatnonzero(bottom)[0])
        top, bottom = top[common:], bottom[common:]
        if not abs(top[0] - bottom[0]) <= ROW_SUM_SLACK * abs(bottom[0]):
            raise self._refuse("it must be 1 at s = 0; list the coefficients from the constant up")
        if len(top) > len(bottom):
            raise self._refuse("it grows with s; the numerator cannot have the higher degree")
        return np.pad(top / top[0], (0, len(bottom) - len(top))), bottom / bottom[0]

    def _split(self) -> tuple[Side, ...]:
        top, bottom = self._reduced()
        degree, atom = len(bottom) - 1, top[-1] / bottom[-1]
        if not -1e-12 <= atom <= 1 + 1e-12:
            raise self._refuse(f"its limit at infinity, P(X = 0), is {atom:g}")
        sides = [Side(atom, 1, Deterministic(0))] if atom > 1e-15 else []
        if degree:
            # A companion matrix, in the unit that makes the first and last coefficients equal.
            pace = abs(bottom[-1]) ** (-1 / degree)
            powers = pace ** np.arange(degree + 1)
            rest = ((top - atom * bottom) * powers)[:-1] / (bottom[-1] * powers[-1])
            matrix = pace * polynomial.polycompanion(bottom * powers)
            roots = np.linalg.eigvals(matrix)
            if (np.abs(roots.real) <= 1e-7 * np.abs(roots)).any():
                raise self._refuse("the denominator has a root on the imaginary axis")
            halves = split_sides(np.eye(degree)[-1], matrix, pace * rest)
            for sign, density in zip((1, -1), halves, strict=True):
                if len(density.row):
                    sides += self._side(sign, density)
        total = sum(side.weight for side in sides)
        if abs(total - 1) > 1e-11:
            raise ModelError(
                f"the roots of denominator {shown(self.denominator)} cannot be told apart in "
                "double precision; lower its degree, or give service and interarrival"
            )
        return tuple(side._replace(weight=side.weight / total) for side in sides)

    def _side(self, sign: int, density: MatrixExponential) -> list[Side]:
        edges = density.panels().edges
        x, widths = (part.ravel() for part in gauss_nodes(edges[:-1], edges[1:]))
        values = density(x)
        if np.abs(values) @ widths < 1e-13:  # roots that the numerator shares
            return []
        # Without most of its slowest decay, a density shows the sign of its far tail too.
        lift = 0.7 * density.modes[0].real.max() * np.eye(len(density.row))
        for curve in (values, replace(density, matrix=density.matrix - lift)(x)):
            if curve.min() < -1e-8 * np.abs(curve).max():
                raise self._refuse(f"its density is negative near {sign * x[curve.argmin()]:.3g}")
        weight = float(density.moments(0)[0])
        return [
            Side(
                weight,
                sign,
                MatrixExponentialLaw(replace(density, columns=density.columns / weight)),
            )
        ]


class MatrixExponentialLaw(Law):
    """One side of a `Rational` law."""

    _name = "matrix_exponential"
    density: MatrixExponential
    _tail: MatrixExponential

    def __init__(self, density: MatrixExponential):
        self._set(density=density, _tail=density.tail())

    def _arguments(self) -> dict[str, Any]:
        return {"density": self.density}

    def __hash__(self) -> int:
        return hash(self.density)

    def _sf(self, x: Array) -> Array:
        return np.clip(self._tail(x), 0, 1)

    def _cdf(self, x: Array) -> Array:
        return np.where(x > 0, 1 - self._sf(x), 0)

    def _pdf(self, x: Array) -> Array:
        return np.maximum(self.density(x), 0)

    @cached_property
    def _mean(self) -> float:
        return float(self.density.moments(1)[1])

    def _stop_loss(self, x: Array) -> Array:
        return self._tail.tail()(x)

    def _limited_mean(self, x: Array) -> Array:
        return self.mean() - self._stop_loss(x)

    def _log_moments(self, n: Array) -> Array:
        return np.log(self.density.moments(int(n.max()))[n])

    def _decay_rate(self) -> float:
        return float(-self.density.modes[0].real.max())

    def _lst(self, s: Array) -> Array:
        values = self.density.transform(s)
        return values if np.iscomplexobj(s) else values.real

    def _scaled(self, factor: float) -> Law:
        row, matrix, column = self.density.row, self.density.matrix, self.density.columns
        return MatrixExponentialLaw(MatrixExponential(row, matrix / factor, column / factor))

    @cached_property
    def _quantile_table(self) -> Array:
        bound, tails = 6.5, self._tail.panels()
        x = gauss_nodes(tails.edges[:-1], tails.edges[1:], 100)[0].ravel()
        scores = np.maximum.accumulate(-special.ndtri(np.clip(tails(x), 1e-15, 1 - 1e-15)))
        return np.append(bound, np.interp(np.linspace(-bound, bound, 8193), scores, x))

    def _sampler(self) -> Sampler:
        return [(1.0, "quantiles", self._quantile_table)]
