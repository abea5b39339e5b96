"""What the simulators share: the size, the runs and their warm-up, and the packing of a chain."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from semiq._basics import checks, limits
from semiq._basics.errors import AccuracyWarning, warn
from semiq._basics.types import Array, Sampler
from semiq.environment import Environment
from semiq.models._engine.sojourns import Sojourns
from semiq.results._simulated import BATCHES

_MOST_KEPT = 10**9  # customers whose values are all kept, in 12 bytes each
_UNNOTICED = 0.05  # of a standard error, which is about 1 / √n of the mean


def checked_size(n: Any, *, keeps_each: bool = False) -> int:
    """The number of customers or events that a user asked for."""
    count = checks.whole_number(n, "n", low=1)
    most = _MOST_KEPT if keeps_each else limits.SIMULATED
    limits.within_limit("n", count, most, "simulate fewer customers")
    return count


def time_to_forget(times: Array, lacking: Array, count: float) -> float:
    """The first of these times at which the share of the mean that an empty start is still
    `lacking` goes unnoticed in a sample of this size. It is infinite if there is none."""
    return float(times[lacking <= _UNNOTICED / math.sqrt(count)].min(initial=math.inf))


class Plan(NamedTuple):
    """Independent runs, each of which is observed after a warm-up."""

    runs: int
    warm_up: float
    is_cut_short: bool  # whether the empty start may still show

    @classmethod
    def of(cls, needed: float, affordable: float, runs: int = BATCHES) -> Plan:
        """From the warm-up that a run needs, and the longest that it can be given."""
        return cls(runs, min(needed, affordable), needed > affordable)

    @classmethod
    def sharing(cls, needed: float, affordable: float) -> Plan:
        """The same where all runs share what is `affordable`: if that is tight, there is one."""
        return cls.of(needed, affordable, BATCHES if BATCHES * needed <= affordable / 2 else 1)


def warn_of_start(message: str) -> None:
    """For a bias or a memory that the standard errors do not show."""
    warn(message, AccuracyWarning)


def cumulative(weights: Array) -> Array:
    """Rows of cumulative probabilities. An outcome of weight 0 cannot be drawn by rounding."""
    sums = np.cumsum(weights, axis=-1)
    return sums / sums[..., -1:]


class Packed(NamedTuple):
    """An environment as the kernels take it."""

    transitions: Array  # cumulative
    samplers: list[Sampler]
    sampler_of: Array  # by transition

    @classmethod
    def of(cls, sojourns: Sojourns) -> Packed:
        samplers = [law._sampler() for law in sojourns.table.laws]
        return cls(cumulative(sojourns.environment.transitions), samplers, sojourns.table.index)


def among_all_states(visited: Array, whole: Environment) -> Array:
    """From indices among the recurrent states."""
    if whole.stationary.all():
        return visited
    return np.flatnonzero(whole.stationary).astype(visited.dtype)[visited]
