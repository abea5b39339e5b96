"""What the events bring: a size and a delay in each line."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import numbered
from semiq._numerics.edges import merged
from semiq.environment import Environment
from semiq.laws import Law
from semiq.models._claims._worth import Worth
from semiq.models._engine.sojourns import Sojourns


@dataclass(frozen=True, eq=False)
class Events:
    """Transitions that bring the same sizes and delays are events of one kind."""

    sojourns: Sojourns
    kind: Array  # (states, states)
    sizes: Array  # (kinds, lines)
    delay_of: Array  # (kinds, lines): an index of `worths`
    worths: tuple[Worth, ...]
    discount: float

    @classmethod
    def group(
        cls,
        environment: Environment,
        size: Array,
        delays: Sequence[Law],
        delay_of: Array,
        discount: float,
    ) -> Events:
        """From sizes (states, lines) and indices of `delays` that broadcast to (states, states,
        lines). Only the first line's delay may depend on the transition."""
        states, lines = size.shape
        delay_of = np.broadcast_to(delay_of, (states, states, lines))
        rows, row_of = numbered(map(tuple, size.tolist()))
        possible = environment.transitions > 0
        codes = (row_of * len(delays) + delay_of[:, :, 0])[possible]
        codes, first, where = np.unique(codes, return_index=True, return_inverse=True)
        kind = np.zeros((states, states), int)
        kind[possible] = where
        left, entered = (index[first] for index in np.nonzero(possible))
        delay_of = delay_of[left, entered]
        paid_at_once = np.array([law.sf(0) == 0 for law in delays])[delay_of]
        sizes = np.where(paid_at_once, 0.0, np.array(rows)[codes // len(delays)])
        shared = {law: Worth(law, discount) for law in delays}
        worths = tuple(shared[law] for law in delays)
        return cls(Sojourns(environment), kind, sizes, delay_of, worths, discount)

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
        return replace(self, sizes=self.sizes[:, [*lines]], delay_of=self.delay_of[:, [*lines]])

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

    @cached_property
    def used(self) -> list[Worth]:
        """The distinct delays that some claim has."""
        return list(dict.fromkeys(self.worths[k] for k in np.unique(self.delay_of[self.sizes > 0])))

    @cached_property
    def breakpoints(self) -> Array:
        """The ages above 0 at which some delay is not smooth."""
        return merged(np.empty(0), *(worth.law._breakpoints() for worth in self.used))

    @cached_property
    def largest(self) -> float:
        """The most that one event brings."""
        return float(self.sizes.sum(axis=1).max())

    def numbers(self, t: float) -> Array:
        """(kinds, lines): about how many claims are outstanding at `t`, which may be ∞."""
        spans = [worth.span(t) for worth in self.worths]
        return self.rates[:, None] * np.array(spans)[self.delay_of] * (self.sizes > 0)
