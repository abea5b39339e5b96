"""What the parts of a forecast missed at past dates, and so must allow for.

Each part gets two more terms of variance. One grows as its own does, as when customers come and go
in groups. The other grows as the square of its size, as when a rate is wrong for all.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from semiq._basics.types import Array
from semiq.logs.predicting.coming._outlook import Outlook

_DISPERSIONS = np.append(0, np.geomspace(0.08, 200, 20))
_SHARES = np.linspace(0, 1, 21)
_VARIATIONS = np.append(0, np.geomspace(1e-7, 1, 25))


class Trial(NamedTuple):
    """A forecast at a past date, and what came of it."""

    stayers: Array  # by `staying_terms`
    doubt: float  # the variance that the recent factors add to them
    stayed: int
    outlooks: Sequence[Outlook]
    came: int  # and stayed


class Allowance(NamedTuple):
    """Each pair is a dispersion and a squared coefficient of variation."""

    stayers: Array
    newcomers: Sequence[Array]  # for each outlook
    regimes: float  # the weight of the second outlook

    def of_stayers(self, hazards: Array) -> float:
        """The variance to add, for customers who must each outlast these hazards."""
        return float(self.stayers @ staying_terms(hazards)[1:])


def staying_terms(hazards: Array) -> Array:
    """The mean and the variance of the number who stay, and the square of the mean's slope in the
    logarithm of a factor on all the hazards."""
    staying = np.exp(-hazards)
    return np.array([staying.sum(), staying @ -np.expm1(-hazards), (staying @ hazards) ** 2])


def allowance(trials: Sequence[Trial], independent: float, least: float) -> Allowance:
    """`independent` is about how many of the trials are so. No variation is below `least`."""
    unknown = np.array([0, least])
    if not trials:
        return Allowance(unknown, (unknown, unknown), 0.5)
    weight = independent / len(trials)
    mean, variance, square = np.array([trial.stayers for trial in trials]).T
    misses = np.array([trial.stayed for trial in trials]) - mean
    # A count is no nearer to a normal law than its rounding.
    variances = variance + [trial.doubt + 0.25 for trial in trials] + _extra(variance, square)
    stayers = _averaged(-(misses**2 / variances + np.log(variances)) / 2, weight) + unknown
    came, newcomers, means, spreads = np.array([trial.came for trial in trials]), [], [], []
    for outlooks in zip(*(trial.outlooks for trial in trials), strict=True):
        mean, variance, square = np.array(
            [(own.mean, own.variance, own.square) for own in outlooks]
        ).T
        newcomers.append(
            _averaged(_negative_binomial(came, mean, variance + _extra(mean, square)), weight)
            + unknown
        )
        means.append(mean)
        spreads.append(variance + newcomers[-1] @ [mean, square])
    if len(means) == 1:
        return Allowance(stayers, newcomers, 0.0)
    # By the squared error of the mixture's mean.
    mixed = means[0] + _SHARES[:, None] * (means[1] - means[0])
    losses = weight * ((came - mixed) ** 2 / (2 * np.minimum(*spreads) + 1e-9)).sum(axis=1)
    return Allowance(stayers, newcomers, float(softmax(-losses) @ _SHARES))


def _extra(first: Array, second: Array) -> Array:
    """(dispersions, variations, trials)."""
    return _DISPERSIONS[:, None, None] * first + _VARIATIONS[:, None] * second


def _averaged(logs: Array, weight: float) -> Array:
    """The pair's mean, by its likelihood. No allowance at all has half of the prior's weight."""
    totals = weight * logs.sum(axis=-1)
    chances = np.exp(totals - totals.max())
    chances[0] *= len(_DISPERSIONS)
    chances[:, 0] *= len(_VARIATIONS)
    return (
        np.array([chances.sum(axis=1) @ _DISPERSIONS, chances.sum(axis=0) @ _VARIATIONS])
        / chances.sum()
    )


def _negative_binomial(count: Array, mean: Array, variance: Array) -> Array:
    """The log-likelihood, but for log count!."""
    mean = np.maximum(mean, 1e-6)
    shape = mean**2 / np.maximum(variance - mean, 1e-9 * mean**2)
    logs = gammaln(count + shape) - gammaln(shape)
    return logs - count * np.log1p(shape / mean) - shape * np.log1p(mean / shape)
