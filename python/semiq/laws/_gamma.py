"""The gamma family: gamma, Erlang and exponential laws."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from semiq._basics import limits
from semiq._basics.checks import number, whole_number
from semiq._basics.types import Array, Sampler
from semiq._numerics.exponentials import exp, expm1
from semiq.laws._base import Law, rate_from

# For larger shapes SciPy's series for the left tail runs out of terms, and errs by up to 40%.
_LARGE_SHAPE = 1e5
_FAR_LEFT = 4  # standard deviations; nearer to the mean SciPy uses an expansion that holds
_FEW_STAGES, _MANY_POINTS = 20, 300  # for which Erlang's sum is quicker than SciPy's fraction


def _upper_share(shape: float, x: Array) -> Array:
    """The regularised upper incomplete gamma function."""
    if shape > _FEW_STAGES or shape % 1 or np.size(x) < _MANY_POINTS:
        return special.gammaincc(shape, x)
    x, terms = np.minimum(x, 1e4), np.ones(x.shape)
    for stage in range(int(shape) - 1, 0, -1):
        terms = 1 + terms * x / stage
    with np.errstate(under="ignore"):
        root = np.exp(-x / 2)  # whose square may underflow before the product does
        return np.minimum(root * terms * root, 1)


class Gamma(Law):
    """The gamma law with this `shape` and either its `rate` or its `mean`."""

    _name = "gamma"
    shape: float
    rate: float
    _given: dict[str, float]

    def __init__(self, shape: float, *, rate: float | None = None, mean: float | None = None):
        shape = number(shape, "shape", positive=True)
        checked = rate_from(type(self).__name__, shape, rate, mean)
        given = {"rate": checked} if mean is None else {"mean": number(mean, "mean")}
        self._set(shape=shape, rate=checked, _given=given, _mean=given.get("mean", shape / checked))

    def _arguments(self) -> dict[str, Any]:
        return {"shape": self.shape, **self._given}

    def var(self) -> float:
        return self.mean() / self.rate

    def _cdf(self, x: Array) -> Array:
        values = special.gammainc(self.shape, self.rate * x)
        if self.shape > _LARGE_SHAPE and (left := self._is_far_left(x)).any():
            values[left] = self._left_tail(x[left])
        return values

    def _sf(self, x: Array) -> Array:
        values = _upper_share(self.shape, self.rate * x)
        if self.shape > _LARGE_SHAPE and (left := self._is_far_left(x)).any():
            values[left] = 1 - self._left_tail(x[left])
        return values

    def _is_far_left(self, x: Array) -> Array:
        """Below half the mean the tail of a large shape underflows, in SciPy too."""
        return (x < self.mean() - _FAR_LEFT * self.std()) & (x > self.mean() / 2)

    def _left_tail(self, x: Array) -> Array:
        """By Laguerre's rule: to the left of x the density falls nearly as an exponential."""
        nodes, weights = special.roots_laguerre(24)
        k, y = self.shape - 1, self.rate * x
        shares = nodes / (k - y)[:, None]
        bends = np.exp(k * (np.log1p(-shares) + shares))
        return self._pdf(x) * x / (k - y) * (bends @ weights)

    def _pdf(self, x: Array) -> Array:
        k, y = self.shape, self.rate * x
        if k < 30:
            return self.rate * np.exp(special.xlogy(k - 1, y) - y - math.lgamma(k))
        # Stirling's series takes out the large terms, which would cancel.
        k -= 1
        series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * k * k)) / k**2) / k**2) / k
        deviance = (y - k) - special.xlog1py(k, (y - k) / k)
        return self.rate * np.exp(-deviance - series) / math.sqrt(2 * math.pi * k)

    def _ppf(self, q: Array) -> Array:
        if self.shape > _LARGE_SHAPE:
            return super()._ppf(q)
        return special.gammaincinv(self.shape, q) / self.rate

    def _isf(self, q: Array) -> Array:
        if self.shape > _LARGE_SHAPE:
            return super()._isf(q)
        return special.gammainccinv(self.shape, q) / self.rate

    def _stop_loss(self, x: Array) -> Array:
        if self.shape > _LARGE_SHAPE:
            return np.maximum((self.mean() - x) * self._sf(x) + x * self._pdf(x) / self.rate, 0)
        beyond = self.mean() * _upper_share(self.shape + 1, self.rate * x)
        return np.maximum(beyond - x * self._sf(x), 0)

    def _limited_mean(self, x: Array) -> Array:
        if self.shape > _LARGE_SHAPE:
            return self.mean() * self._cdf(x) + x * (self._sf(x) - self._pdf(x) / self.rate)
        return self.mean() * special.gammainc(self.shape + 1, self.rate * x) + x * self._sf(x)

    def _log_moments(self, n: Array) -> Array:
        factors = np.log((self.shape + np.arange(n.max())) / self.rate)
        return np.concatenate([[0], np.cumsum(factors)])[n]

    def _exponential_rate(self) -> float | None:
        return self.rate if self.shape == 1 else None

    def _decay_rate(self) -> float:
        return self.rate

    def _lst(self, s: Array) -> Array:
        return exp(-self.shape * special.log1p(s / self.rate))

    def _tail_transform(self, s: Array) -> Array:
        tiny = np.abs(s) * self.mean() < 1e-150
        loss = -expm1(-self.shape * special.log1p(s / self.rate))
        return np.where(tiny, self.mean(), loss / np.where(tiny, 1, s))

    def _phase_type(self) -> tuple[Array, Array] | None:
        if self.shape != int(self.shape) or self.shape > limits.PHASES:
            return None
        phases = int(self.shape)
        initial, rates = np.zeros(phases), np.zeros(phases**2)
        initial[0], rates[:: phases + 1], rates[1 :: phases + 1] = 1, -self.rate, self.rate
        return initial, rates.reshape(phases, phases)

    def _scaled(self, factor: float) -> Law:
        changed = {"rate": self.rate / factor, "mean": self.mean() * factor}
        return type(self)(**{key: changed.get(key, old) for key, old in self._arguments().items()})

    def _sampler(self) -> Sampler:
        if self.shape == 1:
            return [(1.0, "exponential", np.array([self.mean()]))]
        return [(1.0, "gamma", np.array([self.shape, 1 / self.rate]))]


class Erlang(Gamma):
    """The sum of `shape` exponential phases. `rate` is that of a phase, `mean` that of the sum."""

    _name = "erlang"

    def __init__(self, shape: int, *, rate: float | None = None, mean: float | None = None):
        super().__init__(whole_number(shape, "shape", low=1), rate=rate, mean=mean)

    def _arguments(self) -> dict[str, Any]:
        return {"shape": int(self.shape), **self._given}


class Exponential(Gamma):
    """The exponential law with this `rate` or this `mean`."""

    _name = "exponential"

    def __init__(self, *, rate: float | None = None, mean: float | None = None):
        super().__init__(1.0, rate=rate, mean=mean)

    def _arguments(self) -> dict[str, Any]:
        return dict(self._given)

    def _cdf(self, x: Array) -> Array:
        return -np.expm1(-self.rate * x)

    def _sf(self, x: Array) -> Array:
        return np.exp(-self.rate * x)

    def _stop_loss(self, x: Array) -> Array:
        return self._sf(x) / self.rate

    def _limited_mean(self, x: Array) -> Array:
        return self._cdf(x) / self.rate

    def _lst(self, s: Array) -> Array:
        return self.rate / (self.rate + s)

    def _tail_transform(self, s: Array) -> Array:
        return 1 / (self.rate + s)
