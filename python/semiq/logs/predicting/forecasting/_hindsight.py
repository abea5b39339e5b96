"""Try a forecast's parts at past dates of the log that was fitted, and learn from what came."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from semiq._basics.types import Array
from semiq.logs._censoring import even_levels
from semiq.logs._stamps import whole_steps_of
from semiq.logs.predicting.forecasting._calibration import (
    Allowance,
    Trial,
    allowance,
    staying_terms,
)
from semiq.logs.predicting.forecasting._drift import ALL_BINS, Drift
from semiq.logs.predicting.forecasting._known import Known
from semiq.logs.predicting.forecasting._memories import Memories, first_odds, usual_deviance
from semiq.logs.predicting.forecasting._parts import ForecastParts, Span
from semiq.logs.predicting.forecasting._regimes import Loads

_DATES, _WARM_UP = 160, 0.15  # at which forecasts are tried; the share of the log before them
_BINS_A_HORIZON, _FEWEST_BINS = 4, 32  # of the drift; the latter in the log
_MOST_ROWS, _MOST_PRESENT = 1_000_000, 20_000  # that are followed: in the log, and at a date
_MOST_SCORED = 300  # of those present at a date, and as many of those who come
_TEMPER = 0.5  # of a log-likelihood, as customers' fates are not independent


class Lessons(NamedTuple):
    """For the horizons near one length."""

    drift: Drift
    loads: Loads
    weights: Array  # (2, memories): for those present, and for those to come
    allowance: Allowance


class _Followed(NamedTuple):
    """A sample of those present at a date, and then of those who come."""

    start: Array
    stays: Array  # to the horizon
    present: int


class Hindsight:
    def __init__(self, parts: ForecastParts):
        self._parts, self._past, log = parts, Known.in_hindsight(parts.log), parts.log
        self._now, levels = log.now or 0.0, even_levels(min(_DATES, len(log) // 4 + 1))
        dates = log._in_step(log.window[0] + log.span * (_WARM_UP + (1 - _WARM_UP) * levels))
        departures = {date: parts.durations.departures(self._past, date) for date in dates.tolist()}
        self.usual_deviance = usual_deviance(departures.values())
        self._memories = {
            date: Memories.of(own, self.usual_deviance) for date, own in departures.items()
        }
        self._present = {date: self._rows_present(date) for date in departures}

    def _rows_present(self, date: float) -> Array:
        past = self._past
        stride = math.ceil(len(past.start) / _MOST_ROWS)
        rows = np.flatnonzero(past.is_there(slice(0, past.count(date), stride), date)) * stride
        return rows[:: len(rows) // _MOST_PRESENT + 1].astype(np.int32)

    def lessons(self, horizon: float) -> Lessons:
        parts, log = self._parts, self._parts.log
        width = max(min(horizon / _BINS_A_HORIZON, log.span / _FEWEST_BINS), log.span / len(log))
        width = whole_steps_of(width, log.resolution)
        bins = parts.bins(self._past, self._now, width, ALL_BINS)
        end, drift, span = (
            min(self._now, log.window[1]) - horizon,
            Drift(width, *bins),
            parts.span(horizon),
        )
        followed = {date: self._followed(date, horizon) for date in self._memories if date <= end}
        weights = self._weights(followed, horizon)
        trials = [self._trial(date, own, span, drift, weights) for date, own in followed.items()]
        independent = min(len(trials), (end - min(followed, default=end)) / horizon + 1)
        least = 0 if parts.durations.is_stated else 1 / (len(log) - log.open)
        return Lessons(drift, Loads(*bins), weights, allowance(trials, independent, least))

    def _followed(self, date: float, horizon: float) -> _Followed:
        past, present = self._past, self._present[date]
        later = past.rows(date, date + horizon, _MOST_SCORED).indices(len(past.start))
        rows = np.append(present, np.arange(*later))
        return _Followed(past.start[rows], past.is_there(rows, date + horizon), len(present))

    def _weights(self, followed: dict[float, _Followed], horizon: float) -> Array:
        """Of the memories, by how well their factors tell who stays."""
        scores = np.zeros((2, len(next(iter(self._memories.values())).factors)))
        for date, (start, stays, present) in followed.items():
            earlier = np.arange(0, present, present // _MOST_SCORED + 1)
            some = np.append(earlier, np.arange(present, len(start)))
            hazards = self._parts.hazards(self._past, date, start[some], horizon)
            hazards = hazards @ self._memories[date].factors.T
            logs = np.where(stays[some, None], -hazards, np.log(1e-9 - np.expm1(-hazards)))
            scores += logs[: len(earlier)].sum(axis=0), logs[len(earlier) :].sum(axis=0)
        return softmax(_TEMPER * scores + first_odds(scores.shape[1]), axis=1)

    def _trial(
        self, date: float, followed: _Followed, span: Span, drift: Drift, weights: Array
    ) -> Trial:
        parts, past, end = self._parts, self._past, date + span.horizon
        of_present, of_coming = map(self._memories[date].blended, weights)
        start, stays = followed.start[: followed.present], followed.stays[: followed.present]
        hazards, doubt = of_present.chances(parts.hazards(past, date, start, span.horizon))
        coming = parts.coming(past, date, span, of_coming)
        outlooks = [parts.by_drift(past, date, coming, drift)]
        if parts.switching:
            outlooks.append(parts.by_regimes(past, date, coming, span))
        came = np.count_nonzero(past.is_there(slice(past.count(date), past.count(end)), end))
        return Trial(staying_terms(hazards), doubt, int(stays.sum()), outlooks, int(came))
