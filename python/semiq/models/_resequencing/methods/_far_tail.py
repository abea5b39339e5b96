"""The far tail, where service laws hardly change over many arrivals, by an expansion.

A heavy tail reaches across more arrivals than doubles can follow. There, with ε = P(B > t), the
rate θ = λ E ε of customers who outlast t, and u = Z (θ E[A | j] - E[ε | j]), equation (2.4) gives

    -log S_j(t) = ∫_t^∞ (θ + q) + λ E[A u_i] + θ λ E[A²] / 2 - u_j,
    q = -λ E[θ² A² / 2 - ε θ A + u_i (θ A - ε)],

up to the square of the arrivals' memory over the length on which ε changes. The integral alone is
the same for the backlog at an arbitrary time. Poisson arrivals make q = 0, which is (4.9).
"""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import geometric
from semiq._numerics.estimate import EPSILON
from semiq._numerics.piecewise import Piecewise, fit, gauss_nodes, power_law
from semiq.models._resequencing._problem import DEPTH, FARTHEST, Traffic

_FEW_ARRIVALS = 1e6  # these are followed one by one


class TailExpansion:
    """The expansion, which holds from `start` on with the errors `error` and `relative_error`."""

    def __init__(self, traffic: Traffic):
        self._traffic = traffic
        self._means = traffic.gap_means[traffic.channel]
        squares = np.array([law.moment(2) for law in traffic.gaps])[traffic.channel]
        self._has_variance = bool(np.isfinite(squares).all())
        self._residual = traffic.rate * traffic.shares @ squares / 2 if self._has_variance else 0.0
        self.memory = np.abs(traffic.deviation).sum(axis=1).max() * self._means.max()

        first = max(traffic.scale / 8, traffic.kinks.max(initial=0))
        t = geometric(first, max(traffic.scale * FARTHEST, 4 * first), 2)
        with np.errstate(over="ignore"):
            alive = int((traffic.unfinished(t).max(axis=0) * t > 1e-200 * traffic.scale).sum())
        edges = t[: max(alive + 1, 3)]
        self._marks = fit(
            traffic.unfinished, edges, relative=1e-11, height=1e-45, most=2000, guard_edges=True
        )
        self.start, self.error, self.relative_error = self._validity()

    @classmethod
    def of(cls, traffic: Traffic) -> TailExpansion | None:
        """The expansion, where it is of use."""
        end = traffic.horizon(DEPTH)
        if traffic.longest < math.inf or traffic.arrivals_within(end) <= _FEW_ARRIVALS:
            return None
        far = cls(traffic)
        return far if far.start < end else None

    def _validity(self) -> tuple[float, float, float]:
        """The first edge after which the expansion errs less than rounding would."""
        traffic, edges = self._traffic, self._marks.edges
        nodes, weights = gauss_nodes(edges[:-1], edges[1:])
        tails = traffic.unfinished(nodes.ravel()).sum(axis=0).reshape(nodes.shape) + 1e-300
        density = np.sum([law._pdf(nodes.ravel()) for law in traffic.services], axis=0)
        density = density.reshape(nodes.shape)
        rates = traffic.rate * tails
        speed = (density / tails + rates).max(axis=1) + 1 / edges[1:]
        exponent = np.cumsum((rates * weights).sum(axis=1)[::-1])[::-1]
        second_order = (speed * self.memory) ** 2 + self._long_gaps(speed)
        slip = second_order * (exponent + rates[:, 0] / speed)
        # The sums above do not weigh the laws by their shares, so the cdf may be nearer to 1.
        least = self._exponent(edges[1:]) + 1e-300
        relative, absolute = slip * np.exp(-least) / -np.expm1(-exponent), slip * np.exp(-least)
        fine = relative <= np.maximum(1e-11, EPSILON * traffic.arrivals_within(edges[:-1]))
        fine &= second_order < 1e-4
        fine |= exponent < 1e-45
        k = len(fine) - int(np.argmin(np.append(fine[::-1], False)))
        if k == len(fine):
            return math.inf, 0.0, 0.0
        relative[exponent < 1e-45] = 0
        return float(edges[k]), float(absolute[k:].max()), float(relative[k:].max())

    def _long_gaps(self, speed: Array) -> Array:
        """What the expansion misses of E exp(-speed · A), as a share of its first order."""
        shares = np.bincount(self._traffic.channel, self._traffic.shares) * self._traffic.rate
        total = np.zeros(len(speed))
        for law in set(self._traffic.gaps):
            gaps, weights = law._rule()
            z = np.minimum(speed[:, None] * gaps, 1e100)
            missed = np.minimum(z, 1) * (z if self._has_variance else 1)
            total += shares[[gap == law for gap in self._traffic.gaps]].sum() * (
                missed @ (gaps * weights)
            )
        return total

    def _first_order(self, t: Array) -> tuple[Array, Array, Array]:
        """ε by kind of arrival, θ, and u by state."""
        traffic = self._traffic
        with np.errstate(over="ignore"):
            tails = traffic.unfinished(t)[traffic.service]
        theta = traffic.rate * traffic.shares @ tails
        drift = traffic.back.T @ (self._means[:, None] * theta - tails)
        return tails, theta, traffic.deviation @ drift

    def _slope(self, t: Array) -> Array:
        """θ + q, where q is small; where it is not, the expansion is not used."""
        traffic, (tails, theta, u) = self._traffic, self._first_order(t)
        load, u = self._means[:, None] * theta, u[traffic.reads[traffic.channel]]
        q = traffic.rate * traffic.shares @ (tails * load - u * (load - tails))
        return theta + np.clip(q - self._residual * theta**2, -theta / 2, theta / 2)

    @cached_property
    def _integral(self) -> Piecewise:
        edges = self._marks.edges
        return fit(self._slope, edges, relative=1e-12, height=1e-250, most=2000).antiderivative(
            from_right=True
        )

    @property
    def edges(self) -> Array:
        """Panels from `start` on. Beyond them the tail is taken to fall as a power."""
        return self._integral.edges[self._integral.edges >= self.start]

    def _exponent(self, t: Array) -> Array:
        """∫_t^∞ (θ + q)."""
        ends = self._integral.edges[-1] * np.array([0.5, 1])
        slopes = self._slope(ends)
        power = power_law(ends, slopes) - 1
        beyond = slopes[1] * ends[1] / power * (ends[1] / np.maximum(t, ends[1])) ** power
        return beyond + np.where(t < ends[1], np.maximum(self._integral(t), 0), 0)

    def at_any_time(self, t: float) -> float:
        """The backlog's tail at an arbitrary time."""
        return -math.expm1(-self._exponent(np.array([t]))[0])

    def _logs(self, t: Array) -> tuple[Array, Array]:
        """log S_j(t) and θ."""
        traffic, (_, theta, u) = self._traffic, self._first_order(t)
        lag = traffic.rate * (traffic.shares * self._means) @ u[traffic.reads[traffic.channel]]
        return u - self._exponent(t) - lag - theta * self._residual, theta

    def sojourn_tails(self, t: Array) -> Array:
        """By state entered."""
        return -np.expm1(self._logs(t)[0])

    def tails(self, t: Array) -> Array:
        """The backlog's, by channel."""
        logs, theta = self._logs(t)
        return -np.expm1(logs[self._traffic.reads] + self._traffic.gap_means[:, None] * theta)
