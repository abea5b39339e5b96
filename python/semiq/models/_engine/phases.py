"""An environment with phase-type sojourns, opened into a Markov process on phases."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.chains import block_diagonal, identity, reversed_chain, stationary
from semiq.laws import Law
from semiq.models._engine.branches import Branches


@dataclass(frozen=True, eq=False)
class Phases:
    """The generator is `inner + exits @ entries`; the second part makes the environment's jumps.

    A sojourn of length 0 passes through a phase that is not `timed`. Its rates only route the
    process, and its row has mass 0 in a differential equation.
    """

    state: Array  # (phases,): the state that each belongs to
    timed: Array  # (phases,): 1, or 0 if no time passes there
    inner: Array  # (phases, phases): rates within a sojourn
    exits: Array  # (phases, states): rates of jumping to each state
    entries: Array  # (states, phases): the law of a sojourn's first phase

    @cached_property
    def generator(self) -> Array:
        rates = self.inner + self.exits @ self.entries
        np.fill_diagonal(rates, 0)
        return rates - np.diag(rates.sum(axis=1))

    @cached_property
    def stationary(self) -> Array:
        """Of `generator`. Times `timed`, it is in proportion to the law at an arbitrary time."""
        return stationary(self.generator)

    @cached_property
    def membership(self) -> Array:
        """(phases, states): 1 where time in that phase is time in that state."""
        return (self.state[:, None] == np.arange(len(self.entries))) * self.timed[:, None]

    def backward(self, rates: Array) -> Array:
        """`generator`, or a part of it, with time reversed. No state may be transient."""
        return reversed_chain(rates, self.stationary)

    def readout(self, at: str) -> Array:
        """(phases, states): the long-run law of the phase at a time in, or just before a jump to,
        each state. No state may be transient."""
        joint = self.stationary[:, None] * (self.membership if at == "time" else self.exits)
        totals = joint.sum(axis=0)
        return joint[:, totals > 0] / totals[totals > 0]


@dataclass(frozen=True, eq=False)
class TimedPhases:
    """The same without the phases in which no time passes, which only route the process."""

    state: Array  # (phases,)
    generator: Array  # (phases, phases)
    entries: Array  # (states, phases): the first phase after entering each state
    jumps: Array  # (phases, states): the rate of entering each state, if only for an instant

    @classmethod
    def of(cls, phases: Phases) -> TimedPhases:
        kept, rates = phases.timed > 0, phases.generator
        if kept.all():
            return cls(phases.state, rates, phases.entries, phases.exits)
        stays = np.linalg.inv(-rates[np.ix_(~kept, ~kept)]).clip(0)
        onward, passed = stays @ rates[np.ix_(~kept, kept)], rates[np.ix_(kept, ~kept)]
        generator = rates[np.ix_(kept, kept)] + passed @ onward
        np.fill_diagonal(generator, 0)
        return cls(
            phases.state[kept],
            generator - np.diag(generator.sum(axis=1)),
            phases.entries[:, kept] + phases.entries[:, ~kept] @ onward,
            phases.exits[kept] + passed @ stays @ phases.exits[~kept],
        )

    def seen(self, at: str) -> Array:
        """(phases, states): how much a phase counts towards each state at such a moment."""
        if at == "transition":
            return self.jumps
        return identity(len(self.entries)).take(self.state, 0)


class Opened(NamedTuple):
    """A law's phases that can be reached."""

    initial: Array
    rates: Array
    timed: Array


def opened(law: Law, pace: float) -> Opened | None:
    """None unless it is phase-type. An atom at 0 becomes a phase, left at the rate `pace`."""
    if (representation := law._phase_type()) is None:
        return None
    initial, rates = representation
    reached = latest = initial > 0
    while np.count_nonzero(reached) < len(initial):
        if not np.count_nonzero(latest := (latest @ rates > 0) & ~reached):
            initial, rates = initial[reached], rates[np.ix_(reached, reached)]
            break
        reached = reached | latest
    timed, (values, probs) = np.ones(len(initial)), law._atoms()
    if not len(values):
        return Opened(initial, rates, timed)
    rates = np.pad(rates, (0, 1))
    rates[-1, -1] = -pace
    return Opened(np.append(initial, probs), rates, np.append(timed, 0))


def joined(branches: Branches, laws: Sequence[Opened]) -> Phases:
    """From each branch's law. A sojourn draws that first, and with it the states it may lead to."""
    initial, timed = (
        np.concatenate(part) for part in zip(*(law[::2] for law in laws), strict=True)
    )
    inner = block_diagonal([law.rates for law in laws])
    branch = np.arange(len(laws)).repeat([len(law.initial) for law in laws])
    state, chance = branches.state[branch], branches.chance[branch]
    exits = (np.maximum(-inner.sum(axis=1), 0) / chance)[:, None] * branches.onward[branch]
    entries = (np.arange(exits.shape[1])[:, None] == state) * (chance * initial)
    return Phases(state, timed, inner, exits, entries)
