"""What laws and results share: methods that take scalars or arrays, as SciPy's do."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics.checks import numbers, shown, whole_number
from semiq._basics.errors import ModelError
from semiq._basics.types import Array, Values

_CHUNK = 2**21  # numbers in one array: enough to hide a call's overhead, and only 16 or 32 MB
# A search cuts each range in so many ways at once, if its trials are too few to outweigh a call.
_WAYS, _FEW_TRIALS = 16, 1000

Item = TypeVar("Item", bound=Hashable)


def elementwise(
    function: Callable[[Array], Array],
    value: ArrayLike,
    name: str,
    *,
    allow_complex: bool = False,
) -> Values:
    """Apply a function of flat arrays to `value`, keeping its shape."""
    values = numbers(value, name, allow_complex=allow_complex)
    if values.size == 0:
        return values.copy()
    flat = values.ravel()
    if np.count_nonzero(np.isnan(flat)):
        raise ModelError(f"{name} holds NaN; pass numbers")
    return function(flat).reshape(values.shape)[()]


def chunks(values: Array, cells: float) -> list[Array]:
    """`values` in parts that can be worked on at once, if each takes so many numbers."""
    count = min(1 + int(len(values) * cells // _CHUNK), len(values))
    return np.array_split(values, count) if count > 1 else [values]


def index_ranges(first: Array, last: Array) -> tuple[Array, Array]:
    """Every pair (i, j) with first[i] ≤ j < last[i], in order."""
    counts = np.maximum(last - first, 0)
    owner = np.arange(len(counts)).repeat(counts)
    return owner, np.arange(len(owner)) + (first - counts.cumsum() + counts)[owner]


def numbered(items: Iterable[Item]) -> tuple[list[Item], Array]:
    """The distinct items in order of appearance, and the place of each item among them."""
    places: dict[Item, int] = {}
    index = np.array([places.setdefault(item, len(places)) for item in items])
    return list(places), index


def on_half_line(
    function: Callable[[Array], Array], x: ArrayLike, below: float, beyond: float
) -> Values:
    """`function` on [0, ∞), `below` for negative x and `beyond` at infinity."""

    def extended(flat: Array) -> Array:
        if flat.item(flat.argmin()) >= 0 and flat.item(flat.argmax()) < np.inf:
            return function(flat)
        inside = (flat >= 0) & (flat < np.inf)
        values = np.where(flat < 0, below, beyond)
        if inside.any():
            values[inside] = function(flat[inside])
        return values

    return elementwise(extended, x, "x")


def on_levels(function: Callable[[Array], Array], q: ArrayLike) -> Values:
    """`function` on probabilities."""

    def checked(flat: Array) -> Array:
        if flat.item(flat.argmin()) < 0 or flat.item(flat.argmax()) > 1:
            wrong = flat[(flat < 0) | (flat > 1)][0]
            raise ModelError(f"q must be between 0 and 1, as in 0.99 for 99%, but is {wrong:g}")
        return function(flat)

    return elementwise(checked, q, "q")


def on_orders(function: Callable[[Array], Array], n: ArrayLike, most: int) -> Values:
    """`function` on whole orders of moments."""

    def checked(flat: Array) -> Array:
        wrong = (flat != np.floor(flat)) | (flat < 0) | (flat > most)
        if wrong.any():
            whole_number(flat[wrong][0], "the order of a moment", high=most)
        return function(flat.astype(np.int64))

    return elementwise(checked, n, "n")


def random_generator(seed: Any) -> np.random.Generator:
    """A generator from a seed, a generator, a legacy RandomState or None."""
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31, size=4)
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"seed must be a whole number from 0 up, but is {shown(seed)}") from None


def kernel_seed(seed: Any) -> int:
    """The seed that a kernel takes, from the user's."""
    return int(random_generator(seed).integers(2**63))


def draws(function: Callable[[int], Array], size: int | tuple[int, ...] | None) -> Values:
    """`function(count)` in the shape `size`, or one value."""
    shape = () if size is None else tuple(whole_number(n, "size") for n in np.atleast_1d(size))
    return function(int(np.prod(shape))).reshape(shape)[()]


def first_reaching(reached: Callable[[Array], Array], lows: Array, highs: Array) -> Array:
    """For each entry, the least double in [low, high] at which `reached` turns true.

    It cuts the range of the bit patterns, which are in the order of the non-negative doubles.
    `reached` takes trials of shape (any, entries).
    """
    below, above = lows.astype(float).view(np.int64) - 1, highs.astype(float).view(np.int64)
    cuts = np.arange(1, _WAYS if len(lows) * _WAYS <= _FEW_TRIALS else 2)[:, None]
    while (above - below > 1).any():
        step = np.maximum((above - below) // (len(cuts) + 1), 1)
        trials = np.maximum(above - step * cuts, below + 1)
        true = reached(trials.view(float))
        above = np.where(true, trials, above).min(axis=0)
        below = np.where(true | (trials >= above), below, trials).max(axis=0)
    return above.view(float)
