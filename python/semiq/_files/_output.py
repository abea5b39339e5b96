"""Write outputs without losing anything: files whole or not at all, streams in place."""

from __future__ import annotations

import os
import re
import stat
import sys
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from semiq._basics.errors import ModelError
from semiq._files._notation import json_text, toml_text

PathLike = str | os.PathLike[str]

MODEL_FORMATS = ("toml", "json")

_DESCRIPTOR = re.compile(r"(?:/dev|(?P<process>/proc/\d+)(?:/task/\d+)?)/fd/(?P<number>\d+)")
_MOST_LINKS = 40  # as many as Linux follows
_PRINTED = {1: "standard output", 2: "standard error"}
_ACCESS_LIST = "system.posix_acl_access"


def _descriptor_link(path: PathLike) -> re.Match[str] | None:
    """The entry such as /dev/fd/1 that `path` leads through. `realpath` would pass over it."""
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(path)
        folder = os.path.realpath(folder)
        path = os.path.join(folder, name)
        if (link := _DESCRIPTOR.fullmatch(path)) or not os.path.islink(path):
            return link
        path = os.path.join(folder, os.readlink(path))
    return None


def _own_descriptor(path: PathLike) -> int | None:
    link = _descriptor_link(path)
    is_own = link and link["process"] in (None, os.path.realpath("/proc/self"))
    return int(link["number"]) if link and is_own else None


def resolved(path: PathLike) -> str:
    """The absolute name of what writing to `path` would change."""
    link = _descriptor_link(path)
    return link[0] if link else os.path.realpath(path)


def _status(file: str | int) -> os.stat_result | None:
    with suppress(OSError):
        return os.stat(file)
    return None


def is_stream(path: PathLike) -> bool:
    """Whether `path` is a device, a pipe or an open descriptor, none of which may be replaced."""
    if _descriptor_link(path):
        return True
    status = _status(resolved(path))
    return status is not None and not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode))


def is_standard_output(path: PathLike) -> bool:
    return _own_descriptor(path) == 1


@contextmanager
def _errors_naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None


def open_stream(path: PathLike) -> BinaryIO:
    """Open a stream so as to add to what it holds, and to what has been printed."""
    for printed in filter(None, (sys.stdout, sys.stderr)):
        with suppress(ValueError):  # it is closed
            printed.flush()
    descriptor = _own_descriptor(path)
    with _errors_naming(path):
        if descriptor is None:
            return open(resolved(path), "ab")
        # Opened again by its name, a file would get a second position, and be written over.
        return open(descriptor, "wb", closefd=False)


def _copy_access(target: str, old: os.stat_result, descriptor: int) -> None:
    """Open a file to the people whom the one that it replaces is open to, and to no others."""
    if sys.platform == "win32":
        return
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    mode = stat.S_IMODE(old.st_mode)
    if os.fstat(descriptor).st_gid != old.st_gid:
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3  # another group gets what anyone does
    elif sys.platform == "linux":
        with suppress(OSError):
            os.removexattr(descriptor, _ACCESS_LIST)  # the folder's default
        with suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(target, _ACCESS_LIST))
    with suppress(PermissionError):  # some file systems have no modes
        os.fchmod(descriptor, mode)


def _replace(target: str, data: bytes) -> None:
    folder, name = os.path.split(target)
    temporary = os.path.join(folder, f".{name[:100]}.{os.urandom(4).hex()}.tmp")
    old = _status(target)
    # Whoever opens a file keeps access to it, so it cannot be made private later.
    mode = 0o666 if old is None else old.st_mode & 0o600
    try:
        with open(temporary, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
            if old is not None:
                _copy_access(target, old, file.fileno())
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        with suppress(OSError):
            os.unlink(temporary)


def write_output(path: PathLike, content: str | bytes) -> None:
    """Add to a stream, or replace a file. If anything fails, the old file stays as it was."""
    data = content.encode() if isinstance(content, str) else content
    with _errors_naming(path):
        if is_stream(path):
            with open_stream(path) as stream:
                stream.write(data)
        else:
            _replace(resolved(path), data)


def output_format(path: PathLike, formats: Sequence[str]) -> str:
    """The format that the suffix names. A stream with none gets the first."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix in formats:
        return suffix
    if is_stream(path):
        return formats[0]
    choices = f".{', .'.join(formats[:-1])} or .{formats[-1]}"
    raise ModelError(f"cannot tell the format of {os.fspath(path)!r}; end it in {choices}")


def write_model_file(path: PathLike, description: dict[str, Any]) -> None:
    """Write TOML or JSON, by the file's suffix."""
    is_toml = output_format(path, MODEL_FORMATS) == "toml"
    write_output(
        path, toml_text(description) if is_toml else json_text(description, indent=1) + "\n"
    )


def _identity(file: PathLike | int) -> Hashable:
    """Equal for all names of one file, made or not. None for what holds no data to lose."""
    target = file if isinstance(file, int) else resolved(file)
    if status := _status(target):
        if not stat.S_ISREG(status.st_mode):
            return None
        return (status.st_dev, status.st_ino) if status.st_ino else target  # some disks have none
    if isinstance(target, int):
        return None
    return target.casefold() if sys.platform in ("darwin", "win32") else target


def _check_writable(path: PathLike) -> None:
    target = Path(resolved(path))
    problem = None
    if (descriptor := _own_descriptor(path)) is not None:
        try:
            os.write(descriptor, b"")
        except (OSError, OverflowError):
            problem = "it is not open for writing"
    elif target.is_dir():
        problem = "it is a folder"
    elif not target.parent.is_dir():
        problem = f"there is no folder {target.parent}"
    elif not os.access(target if is_stream(path) else target.parent, os.W_OK):
        problem = "permission is denied"
    if problem:
        raise ModelError(f"cannot write {os.fspath(path)}, since {problem}")


def _refuse_if_taken(path: PathLike, option: str, roles: Mapping[Hashable, str]) -> None:
    if (identity := _identity(path)) is not None and identity in roles:
        raise ModelError(
            f"{os.fspath(path)} is {roles[identity]}; choose another name for {option}"
        )


def check_not_an_input(path: PathLike, option: str, inputs: Mapping[Any, str]) -> None:
    """Refuse an output that is one of `inputs`, which maps paths to what a message calls them."""
    _refuse_if_taken(path, option, {_identity(file): role for file, role in inputs.items()})


def check_outputs(outputs: Mapping[str, PathLike | None], inputs: Mapping[Any, str]) -> None:
    """Refuse an output that cannot be written, or that would destroy an input or another output.

    `outputs` maps a command's options to their paths. What the command prints is an output too.
    """
    replaced: dict[Hashable, str] = {}
    added_to = {_identity(number): f"where {name} goes" for number, name in _PRINTED.items()}
    for option, path in outputs.items():
        if path:
            check_not_an_input(path, option, inputs)
            _check_writable(path)
            adds = is_stream(path)  # streams may share a file with each other
            _refuse_if_taken(path, option, replaced if adds else added_to | replaced)
            (added_to if adds else replaced)[_identity(path)] = f"also given for {option}"
