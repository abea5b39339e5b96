"""A forecast's fan chart, and its web page."""

from __future__ import annotations

from typing import Any

import numpy as np

from semiq._basics.formatting import percent
from semiq._files._output import PathLike
from semiq.logs.predicting._prospect import Prospect, on_the_way
from semiq.logs.report import _charts, _page
from semiq.logs.report._report import durations_section

_AHEAD, _BEHIND = 16, 400  # points of the forecast, and of the count seen
_PAST = 4  # horizons
_BANDS = {0.98: 0.15, 0.9: 0.3, 0.5: 0.5}  # central intervals, and how dark each is


def draw_fan(figure: Any, prospect: Prospect) -> None:
    """The count seen, and from now on the forecast's median and intervals."""
    log, now, horizon = prospect.log, prospect.now, prospect.asked[-1]
    behind = min(_PAST * horizon or log.span, now - log.window[0])
    past = now - np.array([*reversed(on_the_way(log, behind, _BEHIND)), 0])
    ahead = np.union1d([0, *prospect.rows], on_the_way(log, horizon, _AHEAD))
    laws = prospect.at(ahead.tolist())
    seen = log._presence().at(past + log._stamp_slack)
    seen[-1] = laws[0].median()
    x, later = (t if log.origin is None else log._clock(t) for t in (past, now + ahead))
    ax = figure.subplots()
    ax.plot(x, seen, color=_charts.INK, linewidth=1.1, label="seen in the log")
    ax.plot(later, [law.median() for law in laws], color=_charts.BLUE, label="forecast")
    for level, shade in reversed(_BANDS.items()):
        low, high = np.transpose([law.interval(level) for law in laws])
        style = {"color": _charts.BLUE, "alpha": shade * 0.7, "linewidth": 0}
        ax.fill_between(later, low, high, label=f"{percent(level)} interval", **style)
    if prospect.capacity is not None:
        ax.axhline(prospect.capacity, color=_charts.ORANGE, linestyle="--", label="capacity")
    ax.axvline(x[-1], color=_charts.GREY, linewidth=0.8)
    ax.set_ylabel("number present")
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 0))
    ax.yaxis.get_major_locator().set_params(integer=True)
    _charts.time_axis(ax, log)
    _charts.legend_above(ax, columns=6)


def write_page(path: PathLike, prospect: Prospect) -> None:
    log, doubts = prospect.log, prospect.warnings
    figure = _charts.blank(3.8)
    draw_fan(figure, prospect)
    about = "The average, and the count that is not exceeded with each probability."
    if prospect.capacity is not None:
        about += (
            " The last column is the chance of being above the capacity at that moment. That of "
            "running out at some time before it is larger."
        )
    tried = (
        "The log is fitted again to its first half and to its first three quarters, and each "
        "forecast uses only what was known at its date. “No change” forecasts the count then."
    )
    parts = [
        _page.text(" ".join(prospect.fit.log.describe().split("\n")), "note"),
        *_page.headline(f"{prospect.standing()} {prospect.answer()}", doubts, prospect.verdict()),
        "<h2>Forecast</h2>",
        _page.image(_charts.svg(figure), "The number present so far, and its forecast"),
        _page.table(prospect.cells()),
        _page.text(about, "note"),
    ]
    if prospect.records:
        parts += ["<h2>Past forecasts</h2>", _page.text(prospect.verdict())]
        parts += [_page.table(prospect.record_cells()), _page.text(tried, "note")]
    _page.write(
        path, f"Forecast for {log.name or 'an event log'}", [*parts, *durations_section(log)]
    )
