"""The points of a sweep, and the model and the answer at each."""

from __future__ import annotations

import copy
import hashlib
import json
import math
import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np

from semiq._basics import checks, limits
from semiq._basics.errors import ModelError, collected_warnings
from semiq._files._build import from_dict
from semiq._frozen import plain
from semiq._numerics.estimate import summarised
from semiq.kernels._backend import backend, backend_name
from semiq.models import Model

# mean, variance, the quantiles and the error; then the method, any warning and any failure
Answer = tuple[tuple[float, ...], str, str, str]

_REPLACES = {"mean": "rate", "rate": "mean"}


def _assign(table: Any, path: Sequence[str], value: Any, states: Sequence[str], key: str) -> Any:
    """`table` with the entry at `path` set to `value`."""
    if not path:
        return value
    step, table = path[0], table if isinstance(table, dict | list) else plain(table)
    by_state = step in states or step.isdecimal()
    if (
        by_state
        and not isinstance(table, list)
        and step not in (table if isinstance(table, dict) else ())
    ):
        table = [table] * len(states)  # one law or number stands for every state
    if isinstance(table, list):
        index = int(step) if step.isdecimal() else states.index(step) if by_state else len(table)
        if index >= len(table):
            raise ModelError(f"cannot vary {key!r}: {step!r} is not among {len(table)} positions")
        return [
            *table[:index],
            _assign(table[index], path[1:], value, states, key),
            *table[index + 1 :],
        ]
    if not isinstance(table, dict):
        raise ModelError(f"cannot vary {key!r}: there is a single number before {step!r}")
    table = copy.copy(table)
    if step not in table:
        if _REPLACES.get(step) not in table or "law" not in table or table["law"] == "lognormal":
            raise ModelError(
                f"cannot vary {key!r}: there is no {step!r}; {checks.nearest(step, table)}"
            )
        table[step] = table.pop(_REPLACES[step])
    table[step] = _assign(table[step], path[1:], value, states, key)
    return table


def _values(key: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise ModelError(f"vary[{key!r}] must list values, but is {checks.shown(values)}")
    if isinstance(values, Sized):
        limits.within_limit(
            "the number of points", len(values), limits.SWEEP_POINTS, "split the sweep"
        )
    if not (listed := [plain(v) if isinstance(v, np.generic | np.ndarray) else v for v in values]):
        raise ModelError(f"vary[{key!r}] lists no values")
    return listed


class SweepGrid:
    """Every combination of the values, the last key changing fastest. Points are numbered."""

    def __init__(
        self,
        model: Model | Callable[..., Model],
        vary: Mapping[str, Iterable[Any]],
        levels: Sequence[float],
        options: dict[str, Any],
    ):
        if not isinstance(model, Model) and not callable(model):
            raise ModelError(
                f"model must be a model or a function that builds one: {checks.shown(model)}"
            )
        if not isinstance(vary, Mapping) or not vary or not all(isinstance(k, str) for k in vary):
            raise ModelError(f"vary must map names to lists of values, but is {checks.shown(vary)}")
        self.model, self.options, self.backend = model, options, backend_name()
        self.axes = {key: _values(key, values) for key, values in vary.items()}
        self.levels = checks.array(np.atleast_1d(levels), "quantiles", 1, high=1).tolist()
        self.size = math.prod(map(len, self.axes.values()))
        limits.within_limit(
            "the number of points", self.size, limits.SWEEP_POINTS, "split the sweep"
        )
        if isinstance(model, Model):
            self._solving = model._options()
            for name in options.keys() - self._solving:
                raise ModelError(
                    f"there is no option {name!r}; {checks.nearest(name, self._solving)}"
                )
            self._arguments(model, self.point(0))  # a wrong key would fail at every point

    def point(self, index: int) -> dict[str, Any]:
        positions = np.unravel_index(index, [len(values) for values in self.axes.values()])
        return {
            key: values[k] for (key, values), k in zip(self.axes.items(), positions, strict=True)
        }

    def _arguments(self, model: Model, point: dict[str, Any]) -> dict[str, Any]:
        arguments = model._arguments()
        for key, value in point.items():
            if key not in self._solving:
                path = [step for step in re.split(r"[.\[\]]", key) if step] or [key]
                arguments = _assign(arguments, path, value, model._state_names(), key)
        return arguments

    def _result(self, point: dict[str, Any]) -> Any:
        if not isinstance(self.model, Model):
            return self.model(**point)._main_result(**self.options)
        model = from_dict({"model": self.model._name, **self._arguments(self.model, point)})
        options = {key: value for key, value in point.items() if key in self._solving}
        return model._main_result(**{**self.options, **options})

    def failure(self, error: BaseException) -> Answer:
        return (math.nan,) * (len(self.levels) + 3), "", "", f"{type(error).__name__}: {error}"

    def _answer(self, point: dict[str, Any]) -> Answer:
        try:
            with collected_warnings() as told:
                result = self._result(point)
                numbers = (
                    result.mean(),
                    result.var(),
                    *result.ppf(self.levels).tolist(),
                    result.error,
                )
        except Exception as error:
            return self.failure(error)
        return numbers, result.method, "; ".join(summarised(told)), ""

    def solve(self, points: Sequence[dict[str, Any]]) -> tuple[list[Answer], float]:
        """The answers at these points, and the seconds that they took."""
        began = time.perf_counter()
        with backend(self.backend):
            return [self._answer(point) for point in points], time.perf_counter() - began

    def without_axes(self) -> SweepGrid:
        """All that `solve` needs, to send to a worker."""
        light = copy.copy(self)
        light.axes = {}
        return light

    def fingerprint(self) -> str:
        """Changes with anything that would change the table."""
        model: Any = self.model
        if not isinstance(model, Model):
            try:
                model = [getattr(model, "__qualname__", ""), model(**self.point(0))]
            except Exception:
                model = getattr(model, "__qualname__", "")
        description = plain([model, self.axes, self.levels, sorted(self.options.items())])
        text = json.dumps(description, default=lambda value: type(value).__name__)
        return "s" + hashlib.sha256(text.encode()).hexdigest()[:10]
