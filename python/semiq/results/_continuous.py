"""Distributions on the half line, with or without atoms."""

from __future__ import annotations

from numpy.typing import ArrayLike

from semiq._basics.types import Values
from semiq._basics.vectorised import elementwise
from semiq.results._base import Distribution
from semiq.results._quantities import Quantities
from semiq.results._solution import Solution


class ContinuousDistribution(Distribution[Solution]):
    """The distribution of a time or an amount. It may have atoms: `cdf(0)` is the one at zero."""

    _NUMBERS = (*Distribution._NUMBERS, "pdf")

    def pdf(self, x: ArrayLike) -> Values:
        """The density of the part of the law that has one; at a kink, that on the right."""
        return elementwise(self._asking("the density", Quantities.pdf), x, "x")
