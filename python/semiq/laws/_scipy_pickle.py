"""Pickle a law that holds one of SciPy's newer variables, and get the same variable back.

`scipy.stats.Normal` chooses its class by its arguments, and unpickling passes none. So any normal
variable, however deep in a transformed one, comes back as the standard one, without a word.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from semiq._frozen import Frozen


def _variables(distribution: Any) -> Iterator[Any]:
    """The distribution and all that it was made from."""
    yield distribution
    for part in getattr(distribution, "components", []):
        yield from _variables(part)
    if hasattr(distribution, "_dist"):
        yield from _variables(distribution._dist)


def _rebuild(kind: Any, arguments: dict[str, Any], classes: list[type]) -> Any:
    variables = list(_variables(arguments["distribution"]))
    for variable, own_class in zip(variables, classes, strict=True):
        if type(variable) is not own_class:
            variable.__class__ = own_class
            variable.reset_cache()
    return kind(**arguments)


class HoldsDistribution(Frozen):
    """A value with a SciPy `distribution` among its arguments."""

    distribution: Any

    def __reduce__(self) -> tuple[Any, ...]:
        classes = [type(variable) for variable in _variables(self.distribution)]
        return _rebuild, (type(self), self._arguments(), classes)
