"""A sojourn, given that it passes without an arrival."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.edges import geometric, merged
from semiq._numerics.piecewise import Piecewise, fit
from semiq.laws import Law

_SILENCED = 80  # rate times length, beyond which exp(-rate · t) leaves nothing


class QuietSojourn:
    """The law in proportion to exp(-rate · t) dP(T ≤ t), with the hooks that collocation reads.

    With the rate inside the law, a panel may be far longer than the time between arrivals.
    """

    def __init__(self, law: Law, rate: float):
        self._law, self._rate, self._edges = law, rate, law._edges
        values, probs = law._lumps
        self._first = min(values[probs > 0].min(initial=np.inf), *law._edges[:1], np.inf)
        probs = probs * np.exp(-rate * np.maximum(values - self._first, 0))
        total = probs.sum()
        if len(self._edges):
            own = law._density.edges
            end = min(own[-1], own[0] + _SILENCED / rate)
            steps = own[0] + geometric(1 / rate, _SILENCED / rate, 1.5)
            edges = merged(own[own < end], steps[steps < end], [end])
            density = fit(self._pdf, edges, area=1e-18, most=500)
            total += density.integral()
            self._density = Piecewise(density.edges, density.coefficients / (total or 1))
        self._lumps = values, probs / (total or 1)

    def _pdf(self, t: Array) -> Array:
        return self._law._density(t) * np.exp(-self._rate * (t - self._first))

    def mean(self) -> float:
        """The scale of time on which it acts."""
        return min(self._law.mean(), 1 / self._rate)

    def _support(self) -> tuple[float, float]:
        return self._law._support()

    def _atoms(self) -> tuple[Array, Array]:
        return self._law._atoms()
