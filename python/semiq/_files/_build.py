"""Build a model from nested dicts and lists. Nothing in them is ever evaluated."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from semiq import laws, models
from semiq._basics import limits
from semiq._basics.checks import nearest, shown
from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._files._samples import read_samples
from semiq.environment import Environment
from semiq.laws._scipy import named_scipy_law
from semiq.laws._two_sided import named_signed_law
from semiq.models._base import FORMATS

Maker = Callable[..., Any]
_PLAIN = frozenset([float, int, str])  # types that hold nothing to build


@cache
def _makers(tag: str) -> dict[str, Maker]:
    """By their names in a file, the classes that the key "law", "model" or "kind" chooses from."""
    package = laws if tag == "law" else models
    classes = (getattr(package, name) for name in package.__all__)
    makers = {
        kind._name: kind
        for kind in classes
        if hasattr(kind, "_name") and (models.Model in kind.__mro__) == (tag == "model")
    }
    return {**makers, "scipy": named_scipy_law} if tag == "law" else makers


def _spelling(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def _maker(tag: str, name: object) -> Maker:
    """Case, spaces and hyphens do not matter, and a class's own name will do."""
    makers = _makers(tag)
    if isinstance(name, str):
        if name in makers:
            return makers[name]
        for key, maker in makers.items():
            if _spelling(name) in (_spelling(key), _spelling(maker.__name__)):
                return maker
    raise ModelError(f"there is no {tag} {shown(name)}; {nearest(name, makers)}")


@cache
def _parameters(maker: Maker) -> dict[str, bool]:
    """Whether each argument is required."""
    return {k: p.default is p.empty for k, p in inspect.signature(maker).parameters.items()}


def _check_keys(table: Mapping[str, Any], valid: dict[str, bool]) -> None:
    if table.keys() == valid.keys():
        return
    for key in table:
        if key not in valid:
            raise ModelError(f"unknown key {key!r}; {nearest(key, valid)}")
    missing = [repr(key) for key, required in valid.items() if required and key not in table]
    if missing:
        raise ModelError(f"missing {' and '.join(missing)}")


class _LocatedError(ModelError):
    """An error whose message already says where in the file it lies."""


class _Builder:
    def __init__(self, folder: Path):
        self._folder = folder
        self.files: dict[Path, str] = {}

    def call(self, maker: Maker, table: Mapping[str, Any], where: str, depth: int) -> Any:
        _check_keys(table, _parameters(maker))
        prefix = f"{where}." if where else ""
        return maker(**{k: self._value(v, prefix + k, depth + 1) for k, v in table.items()})

    def _value(self, value: Any, where: str, depth: int) -> Any:
        limits.within_limit("the nesting", depth, limits.NESTING, "flatten the model")
        if type(value) in _PLAIN:
            return value
        if isinstance(value, list | tuple):
            if _PLAIN.issuperset(map(type, value)):
                return value
            return [self._value(entry, f"{where}[{k}]", depth + 1) for k, entry in enumerate(value)]
        if isinstance(value, bool):
            raise _LocatedError(f"{where} is {str(value).lower()}, but no setting is true or false")
        if not isinstance(value, Mapping) or where.endswith(".parameters"):
            return value
        try:
            return self._object(_tidy(value), where, depth)
        except _LocatedError:
            raise
        except ModelError as error:
            raise _LocatedError(f"{where}: {error}") from None

    def _object(self, table: dict[str, Any], where: str, depth: int) -> Any:
        if where == "environment":
            by_rates = "generator" in table
            if by_rates and "transitions" in table:
                raise ModelError("give either generator, or transitions and sojourn")
            if not by_rates:
                _check_keys(table, {**_parameters(Environment), "generator": False})
            maker = Environment.from_generator if by_rates else Environment
            return self.call(maker, table, where, depth)
        tag = "kind" if where == "dependence" else "law"
        if tag not in table:
            raise ModelError(f"missing {tag!r}, which is one of {', '.join(_makers(tag))}")
        maker = _maker(tag, table.pop(tag))
        if maker is named_scipy_law and where.startswith("increment"):
            return self.call(named_signed_law, table, where, depth)
        if maker is laws.Empirical and "samples" not in table:
            return maker(self._samples(table, where))
        return self.call(maker, table, where, depth)

    def _samples(self, table: dict[str, Any], where: str) -> Array:
        _check_keys(table, {"samples": False, **_parameters(read_samples)})
        for key, entry in table.items():
            if not isinstance(entry, str):
                raise ModelError(f"{key} must be text, but is {shown(entry)}")
        path = self._folder / table.pop("file")
        self.files[path] = f"the file of samples for {where}"
        return read_samples(path, **table)


def _tidy(table: Mapping[Any, Any]) -> dict[str, Any]:
    tidy = {str(key).strip().lower(): value for key, value in table.items()}
    if len(tidy) < len(table):
        raise ModelError(f"two of the keys {shown(list(table))} differ only in case; keep one")
    return tidy


def build_model(description: object, folder: Path) -> tuple[Any, dict[Path, str]]:
    """The model described, and the data files read for it from `folder`, with the role of each."""
    if not isinstance(description, Mapping):
        raise ModelError(f"a model is a table of keys and values, not {shown(description)}")
    table = _tidy(description)
    version = table.pop("format", 1)
    if isinstance(version, bool) or version not in (*FORMATS, *map(str, FORMATS)):
        raise ModelError(
            f"format is {shown(version)}, but this release reads up to {FORMATS[-1]}; upgrade semiq"
        )
    if "model" not in table:
        raise ModelError(f"missing 'model', which is one of {', '.join(_makers('model'))}")
    builder = _Builder(folder)
    try:
        return builder.call(_maker("model", table.pop("model")), table, "", 0), builder.files
    except _LocatedError as error:
        raise ModelError(str(error)) from None


def from_dict(description: Mapping[str, Any]) -> Any:
    """The model that `description` holds, in the structure of a model file.

    Data files that it names are found relative to the working directory.
    """
    return build_model(description, Path())[0]
