"""A finite t with speeds that differ by state.

The work done by time t is then random, so ages in work and in time part ways. A Laplace transform
in t brings back an equation in work alone, and Euler's method (Abate and Whitt 1995) inverts it.
"""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.euler import AVERAGED, Line, euler_gap, euler_mean
from semiq.laws._remaining import lasting
from semiq.models._engine.swing import FEWEST_TERMS
from semiq.models._occupancy.methods._horizon import window
from semiq.models._occupancy.methods._route import Points, TimedRoute
from semiq.models._occupancy.methods._stops import stays_finite

_DAMPING = 16, 25  # less would let later times in, and more would leave only rounding
_DENSEST = 4  # points for each term, which magnify rounding about 20 times
_MOST_GROWTH = 8  # of an exponent by t; the inversion also sees the time 3t
_VALUE_GROWTH = 5  # the same where the value is wanted, and not a Taylor term
_OF_CONJUGATE = 2  # a jump J moves its sums by about J / 3, and the value by J / 2
_NOISE = 0.02  # of an error: rounding, which differs at every θ however flat the transform is


class InvertedRoute(TimedRoute):
    """A route that computes the Laplace transform in t."""

    usual_terms: int  # the most that are spent on a sum that may never settle
    most_terms: int  # and on one that is known to need them

    @abstractmethod
    def resolvent(self, theta: Array, eta: Array, tol: float) -> Estimate:
        """∫ exp(-ηt) E[exp(-θΛ(t)); state] dt, for pairs (θ, η)."""

    @property
    def _most(self) -> float:
        """A bound on the mean count given the path, at all the times up to t."""
        return self.problem.bounds[1] + self.problem.initial

    @cached_property
    def _lasting_growth(self) -> float:
        """A growth at which the transform is finite for all t, or 0 if the bound on Λ serves.

        With stops of service that bound is all the arrivals by t, which is no guide at a late t.
        """
        problem = self.problem
        if not problem.piling.any():
            return 0.0
        growth = _MOST_GROWTH / (problem.served[1] + problem.typical + problem.initial or 1)
        while growth > _VALUE_GROWTH * _MOST_GROWTH / self._most:
            if stays_finite(problem, growth):
                return growth
            growth /= 1.5
        return 0.0

    @property
    def is_confined(self) -> bool:
        return not self._lasting_growth

    def radius(self, order: int) -> float:
        return self._lasting_growth or min(order, _MOST_GROWTH) / self._most

    @property
    def steepest(self) -> float:
        return self._lasting_growth or _VALUE_GROWTH / self._most

    def varying(self, change: Array) -> Array:
        """The inversion also sees the time 3t, and magnifies rounding."""
        return 3 * change + _NOISE

    def window(self, points: Points) -> float:
        """The work beyond which the past leaves no mark on these points."""
        return window(self.problem, points.shift / 10)

    def _rounding(self, points: Points) -> float:
        """The share of a resolvent that is lost to rounding: a little at each jump followed."""
        problem = self.problem
        time = self.window(points) / problem.speed[problem.speed > 0].min()
        return EPSILON * (8 + min(time, problem.t) * problem.environment.jump_rate / _DAMPING[1])

    def _line(self, points: Points) -> Line:
        damping = float(np.clip(-math.log(points.tol / 50), *_DAMPING))
        lines = (Line(damping, density) for density in range(1, _DENSEST))
        allowed = max(10 * points.tol, Line(damping).magnification * 32 * EPSILON)
        enough = (line for line in lines if line.magnification * self._rounding(points) <= allowed)
        return next(enough, Line(damping, _DENSEST))

    def _turning_terms(self, points: Points) -> float:
        """While the system fills, exp(-θΛ(t)) turns with t until it is damped."""
        problem = self.problem
        kept = float(problem.service.sf(problem.speed.min() * problem.t / 2))
        growth = min(problem.inflow.max() * problem.t * kept, problem.bounds[1])
        if self._lasting_growth:  # larger values of Λ are too rare to count
            growth = min(growth, (_MOST_GROWTH - math.log(points.tol)) / self._lasting_growth)
        damping = np.maximum(points.theta.real.min(axis=1), 1e-100)
        felt = np.minimum(growth, -math.log(points.tol) / damping)
        if present := problem.present:  # and it turns back as those present leave
            works = np.unique(problem.speed) * problem.t
            felt = felt + np.max(present.expected(works / 2) - present.expected(1.5 * works))
        return float((np.abs(points.theta.imag).max(axis=1) * felt).max()) / math.pi

    def _weighted(self, points: Points, line: Line, first: int, stop: int) -> Estimate:
        """These terms of the series and of its conjugate, with errors on the scale of the sum."""
        t, (scaled, weights) = self.problem.t, line.points(first, stop)
        # The function of t is complex, so both halves of the line are needed.
        etas = np.repeat(np.concatenate([scaled, scaled.conj()]) / t, len(points))
        thetas = np.tile(points.theta, (2 * len(scaled), 1))
        found = self.resolvent(thetas, etas, points.tol)
        upper, lower = found.value.reshape(2, len(scaled), len(points), -1) / t
        weights = weights[:, None, None] * ~self._is_first
        # Errors of discretisation are those of a nearby model, and are not magnified.
        error = found.error.reshape(-1, *upper.shape[1:]).max(axis=0) * line.damping / t
        upper, lower = upper * weights, lower * weights.conj()
        return Estimate(np.stack([upper + lower, upper - lower], axis=1), error, found.stop)

    @cached_property
    def _is_first(self) -> Array:
        """By state, whether it is that of the first sojourn alone, with customers present.

        There the work by t is not random, and each step of their service law would be a jump in t.
        """
        is_first = (self.problem.question.start > 0) & bool(self.problem.present)
        return is_first[:1] if self.is_pooled else is_first

    def _within_first(self, points: Points) -> Array:
        """`joint` in those states, in closed form."""
        problem, found = self.problem, np.zeros((len(points), len(self._is_first)), complex)
        if problem.present:
            first, t = np.flatnonzero(self._is_first), np.array([problem.t])
            lasts = problem.sojourns.shares @ [lasting(law, t)[0] for law in problem.sojourns.laws]
            marks = np.exp(-points.theta @ problem.added(first, np.zeros(len(first)), t))
            stayers = problem.present.transform(points.theta[:, 0], problem.speed[first] * t)
            found[:, first] = (problem.question.start * lasts)[first] * marks * stayers
        return found

    def _summed(self, terms: Array, line: Line, count: int) -> tuple[Array, Array, Array]:
        """The value, its gap from nearby sums, and that from the sum of half the terms.

        At a jump the series takes the middle and looks settled, but its conjugate diverges.
        """
        present = self.problem.present
        sums = line.partial_sums(terms[:, : 2 if present and present.is_steep else 1])
        best, weights = euler_mean(sums, count), np.array([1, _OF_CONJUGATE])[: sums.shape[1]]
        near, half = euler_gap(sums, count), np.abs(best - euler_mean(sums, count // 2))
        return best[0], np.tensordot(weights, near, 1), np.tensordot(weights, half, 1)

    def _missed(self, points: Points, count: int) -> Estimate:
        """What so many terms make of the environment's swings and jumps. The value is unused."""
        missed = self.swing.missed(count)
        if not self.is_pooled or missed.error <= points.tol:
            return missed
        return missed._replace(error=np.minimum(missed.error, self.pooled_swing(points, count)))

    def joint(self, points: Points) -> Estimate:
        # A state's own value is yet to be divided by its chance, and the sum is not.
        line, goal = self._line(points), (20 if self.is_pooled else 10) * points.tol
        turning = self._turning_terms(points)
        least = max(FEWEST_TERMS, math.ceil(min(turning, self.most_terms)))
        if (needed := self.swing.terms(goal)) <= self.most_terms:
            least = max(least, int(needed))
        count, terms = least, self._weighted(points, line, 0, least + 1)
        while True:
            best, gap, from_half = self._summed(terms.value, line, count)
            rounding = self._rounding(points) * np.abs(terms.value[:, 0]).max(axis=0)
            if settled := gap.max() <= max(goal, 10 * rounding.max(), terms.error.max()):
                break
            if (
                gap.max()
                <= np.max(self._missed(points, max(2 * count, self.usual_terms)).error) / 3
            ):
                break  # more terms would leave a larger error than this
            more = count if count < self.usual_terms else AVERAGED
            if count + more > max(self.usual_terms, least + 3 * AVERAGED * (least > FEWEST_TERMS)):
                gap += from_half  # a jump near t
                break
            added = self._weighted(points, line, count + 1, count + more + 1)
            stop = added.stop if added.error.max() > terms.error.max() else terms.stop
            values, error = np.concatenate([terms[0], added[0]]), np.maximum(terms[1], added[1])
            count, terms = count + more, Estimate(values, error, stop)
        later = (2 * line.density + 1.0) ** (points.order or 2) * np.abs(best) + 1
        found = Estimate(best, terms.error, terms.stop)
        found = found.widened(math.exp(-line.damping) * later + rounding, Stop.ROUNDING)
        found = found.widened(gap, Stop.CONVERGED if settled else Stop.TERMS_SPENT)
        found = found.widened(*self._missed(points, count)[1:])
        found = found.widened(1.0 if turning > self.most_terms else 0, Stop.TERMS_SPENT)
        factor = np.exp(points.kappa)[:, None]
        return Estimate(
            (best + self._within_first(points)) * factor, found.error * np.abs(factor), found.stop
        )
