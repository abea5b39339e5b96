"""Outstanding claims by their definition; simulate_claims.hpp describes the arguments."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array, Sampler
from semiq.kernels.reference._sampler import choose, sample_each, walk

_TIE = 1e-11  # times this close, in proportion, are the same


def _onward(chain: Array, states: Array, steps: int, rng: np.random.Generator) -> Array:
    """The next states of several runs, of shape (runs, steps)."""
    if len(states) < 16:
        return np.array([walk(chain, state, steps, rng)[1:] for state in states.tolist()])
    path = np.empty((len(states), steps), np.int64)
    for step in range(steps):
        states = (chain[states, :-1] <= rng.random((len(states), 1))).sum(axis=1)
        path[:, step] = states
    return path


def simulate_claims(
    start: Array,
    chain: Array,
    sojourns: list[Sampler],
    sojourn_of: Array,
    kind_of: Array,
    sizes: Array,
    size_laws: list[Sampler],
    size_of: Array,
    delays: list[Sampler],
    delay_of: Array,
    discount: float,
    by_event: bool,
    first: float,
    spacing: float,
    per_run: int,
    runs: int,
    seed: int,
) -> tuple[Array, Array]:
    """The amount and the state at each observation, run after run."""
    rng = np.random.default_rng(seed)

    def some_runs(count: int) -> tuple[Array, Array, int]:
        due = first + (np.arange(per_run) + rng.random((count, per_run))) * spacing
        path, times = choose(start, count, rng)[:, None], np.zeros((count, 1))
        while (path.shape[1] - 2 if by_event else times[:, -1].min()) <= due.max() * (1 + _TIE):
            more = _onward(chain, path[:, -1], 4 + path.shape[1] // 3, rng)
            path = np.hstack([path, more])
            which = sojourn_of[path[:, -more.shape[1] - 1 : -1], more]
            times = np.hstack([times, times[:, -1:] + sample_each(sojourns, which, rng).cumsum(1)])
        kinds, times, rows = kind_of[path[:, :-1], path[:, 1:]], times[:, 1:], np.arange(count)

        # The first observation that sees each event.
        order = np.broadcast_to(np.arange(times.shape[1]), times.shape) if by_event else times
        limits = due * (1 + _TIE * (per_run == 1))
        if per_run == 1:
            seen = (limits < order).astype(np.int64)
        else:
            seen = np.array([np.searchsorted(*pair) for pair in zip(limits, order, strict=True)])
        cells = (seen + (per_run + 1) * rows[:, None]).ravel()
        happened = np.bincount(cells, minlength=count * (per_run + 1)).reshape(count, -1)
        happened = happened[:, :-1].cumsum(axis=1)
        now = times[rows[:, None], happened - 1] if by_event else due

        values = np.zeros((count, per_run))
        for line in range(sizes.shape[1]):
            run, event = np.nonzero((sizes[kinds, line] > 0) & (seen < per_run))
            kind, k = kinds[run, event], seen[run, event]
            paid = times[run, event] + sample_each(delays, delay_of[kind, line], rng)
            size, law = sizes[kind, line], size_of[kind, line]
            if law.any():
                size[law > 0] *= sample_each(size_laws, law[law > 0], rng)
            while len(k):
                wait = paid - now[run, k]
                still = wait > 2 * _TIE * paid
                worth = size[still] * np.exp(-discount * wait[still])
                np.add.at(values, (run[still], k[still]), worth)
                still &= k + 1 < per_run
                run, size, k, paid = run[still], size[still], k[still] + 1, paid[still]
        return values.ravel(), path[rows[:, None], happened].ravel(), times.shape[1]

    found, count = [], 1
    while runs:
        *observed, length = some_runs(min(count, runs))
        found.append(observed)
        runs, count = max(runs - count, 0), max(2**20 // (length + per_run), 1)
    return np.concatenate([v for v, _ in found]), np.concatenate([s for _, s in found])
