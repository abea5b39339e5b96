"""Distributions on the half line, with or without atoms."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np

from semiq._errors import AccuracyWarning, warn, warn_accuracy
from semiq._lazy import cached_property
from semiq._piecewise import Piecewise, fit, gauss_nodes
from semiq._types import Array
from semiq._vectorised import on_half_line
from semiq.results._base import Distribution, Solution

_SLACK = 1e-13  # so that rounding does not push a quantile past a level that an atom meets exactly


class ContinuousSolution(Solution):
    """A solver's answer for a non-negative quantity.

    Moments, transforms and stop-loss default to integrals of `sf` over `edges()`.
    """

    largest: float = math.inf

    @abstractmethod
    def sf(self, x: Array) -> Array:
        """P(X > x | state) for finite x ≥ 0, of shape (len(x), columns)."""

    def cdf(self, x: Array) -> Array:
        return 1 - self.sf(x)

    @abstractmethod
    def error(self) -> Array | float:
        """An estimate, on the safe side, of the largest error in `sf`; it may be by column."""

    def relative_error(self) -> float:
        """The same as a share of `sf`, for a solver whose tails keep digits of their own."""
        return math.inf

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

    @cached_property
    def survival(self) -> Piecewise:
        """`sf` by column, as polynomials on panels."""
        noise = min(float(np.max(self.error())), self.tol) / 10
        if self.relative_error() < 1:
            return fit(self._rows, self.edges(), height=1e-25, relative=self.tol / 10, most=2000)
        return fit(self._rows, self.edges(), height=noise, most=2000)

    def _rows(self, x: Array) -> Array:
        return self.sf(x).T

    def moments(self, orders: Array) -> Array:
        edges = self.survival.edges
        nodes, weights = (part.ravel() for part in gauss_nodes(edges[:-1], edges[1:], 24))
        powers = orders[:, None] * nodes ** (orders[:, None] - 1)
        return (powers * weights) @ self.survival(nodes).T

    def lst(self, s: Array) -> Array:
        return 1 - s[:, None] * self.survival.laplace(s).T

    def stop_loss(self, x: Array) -> Array:
        """E[(X - x)⁺ | state], of shape (len(x), columns)."""
        return self.survival.antiderivative(from_right=True)(x).T


class ContinuousDistribution(Distribution[ContinuousSolution]):
    """The distribution of a time or an amount. It may have atoms: `cdf(0)` is the one at zero."""

    @cached_property
    def _error(self) -> float:
        error = self._solution.error()
        return float(error if np.ndim(error) == 0 else self._blend(np.asarray(error)))

    def _checked(self, columns: Array) -> Array:
        solution = self._solution
        warn_accuracy(f"the {solution.quantity}", self._error, solution.tol, solution.shortfall)
        return self._blend(columns)

    def _cdf(self, x: Array) -> Array:
        return np.clip(
            on_half_line(lambda x: self._checked(self._solution.cdf(x)), x, 0, 1.0), 0, 1
        )

    def _sf(self, x: Array) -> Array:
        return np.clip(on_half_line(lambda x: self._checked(self._solution.sf(x)), x, 1.0, 0), 0, 1)

    def _stop_loss(self, x: Array) -> Array:
        return np.maximum(self._checked(self._solution.stop_loss(x)), 0)

    def _tail(self, x: Array) -> Array:
        return self._blend(self._solution.sf(x))

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        """Points that bracket quantiles, with one just before each atom, and `sf` there."""
        edges, atoms = self._solution.edges(), self._solution.atoms()
        edges = np.append(edges[:: 1 + len(edges) // 64], edges[-1])
        points = np.unique(np.concatenate([[0], edges, atoms, atoms * (1 - 1e-11)]))
        return points, np.minimum.accumulate(self._sf(points))

    def _search(self, above: Array, precision: float) -> Array:
        """The least x with sf(x) ≤ above, by the Illinois method with bisection as its guard."""
        above = above * (1 + _SLACK)
        if (steps := self._solution.steps) is not None:
            return self._search_steps(steps, above)
        points, tails = self._grid
        rank = np.searchsorted(-tails, -above)
        before, after = np.maximum(rank - 1, 0), np.minimum(rank, len(points) - 1)
        low, high = points[before], points[after]
        gap_low, gap_high = tails[before] - above, tails[after] - above
        side = np.zeros(len(above))
        for step in range(200):
            k = np.flatnonzero(high - low > precision * high)
            if len(k) == 0:
                break
            share = np.full(len(k), 0.5)
            if step % 4 < 3:
                margin = 0.25 * precision * high[k] / (high[k] - low[k])
                share = np.clip(gap_low[k] / (gap_low[k] - gap_high[k]), margin, 1 - margin)
            x = low[k] + share * (high[k] - low[k])
            gap = self._tail(x) - above[k]
            up, down = k[gap > 0], k[gap <= 0]
            gap_high[up] /= np.where(side[up] > 0, 2, 1)
            gap_low[down] /= np.where(side[down] < 0, 2, 1)
            low[up], gap_low[up], side[up] = x[gap > 0], gap[gap > 0], 1
            high[down], gap_high[down], side[down] = x[gap <= 0], gap[gap <= 0], -1
        return high

    def _search_steps(self, steps: Array, above: Array) -> Array:
        low, high = np.full(len(above), -1), np.full(len(above), len(steps) - 1)
        while (high - low > 1).any():
            middle = high - (high - low) // 2
            reached = self._sf(steps[middle]) <= above
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return steps[high]

    def _quantiles(self, below: Array, above: Array) -> Array:
        solution = self._solution
        x = np.where(above == 0, solution.largest, 0.0)
        inner = (above > 0) & (below > 0)
        if inner.any():
            x[inner] = self._search(above[inner], max(solution.tol / 10, 2e-11))
            if solution.steps is None:
                self._check_quantiles(x[inner], above[inner])
        return x

    def _check_quantiles(self, x: Array, above: Array) -> None:
        """Warn where the error in `sf` could move a quantile by more than 100 tol."""
        solution, (points, tails) = self._solution, self._grid
        if (above < tails[-1]).any():
            warn(f"a quantile lies beyond {points[-1]:g}, the range computed", AccuracyWarning)
            return
        error = np.minimum(self._error, solution.relative_error() * above)
        typical = points[np.searchsorted(-tails, -tails[0] / 2).clip(max=len(points) - 1)]
        reach = 100 * solution.tol * np.maximum(x, typical or points[-1])
        fall = self._sf(x - reach) - self._sf(x + reach)
        if self._error <= solution.tol and (unsure := fall < 2 * error).any():
            warn(
                f"the quantile at a tail of {above[unsure].min():.3g} may be off by more than "
                f"{100 * solution.tol:.0e} of itself, as the cdf is nearly flat there and has an "
                f"error of {self._error:.1e}",
                AccuracyWarning,
            )

    def _invert(self, uniforms: Array) -> Array:
        return self._search(1 - uniforms, 1e-9)
