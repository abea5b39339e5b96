"""Development factors that drift, and how far they missed on the log's own past."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from semiq._basics.types import Array

_HALF_LIVES = (1 / 3, 1, 3, 9)  # times the mean lag; all the past is tried too
_CREDIBLE = 3  # reports, from which recent ones outweigh all the past
_LESSONS = 60  # mean lags: the half-life of a past date's weight
_SUDDEN = 2.5  # times the usual miss, at which a change is as likely as not
_UNSEEN_CHANGE = 3  # times the square of the part that shows, as late classes have not felt it yet
_WARM_UP = 4  # mean lags, before which no date is a fair test
_A_TEST = 2  # mean lags between dates that tell memories apart independently
# The relative error that is assumed until the past shows another, and how many tests it is worth.
_PRIOR_ERROR, _PRIOR_TESTS = 0.2, 4
_LEAST_MISS = 0.1  # of the root of what is pending, for delays that never varied
_TINY = 1e-9


class LagFactors(NamedTuple):
    latest: Array  # (classes,)
    by_period: Array  # (periods, classes): from those before it alone
    variation: float  # the squared relative error that all periods share
    change: float  # the probability that the delays have just changed


def fading_sums(values: Array, half_life: float) -> Array:
    """Down each column. SciPy's filters would take longer to import than a nowcast takes."""
    bands = np.array([[1.0], [-(0.5 ** (1 / half_life))]]).repeat(len(values), axis=1)
    return lapack.dtbtrs(bands, values, "L", diag="U")[0]


def drifting_factors(seen: Array, due: Array, edges: Array) -> LagFactors:
    """The two are (periods, classes). Each memory counts by how well it foretold what was pending
    at past dates."""
    count, classes = len(seen), np.arange(seen.shape[1])
    dates, lags = np.arange(count), edges[1:] - 1
    all_seen, all_due = seen.cumsum(axis=0), due.cumsum(axis=0)
    mean_lag = max(float(all_seen[-1] @ lags / (all_seen[-1].sum() + _TINY)), 1)
    overall = (all_seen + 1) / (all_due + 1)
    trials = [overall]
    for half_life in mean_lag * np.array(_HALF_LIVES):
        recent_seen, recent_due = (fading_sums(part, half_life) for part in (seen, due))
        trials.append((recent_seen + _CREDIBLE * overall) / (recent_due + _CREDIBLE))
    # A memory three times as long lags three times as far, which shows a steady drift.
    trials += [near * np.sqrt(near / far) for near, far in pairwise(trials[2:])]
    # By the last period that they know: at a date, the last whose class is complete.
    by_last, known = np.array(trials), np.maximum(dates[:, None] - lags, 0)

    def pending(sums: Array) -> Array:
        return (sums - sums[known, classes]) * (dates[:, None] >= lags)

    usual = pending(all_due)
    misses = (pending(all_seen) - by_last[:, known, classes] * usual).sum(axis=2)
    sizes = usual.sum(axis=1) + 1
    weights = 0.5 ** (dates[::-1] / (_LESSONS * mean_lag))
    weights[: int(min(_WARM_UP * mean_lag, count / 2))] = 0
    losses = np.abs(misses) @ (weights / np.sqrt(sizes)) + _TINY
    trust = (losses.min() / losses) ** (weights.sum() / mean_lag / _A_TEST)
    trust /= trust.sum()
    # After a sudden change the calm past is no guide, and the shortest memory serves best.
    surprise, missed = _latest_miss(trust @ misses, sizes, weights, mean_lag)
    change = 1 - 1 / (1 + (surprise / _SUDDEN) ** 6)
    trust = (1 - change) * trust + change * np.eye(len(trust))[1]

    mixed = np.tensordot(trust, by_last, 1)
    by_period = np.vstack([np.ones(len(classes)), mixed[:-1]])
    # What each period's own misses, from some class on, would add up to if they were independent.
    own = ((seen - by_period * due)[:, ::-1].cumsum(axis=1) ** 2)[:, ::-1]
    own[:, :-1] -= own[:, 1:].copy()
    alone = pending(own.cumsum(axis=0)).sum(axis=1)
    shown = max(float(((trust @ misses) ** 2 - alone) @ (weights / sizes) / (weights @ sizes)), 0)
    # A test lasts until what was pending at its date has come in.
    tests = weights.sum() / max(all_seen[-1] @ lags**2 / (all_seen[-1] @ lags + _TINY), 1)
    variation = (tests * shown + _PRIOR_TESTS * _PRIOR_ERROR**2) / (tests + _PRIOR_TESTS)
    variation += change * _UNSEEN_CHANGE * missed**2
    # The last periods have not reached a late class, so its memory must not fade over them.
    return LagFactors(mixed[count - 1 - edges[:-1], classes], by_period, float(variation), change)


def _latest_miss(misses: Array, sizes: Array, weights: Array, lag: float) -> tuple[float, float]:
    """Over about the last mean lag: as a multiple of the usual miss, and as a share."""
    lately = (weights > 0) * 0.5 ** (np.arange(len(misses))[::-1] / lag)
    earlier, scores = weights * (lately < 0.25), misses / np.sqrt(sizes)
    if np.count_nonzero(earlier) <= _WARM_UP * lag:
        return 0.0, 0.0
    usual, latest = np.average(np.abs(scores), weights=earlier), np.average(scores, weights=lately)
    share = latest / np.average(np.sqrt(sizes), weights=lately)
    return float(abs(latest) / max(usual, _LEAST_MISS)), float(share)
