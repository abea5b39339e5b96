"""The stationary law of a count and a phase, level by level; see level_recursion.hpp."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array
from semiq.kernels._m_matrix import solve_m_matrix
from semiq.kernels.reference._elimination import stationary_law


def _eliminate(rates: Array, inward: Array, outward: Array) -> tuple[Array, Array]:
    """For levels from the farthest in: the mean time in each phase before the first move inward,
    and the rates at which the middle level is entered again. `outward` is from one level nearer."""
    identity = np.eye(len(rates))
    stays, returns = np.empty((len(inward), *rates.shape)), np.zeros_like(rates)
    for stay, leaving, entering in zip(stays, inward, outward, strict=True):
        stay[:] = solve_m_matrix(rates + returns, leaving, identity)
        returns = entering[:, None] * stay * leaving
    return stays, returns


def _substitute(p: Array, stays: Array, outward: Array) -> Array:
    law = np.empty_like(outward)
    for k in range(len(law) - 1, -1, -1):
        p = law[k] = (p * outward[k]) @ stays[k]
    return law


def level_recursion(
    rates: Array, birth: Array, death: Array, readout: Array, first: int, middle: int, last: int
) -> Array:
    """The law of the level from `first` to `last`, for each column of `readout`."""
    falls = np.arange(first + 1, last + 1)[:, None] * death
    rises, split = np.tile(birth, (last - first, 1)), middle - first
    low_stays, from_below = _eliminate(rates, rises[:split], falls[:split])
    high_stays, from_above = _eliminate(rates, falls[split:][::-1], rises[split:])
    centre = stationary_law(rates + from_below + from_above)
    below = _substitute(centre, low_stays, falls[:split])
    above = _substitute(centre, high_stays, rises[split:])[::-1]
    pmf = np.vstack([below, centre, above]) @ readout
    return pmf / pmf.sum(axis=0)
