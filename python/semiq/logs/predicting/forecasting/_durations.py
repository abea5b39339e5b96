"""How long a customer stays, by the time of its arrival and by the latest stays.

Age is measured as the cumulative hazard H = -log P(B > age) of the log's whole law, in which stays
are exponential with mean 1. The hazard then has one factor for each band of H and slot of the
cycle, and one for each band that follows the recent past. Each is the departures seen over those
expected, so open stays count for the time that they have been at risk.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from semiq._basics.types import Array
from semiq.laws import Empirical, Law, Lomax, Mixture
from semiq.laws._remaining import UNREACHABLE, lasting
from semiq.logs._censoring import even_levels
from semiq.logs._log import EventLog
from semiq.logs.fitting._service import durations_under, service_law
from semiq.logs.predicting.forecasting._known import Known
from semiq.logs.predicting.forecasting._pattern import Slots

_BANDS = -np.log([1, 0.85, 0.65, 0.45, 0.3, 0.18, 0.09, 0.04, 0.015])  # where each begins
_WIDTHS = np.diff(_BANDS, append=np.inf)
_HOURS = 24
_FOR_THE_CYCLE, _RECENT = 300_000, 1500  # the most stays that are looked at
_HALF_LIVES = (1, 4, 16)  # of the recent past, in median stays or in the time for a few arrivals
_FEW = 40
_REMEMBERED = 4  # half-lives
_DOUBTS = (0.002, 0.008, 0.03, 0.12, 0.5)  # variances of a recent factor, before any stay is seen
_BEYOND_CHANCE = 60  # a deviance that shows a change even where the log that was fitted had none


class Memory(NamedTuple):
    """How the recent factors are found."""

    half_life: float
    doubt: float


class Durations:
    def __init__(self, log: EventLog, service: str | Law, period: float | None):
        self.is_stated = isinstance(service, Law)
        self.law = service if isinstance(service, Law) else _whole_law(log, service)
        self._ages = np.append(0, self.law.isf(np.exp(-_BANDS[1:])))
        self.typical = float(self._ages[-3])  # that nine stays in ten end within
        unit = max(float(self._ages[3]), _FEW * log.span / len(log))
        self.memories = [Memory(unit * _HALF_LIVES[1], 0.0)]
        self._slots, self._by_slot = None, np.ones((1, 1, len(_BANDS)))
        if self.is_stated:
            return
        self.memories += [Memory(unit * k, doubt) for k in _HALF_LIVES for doubt in _DOUBTS]
        if period is not None:
            slots, known = Slots.of(period, _HOURS, log.resolution), Known.of(log, log)
            rows = known.rows(-math.inf, log.now or 0.0, _FOR_THE_CYCLE)
            seen = self._at_risk(known, rows, log.now or 0.0)
            self._slots, self._by_slot = slots, slots.rates(known.wall(log.start[rows]), *seen)

    def depth(self, ages: Array) -> Array:
        """H at these ages."""
        return -np.log(np.maximum(lasting(self.law, np.maximum(ages, 0)), UNREACHABLE))

    def _at_risk(self, known: Known, rows: slice, now: float) -> tuple[Array, Array]:
        """(rows, bands): whether each has left in the band by `now`, and its H spent there."""
        is_open = known.is_there(rows, now)
        ages = np.where(is_open, now - known.start[rows], known.duration[rows])
        depths = self.depth(ages)
        # One who leaves at an atom of the law does so anywhere in the H that the atom spans.
        atoms = np.exp(-self.depth(ages * (1 - 1e-9))) - np.exp(-depths)
        levels = np.exp(-depths) + atoms * even_levels(len(ages))[::-1] * (ages > 0)
        levels += (1 - levels) * even_levels(len(ages))[::-1] * (ages <= 0)
        depths = np.where(is_open, depths, -np.log(levels))
        band = _BANDS.searchsorted(depths, "right") - 1
        return (band[:, None] == np.arange(len(_BANDS))) & ~is_open[:, None], _spans(depths)

    def _cells(
        self, known: Known, start: Array, is_left_out: bool
    ) -> tuple[Array | int, Array | int]:
        """Where `_by_slot` holds the factors for these arrivals."""
        if self._slots is None:
            return -1, 0
        fold, slot = self._slots.place(known.wall(start))
        return fold if is_left_out else -1, slot

    def evidence(self, known: Known, now: float, half_life: float, is_left_out: bool) -> Array:
        """(2, bands): the recent departures, and those expected."""
        if self.is_stated:
            return np.zeros((2, len(_BANDS)))
        rows = known.rows(now - _REMEMBERED * half_life - self._ages[-2], now, _RECENT)
        left, spent = self._at_risk(known, rows, now)
        start = known.start[rows]
        weights = np.exp2(np.minimum(start[:, None] + self._ages - now, 0) / half_life)
        expected = spent * self._by_slot[self._cells(known, start, is_left_out)]
        return np.array([(weights * left).sum(axis=0), (weights * expected).sum(axis=0)])

    def hazards(
        self, known: Known, start: Array, depths: tuple[Array, Array], is_left_out: bool
    ) -> Array:
        """(arrivals, bands): the hazard between two depths, before the recent factors."""
        by_slot = self._by_slot[self._cells(known, start, is_left_out)]
        return (_spans(depths[1]) - _spans(depths[0])) * by_slot


def recent_factors(evidence: Array, doubt: float) -> Array:
    """By band, from `Durations.evidence`: the mean of a gamma law, given the departures."""
    left, expected = evidence
    deviance = 2 * (xlogy(left, left / np.maximum(expected, 1e-9)) - left + expected).sum()
    doubt = max(doubt, (deviance - _BEYOND_CHANCE) / max(expected.sum(), 1))
    return (1 + doubt * left) / (1 + doubt * expected)


def _spans(depths: Array) -> Array:
    return np.clip(depths[:, None] - _BANDS, 0, _WIDTHS)


def _whole_law(log: EventLog, family: str) -> Law:
    """One more stay is as likely as any to be the longest yet, so the law gets a tail for it."""
    durations = durations_under(log, family)
    seen = Empirical(durations) if family == "empirical" else service_law(durations, family)
    tail = Lomax(shape=2, scale=durations.max() or log.span / len(log))
    return Mixture(np.array([len(log), 1]) / (len(log) + 1), [seen, tail])
