"""Distributions on the whole numbers."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from semiq import _limits
from semiq._errors import AccuracyWarning, ModelError, warn, warn_accuracy
from semiq._lazy import cached_property
from semiq._types import Array, Values
from semiq._vectorised import elementwise, on_orders
from semiq.results._base import Distribution, Solution

SHARP_DOWN_TO = 1e-20
_SLACK = 1e-13  # so that rounding does not push a quantile past a level that the cdf meets exactly


@dataclass(frozen=True, eq=False)
class CountTable:
    """P(X = first + k | state) at `pmf[k, column]`; the counts left out are negligible."""

    first: int
    pmf: Array
    error: Array | float  # of any probability or sum of them, by column
    sharp: bool = False  # whether probabilities down to 1e-20 have four digits of their own


class CountSolution(Solution):
    """A solver's answer for a count. Moments and transforms default to sums over the table."""

    largest: float = math.inf

    @cached_property
    def table(self) -> CountTable:
        return self.tabulate()

    @abstractmethod
    def tabulate(self) -> CountTable: ...

    def sharpened(self, mix: Array) -> CountTable | None:
        """A sharp table, with one column, for this mixture of states, if the solver has one."""
        return None

    def log_pmf(self, counts: Array) -> Array | None:
        """log P(X = count | state), for a solver that knows it beyond the range of doubles."""
        return None

    def _counts(self) -> Array:
        return self.table.first + np.arange(len(self.table.pmf), dtype=float)

    def log_factorial_moments(self, orders: Array) -> Array:
        """log E[X (X-1) ... (X-n+1) | state] for whole n ≥ 1, of shape (orders, columns)."""
        counts = self._counts()[:, None]
        with np.errstate(divide="ignore"):
            logs = np.log(self.table.pmf) + special.gammaln(counts + 1)
            lower = (special.gammaln(np.maximum(counts + 1 - n, 0)) for n in orders)
            return np.array([special.logsumexp(logs - part, axis=0) for part in lower])

    def _mean(self) -> Array:
        return np.exp(self.log_factorial_moments(np.ones(1, np.int64))[0])

    def moments(self, orders: Array) -> Array:
        if orders.max() == 1:
            return np.tile(self._mean(), (len(orders), 1))
        # E Xⁿ = Σ_k S(n, k) E[(X)_k], with Stirling's numbers of the second kind as logarithms.
        steps = np.arange(1, orders.max() + 1)
        factorial = self.log_factorial_moments(steps)
        stirling, logs = np.zeros(1), np.empty((len(orders), factorial.shape[1]))
        for n in steps:
            if (orders == n).any():
                logs[orders == n] = np.logaddexp.reduce(stirling[:, None] + factorial[:n], axis=0)
            grown = np.logaddexp(np.log(steps[1:n]) + stirling[1:], stirling[:-1])
            stirling = np.concatenate([[0], grown, [0]])
        with np.errstate(over="ignore"):
            return np.exp(logs)

    def pgf(self, z: Array) -> Array:
        """E[z^X | state], of shape (len(z), columns)."""
        pmf, counts = self.table.pmf, self._counts()
        return np.array([point**counts @ pmf for point in z]).reshape(len(z), pmf.shape[1])

    def lst(self, s: Array) -> Array:
        return self.pgf(np.exp(-s))


class _Column:
    """One pmf with its running sums, padded so that clipped indices give the right limits."""

    def __init__(self, first: int, pmf: Array, error: float, sharp: bool):
        self.first, self.error, self.sharp = first, error, sharp
        self.pmf = np.zeros(len(pmf) + 2)
        self.pmf[1:-1] = pmf

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        below = np.minimum(np.cumsum(self.pmf), 1)
        above = np.minimum(np.append(np.cumsum(self.pmf[:0:-1])[::-1], 0), 1)
        # Each sum is taken from the end that it is small at.
        low = below < above
        cdf = np.maximum.accumulate(np.where(low, below, 1 - above))
        return cdf, np.minimum.accumulate(np.where(low, 1 - below, above))

    @property
    def cdf(self) -> Array:
        return self._sums[0]

    @property
    def sf(self) -> Array:
        return self._sums[1]

    def index(self, x: Array) -> Array:
        return np.minimum(np.maximum(x - (self.first - 1), 0), len(self.pmf) - 1).astype(np.intp)

    def quantiles(self, below: Array, above: Array) -> Array:
        lower = np.searchsorted(self.cdf, np.maximum(below * (1 - _SLACK), 5e-324))
        upper = np.searchsorted(-self.sf, -above * (1 + _SLACK))
        return np.where(below <= above, lower, upper) + (self.first - 1.0)


class CountDistribution(Distribution[CountSolution]):
    """The distribution of a count."""

    @cached_property
    def _coarse(self) -> _Column:
        table = self._solution.table
        error = self._blend(table.error) if isinstance(table.error, np.ndarray) else table.error
        return _Column(table.first, self._blend(table.pmf), float(error), table.sharp)

    @cached_property
    def _fine(self) -> _Column:
        table = self._solution.sharpened(self._mix)
        if table is None:
            return self._coarse
        return _Column(table.first, table.pmf[:, 0], self._error, table.sharp)

    @property
    def _error(self) -> float:
        return self._coarse.error

    def _column(self, smallest: Callable[[_Column], Array]) -> _Column:
        """The table to read, given the probabilities that the question turns on."""
        solution, coarse = self._solution, self._coarse
        warn_accuracy(f"the {solution.quantity}", coarse.error, solution.tol, solution.shortfall)
        if coarse.sharp or not (smallest(coarse) < 1e5 * coarse.error).any():
            return coarse
        return self._fine

    def _read(self, name: str, x: Array) -> Array:
        def look_up(column: _Column) -> Array:
            return getattr(column, name)[column.index(x)]

        return look_up(self._column(lambda column: look_up(column)[(x >= 0) & (x < np.inf)]))

    def pmf(self, k: ArrayLike) -> Values:
        """P(X = k)."""
        return elementwise(lambda k: self._read("pmf", k) * (k == np.floor(k)), k, "k")

    def _cdf(self, x: Array) -> Array:
        return self._read("cdf", np.floor(x))

    def _sf(self, x: Array) -> Array:
        return self._read("sf", np.floor(x))

    def _quantiles(self, below: Array, above: Array) -> Array:
        tails = np.minimum(below, above)
        tails = tails[tails > 0]
        column = self._column(lambda _: tails)
        floor = SHARP_DOWN_TO / 1e4 if column.sharp else 10 * column.error
        if (tails < floor).any():
            message = f"a quantile at a tail of {tails.min():.1e} is beyond the accuracy reached"
            warn(f"{message}, {floor:.1e}", AccuracyWarning)
        counts = np.where(below == 0, 0.0, column.quantiles(below, above))
        return np.where(above == 0, self._solution.largest, counts)

    def _invert(self, uniforms: Array) -> Array:
        column = self._column(lambda _: uniforms[:0])
        return column.quantiles(uniforms, 1 - uniforms).astype(np.int64)

    def _stop_loss(self, x: Array) -> Array:
        column = self._column(lambda column: column.sf[column.index(x)])
        beyond = np.cumsum(column.sf[::-1])[::-1]
        return beyond[column.index(x)] + np.maximum(column.first - 1 - x, 0)

    def pgf(self, z: ArrayLike) -> Values:
        """E z^X, for real or complex z."""
        return self._transform(self._solution.pgf, z, "z")

    def log_factorial_moment(self, n: ArrayLike) -> Values:
        """The logarithm of `factorial_moment`, which does not overflow."""

        def logs(orders: Array) -> Array:
            values, used = np.zeros(len(orders)), self._mix > 0
            if orders.any():
                by_state = self._solution.log_factorial_moments(orders[orders > 0])[:, used]
                values[orders > 0] = np.logaddexp.reduce(by_state + np.log(self._mix[used]), axis=1)
            return values

        return on_orders(logs, n, _limits.MOMENT_ORDER)

    def factorial_moment(self, n: ArrayLike) -> Values:
        """E[X (X-1) ... (X-n+1)]."""
        logs = self.log_factorial_moment(n)
        if np.any((logs > 709.78) & (logs < np.inf)):
            warn("a factorial moment overflows; use log_factorial_moment", AccuracyWarning)
        with np.errstate(over="ignore"):
            return np.exp(logs)

    def kl_divergence(self, other: CountDistribution) -> float:
        """The Kullback-Leibler distance Σ p log(p / q), with p from this result and q from `other`.

        It is infinite where `other` gives no probability to counts that are possible here.
        """
        if not isinstance(other, CountDistribution):
            raise ModelError(f"other must be the distribution of a count, but is {other!r}")
        counts = self._coarse.first + np.arange(len(self._coarse.pmf) - 2)
        ours, theirs = self.pmf(counts), other.pmf(counts)
        if (logs := other._solution.log_pmf(counts)) is not None and (theirs[ours > 0] == 0).any():
            with np.errstate(divide="ignore"):
                logs = np.logaddexp.reduce(logs + np.log(other._mix), axis=1)
            seen = ours > (0.0 if self._fine.sharp else self._error / len(ours))
            return float(ours[seen] @ (np.log(ours[seen]) - logs[seen]))
        lost = theirs <= (0.0 if other._fine.sharp else other._error)
        if ours[lost].sum() > max(self._error, self._solution.tol):
            if counts[lost & (ours > 0)].max() <= other._solution.largest:
                reason = "some of other's probabilities are too small to resolve"
                warn(f"the distance is large but may be finite: {reason}", AccuracyWarning)
            return math.inf
        # Terms p log(p/q) - p + q are never negative, so close laws lose nothing to cancellation.
        terms = special.kl_div(ours[~lost], theirs[~lost]).sum()
        return float(max(terms, 0) + other.cdf(counts[0] - 1) + other.sf(counts[-1]))
