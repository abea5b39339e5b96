"""Read an event log from files or a data frame."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from semiq._basics.checks import choice, shown
from semiq._basics.errors import LogWarning, ModelError, import_extra, warn
from semiq._basics.progress import Progress
from semiq._files._units import SECONDS_IN, spell
from semiq.logs._log import EventLog, Provenance
from semiq.logs.reading._clocks import Conventions, time_zone
from semiq.logs.reading._collector import Collector, NoLogError
from semiq.logs.reading._events import Columns
from semiq.logs.reading._guards import doubts_about
from semiq.logs.reading._request import ROLES, Request
from semiq.logs.reading._sources import Input, Source, errors_naming, log_paths
from semiq.logs.reading._where import conditions
from semiq.logs.reading.formats import FORMATS

_UNIT_WORDS = {SECONDS_IN[name]: name for name in SECONDS_IN}  # the last name is the plural
_LISTED = 5


def read_log(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | Any,
    start: str | int | None = None,
    end: str | int | None = None,
    duration: str | int | None = None,
    unit: str | float | None = None,
    *,
    amount: str | int | None = None,
    format: str | None = None,
    where: str | Iterable[str] | Mapping[str, object] | None = None,
    now: Any = None,
    time_format: str | None = None,
    start_unit: str | float | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
) -> EventLog:
    """Read a log with one row for each arrival.

    A known format needs no other argument. Else name two of `start`, `end` and `duration`: each
    is a column's name, its number from 1, a dotted key in JSON, or "date+time" to join two.

    Args:
        path: A text, JSON, xlsx, Parquet or zip file, a list or a pattern of them, "-" for standard
            input, or a pandas data frame.
        start: The column of arrival times: clock times or numbers.
        end: The column of departure times.
        duration: The column of times spent in the system.
        unit: What 1 in `duration` stands for, such as "ms" or "50ms". By default it is the unit
            that the format or the header states, or else "s".
        amount: The column of the amounts of claims, for `nowcast`. A cell may be blank.
        format: "jmeter", "k6", "sacct", "nginx", "apache", "alb", "iis", "jaeger" or "otel", or
            "table" for none of them. By default it is recognised.
        where: "KEY=PATTERN" keeps the rows that match a shell pattern, and "KEY!=PATTERN" drops
            them. Give several in a list.
        now: When the log was taken, or "latest" for its last time. A stay with no end or duration
            is then still open.
        time_format: A `strptime` pattern for the clock times.
        start_unit: What 1 stands for where times are numbers; "excel" for a spreadsheet's dates.
        timezone: The zone of clock times that state none, such as "Europe/Paris".
        dayfirst: Whether 01/02/2024 is in February, if no date in the log tells.
        decimal: The decimal mark, "." or ",", if no number in the log tells.
        encoding: The encoding of a text file, if it is not found.
        sheet: The sheet of a workbook, if several have the columns.
        skip_bad_rows: Leave out bad rows with a warning, instead of raising a ModelError.
    """
    named = zip(ROLES, (start, end, duration), strict=True)
    if len(roles := {role: column for role, column in named if column is not None}) > 2:
        raise ModelError("any two columns will do; beside start, give either end or duration")
    if dayfirst not in (None, True, False):
        raise ModelError(f"dayfirst must be True, False or None, but is {shown(dayfirst)}")
    if not (time_format is None or (isinstance(time_format, str) and "%" in time_format)):
        raise ModelError(
            f"time_format must be a pattern such as '%y%m%d %H:%M:%S', but is {shown(time_format)}"
        )
    conventions = Conventions(
        dayfirst=dayfirst,
        decimal=None if decimal is None else choice(decimal, "decimal", ".,"),
        zone=time_zone(timezone),
        skip_bad_rows=skip_bad_rows,
        now=now,
    )
    format = None if format is None else choice(str(format).lower(), "format", FORMATS)
    collector = Collector(
        Request(
            roles, conditions(where), format, unit, start_unit, time_format, conventions, amount
        )
    )
    if isinstance(path, import_extra("pandas", "logs").DataFrame):
        collector.add_frame(path)
        return _assembled(collector, [])
    passed_over = _read_files(paths := log_paths(path), collector, encoding, sheet)
    with errors_naming(paths[0] or "standard input") if len(paths) == 1 else nullcontext():
        return _assembled(collector, paths, passed_over)


def _read_files(
    paths: Sequence[Path | None], collector: Collector, encoding: str | None, sheet: str | None
) -> list[str]:
    """Passes over an empty file, and tells of each one in an archive that is no such log."""
    others: dict[str, str] = {}

    def read(file: Any, member: str) -> None:
        name = f"{given.name}: {member}" if member and len(paths) > 1 else member or given.name
        if not (source := Source(file, name, encoding, sheet)).is_empty:
            try:
                collector.add_file(source, lambda: progress.reach((done + given.position) >> 20))
            except NoLogError as error:
                if not member:
                    raise
                others[f"{given.name}: {member}"] = str(error)

    with ExitStack() as stack:
        inputs, lines, done = [Input(path, stack) for path in paths], 0.0, 0
        for given in inputs:
            lines += given.line_count(lines)
        with Progress("reading, in MB", sum(given.size for given in inputs) >> 20) as progress:
            for given in inputs:
                given.visit(read)
                done += given.size
    told = [f"{name}: {error}" for name, error in others.items()]
    if not collector.has_header:
        raise ModelError("\n".join(told[:_LISTED]) or f"{inputs[0].name}: the file is empty")
    return [f"passed over {message}" for message in told]


def _assembled(
    collector: Collector, paths: Sequence[Path | None], told: Sequence[str] = ()
) -> EventLog:
    columns, events = collector.finish()
    selection, unit = collector.selection, collector.pair.unit
    names = [path.name if path else "standard input" for path in paths]
    names[1:] = [f"{len(names) - 1} more"] if len(names) > 2 else names[1:]
    provenance = Provenance(
        name=" and ".join(names) or None,
        format=selection.format,
        reading=_in_words(collector, columns, events.origin is not None),
        files=tuple(os.path.realpath(path) for path in paths if path),
    )
    log = EventLog._of(events, provenance)
    sizes = [size for *_, size in collector.parts]
    signs = doubts_about(columns, events, log, collector.header, unit is None, sizes)
    doubts = tuple(filter(None, (*told, collector.doubt, *events.doubts, *signs)))
    for doubt in doubts:
        warn(doubt, LogWarning)
    return log._with(_provenance=replace(provenance, warnings=doubts))


def _in_words(collector: Collector, columns: Columns, has_clock: bool) -> str:
    """What was recognised, and which columns and rows were read."""
    selection, unit = collector.selection, collector.pair.unit
    first, second = selection.roles
    text = f"{columns.stamps.name} is the {first} and {columns.other.name} the {second}"
    if second == "duration" and not columns.other.has_own_units and (unit or has_clock):
        seconds = columns.other.unit
        text += f", in {_UNIT_WORDS.get(seconds) or 'units of ' + spell(seconds)}"
    if columns.amounts:
        text += f", with amounts in {columns.amounts.name}"
    if selection.where:
        text += f", where {' and '.join(map(str, selection.where))}"
    left_out = ", ".join(f"{what} ({count:,})" for what, count in collector.left_out.items())
    return f"Read as {selection.title}: {text}." + f" Not counted: {left_out}." * bool(left_out)
