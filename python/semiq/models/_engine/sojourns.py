"""An environment in the forms that methods need. Only this module reads its private members."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import checks, limits
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.chains import identity
from semiq.environment import Environment
from semiq.laws import Exponential, Law
from semiq.laws._table import LawTable
from semiq.models._engine.branches import Branches
from semiq.models._engine.lattice import common_step
from semiq.models._engine.phases import Opened, Phases, TimedPhases, joined, opened


class Sojourns:
    """Each form is worked out when it is first needed."""

    def __init__(self, environment: Environment):
        self.environment = environment

    @property
    def table(self) -> LawTable:
        """The law of each transition."""
        return self.environment._sojourns

    @cached_property
    def recurrent(self) -> Sojourns:
        """Without the transient states, which the long run forgets."""
        kept = self.environment._recurrent
        return self if kept is self.environment else Sojourns(kept)

    def long_run(self, at: str) -> Array:
        """The law of the state at an arbitrary time, or just after a jump."""
        return self.environment.time_stationary if at == "time" else self.environment.stationary

    @cached_property
    def _used(self) -> list[int]:
        return np.bincount(self.table.index[self.environment.transitions > 0]).nonzero()[0].tolist()

    @cached_property
    def laws(self) -> list[Law]:
        """The distinct laws of the transitions that can happen."""
        return [self.table.laws[k] for k in self._used]

    def by_transition(self, function: Callable[[Law], ArrayLike]) -> Array:
        """(..., states, states): the function of each transition's law, where it can happen."""
        found = np.array([function(law) for law in self.laws])
        values = np.zeros((*found.shape[1:], len(self.table.laws)), found.dtype)
        values[..., self._used] = found.transpose(*range(1, found.ndim), 0)
        return values[..., self.table.index]

    @cached_property
    def shares(self) -> Array:
        """(states, laws): the chance that a sojourn in each state has each of `laws`."""
        chain, index = self.environment.transitions, self.table.index
        return np.column_stack([(chain * (index == k)).sum(axis=1) for k in self._used])

    def age_density(self, ages: Array) -> Array:
        """(states, ages): that of the time since the last jump, given the state."""
        stays = self.environment.mean_sojourn
        lasting = self.shares @ [law._sf(ages) for law in self.laws]
        return lasting / np.where(stays > 0, stays, 1)[:, None]

    @cached_property
    def branches(self) -> Branches:
        return Branches.of(self.environment.transitions, self.table)

    @cached_property
    def step(self) -> float | None:
        """The step of a lattice that holds every sojourn, if there is one."""
        return common_step(self.laws)

    @cached_property
    def lead(self) -> Array:
        """By state, the part of a step that a sojourn there has behind it when it is entered."""
        return np.zeros(len(self.environment))

    @cached_property
    def is_markov(self) -> bool:
        if self.environment._generator is not None:
            return True
        by_state = self.table.layout in ("one", "left")
        return by_state and all(isinstance(law, Exponential) for law in self.table.laws)

    @cached_property
    def _opened(self) -> list[Opened] | None:
        """By branch."""
        found = {}
        for law in self.laws:
            if (phases := opened(law, self.environment.jump_rate)) is None:
                return None
            found[law] = phases
        return [found[law] for law in self.branches.laws]

    def has_phases(self, most: int = limits.PHASES) -> bool:
        """Whether all laws are phase-type, with at most this many phases in all or one a state."""
        if self.is_markov or self._opened is None:
            return self.is_markov
        return sum(len(law.initial) for law in self._opened) <= max(most, len(self.environment))

    @cached_property
    def phases(self) -> Phases:
        """Where `has_phases`."""
        if not self.is_markov:
            return joined(self.branches, self._opened or [])
        size, leaving = len(self.environment), 1 / self.environment.mean_sojourn
        exits = self.environment.transitions * leaving[:, None]
        return Phases(np.arange(size), np.ones(size), np.diag(-leaving), exits, np.eye(size))

    @cached_property
    def timed_phases(self) -> TimedPhases:
        """Likewise."""
        environment, size = self.environment, len(self.environment)
        if environment._generator is None:
            return TimedPhases.of(self.phases)
        jumps = environment.transitions / environment.mean_sojourn[:, None]
        return TimedPhases(np.arange(size), environment._generator, identity(size), jumps)


def checked_environment(value: object) -> Environment:
    """A model's argument `environment`."""
    if not isinstance(value, Environment):
        raise ModelError(
            f"environment must be an Environment, but is {checks.shown(value)}; "
            "for a generator matrix use Environment.from_generator"
        )
    return value
