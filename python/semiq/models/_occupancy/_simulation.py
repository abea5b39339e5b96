"""Simulate the queue: independent runs, each warmed up and then averaged over time."""

from __future__ import annotations

from typing import Any

import numpy as np

from semiq._basics import limits
from semiq._basics.vectorised import kernel_seed
from semiq.kernels._backend import active
from semiq.laws import Mixture
from semiq.models._engine.simulation import (
    Packed,
    Plan,
    checked_size,
    cumulative,
    time_to_forget,
    warn_of_start,
)
from semiq.models._occupancy._problem import QUANTITY, OccupancyProblem
from semiq.results import CountDistribution
from semiq.results._simulated import BATCHES, simulated_counts

_WARM_UP_SPANS = 4  # a warm-up may be this many times as long as what is observed
_CHEAP_EVENTS = 6e7  # or take this many events in all runs, which is about a second
_TRIAL_AGES = 2 ** np.arange(0, 60, 0.5)  # for the warm-up, in mean service times
_STOPS = 20  # mean stops of service, so that one under way at the start has ended


def _warm_up(problem: OccupancyProblem, n: int) -> float:
    """The time after which the customers missing from an empty start no longer show."""
    law, environment = problem.service, problem.environment
    if not problem.rate.any():
        return 0.0
    ages = law.mean() * _TRIAL_AGES
    work = time_to_forget(ages, law.stop_loss(ages) / law.mean(), max(n, problem.typical))
    work = min(work, ages[-1], law._support()[1])
    stops = 1 / (environment.time_stationary @ (problem.speed > 0))
    stopped = environment.mean_sojourn[problem.speed == 0].max(initial=0)
    return stops * (work / problem.speed[problem.speed > 0].min() + _STOPS * stopped)


def simulate(problem: OccupancyProblem, n: Any, seed: Any) -> CountDistribution:
    """The time average over a span in which `n` customers are expected."""
    n = checked_size(n)
    problem.check_load()
    environment = problem.environment
    arrivals = float(environment.time_stationary @ problem.rate)
    duration = n / (arrivals or environment.jump_rate) / BATCHES
    events = BATCHES * (arrivals + environment.jump_rate)
    remedy = "the environment jumps far more often than customers arrive, so use a smaller n"
    limits.within_limit("the number of events", events * duration, 2 * limits.SIMULATED, remedy)
    plan = Plan.of(_warm_up(problem, n), max(_WARM_UP_SPANS * duration, _CHEAP_EVENTS / events))
    packed = Packed.of(problem.sojourns)
    laws, part = [problem.service], np.zeros(len(problem.rate), int)
    if isinstance(problem.service, Mixture) and problem.part is not None:
        laws, part = list(problem.service.laws), problem.part
    tables = active().simulate_occupancy(
        cumulative(environment.stationary),
        packed.transitions,
        packed.sampler_of,
        packed.samplers,
        problem.rate,
        problem.speed,
        [law._sampler() for law in laws],
        part,
        plan.warm_up,
        duration,
        plan.runs,
        kernel_seed(seed),
    )
    seen = [np.flatnonzero(table.any(axis=1)) for table in tables]
    first, last = min(counts[0] for counts in seen), max(counts[-1] for counts in seen)
    exposure = np.zeros((BATCHES, last - first + 1, len(problem.states)))
    own = [problem.states.index(name) for name in environment.states]
    for batch, table in zip(exposure, tables, strict=True):
        kept = table[first : last + 1]
        batch[: len(kept), own] = kept
    result = simulated_counts(exposure, problem.states, QUANTITY, int(first))
    if plan.is_cut_short:
        work = (plan.warm_up + duration / 2) * float(environment.time_stationary @ problem.speed)
        missing = problem.mean_level * float(problem.service.stop_loss(work))
        if missing > result.mean_error / 2:
            message = (
                f"the runs are too short to fill the system: the mean is about {missing:.2g} low"
            )
            warn_of_start(f"{message}; use a larger n")
    return result
