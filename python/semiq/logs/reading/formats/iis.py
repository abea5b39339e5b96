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
    is_in_utc = True
    advice = f"have the server log date, time and {_TAKEN}"

    def __init__(self, source: Source):
        super().__init__(source)
        if not self.recognises(source):
            raise self.mismatch()
        lists = (line.split()[1:] for line in source.head if _is_list(line))
        self._names = max(lists, key=lambda names: _TAKEN in names)
        if {"date", "time", _TAKEN} <= set(self._names):
            self.roles = {"end": "date+time", "duration": _TAKEN}
            rows = [row for row in map(_cells, source.head) if len(row) == len(self._names)]
            taken = [row[self._names.index(_TAKEN)] for row in rows if not row[0].startswith("#")]
            self.units = {_TAKEN: "s" if "." in "".join(taken) else "ms"}

    @classmethod
    def recognises(cls, source: Source) -> bool:
        return any(map(_is_list, source.head))

    def table(self, roles: Roles, where: Sequence[Condition]) -> Table:
        flaw = f"does not have the fields that the last {_FIELDS} names"
        return Table(self._names, batched(self._rows()), has_remarks=False, flaw=flaw)

    def _rows(self) -> NumberedRows:
        """A server that restarts may go on with other fields."""
        header = names = self._names
        for number, line in self.source.lines():
            if line.startswith("#"):
                names = line.split()[1:] if line.startswith(_FIELDS) else names
            elif len(row := _cells(line)) != len(names):
                yield -number, [""] * len(header)
            else:
                if names != header:
                    by_name = dict(zip(names, row, strict=True))
                    row = [by_name.get(name, "") for name in header]
                yield number, row


def _is_list(line: str) -> bool:
    return line.startswith(_FIELDS) and "time" in line.split()


def _cells(line: str) -> list[str]:
    return line.rstrip("\n").split("\t") if "\t" in line else line.split()
