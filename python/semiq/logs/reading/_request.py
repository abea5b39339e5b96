"""What a user asks of a log, completed by what its format tells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from semiq._basics.checks import shown
from semiq._basics.errors import ModelError
from semiq._files._headers import field_places, name_key
from semiq.logs.reading._clocks import Conventions
from semiq.logs.reading._where import Condition, conditions
from semiq.logs.reading.formats._format import Format, Roles

ROLES = ("start", "end", "duration")


@dataclass(frozen=True)
class Selection:
    """How one file is read."""

    format: str
    title: str
    roles: Roles  # two of them, in the order of `ROLES`
    where: list[Condition]
    amount: object

    @property
    def columns(self) -> Roles:
        return self.roles if self.amount is None else {**self.roles, "amount": self.amount}

    @property
    def names(self) -> list[object]:
        return [*self.columns.values(), *(condition.key for condition in self.where)]

    def places(self, header: Sequence[str]) -> list[list[int]]:
        """Of the columns that each role joins. Those of `where` must be there too."""
        first, second, *others = (field_places(header, name) for name in self.names)
        if self.amount is not None and others[0] in (first, second):
            raise ModelError(f"{shown(self.amount)} holds the times; name another for amount")
        if first == second:
            raise ModelError(
                f"{shown(self.names[0])} is given for both columns; name two different ones"
            )
        return [first, second]

    def amount_place(self, header: Sequence[str]) -> list[int]:
        """None or one."""
        places = [] if self.amount is None else field_places(header, self.amount)
        if len(places) > 1:
            raise ModelError(f"amount is {shown(self.amount)}, but must be a single column")
        return places


@dataclass(frozen=True)
class Request:
    roles: Roles  # those that the user named
    where: list[Condition]
    format: str | None
    unit: object
    start_unit: object
    time_format: str | None
    conventions: Conventions
    amount: object = None

    def selection(self, kind: Format | None, columns: Callable[[], list[str]]) -> Selection:
        """A column that the user names gives up its other role, and a key its other condition."""
        known = kind or Format
        roles, named = dict(self.roles), {name_key(name) for name in self.roles.values()}
        for role, column in known.roles.items():
            if len(roles) < 2 and name_key(column) not in named:
                roles.setdefault(role, column)
        if len(roles) < 2:
            raise ModelError(self._lack_of_roles(known.title, known.advice, columns()))
        if "duration" not in roles and self.unit not in (None, "s"):
            raise ModelError("unit belongs to duration; with end, give start_unit for both columns")
        # A user who drops some rows does not ask for those that the format drops.
        keys = {name_key(condition.key) for condition in self.where if condition.keeps}
        usual = [own for own in conditions(known.where) if name_key(own.key) not in keys]
        roles = {role: roles[role] for role in ROLES if role in roles}
        return Selection(known.name, known.title, roles, [*usual, *self.where], self.amount)

    def _lack_of_roles(self, title: str, advice: str, columns: list[str]) -> str:
        listing = f". Its columns are {', '.join(columns)}" * bool(columns)
        if advice:
            return f"it is {title}, but does not tell when stays began and ended; {advice}{listing}"
        if [*self.roles] == ["start"]:
            return f"give either end or duration (--end, --duration) beside start{listing}"
        return (
            "it is in no format that tells its own columns, so name two of start, end and duration "
            f"(--start, --end, --duration){listing}"
        )
