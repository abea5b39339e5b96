"""The semi-Markov process that drives a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import checks
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.states import state_names
from semiq._basics.types import Array
from semiq._frozen import Frozen, plain
from semiq._numerics.chains import stationary
from semiq.laws import Exponential
from semiq.laws._table import LawTable

__all__ = ["Environment"]


class Environment(Frozen):
    """A semi-Markov process: it stays in a state for a random time, then jumps.

    `transitions[i][j]` is the probability that a jump from i leads to j; j may be i. `sojourn` is
    the law of the time before a jump: one law, one for each state left, or a table by transition.
    `states` names the states. The chain may be periodic and have transient states, but it must
    have a single closed class.

    Attributes `stationary` and `time_stationary` hold the long-run law of the state just after a
    jump and at an arbitrary time; `mean_sojourn` is by state.
    """

    transitions: Array
    states: tuple[str, ...]
    stationary: Array
    time_stationary: Array
    mean_sojourn: Array
    # Solvers read `_generator`, `_sojourns` and `_recurrent` through models/_engine/sojourns.py.
    _generator: Array | None

    def __init__(self, transitions: ArrayLike, sojourn: Any, states: Sequence[str] | None = None):
        chain = checks.transition_matrix(transitions)
        laws = LawTable.read(sojourn, "sojourn", len(chain))
        self._set(_sojourns=laws, _generator=None)
        self._settle(chain, (chain * laws.means()).sum(axis=1), states, "transitions")

    @classmethod
    def from_generator(
        cls, generator: ArrayLike, states: Sequence[str] | None = None
    ) -> Environment:
        """The Markov process whose rate from i to j is `generator[i][j]`. Rows sum to 0.

        A state that is never left is taken to jump to itself, as often as the slowest other state
        jumps, or at rate 1 if there is no other.
        """
        rates = checks.generator_matrix(generator)
        leaving, jumps = -rates.diagonal(), np.maximum(rates, 0)
        if np.count_nonzero(leaving) < len(leaving):
            pace = leaving[leaving > 0].min() if leaving.any() else 1.0
            jumps += np.diag(pace * (leaving == 0))
            leaving = np.where(leaving == 0, pace, leaving)
        self = cls.__new__(cls)
        self._set(_generator=rates)
        self._settle(checks.frozen(jumps / leaving[:, None]), 1 / leaving, states, "generator")
        return self

    def _settle(self, chain: Array, means: Array, states: Any, name: str) -> None:
        law = stationary(chain, name)
        time = law * means
        total = law.dot(means)
        if not total > 0:
            raise ModelError("every sojourn time is 0 in the long run, so no time passes")
        self._set(
            transitions=chain,
            states=state_names(states, len(chain)),
            stationary=checks.frozen(law),
            time_stationary=checks.frozen(time / total),
            mean_sojourn=checks.frozen(means),
        )

    @cached_property
    def _sojourns(self) -> LawTable:
        laws = [Exponential(mean=mean) for mean in self.mean_sojourn.tolist()]
        return LawTable.read(laws, "sojourn", len(laws))

    @property
    def sojourn(self) -> Any:
        """The sojourn laws: one, a tuple by state, or a table by transition."""
        return self._sojourns.given()

    @property
    def jump_rate(self) -> float:
        """The long-run number of jumps in a unit of time."""
        return float(1 / (self.stationary @ self.mean_sojourn))

    def __len__(self) -> int:
        return len(self.transitions)

    def scaled(self, factor: float) -> Environment:
        """The environment with every sojourn `factor` times as long.

        Hellings, Mandjes and Blom (2012) speed it up n times, which is `scaled(1 / n)`.
        """
        factor = checks.number(factor, "factor", positive=True)
        if self._generator is not None and self._generator.diagonal().all():
            return Environment.from_generator(self._generator / factor, self.states)
        return Environment(self.transitions, self._sojourns.scaled(factor).given(), self.states)

    @cached_property
    def _recurrent(self) -> Environment:
        """The environment without its transient states."""
        if np.count_nonzero(self.stationary) == len(self):
            return self
        kept = np.flatnonzero(self.stationary)
        laws, names = self._sojourns.restricted(kept).given(), [self.states[i] for i in kept]
        return Environment(self.transitions[np.ix_(kept, kept)], laws, names)

    def _arguments(self) -> dict[str, Any]:
        arguments: dict[str, Any] = (
            {"transitions": self.transitions, "sojourn": self.sojourn}
            if self._generator is None
            else {"generator": self._generator}
        )
        if self.states != state_names(None, len(self)):
            arguments["states"] = self.states
        return arguments

    def __reduce__(self) -> tuple[Any, ...]:
        if self._generator is None:
            return super().__reduce__()
        return Environment.from_generator, (self._generator, self.states)

    def to_dict(self) -> dict[str, Any]:
        """The environment as a model file holds it."""
        return plain(self._arguments())
