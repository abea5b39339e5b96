"""`--present`: those who are there at the start."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from semiq._basics import checks
from semiq._basics.errors import ModelError
from semiq._files._samples import read_samples


def state_of(word: str, names: Sequence[str]) -> str | int:
    """A state by its name or, if none has that name, by its index."""
    return int(word) if word.isdecimal() and word not in names else word


def _groups(words: Sequence[str]) -> dict[str | None, str]:
    """By the state of arrival, or under None, the text that gives the customers."""
    groups: dict[str | None, list[str]] = {}
    state = None
    for word in words:
        if "=" in word and not os.path.exists(word):
            state, word = word.split("=", 1)
        groups.setdefault(state, []).append(word)
    if None in groups and len(groups) > 1:
        raise ModelError("--present names the state of arrival for some, so it must for all")
    return {state: ",".join(own) for state, own in groups.items()}


def _is_file(text: str) -> bool:
    return not set(text) <= set("0123456789.,/eE+- ")


def _file_and_column(text: str) -> tuple[Path, str]:
    file, colon, column = text.rpartition(":")
    return (Path(file), column) if colon and not os.path.exists(text) else (Path(text), "age")


def _customers(text: str) -> Any:
    if _is_file(text):
        return read_samples(*_file_and_column(text))
    if re.fullmatch(r"\d+([eE]\+?\d+)?", text):
        return float(text)
    if re.search(r",0\d", text):
        raise ModelError(f"--present is {text}, but commas part ages; write a count without them")
    return [checks.number(age, "an age in --present") for age in text.split(",") if age.strip()]


def present_of(words: Sequence[str], names: Sequence[str]) -> Any:
    """The argument `present`."""
    found = {state: _customers(text) for state, text in _groups(words).items()}
    by_state = {state_of(state, names): own for state, own in found.items() if state is not None}
    return by_state or found[None]


def files_of(words: Sequence[str] | None) -> dict[Any, str]:
    """For `check_outputs`."""
    files = filter(_is_file, _groups(words or []).values())
    return {_file_and_column(text)[0]: "the file of ages" for text in files}
