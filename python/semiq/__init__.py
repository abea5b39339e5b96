"""Exact distributions for systems whose load comes in regimes."""

from semiq import kernels
from semiq._basics.errors import AccuracyWarning, LogWarning, ModelError
from semiq._files._build import from_dict
from semiq._files._read import load
from semiq._sweep import sweep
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
from semiq.logs import Backtest, EventLog, Fit, backtest, fit, read_log, write_report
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
    "read_log",
    "set_threads",
    "show_config",
    "sweep",
    "write_report",
]
