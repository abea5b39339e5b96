"""The options of a command that reads a log."""

from __future__ import annotations

import argparse
from typing import Any

from semiq.logs import EventLog, read_log
from semiq.logs.reading._sources import log_paths
from semiq.logs.reading.formats import FORMATS

_OPTIONS = (
    "start end duration unit format where now time_format start_unit timezone dayfirst decimal "
    "encoding sheet skip_bad_rows"
)


class TakesSome(argparse.Action):
    """Takes the first word and those after it that suit, and leaves the others to be logs."""

    def suits(self, word: str) -> bool:
        return "=" in word

    def __call__(self, _: Any, given: argparse.Namespace, values: Any, *__: Any) -> None:
        count = next(
            (k for k, word in enumerate(values) if k and not self.suits(word)), len(values)
        )
        setattr(given, self.dest, [*(getattr(given, self.dest) or []), *values[:count]])
        given.log = [*(given.log or []), *values[count:]]


def add_logs(parser: argparse.ArgumentParser, advice: str = "") -> Any:
    """Returns the group for the options that say how to read them."""
    about = "text, JSON, xlsx, Parquet or zip files, or - for standard input"
    parser.add_argument(
        "log", metavar="LOG", nargs="+", action="extend", help=about
    ).required = False
    parser.set_defaults(to_save_memory="give fewer files, or keep fewer rows with --where")
    return parser.add_argument_group(
        "reading the log",
        f"{advice}COL is a name, a number from 1, a dotted key in JSON, or date+time to join two "
        "columns.",
    )


def add_reading(parser: argparse.ArgumentParser) -> None:
    advice = "A known format needs no option. Else name two of --start, --end and --duration. "
    group = add_logs(parser, advice)
    group.add_argument(
        "--format", metavar="NAME", help=f"{', '.join(FORMATS)} (default: by content)"
    )
    group.add_argument("--start", metavar="COL", help="the arrival times")
    group.add_argument("--end", metavar="COL", help="the departure times")
    group.add_argument("--duration", metavar="COL", help="how long each arrival stayed")
    group.add_argument("--unit", help="of the durations, such as ms, min or 50ms (default s)")
    add_conventions(group, now="when the log was taken, or latest; stays with no end are open")


def add_conventions(group: Any, now: str) -> None:
    group.add_argument(
        "--where",
        nargs="+",
        action=TakesSome,
        metavar="KEY=PATTERN",
        help="keep the rows that match a shell pattern, or with != drop them",
    )
    group.add_argument("--now", metavar="TIME", help=now)
    group.add_argument(
        "--time-format", metavar="F", help="a pattern such as '%%y%%m%%d %%H:%%M:%%S'"
    )
    group.add_argument("--start-unit", metavar="UNIT", help="of times that are numbers, or excel")
    group.add_argument("--timezone", metavar="ZONE", help="of the clock, such as Europe/Paris")
    # These were short for --timezone before there was a --time-format.
    group.add_argument("--t", "--ti", "--tim", "--time", dest="timezone", help=argparse.SUPPRESS)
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


def inputs(arguments: argparse.Namespace) -> dict[Any, str]:
    """For `check_outputs`. Standard input may be a file too."""
    return {path or 0: "the log" for path in log_paths(arguments.log or [])}


def read(arguments: argparse.Namespace, amount: str | None = None) -> EventLog:
    options = {name: getattr(arguments, name) for name in _OPTIONS.split()}
    return read_log(arguments.log, amount=amount, **options)


def log_summary(log: EventLog) -> dict[str, Any]:
    """For JSON."""
    names = ("open", "span", "mean_duration", "format")
    figures = {"arrivals": len(log), **{name: getattr(log, name) for name in names}}
    return figures | {"peak": log._presence().peak()[0], "description": log.describe()}
