"""Laws on finitely many values."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics.checks import array, frozen, number, probabilities
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array, Sampler
from semiq._numerics.exponentials import exp
from semiq.laws._base import Law, expm1_ratio
from semiq.laws._hooks import NOTHING


class Discrete(Law):
    """The law that takes each of `values` with its entry in `probs`.

    The attributes hold the distinct values of positive probability, in order.
    """

    _name = "discrete"
    values: Array
    probs: Array

    def __init__(self, values: ArrayLike, probs: ArrayLike):
        values, probs = array(values, "values", 1), probabilities(probs, "probs")
        if len(values) != len(probs):
            raise ModelError(f"there are {len(values)} values but {len(probs)} probs")
        if probs.min() == 0 or (values[1:] <= values[:-1]).any():
            values, where = np.unique(values[probs > 0], return_inverse=True)
            probs = np.bincount(where, probs[probs > 0])
        self._set(values=frozen(values), probs=frozen(probs))

    def _arguments(self) -> dict[str, Any]:
        return {"values": self.values, "probs": self.probs}

    def __hash__(self) -> int:
        return hash((self.values[-1], self.probs[0], self.probs[-1]))

    @cached_property
    def _mean(self) -> float:
        return float(self.values @ self.probs)

    def var(self) -> float:
        gaps = self.values - self.mean()
        gaps -= gaps @ self.probs  # the mean's rounding, which counts in a narrow law far from 0
        return float(gaps**2 @ self.probs)

    @cached_property
    def _below(self) -> Array:
        """Entry k is the probability of the k least values."""
        sums = np.concatenate([[0], np.cumsum(self.probs)])
        return sums / sums[-1]

    @cached_property
    def _above(self) -> Array:
        """Entry k is the probability of all but the k least values."""
        sums = np.concatenate([np.cumsum(self.probs[::-1])[::-1], [0]])
        return sums / sums[0]

    def _rank(self, x: Array) -> Array:
        return np.searchsorted(self.values, x, "right")

    def _cdf(self, x: Array) -> Array:
        return self._below[self._rank(x)]

    def _sf(self, x: Array) -> Array:
        return self._above[self._rank(x)]

    def _pdf(self, x: Array) -> Array:
        return np.zeros(len(x))

    def _ppf(self, q: Array) -> Array:
        rank = np.searchsorted(self._below[1:], q * (1 - 1e-14))
        return np.where(q == 1, self.values[-1], self.values[rank])

    def _isf(self, q: Array) -> Array:
        return self.values[np.searchsorted(-self._above[1:], -q * (1 + 1e-14))]

    @cached_property
    def _areas(self) -> tuple[Array, Array]:
        """The integral of `sf` up to each value and beyond it, with a 0 before and after."""
        slabs = np.diff(self.values, prepend=0) * self._above[:-1]
        beyond = np.concatenate([np.cumsum(slabs[:0:-1])[::-1], [0, 0]])
        return np.concatenate([[0], np.cumsum(slabs)]), beyond

    def _stop_loss(self, x: Array) -> Array:
        k = self._rank(x)
        following = self.values[np.minimum(k, len(self.values) - 1)]
        return self._areas[1][k] + (following - x) * self._above[k]

    def _limited_mean(self, x: Array) -> Array:
        k = self._rank(x)
        return self._areas[0][k] + (x - np.where(k > 0, self.values[k - 1], 0)) * self._above[k]

    def _log_moments(self, n: Array) -> Array:
        top = self.values[-1] or 1.0
        with np.errstate(divide="ignore", under="ignore"):
            return np.log([self.probs @ (self.values / top) ** k for k in n]) + n * math.log(top)

    def _support(self) -> tuple[float, float]:
        return float(self.values[0]), float(self.values[-1])

    def _atoms(self) -> tuple[Array, Array]:
        return self.values, self.probs

    def _is_discrete(self) -> bool:
        return True

    def _breakpoints(self) -> Array:
        return self.values[self.values > 0]

    def _phase_type(self) -> tuple[Array, Array] | None:
        return (NOTHING, np.empty((0, 0))) if self.values[-1] == 0 else None

    def _decay_rate(self) -> float:
        return math.inf

    def _sum(self, term: Callable[[Array], Array], s: Array, weights: Array) -> Array:
        """Σ_k weights[k] term(s · values[k]), in pieces that stay small."""
        pieces = np.array_split(s, min(len(s), 1 + len(s) * len(self.values) // 2**20))
        return np.concatenate([term(piece[:, None] * self.values) @ weights for piece in pieces])

    def _lst(self, s: Array) -> Array:
        return self._sum(exp, -s, self.probs)

    def _tail_transform(self, s: Array) -> Array:
        return self._sum(expm1_ratio, s, self.probs * self.values)

    @cached_property
    def _edges(self) -> Array:
        return NOTHING

    @cached_property
    def _lumps(self) -> tuple[Array, Array]:
        return self._atoms()

    def _scaled(self, factor: float) -> Law:
        return Discrete(self.values * factor, self.probs)

    def _sampler(self) -> Sampler:
        return [(1.0, "discrete", np.concatenate([self.values, self._below[1:]]))]


class Deterministic(Discrete):
    """The law of a fixed `value`, which may be 0."""

    _name = "deterministic"
    value: float

    def __init__(self, value: float):
        value = number(value, "value")
        self._set(value=value, values=frozen(np.array([value])), probs=frozen(np.ones(1)))

    def _arguments(self) -> dict[str, Any]:
        return {"value": self.value}

    def _scaled(self, factor: float) -> Law:
        return Deterministic(self.value * factor)


class Empirical(Discrete):
    """The law that gives equal weight to each of the measured `samples`."""

    _name = "empirical"
    samples: Array

    def __init__(self, samples: ArrayLike):
        samples = array(samples, "samples", 1)
        values, counts = np.unique(samples, return_counts=True)
        below = np.concatenate([[0], np.cumsum(counts)])
        self._set(samples=samples, values=frozen(values), probs=frozen(counts / len(samples)))
        self._set(_below=below / len(samples), _above=(len(samples) - below) / len(samples))

    def _arguments(self) -> dict[str, Any]:
        return {"samples": self.samples}

    def _scaled(self, factor: float) -> Law:
        return Empirical(self.samples * factor)
