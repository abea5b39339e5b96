"""Signs that a log cannot tell what a nowcast is asked."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.formatting import counted
from semiq._basics.types import Array
from semiq.laws import Law
from semiq.logs._log import EventLog
from semiq.logs.predicting.nowcasting._backlog import ReportBacklog
from semiq.logs.predicting.nowcasting._periods import Periods
from semiq.logs.predicting.nowcasting._sizes import Sample

_LATE = 0.05  # the share of delays that may exceed half of the log
_FEW = 100  # reports
_OF_UNREPORTED = 0.2  # the share of the unreported that they may make
_CHANGED = 0.9  # a probability
_FAR_LEVEL = 1.5  # times the earlier amounts
_SOME = 10  # reports, that are no chance
_FEWEST_STAMPS = 10  # that do not all look like dates by chance
_FAR_BELOW = 20  # times the longest delay, for a step of the stamps
_STRAYS = 10  # the most dates with reports in a silence
_USUAL_PERIODS, _USUAL_DATES = 7, 100  # that show the pace of reports, and the gaps between them
_QUIETER = 20  # times
_STEEPEST = 10  # the logarithm of the discount over the whole log
_FEWEST_LARGEST = 15  # amounts, that the tail's index is read from
_TAIL = 0.05  # the share of the delays that shows how their tail falls


def refuse_packed_dates(log: EventLog) -> None:
    """Such as 202412, which 202501 follows."""
    if log.origin is not None or not 190_000 < log.start[0] <= log.start[-1] < 21_900_000:
        return
    stamps = np.unique(np.append(log.start, (log.start + log.duration)[~np.isnan(log.duration)]))
    whole, part = np.divmod(stamps, 100)
    is_packed = ((part % 1 == 0) & (part >= 1) & (part <= 53)).all() and np.ptp(whole) > 0
    if is_packed and len(stamps) >= _FEWEST_STAMPS:
        raise ModelError(
            f"the times are plain numbers such as {stamps[-1]:.0f}, which look like dates with "
            "their parts joined; give them as dates, or read them with time_format (--time-format)"
        )


def about_reports(log: EventLog, periods: Periods, backlog: ReportBacklog) -> Iterator[str]:
    span, count = periods.count * periods.length, len(periods.rows)
    delays, pending = log.duration[~np.isnan(log.duration)], 1 - backlog.shares
    late = pending[periods.count // 2]
    unreported = backlog.unreported.sum()
    is_felt = late * periods.count / 2 > _OF_UNREPORTED * pending.sum() and late * count > _SOME
    # In a steady flow, each report of the span stands for its delay over the span still pending.
    beyond = delays[delays > span]
    if len(beyond) >= _SOME and beyond.sum() / span > _LATE * unreported:
        yield (
            f"{len(beyond):,} delays exceed the {log._spell(span, True)} that the reports span. "
            f"The nowcast leaves out such late ones, about {beyond.sum() / span:,.0f} to come; "
            "give the earlier reports too"
        )
    elif late > _LATE or is_felt:
        yield (
            f"the log is too short to show the delays: {late:.1%} of them reach half of its "
            f"{log._spell(span, True)}, and longer ones cannot be seen, so the nowcast is too low; "
            "give a longer log"
        )
    elif count < _FEW:
        yield f"the delays are read from only {count} reports, which may miss the long ones"
    if log.origin is not None and 0 < _FAR_BELOW * delays.max() < log.resolution:
        yield (
            f"the longest delay is {log._spell(delays.max(), True)}, beside occurrences "
            f"{log._spell(log.resolution, True)} apart; a number in duration is seconds"
        )
    if silence := [*_about_silence(log, periods)]:
        yield from silence
    elif backlog.development.factors.change > _CHANGED:
        yield (
            "the delays have lately changed far more than is usual; the nowcast follows a change "
            "late, and its intervals may be too narrow"
        )


def _about_silence(log: EventLog, periods: Periods) -> Iterator[str]:
    """A last stretch with hardly a report, as when now is too late or a date is mistyped."""
    reports = periods.received
    dates, upto = np.flatnonzero(reports), reports.cumsum()
    for k in range(1, len(dates))[::-1][:_STRAYS]:
        last, since = dates[k], upto[-1] - upto[dates[k]]
        silence = periods.count - 1 - last
        before = max(silence, _USUAL_PERIODS)
        usual = reports[max(last + 1 - before, 0) : last + 1].sum() * silence / before
        longest = np.diff(dates[max(k - _USUAL_DATES, 0) : k + 1]).max() - 1
        if silence > longest and usual > _QUIETER * (since + 0.5):
            few = f"only {counted(since, 'report')} came" if since else "no report came"
            yield (
                f"{few} in the {log._spell(silence * periods.length, True)} up to "
                f"{log._moment(periods.time)}, which lowers the nowcast; if a date is mistyped or "
                "the log ends earlier, give its end (--now)"
            )
            return


def about_discount(discount: float, span: float, has_clock: bool) -> Iterator[str]:
    """`span` is that of the log, in the discount's unit of time."""
    if abs(discount) * span > _STEEPEST or (has_clock and abs(discount) >= 1):
        per = "a year" if has_clock else "for each unit of the log's times"
        yield f"the discount is {discount:.0%} {per}; check its unit"


def about_amounts(amounts: Array) -> Iterator[str]:
    if (blank := int(np.isnan(amounts).sum())) == len(amounts):
        raise ModelError("every amount is blank, so there is no reserve to give")
    if blank:
        yield (
            f"{blank:,} of {counted(len(amounts), 'amount')} are blank; those claims are counted, "
            "and taken to be as large as the others. If a blank is a claim that was closed with no "
            "payment, write 0"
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


def about_sample(sample: Sample) -> Iterator[str]:
    if not 1 / _FAR_LEVEL < sample.level < _FAR_LEVEL:
        yield (
            f"the latest amounts are {sample.level:.0%} of what the earlier ones suggest, and the "
            "reserve follows them; if they are not settled yet, leave them blank"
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
