"""A user's question to a fit: the horizons, and the log that says how things stand."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from semiq._basics import checks
from semiq._basics.errors import LogWarning, ModelError, warn
from semiq._files._units import SECONDS_IN, interval
from semiq.laws._table import is_list
from semiq.logs._log import EventLog, as_log
from semiq.logs.predicting.forecasting._doubts import doubts
from semiq.logs.predicting.forecasting._forecaster import Forecaster
from semiq.logs.predicting.forecasting._known import Known
from semiq.models._engine.present import Present
from semiq.results import CountDistribution

_CENTURY = 100 * SECONDS_IN["y"]


def up_to_now(log: EventLog) -> EventLog:
    """A log without a now, or split off before it, is taken as it stood at its last arrival."""
    return log._at_last_arrival if log.now is None or log._is_earlier_part else log


def horizon_of(value: Any) -> float:
    """A length of time in the log's terms, which may be 0."""
    if isinstance(value, np.timedelta64):
        if np.datetime_data(value.dtype)[0] in ("M", "Y"):
            raise ModelError(f"horizon is {value}, which has no fixed length; give it in days")
        value = float(value / np.timedelta64(1, "s"))
    seconds = value.total_seconds() if hasattr(value, "total_seconds") else value
    if isinstance(seconds, str):
        length = seconds.strip().removeprefix("-")
        seconds = interval(length, "horizon", may_be_zero=True) * (
            1 if length == seconds.strip() else -1
        )
    if (horizon := checks.number(seconds, "horizon", low=-np.inf)) < 0:
        raise ModelError(
            f"horizon is {checks.shown(value)}, but cannot be negative: a forecast looks ahead "
            "from now; for an earlier now, give log.until(time) (--now)"
        )
    return horizon


def forecast(forecaster: Forecaster, horizon: Any, log: Any, tol: Any) -> Any:
    """As `Fit.forecast`."""
    log = forecaster.log if log is None else up_to_now(as_log(log, needs_span=False))
    is_several = is_list(horizon) and getattr(horizon, "ndim", 1) > 0
    horizons = [*map(horizon_of, horizon if is_several else [horizon])]
    found = quietly(forecaster, horizons, log, checks.tolerance(tol))
    for doubt in doubts(forecaster, log, horizons):
        warn(doubt, LogWarning)
    return found if is_several else found[0]


def quietly(
    forecaster: Forecaster, horizons: Sequence[float], log: EventLog, tol: float
) -> list[CountDistribution]:
    """`log` has a now."""
    fitted, durations = forecaster.log, forecaster.parts.durations
    even = forecaster.calendar.evened(log)
    known = Known.of(even, forecaster.parts.log)
    if fitted.origin is not None and max(horizons, default=0) > _CENTURY:
        raise ModelError(
            f"horizon is {fitted._spell(max(horizons))}, more than a century; check its unit"
        )
    if durations.is_stated:
        Present.checked(even._ages, [durations.law], ("all",))
    # Within a coarse step, the log does not tell who has come and gone.
    least, present = known.step * (not known.is_at_word), even.start[log._open_rows]
    lengths = [max(forecaster.calendar.horizon(log, horizon), least) for horizon in horizons]
    return [
        CountDistribution(forecaster.forecast(known, even.now or 0.0, present, h, tol))
        for h in lengths
    ]
