"""The points at which a function is not smooth, and where a recursion carries them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.edges import merged

NARROWEST = 2e-12  # of a panel, over its distance from 0
_FAINTEST = 1e-14  # a weaker kink shows in no result
_SMOOTHING = 0.03  # what one order of smoothness leaves of a kink's effect on a polynomial
_NEAR_ZERO = 1e-14  # of the unit: what rounding leaves of a difference that is 0
_MOST_ROUNDS = 300


class Kinks(NamedTuple):
    """Points where a cdf is not smooth: there it jumps (order 0), has a kink (order 1), ..."""

    points: Array
    orders: Array
    weights: Array

    @classmethod
    def at(cls, points: Sequence[float] | Array, order: int, weights: float | Array = 1.0) -> Kinks:
        ones = np.ones(len(points))
        return cls(np.asarray(points, float), order * ones, weights * ones)

    @classmethod
    def join(cls, *parts: Kinks) -> Kinks:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, index: Array | slice) -> Kinks:
        return Kinks(*(field[index] for field in self))

    def scaled(self, factor: float, weight: float = 1.0) -> Kinks:
        return Kinks(self.points * factor, self.orders, self.weights * weight)

    def plus(self, other: Kinks) -> Kinks:
        """The kinks of a sum of independent terms."""
        return Kinks(
            np.add.outer(self.points, other.points).ravel(),
            np.add.outer(self.orders, other.orders).ravel(),
            np.multiply.outer(self.weights, other.weights).ravel(),
        )

    @property
    def strengths(self) -> Array:
        return self.weights * _SMOOTHING**self.orders


def strongest(kinks: Kinks, count: int, unit: float) -> Kinks:
    """The `count` strongest kinks. Those at one point, to rounding, are joined."""
    kinks = kinks.take(np.flatnonzero(kinks.strengths > _FAINTEST))
    kinks = kinks.take(np.argsort(kinks.points))
    if not len(kinks.points):
        return kinks
    apart = np.diff(kinks.points) > NARROWEST / 4 * np.abs(kinks.points[1:]) + _NEAR_ZERO * unit
    starts = np.flatnonzero(np.append(True, apart))
    group = np.append(0, np.cumsum(apart))
    leader = np.lexsort((-kinks.weights, kinks.orders, group))[starts]
    orders = kinks.orders[leader]
    weights = np.bincount(group, kinks.weights * (kinks.orders == orders[group]))
    joined = Kinks(kinks.points[leader], orders, np.minimum(weights, 1))
    return joined.take(np.argsort(-joined.strengths, kind="stable")[:count])


def is_near(x: Array, points: Array) -> Array:
    """Whether each x is, to rounding, one of the sorted `points`."""
    slack = NARROWEST / 2 * np.abs(x)
    return np.searchsorted(points, x + slack, "right") > np.searchsorted(points, x - slack)


def trace(
    seeds: Kinks,
    advance: Callable[[Kinks], Kinks],
    unit: float,
    *,
    most: int = 3000,
    most_at_once: int = 150,
    rounds: int = _MOST_ROUNDS,
) -> Kinks:
    """The seeds, and what `advance` makes of them round by round, up to `most` in all.

    Each round smooths a kink or dilutes it, so the nearest generations come first, and of each the
    strongest. One that falls on a known kink is followed only if it is rougher.
    """
    found = frontier = seeds
    for _ in range(min(rounds, _MOST_ROUNDS)):
        if (room := min(most - len(found.points), most_at_once)) <= 0 or not len(frontier.points):
            break
        reached = strongest(advance(frontier), sys.maxsize, unit)
        found = found.take(np.lexsort((found.orders, found.points)))
        slack = NARROWEST / 2 * np.abs(reached.points) + 10 * _NEAR_ZERO * unit
        nearest = np.searchsorted(found.points[:-1], reached.points - slack)
        is_known = np.abs(found.points[nearest] - reached.points) <= slack
        is_fresh = ~is_known | (reached.orders < found.orders[nearest])
        frontier = reached.take(np.flatnonzero(is_fresh)[:room])
        found = Kinks.join(found, frontier)
    return strongest(found, sys.maxsize, unit)


def shifted(points: Array, steps: Array) -> Array:
    """Where one of these steps takes each point, in order."""
    return merged(np.add.outer(points, steps).ravel())


def echoes(points: Array, steps: Array, end: float, most: int) -> Array:
    """The points before `end` that any number of these rising steps lead to, `most` at most."""
    points = merged(points[points < end])
    if not len(points) or not 0 < len(steps) <= most:
        return points

    def advance(kinks: Kinks) -> Kinks:
        reached = shifted(kinks.points, steps)
        return Kinks.at(reached[end - reached > NARROWEST / 2 * steps[0]], 0)

    unit = max(np.abs(points).max(), steps[0])
    return np.sort(trace(Kinks.at(points, 0), advance, unit, most=most, most_at_once=most).points)
