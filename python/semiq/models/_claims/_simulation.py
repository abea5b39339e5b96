"""Simulate the claims by their definition."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._basics.vectorised import kernel_seed
from semiq._numerics.edges import merged
from semiq.kernels._backend import active
from semiq.models._claims._events import Events
from semiq.models._claims._problem import QUANTITY, ClaimsProblem
from semiq.models._engine.simulation import (
    Packed,
    Plan,
    among_all_states,
    checked_size,
    cumulative,
    time_to_forget,
    warn_of_start,
)
from semiq.results import Distribution
from semiq.results._simulated import BATCHES, simulated_values, simulated_whole_values

_MOST_OBSERVATIONS = 2**24
_LOOKS = 8  # at a claim while it is outstanding, on average
# A warm-up may be as long as what is observed, or this many lives of a claim, or this many events.
_LIVES, _CHEAP_EVENTS = 30, 1e4
_TRIAL_TIMES = np.geomspace(1e-3, 1e12, 300)  # for the warm-up, in spans of the longest delay
_NOTICED = 0.5  # of a standard error
# Events are random, so a warm-up is this much longer than at their mean rate, and so many more.
_LATER, _SPARE_EVENTS = 1.2, 10
_TRIAL_EVENTS = 1_000_000

# The first observation, the spacing, the observations in a run, and the runs.
_Schedule = tuple[float, float, int, int]


def _warm_up(events: Events, n: int, is_rough: bool) -> float:
    """A time after which the claims that an empty start lacks are few beside the standard error."""
    rate, number = events.environment.jump_rate, events.numbers(math.inf).sum()
    times = _TRIAL_TIMES * max(worth.span(math.inf) for worth in events.used)
    lacking = np.zeros(len(times))
    for worth in events.used:
        own = worth if events.discount > 0 else worth.undiscounted
        lacking = np.maximum(lacking, own.area_beyond(times) / own.area)
    longest = max(n / BATCHES, _LIVES * number, _CHEAP_EVENTS) / rate
    plan = Plan.of(time_to_forget(times, lacking, n), longest)
    missed = np.interp(longest, times, lacking)
    if plan.is_cut_short and not is_rough and missed > _NOTICED / math.sqrt(n):
        message = f"the delays' tail is so heavy that the simulation lacks {missed:.1e} of the mean"
        warn_of_start(f"{message}, which its standard error does not show")
    return plan.warm_up


def _schedule(problem: ClaimsProblem, n: int, is_rough: bool = False) -> _Schedule:
    """One that `is_rough` does not warn of a warm-up that is too short."""
    events, rate = problem.events, problem.events.environment.jump_rate
    if not problem.is_long_run:
        return (
            problem.t,
            0,
            1,
            int(np.clip(n / max(rate * problem.t, 1), BATCHES, _MOST_OBSERVATIONS)),
        )
    numbers = events.numbers(math.inf)
    claims = events.rates @ (events.sizes > 0).sum(axis=1)
    spacing = max(rate * numbers.sum() / (claims or 1) / _LOOKS, 1, n / _MOST_OBSERVATIONS)
    first = _SPARE_EVENTS + _LATER * rate * _warm_up(events, n, is_rough) if events.used else 0
    unit = 1 if problem.at == "transition" else 1 / rate
    if problem.at == "transition":
        first, spacing = math.ceil(first), round(spacing)
    return first * unit, spacing * unit, math.ceil(n / BATCHES / spacing), BATCHES


def _observed(
    problem: ClaimsProblem, events: Events, schedule: _Schedule, seed: Any
) -> tuple[Array, Array]:
    """The amounts, and the states at those moments."""
    start = events.sojourns.long_run(problem.at) if problem.is_long_run else problem.starts[0]
    return active().simulate_claims(
        cumulative(start),
        *Packed.of(events.sojourns),
        events.kind,
        events.factors,
        [size.law._sampler() for size in events.size_laws],
        events.size_of,
        [worth.law._sampler() for worth in events.worths],
        events.delay_of,
        events.discount,
        problem.at == "transition",
        *schedule,
        kernel_seed(seed),
    )


def common_amounts(problem: ClaimsProblem, events: Events) -> Array:
    """Those above 0 that come up in a short simulation, the most frequent first."""
    schedule = _schedule(problem, _TRIAL_EVENTS, is_rough=True)
    values = np.sort(_observed(problem, events, schedule, seed=0)[0], axis=None)
    amounts = merged(values[values > 1e-9 * events.largest])
    counts = np.diff(values.searchsorted(amounts), append=len(values))
    return amounts[np.argsort(-counts, kind="stable")]


def simulate(problem: ClaimsProblem, n: Any, seed: Any) -> Distribution[Any]:
    """The sum of the problem's lines."""
    events, whole, states = (
        problem.events,
        problem.whole.environment,
        problem.whole.environment.states,
    )
    values, visited = _observed(problem, events, _schedule(problem, checked_size(n)), seed)
    if problem.is_long_run:
        visited = among_all_states(visited, whole)
    if not np.isfinite(values).all():
        raise ModelError(
            "a simulated amount overflows; use a lighter tail, or a discount nearer to 0"
        )
    if events.is_whole:
        return simulated_whole_values(values, visited, states, QUANTITY)
    # A discount leaves atoms only where ages and delays have them too.
    has_atoms = not events.discount or any(len(worth.law._atoms()[0]) for worth in events.used)
    fixed = events.sizes[events.size_of == 0]
    atoms = np.concatenate([fixed, *(law._atoms()[0] for law in events.random_sizes)])
    return simulated_values(
        values, visited, states, QUANTITY, [atoms] * bool(has_atoms and atoms.any())
    )
