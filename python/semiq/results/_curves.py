"""Laws that a solver gives as a function: the tail P(X > x) at any x ≥ 0."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import EPSILON, Estimate, Stop, finite_size
from semiq._numerics.monotone import Falling
from semiq._numerics.piecewise import Piecewise, fit, gauss_nodes, power_law
from semiq._numerics.tolerances import UNDERFLOW
from semiq.results._levels import credible
from semiq.results._solution import Solution

NARROW = 4  # with more `cancellation`, a variance loses digits that `centred` can keep
_MOST_PANELS = 2000  # that a fit of the tails may add
_FAINTEST = 1e-25  # a fit follows tails with digits of their own down to this


def cancellation(mean: Array, variance: Array) -> float:
    """The most variances that a squared mean holds, which E X² - (E X)² then takes away."""
    size, deviation = finite_size(mean), np.sqrt(np.maximum(variance, 0))
    return float((size / np.maximum(deviation, math.sqrt(EPSILON) * size + UNDERFLOW)).max()) ** 2


class CurveSolution(Solution):
    """Tails, and what integrals of them give. Arrays have the shape (len(x), columns).

    Transforms and stop-loss premiums default to integrals of `sf` over `edges()`.
    """

    @abstractmethod
    def sf(self, x: Array) -> Array:
        """P(X > x | state) as computed, for finite x ≥ 0."""

    @abstractmethod
    def accuracy(self) -> Estimate:
        """Its error is the largest in `sf`, and may be by column. The value is unused."""

    def relative_error(self) -> float:
        """The same as a share of `sf`, for a solver whose tails keep digits of their own."""
        return math.inf

    def sf_errors(self, x: Array, tails: Array) -> Array | float:
        """The errors of these values of `sf`."""
        error, relative = self.accuracy().error, self.relative_error()
        return np.minimum(error, relative * tails + 1e-300) if relative < 1 else error

    @property
    def locates_its_miss(self) -> bool:
        """Whether `sf_errors` hold even if `tol` was missed. Most solvers cannot know where."""
        return False

    @abstractmethod
    def edges(self) -> Array:
        """Panels from 0 to where the tail is negligible, with an edge at every atom and kink."""

    def atoms(self) -> Array:
        """The values above 0 that may have positive probability."""
        return np.empty(0)

    @property
    def steps(self) -> Array | None:
        """All the values that can be taken, in order, if they are known."""
        return None

    @property
    def is_discrete(self) -> bool:
        return self.steps is not None

    @property
    def ripples(self) -> bool:
        """Whether `sf` is made of polynomials, which may rise within their error."""
        return False

    def focused(self, tail: float) -> CurveSolution:
        """The solution to read for probabilities down to `tail`."""
        return self

    def raw_tails(self, x: Array) -> Estimate:
        """`sf` with its errors."""
        values = self.sf(x)
        return Estimate(values, self.sf_errors(x, values), self.accuracy().stop)

    @cached_property
    def _falling(self) -> Falling:
        return Falling(self.raw_tails, self.edges())

    def tails(self, x: Array) -> Estimate:
        """The same, made never to rise."""
        return self._falling(x) if self.ripples else self.raw_tails(x)

    def cdf(self, x: Array) -> Estimate:
        tails = self.tails(x)
        return Estimate(1 - tails.value, tails.error + EPSILON, tails.stop)

    def pdf(self, x: Array) -> Estimate | None:
        """The density, for a solver that knows it better than the slope of `sf` shows it."""
        return None

    @cached_property
    def survival(self) -> Piecewise:
        """`sf` by column, as polynomials on panels."""
        edges = self.edges()
        if self.relative_error() < 1:
            relative = min(self.tol / 1e3, 1e-11)
            return fit(self._rows, edges, height=_FAINTEST, relative=relative, most=_MOST_PANELS)
        noise = min(float(np.max(self.accuracy().error)), self.tol) / 10
        return fit(self._rows, edges, height=noise, most=_MOST_PANELS)

    def _rows(self, x: Array) -> Array:
        return self.sf(x).T

    def errors_of(self, tails: Piecewise) -> Piecewise:
        """For integrals, the errors of polynomials through tails, as a constant on each panel."""
        heights = np.abs(tails.coefficients).sum(axis=-1)
        heights = np.maximum.accumulate(heights[:, ::-1], axis=1)[:, ::-1].T
        errors = credible(self.sf_errors(tails.edges[:-1] + tails.widths / 2, heights), heights)
        return Piecewise(tails.edges, (errors.T + tails.misfit())[..., None])

    @cached_property
    def survival_errors(self) -> Piecewise:
        return self.errors_of(self.survival)

    def beyond(self, order: int, start: Array) -> Estimate:
        """n ∫ xⁿ⁻¹ sf(x) dx from the last edge on, or from a later `start`.

        By default it is left out, with the error that a tail falling as a power would cause.
        """
        x = self.survival.edges[-1] * np.array([0.5, 1 - 1e-9])
        tails = np.abs(self.survival(x))
        powers = np.array([power_law(x, column) for column in tails])
        with np.errstate(divide="ignore", over="ignore"):
            error = 2 * order * tails[:, 1] * x[1] ** order / np.maximum(powers - order, 0)
        # A tail that has sunk into its error shows no power.
        is_lost = (tails[:, 1] <= self.survival_errors.coefficients[:, -1, 0]) | self._is_bounded
        return Estimate(np.zeros((len(start), len(tails))), np.where(is_lost, 0, error), Stop.TAIL)

    @property
    def _is_bounded(self) -> Array:
        """Whether nothing lies beyond the last edge."""
        return self.sf(self.survival.edges[-1:])[0] == 0

    def _integral(self, x: Array, from_right: bool) -> Estimate:
        value, error = (
            curve.antiderivative(from_right=from_right)(x).T
            for curve in (self.survival, self.survival_errors)
        )
        return Estimate(value, np.abs(error) + 4 * EPSILON * np.abs(value), self.accuracy().stop)

    def stop_loss(self, x: Array) -> Estimate:
        """E[(X - x)⁺ | state]."""
        return self._integral(x, from_right=True).plus(self.beyond(1, x))

    def limited_mean(self, x: Array) -> Estimate:
        """E[min(X, x) | state]."""
        outside = np.where(x > self.survival.edges[-1], math.inf, 0)[:, None]
        return self._integral(x, from_right=False).widened(outside, Stop.TAIL)

    def centred(
        self, mean: Estimate, variance: Estimate, start: Array, end: Array | float = math.inf
    ) -> tuple[Estimate, Estimate]:
        """The better of these and of those from n ∫ (x - m)ⁿ⁻¹ (sf(x) - [x < m]) dx, the moments
        about m ≈ the mean, which do not cancel however narrow the law is.

        Each column has no probability to speak of below its `start`, and none above its `end`.
        """
        curve, middles = self.survival, finite_size(mean.value)
        moments, doubts = np.zeros((2, 2, len(start)))
        for k, (middle, low, high) in enumerate(np.broadcast(middles, start, end)):
            edges = np.union1d(curve.edges, np.clip([low, middle, high], 0, curve.edges[-1]))
            edges = edges[edges >= min(low, middle, edges[-2])]
            edges = edges[edges <= max(high, middle, edges[1])]
            order = curve.coefficients.shape[-1] // 2 + 1
            x, widths = (part.ravel() for part in gauss_nodes(edges[:-1], edges[1:], order))
            tails, errors = (
                Piecewise(part.edges, part.coefficients[k])(x)
                for part in (curve, self.survival_errors)
            )
            errors = credible(errors, np.maximum.accumulate(np.abs(1 - tails)) + EPSILON)
            levers = np.array([widths, 2 * widths * (x - middle)])
            moments[:, k] = levers @ (tails - (x < middle))
            doubts[:, k] = np.abs(levers) @ (errors + 4 * EPSILON * (x < middle))
        # Each node is rounded too.
        doubts[1] += 4 * EPSILON * middles * np.sqrt(np.abs(moments[1]))
        first, second = (self.beyond(order, np.zeros(1)) for order in (1, 2))
        shift, slip = moments[0] + finite_size(first.value[0]), doubts[0] + first.errors[0]
        with np.errstate(invalid="ignore"):
            square = moments[1] + second.value[0] - 2 * middles * finite_size(first.value[0])
        error = doubts[1] + (2 * np.abs(shift) + slip) * slip
        stop = self.accuracy().stop
        spread = Estimate(np.maximum(square - shift**2, 0), error, stop)
        spread = spread.widened(second.errors[0], second.stop)
        centre = Estimate(middles + shift, slip + 2 * EPSILON * middles, stop)
        return mean.or_better(centre), variance.or_better(spread)

    def lst(self, s: Array) -> Estimate:
        return self.transform_from(self.support().value[0], s)

    def transform_from(self, start: Array, s: Array) -> Estimate:
        """`lst` for columns that have no probability to speak of below their `start`.

        A transform that is small because the values are large then keeps its digits.
        """
        found = np.empty((2, len(s), len(start)), np.result_type(s, float))
        for low in np.unique(start):
            own, low = start == low, min(low, self.survival.edges[-2])
            curve, errors = (part.after(low) for part in (self.survival, self.survival_errors))
            with np.errstate(over="ignore", under="ignore"):
                ends = np.exp(-np.outer(s.real, curve.edges))
                shift = np.exp(-s * low)[:, None]
            # Where exp(-sx) turns many times over a panel, an error cancels but for its ends.
            weights = np.minimum(np.abs(s)[:, None] * curve.widths, 2)
            weights *= np.maximum(ends[:, :-1], ends[:, 1:])
            error = (
                weights @ errors.coefficients[own, :, 0].T + 8 * EPSILON * ends.max(axis=1)[:, None]
            )
            error += 2 * ends[:, -1:] * self.sf(self.survival.edges[-1:])[:, own]
            found[0][:, own] = shift * (1 - s[:, None] * curve.laplace(s)[own].T)
            found[1][:, own] = np.abs(shift) * (error + EPSILON * np.abs(s)[:, None] * low)
        return Estimate(found[0], found[1].real, self.accuracy().stop)
