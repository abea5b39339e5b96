"""The moment at which the claims are seen, and the route that suits it."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np

from semiq import _limits
from semiq._errors import ModelError
from semiq._lazy import cached_property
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

METHODS = ("auto", "product-integral", "lattice", "collocation")

Route = PhaseRoute | LatticeRoute | RenewalRoute

_MOST_PHASES = 200  # beyond this, collocation is the faster
_MOST_STEPS = 200_000


class _Routes:
    """The routes that the sojourn laws and `method` allow, each built when it is first needed."""

    def __init__(self, events: Events, method: str):
        self._events, self._method, self.forced = events, method, method != "auto"
        if method not in ("auto", "collocation") and not (self.phases or self.lattice):
            needed = "multiples of one step" if method == "lattice" else "phase-type"
            raise ModelError(
                f"method {method!r} needs sojourns that are {needed}; use 'collocation'"
            )

    @cached_property
    def phases(self) -> PhaseRoute | None:
        if self._method not in ("auto", "product-integral"):
            return None
        most = _limits.PHASES if self.forced else _MOST_PHASES
        phases = open_phases(self._events.environment, most)
        return PhaseRoute(self._events, phases) if phases else None

    @cached_property
    def lattice(self) -> LatticeRoute | None:
        if self._method not in ("auto", "lattice"):
            return None
        step = common_step(sojourn_laws(self._events.environment))
        return LatticeRoute(self._events, step) if step else None

    @cached_property
    def renewal(self) -> RenewalRoute:
        return RenewalRoute(self._events)


class View:
    """Time `t` after a start with each row of `starts` as its law, or the long run if `t` is None.

    `events` are those that marks must be built on: in the long run, the recurrent ones.
    """

    def __init__(self, events: Events, t: float | None, at: str, starts: Array, method: str):
        self.environment = events.environment
        self.events = events.recurrent if t is None else events
        self.t, self.at, self.starts = t, at, starts
        self._routes = _Routes(self.events, method)
        self._used: list[str] = []

    def of(self, events: Events) -> View:
        """The same moment, for events with other sizes or fewer lines."""
        other = copy(self)
        other.events = events
        return other

    @property
    def method(self) -> str:
        """The route of the latest solution."""
        return self._used[0]

    def _route(self, marks: Marks, end: float) -> Route:
        routes = self._routes
        if routes.phases and end > 0:
            # Batches make the differential equation implicit, which is slow for many points.
            if routes.forced or len(marks) == 1 or routes.phases.phases.timed.all():
                return routes.phases
        elif routes.lattice:
            steps, kinks = end / routes.lattice.step, marks.events.breakpoints
            if self.t is None and self.at == "time":
                # Collocation averages over the phase at no cost, if the marks are smooth.
                pieces = len(offsets(kinks, routes.lattice.step)) if len(kinks) else np.inf
                steps = (100 + steps) * 16 * pieces
            if routes.forced or steps <= _MOST_STEPS * (10 if len(marks) == 1 else 1):
                return routes.lattice
        return routes.renewal

    def solve(self, marks: Marks, tol: float) -> Answer:
        """Joint with each state at a finite time; given each state seen in the long run."""
        routes = self._routes
        if self.t is None and not routes.forced and _exponential.applies(marks):
            values = _exponential.long_run(marks, self.at)
            return Answer(values[None, :, None], 2e-15 * values.max(axis=1)[None], 0)
        with np.errstate(over="ignore", invalid="ignore"):
            horizon = None if self.t is not None else Horizon.of(marks, tol)
            end = horizon.age if horizon else self.t or 0
            route = self._route(marks, end)
            answer = self._within_reach(route, marks, horizon, tol)
            # Over very many sojourns the product integral loses more to rounding than collocation.
            stiff = isinstance(route, PhaseRoute) and route.rate * end > 1e5 and not routes.forced
            if stiff and len(self.events.environment) <= 12 and _excess(answer, marks, tol) > 30:
                other = self._within_reach(routes.renewal, marks, horizon, tol)
                if _excess(other, marks, tol) < _excess(answer, marks, tol):
                    answer, route = other, routes.renewal
        self._used[:] = [route.name]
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
        chances = self._chances.values[0, 0, 0]
        chances = np.where(chances > 1e-13, chances, 0)
        return chances / chances.sum()

    @cached_property
    def _chances(self) -> Answer:
        nothing = Transform(self.events, np.zeros(1))
        slow = self._route(nothing, self.t or 0) is self._routes.renewal
        return self.solve(nothing, 1e-10 if slow else 1e-13)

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
        values = values[..., seen] / self.weights[seen]
        return values, (error + np.abs(values) * self._chances.error[0, 0]) / self.weights[seen]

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
