"""One question about the occupancy, and what can be said of it without solving."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from semiq._basics import limits
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.chains import shortest_paths
from semiq._numerics.estimate import Estimate
from semiq.environment import Environment
from semiq.laws import Discrete, Law
from semiq.models._engine.branches import Branches
from semiq.models._engine.question import Problem, Question
from semiq.models._engine.sojourns import Sojourns
from semiq.models._occupancy._profile import Profile

QUANTITY = "number in the system"


@dataclass(frozen=True, eq=False)
class OccupancyProblem(Problem):
    """Arrays are by state of `environment`, which in the long run has lost its transient states."""

    sojourns: Sojourns
    rate: Array
    speed: Array
    service: Law
    states: tuple[str, ...]  # all of the model's
    weights: Array  # of `states`, in the long run
    by_kind: bool = False  # whether the kinds of customer are counted apart
    quantity: str = QUANTITY

    @classmethod
    def of(
        cls, question: Question, environment: Environment, rate: Array, speed: Array, service: Law
    ) -> OccupancyProblem:
        sojourns, t = Sojourns(environment), question.t
        states, weights = environment.states, sojourns.long_run(question.at)
        if question.is_long_run and np.count_nonzero(environment.stationary) < len(rate):
            _refuse_leftovers(environment, rate * (service.mean() > 0), speed, question.start)
            kept, sojourns = environment.stationary > 0, sojourns.recurrent
            environment, rate, speed = sojourns.environment, rate[kept], speed[kept]
        if np.count_nonzero(environment.mean_sojourn) < len(rate):
            # Where no time passes the rates have no effect, and must not widen the bounds.
            timed = environment.mean_sojourn > 0
            rate, speed = (np.where(timed, part, part[timed][0]) for part in (rate, speed))
        if service.mean() == 0 or t == 0 or not np.count_nonzero(rate):
            rate, speed = np.zeros(len(rate)), np.ones(len(rate))
        elif not np.count_nonzero(speed):
            if t == math.inf:
                raise ModelError("speed is 0 throughout the long run, so the count grows for ever")
            staying = float(service.sf(0))
            service, speed = Discrete([0, 2 * t], [1 - staying, staying]), np.ones(len(rate))
        return cls(question, sojourns, rate, speed, service, states, weights)

    @property
    def environment(self) -> Environment:
        return self.sojourns.environment

    @cached_property
    def profile(self) -> Profile:
        return (Profile.by_kind if self.by_kind else Profile.total)(self.service)

    @cached_property
    def service_rate(self) -> float | None:
        """Where service is exponential."""
        return self.service._exponential_rate()

    @cached_property
    def long_run_chances(self) -> Estimate:
        return Estimate.rounded(self.weights)

    @property
    def seen(self) -> Array:
        """In the long run, which states of `environment` have a column."""
        return (self.environment.time_stationary > 0) | (self.at == "transition")

    def check_load(self, most: float = math.inf) -> None:
        """Refuse a table of probabilities that would be too long. Λ hardly passes `most`."""
        top = min(self.bounds[1], most) if self.bounded else self.levels.max() * self.exposure
        load = max(top, self.typical)
        limits.within_limit("the load", load, limits.LOAD, "use mean() and var(), which have none")

    @property
    def branches(self) -> Branches:
        return self.sojourns.branches

    @cached_property
    def levels(self) -> Array:
        """ρ = λ / μ, the arrivals to a unit of work, in the states with service."""
        served = self.speed > 0 if self.has_stops else ...
        return self.rate[served] / self.speed[served]

    @cached_property
    def has_stops(self) -> bool:
        return bool(np.count_nonzero(self.speed) < len(self.speed))

    @cached_property
    def piling(self) -> Array:
        """Where customers arrive and none is served."""
        return (self.speed == 0) & (self.rate > 0)

    @cached_property
    def one_speed(self) -> bool:
        return len(set(self.speed.tolist())) == 1

    @cached_property
    def bounded(self) -> bool:
        return self.t < math.inf or not (self.has_stops and self.piling.any())

    @cached_property
    def exposure(self) -> float:
        """The integral of the service law's sf over the most work that the past can hold."""
        if self.is_long_run:
            return self.service.mean()
        return float(self.service.limited_mean(self.speed.max() * self.t))

    @cached_property
    def mean_level(self) -> float:
        """The arrivals to a unit of work in the long run."""
        time = self.environment.time_stationary
        work = float(time.dot(self.speed))
        return float(time.dot(self.rate)) / work if work else float(self.levels.max())

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest that Λ can be."""
        low, high = min(levels := self.levels.tolist()), max(levels)
        if self.is_long_run or self.one_speed:
            return low * self.exposure, high * self.exposure if self.bounded else math.inf
        arrivals = self.rate.max() * self.t
        high = arrivals if self.piling.any() else min(arrivals, high * self.exposure)
        return self.rate.min() / self.speed.max() * self.exposure, high

    @cached_property
    def typical(self) -> float:
        """A value in the bulk of Λ's law; in the long run and at one speed, its mean."""
        return min(max(self.mean_level * self.exposure, self.bounds[0]), self.bounds[1])


def _refuse_leftovers(environment: Environment, rate: Array, speed: Array, start: Array) -> None:
    """The long run forgets the transient states, unless it never serves those who came in them."""
    if environment.time_stationary @ speed > 0 or environment.time_stationary @ rate > 0:
        return
    left, entered = np.nonzero(environment.transitions)
    steps = shortest_paths(np.where(start > 0, 0, np.inf), left, entered, np.ones(len(left)))
    if (rate * environment.mean_sojourn)[steps < np.inf].any():
        raise ModelError(
            "speed is 0 throughout the long run, so those who arrive before it stay for ever; "
            "ask for a time t by which the start has passed"
        )


def count_range(low: float, high: float, depth: float) -> tuple[int, int]:
    """Outside these counts, a Poisson law with a mean in [low, high] has less than exp(-depth)."""
    above = depth / 3 + math.sqrt(depth**2 / 9 + 2 * depth * high)  # Bernstein's bound
    return max(int(low - math.sqrt(2 * depth * low)) - 1, 0), int(high + above) + 1
