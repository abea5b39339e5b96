"""The methods for the workload, in the order of preference."""

from __future__ import annotations

from semiq.models._engine.methods import Method
from semiq.models._workload._problem import WorkloadProblem
from semiq.models._workload.methods import (
    direct,
    enumeration,
    lattice,
    matrix_exponential,
    transform,
)
from semiq.models._workload.methods._answers import Answers

METHODS: list[Method[WorkloadProblem, Answers]] = [
    transform.METHOD,
    matrix_exponential.METHOD,
    lattice.METHOD,
    enumeration.METHOD,
    direct.METHOD,
]
