"""Exact distributions for systems whose load comes in regimes."""

import importlib
from typing import TYPE_CHECKING, Any

from semiq import kernels
from semiq._basics.errors import AccuracyWarning, LogWarning, ModelError
from semiq._files._build import from_dict
from semiq._files._read import load
from semiq.environment import Environment
from semiq.kernels._backend import backend, get_threads, set_threads, show_config
from semiq.laws import (
    Deterministic,
    Discrete,
    Empirical,
    Erlang,
    Exponential,
    Gamma,
    HyperExponential,
    Law,
    LogNormal,
    Lomax,
    Mixture,
    PhaseType,
    Rational,
    Uniform,
    Weibull,
    erlang_mixture,
)
from semiq.models import (
    FGM,
    AutoregressiveQueue,
    ClaimsProcess,
    InfiniteServerQueue,
    Interruptions,
    JointOccupancy,
    Model,
    Proportional,
    ResequencingQueue,
    ShotNoiseQueue,
    WaitDependentQueue,
)
from semiq.results import ContinuousDistribution, CountDistribution, Distribution

if TYPE_CHECKING:
    from semiq._sweep import sweep
    from semiq.logs import (
        Backtest,
        EventLog,
        Fit,
        Nowcast,
        backtest,
        fit,
        nowcast,
        read_log,
        write_report,
    )

__version__ = "0.1.0"

__all__ = [
    "FGM",
    "AccuracyWarning",
    "AutoregressiveQueue",
    "Backtest",
    "ClaimsProcess",
    "ContinuousDistribution",
    "CountDistribution",
    "Deterministic",
    "Discrete",
    "Distribution",
    "Empirical",
    "Environment",
    "Erlang",
    "EventLog",
    "Exponential",
    "Fit",
    "Gamma",
    "HyperExponential",
    "InfiniteServerQueue",
    "Interruptions",
    "JointOccupancy",
    "Law",
    "LogNormal",
    "LogWarning",
    "Lomax",
    "Mixture",
    "Model",
    "ModelError",
    "Nowcast",
    "PhaseType",
    "Proportional",
    "Rational",
    "ResequencingQueue",
    "ShotNoiseQueue",
    "Uniform",
    "WaitDependentQueue",
    "Weibull",
    "backend",
    "backtest",
    "erlang_mixture",
    "fit",
    "from_dict",
    "get_threads",
    "kernels",
    "load",
    "nowcast",
    "read_log",
    "set_threads",
    "show_config",
    "sweep",
    "write_report",
]


def __getattr__(name: str) -> Any:
    """Sweeps and logs, which no solve needs, are loaded when they are first asked for."""
    if name != "logs" and name not in __all__:
        raise AttributeError(f"module 'semiq' has no attribute {name!r}")
    module = importlib.import_module("semiq._sweep" if name == "sweep" else "semiq.logs")
    return module if name == "logs" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "logs"})
