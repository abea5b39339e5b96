"""From a problem to the law of the count."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import Estimate
from semiq._numerics.tolerances import MOMENT
from semiq.laws import Law
from semiq.models._engine.first_sojourn import Resumed
from semiq.models._engine.methods import Choice, choose
from semiq.models._engine.question import Question
from semiq.models._engine.sojourns import Sojourns
from semiq.models._occupancy._pooled import Pooled
from semiq.models._occupancy._problem import OccupancyProblem
from semiq.models._occupancy._stayers import Stayers, WithStayers
from semiq.models._occupancy.methods import BY_TRANSFORM, METHODS, gauss_rule, levels
from semiq.models._occupancy.methods._affine import RECURSION, AffineMean
from semiq.models._occupancy.methods._transform import TransformSolution
from semiq.results._tables import TabulatedCount, rounded_logarithms


def from_the_start(
    question: Question, sojourns: Sojourns, rate: Array, speed: Array, laws: Sequence[Law]
) -> TabulatedCount:
    """The count for any start. The arguments are those of `OccupancyProblem.of`."""
    if present := question.present:
        speeds = speed[sojourns.environment.mean_sojourn > 0]
        works = question.t * np.unique([speeds.min(), speeds.max()])
        if len(works) == 1 or not np.ptp(present.staying(works), axis=0).any():
            newcomers = from_the_start(replace(question, present=None), sojourns, rate, speed, laws)
            return WithStayers(newcomers, Stayers.after(present, works[0]))
    elif not question.elapsed or sojourns.is_markov:
        return solve(OccupancyProblem.of(question, sojourns, rate, speed, laws))
    resumed = Resumed(sojourns, question.start, question.elapsed)
    origin, fresh = resumed.origin, replace(question, start=resumed.start, elapsed=0.0)
    laws = [laws[i] for i in origin.tolist()] if len(laws) > 1 else laws
    parts = solve(OccupancyProblem.of(fresh, resumed, rate[origin], speed[origin], laws))
    return Pooled(parts, origin, sojourns.environment.states)


def solve(problem: OccupancyProblem) -> TabulatedCount:
    """Nothing is computed until it is asked for."""
    low, high = problem.bounds
    if high == 0 and not problem.present:  # nobody is present, whatever method was named
        problem = problem.asking(method=None)
    choice = choose(METHODS, problem)
    if choice.named:
        has_recursion = choice.named in (levels.METHOD, gauss_rule.METHOD)
    else:
        has_recursion = low < high and problem.is_long_run and problem.service_rate is not None
    return ExponentialSolution(problem, choice) if has_recursion else choice.first()


def by_transform(problem: OccupancyProblem) -> TransformSolution:
    """From the best method that computes E exp(-θΛ)."""
    return choose(BY_TRANSFORM, problem).first()


class ExponentialSolution(TabulatedCount):
    """Exponential service in the long run, where the moments have a recursion of their own."""

    def __init__(self, problem: OccupancyProblem, choice: Choice[OccupancyProblem, TabulatedCount]):
        self._problem, self._choice, self.tol = problem, choice, problem.tol
        self.states, self.chances = problem.states, problem.long_run_chances
        self.quantity = problem.quantity
        self._log_moments: dict[int, Array] = {}

    def with_tol(self, tol: float) -> TabulatedCount:
        return solve(self._problem.asking(tol=tol))

    @property
    def method(self) -> str:  # type: ignore[override]
        return self._choice.first().method

    def tabulate(self) -> CountTable:
        self._problem.check_load()
        return self._choice.first().table

    @property
    def _affine(self) -> AffineMean:
        return self._problem.shared(AffineMean)

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        mean, variance = self._affine.mean_and_variance
        return self.mean(), Estimate.rounded(mean + variance, 2 * RECURSION)

    def mean(self) -> Estimate:
        return Estimate.rounded(self._affine.mean_and_variance[0], RECURSION)

    def log_factorial_moments(self, orders: Array) -> Estimate:
        if (highest := int(orders.max())) not in self._log_moments:
            self._log_moments[highest] = self._affine.log_moments(highest)
        logs = self._log_moments[highest][orders] + special.gammaln(orders + 1)[:, None]
        return rounded_logarithms(logs, RECURSION * orders[:, None])

    def pgf(self, z: Array) -> Estimate:
        if isinstance(main := self._choice.first(), TransformSolution):
            return main.pgf(z)
        self._problem.check_load()
        # The table ends at exp(-80), which is felt beyond the unit disc and by very small values.
        inside = np.abs(z) <= 1 + 1e-15
        found = main.pgf(np.where(inside, z, 1))
        size = np.where((z.imag == 0) & (z.real >= 0), np.abs(found.value).T, 1).T
        if (unsure := ~inside | (found.error > MOMENT * self.tol * size).any(axis=1)).any():
            again = self._problem.shared(by_transform).pgf(z[unsure])
            values, errors = found.value.astype(complex), np.where(inside, found.error.T, np.inf).T
            own = Estimate(values[unsure], errors[unsure])
            values[unsure], errors[unsure], stop = own.or_better(again)
            found = Estimate(values, errors, stop)
        return found
