"""Laws of a quantity of either sign, as a mixture of laws of its size on each side of 0."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from semiq import _limits
from semiq._errors import ModelError
from semiq._frozen import Frozen
from semiq._types import Array, Values
from semiq._vectorised import draws, elementwise, on_orders, random_generator
from semiq.laws._base import Law
from semiq.laws._scipy import SciPyLaw, _call, as_law, is_law, named_distribution


class Side(NamedTuple):
    """With probability `weight`, the quantity is `sign` times one with this `law`."""

    weight: float
    sign: int
    law: Law


class TwoSided(Frozen):
    """The law of a random variable X of either sign. Methods take scalars or arrays."""

    _sides: tuple[Side, ...]

    def _blend(self, up: Callable[[Law], Any], down: Callable[[Law], Any]) -> Values:
        return sum(weight * (up if sign > 0 else down)(law) for weight, sign, law in self._sides)

    def mean(self) -> float:
        """E X."""
        return float(self._blend(Law.mean, lambda law: -law.mean()))

    def var(self) -> float:
        """The variance."""
        return float(self.moment(2)) - self.mean() ** 2

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    def moment(self, n: ArrayLike) -> Values:
        """E Xⁿ for whole n."""

        def moments(n: Array) -> Array:
            return self._blend(lambda law: law.moment(n), lambda law: (-1.0) ** n * law.moment(n))

        return on_orders(moments, n, _limits.MOMENT_ORDER)

    def cdf(self, x: ArrayLike) -> Values:
        """P(X ≤ x)."""
        return np.minimum(self._at(x, Law.cdf, Law.sf), 1)

    def sf(self, x: ArrayLike) -> Values:
        """P(X > x)."""
        return np.minimum(self._at(x, Law.sf, Law.cdf), 1)

    def pdf(self, x: ArrayLike) -> Values:
        """The density of the part of the law that has one, continuous from the right."""
        return self._at(x, Law.pdf, lambda law, size: law.pdf(size) * (size > 0))

    def _at(self, x: ArrayLike, up: Callable[..., Array], down: Callable[..., Array]) -> Values:
        return elementwise(lambda x: self._blend(lambda f: up(f, x), lambda f: down(f, -x)), x, "x")

    def lst(self, s: ArrayLike) -> Values:
        """E exp(-sX), for real or complex s in the strip where it exists."""

        def transform(s: Array) -> Array:
            for _, sign, law in self._sides:
                if (worst := (sign * s.real).min()) < 0 and worst <= -law._decay_rate():
                    raise ModelError(
                        f"the transform of {self!r} does not exist at Re s = {sign * worst:g}"
                    )
            return self._blend(lambda law: law.lst(s), lambda law: law.lst(-s))

        return elementwise(transform, s, "s", allow_complex=True)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Values:
        """Random values; `random_state` is a seed or a NumPy generator."""
        rng = random_generator(random_state)

        def sample(count: int) -> Array:
            counts = rng.multinomial(count, [side.weight for side in self._sides])
            sides = zip(counts, self._sides, strict=True)
            return rng.permutation(np.concatenate([s.sign * s.law.rvs(n, rng) for n, s in sides]))

        return draws(sample, size)


class _Half:
    """The size of a continuous SciPy variable given its sign, as a SciPy distribution."""

    def __init__(self, whole: Any, sign: int):
        self.whole, self.sign = whole, sign
        self.outer, self.inverse = ("sf", "isf") if sign > 0 else ("cdf", "ppf")
        self.weight = float(_call(whole, self.outer, 0.0))

    def support(self) -> tuple[float, float]:
        low, high = sorted(self.sign * float(end) for end in self.whole.support())
        return max(low, 0.0), high

    def sf(self, x: Array) -> Array:
        return _call(self.whole, self.outer, self.sign * x) / self.weight

    def cdf(self, x: Array) -> Array:
        return 1 - self.sf(x)

    def pdf(self, x: Array) -> Array:
        return _call(self.whole, "pdf", self.sign * x) / self.weight

    def isf(self, q: Array) -> Array:
        return np.maximum(self.sign * _call(self.whole, self.inverse, q * self.weight), 0)

    def ppf(self, q: Array) -> Array:
        return self.isf(1 - q)

    def mean(self) -> float:
        return self.moment(1)

    def moment(self, n: int) -> float:
        nodes, weights = SciPyLaw(self)._rule()
        return float(np.exp(n * np.log(nodes + 1e-300) + np.log(weights)).sum())


class SciPyTwoSided(TwoSided):
    """A continuous SciPy distribution that takes negative values."""

    distribution: Any

    def __init__(self, distribution: Any):
        halves = [half for sign in (1, -1) if (half := _Half(distribution, sign)).weight > 1e-200]
        sides = tuple(Side(half.weight, half.sign, SciPyLaw(half)) for half in halves)
        self._set(distribution=distribution, _sides=sides)

    def _arguments(self) -> dict[str, Any]:
        return {"distribution": self.distribution}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SciPyTwoSided) and SciPyLaw(self.distribution) == SciPyLaw(
            other.distribution
        )

    def __hash__(self) -> int:
        return hash(SciPyLaw(self.distribution))

    def to_dict(self) -> dict[str, Any]:
        """The law as a model file holds it."""
        return SciPyLaw(self.distribution).to_dict()


def as_signed(value: Any, name: str) -> Law | TwoSided:
    """`value` as a law that may take negative values; `name` is the argument it was given for."""
    if isinstance(value, TwoSided):
        return value
    if (
        is_law(value)
        and hasattr(value, "pdf")
        and not isinstance(value, Law)
        and _reaches_below_zero(value)
    ):
        if not np.isfinite(_call(value, "mean")):
            raise ModelError(f"{name} has no finite mean; use a lighter tail")
        return SciPyTwoSided(value)
    return as_law(value, name)


def _reaches_below_zero(distribution: Any) -> bool:
    try:
        return float(distribution.support()[0]) < 0
    except (TypeError, ValueError):
        return False  # `as_law` says what is wrong with it


def named_signed_law(name: str, parameters: dict[str, Any] | None = None) -> Law | TwoSided:
    """What a model file calls "scipy", where the law may take negative values."""
    return as_signed(named_distribution(name, parameters), name)


def sides_of(law: Law | TwoSided) -> tuple[Side, ...]:
    """The law as a mixture by sign."""
    return law._sides if isinstance(law, TwoSided) else (Side(1.0, 1, law),)
