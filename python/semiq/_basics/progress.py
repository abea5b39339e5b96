"""A progress bar on standard error, shown only on a terminal and only for long work."""

from __future__ import annotations

import sys
import time


class Progress:
    """Use in a `with` block, and call `advance` as parts of `total` get done."""

    def __init__(self, label: str, total: int, *, enabled: bool = True):
        self._label, self._total, self._done = label, max(total, 1), 0
        self._enabled = enabled and sys.stderr is not None and sys.stderr.isatty()
        self._began = time.monotonic()
        self._due = self._began + 0.5
        self._width = 0

    def advance(self, count: int = 1) -> None:
        self._done = min(self._done + count, self._total)
        if not self._enabled or (now := time.monotonic()) < self._due:
            return
        self._due = now + 0.1
        share = self._done / self._total
        left = f", {(now - self._began) * (1 / share - 1):.0f} s left" if share else ""
        line = f"{self._label} [{'#' * round(24 * share):.<24}] {self._done}/{self._total}{left}"
        self._width = max(self._width, len(line))
        print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
