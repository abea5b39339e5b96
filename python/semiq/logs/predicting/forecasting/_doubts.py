"""Signs that a log does not show how things stand, or cannot tell what is asked."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from semiq.laws._remaining import lasting
from semiq.logs._log import EventLog
from semiq.logs.predicting.forecasting._forecaster import Forecaster
from semiq.logs.predicting.forecasting._known import Known

_LATEST = 2000  # arrivals, which show whether open stays are missing
_FEW_OPEN, _BY_CHANCE = 0.4, 1e-5  # of those expected; and how rarely so few are seen
_MANY_EARLIER = 0.03  # of those present


def doubts(forecaster: Forecaster, log: EventLog, horizons: Sequence[float]) -> Iterator[str]:
    """`log` has a now."""
    fitted, law, now = forecaster.log, forecaster.parts.durations.law, log.now or 0.0
    known = Known.of(log, fitted)
    if _is_within(known, now):
        yield (
            f"the fit has seen what came after {log._moment(now)}, so this is no test of it; "
            "fit log.until(time) for a forecast as it could have been made then"
        )
    rows = slice(-_LATEST, None)
    expected = lasting(law, np.maximum(now - log.start[rows], 0)).sum()
    seen = np.count_nonzero(np.isnan(log.duration[rows]))
    if seen < _FEW_OPEN * expected and special.pdtr(seen, expected) < _BY_CHANCE:
        yield (
            f"of the latest arrivals {seen:,} are still there, where about {expected:,.0f} would "
            "be; if the log holds only stays that have ended, the forecast is too low, so export "
            "the open ones too, or give an earlier now (--now)"
        )
    if (silence := now - known.step - log.start[-1]) > fitted._long_silence:
        yield (
            f"nothing arrives in the last {log._spell(silence)} before now, which the forecast "
            "takes for a fall in demand; if the export ends earlier, give now='latest' "
            "(--now latest)"
        )
    if known.begin + known.offset > fitted.window[0] + max(known.step, 1e-6 * fitted.span):
        earlier = float(law.stop_loss(now - known.begin)) * len(fitted) / fitted.span
        if earlier >= max(1, _MANY_EARLIER * log.open):
            yield (
                f"the log covers only {log._spell(now - known.begin)}, and about {earlier:,.0f} "
                "who came before that may still be there; give a longer one"
            )
    if max(horizons, default=0) > fitted.span / 2:
        yield (
            f"the horizon is {log._spell(max(horizons))}, but the log fitted covers only "
            f"{log._spell(fitted.span)}, too little to show how far such a forecast can miss"
        )
    if not known.is_at_word and any(horizon < known.step for horizon in horizons):
        yield (
            f"time stamps come in steps of {log._spell(known.step)}, longer than the horizon and "
            "than many stays, so the forecast is for one step ahead"
        )


def _is_within(known: Known, now: float) -> bool:
    """Whether the log is an earlier part of the one that was fitted."""
    start, last = known.fitted.start, known.start[-1] + known.offset
    slack = 1e-9 * known.fitted.span
    place = int(start.searchsorted(last - slack))
    return bool(now + known.offset < start[-1] - slack and abs(start[place] - last) <= slack)
