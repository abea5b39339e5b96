"""One question about the occupancy, and what can be said of it without solving."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from semiq._basics import limits
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import numbered
from semiq._numerics.chains import shortest_paths
from semiq._numerics.estimate import Estimate
from semiq.environment import Environment
from semiq.laws import Discrete, Law, Mixture
from semiq.models._engine.branches import Branches
from semiq.models._engine.present import Present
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
    service: Law  # of all customers together
    states: tuple[str, ...]  # all of the model's
    weights: Array  # of `states`, in the long run
    # Where service depends on the state of arrival it is a mixture, and this is each state's part.
    part: Array | None = None
    by_kind: bool = False  # whether the kinds of customer are counted apart
    quantity: str = QUANTITY

    @classmethod
    def of(
        cls, question: Question, sojourns: Sojourns, rate: Array, speed: Array, laws: Sequence[Law]
    ) -> OccupancyProblem:
        """`laws` holds the service law of each state of arrival, or one for all."""
        environment, t = sojourns.environment, question.t
        states, weights = environment.states, sojourns.long_run(question.at)
        own = np.arange(len(rate))  # the state whose law each one has
        if not all(has_work := [law.mean() > 0 for law in laws]):
            rate = rate * has_work
        if question.is_long_run and np.count_nonzero(environment.stationary) < len(rate):
            _refuse_leftovers(environment, rate, speed, question.start)
            kept, sojourns = environment.stationary > 0, sojourns.recurrent
            environment, rate, speed, own = sojourns.environment, rate[kept], speed[kept], own[kept]
        if np.count_nonzero(environment.mean_sojourn) < len(rate):
            # Where no time passes the rates have no effect, and must not widen the bounds.
            timed = environment.mean_sojourn > 0
            rate, speed, own = (
                np.where(timed, part, part[timed][0]) for part in (rate, speed, own)
            )
        if t == 0 or not np.count_nonzero(rate):
            rate, laws = np.zeros(len(rate)), [max(laws, key=Law.mean)]
            speed = speed if question.present else np.ones(len(rate))
        elif not np.count_nonzero(speed):
            if t == math.inf:
                raise ModelError("speed is 0 throughout the long run, so the count grows for ever")
            staying = [float(law.sf(0)) for law in laws]
            laws, speed = [Discrete([0, 2 * t], [1 - p, p]) for p in staying], np.ones(len(rate))
        service, part = laws[0], None
        if len(laws) > 1:
            service, part = _mixed([laws[i] for i in own.tolist()], rate, environment)
        return cls(question, sojourns, rate, speed, service, states, weights, part)

    @property
    def environment(self) -> Environment:
        return self.sojourns.environment

    @cached_property
    def profile(self) -> Profile:
        has_kinds = self.by_kind or self.part is not None
        return (Profile.by_kind if has_kinds else Profile.total)(self.service)

    @cached_property
    def inflow(self) -> Array:
        """(states, kinds), or one column for all: in state i, Λ_k grows at this rate times b_k."""
        if self.part is None:
            return self.rate[:, None]
        assert isinstance(self.service, Mixture)
        return np.diag(1 / self.service.weights)[self.part] * self.rate[:, None]

    @cached_property
    def densities(self) -> Array:
        """`inflow` to a unit of work, or 0 in the states without service."""
        return self.inflow / np.where(self.speed > 0, self.speed, np.inf)[:, None]

    def added(self, state: Array, age: Array, time: Array) -> Array:
        """(kinds, stays): what stays of this length that end at this age in work add to Λ_k."""
        profile, speed = self.profile, self.speed[state]
        served = profile.beyond(age) - profile.beyond(age + speed * time)
        waiting = profile.present(age * (1 + 1e-12)) * time
        exposure = np.where(speed > 0, served / np.where(speed > 0, speed, 1), waiting)
        return exposure * self.inflow[state].T

    @property
    def present(self) -> Present | None:
        """Only where their chances of staying depend on the path; else they are counted apart."""
        return self.question.present

    @property
    def initial(self) -> int:
        """How many they are."""
        return self.present.count if self.present else 0

    @cached_property
    def works(self) -> Array:
        """The least and the most work that can be done by t."""
        return np.array([self.speed.min(), self.speed.max()]) * self.t

    @cached_property
    def staying(self) -> Array:
        """Bounds on the mean number of those present who stay, given the path."""
        return self.present.expected(self.works[::-1]) if self.present else np.zeros(2)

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
        top = min(self.bounds[1], most) if self.bounded else self.served[1]
        load = max(top, self.typical)
        limits.within_limit("the load", load, limits.LOAD, "use mean() and var(), which have none")

    @property
    def branches(self) -> Branches:
        return self.sojourns.branches

    @cached_property
    def levels(self) -> Array:
        """ρ = λ / μ, the arrivals to a unit of work, in the states with service.

        With service by state they are those of `inflow`, which still bound Λ but more loosely.
        """
        served = self.speed > 0 if self.has_stops else ...
        rate = self.rate if self.part is None else self.inflow.max(axis=1)
        return rate[served] / self.speed[served]

    def _between(self, levels: Array, is_served: bool) -> tuple[float, float]:
        """Bounds on Λ, if each unit of past work brings one of these levels. They are by state, or
        by state with service."""
        if self.part is None:
            return min(listed := levels.tolist()) * self.exposure, max(listed) * self.exposure
        part = self.part[self.speed > 0] if is_served else self.part
        member = part[:, None] == np.arange(self.inflow.shape[1])
        lows, highs = np.where(member, levels[:, None], np.inf), member * levels[:, None]
        lows = np.where(member.any(axis=0), lows.min(axis=0), 0)
        return self.profile.envelope(lows, highs.max(axis=0), self.speed.max() * self.t)

    @cached_property
    def served(self) -> tuple[float, float]:
        """The least and the greatest Λ for the most work done, without those who came in a stop."""
        return self._between(self.levels, is_served=True)

    @property
    def spread(self) -> float:
        return self.served[1] - self.served[0]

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
        low, high = self.served
        if self.is_long_run or self.one_speed:
            return low, high if self.bounded else math.inf
        arrivals = self.rate.max() * self.t
        high = arrivals if self.piling.any() else min(arrivals, high)
        return self._between(self.inflow.max(axis=1) / self.speed.max(), is_served=False)[0], high

    @cached_property
    def typical(self) -> float:
        """A value in the bulk of Λ's law; in the long run and at one speed, its mean."""
        return min(max(self.mean_level * self.exposure, self.bounds[0]), self.bounds[1])


def _mixed(laws: Sequence[Law], rate: Array, environment: Environment) -> tuple[Law, Array | None]:
    """The law of all the arrivals, and each state's part of it unless they share one.

    The weights are the shares of the long run, so the distant past needs only the mean level.
    """
    used = np.flatnonzero(rate)
    parts, index = numbered(laws[i] for i in used.tolist())
    if len(parts) == 1:
        return parts[0], None
    shares = np.bincount(index, (environment.time_stationary * rate)[used])
    if not shares.all():  # some come only before the long run
        shares = np.bincount(index, rate[used])
    part = np.zeros(len(rate), int)
    part[used] = index
    return Mixture(shares / shares.sum(), parts), part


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
