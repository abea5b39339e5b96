"""`semiq simulate`."""

from __future__ import annotations

import argparse
from typing import Any

from semiq._cli import _options
from semiq._cli._present import load_for_report, present
from semiq._cli._report import by_state


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("simulate", help="estimate the same distribution by simulation")
    parser.add_argument("model", metavar="MODEL", help="a TOML or JSON model file")
    parser.add_argument(
        "-n", type=float, default=1e6, help="customers or events to simulate (default 1e6)"
    )
    parser.add_argument("--seed", type=int, help="fixes the result")
    _options.add_output(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    result = load_for_report(arguments).simulate(arguments.n, seed=arguments.seed)
    title = f"{result._solution.quantity.capitalize()}, simulated with n = {arguments.n:,.0f}"
    report = by_state(title, result, arguments.quantile)
    report.notes.append(f"Standard error of the mean: {result.mean_error:.2g}")
    report.data["mean_error"] = result.mean_error
    present(report, arguments)
