"""One self-contained web page about a fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from semiq._basics.checks import shown
from semiq._basics.errors import ModelError
from semiq._basics.formatting import LEVELS, percent
from semiq._files._output import PathLike, check_not_an_input
from semiq.logs._log import EventLog
from semiq.logs.fitting._comparison import Comparison
from semiq.logs.fitting._fit import Fit
from semiq.logs.predicting._backtest import Backtest, all_warnings
from semiq.logs.report import _charts, _page
from semiq.logs.report._page import image, table, text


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
        text(" ".join(fit.log.describe().split("\n")), "note"),
        *_page.headline(
            " ".join(comparison._answer()), doubts, backtest.verdict if backtest else ""
        ),
        *_capacity(comparison),
        *_demand(fit, comparison._main_level()),
        *durations_section(fit.log),
        *(_backtest(backtest) if backtest else []),
    ]
    _page.write(path, f"Capacity for {fit.log.name or 'an event log'}", parts)


def _capacity(comparison: Comparison) -> list[str]:
    clock = " “Clock pattern alone” lets it follow the clock, and nothing else."
    return [
        "<h2>Capacity</h2>",
        text("The average number present, and the capacity that is enough for each share of time."),
        table(comparison._cells(), "lead"),
        text(
            "“Steady demand” is the textbook Poisson answer, in which demand never changes."
            f"{clock * (len(comparison.predicted) > 2)} “Give or take” is how far the figure "
            "seen moves by chance in 9 of 10 logs of this length. It cannot allow for a burst "
            "larger than any in the log.",
            "note",
        ),
        text(
            "The capacity that serves each share of customers. It is larger, since most of them "
            "come when it is busy, and each needs a free place."
        ),
        table(comparison._customer_cells(), "lead"),
        image(_charts.distributions(comparison), "The number present, seen and modelled"),
    ]


def _demand(fit: Fit, level: float) -> list[str]:
    log, cells = fit.log, fit._regime_cells()
    most, when = log._presence().peak()
    kept = [k for k, title in enumerate(cells[0]) if title != "its law"]
    cycle = "" if fit.period is None else f", on a cycle of {log._spell(fit.period, True)}"
    levels = "has one level" if fit.states == 1 else f"moves between {fit.states} levels"
    return [
        "<h2>Demand</h2>",
        text(f"The peak was {most:,} present at once, first at {log._moment(when)}."),
        image(_charts.over_time(fit, level), "Arrivals and the number present over time"),
        image(_charts.week(log), "The mean number present by weekday and hour"),
        text(f"In the model, demand {levels}{cycle}."),
        table([[row[k] for k in kept] for row in cells]),
    ]


def durations_section(log: EventLog) -> list[str]:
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
        table([titles, ["Stay", *map(log._spell, figures)]]),
        text(estimated, "note") * bool(log.open),
        image(_charts.durations(log), "The shares of stays by their duration"),
    ]


def _backtest(backtest: Backtest) -> list[str]:
    cut = backtest.later._moment(backtest.later.window[0])
    return [
        "<h2>Backtest</h2>",
        text(backtest.verdict),
        text(f"The model is fitted again to the log before {cut}, and set beside what came after."),
        table(backtest._cells(), "lead"),
        image(_charts.distributions(backtest), "The number present, predicted and later seen"),
    ]
