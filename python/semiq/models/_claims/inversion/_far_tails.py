"""The tilted laws of a whole amount, from its transform off the imaginary axis."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import Estimate
from semiq._numerics.inversion import fold
from semiq._numerics.tilting import sharp_table, untilted
from semiq.models._claims._marks import Transform
from semiq.models._claims._view import View

_TOL = 1e-10
_SECONDS = 3.0  # of estimated work for one tilt
_REACH = 40  # times the first table's length, beyond which no tail is followed
_OFF_CIRCLE = 2.3  # over the window's length: an angle between those that it uses


class _Transforms:
    def __init__(self, view: View, mix: Array, length: int):
        self._view, self._mix, self._length = view, mix, length
        self.stride = int(view.events.largest)

    def least_tilt(self, count: int) -> float:
        return 4 / self._length

    def _mgf(self, tilt: float, angles: Array) -> tuple[Array, float, float]:
        view = self._view
        answer = view.solve(Transform(view.events, tilt + 1j * angles, relative=tilt < 0), _TOL)
        values, errors, _ = view.given_state(answer)
        return values[:, 0] @ self._mix, float((errors[:, 0] @ self._mix).max()), answer.work

    def probabilities(self, tilt: float, centre: int, log_total: float) -> CountTable | None:
        reach = self._length + int(8 * math.sqrt(centre * self.stride))
        count = centre + reach - (first := max(centre - reach, 0))
        (total, check), _, work = self._mgf(tilt, np.array([0, odd := _OFF_CIRCLE / count]))
        if not 1e-180 < (total := total.real) < 1e280 or work * count > _SECONDS:
            return None

        def on_circle(angles: Array) -> Estimate:
            values, error, _ = self._mgf(tilt, angles)
            return Estimate(values[:, None] / total, error / total)

        table = fold(on_circle, first, count)
        pmf = table.pmf[:, 0]
        # Mass that the window folds in from outside shows at an angle that is not on its circle.
        error = np.max(table.error) / 4 + abs(np.exp(1j * odd * table.counts) @ pmf - check / total)
        return untilted(replace(table, pmf=pmf, error=error), tilt, math.log(total))


def with_far_tails(view: View, table: CountTable, mix: Array) -> CountTable | None:
    length, error = len(table.pmf), float(np.sum(table.error * mix))
    counts = range(table.first + _REACH * length)
    return sharp_table(table, mix, error, counts, _Transforms(view, mix, length))
