"""Time stamps that are coarse, such as whole seconds or days."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array

_FELT = 0.05  # of a Poisson count's variance
_UNEVEN = 0.1  # of a step, by which months and days around a change of clocks differ


def step_of(stamps: Array) -> float:
    """The step of the grid that tied stamps lie on, or 0 if there is none. They are in order.

    Days that gain an hour and months of unequal length still count as a grid.
    """
    gaps = np.diff(stamps)
    gaps = gaps[gaps > 0]
    if not 0 < len(gaps) < len(stamps) - 1:
        return 0.0
    steps = np.rint(gaps / np.median(gaps[gaps < 1.15 * gaps.min()]))
    step = (stamps[-1] - stamps[0]) / steps.sum()
    misses = np.cumsum(gaps / step - steps)
    return float(f"{step:.12g}") if np.abs(misses).max() < 0.2 else 0.0


def are_whole_steps(durations: Array, step: float) -> bool:
    """Several months can be twice as far from their mean as one is."""
    steps = np.rint(durations / step)
    return bool((np.abs(durations / step - steps) <= _UNEVEN * np.minimum(steps, 2)).all())


def is_coarse(step: float, durations: Array, arrivals: int, span: float) -> bool:
    """Whether taking each stamp at its word would make peaks that were not there.

    All of a step's arrivals then come at once, and leave one by one: a sawtooth of variance
    (arrivals in a step)² / 12. Stays of whole steps make none, as in a daily census.
    """
    if not (step and len(durations)) or are_whole_steps(durations, step):
        return False
    mean = durations.mean()
    rate = arrivals / span
    return bool(step > mean or (rate * step) ** 2 / 12 > _FELT * rate * mean)


def whole_steps_of(length: float, step: float) -> float:
    """The nearest multiple of the step above 0, if there is a step."""
    return max(1, round(length / step)) * step if step else length
