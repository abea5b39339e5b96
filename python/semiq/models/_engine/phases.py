"""An environment with phase-type sojourns, opened into a Markov process on phases."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from semiq._basics import limits
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.chains import reversed_chain, stationary
from semiq.environment import Environment
from semiq.laws import Exponential, Law
from semiq.laws._table import LawTable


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


def _opened(law: Law, pace: float) -> tuple[Array, Array, Array] | None:
    """(initial, subgenerator, timed), on the phases that can be reached."""
    if (representation := law._phase_type()) is None:
        return None
    initial, rates = representation
    reached = initial > 0
    while (more := reached | (rates[reached] > 0).any(axis=0)).sum() > reached.sum():
        reached = more
    initial, rates, timed = (
        initial[reached],
        rates[np.ix_(reached, reached)],
        np.ones(reached.sum()),
    )
    if (instant := float(law.cdf(0))) == 0:
        return initial, rates, timed
    rates = np.pad(rates, (0, 1))
    rates[-1, -1] = -pace
    return np.append(initial, instant), rates, np.append(timed, 0)


def _is_markov(table: LawTable) -> bool:
    by_state = table.layout in ("one", "left")
    return by_state and all(isinstance(law, Exponential) for law in table.laws)


def open_phases(environment: Environment, most: int = limits.PHASES) -> Phases | None:
    """The phases, or None if a sojourn law is not phase-type or there would be more than `most`."""
    chain, size = environment.transitions, len(environment)
    if environment._generator is not None or _is_markov(environment._sojourns):
        leaving = 1 / environment.mean_sojourn
        exits = chain * leaving[:, None]
        return Phases(np.arange(size), np.ones(size), np.diag(-leaving), exits, np.eye(size))
    table, opened = environment._sojourns, {}
    for k in np.unique(table.index[chain > 0]).tolist():
        if (parts := _opened(table.laws[k], environment.jump_rate)) is None:
            return None
        opened[k] = parts
    # A sojourn draws its law first, and with it the set of states that it may lead to.
    branches = [
        (i, k) for i in range(size) for k in np.unique(table.index[i, chain[i] > 0]).tolist()
    ]
    if sum(len(opened[k][0]) for _, k in branches) > max(most, size):
        return None
    states, exits_by_branch, entries = [], [], []
    for i, k in branches:
        initial, rates, _ = opened[k]
        onward = chain[i] * (table.index[i] == k)
        states.append(np.full(len(initial), i))
        exits_by_branch.append(np.outer(np.maximum(-rates.sum(axis=1), 0), onward / onward.sum()))
        entries.append(np.outer(np.arange(size) == i, onward.sum() * initial))
    return Phases(
        np.concatenate(states),
        np.concatenate([opened[k][2] for _, k in branches]),
        linalg.block_diag(*(opened[k][1] for _, k in branches)),
        np.vstack(exits_by_branch),
        np.hstack(entries),
    )
