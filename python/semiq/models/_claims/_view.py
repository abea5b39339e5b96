"""The moment at which the claims are seen, and the route that suits it."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np

from semiq._basics import limits
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, Stop
from semiq.models._claims import _exponential
from semiq.models._claims._ages import Horizon, sojourn_laws
from semiq.models._claims._events import Events
from semiq.models._claims._lattice import LatticeRoute, offsets
from semiq.models._claims._marks import Answer, Marks, Moments, Transform
from semiq.models._claims._phases import PhaseRoute
from semiq.models._claims._renewal import RenewalRoute
from semiq.models._engine.lattice import common_step
from semiq.models._engine.phases import open_phases
from semiq.models._engine.swing import Swing

METHODS = ("auto", "product-integral", "lattice", "collocation")

Route = PhaseRoute | LatticeRoute | RenewalRoute

_MOST_PHASES = 200  # beyond this, collocation is the faster
_MOST_STEPS = 200_000
_CLOSED_FORM = 2e-15  # its sums have no negative term
_SWING_TOL = 1e-11  # a tenth of what the law of the state is solved to
_NEVER = 1e-13  # a state less likely than this has no column


class _Routes:
    """The routes that the sojourn laws and `method` allow, each built when it is first needed."""

    def __init__(self, events: Events, method: str, swing: Swing):
        self._swing = swing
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
        most = limits.PHASES if self.forced else _MOST_PHASES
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
        return RenewalRoute(self._events, self._swing)


class View:
    """Time `t` after a start with each row of `starts` as its law, or the long run if `t` is None.

    `events` are those that marks must be built on: in the long run, the recurrent ones.
    """

    def __init__(self, events: Events, t: float | None, at: str, starts: Array, method: str):
        self.environment = events.environment
        self.events = events.recurrent if t is None else events
        self.t, self.at, self.starts = t, at, starts
        self._swing = Swing(self.environment, starts.mean(axis=0), t or 0, _SWING_TOL)
        self._routes = _Routes(self.events, method, self._swing)
        self._used: list[str] = []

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
        other._routes, other._used = copy(self._routes), []
        if "renewal" in vars(self._routes):
            other._routes.renewal = copy(self._routes.renewal)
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
        answer = self._solve(marks, tol)
        if self.t and self.method == RenewalRoute.name:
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
        if self._swing.is_plain or self._unmarked.stop is not Stop.PERIODIC:
            return 0.0
        return float(self._unmarked.error.max())

    def _solve(self, marks: Marks, tol: float) -> Answer:
        routes = self._routes
        if self.t is None and not routes.forced and _exponential.applies(marks):
            values = _exponential.long_run(marks, self.at)
            return Answer(
                values[None, :, None], _CLOSED_FORM * values.max(axis=1)[None], 0, Stop.ROUNDING
            )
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
        whole = Estimate(fine.values, fine.error, fine.stop).widened(gap, Stop.ATOMS)
        return Answer(fine.values, whole.error, fine.work + rough.work, whole.stop)

    @cached_property
    def chances(self) -> Estimate:
        """The probability of each state, over the starts."""
        if self.t is None:
            environment = self.environment
            law = environment.time_stationary if self.at == "time" else environment.stationary
            return Estimate.rounded(law)
        found = self._unmarked
        if found.error.max() > 1e3 * _SWING_TOL:
            found = self._swing.improved(found)
        seen = np.where(found.value > _NEVER, found.value, 0)
        weights = seen / seen.sum()
        return Estimate(weights, found.error + np.abs(weights - found.value), found.stop)

    @property
    def weights(self) -> Array:
        return self.chances.value

    @cached_property
    def _unmarked(self) -> Estimate:
        """The law of the state as the route finds it."""
        nothing = Transform(self.events, np.zeros(1))
        slow = self._route(nothing, self.t or 0) is self._routes.renewal
        values, error, _, stop = self._solve(nothing, 1e-10 if slow else 1e-13)
        found = Estimate(values[0, 0].mean(axis=0), np.full(values.shape[-1], error[0, 0]), stop)
        return self._swing.checked(found) if slow and self.t else found

    def transform(self, s: Array, tol: float) -> Answer:
        """`solve` for E exp⟨s, Z⟩, right in proportion however small it is."""
        values, error, work, stop = self.solve(Transform(self.events, s), tol)
        # Batches can make it infinite, where the equations go on to give a finite number below 1.
        grows = ((s.imag == 0) & (s.real >= 0)).reshape(len(s), -1).all(axis=1)
        totals = values.real.sum(axis=3) if self.t is not None else values.real.min(axis=3)
        is_short = totals.min(axis=(1, 2)) < 0.5 - error[:, 0]
        if not np.isfinite(values).all() or (grows & is_short).any():
            raise ModelError("the transform overflows or is infinite at this s; use a smaller one")
        small = np.flatnonzero(error[:, 0] > tol * np.abs(values).max(axis=(1, 2, 3)))
        if len(small):
            again, doubt, _, stop = self.solve(Transform(self.events, s[small], relative=True), tol)
            better = doubt[:, 0] < error[small, 0]
            values[small[better]], error[small[better]] = again[better], doubt[better]
        return Answer(values, error, work, stop)

    def given_state(self, answer: Answer) -> Estimate:
        """Of shape (points, blocks, states of positive weight)."""
        values, error = answer.values[:, :, 0], answer.error[:, :, None]
        if self.t is None:
            return Estimate(values, np.broadcast_to(error, values.shape), answer.stop)
        weights, doubts, stop = self.chances.mapped(lambda law: law[self.weights > 0])
        values = values[..., self.weights > 0] / weights
        given = Estimate(values, error / weights, answer.stop)
        return given.widened(np.abs(values) * doubts / weights, stop)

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
