"""The transform for any sojourn laws, by collocation.

With H(u) the integral of the service law's sf up to u, a past sojourn of length T in state i that
ends at the age u multiplies the transform by exp(-θ ρ_i (H(u + μ_i T) - H(u))), or by
exp(-θ λ_i T B̄(u)) if μ_i = 0.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import geometric, merged, subdivide
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.exponentials import exp, expm1
from semiq._numerics.piecewise import ORDER
from semiq._numerics.terms import CONSTANT, Terms
from semiq.laws import Deterministic, Law
from semiq.models._engine.adaptation import WORTH_LOWERING, adapted, lowered
from semiq.models._engine.ages import age_weights
from semiq.models._engine.collocation import MOST_WEIGHTS, Grid, ending_after
from semiq.models._engine.judges import Collocated, SmoothingJudge
from semiq.models._engine.methods import Method, usual
from semiq.models._engine.swing import DISTANT, FEWEST_TERMS, distance_from_long_run, entries
from semiq.models._occupancy._problem import OccupancyProblem
from semiq.models._occupancy._profile import FEW_KINKS
from semiq.models._occupancy.methods._horizon import cut_reason, horizon
from semiq.models._occupancy.methods._in_time import InvertedRoute
from semiq.models._occupancy.methods._route import Points, Route, TimedRoute, minus_unit
from semiq.models._occupancy.methods._stops import stop_mark
from semiq.models._occupancy.methods._transform import TransformSolution

NAME = "collocation"
_TURN = 8.0  # the most that an exponent may change over one panel
_EASE = 1.4  # a discount on time turns evenly, so a panel can take this much more of it
_MOST_TURNS = 200 * _TURN  # of that discount over a grid, each of whose panels costs every point
_ONE_GRID = 12 * _TURN  # points that turn less share a grid; beyond, each doubling has its own
_PROBES = 4  # the points that a grid is found on
_MOST_TERMS = 1000  # of the inversion in time: about half a minute
_FIRST_SHARE = 0.85  # of the panels that the weights allow; the rest are left for refining
_AGE_RATIO = 2.5  # between the first edges, where the profile is smooth
_SLACK = 1.2  # times `_TURN`, so that a panel that was just cut to it is not cut again
_CUTTING_ROUNDS = 6  # equal parts do not turn equally, so panels are cut more than once
_HOPELESS_TURNS = 2000 * _TURN  # beyond any affordable grid, so cutting would only waste memory
_SMOOTHING = 5  # degrees that a smoothed profile lacks, so that its exponential still fits a panel
_SHRINK = 0.9  # a step in the search for a radius, which then wastes at most a tenth
_FINEST_RESOLVENT = 1e-11  # rounding in the weights allows no more
_FEW_DEPARTURES = 150  # kinks in the chances of those present, that each get an edge
_FADING = 0.25  # of the whole past, by which the inversion has damped an error some million times
_UNFELT = 0.01  # of `tol`, that a swing may do to the sum over the states without being followed
_WHOLE_PAST = 2.5  # times t; the inversion damps what takes longer below its own error


class _OnPanels(Route):
    """Finds a grid on a few of the points, then solves all on it."""

    name = NAME

    @cached_property
    def laws(self) -> list[Law]:
        """By branch, the work done in a sojourn."""
        branches, scaled = self.problem.branches, {}
        keys = list(zip(branches.laws, self.problem.speed[branches.state].tolist(), strict=True))
        for law, speed in dict.fromkeys(keys):
            scaled[law, speed] = law.scaled(speed) if speed else Deterministic(0)
        return [scaled[key] for key in keys]

    @property
    def reads_the_end(self) -> bool:
        """Or a mean over the work done in the sojourn under way, of which a stop has none."""
        return self.problem.at == "transition" or self.problem.has_stops

    @cached_property
    def judge(self) -> SmoothingJudge:
        return SmoothingJudge(self.laws, self.problem.branches.follows, self.reads_the_end)

    @property
    def centre(self) -> float:
        return sum(self.problem.served) / 2

    @cached_property
    def reach(self) -> float:
        panels = _FIRST_SHARE * math.sqrt(2 * MOST_WEIGHTS / len(set(self.laws))) / ORDER
        spread = self.problem.spread / 2
        # κ halves the oscillation but not the damping, so |θ| (1 + |θ| / 2) counts the turns.
        return math.sqrt(1 + 2 * _TURN * panels / spread) - 1 if spread else math.inf

    def beyond(self, ages: Array, order: int) -> Callable[[Array], Array]:
        """The integrated profile, for a grid with edges at these rising ages."""
        if len(self.profile.kinks) <= FEW_KINKS:
            return self.profile.beyond
        return self.profile.smoothed_beyond(ages, order - _SMOOTHING)

    def slopes(self, points: Points, spread: Array) -> Array:
        """(points, states, kinds): the exponent is these times the integrals of the profile."""
        return spread[:, None, None] - points.theta[:, None] * self.problem.densities

    def ages(self, end: float, slopes: Array, pace: float = 0.0, fading: float = math.inf) -> Array:
        """Edges from 0 to `end`, close enough for the exponent and for `pace` times the age.

        Where errors fade with the age, a panel may turn twice as far from the age `fading` on.
        """
        rows = slopes[:, self.problem.speed > 0].reshape(-1, slopes.shape[-1])
        sizes = np.abs(rows)
        steepest = rows[np.append(sizes.argmax(axis=0), sizes.sum(axis=1).argmax())]
        ages = self.profile.edges(end, _AGE_RATIO)
        for _ in range(_CUTTING_ROUNDS):
            turns = np.abs(steepest @ np.diff(self.profile.beyond(ages))).max(axis=0)
            turns = (turns + pace * np.diff(ages)) / (1 + ages[:-1] / fading)
            if turns.max() <= _SLACK * _TURN or turns.sum() > _HOPELESS_TURNS:
                break
            ages = subdivide(
                ages, np.where(turns > _SLACK * _TURN, np.ceil(turns / _TURN), 1).astype(int)
            )
        return ages

    @abstractmethod
    def first_edges(self, points: Points) -> Array: ...

    @abstractmethod
    def solve(self, grid: Grid, points: Points) -> tuple[Array, Array]:
        """The answers (points, columns), and the functions (points, ..., nodes) behind them."""

    def refined(self, points: Points, sizes: Array, floor: float) -> tuple[Estimate, Array]:
        """Answers, and the last grid's edges. Points of very different `sizes` get their own."""
        rank = np.argsort(sizes)
        groups = np.maximum(np.log2(np.maximum(sizes[rank], 1e-300) / _ONE_GRID), 0).astype(int)
        parts = []
        for group in np.unique(groups):
            members = points[rank[groups == group]]
            probes = np.unique(np.linspace(0, len(members) - 1, _PROBES).round().astype(int))
            probe = partial(self._scaled, members[probes], floor)
            grid, error, stop = adapted(probe, self.first_edges(members), self.judge, points.tol)
            edges = grid.edges
            if len(members) > WORTH_LOWERING:
                grid, added = lowered(probe, grid, max(points.tol - error, error / 4))
                error += added
            for part in members.chunks(len(grid.nodes) * self.width, grid.room(self.laws)):
                values = self.solve(grid, part)[0].copy()
                size = np.maximum(np.abs(values).max(axis=1, keepdims=True), floor)
                parts.append(Estimate(values, (error + 1e-14) * size, stop))
            del grid  # and its weights, before the next group's are made
        back = np.argsort(rank)
        return Estimate.joined(parts, lambda rows: np.concatenate(rows)[back]), edges

    def _scaled(self, points: Points, floor: float, grid: Grid) -> Collocated:
        answer, functions = self.solve(grid, points)
        functions = functions.reshape(len(points), -1, functions.shape[-1])
        scales = np.maximum(grid.heights(functions).max(axis=1, keepdims=True), floor)
        sizes = np.maximum(np.abs(answer).max(axis=1, keepdims=True), floor)
        return Collocated(answer, functions, sizes, scales)

    def turns(self, points: Points) -> Array:
        return np.abs(points.theta).max(axis=1) * self.problem.spread

    @property
    def width(self) -> int:
        """The functions that a point needs."""
        return 2 * len(self.laws)


class _LookingBack(_OnPanels):
    """The unknown is the transform of the past beyond the age u = -x, on entering each state."""

    def stop_argument(self, points: Points, ages: Array, state: int) -> Array:
        return self.problem.inflow[state] * points.theta @ self.profile.present(ages)

    def edges_from(self, ages: Array) -> Array:
        kinks = self.profile.kinks
        if 0 < len(kinks) <= FEW_KINKS:
            echoed = -self.judge.echoes(-kinks[kinks <= ages[-1] * (1 + 1e-12)], 0.0)
            ages = merged(ages, echoed[echoed < ages[-1]])
        return 0.0 - ages[::-1]


def _over_the_age(law: Law, grid: Grid, y: Array, potential: Array, unit: float) -> Array:
    """∫ P(T > age) (exp(Φ(0) - Φ(-age)) (unit + y(-age)) - unit) d age, by the nodes' values."""
    weights = age_weights(law, grid)
    reached = slice(np.argmax(weights != 0), None)
    change, y = expm1(potential[:, -1:] - potential[:, reached]), y[:, reached]
    return (y + change * (unit + y)) @ weights[reached]


class GeneralLongRun(_LookingBack):
    def radius(self, order: int) -> float:
        # A cycle of sojourns that do no work must lose more probability than its marks add.
        problem, branches = self.problem, self.problem.branches
        piling, rates = problem.piling[branches.state], problem.rate[branches.state]
        if not piling.any():
            return math.inf
        growth = np.array([law.cdf(0) for law in self.laws])
        loss = 1 - np.abs(np.linalg.eigvals(branches.follows * growth)).max()
        radius = order / max(rates[b] * branches.laws[b].mean() for b in np.flatnonzero(piling))
        while True:
            for b in np.flatnonzero(piling):
                growth[b] = 1 + stop_mark(branches.laws[b], -radius * rates[b, None], order)[0]
            if np.abs(np.linalg.eigvals(branches.follows * growth)).max() <= 1 - loss / (order + 1):
                return radius
            radius *= _SHRINK

    def first_edges(self, points: Points) -> Array:
        end, _ = horizon(self.problem, points.shift / 4)
        return self.edges_from(
            self.ages(end, self.slopes(points, points.kappa / self.problem.exposure))
        )

    def transform(self, points: Points) -> Estimate:
        size = min(1.0, points.reach * self.problem.typical) * points.unit or 1e-300
        found, _ = self.refined(points, self.turns(points), size)
        cut = horizon(self.problem, points.shift / 4)[1] * points.reach
        shift = max(cut, points.tol / 4) * np.maximum(np.abs(found.value), points.unit)
        return found.widened(shift, cut_reason(cut, points.tol))

    def solve(self, grid: Grid, points: Points) -> tuple[Array, Array]:
        problem, branches, unit = self.problem, self.problem.branches, points.unit
        count, spread = len(self.laws), points.kappa / problem.exposure
        beyond, slopes = self.beyond(-grid.edges[::-1], grid.order), self.slopes(points, spread)
        stopped = np.flatnonzero(problem.speed[branches.state] == 0)
        backward = branches.backward(problem.environment.stationary)
        terms = Terms().add_matrix(backward)
        marks = np.empty((len(points), len(stopped), len(grid.nodes)), complex)
        for f, b in enumerate(stopped):
            s = self.stop_argument(points, -grid.inner_nodes + 0.0, branches.state[b])
            marks[:, f] = stop_mark(branches.laws[b], s, points.order)
            terms.add(
                np.arange(len(backward))[:, None],
                np.array([b, count]),
                np.outer(backward[:, b], [1, unit]),
                f,
            )
        tail = beyond(-grid.edges[:1])[:, 0]
        far = minus_unit(spread * tail.sum() - problem.mean_level * points.theta @ tail, unit)
        potentials = slopes @ beyond(np.abs(grid.nodes))
        y = grid.solve(
            self.laws,
            branches.state,
            terms,
            len(backward),
            np.repeat(far[:, None, None], count, axis=2),
            marks=marks,
            potentials=potentials,
            potential_of=np.where(problem.speed[branches.state] > 0, branches.state, -1),
            unit=unit,
        )[0][:, 0]
        if problem.at == "transition":
            return y[:, :, -1], y

        now, current = beyond(np.zeros(1)), branches.current()
        values = np.zeros((len(points), count), complex)
        for b in np.flatnonzero(current.any(axis=0)):
            i, law = branches.state[b], self.laws[b]
            if problem.speed[i] == 0:
                s = self.stop_argument(points, np.zeros(1), i)[:, 0]
                change = stop_mark(branches.laws[b], s, points.order, age=True)
                values[:, b] = y[:, i, -1] + change * (unit + y[:, i, -1])
                continue
            within = _over_the_age(law, grid, y[:, i], potentials[:, i], unit)
            older = far + np.expm1(slopes[:, i] @ (now[:, 0] - tail)) * (unit + far)
            values[:, b] = (within + older * law.stop_loss(-grid.edges[0])) / law.mean()
        return values @ current.T, y


class Settled(GeneralLongRun):
    """A t so late that it is within the share `distance` of the long run.

    Panels from the start on would have to follow every swing that has died since.
    """

    def __init__(self, problem: OccupancyProblem, distance: float):
        super().__init__(problem.asking(t=math.inf))
        self._distance = distance

    def with_tol(self, tol: float) -> Settled:
        return Settled(self.problem.asking(tol=tol), self._distance)

    @property
    def chances(self) -> Estimate:
        return Estimate.rounded(self.problem.weights, self._distance)

    def transform(self, points: Points) -> Estimate:
        found = super().transform(points)
        least = min(points.unit, points.reach * self.problem.typical)
        return found.widened(self._distance * np.maximum(np.abs(found.value), least), Stop.ROUNDING)


def _distance(problem: OccupancyProblem) -> float:
    """From the long run. Stops of service let customers of any age stay."""
    law, slowest = problem.service, problem.speed.min()
    if slowest == 0:
        return math.inf

    def forgotten(ages: Array) -> Array:
        return law._stop_loss(slowest * ages) * max(problem.levels.max(), 1 / law.mean())

    return distance_from_long_run(problem.sojourns, problem.question.start, problem.t, forgotten)


class GeneralManySpeeds(_LookingBack, InvertedRoute):
    """As the long run, with the chain run forward from `start` and a discount η on time.

    `Points.kappa` carries η here.
    """

    usual_terms = 60

    def pooled(self) -> Route | None:
        """Not with customers present, whose first sojourn is left out of the inversion."""
        return None if self.problem.present else GeneralManySpeeds(self.problem, is_pooled=True)

    @cached_property
    def most_terms(self) -> int:
        """Term k turns k π / t in a unit of time, which the panels must follow over the window."""
        problem, unit_circle = (
            self.problem,
            Points(np.full((1, 1), 2), np.zeros(1), _FINEST_RESOLVENT),
        )
        slowest = problem.speed[problem.speed > 0].min()
        turns = math.pi / problem.t * self._end(unit_circle) / slowest / _EASE
        return int(np.clip(_MOST_TURNS / turns, self.usual_terms, _MOST_TERMS))

    def resolvent(self, theta: Array, eta: Array, tol: float) -> Estimate:
        points = Points(theta, eta, max(tol, _FINEST_RESOLVENT), unit=0)
        sizes = self.turns(points) + np.abs(eta) * self.problem.t
        # One grid serves all, and is found on the slowest and the fastest among others.
        ranks = _ONE_GRID * sizes / sizes.max()
        return self.refined(points, ranks, 1 / np.abs(eta).min())[0]

    @property
    def _whole_past(self) -> float:
        """Paths that have done more work take too long to matter at t."""
        return _WHOLE_PAST * self.problem.speed.max() * self.problem.t

    def _end(self, points: Points) -> float:
        return min(self._whole_past, max(self.window(points), self.problem.service.mean()))

    def first_edges(self, points: Points) -> Array:
        problem, end = self.problem, self._end(points)
        pace = np.abs(points.kappa).max() / problem.speed[problem.speed > 0].min() / _EASE
        pace = min(pace, _MOST_TURNS / end)
        ages = self.ages(
            end, self.slopes(points, np.zeros(len(points))), pace, _FADING * self._whole_past
        )
        if present := problem.present:
            ages = merged(ages, present.kinks(end, _FEW_DEPARTURES))
            if not present.is_steep:  # their transform turns as they leave
                turns = np.minimum(-points.reach * np.diff(present.expected(ages)), _MOST_TURNS)
                ages = subdivide(ages, np.maximum(np.ceil(turns / _TURN), 1).astype(int))
        return self.edges_from(ages)

    def _before_window(self, grid: Grid, eta: Array) -> tuple[Array, Array]:
        """Before the window no mark falls, so the chain's own resolvent y∞ holds there.

        Returns by branch y∞ E[exp(-ηT); the sojourn reaches back there], from each node, and the
        same for the age of the sojourn under way.
        """
        problem, state = self.problem, self.problem.branches.state
        etas, where = np.unique(eta, return_inverse=True)
        paces = etas[:, None] / np.where(problem.speed > 0, problem.speed, np.inf)
        within = grid.solve(
            self.laws,
            0 * state,
            Terms(),
            1,
            np.zeros((len(etas), 1, len(state)), complex),
            source=np.ones((len(etas), 1, 1, len(grid.nodes)), complex),
            potentials=-paces[..., None] * grid.nodes,
            potential_of=state,
        )[1][:, 0]
        whole, lasting = np.zeros((2, len(etas), len(state)), complex)
        for b, (law, pace) in enumerate(zip(self.laws, paces.T[state], strict=True)):
            whole[:, b] = law._lst(pace)
            if law.mean() > 0:
                inside = exp(np.outer(pace, grid.nodes)) @ age_weights(law, grid)
                lasting[:, b] = law._tail_transform(pace) - inside
        entering = entries(problem.sojourns, problem.question.start, etas)[0][:, state]
        return (entering[..., None] * (whole[..., None] - within))[where], (entering * lasting)[
            where
        ]

    def solve(self, grid: Grid, points: Points) -> tuple[Array, Array]:
        problem, branches, eta = self.problem, self.problem.branches, points.kappa[:, None]
        beyond = self.beyond(-grid.edges[::-1], grid.order)
        slopes, size = self.slopes(points, np.zeros(len(points))), len(problem.rate)
        slowness = 1 / np.where(problem.speed > 0, problem.speed, np.inf)
        stopped = np.flatnonzero(problem.speed[branches.state] == 0)
        marks = np.empty(
            (len(points), len(stopped) + bool(problem.present), len(grid.nodes)), complex
        )
        if problem.present:
            marks[:, -1] = problem.present.transform(points.theta[:, 0], -grid.inner_nodes + 0.0)
        stayers = len(stopped) if problem.present else CONSTANT
        terms = Terms().add_matrix(branches.onward.T)
        terms.add(np.arange(size), len(self.laws), problem.question.start, stayers)
        for f, b in enumerate(stopped):
            s = eta + self.stop_argument(points, -grid.inner_nodes + 0.0, branches.state[b])
            marks[:, f] = stop_mark(branches.laws[b], s, None)
            terms.add(np.arange(size), b, branches.onward[b], f)
        values = np.zeros((len(points), size), complex)
        marked, source = slopes @ beyond(np.abs(grid.nodes)), None
        if -grid.edges[0] < self._whole_past:
            reaching, lasting = self._before_window(grid, points.kappa)
            factors = exp(marked - marked[..., :1])[:, branches.state]
            source = (branches.onward.T @ (factors * reaching))[:, None]
            under_way = factors[..., -1] * lasting * branches.chance * slowness[branches.state]
            np.add.at(values.T, branches.state, under_way.T)
        potentials = marked - eta[:, None] * np.outer(slowness, grid.nodes)
        y = grid.solve(
            self.laws,
            branches.state,
            terms,
            size,
            np.zeros((len(points), 1, len(self.laws)), complex),
            marks=marks,
            source=source,
            potentials=potentials,
            potential_of=np.where(problem.speed[branches.state] > 0, branches.state, -1),
        )[0][:, 0]
        for i, law, work, chance in zip(
            branches.state, branches.laws, self.laws, branches.chance, strict=True
        ):
            if problem.speed[i] == 0:
                s = (eta + self.stop_argument(points, np.zeros(1), i))[:, 0]
                values[:, i] += chance * law._tail_transform(s) * y[:, i, -1]
            elif law.mean() > 0:
                under_way = _over_the_age(work, grid, y[:, i], potentials[:, i], 0)
                values[:, i] += chance * slowness[i] * under_way
        if self.is_pooled:
            values = values.sum(axis=1, keepdims=True)
        # What an error at the age u does to the answer fades as the discount on the time it takes.
        return values, y * np.exp(eta.real[:, None] * grid.nodes / problem.speed.max()) * problem.t


class GeneralOneSpeed(_OnPanels, TimedRoute):
    """The backward equation in the age x, with a column for each state at time t."""

    reads_the_end = True

    def pooled(self) -> Route:
        return GeneralOneSpeed(self.problem, is_pooled=True)

    @property
    def width(self) -> int:
        return 2 * len(self.laws) * (1 if self.is_pooled else len(self.problem.rate))

    def first_edges(self, points: Points) -> Array:
        end, kinks = self.problem.speed[0] * self.problem.t, self.profile.kinks
        ages = self.ages(end, self.slopes(points, points.kappa / self.problem.exposure))
        echoed = self.judge.echoes(np.append(0, kinks if len(kinks) <= FEW_KINKS else []), end)
        shortest = min(law.mean() or math.inf for law in self.laws)
        edges = merged(ages, echoed, geometric(min(shortest, end) / 2, end, 2))
        edges = merged(edges, self.problem.speed[0] * self.swing.edges())
        if points.theta.any() and self._feels_swing:  # on these the swing was checked
            edges = merged(edges, self._state_law[1])
        return ending_after(edges, end)

    @cached_property
    def _feels_swing(self) -> bool:
        if self.swing.is_plain or not self.is_pooled:
            return not self.swing.is_plain
        widest = Points(np.full((1, 1), 2), np.zeros(1), self.problem.tol)
        return bool(self.pooled_swing(widest, FEWEST_TERMS) > _UNFELT * self.problem.tol)

    @cached_property
    def _state_law(self) -> tuple[Estimate, Array]:
        """And the edges that it needed."""
        if self.is_pooled:
            return GeneralOneSpeed(self.problem)._state_law
        nothing = self.nothing()
        found, edges = self.refined(nothing, np.zeros(1), 1.0)
        return self.swing.checked(found.mapped(lambda rows: rows[0].real)), edges

    def unmarked(self) -> Estimate:
        return self.chances if self.is_pooled else self._state_law[0]

    def joint(self, points: Points) -> Estimate:
        found = self.refined(points, self.turns(points), points.unit or 1e-300)[0]
        if not self.is_pooled or self.swing.is_plain:
            return found
        missed, reason = self.pooled_swing(points, FEWEST_TERMS), Stop.CONVERGED
        if self._feels_swing:
            _, errors, reason = self._state_law[0]
            missed = np.minimum(missed, errors.sum())
        return found.widened(missed * np.abs(found.value), reason)

    def solve(self, grid: Grid, points: Points) -> tuple[Array, Array]:
        problem, branches = self.problem, self.problem.branches
        beyond = self.beyond(grid.edges, grid.order)
        slopes = self.slopes(points, points.kappa / problem.exposure)
        staying = branches.state == np.arange(len(problem.rate))[:, None]
        if self.is_pooled:
            staying = staying.any(axis=0, keepdims=True)
        y, entering = grid.solve(
            self.laws,
            np.arange(len(self.laws)),
            Terms().add_matrix(branches.follows),
            len(self.laws),
            np.tile(staying.astype(complex), (len(points), 1, 1)),
            potentials=-slopes @ beyond(grid.nodes),
            potential_of=branches.state,
        )
        at_t = np.searchsorted(grid.edges, problem.speed[0] * problem.t) * grid.order
        return entering[..., at_t] @ (problem.question.start[branches.state] * branches.chance), y


def _solve(problem: OccupancyProblem) -> TransformSolution:
    if problem.is_long_run:
        return TransformSolution(GeneralLongRun(problem))
    if (distance := _distance(problem)) <= DISTANT * problem.tol:
        return TransformSolution(Settled(problem, distance))
    return TransformSolution((GeneralOneSpeed if problem.one_speed else GeneralManySpeeds)(problem))


METHOD = Method(NAME, _solve, cost=usual)
