"""States by name or by index."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from semiq._basics.checks import nearest, probabilities, shown
from semiq._basics.errors import ModelError
from semiq._basics.types import Array


@lru_cache(maxsize=32)
def _numbered(size: int) -> tuple[str, ...]:
    return tuple(map(str, range(size)))


def state_names(states: Any, size: int) -> tuple[str, ...]:
    """Distinct names for `size` states; by default "0", "1", ..."""
    if states is None:
        return _numbered(size)
    if isinstance(states, str | dict) or not hasattr(states, "__len__") or len(states) != size:
        raise ModelError(f"states must list {size} names, but is {shown(states)}")
    if not all(isinstance(name, str) for name in states):
        raise ModelError(f"states must be text, as numbers stand for positions: {shown(states)}")
    if len(set(states)) != size:
        raise ModelError(f"states must be distinct, but are {shown(states)}")
    return tuple(map(str, states))


def state_index(state: object, names: Sequence[str], argument: str = "state") -> int:
    """The index of a state given by index or by name."""
    if isinstance(state, str):
        if state in names:
            return names.index(state)
        raise ModelError(f"{argument} {state!r} is not a state; {nearest(state, names)}")
    if (
        isinstance(state, int | np.integer)
        and not isinstance(state, bool)
        and 0 <= state < len(names)
    ):
        return int(state)
    raise ModelError(
        f"{argument} must be a state's name or an index from 0 to {len(names) - 1}, "
        f"but is {shown(state)}"
    )


def start_law(start: Any, names: Sequence[str], default: Array) -> Array:
    """The law of the first state, from a state, a probability for each state, or None."""
    if start is None:
        return default
    if not isinstance(start, list | tuple) and getattr(start, "ndim", 0) == 0:
        return (np.arange(len(names)) == state_index(start, names, "start")).astype(float)
    law = probabilities(start, "start")
    if len(law) != len(names):
        raise ModelError(f"start has {len(law)} probabilities, but there are {len(names)} states")
    return law
