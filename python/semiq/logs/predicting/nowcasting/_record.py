"""How nowcasts would have fared on a log's own past, each from only what was known at its date."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.progress import Progress
from semiq.logs.predicting._record import covers
from semiq.logs.predicting.nowcasting._chain_ladder import chain_ladder
from semiq.logs.predicting.nowcasting._nowcast import Nowcast

_DATES = 24
_LONG = 0.9  # the quantile of the delays that must have passed since a date


class NowcastRecord(NamedTuple):
    """Of the number unreported at each date that has come in since."""

    dates: int
    independent: int  # about how many of them are a long delay apart
    covers: list[float]  # the share of the outcomes in each central interval
    outcome: float  # its mean
    miss: float  # the mean distance of the median from the outcome
    of_chain_ladder: float  # the same, for its estimate


def track_record(latest: Nowcast) -> NowcastRecord | None:
    """From dates in the second half of the log. None if there are none."""
    log, count = latest.log, latest._periods.count
    long = max(round(float(latest.delay.ppf(_LONG)) / latest.period), 1)
    ages = np.unique(np.linspace(min(long, count // 4 + 1), count // 2, _DATES).round())
    rows, (begins, ends) = [], latest._periods.times_of(log)
    with Progress("trying past dates", len(ages)) as progress:
        for age in ages.tolist():
            progress.advance()
            date = latest._periods.before_now(age)
            try:
                then = Nowcast(log.until(date), _by_stamp=True)
            except ModelError:  # too little was reported by then
                continue
            within = round(age * latest.period / then.period)
            law = then._count(then._backlog.coming_within(within))
            outcome = int(np.count_nonzero((begins <= date) & (ends > date)))
            by_ladder = np.nansum(chain_ladder(then._periods, within))
            misses = abs(law.median() - outcome), abs(by_ladder - outcome)
            rows.append([age, outcome, *misses, *covers(law.cdf([outcome - 1, outcome]))])
    if not rows:
        return None
    table = np.array(rows)
    outcome, miss, of_ladder, *shares = table[:, 1:].mean(axis=0).tolist()
    independent = min(len(rows), int(np.ptp(table[:, 0]) / long) + 1)
    return NowcastRecord(len(rows), independent, shares, outcome, miss, of_ladder)
