"""Discounted outstanding claims over several lines (Rabehasaina and Woo, 2020).

Every answer is the expected product of `_marks` that depend on each event's age. A `_view` says
when the claims are seen, and picks a route to that product: `_exponential`, `_phases`, `_renewal`
or `_separated`. `_solution` turns moments and transforms into the law of an amount.
"""

from semiq.models._claims._model import ClaimsProcess

__all__ = ["ClaimsProcess"]
