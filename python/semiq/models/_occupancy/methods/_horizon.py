"""How far back the environment's path must be followed.

Beyond the work U, Λ is given its mean, ρ̄ times the integrated tail of the service law. The error is
then of the size of the tail itself, not of its integral, which keeps heavy tails within reach.
"""

from __future__ import annotations

import math
from itertools import compress

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.estimate import Stop
from semiq.models._occupancy._problem import OccupancyProblem

_NEAR = 300  # mean service times; a horizon within so many is not worth a closer look


def _drift(problem: OccupancyProblem) -> Array:
    """(states, kinds)."""
    return problem.inflow - problem.mean_level * problem.speed[:, None]


def _lead(problem: OccupancyProblem) -> float:
    """The most that whole sojourns add to the excess, on average, after any state."""
    environment = problem.environment
    poisson = environment.stationary - environment.transitions
    poisson.flat[:: len(poisson) + 1] += 1
    try:
        leads = np.linalg.solve(poisson, _drift(problem) * environment.mean_sojourn[:, None])
    except np.linalg.LinAlgError:
        return math.inf
    return 2 * np.ptp(leads, axis=0).max()


def _excess(problem: OccupancyProblem, horizons: Array) -> Array:
    """About the most by which arrivals run ahead of ρ̄ times the work done, within each horizon."""
    branches, drift = problem.branches, _drift(problem)
    # The sojourn under way lasts E T² / E T, or with a heavy tail as long as the horizon allows.
    lasting = np.zeros(len(horizons))
    drifts, speeds = (
        np.count_nonzero(drift[branches.state], axis=1),
        problem.speed[branches.state].tolist(),
    )
    for law, speed in set(compress(zip(branches.laws, speeds, strict=True), drifts)):
        if law.mean() > 0:
            span = horizons / (speed or problem.speed.max())
            capped = 4 * (span[0] + np.cumsum(span * law._stop_loss(span)) / law.mean())
            lasting = np.maximum(lasting, np.minimum(capped, law.moment(2) / law.mean()))
    return _lead(problem) + np.abs(drift).max() * lasting


def _horizons(problem: OccupancyProblem) -> tuple[Array, Array]:
    """Some amounts of work, and the error in Λ of stopping at each, whatever the path."""
    horizons = problem.service.mean() * 2 ** np.arange(0, 60, 0.5)
    with np.errstate(over="ignore", invalid="ignore"):
        tail = problem.service._stop_loss(horizons)
        return horizons, 2 * max(problem.levels.max(), problem.mean_level) * tail


def _mixed_errors(problem: OccupancyProblem) -> Array:
    """The same errors where the environment has time to mix."""
    horizons, errors = problem.shared(_horizons)
    with np.errstate(over="ignore", invalid="ignore"):
        mixed = 2 * _excess(problem, horizons) * problem.service._sf(horizons) * (1 + errors)
    mixed[errors == 0] = 0
    return np.fmin(errors, mixed) if problem.bounded else mixed


def horizon(problem: OccupancyProblem, allowed: float) -> tuple[float, float]:
    """The work U, and the error in Λ of stopping there, which is below `allowed` if it can be."""
    law, (horizons, errors) = problem.service, problem.shared(_horizons)
    if not problem.bounded or errors[horizons <= _NEAR * law.mean()][-1] > allowed:
        errors = problem.shared(_mixed_errors)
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
    left = problem.inflow.max() * problem.t * law._sf(works)
    if not problem.piling.any():
        left = np.minimum(left, problem.levels.max() * law._stop_loss(works))
    end = min(float(works[left <= allowed].min(initial=math.inf)), law._support()[1])
    if problem.present:  # nor do those who stay
        works = problem.works[1] * 2 ** np.arange(-20, 2.0)
        end = max(end, works[problem.present.expected(works) <= allowed].min(initial=math.inf))
    return end
