"""One long run of a workload recursion, customer by customer."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array
from semiq.kernels._interface import Recursion
from semiq.kernels.reference._sampler import sample_each, walk

_CHUNK = 1 << 16


def workload_path(
    recursion: Recursion, start: int, skipped: int, count: int, seed: int
) -> tuple[Array, Array]:
    """The workload and state of `count` customers, after `skipped` ones from an empty system."""
    r, rng = recursion, np.random.default_rng(seed)
    values, visited = np.empty(skipped + count), np.empty(skipped + count, np.int32)
    done, w, state = 0, 0.0, start
    while done < len(values):
        size = min(_CHUNK, len(values) - done + 16)
        states, service, noise = (_modulated if len(r.holding) else _tabled)(r, state, size, rng)
        left, state = states[:-1], states[-1]
        if r.fraction >= 0:
            noise -= service * sample_each(r.laws, np.full(len(left), r.fraction), rng)
        if r.pause_rate.any():
            owner = np.repeat(np.arange(len(left)), rng.poisson(r.pause_rate[left] * service))
            noise -= np.bincount(owner, sample_each(r.laws, r.pause[left[owner]], rng), len(left))

        path = []
        for work, change in zip((r.share * service).tolist(), noise.tolist(), strict=True):
            path.append(w)
            w = max(r.retention * w + max(work - r.slope * w, 0.0) + change, 0.0)
        kept = min(len(path), len(values) - done)
        values[done : done + kept], visited[done : done + kept] = path[:kept], left[:kept]
        done += kept
    return values[skipped:], visited[skipped:]


def _tabled(r: Recursion, state: int, size: int, rng: np.random.Generator) -> tuple[Array, ...]:
    """The states of the next customers, and S and C for all but the last."""
    states = walk(r.cumulative, state, size, rng)
    left, entered = states[:-1], states[1:]
    rises = rng.random(size) < r.rising[left, entered]
    which = np.where(rises, r.up[left, entered], r.down[left, entered])
    service, noise = sample_each(r.laws, r.service[left], rng), sample_each(r.laws, which, rng)
    if r.theta:
        # Of two draws of each, take both smaller or both larger with probability (1 + θ) / 2.
        larger, alike = rng.random(size) < 0.5, rng.random(size) < (1 + r.theta) / 2
        other = sample_each(r.laws, r.service[left], rng)
        service = np.where((other > service) == larger, other, service)
        other = sample_each(r.laws, which, rng)
        noise = np.where((other > noise) == (larger == alike), other, noise)
    return states, service, np.where(rises, noise, -noise)


def _modulated(r: Recursion, state: int, size: int, rng: np.random.Generator) -> tuple[Array, ...]:
    """The same, from at least `size` events of the Markov process."""
    count, twice = len(r.holding), np.tile(r.cumulative, (2, 1))
    events = walk(twice, state, size, rng)
    # The run goes on to an arrival, since to cut it short would favour short gaps.
    tail = [events[-1]]
    while tail[-1] < count:
        tail.append(np.searchsorted(r.cumulative[tail[-1], :-1], rng.random(), "right"))
    events = np.concatenate([events[:-1], tail])
    clock = np.cumsum(rng.exponential(r.holding[events[:-1] % count]))
    arrivals = np.flatnonzero(events[1:] >= count)
    states = np.append(state, events[1:][arrivals] - count)
    service = sample_each(r.laws, r.service[states[:-1]], rng)
    return states, service, -np.diff(clock[arrivals], prepend=0)
