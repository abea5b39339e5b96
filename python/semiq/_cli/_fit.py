"""`semiq fit`."""

from __future__ import annotations

import argparse
from typing import Any

from semiq._basics.errors import LogWarning, ModelError, warn
from semiq._basics.formatting import LEVELS, aligned
from semiq._basics.progress import waiting
from semiq._cli import _options, _reading
from semiq._cli._present import csv_text, print_json
from semiq._cli._report import capacities, summary
from semiq._files._notation import spreadsheet_safe
from semiq._files._output import MODEL_FORMATS, check_outputs, output_format, write_output
from semiq.kernels._backend import backend_name
from semiq.logs import Backtest, Fit, backtest, fit, write_report
from semiq.logs.fitting._service import FAMILIES
from semiq.logs.predicting._backtest import all_warnings


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("fit", help="find the capacity that an event log calls for")
    _reading.add_reading(parser)
    add_fitting(parser)
    group = parser.add_argument_group("output")
    _options.add_quantiles(group)
    add_outputs(group, table="write the capacity table and the backtest")
    parser.set_defaults(run=_run)


def add_fitting(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("fitting")
    group.add_argument("--states", default="auto", metavar="K", help="regimes (default auto)")
    group.add_argument("--period", help="the length of a known cycle, such as 1d or 7d")
    group.add_argument("--service", choices=FAMILIES, default=FAMILIES[0], help="law of durations")
    group.add_argument("--seed", type=int, default=0, help="fixes the result (default 0)")
    group.add_argument("--no-backtest", action="store_true", help="skip the test on later data")
    # These were short for it before there was a --now.
    group.add_argument(
        "--n", "--no", dest="no_backtest", action="store_true", help=argparse.SUPPRESS
    )


def fitting_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("states", "period", "seed", "service")}


def add_outputs(group: Any, table: str) -> None:
    group.add_argument("-o", "--output", metavar="MODEL", help="save the model, as .toml or .json")
    group.add_argument("--json", action="store_true", help="print one JSON object")
    group.add_argument("--csv", metavar="FILE", help=table)
    group.add_argument("--report", metavar="FILE.html", help="write a page with pictures")


def check_files(arguments: argparse.Namespace, others: dict[str, Any]) -> None:
    """Before any work: that the outputs, with these others, can be written and harm no log."""
    outputs = {"--output": arguments.output, "--report": arguments.report, "--csv": arguments.csv}
    check_outputs(outputs | others, _reading.inputs(arguments))
    if arguments.output:
        output_format(arguments.output, MODEL_FORMATS)


def _run(arguments: argparse.Namespace) -> None:
    check_files(arguments, {})
    log, options = _reading.read(arguments), fitting_options(arguments)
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
                "capacity": capacities(result, comparison.at_arrival["model"], levels),
                "log": _reading.log_summary(log),
                "arrivals": len(log),
                "skipped": len(log.skipped),
                "states": fitted.states,
                "comparison": comparison.to_dict(),
                "backtest": None if tested is None else tested.to_dict(),
                "warnings": warnings,
            }
        )
        return
    print(f"{log.describe()}\n\n{fitted._headline()}\n\n{aligned(fitted._regime_cells())}\n")
    print(f"Number present: the mean, and the capacity for each share of time\n{comparison}")
    if tested is not None:
        print("\nBacktest: fitted to the first half, observed in the second")
        print(aligned(tested._cells()))
    print("", *comparison._answer(), *([tested.verdict] if tested else []), sep="\n")


def _table_csv(fitted: Fit, tested: Backtest | None, levels: Any) -> bytes:
    tables = {"fit": fitted.compare(levels), "backtest": tested}
    name = spreadsheet_safe(fitted.log.name or "")
    shares = sorted(set(levels))
    rows = [["log", "table", "source", "mean", *shares, *(f"customers {q}" for q in shares)]]
    for title, table in tables.items():
        for source, figures in [] if table is None else table._figures():
            sizes = [*figures["quantiles"].values(), *figures["customers"].values()]
            rows.append([name, title, source, figures["mean"], *sizes])
    return csv_text(rows).encode(errors="replace")
