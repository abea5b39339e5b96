"""How long a customer stays, by the time of its arrival and by the latest stays.

Age is measured as the cumulative hazard H = -log P(B > age) of the log's whole law, in which stays
are exponential with mean 1. The hazard then has one factor for each band of H and slot of the
cycle, and one for each band that follows the recent past. Each is the departures seen over those
expected, so open stays count for the time that they have been at risk.
"""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array
from semiq.laws import Empirical, Law, Lomax, Mixture
from semiq.laws._remaining import UNREACHABLE, lasting
from semiq.logs._censoring import completed, even_levels
from semiq.logs._log import EventLog
from semiq.logs.fitting._service import durations_under, service_law
from semiq.logs.predicting.forecasting._known import Known
from semiq.logs.predicting.forecasting._pattern import Slots

_BANDS = -np.log([1, 0.85, 0.65, 0.45, 0.3, 0.18, 0.09, 0.04, 0.015])  # where each begins
_WIDTHS = np.diff(_BANDS, append=np.inf)
_HOURS = 24
_FOR_THE_CYCLE, _RECENT = 300_000, 1200  # the most stays that are looked at
_HALF_LIVES = (
    0.5,
    2,
    8,
    32,
)  # of the recent past, in median stays or in the time for a few arrivals
_FEW = 40
_TIED = 0.002  # a share of the stays with one length, which is then felt
_REMEMBERED = 4  # half-lives


class Durations:
    def __init__(self, log: EventLog, service: str | Law, period: float | None):
        self.is_stated = isinstance(service, Law)
        self.law = service if isinstance(service, Law) else _whole_law(log, service)
        self._ages = np.append(0, self.law.isf(np.exp(-_BANDS[1:])))
        self.typical = float(self._ages[-3])  # that nine stays in ten end within
        unit = max(float(self._ages[3]), _FEW * log.span / len(log))
        self._half_lives = [unit * k for k in _HALF_LIVES]
        self._has_ties = self.law._atoms()[1].max(initial=0) > _TIED
        self._slots, self._by_slot = None, np.ones((1, 1, len(_BANDS)))
        if period is not None and not self.is_stated:
            slots, known = Slots.of(period, _HOURS, log.resolution), Known.of(log, log)
            rows = known.rows(-math.inf, log.now or 0.0, _FOR_THE_CYCLE)
            seen = self._at_risk(known, rows, log.now or 0.0)
            self._slots, self._by_slot = slots, slots.rates(known.wall(log.start[rows]), *seen)

    def depth(self, ages: Array) -> Array:
        """H at these ages."""
        return -np.log(np.maximum(lasting(self.law, np.maximum(ages, 0)), UNREACHABLE))

    def mean_depth(self, ages: Array) -> Array:
        """The H of the mean chance to stay between each two rising ages, wherever the atoms lie."""
        means = np.diff(self.law._limited_mean(ages)) / np.maximum(np.diff(ages), 1e-300)
        depths = self.depth(ages)  # which also bound what rounding does to the differences
        return np.clip(-np.log(np.maximum(means, UNREACHABLE)), depths[:-1], depths[1:])

    def _at_risk(self, known: Known, rows: slice, now: float) -> tuple[Array, Array]:
        """(rows, bands): whether each has left in the band by `now`, and its H spent there."""
        is_open = known.is_there(rows, now)
        ages = np.where(is_open, now - known.start[rows], known.duration[rows])
        depths = self.depth(ages)
        if self._has_ties:  # one who leaves at an atom does so anywhere in the H that it spans
            before, after = np.exp(-self.depth(ages * (1 - 1e-9)) * (ages > 0)), np.exp(-depths)
            levels = after + (before - after) * even_levels(len(ages))[::-1]
            depths = np.where(is_open, depths, -np.log(levels))
        band = _BANDS.searchsorted(depths, "right") - 1
        return (band[:, None] == np.arange(len(_BANDS))) & ~is_open[:, None], _spans(depths)

    def _cells(self, known: Known, start: Array) -> tuple[Array | int, Array | int]:
        """Where `_by_slot` holds the factors for these arrivals."""
        if self._slots is None:
            return -1, 0
        fold, slot = self._slots.place(known.wall(start))
        return fold if known.is_hindsight else -1, slot

    def departures(self, known: Known, now: float) -> Array:
        """(2, half-lives, bands): the recent ones seen, and those expected."""
        if self.is_stated:
            return np.zeros((2, 0, len(_BANDS)))
        return np.stack([self._departures(known, now, life) for life in self._half_lives], axis=1)

    def _departures(self, known: Known, now: float, half_life: float) -> tuple[Array, Array]:
        """A stay counts for less as its time in a band recedes."""
        rows = known.rows(now - _REMEMBERED * half_life - self._ages[-2], now, _RECENT)
        left, spent = self._at_risk(known, rows, now)
        start = known.start[rows]
        weights = np.exp2(np.minimum(start[:, None] + self._ages - now, 0) / half_life)
        spent *= self._by_slot[self._cells(known, start)]
        return np.einsum("rb,rb->b", weights, left), np.einsum("rb,rb->b", weights, spent)

    def hazards(self, known: Known, start: Array, first: Array, last: Array) -> Array:
        """(arrivals, bands): the hazard between two depths, before the recent factors."""
        by_slot = self._by_slot[self._cells(known, start)]
        return (_spans(last) - _spans(first)) * by_slot


def _spans(depths: Array) -> Array:
    return np.clip(depths[:, None] - _BANDS, 0, _WIDTHS)


def _whole_law(log: EventLog, family: str) -> Law:
    """One more stay is as likely as any to be the longest yet, so the law gets a tail for it."""
    if family == "empirical":
        ended = log.duration[~np.isnan(log.duration)]
        durations = np.append(ended, completed(ended, log._ages, keeps_mean=False))
        seen: Law = Empirical(durations)
    else:
        seen = service_law(durations := durations_under(log, family), family)
    tail = Lomax(shape=2, scale=durations.max() or log.span / len(log))
    return Mixture(np.array([len(log), 1]) / (len(log) + 1), [seen, tail])
