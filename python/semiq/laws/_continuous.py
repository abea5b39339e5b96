"""Uniform, lognormal, Weibull and Lomax laws."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import special

from semiq._basics.checks import number
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array, Sampler
from semiq.laws._base import Law, expm1_ratio
from semiq.laws._hooks import NOTHING

# From this shape on, E X² - (E X)² loses two digits, and a series converges as 0.2ᵏ.
_NARROW_WEIBULL = 10


class Uniform(Law):
    """The uniform law on [low, high]."""

    _name = "uniform"
    low: float
    high: float

    def __init__(self, low: float, high: float):
        self._set(low=number(low, "low"), high=number(high, "high"))
        if self.low >= self.high:
            raise ModelError(
                f"low must be below high, but they are {self.low:g} and {self.high:g}; "
                "for a single value use Deterministic"
            )

    def _arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high}

    @property
    def _width(self) -> float:
        return self.high - self.low

    def var(self) -> float:
        return self._width**2 / 12

    def _cdf(self, x: Array) -> Array:
        return np.clip((x - self.low) / self._width, 0, 1)

    def _sf(self, x: Array) -> Array:
        return np.clip((self.high - x) / self._width, 0, 1)

    def _pdf(self, x: Array) -> Array:
        return ((x >= self.low) & (x < self.high)) / self._width

    def _ppf(self, q: Array) -> Array:
        return self.low + q * self._width

    def _isf(self, q: Array) -> Array:
        return self.high - q * self._width

    def _stop_loss(self, x: Array) -> Array:
        return np.maximum(self.low - x, 0) + self._sf(x) ** 2 * self._width / 2

    def _limited_mean(self, x: Array) -> Array:
        passed = self._cdf(x)
        return np.minimum(x, self.low) + self._width * passed * (1 - passed / 2)

    def _log_moments(self, n: Array) -> Array:
        share = self._width / self.high
        spread = -np.expm1(special.xlog1py(n + 1, -share)) / ((n + 1) * share)
        return n * math.log(self.high) + np.log(spread)

    def _support(self) -> tuple[float, float]:
        return self.low, self.high

    def _breakpoints(self) -> Array:
        return np.array([self.low, self.high] if self.low else [self.high])

    def _decay_rate(self) -> float:
        return math.inf

    def _lst(self, s: Array) -> Array:
        return np.exp(-s * self.low) * expm1_ratio(s * self._width)

    @cached_property
    def _edges(self) -> Array:
        return np.array([self.low, self.high])

    @cached_property
    def _lumps(self) -> tuple[Array, Array]:
        return NOTHING, NOTHING

    def _scaled(self, factor: float) -> Law:
        return Uniform(self.low * factor, self.high * factor)

    def _sampler(self) -> Sampler:
        return [(1.0, "uniform", np.array([self.low, self.high]))]


class LogNormal(Law):
    """The lognormal law, by its `mean` and coefficient of variation `cv`, or by the mean `mu` and
    standard deviation `sigma` of its logarithm."""

    _name = "lognormal"
    mu: float
    sigma: float
    _given: dict[str, float]

    def __init__(
        self,
        *,
        mean: float | None = None,
        cv: float | None = None,
        mu: float | None = None,
        sigma: float | None = None,
    ):
        if mu is None and sigma is None and mean is not None and cv is not None:
            mean, cv = number(mean, "mean", positive=True), number(cv, "cv", low=1e-9, high=1e40)
            given = {"mean": mean, "cv": cv}
            sigma = math.sqrt(math.log1p(cv * cv))
            mu = math.log(mean) - sigma**2 / 2
        elif mean is None and cv is None and mu is not None and sigma is not None:
            mu, sigma = (
                number(mu, "mu", low=-500, high=500),
                number(sigma, "sigma", low=1e-9, high=15),
            )
            given = {"mu": mu, "sigma": sigma}
            mean = math.exp(mu + sigma**2 / 2)
        else:
            raise ModelError("LogNormal takes either mean and cv, or mu and sigma")
        self._set(mu=mu, sigma=sigma, _given=given, _mean=mean)

    def _arguments(self) -> dict[str, Any]:
        return dict(self._given)

    def var(self) -> float:
        return self.mean() * self.mean() * math.expm1(self.sigma**2)

    def _score(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return (np.log(x) - self.mu) / self.sigma

    def _cdf(self, x: Array) -> Array:
        return special.ndtr(self._score(x))

    def _sf(self, x: Array) -> Array:
        return special.ndtr(-self._score(x))

    def _pdf(self, x: Array) -> Array:
        peak = math.sqrt(2 * math.pi) * self.sigma
        return np.exp(-(self._score(x) ** 2) / 2) / (peak * np.where(x > 0, x, 1))

    def _ppf(self, q: Array) -> Array:
        return np.exp(self.mu + self.sigma * special.ndtri(q))

    def _isf(self, q: Array) -> Array:
        return np.exp(self.mu - self.sigma * special.ndtri(q))

    def _stop_loss(self, x: Array) -> Array:
        z = self._score(x)
        return np.maximum(self.mean() * special.ndtr(self.sigma - z) - x * special.ndtr(-z), 0)

    def _limited_mean(self, x: Array) -> Array:
        z = self._score(x)
        return self.mean() * special.ndtr(z - self.sigma) + x * special.ndtr(-z)

    def _log_moments(self, n: Array) -> Array:
        return n * self.mu + (n * self.sigma) ** 2 / 2

    def _growth_limit(self) -> float:
        return 0.0

    def _scaled(self, factor: float) -> Law:
        if "cv" in self._given:
            return LogNormal(mean=self.mean() * factor, cv=self._given["cv"])
        return LogNormal(mu=self.mu + math.log(factor), sigma=self.sigma)

    def _sampler(self) -> Sampler:
        return [(1.0, "lognormal", np.array([self.mu, self.sigma]))]


class _ByHazard(Law):
    """A law with a shape and a scale, whose survival function is exp(-H(x / scale))."""

    shape: float
    scale: float

    def __init__(self, shape: float, scale: float):
        self._set(
            shape=number(shape, "shape", positive=True), scale=number(scale, "scale", positive=True)
        )

    def _arguments(self) -> dict[str, Any]:
        return {"shape": self.shape, "scale": self.scale}

    @abstractmethod
    def _hazard(self, x: Array) -> Array:
        """The cumulative hazard -log P(X > x)."""

    @abstractmethod
    def _reaching(self, hazard: Array) -> Array:
        """The inverse of `_hazard`."""

    def _cdf(self, x: Array) -> Array:
        return -np.expm1(-self._hazard(x))

    def _sf(self, x: Array) -> Array:
        return np.exp(-self._hazard(x))

    def _ppf(self, q: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return self._reaching(-np.log1p(-q))

    def _isf(self, q: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return self._reaching(0 - np.log(q))

    def _scaled(self, factor: float) -> Law:
        return type(self)(self.shape, self.scale * factor)

    def _sampler(self) -> Sampler:
        return [(1.0, self._name, np.array([self.shape, self.scale]))]


class Weibull(_ByHazard):
    """The Weibull law, with survival function exp(-(x / scale)^shape)."""

    _name = "weibull"

    def _hazard(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.minimum((x / self.scale) ** self.shape, 1e300)

    def _reaching(self, hazard: Array) -> Array:
        return self.scale * hazard ** (1 / self.shape)

    def _pdf(self, x: Array) -> Array:
        log_power = special.xlogy(self.shape - 1, x / self.scale)
        return self.shape / self.scale * np.exp(log_power - self._hazard(x))

    @cached_property
    def _mean(self) -> float:
        return self.scale * float(special.gamma(1 + 1 / self.shape))

    def var(self) -> float:
        if self.shape < _NARROW_WEIBULL:
            return super().var()
        # log Γ(1 + 2t) - 2 log Γ(1 + t) = Σ ζ(k) (2ᵏ - 2) (-t)ᵏ / k, with t = 1 / shape.
        k = np.arange(2.0, 30)
        log_ratio = (special.zeta(k) * (2**k - 2) / k) @ (-1 / self.shape) ** k
        return self.mean() * self.mean() * math.expm1(log_ratio)

    def _stop_loss(self, x: Array) -> Array:
        hazard = self._hazard(x)
        beyond = self.mean() * special.gammaincc(1 / self.shape, hazard)
        return np.where(hazard < 1e-17, self.mean() - x, beyond)

    def _limited_mean(self, x: Array) -> Array:
        hazard = self._hazard(x)
        return np.where(hazard < 1e-17, x, self.mean() * special.gammainc(1 / self.shape, hazard))

    def _log_moments(self, n: Array) -> Array:
        return n * math.log(self.scale) + special.gammaln(1 + n / self.shape)

    def _growth_limit(self) -> float:
        return 0.0 if self.shape < 1 else 1 / self.scale if self.shape == 1 else math.inf

    def _phase_type(self) -> tuple[Array, Array] | None:
        return (np.ones(1), np.array([[-1 / self.scale]])) if self.shape == 1 else None


class Lomax(_ByHazard):
    """The Lomax (Pareto type II) law, with survival function (1 + x / scale)^-shape.

    Moments of order `shape` and above are infinite.
    """

    _name = "lomax"

    def _hazard(self, x: Array) -> Array:
        return self.shape * np.log1p(x / self.scale)

    def _reaching(self, hazard: Array) -> Array:
        return self.scale * np.expm1(hazard / self.shape)

    def _pdf(self, x: Array) -> Array:
        return self.shape / (self.scale + x) * self._sf(x)

    def _stop_loss(self, x: Array) -> Array:
        if self.shape <= 1:
            return np.full(len(x), np.inf)
        return self.scale / (self.shape - 1) * np.exp((1 - self.shape) * np.log1p(x / self.scale))

    def _limited_mean(self, x: Array) -> Array:
        stretch = np.log1p(x / self.scale)
        return self.scale * stretch * expm1_ratio((self.shape - 1) * stretch)

    def _log_moments(self, n: Array) -> Array:
        k = np.arange(1, n.max() + 1)
        with np.errstate(divide="ignore"):
            factors = np.log(k * self.scale / np.maximum(self.shape - k, 0))
        return np.concatenate([[0], np.cumsum(factors)])[n]
