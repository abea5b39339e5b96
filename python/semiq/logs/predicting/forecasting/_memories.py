"""Factors on the hazard of leaving, from the latest stays.

A memory has a half-life, and a doubt: the variance of its gamma factors before any stay is seen.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from semiq._basics.types import Array

_DOUBTS = np.array([0, 0.002, 0.008, 0.03, 0.12, 0.5])
_BEYOND_CHANCE = 30  # a deviance over the bands, for customers who leave independently
_BEYOND_USUAL = 2  # times that which nine in ten of the log's own stay below
_WIDE_DOUBT = 2.0  # after a change


class Factors(NamedTuple):
    """On the hazard of each band."""

    mean: Array
    covariance: Array

    def chances(self, hazards: Array, weights: Array | float = 1.0) -> tuple[Array, float]:
        """Each row's whole hazard, and what the factors' doubt adds to the variance of the sum of
        the weights of those who stay."""
        totals = hazards @ self.mean
        slopes = (weights * np.exp(-totals)) @ hazards
        return totals, float(slopes @ self.covariance @ slopes)


class Memories(NamedTuple):
    """Both are of shape (memories, bands)."""

    factors: Array
    variances: Array

    @classmethod
    def of(cls, departures: Array, usual: float) -> Memories:
        """From `Durations.departures`. A deviance far above the `usual` shows a lasting change."""
        seen, due = departures
        if not len(seen):
            return cls(np.ones((1, seen.shape[1])), np.zeros((1, seen.shape[1])))
        settled, doubt, last = _since_a_change(
            seen, due, max(_BEYOND_CHANCE, _BEYOND_USUAL * usual)
        )
        fresh = np.minimum(np.arange(len(seen)), last)
        factors, variances = _posterior(
            _DOUBTS[:, None], seen[fresh, None], due[fresh, None] * settled
        )
        by_memory = factors * settled, variances * settled**2 + doubt
        return cls(*(part.reshape(-1, len(settled)) for part in by_memory))

    def blended(self, weights: Array) -> Factors:
        gaps = self.factors - (mean := weights @ self.factors)
        return Factors(mean, gaps.T * weights @ gaps + np.diag(weights @ self.variances))


def first_odds(count: int) -> Array:
    """The logarithms of so many memories' weights before any is tried: half is on no doubt."""
    return np.resize(np.where(_DOUBTS == 0, np.log(len(_DOUBTS) - 1), 0), count)


def usual_deviance(departures: Iterable[Array]) -> float:
    """Customers who leave in groups make it large without any change."""
    return float(np.quantile([_deviance(*own) for own in departures], 0.9))


def _deviance(seen: Array, due: Array) -> float:
    """The largest of any half-life."""
    due = np.maximum(due, 1e-9)
    return float(2 * (xlogy(seen, seen / due) - seen + due).sum(axis=1).max(initial=0))


def _posterior(doubt: Array | float, seen: Array, due: Array) -> tuple[Array, Array]:
    """The mean and the variance of a factor."""
    mean = (1 + doubt * seen) / (1 + doubt * due)
    return mean, mean * doubt / (1 + doubt * due)


def _since_a_change(seen: Array, due: Array, limit: float) -> tuple[Array, Array, int]:
    """Factors that suit the latest stays, their variances, and the longest half-life that does.

    The log that was fitted may have shown no change at all, so this does not learn from it.
    """
    last, ones = len(seen) - 1, np.ones(seen.shape[1])
    if _deviance(seen, due) < limit:
        return ones, 0 * ones, last
    while True:
        factors, variances = _posterior(_WIDE_DOUBT, seen[last], due[last])
        if _deviance(seen[:last], due[:last] * factors) < limit:
            return factors, variances, last
        last -= 1
