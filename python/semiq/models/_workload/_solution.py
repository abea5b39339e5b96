"""Hand the methods' answers to the shared distribution class."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, Stop, finite_size
from semiq._numerics.piecewise import Piecewise, fit, gauss_nodes
from semiq._numerics.tolerances import FOUR_DIGITS, MOMENT, QUANTILE
from semiq.models._engine.methods import Choice, Cost, choose
from semiq.models._workload._far_tail import HeavyTail
from semiq.models._workload._problem import WorkloadProblem, least_moments, positive
from semiq.models._workload._support import workload_range
from semiq.models._workload.methods import METHODS, direct
from semiq.models._workload.methods._answers import Answers, TailMesh, Tails, relative_error
from semiq.models._workload.methods.direct import Direct
from semiq.models._workload.methods.enumeration import Enumeration
from semiq.models._workload.methods.transform import TransformTails
from semiq.results._curve_reader import ContinuousSolution
from semiq.results._curves import NARROW, cancellation
from semiq.results._solution import variance_from


def transform_of(choice: Choice[WorkloadProblem, Answers], s: Array) -> Estimate:
    """By state, and joint with it."""
    if s.real.min() < 0:
        raise ModelError(f"s needs a real part of at least 0, but has {s.real.min():g}")
    question = choice.problem.question
    sizes = positive(question.mass)[:, None] if question.ratio is None else 1
    return choice.best(
        lambda answers: answers.transform(s),
        lambda found: np.max(found.error / sizes),
        question.tol,
    )


def choose_for(problem: WorkloadProblem) -> Choice[WorkloadProblem, Answers]:
    """Each quantity comes from the first method that meets the tolerance, or else from the best."""
    choice = choose(METHODS, problem)
    if choice.named:  # some obstacles show only while solving
        choice.first()
    return choice


class _MethodTails(ContinuousSolution):
    """One method's tails, given each state."""

    quantity = "workload"

    def __init__(self, whole: WorkloadSolution, source: Tails):
        self.states, self.chances, self.tol = whole.states, whole.chances, whole.tol
        self._whole, self._source = whole, source

    def raw_tails(self, x: Array) -> Estimate:
        values, errors, stop = self._source.tails(x)
        return Estimate(np.clip(self._whole.given_state(values), 0, 1), errors[:, None], stop)

    def sf(self, x: Array) -> Array:
        return self.raw_tails(x).value

    def sf_errors(self, x: Array, tails: Array) -> Array:
        return self._source.tails(x).error[:, None]

    def accuracy(self) -> Estimate:
        return self._whole.accuracy()

    def moments(self, orders: Array) -> Estimate:
        return self._whole.moments(orders)

    @cached_property
    def _mesh(self) -> TailMesh:
        return self._source.mesh()

    def edges(self) -> Array:
        return self._mesh.edges

    def atoms(self) -> Array:
        return self._mesh.atoms

    @property
    def steps(self) -> Array | None:
        return self._mesh.edges if self._mesh.are_steps else None

    @property
    def ripples(self) -> bool:
        return self._whole.method == Direct.name or self is not self._whole.bulk

    def beyond(self, order: int, start: Array) -> Estimate:
        if order > 1 or self._mesh.beyond is None:
            return super().beyond(order, start)
        beyond = self._mesh.beyond.mapped(self._whole.given_state)
        beyond = beyond.replaced(self._whole.is_infinite(1), Estimate(math.inf, 0.0))
        return beyond.mapped(lambda row: np.tile(row, (len(start), 1)))

    def stop_loss(self, x: Array) -> Estimate:
        found, mesh = super().stop_loss(x), self._mesh
        if mesh.series is None or not mesh.others:
            return found
        # Two solves may agree by chance at one point, but not at all those from its panel on.
        points = gauss_nodes(mesh.edges[:-1], mesh.edges[1:], 4)[0].ravel()
        own, *others = (
            g.antiderivative(from_right=True)(points) for g in (mesh.series, *mesh.others)
        )
        gaps = self._whole.given_state(np.abs(own - others).max(axis=0))
        gaps = np.maximum.accumulate(gaps[::-1], axis=0)[::-1][::4]
        panel = np.searchsorted(mesh.edges[1:-1], x, "right")
        error = (
            3 * mesh.caution * gaps[panel]
            + self.beyond(1, x).error
            + self.accuracy().error * finite_size(found.value)
        )
        return found._replace(error=np.minimum(found.error, error))

    @cached_property
    def survival(self) -> Piecewise:
        if (series := self._mesh.series) is not None:
            seen = self.weights > 0
            return Piecewise(
                series.edges, series.coefficients[seen] / self.weights[seen, None, None]
            )
        floor = self.raw_tails(self.edges()[-1:]).error.item()
        return fit(
            self._rows, self.edges(), height=max(floor / 10, 1e-300), relative=1e-12, most=200
        )

    def relative_error_down_to(self, tail: float) -> float:
        """The largest error over the probability, where that is above `tail` in some state."""
        values, errors, _ = self.raw_tails(self.edges()[1:] * (1 - 1e-10))
        reached = np.append(True, values.max(axis=1)[:-1] >= tail)[: len(values)]
        return float((errors[:, 0] / np.maximum(values.min(axis=1), tail))[reached].max(initial=0))


class WorkloadSolution(ContinuousSolution):
    """The bulk of the law comes cheaply. Tails too small for its error are solved for again."""

    quantity = "workload"

    def __init__(
        self,
        problem: WorkloadProblem,
        states: tuple[str, ...],
        with_tol: Callable[[float], WorkloadSolution],
    ):
        self.states, self.tol = states, problem.tol
        self.chances = Estimate.rounded(problem.question.mass)
        self._problem, self._choice, self._with_tol = problem, choose_for(problem), with_tol
        self._moments: dict[tuple[int, float], Estimate] = {}
        self._views: dict[Tails, _MethodTails] = {}

    def with_tol(self, tol: float) -> WorkloadSolution:
        return self._with_tol(tol)

    def given_state(self, joint: Array) -> Array:
        """From an array by state first, joint with it, to one by column last, given it."""
        seen = self.weights > 0
        return joint[seen].T / self.weights[seen]

    @cached_property
    def _main(self) -> Estimate:
        """Its value is the method that gives the probabilities."""
        return self._choice.best(
            lambda answers: answers.accuracy._replace(value=answers),
            lambda found: found.error,
            self.tol,
            lambda name, cost, best: cost is Cost.LAST_RESORT,
        )

    @property
    def method(self) -> str:  # type: ignore[override]
        return self._main.value.name

    def accuracy(self) -> Estimate:
        return self._main._replace(value=0.0)

    @cached_property
    def _support(self) -> Estimate:
        ends = workload_range(self._problem.step, self._problem.question)
        ends = ends.mapped(lambda by_state: by_state[:, self.weights > 0])
        if ends.stop is Stop.SEARCH and isinstance(self._main.value, Enumeration):
            return ends.or_better(self._main.value.ends())
        return ends

    def support(self) -> Estimate:
        return self._support

    @cached_property
    def bulk(self) -> _MethodTails:
        return _MethodTails(self, self._main.value)

    @cached_property
    def _deep(self) -> _MethodTails:
        wanted = self.method in (Direct.name, TransformTails.name) and self._main.error <= self.tol
        wanted = wanted and np.isinf(self._support.value[1]).any()
        answers = self._choice.solver(direct.METHOD) if wanted else None
        return _MethodTails(self, answers.deep()) if isinstance(answers, Direct) else self.bulk

    def focused(self, tail: float) -> _MethodTails:
        """A view that is right to a small share of any probability above `tail`, if one is."""
        relative, goal = self.bulk.relative_error_down_to(tail), QUANTILE / 3 * self.tol
        if relative <= goal:
            return self.bulk
        answers = self._main.value
        if (
            isinstance(answers, Direct)
            and tail >= direct.BULK_TAIL
            and self._main.error <= self.tol
        ):
            finer = answers.finer(
                lambda level: self._view(level).relative_error_down_to(tail), goal
            )
            if finer is not None:
                return self._view(finer)
        return self._deep if self._deep.relative_error_down_to(tail) < relative else self.bulk

    def _view(self, source: Tails) -> _MethodTails:
        return self._views.setdefault(source, _MethodTails(self, source))

    def sf(self, x: Array) -> Array:
        return self.bulk.sf(x)

    def raw_tails(self, x: Array) -> Estimate:
        return self.bulk.raw_tails(x)

    def cdf(self, x: Array) -> Estimate:
        return self.bulk.cdf(x)

    def tails(self, x: Array) -> Estimate:
        found = self.bulk.tails(x)
        coarse = found.error[:, 0] > max(FOUR_DIGITS / 10, 1e3 * self.tol) * found.value.min(axis=1)
        if not coarse.any() or self._deep is self.bulk:
            return found
        values, errors = found.value.copy(), found.errors.copy()
        rough = Estimate(values[coarse], errors[coarse])
        values[coarse], errors[coarse], _ = rough.or_better(self._deep.tails(x[coarse]))
        return Estimate(values, errors, found.stop)

    @property
    def promises_small_tails(self) -> bool:
        return all(rise.law._exponential_rate() for rise in self._problem.step.rises())

    def edges(self) -> Array:
        return self.bulk.edges()

    def atoms(self) -> Array:
        return self.bulk.atoms()

    @property
    def steps(self) -> Array | None:
        return self.bulk.steps

    @property
    def is_discrete(self) -> bool:
        step = self._problem.step
        is_finite = self._problem.question.customer is not None
        return super().is_discrete or (
            is_finite and all(leg.move.is_discrete for leg in step.first + step.second)
        )

    def negligible(self, orders: Array | int) -> Array:
        return least_moments(self._problem.step, self._problem.question, orders)

    def is_infinite(self, order: int) -> Array:
        return self._far.is_infinite(order)[self.weights > 0]

    @cached_property
    def _far(self) -> HeavyTail:
        return HeavyTail(self._problem.step, self._problem.question)

    def moments(self, orders: Array) -> Estimate:
        rows = [self._moment(order, MOMENT * self.tol) for order in orders.tolist()]
        return Estimate.joined(rows, np.array)

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        mean = self._moment(1, MOMENT * self.tol)
        variance = variance_from(mean, self._moment(2, MOMENT * self.tol))
        if (
            relative_error(variance, self.negligible(2) * (mean.value <= self.negligible(1)))
            <= MOMENT * self.tol
        ):
            return mean, variance
        # A narrow law far from 0 needs more digits of its moments, or a sum about its mean.
        loss = 1 + cancellation(mean.value, variance.value)
        if loss > 1 + NARROW:
            mean, variance = self.bulk.centred(mean, variance, self._support.value[0])
        if relative_error(variance) > MOMENT * self.tol and loss < 1 / self.tol:
            mean, square = (self._moment(order, 3 * self.tol / loss) for order in (1, 2))
            variance = variance.or_better(variance_from(mean, square))
        return mean, variance

    def _moment(self, order: int, goal: float) -> Estimate:
        infinite = self.is_infinite(order)
        if infinite.all():
            return Estimate(np.full(len(infinite), math.inf), 0.0)
        if (order, goal) not in self._moments:

            def ask(method: Answers) -> Estimate:
                found = method.moment(order, goal).mapped(self.given_state)
                if (np.isinf(found.value) & ~infinite).any():
                    found = Estimate(found.value, math.inf, Stop.OVERFLOW)
                return found.replaced(infinite, Estimate(math.inf, 0.0))

            best = self._choice.best(
                ask, partial(relative_error, least=self.negligible(order)), goal
            )
            inherited = self._input_error(order) * finite_size(best.value)
            self._moments[order, goal] = best.widened(inherited, Stop.FAINT_TAIL)
        return self._moments[order, goal]

    def _input_error(self, order: int) -> float:
        """The share by which the moments of the laws that decide this one may be off."""
        orders = np.array([order + self._far.drains])
        return max((float(law._moment_errors(orders)[0]) for law in self._far.rises), default=0)

    def lst(self, s: Array) -> Estimate:
        return transform_of(self._choice, s).mapped(self.given_state)
