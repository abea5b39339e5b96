"""Simulate the queue: independent runs, each warmed up and then averaged over time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from semiq._basics import limits
from semiq._basics.checks import whole_number
from semiq._basics.errors import AccuracyWarning, warn
from semiq._basics.vectorised import kernel_seed
from semiq.kernels._backend import active
from semiq.models._occupancy._setting import QUANTITY, Setting
from semiq.results import CountDistribution
from semiq.results._simulated import BATCHES, simulated_counts


def _warm_up(setting: Setting, n: int) -> float:
    """The time after which the customers missing from an empty start no longer show."""
    law, environment = setting.service, setting.environment
    if not setting.rate.any():
        return 0.0
    ages = law.mean() * 2 ** np.arange(0, 60, 0.5)
    unseen = law.stop_loss(ages) <= 0.05 / math.sqrt(max(n, setting.typical)) * law.mean()
    work = min(float(ages[unseen].min(initial=ages[-1])), law._support()[1])
    stops = 1 / (environment.time_stationary @ (setting.speed > 0))
    stopped = environment.mean_sojourn[setting.speed == 0].max(initial=0)
    return stops * (work / setting.speed[setting.speed > 0].min() + 20 * stopped)


def simulate(setting: Setting, n: Any, seed: Any) -> CountDistribution:
    """The time average over a span in which `n` customers are expected."""
    n = whole_number(n, "n", low=1, high=limits.SIMULATED)
    setting.check_load()
    environment = setting.environment
    arrivals = float(environment.time_stationary @ setting.rate)
    duration = n / (arrivals or environment.jump_rate) / BATCHES
    events = BATCHES * (arrivals + environment.jump_rate)
    remedy = "the environment jumps far more often than customers arrive, so use a smaller n"
    limits.within_limit("the number of events", events * duration, 2 * limits.SIMULATED, remedy)
    wanted = _warm_up(setting, n)
    warm_up = min(wanted, max(4 * duration, 6e7 / events))
    tables = active().simulate_occupancy(
        np.cumsum(environment.stationary),
        np.cumsum(environment.transitions, axis=1),
        environment._sojourns.index,
        [law._sampler() for law in environment._sojourns.laws],
        setting.rate,
        setting.speed,
        setting.service._sampler(),
        warm_up,
        duration,
        BATCHES,
        kernel_seed(seed),
    )
    seen = [np.flatnonzero(table.any(axis=1)) for table in tables]
    first, last = min(counts[0] for counts in seen), max(counts[-1] for counts in seen)
    exposure = np.zeros((BATCHES, last - first + 1, len(setting.states)))
    own = [setting.states.index(name) for name in environment.states]
    for batch, table in zip(exposure, tables, strict=True):
        kept = table[first : last + 1]
        batch[: len(kept), own] = kept
    result = simulated_counts(exposure, setting.states, QUANTITY, int(first))
    if warm_up < wanted:
        work = (warm_up + duration / 2) * float(environment.time_stationary @ setting.speed)
        missing = setting.mean_level * float(setting.service.stop_loss(work))
        if missing > result.mean_error / 2:
            message = (
                f"the runs are too short to fill the system: the mean is about {missing:.2g} low"
            )
            warn(f"{message}; use a larger n", AccuracyWarning)
    return result
