"""Simulate sojourn times from their recursion (2.3)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from semiq._basics.checks import whole_number
from semiq._basics.errors import AccuracyWarning, warn
from semiq._basics.limits import within_limit
from semiq._basics.vectorised import kernel_seed, random_generator
from semiq.kernels._backend import active
from semiq.models._resequencing._traffic import Traffic
from semiq.results import ContinuousDistribution
from semiq.results._simulated import BATCHES, simulated_values

_MOST_CUSTOMERS = 10**9  # each is kept, in 12 bytes
_CHEAP = 4_000_000  # customers that may always be spent on forgetting the empty start


def _warm_up(traffic: Traffic, count: int) -> float:
    """Enough customers for those before them to matter less than the sampling error."""
    if traffic.scale == 0:
        return 0
    return 100 + 2 * float(traffic.arrivals_within(traffic.horizon(0.1 / math.sqrt(count))))


def simulate(traffic: Traffic, n: int, seed: Any) -> ContinuousDistribution:
    """`n` customers: in independent runs if their warm-up is cheap, and else in one."""
    count = whole_number(n, "n", low=1)
    within_limit("n", count, _MOST_CUSTOMERS, "simulate fewer customers")
    needed, budget = _warm_up(traffic, count), max(count, _CHEAP)
    runs = BATCHES if BATCHES * needed <= budget / 2 else 1
    if runs == 1 and needed > count / 4:
        warn(
            f"one customer can hold up the next {needed:.1g} or so, and n = {count:,} is too few "
            "for the standard error to be trusted; simulate more",
            AccuracyWarning,
        )
    rng, environment = random_generator(seed), traffic.environment
    cumulative = np.cumsum(environment.transitions, axis=1)
    values, visited = active().resequencing_runs(
        cumulative / cumulative[:, -1:],
        [law._sampler() for law in environment._sojourns.laws],
        environment._sojourns.index,
        [law._sampler() for law in traffic.services],
        traffic.service_table,
        rng.choice(traffic.size, runs, p=traffic.law),
        int(min(needed, budget)),
        count,
        kernel_seed(rng),
    )
    if traffic.size < len(traffic.whole):
        visited = np.flatnonzero(traffic.whole.stationary).astype(np.int32)[visited]
    atoms = (law._atoms()[0] for law in {*traffic.gaps, *traffic.services})
    return simulated_values(values, visited, traffic.whole.states, "sojourn time", atoms)
