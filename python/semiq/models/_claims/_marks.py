"""What an event of a given age does to the quantity sought.

The quantity has blocks Y_0, Y_1, ..., which are 1, 0, 0, ... with no event. An event adds
`weight · mark · Y_origin` to Y_target for each coupling. A transform has one block and the mark
π̃(s, r) - 1 of Rabehasaina and Woo's (2); moments have a block for each lower order.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from itertools import combinations_with_replacement, product
from operator import sub
from typing import Any, NamedTuple

import numpy as np

from semiq._basics import limits
from semiq._basics.types import Array
from semiq._numerics.estimate import Stop
from semiq.models._claims._events import Events
from semiq.models._claims._worth import Worth
from semiq.models._engine.compound.sizes import UNIT, Size

MOST_COUPLINGS = 6_000  # order 108 in one line, or 10 in each of two
TINY = 1e-200


class Coupling(NamedTuple):
    target: int
    origin: int
    mark: int
    weight: float


class Answer(NamedTuple):
    """What a route returns."""

    values: Array  # (points, blocks, starts, states)
    error: Array  # (points, blocks), absolute
    work: float  # about how many seconds one point takes, so that budgets need no clock
    stop: Stop


class Marks(ABC):
    """Marks for several points, which are values of a parameter, at once."""

    events: Events
    parameters: Array = np.zeros(1)  # the first axis runs over the points
    blocks = 1
    unit = 1.0  # of the amounts in a moment
    couplings: Sequence[Coupling] = (Coupling(0, 0, 0, 1.0),)
    least = TINY  # errors count against each block's size, or against this if it is more
    may_turn = (
        False  # whether the quantity may turn or grow exponentially with the number of events
    )
    follows_survival = True  # whether, with no discount, marks change only as P(L > age) does

    @abstractmethod
    def __call__(self, ages: Array) -> Array:
        """The marks, of shape (points, marks, kinds, ages)."""

    @abstractmethod
    def beyond(self, ages: Array) -> Array:
        """About how much events older than each age add. The ages double, and reach very far."""

    def __len__(self) -> int:
        return len(self.parameters)

    def at(self, points: Array | slice) -> Marks:
        """The marks of these points alone."""
        chosen = copy(self)
        chosen.parameters = self.parameters[points]
        return chosen

    def on(self, events: Events) -> Marks:
        """The same marks for events with other delays."""
        other = copy(self)
        other.events = events
        return other

    def breakpoints(self) -> Array:
        return self.events.breakpoints

    def floor(self) -> float:
        """`least` for the long run, where more may be known."""
        return self.least

    @property
    def is_near_one(self) -> bool:
        """Whether block 0 is best found by how far it departs from 1."""
        return self.blocks > 1 or self.least == 1

    def sizes(self, values: Array) -> Array:
        """(points, blocks): what the errors of an `Answer` with these values count against."""
        return np.maximum(np.abs(values).max(axis=(2, 3)), self.least)

    def work(self, ages: int) -> float:
        """About how many seconds one point's marks take at this many ages."""
        return 2e-8 * ages * self.events.sizes.size

    def matrices(self, marks: Array) -> Array:
        """(points, blocks, blocks): what events with these marks (points, marks) add."""
        table = np.zeros((len(marks), self.blocks, self.blocks), marks.dtype)
        for target, origin, mark, weight in self.couplings:
            table[:, target, origin] += weight * marks[:, mark]
        return table


class Transform(Marks):
    """E exp⟨s, Z⟩ for each row s of `parameters`; with a `sharpness`, of blurred claims."""

    def __init__(
        self, events: Events, s: Array, relative: bool = False, sharpness: int | None = None
    ):
        self.events, self.least, self.sharpness = events, TINY if relative else 1, sharpness
        self.parameters = np.broadcast_to(s.reshape(len(s), -1), (len(s), events.sizes.shape[1]))
        self.may_turn = bool(s.imag.any() or (s.real > 0).any())

    def __call__(self, ages: Array) -> Array:
        s, factors = self.parameters, self.events.factors
        marks = np.zeros((len(factors), len(s), len(ages)), s.dtype)
        both = np.empty_like(marks[0])
        for earlier, line in enumerate(np.flatnonzero(s.any(axis=0)).tolist()):
            for worth, size, kinds in self.events.alike(line):
                distinct, where = np.unique(factors[kinds, line], return_inverse=True)
                z = np.outer(distinct, s[:, line]).ravel()
                if size is UNIT and not self.sharpness:
                    own = worth.transform(z, ages)
                else:
                    own = worth.transform_of(size, z, ages, self.sharpness)
                own = own.reshape(-1, len(s), len(ages))
                for kind, factor in zip(kinds, where, strict=True):
                    if earlier:
                        np.add(marks[kind], 1, out=both)
                        both *= own[factor]
                        marks[kind] += both
                    else:
                        marks[kind] = own[factor]
        return marks.swapaxes(0, 1)[:, None]

    def work(self, ages: int) -> float:
        events, total = self.events, super().work(ages)
        for line, s in enumerate(np.abs(self.parameters).max(axis=0)):
            for worth, size, kinds in events.alike(line):
                sizes = np.unique(events.sizes[kinds, line])
                total += len(sizes) * (
                    worth.work_of(size, ages, self.sharpness)
                    if self.sharpness
                    else worth.work(s * sizes[-1], ages)
                )
        return total

    def beyond(self, ages: Array) -> Array:
        events, total = self.events, np.zeros(len(ages))
        for line, s in enumerate(self.parameters.T):
            for worth, size, kinds in events.alike(line):
                factor = events.factors[kinds, line].max()
                tail, slope = 2 * worth.law._stop_loss(ages), np.abs(s).max() * factor
                if worth.discount >= 0 and size.law.mean() < math.inf:
                    tail = np.minimum(tail, slope * size.law.mean() * worth.area_beyond(ages))
                growth = _growth(worth, size, max(s.real.max(), 0) * factor)
                total += events.rates[kinds].sum() * growth * tail
        return total


def _growth(worth: Worth, size: Size, s: float) -> float:
    """A bound on E exp(sXU), for s ≥ 0."""
    if s and worth.discount < 0:
        s *= math.exp(min(-worth.discount * worth.law._support()[1], 600))
    if size is UNIT or not s:
        return math.exp(min(s, 600))
    return float(size.law._lst(np.array([-s]))[0].real)


class Counted(Marks):
    """E Π z^(the number outstanding), for z of shape (points, kinds, lines) in the unit disc."""

    least = 1

    def __init__(self, events: Events, z: Array):
        self.events, self.parameters, self.may_turn = events, z, np.iscomplexobj(z)

    def __call__(self, ages: Array) -> Array:
        marks = np.zeros((len(self), len(self.events.sizes), len(ages)), self.parameters.dtype)
        for line in range(self.events.sizes.shape[1]):
            for worth, kinds in self.events.claims(line):
                own = (self.parameters[:, kinds, line, None] - 1) * worth.outstanding(ages)
                marks[:, kinds] += own * (1 + marks[:, kinds])
        return marks[:, None]

    def beyond(self, ages: Array) -> Array:
        events = self.events
        return sum(
            (
                2 * events.rates[kinds].sum() * worth.law._stop_loss(ages)
                for line in range(events.sizes.shape[1])
                for worth, kinds in events.claims(line)
            ),
            np.zeros(len(ages)),
        )


class Modulus(Marks):
    """A bound on |E exp(iωZ)|, from a bound on the modulus of every mark.

    A claim that is outstanding with probability p, and then has the transform χ, has a mark of
    modulus at most 1 - p (1 - p) (1 - Re χ) - p² (1 - |χ|²) / 2. `parameters` has the shape
    (points, 2, kinds, lines) and holds lower bounds of the two brackets up to `old_age`.
    """

    def __init__(self, events: Events, brackets: Array, least: float):
        self.events, self.parameters, self.least = events, brackets, least

    def __call__(self, ages: Array) -> Array:
        marks = np.ones((len(self), len(self.events.sizes), len(ages)))
        for line in range(self.events.sizes.shape[1]):
            for worth, kinds in self.events.claims(line):
                p = worth.outstanding(ages) * (ages < worth.old_age)
                turn, spread = self.parameters[:, :, kinds, line, None].swapaxes(0, 1)
                marks[:, kinds] *= 1 - p * (1 - p) * turn - p * p * spread / 2
        return marks[:, None] - 1

    def beyond(self, ages: Array) -> Array:
        return np.where(ages < max(worth.old_age for worth in self.events.used), np.inf, 0)

    def breakpoints(self) -> Array:
        return np.union1d(self.events.breakpoints, [worth.old_age for worth in self.events.used])


class Moments(Marks):
    """E Π_k (Z_k / unit)^orders[k] and all lower orders, in the order of `exponents`.

    One order for several lines is that of their sum. With `falling`, which needs whole sizes and no
    discount, the powers are falling factorials, which obey the same binomial theorem.
    """

    def __init__(self, events: Events, orders: Sequence[int], unit: float, falling: bool = False):
        count = math.prod((n + 1) * (n + 2) // 2 for n in orders)
        remedy = "ask for a moment of lower order"
        limits.within_limit("the number of terms in this moment", count, MOST_COUPLINGS, remedy)
        self.events, self.orders, self.unit, self.falling = events, tuple(orders), unit, falling
        self._couple(list(product(*(range(n + 1) for n in orders))))

    @classmethod
    def up_to(cls, events: Events, order: int, unit: float) -> Moments:
        """Every product of that many lines or fewer, for a finite t."""
        lines, marks = range(events.sizes.shape[1]), cls(events, [0], unit)
        factors = combinations_with_replacement([*lines, None], order)
        marks.orders = (order,) * len(lines)
        marks._couple(sorted(tuple(map(own.count, lines)) for own in factors))
        return marks

    def _couple(self, exponents: list[tuple[int, ...]]) -> None:
        """By the binomial theorem."""
        self.exponents, self.blocks = exponents, len(exponents)
        index = {exponent: k for k, exponent in enumerate(exponents)}
        self.couplings = [
            Coupling(
                k,
                index[tuple(map(sub, whole, own))],
                index[own] - 1,
                float(math.prod(map(math.comb, whole, own))),
            )
            for k, whole in enumerate(exponents)
            for own in product(*(range(n + 1) for n in whole))
            if any(own)
        ]

    def floor(self) -> float:
        """A moment is at least the power of the mean and, if claims are rare, far more."""
        lines = range(self.events.sizes.shape[1])
        groups = [[line] for line in lines] if len(self.orders) > 1 else [[*lines]]
        least = 1.0
        for group, order in zip(groups, self.orders, strict=True):
            mean, alone = (sum(self._alone(line, n) for line in group) for n in (1, order or 1))
            least *= max(min(mean, 1) ** order, min(alone, mean, 1))
        return max(least / 100, TINY)

    def _alone(self, line: int, order: int) -> float:
        """By Jensen's inequality, the least that a line's claims add to a moment, one at a time."""
        powers, total = self.events.rates * self.size_powers(line, order)[-1], 0.0
        for worth, kinds in self.events.claims(line):
            share = worth.area / worth.law.mean() if worth.discount else 1.0
            if rate := powers[kinds].sum():
                total += float(rate * worth.area * share ** (order - 1))
        return total

    def size_powers(self, line: int, highest: int) -> Array:
        """(highest, kinds): the mean powers from 1 of each size."""
        events, orders = self.events, np.arange(1, highest + 1)

        def powers(sizes: Array) -> Array:
            drops = (orders[:, None] - 1) * self.falling
            return np.cumprod(np.maximum(sizes - drops, 0) / self.unit, axis=0)

        table = powers(events.sizes[:, line])
        for _, size, kinds in events.alike(line) if events.has_laws else ():
            if size is not UNIT and self.falling:
                table[:, kinds] = (powers(size.law._atoms()[0]) @ size.law._atoms()[1])[:, None]
            elif size is not UNIT:
                logs = orders[:, None] * np.log(events.factors[kinds, line] / self.unit)
                table[:, kinds] = np.exp(logs + size.log_moments(highest)[:, None])
        return table

    def combine(self, powers: Callable[[int, int], Sequence[Any]]) -> list[Any]:
        """The marks, from `powers(line, n)`: a line's moments of orders 1 to n.

        Lines are independent. The moments may be anything that adds and multiplies.
        """
        lines = self.events.sizes.shape[1]
        if self.blocks == 1:
            return []
        if len(self.orders) == lines:
            own = [powers(line, n) if n else () for line, n in enumerate(self.orders)]
            return [
                math.prod(own[line][n - 1] for line, n in enumerate(exponent) if n)
                for exponent in self.exponents[1:]
            ]
        total = list(powers(0, self.orders[0]))
        for line in range(1, lines):
            more = powers(line, len(total))
            total = [
                sum(
                    (float(math.comb(n + 1, k + 1)) * total[k] * more[n - 1 - k] for k in range(n)),
                    total[n] + more[n],
                )
                for n in range(len(total))
            ]
        return total

    def __call__(self, ages: Array) -> Array:
        def powers(line: int, highest: int) -> Any:
            table = np.zeros((highest, len(self.events.sizes), len(ages)))
            for worth, kinds in self.events.claims(line):
                table[:, kinds] = worth.powers(np.arange(1, highest + 1), ages)[:, None]
            return table * self.size_powers(line, highest)[..., None]

        return np.array(self.combine(powers))[None]

    def beyond(self, ages: Array) -> Array:
        total = np.zeros(len(ages))
        if self.events.discount >= 0:
            shares = (worth.area_beyond(ages) / worth.area for worth in self.events.used)
            return sum(self.orders) * sum(shares, total)
        for line in range(self.events.sizes.shape[1]):
            order = self.orders[line % len(self.orders)]
            for worth, _ in self.events.claims(line) if order else ():
                areas = worth.area_beyond(np.append(0, ages), order)
                total += sum(self.orders) * areas[1:] / areas[0]
        return total


class Workload(Marks):
    """The mean sum of sizes times remaining delays in one line: (27) of the paper."""

    blocks = 2
    follows_survival = False
    couplings = (Coupling(1, 0, 0, 1.0),)

    def __init__(self, events: Events):
        self.events = events
        self.unit = (
            events.largest * max((worth.law.mean() for worth in events.used), default=0) or 1
        )

    def __call__(self, ages: Array) -> Array:
        marks = np.zeros((len(self.events.sizes), len(ages)))
        for worth, kinds in self.events.claims(0):
            marks[kinds] = worth.law._stop_loss(ages) * self.events.sizes[kinds] / self.unit
        return marks[None, None]

    def floor(self) -> float:
        events = self.events
        means = (
            events.rates[kinds] @ events.sizes[kinds, 0] * worth.law.moment(2) / 2
            for worth, kinds in events.claims(0)
        )
        return max(sum(means) / self.unit / 100, TINY)

    def beyond(self, ages: Array) -> Array:
        total = np.zeros(len(ages))
        for law in (worth.law for worth in self.events.used):
            total += np.cumsum((ages * law._stop_loss(ages))[::-1])[::-1] * 2 / law.moment(2)
        return total
