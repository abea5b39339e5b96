"""The least and the greatest workload in each state: those of the best and the worst path."""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq.models._workload._problem import WorkloadQuestion
from semiq.models._workload._step import Leg, Step

_MOST_STEPS = 200_000  # a few seconds; they reach rounding up to a retention of 0.9998


def _ranges(legs: list[Leg]) -> Array:
    """(2, legs): the least and the greatest change."""
    return np.array([sorted(sign * end for end in move.support) for _, sign, move in legs]).T


def workload_range(step: Step, question: WorkloadQuestion) -> Estimate:
    """Of shape (2, states). A state that cannot be seen has the empty range from ∞ to -∞."""
    bounds = _extremes(step, question, is_bound=True)
    if step.slope <= 1:
        return bounds
    # The best workload to come from lies inside its range then, where there may be a gap.
    reached = _extremes(step, question, is_bound=False).value
    with np.errstate(invalid="ignore"):
        gaps = np.where(reached == bounds.value, 0, np.abs(reached - bounds.value))
    return bounds.widened(gaps, Stop.SEARCH)


def _extremes(step: Step, question: WorkloadQuestion, is_bound: bool) -> Estimate:
    """Ends that no path passes or, without `is_bound`, that some path reaches."""
    left, entered = np.nonzero(step.links)
    first, second = _ranges(step.first)[:, left], _ranges(step.second)[:, entered]
    sources = np.array([leg.state for leg in step.first])[left]
    targets = np.array([leg.state for leg in step.second])[entered]
    nowhere = np.repeat([[np.inf], [-np.inf]], step.size, axis=1)
    seen = (question.mass if question.is_long_run else question.start) > 0
    ends = before = np.where(seen, question.initial, nowhere)
    steps = (question.customer or math.inf) - 1
    for done in range(int(min(steps, _MOST_STEPS))):
        used = ends[1, sources] > -np.inf
        w, rise = ends[:, sources[used]], first[:, used]
        if step.slope > 0:
            moved = _shortened(w, rise, step.slope, is_bound)
        else:
            moved = (step.retention * w if step.retention else 0) + rise
        after = np.maximum(moved + second[:, used], 0)
        before, ends = ends, nowhere.copy()
        np.minimum.at(ends[0], targets[used], after[0])
        np.maximum.at(ends[1], targets[used], after[1])
        if question.is_long_run and step.retention == 1 and not step.slope and done > step.size:
            # A path longer than the states are many has gone round a cycle that gains work.
            rounding = 1e-13 * (before[1] + np.abs(first[1]).min())
            if (ends[1, seen] > (before[1] + rounding)[seen]).any():
                ends[1, seen] = np.inf
        if np.allclose(ends, before, 2 * EPSILON, 0):
            break
    else:
        if steps > _MOST_STEPS:
            return Estimate(ends, np.where(ends == before, 0, np.inf), Stop.SEARCH)
    return Estimate.rounded(ends, 8 * EPSILON / max(1 - step.retention, 1e-3))


def _shortened(w: Array, rise: Array, slope: float, is_bound: bool) -> Array:
    """The range of max(W, (1 - slope) W + S). Above slope 1 it falls with W up to S / slope."""

    def moved(start: Array, service: Array) -> Array:
        return np.maximum(start, (1 - slope) * np.where(start < np.inf, start, 0) + service)

    starts = [*w, np.clip(rise[0] / slope, *w)] if is_bound and slope > 1 else [*w]
    least = np.min([moved(start, rise[0]) for start in starts], axis=0)
    return np.array([least, np.maximum(moved(w[0], rise[1]), moved(w[1], rise[1]))])
