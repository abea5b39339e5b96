"""Progress on standard error, shown only on a terminal and only for long work."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_QUIET, _REDRAW = 0.5, 0.1  # seconds before a line is first shown, and between its changes


class _StatusLine:
    """One line that is written over."""

    def __init__(self) -> None:
        self.can_show = sys.stderr is not None and sys.stderr.isatty()
        self._began, self._width = time.monotonic(), 0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def show(self, text: str) -> None:
        self._width = max(self._width, len(text))
        print(f"\r{text:{self._width}}\r", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._width:
            self.show("")


class Progress:
    """Use in a `with` block, and call `advance` as parts of `total` get done."""

    def __init__(self, label: str, total: int, *, enabled: bool = True):
        self._label, self._total, self._done = label, max(total, 1), 0
        self._line, self._due = _StatusLine(), _QUIET
        self._enabled = enabled and self._line.can_show

    def advance(self, count: int = 1) -> None:
        self._done = min(self._done + count, self._total)
        if not self._enabled or (seconds := self._line.seconds) < self._due:
            return
        self._due, share = seconds + _REDRAW, self._done / self._total
        left = f", {seconds * (1 / share - 1):.0f} s left" if share else ""
        bar = f"[{'#' * round(24 * share):.<24}]"
        self._line.show(f"{self._label} {bar} {self._done}/{self._total}{left}")

    def reach(self, done: int) -> None:
        self.advance(done - self._done)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        self._line.clear()


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """Count the seconds of work whose length is not known beforehand, such as a refinement."""
    line, done = _StatusLine(), threading.Event()

    def count() -> None:
        done.wait(_QUIET)
        while not done.wait(_REDRAW):
            line.show(f"{label}: {line.seconds:.0f} s")

    counter = threading.Thread(target=count, daemon=True)
    if line.can_show:
        counter.start()
    try:
        yield
    finally:
        done.set()
        if line.can_show:
            counter.join()
        line.clear()
