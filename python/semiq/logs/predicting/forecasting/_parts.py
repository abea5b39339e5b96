"""What a forecast is made of, at one moment of a log and for one horizon."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.edges import subdivide
from semiq.laws import Law
from semiq.logs._censoring import even_levels
from semiq.logs._log import EventLog
from semiq.logs.fitting._regimes import Regimes
from semiq.logs.predicting.coming._outlook import Outlook
from semiq.logs.predicting.forecasting._drift import LEADS, RECENT_BINS, Drift
from semiq.logs.predicting.forecasting._durations import Durations
from semiq.logs.predicting.forecasting._known import Known
from semiq.logs.predicting.forecasting._memories import Factors
from semiq.logs.predicting.forecasting._pattern import Pattern
from semiq.logs.predicting.forecasting._regimes import Course, Switching

_FEW_STEPS, _MANY_STEPS = 16, 32  # of the regimes, within a typical stay
_MOST_DOUBLINGS = 40  # of the steps before those
_CELLS = 8  # to a step, in each of which the hazard's factors are taken as constant
_MOST_STAMPS = 4096


class Span(NamedTuple):
    """The time up to a horizon, in steps that are shortest where they count the most."""

    horizon: float
    edges: Array  # from now
    course: Course | None  # of the regimes


class Coming(NamedTuple):
    """Those to come, before the level of demand is known."""

    times: Array  # from now
    exposure: Array  # at each, times the chance to stay to the horizon
    variation: float  # the squared coefficient of variation of their sum


class ForecastParts:
    """What a log with a now tells for any horizon."""

    def __init__(self, log: EventLog, regimes: Regimes, period: float | None, service: str | Law):
        self.log, self.durations = log, Durations(log, service, period)
        self._pattern = None if period is None else Pattern(log, period)
        self.switching = Switching(regimes, log.resolution) if regimes.count > 1 else None

    def hazards(self, known: Known, now: float, start: Array, horizon: float) -> Array:
        """(arrivals, bands): up to the horizon, from now or from an arrival after it."""
        durations, parts = self.durations, []
        for own in chunks(start, 32):
            ages = now - own
            before = durations.depth(ages) * (ages >= -known.slack)
            if not known.is_at_word:  # each came at some time within the step after its stamp
                ages = ages - known.step * even_levels(len(own))
            parts.append(durations.hazards(known, own, before, durations.depth(ages + horizon)))
        return np.concatenate(parts)

    def _exposure(self, known: Known, begins: Array, lengths: Array) -> Array:
        if self._pattern is None:
            return lengths
        return self._pattern.integral(known.wall(begins), lengths, known.is_hindsight)

    def bins(self, known: Known, now: float, width: float, most: int) -> tuple[Array, Array]:
        """Their arrivals and exposures. Where no time has passed, the usual rate stands in."""
        edges, count = known.bins(now, width, most)
        if not len(count):
            return np.ones(1), np.array([self.log.span / len(self.log)])
        return count, np.maximum(self._exposure(known, edges[:-1], np.diff(edges)), 1e-9 * width)

    def span(self, horizon: float) -> Span:
        near = min(self.durations.typical or horizon, horizon)
        is_quick = self.switching and near > _FEW_STEPS * self.switching.quickest
        steps = _MANY_STEPS if is_quick else _FEW_STEPS
        doublings = np.arange(min(round(math.log2(horizon / near)), _MOST_DOUBLINGS) + 1)
        older = np.ldexp(np.arange(steps // 2, steps) + 1.0, doublings[:, None])
        ages = np.append(np.arange(steps // 2 + 1), older)
        edges = horizon * (1 - ages[::-1] / ages[-1])
        return Span(horizon, edges, self.switching.course(edges) if self.switching else None)

    def coming(self, known: Known, now: float, span: Span, factors: Factors) -> Coming:
        horizon, durations = span.horizon, self.durations
        if known.is_at_word and horizon < _MOST_STAMPS * known.step:
            times = np.arange(known.edge(now) - now, horizon + known.slack, known.step)
            depths = durations.depth(horizon - times)
            exposure = self._exposure(known, now + times, np.full(len(times), known.step))
        else:
            cuts = subdivide(span.edges, np.full(len(span.edges) - 1, _CELLS))
            if not known.is_at_word:  # the log holds all of the step under way
                cuts = np.maximum(cuts, min(known.edge(now) + known.step - now, horizon))
            times, lengths = (cuts[:-1] + cuts[1:]) / 2, np.diff(cuts)
            depths = durations.mean_depth(np.maximum(horizon - cuts[::-1], 0))[::-1]
            exposure = self._exposure(known, now + cuts[:-1], lengths)
        hazards, doubt = factors.chances(
            durations.hazards(known, now + times, 0 * depths, depths), exposure
        )
        exposure = exposure * np.exp(-hazards)
        return Coming(times, exposure, doubt / max(exposure.sum() ** 2, 1e-300))

    def by_drift(self, known: Known, now: float, coming: Coming, drift: Drift) -> Outlook:
        leads = (coming.times + now - known.edge(now) + known.slack) / drift.width
        ahead = np.bincount(leads.clip(0, LEADS).astype(int), coming.exposure, 1)
        outlook = drift.outlook(*self.bins(known, now, drift.width, RECENT_BINS), ahead)
        return outlook.widened(0, coming.variation)

    def by_regimes(self, known: Known, now: float, coming: Coming, span: Span) -> Outlook:
        switching, steps = self.switching, span.edges[1:-1].searchsorted(coming.times)
        assert switching and span.course
        ahead = np.bincount(steps, coming.exposure, len(span.edges) - 1)
        recent = self.bins(known, now, switching.width, switching.bins)
        return switching.outlook(*recent, span.course, ahead).widened(0, coming.variation)
