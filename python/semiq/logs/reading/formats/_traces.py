"""What the formats of traces share.

A request is a tree of spans, so only the outermost of those that are kept count as stays.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from semiq._files._records import RecordTable, unwrapped
from semiq._files._tables import Table
from semiq.logs.reading._sources import Source
from semiq.logs.reading._where import Condition
from semiq.logs.reading.formats._format import Format, Roles


class Traces(Format):
    identity, parent = "trace and span", "trace and parent"

    @classmethod
    def spans(cls, value: Any) -> Iterator[dict[str, Any]]:
        """Those in one JSON value, as flat records that `linked` has made."""
        raise NotImplementedError

    @classmethod
    def recognises(cls, source: Source) -> bool:
        return any(next(cls.spans(value), None) for value in source.first_values)

    @classmethod
    def linked(cls, record: dict[str, Any], trace: Any, span: Any, parent: Any) -> dict[str, Any]:
        own, above = (f"{trace} {name}" if name else "" for name in (span, parent))
        return record | {str(cls.identity): own, str(cls.parent): above if above != own else ""}

    def table(self, roles: Roles, where: Sequence[Condition]) -> Table:
        if not self.recognises(self.source):
            raise self.mismatch()
        names = [*roles.values(), *(own.key for own in where), self.identity, self.parent]
        return RecordTable(lambda: unwrapped(self.source.batches(), self.spans), names, "span")


def objects(value: Any, *keys: str) -> list[dict[str, Any]]:
    """Those in the list under the first of these keys that the value has."""
    found = next((value[key] for key in keys if key in value), None) if type(value) is dict else 0
    return [item for item in found if type(item) is dict] if type(found) is list else []


def member(value: Any, *keys: str) -> Any:
    """What lies under these keys in turn, if anything does."""
    for key in keys:
        value = value.get(key) if type(value) is dict else None
    return value
