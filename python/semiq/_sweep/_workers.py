"""Where the points of a sweep are solved."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Collection, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import ExitStack
from typing import Any

from semiq._basics.blas import keep_to_one_blas_thread, one_blas_thread
from semiq._sweep._grid import Answer, SweepGrid
from semiq.kernels._backend import set_threads

Solved = tuple[list[Answer], float]
Points = Sequence[dict[str, Any]]

_POLL_SECONDS = 0.2  # between looks for an end that nothing announces

_inherited: list[SweepGrid] = []


def _end_with_parent(parent_id: int) -> None:
    """However the parent ends, nobody is left to take this worker's answers or to stop it."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    # Other forks of the parent can keep it looking alive, but an orphan's parent id changes.
    while parent.is_alive() and os.getppid() == parent_id:
        parent.join(_POLL_SECONDS)
    os._exit(1)


def _start_worker(grid: SweepGrid) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C stops
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a fork inherits the caller's handler
    threading.Thread(target=_end_with_parent, args=[os.getppid()], daemon=True).start()
    set_threads(1)
    keep_to_one_blas_thread()
    _inherited.append(grid)


def _solve_inherited(points: Points) -> Solved:
    return _inherited[-1].solve(points)


def _solve_as_guest(grid: SweepGrid, points: Points) -> Solved:
    with one_blas_thread():
        return grid.solve(points)


class Workers:
    """The calling process itself."""

    def __init__(self, grid: SweepGrid, count: int = 1):
        self.grid, self.count = grid.without_axes(), count
        self.window = 1  # tasks to keep under way

    def submit(self, points: Points) -> Future[Solved]:
        future: Future[Solved] = Future()
        future.set_result(_solve_as_guest(self.grid, points))
        return future

    def is_gone(self) -> bool:
        """Whether work under way will never be reported on."""
        return False

    def wait_for_any(self, futures: Collection[Future[Solved]]) -> list[Future[Solved]]:
        """Those that have ended, well or not; or all of them, if the workers are gone."""
        # `wait` alone would sleep through the cancellations of a pool that is shut down.
        while not (ended := [future for future in futures if future.done()]):
            if self.is_gone():
                return list(futures)
            wait(futures, _POLL_SECONDS, FIRST_COMPLETED)
        return ended

    def close(self, *, abandon: bool) -> None:
        """Let go of the workers; with `abandon`, without waiting for their work."""


class GivenWorkers(Workers):
    """The caller's executor, which stays the caller's to shut down."""

    def __init__(self, grid: SweepGrid, count: int, executor: Executor):
        super().__init__(grid, count)
        self._executor, self.window = executor, 2 * count
        self._limits = ExitStack()
        # Threads share one limit, so it must outlast each batch. A fork would keep it for good.
        if not isinstance(executor, ProcessPoolExecutor):
            self._limits.enter_context(one_blas_thread())

    def submit(self, points: Points) -> Future[Solved]:
        return self._executor.submit(_solve_as_guest, self.grid, points)

    def is_gone(self) -> bool:
        # A Dask client that closes can leave its futures pending for ever.
        return getattr(getattr(self._executor, "_client", None), "status", None) == "closed"

    def close(self, *, abandon: bool) -> None:
        self._limits.close()


class LocalWorkers(Workers):
    """One process for each core, started again if one dies."""

    def __init__(self, grid: SweepGrid, count: int):
        super().__init__(grid, count)
        self._pool, self.window = self._start(), 2 * count

    def _start(self) -> ProcessPoolExecutor:
        # A fork starts at once, needs no guard in the user's script, and takes any function along.
        # loky's workers import everything anew, which adds over 2 s to a sweep.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        return ProcessPoolExecutor(self.count, context, _start_worker, (self.grid,))

    def submit(self, points: Points) -> Future[Solved]:
        try:
            return self._pool.submit(_solve_inherited, points)
        except BrokenExecutor:
            self._pool.shutdown()
            self._pool = self._start()
            return self._pool.submit(_solve_inherited, points)

    def close(self, *, abandon: bool) -> None:
        for process in list((self._pool._processes or {}).values()) if abandon else []:
            process.kill()
        self._pool.shutdown()
