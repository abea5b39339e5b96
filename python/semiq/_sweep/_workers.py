"""Where the points of a sweep are solved."""

from __future__ import annotations

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from typing import Any

from semiq._sweep._grid import Answer, Grid
from semiq.kernels._backend import set_threads

Solved = tuple[list[Answer], float]
Points = Sequence[dict[str, Any]]

_inherited: list[Grid] = []


def _start_worker(grid: Grid) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C stops
    set_threads(1)
    _inherited.append(grid)


def _solve_inherited(points: Points) -> Solved:
    return _inherited[-1].solve(points)


class Workers:
    """The calling process itself."""

    def __init__(self, grid: Grid, count: int = 1):
        self.grid, self.count = grid.without_axes(), count
        self.window = 1  # tasks to keep under way

    def submit(self, points: Points) -> Future[Solved]:
        future: Future[Solved] = Future()
        future.set_result(self.grid.solve(points))
        return future

    def close(self, *, abandon: bool) -> None:
        """Let go of the workers; with `abandon`, without waiting for their work."""


class GivenWorkers(Workers):
    """The caller's executor, which stays the caller's to shut down."""

    def __init__(self, grid: Grid, count: int, executor: Executor):
        super().__init__(grid, count)
        self._executor, self.window = executor, 2 * count

    def submit(self, points: Points) -> Future[Solved]:
        return self._executor.submit(self.grid.solve, points)


class LocalWorkers(Workers):
    """One process for each core, started again if one dies."""

    def __init__(self, grid: Grid, count: int):
        super().__init__(grid, count)
        self._pool, self.window = self._start(), 2 * count

    def _start(self) -> ProcessPoolExecutor:
        # A fork starts at once, needs no guard in the user's script, and takes any function along.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        return ProcessPoolExecutor(self.count, context, _start_worker, (self.grid,))

    def submit(self, points: Points) -> Future[Solved]:
        with warnings.catch_warnings():
            # Python warns of forking beside BLAS's idle threads, which are prepared for it.
            warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
            try:
                return self._pool.submit(_solve_inherited, points)
            except BrokenExecutor:
                self._pool.shutdown()
                self._pool = self._start()
                return self._pool.submit(_solve_inherited, points)

    def close(self, *, abandon: bool) -> None:
        for process in list((self._pool._processes or {}).values()) if abandon else []:
            process.terminate()
        self._pool.shutdown()
