"""Small probabilities of a count with digits of their own, from laws tilted towards each tail.

Inverting a transform leaves an absolute error, which swamps the tails.
"""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import Estimate
from semiq._numerics.inversion import fold
from semiq._numerics.tolerances import FOUR_DIGITS, SHARP_DOWN_TO
from semiq.models._claims._marks import Transform
from semiq.models._claims._view import View

_DIGITS = 1e-5  # the relative error at which a tail is known
_TOL = 1e-10
_SECONDS = 3.0  # of estimated work for one tilt


def _tilted(
    view: View, mix: Array, tilt: float, first: int, count: int
) -> tuple[Array, Array] | None:
    """The probabilities of about `count` counts from `first` on, and their errors."""

    def mgf(angles: Array) -> tuple[Array, float, float]:
        answer = view.solve(Transform(view.events, tilt + 1j * angles, relative=tilt < 0), _TOL)
        values, errors, _ = view.given_state(answer)
        return values[:, 0] @ mix, float((errors[:, 0] @ mix).max()), answer.work

    # Mass that the window folds in from outside shows at an angle that is not on its circle.
    odd = 2.3 / count
    (total, check), _, work = mgf(np.array([0, odd]))
    if not 1e-180 < total.real < 1e280 or work * count > _SECONDS:
        return None

    def on_circle(angles: Array) -> Estimate:
        values, error, _ = mgf(angles)
        return Estimate(values[:, None] / total.real, error / total.real)

    table = fold(on_circle, first, count)
    pmf, counts = table.pmf[:, 0], first + np.arange(len(table.pmf))
    error = np.max(table.error) / 4 + abs(np.exp(1j * odd * counts) @ pmf - check / total.real)
    scale = np.exp(np.minimum(math.log(total.real) - tilt * counts, 600))
    return pmf * scale, error * scale


def sharp_table(view: View, table: CountTable, mix: Array) -> CountTable | None:
    """For this mixture of states, or None if that would take long or overflow."""
    size, error = len(table.pmf), float(np.sum(table.error * mix))
    pmf, errors = np.zeros(table.first + 40 * size), np.full(table.first + 40 * size, error)
    pmf[table.first : table.first + size] = table.pmf @ mix
    for side in (1, -1):
        for _ in range(10):
            known = np.flatnonzero(errors < _DIGITS * pmf)[::side]
            if len(known) < 2:
                return None
            inner, edge = known[-min(len(known), 1 + int(view.events.largest))], known[-1]
            if edge == 0 or pmf[edge] < SHARP_DOWN_TO / 1e3:
                break
            # The tilted law is centred at the last count that is known.
            slope = math.log(max(pmf[inner] / pmf[edge], 1)) / abs(edge - inner)
            reach = size + int(8 * math.sqrt(edge * view.events.largest))
            first = max(edge - reach, 0)
            found = _tilted(view, mix, side * max(slope, 4 / size), first, edge + reach - first)
            if found is None:
                return None
            better = np.flatnonzero(found[1][: len(pmf) - first] < errors[first:][: len(found[1])])
            pmf[first + better], errors[first + better] = found[0][better], found[1][better]
            if np.flatnonzero(errors < _DIGITS * pmf)[::side][-1] == edge:
                break
    lost = pmf < errors
    doubts, pmf[lost] = errors + pmf * lost, 0
    tails = np.minimum(np.cumsum(pmf), np.cumsum(pmf[::-1])[::-1])
    inside = np.flatnonzero(pmf)
    near = slice(max(inside[0] - 1, 0), inside[-1] + 2)
    sharp = (errors[near] <= 10 * _DIGITS * np.maximum(tails[near], SHARP_DOWN_TO)).all()
    share, kept = FOUR_DIGITS if sharp else math.inf, np.s_[: inside[-1] + 1, None]
    return CountTable(0, pmf[kept], error, table.stop, share, entry_errors=doubts[kept])
