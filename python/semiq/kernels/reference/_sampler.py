"""Draws from a law. sampler.hpp lists the kinds and their parameters."""

import math
from bisect import bisect_right

import numpy as np

from semiq._basics.types import Array, Sampler


def draw(law: Sampler, count: int, seed: int) -> Array:
    """`count` independent values."""
    return sample(law, count, np.random.default_rng(seed))


def sample(law: Sampler, count: int, rng: np.random.Generator) -> Array:
    """`count` independent values from a running generator."""
    if len(law) == 1:
        return _sample_part(*law[0][1:], count, rng)
    which = choose(np.cumsum([weight for weight, _, _ in law]), count, rng)
    return sample_each([[part] for part in law], which, rng)


def sample_each(laws: list[Sampler], which: Array, rng: np.random.Generator) -> Array:
    """One value from laws[k] for each k in `which`."""
    values = np.empty(which.shape)
    for k, law in enumerate(laws):
        chosen = which == k
        values[chosen] = sample(law, int(chosen.sum()), rng)
    return values


def choose(cumulative: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices drawn from cumulative probabilities, of which the last counts as 1."""
    return np.searchsorted(cumulative[:-1], rng.random(count), "right")


def walk(cumulative: Array, start: int, steps: int, rng: np.random.Generator) -> Array:
    """`start` and the next `steps` states of the chain with these cumulative rows."""
    rows, states = cumulative[:, :-1].tolist(), [start]
    for u in rng.random(steps).tolist():
        states.append(bisect_right(rows[states[-1]], u))
    return np.array(states)


def _sample_part(kind: str, p: Array, count: int, rng: np.random.Generator) -> Array:
    match kind:
        case "exponential":
            return rng.exponential(p[0], count)
        case "gamma":
            return rng.gamma(p[0], p[1], count)
        case "uniform":
            return rng.uniform(p[0], p[1], count)
        case "lognormal":
            return rng.lognormal(p[0], p[1], count)
        case "weibull":
            return p[1] * rng.weibull(p[0], count)
        case "lomax":
            return p[1] * rng.pareto(p[0], count)
        case "discrete":
            return p[choose(p[len(p) // 2 :], count, rng)]
        case "phase_type":
            return _walk_phases(p, count, rng)
        case "quantiles":
            scores = np.linspace(-p[0], p[0], len(p) - 1)
            return np.interp(rng.standard_normal(count), scores, p[1:])
    raise ValueError(f"no sampler of kind {kind} takes these parameters")


def _walk_phases(p: Array, count: int, rng: np.random.Generator) -> Array:
    phases = math.isqrt(len(p)) - 1
    holding, rows = p[:phases], p[phases:].reshape(phases + 1, phases + 1)
    time, alive, phase = np.zeros(count), np.arange(count), np.full(count, phases)
    while len(alive):
        phase = (rows[phase, :-1] <= rng.random((len(alive), 1))).sum(axis=1)
        alive, phase = alive[phase < phases], phase[phase < phases]
        time[alive] += rng.exponential(holding[phase])
    return time
