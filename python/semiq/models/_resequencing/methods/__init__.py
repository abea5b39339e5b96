"""The methods for the backlog, in the order of preference."""

from __future__ import annotations

from semiq.models._engine.methods import Method
from semiq.models._resequencing._problem import ResequencingProblem
from semiq.models._resequencing.methods import (
    closed_form,
    collocation,
    lattice,
    product_integral,
    rounding,
    series,
)
from semiq.models._resequencing.methods._backlog import Backlog

METHODS: list[Method[ResequencingProblem, Backlog]] = [
    closed_form.METHOD,
    series.METHOD,
    product_integral.METHOD,
    lattice.METHOD,
    collocation.METHOD,
    rounding.METHOD,
]
