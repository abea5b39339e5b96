"""Slurm's accounting, from `sacct` with bars between the fields or in columns of fixed width.

A job's row is followed by those of its steps. A time that has not come yet is "Unknown", and one
that never will is "None".
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from itertools import islice

from semiq._files._headers import field_places, find_header
from semiq._files._lines import NumberedRows, batched
from semiq._files._tables import Table
from semiq.logs.reading._sources import Source
from semiq.logs.reading._where import Condition, asked_for
from semiq.logs.reading.formats._format import Format, Roles, fitted_to

_IDS = ("JobID", "JobIDRaw")
_OWN_NAMES = {*_IDS, "JobName", "AllocCPUS", "NCPUS", "NNodes", "ElapsedRaw", "Partition"}
_TIMES = {"start": ["Start"], "end": ["End"], "duration": ["ElapsedRaw", "Elapsed"]}
_RULER = re.compile(r"\s*-{2,}( +-+)+\s*")
_SIGNS = 4  # its own names count 1, an id 2, bars 2, and a batch step 3
_WORDS = re.compile(r"\w+")
_NAMED_STEPS = ("batch", "extern", "interactive")
_UNFINISHED = ("RUNNING", "SUSPENDED", "COMPLETING", "CONFIGURING", "RESIZING")
_NOT_YET, _NEVER = "Unknown", "None"


def _fixed_columns(head: Sequence[str]) -> tuple[int, list[slice]]:
    """The line of dashes under the header, from 1, and the columns that it marks, if any."""
    for number, line in enumerate(head[1:], 2):
        if _RULER.fullmatch(line):
            return number, [slice(*dashes.span()) for dashes in re.finditer("-+", line)]
    return 0, []


class Sacct(Format):
    name, title = "sacct", "Slurm's accounting"
    units = {"ElapsedRaw": "s", "Elapsed": "s"}
    advice = "export it with sacct --format=JobID,Start,End,Elapsed,State"
    identity, age = "job and start", "running for"

    def __init__(self, source: Source):
        super().__init__(source)
        self._above, self._columns = _fixed_columns(head := [] if source.is_json else source.head)
        self._names, self._separator = list[str](), "|"
        if self._columns:
            self._names = [head[self._above - 2][column].strip() for column in self._columns]
        elif words := next(filter(_OWN_NAMES.intersection, map(_WORDS.findall, head)), None):
            header = find_header(head, words[:2])
            self._names, self._separator = list(map(str.strip, header.cells)), header.separator
            self._above = header.above + 1
        found = ((role, name) for role in _TIMES for name in _TIMES[role] if name in self._names)
        self.roles = dict(islice(dict(found).items(), 2))

    @classmethod
    def recognises(cls, source: Source) -> bool:
        """Other tables have a JobID too, so one between commas needs more to show for it."""
        if not any(map((text := "".join(source.head)).__contains__, _OWN_NAMES)):
            return False
        found = cls(source)
        if (job := found._place(*_IDS)) is not None:
            rows = [found._cells(line) for line in source.head[found._above :]]
            ids = [row[job].strip('" ') for row in rows if len(row) == len(found._names)]
            if sum(not own[:1].isdigit() for own in ids if own) > 1 + len(ids) / 20:
                return False
        signs = len(_OWN_NAMES.intersection(found._names)) + (job is not None)
        signs += 2 * (found._separator == "|") + 3 * bool(re.search(r"\b(batch|extern)\b", text))
        return bool(found.roles or "State" in found._names) and signs >= _SIGNS

    def _cells(self, line: str) -> list[str]:
        pieces = [line[column] for column in self._columns] or line.split(self._separator)
        return [piece.strip() for piece in pieces]

    def table(self, roles: Roles, where: Sequence[Condition]) -> Table:
        if not self._names:
            raise self.mismatch()
        if self._separator == "|" and '"' not in self.source.head[self._above - 1]:
            lines = (pair for pair in self.source.lines() if not _RULER.fullmatch(pair[1]))
            rows = ((number, self._cells(line)) for number, line in lines if number > self._above)
            table = Table(self._names, batched(rows))
        else:  # as a spreadsheet saves it, with quotes that mean something
            table = self.source.table(self._names[:2])
        is_asked = asked_for(where, *_IDS)
        table.pass_through(lambda rows: self._stays(self._jobs(self._even(rows), is_asked), roles))
        table.header = [*self._names, str(self.identity), str(self.age)]
        return table

    def _even(self, rows: NumberedRows) -> NumberedRows:
        """sacct does not quote a job's name that holds the separator."""
        size, name = len(self._names), self._place("JobName")
        for number, cells in rows:
            row = list(cells)
            if len(row) > size and name is not None:
                pieces = slice(name, name + len(row) - size + 1)
                row[pieces] = [self._separator.join(row[pieces])]
            if any(row) and row != self._names:
                yield -number if any(row[size:]) else number, fitted_to(row, size)

    def _place(self, *names: str) -> int | None:
        return next((self._names.index(name) for name in names if name in self._names), None)

    def _jobs(self, rows: NumberedRows, is_asked: Callable[[str], object]) -> NumberedRows:
        """And the steps that are asked for without their job. A long id is cut to "1234567_100+",
        and its steps then show by what they lack."""
        job, name = self._place(*_IDS), self._place("JobName")
        owner, last = self._place("Partition", "User"), ""
        for number, row in rows:
            own = "+" if job is None else row[job]
            stem, _, step = own.partition(".")
            is_step = bool(step) and (stem == last or not step.isdigit())
            if own.endswith("+"):
                is_step |= name is not None and row[name] in _NAMED_STEPS
                is_step |= owner is not None and not row[owner]
            if is_step and (is_asked(stem) or not is_asked(own)):
                self.left_out["job steps"] += 1
            else:
                last = last if is_step else own
                yield number, row

    def _stays(self, rows: NumberedRows, roles: Roles) -> NumberedRows:
        """With the identity and the age after each row. A running job has no end or duration."""
        if len(roles) < 2:  # only the header is wanted
            return
        first, second, *_ = (field_places(self._names, column)[-1] for column in roles.values())
        job, start, end, state = (self._place(*n) for n in (_IDS, ["Start"], ["End"], ["State"]))
        elapsed = self._place(*_TIMES["duration"])
        for number, cells in rows:
            row, status = list(cells), "" if state is None else cells[state]
            if elapsed is not None and re.fullmatch(r"\d\d:\d\d", row[elapsed]):
                row[elapsed] = "0:" + row[elapsed]  # minutes and seconds
            is_open = row[second] == _NOT_YET
            if "duration" in roles:
                has_no_end = end is not None and row[end] == _NOT_YET
                is_open = has_no_end or status.startswith(_UNFINISHED)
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
