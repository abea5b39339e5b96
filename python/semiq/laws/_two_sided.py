"""Laws of a quantity of either sign, as a mixture of laws of its size on each side of 0."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import limits
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array, Values
from semiq._basics.vectorised import (
    draws,
    elementwise,
    first_reaching,
    on_levels,
    on_orders,
    random_generator,
)
from semiq._frozen import Frozen
from semiq.laws._base import Law
from semiq.laws._discrete import Discrete
from semiq.laws._scipy import (
    SciPyLaw,
    as_law,
    is_law,
    lowest_value,
    mixture_parts,
    named_distribution,
)
from semiq.laws._scipy_discrete import atoms_of, is_discrete
from semiq.laws._scipy_means import sound_mean
from semiq.laws._scipy_pickle import HoldsDistribution
from semiq.laws._scipy_variable import Variable
from semiq.laws._tabulated import Tabulated, check_mass

_LEAST_SIDE = 1e-200  # a side of less probability underflows when it is tabulated


class Side(NamedTuple):
    """With probability `weight`, the quantity is `sign` times one with this `law`."""

    weight: float
    sign: int
    law: Law


def _just_below(size: Array) -> Array:
    """Mirroring turns ≤ into ≥, and that counts at an atom."""
    with np.errstate(over="ignore"):
        return np.where(size < math.inf, np.nextafter(size, -math.inf), size)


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
        mean = self.mean()
        return sum(
            w * (law.var() + (sign * law.mean() - mean) ** 2) for w, sign, law in self._sides
        )

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    def moment(self, n: ArrayLike) -> Values:
        """E Xⁿ for whole n; NaN for an odd n if both sides make it infinite."""

        def moments(n: Array) -> Array:
            return self._blend(lambda law: law.moment(n), lambda law: (-1.0) ** n * law.moment(n))

        with np.errstate(invalid="ignore"):
            return on_orders(moments, n, limits.MOMENT_ORDER)

    def cdf(self, x: ArrayLike) -> Values:
        """P(X ≤ x)."""
        return np.minimum(self._at(x, Law.cdf, lambda law, size: law.sf(_just_below(size))), 1)

    def sf(self, x: ArrayLike) -> Values:
        """P(X > x)."""
        return np.minimum(self._at(x, Law.sf, lambda law, size: law.cdf(_just_below(size))), 1)

    def pdf(self, x: ArrayLike) -> Values:
        """The density of the part of the law that has one, continuous from the right."""
        return self._at(x, Law.pdf, lambda law, size: law.pdf(size) * (size > 0))

    def _at(self, x: ArrayLike, up: Callable[..., Array], down: Callable[..., Array]) -> Values:
        return elementwise(lambda x: self._blend(lambda f: up(f, x), lambda f: down(f, -x)), x, "x")

    def ppf(self, q: ArrayLike) -> Values:
        """The least x with P(X ≤ x) ≥ q."""
        return on_levels(lambda q: self._quantiles(np.minimum(q, 1 - q), q > 0.5), q)

    def isf(self, q: ArrayLike) -> Values:
        """The least x with P(X > x) ≤ q."""
        return on_levels(lambda q: self._quantiles(np.minimum(q, 1 - q), q <= 0.5), q)

    def median(self) -> float:
        """The least x with P(X ≤ x) ≥ 1/2."""
        return float(self.ppf(0.5))

    def _quantiles(self, tail: Array, upper: Array) -> Array:
        """Where the upper or the lower tail has this probability."""
        # A sum of atoms must not miss a level that it meets but for rounding.
        slack = 1e-14 * all(law._is_discrete() for _, _, law in self._sides)

        def reached(x: Array) -> Array:
            return np.where(
                upper, self.sf(x) <= tail * (1 + slack), self.cdf(x) >= tail * (1 - slack)
            )

        ends = [sign * end for _, sign, law in self._sides for end in law._support()]
        largest_mean = max(law.mean() for _, _, law in self._sides)
        top = min(2 * largest_mean / max(tail.min(), 1e-300), 1e300)  # Markov's bound
        zeros = np.zeros(len(tail))
        negative = reached(_just_below(zeros))
        with np.errstate(over="ignore"):
            size = first_reaching(
                lambda size: reached(np.where(negative, -size, size)) != negative,
                zeros,
                zeros + top,
            )
        x = np.where(negative, -_just_below(size), size)
        return np.where(tail > 0, x, np.where(upper, max(ends), min(ends)))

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


class SciPySide(SciPyLaw):
    """`factor` times the size of a continuous SciPy variable, given that it has this `sign`."""

    sign: int

    def __init__(self, distribution: Any, sign: int, factor: float = 1.0):
        # Having no family, it takes neither the mean nor the name of the whole.
        self._set(distribution=distribution, sign=sign, factor=factor, _family=None)

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), "sign": self.sign}

    @cached_property
    def _tabulated(self) -> Tabulated:
        return Tabulated(Variable(self.distribution, self.sign))


def _halves(distribution: Any) -> list[SciPySide]:
    """The sides of 0 that the support of a continuous distribution reaches."""
    with np.errstate(all="ignore"):
        low, high = distribution.support()
    return [SciPySide(distribution, sign) for sign, end in ((1, high), (-1, -low)) if end > 0]


def _discrete_sides(values: Array, probs: Array) -> tuple[Side, ...]:
    return tuple(
        Side(weight, sign, Discrete(np.abs(values[chosen]), probs[chosen] / weight))
        for sign, chosen in ((1, values >= 0), (-1, values < 0))
        if (weight := float(probs[chosen].sum())) > 0
    )


class SciPyTwoSided(HoldsDistribution, TwoSided):
    """A SciPy distribution that takes negative values."""

    _parts: list[tuple[float, list[SciPySide]]]  # of a continuous one, as a mixture

    def __init__(self, distribution: Any):
        self._set(distribution=distribution, _parts=[])
        if is_discrete(distribution):
            self._set(_sides=_discrete_sides(*atoms_of(distribution, "increment")))
        else:
            parts = mixture_parts(distribution) or [(1.0, distribution)]
            self._set(_parts=[(weight, _halves(part)) for weight, part in parts])

    @cached_property
    def _sides(self) -> tuple[Side, ...]:
        sides = []
        for weight, halves in self._parts:
            masses = [half._tabulated.mass for half in halves]
            check_mass(abs(sum(masses) - 1), sum(masses))
            for mass, half in zip(masses, halves, strict=True):
                if mass > _LEAST_SIDE:
                    sides.append(Side(weight * mass / sum(masses), half.sign, half))
        return tuple(sides)

    def _has_finite_mean(self) -> bool:
        if sound_mean(self.distribution) is not None:
            return True
        return all(half._has_finite_mean() for _, halves in self._parts for half in halves)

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
        saved = SciPyLaw(self.distribution).to_dict()
        if is_discrete(self.distribution):
            del saved["parameters"]["scale"]
        return saved


def as_signed(value: Any, name: str) -> Law | TwoSided:
    """`value` as a law that may take negative values; `name` is the argument it was given for."""
    if isinstance(value, TwoSided):
        return value
    if isinstance(value, Law) or not is_law(value) or lowest_value(value, name) >= 0:
        return as_law(value, name)
    law = SciPyTwoSided(value)
    if not law._has_finite_mean():
        raise ModelError(f"{name} has no finite mean; use a lighter tail")
    return law


def named_signed_law(name: str, parameters: dict[str, Any] | None = None) -> Law | TwoSided:
    """What a model file calls "scipy", where the law may take negative values."""
    return as_signed(named_distribution(name, parameters), name)


def sides_of(law: Law | TwoSided) -> tuple[Side, ...]:
    """The law as a mixture by sign."""
    return law._sides if isinstance(law, TwoSided) else (Side(1.0, 1, law),)
