"""The model: validate, choose a method, assemble."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import checks
from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq.environment import Environment
from semiq.laws import Deterministic, Law
from semiq.laws._scipy import LawLike, as_law
from semiq.laws._table import is_list, law_list
from semiq.models._base import Model
from semiq.models._engine.first_sojourn import start_after
from semiq.models._engine.present import Present
from semiq.models._engine.question import Question
from semiq.models._engine.sojourns import Sojourns, checked_environment
from semiq.models._occupancy import _simulation
from semiq.models._occupancy._arrival import FoundOnArrival
from semiq.models._occupancy._first_arrival import FirstArrival
from semiq.models._occupancy._joint import JointOccupancy
from semiq.models._occupancy._poisson import PoissonMixture
from semiq.models._occupancy._problem import OccupancyProblem
from semiq.models._occupancy._solution import by_transform, from_the_start, solve
from semiq.models._occupancy.methods import METHODS
from semiq.models._occupancy.methods._affine import AffineMean
from semiq.results import ContinuousDistribution, CountDistribution
from semiq.results._base import solution_of


class InfiniteServerQueue(Model):
    """Customers who are served at once, in a semi-Markov environment.

    In state i they arrive as a Poisson process at `arrival_rate[i]`. Each brings an amount of work
    drawn from the law `service`, which drains at `speed[i]`; a speed may be 0. `service` may
    list a law for each state of arrival, and one number or law stands for every state. See Fralix
    and Adan (2009), and Hellings, Mandjes and Blom (2012).
    """

    _name = "infinite_server"
    _main = "occupancy"
    environment: Environment
    arrival_rate: Array
    service: Any  # a law, or a tuple of them by state
    speed: Array

    def __init__(
        self,
        environment: Environment,
        arrival_rate: ArrayLike,
        service: LawLike | Sequence[LawLike],
        speed: ArrayLike = 1,
    ):
        size = len(checked_environment(environment))
        self._set(
            environment=environment,
            arrival_rate=checks.by_state(arrival_rate, "arrival_rate", size),
            service=law_list(service, "service", size)
            if is_list(service)
            else as_law(service, "service"),
            speed=checks.by_state(speed, "speed", size),
        )

    def _arguments(self) -> dict[str, Any]:
        return {
            "environment": self.environment,
            "arrival_rate": self.arrival_rate,
            "service": self.service,
            "speed": 1.0 if (self.speed == 1).all() else self.speed,
        }

    def _format(self) -> int:
        return 1 if isinstance(self.service, Law) else 2

    @property
    def _laws(self) -> tuple[Law, ...]:
        """Of service: by state, or one for all."""
        return (self.service,) if isinstance(self.service, Law) else self.service

    def _state_names(self) -> tuple[str, ...]:
        return self.environment.states

    def _question(self, **asked: Any) -> Question:
        environment = self.environment
        return Question.checked(environment.states, environment.stationary, METHODS, **asked)

    def _pose(self, **asked: Any) -> OccupancyProblem:
        question, rates = self._question(**asked), (self.arrival_rate, self.speed)
        return OccupancyProblem.of(question, Sojourns(self.environment), *rates, self._laws)

    def occupancy(
        self,
        at: str = "time",
        t: float | None = None,
        start: Any = None,
        *,
        elapsed: float = 0,
        present: Any = None,
        tol: float = 1e-8,
        method: str | None = None,
    ) -> CountDistribution:
        """The number of customers present.

        Args:
            at: "time" for an arbitrary moment, "arrival" for those whom a customer finds, or
                "transition" for just after a jump.
            t: The time since the start. Without it the answer is for the long run.
            start: The state at the start, or a probability for each.
            elapsed: The time already spent in that state.
            present: Those who are there at the start; by default nobody. It lists the work already
                done for each, which is the age at speed 1; or maps each state of arrival to such a
                list. For exponential service a count will do in place of a list.
            tol: The error allowed in a probability.
            method: "closed form", "levels", "gauss-rule", "uniformisation", "splitting",
                "product-integral", "lattice" or "collocation"; by default the best.
        """
        is_found = checks.choice(at, "at", ("time", "arrival", "transition")) == "arrival"
        question = self._question(
            at="time" if is_found else at, t=t, start=start, tol=tol, method=method
        )
        sojourns, elapsed = Sojourns(self.environment), checks.number(elapsed, "elapsed")
        customers = Present.checked(present, self._laws, self.environment.states)
        if elapsed or customers:
            if question.is_long_run:
                raise ModelError("the long run has forgotten elapsed and present; give a time t")
            first = start_after(sojourns, None if start is None else question.start, elapsed)
            question = replace(question, start=first, elapsed=elapsed, present=customers)
        found = from_the_start(question, sojourns, self.arrival_rate, self.speed, self._laws)
        return CountDistribution(FoundOnArrival(found, self.arrival_rate) if is_found else found)

    def _on_arrival(self, in_time: CountDistribution) -> CountDistribution:
        """What a customer finds, from this model's occupancy in time and with no second solve."""
        return CountDistribution(FoundOnArrival(solution_of(in_time), self.arrival_rate))

    def occupancy_by_phase(
        self, at: str = "time", t: float | None = None, start: Any = None, *, tol: float = 1e-8
    ) -> JointOccupancy:
        """The joint law of the numbers in each phase of service, or of each type of customer.

        The kinds are the parts of a Mixture or HyperExponential service law, and the phases of an
        Erlang or PhaseType one. With a law for each state they are the distinct laws that arrivals
        bring, in order. The arguments are those of `occupancy`, but for at="arrival".
        """
        problem = self._pose(at=at, t=t, start=start, tol=tol)
        if problem.bounds[1] == 0 or not self.speed @ self.environment.mean_sojourn:
            raise ModelError("counts by phase need arrivals, service at some speed, and t above 0")
        return JointOccupancy(by_transform(replace(problem, by_kind=True)).route)

    def decomposition(
        self, at: str = "time", *, tol: float = 1e-8
    ) -> tuple[CountDistribution, CountDistribution]:
        """Two independent counts whose sum is the long-run occupancy.

        The first is Poisson: the queue with the least arrival rate and the greatest speed (Fralix
        and Adan, theorem 2.2).
        """
        problem = self._pose(at=at)
        if problem.part is not None:
            raise ModelError("the decomposition needs one service law for all states of arrival")
        level = float(problem.rate.min() / problem.speed.max())
        poisson = PoissonMixture.single(problem, level * problem.exposure, problem.long_run_chances)
        rest = self.replace(arrival_rate=np.maximum(self.arrival_rate - level * self.speed, 0))
        return CountDistribution(poisson), rest.occupancy(at, tol=tol)

    def fluid_limit(self, *, tol: float = 1e-8) -> CountDistribution:
        """The occupancy as the environment gets ever faster: Poisson, at the mean rate and speed.

        Hellings et al., section 4.2. It is exact whatever `tol`.
        """
        problem = self._pose(tol=tol)
        return CountDistribution(
            PoissonMixture.single(problem, problem.typical, problem.long_run_chances)
        )

    def quasi_stationary_limit(self, at: str = "time", *, tol: float = 1e-8) -> CountDistribution:
        """The occupancy as the environment gets ever slower: each state's Poisson law, mixed.

        Hellings et al., theorem 7. It is exact whatever `tol`.
        """
        problem = self._pose(at=at, tol=tol)
        if problem.piling.any():
            raise ModelError("speed is 0 in a state with arrivals, so the slow limit is infinite")
        branches, size = problem.branches, len(problem.rate)
        backward = branches.backward(problem.environment.stationary)
        source = branches.state[:, None] == np.arange(size)
        # A sojourn of length 0, or one in which nothing moves, hands on the count that it found.
        served = problem.speed > 0
        kept = np.where(served[branches.state], [law.cdf(0) for law in branches.laws], 1)
        chances = np.linalg.solve(
            np.eye(size) - backward * kept @ source, backward * (1 - kept) @ source
        )
        if at == "time":
            chances = np.where(served[:, None], np.eye(size), chances)
            chances = chances[problem.environment.time_stationary > 0]
        means = (problem.densities * problem.profile.beyond(np.zeros(1)).T).sum(axis=1)[served]
        mixture = PoissonMixture(
            problem, means, chances[:, served].clip(0), problem.long_run_chances
        )
        return CountDistribution(mixture)

    def is_poisson(self) -> bool:
        """Whether the long-run count on entering each state is exactly Poisson.

        That is so when its random mean has no variance (Hellings et al., section 6).
        """
        problem = self._pose(at="transition", tol=1e-9)
        low, high = problem.bounds
        if high - low <= 1e-14 * low:
            return True
        if problem.service_rate is not None:
            mean, variance = AffineMean(problem).mean_and_variance
            return bool(np.all(variance <= 1e-22 * mean.max() ** 2) and np.isfinite(mean).all())
        spread = min(high, 2 * problem.typical + problem.served[1]) - low
        solution = by_transform(problem)
        return bool(np.all(solution.mean_of_rate[1].value <= 1e-10 * spread**2))

    def first_arrival(self, start: Any = None, *, tol: float = 1e-8) -> ContinuousDistribution:
        """The time from entering `start` to the first arrival. `given` picks the first state."""
        question, sojourns = self._question(start=start, tol=tol), Sojourns(self.environment)
        return ContinuousDistribution(FirstArrival(question, sojourns, self.arrival_rate))

    def arrivals(
        self, t: float, start: Any = None, *, stationary: bool = False, tol: float = 1e-8
    ) -> CountDistribution:
        """The number of arrivals in an interval of length `t`, which begins on entering `start` or,
        if `stationary`, at an arbitrary moment. `given` picks the state at its end."""
        t = checks.number(t, "t")
        if stationary and start is not None:
            raise ModelError("give either start or stationary=True")
        counter = self.replace(service=Deterministic(t if stationary else 2 * t), speed=1)
        problem = counter._pose(t=None if stationary else t, start=start, tol=tol)
        return CountDistribution(solve(replace(problem, quantity="number of arrivals")))

    def simulate(self, n: int, seed: Any = None) -> CountDistribution:
        """The time average of the occupancy, over a span in which `n` customers are expected."""
        return _simulation.simulate(self._pose(), n, seed)
