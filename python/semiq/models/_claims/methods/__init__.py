"""The methods for an expected product of marks, in the order of preference."""

from __future__ import annotations

from semiq.models._claims.methods import closed_form, collocation, lattice, product_integral
from semiq.models._claims.methods._route import ProductRoute, Task
from semiq.models._engine.methods import Method

METHODS: list[Method[Task, ProductRoute]] = [
    closed_form.METHOD,
    product_integral.METHOD,
    lattice.METHOD,
    collocation.METHOD,
]
