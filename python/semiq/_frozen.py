"""The base of laws, environments and models: values described by their arguments."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from semiq._basics.lazy import cached_property


def plain(value: Any) -> Any:
    """A value as nested dicts, lists and numbers."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return bool(np.array_equal(first, second))
    return bool(first == second)


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 25 else f"<{value.size:,} numbers>"
    if isinstance(value, list | tuple):
        shown = [_brief(entry) for entry in value[:8]] + ["..."] * (len(value) > 8)
        return f"[{', '.join(shown)}]"
    return repr(value)


def _rebuild(kind: Any, arguments: dict[str, Any]) -> Any:
    return kind(**arguments)


class Frozen(ABC):
    """An immutable value that compares, prints and pickles by `_arguments()`.

    A constructor stores its attributes with `_set`. `cached_property` works as usual.
    """

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """Keyword arguments that build an equal object."""

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if not isinstance(other, Frozen) or type(self) is not type(other):
            return False
        ours, theirs = self._arguments(), other._arguments()
        return ours.keys() == theirs.keys() and all(_same(ours[key], theirs[key]) for key in ours)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        values = self._arguments().values()
        return hash((type(self), *(value for value in values if isinstance(value, float))))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self._arguments())

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={_brief(value)}" for key, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"
