"""The tilted laws of the count, from circles of other radii."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.inversion import fold
from semiq._numerics.tilting import sharp_table, untilted
from semiq.models._occupancy._problem import count_range
from semiq.models._occupancy.methods._circle import Circle
from semiq.models._occupancy.methods._route import Route

_DEPTH = 60  # counts with a probability below exp(-60) = 1e-26 are left out
_WINDOW_DEPTH = 30  # and from a tilted law, those below `_TOL` by far
_TOL = 1e-11
_ENTRY = 0.1  # the share of the error of a whole sum that one probability may have


class _Circles:
    stride = 1

    def __init__(self, route: Route, direction: Array, mix: Array):
        self._route, self._direction, self._mix = route, direction, mix

    def least_tilt(self, count: int) -> float:
        return 0.5 / math.sqrt(count + 1)

    def probabilities(self, tilt: float, centre: int, log_total: float) -> CountTable | None:
        route, (low, high) = self._route, self._route.problem.bounds
        if abs(math.expm1(tilt)) > route.reach / 2:
            return None
        log_total += math.log(2)  # what is known is about half the tilted law
        circle = Circle(route, self._direction, (low, high), _TOL, math.exp(tilt), -log_total)
        first, last = count_range(low * math.exp(tilt), high * math.exp(tilt), _WINDOW_DEPTH)
        # Given a very rare state, the tilted law may lie beyond the range of doubles.
        with np.errstate(over="ignore", invalid="ignore"):
            table = fold(circle, first, last - first + 1, circle.values(np.zeros(1), _TOL).value[0])
        if not np.isfinite(table.pmf).all():
            return None
        error = _ENTRY * float(np.sum(table.error * self._mix))
        return untilted(replace(table, pmf=table.pmf @ self._mix, error=error), tilt, log_total)


def with_far_tails(
    route: Route, direction: Array, table: CountTable, mix: Array
) -> CountTable | None:
    first, last = count_range(*route.problem.bounds, _DEPTH)
    error, circles = _ENTRY * float(np.sum(table.error * mix)), _Circles(route, direction, mix)
    return sharp_table(table, mix, error, range(first, last + 1), circles)
