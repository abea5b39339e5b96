"""How forecasts would have fared on a log's own past, each from only what was known at its date."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.progress import Progress
from semiq._basics.types import Array
from semiq.logs._censoring import even_levels
from semiq.logs._log import EventLog
from semiq.logs.fitting._fit import Fit
from semiq.logs.predicting.forecasting._asked import quietly

INTERVALS = (0.5, 0.9)
_FITS_AT = (0.5, 0.75, 1)  # shares of the log; each fit serves until the next
_DATES = 50  # for each fit
_TOL = 1e-4
_DEVIATIONS = 2.5  # by which a cover must fall short, before it is called too low


class Record(NamedTuple):
    """For one horizon."""

    horizon: float
    dates: int
    independent: int  # about how many of them are a whole horizon apart
    covers: list[float]  # the share of the outcomes in each of the central `INTERVALS`
    miss: float  # the mean distance of the median from the outcome
    unchanged: float  # the same for the count at the date


def track_record(
    log: EventLog, horizons: Sequence[float], fit: Callable[[EventLog], Fit]
) -> list[Record]:
    """`log` has a now. A horizon that leaves no date to try has no record."""
    presence, last = log._presence(), min(log.now or 0.0, log.window[1])
    tried: dict[float, list[list[float]]] = {horizon: [] for horizon in horizons}
    stretches = np.minimum(log.window[0] + log.span * np.array(_FITS_AT), last - min(horizons))
    with Progress("trying past dates", (len(stretches) - 1) * _DATES) as progress:
        for begin, end in itertools.pairwise(np.unique(stretches)):
            dates = log._in_step(begin + (end - begin) * even_levels(_DATES)).tolist()
            try:
                forecaster = fit(log.until(dates[0]))._forecaster
            except ModelError:  # such as too short a log for its cycle
                continue
            for date in dates:
                progress.advance()
                due = [horizon for horizon in tried if date + horizon <= last]
                laws = quietly(forecaster, due, log.until(date), _TOL)
                then, *outcomes = presence.at(date + np.array([0, *due]) + log._stamp_slack)
                for horizon, law, outcome in zip(due, laws, outcomes, strict=True):
                    misses = abs(law.median() - outcome), abs(then - outcome)
                    tried[horizon].append([date, *misses, *covers(law.cdf([outcome - 1, outcome]))])
    return [_summed_up(horizon, np.array(rows)) for horizon, rows in tried.items() if rows]


def covers(levels: Array) -> Array:
    """An outcome spans these levels of the forecast, and counts as far as they are within each
    interval. Counting it whole would make small counts always seem covered."""
    tails = (1 - np.array(INTERVALS)) / 2
    low, high = levels[0], max(levels[1], levels[0] + 1e-9)
    return np.maximum(np.minimum(high, 1 - tails) - np.maximum(low, tails), 0) / (high - low)


def is_too_low(cover: float, independent: int) -> bool:
    """For the last of the intervals, beyond chance."""
    level = INTERVALS[-1]
    return cover < level - _DEVIATIONS * math.sqrt(level * (1 - level) / independent)


def _summed_up(horizon: float, rows: Array) -> Record:
    independent = min(len(rows), int(np.ptp(rows[:, 0]) / horizon) + 1)
    miss, unchanged, *shares = rows[:, 1:].mean(axis=0).tolist()
    return Record(horizon, len(rows), independent, shares, miss, unchanged)
