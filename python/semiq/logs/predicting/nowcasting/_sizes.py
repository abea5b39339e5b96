"""What one of the unreported claims is worth, from the reported ones that came as late."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from semiq._basics.types import Array
from semiq.laws import Discrete
from semiq.logs.predicting.nowcasting._factors import fading_sums

_IN_A_GROUP = 100  # the fewest amounts, if the log has four times as many
_NODES = 4  # values of the discount factor in each group
_BLOCKS, _IN_A_BLOCK = 40, 50  # of claims in the order of their reports
_HALF_LIVES = (1, 2, 4, 8)  # blocks
_CAP = 0.995  # the quantile at which amounts are cut, to follow their level
_EVIDENCE = 3  # the log odds from which the level is taken to drift


class Claims(NamedTuple):
    """The reported ones that have an amount."""

    amounts: Array
    classes: Array  # of their lags
    dates: Array  # of their reports


class Worths(NamedTuple):
    law: Discrete
    variation: float  # the squared relative error of its mean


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


def worths(claims: Claims, pending: Array, factors: Array | None) -> Worths:
    """The two are (periods, classes): how many are to come, and their mean discount factor."""
    of_class = _groups(np.bincount(claims.classes, minlength=pending.shape[1]))
    groups, numbers = of_class[claims.classes], np.bincount(of_class, pending.sum(axis=0))
    weights = (numbers / numbers.sum() / np.bincount(groups))[groups]
    level, variation = _present_level(claims, groups, weights)
    values = level * claims.amounts[:, None]
    if factors is not None:
        own = [of_class == group for group in range(len(numbers))]
        nodes = [_nodes(factors[:, its].ravel(), pending[:, its].ravel()) for its in own]
        values = values * np.array(nodes)[groups]
    means = values.mean(axis=1)
    gaps = means - (np.bincount(groups, means) / np.bincount(groups))[groups]
    variation += float(weights**2 @ (gaps / (weights @ means or 1)) ** 2)
    probs = weights.repeat(values.shape[1])
    return Worths(Discrete(values.ravel(), probs / probs.sum()), variation)
