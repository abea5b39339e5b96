"""Write files whole or not at all."""

from __future__ import annotations

import json
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from semiq._errors import ModelError

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace the file at `path`. If anything fails, the old file stays as it was."""
    target = Path(os.path.realpath(path))
    data = content.encode() if isinstance(content, str) else content
    if target.exists() and not target.is_file():  # a device or a pipe cannot be replaced
        Path(path).write_bytes(data)
        return
    temporary = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def spreadsheet_safe(text: str) -> str:
    """Text for a CSV cell, marked so that a spreadsheet does not run it as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    # JSON's numbers and strings are TOML's too, but for one control character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _toml_entry(key: str, value: Any) -> str:
    line = f"{key} = {_toml(value)}"
    if len(line) <= 100 or not isinstance(value, list):
        return line
    step = 1 if isinstance(value[0], list | dict) else 5
    rows = (", ".join(map(_toml, value[k : k + step])) for k in range(0, len(value), step))
    return "\n".join([f"{key} = [", *(f"  {row}," for row in rows), "]"])


def _toml_table(table: dict[str, Any], prefix: str = "") -> str:
    """Matrices take a line a row and laws stay inline, as a person would type them."""
    long = {k: v for k, v in table.items() if isinstance(v, dict) and len(_toml(v)) > 70}
    text = "".join(f"{_toml_entry(k, v)}\n" for k, v in table.items() if k not in long)
    for key, value in long.items():
        text += f"\n[{prefix}{key}]\n{_toml_table(value, f'{prefix}{key}.')}"
    return text


def write_model_file(path: PathLike, description: dict[str, Any]) -> None:
    """Write TOML or JSON, by the file's suffix."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".toml", ".json"):
        raise ModelError(f"cannot tell the format of {os.fspath(path)!r}; end it in .toml or .json")
    text = (
        _toml_table(description) if suffix == ".toml" else json.dumps(description, indent=1) + "\n"
    )
    write_atomically(path, text)
