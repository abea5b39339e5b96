"""The laws that follow from the backlog W: the sojourn max(B, W), W itself, and (W - B)⁺."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import merged
from semiq._numerics.estimate import EPSILON, Estimate, Stop, finite_size, is_within
from semiq._numerics.piecewise import ORDER, Piecewise, fit, gauss_nodes, power_law
from semiq._numerics.terms import Terms
from semiq._numerics.tolerances import MOMENT, SHARP_DOWN_TO
from semiq.kernels._backend import active
from semiq.models._engine.lattice import Lattice
from semiq.models._engine.methods import Cost, choose
from semiq.models._resequencing._problem import FLOOR, ResequencingProblem
from semiq.models._resequencing.methods import METHODS
from semiq.models._resequencing.methods._backlog import MANY_PANELS, Backlog
from semiq.models._resequencing.methods.lattice import LatticeRecursion
from semiq.models._resequencing.methods.rounding import Rounding
from semiq.results._curve_reader import ContinuousSolution
from semiq.results._curves import NARROW, cancellation
from semiq.results._solution import variance_from

_UNHEARD_OF = 1e-40  # a probability that leaves no trace in a variance or a transform
# A later method is not tried once the error is as small as it could make it: rounding errors allow
# no less than the first, a lattice of a million steps the second, and panels that cannot follow the
# atoms the third.
_ROUNDING_FLOOR, _LATTICE_FLOOR, _ATOMS_FLOOR = 1e-11, 1e-7, 1e-4


def _is_futile(method: str, cost: Cost, best: Backlog) -> bool:
    if method == Rounding.method:
        return best.error <= _LATTICE_FLOOR
    return best.error <= (_ATOMS_FLOOR if isinstance(best, Rounding) else _ROUNDING_FLOOR)


def _solve(problem: ResequencingProblem) -> Backlog:
    """A method that misses the tolerance gives way to the next."""
    choice = choose(METHODS, problem)
    return choice.best(lambda backlog: backlog, lambda found: found.error, problem.tol, _is_futile)


class _FromBacklog(ContinuousSolution):
    """`slack` is an error in the laws that the solver was given."""

    def __init__(self, problem: ResequencingProblem, slack: float = 0.0):
        self._problem, self._traffic, self._slack = problem, problem.traffic, slack
        environment = problem.traffic.whole.environment
        self.states, self.tol = environment.states, problem.tol
        self.chances = Estimate.rounded(environment.stationary)

    def with_tol(self, tol: float) -> _FromBacklog:
        return type(self)(self._problem.asking(tol=tol), self._slack)

    @property
    def _backlog(self) -> Backlog:
        return self._problem.shared(_solve)

    @property
    def method(self) -> str:  # type: ignore[override]
        return self._backlog.method

    def accuracy(self) -> Estimate:
        backlog = self._backlog
        return Estimate(0.0, backlog.error, backlog.stop).widened(self._slack, Stop.TAIL)

    def relative_error(self) -> float:
        return self._backlog.relative_error

    def sf_errors(self, x: Array, tails: Array) -> Array | float:
        return self._backlog.tail_errors(x, tails) + self._slack

    def negligible(self, orders: Array | int) -> Array:
        with np.errstate(over="ignore"):
            return SHARP_DOWN_TO * finite_size(self._traffic.scale ** np.asarray(orders, float))

    @property
    def ripples(self) -> bool:
        return self._backlog.ripples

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

    def beyond(self, order: int, start: Array) -> Estimate:
        """A heavy tail there is a power, and the same for every state and quantity."""
        values, error = self._power_tail(order, start)
        if self._is_infinite(order):
            values, error = np.full(len(start), math.inf), 0.0
        return Estimate(np.outer(values, np.ones(self._traffic.size)), error, Stop.TAIL)

    def _power_tail(self, order: int, start: Array) -> tuple[Array, float]:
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

    def moments(self, orders: Array) -> Estimate:
        return Estimate.joined([self._moment(order) for order in orders.tolist()], np.array)

    @cached_property
    def _moments(self) -> dict[int, Estimate]:
        return {}

    def _moment(self, order: int) -> Estimate:
        if self._is_infinite(order):
            return Estimate(np.full(self._traffic.size, math.inf), 0.0)
        if order not in self._moments:
            beyond = self.beyond(order, np.zeros(1))
            with np.errstate(over="ignore", invalid="ignore"):
                moment = self._body_moment(order) + beyond.value[0]
                found = Estimate(moment, self._body_error(order), self.accuracy().stop)
            found = found.widened(beyond.error, beyond.stop)
            found = found.widened(4 * EPSILON * order * finite_size(moment), Stop.ROUNDING)
            overflow = Estimate(math.inf, math.inf, Stop.OVERFLOW)
            self._moments[order] = found.replaced(~np.isfinite(moment), overflow)
        return self._moments[order]

    @abstractmethod
    def _body_error(self, order: int) -> Array: ...

    def _ends(self, ends: Any) -> Estimate:
        """The support, from ends that are differences of service and interarrival times."""
        finite = finite_size(self._traffic.service_ranges).max()
        return Estimate(
            np.array(ends),
            np.where(np.isinf(ends), 0, 4 * EPSILON * finite * np.sign(ends)),
            Stop.ROUNDING,
        )

    @property
    def _start(self) -> Array:
        """By column, a value with no probability to speak of below it."""
        return self.support().value[0]

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        mean = self._moment(1)
        variance = variance_from(mean, self._moment(2))
        is_narrow = cancellation(mean.value, variance.value - variance.errors) > NARROW
        if is_narrow and not is_within(variance, MOMENT * self.tol * variance.value):
            return self.centred(mean, variance, self._start)
        return mean, variance

    def lst(self, s: Array) -> Estimate:
        if s.real.min() < 0 and self._traffic.longest == math.inf:
            raise ModelError(f"s must have a real part of at least 0, but has {s.real.min():g}")
        return self.transform_from(self._start, s)


class _Pointwise(_FromBacklog):
    """A tail that depends on the backlog's at the same time alone."""

    @abstractmethod
    def _from_tails(self, tails: Array, t: Array) -> Array:
        """Of shape (states, len(t))."""

    def _rows(self, x: Array) -> Array:
        return self._from_tails(self._backlog.tails(x), x)

    def sf(self, x: Array) -> Array:
        return self._rows(self._backlog.settled(x)).T

    def cdf(self, x: Array) -> Estimate:
        t = self._backlog.settled(x)
        if (tails := self._backlog.rough_tails(t)) is None:
            return super().cdf(x)
        return self.accuracy()._replace(value=1 - self._from_tails(tails, t).T)

    @cached_property
    def survival(self) -> Piecewise:
        return self._backlog.fitted(self._rows)

    def _body_moment(self, order: int) -> Array:
        return self.survival.power_integral(order)

    def _body_error(self, order: int) -> Array:
        return self.survival_errors.power_integral(order)


class Sojourn(_Pointwise):
    """Given the state entered."""

    quantity = "sojourn time"

    @property
    def may_have_atoms(self) -> bool:
        """A sojourn is some customer's service time, less the time since that one came."""
        return any(len(law._atoms()[0]) for law in self._traffic.services)

    def support(self) -> Estimate:
        traffic = self._traffic
        by_kind = np.maximum(traffic.service_ranges, traffic.backlog_ranges[:, traffic.channel])
        return self._ends([traffic.by_state(by_kind[k], bool(k)) for k in (0, 1)])

    @property
    def _start(self) -> Array:
        """A sojourn is never shorter than the service."""
        traffic = self._traffic
        shortest = np.array([law.ppf(_UNHEARD_OF) for law in traffic.services])[traffic.service]
        return np.maximum(super()._start, traffic.by_state(shortest, greatest=False))

    def _rows(self, x: Array) -> Array:
        known = self._backlog.sojourn
        return super()._rows(x) if known is None else known(x)

    def _from_tails(self, tails: Array, t: Array) -> Array:
        return self._traffic.sojourn_tails(tails, t)


class RemainingSojourn(_Pointwise):
    """Given the state left: (4.2)."""

    quantity = "remaining sojourn time"

    def support(self) -> Estimate:
        traffic = self._traffic
        (least, most), own = (
            traffic.backlog_ranges,
            traffic.reads == np.arange(traffic.size)[:, None],
        )
        return self._ends(
            [np.where(own, least, np.inf).min(axis=1), np.where(own, most, 0).max(axis=1)]
        )

    def _from_tails(self, tails: Array, t: Array) -> Array:
        traffic = self._traffic
        joint = np.eye(traffic.size)[:, traffic.reads] * np.bincount(
            traffic.channel, traffic.shares
        )
        return joint / joint.sum(axis=1, keepdims=True) @ tails


class Delay(_FromBacklog):
    """Given the state entered: P(W - B > x) = Σ back · E v(x + B)."""

    quantity = "resequencing delay"

    def support(self) -> Estimate:
        traffic = self._traffic
        by_kind = traffic.backlog_ranges[:, traffic.channel] - traffic.service_ranges[::-1]
        return self._ends([traffic.by_state(by_kind[k].clip(0), bool(k)) for k in (0, 1)])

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
        if self._table is not None:
            return self._table.power_integral(order)
        return self._against_service(self._backlog.curve, order)

    @cached_property
    def _curve_errors(self) -> Piecewise:
        return self.errors_of(self._backlog.curve)

    def _body_error(self, order: int) -> Array:
        return self._against_service(self._curve_errors, order)

    def _against_service(self, curve: Piecewise, order: int) -> Array:
        traffic, backlog = self._traffic, self._backlog
        weights = backlog.fitted(lambda t: np.array([law._cdf(t) for law in traffic.services]))
        for k in range(2, order + 1):
            weights = Piecewise(weights.edges, k * weights.antiderivative().coefficients)
        edges = np.union1d(weights.edges, curve.edges)
        count = (weights.coefficients.shape[-1] + curve.coefficients.shape[-1]) // 2
        total = np.zeros(len(traffic.channel))
        for first in range(0, len(edges) - 1, MANY_PANELS):
            some = edges[first : first + MANY_PANELS + 1]
            t, masses = (part.ravel() for part in gauss_nodes(some[:-1], some[1:], count))
            total += ((curve(t) * masses) @ weights(t).T)[traffic.channel, traffic.service]
        return total.clip(0) @ traffic.back

    def stop_loss(self, x: Array) -> Estimate:
        value, error = (
            self._shifted(curve.antiderivative(from_right=True), x)
            for curve in (self._backlog.curve, self._curve_errors)
        )
        beyond = self.beyond(1, x)
        body = Estimate(value + beyond.value, np.abs(error), self.accuracy().stop)
        return body.widened(beyond.error, beyond.stop)

    @cached_property
    def survival(self) -> Piecewise:
        if self._table is not None:
            return self._table
        edges = self._backlog.edges
        edges = merged(edges[:: 1 + len(edges) // 300], edges[-1:], self.atoms())
        area = self.tol / 1e4 * self._traffic.scale
        return fit(self._rows, edges, height=self.tol / 10, area=area, most=1000)
