"""Simulate sojourn times from their recursion (2.3)."""

from __future__ import annotations

import math
from typing import Any

from semiq._basics.vectorised import kernel_seed, random_generator
from semiq.kernels._backend import active
from semiq.models._engine.simulation import (
    Packed,
    Plan,
    among_all_states,
    checked_size,
    warn_of_start,
)
from semiq.models._resequencing._problem import Traffic
from semiq.results import ContinuousDistribution
from semiq.results._simulated import simulated_values

_CHEAP = 4_000_000  # customers that may always be spent on forgetting the empty start
_SPARE = 100  # customers, as the number that come in a time is random
_UNNOTICED = 0.1  # of a standard error
_FEWEST_STRETCHES = 4  # of that memory in a run, below which the spread of batches shows nothing


def _warm_up(traffic: Traffic, count: int) -> float:
    """Enough customers for those before them to matter less than the sampling error."""
    if traffic.scale == 0:
        return 0
    horizon = traffic.horizon(_UNNOTICED / math.sqrt(count))
    return _SPARE + 2 * float(traffic.arrivals_within(horizon))


def simulate(traffic: Traffic, n: int, seed: Any) -> ContinuousDistribution:
    """`n` customers: in independent runs if their warm-up is cheap, and else in one."""
    count = checked_size(n, keeps_each=True)
    needed = _warm_up(traffic, count)
    plan = Plan.sharing(needed, max(count, _CHEAP))
    if plan.runs == 1 and needed > count / _FEWEST_STRETCHES:
        warn_of_start(
            f"one customer can hold up the next {needed:.1g} or so, and n = {count:,} is too few "
            "for the standard error to be trusted; simulate more"
        )
    rng, whole = random_generator(seed), traffic.whole.environment
    values, visited = active().resequencing_runs(
        *Packed.of(traffic.sojourns),
        [law._sampler() for law in traffic.services],
        traffic.service_table,
        rng.choice(traffic.size, plan.runs, p=traffic.law),
        int(plan.warm_up),
        count,
        kernel_seed(rng),
    )
    visited = among_all_states(visited, whole)
    atoms = (law._atoms()[0] for law in {*traffic.gaps, *traffic.services})
    return simulated_values(values, visited, whole.states, "sojourn time", atoms)
