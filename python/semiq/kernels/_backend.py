"""Which implementation of the kernels runs, and on how many threads."""

from __future__ import annotations

import importlib
import math
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
import scipy

from semiq._basics.checks import choice, whole_number
from semiq._basics.errors import ModelError
from semiq.kernels import reference
from semiq.kernels._cgroups import cpu_quota

_NAMES = ("native", "numpy")


def _load_native() -> tuple[Any, str]:
    """The best compiled module for this CPU and its description, or None and the reason."""
    try:
        baseline = importlib.import_module("semiq.kernels._native")
    except ModuleNotFoundError:
        return None, "semiq was installed without a C++ compiler"
    except ImportError as error:
        return None, f"the compiled module does not load ({error})"
    # Importing the AVX2 module on an older CPU would kill the process, so ask the baseline first.
    if baseline.has_avx2() and os.environ.get("SEMIQ_CPU") != "baseline":
        with suppress(ImportError):
            return importlib.import_module("semiq.kernels._native_v3"), "x86-64-v3, AVX2"
    return baseline, "baseline"


_native, _native_note = _load_native()
_chosen: ContextVar[str | None] = ContextVar("semiq_backend", default=None)
_threads = 1


def _available(name: object, argument: str) -> str:
    checked = choice(name, argument, _NAMES)
    if checked == "native" and _native is None:
        raise ModelError(f"{argument} is 'native', but {_native_note}; use 'numpy' or reinstall")
    return checked


def backend_name() -> str:
    """The backend in force: "native" or "numpy"."""
    if chosen := _chosen.get():
        return chosen
    if variable := os.environ.get("SEMIQ_BACKEND"):
        return _available(variable, "SEMIQ_BACKEND")
    return "numpy" if _native is None else "native"


def fallback_reason() -> str | None:
    """Why there are no compiled kernels, or None if there are."""
    return _native_note if _native is None else None


def active() -> Any:
    """The module of kernels in force. Both have the functions listed in `_native.pyi`."""
    return _native if backend_name() == "native" else reference


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Run the kernels of one backend, "native" or "numpy", inside a `with` block.

    The choice holds for the current thread. Results are lazy, so use them inside the block.
    """
    token = _chosen.set(_available(name, "backend"))
    try:
        yield
    finally:
        _chosen.reset(token)


def allowed_cpus() -> int:
    """The CPUs that this process may use, by its affinity and its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(count or 1, cpu_quota()))


def set_threads(count: int | None = None) -> None:
    """Let compiled kernels use up to `count` threads, by default one for each CPU allowed."""
    global _threads
    _threads = allowed_cpus()
    if count is not None:
        _threads = min(_threads, whole_number(count, "threads", low=1))
    if _native is not None:
        _native.set_threads(_threads)


def get_threads() -> int:
    """The most threads that a compiled kernel uses."""
    return _threads


def show_config() -> None:
    """Print the backend that runs, its threads, and the versions of Python, NumPy and SciPy."""
    print(f"backend: {backend_name()}")
    print(f"compiled kernels: {'none; ' if _native is None else ''}{_native_note}")
    print(f"threads: {_threads}")
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}")


# glibc hands every large array back to the system, and faults each page of the next one in anew,
# until it has seen a larger one freed (mallopt(3), M_MMAP_THRESHOLD). No page of this is touched.
np.empty(31 * 2**20, np.uint8)

_requested = os.environ.get("SEMIQ_THREADS")
set_threads(whole_number(_requested, "SEMIQ_THREADS", low=1) if _requested else None)
