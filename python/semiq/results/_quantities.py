"""Each number that a result gives, with its error and the error that `tol` allows it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import EPSILON, Estimate, Stop, finite_size, is_within, largest
from semiq._numerics.tolerances import (
    FOUR_DIGITS,
    MOMENT,
    QUANTILE,
    SHARP_DOWN_TO,
    SMALL_PART,
    UNDERFLOW,
    half_digits,
)
from semiq.results._expectation import expectation, unseen
from semiq.results._solution import Mix, Reader, Solution

# An estimate, and the error that each of its entries is allowed.
Judged: TypeAlias = tuple[Estimate, Any]

_RESOLVED_LEVEL = 1e-3  # a tail known to this share of itself gives a discrete law's quantile
_DEEP_TAIL = 1e-14  # far enough for a high power, and well within what sharp tails reach
_SAME_VALUE = 1e-10  # ends of a support this close, in proportion, differ by rounding alone
_AT_BOUND = 4 * EPSILON  # an atom that misses a bound by this share, by rounding, lies on it


class Quantities:
    """For one state of a solution or for all. `tol` is the user's, and may not be the solver's."""

    def __init__(self, solution: Solution, state: int | None, tol: float):
        self._by_state, self._state, self.tol = solution, state, tol
        self.solution = solution.overall if state is None else solution
        self.mix = Mix(self.solution.chances, state)
        self._finer: dict[float, Quantities] = {}

    @cached_property
    def reader(self) -> Reader:
        return self.solution.reader(self.mix)

    def finer(self, tol: float) -> Quantities | None:
        """The same from a solution with this tolerance, if there is one."""
        if tol not in self._finer:
            solution = self._by_state.finer(tol)
            if solution is None or (self._state is not None and not solution.weights[self._state]):
                return None
            self._finer[tol] = Quantities(solution, self._state, self.tol)
        return self._finer[tol]

    def state_probabilities(self) -> Judged:
        if self._state is not None:
            return Estimate(np.eye(1, len(self.solution.states), self._state)[0], 0.0), self.tol
        chances = self._by_state.chances
        return chances._replace(error=np.fmin(chances.error, 1)), self.tol

    def accuracy(self) -> Judged:
        return self.reader.accuracy, self.tol

    def cdf(self, x: Array) -> Judged:
        return self.reader.cdf(x), self.tol

    def sf(self, x: Array) -> Judged:
        found = self.reader.sf(x)
        if not self.solution.promises_small_tails:
            return found, self.tol
        share = max(FOUR_DIGITS, 1e4 * self.tol)
        return found, np.minimum(share * np.maximum(found.value, SHARP_DOWN_TO), self.tol)

    def pmf(self, k: Array) -> Judged:
        return self.reader.mass(k), self.tol

    def pdf(self, x: Array) -> Judged:
        density = self.reader.density(x)
        typical = 1 / self.reader.scale if self.reader.scale else 0
        return density, half_digits(self.tol) * np.maximum(finite_size(density.value), typical)

    def logcdf(self, x: Array) -> Judged:
        is_before = np.less if self.solution.may_have_atoms else np.less_equal
        return self._logarithm(self.reader.cdf, self.reader.sf, x, lambda low, _: is_before(x, low))

    def logsf(self, x: Array) -> Judged:
        return self._logarithm(self.reader.sf, self.reader.cdf, x, lambda _, high: x >= high)

    def logpmf(self, k: Array) -> Judged:
        return self._logarithm(self.reader.mass, None, k, lambda low, high: (k < low) | (k > high))

    def _logarithm(
        self,
        probability: Callable[[Array], Estimate],
        complement: Callable[[Array], Estimate] | None,
        x: Array,
        is_impossible: Callable[[float, float], Array],
    ) -> Judged:
        """`is_impossible` says from the ends of the support where the probability is exactly 0."""
        found = probability(x)
        if (faint := (found.value <= found.error) & (found.errors > 0)).any():
            ends = self._support
            outside = is_impossible(ends.value[0] - ends.error[0], ends.value[1] + ends.error[1])
            found = found.replaced(faint & outside, Estimate(0.0, 0.0, found.stop))
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(found.value)
            error = -np.log1p(-np.minimum(np.where(found.errors, found.error / found.value, 0), 1))
        if complement is not None and (large := found.value > 0.5).any():
            rest = complement(x[large])
            logs[large], error[large] = np.log1p(-rest.value), np.minimum(2 * rest.error, 1)
        error = error + 2 * EPSILON * finite_size(logs)
        return Estimate(logs, error, found.stop), self.log_allowance(logs)

    def log_allowance(self, logs: Array) -> Array:
        return half_digits(self.tol) * np.maximum(finite_size(logs), 1)

    @cached_property
    def _support(self) -> Estimate:
        ends = self._by_state.support()
        used = np.flatnonzero(Mix(self._by_state.chances, self._state).weights)
        columns = used[[ends.value[0, used].argmin(), ends.value[1, used].argmax()]]
        found = Estimate(ends.value[[0, 1], columns], ends.errors[:, used].max(axis=1), ends.stop)
        if self._state is None and self._by_state.hides_states:
            low, high = found.value
            return found.widened(np.array([low, math.inf if high < math.inf else 0]), Stop.ROUNDING)
        return found

    def support(self) -> Judged:
        return self._support, QUANTILE * self.tol * finite_size(self._support.value).max()

    def _fixed_value(self) -> float | None:
        """The value that is always taken, if there is one."""
        (low, high), errors = self._support.value, self._support.error
        return float(high) if high - low + errors.sum() <= _SAME_VALUE * low else None

    def _size(self, columns: Array, mixed: Array) -> Array:
        """What the error of a moment or a transform is a share of."""
        size = np.maximum(finite_size(mixed), UNDERFLOW)
        if self._state is None:
            return size
        weights = self.solution.weights
        return np.maximum(size, SMALL_PART * finite_size(columns) @ weights[weights > 0])

    def moments(self, orders: Array) -> Judged:
        if not (positive := np.count_nonzero(orders)):
            return Estimate(np.ones(len(orders)), 0.0), 0.0
        has_zero = positive < len(orders)
        asked = np.where(orders > 0, orders, orders.max()) if has_zero else orders
        found = self.mix(columns := self.solution.moments(asked))
        if has_zero:
            found = found.replaced(orders == 0, Estimate(1.0, 0.0))
        if np.count_nonzero(found.value <= found.error) and self._fixed_value() == 0:
            found = Estimate((orders == 0).astype(float), 0.0)
        size = np.maximum(self._size(columns.value, found.value), self.solution.negligible(orders))
        return found, MOMENT * self.tol * size

    def variance(self) -> Judged:
        means, variances = self.solution.mean_and_variance()
        found, mean = self.mix(variances), self.mix.values(means.value)
        if self._state is None and len(means.value) > 1 and math.isfinite(found.value):
            apart = means.value - mean
            slack = means.errors + EPSILON * np.abs(means.value)
            between = self.mix(Estimate(apart**2, (2 * np.abs(apart) + slack) * slack, means.stop))
            found = found.plus(between)
        if found.value <= found.error and self._fixed_value() is not None:
            found = Estimate(0.0, 0.0)
        size = self._size(variances.value, found.value)
        if mean <= self.solution.negligible(1):
            size = max(size, self.solution.negligible(2))
        return found, MOMENT * self.tol * size

    def deviation(self) -> Judged:
        variance, allowed = self.variance()
        value = math.sqrt(variance.value)

        def root(error: float) -> float:
            return (
                min(error / value, math.sqrt(error)) if 0 < value < math.inf else math.sqrt(error)
            )

        return Estimate(value, root(variance.error), variance.stop), root(allowed)

    def shape(self, order: int) -> Judged:
        """The skewness for order 3, and the excess kurtosis for 4."""
        variance = self.variance()[0]
        if not 0 < variance.value < math.inf:
            return Estimate(math.nan, math.inf if variance.error else 0.0, variance.stop), 0.0
        raw = self.moments(np.arange(order + 1))[0]
        if math.isinf(raw.value[-1]):
            return Estimate(math.inf, raw.errors[-1], raw.stop), 0.0
        mean, unit = raw.value[1], variance.value ** (order / 2)
        weights = np.array([math.comb(order, k) * (-mean) ** (order - k) for k in range(order + 1)])
        slip = order * raw.errors[1] * raw.value[order - 1] * 2 ** (order - 1)
        error = np.abs(weights) @ (raw.errors + 4 * EPSILON * raw.value) + slip
        central = Estimate(weights @ raw.value, error, raw.stop)
        if error > half_digits(self.tol) * unit / 2:  # the raw moments cancel: sum over the law
            ends = self._support.value * (1 + _SAME_VALUE * np.array([-1, 1]))
            summed = self.expect(lambda x: (x - mean) ** order, ends, False)[0]
            slip = order * raw.errors[1] * abs(summed.value) / math.sqrt(variance.value)
            central = central.or_better(
                summed.widened(slip + raw.errors[1] * unit / mean, raw.stop)
            )
        value = central.value / unit
        found = Estimate(value - 3 * (order == 4), central.error / unit, central.stop)
        found = found.widened(
            order / 2 * abs(value) * variance.error / variance.value, variance.stop
        )
        return found, half_digits(self.tol) * max(abs(value), 1)

    def transform(self, method: str, points: Array) -> Judged:
        """One that turns in the complex plane, or changes sign, is held to its bound of 1."""
        columns = getattr(self.solution, method)(points)
        found = self.mix(columns)
        turns = (points.imag != 0) | ((points.real < 0) & (method == "pgf"))
        size = np.maximum(self._size(columns.value, found.value), turns)
        if not np.iscomplexobj(points):
            found = found._replace(value=found.value.real)
        return found, MOMENT * self.tol * size

    def _quantiles(self, below: Array, above: Array) -> tuple[Estimate, Array]:
        """With the error of the tail at each."""
        if np.count_nonzero(inner := np.minimum(below, above) > 0) == len(inner):
            return self.reader.quantiles(below, above)
        value, error, doubt = np.zeros((3, len(inner)))
        stop = Stop.CONVERGED
        if inner.any():
            found, doubt[inner] = self.reader.quantiles(below[inner], above[inner])
            value[inner], error[inner], stop = found
        found = Estimate(value, error, stop)
        if (above == 0).any():
            found = found.replaced(above == 0, self._support.mapped(lambda ends: ends[1]))
        return found, doubt

    def quantiles(self, below: Array, above: Array) -> Judged:
        found, doubt = self._quantiles(below, above)
        allowed = QUANTILE * self.tol * finite_size(found.value)
        if is_within(found, allowed):
            return found, allowed
        if np.isinf(found.error).any() or not self.reader.is_discrete:
            found = found.replaced(found.errors > allowed, self._within_support(found))
        if not (inner := (below > 0) & (above > 0)).any():
            return found, allowed
        if self.reader.is_discrete:
            # Such a quantile jumps with its level, so it is the level that is held to `tol`.
            resolved = doubt <= np.minimum(_RESOLVED_LEVEL * np.minimum(below, above), self.tol)
            return found, np.where(resolved & inner, np.inf, allowed)
        if found.stop is Stop.ROUNDING:
            found = found._replace(stop=Stop.FLAT)
        return found, np.maximum(allowed, QUANTILE * self.tol * self.reader.scale)

    def _within_support(self, quantiles: Estimate) -> Estimate:
        """The support may end what the error of the tail does not."""
        low, high = np.maximum(self._support.value + [-1, 1] * self._support.errors, 0)
        value = np.clip(quantiles.value, low, high)
        room = np.maximum(high - finite_size(value), finite_size(value) - low)
        return Estimate(value, np.minimum(quantiles.error, room), quantiles.stop)

    def tvar(self, q: Array) -> Judged:
        if np.count_nonzero(inner := q < 1) == len(q):
            return self._tvar_below_one(q)
        value, error, stop = self._support.mapped(lambda ends: np.full(len(q), ends[1]))
        if inner.any():
            value[inner], error[inner], stop = self._tvar_below_one(q[inner])[0]
        return Estimate(value, error, stop), self._tvar_allowance(value)

    def _tvar_below_one(self, q: Array) -> Judged:
        """x + E (X - x)⁺ / (1 - q) is least at the quantile, so an error in x hardly counts."""
        tails = 1 - q
        (x, shift, stop), doubt = self._quantiles(q, tails)
        # Its slope is the tail's distance from the level: small, but where the search left off.
        slip = np.where(doubt > 0, shift, 0.0) * np.minimum(2 * doubt / tails, 1.0)
        slip += np.minimum(shift, (self.tol + _SAME_VALUE) * x) + 4 * EPSILON * x

        def from_premium(premium: Estimate) -> Estimate:
            whole = Estimate(x + premium.value / tails, premium.error / tails, premium.stop)
            return whole.widened(slip, stop)

        found, least = Estimate(x, math.inf, stop), 1 - largest(q)
        if np.count_nonzero(q):
            found = from_premium(premium := self.reader.stop_loss(x, least))
            found = found._replace(error=np.where(np.isinf(premium.value), 0.0, found.error))
        if is_within(found, allowed := self._tvar_allowance(found.value)):
            return found, allowed
        premium = self.moments(np.array([1]))[0]  # a heavy tail is known best through the mean
        if math.isinf(premium.value[0]):
            return Estimate(np.full(len(q), math.inf), 0.0), allowed
        if x.any():
            limited = self.reader.limited_mean(x, least)
            premium = premium._replace(value=np.maximum(premium.value - limited.value, 0))
            premium = premium.widened(limited.error, limited.stop)
        found = found.or_better(from_premium(premium))
        return found, self._tvar_allowance(found.value)

    def _tvar_allowance(self, values: Array) -> Array:
        return QUANTILE * self.tol * np.maximum(finite_size(values), self.solution.negligible(1))

    def expect(self, function: Callable[[Array], Array], ends: Array, conditional: bool) -> Judged:
        low, high = ends * (1 + np.sign(ends) * [-_AT_BOUND, _AT_BOUND])

        def within(x: Array, inner: Callable[[Array], Array] = function) -> Array:
            inside = (x >= low) & (x <= high)
            values = inner(x[inside]) if inside.any() else np.empty(0)
            padded = np.zeros(len(x), values.dtype)
            padded[inside] = values
            return padded

        def down_to(tail: float) -> Judged:
            rule = self.reader.rule(within, ends, tail)
            is_whole = min(high, self._support.value[1]) <= rule.nodes[-1] * (
                1 + QUANTILE * self.tol
            )
            found, size = expectation(rule, within(rule.nodes), is_whole)
            if not (size or is_whole):
                found = found.widened(unseen(rule, within, ends), Stop.TAIL)
            if not conditional:
                return found, QUANTILE * self.tol * size
            ones = within(rule.nodes, np.ones_like)
            chance, _ = expectation(rule._replace(misfit=0.0), ones, is_whole)
            if not chance.value > 0:
                return Estimate(math.nan, math.inf, chance.stop), 0.0
            found, size = found.mapped(lambda value: value / chance.value), size / chance.value
            found = found.widened(size * chance.error / chance.value, chance.stop)
            return found, QUANTILE * self.tol * size

        # Far tails may take a solve of their own, which most functions do not need.
        judged = down_to(1.0)
        judged = judged if is_within(*judged) else down_to(_DEEP_TAIL)
        if conditional and np.isnan(judged[0].value):
            raise ModelError(
                "no probability was found between lb and ub, so nothing can be given it"
            )
        return judged
