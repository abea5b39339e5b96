"""Read a model file as people save it."""

from __future__ import annotations

import json
import os
import re
import sys
from pathlib import Path
from typing import Any

from semiq._basics import limits
from semiq._basics.errors import ModelError
from semiq._files._build import build_model
from semiq._files._output import PathLike
from semiq._files._text import read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

# Strings and comments are matched too, so that the word is left alone inside them.
_BARE_INFINITY = re.compile(
    r"""
    "{3}(?:\\.|[^\\])*?"{3,5} | '{3}.*?'{3,5} | "(?:\\.|[^"\\\n])*" | '[^'\n]*' | \#[^\n]*
    | (?P<bare>\bInfinity\b)
    """,
    re.VERBOSE | re.DOTALL,
)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ModelError(f"the key {key!r} is given twice; keep one")
        table[key] = value
    return table


def _parse_toml(text: str) -> Any:
    """Release 0.1.0 saved Infinity where TOML has inf. Padding keeps an error's column right."""
    if "Infinity" in text:
        text = _BARE_INFINITY.sub(lambda m: "inf".ljust(len(m[0])) if m["bare"] else m[0], text)
    return tomllib.loads(text)


def _parse(text: str) -> Any:
    is_json = text.lstrip().startswith("{")  # no TOML document starts so
    try:
        return (
            json.loads(text, object_pairs_hook=_without_repeats) if is_json else _parse_toml(text)
        )
    except ModelError:
        raise
    except RecursionError:
        raise ModelError(f"it is nested more than {limits.NESTING} levels deep") from None
    except ValueError as error:
        hint = ""
        if any(quote in text for quote in "“”‘’"):
            hint = "; replace curly quotes by straight ones"
        elif "\xa0" in text:
            hint = "; replace non-breaking spaces by plain ones"
        elif re.search(r"\d/\d", text):
            hint = '; a fraction needs quotes, as in "1/3"'
        raise ModelError(
            f"it is not valid {'JSON' if is_json else 'TOML'}: {error}{hint}"
        ) from None


def load_with_inputs(path: PathLike) -> tuple[Any, dict[Path, str]]:
    """The model in a file, and every file read for it, with the role of each."""
    try:
        model, files = build_model(_parse(read_text(Path(path))), Path(path).parent)
    except ModelError as error:
        raise ModelError(f"{os.fspath(path)}: {error}") from None
    return model, {**files, Path(path): "the model file"}


def load(path: PathLike) -> Any:
    """The model in a TOML or JSON file. Data files that it names are found beside it."""
    return load_with_inputs(path)[0]
