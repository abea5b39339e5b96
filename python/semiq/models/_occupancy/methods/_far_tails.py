"""Small probabilities with digits of their own, for exponential service at a finite t.

Inverting a transform leaves an absolute error, which swamps the tails.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.inversion import fold
from semiq._numerics.tolerances import FOUR_DIGITS, SHARP_DOWN_TO
from semiq.models._occupancy._problem import count_range
from semiq.models._occupancy.methods._circle import Circle
from semiq.models._occupancy.methods._route import Route

_DEPTH = 60
_TRUSTED = 1e-5  # relative error


def tilted(route: Route, direction: Array, table: CountTable, mix: Array) -> CountTable:
    """Extends each tail of `table` by inverting the law tilted towards that tail."""
    low, high = route.problem.bounds
    first, last = count_range(low, high, _DEPTH)
    pmf, relative = np.zeros(last - first + 1), np.full(last - first + 1, np.inf)

    def merge(part: CountTable, offset: float, tilt: float) -> None:
        counts, own = part.first + np.arange(len(part.pmf)), part.pmf @ mix
        kept = (counts >= first) & (counts <= last) & (own > 0)
        counts, own = counts[kept], own[kept]
        doubt = float(np.sum(part.error * mix)) / 10 / own  # `error` is that of a whole sum
        better = doubt < relative[counts - first]
        counts, own = counts[better], own[better]
        pmf[counts - first] = np.exp(np.log(own) - offset - tilt * counts)
        relative[counts - first] = doubt[better]

    merge(table, 0, 0)
    sharp = True
    for side in (1, -1):
        for _ in range(12):
            known = np.flatnonzero(relative < _TRUSTED)
            edge = known[-1 if side > 0 else 0] if len(known) else 0
            if not 0 < edge < len(pmf) - 1 or pmf[edge] < SHARP_DOWN_TO / 1e4:
                break
            slope = math.log(max(pmf[edge - side] / pmf[edge], 1))
            tilt = side * max(slope, 0.5 / math.sqrt(first + edge + 1))
            if abs(math.expm1(tilt)) > route.reach / 2:
                sharp = False
                break
            offset = -float(special.logsumexp(np.log(2 * pmf[known]) + tilt * (first + known)))
            circle = Circle(route, direction, (low, high), 1e-11, math.exp(tilt), offset)
            start, end = count_range(low * math.exp(tilt), high * math.exp(tilt), 30)
            at_one = circle.values(np.zeros(1), 1e-11)[0][0]
            merge(fold(circle, start, end - start + 1, at_one), offset, tilt)
            if np.count_nonzero(relative < _TRUSTED) == len(known):
                sharp = False
                break
    # An entry that no table gave is below the error of the first.
    doubts = np.minimum(
        np.where(pmf > 0, relative, 1) * np.where(pmf > 0, pmf, np.inf), np.max(table.error)
    )
    doubts, pmf[relative > 1] = doubts + pmf * (relative > 1), 0
    share = FOUR_DIGITS if sharp and len(known) else math.inf
    if share < 1:
        tails = np.minimum(np.cumsum(pmf), np.cumsum(pmf[::-1])[::-1])
        doubts = np.minimum(doubts, share * np.maximum(tails, SHARP_DOWN_TO))
    return CountTable(
        first, pmf[:, None], table.error, table.stop, share, entry_errors=doubts[:, None]
    )
