"""What every model offers."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from typing import Any, ClassVar, TypeVar

from semiq._basics.checks import nearest
from semiq._basics.errors import ModelError
from semiq._files._output import PathLike, write_model_file
from semiq._frozen import Frozen, plain
from semiq.results import Distribution

FORMATS = (1, 2)  # of model files

Self = TypeVar("Self", bound="Model")


class Model(Frozen):
    """An immutable, picklable model, validated when it is built."""

    _name: ClassVar[str]  # the value of `model` in a file
    _main: ClassVar[str]  # the name of the method that solves for the main quantity

    def to_dict(self) -> dict[str, Any]:
        """The model as a file holds it; `semiq.from_dict` reads it back."""
        return {"format": self._format(), "model": self._name, **plain(self._arguments())}

    def _format(self) -> int:
        """The earliest that can hold this model, so that as many releases as possible open it."""
        return 1

    def save(self, path: PathLike) -> None:
        """Write a .toml or .json file. A failure leaves any old file as it was."""
        write_model_file(path, self.to_dict())

    def replace(self: Self, **changes: Any) -> Self:
        """A model like this one, with some arguments changed."""
        valid = inspect.signature(type(self)).parameters
        for name in changes.keys() - valid.keys():
            raise ModelError(f"{type(self).__name__} takes no {name!r}; {nearest(name, valid)}")
        return type(self)(**{**self._arguments(), **changes})

    @abstractmethod
    def simulate(self, n: int, seed: Any = None) -> Distribution[Any]:
        """The model's main quantity from `n` simulated customers or events."""

    @abstractmethod
    def _state_names(self) -> tuple[str, ...]: ...

    def _main_result(self, **options: Any) -> Distribution[Any]:
        return getattr(self, self._main)(**options)

    def _options(self) -> set[str]:
        """The arguments of the main solving method."""
        return set(inspect.signature(getattr(self, self._main)).parameters)
