"""The kinds of sojourn in an environment: a state together with the law of the time spent there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.chains import links, shortest_paths
from semiq.laws import Law
from semiq.laws._table import LawTable


@dataclass(frozen=True, eq=False)
class Branches:
    """With sojourn laws by state there is one branch for each state."""

    state: Array  # (branches,)
    laws: tuple[Law, ...]
    onward: Array  # (branches, states): from `state`, the chance of this branch and then each state
    of_transition: Array  # (states, states): the branch of each transition that can happen

    @classmethod
    def of(cls, chain: Array, table: LawTable) -> Branches:
        rows, columns = links(chain)
        keys = rows * len(table.laws) + table.index[rows, columns]
        pairs, branch = np.unique(keys, return_inverse=True)
        state, law = np.divmod(pairs, len(table.laws))
        onward, of_transition = np.zeros((len(pairs), len(chain))), np.zeros(chain.shape, int)
        onward[branch, columns], of_transition[rows, columns] = chain[rows, columns], branch
        return cls(state, tuple(table.laws[k] for k in law.tolist()), onward, of_transition)

    @cached_property
    def chance(self) -> Array:
        """Of each branch, given its state."""
        return self.onward.sum(axis=1)

    @cached_property
    def follows(self) -> Array:
        """(branches, branches): the chance that each is followed by each."""
        return self.onward[:, self.state] / self.chance[:, None] * self.chance

    def backward(self, stationary: Array) -> Array:
        """(states, branches): in the long run, the branch that led to each state entered."""
        (branch, entered), backward = links(self.onward), np.zeros(self.onward.shape[::-1])
        flows = self.onward[branch, entered] * stationary[self.state[branch]]
        backward[entered, branch] = flows / stationary[entered]
        return backward

    def current(self) -> Array:
        """(states, branches): the branch under way at an arbitrary time in each state.

        States where no time passes have no row.
        """
        time = self.chance * [law.mean() for law in self.laws]
        shares = (self.state == np.arange(self.onward.shape[1])[:, None]) * time
        totals = shares.sum(axis=1, keepdims=True)
        return shares[totals[:, 0] > 0] / totals[totals[:, 0] > 0]

    def least_after(self, sources: Array, lengths: Array) -> Array:
        """By state, the least sum of the branches' `lengths` up to entering it.

        The sum begins when a branch ends, with that branch's entry of `sources`.
        """
        branch, entered = links(self.onward)
        first = np.full(self.onward.shape[1], np.inf)
        np.minimum.at(first, entered, sources[branch])
        return shortest_paths(first, self.state[branch], entered, lengths[branch])
