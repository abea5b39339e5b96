"""The factor that a sojourn without service puts on the transform, and where that is finite."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from semiq._basics.types import Array
from semiq.laws import Law
from semiq.models._occupancy._problem import OccupancyProblem

_LARGEST_FACTOR = 3.0  # that one stop may put on the transform; exponential ones put less than 2
_ROUNDING = 1e-9  # a run that is never left keeps its probability but for this


def _stop_series(law: Law, s: Array, order: int, age: bool) -> Array:
    """E exp(-sT) - 1 as its Taylor polynomial, which exists even where the transform does not."""
    m = np.arange(order + 1)
    logs = (
        law._log_moments(m + age)
        - special.gammaln(m + 1 + age)
        - (math.log(law.mean()) if age else 0)
    )
    terms = np.exp(np.where(np.isfinite(logs), logs - m * math.log(law.mean()), -np.inf))
    return np.polynomial.polynomial.polyval(-s * law.mean(), terms * (m > 0))


def stop_mark(law: Law, s: Array, order: int | None, age: bool = False) -> Array:
    """E exp(-sT) - 1 for the length, or the age, of a sojourn without service."""
    if law.mean() == 0 or not s.any():
        return np.zeros_like(s)
    if order is not None:
        return _stop_series(law, s, order, age)
    tail = law._tail_transform(s.ravel()).reshape(s.shape)
    return tail / law.mean() - 1 if age else -s * tail


def stays_finite(problem: OccupancyProblem, growth: float) -> bool:
    """Whether E exp(growth · Λ) has a bound for all t, with room to spare.

    A run of sojourns that do no work must lose more probability than its stops' factors add.
    """
    branches = problem.branches
    pairs = zip(branches.laws, problem.speed[branches.state], strict=True)
    idle = np.array([law.cdf(0) if speed else 1.0 for law, speed in pairs])
    factors = idle.copy()
    for b in np.flatnonzero(problem.piling[branches.state]):
        law, s = branches.laws[b], growth * problem.rate[branches.state[b]]
        if not s < law._decay_rate() / 2:
            return False
        with np.errstate(over="ignore"):
            factors[b] = min(law._lst(np.array([-s]))[0], _LARGEST_FACTOR)
    kept, grown = (np.abs(np.linalg.eigvals(branches.follows * f)).max() for f in (idle, factors))
    return factors.max() < _LARGEST_FACTOR and grown < (1 + kept) / 2 - _ROUNDING
