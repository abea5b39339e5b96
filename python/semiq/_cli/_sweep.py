"""`semiq sweep`."""

from __future__ import annotations

import argparse
import re
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from semiq._basics import checks, limits
from semiq._basics.errors import ModelError, import_extra
from semiq._cli import _options
from semiq._cli._start import files_of
from semiq._files._output import check_outputs, is_standard_output
from semiq._files._read import load_with_inputs
from semiq._sweep._grid import SweepGrid
from semiq._sweep._run import LEVELS, solve_grid

_KILLED_BY_SIGNAL = 128  # shells add the signal's number to this


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("sweep", help="solve a grid of parameters into a CSV table")
    parser.add_argument("model", metavar="MODEL", help="a TOML or JSON model file")
    parser.add_argument(
        "--vary",
        required=True,
        nargs="+",
        action="extend",
        metavar="KEY=VALUES",
        help="such as service.mean=1,2,4, or arrival_rate.0=10:50:9 for 9 values from 10 to 50",
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FILE.csv",
        help="the table; a sweep resumes from it",
    )
    parser.add_argument("--workers", type=int, help="local processes (default: one a core)")
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="of a Dask cluster, as tcp://HOST:PORT"
    )
    _options.add_quantiles(parser)
    _options.add_solving(parser)
    parser.set_defaults(run=_run)


def _value(text: str) -> Any:
    with suppress(ValueError):
        return int(text)
    with suppress(ModelError):
        return checks.number(text, "a value", low=-np.inf)
    return text.strip()


def _axes(specifications: list[str]) -> dict[str, list[Any]]:
    axes: dict[str, list[Any]] = {}
    for specification in specifications:
        key, _, text = map(str.strip, specification.partition("="))
        if not key or "" in text.split(",") or text.count(":") not in (0, 2):
            raise ModelError(
                f"--vary takes KEY=A,B,C or KEY=FIRST:LAST:COUNT, not {specification!r}"
            )
        if key in axes:
            raise ModelError(f"--vary names {key!r} twice; list its values together")
        if ":" not in text:
            axes[key] = [_value(value) for value in text.split(",")]
            continue
        *ends, count = text.split(":")
        first, last = (checks.number(end, f"an end of {key}", low=-np.inf) for end in ends)
        size = checks.whole_number(count, f"the count of {key}", low=2, high=limits.SWEEP_POINTS)
        axes[key] = [float(f"{value:.15g}") for value in np.linspace(first, last, size)]
    return axes


def _connect(address: str) -> Any:
    # Dask's other transports, and an address without a host, make it look up the network itself.
    if not re.fullmatch(r"((tcp|tls)://)?[^/\s]+:\d+", address):
        raise ModelError(f"--scheduler must look like tcp://HOST:PORT, but is {address!r}")
    distributed = import_extra("distributed", "cluster")
    try:
        return distributed.Client(address, set_as_default=False)
    except OSError as error:
        raise ModelError(f"cannot reach the scheduler at {address}: {error}") from None


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """Stop the workers and finish the output before SIGTERM ends the program."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def unwind(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)  # a second one does not wait
        sys.exit(_KILLED_BY_SIGNAL + number)

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _run(arguments: argparse.Namespace) -> int:
    model, inputs = load_with_inputs(arguments.model)
    check_outputs({"--output": arguments.output}, inputs | files_of(arguments.present))
    options = _options.solving_options(arguments, model)
    grid = SweepGrid(model, _axes(arguments.vary), arguments.quantile or LEVELS, options)
    executor, workers = None, arguments.workers
    with _unwinding_on_sigterm(), ExitStack() as stack:
        if arguments.scheduler:
            client = stack.enter_context(_connect(arguments.scheduler))
            executor = client.get_executor(pure=False)
            workers = workers or sum(client.nthreads().values()) or None
        table = solve_grid(grid, arguments.output, executor, workers, True)
    failed = table.count("failure")
    summary = f"{grid.size - failed:,} of {grid.size:,} points solved into {arguments.output}"
    if failed:
        summary += f"\n{failed:,} failed; the column 'failure' says why"
    if table.breakdown:
        summary += "\nThe workers were lost; run the same command again to solve the rest"
    # Below the table it would be read as a row.
    print(summary, file=sys.stderr if is_standard_output(arguments.output) else sys.stdout)
    return 1 if failed == grid.size or table.breakdown else 0
