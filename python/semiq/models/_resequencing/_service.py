"""The service time of a customer in the long run: a mixture of the service laws."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.edges import geometric
from semiq._numerics.estimate import Estimate, Stop, finite_size
from semiq._numerics.tolerances import DEFAULT_TOL
from semiq.models._resequencing._problem import DEPTH, Traffic
from semiq.results._curve_reader import ContinuousSolution

_QUADRATURE = 1e-12  # the share that a law's own integrals may miss
_FIRST_EDGE = 1e-6  # mean service times; a density may be singular at 0


class ServiceTime(ContinuousSolution):
    """Given the state entered."""

    quantity = "service time"
    method = "closed form"
    tol = DEFAULT_TOL

    def __init__(self, traffic: Traffic):
        self._traffic = traffic
        self.states, self.chances = (
            traffic.whole.environment.states,
            Estimate.rounded(traffic.whole.environment.stationary),
        )
        self._mix = np.eye(len(traffic.services))[:, traffic.service] @ traffic.back

    def _mix_of(self, values: Array) -> Array:
        """From values (..., services), some of which may be infinite."""
        infinite = np.isinf(values)
        return np.where(
            infinite @ (self._mix > 0), np.inf, np.where(infinite, 0, values) @ self._mix
        )

    def _mixed(self, method: str, x: Array) -> Estimate:
        values = np.column_stack([getattr(law, method)(x) for law in self._traffic.services])
        return Estimate.rounded(self._mix_of(values), _QUADRATURE)

    def sf(self, x: Array) -> Array:
        return self._mixed("sf", x).value

    def cdf(self, x: Array) -> Estimate:
        return Estimate.rounded(self._mixed("cdf", x).value)

    def pdf(self, x: Array) -> Estimate:
        return self._mixed("pdf", x)

    def moments(self, orders: Array) -> Estimate:
        found = self._mixed("moment", orders)
        logs = np.column_stack([law._log_moments(orders) for law in self._traffic.services])
        overflows = np.isinf(found.value) & ~np.isinf(
            self._mix_of(np.where(logs == np.inf, logs, 0))
        )
        shares = np.max([law._moment_errors(orders) for law in self._traffic.services], axis=0)
        found = found.widened(shares[:, None] * finite_size(found.value), Stop.FAINT_TAIL)
        return found.widened(np.where(overflows, np.inf, 0), Stop.OVERFLOW)

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        means, variances = np.array([(law.mean(), law.var()) for law in self._traffic.services]).T
        mean = means @ self._mix
        variance = self._mix_of(variances) + (self._mix * (means[:, None] - mean) ** 2).sum(axis=0)
        return Estimate.rounded(mean, _QUADRATURE), Estimate.rounded(variance, _QUADRATURE)

    def lst(self, s: Array) -> Estimate:
        found = self._mixed("lst", s)
        return found.widened(_QUADRATURE * (s.imag != 0)[:, None], Stop.ROUNDING)

    def stop_loss(self, x: Array) -> Estimate:
        return self._mixed("stop_loss", x)

    def support(self) -> Estimate:
        ranges = self._traffic.service_ranges
        return Estimate(np.array([self._traffic.by_state(ranges[k], bool(k)) for k in (0, 1)]), 0.0)

    def accuracy(self) -> Estimate:
        return Estimate(0.0, 1e-15, Stop.ROUNDING)

    def relative_error(self) -> float:
        return 1e-13

    def edges(self) -> Array:
        scale = self._traffic.scale or 1.0
        ladder = geometric(scale * _FIRST_EDGE, self._traffic.horizon(DEPTH) or scale, 2)
        return np.union1d(np.append(0, ladder), self._traffic.kinks)

    def atoms(self) -> Array:
        return self._traffic.kinks

    @property
    def steps(self) -> Array | None:
        return np.union1d(0.0, self._traffic.kinks) if self._traffic.discrete_service else None
