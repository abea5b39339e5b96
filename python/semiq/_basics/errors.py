"""The error and the warnings that semiq raises."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType


class ModelError(ValueError):
    """Input that describes no model, or a question that has no answer."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked; the message says what was reached."""


class LogWarning(UserWarning):
    """Something about an event log, or a fit to it, that limits how far to trust the answer."""


_collected: ContextVar[list[str] | None] = ContextVar("semiq_warnings", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list. Unlike the `warnings` module, it is thread-safe."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first line outside the package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    inside = os.path.dirname(os.path.dirname(__file__))
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which is not installed; "
            f"install it, or install semiq with its '{extra}' extra"
        ) from error
