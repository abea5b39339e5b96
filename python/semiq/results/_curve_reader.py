"""Probabilities, densities and quantiles from a solution's tails."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.derivative import slope
from semiq._numerics.edges import subdivide
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.monotone import in_order
from semiq._numerics.piecewise import ORDER, Piecewise, fit, gauss_nodes
from semiq._numerics.tolerances import QUANTILE
from semiq.results._curves import CurveSolution
from semiq.results._expectation import Rule
from semiq.results._levels import credible, tie
from semiq.results._solution import Mix, Reader

_BRACKETS = 64  # edges that a search for a quantile starts from
_BEFORE_ATOM = 1 - 1e-11  # further from an atom than any solver takes for rounding
_FINEST_SEARCH = 2e-11  # so that a bracket around an atom is closed already
_STEEP = 100  # times its error: a fall that ends at a kink, and does not just fade
_SEARCH_FOR_DRAWS = 1e-9
_MOST_PANELS = 2000  # that the fit of a user's function may add
_PANELS_A_FEATURE = 150  # two jumps, each halved down to 1e-11 of its place
_SCAN = 10_000  # points, of about equal probability, at which that fit is checked
_CLEAR_MISS = 1000  # times a panel's misfit


class CurveReader(Reader):
    def __init__(self, solution: CurveSolution, mix: Mix):
        self._solution, self._mix = solution, mix
        self.accuracy = mix.probability(*solution.accuracy()[1:])
        self._is_accurate = self.accuracy.error <= solution.tol

    def _mixed(self, columns: Estimate) -> Estimate:
        mixed = self._mix(columns)
        if self._is_accurate or self._solution.locates_its_miss:
            return Estimate(mixed.value.clip(0, 1), np.minimum(mixed.error, 1), mixed.stop)
        error = np.fmin(np.maximum(mixed.error, self.accuracy.error), 1)
        return Estimate(mixed.value.clip(0, 1), error, self.accuracy.stop)

    def _on_half_line(
        self, function: Callable[[Array], Estimate], x: Array, below: float, beyond: float
    ) -> Estimate:
        if (inside := (x >= 0) & (x < np.inf)).all():
            return function(x)
        value, error, stop = np.where(x < 0, below, beyond), np.zeros(len(x)), self.accuracy.stop
        if inside.any():
            value[inside], error[inside], stop = function(x[inside])
        return Estimate(value, error, stop)

    def cdf(self, x: Array) -> Estimate:
        found = self._on_half_line(lambda x: self._mixed(self._solution.cdf(x)), x, 0.0, 1.0)
        return found._replace(value=in_order(x, found.value))

    def sf(self, x: Array) -> Estimate:
        found = self._on_half_line(lambda x: self._mixed(self._solution.tails(x)), x, 1.0, 0.0)
        return found._replace(value=in_order(-x, found.value))

    def mass(self, k: Array) -> Estimate:
        before, after, is_whole = self.sf(k - 1), self.sf(k), k == np.floor(k)
        error = np.maximum(before.error, after.error) * is_whole
        return Estimate(np.maximum(before.value - after.value, 0) * is_whole, error, after.stop)

    @property
    def is_discrete(self) -> bool:
        return self._solution.is_discrete

    def density(self, x: Array) -> Estimate:
        return super().density(x) if self.is_discrete else self._on_half_line(self._pdf, x, 0.0, 0)

    def _pdf(self, x: Array) -> Estimate:
        if (known := self._solution.pdf(x)) is not None:
            return self._mix(known)
        value, error = slope(lambda x: self._mixed(self._solution.raw_tails(x)), x, self.scale)
        return Estimate(np.maximum(-value, 0), error, self.accuracy.stop)

    def _tail(self, x: Array) -> Array:
        """Ripples within `tol` are too small to mislead a search."""
        solution = self._solution
        return self._mix.values(solution.sf(x) if self._is_accurate else solution.tails(x).value)

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        """Points that bracket quantiles, with one just before each atom, and `sf` there."""
        edges, atoms = self._solution.edges(), self._solution.atoms()
        edges = np.append(edges[:: 1 + len(edges) // _BRACKETS], edges[-1])
        points = np.unique(np.concatenate([[0], edges, atoms, atoms * _BEFORE_ATOM]))
        return points, np.minimum.accumulate(self._tail(points).clip(0, 1))

    @property
    def scale(self) -> float:
        """About the median of the values above 0."""
        if self.is_discrete:
            return 0.0
        points, tails = self._grid
        middle = points[np.searchsorted(-tails, -tails[0] / 2).clip(max=len(points) - 1)]
        return float(middle or points[-1] or 1.0)

    def _search(self, above: Array, precision: float) -> Array:
        """The least x with sf(x) ≤ above, by the Illinois method with bisection as its guard."""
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
            reached = self._tail(steps[middle]) <= above
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return steps[high]

    def _focused(self, tail: float) -> CurveReader:
        solution = self._solution.focused(tail)
        return self if solution is self._solution else CurveReader(solution, self._mix)

    def quantiles(self, below: Array, above: Array) -> tuple[Estimate, Array]:
        return self._focused(above.min())._quantiles(above)

    def _quantiles(self, above: Array) -> tuple[Estimate, Array]:
        solution = self._solution
        precision = max(solution.tol / 10, _FINEST_SEARCH)
        slack = tie(above, np.full(len(above), self.accuracy.error))
        x = self._search(above + slack, precision)
        # The error of the tail at the level, which at an atom is not that of the tail after it.
        levels = np.repeat(above[:, None], len(self._mix.weights), axis=1)
        errors = np.maximum(solution.sf_errors(x, levels), solution.raw_tails(x).error)
        doubt = self._mixed(Estimate(levels, errors)).errors
        error = np.full(len(x), np.inf)
        if not self.is_discrete:
            reach = QUANTILE / 4 * solution.tol * np.maximum(x, self.scale)
            before = np.where(x >= reach, self._tail(np.abs(x - reach)), np.inf)
            fall, after = before - above, above - self._tail(x + reach)
            # A level that a flat stretch meets to rounding was meant to be reached at its start.
            is_tie = (slack >= doubt) & (np.abs(after) <= doubt) & (fall > _STEEP * slack)
            fall = np.where(is_tie, fall, np.minimum(fall, after))
            steep, shift = fall > doubt + slack, 2 * (doubt + slack)
            error[steep] = reach[steep] * np.minimum(shift[steep] / fall[steep], 1)
        stop = self.accuracy.stop
        if (flat := np.isinf(error)).any():
            margin = (doubt + slack)[flat]
            levels = np.append(above[flat] + margin, above[flat] - margin)
            least, most = self._search(levels, precision).reshape(2, -1)
            error[flat] = np.maximum(x[flat] - least, most - x[flat])
            end = self._tail(solution.edges()[-1:])[0]
            error[above - doubt < max(end, 0)] = math.inf
            stop = Stop.TAIL if (above < end).any() else stop
        return Estimate(x, error + precision * x * (not self.is_discrete), stop), doubt

    def invert(self, uniforms: Array) -> Array:
        return self._search(1 - uniforms, _SEARCH_FOR_DRAWS)

    def stop_loss(self, x: Array, tail: float) -> Estimate:
        found = self._mix(self._solution.focused(tail).stop_loss(x))
        return found._replace(value=np.maximum(found.value, 0))

    def limited_mean(self, x: Array, tail: float) -> Estimate:
        return self._mix(self._solution.focused(tail).limited_mean(x))

    def rule(self, function: Callable[[Array], Array], cuts: Array, tail: float) -> Rule:
        """The jumps of `survival` at its edges, and Gauss rules for its slope between them."""
        solution = self._solution.focused(tail)
        curve, errors = (
            Piecewise(part.edges, self._mix.values(np.moveaxis(part.coefficients, 0, -1)))
            for part in (solution.survival, solution.survival_errors)
        )
        starts, ends = curve.at_ends()
        nodes, masses, misfit = curve.edges, np.append(1, ends) - np.append(starts, 0), 0.0
        if abs(masses[0]) <= errors.coefficients[0, 0]:  # the function may be infinite at 0
            masses[0] = 0
        if curve.coefficients.shape[-1] > 1:
            inner, weights, misfit = _between_edges(curve, function, cuts)
            nodes, masses = np.append(nodes, inner), np.append(masses, weights)
        rank = np.argsort(nodes, kind="stable")
        nodes, masses = (part[rank][masses[rank] != 0] for part in (nodes, masses))
        doubts = credible(errors(nodes), np.maximum.accumulate(np.abs(np.cumsum(masses))))
        return Rule(nodes, masses, doubts, self.accuracy.stop, misfit)


class ContinuousSolution(CurveSolution):
    """A solver's answer for a non-negative quantity, read from its tails."""

    def reader(self, mix: Mix) -> Reader:
        return CurveReader(self, mix)


def _between_edges(
    curve: Piecewise, function: Callable[[Array], Array], cuts: Array
) -> tuple[Array, Array, float]:
    """Nodes and masses on panels that follow both a tail and the function, and what they miss."""
    edges = np.union1d(curve.edges, cuts[(cuts > 0) & (cuts < curve.edges[-1])])

    def finite(x: Array) -> Array:
        return np.nan_to_num(function(x))

    fitted = fit(finite, edges, most=_MOST_PANELS, guard_edges=True)
    if len(missed := _missed(finite, fitted, curve)):
        fitted = fit(finite, np.union1d(edges, missed), most=_MOST_PANELS, guard_edges=True)
    nodes, widths = gauss_nodes(fitted.edges[:-1], fitted.edges[1:], ORDER)
    masses = -curve.derivative()(nodes.ravel()).reshape(nodes.shape) * widths
    return nodes.ravel(), masses.ravel(), float(np.abs(masses).sum(axis=1) @ fitted.misfit())


def _missed(function: Callable[[Array], Array], fitted: Piecewise, tail: Piecewise) -> Array:
    """A point in each narrow feature of the function that fell between the nodes of its fit."""
    falls = np.abs(np.diff(tail(fitted.edges)))
    x = subdivide(fitted.edges, 1 + (_SCAN * falls / (falls.sum() or 1)).astype(int))
    x = (x[:-1] + x[1:]) / 2
    panel = np.searchsorted(fitted.edges[1:-1], x)
    sizes = np.abs(fitted.coefficients).sum(axis=-1)
    allowed = _CLEAR_MISS * (fitted.misfit() + EPSILON * ORDER * sizes)
    is_off = np.abs(function(x) - fitted(x)) > allowed[panel]
    return x[is_off & ~np.append(False, is_off[:-1])][: _MOST_PANELS // _PANELS_A_FEATURE]
