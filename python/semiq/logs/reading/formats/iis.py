"""The W3C extended log, as IIS writes it.

`date` and `time` are in UTC, and tell when the request was completed. `time-taken` is in whole
milliseconds, where the W3C's own draft, and writers such as CloudFront, have seconds with decimals.
"""

from __future__ import annotations

from collections.abc import Sequence

from semiq._files._lines import NumberedRows, batched
from semiq._files._tables import Table
from semiq.logs.reading._sources import Source
from semiq.logs.reading._where import Condition
from semiq.logs.reading.formats._format import Format, Roles

_FIELDS, _TAKEN = "#Fields:", "time-taken"


class ExtendedLog(Format):
    name, title = "iis", "an IIS or W3C extended log"
    advice = f"have the server log date, time and {_TAKEN}"

    def __init__(self, source: Source):
        super().__init__(source)
        if not self.recognises(source):
            raise self.mismatch()
        self._names = next(line for line in source.head if line.startswith(_FIELDS)).split()[1:]
        if {"date", "time", _TAKEN} <= set(self._names):
            self.roles = {"end": "date+time", "duration": _TAKEN}
            rows = [row for row in map(_cells, source.head) if len(row) == len(self._names)]
            taken = [row[self._names.index(_TAKEN)] for row in rows if not row[0].startswith("#")]
            self.units = {_TAKEN: "s" if "." in "".join(taken) else "ms"}

    @classmethod
    def recognises(cls, source: Source) -> bool:
        return any(line.startswith(_FIELDS) for line in source.head)

    def table(self, roles: Roles, where: Sequence[Condition]) -> Table:
        flaw = f"does not have the fields that the last {_FIELDS} names"
        return Table(self._names, batched(self._rows()), has_remarks=False, flaw=flaw)

    def _rows(self) -> NumberedRows:
        """A server that restarts may go on with other fields."""
        header = names = self._names
        time = header.index("time") if "time" in header else None
        for number, line in self.source.lines():
            if line.startswith("#"):
                names = line.split()[1:] if line.startswith(_FIELDS) else names
            elif len(row := _cells(line)) != len(names):
                yield -number, [""] * len(header)
            else:
                if names != header:
                    by_name = dict(zip(names, row, strict=True))
                    row = [by_name.get(name, "") for name in header]
                if time is not None and row[time]:
                    row[time] += "Z"
                yield number, row


def _cells(line: str) -> list[str]:
    return line.rstrip("\n").split("\t") if "\t" in line else line.split()
