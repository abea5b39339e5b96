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
from semiq._numerics.estimate import EPSILON, Estimate
from semiq._numerics.inversion import fold, invert
from semiq.models._occupancy import _far_tails, _general, _lattice, _markovian, _moments, _reach
from semiq.models._occupancy._circle import Circle
from semiq.models._occupancy._paths import LatticePaths
from semiq.models._occupancy._phases import TimedPhases
from semiq.models._occupancy._profile import Profile
from semiq.models._occupancy._route import Points, Route
from semiq.models._occupancy._setting import QUANTITY, Setting, count_range
from semiq.results._tables import TabulatedCount

METHODS = (_markovian.NAME, _lattice.NAME, _general.NAME)
_MOST_CELLS = 2**26
_OVERFLOW = 1e4  # an exponent far beyond that of the largest double, even if `typical` is rough


def choose_route(setting: Setting, profile: Profile, method: str) -> Route:
    """The route of this name or, for "auto", the first that applies."""
    long_run, free = setting.t == math.inf, method == "auto"
    if free or method == _markovian.NAME:
        most_phases = max(100, 8 * len(setting.rate)) if free else limits.PHASES
        phases = TimedPhases.of(setting.environment, most_phases)
        if phases is not None:
            timed = _markovian.PhaseOneSpeed if setting.one_speed else _markovian.PhaseManySpeeds
            return (_markovian.PhaseLongRun if long_run else timed)(setting, profile, phases)
    if free or method == _lattice.NAME:
        most = min(1e5 + 4e4 * len(setting.rate), 1e7) if free else 2e7
        route = (
            _lattice.LatticeLongRun.attempt(setting, profile, most)
            if long_run
            else LatticePaths.attempt(setting, profile)
        )
        if route is not None:
            return route
    if not free and method != _general.NAME:
        needs = "phase-type" if method == _markovian.NAME else "on a lattice of moderate size"
        raise ModelError(
            f"method {method!r} needs sojourn laws that are {needs}; use {_general.NAME!r}"
        )
    general = _general.GeneralOneSpeed if setting.one_speed else _general.GeneralManySpeeds
    return (_general.GeneralLongRun if long_run else general)(setting, profile)


def evaluate(route: Route, theta: Array) -> Estimate:
    """E exp(-Σ_k θ_k Λ_k) given each state."""
    setting, tol = route.setting, route.setting.tol
    growth = -theta.real.min()
    if (
        growth > 1e-15
        and not setting.bounded
        and not (route.name == _markovian.NAME and growth < route.radius(10**9))
    ):
        raise ModelError(
            "with a speed of 0 the generating function is not available this far from 0"
        )
    if np.abs(theta).max() > route.reach or growth > route.steepest:
        raise ModelError("the load is too high to compute the generating function this far from 1")
    # By Jensen's inequality. Implicit steps would damp such growth, and show no error.
    if -theta.real.max(axis=1).min() * setting.typical > _OVERFLOW:
        raise ModelError("the generating function overflows there; use a point nearer to 1")
    theta = theta.astype(complex)
    found = route.transform(Points(theta, np.zeros(len(theta)), tol / 10, unit=0))
    if not np.isfinite(found.value).all():
        raise ModelError("the generating function overflows there; use a point nearer to 1")
    return found


class TransformSolution(TabulatedCount):
    """The count of the customers of the kinds that `direction` marks with 1."""

    quantity = QUANTITY

    def __init__(self, route: Route, direction: Array):
        self._route, self._direction, self.tol = route, direction, route.setting.tol
        self.states, self.method = route.setting.states, route.name
        self._log_moments: dict[int, Estimate] = {}

    @classmethod
    def of(cls, setting: Setting, method: str = "auto") -> TransformSolution:
        route = choose_route(setting, Profile.total(setting.service), method)
        if method == "auto" and isinstance(route, _markovian.PhaseManySpeeds):
            rate = setting.service._exponential_rate()
            if rate is not None and _far_tails.can_uniformise(route, rate):
                return _UniformisedSolution(route, rate)
        return cls(route, np.ones(1))

    @property
    def chances(self) -> Estimate:  # type: ignore[override]
        return self._route.chances

    def with_tol(self, tol: float) -> TransformSolution | None:
        route = self._route
        finer = choose_route(replace(route.setting, tol=tol), route.profile, route.name)
        return TransformSolution(finer, self._direction)

    def support(self) -> Estimate:
        route, used = self._route, np.flatnonzero(self._direction)
        longest = route.profile.longest[used].max()
        occupied = _reach.can_be_occupied(route.setting, longest)
        if route.setting.t == math.inf:
            occupied = occupied[route.setting.seen]
        else:
            occupied = occupied[self.weights > 0]
            if isinstance(route, LatticePaths) and longest < math.inf:  # it sums exact zeros
                point = Points(self._direction[None] + 0j, np.zeros(1), self.tol)
                occupied &= np.abs(route.transform(point).value[0]) > 2 * EPSILON
        return Estimate(np.array([0 * occupied, np.where(occupied, math.inf, 0)]), 0.0)

    @cached_property
    def _bounds(self) -> tuple[float, float]:
        setting = self._route.setting
        if self._direction.all():
            return setting.bounds
        if setting.t < math.inf or not setting.bounded:
            return 0.0, setting.bounds[1]
        share = (
            float(self._direction @ self._route.profile.beyond(np.zeros(1))[:, 0])
            / setting.exposure
        )
        return setting.bounds[0] * share, setting.bounds[1] * share

    def tabulate(self) -> CountTable:
        setting, (low, high) = self._route.setting, self._bounds
        depth = max(-math.log(self.tol / 1000), 25)
        if setting.bounded and not self._route.is_confined:
            high = min(high, self._rarely_passed(depth))
        setting.check_load(high)
        circle = Circle(self._route, self._direction, (low, high), self.tol / 40)
        if not setting.bounded:
            high = 2 * (setting.typical + setting.levels.max() * setting.exposure)
        first, last = count_range(low, high, depth)
        cells, remedy = (last - first) * len(setting.rate), "use mean() and var(), or fewer states"
        limits.within_limit("the number of probabilities", cells, _MOST_CELLS, remedy)
        if setting.bounded:
            table = fold(circle, first, last - first + 1)
        else:
            table = invert(circle, first, 2 * (last - first), self.tol, max(2**14, 16 * last))
        return replace(table, error=np.fmin(table.error + 3 * math.exp(-depth), 1))

    def _rarely_passed(self, depth: float) -> float:
        """By Chernoff's bound, Λ is above this with a probability below exp(-depth)."""
        growth = self._route.steepest
        found = self._route.transform(
            Points(-growth * self._direction[None] + 0j, np.zeros(1), 1e-6)
        )
        return (depth + math.log(np.max(np.abs(found.value + 1) + found.error))) / growth

    def sharpened(self, mix: Array) -> CountTable | None:
        route, rate = self._route, self._route.setting.service._exponential_rate()
        if rate is None or self._bounds[1] == math.inf or not self._direction.all():
            return None
        if route.radius(1) < math.inf:
            return None
        return _far_tails.tilted(route, self._direction, self.table, mix)

    @cached_property
    def infinite_from(self) -> Array:
        """By column, the least order whose moment a heavy-tailed stop of service makes infinite."""
        setting = self._route.setting
        if setting.t < math.inf:
            return np.full(np.count_nonzero(self.weights), np.inf)
        longest = self._route.profile.longest[np.flatnonzero(self._direction)].max()
        return _reach.infinite_from(setting, longest, _moments.MOST_ORDER)[setting.seen]

    @cached_property
    def mean_of_rate(self) -> tuple[Estimate, Estimate]:
        """The mean and the variance of Λ."""
        mean, variance = _moments.mean_and_variance(self._route, self._direction, self.tol)
        infinite = Estimate(np.inf, 0.0)
        return (
            mean.replaced(self.infinite_from <= 1, infinite),
            variance.replaced(self.infinite_from <= 2, infinite),
        )

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        mean, variance = self.mean_of_rate
        return mean, variance.plus(mean)

    def _log_moment(self, order: int) -> Estimate:
        if order == 1:
            with np.errstate(divide="ignore"):
                return self.mean_of_rate[0].mapped(np.log)
        if order not in self._log_moments:
            found = Estimate(np.full(len(self.infinite_from), np.inf), -np.inf)
            if (finite := order < self.infinite_from).any():
                kinds, orders = self._direction[None], np.array([order])
                logs = _moments.log_moment(self._route, kinds, orders, self.tol)
                found = found.replaced(finite, logs)._replace(stop=logs.stop)
            self._log_moments[order] = found
        return self._log_moments[order]

    def log_factorial_moments(self, orders: Array) -> Estimate:
        # The highest comes first, so that an order too high is refused at once.
        highest = self._log_moment(int(orders.max()))
        rows = [self._log_moment(order) for order in orders.tolist()]
        return Estimate.joined(rows, np.array)._replace(stop=highest.stop)

    def pgf(self, z: Array) -> Estimate:
        return evaluate(self._route, np.outer(1 - z, self._direction))


class _UniformisedSolution(TransformSolution):
    """Exponential service at several speeds, where the chain itself gives the probabilities."""

    def __init__(self, route: _markovian.PhaseManySpeeds, service_rate: float):
        super().__init__(route, np.ones(1))
        self.method, self._chain = _far_tails.UNIFORMISATION, (route, service_rate)

    def with_tol(self, tol: float) -> TransformSolution:
        return TransformSolution.of(replace(self._route.setting, tol=tol))

    def tabulate(self) -> CountTable:
        return _far_tails.uniformised(*self._chain)

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        table = self.table
        mean = table.counts @ table.pmf
        variance = ((table.counts[:, None] - mean) ** 2 * table.pmf).sum(axis=0)
        return Estimate.rounded(mean, table.relative), Estimate.rounded(variance, table.relative)

    def _log_moment(self, order: int) -> Estimate:
        if order > 4:  # higher orders feel the end of the table
            return super()._log_moment(order)
        logs = TabulatedCount.log_factorial_moments(self, np.array([order]))
        return logs.mapped(lambda rows: rows[0])
