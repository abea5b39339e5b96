"""Run a sweep: choose its workers, fill its table, and put that in order."""

from __future__ import annotations

import multiprocessing
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np

from semiq._basics.checks import shown, whole_number
from semiq._basics.errors import AccuracyWarning, ModelError, import_extra, warn
from semiq._basics.progress import Progress
from semiq._files._output import PathLike
from semiq._sweep._dispatch import Dispatcher
from semiq._sweep._grid import SweepGrid
from semiq._sweep._table import SweepTable
from semiq._sweep._workers import GivenWorkers, LocalWorkers, Workers
from semiq.kernels._backend import allowed_cpus
from semiq.models import Model

LEVELS = (0.5, 0.99, 0.999)


def _workers(grid: SweepGrid, left: int, executor: Executor | None, count: int | None) -> Workers:
    count = None if count is None else whole_number(count, "workers", low=1)
    if executor is not None:
        if not isinstance(executor, Executor):
            raise ModelError(
                f"executor must be a concurrent.futures.Executor, but is {shown(executor)}; "
                "for a Dask client, pass client.get_executor()"
            )
        return GivenWorkers(grid, count or int(getattr(executor, "_max_workers", 16)), executor)
    count = min(count or allowed_cpus(), left)
    alone = count <= 1 or multiprocessing.current_process().daemon
    return Workers(grid) if alone else LocalWorkers(grid, count)


def solve_grid(
    grid: SweepGrid,
    output: PathLike | None,
    executor: Executor | None,
    count: int | None,
    show: bool,
) -> SweepTable:
    """The finished table."""
    with closing(SweepTable(grid, output)) as table:
        left = int(np.count_nonzero(~table.done))
        workers = _workers(grid, left, executor, count)
        try:
            with Progress("sweep", left, enabled=show) as progress:
                Dispatcher(table, grid, workers, progress).fill()
        finally:
            workers.close(abandon=not table.done.all())
    table.rewrite()
    if missed := table.count("warning"):
        warn(f"{missed} of {grid.size} points have a warning; see that column", AccuracyWarning)
    return table


def sweep(
    model: Model | Callable[..., Model],
    vary: Mapping[str, Iterable[Any]],
    *,
    quantiles: Sequence[float] = LEVELS,
    output: PathLike | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Any:
    """Solve a model for every combination of some values. Returns a pandas table, a row a point.

    Keys of `vary` are places in the model's file, such as "arrival_rate.burst" or "service.mean",
    or options of its solving method, such as "t". `model` may also be a function, which is called
    with the keys as arguments and returns a model. Other `options` go to the solving method.

    Points are solved on `workers` local processes, by default one a core, or on any
    `concurrent.futures` `executor`. A point that fails has its error in the column "failure",
    as have the points left over if the executor breaks.
    Rows are written to the CSV file `output` as they come, and the same call resumes from it.
    """
    import_extra("pandas", "sweep")
    grid = SweepGrid(model, vary, quantiles, options)
    return solve_grid(grid, output, executor, workers, progress).frame()
