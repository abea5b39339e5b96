"""One self-contained web page about a fit."""

from __future__ import annotations

import base64
import re
from collections.abc import Sequence
from html import escape

import numpy as np

from semiq._basics.checks import shown
from semiq._basics.errors import ModelError
from semiq._basics.formatting import LEVELS, percent
from semiq._files._output import PathLike, check_not_an_input, write_output
from semiq.logs._log import EventLog
from semiq.logs.fitting._comparison import Comparison
from semiq.logs.fitting._fit import Fit
from semiq.logs.predicting._backtest import Backtest, all_warnings
from semiq.logs.report import _charts
from semiq.logs.report._words import label

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c232b; background: #fff;
  max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0 }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #d6dbe1 }
img { width: 100%; margin-top: 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .9rem; text-align: right; border-bottom: 1px solid #e6e9ed }
th:first-child { text-align: left; padding-left: 0 }
tbody th { font-weight: normal }
.scroll { overflow-x: auto }
.lead tbody tr:first-child > * { font-weight: bold; color: #1763b4 }
.answer { font-size: 1.15rem; background: #eef4fb; padding: .8rem 1rem }
.doubtful { background: #fdf3e7 }
.warning { background: #fdf3e7; border-left: 4px solid #c8560a; padding: .4rem 1rem }
.note { color: #55606c; font-size: .9rem }
"""

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""


def write_report(
    path: PathLike,
    fit: Fit,
    backtest: Backtest | None = None,
    *,
    quantiles: Sequence[float] = LEVELS,
) -> None:
    """Write an HTML page with the capacities, the log's demand and durations, and the backtest."""
    if not isinstance(fit, Fit) or not isinstance(backtest, Backtest | None):
        raise ModelError(
            f"a report takes the results of fit and backtest, but got {shown((fit, backtest))}"
        )
    logs = [fit.log] if backtest is None else [fit.log, backtest.later]
    files = {file: "the log" for log in logs for file in log._provenance.files}
    check_not_an_input(path, "the report", files)
    comparison, doubts = fit.compare(quantiles), all_warnings(fit, backtest)
    parts = [
        _text(" ".join(fit.log.describe().split("\n")), "note"),
        _headline(comparison, doubts, backtest),
        *(_text(f"In doubt: {doubt}.", "warning") for doubt in doubts),
        *_capacity(comparison),
        *_demand(fit, comparison._main_level()),
        *_durations(fit.log),
        *(_backtest(backtest) if backtest else []),
    ]
    title = escape(f"Capacity for {fit.log.name or 'an event log'}")
    page = _PAGE.format(title=title, style=_STYLE, body="\n".join(parts))
    write_output(path, page.encode(errors="replace"))


def _headline(comparison: Comparison, doubts: Sequence[str], backtest: Backtest | None) -> str:
    answer = escape(" ".join(comparison._answer()))
    if not doubts:
        return f'<p class="answer">{answer} {escape(backtest.verdict) if backtest else ""}</p>'
    first = escape(re.split("[;:] ", doubts[0])[0])
    others = f", and {len(doubts) - 1} more below" * (len(doubts) > 1)
    return f'<p class="answer doubtful"><b>Take care: {first}{others}.</b><br>{answer}</p>'


def _capacity(comparison: Comparison) -> list[str]:
    clock = " “Clock pattern alone” lets it follow the clock, and nothing else."
    return [
        "<h2>Capacity</h2>",
        _text(
            "The average number present, and the capacity that is enough for each share of time."
        ),
        _table(comparison._cells(), "lead"),
        _text(
            "“Steady demand” is the textbook Poisson answer, in which demand never changes."
            f"{clock * (len(comparison.predicted) > 2)} “Give or take” is how far the figure "
            "seen moves by chance in 9 of 10 logs of this length. It cannot allow for a burst "
            "larger than any in the log.",
            "note",
        ),
        _text(
            "The capacity that serves each share of customers. It is larger, since most of them "
            "come when it is busy, and each needs a free place."
        ),
        _table(comparison._customer_cells(), "lead"),
        _image(_charts.distributions(comparison), "The number present, seen and modelled"),
    ]


def _demand(fit: Fit, level: float) -> list[str]:
    log, cells = fit.log, fit._regime_cells()
    most, when = log._presence().peak()
    kept = [k for k, title in enumerate(cells[0]) if title != "its law"]
    cycle = "" if fit.period is None else f", on a cycle of {log._spell(fit.period, True)}"
    levels = "has one level" if fit.states == 1 else f"moves between {fit.states} levels"
    return [
        "<h2>Demand</h2>",
        _text(f"The peak was {most:,} present at once, first at {log._moment(when)}."),
        _image(_charts.over_time(fit, level), "Arrivals and the number present over time"),
        _image(_charts.week(log), "The mean number present by weekday and hour"),
        _text(f"In the model, demand {levels}{cycle}."),
        _table([[row[k] for k in kept] for row in cells]),
    ]


def _durations(log: EventLog) -> list[str]:
    lengths, shares = log._durations, (0.5, 0.9, 0.99)
    titles = ["", "mean", *(f"{percent(share)} end within" for share in shares), "longest"]
    figures = [
        lengths.mean(),
        *np.quantile(lengths, shares, method="inverted_cdf"),
        np.nanmax(np.append(log.duration, log._ages)),
    ]
    estimated = f"The rest of each of the {log.open:,} open stays is estimated from the others."
    return [
        "<h2>Durations</h2>",
        _table([titles, ["Stay", *map(log._spell, figures)]]),
        _text(estimated, "note") * bool(log.open),
        _image(_charts.durations(log), "The shares of stays by their duration"),
    ]


def _backtest(backtest: Backtest) -> list[str]:
    cut = backtest.later._moment(backtest.later.window[0])
    return [
        "<h2>Backtest</h2>",
        _text(backtest.verdict),
        _text(
            f"The model is fitted again to the log before {cut}, and set beside what came after."
        ),
        _table(backtest._cells(), "lead"),
        _image(_charts.distributions(backtest), "The number present, predicted and later seen"),
    ]


def _text(text: str, kind: str = "plain") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _table(cells: list[list[str]], kind: str = "plain") -> str:
    head = "".join(f'<th scope="col">{escape(label(cell))}</th>' for cell in cells[0])
    body = "\n".join(
        f'<tr><th scope="row">{escape(label(name))}</th>'
        + "".join(f"<td>{escape(cell)}</td>" for cell in rest)
        + "</tr>"
        for name, *rest in cells[1:]
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table>"
    return f'<div class="scroll {kind}">{table}</div>'


def _image(svg: bytes | None, description: str) -> str:
    if svg is None:
        return ""
    data = base64.b64encode(svg).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{data}">'
