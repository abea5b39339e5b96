"""How far back the environment's path must be followed.

Beyond the work U, Λ is given its mean, ρ̄ times the integrated tail of the service law. The error is
then of the size of the tail itself, not of its integral, which keeps heavy tails within reach.
"""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.estimate import Stop
from semiq.models._occupancy._problem import OccupancyProblem


def _excess(problem: OccupancyProblem, horizons: Array) -> Array:
    """About the most by which arrivals run ahead of ρ̄ times the work done, within each horizon."""
    environment, branches = problem.environment, problem.branches
    drift = problem.rate - problem.mean_level * problem.speed
    poisson = np.eye(len(drift)) - environment.transitions + environment.stationary
    try:
        lead = 2 * np.ptp(np.linalg.solve(poisson, drift * environment.mean_sojourn))
    except np.linalg.LinAlgError:
        lead = math.inf
    # The sojourn under way lasts E T² / E T, or with a heavy tail as long as the horizon allows.
    lasting = {}
    for i, law in zip(branches.state.tolist(), branches.laws, strict=True):
        if law.mean() > 0 and drift[i] != 0 and (law, problem.speed[i]) not in lasting:
            span = horizons / (problem.speed[i] or problem.speed.max())
            capped = 4 * (span[0] + np.cumsum(span * law._stop_loss(span)) / law.mean())
            lasting[law, problem.speed[i]] = np.minimum(capped, law.moment(2) / law.mean())
    return lead + np.abs(drift).max() * np.max([0 * horizons, *lasting.values()], axis=0)


def horizon(problem: OccupancyProblem, allowed: float) -> tuple[float, float]:
    """The work U, and the error in Λ of stopping there, which is below `allowed` if it can be."""
    law = problem.service
    horizons = law.mean() * 2 ** np.arange(0, 60, 0.5)
    with np.errstate(over="ignore", invalid="ignore"):
        tail = law._stop_loss(horizons)
        errors = 2 * max(problem.levels.max(), problem.mean_level) * tail
        if not problem.bounded or errors[14] > allowed:
            mixed = 2 * _excess(problem, horizons) * law._sf(horizons) * (1 + errors)
            mixed[tail == 0] = 0
            errors = np.fmin(errors, mixed) if problem.bounded else mixed
    k = int((errors <= allowed).argmax() if errors.min() <= allowed else errors.argmin())
    end = law._support()[1]
    return (end, 0.0) if end <= horizons[k] else (float(horizons[k]), float(errors[k]))


def cut_reason(error: Array | float, tol: float) -> Stop:
    """For the error of stopping at a horizon that was to keep it below `tol`."""
    return Stop.CONVERGED if np.max(error) <= tol else Stop.TAIL


def window(problem: OccupancyProblem, allowed: float) -> float:
    """At a finite t, the work beyond which the past adds less than `allowed` to the mean of Λ."""
    law = problem.service
    works = law.mean() * 2 ** np.arange(0, 40, 0.5)
    left = problem.rate.max() * problem.t * law._sf(works)
    if not problem.piling.any():
        left = np.minimum(left, problem.levels.max() * law._stop_loss(works))
    return min(float(works[left <= allowed].min(initial=math.inf)), law._support()[1])
