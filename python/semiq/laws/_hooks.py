"""All that a solver may ask of a law, beside its public methods.

The hooks check nothing, and take flat arrays of finite numbers from 0 up. Their underscore hides
them from users. `tests/test_layers.py` holds the models to this list.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from semiq._basics.types import Array, Sampler
from semiq._numerics.piecewise import Piecewise

NOTHING = np.empty(0)


class LawHooks(ABC):
    """`Law` derives the abstract ones from `_lst` on; a subclass may know them better."""

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _sf(self, x: Array) -> Array: ...

    @abstractmethod
    def _pdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _stop_loss(self, x: Array) -> Array: ...

    @abstractmethod
    def _limited_mean(self, x: Array) -> Array: ...

    @abstractmethod
    def _log_moments(self, n: Array) -> Array: ...

    @abstractmethod
    def _sampler(self) -> Sampler:
        """The law as the simulators take it."""

    def _moment_errors(self, n: Array) -> Array:
        """The share by which each finite moment may be off, beyond rounding."""
        return np.zeros(len(n))

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _atoms(self) -> tuple[Array, Array]:
        """The values of positive probability, in order, and those probabilities."""
        return NOTHING, NOTHING

    def _is_discrete(self) -> bool:
        return False

    def _breakpoints(self) -> Array:
        """The points above 0 where the cdf is not smooth, in order."""
        return NOTHING

    def _phase_type(self) -> tuple[Array, Array] | None:
        """(initial, subgenerator), if the law has them. What `initial` lacks is an atom at 0."""
        return None

    def _exponential_rate(self) -> float | None:
        """The rate, if the law is exponential, however it was written."""
        phases = self._phase_type()
        if phases is None or abs(phases[0].sum() - 1) > 1e-15:
            return None
        exits = -phases[1].sum(axis=1)
        return float(exits[0]) if np.ptp(exits) <= 1e-15 * exits[0] else None

    def _decay_rate(self) -> float:
        """E exp(-sX) is computed where Re s ≥ 0 or Re s > -this."""
        return 0.0

    @abstractmethod
    def _growth_limit(self) -> float:
        """E exp(βX) is finite for β below this, and taken to be infinite from it on."""

    @abstractmethod
    def _lst(self, s: Array) -> Array:
        """E exp(-sX), for real or complex s."""

    @abstractmethod
    def _tail_transform(self, s: Array) -> Array:
        """(1 - E exp(-sX)) / s, without cancellation at small s."""

    @abstractmethod
    def _rule(self, cuts: Array = NOTHING) -> tuple[Array, Array]:
        """Nodes and positive weights for E f(X), where f is smooth between the `cuts`."""

    # Each of these is computed when first read.
    _edges: Array  # panels on which the density is smooth, but for its extreme ends; may be none
    _lumps: tuple[Array, Array]  # the atoms, and what `_edges` leaves out at each end as one more
    _density: Piecewise  # beside `_lumps`, right to rounding in total probability
    _survival: Piecewise  # P(X > x) from 0 on
