"""Write files whole or not at all."""

from __future__ import annotations

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from semiq._errors import ModelError
from semiq._notation import json_text, toml_text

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


def write_model_file(path: PathLike, description: dict[str, Any]) -> None:
    """Write TOML or JSON, by the file's suffix."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".toml", ".json"):
        raise ModelError(f"cannot tell the format of {os.fspath(path)!r}; end it in .toml or .json")
    text = toml_text(description) if suffix == ".toml" else json_text(description, indent=1) + "\n"
    write_atomically(path, text)
