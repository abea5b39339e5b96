"""What a way of computing E exp(-θΛ) must offer."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate
from semiq.models._engine.swing import Swing
from semiq.models._occupancy._problem import OccupancyProblem

_ROOM = 2**22  # complex numbers in one array: 64 MB
_LANES = 8  # kernels take points side by side, so a part should fill their vectors
_SMALL_SHARE = 200  # the law of the state gets this part of `tol`, as every value is divided by it
_CLEAR = 4  # a state has a column if its chance is this many times its error
_OF_MISSED_TIME = 2  # as it counts both at t and where the customers then present began
_SURELY_SEEN = 1e-9  # or is this large, whatever the error


@dataclass(frozen=True, eq=False)
class Points:
    """Where to compute E exp(κ - Σ_k θ_k Λ_k) - unit.

    A route spreads κ along the path, so a good κ takes out overflow and oscillation. With unit = 1
    values near 1 keep their digits; with unit = 0 small values do.
    """

    theta: Array  # (points, kinds)
    kappa: Array  # (points,)
    tol: float
    unit: float = 1.0
    order: int | None = None  # set where only the Taylor terms up to this order will be used

    def __len__(self) -> int:
        return len(self.kappa)

    def __getitem__(self, part: slice | Array) -> Points:
        return Points(self.theta[part], self.kappa[part], self.tol, self.unit, self.order)

    @property
    def reach(self) -> float:
        """The largest |θ|."""
        return float(np.abs(self.theta).max())

    @property
    def shift(self) -> float:
        """The error in Λ that moves a value by `tol`."""
        return self.tol / max(self.reach, 1e-100)

    def chunks(self, cells: float, room: float = _ROOM) -> list[Points]:
        """Parts within `room` numbers an array, if a point takes these cells."""
        step = max(int(room / cells) // _LANES * _LANES, 1)
        return [self[k : k + step] for k in range(0, len(self), step)]


def minus_unit(exponent: Array, unit: float) -> Array:
    """exp(exponent) - unit."""
    return np.expm1(exponent) if unit else np.exp(exponent)


class Route(ABC):
    """The transform of Λ given each state of positive probability."""

    name: str

    def __init__(self, problem: OccupancyProblem):
        self.problem, self.profile = problem, problem.profile

    def with_tol(self, tol: float) -> Route:
        return type(self)(self.problem.asking(tol=tol))

    def pooled(self) -> Route | None:
        """A route with one column for all the states, if that is quicker or more accurate."""
        return None

    @property
    def chances(self) -> Estimate:
        """The probability of each state."""
        return self.problem.long_run_chances

    @property
    def weights(self) -> Array:
        return self.chances.value

    @property
    def hides_states(self) -> bool:
        """As for a `Solution`."""
        return False

    @property
    def centre(self) -> float:
        """The Λ whose oscillation is best taken out by κ."""
        return self.problem.typical

    @property
    def reach(self) -> float:
        """The largest |θ| that the route can afford."""
        return math.inf

    @property
    def is_confined(self) -> bool:
        """Whether Λ has an upper bound that is near enough to set the scale of its law."""
        return self.problem.bounded

    @property
    def steepest(self) -> float:
        """How far below 0 θ may go for the value itself, and not only for Taylor terms."""
        return math.inf if self.problem.bounded else 0.0

    def radius(self, order: int) -> float:
        """How far below 0 θ may go, for Taylor terms up to this order."""
        return math.inf

    def can_be_occupied(self, direction: Array) -> Array | bool:
        """By column: False where the route shows that nobody of these kinds can be present."""
        return True

    @abstractmethod
    def transform(self, points: Points) -> Estimate:
        """Values and errors of shape (points, columns)."""


class TimedRoute(Route):
    """A route for a finite t, which finds the transform joint with the state.

    One that `is_pooled` sums over the states. The state jumps with t, and swings if it is nearly
    periodic, but Λ builds up continuously, so the sum is far smoother than its terms.
    """

    def __init__(self, problem: OccupancyProblem, is_pooled: bool = False):
        super().__init__(problem)
        self.is_pooled = is_pooled

    def pooled_swing(self, points: Points, terms: int) -> Array:
        """(points, 1): what a swing beyond so many terms of an inversion in t does to the sum."""
        problem = self.problem
        # A unit of time in another state changes the arrivals, and the work that is done.
        busy = problem.speed[problem.speed > 0]
        rate = problem.inflow.max() * (1 + np.ptp(problem.speed) / busy.min())
        changes = _OF_MISSED_TIME * rate * self.swing.missed_time(terms)
        return changes * np.abs(points.theta).max(axis=1, keepdims=True)

    @abstractmethod
    def joint(self, points: Points) -> Estimate:
        """E[exp(κ - θΛ); state], whatever the unit, of shape (points, states)."""

    @cached_property
    def swing(self) -> Swing:
        problem = self.problem
        return Swing(
            problem.sojourns, problem.question.start, problem.t, problem.tol / _SMALL_SHARE
        )

    def nothing(self) -> Points:
        """The point θ = 0."""
        kinds = len(self.profile.present(np.zeros(1)))
        return Points(np.zeros((1, kinds), complex), np.zeros(1), self.problem.tol / _SMALL_SHARE)

    def unmarked(self) -> Estimate:
        """The law of the state, as this route finds it."""
        return self.joint(self.nothing()).mapped(lambda rows: rows[0].real)

    @cached_property
    def _unmarked(self) -> Estimate:
        return self.unmarked()

    @cached_property
    def chances(self) -> Estimate:
        if self.is_pooled:
            return Estimate(np.ones(1), np.zeros(1))
        return self.swing.seen(
            self._unmarked, self.problem.tol, lambda error: np.minimum(_CLEAR * error, _SURELY_SEEN)
        )

    @property
    def hides_states(self) -> bool:
        return self.swing.is_reached((self.weights == 0) & (self._unmarked.value != 0))

    def varying(self, change: Array) -> Array:
        """The share of an error that varies with θ, where the transform changes by this much."""
        return change

    def transform(self, points: Points) -> Estimate:
        live, own = self.weights > 0, self._unmarked
        # Dividing by the route's own law of the state cancels the errors that the two share.
        chances = np.where(own.value > 0, own.value, self.weights)[live]
        joint = self.joint(points)
        given = joint.mapped(lambda rows: rows[:, live] / chances)
        given = given.widened(own.error[live] / chances * np.abs(given.value), own.stop)
        errors = given.error
        if points.order:  # the part of an error that does not vary with θ is in no Taylor term
            errors = errors * np.minimum(self.varying(np.abs(given.value - 1).max(axis=0)), 1)
            # A state that is too rare for a column may still hold much of a moment.
            errors = errors + np.abs(joint.value[:, ~live]).sum(axis=1, keepdims=True)
        return Estimate(given.value - points.unit, errors, given.stop)
