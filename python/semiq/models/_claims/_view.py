"""Expected products of any marks for one problem, each by the method that suits it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import replace

import numpy as np

from semiq._basics.blas import one_blas_thread
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.tolerances import DEFAULT_TOL
from semiq.models._claims._averaged import can_average
from semiq.models._claims._averaging import Averaging
from semiq.models._claims._events import Events
from semiq.models._claims._marks import Answer, Marks, Moments, Transform
from semiq.models._claims._problem import ClaimsProblem
from semiq.models._claims.methods import METHODS, collocation
from semiq.models._claims.methods._route import AgeRoute, ProductRoute, Task
from semiq.models._claims.methods.collocation import RenewalRoute
from semiq.models._claims.methods.product_integral import PhaseRoute
from semiq.models._engine.methods import Choice, choose

_MANY_POINTS = 100  # whose products are large enough to wake the threads of BLAS
_NEVER = 1e-13  # a state less likely than this has no column
# Over so many sojourns the product integral may lose more to rounding than collocation does, which
# is tried too if the states are few and the error is that many times too large.
_STIFF, _FEW_STATES, _CLEAR_MISS = 1e5, 12, 30
_STATE_TOL, _QUICK_STATE_TOL = 1e-10, 1e-13  # for the law of the state: by collocation, or not


class View:
    """The claims as the problem sees them. The routes are kept, and with them their meshes."""

    def __init__(self, problem: ClaimsProblem):
        self.problem, self.events = problem, problem.events
        self.environment, self.starts = problem.whole.environment, problem.starts
        self.t, self.at, self.is_long_run = problem.t, problem.at, problem.is_long_run
        self._routes: dict[str, ProductRoute | None] = {}
        self._used: list[str] = []
        self._averagings: dict[Hashable, Averaging] = {}
        self._better_ways: dict[Hashable, bool] = {}  # True where averaging did better
        if problem.question.method:  # refuse it now, and not at the first question
            self._choose(self._nothing(problem.tol))

    def _choose(self, task: Task) -> Choice[Task, ProductRoute]:
        return choose(METHODS, task, self._routes)

    def _nothing(self, tol: float) -> Task:
        """With no marks, which leaves the law of the state."""
        return Task(self.problem, Transform(self.events, np.zeros(1)), tol)

    def of(self, events: Events) -> View:
        """The same moment, for events with other sizes or fewer lines."""
        other = copy(self)
        other.events = events
        return other

    def fresh(self) -> View:
        """A view for one question. Solves share their meshes, so each question takes its own view,
        and its answer does not depend on those that came before."""
        _ = self.chances  # every question starts from the mesh that this leaves
        other = copy(self)
        other._routes, other._used = {k: copy(route) for k, route in self._routes.items()}, []
        other._averagings, other._better_ways = {}, {}
        return other

    @property
    def method(self) -> str:
        """The route of the latest solution."""
        return self._used[0]

    def averaging(self, events: Events, tol: float) -> Averaging:
        if (key := (tol, *events.used)) not in self._averagings:
            self._averagings[key] = Averaging(self.problem, events, tol)
        return self._averagings[key]

    def solve(self, marks: Marks, tol: float, averaged: bool = False) -> Answer:
        """Joint with each state at a finite time; given each state seen in the long run.

        The worths are `averaged` if asked, or if that may serve better for a measured delay.
        """
        task = Task(self.problem, marks, tol)
        answer = self._averaged(task) if averaged else self._either_way(task)
        if 0 < self.t < math.inf and self.method == RenewalRoute.name:
            # Panels that average over the environment's cycles do so for any marks.
            own = Estimate(answer.values, answer.error, answer.stop)
            if (slip := self._swing_error) > 0:
                own = own.widened(
                    slip * np.abs(answer.values).sum(axis=3).max(axis=2), Stop.PERIODIC
                )
            answer = answer._replace(error=own.error, stop=own.stop)
        return answer

    @property
    def _swing_error(self) -> float:
        if self.problem.swing.is_plain or self._unmarked.stop is not Stop.PERIODIC:
            return 0.0
        return float(self._unmarked.error.max())

    def _averaged(self, task: Task) -> Answer:
        averaging = self.averaging(task.marks.events, task.tol)
        return averaging.solve(lambda marks: self._solve(replace(task, marks=marks)), task.marks)

    def _either_way(self, task: Task) -> Answer:
        """A second way is tried if the first one misses, and the better is kept for later tasks."""
        events = task.marks.events
        if not (
            events.has_measured_delays
            and task.marks.follows_survival
            and can_average(events, self.t, self.at)
        ):
            return self._solve(task)
        if (key := (len(task.marks) > 1, *events.used)) in self._better_ways:
            return (self._averaged if self._better_ways[key] else self._solve)(task)
        route, atoms = self._choose(task).first(), max(worth.atom_count for worth in events.used)
        are_many = isinstance(route, AgeRoute) and atoms > route.most_atoms(task.marks)
        first, second = (self._averaged, self._solve) if are_many else (self._solve, self._averaged)
        if _excess(answer := first(task), task) <= _CLEAR_MISS:
            return answer
        is_better = _excess(other := second(task), task) < _excess(answer, task)
        self._better_ways[key] = are_many != is_better
        return other if is_better else answer

    def _solve(self, task: Task) -> Answer:
        threads = one_blas_thread() if len(task.marks) > _MANY_POINTS else nullcontext()
        with threads, np.errstate(over="ignore", invalid="ignore"):
            choice = self._choose(task)
            answer = (route := choice.first()).solve(task)
            other = (
                choice.solver(collocation.METHOD) if _is_too_stiff(route, task, answer) else None
            )
            if other and _excess(second := other.solve(task), task) < _excess(answer, task):
                answer, route = second, other
        self._used[:] = [route.name]
        return answer

    @cached_property
    def chances(self) -> Estimate:
        """The probability of each state, over the starts."""
        if self.is_long_run:
            return Estimate.rounded(self.problem.whole.long_run(self.at))
        return self.problem.swing.seen(self._unmarked, DEFAULT_TOL, lambda error: _NEVER)

    @property
    def hides_states(self) -> bool:
        """As for a `Solution`."""
        if self.is_long_run:
            return False
        return self.problem.swing.is_reached((self.weights == 0) & (self._unmarked.value != 0))

    @property
    def weights(self) -> Array:
        return self.chances.value

    @cached_property
    def _unmarked(self) -> Estimate:
        """The law of the state as the route finds it."""
        slow = isinstance(self._choose(self._nothing(_STATE_TOL)).first(), RenewalRoute)
        values, error, _, stop = self._solve(
            self._nothing(_STATE_TOL if slow else _QUICK_STATE_TOL)
        )
        found = Estimate(values[0, 0].mean(axis=0), np.full(values.shape[-1], error[0, 0]), stop)
        return self.problem.swing.checked(found) if slow and self.t else found

    def transform(self, s: Array, tol: float) -> Answer:
        """`solve` for E exp⟨s, Z⟩, right in proportion however small it is."""
        self._check_growth(
            np.broadcast_to(s.real.reshape(len(s), -1).max(axis=0), self.events.sizes.shape[1])
        )
        values, error, work, stop = self.solve(Transform(self.events, s), tol)
        # Batches can make it infinite, where the equations go on to give a finite number below 1.
        grows = ((s.imag == 0) & (s.real >= 0)).reshape(len(s), -1).all(axis=1)
        totals = values.real.min(axis=3) if self.is_long_run else values.real.sum(axis=3)
        is_short = totals.min(axis=(1, 2)) < 0.5 - error[:, 0]
        if not np.isfinite(values).all() or (grows & is_short).any():
            raise ModelError("the transform overflows or is infinite at this s; use a smaller one")
        small = np.flatnonzero(error[:, 0] > tol * np.abs(values).max(axis=(1, 2, 3)))
        if len(small):
            again, doubt, _, stop = self.solve(Transform(self.events, s[small], relative=True), tol)
            better = doubt[:, 0] < error[small, 0]
            values[small[better]], error[small[better]] = again[better], doubt[better]
        return Answer(values, error, work, stop)

    def _check_growth(self, highest: Array) -> None:
        """For the largest Re s in each line."""
        events = self.events
        for line in np.flatnonzero(highest > 0).tolist():
            for worth, size, kinds in events.alike(line):
                log_growth = (
                    -events.discount * worth.law._support()[1] if events.discount < 0 else 0
                )
                s = (
                    highest[line]
                    * events.factors[kinds, line].max()
                    * math.exp(min(log_growth, 600))
                )
                if log_growth == math.inf:
                    raise ModelError(
                        "the transform is infinite for Re s above 0, as a negative discount and "
                        f"the delay {worth.law!r} let a claim grow without bound"
                    )
                if s >= size.law._decay_rate():
                    state = "infinite" if s >= size.law._growth_limit() else "not available"
                    raise ModelError(
                        f"the transform is {state} at this s, for the size {size.law!r}; use a "
                        "smaller one"
                    )

    def given_state(self, answer: Answer) -> Estimate:
        """Of shape (points, blocks, states of positive weight)."""
        values, error = answer.values[:, :, 0], answer.error[:, :, None]
        if self.is_long_run:
            return Estimate(values, np.broadcast_to(error, values.shape), answer.stop)
        weights, doubts, stop = self.chances.mapped(lambda law: law[self.weights > 0])
        values = values[..., self.weights > 0] / weights
        given = Estimate(values, error / weights, answer.stop)
        return given.widened(np.abs(values) * doubts / weights, stop)

    def joint(self, answer: Answer) -> Array:
        """Values as (points, blocks, starts, states). The long run forgets the start."""
        if not self.is_long_run:
            return answer.values
        values, weights = answer.values, self.weights
        joint = np.zeros((*values.shape[:2], len(self.starts), len(weights)), values.dtype)
        joint[..., weights > 0] = values * weights[weights > 0]
        return joint

    def moments(self, orders: Sequence[int], falling: bool = False) -> Moments:
        """Marks in a unit that keeps high powers from overflowing."""
        events = self.events
        events.require_finite(orders)
        number = events.numbers(self.t).sum()
        return Moments(events, orders, (events.largest or 1) * max(number, 1), falling)


def _excess(answer: Answer, task: Task) -> float:
    """The largest error, as a multiple of what was asked."""
    return float((answer.error / task.marks.sizes(answer.values)).max() / task.tol)


def _is_too_stiff(route: ProductRoute, task: Task, answer: Answer) -> bool:
    if not isinstance(route, PhaseRoute) or task.question.method == route.name:
        return False
    is_stiff = route.rate * task.oldest > _STIFF and len(route.environment) <= _FEW_STATES
    return is_stiff and _excess(answer, task) > _CLEAR_MISS
