"""The three workload models."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import checks
from semiq._basics.errors import ModelError
from semiq._basics.states import state_names
from semiq._basics.types import Array, Values
from semiq._numerics.chains import stationary
from semiq._numerics.estimate import reported
from semiq._numerics.tolerances import MOMENT
from semiq.kernels._interface import Recursion
from semiq.laws import Deterministic, Law
from semiq.laws._table import LawTable, law_list
from semiq.models._base import Model
from semiq.models._engine.question import Question, is_forever
from semiq.models._workload import _simulation
from semiq.models._workload._arrivals import ModulatedArrivals, TabledArrivals
from semiq.models._workload._correlation import correlation
from semiq.models._workload._dependence import FGM, Dependence
from semiq.models._workload._inputs import Increments, Times
from semiq.models._workload._problem import WorkloadProblem, WorkloadQuestion, chain_law
from semiq.models._workload._solution import WorkloadSolution, choose_for, transform_of
from semiq.models._workload._step import Step
from semiq.models._workload._steps import shot_noise_step
from semiq.models._workload.methods import METHODS
from semiq.results import ContinuousDistribution


class WorkloadModel(Model):
    """A workload seen by each customer, with input that depends on a Markov chain.

    `transitions` is that chain, from one customer to the next, and `stationary` its long-run law.
    """

    _main = "workload"
    transitions: Array
    stationary: Array
    states: tuple[str, ...]
    _named: dict[str, Any]  # the argument `states`, if it was given
    _drain: float = 0.0

    def _settle(self, transitions: Array, states: Any, name: str = "transitions") -> None:
        law = checks.frozen(stationary(transitions, name))
        labels = state_names(states, len(law))
        self._set(transitions=transitions, stationary=law, states=labels)
        self._set(_named={} if states is None else {"states": labels})

    def _require_stable(self, rise: Array, fall: Array, when: str, remedy: str) -> None:
        """Where no work is forgotten, the mean `rise` by state must be below the mean `fall`."""
        up, down = float(self.stationary @ rise), float(self.stationary @ fall)
        if not up < down * (1 - 1e-13):
            raise ModelError(
                f"the queue is unstable: {when}, and a customer brings {up:.6g} of work on average "
                f"while {down:.6g} drains before the next; lower the load, or {remedy}"
            )
        self._set(_drain=down - up)

    def _state_names(self) -> tuple[str, ...]:
        return self.states

    @abstractmethod
    def _step(self, tol: float) -> Step: ...

    @abstractmethod
    def _recursion(self) -> Recursion: ...

    def workload(
        self,
        n: int | None = None,
        initial: float = 0.0,
        start: Any = None,
        *,
        tol: float = 1e-8,
        method: str | None = None,
    ) -> ContinuousDistribution:
        """The workload that a customer finds: in the long run, or customer `n`, counted from 1.

        Customer 1 finds `initial`, in the state `start`. That is a name, an index or a probability
        for each state, by default the stationary law. `given(state)` conditions on the state that
        draws the customer's service. `method` is "transform", "matrix-exponential", "lattice",
        "enumeration" or "direct"; by default the fastest that meets `tol` is used.
        """
        question = self._question(initial, start=start, tol=tol, method=method)
        if not is_forever(n):
            steps = checks.whole_number(n, "n", low=1, high=1e15) - 1
            mass = chain_law(self.transitions, question.start, steps)
            question = replace(question, t=steps, mass=mass)
        elif question.initial:  # the long run forgets it
            question = replace(question, initial=0.0)
        return ContinuousDistribution(self._solution(question, question.tol))

    def _question(self, initial: float, **asked: Any) -> WorkloadQuestion:
        plain = Question.checked(self.states, self.stationary, METHODS, at="transition", **asked)
        initial = checks.number(initial, "initial")
        return WorkloadQuestion(**vars(plain), mass=self.stationary, initial=initial)

    def _solution(self, question: WorkloadQuestion, tol: float) -> WorkloadSolution:
        step = self._step(tol)
        step.drain = self._drain
        problem = WorkloadProblem(replace(question, tol=tol), step)
        return WorkloadSolution(problem, self.states, partial(self._solution, question))

    def simulate(self, n: int, seed: Any = None) -> ContinuousDistribution:
        """The workload found by `n` simulated customers in the long run."""
        return _simulation.simulate(self._recursion(), self.stationary, self.states, n, seed)


def _as_given(laws: tuple[Law, ...]) -> Any:
    return laws[0] if all(law is laws[0] for law in laws) else laws


def _require(given: dict[str, Any], needed: Sequence[str], allowed: Sequence[str]) -> None:
    """The first of `needed` sets the form of the model, which needs the others too."""
    for name, value in given.items():
        if value is None and name in needed:
            raise ModelError(
                f"{name} is missing; give retention with transitions, service and interarrival, "
                "with transitions and increment, or with generator, arrival_rate and service"
            )
        if value is not None and name not in (*needed, *allowed):
            raise ModelError(f"{name} does not go with {needed[0]}; leave one of them out")


class AutoregressiveQueue(WorkloadModel):
    """A queue in which each arrival makes part of the work present obsolete:

        W' = [retention · W + S - A]⁺,   0 ≤ retention ≤ 1.

    A Markov chain with these `transitions` moves once for each customer. S has the law `service` of
    the customer's state. A has the law `interarrival` of the next state, or of the transition if it
    is a table. `dependence` ties A to S: `FGM`, `Proportional` or `Interruptions`. At retention 1
    this is the ordinary queue, and must be stable. See Dimitriou (2024).

    There are two other ways to give the input. `increment[i][j]` is the law of S - A on the
    transition i → j. Or arrivals are Poisson at the `arrival_rate` of the state of a Markov process
    with this `generator`, and a customer's state is that on arrival.
    """

    _name = "autoregressive"
    retention: float
    dependence: Dependence | None
    _input: Times | Increments
    _given: dict[str, Any]

    def __init__(
        self,
        transitions: ArrayLike | None = None,
        service: Any = None,
        interarrival: Any = None,
        retention: float | None = None,
        dependence: Dependence | None = None,
        *,
        increment: Any = None,
        generator: ArrayLike | None = None,
        arrival_rate: ArrayLike | None = None,
        states: Sequence[str] | None = None,
    ):
        given: dict[str, Any] = {
            "transitions": transitions,
            "generator": generator,
            "arrival_rate": arrival_rate,
            "service": service,
            "interarrival": interarrival,
            "increment": increment,
            "retention": retention,
            "dependence": dependence,
        }
        source: Times | Increments
        if increment is not None:
            _require(given, ["increment", "transitions", "retention"], [])
            given["transitions"] = checks.transition_matrix(transitions)
            source = Increments.read(given["transitions"], increment)
            given["increment"] = source.given
        else:
            source = _read_times(given)
        given["retention"] = checks.number(retention, "retention", high=1)
        self._set(_input=source, _given={k: v for k, v in given.items() if v is not None}, **given)
        self._settle(
            source.transitions, states, "transitions" if generator is None else "generator"
        )
        if self.retention == 1:
            self._require_stable(*source.mean_rise_and_fall(), "retention is 1", "the retention")

    def _arguments(self) -> dict[str, Any]:
        return {**self._given, **self._named}

    def _step(self, tol: float) -> Step:
        return self._input.step(self.retention, tol)

    def _recursion(self) -> Recursion:
        return self._input.recursion(self.retention)

    def transient_transform(
        self,
        r: ArrayLike,
        s: ArrayLike,
        eta: ArrayLike = 0.0,
        initial: float = 0.0,
        start: Any = None,
        *,
        tol: float = 1e-8,
        method: str | None = None,
    ) -> Values:
        """Σ_{n ≥ 1} rⁿ E[exp(-s W_n - eta T_n); state of customer n = j], by j in the last axis.

        Customer n arrives at T_n, with T_1 = 0. It needs |r| < 1, Re s ≥ 0 and Re eta ≥ 0; they
        may be complex, and arrays are broadcast. The other arguments are those of `workload`.
        """
        question = self._question(initial, start=start, tol=tol, method=method)
        first, size, tol = question.start, len(self.states), question.tol
        ratios, points, discounts = _transform_arguments(r, s, eta)
        values = np.zeros((*points.shape, size), complex)
        for discount in np.unique(discounts).tolist():
            step = self._input.step(
                self.retention, tol, discount if discount.imag else discount.real
            )
            step.drain = self._drain
            for ratio in np.unique(ratios[(discounts == discount) & (ratios != 0)]).tolist():
                ratio = ratio if ratio.imag else ratio.real
                mass = np.linalg.solve(np.eye(size) - ratio * step.transitions.T, ratio * first)
                problem = WorkloadProblem(replace(question, mass=mass, ratio=ratio), step)
                chosen = (ratios == ratio) & (discounts == discount)
                found = transform_of(choose_for(problem), points[chosen])
                values[chosen] = reported("the transient transform", found, MOMENT * tol).T
        return values if any(map(np.iscomplexobj, (ratios, points, discounts))) else values.real

    def autocorrelation(self, of: str, lag: ArrayLike = 1) -> Values:
        """The long-run correlation of "service" or "interarrival" times `lag` customers apart."""
        kind = "S" if checks.choice(of, "of", ["service", "interarrival"]) == "service" else "A"
        return correlation(self._input.moments(), self.transitions, self.stationary, kind * 2, lag)

    def cross_correlation(self, lag: ArrayLike = 0) -> Values:
        """The long-run correlation of customer n's service time with the interarrival time that
        ends when customer n + `lag` arrives. `dependence` acts at lag 1."""
        return correlation(self._input.moments(), self.transitions, self.stationary, "SA", lag)


def _read_times(given: dict[str, Any]) -> Times:
    """Check the arguments in place."""
    arrivals: TabledArrivals | ModulatedArrivals
    dependence = given["dependence"]
    if dependence is not None and not isinstance(dependence, Dependence):
        raise ModelError(
            "dependence must be FGM(theta), Proportional(fractions, probs) or "
            f"Interruptions(rate, duration), but is {checks.shown(dependence)}"
        )
    if given["generator"] is None:
        _require(given, ["transitions", "service", "interarrival", "retention"], ["dependence"])
        chain = given["transitions"] = checks.transition_matrix(given["transitions"])
        arrivals = TabledArrivals(
            chain, LawTable.read(given["interarrival"], "interarrival", len(chain), "entered")
        )
        given["interarrival"] = arrivals.laws.given()
    else:
        _require(given, ["generator", "arrival_rate", "service", "retention"], ["dependence"])
        generator = given["generator"] = checks.generator_matrix(given["generator"])
        rates = given["arrival_rate"] = checks.by_state(
            given["arrival_rate"], "arrival_rate", len(generator)
        )
        if not stationary(generator, "generator") @ rates > 0:
            raise ModelError(
                f"arrival_rate is {checks.shown(rates)}, so in the long run nobody arrives; "
                "give a positive rate to a state that recurs"
            )
        if isinstance(dependence, FGM):
            raise ModelError(
                "FGM needs a law for each interarrival time; give transitions and interarrival"
            )
        arrivals = ModulatedArrivals(generator, rates)
    size = len(arrivals.transitions)
    service = law_list(given["service"], "service", size)
    given["service"] = _as_given(service)
    if dependence is not None:
        dependence._check(size)
    return Times(service, arrivals, dependence)


def _transform_arguments(r: ArrayLike, s: ArrayLike, eta: ArrayLike) -> Sequence[Array]:
    named = {"r": r, "s": s, "eta": eta}
    arrays = {
        name: checks.numbers(value, name, allow_complex=True) for name, value in named.items()
    }
    for name, values in arrays.items():
        valid = np.abs(values) < 1 if name == "r" else np.isfinite(values) & (values.real >= 0)
        if not valid.all():
            need = (
                "lie inside the unit circle"
                if name == "r"
                else "be finite, with real part at least 0"
            )
            raise ModelError(f"{name} must {need}, but is {values[~valid][0]:g}")
    try:
        return np.broadcast_arrays(*arrays.values())
    except ValueError:
        shapes = ", ".join(str(values.shape) for values in arrays.values())
        raise ModelError(f"r, s and eta have the shapes {shapes}, which do not broadcast") from None


class ShotNoiseQueue(WorkloadModel):
    """A queue whose server works at `decay` times the workload, with an arrival every `period`:

        W' = [exp(-decay · period) (W + S) + C]⁺.

    A Markov chain with these `transitions` moves once for each customer, and S has the law
    `service` of the customer's state. With probability `up_probability` the noise C has the law
    `up` of the next state, and otherwise -C has its law `down`. A law that is never drawn may be
    left out. See Dimitriou (2024), section 5.
    """

    _name = "shot_noise"
    period: float
    decay: float
    up_probability: float
    service: Any
    up: Any
    down: Any
    _laws: tuple[tuple[Law, ...], ...]

    def __init__(
        self,
        transitions: ArrayLike,
        service: Any,
        period: float,
        decay: float,
        up_probability: float,
        up: Any = None,
        down: Any = None,
        *,
        states: Sequence[str] | None = None,
    ):
        self._settle(checks.transition_matrix(transitions), states)
        chance = checks.number(up_probability, "up_probability", high=1)
        self._set(
            period=checks.number(period, "period", positive=True),
            decay=checks.number(decay, "decay"),
            up_probability=chance,
        )
        lists = []
        for name, value, weight in (
            ("service", service, 1),
            ("up", up, chance),
            ("down", down, 1 - chance),
        ):
            unused = value is None and not weight
            lists.append(law_list(Deterministic(0) if unused else value, name, len(self.states)))
            self._set(**{name: None if unused else _as_given(lists[-1])})
        self._set(_laws=tuple(lists))
        if self._retention == 1:
            work, gain, loss = (np.array([law.mean() for law in laws]) for laws in lists)
            self._require_stable(
                work + chance * gain, (1 - chance) * loss, "decay is 0", "raise decay"
            )

    @property
    def _retention(self) -> float:
        return math.exp(-self.decay * self.period)

    def _arguments(self) -> dict[str, Any]:
        keys = ("transitions", "service", "period", "decay", "up_probability", "up", "down")
        given = {name: getattr(self, name) for name in keys}
        return {**{k: v for k, v in given.items() if v is not None}, **self._named}

    def _step(self, tol: float) -> Step:
        service, up, down = self._laws
        kept = self._retention if self._retention > 1e-100 else 0.0
        return shot_noise_step(self.transitions, kept, service, self.up_probability, up, down)

    def _recursion(self) -> Recursion:
        plain, shape = (
            _simulation.recursion(self.transitions, self._laws[0], self._retention),
            self.transitions.shape,
        )
        up, down = (
            np.broadcast_to(_simulation.enlist(plain.laws, laws), shape) for laws in self._laws[1:]
        )
        return plain._replace(
            share=self._retention, rising=np.full(shape, self.up_probability), up=up, down=down
        )


class WaitDependentQueue(WorkloadModel):
    """A queue in which a customer who has waited gets a shorter service:

        W' = [W + [S - slope · W]⁺ - A]⁺.

    A Markov chain with these `transitions` moves once for each customer. S has the law `service` of
    the customer's state. A has the law `interarrival` of the next state, or of the transition if it
    is a table. With a positive `slope` the queue is stable at any load. See Dimitriou (2024),
    section 6.
    """

    _name = "wait_dependent"
    service: Any
    interarrival: Any
    slope: float
    _input: Times

    def __init__(
        self,
        transitions: ArrayLike,
        service: Any,
        interarrival: Any,
        slope: float,
        *,
        states: Sequence[str] | None = None,
    ):
        self._settle(checks.transition_matrix(transitions), states)
        size = len(self.states)
        laws, gaps = (
            law_list(service, "service", size),
            LawTable.read(interarrival, "interarrival", size, "entered"),
        )
        self._set(
            service=_as_given(laws), interarrival=gaps.given(), slope=checks.number(slope, "slope")
        )
        self._set(_input=Times(laws, TabledArrivals(self.transitions, gaps)))
        work, gap = self._input.mean_rise_and_fall()
        if self.slope == 0:
            self._require_stable(work, gap, "slope is 0", "raise the slope")
        elif self.stationary @ gap == 0:
            raise ModelError(
                "interarrival is always 0, so no work ever drains; give it a positive mean"
            )
        else:
            self._set(_drain=float(self.stationary @ gap))

    def _arguments(self) -> dict[str, Any]:
        keys = ("transitions", "service", "interarrival", "slope")
        return {**{name: getattr(self, name) for name in keys}, **self._named}

    def _step(self, tol: float) -> Step:
        return replace(self._input.step(1.0, tol), slope=self.slope)

    def _recursion(self) -> Recursion:
        return self._input.recursion(1.0)._replace(slope=self.slope)
