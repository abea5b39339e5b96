"""Discounted outstanding claims over several lines (Rabehasaina and Woo, 2020).

Every answer is the expected product of `_marks` that depend on each event's age. `_model` poses a
`_problem`, and a `_view` of it has one of the `methods` compute each product. `_solution` turns
moments and transforms into the law of an amount, by `inversion`. `_simulation` checks them all.
"""

from semiq.models._claims._model import ClaimsProcess

__all__ = ["ClaimsProcess"]
