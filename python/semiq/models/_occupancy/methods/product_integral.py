"""The transform for phase-type sojourns, as a product integral.

Look back from now and measure the past in work done, u. With the reversed generator Q̃,
μ dg/du = -(Q̃ - θ B̄(u) λ) g and g(∞) = 1; then g(0) is the transform given the phase.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.chains import reversed_chain, stationary
from semiq._numerics.edges import merged
from semiq._numerics.estimate import Estimate
from semiq._numerics.piecewise import Piecewise, by_rows, fit
from semiq._numerics.terms import CONSTANT, Powers, Terms, integrate, step_reason
from semiq.models._engine.methods import Cost, Method
from semiq.models._occupancy._problem import OccupancyProblem
from semiq.models._occupancy.methods._horizon import cut_reason, horizon
from semiq.models._occupancy.methods._in_time import InvertedRoute
from semiq.models._occupancy.methods._route import Points, Route, TimedRoute, minus_unit
from semiq.models._occupancy.methods._transform import TransformSolution

NAME = "product-integral"
_FEW_PHASES, _PHASES_A_STATE = 100, 8  # beyond both, collocation is the faster
_MISFIT_SHARE = 1 / 20  # of `tol`, for the polynomials through the service law's tail
# The steps' errors add up, so each gets its part of `tol`. They are taken to be so many in the long
# run, and one more for each such turn of the exponent; or so many at a finite t.
_FEW_STEPS, _TURN, _TIMED_STEPS = 30, 30, 300
_ORDER, _MOST_KINKS, _MOST_PANELS = 12, 3000, 2000  # of the fit to the transform of those present
_UNEVEN = 10  # the density of the work by t, over that of a uniform law
_FLOOR = 1e-3  # a value below this share of the largest is not held to digits of its own
# An inversion in time magnifies errors. Those of implicit steps are far below their estimate.
_EXPLICIT_TOL, _IMPLICIT_TOL = 1e-14, 1e-10


class OnPhases(Route):
    name = NAME

    def __init__(self, problem: OccupancyProblem):
        super().__init__(problem)
        self.phases = phases = problem.sojourns.timed_phases
        self.mass = problem.speed[phases.state]
        self.own = np.arange(len(self.mass))

    def fitted(self, end: float, points: Points) -> tuple[Piecewise, Array]:
        """The profile from the age `end` to now, and by point the error that its misfit causes."""
        problem = self.problem
        least = max(problem.mean_level, 1e-100 / end)
        if problem.t < math.inf:
            least = max(least, problem.bounds[1] / problem.exposure)
        levels = np.maximum(problem.densities.max(axis=0), least)[:, None]
        fitted = self.profile.fitted(end, _MISFIT_SHARE * points.shift / levels.max())
        misfit, heights = fitted.misfit(), np.abs(fitted.coefficients[..., 0])
        shift = (levels * misfit).sum(axis=0) * fitted.widths
        # A path that feels a panel's error in full is damped by that panel's own share of Λ.
        if problem.part is None:
            misfit, heights = misfit.sum(axis=0, keepdims=True), heights.sum(axis=0)
        share = (misfit / np.maximum(heights, 1e-300)).max(axis=0)
        damping = np.maximum(points.theta.real.min(axis=1, keepdims=True), 1e-100)
        errors = np.minimum(shift, share / damping).sum(axis=1) * np.abs(points.theta).max(axis=1)
        return fitted.mirrored(), errors

    def rates(self, fitted: Piecewise, theta: Array, spread: Array) -> Powers:
        """By state, the rate spread · μ B̄(u) - λ Σ_k θ_k b_k(u) at which the transform grows."""
        problem, series = self.problem, fitted.powers
        weights = spread[:, None, None] * problem.speed[:, None] - theta[:, None] * problem.inflow
        rates = by_rows(weights, series.reshape(len(series), -1))
        return Powers(fitted.edges, rates.reshape(*rates.shape[:2], *series.shape[1:]))

    def cells(self, fitted: Piecewise) -> int:
        return fitted.coefficients[0].size * len(self.problem.rate)


class PhaseLongRun(OnPhases):
    @property
    def steepest(self) -> float:
        return self.radius(10**9)  # the limit of high orders

    def radius(self, order: int) -> float:
        # Without service, exp(-θΛ) can grow faster than the environment leaves.
        stopped = self.mass == 0
        rates = self.problem.rate[self.phases.state[stopped]]
        if not rates.any():
            return math.inf
        stays = np.linalg.solve(-self.phases.generator[np.ix_(stopped, stopped)], np.diag(rates))
        return order / (order + 3) / np.abs(np.linalg.eigvals(stays)).max()

    def transform(self, points: Points) -> Estimate:
        problem, phases, unit = self.problem, self.phases, points.unit
        end, cut = horizon(problem, points.shift / 4)
        fitted, misfit = self.fitted(end, points)
        law = stationary(phases.generator)
        terms = Terms().add_matrix(reversed_chain(phases.generator, law))
        terms.add(self.own, self.own, 1, phases.state)
        terms.add(self.own, len(self.own), unit, phases.state)
        tail = self.profile.beyond(np.array([end]))[:, 0]
        joint = (law[:, None] * phases.seen(problem.at))[:, phases.seen(problem.at).any(axis=0)]
        readout, values, errors = joint / joint.sum(axis=0), [], []
        for part in points.chunks(self.cells(fitted)):
            spread = part.kappa / problem.exposure
            far = spread * tail.sum() - problem.mean_level * part.theta @ tail
            start = np.repeat(minus_unit(far, unit)[:, None, None], len(self.own), axis=2)
            rates = self.rates(fitted, part.theta, spread)
            steps = _FEW_STEPS + part.reach * problem.spread / _TURN
            floor = min(_FLOOR, np.abs(part.theta).max() * problem.typical) * unit or 1e-300
            y, error = integrate(
                terms, rates, start, tol=points.tol / steps, floor=floor, mass=self.mass
            )
            values.append(y[:, 0, 0] @ readout)
            errors.append(error * np.maximum(np.abs(y[:, 0, 0]).max(axis=1), floor))
        found = np.concatenate(values)
        size = np.maximum(np.abs(found + unit), unit)
        stepped = np.concatenate(errors)[:, None] + misfit[:, None] * size
        shift = cut * np.abs(points.theta).max(axis=1)
        whole = Estimate(found, stepped, step_reason(stepped / size, points.tol))
        return whole.widened(shift[:, None] * size, cut_reason(shift, points.tol))


class PhaseOneSpeed(OnPhases, TimedRoute):
    """At one speed the ages in work are known, and the law of the phase is carried forward."""

    def joint(self, points: Points) -> Estimate:
        problem, phases = self.problem, self.phases
        start = problem.question.start @ phases.entries
        fitted, misfit = self.fitted(problem.speed[0] * problem.t, points)
        terms = Terms().add_matrix(phases.generator.T).add(self.own, self.own, 1, phases.state)
        values, errors = [], []
        for part in points.chunks(self.cells(fitted)):
            growth = self.rates(fitted, part.theta, part.kappa / problem.exposure)
            starts = start[None, None].repeat(len(part), 0)
            y, error = integrate(
                terms, growth, starts, tol=points.tol / _TIMED_STEPS, floor=1e-300, mass=self.mass
            )
            values.append(y[:, 0, 0] @ phases.seen("time"))
            errors.append(error)
        found = np.concatenate(values)
        # Each state's error goes with its own probability, or with its value if that is larger.
        size = np.abs(found)
        if points.theta.any() and points.unit:
            size = np.maximum(size, self.weights)
        size = np.maximum(size, _FLOOR * size.max(axis=1, keepdims=True) * (size > 0))
        shares = np.concatenate(errors) + misfit
        return Estimate(found, shares[:, None] * size, step_reason(shares, points.tol))


class PhaseManySpeeds(OnPhases, InvertedRoute):
    """μ dφ/du = -(Qᵀ - η - θ B̄(u) λ) φ - start G(u), where φ(0) is the resolvent by phase.

    G(u) is the transform of the number of those present who outlast the work u.
    """

    usual_terms, most_terms = 500, 4000

    def resolvent(self, theta: Array, eta: Array, tol: float) -> Estimate:
        problem, phases, size = self.problem, self.phases, len(self.own)
        points = Points(theta, eta, tol)
        # No path that takes less than 2t does more work than this.
        end = min(whole_past := 2 * problem.speed.max() * problem.t, self.window(points))
        fitted, misfit = self.fitted(end, points)
        start = problem.question.start @ phases.entries
        stayers, source, unfitted = None, CONSTANT, np.zeros((len(points), 1))
        if problem.present:
            distinct, row = np.unique(theta[:, 0], return_inverse=True)
            stayers, errors = self._stayers(distinct, -fitted.edges[::-1], tol)
            fitted, source = fitted.on(stayers.edges, _ORDER), len(problem.rate)
            unfitted = errors[row, None] / np.abs(eta[:, None])
        terms = Terms().add_matrix(phases.generator.T).add(self.own, size, start, source)
        terms.add(self.own, self.own, 1, phases.state)
        values, step_tol = [], _EXPLICIT_TOL if self.mass.all() else _IMPLICIT_TOL
        for part in points.chunks(self.cells(fitted) + size**2):
            rates = self.rates(fitted, part.theta, np.zeros(len(part)))
            rates.powers[..., 0] -= part.kappa[:, None, None]
            # Starting where φ would stand still stirs up the least oscillation. But a window's last
            # rate would then act over all of t, so before a window there is the discount alone.
            losses = np.repeat(-part.kappa[:, None], size, axis=1)
            if end == whole_past:
                signs = (-1.0) ** np.arange(rates.powers.shape[-1])
                losses = rates.powers[:, phases.state, 0] @ signs
            oldest = losses[..., None] * np.eye(size) + phases.generator.T
            # The generator's rows sum to 0, so the sum of the equations is known without rounding.
            oldest[:, 0] = losses
            inflow = np.append(start.sum(), start[1:])
            far = np.linalg.solve(-oldest, np.tile(inflow[:, None], (len(part), 1, 1)))
            if stayers is not None:
                own = distinct.searchsorted(part.theta[:, 0])
                rates = Powers(rates.edges, np.hstack([rates.powers, stayers.powers[own, None]]))
                far = far * stayers.at_ends()[0][own, :1, None]
            y, _ = integrate(
                terms, rates, far.swapaxes(1, 2), tol=step_tol, floor=1e-300, mass=self.mass
            )
            values.append(y[:, 0, 0] @ phases.seen("time"))
        found = np.concatenate(values)
        return Estimate(found, (misfit + tol / 10)[:, None] * np.abs(found) + unfitted)

    def _stayers(self, theta: Array, edges: Array, tol: float) -> tuple[Piecewise, Array]:
        """G as `fitted` gives the profile, and for each θ its error at the work possible by t."""
        present, (low, high) = self.problem.present, self.problem.works
        assert present is not None
        fitted = fit(
            partial(present.transform, theta),
            merged(edges, present.kinks(edges[-1], _MOST_KINKS)),
            area=tol / 100 * (high - low) / _UNEVEN,
            height=tol / 10,
            order=_ORDER,
            most=_MOST_PANELS,
            guard_edges=True,
        )
        # A panel much narrower than the range of the work holds about that share of it.
        shares = np.minimum(_UNEVEN * fitted.widths / (high - low), 1)
        shares *= (fitted.edges[1:] >= low) & (fitted.edges[:-1] <= high)
        misfit = fitted.misfit()
        return fitted.mirrored(), np.minimum(misfit @ shares, (misfit * (shares > 0)).max(axis=1))


def route(problem: OccupancyProblem) -> OnPhases:
    if problem.is_long_run:
        return PhaseLongRun(problem)
    return (PhaseOneSpeed if problem.one_speed else PhaseManySpeeds)(problem)


def _obstacle(problem: OccupancyProblem) -> str | None:
    return None if problem.sojourns.has_phases() else "it needs sojourn laws that are phase-type"


def _cost(problem: OccupancyProblem) -> Cost:
    few = max(_FEW_PHASES, _PHASES_A_STATE * len(problem.rate))
    return Cost.LEAST if problem.sojourns.has_phases(few) else Cost.PROHIBITIVE


def _solve(problem: OccupancyProblem) -> TransformSolution:
    return TransformSolution(route(problem))


METHOD = Method(NAME, _solve, _obstacle, _cost)
