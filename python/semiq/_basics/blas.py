"""Hold BLAS to one thread, where a sweep's workers or the kernels' threads need every core.

After a product, BLAS's own threads spin for some 25 ms in wait for the next.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

_limited = threading.Lock()


@cache
def _libraries() -> Any:
    """Finding them takes as long as a small model does, so it is done once."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A limit that is lifted afterwards, for a process that is not ours.

    Of blocks that overlap, only the first sets it. A second would note 1 as the number to restore.
    """
    if not _limited.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _limited.release()


def keep_to_one_blas_thread() -> None:
    """A limit for the life of a worker, which also holds for libraries that it loads later."""
    os.environ.update(dict.fromkeys(_VARIABLES, "1"))
    _libraries.cache_clear()
    _libraries().limit(limits=1)
