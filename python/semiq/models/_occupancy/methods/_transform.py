"""The count's law, moments and generating function from the transform of its random mean."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from semiq._basics import limits
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.inversion import fold, invert
from semiq.models._occupancy import _support
from semiq.models._occupancy._problem import count_range
from semiq.models._occupancy.methods import _far_tails, _moments
from semiq.models._occupancy.methods._circle import Circle
from semiq.models._occupancy.methods._route import Points, Route
from semiq.results._tables import TabulatedCount

_MOST_CELLS = 2**26
_OVERFLOW = 1e4  # an exponent far beyond that of the largest double, even if `typical` is rough


def evaluate(route: Route, theta: Array) -> Estimate:
    """E exp(-Σ_k θ_k Λ_k) given each state."""
    problem, tol = route.problem, route.problem.tol
    growth = -theta.real.min()
    if not problem.bounded and growth > max(route.steepest, 1e-15):
        raise ModelError(
            "with a speed of 0 the generating function is not available this far from 0"
        )
    if np.abs(theta).max() > route.reach or (problem.bounded and growth > route.steepest):
        raise ModelError("the load is too high to compute the generating function this far from 1")
    # By Jensen's inequality. Implicit steps would damp such growth, and show no error.
    if -theta.real.max(axis=1).min() * problem.typical > _OVERFLOW:
        raise ModelError("the generating function overflows there; use a point nearer to 1")
    theta = theta.astype(complex)
    found = route.transform(Points(theta, np.zeros(len(theta)), tol / 10, unit=0))
    if not np.isfinite(found.value).all():
        raise ModelError("the generating function overflows there; use a point nearer to 1")
    return found


class TransformSolution(TabulatedCount):
    """The count of the customers of the kinds that `direction` marks with 1."""

    def __init__(self, route: Route, direction: Array | None = None):
        problem = route.problem
        self.route = route
        self._direction = np.ones(problem.inflow.shape[1]) if direction is None else direction
        self.states, self.quantity, self.tol = problem.states, problem.quantity, problem.tol
        self.method = route.name
        self._log_moments: dict[int, Estimate] = {}

    @property
    def chances(self) -> Estimate:  # type: ignore[override]
        return self.route.chances

    @property
    def hides_states(self) -> bool:
        return self.route.hides_states

    def with_tol(self, tol: float) -> TransformSolution | None:
        return TransformSolution(self.route.with_tol(tol), self._direction)

    @cached_property
    def overall(self) -> TransformSolution:
        pooled = self.route.pooled()
        return self if pooled is None else TransformSolution(pooled, self._direction)

    def support(self) -> Estimate:
        route, problem = self.route, self.route.problem
        occupied = _support.can_be_occupied(problem, self._direction)
        if problem.is_long_run:
            occupied = occupied[problem.seen]
        else:
            occupied = occupied[self.weights > 0]
            if route.profile.longest[self._direction != 0].max() < math.inf:
                occupied &= route.can_be_occupied(self._direction)
        ends = Estimate(np.array([0 * occupied, np.where(occupied, math.inf, 0)]), 0.0)
        if not problem.present:
            return ends
        (surest, most), (least, fewest) = map(problem.present.can_stay, problem.works)
        errors = np.array([[surest - least], [most - fewest]]) * (ends.value < math.inf)
        return Estimate(ends.value + np.array([[least], [most]]), errors, Stop.SEARCH)

    @cached_property
    def _bounds(self) -> tuple[float, float]:
        problem = self.route.problem
        if self._direction.all():
            return problem.bounds
        if problem.t < math.inf or not problem.bounded or problem.part is not None:
            return 0.0, problem.bounds[1]
        share = (
            float(self._direction @ self.route.profile.beyond(np.zeros(1))[:, 0]) / problem.exposure
        )
        return problem.bounds[0] * share, problem.bounds[1] * share

    def tabulate(self) -> CountTable:
        problem, (low, high) = self.route.problem, self._bounds
        depth = max(-math.log(self.tol / 1000), 25)
        if problem.bounded and not self.route.is_confined:
            high = min(high, self._rarely_passed(depth))
        problem.check_load(high)
        circle = Circle(self.route, self._direction, (low, high), self.tol / 40)
        if not problem.bounded:
            high = 2 * (problem.typical + problem.served[1])
        first, last = count_range(low + problem.staying[0], high + problem.staying[1], depth)
        cells, remedy = (last - first) * len(problem.rate), "use mean() and var(), or fewer states"
        limits.within_limit("the number of probabilities", cells, _MOST_CELLS, remedy)
        if problem.bounded:
            table = fold(circle, first, last - first + 1)
        else:
            table = invert(circle, first, 2 * (last - first), self.tol, max(2**14, 16 * last))
        return replace(table, error=np.fmin(table.error + 3 * math.exp(-depth), 1))

    def _rarely_passed(self, depth: float) -> float:
        """By Chernoff's bound, Λ is above this with a probability below exp(-depth)."""
        growth = self.route.steepest
        found = self.route.transform(
            Points(-growth * self._direction[None] + 0j, np.zeros(1), 1e-6)
        )
        return (depth + math.log(np.max(np.abs(found.value + 1) + found.error))) / growth

    def sharpened(self, mix: Array) -> CountTable | None:
        route, rate = self.route, self.route.problem.service_rate
        if rate is None or self._bounds[1] == math.inf or not self._direction.all():
            return None
        if route.radius(1) < math.inf or route.problem.present:
            return None
        return _far_tails.with_far_tails(route, self._direction, self.table, mix)

    @cached_property
    def infinite_from(self) -> Array:
        """By column, the least order whose moment a heavy-tailed stop of service makes infinite."""
        problem = self.route.problem
        if problem.t < math.inf:
            return np.full(np.count_nonzero(self.weights), np.inf)
        return _support.infinite_from(problem, self._direction, _moments.MOST_ORDER)[problem.seen]

    @cached_property
    def mean_of_rate(self) -> tuple[Estimate, Estimate]:
        """The mean and the variance of Λ."""
        mean, variance = _moments.mean_and_variance(self.route, self._direction, self.tol)
        if self.route.problem.bounded:
            return mean, variance
        infinite = Estimate(np.inf, 0.0)
        return (
            mean.replaced(self.infinite_from <= 1, infinite),
            variance.replaced(self.infinite_from <= 2, infinite),
        )

    def mean(self) -> Estimate:
        return self.mean_of_rate[0]

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        mean, variance = self.mean_of_rate
        return mean, variance.plus(mean)

    def _log_moment(self, order: int) -> Estimate:
        if order == 1:
            with np.errstate(divide="ignore"):
                return self.mean().mapped(np.log)
        if order not in self._log_moments:
            found = Estimate(np.full(len(self.infinite_from), np.inf), -np.inf)
            if (finite := order < self.infinite_from).any():
                kinds, orders = self._direction[None], np.array([order])
                logs = _moments.log_moment(self.route, kinds, orders, self.tol)
                found = found.replaced(finite, logs)._replace(stop=logs.stop)
            self._log_moments[order] = found
        return self._log_moments[order]

    def log_factorial_moments(self, orders: Array) -> Estimate:
        # The highest comes first, so that an order too high is refused at once.
        highest = self._log_moment(int(orders.max()))
        rows = [self._log_moment(order) for order in orders.tolist()]
        return Estimate.joined(rows, np.array)._replace(stop=highest.stop)

    def pgf(self, z: Array) -> Estimate:
        return evaluate(self.route, np.outer(1 - z, self._direction))
