"""The chance that a customer is still present, and of which kind, after some work has been done."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._numerics.edges import geometric, merged
from semiq._numerics.piecewise import Piecewise, fit, gauss_nodes
from semiq.kernels._backend import active
from semiq.laws import Law, Mixture
from semiq.laws._phase_type import by_phase

FEW_KINKS = 40
# Of the steps that bound an integral: how far they go around the means, and their ratio.
_REACH, _FINE_RATIO = 1e3, 1.02


def _by_part(weights: Array, functions: Sequence[Callable[[Array], Array]], u: Array) -> Array:
    return weights[:, None] * np.array([function(u) for function in functions])


@dataclass(frozen=True, eq=False)
class Profile:
    """Functions b_k(u) that sum to the sf of `law`. Λ_k is the integral of ρ · b_k over the past.

    Both callables map n amounts of work to an array (kinds, n).
    """

    law: Law
    present: Callable[[Array], Array]
    beyond: Callable[[Array], Array]  # the integrals from u on

    @classmethod
    def total(cls, law: Law) -> Profile:
        return cls._of_parts(law, np.ones(1), [law])

    @classmethod
    def _of_parts(cls, law: Law, weights: Array, parts: Sequence[Law]) -> Profile:
        present, beyond = [part._sf for part in parts], [part._stop_loss for part in parts]
        return cls(law, partial(_by_part, weights, present), partial(_by_part, weights, beyond))

    @classmethod
    def by_kind(cls, law: Law) -> Profile:
        """By the part of a mixture, or else by the phase of a phase-type law."""
        if isinstance(law, Mixture):
            return cls._of_parts(law, law.weights, law.laws)
        if (functions := by_phase(law)) is None:
            raise ModelError(
                f"service is {law!r}, which has neither phases nor types; use Erlang, "
                "HyperExponential, PhaseType or Mixture, or approximate it with erlang_mixture"
            )
        return cls(law, *functions)

    @property
    def longest(self) -> Array:
        """By kind, the most work that a customer can have had done."""
        if isinstance(self.law, Mixture) and len(self.present(np.zeros(1))) > 1:
            return np.array([part._support()[1] for part in self.law.laws])
        return np.full(len(self.present(np.zeros(1))), self.law._support()[1])

    def envelope(self, lows: Array, highs: Array, end: float) -> tuple[float, float]:
        """Bounds on the integrals up to `end` of min_k lows[k] b_k and of max_k highs[k] b_k."""
        means = self.beyond(np.zeros(1))[:, 0] / self.present(np.zeros(1))[:, 0]
        last = min(_REACH * means.max(), end)
        ages = np.append(0, geometric(min(means.min(), end) / _REACH, last, _FINE_RATIO))
        heights, widths = self.present(ages), np.diff(ages)
        low = (lows[:, None] * heights[:, 1:]).min(axis=0) @ widths
        high = (highs[:, None] * heights[:, :-1]).max(axis=0) @ widths
        return float(low), float(high + (last < end) * highs @ self.beyond(ages[-1:])[:, 0])

    @property
    def kinks(self) -> Array:
        return self.law._breakpoints()

    def edges(self, end: float, ratio: float = 3) -> Array:
        """First panels on [0, end]. Where the law has few kinks, each is an edge."""
        graded = geometric(min(self.law.mean(), end) / 8, end, ratio)
        kinks = self.kinks[self.kinks < end] if len(self.kinks) <= FEW_KINKS else self.kinks[:0]
        return np.append(merged([0], graded, kinks)[:-1], end)

    def fitted(self, end: float, area: float, order: int = 12) -> Piecewise:
        """`present` on [0, end], with an error whose integral over a panel is below `area`."""
        kinks = self.kinks[self.kinks < end]
        if self.law._is_discrete():
            edges = np.concatenate([[0], kinks, [end]])
            return Piecewise(edges, self.present(edges[:-1])[..., None])
        edges = np.append(merged(self.edges(end), kinks)[:-1], end)
        return fit(self.present, edges, area=area, relative=4e-15, order=order, guard_edges=True)

    def smoothed_beyond(self, edges: Array, order: int) -> Piecewise:
        """`beyond` as polynomials, from the least-squares fit to `present` on each panel.

        Thousands of small kinks then cost an error that is only the square of their size.
        """
        kinks = self.kinks[(self.kinks > edges[0]) & (self.kinks < edges[-1])]
        cuts = np.union1d(edges, kinks)
        if not self.law._is_discrete():
            own = self.law._edges
            cuts = np.union1d(cuts, own[(own > edges[0]) & (own < edges[-1])])
        nodes, weights = gauss_nodes(cuts[:-1], cuts[1:], max(order, 12))
        panel, widths = np.searchsorted(edges, cuts[:-1], "right") - 1, np.diff(edges)
        s = 2 * (nodes - edges[panel, None]) / widths[panel, None] - 1
        masses = self.present(nodes.ravel()).reshape(-1, *nodes.shape) * weights
        series = np.array(
            [active().legendre_moments(s, row, panel, len(widths), order - 1) for row in masses]
        )
        series *= (2 * np.arange(order - 1) + 1) / widths[:, None]
        integral = Piecewise(edges, series).antiderivative(from_right=True)
        # Starting each panel from the exact value keeps the errors of quadrature from adding up.
        ends = integral.coefficients.sum(axis=-1)
        integral.coefficients[..., 0] += self.beyond(edges[1:]) - ends
        return integral
