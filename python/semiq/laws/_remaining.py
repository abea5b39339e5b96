"""What is left of a time that has already lasted a while."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array, Sampler
from semiq._numerics.edges import merged
from semiq.laws._base import Law
from semiq.laws._discrete import Discrete
from semiq.laws._phase_type import PhaseType
from semiq.laws._quantile_sampler import quantile_sampler

UNREACHABLE = 1e-250  # a chance of lasting so long, beyond which a law's tail has too few digits
_TIE = 1 + 1e-12  # a time that misses an atom only by rounding has reached it
_FADED = 1e-30  # a chance of lasting, below which the density needs no panels


def lasting(law: Law, times: Array) -> Array:
    """P(X > time), for times that may be rounded sums."""
    return law._sf(times * _TIE if len(law._atoms()[0]) else times)


def remaining(law: Law, age: float) -> Law:
    """The law of X - age given X > age, which must be possible."""
    if law._edges.max(initial=0) <= age * _TIE:  # no density is left
        values, probs = law._atoms()
        later = values > age * _TIE
        return Discrete(values[later] - age, probs[later] / probs[later].sum())
    if law._exponential_rate() is not None:
        return law
    return Remaining(law, age)


class Remaining(Law):
    """The same for a law with a density. It is no part of any model, so it has no name in files."""

    law: Law
    age: float
    _chance: float

    def __init__(self, law: Law, age: float):
        self._set(law=law, age=age, _chance=float(lasting(law, np.array([age]))[0]))

    def _arguments(self) -> dict[str, Any]:
        return {"law": self.law, "age": self.age}

    def _sf(self, x: Array) -> Array:
        return np.minimum(lasting(self.law, self.age + x) / self._chance, 1)

    def _cdf(self, x: Array) -> Array:
        return 1 - self._sf(x)

    def _pdf(self, x: Array) -> Array:
        return self.law._pdf(self.age + x) / self._chance

    def _stop_loss(self, x: Array) -> Array:
        return self.law._stop_loss(self.age + x) / self._chance

    def _limited_mean(self, x: Array) -> Array:
        return self.mean() - self._stop_loss(x)

    def _log_moments(self, n: Array) -> Array:
        nodes, weights = self._rule()
        logs = special.logsumexp(special.xlogy(n[:, None], nodes), axis=1, b=weights)
        return np.where(self.law._log_moments(n) < math.inf, logs, math.inf)

    def _support(self) -> tuple[float, float]:
        low, high = self.law._support()
        return max(low - self.age, 0.0), high - self.age

    def _later(self, values: Array, probs: Array) -> tuple[Array, Array]:
        later = values > self.age * _TIE
        return values[later] - self.age, probs[later] / self._chance

    def _atoms(self) -> tuple[Array, Array]:
        return self._later(*self.law._atoms())

    def _breakpoints(self) -> Array:
        kinks = self.law._breakpoints()
        return kinks[kinks > self.age * _TIE] - self.age

    @cached_property
    def _edges(self) -> Array:
        own = self.law._edges
        later = own[own > self.age * _TIE] - self.age
        if not len(later) or len(later) == len(own):
            return later
        # The law's own panels grow long in its far tail, where this one has its bulk.
        steps = self._isf(np.geomspace(0.3, _FADED, 16))
        return merged([0], later, steps[steps < later[-1]])

    @cached_property
    def _lumps(self) -> tuple[Array, Array]:
        return self._later(*self.law._lumps)

    def _noise(self) -> float:
        return self.law._noise() / self._chance

    @cached_property
    def _phases(self) -> tuple[Array, Array] | None:
        if (phases := self.law._phase_type()) is None:
            return None
        whole = PhaseType(phases[0] / phases[0].sum(), phases[1])
        now = whole._phase_law(np.array([self.age]))[0, : len(phases[0])]
        return now / now.sum(), phases[1]

    def _phase_type(self) -> tuple[Array, Array] | None:
        return self._phases

    def _scaled(self, factor: float) -> Law:
        return Remaining(self.law.scaled(factor), self.age * factor)

    def _sampler(self) -> Sampler:
        return quantile_sampler(self)
