"""Choose among the methods, and hand their answers to the shared distribution class."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from semiq._checks import choice
from semiq._errors import ModelError, warn_accuracy
from semiq._lazy import cached_property
from semiq._piecewise import Piecewise, fit
from semiq._types import Array
from semiq.laws._gamma import exponential_rate
from semiq.models._workload._direct import DEEPEST, Direct
from semiq.models._workload._far_tail import FarTail, largest_workloads
from semiq.models._workload._fluid import Fluid
from semiq.models._workload._lattice import Lattice
from semiq.models._workload._question import Mesh, Method, OutOfReach, Question, Tails
from semiq.models._workload._step import Step
from semiq.models._workload._transform import Transform, is_quick
from semiq.results._continuous import ContinuousDistribution, ContinuousSolution

_METHODS: dict[str, Any] = {kind.name: kind for kind in (Transform, Fluid, Lattice, Direct)}
_SHORTFALL = (
    "the law has more atoms, kinks or scales than the method resolves; "
    "ask for a larger tol, or use smoother laws"
)


class Solver:
    """Answers from the first method that meets the tolerance, or else from the best."""

    def __init__(self, step: Step, question: Question, tol: float, method: str | None):
        self.step, self.question, self.tol = step, question, tol
        self._made: dict[str, Method | None] = {}
        self.forced = method is not None and choice(method, "method", ["auto", *_METHODS]) != "auto"
        if self.forced:
            self.names = [str(method)]
            try:
                self._made[self.names[0]] = _METHODS[self.names[0]](step, question, tol)
            except OutOfReach as reason:
                raise ModelError(
                    f"method {method!r} does not apply: {reason}; leave it out"
                ) from None
        elif step.retention == 1 and step.slope == 0:
            self.names = [Fluid.name, Lattice.name, Direct.name]
        elif is_quick(step, question):
            self.names = [Transform.name, Direct.name]
        else:
            self.names = [Direct.name, Transform.name]

    def method(self, name: str) -> Method | None:
        if name not in self._made:
            try:
                self._made[name] = _METHODS[name](self.step, self.question, self.tol)
            except (OutOfReach, np.linalg.LinAlgError) as reason:
                self._made[name], self._reason = None, reason
        return self._made[name]

    def best(self, ask: Callable[[Method], tuple[Any, float]], goal: float) -> tuple[Any, float]:
        answers = []
        for method in filter(None, map(self.method, self.names)):
            value, error = ask(method)
            if error <= goal:
                return value, error
            answers.append((value, error if error == error else math.inf))
        if not answers:
            raise ModelError(f"this model is beyond every method: {self._reason}")
        return min(answers, key=lambda answer: answer[1])

    def transform(self, s: Array, what: str) -> Array:
        if s.real.min() < 0:
            raise ModelError(f"s needs a real part of at least 0, but has {s.real.min():g}")
        values, error = self.best(lambda method: method.transform(s), self.tol)
        warn_accuracy(what, error, 10 * self.tol, _SHORTFALL)
        return values


class _View(ContinuousSolution):
    """One method's tails, given each state."""

    quantity = "workload"
    shortfall = _SHORTFALL

    def __init__(self, whole: WorkloadSolution, source: Tails):
        self.states, self.weights, self.tol = whole.states, whole.weights, whole.tol
        self._whole, self._source, self.relative = whole, source, math.inf

    def sf_and_error(self, x: Array) -> tuple[Array, Array]:
        values, errors = self._source.tails(x)
        return np.clip(self._whole.given_state(values), 0, 1), errors

    def sf(self, x: Array) -> Array:
        return self.sf_and_error(x)[0]

    def error(self) -> float:
        return self._whole.error()

    def relative_error(self) -> float:
        return self.relative

    @cached_property
    def _mesh(self) -> Mesh:
        return self._source.mesh()

    def edges(self) -> Array:
        return self._mesh.edges

    def atoms(self) -> Array:
        return self._mesh.atoms

    def stop_loss(self, x: Array) -> Array:
        beyond = self._whole.given_state(self._mesh.beyond + np.zeros(len(self.states)))
        return super().stop_loss(x) + beyond

    @cached_property
    def survival(self) -> Piecewise:
        if (series := self._mesh.series) is not None:
            seen = self.weights > 0
            return Piecewise(
                series.edges, series.coefficients[seen] / self.weights[seen, None, None]
            )
        floor = self.sf_and_error(self.edges()[-1:])[1][0]
        return fit(
            self._rows, self.edges(), height=max(floor / 10, 1e-300), relative=1e-12, most=200
        )

    def relative_error_down_to(self, tail: float) -> float:
        """The largest error over the probability, where that is above `tail` in some state."""
        edges = self.edges()
        values, errors = self.sf_and_error(edges[1:] * (1 - 1e-10))
        reached = np.append(True, values.max(axis=1)[:-1] >= tail)
        return float((errors / np.maximum(values.min(axis=1), tail))[reached].max())


class WorkloadSolution(ContinuousSolution):
    """The bulk of the law comes cheaply. Tails too small for its error are solved for again."""

    quantity = "workload"
    shortfall = _SHORTFALL

    def __init__(self, solver: Solver, states: tuple[str, ...]):
        self.states, self.weights, self.tol = states, solver.question.mass, solver.tol
        self._solver = solver
        self._moments: dict[tuple[int, float], tuple[Array, float]] = {}

    def given_state(self, joint: Array) -> Array:
        """From an array by state first, joint with it, to one by column last, given it."""
        seen = self.weights > 0
        return joint[seen].T / self.weights[seen]

    @cached_property
    def _main(self) -> tuple[Method, float]:
        solver = self._solver

        # Inversion on a vertical line is slow, and blind to kinks between the points it tries.
        if solver.names[0] == Direct.name and (direct := solver.method(Direct.name)):
            return direct, direct.error
        return solver.best(lambda method: (method, method.error), self.tol)

    @property
    def method(self) -> str:  # type: ignore[override]
        return self._main[0].name

    def error(self) -> float:
        return min(self._main[1], 1.0)

    @cached_property
    def largest(self) -> float:
        return float(largest_workloads(self._solver.step, self._solver.question).max())

    @cached_property
    def _bulk(self) -> _View:
        return _View(self, self._main[0])

    @cached_property
    def _deep(self) -> _View:
        solver = self._solver
        wanted = self.method == Direct.name or (self.method == Transform.name and not solver.forced)
        wanted = wanted and self.error() <= self.tol
        direct = solver.method(Direct.name) if wanted and self.largest == math.inf else None
        return _View(self, direct.deep()) if isinstance(direct, Direct) else self._bulk

    def view(self, tail: float) -> _View:
        """A view that is right to a small share of any probability above `tail`, if one is."""
        relative, view = self._bulk.relative_error_down_to(tail), self._bulk
        if (
            relative > 30 * self.tol
            and (deeper := self._deep.relative_error_down_to(tail)) < relative
        ):
            relative, view = deeper, self._deep
        view = copy.copy(view)
        view.relative = relative
        return view

    def _bulk_sf(self, x: Array) -> tuple[Array, Array]:
        values, errors = self._bulk.sf_and_error(x)
        if self.error() <= self.tol:  # or else the distribution warns
            warn_accuracy("the workload", errors.max(), self.tol, _SHORTFALL)
        return values, errors

    def cdf(self, x: Array) -> Array:
        return 1 - self._bulk_sf(x)[0]

    def sf(self, x: Array) -> Array:
        values, errors = self._bulk_sf(x)
        share = max(1e-5, 1e3 * self.tol)
        coarse = np.flatnonzero(errors > share * values.min(axis=1))
        if len(coarse) and self._deep is not self._bulk:
            deep, deep_errors = self._deep.sf_and_error(x[coarse])
            better = deep_errors < errors[coarse]
            values[coarse[better]], errors[coarse[better]] = deep[better], deep_errors[better]
        if len(coarse) and all(exponential_rate(rise.law) for rise in self._solver.step.rises()):
            worst = (errors / np.maximum(values.max(axis=1), 10 * DEEPEST)).max()
            warn_accuracy("a small tail probability, over itself", worst, 10 * share, _SHORTFALL)
        return values

    def edges(self) -> Array:
        return self._bulk.edges()

    def stop_loss(self, x: Array) -> Array:
        values = self.view(max(self._bulk.sf(x).max(axis=1).min(), DEEPEST)).stop_loss(x)
        return np.where(self._is_infinite(1), math.inf, values)

    def _is_infinite(self, order: int) -> Array:
        return self._far.is_infinite(order)[self.weights > 0]

    @cached_property
    def _far(self) -> FarTail:
        return FarTail(self._solver.step, self._solver.question)

    def moments(self, orders: Array) -> Array:
        rows = []
        for order in orders.tolist():
            values, error = self._moment(order, 10 * self.tol)
            warn_accuracy(
                f"moment {order} of the workload, over itself", error, 10 * self.tol, _SHORTFALL
            )
            rows.append(values)
        return np.array(rows)

    def mean_and_variance(self) -> tuple[Array, Array]:
        means, variances = super().mean_and_variance()
        # A narrow law far from 0 needs more digits of its moments, unless it is a single point.
        spread = np.isfinite(variances) & (variances > 1e-12 * means**2)
        loss = 1 + (means[spread] ** 2 / variances[spread]).max(initial=0)
        if loss > 5:
            (means, first), (squares, second) = (
                self._moment(n, 3 * self.tol / loss) for n in (1, 2)
            )
            variances = np.where(
                spread, np.maximum(squares - np.where(spread, means, 0) ** 2, 0), variances
            )
            what = "the variance of the workload, over itself"
            warn_accuracy(what, loss * (2 * first + second), 10 * self.tol, _SHORTFALL)
        return means, variances

    def _moment(self, order: int, goal: float) -> tuple[Array, float]:
        infinite = self._is_infinite(order)
        if infinite.all():
            return np.full(len(infinite), math.inf), 0.0
        if (order, goal) not in self._moments:
            self._moments[order, goal] = self._solver.best(
                lambda method: method.moment(order, goal), goal
            )
        values, error = self._moments[order, goal]
        return np.where(infinite, math.inf, self.given_state(values)), error

    def lst(self, s: Array) -> Array:
        return self.given_state(self._solver.transform(s, "the transform of the workload"))


class WorkloadDistribution(ContinuousDistribution):
    """The distribution of the workload that a customer finds, which is the customer's wait."""

    _solution: WorkloadSolution

    def _quantiles(self, below: Array, above: Array) -> Array:
        inner = (above > 0) & (below > 0)
        x = np.full(len(above), 0.0 if inner.all() else self._solution.largest)
        x[below == 0] = 0
        if inner.any():
            view = self._solution.view(above[inner].min())
            x[inner] = ContinuousDistribution(view, self._state)._quantiles(
                below[inner], above[inner]
            )
        return x

    def _invert(self, uniforms: Array) -> Array:
        return ContinuousDistribution(self._solution._bulk, self._state)._invert(uniforms)
