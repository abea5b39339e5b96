"""The model: validate, choose a method, assemble."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import checks
from semiq._basics.errors import ModelError
from semiq._basics.states import start_law
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate
from semiq.environment import Environment, _as_environment
from semiq.laws import Deterministic, Law
from semiq.laws._scipy import LawLike, as_law
from semiq.models._base import Model
from semiq.models._occupancy import _exponential, _simulation, _transform
from semiq.models._occupancy._affine import AffineMean
from semiq.models._occupancy._first_arrival import FirstArrival
from semiq.models._occupancy._joint import JointOccupancy
from semiq.models._occupancy._poisson import PoissonMixture
from semiq.models._occupancy._profile import Profile
from semiq.models._occupancy._setting import Setting
from semiq.results import ContinuousDistribution, CountDistribution
from semiq.results._tables import CountSolution

_FOR_EXPONENTIAL = (_exponential.LEVELS, _exponential.GAUSS)


def _solve(setting: Setting, method: str | None) -> CountSolution:
    methods = ("auto", *_FOR_EXPONENTIAL, *_transform.METHODS)
    method = checks.choice("auto" if method is None else method, "method", methods)
    low, high = setting.bounds
    if high == 0 or (low == high and method == "auto"):
        return PoissonMixture.single(high, setting.states, _state_law(setting), setting.tol)
    rate = setting.service._exponential_rate() if setting.t == math.inf else None
    if rate is not None and method in ("auto", *_FOR_EXPONENTIAL):
        return _exponential.ExponentialSolution(setting, rate, method)
    if method in _FOR_EXPONENTIAL:
        raise ModelError(f"method {method!r} needs exponential service and the long run")
    return _transform.TransformSolution.of(setting, method)


def _state_law(setting: Setting) -> Estimate:
    if setting.t == math.inf:
        return setting.long_run_chances
    environment, ones = setting.environment, np.ones(len(setting.rate))
    if setting.t == 0:  # only sojourns of length 0 have ended
        table = environment._sojourns
        instant = (
            environment.transitions * np.array([law.cdf(0) for law in table.laws])[table.index]
        )
        visits = np.linalg.solve(np.diag(ones) - instant.T, setting.start)
        return Estimate.rounded((visits * (1 - instant.sum(axis=1))).clip(0))
    # Any rates give the same law of the state, and these are the simplest.
    plain = replace(
        setting, rate=ones / setting.t, speed=ones, service=Deterministic(2 * setting.t)
    )
    return _transform.TransformSolution.of(plain).chances


class InfiniteServerQueue(Model):
    """Customers who are served at once, in a semi-Markov environment.

    In state i they arrive as a Poisson process at `arrival_rate[i]`. Each brings an amount of work
    drawn from the law `service`, which drains at `speed[i]`; a speed may be 0. One number stands
    for every state. See Fralix and Adan (2009), and Hellings, Mandjes and Blom (2012).
    """

    _name = "infinite_server"
    _main = "occupancy"
    environment: Environment
    arrival_rate: Array
    service: Law
    speed: Array

    def __init__(
        self,
        environment: Environment,
        arrival_rate: ArrayLike,
        service: LawLike,
        speed: ArrayLike = 1,
    ):
        size = len(_as_environment(environment))
        self._set(
            environment=environment,
            arrival_rate=checks.by_state(arrival_rate, "arrival_rate", size),
            service=as_law(service, "service"),
            speed=checks.by_state(speed, "speed", size),
        )

    def _arguments(self) -> dict[str, Any]:
        return {
            "environment": self.environment,
            "arrival_rate": self.arrival_rate,
            "service": self.service,
            "speed": 1.0 if (self.speed == 1).all() else self.speed,
        }

    def _state_names(self) -> tuple[str, ...]:
        return self.environment.states

    def _start(self, start: Any) -> Array:
        return start_law(start, self.environment.states, self.environment.stationary)

    def _setting(
        self, at: str = "time", t: float | None = None, start: Any = None, tol: float = 1e-8
    ) -> Setting:
        at = checks.choice(at, "at", ("time", "transition"))
        t = (
            math.inf
            if t is None or (isinstance(t, float) and t == math.inf)
            else checks.number(t, "t")
        )
        if at == "transition" and t < math.inf:
            raise ModelError(
                "at='transition' describes the long run; leave out t, or use at='time'"
            )
        rates = self.arrival_rate, self.speed
        return Setting.of(
            self.environment,
            *rates,
            self.service,
            at,
            t,
            self._start(start),
            checks.tolerance(tol),
        )

    def occupancy(
        self,
        at: str = "time",
        t: float | None = None,
        start: Any = None,
        *,
        tol: float = 1e-8,
        method: str | None = None,
    ) -> CountDistribution:
        """The number of customers present.

        `at` is "time" for an arbitrary moment, or "transition" for just after a jump. Without `t`
        it is the long run; else the system starts empty, having just entered `start`, which is a
        state or a probability for each. `method` is "levels", "gauss-rule", "product-integral",
        "lattice" or "collocation"; by default the best that applies.
        """
        return CountDistribution(_solve(self._setting(at, t, start, tol), method))

    def occupancy_by_phase(
        self, at: str = "time", t: float | None = None, start: Any = None, *, tol: float = 1e-8
    ) -> JointOccupancy:
        """The joint law of the numbers in each phase of service, or of each type of customer.

        The kinds are the parts of a Mixture or HyperExponential service law, and the phases of an
        Erlang or PhaseType one. The arguments are those of `occupancy`.
        """
        setting = self._setting(at, t, start, tol)
        if setting.bounds[1] == 0 or setting.service is not self.service:
            raise ModelError("counts by phase need arrivals, service at some speed, and t above 0")
        route = _transform.choose_route(setting, Profile.by_kind(self.service), "auto")
        return JointOccupancy(route)

    def decomposition(
        self, at: str = "time", *, tol: float = 1e-8
    ) -> tuple[CountDistribution, CountDistribution]:
        """Two independent counts whose sum is the long-run occupancy.

        The first is Poisson: the queue with the least arrival rate and the greatest speed (Fralix
        and Adan, theorem 2.2).
        """
        setting = self._setting(at)
        level = float(setting.rate.min() / setting.speed.max())
        poisson = PoissonMixture.single(
            level * self.service.mean(), setting.states, setting.long_run_chances
        )
        rest = self.replace(arrival_rate=np.maximum(self.arrival_rate - level * self.speed, 0))
        return CountDistribution(poisson), rest.occupancy(at, tol=tol)

    def fluid_limit(self, *, tol: float = 1e-8) -> CountDistribution:
        """The occupancy as the environment gets ever faster: Poisson, at the mean rate and speed.

        Hellings et al., section 4.2. It is exact whatever `tol`.
        """
        setting = self._setting(tol=tol)
        return CountDistribution(
            PoissonMixture.single(setting.typical, setting.states, setting.long_run_chances)
        )

    def quasi_stationary_limit(self, at: str = "time", *, tol: float = 1e-8) -> CountDistribution:
        """The occupancy as the environment gets ever slower: each state's Poisson law, mixed.

        Hellings et al., theorem 7. It is exact whatever `tol`.
        """
        setting = self._setting(at, tol=tol)
        if setting.piling.any():
            raise ModelError("speed is 0 in a state with arrivals, so the slow limit is infinite")
        branches, size = setting.branches, len(setting.rate)
        backward = branches.backward(setting.environment.stationary)
        source = branches.state[:, None] == np.arange(size)
        # A sojourn of length 0, or one in which nothing moves, hands on the count that it found.
        served = setting.speed > 0
        kept = np.where(served[branches.state], [law.cdf(0) for law in branches.laws], 1)
        chances = np.linalg.solve(
            np.eye(size) - backward * kept @ source, backward * (1 - kept) @ source
        )
        if at == "time":
            chances = np.where(served[:, None], np.eye(size), chances)
            chances = chances[setting.environment.time_stationary > 0]
        means = setting.levels * self.service.mean()
        mixture = PoissonMixture(
            means, chances[:, served].clip(0), setting.states, setting.long_run_chances
        )
        return CountDistribution(mixture)

    def is_poisson(self) -> bool:
        """Whether the long-run count on entering each state is exactly Poisson.

        That is so when its random mean has no variance (Hellings et al., section 6).
        """
        setting = self._setting("transition", tol=1e-9)
        low, high = setting.bounds
        if high - low <= 1e-14 * low:
            return True
        if (rate := self.service._exponential_rate()) is not None:
            mean, variance = AffineMean(setting, rate).mean_and_variance
            return bool(np.all(variance <= 1e-22 * mean.max() ** 2) and np.isfinite(mean).all())
        spread = min(high, 2 * setting.typical + setting.levels.max() * setting.exposure) - low
        solution = _transform.TransformSolution.of(setting)
        return bool(np.all(solution.mean_of_rate[1].value <= 1e-10 * spread**2))

    def first_arrival(self, start: Any = None, *, tol: float = 1e-8) -> ContinuousDistribution:
        """The time from entering `start` to the first arrival. `given` picks the first state."""
        law, tol = self._start(start), checks.tolerance(tol)
        return ContinuousDistribution(FirstArrival(self.environment, self.arrival_rate, law, tol))

    def arrivals(
        self, t: float, start: Any = None, *, stationary: bool = False, tol: float = 1e-8
    ) -> CountDistribution:
        """The number of arrivals in an interval of length `t`, which begins on entering `start` or,
        if `stationary`, at an arbitrary moment. `given` picks the state at its end."""
        t = checks.number(t, "t")
        if stationary and start is not None:
            raise ModelError("give either start or stationary=True")
        counter = self.replace(service=Deterministic(t if stationary else 2 * t), speed=1)
        setting = counter._setting("time", None if stationary else t, start, tol)
        solution = _solve(setting, None)
        solution.quantity = "number of arrivals"
        return CountDistribution(solution)

    def simulate(self, n: int, seed: Any = None) -> CountDistribution:
        """The time average of the occupancy, over a span in which `n` customers are expected."""
        return _simulation.simulate(self._setting(), n, seed)
