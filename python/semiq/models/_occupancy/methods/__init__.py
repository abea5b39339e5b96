"""The methods for the count, in the order of preference.

Those `BY_TRANSFORM` have a `_route` to E exp(-θΛ), which `_transform` turns into the law.
"""

from __future__ import annotations

from typing import Any

from semiq.models._engine.methods import Method
from semiq.models._occupancy._problem import OccupancyProblem
from semiq.models._occupancy.methods import (
    closed_form,
    collocation,
    gauss_rule,
    lattice,
    levels,
    product_integral,
    splitting,
    uniformisation,
)

BY_TRANSFORM: list[Method[OccupancyProblem, Any]] = [
    uniformisation.METHOD,
    splitting.METHOD,
    product_integral.METHOD,
    lattice.METHOD,
    collocation.METHOD,
]
METHODS: list[Method[OccupancyProblem, Any]] = [
    closed_form.METHOD,
    levels.METHOD,
    gauss_rule.METHOD,
    *BY_TRANSFORM,
]
