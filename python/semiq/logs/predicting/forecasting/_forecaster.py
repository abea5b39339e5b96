"""Put a forecast together from its parts, with the lessons of the log's own past."""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.lazy import Lazy, cached_property
from semiq._basics.types import Array
from semiq.laws import Law
from semiq.logs._log import EventLog
from semiq.logs.fitting._regimes import Regimes
from semiq.logs.predicting.coming._newcomers import Newcomers
from semiq.logs.predicting.coming._outlook import Outlook
from semiq.logs.predicting.forecasting._calendar import Calendar
from semiq.logs.predicting.forecasting._hindsight import Hindsight, Lessons
from semiq.logs.predicting.forecasting._known import Known
from semiq.logs.predicting.forecasting._memories import Factors, Memories
from semiq.logs.predicting.forecasting._parts import ForecastParts
from semiq.logs.predicting.forecasting._regimes import WINDOWS
from semiq.logs.predicting.forecasting._staying import Blurred
from semiq.models._occupancy._stayers import Stayers, WithStayers
from semiq.results._tables import TabulatedCount

_RUNG = 3  # the ratio of the horizons that are tried; those between them blend two
_SHORTEST = 1e-3  # of the time between arrivals
_FAINT = 1e-3  # a weight that is not worth its work


class Forecaster(Lazy):
    """`log` is the one that was fitted, with a now."""

    def __init__(self, log: EventLog, regimes: Regimes, period: float | None, service: str | Law):
        if log.open == len(log) and not isinstance(service, Law):
            raise ModelError(
                "no stay had ended by the log's last arrival, which is taken as now; give a later "
                "now (--now), or give service a law"
            )
        self.log, self.calendar, self._learnt = log, Calendar(log), dict[int, Lessons]()
        self.parts = ForecastParts(self.calendar.evened(log), regimes, period, service)

    @cached_property
    def _hindsight(self) -> Hindsight:
        return Hindsight(self.parts)

    def _lessons(self, horizon: float) -> list[tuple[float, Lessons]]:
        """Of the rungs next to a horizon, with their weights."""
        log = self.log
        unit = log.resolution or _SHORTEST * log.span / len(log)
        place = math.log(max(min(horizon, log.span / 4) / unit, 1), _RUNG)
        weights = {rung: 1 - abs(rung - place) for rung in (int(place), int(place) + 1)}
        weights = {rung: weight for rung, weight in weights.items() if weight > _FAINT}
        for rung in weights.keys() - self._learnt.keys():
            self._learnt[rung] = self._hindsight.lessons(unit * _RUNG**rung)
        return [
            (weight / sum(weights.values()), self._learnt[rung]) for rung, weight in weights.items()
        ]

    def forecast(
        self, known: Known, now: float, present: Array, horizon: float, tol: float
    ) -> TabulatedCount:
        """`present` holds the times of arrival of those who are there."""
        if horizon == 0:
            everyone = Stayers.of_chances(np.ones(len(present)), np.zeros(len(present)))
            return WithStayers(Newcomers([(1, Outlook.gamma(0, 0))], tol), everyone)
        lessons, departures = self._lessons(horizon), self.parts.durations.departures(known, now)
        memories = Memories.of(departures, self._hindsight.usual_deviance)
        of_present, of_coming = map(
            memories.blended, np.sum([share * own.weights for share, own in lessons], axis=0)
        )

        hazards, doubt = of_present.chances(self.parts.hazards(known, now, present, horizon))
        stayers: TabulatedCount = Stayers.of_chances(np.exp(-hazards), -np.expm1(-hazards))
        if extra := doubt + sum(
            share * own.allowance.of_stayers(hazards) for share, own in lessons
        ):
            stayers = Blurred(stayers, extra, len(present))
        return WithStayers(
            Newcomers(self._outlooks(known, now, horizon, of_coming, lessons), tol), stayers
        )

    def _outlooks(
        self,
        known: Known,
        now: float,
        horizon: float,
        factors: Factors,
        lessons: list[tuple[float, Lessons]],
    ) -> list[tuple[float, Outlook]]:
        """With their weights: by the drift of each rung, and by the regimes."""
        parts, span = self.parts, self.parts.span(horizon)
        coming, mixture = parts.coming(known, now, span, factors), []
        on_regimes, pair = 0.0, np.zeros(2)
        for share, (drift, loads, _, allowance) in lessons:
            lent = 0.0
            if parts.switching:
                familiar = loads.familiarity(*parts.bins(known, now, drift.width, WINDOWS[-1]))
                lent = allowance.regimes * parts.switching.trust * familiar
                lent *= lent > _FAINT
                on_regimes, pair = on_regimes + share * lent, pair + share * allowance.newcomers[1]
            outlook = parts.by_drift(known, now, coming, drift).widened(*allowance.newcomers[0])
            mixture.append((share * (1 - lent), outlook))
        if on_regimes:
            mixture.append((on_regimes, parts.by_regimes(known, now, coming, span).widened(*pair)))
        return mixture
