"""Simulate the claims by their definition."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from semiq._basics.errors import AccuracyWarning, warn
from semiq._basics.vectorised import kernel_seed
from semiq.kernels._backend import active
from semiq.models._claims._events import Events
from semiq.models._claims._solution import QUANTITY, is_count
from semiq.models._claims._view import View
from semiq.results import Distribution
from semiq.results._simulated import BATCHES, simulated_values, simulated_whole_values

_MOST_OBSERVATIONS = 2**24
_LOOKS = 8  # at a claim while it is outstanding, on average


def _warm_up(events: Events, n: int) -> float:
    """A time after which the claims that an empty start lacks are few beside the standard error."""
    rate, number = events.environment.jump_rate, events.numbers(None).sum()
    times = np.geomspace(1e-3, 1e12, 300) * max(worth.span(None) for worth in events.used)
    lacking = np.zeros(len(times))
    for worth in events.used:
        area = worth.law._stop_loss(times)
        if events.discount:
            area = np.minimum(area, worth.law._sf(times) / events.discount)
        lacking = np.maximum(lacking, area / worth.area)
    enough = lacking <= 0.05 / math.sqrt(n)
    longest = max(n / BATCHES, 30 * number, 1e4) / rate
    if enough.any() and times[enough.argmax()] <= longest:
        return float(times[enough.argmax()])
    missed = float(np.interp(longest, times, lacking))
    if missed > 0.5 / math.sqrt(n):
        message = f"the delays' tail is so heavy that the simulation lacks {missed:.1e} of the mean"
        warn(f"{message}, which its standard error does not show", AccuracyWarning)
    return longest


def _schedule(view: View, n: int) -> tuple[float, float, int, int]:
    """The first observation, the spacing, the observations in a run, and the runs."""
    events, rate = view.events, view.events.environment.jump_rate
    if view.t is not None:
        return view.t, 0, 1, int(np.clip(n / max(rate * view.t, 1), BATCHES, _MOST_OBSERVATIONS))
    numbers = events.numbers(None)
    claims = events.rates @ (events.sizes > 0).sum(axis=1)
    spacing = max(rate * numbers.sum() / (claims or 1) / _LOOKS, 1, n / _MOST_OBSERVATIONS)
    first = 10 + 1.2 * rate * _warm_up(events, n) if events.used else 0
    unit = 1 if view.at == "transition" else 1 / rate
    if view.at == "transition":
        first, spacing = math.ceil(first), round(spacing)
    return first * unit, spacing * unit, math.ceil(n / BATCHES / spacing), BATCHES


def simulate(view: View, n: int, seed: Any) -> Distribution[Any]:
    """The sum of the view's lines."""
    events, environment = view.events, view.events.environment
    start = environment.time_stationary if view.at == "time" else environment.stationary
    table, states = environment._sojourns, view.environment.states
    values, visited = active().simulate_claims(
        np.cumsum(start if view.t is None else view.starts[0]),
        np.cumsum(environment.transitions, axis=1),
        [law._sampler() for law in table.laws],
        table.index,
        events.kind,
        events.sizes,
        [worth.law._sampler() for worth in events.worths],
        events.delay_of,
        events.discount,
        view.at == "transition",
        *_schedule(view, n),
        kernel_seed(seed),
    )
    if view.t is None:
        visited = np.flatnonzero(view.environment.stationary)[visited]
    if is_count(events.sizes, events.discount):
        return simulated_whole_values(values, visited, states, QUANTITY)
    # A discount leaves atoms only where ages and delays have them too.
    has_atoms = not events.discount or any(len(worth.law._atoms()[0]) for worth in events.used)
    return simulated_values(values, visited, states, QUANTITY, [events.sizes.ravel()] * has_atoms)
