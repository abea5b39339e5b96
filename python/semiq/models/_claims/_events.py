"""What the events bring: a size and a delay in each line."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import numbered
from semiq._numerics.edges import merged
from semiq.environment import Environment
from semiq.laws import Law
from semiq.models._claims._sizes import SizeTable, scales_and_laws
from semiq.models._claims._worth import Worth
from semiq.models._engine.compound.sizes import Size
from semiq.models._engine.sojourns import Sojourns


@dataclass(frozen=True, eq=False)
class Events:
    """Transitions that bring the same sizes and delays are events of one kind."""

    sojourns: Sojourns
    kind: Array  # (states, states)
    sizes: Array  # (kinds, lines): a fixed size, or the scale that a random one is given
    size_of: Array  # (kinds, lines): an index of `size_laws`, which is 0 for a fixed size
    size_laws: tuple[Size, ...]
    delay_of: Array  # (kinds, lines): an index of `worths`
    worths: tuple[Worth, ...]
    discount: float

    @classmethod
    def group(
        cls,
        environment: Environment,
        size: SizeTable,
        delays: Sequence[Law],
        delay_of: Array,
        discount: float,
    ) -> Events:
        """From sizes (states, lines) and indices of `delays` that broadcast to (states, states,
        lines). Only the first line's delay may depend on the transition."""
        scales, size_of, size_laws = scales_and_laws(size)
        states, lines = scales.shape
        delay_of = np.broadcast_to(delay_of, (states, states, lines))
        row_of = numbered(map(tuple, np.hstack([scales, size_of]).tolist()))[1]
        possible = environment.transitions > 0
        codes = (row_of * len(delays) + delay_of[:, :, 0])[possible]
        _, first, where = np.unique(codes, return_index=True, return_inverse=True)
        kind = np.zeros((states, states), int)
        kind[possible] = where
        left, entered = (index[first] for index in np.nonzero(possible))
        delay_of = delay_of[left, entered]
        paid_at_once = np.array([law.sf(0) == 0 for law in delays])[delay_of]
        sizes = np.where(paid_at_once, 0.0, scales[entered])
        shared = {law: Worth(law, discount) for law in delays}
        worths = tuple(shared[law] for law in delays)
        return cls(
            Sojourns(environment),
            kind,
            sizes,
            size_of[entered],
            size_laws,
            delay_of,
            worths,
            discount,
        )

    @property
    def environment(self) -> Environment:
        return self.sojourns.environment

    @property
    def kind_on_entering(self) -> Array:
        """By state, where delays go by line."""
        left = self.environment.transitions.argmax(axis=0)
        return self.kind[left, np.arange(len(left))]

    def in_lines(self, lines: Sequence[int]) -> Events:
        """These lines alone."""
        sizes, size_of, delay_of = (
            table[:, [*lines]] for table in (self.sizes, self.size_of, self.delay_of)
        )
        return replace(self, sizes=sizes, size_of=size_of, delay_of=delay_of)

    def counted(self, is_counted: Array) -> Events:
        """With 1 for each claim that the mask (kinds, lines) marks, and no discount."""
        ones = (is_counted & (self.sizes > 0)).astype(float)
        return replace(self.undiscounted(ones), size_of=0 * self.size_of)

    def undiscounted(self, sizes: Array) -> Events:
        """The same events with other sizes and no discount."""
        worths = tuple(worth.undiscounted for worth in self.worths)
        return replace(self, sizes=sizes, worths=worths, discount=0.0)

    def coarsened(self, bins: int, t: float) -> Events:
        """With no delay of more than about 2 `bins` atoms."""
        return replace(self, worths=tuple(worth.coarsened(bins, t) for worth in self.worths))

    @cached_property
    def recurrent(self) -> Events:
        """Without the transient states, and with no size for events that do not recur."""
        kept = np.flatnonzero(self.environment.stationary)
        if len(kept) == len(self.environment):
            return self
        return replace(
            self,
            sojourns=self.sojourns.recurrent,
            kind=self.kind[np.ix_(kept, kept)],
            sizes=self.sizes * (self.rates > 0)[:, None],
        )

    @cached_property
    def rates(self) -> Array:
        """The long-run number of events of each kind in a unit of time."""
        environment = self.environment
        flows = environment.stationary[:, None] * environment.transitions * environment.jump_rate
        return np.bincount(self.kind.ravel(), flows.ravel(), len(self.sizes))

    def claims(self, line: int) -> list[tuple[Worth, Array]]:
        """Each delay of this line, with the kinds of event that bring a claim with it."""
        delay_of = np.where(self.sizes[:, line] > 0, self.delay_of[:, line], -1)
        used = np.unique(delay_of[delay_of >= 0])
        return [(self.worths[k], np.flatnonzero(delay_of == k)) for k in used]

    def alike(self, line: int) -> list[tuple[Worth, Size, Array]]:
        """The same for each pair of a delay and a law of the size."""
        return [
            (worth, self.size_laws[law], kinds[self.size_of[kinds, line] == law])
            for worth, kinds in self.claims(line)
            for law in sorted(set(self.size_of[kinds, line].tolist()))
        ]

    @cached_property
    def random_sizes(self) -> list[Law]:
        """The distinct laws that some claim's size has."""
        return [
            self.size_laws[k].law for k in sorted({*self.size_of[self.sizes > 0].tolist()} - {0})
        ]

    @property
    def has_laws(self) -> bool:
        return bool(self.random_sizes)

    @property
    def has_discrete_sizes(self) -> bool:
        return all(law._is_discrete() for law in self.random_sizes)

    @property
    def may_be_heavy(self) -> bool:
        """Whether a claim can be worth more than its entry in `sizes`."""
        return self.discount < 0 or self.has_laws

    def of_sizes(self, function: Callable[[Size], float]) -> Array:
        """(kinds, lines): a number for each claim's law of size."""
        return np.array([function(size) for size in self.size_laws])[self.size_of]

    @cached_property
    def factors(self) -> Array:
        """(kinds, lines): what each claim's law of size is multiplied by."""
        return self.sizes / self.of_sizes(lambda size: size.scale)

    @cached_property
    def is_whole(self) -> bool:
        """Whether every amount is a whole number. Beyond 2⁵³ any double is, whatever was meant."""
        if self.discount or not self.has_discrete_sizes:
            return False
        values = [self.sizes[self.size_of == 0], *(law._atoms()[0] for law in self.random_sizes)]
        return all(((own == np.rint(own)) & (own < 2**53)).all() for own in values)

    def infinite(self, order: int) -> Array:
        """(kinds, lines): the claims whose worth has an infinite moment of this order."""
        if not self.may_be_heavy:
            return np.zeros(self.sizes.shape, bool)
        grows = np.array([not worth.has_moment(order) for worth in self.worths])[self.delay_of]
        logs = self.of_sizes(lambda size: size.law._log_moments(np.array([order]))[0])
        return (grows | (logs == np.inf)) & (self.sizes > 0)

    def require_finite(self, orders: Sequence[int]) -> None:
        """For a moment of these orders by line, or of one order in their sum."""
        for line in range(self.sizes.shape[1]) if self.may_be_heavy else ():
            order = orders[line % len(orders)]
            if order and (own := self.in_lines([line])).infinite(order).any():
                raise ModelError(f"the moment is infinite, as {own.why_infinite(order)}")

    def why_infinite(self, order: int) -> str:
        """For the first such claim."""
        kind, line = np.argwhere(self.infinite(order))[0]
        moment = {1: "mean", 2: "variance"}.get(order, f"moment of order {order}")
        if (worth := self.worths[self.delay_of[kind, line]]).has_moment(order):
            law = self.size_laws[self.size_of[kind, line]].law
            return f"the size {law!r} has an infinite {moment}"
        return (
            f"the discount {self.discount:g} gives a claim an infinite {moment}, since it grows "
            f"faster than the tail of the delay {worth.law!r} falls"
        )

    @cached_property
    def used(self) -> list[Worth]:
        """The distinct delays that some claim has."""
        return list(dict.fromkeys(self.worths[k] for k in np.unique(self.delay_of[self.sizes > 0])))

    @cached_property
    def breakpoints(self) -> Array:
        """The ages above 0 at which some delay is not smooth."""
        return merged(np.empty(0), *(worth.breakpoints for worth in self.used))

    @property
    def has_measured_delays(self) -> bool:
        return any(worth.is_measured for worth in self.used)

    @cached_property
    def largest(self) -> float:
        """The most that one event brings; where sizes are random, on average."""
        return float(self.sizes.sum(axis=1).max())

    def numbers(self, t: float) -> Array:
        """(kinds, lines): about how many claims are outstanding at `t`, which may be ∞."""
        spans = [worth.span(t) for worth in self.worths]
        return self.rates[:, None] * np.array(spans)[self.delay_of] * (self.sizes > 0)
