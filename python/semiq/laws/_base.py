"""What every law of a non-negative time or size offers."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import limits
from semiq._basics.checks import number
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array, Values
from semiq._basics.vectorised import (
    draws,
    elementwise,
    first_reaching,
    kernel_seed,
    on_half_line,
    on_levels,
    on_orders,
)
from semiq._frozen import Frozen, plain
from semiq._numerics.edges import merged, subdivide
from semiq._numerics.exponentials import exp, expm1
from semiq._numerics.piecewise import Piecewise, fit, gauss_nodes
from semiq.kernels._backend import active
from semiq.laws._hooks import NOTHING, LawHooks

# Tail probabilities between which 16 Gauss nodes integrate a density to rounding.
_LADDER = np.concatenate([[0.3, 0.1, 1e-2, 1e-4], 10.0 ** -np.arange(7, 40, 5)])
_LADDER = np.concatenate([_LADDER, 10.0 ** -np.arange(44, 301, 8)])
_FAR_TAILS = np.array([1e-100, 1e-200, 1e-300])
_STEADY = 0.99


class Law(Frozen, LawHooks):
    """The law of a non-negative random variable X. Methods take scalars or arrays."""

    _name: ClassVar[str]  # the value of `law` in a model file

    def mean(self) -> float:
        """E X, which may be infinite."""
        return self._mean

    def var(self) -> float:
        """The variance, which may be infinite."""
        second = float(self.moment(2))
        return math.inf if second == math.inf else max(second - self.mean() ** 2, 0.0)

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    def median(self) -> float:
        """The least x with P(X ≤ x) ≥ 1/2."""
        return float(self.ppf(0.5))

    def moment(self, n: ArrayLike) -> Values:
        """E Xⁿ for whole n."""
        with np.errstate(over="ignore"):
            return on_orders(lambda n: np.exp(self._log_moments(n)), n, limits.MOMENT_ORDER)

    def cdf(self, x: ArrayLike) -> Values:
        """P(X ≤ x)."""
        return on_half_line(self._cdf, x, 0.0, 1.0)

    def sf(self, x: ArrayLike) -> Values:
        """P(X > x)."""
        return on_half_line(self._sf, x, 1.0, 0.0)

    def pdf(self, x: ArrayLike) -> Values:
        """The density of the part of the law that has one."""
        return on_half_line(self._pdf, x, 0.0, 0.0)

    def ppf(self, q: ArrayLike) -> Values:
        """The least x with P(X ≤ x) ≥ q."""
        return on_levels(self._ppf, q)

    def isf(self, q: ArrayLike) -> Values:
        """The least x with P(X > x) ≤ q."""
        return on_levels(self._isf, q)

    def stop_loss(self, x: ArrayLike) -> Values:
        """E (X - x)⁺, the integral of `sf` beyond x."""
        return on_half_line(self._stop_loss, x, self.mean(), 0.0) + elementwise(
            lambda x: np.maximum(-x, 0), x, "x"
        )

    def limited_mean(self, x: ArrayLike) -> Values:
        """E min(X, x), the integral of `sf` up to x."""
        return on_half_line(self._limited_mean, x, 0.0, self.mean()) + elementwise(
            lambda x: np.minimum(x, 0), x, "x"
        )

    def lst(self, s: ArrayLike) -> Values:
        """The Laplace-Stieltjes transform E exp(-sX), for real or complex s."""
        return elementwise(self._checked_lst, s, "s", allow_complex=True)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Values:
        """Random values; `random_state` is a seed or a NumPy generator."""
        seed = kernel_seed(random_state)
        return draws(lambda count: active().draw(self._sampler(), count, seed), size)

    def scaled(self, factor: float) -> Law:
        """The law of `factor` · X."""
        factor = number(factor, "factor", positive=True)
        return self if factor == 1 else self._scaled(factor)

    def to_dict(self) -> dict[str, Any]:
        """The law as a model file holds it."""
        return {"law": self._name, **plain(self._arguments())}

    @abstractmethod
    def _scaled(self, factor: float) -> Law: ...

    @cached_property
    def _mean(self) -> float:
        return float(self._stop_loss(np.zeros(1))[0])

    def _has_finite_mean(self) -> bool:
        """Some laws can tell with much less work than the mean takes."""
        return self.mean() < math.inf

    def _noise(self) -> float:
        """The probability by which noise in `_pdf` may move a panel's; no fit does better."""
        return 0.0

    def _ppf(self, q: Array) -> Array:
        upper = q > 0.5
        return self._quantiles(np.where(upper, 1 - q, q), upper)

    def _isf(self, q: Array) -> Array:
        upper = q <= 0.5
        return self._quantiles(np.where(upper, q, 1 - q), upper)

    def _quantiles(self, tail: Array, upper: Array) -> Array:
        """Where the upper or the lower tail has this probability."""
        low, high = self._support()

        def reached(x: Array) -> Array:
            found = np.empty(x.shape, bool)
            if upper.any():
                beyond = x[:, upper]
                found[:, upper] = self._sf(beyond.ravel()).reshape(beyond.shape) <= tail[upper]
            if not upper.all():
                before = x[:, ~upper]
                found[:, ~upper] = self._cdf(before.ravel()).reshape(before.shape) >= tail[~upper]
            return found

        top = min(high, 1e300, self.mean() / max(tail.min(), 1e-150) * 2 + low)  # Markov's bound
        with np.errstate(over="ignore"):
            x = first_reaching(reached, np.full(len(tail), low), np.full(len(tail), top))
        return np.where(upper & (tail == 0), high, x)

    def _growth_limit(self) -> float:
        if self._support()[1] < math.inf:
            return math.inf
        if known := self._decay_rate():
            return known
        # The hazard far out, unless it is still falling there.
        x = self._isf(_FAR_TAILS)
        with np.errstate(invalid="ignore", divide="ignore"):
            earlier, later = -np.diff(np.log(_FAR_TAILS)) / np.diff(x)
        return float(later) if later > _STEADY * earlier else 0.0

    def _checked_lst(self, s: Array) -> Array:
        lowest = s.real.min()
        if not np.isfinite(s).all():
            raise ModelError("s must be finite")
        if lowest < 0 and lowest <= -self._decay_rate():
            raise ModelError(f"the transform of {self!r} is not available at Re s = {lowest:g}")
        return self._lst(s)

    def _lst(self, s: Array) -> Array:
        values, probs = self._lumps
        near_one = 1 - s * self._tail_transform(s)
        small = np.abs(near_one) < 0.5
        if small.any():
            lumps = exp(-s[small, None] * values) @ probs
            near_one[small] = self._density.laplace(s[small]) + lumps
        return near_one

    def _tail_transform(self, s: Array) -> Array:
        values = self._survival.laplace(s)
        if not s.all() and self._has_finite_mean():
            values[s == 0] = self.mean()  # a very heavy tail has part of it beyond the panels
        return values

    @cached_property
    def _edges(self) -> Array:
        low, high = self._support()
        with np.errstate(over="ignore"):
            points = np.concatenate([self._ppf(_LADDER), self._isf(_LADDER)])
        middle = points[len(_LADDER)] - low
        # Singular densities need panels graded towards the end of the support.
        nearest = max(1e-24 * middle, 1e-10 * low, 1e-290)
        reach = np.unique(np.log(np.clip(points - low, nearest, min(middle * 1e140, 1e300))))
        graded = np.exp(subdivide(reach, np.ceil(np.diff(reach) / np.log(4)).astype(int)))
        return merged(np.minimum(low + graded, high), self._breakpoints())

    @cached_property
    def _lumps(self) -> tuple[Array, Array]:
        ends = self._edges[[0, -1]]
        return ends, np.concatenate([self._cdf(ends[:1]), self._sf(ends[1:])])

    def _rule(self, cuts: Array = NOTHING) -> tuple[Array, Array]:
        edges = self._edges
        if len(edges):
            edges = np.union1d(edges, cuts[(cuts > edges[0]) & (cuts < edges[-1])])
        nodes, weights = (part.ravel() for part in gauss_nodes(edges[:-1], edges[1:]))
        values, probs = self._lumps
        weights = np.concatenate([weights * self._pdf(nodes), probs])
        kept = weights > 0
        return np.concatenate([nodes, values])[kept], weights[kept] / weights.sum()

    def _bulk_edges(self) -> Array:
        """`_edges` with the panels of no weight, even in the mean, dropped or joined."""
        edges = self._edges
        first = max(int(np.searchsorted(self._cdf(edges), 1e-30)) - 1, 0)
        matters = self._sf(edges) * np.maximum(edges / min(self.mean(), edges[-1]), 1) > 1e-30
        return edges[first : max(int(matters.sum()), first + 1) + 1]

    @cached_property
    def _density(self) -> Piecewise:
        return fit(self._pdf, self._bulk_edges(), area=max(1e-17, self._noise()), most=2000)

    @cached_property
    def _survival(self) -> Piecewise:
        edges = np.union1d(self._bulk_edges(), 0.0)
        return fit(
            self._sf,
            edges,
            area=1e-18 * self._edges[len(self._edges) // 3],
            height=self._noise() / 100,
            most=2000,
        )


def rate_from(name: str, shape: float, rate: object, mean: object) -> float:
    """The rate, from whichever of `rate` and `mean` was given."""
    if (rate is None) == (mean is None):
        raise ModelError(f"{name} takes exactly one of rate and mean")
    if rate is None:
        return number(shape / number(mean, "mean", positive=True), "rate", positive=True)
    return number(rate, "rate", positive=True)


def expm1_ratio(z: Array) -> Array:
    """(1 - exp(-z)) / z, which is 1 at 0."""
    tiny = np.abs(z) < 1e-150
    return np.where(tiny, 1.0, -expm1(-z) / np.where(tiny, 1.0, z))
