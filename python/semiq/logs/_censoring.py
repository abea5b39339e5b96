"""How long the stays that are still open will have lasted.

Their ages are censored durations. The law is Kaplan and Meier's (1958) up to the longest few stays
that ended. Beyond those it is exponential, with the likeliest mean for all that last so long.
"""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array
from semiq.laws import Law

_FEWEST_IN_TAIL = 10  # stays that ended, which give its mean to about a third
_UNREACHABLE = 1e-12  # a chance of lasting so long
_KNOTS = 200  # quantiles of a law, between which the others are interpolated
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fill (0, 1) evenly along any run of ages


def completed(durations: Array, ages: Array, keeps_mean: bool = True) -> Array:
    """A duration for each open stay, given those that ended, with the mean that the law gives.

    Taken with those that ended, they are a sample of that law. Unless it `keeps_mean` exactly, its
    values are the law's own, such as whole days.
    """
    durations, order = np.sort(durations), ages.argsort(kind="stable")
    ordered = ages[order]
    in_tail = max(_FEWEST_IN_TAIL, math.isqrt(len(durations)))
    start = durations[-in_tail - 1] if len(durations) > in_tail else 0.0
    beyond = float(np.maximum(np.append(durations, ages) - start, 0).sum())
    tail_mean = beyond / max(int((durations > start).sum()), 1)

    # An open stay outlasts one that ended at its very age.
    times, ended = np.unique(np.append(0, durations[durations <= start]), return_counts=True)
    ended[0] -= 1
    at_risk = (
        len(durations) + len(ages) - durations.searchsorted(times) - ordered.searchsorted(times)
    )
    survival = np.maximum(np.cumprod(1 - ended / at_risk), 1e-300)
    if not beyond:  # nothing is known to have lasted longer
        tail_mean = float(np.diff(times)[-1:].sum())

    step = times.searchsorted(ordered, "right") - 1
    levels = survival[step] * even_levels(len(ages))
    reached = (-survival).searchsorted(-levels)
    in_the_tail = np.maximum(ordered, start) + tail_mean * np.log(
        survival[-1] / np.maximum(levels, 1e-300)
    )
    drawn = np.where(reached < len(times), times[np.minimum(reached, len(times) - 1)], in_the_tail)
    if not keeps_mean:
        return drawn[order.argsort()]

    # ∫ survival from each time on, and from that the mean rest of each stay.
    areas = np.append(survival[:-1] * np.diff(times), survival[-1] * tail_mean)[::-1].cumsum()[::-1]
    rests = areas[step] / survival[step] - (np.minimum(ordered, start) - times[step])
    return _with_mean(drawn, rests, ordered)[order.argsort()]


def completed_by(law: Law, ages: Array) -> Array:
    """The same under a given law. A stay that it cannot reach ends at once."""
    ordered = ages[order := ages.argsort(kind="stable")]
    survival = np.maximum(law.sf(ordered), _UNREACHABLE)
    depths = -np.log(survival * even_levels(len(ages)))
    knots = np.linspace(0, math.sqrt(depths.max()), _KNOTS)[1:] ** 2
    drawn = np.maximum(np.interp(depths, knots, law.isf(np.exp(-knots))), ordered)
    return _with_mean(drawn, law.stop_loss(ordered) / survival, ordered)[order.argsort()]


def even_levels(count: int) -> Array:
    return (np.arange(count) * _GOLDEN + 0.5) % 1


def _with_mean(drawn: Array, mean_rests: Array, ages: Array) -> Array:
    return ages + (drawn - ages) * (mean_rests.sum() / max((drawn - ages).sum(), 1e-300))
