"""The few things that are asked of a SciPy distribution, whichever interface it has.

SciPy fills in what a distribution does not define by quadrature and finite differences, which are
slow, wrong in far tails, and warn. The warning filters belong to the whole process and cannot be
changed safely, so those calls are not made, and neither is one for an extreme quantile.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array

# Families that define a cdf, but by quadrature.
_CDF_BY_QUADRATURE = {
    "genhyperbolic",
    "geninvgauss",
    "levy_stable",
    "norminvgauss",
    "studentized_range",
}
# Not round numbers: a kink often lies at a round level, and would go unseen on a panel's edge.
_LANDMARK_LEVELS = special.ndtr(np.array([-3.1, -1.3, -0.6, 0.05, 0.7, 1.4, 3.2]))
# A density alone is searched over 2⁻⁶⁴ .. 2⁶⁴, with ever more points to a doubling.
_SEARCH_OCTAVES = 64
_SEARCH_DENSITIES = (4, 128, 4096)
# A call that fails is halved this often to find the points at fault: 1,023 calls at worst.
_MOST_HALVINGS = 9


def parameters_of(frozen: Any) -> dict[str, Any]:
    """The parameters that a frozen distribution was given, by name."""
    names = [*_shape_names(frozen.dist), "loc", "scale"]
    return {**dict(zip(names, frozen.args, strict=False)), **frozen.kwds}


def _shape_names(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


def catalogue_name(distribution: Any) -> str | None:
    """The name in scipy.stats of a frozen distribution's family, if it has one."""
    from scipy import stats

    family = getattr(distribution, "dist", None)
    name = getattr(family, "name", None)
    return name if name and type(getattr(stats, name, None)) is type(family) else None


class Standard:
    """A distribution as `loc` + `scale` · Z. Working on Z makes answers free of the unit."""

    def __init__(self, distribution: Any):
        self.family, self.shapes, self.loc, self.scale = distribution, [], 0.0, 1.0
        if hasattr(distribution, "dist") and hasattr(distribution, "kwds"):
            self.family, given = distribution.dist, parameters_of(distribution)
            self.shapes = [given[name] for name in _shape_names(self.family)]
            self.loc, self.scale = float(given.get("loc", 0)), float(given.get("scale", 1))

    def support(self) -> tuple[float, float]:
        """The range of Z."""
        with np.errstate(all="ignore"):
            low, high = self.family.support(*self.shapes)
        return float(low), float(high)

    def defines(self, method: str) -> bool:
        """Whether the method is there, and is more than SciPy's stand-in for a missing one."""
        from scipy import stats

        for base in (stats.rv_continuous, stats.rv_discrete):
            if isinstance(self.family, base):
                kind, names = type(self.family), (method, f"_{method}")
                return any(getattr(kind, n, None) is not getattr(base, n, None) for n in names)
        return hasattr(self.family, method)

    def call(self, method: str, z: Array, halvings: int = _MOST_HALVINGS) -> Array:
        """The method's values, with NaN where it overflows or its warning is raised as an error."""
        try:
            with np.errstate(all="ignore"):
                return np.array(np.real(getattr(self.family, method)(z, *self.shapes)), float)
        except (Warning, ArithmeticError):
            if len(z) < 2 or not halvings:
                return np.full(len(z), np.nan)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ModelError(
                f"the {method} of a SciPy distribution failed on an array of numbers: {error}"
            ) from error
        return np.concatenate([self.call(method, h, halvings - 1) for h in np.array_split(z, 2)])


class Variable:
    """A continuous distribution as `loc` + `scale` · Z, with Z on [`low`, `high`].

    With a `sign` it is the part of sign · X above 0, whose probability is less than 1.
    """

    def __init__(self, distribution: Any, sign: int = 0):
        standard = self._standard = Standard(distribution)
        self._sign, self.is_whole = sign or 1, not sign
        self.loc, self.scale = self._sign * standard.loc, standard.scale
        self.low, self.high = sorted(self._sign * end for end in standard.support())
        if sign:
            self.low = max(self.low, -self.loc / self.scale)
        self.is_named = catalogue_name(distribution) is not None
        self._is_newer = hasattr(distribution, "icdf")
        self.has_density = standard.defines("pdf") or standard.defines("logpdf")
        # The newer variables do not tell whether their cdf is a formula.
        self.has_cdf = (standard.defines("cdf") or standard.defines("sf")) and not (
            self._is_newer or catalogue_name(distribution) in _CDF_BY_QUADRATURE
        )
        if not (self.has_density or self.has_cdf):
            raise ModelError("a continuous SciPy distribution must define its pdf or its cdf")

    def pdf(self, z: Array) -> Array:
        """The density, or NaN where SciPy fails."""
        standard, z = self._standard, self._sign * z
        values = standard.call("pdf", z) if standard.defines("pdf") else np.zeros(len(z))
        lost = ~(values > 0)  # a formula may overflow halfway where its logarithm does not
        if lost.any() and standard.defines("logpdf"):
            with np.errstate(over="ignore", under="ignore"):
                values[lost] = np.exp(standard.call("logpdf", z[lost]))
        return values

    def logpdf(self, z: Array) -> Array:
        if self._standard.defines("logpdf"):
            return self._standard.call("logpdf", self._sign * z)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(self.pdf(z))

    def tail(self, z: Array, side: int) -> Array:
        """The probability above z for side 1 and below it for side -1, by SciPy's cdf."""
        wanted, other = ("cdf", "sf") if side * self._sign < 0 else ("sf", "cdf")
        if self._standard.defines(wanted):
            return self._standard.call(wanted, self._sign * z)
        return 1 - self._standard.call(other, self._sign * z)

    def between(self, lows: Array, highs: Array) -> Array:
        """The probabilities of intervals, by SciPy's cdf, each from the smaller tail."""
        ends = np.concatenate([lows, highs])
        below, above = (self.tail(ends, side).reshape(2, -1) for side in (-1, 1))
        return np.where(below[1] < above[0], below[1] - below[0], above[0] - above[1])

    @cached_property
    def mass(self) -> float:
        """The probability of [low, high], or NaN if only the density can tell."""
        if self.is_whole:
            return 1.0
        return float(self.tail(np.array([self.low]), 1)[0]) if self.has_cdf else math.nan

    @cached_property
    def known_kinks(self) -> Array:
        """The edges of a histogram's bins."""
        return self._inside(self._sign * np.asarray(getattr(self._standard.family, "_hbins", [])))

    def _inside(self, z: Array) -> Array:
        return np.unique(z[(z > self.low) & (z < self.high)])

    @cached_property
    def landmarks(self) -> Array:
        """At least two points, in order, that show roughly where the probability lies."""
        quantiles = self._sign * self._quantiles()
        if len(marks := self._inside(quantiles)) < 2:
            marks = self._search()
        if len(marks) < 2:  # there is next to nothing, so any points will do
            width = min(self.high - self.low, max(abs(self.low), 1.0))
            marks = self.low + width * _LANDMARK_LEVELS
        return marks

    def _quantiles(self) -> Array:
        if self._is_newer:
            return self._standard.call("icdf", _LANDMARK_LEVELS)
        if self.has_cdf and self._standard.defines("ppf"):
            return self._standard.call("ppf", _LANDMARK_LEVELS)
        return np.empty(0)

    def _search(self) -> Array:
        """Rough quantiles, from a grid that is graded towards 0 and the ends of the range."""
        for density in _SEARCH_DENSITIES:
            steps = np.arange(-_SEARCH_OCTAVES * density, _SEARCH_OCTAVES * density)
            sizes = 2 ** ((steps + _LANDMARK_LEVELS[2]) / density)
            z = self._inside(np.concatenate([self.low + sizes, self.high - sizes, sizes, -sizes]))
            if len(z) < 2:
                break
            if self.has_cdf:
                masses = self.between(z[:-1], z[1:])
            else:
                masses = self.pdf((z[:-1] + z[1:]) / 2) * np.diff(z)
            sums = np.cumsum(np.where((masses > 0) & (masses < math.inf), masses, 0))
            if sums[-1] > 0.5 or not self.is_whole:
                found = np.searchsorted(sums, _LANDMARK_LEVELS * sums[-1])
                return z[np.union1d(found, found[-1] + 1)] if sums[-1] else z[:0]
        return np.empty(0)
