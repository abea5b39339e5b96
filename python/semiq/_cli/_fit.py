"""`semiq fit`."""

from __future__ import annotations

import argparse
import csv
import io
from pathlib import Path
from typing import Any

from semiq._basics.errors import LogWarning, ModelError, warn
from semiq._basics.formatting import LEVELS, aligned
from semiq._basics.progress import waiting
from semiq._cli import _options
from semiq._cli._present import print_json
from semiq._cli._report import summary
from semiq._files._notation import spreadsheet_safe
from semiq._files._output import MODEL_FORMATS, check_outputs, output_format, write_output
from semiq.kernels._backend import backend_name
from semiq.logs import Backtest, Fit, backtest, fit, read_log, write_report
from semiq.logs.fitting._service import FAMILIES
from semiq.logs.predicting._backtest import all_warnings

_READING = (
    "start end duration unit start_unit timezone dayfirst decimal encoding sheet skip_bad_rows"
)


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("fit", help="find the capacity that an event log calls for")
    parser.add_argument("log", metavar="LOG", help="a CSV, TSV, xlsx or Parquet file")

    group = parser.add_argument_group("reading the log")
    group.add_argument("--start", required=True, metavar="COL", help="the arrival times")
    stay = group.add_mutually_exclusive_group(required=True)
    stay.add_argument("--duration", metavar="COL", help="how long each arrival stayed")
    stay.add_argument("--end", metavar="COL", help="the departure times")
    group.add_argument("--unit", help="of the durations, such as ms, min or 50ms (default s)")
    group.add_argument("--start-unit", metavar="UNIT", help="of times that are numbers, or excel")
    group.add_argument("--timezone", metavar="ZONE", help="of the clock, such as Europe/Paris")
    order = group.add_mutually_exclusive_group()
    for flag, value, month in (
        ("--day-first", True, "February"),
        ("--month-first", False, "January"),
    ):
        order.add_argument(
            flag, dest="dayfirst", action="store_const", const=value, help=f"01/02 is in {month}"
        )
    group.add_argument("--decimal", choices=".,", metavar="MARK", help="the decimal point or comma")
    group.add_argument("--encoding", help="of a text file, such as cp1252")
    group.add_argument("--sheet", help="of a workbook")
    group.add_argument("--skip-bad-rows", action="store_true", help="list bad rows and go on")

    group = parser.add_argument_group("fitting")
    group.add_argument("--states", default="auto", metavar="K", help="regimes (default auto)")
    group.add_argument("--period", help="the length of a known cycle, such as 1d or 7d")
    group.add_argument("--service", choices=FAMILIES, default=FAMILIES[0], help="law of durations")
    group.add_argument("--seed", type=int, default=0, help="fixes the result (default 0)")
    group.add_argument("--no-backtest", action="store_true", help="skip the test on later data")

    group = parser.add_argument_group("output")
    _options.add_quantiles(group)
    group.add_argument("-o", "--output", metavar="MODEL", help="save the model, as .toml or .json")
    group.add_argument("--json", action="store_true", help="print one JSON object")
    group.add_argument("--csv", metavar="FILE", help="write the capacity table and the backtest")
    group.add_argument("--report", metavar="FILE.html", help="write a page with pictures")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    outputs = {"--output": arguments.output, "--report": arguments.report, "--csv": arguments.csv}
    check_outputs(outputs, {Path(arguments.log).expanduser(): "the log"})
    if arguments.output:
        output_format(arguments.output, MODEL_FORMATS)
    log = read_log(arguments.log, **{name: getattr(arguments, name) for name in _READING.split()})
    options = {name: getattr(arguments, name) for name in ("states", "period", "seed", "service")}
    levels = arguments.quantile or LEVELS
    if arguments.json:
        levels = sorted({*levels, *LEVELS})
    fitted, tested = fit(log, **options), None
    if arguments.output:
        fitted.model.save(arguments.output)
    with waiting("solving"):
        comparison = fitted.compare(levels)
    if not arguments.no_backtest:
        try:
            tested = backtest(log, **options, quantiles=levels)
        except ModelError as error:
            warn(f"there is no backtest, as half of the log is too little: {error}", LogWarning)
    warnings = all_warnings(fitted, tested)
    for message in warnings:
        warn(message, LogWarning)

    if arguments.report:
        write_report(arguments.report, fitted, tested, quantiles=levels)
    if arguments.csv:
        write_output(arguments.csv, _table_csv(fitted, tested, levels))
    if arguments.json:
        result = comparison.predicted["model"]
        print_json(
            {
                **summary(result, levels),
                "error": result.error,
                "method": result.method,
                "backend": backend_name(),
                "arrivals": len(log),
                "skipped": len(log.skipped),
                "states": fitted.states,
                "comparison": comparison.to_dict(),
                "backtest": None if tested is None else tested.to_dict(),
                "warnings": warnings,
            }
        )
        return
    print(f"{fitted._headline()}\n\n{aligned(fitted._regime_cells())}\n")
    print(f"Number present: the mean, and the capacity for each share of time\n{comparison}")
    if tested is not None:
        print(f"\nBacktest: fitted to the first half, observed in the second\n{tested}")


def _table_csv(fitted: Fit, tested: Backtest | None, levels: Any) -> bytes:
    tables = {"fit": fitted.compare(levels), "backtest": tested}
    name = spreadsheet_safe(fitted.log.name or "")
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["log", "table", "source", "mean", *sorted(set(levels))])
    for title, table in tables.items():
        for source, figures in [] if table is None else table._figures():
            writer.writerow([name, title, source, figures["mean"], *figures["quantiles"].values()])
    return text.getvalue().encode(errors="replace")
