"""What one of the unreported claims is worth, from the reported ones that came as late."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from semiq._basics.types import Array
from semiq.laws import Deterministic, Discrete, Law, LogNormal, Mixture
from semiq.logs.predicting.nowcasting._factors import fading_sums

_IN_A_GROUP = 40  # the fewest amounts, if the log has four times as many
_NODES = 4  # values of the discount factor in each group
_BLOCKS, _IN_A_BLOCK = 40, 50  # of claims in the order of their reports
_HALF_LIVES = (1, 2, 4, 8)  # blocks
_CAP = 0.995  # the quantile at which amounts are cut, to follow their level
_COMMON, _FEWEST_TIES = 0.02, 5  # the share and the number of claims from which an amount is common
_NARROWEST, _WIDEST = 0.02, 0.25  # of the spread about an amount, in its logarithm
_FEWEST_FOR_TRENDS, _ROUNDS = 50, 8
_LEAST_SHARE = 0.3  # of the spread of all amounts: finer detail is slow to sum, and is lost in it
_LEAST_WEIGHT = 0.1
_DOUBT = 3  # times its squared error, which the square of a slope must exceed
_EVIDENCE = 3  # the log odds from which the level is taken to drift


class Claims(NamedTuple):
    """The reported ones that have an amount."""

    amounts: Array
    classes: Array  # of their lags
    dates: Array  # of their reports
    class_lags: Array  # by class: its middle


class Sample(NamedTuple):
    """The reported claims, as they stand for those to come."""

    amounts: Array
    factors: Array  # that bring each to the present, and to the delays that are awaited
    weights: Array
    groups: Array
    of_class: Array  # the group of each class
    level: float  # the part of the factors that is owed to the latest amounts
    variation: float  # the squared relative error of the mean


def _groups(counts: Array) -> Array:
    """For each class. They are joined from the last, until each group has enough amounts."""
    enough, groups, held = max(min(_IN_A_GROUP, counts.sum() // 4), 1), [], 0
    group, left = 0, counts.sum()
    for count in counts[::-1].tolist():
        if held >= enough and left >= enough:
            group, held = group + 1, 0
        groups.append(group)
        held, left = held + count, left - count
    return np.array(groups[::-1])


def _trends(claims: Claims, late: Array, awaited: Array, weights: Array) -> tuple[Array, float]:
    """Factors for how amounts grow with the date and with lateness, and the squared relative error
    that they bring. They come from a log-linear fit, with each slope shrunk by its error."""
    capped = np.minimum(claims.amounts, np.quantile(claims.amounts, _CAP))
    ages = (claims.dates - claims.dates.max()) / (np.ptp(claims.dates) + 1)
    if np.count_nonzero(capped) < _FEWEST_FOR_TRENDS:
        return np.ones(len(ages)), 0.0
    terms, capped = np.array([np.ones(len(ages)), ages, late - late.mean()]), capped / capped.mean()
    # Claims as late as those to come count the most.
    counts, slopes = np.sqrt(weights / weights.mean() + _LEAST_WEIGHT), np.zeros(3)
    inverse = np.linalg.pinv((terms * counts) @ terms.T, hermitian=True)
    for _ in range(_ROUNDS):  # Fisher's scoring, for gamma amounts
        scores = terms * (counts * (capped * np.exp(-slopes @ terms) - 1))
        slopes += (inverse @ scores.sum(axis=1)).clip(-1, 1)
    errors, slopes = np.diag(inverse @ scores @ scores.T @ inverse)[1:], slopes[1:]
    slopes *= np.maximum(1 - _DOUBT * errors / (slopes**2 + 1e-12), 0) * (np.abs(slopes) > 1e-6)
    moves = np.array([-ages, awaited - late])
    return np.exp(slopes @ moves), float(errors @ (moves @ weights) ** 2)


def _present_level(claims: Claims, groups: Array, weights: Array) -> tuple[float, float]:
    """The level of amounts now over that in the weighted sample, and its squared relative error."""
    count = min(len(groups) // _IN_A_BLOCK, _BLOCKS)
    capped = np.minimum(claims.amounts, np.quantile(claims.amounts, _CAP))
    if count < 2 * len(_HALF_LIVES) or not capped.any():
        return 1.0, 0.0
    usual = (np.bincount(groups, capped) / np.bincount(groups))[groups]
    blocks = np.empty(len(groups), int)
    blocks[claims.dates.argsort(kind="stable")] = np.arange(len(groups)) * count // len(groups)
    sums = np.column_stack([np.bincount(blocks, capped), np.bincount(blocks, usual) + 1e-300])
    levels = sums[:, 0] / sums[:, 1]
    trials = np.array([np.divide(*fading_sums(sums, h).T) for h in (np.inf, *_HALF_LIVES)])
    losses = ((levels[1:] - trials[:, :-1]) ** 2).mean(axis=1) + 1e-12
    best = int(losses.argmin())
    if count / 2 * np.log(losses[0] / losses[best]) < _EVIDENCE or not trials[best, -1]:
        return 1.0, 0.0
    chance = np.sum((capped - usual * levels[blocks]) ** 2) / count / sums[:, 1].mean() ** 2
    sampled = (weights * usual) @ levels[blocks] / (weights @ usual + 1e-300)
    variation = max(losses[best] - chance, chance / 4) / max(trials[best, -1], 1) ** 2
    return float(trials[best, -1] / (sampled or 1)), float(variation)


def _nodes(factors: Array, weights: Array) -> Array:
    """The means of equally likely stretches of the discount factor's law."""
    rank = factors.argsort()
    mass, area = (np.append(0, part[rank].cumsum()) for part in (weights, weights * factors))
    cuts = np.linspace(0, mass[-1], _NODES + 1)
    return np.diff(np.interp(cuts, mass, area)) * _NODES / (mass[-1] or 1)


def _bumps(values: Array, probs: Array, sigma: float) -> Iterator[tuple[float, Law]]:
    """Lognormal laws of this spread and their weights, which keep the mean of the values."""
    rungs = np.unique(np.floor(np.log(values) / sigma), return_inverse=True)[1]
    sums = zip(np.bincount(rungs, probs), np.bincount(rungs, probs * values), strict=True)
    for held, total in sums:
        yield held, LogNormal(mean=total / held, cv=math.sqrt(math.expm1(sigma**2)))


def _smoothed(values: Array, probs: Array, is_common: Array) -> Law:
    """Each value stands for others near it; a common one, such as a limit, only for the nearest."""
    is_paid = (values > 0) & (probs > 0)
    single, common = is_paid & ~is_common, is_paid & is_common
    parts = [
        (probs[~is_paid].sum(), Deterministic(0)),
        *_bumps(values[common], probs[common], _NARROWEST),
    ]
    if single.any():
        # Silverman's (1986) rule, for the logarithms.
        shares = probs[single] / probs[single].sum()
        spread = math.sqrt(np.cov(np.log(values[single]), aweights=shares, ddof=0))
        share = max(0.9 * (shares @ shares) ** 0.2, _LEAST_SHARE)
        sigma = np.clip(share * spread, _NARROWEST, _WIDEST)
        parts += _bumps(values[single], probs[single], sigma)
    weights, laws = zip(*(part for part in parts if part[0]), strict=True)
    return Mixture(weights, laws)


def sample_of(claims: Claims, pending: Array) -> Sample:
    """`pending` is how many are to come in each class."""
    of_class = _groups(np.bincount(claims.classes, minlength=len(pending)))
    groups, numbers = of_class[claims.classes], np.bincount(of_class, pending)
    weights = (numbers / numbers.sum() / np.bincount(groups))[groups]
    lateness = np.log(claims.class_lags + np.median(claims.class_lags[claims.classes]))
    awaited = np.bincount(of_class, pending * lateness) / np.maximum(numbers, 1e-300)
    own = lateness[claims.classes]
    trends, variation = _trends(claims, own, np.where(weights > 0, awaited[groups], own), weights)
    amounts = claims.amounts * trends
    level, of_level = _present_level(claims._replace(amounts=amounts), groups, weights)
    gaps = amounts - (np.bincount(groups, amounts) / np.bincount(groups))[groups]
    variation += of_level + float(weights**2 @ (gaps / (weights @ amounts or 1)) ** 2)
    return Sample(claims.amounts, trends * level, weights, groups, of_class, level, variation)


def worth_of(sample: Sample, pending: Array, discounts: Array | None) -> Law:
    """The two are (periods, classes): how many are to come, and their mean discount factor."""
    values = (sample.amounts * sample.factors)[:, None]
    _, where, ties = np.unique(sample.amounts, return_inverse=True, return_counts=True)
    is_common = ties[where] >= max(_COMMON * len(values), _FEWEST_TIES)
    if discounts is None and is_common.all() and (sample.factors == 1).all():  # a tariff
        return Discrete(values.ravel(), sample.weights)
    if discounts is not None:
        own = [sample.of_class == group for group in range(sample.of_class.max() + 1)]
        nodes = [_nodes(discounts[:, its].ravel(), pending[:, its].ravel()) for its in own]
        values = values * np.array(nodes)[sample.groups]
    probs, is_common = (part.repeat(values.shape[1]) for part in (sample.weights, is_common))
    return _smoothed(values.ravel(), probs / probs.sum(), is_common)
