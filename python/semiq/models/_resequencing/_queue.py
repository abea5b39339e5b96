"""The model that users build."""

from __future__ import annotations

from typing import Any

from semiq._basics.checks import number
from semiq._basics.lazy import cached_property
from semiq.environment import Environment
from semiq.kernels._backend import backend_name
from semiq.laws._table import LawTable
from semiq.models._base import Model
from semiq.models._engine.methods import choose
from semiq.models._engine.question import Question
from semiq.models._engine.sojourns import checked_environment
from semiq.models._resequencing._bounds import bounding_traffic
from semiq.models._resequencing._problem import ResequencingProblem, Traffic
from semiq.models._resequencing._service import ServiceTime
from semiq.models._resequencing._simulation import simulate
from semiq.models._resequencing._solution import Delay, RemainingSojourn, Sojourn
from semiq.models._resequencing.methods import METHODS
from semiq.results import ContinuousDistribution


class ResequencingQueue(Model):
    """Customers are served at once and side by side, but leave in the order that they came.

    Each jump of `environment` brings a customer, so its sojourn laws are the interarrival laws; a
    time of 0 makes a batch. `service` is one law, one for each state left, or a table by
    transition. A customer with service time B, who comes A after the one before, stays for
    S = max(B, S_before - A). See Huisman and Boucherie (2002).

    The solving methods describe the long run. Their `method` is "closed form", "series",
    "product-integral", "lattice", "collocation" or "rounding"; by default it is chosen to suit the
    laws. The series gives way where it would cancel, and a result's `method` tells which ran.
    """

    _name = "resequencing"
    _main = "sojourn"
    environment: Environment
    _service: LawTable

    def __init__(self, environment: Environment, service: Any):
        environment = checked_environment(environment)
        self._set(
            environment=environment, _service=LawTable.read(service, "service", len(environment))
        )

    @property
    def service(self) -> Any:
        """The service laws: one, a tuple by state left, or a table by transition."""
        return self._service.given()

    def _arguments(self) -> dict[str, Any]:
        return {"environment": self.environment, "service": self.service}

    def _state_names(self) -> tuple[str, ...]:
        return self.environment.states

    @cached_property
    def _traffic(self) -> Traffic:
        return Traffic(self.environment, self._service)

    def _pose(
        self, tol: float, method: str | None, since: float | None = None
    ) -> ResequencingProblem:
        """A backlog shorter than every service delays no one, so by default it is not resolved.

        The latest problem is kept, since the answers share its backlog.
        """
        traffic, states, law = self._traffic, self.environment.states, self.environment.stationary
        question = Question.checked(states, law, METHODS, at="transition", tol=tol, method=method)
        since = traffic.shortest if since is None else since
        key = question.tol, question.method, since, backend_name()
        if (latest := self.__dict__.get("_latest")) is None or latest[0] != key:
            problem = ResequencingProblem(question, traffic, since)
            if traffic.scale == 0:  # nobody is served, whatever method was named
                problem = problem.asking(method=None)
            choose(METHODS, problem)
            self._set(_latest=(latest := (key, problem)))
        return latest[1]

    def sojourn(self, *, tol: float = 1e-8, method: str | None = None) -> ContinuousDistribution:
        """The time from a customer's arrival until it and all earlier ones have been served.

        `given` takes the state that its arrival entered.
        """
        return ContinuousDistribution(Sojourn(self._pose(tol, method)))

    def resequencing_delay(
        self, *, tol: float = 1e-8, method: str | None = None
    ) -> ContinuousDistribution:
        """The time that a served customer waits for earlier ones; `cdf(0)` is the share that
        waits for none. `given` takes the state that its arrival entered."""
        return ContinuousDistribution(Delay(self._pose(tol, method)))

    def remaining_sojourn(
        self, *, tol: float = 1e-8, method: str | None = None
    ) -> ContinuousDistribution:
        """The time until all whom an arrival finds have left, equation (4.2) of the paper.

        `given` takes the state that the arrival finds, which is the one that its jump leaves.
        """
        return ContinuousDistribution(RemainingSojourn(self._pose(tol, method, 0.0)))

    def service_time(self) -> ContinuousDistribution:
        """A customer's service time, which would be its sojourn if order did not matter.

        `given` takes the state that its arrival entered.
        """
        return ContinuousDistribution(ServiceTime(self._traffic))

    def mean_buffer(self, *, tol: float = 1e-8, method: str | None = None) -> float:
        """The mean number of served customers who wait for earlier ones, at an arbitrary time."""
        return self.environment.jump_rate * self.resequencing_delay(tol=tol, method=method).mean()

    def sojourn_bounds(
        self, step: float | None = None, *, tol: float = 1e-8
    ) -> tuple[ContinuousDistribution, ContinuousDistribution]:
        """Laws of a time that is never longer than the sojourn, and of one that is never shorter.

        The first has service times rounded down to multiples of `step` and interarrival times
        rounded up; the second, the reverse. Their gap is in proportion to the step. An unbounded
        service time is cut off where that changes a probability by less than `tol`.
        """
        question, traffic = self._pose(tol, None).question, self._traffic
        tol = question.tol
        step = None if step is None else number(step, "step", positive=True)
        depth = tol / 100  # the customers expected to be present only because they are not cut off
        cut = 0.0 if traffic.longest < float("inf") else depth
        lower, upper = (
            ContinuousDistribution(Sojourn(ResequencingProblem(question, rounded, 0.0), cut))
            for rounded in bounding_traffic(traffic, step, depth)
        )
        return lower, upper

    def simulate(self, n: int, seed: Any = None) -> ContinuousDistribution:
        """The sojourn times of `n` simulated customers, after a warm-up."""
        return simulate(self._traffic, n, seed)
