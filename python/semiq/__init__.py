"""Exact distributions for systems whose load comes in regimes."""

from semiq import kernels
from semiq._errors import AccuracyWarning, ModelError
from semiq.kernels._backend import backend, get_threads, set_threads, show_config

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "ModelError",
    "backend",
    "get_threads",
    "kernels",
    "set_threads",
    "show_config",
]
