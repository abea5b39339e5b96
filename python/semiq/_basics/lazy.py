"""Values that are computed when first needed, and then kept."""

from __future__ import annotations

import threading
from collections.abc import Callable
from copy import deepcopy
from typing import Any, Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class cached_property(Generic[Value]):
    """`functools.cached_property` without its lock.

    Before Python 3.12 that lock is shared by all instances of a class, so one thread's solve holds
    up every other, and a fork during it leaves the child locked for ever. Here two threads may
    both compute a value, and get equal ones.
    """

    def __init__(self, compute: Callable[[Any], Value]):
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        # An override may have read its parent's value, which is then kept under the same name.
        value = instance.__dict__[self._name] = self._compute(instance)
        return value


def with_latest(kept: dict[Key, Value], key: Key, value: Value, most: int) -> dict[Key, Value]:
    """The `most` latest entries. The dict is a new one, as another thread may be reading `kept`."""
    return dict([*kept.items(), (key, value)][-most:])


class Lazy:
    """An object that keeps the work done so far, and pickles while other threads add to it."""

    def __getstate__(self) -> dict[str, Any]:
        while threading.active_count() > 1:
            try:
                return deepcopy(self.__dict__)
            except RuntimeError as error:
                if "during iteration" not in str(error):
                    raise
        return self.__dict__
