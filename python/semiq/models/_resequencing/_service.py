"""The service time of a customer in the long run: a mixture of the service laws."""

from __future__ import annotations

import numpy as np

from semiq._piecewise import geometric
from semiq._types import Array
from semiq.models._resequencing._traffic import DEPTH, Traffic
from semiq.results._continuous import ContinuousSolution


class ServiceTime(ContinuousSolution):
    """Given the state entered."""

    quantity = "service time"
    method = "closed form"
    tol = 1e-10

    def __init__(self, traffic: Traffic):
        self._traffic, self.largest = traffic, traffic.longest
        self.states, self.weights = traffic.whole.states, traffic.whole.stationary
        self._mix = np.eye(len(traffic.services))[:, traffic.service] @ traffic.back

    def _mixed(self, method: str, x: Array) -> Array:
        values = np.column_stack([getattr(law, method)(x) for law in self._traffic.services])
        infinite = np.isinf(values)
        return np.where(
            infinite @ (self._mix > 0), np.inf, np.where(infinite, 0, values) @ self._mix
        )

    def sf(self, x: Array) -> Array:
        return self._mixed("sf", x)

    def moments(self, orders: Array) -> Array:
        return self._mixed("moment", orders)

    def lst(self, s: Array) -> Array:
        return self._mixed("lst", s)

    def stop_loss(self, x: Array) -> Array:
        return self._mixed("stop_loss", x)

    def error(self) -> float:
        return 1e-15

    def relative_error(self) -> float:
        return 1e-13

    def edges(self) -> Array:
        scale = self._traffic.scale or 1.0
        return np.append(0, geometric(scale / 1e6, self._traffic.horizon(DEPTH) or scale, 2))

    def atoms(self) -> Array:
        return self._traffic.kinks
