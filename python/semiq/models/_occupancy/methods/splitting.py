"""Unequal speeds at a finite t, by steps in time.

With the time r gone and the work u still to be done by t, the transform φ of the past obeys,
by phase or by the age of the sojourn,

    ∂φ/∂r - μ ∂φ/∂u = Qᵀφ - θ λ B̄(u) φ,    φ(0, u) = start · G(u),

where G is the transform of those present who outlast u. The answer is φ(t, 0). Jumps and service
take turns (Strang, 1968), and service is exact over a step, whatever its law. So the steps of a
measured law and a large crowd, which an inversion in time must follow one by one, cost nothing.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import sparse

from semiq._basics.types import Array
from semiq._numerics.edges import merged
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.exponentials import exp
from semiq._numerics.refinement import History, Policy, refine
from semiq.models._engine.atoms import has_positive_atoms
from semiq.models._engine.methods import Cost, Method
from semiq.models._engine.stepping import Stepping, by_age, by_phase
from semiq.models._occupancy._problem import OccupancyProblem
from semiq.models._occupancy._profile import FEW_KINKS
from semiq.models._occupancy.methods import product_integral
from semiq.models._occupancy.methods._route import Points, TimedRoute
from semiq.models._occupancy.methods._transform import TransformSolution

NAME = "splitting"
_FEWEST_STEPS, _MOST_FIRST_STEPS, _SHORT = 8, 128, 50  # the last in parts of t
# Cells of work that the fastest state gains on the slowest in a step: the fewest that make every
# state's gain whole, or else enough for cubics.
_WHOLE_CELLS, _CUBIC_CELLS = range(1, 5), 3
_MOST_WORK = 1.5e8  # numbers for the finest steps: some seconds
_FEWEST_POINTS = 32  # are charged for, as moments ask for a few points many times
_LOOSER = 2  # the gap is the error of the extrapolation before the last
_MOST_KINKS, _PARTS = 50_000, 4  # of G, that its means are exact at; and else its values to a cell
# With more of those present whose fate turns on the path, an inversion in time takes too long.
_CROWD, _CROWD_BY_AGE = 40, 200
_AROUND = 2 / 3  # of t
_OF_GAP = 2  # a rough law's error falls unevenly
_BEYOND = np.array([4, -6, 4, -1.0])  # a cubic's next value, from the nearest four
_ROUNDING = 1e-12
_MOST_GROWTH = 500  # of an exponent, which must not overflow even on a path that cannot be taken
# Of the error's first terms in the step. It is 1 where G jumps at the work done at one speed.
_ORDERS = [(2,), (2, 3), (2, 4), (1, 2)]
_POLICY = Policy(most_rounds=12)


def _has_few_phases(problem: OccupancyProblem) -> bool:
    return product_integral.METHOD.cost(problem) is Cost.LEAST


def _first_steps(problem: OccupancyProblem) -> int:
    """Enough to follow a service, and a phase or the narrowest bulk of a sojourn's law."""
    t = problem.t
    if _has_few_phases(problem):
        pace = -problem.sojourns.timed_phases.generator.diagonal().min()
    else:
        deciles = np.array([law.ppf(np.linspace(0.1, 0.9, 9)) for law in problem.sojourns.laws])
        # Short ones are right on average, but a narrow bulk makes the law all but jump in t.
        felt = (deciles[:, :-1] > t / _SHORT) & (deciles[:, :-1] < 2 * t)
        pace = max(
            0.1 / np.diff(deciles)[felt].min(initial=math.inf), problem.environment.jump_rate
        )
    scales = max(pace * t, problem.works[1] / (problem.service.mean() or math.inf), _FEWEST_STEPS)
    return 2 ** math.ceil(math.log2(min(scales, 2 * _MOST_FIRST_STEPS)))


def _shifted(phi: Array, shift: float, count: int) -> Array:
    """At `count` nodes from `shift` on along the second axis, by cubics between them."""
    if abs(shift - round(shift)) < _ROUNDING:
        return phi[:, round(shift) :][:, :count]
    whole, f = int(shift), shift % 1
    ends = np.tensordot(_BEYOND, phi[:, :4], (0, 1)), np.tensordot(_BEYOND, phi[:, :-5:-1], (0, 1))
    wider = np.concatenate([ends[0][:, None], phi, ends[1][:, None]], axis=1)[:, whole:]
    taps = (
        f * (f - 1) * (2 - f) / 6,
        (f * f - 1) * (f - 2) / 2,
        f * (f + 1) * (2 - f) / 2,
        f * (f * f - 1) / 6,
    )
    found = taps[0] * wider[:, :count]
    for k in range(1, 4):
        found += taps[k] * wider[:, k : k + count]
    return found


def _richardson(values: Array, order: int) -> Array:
    """From values at halved steps, without the term of this order."""
    return values[1:] + np.diff(values, axis=0) / (2**order - 1)


def _extrapolated(latest: Array, steps: int) -> Estimate:
    """From three or four values at halved steps, by the `_ORDERS` that have settled best."""
    possible = (orders for orders in _ORDERS if len(orders) < len(latest) - 1)
    trials = [functools.reduce(_richardson, orders, latest)[-2:] for orders in possible]
    coarse, fine = min(trials, key=lambda two: np.abs(two[1] - two[0]).max())
    rounding = EPSILON * steps * np.abs(fine).max(axis=1, keepdims=True)
    return Estimate(fine, _OF_GAP * np.abs(fine - coarse) + rounding)


class Splitting(TimedRoute):
    """The nodes of work lie evenly between the least and the most that can still be done."""

    name = NAME

    def __init__(self, problem: OccupancyProblem):
        super().__init__(problem)
        speed = problem.speed
        gains = (speed - speed.min()) / np.ptp(speed)
        whole = (
            n for n in _WHOLE_CELLS if np.abs(n * gains - np.rint(n * gains)).max() < _ROUNDING
        )
        self._cells = next(whole, _CUBIC_CELLS)
        self._shifts = self._cells * gains
        self._is_rough = bool(problem.present and problem.present.is_steep)

    def radius(self, order: int) -> float:
        return _MOST_GROWTH / self.problem.bounds[1] if self.problem.bounds[1] else math.inf

    def _stepping(self, steps: int, keeps_speed: bool = False) -> Stepping:
        problem = self.problem
        allowed = (problem.speed[:, None] == problem.speed) | (not keeps_speed)
        given = problem.sojourns, problem.question.start, problem.t / steps, allowed
        return by_phase(*given) if _has_few_phases(problem) else by_age(*given, steps)

    def _stayers(self, theta: Array, works: Array) -> Array:
        """(works, points): G or, if it is rough, its mean under a hat as wide as a step's gain."""
        if (present := self.problem.present) is None:
            return np.ones((len(works), len(theta)), complex)
        if not self._is_rough:
            return present.transform(theta, works).T
        kinks = present.kinks(works[-1], _MOST_KINKS)
        even = np.linspace(works[0], works[-1], _PARTS * (len(works) - 1) + 1)
        cuts = merged(even, kinks[kinks > works[0]])
        middles, widths = (cuts[:-1] + cuts[1:]) / 2, np.diff(cuts)
        cell, part = np.divmod((middles - works[0]) / (works[1] - works[0]), 1)
        places = np.append(cell, cell + 1).astype(int), np.tile(np.arange(len(cell)), 2)
        hats = sparse.csr_matrix(
            (np.append(1 - part, part) * np.tile(widths, 2), places), (len(works), len(cell))
        )
        offsets = np.arange(1 - self._cells, self._cells)
        hats = sparse.diags(1 - np.abs(offsets) / self._cells, offsets, (len(works),) * 2) @ hats
        return hats @ present.transform(theta, middles).T / np.asarray(hats.sum(axis=1))

    def _marks(self, points: Points, state: Array, ages: Array, steps: int) -> Array:
        """(ages, points): of a step in each state that ends at each age in work."""
        amounts = self.problem.added(state, ages, np.full(len(ages), self.problem.t / steps))
        return exp(points.kappa / steps - amounts.T @ points.theta.T)

    def _stepped(self, points: Points, stepping: Stepping, stayers: Array, steps: int) -> Array:
        """(states, points), from G at the first nodes."""
        size, (low, high) = len(self.problem.rate), self.problem.works
        phi = stepping.first[: stepping.rows(0), None, None] * stayers
        for step, left in enumerate(range(steps - 1, -1, -1)):
            count, rows = self._cells * left + 1, len(phi)
            ages = np.linspace(low, high, count) * left / steps
            marks = self._marks(points, np.arange(size).repeat(count), np.tile(ages, size), steps)
            served = np.empty((rows, count, len(points)), complex)
            for i, mark in enumerate(marks.reshape(size, count, -1)):
                own = np.flatnonzero(stepping.state[:rows] == i)
                served[own] = _shifted(phi[own], self._shifts[i], count) * mark
            jumps = stepping.between[: stepping.rows(step + 1)] if left else stepping.last
            phi = (jumps[:, :rows] @ served.reshape(rows, -1).view(float)).view(complex)
            phi = phi.reshape(-1, count, len(points))
        return phi[:, 0]

    def _steady(self, points: Points, stepping: Stepping, steps: int) -> Array:
        """The same for the paths that keep one speed, which need no nodes."""
        problem, states = self.problem, np.arange(len(self.problem.rate))
        assert problem.present
        works = problem.speed * problem.t
        stayers = problem.present.transform(points.theta[:, 0], works).T
        phi = stepping.first[:, None] * stayers[stepping.state]
        for left in range(steps - 1, -1, -1):
            marks = self._marks(points, states, works * left / steps, steps)
            phi = (stepping.between if left else stepping.last) @ (marks[stepping.state] * phi)
        return phi

    def _with_steps(self, points: Points, steps: int) -> Array:
        """`joint`, before any extrapolation."""
        low, high = self.problem.works
        works, parts = np.linspace(low, high, self._cells * steps + 1), []
        whole = self._stepping(steps)
        steady = self._stepping(steps, keeps_speed=True) if self._is_rough else None
        for part in points.chunks(len(whole.state) * len(works) / 2):
            stayers = self._stayers(part.theta[:, 0], works)
            found = self._stepped(part, whole, stayers, steps)
            if steady:  # at one speed the work is known, and G must not be averaged
                found -= self._stepped(part, steady, stayers, steps)
                found += self._steady(part, steady, steps)
            parts.append(found.T)
        return np.concatenate(parts)

    def work(self, steps: int) -> float:
        """The numbers that so many steps take for a point."""
        stepping = self._stepping(steps)
        rows = np.array([stepping.rows(step) for step in range(steps)])
        return float(rows @ np.arange(steps, 0, -1)) * self._cells * (1 + self._is_rough)

    def joint(self, points: Points) -> Estimate:
        plain: list[Array] = []

        def extrapolated(steps: int) -> Estimate | None:
            plain.append(self._with_steps(points, steps))
            return _extrapolated(np.array(plain[-4:]), steps) if len(plain) > 2 else None

        def error(found: Estimate | None) -> float | None:
            if found is None:
                return None
            size = max(np.abs(found.value).max(), points.unit or 1e-300)
            return float(found.error.max() / size)

        def halved(found: Estimate | None, history: History[int]) -> int | Stop:
            steps = 2 * history.meshes[-1]
            is_full = self.work(steps) * max(len(points), _FEWEST_POINTS) > _MOST_WORK
            return Stop.MESH_FULL if found is not None and is_full else steps

        first = self.problem.shared(_first_steps)
        found = refine(first, extrapolated, error, halved, _LOOSER * points.tol, _POLICY)
        assert found.last is not None
        return found.last._replace(stop=found.stop)


def _obstacle(problem: OccupancyProblem) -> str | None:
    if problem.is_long_run or problem.one_speed:
        return "it needs unequal speeds and a finite t"
    if has_positive_atoms(problem.sojourns.laws):
        return "it needs sojourn laws without atoms"
    first = problem.shared(_first_steps)
    if first > _MOST_FIRST_STEPS or Splitting(problem).work(4 * first) > _MOST_WORK / 8:
        return "it would take too many steps"
    return None


def _cost(problem: OccupancyProblem) -> Cost:
    """An inversion in time is the more accurate, as long as it converges."""
    if problem.is_long_run or problem.one_speed:
        return Cost.PROHIBITIVE
    # It is slowed by what happens around t or after it, at the least speed that serves.
    work = np.array(
        [problem.speed[problem.speed > 0].min() * problem.t * _AROUND, problem.works[1]]
    )
    is_hard = np.count_nonzero(problem.profile.kinks > work[0]) > FEW_KINKS
    if problem.present:
        earlier, fewest = problem.present.expected(work)
        crowd = _CROWD if _has_few_phases(problem) else _CROWD_BY_AGE
        is_hard |= earlier - fewest > crowd or (problem.present.is_steep and earlier > 0)
    return Cost.LEAST if is_hard else Cost.PROHIBITIVE


def _solve(problem: OccupancyProblem) -> TransformSolution:
    return TransformSolution(Splitting(problem))


METHOD = Method(NAME, _solve, _obstacle, _cost)
