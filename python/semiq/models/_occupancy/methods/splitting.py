"""Phase-type sojourns and unequal speeds at a finite t, by steps in time.

With the time r gone and the work u still to be done by t, the transform φ of the past obeys

    ∂φ/∂r - μ ∂φ/∂u = Qᵀφ - θ λ B̄(u) φ,    φ(0, u) = start · G(u),

where G is the transform of those present who outlast u. The answer is φ(t, 0). Jumps and service
take turns (Strang, 1968), and service is exact over a step, whatever its law. So the steps of a
measured law and a large crowd, which an inversion in time must follow one by one, cost nothing.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import linalg, sparse

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import merged
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.exponentials import exp
from semiq._numerics.refinement import History, Policy, refine
from semiq.models._engine.methods import Cost, Method
from semiq.models._occupancy._problem import OccupancyProblem
from semiq.models._occupancy.methods import product_integral
from semiq.models._occupancy.methods._route import Points, TimedRoute
from semiq.models._occupancy.methods._transform import TransformSolution

NAME = "splitting"
_FEWEST_STEPS, _MOST_SCALES = 16, 100  # the latter are sojourns or services within t
# Cells of work that the fastest state gains on the slowest in a step: the fewest that make every
# state's gain whole, or else enough for cubics.
_WHOLE_CELLS, _CUBIC_CELLS = range(1, 5), 3
_MOST_WORK = 1.5e8  # numbers for the finest steps: some seconds
_FEWEST_POINTS = 16  # fewer take as long
_LOOSER = 2  # the gap is the error of the extrapolation before the last
_MOST_KINKS, _PARTS = 50_000, 4  # of G, that its means are exact at; and else its values to a cell
_CROWD = 40  # of those present leave, beyond which an inversion in time is the slower
_OF_GAP = 2  # a rough law's error falls unevenly
_BEYOND = np.array([4, -6, 4, -1.0])  # a cubic's next value, from the nearest four
_ROUNDING = 1e-12
# Of the error's first terms in the step. It is 1 where G jumps at the work done at one speed.
_ORDERS = [(2,), (2, 3), (2, 4), (1, 2)]
_POLICY = Policy(most_rounds=12)


def _scales(problem: OccupancyProblem) -> float:
    jumps = -problem.sojourns.timed_phases.generator.diagonal().min()
    return max(jumps * problem.t, problem.works[1] / (problem.service.mean() or math.inf))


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


class Splitting(TimedRoute):
    """The nodes of work lie evenly between the least and the most that can still be done."""

    name = NAME

    def __init__(self, problem: OccupancyProblem):
        super().__init__(problem)
        self._phases, speed = problem.sojourns.timed_phases, problem.speed
        gains = (speed - speed.min()) / np.ptp(speed)
        whole = (
            n for n in _WHOLE_CELLS if np.abs(n * gains - np.rint(n * gains)).max() < _ROUNDING
        )
        self._cells = next(whole, _CUBIC_CELLS)
        self._shifts = self._cells * gains
        self._is_rough = bool(problem.present and problem.present.has_atoms)

    @cached_property
    def _generators(self) -> list[Array]:
        """Transposed: the whole, and with a rough G also that of the paths that keep one speed."""
        whole, speed = self._phases.generator.T, self.problem.speed[self._phases.state]
        return [whole, whole * (speed[:, None] == speed)] if self._is_rough else [whole]

    def _stayers(self, theta: Array, works: Array) -> Array:
        """(works, points): G or, if it is rough, its mean under a hat as wide as a step's gain."""
        if (present := self.problem.present) is None:
            return np.ones((len(works), len(theta)), complex)
        if not self._is_rough:
            return present.transform(theta, works).T
        kinks, even = (
            present.kinks(works[-1], _MOST_KINKS),
            np.linspace(*works[[0, -1]], _PARTS * (len(works) - 1) + 1),
        )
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

    def _stepped(self, points: Points, steps: int) -> Array:
        """`joint` by so many steps."""
        problem, state, cells = self.problem, self._phases.state, self._cells
        length, (low, high) = problem.t / steps, problem.works
        half = linalg.block_diag(*(linalg.expm(rates * length / 2) for rates in self._generators))
        whole, copies = half @ half, len(self._generators)
        start = np.tile(problem.question.start @ self._phases.entries, copies)
        works = np.linspace(low, high, cells * steps + 1)
        phi = (half @ start)[:, None, None] * self._stayers(points.theta[:, 0], works)
        members = [np.flatnonzero(np.tile(state, copies) == i) for i in range(len(problem.rate))]
        for left in range(steps - 1, -1, -1):
            count = cells * left + 1
            ages = works[:count] - low * (1 - left / steps)
            marks = self._marks(
                points, np.arange(len(members)).repeat(count), np.tile(ages, len(members)), steps
            )
            served = np.empty((len(start), count, len(points)), complex)
            for own, shift, mark in zip(
                members, self._shifts, marks.reshape(len(members), count, -1), strict=True
            ):
                served[own] = _shifted(phi[own], shift, count) * mark
            phi = ((whole if left else half) @ served.reshape(len(start), -1).view(float)).view(
                complex
            )
            phi = phi.reshape(served.shape)
        found = phi[: len(state), 0]
        if self._is_rough:  # at one speed the work is known, and G must not be averaged
            found = (
                found
                - phi[len(state) :, 0]
                + self._steady(points, half[len(state) :, len(state) :], steps)
            )
        return found.T @ self._phases.seen("time")

    def _steady(self, points: Points, half: Array, steps: int) -> Array:
        """(phases, points): the same for the paths that keep one speed, which need no nodes."""
        problem, state = self.problem, self._phases.state
        assert problem.present
        works = problem.speed[state] * problem.t
        phi = (
            problem.present.transform(points.theta[:, 0], works).T
            * (problem.question.start @ self._phases.entries)[:, None]
        )
        for left in range(steps - 1, -1, -1):
            phi = half @ (self._marks(points, state, works * left / steps, steps) * (half @ phi))
        return phi

    def joint(self, points: Points) -> Estimate:
        """By ever more steps, and the extrapolation that has settled best."""
        plain: list[Array] = []
        size = len(self._generators) * len(self._phases.state) * self._cells

        def extrapolated(steps: int) -> Estimate | None:
            plain.append(
                np.concatenate([self._stepped(part, steps) for part in points.chunks(size * steps)])
            )
            if len(plain) < 3:
                return None
            latest = np.array(plain[-4:])
            trials = [
                functools.reduce(_richardson, orders, latest)
                for orders in _ORDERS
                if len(orders) < len(latest) - 1
            ]
            coarse, fine = min(
                (own[-2:] for own in trials), key=lambda two: np.abs(two[1] - two[0]).max()
            )
            rounding = EPSILON * steps * np.abs(fine).max(axis=1, keepdims=True)
            return Estimate(fine, _OF_GAP * np.abs(fine - coarse) + rounding)

        def error(found: Estimate | None) -> float | None:
            if found is None:
                return None
            return float(
                (found.error / np.maximum(np.abs(found.value).max(), points.unit or 1e-300)).max()
            )

        def halved(found: Estimate | None, history: History[int]) -> int | Stop:
            steps = 2 * history.meshes[-1]
            is_full = size * steps**2 / 2 * max(len(points), _FEWEST_POINTS) > _MOST_WORK
            return Stop.MESH_FULL if found is not None and is_full else steps

        first = max(_FEWEST_STEPS, 2 ** math.ceil(math.log2(1 + _scales(self.problem))))
        found = refine(first, extrapolated, error, halved, _LOOSER * points.tol, _POLICY)
        assert found.last is not None
        return found.last._replace(stop=found.stop)

    def unmarked(self) -> Estimate:
        phases, problem = self._phases, self.problem
        law = problem.question.start @ phases.entries @ linalg.expm(phases.generator * problem.t)
        law = np.maximum(law, 0) @ phases.seen("time")
        return Estimate(law, 64 * EPSILON * (1 + _scales(problem)) * (law > 0), Stop.ROUNDING)


def _obstacle(problem: OccupancyProblem) -> str | None:
    if problem.is_long_run or problem.one_speed:
        return "it needs unequal speeds and a finite t"
    if reason := product_integral.METHOD.obstacle(problem):
        return reason
    return "it would take too many steps" if _scales(problem) > _MOST_SCALES else None


def _cost(problem: OccupancyProblem) -> Cost:
    """An inversion in time is the more accurate, as long as it converges."""
    if not problem.present or product_integral.METHOD.cost(problem) is not Cost.LEAST:
        return Cost.PROHIBITIVE
    is_hard = problem.present.has_atoms or np.ptp(problem.staying) > _CROWD
    return Cost.LEAST if is_hard else Cost.PROHIBITIVE


def _solve(problem: OccupancyProblem) -> TransformSolution:
    return TransformSolution(Splitting(problem))


METHOD = Method(NAME, _solve, _obstacle, _cost)
