"""The distributions that models return. Models build them; users only read them.

A solver's `Solution` gives the law in each state. A `Reader` answers from it for one mixture of
states, as `Estimate`s. A `Distribution` puts the user's questions, and holds each answer to `tol`.
"""

from semiq.results._base import Distribution
from semiq.results._continuous import ContinuousDistribution
from semiq.results._counts import CountDistribution

__all__ = ["ContinuousDistribution", "CountDistribution", "Distribution"]
