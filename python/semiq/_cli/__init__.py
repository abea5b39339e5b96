"""The `semiq` command. Each sub-command is a module with `add_parser(commands)`."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import semiq
from semiq._cli import _fit, _forecast, _nowcast, _simulate, _solve, _sweep
from semiq._numerics.estimate import summarised
from semiq.kernels._backend import fallback_reason

_COMMANDS = [
    _solve,
    _simulate,
    _sweep,
    _fit,
    _forecast,
    _nowcast,
]


class _ShowConfig(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"semiq {semiq.__version__}")
        semiq.show_config()
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="semiq", description=semiq.__doc__)
    parser.add_argument(
        "--version", action=_ShowConfig, nargs=0, help="show the version and the backend in use"
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in _COMMANDS:
        command.add_parser(commands)
    return parser


def _tell(kind: str, message: object) -> None:
    print(f"semiq: {kind}: {message}", file=sys.stderr)


def _run(argv: Sequence[str] | None) -> int:
    arguments = _parser().parse_args(argv)
    if reason := fallback_reason():
        _tell("note", f"running on the slower NumPy kernels, as {reason}")
    told: set[str] = set()
    misses: list[str] = []  # every number in a table may miss its tolerance for one reason

    def tell_once(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if category is semiq.AccuracyWarning:
            misses.append(str(message))
        elif str(message) not in told:
            told.add(str(message))
            _tell("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = tell_once
        try:
            status = arguments.run(arguments) or 0
        except MemoryError:
            advice = getattr(arguments, "to_save_memory", "use a smaller model or a larger --tol")
            raise semiq.ModelError(f"not enough memory; {advice}") from None
        finally:
            for line in summarised(misses):
                _tell("warning", line)
    sys.stdout.flush()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Bad input gives one message and the exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        return _run(argv)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (semiq.ModelError, ImportError) as error:
        _tell("error", error)
    except OSError as error:
        _tell("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except KeyboardInterrupt:
        _tell("stopped", "interrupted")
        return 130
    return 2
