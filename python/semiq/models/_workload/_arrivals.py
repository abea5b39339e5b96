"""Interarrival times with the state that they lead to: by a table of laws, or Markov-modulated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from semiq._basics.checks import frozen
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.matrix_exponential import MatrixExponential
from semiq.kernels._m_matrix import solve_m_matrix
from semiq.laws._table import LawTable
from semiq.models._workload._moves import LawMove, PhaseMove
from semiq.models._workload._step import Descent, Leg


class Falls(NamedTuple):
    """Second legs, with the weight of each from each state."""

    legs: list[Leg]
    weights: Array  # (states, legs)
    descent: Descent | None = None


@dataclass(frozen=True, eq=False)
class TabledArrivals:
    transitions: Array
    laws: LawTable

    def moments(self, order: int) -> Array:
        """E[Aⁿ; next state | state]."""
        moments = np.array(
            [law.mean() if order == 1 else law.moment(order) for law in self.laws.laws]
        )
        return self.transitions * np.where(self.transitions > 0, moments[self.laws.index], 0)

    def falls(self) -> Falls:
        """A leg for each state entered and each law that leads there."""
        size, moves = len(self.transitions), [LawMove(law) for law in self.laws.laws]
        if self.laws.layout != "transition":
            legs = [Leg(j, -1, moves[k]) for j, k in enumerate(self.laws.index[0].tolist())]
            return Falls(legs, self.transitions)
        left, entered = np.nonzero(self.transitions)
        kinds, leg = np.unique(self.laws.index[left, entered] * size + entered, return_inverse=True)
        weights = np.zeros((size, len(kinds)))
        weights[left, leg] = self.transitions[left, entered]
        return Falls(
            [Leg(kind % size, -1, moves[kind // size]) for kind in kinds.tolist()], weights
        )


@dataclass(frozen=True, eq=False)
class ModulatedArrivals:
    """A Poisson process whose rate is set by a Markov process (section 7)."""

    generator: Array
    rates: Array

    @cached_property
    def _green(self) -> Array:
        """The mean time in each state before the next arrival."""
        return solve_m_matrix(self.generator, self.rates, np.eye(len(self.rates)))

    @cached_property
    def transitions(self) -> Array:
        return frozen(self._green * self.rates)

    def moments(self, order: int) -> Array:
        return (
            np.prod(np.arange(1, order + 1))
            * np.linalg.matrix_power(self._green, order)
            @ self.transitions
        )

    def falls(self) -> Falls:
        """A leg for each transition. All share the states as their phases."""
        same, exits = np.eye(len(self.rates)), np.diag(self.rates)
        waiting = self.generator - exits
        left, entered = np.nonzero(self.transitions)
        legs = [
            Leg(j, -1, PhaseMove(MatrixExponential(same[i], waiting, exits[j])))
            for i, j in zip(left.tolist(), entered.tolist(), strict=True)
        ]
        # The legs from one state are always taken together, so the first can carry them all.
        leads = np.diff(left, prepend=-1) > 0
        return Falls(legs, same[:, left], Descent(same[left] * leads[:, None], waiting, exits))
