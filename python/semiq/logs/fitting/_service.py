"""The law of service, from the durations in a log."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from semiq._basics.checks import choice
from semiq._basics.types import Array
from semiq.laws import Deterministic, Discrete, Exponential, Gamma, Law, LogNormal, Weibull
from semiq.laws._scipy import as_law
from semiq.logs._censoring import completed_by
from semiq.logs._log import EventLog

FAMILIES = ("empirical", "exponential", "gamma", "lognormal", "weibull")
_MOST_ROUNDS, _SETTLED = 200, 1e-4  # of completing open stays; the change in the mean that ends it


def overlap(durations: Array) -> float:
    """About E min(B, B') = ∫ P(B > u)² du: the time over which occupancy averages the rate."""
    return _mean_minimum(np.sort(durations[:: len(durations) // 4000 + 1]))


def _mean_minimum(ordered: Array) -> float:
    size = len(ordered)
    return float(ordered @ np.arange(2 * size - 1.0, 0, -2)) / size**2


def checked_service(service: Any) -> str | Law:
    """The `service` argument: the name of a family, or a law."""
    if isinstance(service, str):
        return choice(service.lower(), "service", FAMILIES)
    return as_law(service, "service")


def durations_under(log: EventLog, service: str | Law) -> Array:
    """With the open stays completed. A family's law and their rests are fitted to each other in
    turn, as in the EM algorithm, so that the tail beyond the log is the family's."""
    if not log.open or service == "empirical":
        return log._durations
    durations, is_open, ages = log._durations.copy(), np.isnan(log.duration), log._ages
    for _ in range(_MOST_ROUNDS):
        law = service if isinstance(service, Law) else service_law(durations, service)
        before, durations[is_open] = durations.mean(), completed_by(law, ages)
        if abs(durations.mean() - before) <= _SETTLED * before:
            break
    return durations


def service_law(durations: Array, family: str, groups: int = 48) -> Law:
    """A law of this family with the mean of the durations.

    Its shape gives the same E min(B, B'), which sets the variance of the occupancy and, unlike
    the variance of B, is steady under heavy tails. This is the method of L-moments (Hosking, 1990).
    """
    ordered = np.sort(durations)
    mean = float(ordered.mean())
    if family == "exponential" and mean > 0:
        return Exponential(mean=mean)
    gini = 1 - _mean_minimum(ordered) / mean if mean > 0 else 0.0
    if gini < 1e-6:
        return Deterministic(mean)
    if family == "lognormal":
        sigma = math.sqrt(2) * float(special.ndtri((1 + gini) / 2))
        return LogNormal(mu=math.log(mean) - sigma**2 / 2, sigma=sigma)
    if family == "weibull":
        shape = -1 / math.log2(1 - gini)
        return Weibull(shape=shape, scale=mean / math.gamma(1 + 1 / shape))
    if family == "gamma":
        from scipy.optimize import brentq

        # A gamma law's Gini coefficient is B(k + 1/2, 1/2) / π.
        log_shape = brentq(lambda x: special.beta(math.exp(x) + 0.5, 0.5) - math.pi * gini, -30, 30)
        return Gamma(shape=math.exp(log_shape), mean=mean)
    return _grouped(ordered, groups)


def _grouped(ordered: Array, groups: int) -> Discrete:
    """The empirical law, with close values replaced by their mean if there are many.

    There are `groups` groups of equal count, and the upper half is cut again at equal ratios.
    That keeps E min(B, u) exact between the groups, and a model file short enough to edit.
    """
    firsts = np.flatnonzero(np.append(True, ordered[1:] > ordered[:-1]))
    values = ordered[firsts]
    if len(firsts) > 2 * groups:
        by_count = ordered[np.arange(groups) * len(ordered) // groups]
        by_ratio = np.geomspace(max(by_count[groups // 2], values[1]), values[-1], groups)[:-1]
        firsts = np.unique(np.searchsorted(ordered, np.append(by_count, by_ratio)))
        values = np.add.reduceat(ordered, firsts) / np.diff(firsts, append=len(ordered))
    return Discrete(values, np.diff(firsts, append=len(ordered)) / len(ordered))


def speeds_by_regime(durations: Array, regime: Array, regimes: int) -> Array | None:
    """How fast service runs in each regime, or None unless durations clearly depend on it.

    `regime` is the one that each arrival met. The longest twentieth of the durations is capped,
    and the mean of a regime with few arrivals is drawn towards the mean of all.
    """
    capped = np.minimum(durations, np.quantile(durations, 0.95))
    mean, variance = capped.mean(), capped.var()
    if regimes == 1 or not variance > 1e-12 * mean**2:
        return None
    arrivals = np.bincount(regime, minlength=regimes)
    surplus = np.bincount(regime, capped - mean, regimes)
    between = float((surplus**2 / np.maximum(arrivals, 1)).sum())
    spread = between / len(capped)
    if special.chdtrc(regimes - 1, between / variance) > 1e-4 or spread < (0.05 * mean) ** 2:
        return None
    return np.minimum(mean / (mean + surplus / (arrivals + variance / spread)), 100)
