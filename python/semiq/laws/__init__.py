"""Laws of times and sizes."""

from semiq.laws._base import Law
from semiq.laws._continuous import LogNormal, Lomax, Uniform, Weibull
from semiq.laws._discrete import Deterministic, Discrete, Empirical
from semiq.laws._gamma import Erlang, Exponential, Gamma
from semiq.laws._mixture import Mixture, erlang_mixture
from semiq.laws._phase_type import HyperExponential, PhaseType
from semiq.laws._rational import Rational

__all__ = [
    "Deterministic",
    "Discrete",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "HyperExponential",
    "Law",
    "LogNormal",
    "Lomax",
    "Mixture",
    "PhaseType",
    "Rational",
    "Uniform",
    "Weibull",
    "erlang_mixture",
]
