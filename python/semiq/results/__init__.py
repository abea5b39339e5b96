"""The distributions that models return. Models build them; users only read them."""

from semiq.results._base import Distribution
from semiq.results._continuous import ContinuousDistribution
from semiq.results._counts import CountDistribution

__all__ = ["ContinuousDistribution", "CountDistribution", "Distribution"]
