"""The infinite-server queue by its definition; simulate_occupancy.hpp describes the arguments."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from semiq._basics.types import Array, Sampler
from semiq.kernels.reference._sampler import choose, sample_each, walk


def _sojourns(
    start: Array, transitions: Array, law: Array, laws: list[Sampler], rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Runs of states and the times spent in them, from an arbitrary moment on."""
    lengths = np.zeros(1)
    while not lengths.any():
        states = choose(start, 1024, rng)
        following = (transitions[states, :-1] <= rng.random((1024, 1))).sum(axis=1)
        lengths = sample_each(laws, law[states, following], rng)
    # An arbitrary time falls in a sojourn with a probability in proportion to its length.
    k = rng.choice(1024, p=lengths / lengths.sum())
    yield states[k : k + 1], lengths[k : k + 1] * rng.random()
    path, steps = following[k : k + 1], 16
    while True:
        path = walk(transitions, int(path[-1]), steps := min(4 * steps, 2**16), rng)
        yield path[:-1], sample_each(laws, law[path[:-1], path[1:]], rng)


def _run(
    path: Iterator[tuple[Array, Array]],
    arrival_rate: Array,
    speed: Array,
    services: list[Sampler],
    service: Array,
    warm_up: float,
    end: float,
    rng: np.random.Generator,
) -> Array:
    pieces, covered = [], 0.0
    while covered < end:
        pieces.append(next(path))
        covered += pieces[-1][1].sum()
    states, lengths = map(np.concatenate, zip(*pieces, strict=True))
    jumps = np.minimum(np.concatenate([[0], np.cumsum(lengths)]), end)
    lengths = np.diff(jumps)
    work = np.concatenate([[0], np.cumsum(lengths * speed[states])])

    during = np.repeat(np.arange(len(states)), rng.poisson(arrival_rate[states] * lengths))
    needs = sample_each(services, service[states[during]], rng)
    during, needs = during[needs > 0], needs[needs > 0]
    into = lengths[during] * rng.random(len(during))
    # Rounding must not keep a customer through a stop whose work ends just as it begins.
    done = (work[during] + into * speed[states[during]] + needs) * (1 - 1e-15)
    done = done[done < work[-1]]
    last = np.searchsorted(work, done) - 1
    departures = jumps[last] + (done - work[last]) / speed[states[last]]

    times = np.concatenate([jumps[during] + into, departures, jumps, [warm_up]])
    changes = np.repeat([1, -1, 0], [len(during), len(done), len(jumps) + 1])
    rank = np.argsort(times)
    times, present = times[rank], np.maximum(np.cumsum(changes[rank])[:-1], 0)
    state = states[np.searchsorted(jumps[1:-1], times[:-1], "right")]
    cells = (present.max() + 1) * len(speed)
    spent = np.diff(times) * (times[:-1] >= warm_up)
    return np.bincount(present * len(speed) + state, spent, cells).reshape(-1, len(speed))


def simulate_occupancy(
    start: Array,
    transitions: Array,
    law: Array,
    sojourns: list[Sampler],
    arrival_rate: Array,
    speed: Array,
    services: list[Sampler],
    service: Array,
    warm_up: float,
    duration: float,
    runs: int,
    seed: int,
) -> list[Array]:
    """For each independent run, the time spent at each (count, state) after the warm-up."""
    tables = []
    for stream in range(runs):
        rng = np.random.default_rng([seed, stream])
        path = _sojourns(start, transitions, law, sojourns, rng)
        model = arrival_rate, speed, services, service
        tables.append(_run(path, *model, warm_up, warm_up + duration, rng))
    return tables
