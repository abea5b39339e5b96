"""`semiq solve`."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from semiq._basics.progress import waiting
from semiq._cli import _claims, _occupancy, _options, _resequencing, _workload
from semiq._cli._present import load_for_report, present
from semiq._cli._report import Report

# By the model's name in a file: report(model, options of the solving method, levels or None).
_REPORTS: dict[str, Callable[..., Report]] = {
    "infinite_server": _occupancy.report,
    "claims": _claims.report,
    "autoregressive": _workload.report,
    "resequencing": _resequencing.report,
    "shot_noise": _workload.report,
    "wait_dependent": _workload.report,
}


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("solve", help="compute the distribution that a model file implies")
    parser.add_argument("model", metavar="MODEL", help="a TOML or JSON model file")
    _options.add_output(parser)
    _options.add_solving(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    model = load_for_report(arguments)
    options = _options.solving_options(arguments, model)
    with waiting("solving"):
        report = _REPORTS[model._name](model, options, arguments.quantile)
    present(report, arguments)
