"""SciPy's discrete distributions as finitely many atoms."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from semiq._basics import limits
from semiq._basics.checks import ROW_SUM_SLACK
from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, Stop, reported
from semiq._numerics.tolerances import DEFAULT_TOL
from semiq.laws._scipy_variable import Standard

_FIRST_COUNT = 64  # values, doubled until they are enough
_CUT_TAIL = 1e-18  # the probability left out, which is lost in rounding beside 1
_CUT_SHARE = 1e-12  # the share left out of each moment up to `_KEPT_ORDER`
_KEPT_ORDER = 20  # a geometric tail then takes twice the values that its probability needs
_PMF_ERROR = 1e-14  # for each value so far: a pmf is the exponential of terms as large as that
_FAR = 2.0 ** np.arange(26, 29)  # beyond any table, yet where a logpmf still has digits
_SAME_SLOPE = 0.01  # relative; a lognormal tail steepens by 4% in a doubling out there
_CDF_ROUNDING = 1e-14  # a step of a cdf that is smaller has no digits to speak of
_SPREAD_SHARE = 1e-9  # of the second moment, which such steps may hold
_REMEDY = "bound it, as scipy.stats.zipfian does, or use a continuous law such as Lomax"


def is_discrete(distribution: Any) -> bool:
    """The newer variables all have both a pmf and a pdf, so there the class must tell."""
    if hasattr(distribution, "icdf"):
        return any(kind.__name__ == "DiscreteDistribution" for kind in type(distribution).__mro__)
    return hasattr(distribution, "pmf")


def atoms_of(distribution: Any, name: str) -> tuple[Array, Array]:
    """The values and their probabilities, without tails that count for nothing."""
    standard = Standard(distribution)
    if hasattr(standard.family, "xk"):
        return standard.family.xk + standard.loc, standard.family.pk
    low, high = standard.support()
    start = low if low > -math.inf else min(high, 0.0)
    ends = [sign for sign, end in ((-1, low), (1, high)) if math.isinf(end)]
    # No cut keeps every moment of a power tail, so there it keeps the probability alone.
    is_power = any(_falls_as_power(standard, start + sign * _FAR) for sign in ends)
    if is_power and _is_beyond_tables(standard, start + np.array(ends) * limits.LATTICE_POINTS):
        raise ModelError(f"{name} is discrete with a tail that falls as a low power; {_REMEDY}")
    count = _FIRST_COUNT
    while True:
        values = np.arange(max(low, start - count), min(high, start + count - 1) + 1)
        probs = np.nan_to_num(standard.call("pmf", values))
        cuts = [k for k, end in ((0, low), (-1, high)) if values[k] != end]
        if not cuts or _is_enough(
            values + standard.loc, probs, cuts, 0 if is_power else _KEPT_ORDER
        ):
            break
        count *= 2
        what = f"the number of values that {name} needs"
        limits.within_limit(what, count, limits.LATTICE_POINTS, "use a continuous law")
    if not standard.defines("pmf"):
        probs = _checked_steps(values, probs, name)
    if abs(probs.sum() - 1) > ROW_SUM_SLACK:
        raise ModelError(f"the probabilities of {name} sum to {probs.sum():.9g}, not 1")
    if is_power:
        reported(f"a high moment of {name}", Estimate(1.0, math.inf, Stop.POWER_TAIL), DEFAULT_TOL)
    return values + standard.loc, probs / probs.sum()


def _is_beyond_tables(standard: Standard, farthest: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool(standard.call("pmf", farthest).max() * limits.LATTICE_POINTS > _CUT_TAIL)


def _falls_as_power(standard: Standard, values: Array) -> bool:
    with np.errstate(all="ignore"):
        if standard.defines("logpmf"):
            near, far = -np.diff(standard.call("logpmf", values))
        else:
            near, far = -np.diff(np.log(standard.call("pmf", values)))
        return bool(abs(far - near) < _SAME_SLOPE * near)


def _is_enough(values: Array, probs: Array, cuts: list[int], order: int) -> bool:
    """Whether as many values again, each as likely as the one at a cut, would add nothing."""
    count = len(values)
    if probs.sum() < 1 - _PMF_ERROR * count * math.log(count):
        return False
    with np.errstate(under="ignore"):
        terms = probs * (np.abs(values) / np.abs(values).max()) ** order
    return bool(
        probs[cuts].max() * count <= _CUT_TAIL
        and terms[cuts].max() * count <= _CUT_SHARE * terms.sum()
    )


def _checked_steps(values: Array, steps: Array, name: str) -> Array:
    """The steps of a cdf, which end where it rounds to 1, whatever lies beyond."""
    squares = np.abs(steps) * values**2
    if squares[steps < _CDF_ROUNDING].sum() > _SPREAD_SHARE * squares.sum():
        raise ModelError(f"the tail of {name} is too heavy to be read from its cdf; {_REMEDY}")
    return np.maximum(steps, 0)
