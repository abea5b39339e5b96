"""Split panels until polynomials follow the backlog's tails, in size and in proportion."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.edges import split
from semiq._numerics.estimate import EPSILON
from semiq._numerics.piecewise import Piecewise
from semiq.models._resequencing._problem import FLOOR

SHARPEST = 1e-10  # of the time itself; a singularity is located this closely and no closer
FAINT_BEFORE_KINK = 1e-5  # a tail that may reach 0 is held to a share of no less than this
_GRADING = 0.5 / 3.0 ** np.arange(1, 7)  # of a panel, towards a kink
_LEVEL_GAIN = 6  # about what each of those divides the error by
_AFTER_KINK = 2  # levels; a tail is rough before a kink, and hardly after it
_TAIL_SLACK = 30  # a tail's error, as a share of it, may be this many times the goal


def wide(edges: Array) -> Array:
    """Which panels can still be split."""
    return np.diff(edges) > SHARPEST * edges[1:]


def error_scales(curve: Piecewise, last_kink: float, least: Array | float = 0.0) -> Array:
    """What an error is measured against, by function and panel: the tail, or else 1 / slack.

    Before the last kink a tail may reach 0, so there its own size is not asked for.
    """
    at_end, mean = curve.coefficients.sum(axis=-1), curve.coefficients[..., 0]
    floor = np.where(curve.edges[:-1] < last_kink, FAINT_BEFORE_KINK, FLOOR)
    tails = np.maximum(np.maximum(at_end, 1e-3 * mean), np.maximum(floor, least))
    return np.minimum(_TAIL_SLACK * tails, 1)


def allowance(curve: Piecewise, scales: Array, goal: float, steps: Array) -> Array:
    """The error that each panel may have, but no less than rounding leaves after so many steps."""
    tails = np.maximum(curve.coefficients[..., 0], scales / _TAIL_SLACK)
    fall = np.abs(curve.coefficients[..., 1]) / curve.widths  # a node is rounded too
    return np.maximum(goal * scales, EPSILON * ((400 + steps) * tails + 8 * curve.edges[1:] * fall))


def summed_up(errors: Array, scales: Array) -> tuple[float, float]:
    """The largest of the errors, and the largest as a share of the tail."""
    return float(errors.max()), _TAIL_SLACK * float((errors / scales).max())


def split_rough(edges: Array, excess: Array, kinks: Array) -> Array:
    """Halve each panel whose error is `excess` > 1 times too large, and grade it towards a kink."""
    at_kink = np.isin(edges, kinks)
    wanted = np.floor(np.log(np.maximum(excess, 1)) / np.log(_LEVEL_GAIN))
    possible = (np.diff(edges)[:, None] * _GRADING > SHARPEST / 10 * edges[1:, None]).sum(axis=1)
    levels = np.minimum(wanted, possible)
    left, right = np.minimum(levels, _AFTER_KINK) * at_kink[:-1], levels * at_kink[1:]
    return split(edges, 1 + (excess > 1), left, right, _GRADING)
