"""Stamps on a grid that is not quite even: days across a change of clocks, and months."""

from __future__ import annotations

import math

import numpy as np

from semiq._files._units import DAY
from semiq.logs._log import EventLog
from semiq.logs._stamps import are_whole_steps

_OF_DAYS, _OF_MONTHS = 0.05, 0.085  # the most by which one falls short of the mean step


class Calendar:
    """Lays logs on the even grid of the one that was fitted, where that may be needed."""

    def __init__(self, fitted: EventLog):
        self._step, self._short = fitted.resolution, 0.0
        if fitted.origin is not None and not fitted._is_coarse:
            if self._step > 27 * DAY and self._step % DAY:
                self._short = _OF_MONTHS
            elif self._step > 0.99 * DAY and fitted.origin.tz is not None:
                self._short = _OF_DAYS
        ended = fitted.duration[~np.isnan(fitted.duration)] if self._short else None
        self._is_census = ended is not None and are_whole_steps(ended, self._step)

    def evened(self, log: EventLog) -> EventLog:
        """Its last stamp keeps its time. In a census, so do whole steps of every stay, and now
        goes back to the start of its step, within which nothing happens."""
        if not self._short or log.now is None:
            return log
        step, last = self._step, float(log.start[-1])
        places = np.append(0, np.rint(np.diff(log.start) / step).cumsum())
        start, duration, now = last + step * (places - places[-1]), log.duration, log.now
        if self._is_census:
            duration, now = step * np.rint(duration / step), last + self._whole(now - last)
        window = float(start[0]), last + step * round((log.window[1] - last) / step)
        return log._with(start=start, duration=duration, now=now, window=window, resolution=step)

    def horizon(self, log: EventLog, horizon: float) -> float:
        """From the now of `evened(log)`."""
        if not self._short or log.now is None:
            return horizon
        since = log.now - float(log.start[-1])
        reached = self._whole(since + horizon)
        return reached - self._whole(since) if self._is_census else max(horizon, reached - since)

    def _whole(self, length: float) -> float:
        return self._step * math.floor(length / self._step + self._short)
