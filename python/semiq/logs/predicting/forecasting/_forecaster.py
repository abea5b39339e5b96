"""Put a forecast together, after trying its parts at past dates of the log that was fitted."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from semiq._basics.lazy import Lazy, cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.edges import subdivide
from semiq.laws import Law
from semiq.logs._censoring import even_levels
from semiq.logs._log import EventLog
from semiq.logs.fitting._regimes import Regimes
from semiq.logs.predicting.forecasting import _calibration, _drift
from semiq.logs.predicting.forecasting._calibration import Allowance
from semiq.logs.predicting.forecasting._drift import Drift
from semiq.logs.predicting.forecasting._durations import Durations
from semiq.logs.predicting.forecasting._known import Known
from semiq.logs.predicting.forecasting._memories import Factors, Memories, usual_deviance
from semiq.logs.predicting.forecasting._newcomers import Newcomers
from semiq.logs.predicting.forecasting._outlook import Outlook
from semiq.logs.predicting.forecasting._pattern import Pattern
from semiq.logs.predicting.forecasting._regimes import Course, Switching
from semiq.logs.predicting.forecasting._staying import Blurred
from semiq.models._occupancy._stayers import Stayers, WithStayers
from semiq.results._tables import TabulatedCount

_DATES, _WARM_UP = 160, 0.15  # at which forecasts are tried; the share of the log before them
_BINS_A_HORIZON, _FEWEST_BINS = 4, 32  # of the drift; the latter in the log
_FEW_STEPS, _MANY_STEPS = 16, 32  # of the regimes, within a typical stay
_CELLS = 8  # to a step, in each of which the hazard and the pattern are taken as constant
_MOST_STAMPS = 4096
_MOST_FOLLOWED, _MOST_SCORED = 1_000_000, 300  # stays of the log in all, and at a date
_TEMPER = 0.5  # of a log-likelihood, as customers' fates are not independent
_WINDOWS = (2, 8, 32, 128)  # bins, over which the load is compared with the most and least seen


class Span(NamedTuple):
    """The time up to a horizon, in steps that are shortest where they count the most."""

    horizon: float
    edges: Array  # from now
    course: Course | None  # of the regimes


@dataclass(frozen=True)
class Scale:
    """All that is learnt for the horizons near one length."""

    width: float  # of the drift's bins
    drift: Drift
    loads: Array  # (2, windows): the least and the most seen, as rates
    odds: Array  # (2, memories): the logarithms of their weights, for stayers and newcomers
    allowance: Allowance


class Forecaster(Lazy):
    """`log` has a now."""

    def __init__(self, log: EventLog, regimes: Regimes, period: float | None, service: str | Law):
        self.log, self._scales = log, dict[int, Scale]()
        self.durations = Durations(log, service, period)
        self._pattern = None if period is None else Pattern(log, period)
        self._switching = Switching(regimes, log.resolution) if regimes.count > 1 else None

    def forecast(
        self, known: Known, now: float, present: Array, horizon: float, tol: float
    ) -> TabulatedCount:
        """`present` holds the times of arrival of those who are there."""
        if horizon == 0:
            everyone = Stayers.of_chances(np.ones(len(present)), np.zeros(len(present)))
            return WithStayers(Newcomers([(1, Outlook.gamma(0, 0))], tol), everyone)
        scale = self._scale(horizon)
        memories = Memories.of(self.durations.departures(known, now, False), self._usual_deviance)
        factors = [*map(memories.blended, scale.odds)]
        hazards, doubt = factors[0].chances(self._hazards(known, now, present, horizon, False))
        allowance = scale.allowance
        staying, leaving = np.exp(-hazards), -np.expm1(-hazards)
        stayers: TabulatedCount = Stayers.of_chances(staying, leaving)
        if extra := doubt + allowance.of_stayers(hazards):
            stayers = Blurred(stayers, extra, len(present))
        outlooks = self._outlooks(known, now, self._span(horizon), scale, factors[1], False)
        share = (
            allowance.regimes * self._switching.trust * self._familiarity(known, now, scale)
            if self._switching
            else 0
        )
        parts = zip([1 - share, share], outlooks, allowance.newcomers, strict=False)
        mixture = [
            (weight, outlook.widened(*pair)) for weight, outlook, pair in parts if weight > 0
        ]
        return WithStayers(Newcomers(mixture, tol), stayers)

    def _hazards(
        self, known: Known, now: float, start: Array, horizon: float, is_past: bool
    ) -> Array:
        """(arrivals, bands): up to the horizon, from now or from an arrival after it."""
        durations, parts = self.durations, []
        for own in chunks(start, 32):
            ages = now - own
            depths = (
                durations.depth(ages) * (ages >= -1e-6 * known.step),
                durations.depth(ages + horizon),
            )
            parts.append(durations.hazards(known, own, depths, is_past))
        return np.concatenate(parts)

    def _exposure(self, known: Known, begins: Array, lengths: Array, is_past: bool) -> Array:
        if self._pattern is None:
            return lengths
        return self._pattern.integral(known.wall(begins), lengths, is_past)

    def _bins(
        self, known: Known, now: float, width: float, most: int, is_past: bool
    ) -> tuple[Array, Array]:
        """Their arrivals and exposures. Where no time has passed, the usual rate stands in."""
        edges, count = known.bins(now, width, most)
        if not len(count):
            return np.ones(1), np.array([self.log.span / len(self.log)])
        return count, np.maximum(
            self._exposure(known, edges[:-1], np.diff(edges), is_past), 1e-9 * width
        )

    def _span(self, horizon: float) -> Span:
        near, steps = min(self.durations.typical or horizon, horizon), _FEW_STEPS
        while self._switching and steps < min(near / self._switching.quickest, _MANY_STEPS):
            steps *= 2
        doublings = np.arange(min(round(math.log2(horizon / near)), 40) + 1)
        ages = np.ldexp(np.arange(steps // 2, steps), doublings[:, None])
        ages = np.concatenate(
            [np.arange(steps // 2), ages.ravel(), [np.ldexp(steps, doublings[-1])]]
        )
        edges = horizon * (1 - ages[::-1] / ages[-1])
        return Span(horizon, edges, self._switching.course(edges) if self._switching else None)

    def _lasting_exposure(
        self, known: Known, now: float, span: Span, factors: Factors, is_past: bool
    ) -> tuple[Array, Array, float]:
        """Times from now, the exposure of each times the chance to stay to the horizon, and the
        squared coefficient of variation of their sum."""
        horizon, law, step = span.horizon, self.durations.law, known.step
        if known.is_at_word and horizon < _MOST_STAMPS * step:
            times = np.arange(known.edge(now) - now, horizon + 1e-6 * step, step)
            begins, lengths, corrections = times, np.full(len(times), step), 1.0
        else:
            cuts = subdivide(span.edges, np.full(len(span.edges) - 1, _CELLS))
            begins, lengths = cuts[:-1], np.maximum(np.diff(cuts), 1e-300)
            times = begins + lengths / 2
            # The law's own share of a cell is known exactly, wherever its atoms lie.
            means = -np.diff(law._limited_mean(np.maximum(horizon - cuts, 0))) / lengths
            corrections = np.maximum(means, 0) * np.exp(self.durations.depth(horizon - times))
        depths = 0 * times, self.durations.depth(horizon - times)
        exposure = self._exposure(known, now + begins, lengths, is_past) * corrections
        hazards, doubt = factors.chances(
            self.durations.hazards(known, now + times, depths, is_past), exposure
        )
        exposure = exposure * np.exp(-hazards)
        return times, exposure, doubt / max(exposure.sum() ** 2, 1e-300)

    def _outlooks(
        self, known: Known, now: float, span: Span, scale: Scale, factors: Factors, is_past: bool
    ) -> list[Outlook]:
        """By the drift, and by the regimes if there are any."""
        times, exposure, variation = self._lasting_exposure(known, now, span, factors, is_past)
        leads = ((times + now - known.edge(now)) / scale.width + 1e-6).clip(0, _drift.LEADS)
        recent = self._bins(known, now, scale.width, _drift.RECENT_BINS, is_past)
        outlooks = [scale.drift.outlook(*recent, np.bincount(leads.astype(int), exposure, 1))]
        if (switching := self._switching) and span.course:
            ahead = np.bincount(span.edges[1:-1].searchsorted(times), exposure, len(span.edges) - 1)
            recent = self._bins(known, now, switching.width, switching.bins, is_past)
            outlooks.append(switching.outlook(*recent, span.course, ahead))
        return [outlook.widened(0, variation) for outlook in outlooks]

    def _familiarity(self, known: Known, now: float, scale: Scale) -> float:
        """1 while the load is within what the regimes were fitted to, and 0 well beyond that."""
        count, exposure = (
            part[::-1].cumsum() for part in self._bins(known, now, scale.width, _WINDOWS[-1], False)
        )
        last = np.minimum(_WINDOWS, len(count)) - 1
        due = np.clip(count[last], *(scale.loads * exposure[last]))
        gaps = np.abs(count[last] - due) / (2 * np.sqrt(due + 1) + 0.1 * due)
        return float(np.clip(1.5 - gaps[last + 1 == _WINDOWS].max(initial=0), 0, 1))

    @cached_property
    def _past(self) -> Known:
        return Known.in_hindsight(self.log)

    def _scale(self, horizon: float) -> Scale:
        log = self.log
        unit = log.resolution or log.span / len(log)
        octave = round(
            math.log2(
                np.clip(horizon, unit * (log.resolution > 0) + unit / 1024, log.span / 4 + unit)
                / unit
            )
        )
        if octave not in self._scales:
            self._scales[octave] = self._learn(math.ldexp(unit, octave))
        return self._scales[octave]

    def _learn(self, horizon: float) -> Scale:
        log, past = self.log, self._past
        assert log.now is not None
        width = max(min(horizon / _BINS_A_HORIZON, log.span / _FEWEST_BINS), log.span / len(log))
        width = max(round(width / log.resolution), 1) * log.resolution if log.resolution else width
        count, exposure = self._bins(past, log.now, width, _drift.ALL_BINS, True)
        end = min(log.now, log.window[1]) - horizon
        dates = [date for date in self._recent if date <= end]
        scale = Scale(
            width,
            Drift(count, exposure),
            _loads(count, exposure),
            np.empty(0),
            _calibration.allowance([], 0, 0),
        )
        stride = math.ceil(len(log) / _MOST_FOLLOWED)
        followed = [self._followed(date, horizon, stride) for date in dates]
        odds = self._odds(dates, horizon, followed)
        span, tried = self._span(horizon), []
        for date, (start, stays, there) in zip(dates, followed, strict=True):
            factors = [*map(self._recent[date].blended, odds)]
            hazards, doubt = factors[0].chances(
                self._hazards(past, date, start[:there], horizon, True)
            )
            outlooks = self._outlooks(past, date, span, scale, factors[1], True)
            came = past.is_there(
                slice(past.count(date), past.count(date + horizon)), date + horizon
            ).sum()
            tried.append(
                _calibration.Trial(
                    _calibration.staying_terms(hazards), doubt, stays[:there].sum(), outlooks, came
                )
            )
        independent = min(len(dates), (end - min(dates, default=end)) / horizon + 1)
        allowance = _calibration.allowance(
            tried, independent, 0 if self.durations.is_stated else 1 / (len(log) - log.open)
        )
        return replace(scale, odds=odds, allowance=allowance)

    def _followed(self, date: float, horizon: float, stride: int) -> tuple[Array, Array, int]:
        """The arrivals of those present and of those who come, whether each stays to the horizon,
        and how many are the former."""
        past, end = self._past, date + horizon
        rows = np.flatnonzero(past.is_there(slice(0, past.count(date), stride), date)) * stride
        later = np.arange(*past.rows(date, end, _MOST_SCORED).indices(len(past.start)))
        both = np.append(rows, later)
        return past.start[both], past.is_there(both, end), len(rows)

    def _odds(
        self, dates: list[float], horizon: float, followed: list[tuple[Array, Array, int]]
    ) -> Array:
        """Of the memories, by how well their factors tell who stays."""
        scores = np.zeros((2, len(next(iter(self._recent.values())).factors)))
        for date, (start, stays, there) in zip(dates, followed, strict=True):
            present = np.arange(0, there, there // _MOST_SCORED + 1)
            some = np.append(present, np.arange(there, len(start)))
            hazards = self._hazards(self._past, date, start[some], horizon, True)
            hazards = hazards @ self._recent[date].factors.T
            logs = np.where(stays[some, None], -hazards, np.log(1e-9 - np.expm1(-hazards)))
            scores += logs[: len(present)].sum(axis=0), logs[len(present) :].sum(axis=0)
        return _TEMPER * scores

    @cached_property
    def _departures(self) -> dict[float, Array]:
        """At each date at which forecasts are tried."""
        log, past = self.log, self._past
        assert log.now is not None
        dates = past.begin + log.span * (_WARM_UP + (1 - _WARM_UP) * even_levels(_DATES))
        if past.step:  # as far into a step as the log's own now
            dates = log.now - np.ceil((log.now - dates) / past.step) * past.step
        dates = np.unique(np.maximum(dates, past.begin))
        return {date: self.durations.departures(past, date, True) for date in dates.tolist()}

    @cached_property
    def _usual_deviance(self) -> float:
        return usual_deviance(self._departures.values())

    @cached_property
    def _recent(self) -> dict[float, Memories]:
        return {
            date: Memories.of(own, self._usual_deviance) for date, own in self._departures.items()
        }


def _loads(count: Array, exposure: Array) -> Array:
    sums = np.pad([count.cumsum(), exposure.cumsum()], ((0, 0), (1, 0)))
    totals = [sums[:, size:] - sums[:, :-size] for size in np.minimum(_WINDOWS, len(count))]
    return np.array(
        [
            (rates.min(), rates.max())
            for rates in (seen / np.maximum(due, 1e-300) for seen, due in totals)
        ]
    ).T
