"""The environment as a Markov process, without the phases in which no time passes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semiq._basics.types import Array
from semiq.environment import Environment
from semiq.models._engine.phases import open_phases


@dataclass(frozen=True, eq=False)
class TimedPhases:
    """Nobody arrives or leaves during a sojourn of length 0, so it only routes the process."""

    state: Array  # (phases,)
    generator: Array  # (phases, phases)
    entries: Array  # (states, phases): the first phase after entering each state
    jumps: Array  # (phases, states): the rate of entering each state, if only for an instant

    @classmethod
    def of(cls, environment: Environment, most: int) -> TimedPhases | None:
        if environment._generator is not None:
            size = len(environment)
            jumps = environment.transitions / environment.mean_sojourn[:, None]
            return cls(np.arange(size), environment._generator, np.eye(size), jumps)
        if (phases := open_phases(environment, most)) is None:
            return None
        kept, rates = phases.timed > 0, phases.generator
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
        return (self.state[:, None] == np.arange(len(self.entries))).astype(float)
