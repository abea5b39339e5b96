"""Simulate a workload from its recursion."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from semiq._basics.types import Array, Sampler
from semiq._basics.vectorised import kernel_seed, random_generator
from semiq.kernels._backend import active
from semiq.kernels._interface import Recursion
from semiq.laws import Law
from semiq.models._engine.simulation import Plan, checked_size, cumulative, warn_of_start
from semiq.results import ContinuousDistribution
from semiq.results._simulated import simulated_values

_FORGOTTEN = 40  # an empty start has shrunk by exp(-40) after the warm-up
_CHEAP_CUSTOMERS = 1e7  # that may always be spent on it
_WITHOUT_FORGETTING = 10_000  # customers, where only an empty queue forgets the start


def recursion(transitions: Array, service: Sequence[Law], retention: float) -> Recursion:
    """W' = [retention · W + S]⁺, for a model to add to. The first law is that of 0."""
    size = len(transitions)
    laws: list[Sampler] = [[(1.0, "discrete", np.array([0.0, 1.0]))]]
    zeros = np.zeros((size, size), np.int64)
    return Recursion(
        laws=laws,
        cumulative=cumulative(transitions),
        holding=np.empty(0),
        service=enlist(laws, service),
        rising=np.zeros((size, size)),
        up=zeros,
        down=zeros,
        pause_rate=np.zeros(size),
        pause=zeros[0],
        fraction=-1,
        theta=0.0,
        retention=retention,
        share=1.0,
        slope=0.0,
    )


def enlist(samplers: list[Sampler], laws: Sequence[Law]) -> Array:
    """Add the laws to the samplers, and return their positions."""
    positions: dict[int, int] = {}
    for law in laws:
        if positions.setdefault(id(law), len(samplers)) == len(samplers):
            samplers.append(law._sampler())
    return np.array([positions[id(law)] for law in laws])


def simulate(
    recursion: Recursion, stationary: Array, states: tuple[str, ...], n: int, seed: Any
) -> ContinuousDistribution:
    """`n` customers of one run, after enough others for the empty start to be forgotten."""
    count = checked_size(n, keeps_each=True)
    forgetting = 1 - recursion.retention + min(recursion.slope, 1)
    needed = _FORGOTTEN / forgetting if forgetting else _WITHOUT_FORGETTING
    plan = Plan.of(needed, max(count // 10, _CHEAP_CUSTOMERS), runs=1)
    skipped = max(count // 10, int(plan.warm_up))
    rng = random_generator(seed)
    start = int(rng.choice(len(states), p=stationary))
    values, visited = active().workload_path(recursion, start, skipped, count, kernel_seed(rng))
    # A queue that empties forgets its start then, whatever its retention.
    left = math.exp(-forgetting * skipped)
    if plan.is_cut_short and values.all() and left > 1 / math.sqrt(count):
        warn_of_start(
            f"the workload is still building up from an empty start, and may lack {left:.0%} of "
            "its long-run level; use a larger n"
        )
    # The parameters of a discrete sampler are its values, and then as many probabilities.
    parts = (part for law in recursion.laws for part in law)
    atoms = (np.split(table, 2)[0] for _, kind, table in parts if kind == "discrete")
    return simulated_values(values, visited, states, "workload", atoms)
