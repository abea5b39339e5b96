"""Values as the text of CSV cells, JSON and TOML."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np


def spreadsheet_safe(text: str) -> str:
    """Text for a CSV cell, marked so that a spreadsheet does not run it as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _spelled_out(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _spelled_out(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_spelled_out(entry) for entry in value]
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return value


def json_text(value: Any, **options: Any) -> str:
    """JSON has no infinity, so it is spelled out as text. `options` go to `json.dumps`."""
    return json.dumps(_spelled_out(value), **options)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, float):
        return repr(float(value))  # Python and TOML agree, down to inf
    # JSON's whole numbers and strings are TOML's too, but for one control character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _toml_entry(key: str, value: Any) -> str:
    line = f"{key} = {_toml(value)}"
    if len(line) <= 100 or not isinstance(value, list):
        return line
    step = 1 if isinstance(value[0], list | dict) else 5
    rows = (", ".join(map(_toml, value[k : k + step])) for k in range(0, len(value), step))
    return "\n".join([f"{key} = [", *(f"  {row}," for row in rows), "]"])


def toml_text(table: dict[str, Any], prefix: str = "") -> str:
    """Matrices take a line a row and laws stay inline, as a person would type them.

    tomli-w gives each number a line, which makes a model file five to seven times as long.
    """
    long = {k: v for k, v in table.items() if isinstance(v, dict) and len(_toml(v)) > 70}
    text = "".join(f"{_toml_entry(k, v)}\n" for k, v in table.items() if k not in long)
    for key, value in long.items():
        text += f"\n[{prefix}{key}]\n{toml_text(value, f'{prefix}{key}.')}"
    return text
