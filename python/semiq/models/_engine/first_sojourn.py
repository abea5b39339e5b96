"""A start part of the way through a sojourn.

After the time e in state i, P(next state j, rest > x) is in proportion to p_ij P(T_ij > e + x). So
the first sojourn gets a state of its own, which is never entered again, and every method for a
fresh start applies.
"""

from __future__ import annotations

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq.environment import Environment
from semiq.laws._remaining import UNREACHABLE, lasting, remaining
from semiq.models._engine.lattice import whole_steps
from semiq.models._engine.sojourns import Sojourns


def _onward(sojourns: Sojourns, elapsed: float) -> Array:
    """(states, states): the chance that a sojourn lasts beyond `elapsed`, and leads to each."""
    lasts = sojourns.by_transition(lambda law: lasting(law, np.array([elapsed]))[0])
    return sojourns.environment.transitions * np.where(lasts > UNREACHABLE, lasts, 0)


def start_after(sojourns: Sojourns, start: Array | None, elapsed: float) -> Array:
    """`start` if its sojourns can last so long. By default, the long-run law given that age."""
    environment = sojourns.environment
    if not elapsed:
        return environment.stationary if start is None else start
    if sojourns.is_markov:  # its tails are known even where they underflow
        if start is not None:
            return start
        with np.errstate(divide="ignore"):
            logs = np.log(environment.stationary) - elapsed / environment.mean_sojourn
        return (weights := np.exp(logs - logs.max())) / weights.sum()
    lasts = _onward(sojourns, elapsed).sum(axis=1)
    if start is None:
        if (weights := environment.stationary * lasts).any():
            return weights / weights.sum()
        raise ModelError(f"elapsed is {elapsed:g}, but no sojourn can last so long")
    if (short := np.flatnonzero((start > 0) & (lasts == 0))).size:
        ends = sojourns.by_transition(lambda law: law._support()[1])[short[0]]
        longest = ends[environment.transitions[short[0]] > 0].max()
        cause = (
            f"ends by {longest:g}"
            if elapsed >= longest * (1 - 1e-9)
            else "all but never lasts so long"
        )
        raise ModelError(
            f"elapsed is {elapsed:g}, which a sojourn in state {environment.states[short[0]]!r} "
            f"cannot reach: it {cause}"
        )
    return start


class Resumed(Sojourns):
    """The states of an environment, and after them a copy of each that may be the first."""

    def __init__(self, whole: Sojourns, start: Array, elapsed: float):
        chain, size, first = whole.environment.transitions, len(start), np.flatnonzero(start)
        self._whole, self._elapsed = whole, 0.0 if whole.is_markov else elapsed
        self.origin = np.append(np.arange(size), first)  # the state that each one stands for
        self.start = np.append(np.zeros(size), start[first])
        onward = (_onward(whole, elapsed) if self._elapsed else chain)[first]
        transitions = np.zeros((len(self.origin),) * 2)
        transitions[:size, :size] = chain
        transitions[size:, :size] = onward / onward.sum(axis=1, keepdims=True)

        laws, index = list(whole.table.laws), whole.table.index[np.ix_(self.origin, self.origin)]
        # Where a jump cannot happen, any law of its row will do.
        likeliest = np.take_along_axis(index, transitions.argmax(axis=1)[:, None], 1)
        index = np.where(transitions > 0, index, likeliest)
        if self._elapsed:
            used, places = np.unique(index[size:], return_inverse=True)
            index[size:] = len(laws) + places.reshape(len(first), -1)
            laws += [remaining(laws[k], elapsed) for k in used.tolist()]
        rows = [[laws[k] for k in row] if np.ptp(row) else laws[row[0]] for row in index]
        super().__init__(Environment(transitions, rows))

    @cached_property
    def step(self) -> float | None:
        return self._whole.step

    @cached_property
    def lead(self) -> Array:
        lead = 0.0
        if self.step:
            lead = self._elapsed - self.step * float(
                whole_steps(np.array(self._elapsed), self.step)
            )
        return (self.start > 0) * max(lead, 0)
