"""Options that several sub-commands share."""

from __future__ import annotations

import argparse
from typing import Any

from semiq._basics.errors import ModelError
from semiq._cli._start import present_of, state_of
from semiq.models import Model

_SOLVING = ("tol", "method", "t", "at", "start", "elapsed", "present", "n", "initial")


def _level(text: str) -> float:
    try:
        level = float(f"{float(text[:-1]) / 100:.15g}") if text.endswith("%") else float(text)
    except ValueError:
        level = -1
    if not 0 < level < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1, as 0.99 and 99% are")
    return level


def add_quantiles(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--quantile",
        type=_level,
        nargs="+",
        action="extend",
        metavar="Q",
        help="the quantiles to give, such as 0.95 0.999",
    )


def add_output(parser: argparse.ArgumentParser) -> None:
    add_quantiles(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--csv", metavar="FILE", help="write the whole distribution")
    parser.add_argument("--plot", metavar="FILE", help="draw it, as .png, .svg or .pdf")
    # This was short for it before there was a --present.
    parser.add_argument("--p", dest="plot", help=argparse.SUPPRESS)


def add_solving(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tol", type=float, help="error allowed in a probability (default 1e-8)")
    parser.add_argument("--method", help="override the choice of method")
    parser.add_argument("--t", type=float, help="time since the start (occupancy, claims)")
    parser.add_argument(
        "--at",
        choices=["time", "arrival", "transition"],
        help="the moment seen (occupancy, claims)",
    )
    parser.add_argument("--start", metavar="STATE", help="the first state, by name or index")
    parser.add_argument("--elapsed", type=float, help="time already spent in it (occupancy)")
    parser.add_argument(
        "--present",
        nargs="+",
        action="extend",
        metavar="[STATE=]AGES",
        help="those there at the start: ages such as 0.5,2; FILE:COLUMN; or a count (occupancy)",
    )
    parser.add_argument("--n", type=int, help="the customer's number, from 1 (workload)")
    parser.add_argument("--initial", type=float, help="the first customer's wait (workload)")


def solving_options(arguments: argparse.Namespace, model: Model) -> dict[str, Any]:
    """The options given, as keyword arguments of the model's main solving method."""
    options = {name: getattr(arguments, name) for name in _SOLVING}
    options = {name: value for name, value in options.items() if value is not None}
    for name in options.keys() - model._options():
        raise ModelError(f"--{name} does not apply to a model of the kind {model._name!r}")
    if "start" in options:
        options["start"] = state_of(options["start"], model._state_names())
    if "present" in options:
        options["present"] = present_of(options["present"], model._state_names())
    return options
