"""Laws given by state or by transition."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._basics.vectorised import numbered
from semiq.laws._base import Law
from semiq.laws._scipy import as_law, is_law

Layout = Literal["one", "left", "entered", "transition"]


def is_list(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | dict) and not is_law(value)


def state_entries(value: Any, name: str, size: int) -> list[Any]:
    if len(value) != size:
        raise ModelError(f"{name} has {len(value)} entries, but there are {size} states")
    return list(value)


def law_list(value: Any, name: str, size: int) -> tuple[Law, ...]:
    """One law for each state; a single law stands for all."""
    if not is_list(value):
        return (as_law(value, name),) * size
    return tuple(
        as_law(law, f"{name}[{i}]") for i, law in enumerate(state_entries(value, name, size))
    )


@dataclass(frozen=True, eq=False)
class LawTable:
    """A law for each transition i → j: `laws[index[i, j]]`, with equal laws listed once."""

    laws: tuple[Law, ...]
    index: Array
    layout: Layout

    @classmethod
    def read(cls, value: Any, name: str, size: int, by: Layout = "left") -> LawTable:
        """From one law, a list by the state `by` which is "left" or "entered", or a table."""
        layout: Layout = by
        if not is_list(value):
            layout, flat = "one", [as_law(value, name)]
        elif any(is_list(row) for row in state_entries(value, name, size)):
            rows = (law_list(row, f"{name}[{i}]", size) for i, row in enumerate(value))
            layout, flat = "transition", [law for row in rows for law in row]
        else:
            flat = list(law_list(value, name, size))
        laws, index = numbered(flat)
        shape = {"one": (1, 1), "left": (size, 1), "entered": (1, size)}.get(layout, (size, size))
        return cls(tuple(laws), np.broadcast_to(index.reshape(shape), (size, size)), layout)

    def __getitem__(self, transition: tuple[int, int]) -> Law:
        return self.laws[self.index[transition]]

    def given(self) -> Any:
        """The laws in the layout that they were given in, as tuples."""
        if self.layout == "one":
            return self.laws[0]
        if self.layout == "transition":
            return tuple(tuple(self.laws[k] for k in row) for row in self.index)
        line = self.index[:, 0] if self.layout == "left" else self.index[0]
        return tuple(self.laws[k] for k in line)

    def means(self) -> Array:
        """The mean of each transition's law."""
        return np.array([law.mean() for law in self.laws])[self.index]

    def scaled(self, factor: float) -> LawTable:
        """The table with every law scaled."""
        return LawTable(tuple(law.scaled(factor) for law in self.laws), self.index, self.layout)

    def restricted(self, states: Array) -> LawTable:
        """The table on these states alone."""
        used, index = np.unique(self.index[np.ix_(states, states)], return_inverse=True)
        laws = tuple(self.laws[k] for k in used)
        return LawTable(laws, index.reshape(len(states), len(states)), self.layout)
