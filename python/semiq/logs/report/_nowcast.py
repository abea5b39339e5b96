"""A nowcast's pictures, and its web page."""

from __future__ import annotations

from typing import Any

import numpy as np

from semiq._files._output import PathLike
from semiq.logs.predicting._account import Account
from semiq.logs.report import _charts, _page

_POINTS = 400


def _draw_delays(ax: Any, account: Account) -> None:
    log, delay = account.nowcast.log, account.nowcast.delay
    seen = np.sort(log.duration[~np.isnan(log.duration)])
    x = np.linspace(0, max(float(delay.ppf(0.99)), account.nowcast.period), _POINTS)
    periods = x / account.nowcast.period
    ax.plot(periods, delay.cdf(x), color=_charts.BLUE, label="now, freed of truncation")
    shares = seen.searchsorted(x, "right") / len(seen)
    ax.plot(periods, shares, "--", color=_charts.ORANGE, label="as seen in the log")
    unit = log._spell(account.nowcast.period, True)
    ax.set(xlabel=f"delay, in periods of {unit}", ylabel="share reported", ylim=(0, 1.02))
    _charts.legend_above(ax)


def write_page(path: PathLike, account: Account) -> None:
    nowcast, log = account.nowcast, account.nowcast.log
    counts, delays = _charts.blank(3.8), _charts.blank(3.2)
    nowcast.plot(counts.subplots())
    _draw_delays(delays.subplots(), account)
    about = (
        "“Expected” and its interval are for all that occurred in a period, reported or not. Chain "
        "ladder scales each period's own reports by the share that was usual over the whole log."
    )
    parts = [
        _page.text(f"{log._provenance.reading} {account.standing()}", "note"),
        *_page.headline(account.answer(), account.warnings, account.verdict()),
        "<h2>By period</h2>",
        _page.image(_charts.svg(counts), "The counts reported so far, and those expected"),
        _page.table(account.cells()),
        _page.text(about, "note"),
    ]
    if (reserve := account.reserve) is not None:
        tail = _charts.blank(3.2)
        reserve.plot(tail.subplots(), tail=True, color=_charts.BLUE)
        parts += ["<h2>Reserve</h2>", _page.table(account.reserve_cells(reserve))]
        parts.append(_page.image(_charts.svg(tail), "The chance that each amount is exceeded"))
    parts += ["<h2>Delays</h2>", _page.image(_charts.svg(delays), "The share reported by delay")]
    if account.record:
        parts += ["<h2>Past nowcasts</h2>", _page.text(account.verdict())]
    _page.write(path, f"Nowcast for {log.name or 'an event log'}", parts)
