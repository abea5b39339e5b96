"""One self-contained web page about a fit."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from html import escape

from semiq._basics.checks import shown
from semiq._basics.errors import ModelError
from semiq._basics.formatting import LEVELS, percent
from semiq._files._output import PathLike, check_not_an_input, write_output
from semiq.logs.fitting._fit import Fit
from semiq.logs.predicting._backtest import Backtest, all_warnings
from semiq.logs.report import _charts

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
    """Write an HTML page with the capacity table, the log and its regimes, and the backtest."""
    if not isinstance(fit, Fit) or not isinstance(backtest, Backtest | None):
        raise ModelError(
            f"a report takes the results of fit and backtest, but got {shown((fit, backtest))}"
        )
    logs = [fit.log] if backtest is None else [fit.log, backtest.later]
    check_not_an_input(path, "the report", {log._file: "the log" for log in logs if log._file})
    log, comparison = fit.log, fit.compare(quantiles)
    level = min(comparison.quantiles, key=lambda level: abs(level - 0.99))
    needs = {name: int(law.ppf(level)) for name, law in comparison.predicted.items()}
    covered = " to ".join(map(log._moment, log.window))
    left_out = f" Rows left out: {len(log.skipped):,}." * bool(log.skipped)
    parts = [
        _text(f"{fit._headline()}, from {covered}.{left_out}", "note"),
        _text(
            f"A capacity of {needs['model']:,} is enough {percent(level)} of the time. The log "
            f"itself needed {int(comparison.observed.ppf(level)):,}, and plain Poisson says "
            f"{needs['Poisson']:,}.",
            "answer",
        ),
        *(_text(f"{w[0].upper()}{w[1:]}.", "warning") for w in all_warnings(fit, backtest)),
        "<h2>Capacity</h2>",
        _text("The mean number present, and the capacity that is enough for each share of time."),
        _table(comparison._cells(), "lead"),
        _text(
            "The range shows how far the observed figure moves by chance in a log of this length. "
            "It cannot allow for a burst larger than any in the log.",
            "note",
        ),
        _image(_charts.distributions(comparison), "Observed and predicted occupancy"),
        "<h2>Arrivals and regimes</h2>",
        _image(_charts.over_time(fit, level), "Arrivals, regimes and occupancy over time"),
        _table(fit._regime_cells()),
        _text(
            "A sojourn is one unbroken spell of a regime. A speed, where shown, is how fast "
            "service runs in it.",
            "note",
        ),
    ]
    if backtest is not None:
        cut = backtest.later._moment(backtest.later.window[0])
        parts += [
            "<h2>Backtest</h2>",
            _text(f"Fitted again to the log before {cut}, and compared with what came after."),
            _table(backtest._cells(), "lead"),
            _image(_charts.distributions(backtest), "Predicted and later observed occupancy"),
        ]
    title = escape(f"Capacity for {log.name or 'an event log'}")
    page = _PAGE.format(title=title, style=_STYLE, body="\n".join(parts))
    write_output(path, page.encode(errors="replace"))


def _text(text: str, kind: str = "plain") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _table(cells: list[list[str]], kind: str = "plain") -> str:
    head = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in cells[0])
    body = "\n".join(
        f'<tr><th scope="row">{escape(label)}</th>'
        + "".join(f"<td>{escape(cell)}</td>" for cell in rest)
        + "</tr>"
        for label, *rest in cells[1:]
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table>"
    return f'<div class="scroll {kind}">{table}</div>'


def _image(svg: bytes, description: str) -> str:
    data = base64.b64encode(svg).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{data}">'
