"""Signs that a log cannot tell what a nowcast is asked."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.formatting import counted
from semiq._basics.types import Array
from semiq.laws import Law
from semiq.logs._log import EventLog
from semiq.logs.predicting.nowcasting._periods import Periods

_LATE = 0.05  # the share of delays that may exceed half of the log
_FEW = 100  # reports
_SILENCE = 2  # times the longest gap between reports
_FEWEST_LARGEST = 15  # amounts, that the tail's index is read from
_TAIL = 0.05  # the share of the delays that shows how their tail falls


def about_reports(log: EventLog, periods: Periods, shares: Array) -> Iterator[str]:
    """`shares` of each period are due by now."""
    span, count = periods.count * periods.length, len(periods.rows)
    if (late := 1 - shares[periods.count // 2 - 1]) > _LATE:
        yield (
            f"the log is too short to show the delays: {late:.0%} of them exceed half of its "
            f"{log._spell(span, True)}, and longer ones cannot be seen at all, so the nowcast is "
            "too low; give a longer log"
        )
    elif count < _FEW:
        yield f"the delays are read from only {count} reports, which may miss the long ones"
    dates = np.flatnonzero(np.bincount(periods.occurred + periods.lags))
    silence = periods.count - 1 - dates[-1]
    if count >= _FEW and silence > _SILENCE * np.diff(dates).max(initial=periods.count):
        yield (
            f"nothing was reported in the last {log._spell(silence * periods.length, True)}, "
            "which is taken to be real; if the log was cut off before now, give its end (--now)"
        )


def about_amounts(amounts: Array) -> Iterator[str]:
    if (blank := int(np.isnan(amounts).sum())) == len(amounts):
        raise ModelError("every amount is blank, so there is no reserve to give")
    if blank:
        yield (
            f"{blank:,} of {counted(len(amounts), 'amount')} are blank; those claims are counted, "
            "and taken to be as large as the others. If a blank stands for 0, write 0"
        )
    # Hill's (1975) estimate, from about √n of the largest.
    paid = np.sort(amounts[amounts > 0])
    if (count := int(len(paid) ** 0.5)) >= _FEWEST_LARGEST:
        spread = float(np.log(paid[-count:] / paid[-count - 1]).mean())
        if spread >= 1:
            yield (
                f"the largest amounts fall like a power of index {1 / spread:.2f}, for which the "
                "mean reserve and its TVaR would be infinite; the figures hold only if no claim "
                f"much exceeds the largest seen, {paid[-1]:,.6g}"
            )


def about_growth(delay: Law, growth: float, per: float) -> Iterator[str]:
    """Claims grow at this rate while they wait, which the user gave per so much time."""
    start = float(delay.isf(_TAIL))
    if not (beyond := float(delay.sf(start))):
        return
    fall = beyond / float(delay.stop_loss(start))
    if growth >= fall:
        raise ModelError(
            f"the reserve is infinite: at the discount {-growth * per:g} claims grow faster than "
            f"the tail of the delays falls, at a rate of about {fall * per:.3g}; use a discount "
            "nearer to 0"
        )
    if 2 * growth >= fall:
        yield (
            f"at the discount {-growth * per:g} the reserve's variance is infinite unless the "
            "delays end where the log's do, so its tail rests on the few longest delays"
        )
