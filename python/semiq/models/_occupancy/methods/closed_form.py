"""A constant Λ, which makes the count Poisson in every state."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semiq._numerics.estimate import Estimate
from semiq.laws import Deterministic
from semiq.models._engine.methods import Method, choose
from semiq.models._occupancy._poisson import PoissonMixture
from semiq.models._occupancy._problem import OccupancyProblem
from semiq.models._occupancy.methods import collocation, lattice, product_integral


def _state_law(problem: OccupancyProblem) -> Estimate:
    if problem.is_long_run:
        return problem.long_run_chances
    ones, t = np.ones(len(problem.rate)), problem.t
    if t == 0:  # only sojourns of length 0 have ended
        at_once = problem.sojourns.by_transition(lambda law: law.cdf(0))
        instant = problem.environment.transitions * at_once
        visits = np.linalg.solve(np.diag(ones) - instant.T, problem.question.start)
        return Estimate.rounded((visits * (1 - instant.sum(axis=1))).clip(0))
    # Any rates give the same law of the state, and these are the simplest.
    plain = replace(problem, rate=ones / t, speed=ones, service=Deterministic(2 * t), part=None)
    routes = product_integral.METHOD, lattice.METHOD, collocation.METHOD
    return choose(routes, plain).first().chances


def _obstacle(problem: OccupancyProblem) -> str | None:
    if problem.present:
        return "it needs one speed where customers are present"
    low, high = problem.bounds
    return None if low == high else "it needs the same arrivals to a unit of work in every state"


def _solve(problem: OccupancyProblem) -> PoissonMixture:
    return PoissonMixture.single(problem, problem.bounds[1], _state_law(problem))


METHOD = Method(PoissonMixture.method, _solve, _obstacle)
