"""Slurm's accounting, from `sacct` with bars between the fields or in columns of fixed width.

A job's row is followed by those of its steps. A time that has not come yet is "Unknown", and one
that never will is "None".
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import islice

from semiq._files._headers import field_places, find_header
from semiq._files._lines import NumberedRows, batched
from semiq._files._tables import Table
from semiq.logs.reading._sources import Source
from semiq.logs.reading.formats._format import Format, Roles, fitted_to

_IDS = ("JobID", "JobIDRaw")
_OWN_NAMES = {*_IDS, "JobName", "AllocCPUS", "NCPUS", "NNodes", "ElapsedRaw", "Partition"}
_TIMES = {"start": ["Start"], "end": ["End"], "duration": ["ElapsedRaw", "Elapsed"]}
_RULER = re.compile(r"\s*-{2,}( +-+)+\s*")
_NAMED_STEPS = ("batch", "extern", "interactive")
_UNFINISHED = ("RUNNING", "SUSPENDED", "COMPLETING", "CONFIGURING", "RESIZING")
_NOT_YET, _NEVER = "Unknown", "None"


def _header(head: Sequence[str]) -> tuple[list[str], int, str | list[slice]]:
    """The names, the lines down to the last of the header, and the separator or the columns."""
    for above, line in enumerate(head[1:]):
        if _RULER.fullmatch(line):
            columns = [slice(*dashes.span()) for dashes in re.finditer("-+", line)]
            return [head[above][column].strip() for column in columns], above + 2, columns
    for above, line in enumerate(head):
        if len(names := [name for name in re.findall(r"\w+", line) if name in _OWN_NAMES]):
            separator = "|" if "|" in line else find_header([line], [names[0], "Start"]).separator
            return [name.strip() for name in line.split(separator)], above + 1, separator
    return [], 0, ""


class Sacct(Format):
    name, title = "sacct", "Slurm's accounting"
    units = {"ElapsedRaw": "s", "Elapsed": "s"}
    advice = "export it with sacct --format=JobID,Start,End,Elapsed,State"
    identity, age = "job and start", "running for"

    def __init__(self, source: Source):
        super().__init__(source)
        self._names, self._above, self._layout = _header(source.head)
        found = ((role, name) for role in _TIMES for name in _TIMES[role] if name in self._names)
        self.roles = dict(islice(dict(found).items(), 2))

    @classmethod
    def recognises(cls, source: Source) -> bool:
        """Other tables have a JobID too, so one between commas needs more to show for it."""
        names, _, layout = ([], 0, "") if source.is_json else _header(source.head)
        is_usual = layout == "|" or isinstance(layout, list)
        is_quoted = not is_usual and '"' in "".join(source.head)
        return len(_OWN_NAMES.intersection(names)) >= (1 if is_usual else 3) and not is_quoted

    def table(self, roles: Roles, keys: Sequence[str]) -> Table:
        if not self._names:
            raise self.mismatch()
        wants_steps = any(key.lower() in ("jobid", "jobidraw") for key in keys)
        rows = self._stays(self._rows() if wants_steps else self._jobs(self._rows()), roles)
        header = [*self._names, str(self.identity), str(self.age)]
        flaw = "does not have the header's fields; is the separator in a job's name?"
        return Table(header, batched(rows), has_remarks=False, flaw=flaw)

    def _rows(self) -> NumberedRows:
        layout, size = self._layout, len(self._names)
        for number, line in self.source.lines():
            if isinstance(layout, list):
                row = [line[column].strip() for column in layout]
            else:
                row = self._mended([cell.strip() for cell in line.split(layout)])
            if number > self._above and row != self._names and not _RULER.fullmatch(line):
                yield number if len(row) == size else -number, fitted_to(row, size)

    def _mended(self, row: list[str]) -> list[str]:
        """sacct does not quote a job's name that holds the separator."""
        if (extra := len(row) - len(self._names)) > 0 and "JobName" in self._names:
            name = slice(first := self._names.index("JobName"), first + extra + 1)
            row[name] = [str(self._layout).join(row[name])]
        return row

    def _place(self, *names: str) -> int | None:
        return next((self._names.index(name) for name in names if name in self._names), None)

    def _jobs(self, rows: NumberedRows) -> NumberedRows:
        """A long id is cut to "1234567_100+". Its steps then show by what they lack."""
        job, name = self._place(*_IDS), self._place("JobName")
        owner = self._place("Partition", "User")
        for number, row in rows:
            if job is not None and not row[job].endswith("+"):
                is_step = "." in row[job]
            else:
                is_step = job is not None and "." in row[job]
                is_step |= name is not None and row[name] in _NAMED_STEPS
                is_step |= owner is not None and not row[owner]
            if is_step and number > 0:
                self.left_out["job steps"] += 1
            else:
                yield number, row

    def _stays(self, rows: NumberedRows, roles: Roles) -> NumberedRows:
        """With the identity and the age after each row. A running job has no end or duration."""
        if len(roles) < 2:
            return
        first, second = (field_places(self._names, column)[-1] for column in roles.values())
        job, start, end, state = (self._place(*n) for n in (_IDS, ["Start"], ["End"], ["State"]))
        elapsed = self._place(*_TIMES["duration"])
        for number, cells in rows:
            row, status = list(cells), "" if state is None else cells[state]
            if elapsed is not None and row[elapsed].count(":") == 1 and "-" not in row[elapsed]:
                row[elapsed] = "0:" + row[elapsed]  # minutes and seconds
            is_open = row[second] == _NOT_YET
            if "duration" in roles:
                is_open = status.startswith(_UNFINISHED) or (
                    end is not None and row[end] == _NOT_YET
                )
            is_planned = first == start and status.startswith("PENDING")
            if is_planned or row[first] in (_NOT_YET, _NEVER) or row[second] == _NEVER:
                self.left_out["jobs that have not run"] += 1
                continue
            age = row[elapsed] if elapsed is not None and first == start else "0"
            is_known = job is not None and not row[job].endswith("+")
            identity = f"{row[job or 0]} {row[first]}" if is_known else ""
            if is_open:
                row[second] = ""
            yield number, [*row, identity, age if is_open else ""]
