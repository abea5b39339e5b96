"""Distributions on the whole numbers."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from semiq._basics import limits
from semiq._basics.errors import ModelError
from semiq._basics.types import Array, Values
from semiq._basics.vectorised import elementwise, on_orders
from semiq._numerics.estimate import EPSILON, Estimate, finite_size
from semiq._numerics.tolerances import FOUR_DIGITS, MOMENT, QUANTILE, SMALL_PART, UNDERFLOW
from semiq.results._base import Distribution
from semiq.results._quantities import Judged, Quantities
from semiq.results._tables import CountSolution, from_logarithms


class CountDistribution(Distribution[CountSolution]):
    """The distribution of a count."""

    _NUMBERS = (
        *Distribution._NUMBERS,
        *("pmf", "logpmf", "pgf", "factorial_moment", "log_factorial_moment", "kl_divergence"),
    )

    def pmf(self, k: ArrayLike) -> Values:
        """P(X = k)."""
        return elementwise(self._asking("a probability", Quantities.pmf), k, "k")

    def logpmf(self, k: ArrayLike) -> Values:
        """log P(X = k)."""
        return elementwise(self._asking("a log probability", _logpmf), k, "k")

    def _invert(self, uniforms: Array) -> Array:
        counts = super()._invert(uniforms)
        return counts.astype(np.int64) if counts.max(initial=0) < 2**63 else counts

    def pgf(self, z: ArrayLike) -> Values:
        """E z^X, for real or complex z."""
        return self._transform("pgf", z, "z")

    def log_factorial_moment(self, n: ArrayLike) -> Values:
        """The logarithm of `factorial_moment`, which does not overflow."""
        ask = self._asking("a log factorial moment", _log_factorial_moments)
        return on_orders(ask, n, limits.MOMENT_ORDER)

    def factorial_moment(self, n: ArrayLike) -> Values:
        """E[X (X-1) ... (X-n+1)]."""
        ask = self._asking("a factorial moment", factorial_moments)
        return on_orders(ask, n, limits.MOMENT_ORDER)

    def kl_divergence(self, other: CountDistribution) -> float:
        """The Kullback-Leibler distance Σ p log(p / q), with p from this result and q from `other`.

        It is infinite where `other` gives no probability to counts that are possible here.
        """
        if not isinstance(other, CountDistribution):
            raise ModelError(f"other must be the distribution of a count, but is {other!r}")
        theirs = other._quantities
        return float(self._answer("the divergence", lambda ours: _divergence(ours, theirs)))


def _logpmf(of: Quantities, k: Array) -> Judged:
    assert isinstance(of.solution, CountSolution)
    possible = (k >= 0) & (k < np.inf) & (k == np.floor(k))
    if (logs := of.solution.log_pmf(np.where(possible, k, 0))) is None:
        return of.logpmf(k)
    with np.errstate(divide="ignore"):
        logs = np.logaddexp.reduce(logs + np.log(of.mix.weights), axis=1)
    logs = np.where(possible, logs, -np.inf)
    # The terms of a Poisson logarithm are as large as k log k.
    error = 8 * EPSILON * (finite_size(logs) + special.gammaln(np.where(possible, k, 0) + 2))
    error = error * (logs > -np.inf)
    return Estimate(logs, error, of.solution.chances.stop), of.log_allowance(logs)


def _mixed_logarithms(of: Quantities, orders: Array) -> tuple[Estimate, Array]:
    """The logarithms of the factorial moments, of their errors, and of the errors allowed."""
    solution = of.solution
    assert isinstance(solution, CountSolution)
    logs, errors, sizes = (
        np.zeros(len(orders)),
        np.full(len(orders), -np.inf),
        np.zeros(len(orders)),
    )
    if not (used := orders > 0).any():
        return Estimate(logs, errors), sizes
    columns = solution.log_factorial_moments(orders[used])

    def mixed(logs: Array, weights: Array) -> Array:
        return np.logaddexp.reduce(logs[:, weights > 0] + np.log(weights[weights > 0]), axis=1)

    finite = np.where(columns.value < np.inf, columns.value, -np.inf)
    logs[used], errors[used] = (
        mixed(part, of.mix.weights) for part in columns.mapped(np.array)[:2]
    )
    if of.mix.doubts is not None:
        errors[used] = np.logaddexp(errors[used], mixed(finite, of.mix.doubts + UNDERFLOW))
    sizes[used] = math.log(SMALL_PART) + mixed(finite, solution.weights[solution.weights > 0])
    sizes = np.maximum(sizes, np.where(logs < np.inf, logs, -np.inf))
    errors[logs == np.inf] = -np.inf
    return Estimate(logs, errors, columns.stop), sizes + math.log(MOMENT * of.tol)


def factorial_moments(of: Quantities, orders: Array) -> Judged:
    logs, allowed = _mixed_logarithms(of, orders)
    return from_logarithms(logs), np.exp(np.clip(allowed, math.log(UNDERFLOW), 700))


def _log_factorial_moments(of: Quantities, orders: Array) -> Judged:
    logs, allowed = _mixed_logarithms(of, orders)
    unit = np.where(np.isfinite(logs.value), logs.value, np.maximum(allowed, logs.error))
    with np.errstate(invalid="ignore", over="ignore"):
        error, allowed = (np.nan_to_num(np.exp(part - unit)) for part in (logs.error, allowed))
    return Estimate(logs.value, error, logs.stop), allowed


def _divergence(ours: Quantities, theirs: Quantities) -> Judged:
    counts = ours.reader.rule(np.ones_like, np.empty(0), 0.0).nodes
    own = ours.reader.mass(counts)
    # Counts too faint to resolve here add no more than their errors.
    counts, own = counts[own.value > own.error], own.mapped(lambda p: p[own.value > own.error])
    logs = _logpmf(theirs, counts)[0]
    p, allowed = own.value, QUANTILE * ours.tol
    if (lost := np.isinf(logs.error) | np.isinf(logs.value)).any():
        if (logs.errors[lost] == 0).any():
            return Estimate(math.inf, 0.0), allowed
        if p[lost].sum() > max(ours.reader.accuracy.error, ours.tol):
            return Estimate(math.inf, math.inf, logs.stop), allowed
    p, errors, logs = p[~lost], own.errors[~lost], logs.mapped(lambda part: part[~lost])
    ratios, q = np.log(p) - logs.value, np.exp(logs.value)
    # Terms p log(p/q) - p + q are never negative, so close laws lose nothing to cancellation.
    value = max(float((p * ratios - p + q).sum()), 0) + max(1 - q.sum(), 0)
    by_parts = ours.reader.accuracy.error * np.abs(np.diff(ratios)).sum()
    found = Estimate(value, min(errors @ np.abs(ratios), by_parts), own.stop)
    found = found.widened(np.abs(p - q) @ logs.error, logs.stop)
    return found, allowed + 10 * FOUR_DIGITS * value
