"""The laws that follow from the backlog W: the sojourn max(B, W), W itself, and (W - B)⁺."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np

from semiq._errors import ModelError, warn_accuracy
from semiq._lazy import cached_property
from semiq._piecewise import ORDER, Piecewise, fit, gauss_legendre, gauss_nodes, merged
from semiq._types import Array
from semiq.kernels._backend import active
from semiq.kernels._terms import Terms
from semiq.models._engine.lattice import Lattice
from semiq.models._resequencing._backlog import MANY_PANELS, Backlog
from semiq.models._resequencing._far_tail import power_law
from semiq.models._resequencing._lattice import LatticeRecursion
from semiq.models._resequencing._methods import Solver
from semiq.models._resequencing._traffic import FLOOR
from semiq.results._continuous import ContinuousSolution


class _FromBacklog(ContinuousSolution):
    """`slack` is an error in the laws that the solver was given."""

    shortfall = (
        "the laws have more atoms, or the load is higher, than the method resolves; "
        "pass a larger tol, or round the times to a common step"
    )

    def __init__(self, solver: Solver, slack: float = 0.0):
        self._solver, self._traffic, self._slack = solver, solver.traffic, slack
        self.states, self.weights = solver.traffic.whole.states, solver.traffic.whole.stationary
        self.tol = solver.tol

    @property
    def _backlog(self) -> Backlog:
        return self._solver.backlog

    @property
    def method(self) -> str:  # type: ignore[override]
        return self._backlog.method

    def error(self) -> float:
        return float(self._backlog.error + self._slack)

    def relative_error(self) -> float:
        return self._backlog.relative_error

    def edges(self) -> Array:
        """As far as tails can be trusted."""
        backlog, edges = self._backlog, self._backlog.edges
        if backlog.far is not None:
            return edges
        return edges[: np.searchsorted(edges, self._traffic.horizon(FLOOR / 1e3)) + 1]

    def atoms(self) -> Array:
        backlog = self._backlog
        if self._traffic.has_fixed_gaps and len(backlog.edges) < 2000:
            return merged(backlog.edges[1:], self._traffic.kinks)
        return self._traffic.kinks if len(self._traffic.kinks) < 2000 else np.empty(0)

    @property
    def steps(self) -> Array | None:
        """The values that the quantity can take, if they are known and there are no others."""
        return self._backlog.edges if self._backlog.has_steps else None

    @abstractmethod
    def _body_moment(self, order: int) -> Array:
        """n ∫ tⁿ⁻¹ sf(t) dt up to the last of the backlog's edges."""

    def _beyond(self, order: int, start: Array | float = 0.0) -> tuple[Array, float]:
        """The same integral from the last edge on, or from a later `start`, and its error.

        A heavy tail there is a power, and the same for every state and quantity.
        """
        traffic, far, end = self._traffic, self._backlog.far, self._backlog.edges[-1]
        if traffic.longest < math.inf:
            return np.zeros(np.shape(start)), 0.0
        t = end * np.array([1 / 64, 1 / 32, 0.5, 1])
        tails = traffic.envelope(t) if far is None else far.tails(t)[0]
        earlier, power = power_law(t[:2], tails[:2]), power_law(t[2:], tails[2:])
        if power == math.inf or power <= order:
            return np.zeros(np.shape(start)), 0.0 if power == math.inf else math.inf
        with np.errstate(over="ignore"):
            whole = np.exp(np.log(order * tails[3] / (power - order)) + order * np.log(end))
        if far is None:
            return np.zeros(np.shape(start)), float(whole)
        doubt = min(30 * abs(power - earlier) / (power - order), 1)
        return whole * (end / np.maximum(start, end)) ** (power - order), float(whole * doubt)

    def _is_infinite(self, order: int) -> bool:
        """The backlog's tail is the integrated tail of the service, which costs one order."""
        orders = np.array([order + 1])
        return any(law._log_moments(orders)[0] == math.inf for law in self._traffic.services)

    def moments(self, orders: Array) -> Array:
        return np.array([self._moment(order) for order in orders.tolist()])

    @cached_property
    def _moments(self) -> dict[int, tuple[Array, float]]:
        return {}

    def _moment(self, order: int) -> Array:
        if self._is_infinite(order):
            return np.full(self._traffic.size, math.inf)
        if order not in self._moments:
            beyond, error = self._beyond(order)
            with np.errstate(over="ignore", invalid="ignore"):
                moment = self._body_moment(order) + beyond
            self._moments[order] = np.where(np.isnan(moment), np.inf, moment), error
        moment, error = self._moments[order]
        # A moment made of tails below the floor has no digits of its own to keep.
        with np.errstate(over="ignore"):
            mean = float(moment @ self._traffic.law + 1e-20 * np.power(self._traffic.scale, order))
        relative = error / mean if 0 < mean < math.inf else 0.0 if mean == 0 else math.inf
        if self.error() > self.tol:
            relative += min(self.relative_error(), 10 * self.error())
        what = f"moment {order} of the {self.quantity}"
        warn_accuracy(what, relative, 10 * self.tol, self.shortfall * (self.error() > self.tol))
        return moment

    @abstractmethod
    def _body_stop_loss(self, x: Array) -> Array: ...

    def stop_loss(self, x: Array) -> Array:
        if self._is_infinite(1):
            return np.full((len(x), self._traffic.size), math.inf)
        return self._body_stop_loss(x) + self._beyond(1, x)[0][:, None]

    def lst(self, s: Array) -> Array:
        if s.real.min() < 0 and self._traffic.longest == math.inf:
            raise ModelError(f"s must have a real part of at least 0, but has {s.real.min():g}")
        warn_accuracy(f"the transform of the {self.quantity}", self.error(), 10 * self.tol)
        return super().lst(s)


def _power_integral(curve: Piecewise, order: int) -> Array:
    """n ∫ tⁿ⁻¹ f(t) dt."""
    edges, count = curve.edges, curve.coefficients.shape[-1]
    nodes, weights = gauss_nodes(edges[:-1], edges[1:], min((count + order) // 2 + 1, 64))
    basis = np.polynomial.legendre.legvander(2 * gauss_legendre(nodes.shape[1])[0] - 1, count - 1)
    return np.einsum(
        "...pk,pk->...", curve.coefficients, order * weights * nodes ** (order - 1) @ basis
    )


class _Pointwise(_FromBacklog):
    """A tail that depends on the backlog's at the same time alone."""

    @abstractmethod
    def _from_tails(self, tails: Array, t: Array) -> Array:
        """Of shape (states, len(t))."""

    def _rows(self, x: Array) -> Array:
        return self._from_tails(self._backlog.tails(x), x)

    def sf(self, x: Array) -> Array:
        return self._rows(self._backlog.settled(x)).T

    def cdf(self, x: Array) -> Array:
        if self._backlog.has_steps:
            return 1 - self.sf(x)
        t = self._backlog.settled(x)
        return 1 - self._from_tails(self._backlog.rough_tails(t), t).T

    @cached_property
    def survival(self) -> Piecewise:
        return self._backlog.fitted(self._rows)

    def _body_moment(self, order: int) -> Array:
        return _power_integral(self.survival, order)

    @cached_property
    def _integrated(self) -> Piecewise:
        return self.survival.antiderivative(from_right=True)

    def _body_stop_loss(self, x: Array) -> Array:
        return self._integrated(x).T


class Sojourn(_Pointwise):
    """Given the state entered."""

    quantity = "sojourn time"

    @property
    def largest(self) -> float:  # type: ignore[override]
        return self._traffic.longest

    def _rows(self, x: Array) -> Array:
        known = self._backlog.sojourn
        return super()._rows(x) if known is None else known(x)

    def _from_tails(self, tails: Array, t: Array) -> Array:
        return self._traffic.sojourn_tails(tails, t)


class RemainingSojourn(_Pointwise):
    """Given the state left: (4.2)."""

    quantity = "remaining sojourn time"

    @property
    def largest(self) -> float:  # type: ignore[override]
        return float(self._traffic.longest_remaining.max())

    def _from_tails(self, tails: Array, t: Array) -> Array:
        traffic = self._traffic
        joint = np.eye(traffic.size)[:, traffic.reads] * np.bincount(
            traffic.channel, traffic.shares
        )
        return joint / joint.sum(axis=1, keepdims=True) @ tails


class Delay(_FromBacklog):
    """Given the state entered: P(W - B > x) = Σ back · E v(x + B)."""

    quantity = "resequencing delay"

    @property
    def largest(self) -> float:  # type: ignore[override]
        traffic = self._traffic
        shortest = np.array([law._support()[0] for law in traffic.services])[traffic.service]
        return max(float((traffic.longest_remaining[traffic.channel] - shortest).max()), 0.0)

    def _shifted(self, curve: Piecewise, x: Array) -> Array:
        """Σ back · E f(x + B) for functions f by channel, of shape (len(x), states)."""
        traffic, total = self._traffic, np.zeros((len(x), self._traffic.size))
        for k, law in enumerate(traffic.services):
            own = traffic.service == k
            edges, powers = np.zeros(1), np.empty((0, ORDER))
            if len(law._edges):
                edges, powers = law._density.edges, law._density.powers
            first, last = traffic.channel[own][[0, -1]]
            means = active().shifted_means(
                curve.edges,
                curve.coefficients[first : last + 1],
                edges,
                powers,
                *law._lumps,
                np.array(gauss_legendre()),
                x,
                self._backlog.stretch,
            )
            total += means[:, traffic.channel[own] - first] @ traffic.back[own]
        return total

    @cached_property
    def _table(self) -> Piecewise | None:
        """`sf` at once, where all laws share one lattice."""
        traffic, backlog = self._traffic, self._backlog
        if not isinstance(backlog, LatticeRecursion) or not backlog.has_steps:
            return None
        if len(backlog.cells.offsets) > 2:
            return None
        source = backlog.curve.coefficients[None, None, :, ::-1, 0]
        laws = [traffic.services[k] for k in traffic.service]
        _, tails = Lattice(backlog.cells.step, backlog.cells.length).solve(
            laws,
            traffic.channel,
            Terms(),
            len(traffic.gaps),
            np.zeros((1, 1, len(laws))),
            source=source,
        )
        return Piecewise(
            backlog.edges, (traffic.back.T @ tails[0, 0, :, ::-1])[..., None].clip(0, 1)
        )

    def sf(self, x: Array) -> Array:
        backlog = self._backlog
        if self._table is not None:
            return self._table(backlog.settled(x)).T
        slack = backlog.settled(np.zeros(1))
        return self._shifted(backlog.curve, x + slack)

    def atoms(self) -> Array:
        if not (self._traffic.has_fixed_gaps or self._traffic.instant.any()):
            return np.empty(0)
        jumps, own = super().atoms(), self._traffic.kinks
        if len(jumps) * len(own) > 2000:
            return np.empty(0)
        differences = (jumps[:, None] - np.append(0, own)).ravel()
        return merged(differences[differences > 1e-13 * jumps.max(initial=0)])

    @property
    def steps(self) -> Array | None:
        return None if self._table is None else self._table.edges

    def _body_moment(self, order: int) -> Array:
        """∫ v(t) n E (t - B)₊ⁿ⁻¹ dt, where the mean is n! times a repeated integral of B's cdf."""
        traffic, backlog = self._traffic, self._backlog
        if self._table is not None:
            return _power_integral(self._table, order)
        weights = backlog.fitted(lambda t: np.array([law._cdf(t) for law in traffic.services]))
        for k in range(2, order + 1):
            weights = Piecewise(weights.edges, k * weights.antiderivative().coefficients)
        edges = np.union1d(weights.edges, backlog.curve.edges)
        count = (weights.coefficients.shape[-1] + backlog.curve.coefficients.shape[-1]) // 2
        total = np.zeros(len(traffic.channel))
        for first in range(0, len(edges) - 1, MANY_PANELS):
            some = edges[first : first + MANY_PANELS + 1]
            t, masses = (part.ravel() for part in gauss_nodes(some[:-1], some[1:], count))
            total += ((backlog.curve(t) * masses) @ weights(t).T)[traffic.channel, traffic.service]
        return total.clip(0) @ traffic.back

    @cached_property
    def _integrated(self) -> Piecewise:
        return self._backlog.curve.antiderivative(from_right=True)

    def _body_stop_loss(self, x: Array) -> Array:
        return self._shifted(self._integrated, x)

    @cached_property
    def survival(self) -> Piecewise:
        if self._table is not None:
            return self._table
        edges = self._backlog.edges
        edges = merged(edges[:: 1 + len(edges) // 300], edges[-1:], self.atoms())
        area = self.tol / 1e4 * self._traffic.scale
        return fit(self._rows, edges, height=self.tol / 10, area=area, most=1000)

    def lst(self, s: Array) -> Array:
        curve = self.survival
        with np.errstate(over="ignore"):
            weights = np.abs(s[:, None]) * np.exp(-s.real[:, None] * curve.edges[:-1])
        error = (np.minimum(weights * curve.widths, 2) @ curve.misfit().max(axis=0)).max()
        warn_accuracy(f"the transform of the {self.quantity}", float(error), 10 * self.tol)
        return super().lst(s)
