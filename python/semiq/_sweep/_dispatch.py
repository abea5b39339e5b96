"""Hand out the points in batches, and gather the answers."""

from __future__ import annotations

from concurrent.futures import CancelledError, Future

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.progress import Progress
from semiq._sweep._grid import SweepGrid
from semiq._sweep._table import SweepTable
from semiq._sweep._workers import Solved, Workers

_BATCH_SECONDS = 0.1
_BATCH_GROWTH = 4
_LEAST_SECONDS = 1e-6  # a coarse clock can time a batch at 0


def _error_of(future: Future[Solved]) -> BaseException | None:
    if future.cancelled() or not future.done():
        return CancelledError("the executor dropped this point")
    return future.exception()


class Dispatcher:
    """Only a few batches are under way at a time, so memory does not grow with the grid."""

    def __init__(self, table: SweepTable, grid: SweepGrid, workers: Workers, progress: Progress):
        self._table, self._grid, self._workers, self._progress = table, grid, workers, progress
        self._left = np.flatnonzero(~table.done)
        self._batch = 1
        self._running: dict[Future[Solved], list[int]] = {}
        self._suspects: list[int] = []  # points whose batch was lost with its worker
        self._has_begun = False
        self._breakdown: Exception | None = None  # why the workers take no more

    def fill(self) -> None:
        """Give every point its row. If the workers break down, those left over fail."""
        try:
            while self._running or (not self._breakdown and (len(self._left) or self._suspects)):
                self._hand_out()
                if self._running:
                    self._gather()
                elif self._suspects and not self._breakdown:
                    self._try_alone(self._suspects.pop())
        finally:
            for future in self._running:
                future.cancel()
        if self._breakdown:
            self._table.give_up(self._breakdown)

    def _submit(self, indices: list[int]) -> Future[Solved] | None:
        points = [self._grid.point(index) for index in indices]
        try:
            future = self._workers.submit(points)
        except Exception as error:  # each kind of executor has its own way to say it is closed
            if not self._has_begun:
                raise ModelError(
                    f"the workers take no work: {type(error).__name__}: {error}"
                ) from error
            self._breakdown = error
            return None
        self._has_begun = True
        return future

    def _hand_out(self) -> None:
        window = self._workers.window
        while len(self._left) and len(self._running) < window:
            if self._suspects or self._breakdown:
                return
            size = min(self._batch, 1 + len(self._left) // (2 * window))
            indices, self._left = self._left[:size].tolist(), self._left[size:]
            if (future := self._submit(indices)) is not None:
                self._running[future] = indices

    def _gather(self) -> None:
        for future in self._workers.wait_for_any(self._running):
            indices = self._running.pop(future)
            if _error_of(future) is not None:
                self._suspects += indices
                continue
            answers, seconds = future.result()
            self._table.add(indices, answers)
            self._progress.advance(len(indices))
            fitting = int(_BATCH_SECONDS * len(indices) / (seconds + _LEAST_SECONDS))
            self._batch = max(1, min(_BATCH_GROWTH * self._batch, fitting))

    def _try_alone(self, index: int) -> None:
        """Alone, a point that takes its worker down takes no other point with it."""
        if (future := self._submit([index])) is not None:
            self._workers.wait_for_any([future])
            error = _error_of(future)
            answers = future.result()[0] if error is None else [self._grid.failure(error)]
            self._table.add([index], answers)
            self._progress.advance()
