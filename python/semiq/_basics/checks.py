"""Turn what a user passes into checked numbers, or say what is wrong with it."""

from __future__ import annotations

import difflib
import math
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from semiq._basics import limits
from semiq._basics.errors import ModelError
from semiq._basics.types import Array

ROW_SUM_SLACK = 1e-6
_NOT_PLAIN = bool | complex | np.bool_ | np.complexfloating | np.ndarray  # `float` would take them


def shown(value: object) -> str:
    """A short picture of a value, for a message."""
    if isinstance(value, np.ndarray | np.generic) and value.size <= 100:
        value = value.tolist()
    return reprlib.repr(value)


def nearest(word: object, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the closest valid one, or all of them."""
    valid = list(valid)
    close = difflib.get_close_matches(str(word).lower(), valid, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(valid)}"


def choice(value: object, name: str, valid: Iterable[str]) -> str:
    """One of the `valid` words."""
    valid = list(valid)
    if not isinstance(value, str) or value not in valid:
        raise ModelError(f"{name} cannot be {shown(value)}; {nearest(value, valid)}")
    return value


def _parse(value: Any, name: str) -> float:
    """A number, or text such as "0.25" or "1/3"."""
    try:
        if isinstance(value, str):
            numerator, slash, denominator = value.partition("/")
            return float(numerator) / float(denominator) if slash else float(value)
        if not isinstance(value, _NOT_PLAIN):
            return float(value)
        if isinstance(value, np.ndarray) and value.ndim == 0:
            return _parse(value.item(), name)
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        pass
    raise ModelError(f"{name} needs a number such as 0.25 or '1/4', but got {shown(value)}")


def _range_text(low: float, high: float, positive: bool) -> str:
    if positive:
        return "positive and finite" if high == math.inf else f"above 0 and at most {high:g}"
    if high < math.inf:
        return f"between {low:g} and {high:g}"
    return "finite" if low == -math.inf else f"finite and at least {low:g}"


def number(
    value: object, name: str, *, low: float = 0.0, high: float = math.inf, positive: bool = False
) -> float:
    """A finite number in [low, high], by default any that is not negative."""
    result = value if type(value) is float else _parse(value, name)
    if not (math.isfinite(result) and low <= result <= high) or (positive and result <= 0):
        raise ModelError(f"{name} must be {_range_text(low, high, positive)}, but is {result:g}")
    return result


def whole_number(value: object, name: str, *, low: int = 0, high: float = math.inf) -> int:
    """An integer in [low, high]; a float such as 1e6 will do."""
    result = number(value, name, low=low, high=high)
    if result != int(result):
        raise ModelError(f"{name} must be a whole number, but is {result:g}")
    return int(value) if isinstance(value, int | np.integer) else int(result)


def tolerance(value: object) -> float:
    """The `tol` of a solving method."""
    return number(value, "tol", high=0.1, positive=True)


def numbers(value: object, name: str, *, allow_complex: bool = False) -> Array:
    """An array of floats of any shape and value. It may share memory with `value`."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ModelError(f"{name} has rows of unequal length: {shown(value)}") from None
    if array.dtype.kind in "fiub":
        return array.astype(float, copy=False)
    if array.dtype.kind == "c" and allow_complex:
        return array.astype(complex, copy=False)
    if array.dtype.kind in "mM":
        raise ModelError(f"{name} holds clock times or intervals; convert them to numbers")
    return np.array([_parse(entry, name) for entry in array.ravel().tolist()]).reshape(array.shape)


def array(
    value: object,
    name: str,
    ndim: int | None = None,
    *,
    low: float = 0.0,
    high: float = math.inf,
    positive: bool = False,
) -> Array:
    """A read-only copy, not empty, of finite numbers in [low, high]."""
    result = numbers(value, name).copy()
    if (ndim is not None and result.ndim != ndim) or result.size == 0:
        kind = {1: "a list of numbers", 2: "a table of numbers"}.get(ndim or 0, "numbers")
        raise ModelError(f"{name} must be {kind}, but is {shown(value)}")
    for where in (result.argmin(), result.argmax()):  # a NaN counts as both
        entry = result.item(where)
        if not (math.isfinite(entry) and low <= entry <= high) or (positive and entry <= 0):
            position = "".join(f"[{i}]" for i in np.unravel_index(where, result.shape))
            number(entry, name + position, low=low, high=high, positive=positive)
    return frozen(result)


def frozen(values: Array) -> Array:
    """The same array, made read-only."""
    values.setflags(write=False)
    return values


def by_state(value: object, name: str, size: int, **bounds: Any) -> Array:
    """One number for each state; a single number stands for all."""
    if type(value) in (int, float):
        return frozen(np.array([number(value, name, **bounds)] * size))
    values = array(value, name, **bounds)
    if values.ndim == 0:
        return frozen(np.full(size, values))
    if values.shape != (size,):
        raise ModelError(
            f"{name} has shape {values.shape}, but there are {size} states; "
            "give one number, or one for each state"
        )
    return values


def probabilities(value: object, name: str, ndim: int = 1) -> Array:
    """Rows that sum to one. Those within 1e-6 of it are rescaled."""
    values = array(value, name, ndim)
    sums = values.sum(axis=-1, keepdims=True)
    gaps = np.abs(sums - 1)
    worst = int(gaps.argmax())
    if gaps.item(worst) > ROW_SUM_SLACK * (1 + 1e-9):
        where = f"row {worst} of {name}" if ndim > 1 else name
        raise ModelError(
            f"{where} sums to {sums.item(worst):.9g}, not 1; divide the probabilities by their sum"
        )
    # Rows that are right to rounding stay as they are, so that saving and loading changes nothing.
    return values if gaps.item(worst) <= 1e-15 else frozen(values / sums)


def _square(matrix: Array, name: str) -> Array:
    if matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"{name} must be square, but has shape {matrix.shape}")
    return matrix


def _few_states(value: Any) -> Any:
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        limits.within_limit("the number of states", len(value), limits.STATES, "merge states")
    return value


def transition_matrix(value: object, name: str = "transitions") -> Array:
    """A square matrix whose rows are probabilities."""
    return probabilities(_square(array(_few_states(value), name, 2), name), name, 2)


def _off_diagonal(value: object, name: str) -> tuple[Array, Array]:
    """A square matrix, and a copy with 0 on its diagonal, which must have no negative entry."""
    matrix = _square(array(_few_states(value), name, 2, low=-math.inf), name)
    rates = matrix.copy()
    rates.ravel()[:: len(rates) + 1] = 0
    if rates.item(rates.argmin()) < 0:
        i, j = np.argwhere(rates < 0)[0]
        raise ModelError(f"{name}[{i}][{j}] is {matrix[i, j]:g}, but a rate cannot be negative")
    return matrix, rates


def rate_matrix(value: object, name: str) -> Array:
    """A square matrix with no negative entry off the diagonal."""
    return _off_diagonal(value, name)[0]


def generator_matrix(value: object, name: str = "generator") -> Array:
    """Rates between states, with rows that sum to zero within 1e-6 of their size."""
    matrix, rates = _off_diagonal(value, name)
    diagonal = 0.0 - np.add.reduce(rates, axis=1)
    for i, (given, right) in enumerate(
        zip(matrix.diagonal().tolist(), diagonal.tolist(), strict=True)
    ):
        if abs(given - right) > -ROW_SUM_SLACK * right:
            raise ModelError(
                f"row {i} of {name} sums to {given - right:.9g}, not 0; "
                f"its diagonal entry should be {right:.9g}"
            )
    rates.ravel()[:: len(rates) + 1] = diagonal
    return frozen(rates)
