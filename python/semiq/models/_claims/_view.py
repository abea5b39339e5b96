"""The moment at which the claims are seen, and the route that suits it."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np

from semiq._errors import ModelError
from semiq._types import Array
from semiq.models._claims import _exponential
from semiq.models._claims._ages import Horizon, sojourn_laws
from semiq.models._claims._events import Events
from semiq.models._claims._lattice import LatticeRoute, offsets
from semiq.models._claims._marks import Answer, Marks, Moments, Transform
from semiq.models._claims._phases import PhaseRoute
from semiq.models._claims._renewal import RenewalRoute
from semiq.models._engine.lattice import common_step
from semiq.models._engine.phases import open_phases

METHODS = ("auto", "product integral", "lattice", "renewal")

Route = PhaseRoute | LatticeRoute | RenewalRoute

_MOST_PHASES = 200  # beyond this, collocation is the faster
_MOST_STEPS = 200_000


class View:
    """Time `t` after a start with each row of `starts` as its law, or the long run if `t` is None.

    `events` are those that marks must be built on: in the long run, the recurrent ones.
    """

    def __init__(self, events: Events, t: float | None, at: str, starts: Array, method: str):
        self.environment = events.environment
        self.events = events.recurrent if t is None else events
        self.t, self.at, self.starts, self._forced = t, at, starts, method != "auto"
        self._phases = self._lattice = None
        environment = self.events.environment
        if method in ("auto", "product integral"):
            phases = open_phases(environment, *(() if self._forced else (_MOST_PHASES,)))
            self._phases = phases and PhaseRoute(self.events, phases)
        if method in ("auto", "lattice") and (step := common_step(sojourn_laws(environment))):
            self._lattice = LatticeRoute(self.events, step)
        if method not in ("auto", "renewal") and not (self._phases or self._lattice):
            needed = "multiples of one step" if method == "lattice" else "phase-type"
            raise ModelError(f"method {method!r} needs sojourns that are {needed}; use 'renewal'")
        self.method = "product integral" if self._phases else "renewal"

    def of(self, events: Events) -> View:
        """The same moment, for events with other sizes or fewer lines."""
        other = copy(self)
        other.events = events
        return other

    @cached_property
    def _renewal(self) -> RenewalRoute:
        return RenewalRoute(self.events)

    def _route(self, marks: Marks, end: float) -> Route:
        if self._phases and end > 0:
            # Batches make the differential equation implicit, which is slow for many points.
            if self._forced or len(marks) == 1 or self._phases.phases.timed.all():
                return self._phases
            self.method = "renewal"
        if self._lattice:
            steps = end / self._lattice.step
            if self.t is None and self.at == "time":
                # Collocation averages over the phase at no cost, if the marks are smooth.
                smooth = len(marks.events.breakpoints) == 0
                steps = (
                    np.inf
                    if smooth
                    else (100 + steps) * 16 * len(offsets(marks.breakpoints(), self._lattice.step))
                )
            if self._forced or steps <= _MOST_STEPS * (10 if len(marks) == 1 else 1):
                self.method = "lattice"
                return self._lattice
        return self._renewal

    def solve(self, marks: Marks, tol: float) -> Answer:
        """Joint with each state at a finite time; given each state seen in the long run."""
        if self.t is None and not self._forced and _exponential.applies(marks):
            values = _exponential.long_run(marks, self.at)
            return Answer(values[None, :, None], 2e-15 * values.max(axis=1)[None], 0)
        with np.errstate(over="ignore", invalid="ignore"):
            horizon = None if self.t is not None else Horizon.of(marks, tol)
            route = self._route(marks, horizon.age if horizon else self.t or 0)
            answer = self._within_reach(route, marks, horizon, tol)
            # Over very many sojourns the product integral loses more to rounding than collocation.
            if (
                isinstance(route, PhaseRoute)
                and not self._forced
                and _excess(answer, marks, tol) > 10
            ):
                stiff = route.rate * (horizon.age if horizon else self.t or 0) > 1e5
                if stiff and len(self.events.environment) <= 12:
                    other = self._within_reach(self._renewal, marks, horizon, tol)
                    if _excess(other, marks, tol) < _excess(answer, marks, tol):
                        answer, self._phases, self.method = other, None, "renewal"
            return answer

    def _within_reach(
        self, route: Route, marks: Marks, horizon: Horizon | None, tol: float
    ) -> Answer:
        """Solve, with fewer atoms in the delays if the route cannot follow them all."""

        def solved(marks: Marks) -> Answer:
            if horizon is None:
                return route.transient(marks, self.t or 0, self.starts, tol)
            return route.long_run(marks, self.at, horizon, tol)

        bins = route.most_atoms(marks) // 2
        if all(len(worth.law._atoms()[0]) <= 2 * bins for worth in marks.events.used):
            return solved(marks)
        fine, rough = (
            solved(marks.on(marks.events.coarsened(n, self.t))) for n in (bins, bins // 2)
        )
        gap = np.abs(fine.values - rough.values).max(axis=(2, 3))
        return Answer(fine.values, fine.error + gap, fine.work + rough.work)

    @cached_property
    def weights(self) -> Array:
        """The probability of each state, for the first start."""
        if self.t is None:
            environment = self.environment
            return environment.time_stationary if self.at == "time" else environment.stationary
        chances = self.solve(Transform(self.events, np.zeros(1)), 1e-11).values[0, 0, 0]
        chances = np.where(chances > 1e-13, chances, 0)
        return chances / chances.sum()

    def transform(self, s: Array, tol: float) -> Answer:
        """`solve` for E exp⟨s, Z⟩, right in proportion however small it is."""
        values, error, work = self.solve(Transform(self.events, s), tol)
        if not np.isfinite(values).all():
            raise ModelError("the transform overflows at this s; use a smaller one")
        small = np.flatnonzero(error[:, 0] > tol * np.abs(values).max(axis=(1, 2, 3)))
        if len(small):
            again, doubt, _ = self.solve(Transform(self.events, s[small], relative=True), tol)
            better = doubt[:, 0] < error[small, 0]
            values[small[better]], error[small[better]] = again[better], doubt[better]
        return Answer(values, error, work)

    def given_state(self, answer: Answer) -> tuple[Array, Array]:
        """Values and their errors as (points, blocks, states of positive weight)."""
        values, error = answer.values[:, :, 0], answer.error[:, :, None]
        if self.t is None:
            return values, np.broadcast_to(error, values.shape)
        seen = self.weights > 0
        return values[..., seen] / self.weights[seen], error / self.weights[seen]

    def joint(self, answer: Answer) -> Array:
        """Values as (points, blocks, starts, states). The long run forgets the start."""
        if self.t is not None:
            return answer.values
        values, weights = answer.values, self.weights
        joint = np.zeros((*values.shape[:2], len(self.starts), len(weights)), values.dtype)
        joint[..., weights > 0] = values * weights[weights > 0]
        return joint

    def moments(self, orders: Sequence[int], falling: bool = False) -> Moments:
        """Marks in a unit that keeps high powers from overflowing."""
        events = self.events
        number = events.numbers(self.t).sum()
        return Moments(events, orders, (events.largest or 1) * max(number, 1), falling)


def _excess(answer: Answer, marks: Marks, tol: float) -> float:
    """The largest error, as a multiple of what was asked."""
    sizes = np.maximum(np.abs(answer.values).max(axis=(2, 3)), 1e-190 if marks.relative else 1)
    return float((answer.error / sizes).max() / tol)
