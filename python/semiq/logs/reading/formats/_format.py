"""What a format tells the reader."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

from semiq._basics.errors import ModelError
from semiq._files._lines import batched
from semiq._files._tables import Table
from semiq.logs.reading._sources import Source
from semiq.logs.reading._where import Condition

Roles = Mapping[str, object]  # of "start", "end" and "duration", the column that holds each


class Format:
    """A plain table, which tells nothing. A user's options override all that a subclass tells."""

    name: ClassVar[str] = "table"  # for `format`
    title = "a table"
    roles: Roles = {}
    units: Mapping[str, str] = {}  # by column
    where: Sequence[str] = ()  # which rows are stays
    advice = ""  # for a file that does not give two of the roles
    # Columns that the table must have, if they are named.
    identity: str | None = None  # the same in each copy of a stay, or empty
    parent: str | None = None  # the identity of a stay that this one is part of
    age: str | None = None  # filled for a stay that is still open
    is_in_utc = False  # whether its clock times are, though they do not say so

    def __init__(self, source: Source):
        self.source = source
        self.left_out: Counter[str] = Counter()  # rows that are no stays, by what they are
        self.doubt: str | None = None  # about what it had to guess

    @property
    def marks(self) -> tuple[str | None, ...]:
        return self.identity, self.parent, self.age

    @classmethod
    def recognises(cls, source: Source) -> bool:
        return True

    def table(self, roles: Roles, where: Sequence[Condition]) -> Table:
        """With the columns of these roles, and those that rows are chosen by."""
        return self.source.table([*roles.values(), *(own.key for own in where)])

    def unit_of(self, column: str) -> str | None:
        """Asked only if the user gives none."""
        return self.units.get(column)

    def mismatch(self) -> ModelError:
        return ModelError(f"it does not look like {self.title}; leave out format (--format)")

    def table_of_lines(
        self, header: Sequence[str], split: Callable[[str], Sequence[str] | None]
    ) -> Table:
        """For a format with a row on each line, which `split` gives None for if it is not one."""
        blank = [""] * len(header)
        pairs = ((number, split(line)) for number, line in self.source.lines())
        rows = ((-number, blank) if row is None else (number, row) for number, row in pairs)
        return Table(
            header, batched(rows), has_remarks=False, flaw=f"is not a line of {self.title}"
        )


def most_match(head: Sequence[str], is_match: Callable[[str], object]) -> bool:
    """Of a file's first lines. The first and the last may be cut."""
    lines = [line for line in head if line.strip()]
    return sum(map(bool, map(is_match, lines))) >= max(len(lines) / 2, 1)


def fitted_to(row: Sequence[str], width: int) -> list[str]:
    return [*row[:width], *[""] * (width - len(row))]
