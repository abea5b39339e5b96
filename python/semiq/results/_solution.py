"""What a solver must supply for a result."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import EPSILON, Estimate, Stop, finite_size, largest
from semiq.results._expectation import Rule


class Solution(ABC):
    """A solver's answer: the law of a quantity given each state, computed on demand.

    Arrays have one column for each state of positive probability, in order. A solver never warns:
    it returns `Estimate`s. Nothing that it returns may depend on what it was asked before.
    """

    states: tuple[str, ...]
    chances: Estimate  # the probability of each of `states`
    tol: float
    method: str
    quantity = "value"  # the label of a plot's axis

    @property
    def weights(self) -> Array:
        return self.chances.value

    @property
    def overall(self) -> Solution:
        """For the law over all the states, a solution that may pool them in one column. It is asked
        for nothing by state, nor for the `support`."""
        return self

    @abstractmethod
    def reader(self, mix: Mix) -> Reader: ...

    @abstractmethod
    def moments(self, orders: Array) -> Estimate:
        """E[Xⁿ | state] for whole n ≥ 1, of shape (orders, columns)."""

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        """Given each state. Override this where the difference below would cancel."""
        moments = self.moments(np.array([1, 2]))
        mean, square = (moments.mapped(lambda rows, k=k: rows[k]) for k in (0, 1))  # type: ignore[misc]
        return mean, variance_from(mean, square)

    @abstractmethod
    def lst(self, s: Array) -> Estimate:
        """E[exp(-sX) | state], of shape (len(s), columns)."""

    def support(self) -> Estimate:
        """The least and the greatest value given each state, of shape (2, columns)."""
        ends = np.repeat([[0.0], [math.inf]], np.count_nonzero(self.weights), axis=1)
        return Estimate(ends, 0.0)

    @property
    def may_have_atoms(self) -> bool:
        return True

    @property
    def hides_states(self) -> bool:
        """Whether a state that can occur is too rare to have a column."""
        return False

    @property
    def why_infinite(self) -> str:
        """The cause of an infinite mean, where a user would not expect one; or nothing."""
        return ""

    def negligible(self, orders: Array | int) -> Any:
        """Moments this small are made of tails too faint to have digits of their own."""
        return 0.0

    @property
    def promises_small_tails(self) -> bool:
        """Whether `sf` is held to four digits of its own, besides `tol`."""
        return False

    def with_tol(self, tol: float) -> Solution | None:
        """The same problem with another tolerance, if that makes a difference."""
        return None

    @cached_property
    def _finer(self) -> dict[float, Solution | None]:
        return {}

    def finer(self, tol: float) -> Solution | None:
        """`with_tol`, kept for the next question."""
        if tol not in self._finer:
            self._finer[tol] = self.with_tol(tol)
        return self._finer[tol]


def variance_from(mean: Estimate, square: Estimate) -> Estimate:
    """E X² - (E X)², with what the difference loses."""
    first, second = finite_size(mean.value), finite_size(square.value)
    finite = np.isfinite(square.value)
    value = np.where(finite, np.maximum(second - first**2, 0), np.inf)
    variance = Estimate(value, square.error, square.stop)
    variance = variance.widened(np.where(finite, 2 * first * mean.error, 0), mean.stop)
    return variance.widened(4 * EPSILON * second, Stop.ROUNDING)


class Mix:
    """All the states of a solution by their probabilities, or one alone."""

    def __init__(self, chances: Estimate, state: int | None):
        self.weights = chances.value
        self.column = None if state is None else int(np.count_nonzero(self.weights[:state]))
        if np.count_nonzero(self.weights) < len(self.weights):
            self.weights = self.weights[self.weights > 0]
        if self.column is not None:
            self.weights = (np.arange(len(self.weights)) == self.column).astype(float)
        self._stop = chances.stop
        # Weights that err by rounding alone add nothing to the errors of the columns.
        self.doubts: Array | None = None
        self.lost = 0.0  # the probability of states that are too rare to have a column
        if state is None and largest(chances.error) > 64 * EPSILON:
            seen = chances.value > 0
            self.doubts, self.lost = chances.errors[seen], float(chances.errors[~seen].sum())

    def among(self, own: Array) -> Mix:
        """The same mixture for a solution with more columns, of which the mask marks these."""
        wider, places = copy(self), np.flatnonzero(own)
        wider.weights = np.bincount(places, self.weights, len(own))
        wider.column = None if self.column is None else int(places[self.column])
        wider.doubts = None if self.doubts is None else np.bincount(places, self.doubts, len(own))
        return wider

    def values(self, columns: Array) -> Array:
        """Mix the last axis. Columns of no weight are left out, as they may be infinite."""
        return columns @ self.weights if self.column is None else columns[..., self.column]

    def __call__(self, columns: Estimate) -> Estimate:
        error = self.values(columns.errors) if getattr(columns.error, "ndim", 0) else columns.error
        mixed = Estimate(self.values(columns.value), error, columns.stop)
        if np.count_nonzero(infinite := np.isinf(mixed.value)):
            is_sure = self.values(columns.is_infinite) > 0
            return mixed._replace(error=np.where(infinite, np.where(is_sure, 0, np.inf), error))
        if self.doubts is None:
            return mixed
        with np.errstate(invalid="ignore"):
            spread = finite_size(columns.value - mixed.value[..., None])
        return mixed.widened(spread @ self.doubts, self._stop)

    def probability(self, error: Array | float, stop: Stop) -> Estimate:
        """The largest error of a probability, from that in each column. The value is unused."""
        if isinstance(error, np.ndarray) and error.ndim:
            error = self.values(error)
        mixed = Estimate(0.0, float(error), stop)
        if self.doubts is not None:
            mixed = mixed.widened(self.doubts.sum() / 2 + self.lost, self._stop)
        return mixed if mixed.error <= 1 else mixed._replace(error=1.0)


class Reader(ABC):
    """The probabilities of one mixture of states, and what follows from them.

    Arguments are flat. Levels come as both q and 1 - q, of which the smaller is exact.
    """

    accuracy: Estimate  # its error is the largest in any probability

    @abstractmethod
    def cdf(self, x: Array) -> Estimate: ...

    @abstractmethod
    def sf(self, x: Array) -> Estimate: ...

    @abstractmethod
    def mass(self, k: Array) -> Estimate:
        """P(X = k), for a law on the whole numbers."""

    def density(self, x: Array) -> Estimate:
        """That of the part of the law that has one."""
        return Estimate(np.zeros(len(x)), 0.0)

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def scale(self) -> float:
        """A typical value, which the errors of smaller ones may be a share of."""
        return 0.0

    @abstractmethod
    def quantiles(self, below: Array, above: Array) -> tuple[Estimate, Array]:
        """For levels between 0 and 1: the quantiles, and the error of the tail at each."""

    @abstractmethod
    def invert(self, uniforms: Array) -> Array:
        """Quantiles good enough for random values."""

    @abstractmethod
    def stop_loss(self, x: Array, tail: float) -> Estimate:
        """E (X - x)⁺, where the probability beyond any x is `tail` or more."""

    @abstractmethod
    def limited_mean(self, x: Array, tail: float) -> Estimate:
        """E min(X, x), in the same way."""

    @abstractmethod
    def rule(self, function: Callable[[Array], Array], cuts: Array, tail: float) -> Rule:
        """A rule for the mean of a function that may jump at the `cuts`, down to this `tail`."""
