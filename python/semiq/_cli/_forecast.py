"""`semiq forecast`."""

from __future__ import annotations

import argparse
import re
from functools import partial
from typing import Any

from semiq._basics import checks
from semiq._basics.errors import LogWarning, warn
from semiq._basics.formatting import LEVELS as USUAL_LEVELS
from semiq._basics.formatting import aligned
from semiq._basics.progress import waiting
from semiq._cli import _fit, _options, _reading
from semiq._cli._present import PICTURE_FORMATS, csv_text, picture, print_json
from semiq._cli._report import summary
from semiq._files._output import output_format, write_output
from semiq._files._units import SECONDS_IN, spelled_seconds
from semiq.kernels._backend import backend_name
from semiq.logs._log import EventLog, as_log
from semiq.logs.fitting._fit import Fit, fit_quietly
from semiq.logs.predicting._prospect import LEVELS, Prospect
from semiq.logs.predicting._record import track_record
from semiq.logs.predicting.forecasting._asked import horizon_of
from semiq.logs.report._forecast import draw_fan, write_page


class _Horizons(_reading.TakesSome):
    def suits(self, word: str) -> bool:
        return all(
            part in SECONDS_IN
            or spelled_seconds(part) is not None
            or re.fullmatch(r"[-+\d.e]+", part)
            for part in word.split(",")
        )


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "forecast", help="tell how many will be present some time from now"
    )
    # Otherwise "-1h" would be taken for an option, and its error would not name the cause.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    group = parser.add_argument_group("the question")
    group.add_argument(
        "--horizon",
        required=True,
        nargs="+",
        action=_Horizons,
        metavar="H",
        help="how far ahead, such as 1h or 7d; several give a row each",
    )
    group.add_argument("--capacity", metavar="C", help="give the chance that more are present")
    _reading.add_reading(parser)
    _fit.add_fitting(parser)

    group = parser.add_argument_group("output")
    _options.add_quantiles(group)
    _fit.add_outputs(group, table="write the table of forecasts")
    group.add_argument("--plot", metavar="FILE", help="draw a fan chart, as .png, .svg or .pdf")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    _fit.check_files(arguments, {"--plot": arguments.plot})
    if arguments.plot:
        output_format(arguments.plot, PICTURE_FORMATS)
    capacity = arguments.capacity
    capacity = None if capacity is None else checks.whole_number(capacity, "--capacity")
    # A unit that stands apart belongs to the number before it.
    words = re.sub(r",(?=[^\W\d])", "", ",".join(arguments.horizon)).split(",")
    horizons = sorted({*map(horizon_of, words)})
    log = _reading.read(arguments)

    def fit(known: EventLog) -> Fit:
        return fit_quietly(as_log(known), **_fit.fitting_options(arguments))

    fitted = fit(log)
    if arguments.output:
        fitted.model.save(arguments.output)
    tried = [] if arguments.no_backtest else [horizon for horizon in horizons if horizon]
    records = track_record(fitted._forecaster.log, tried, fit) if tried else []
    prospect = Prospect(
        fitted, horizons, capacity, sorted(set(arguments.quantile or LEVELS)), records
    )
    with waiting("forecasting"):
        cells = prospect.cells()
    for message in prospect.warnings:
        warn(message, LogWarning)

    if arguments.plot:
        draw = partial(draw_fan, prospect=prospect)
        write_output(
            arguments.plot, picture(draw, "Forecast of the number present", arguments.plot)
        )
    if arguments.report:
        write_page(arguments.report, prospect)
    if arguments.csv:
        write_output(arguments.csv, _table_csv(prospect))
    if arguments.json:
        print_json({**_as_dict(prospect), "log": _reading.log_summary(log)})
        return
    print(f"{log.describe()}\n\n{prospect.standing()}\n\n{aligned(cells)}\n")
    if records:
        print(f"Forecasts at past dates of the log\n{aligned(prospect.record_cells())}\n")
    print(prospect.answer(), *[prospect.verdict()] * bool(tried), sep="\n")


def _rows(prospect: Prospect, levels: Any) -> list[dict[str, Any]]:
    capacity = prospect.capacity
    return [
        {
            "horizon": horizon,
            "time": prospect.log._stamp(prospect.now + horizon),
            **summary(law, levels),
            "above_capacity": None if capacity is None else law.sf(capacity),
        }
        for horizon, law in prospect.rows.items()
    ]


def _as_dict(prospect: Prospect) -> dict[str, Any]:
    """The last row comes first too, with the keys of the other commands."""
    rows = _rows(prospect, sorted({*prospect.levels, *LEVELS, *USUAL_LEVELS}))
    last = [*prospect.rows.values()][-1]
    return {
        **rows[-1],
        "error": last.error,
        "method": last.method,
        "backend": backend_name(),
        "now": prospect.log._stamp(prospect.now),
        "present": prospect.log.open,
        "capacity": prospect.capacity,
        "forecasts": rows,
        "backtest": prospect.record_list() or None,
        "warnings": prospect.warnings,
    }


def _table_csv(prospect: Prospect) -> str:
    rows = [
        [
            row["horizon"],
            row["time"],
            row["mean"],
            *row["quantiles"].values(),
            row["above_capacity"],
        ]
        for row in _rows(prospect, prospect.levels)
    ]
    return csv_text([["horizon", "time", "mean", *prospect.levels, "above capacity"], *rows])
