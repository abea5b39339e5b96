"""A daily or weekly cycle of the arrival rate, with hidden regimes on top of it.

The period is cut into equal slots. A state is a slot and a regime, and lasts exactly one slot.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import xlogy

from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._files._units import DAY, WEEK
from semiq.environment import Environment
from semiq.laws import Deterministic
from semiq.logs._log import EventLog
from semiq.logs.fitting._hmm import Counts, search
from semiq.logs.fitting._regimes import Regimes
from semiq.logs.fitting._service import overlap

_MOST_STATES = 512
_MOST_REGIMES = 4
_MOST_BINS = 2**21
_BANDS = 4
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONDAY = np.datetime64("1970-01-05")


def fit_cycle(
    log: EventLog, period: float, states: int | None, rng: np.random.Generator
) -> Regimes:
    """The profile over the period, and regimes that raise or lower it."""
    slots = _slots(log, period)
    if states and states * slots > _MOST_STATES:
        raise ModelError(
            f"states is {states}, but a period of {slots} slots leaves room for "
            f"{_MOST_STATES // slots}; ask for fewer, or leave out period"
        )
    count, exposure, slot, edges = bin_by_slot(log, period / slots, slots, rng)
    profile = _profile(np.bincount(slot, count, slots), np.bincount(slot, exposure, slots))

    # A few extra arrivals at night multiply the rate many times over, and at the peak they do
    # not. One factor for both would stretch the tail, so each band of the profile has its own.
    halvings = np.log2(profile.max() / np.maximum(profile, profile.max() / 2 ** (_BANDS - 1)))
    band = np.unique(halvings.astype(int), return_inverse=True)[1]
    expected = np.maximum(exposure * profile[slot], 1e-9)
    counts = Counts(np.arange(len(count)), count, expected, band[slot])
    estimate, supported = search(counts, states, min(_MOST_REGIMES, _MOST_STATES // slots), rng)

    likeliest, drawn = estimate.paths
    size, bands = len(estimate.chain), band.max() + 1
    seen, due = np.ones((2, bands, size))  # one arrival's worth of belief in the profile itself
    np.add.at(seen, (band[slot], drawn), count)
    np.add.at(due, (band[slot], drawn), expected)
    moves = np.tile(0.01 * (estimate.chain.transitions + 1e-6), (bands, 1, 1))
    np.add.at(moves, (band[slot], drawn, np.roll(drawn, -1)), 1)
    moves /= moves.sum(axis=2, keepdims=True)

    transitions = np.zeros((slots, size, slots, size))
    transitions[np.arange(slots), :, (np.arange(slots) + 1) % slots] = moves[band]
    environment = Environment(
        transitions.reshape(slots * size, -1),
        Deterministic(period / slots),
        _names(log, period, slots, size),
    )
    factors = (seen / due)[band]
    shares = environment.time_stationary.reshape(slots, size) * slots
    rates = factors * (profile / (shares * factors).sum(axis=1))[:, None]
    path = slot * size + likeliest
    return Regimes(environment, rates.ravel(), path, edges, size, supported)


def _slots(log: EventLog, period: float) -> int:
    """Hours of a week, or quarter hours of a day, unless the time stamps are too coarse."""
    length, span, step = map(log._spell, (period, log.span, log.resolution))
    if log.span < 1.9 * period:
        raise ModelError(
            f"period is {length}, but the log fitted covers {span}; "
            "a cycle must be seen twice, so give a longer log or leave out period"
        )
    most = 168 if period % WEEK == 0 else 96
    # Occupancy cannot feel slots much shorter than a stay, and the solver would pay for each.
    shortest = max(overlap(log.duration) / 4, log.duration.max() / 500)
    while most % 2 == 0 and most > 24 and period / most < shortest:
        most //= 2
    if log.resolution:
        steps = int(period / log.resolution + 1e-6)
        if steps < 2:
            raise ModelError(
                f"period is {length}, but the time stamps are {step} apart; lengthen it"
            )
        most = min(most, steps)
    if most * log.span / period > _MOST_BINS:
        raise ModelError(f"period is {length}, too short for a log that covers {span}; lengthen it")
    return most


def wall_time(log: EventLog, times: Array) -> Array:
    """Seconds after a Monday's midnight by the local clock, which people's habits follow."""
    if log.origin is None:
        return times
    if log.origin.tz is None:  # such a clock is never put forward or back
        return times + (log.origin.to_datetime64() - _MONDAY) / np.timedelta64(1, "s")
    return (log._clock(times) - _MONDAY) / np.timedelta64(1, "s")


def slots_of(log: EventLog, width: float, slots: int) -> tuple[Array, Array]:
    """The edges of the slots that the log passes through, and each one's place in the period."""
    begin, end = log.window
    phase = wall_time(log, np.array([begin]))[0] % width
    inner = begin - phase + width * np.arange(1, math.ceil((log.span + phase) / width - 1e-9))
    edges = np.concatenate([[begin], inner[inner > begin + 1e-9 * width], [end]])
    return edges, (wall_time(log, (edges[:-1] + edges[1:]) / 2) // width).astype(np.int64) % slots


def bin_by_slot(
    log: EventLog, width: float, slots: int, rng: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """Each bin's count, length and slot, and the bins' edges, which are those of the slots."""
    edges, slot = slots_of(log, width, slots)
    # Spreading a coarse stamp over its step keeps slots fair that hold unequal numbers of steps.
    times = log.start + log.resolution * rng.random(len(log))
    count = np.bincount(np.searchsorted(edges[1:-1], times, "right"), minlength=len(slot))
    return count.astype(float), np.diff(edges), slot, edges


def _profile(count: Array, exposure: Array) -> Array:
    """The rate in each slot, pooled over as many neighbours as Akaike's criterion asks."""
    slots = len(count)

    def pooled(run: int) -> Array:
        firsts = np.arange(0, slots, run)
        rates = np.add.reduceat(count, firsts) / (np.add.reduceat(exposure, firsts) + 1e-300)
        return np.repeat(rates, run)

    runs = [run for run in range(1, slots + 1) if slots % run == 0]
    return pooled(max(runs, key=lambda run: xlogy(count, pooled(run)).sum() - slots / run))


def _names(log: EventLog, period: float, slots: int, regimes: int) -> list[str]:
    labels = [f"slot {k}" for k in range(slots)]
    if log.origin is not None and period in (DAY, WEEK):
        minutes = [round(k * period / slots / 60) for k in range(slots)]
        days = [f"{day} " * (period == WEEK) for day in WEEKDAYS]
        labels = [f"{days[m // 1440]}{m // 60 % 24:02}:{m % 60:02}" for m in minutes]
    if regimes == 1:
        return labels
    return [f"{label} level {i + 1}" for label in labels for i in range(regimes)]
