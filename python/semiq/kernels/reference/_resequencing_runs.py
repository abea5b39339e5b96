"""Runs of S' = max(B, S - A); resequencing_runs.hpp describes the arguments."""

from __future__ import annotations

from itertools import accumulate

import numpy as np

from semiq._basics.types import Array, Sampler
from semiq.kernels.reference._sampler import sample_each, walk

_CHUNK = 2**18


def resequencing_runs(
    cumulative: Array,
    gaps: list[Sampler],
    gap_of: Array,
    services: list[Sampler],
    service_of: Array,
    starts: Array,
    skipped: int,
    count: int,
    seed: int,
) -> tuple[Array, Array]:
    """The sojourn of each customer kept, and the state that its arrival entered."""
    rng = np.random.default_rng(seed)
    values, visited = np.empty(count), np.empty(count, np.int32)
    runs = zip(*(np.array_split(part, len(starts)) for part in (values, visited)), strict=True)
    for state, (sojourns, entered) in zip(starts.tolist(), runs, strict=True):
        sojourn = 0.0
        for first in (*range(-skipped, 0, _CHUNK), *range(0, len(sojourns), _CHUNK)):
            end = min(first + _CHUNK, 0 if first < 0 else len(sojourns))
            states = walk(cumulative, state, end - first, rng)
            moves = states[:-1], states[1:]
            customers = zip(
                sample_each(gaps, gap_of[moves], rng).tolist(),
                sample_each(services, service_of[moves], rng).tolist(),
                strict=True,
            )
            path = list(accumulate(customers, _next_sojourn, initial=sojourn))
            state, sojourn = int(states[-1]), path[-1]
            if first >= 0:
                sojourns[first:end], entered[first:end] = path[1:], states[1:]
    return values, visited


def _next_sojourn(sojourn: float, customer: tuple[float, float]) -> float:
    gap, service = customer
    return max(service, sojourn - gap)
