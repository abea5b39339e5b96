"""Laws that a solver gives as a table of probabilities on a lattice."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import special

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.tolerances import FOUR_DIGITS
from semiq.results._expectation import Rule
from semiq.results._levels import credible, tie
from semiq.results._solution import Mix, Reader, Solution

_ZERO = np.zeros(1)
_DECIMAL_SLACK = 1e-12  # a multiple of a step that is not whole may be missed by this share


class CountSolution(Solution):
    """A solver's answer for a quantity that takes whole values."""

    @abstractmethod
    def log_factorial_moments(self, orders: Array) -> Estimate:
        """log E[X (X-1) ... (X-n+1) | state] for whole n ≥ 1, of shape (orders, columns).

        The error too is a logarithm, that of the moment's own.
        """

    @abstractmethod
    def pgf(self, z: Array) -> Estimate:
        """E[z^X | state], of shape (len(z), columns)."""

    def log_pmf(self, counts: Array) -> Array | None:
        """log P(X = count | state), for a solver that knows it beyond the range of doubles."""
        return None

    def mean(self) -> Estimate:
        """Given each state, for a solver that knows it without logarithms."""
        logs = self.log_factorial_moments(np.ones(1, int))
        return from_logarithms(logs.mapped(lambda rows: rows[0]))

    def moments(self, orders: Array) -> Estimate:
        if (highest := max(orders.tolist())) == 1:
            return self.mean().mapped(lambda row: row[None].repeat(len(orders), 0))
        # E Xⁿ = Σ_k S(n, k) E[(X)_k], with Stirling's numbers of the second kind as logarithms.
        steps = np.arange(1, highest + 1)
        factorial = self.log_factorial_moments(steps)
        both = np.stack([factorial.value, factorial.errors], axis=1)
        stirling, logs = np.zeros(1), np.empty((len(orders), *both.shape[1:]))
        for n in steps:
            if (orders == n).any():
                logs[orders == n] = np.logaddexp.reduce(stirling[:, None, None] + both[:n], axis=0)
            grown = np.logaddexp(np.log(steps[1:n]) + stirling[1:], stirling[:-1])
            stirling = np.concatenate([[0], grown, [0]])
        return from_logarithms(Estimate(logs[:, 0], logs[:, 1], factorial.stop))

    def lst(self, s: Array) -> Estimate:
        return self.pgf(np.exp(-s))


class TabulatedCount(CountSolution):
    """Moments and transforms default to sums over the table."""

    @cached_property
    def table(self) -> CountTable:
        return self.tabulate()

    @abstractmethod
    def tabulate(self) -> CountTable: ...

    def reader(self, mix: Mix) -> Reader:
        return TableReader(self.table, self.sharpened, mix)

    def sharpened(self, mix: Array) -> CountTable | None:
        """A sharp table, with one column, for this mixture of states, if the solver has one."""
        return None

    def log_factorial_moments(self, orders: Array) -> Estimate:
        table = self.table
        counts = table.counts[:, None]
        lower = [special.gammaln(np.maximum(counts + 1 - n, 0)) for n in orders]

        def summed(pmf: Array) -> Array:
            with np.errstate(divide="ignore"):
                logs = np.log(pmf) + special.gammaln(counts + 1)
                return np.array([special.logsumexp(logs - part, axis=0) for part in lower])

        rounding = 4 * EPSILON * special.gammaln(counts + 3) * table.pmf
        return Estimate(summed(table.pmf), summed(table.errors + rounding), table.stop)

    def pgf(self, z: Array) -> Estimate:
        table, counts = self.table, self.table.counts
        values = np.empty((len(z), table.pmf.shape[1]), np.result_type(z, float))
        errors = np.empty(values.shape)
        # z is rounded, and each power carries that further.
        doubts = table.errors + EPSILON * (4 + counts[:, None]) * table.pmf
        for k, point in enumerate(z):
            powers = point**counts
            values[k], errors[k] = powers @ table.pmf, np.abs(powers) @ doubts
        return Estimate(values, errors, table.stop)


def rounded_logarithms(logs: Array, share: Array | float) -> Estimate:
    """Logarithms of numbers that err by this share, and by the rounding of the logarithms."""
    sizes = np.where(np.isfinite(logs), np.abs(logs), 0)
    errors = np.where(logs < np.inf, logs + np.log(share + 8 * EPSILON * sizes), -np.inf)
    return Estimate(logs, errors, Stop.ROUNDING)


def from_logarithms(logs: Estimate) -> Estimate:
    """From the logarithms of values and of their errors."""
    with np.errstate(over="ignore"):
        value, error = np.exp(logs.value), np.exp(logs.errors)
    if (overflows := np.isinf(value) & (logs.value < np.inf)).any():
        return Estimate(value, np.where(overflows, np.inf, error), Stop.OVERFLOW)
    return Estimate(value, np.where(np.isinf(value), 0, error), logs.stop)


class _SummedPmf:
    """One pmf with its running sums, padded so that clipped indices give the right limits."""

    def __init__(self, table: CountTable, pmf: Array, accuracy: Estimate):
        self.table, self.first, self.accuracy = table, table.first, accuracy
        self.is_sharp = table.relative < 1
        self.pmf = np.concatenate([_ZERO, pmf, _ZERO])

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        below = np.minimum(self.pmf.cumsum(), 1.0)
        above = np.minimum(np.concatenate([self.pmf[:0:-1].cumsum()[::-1], _ZERO]), 1.0)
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
        places = np.maximum(x - (self.first - 1.0), 0.0)
        return np.minimum(places, len(self.pmf) - 1.0, out=places).astype(np.intp)

    def error(self, probabilities: Array) -> Array | float:
        if not self.is_sharp:
            return self.accuracy.error
        own = self.table.relative * probabilities + self.table.floor
        return np.minimum(own, self.accuracy.error)

    def read(self, name: str, counts: Array) -> Estimate:
        """From "pmf", "cdf" or "sf"."""
        index = self.index(counts)
        values = getattr(self, name).take(index)
        if name != "pmf" or self.table.entry_errors is None:
            return Estimate(values, self.error(values), self.accuracy.stop)
        errors = np.pad(
            self.table.entry_errors[:, 0], 1, constant_values=np.max(self.error(np.zeros(1)))
        )
        return Estimate(values, errors[index], self.accuracy.stop)

    def summed_errors(self) -> Array:
        """Of `sf`, for sums over many counts."""
        tails = np.minimum(self.cdf, self.sf)
        return credible(self.error(tails), tails)

    def quantiles(self, below: Array, above: Array, shift: Array | float) -> Array:
        """At levels that are lower by `shift`. They are infinite beyond the table."""
        cdf, sf = self._sums
        lower = cdf.searchsorted(np.maximum(below - shift, 5e-324))
        upper = len(sf) - sf[::-1].searchsorted(above + shift, "right")
        index = np.where(below <= above, lower, upper)
        return np.where(index < len(self.pmf), index + (self.first - 1.0), np.inf)


class TableReader(Reader):
    """For `step` times a count. `sharpened` is called if a faint probability is asked for."""

    def __init__(
        self,
        table: CountTable,
        sharpened: Callable[[Array], CountTable | None],
        mix: Mix,
        step: float = 1.0,
    ):
        self._sharpened, self._mix, self._step = sharpened, mix, step
        self.accuracy = mix.probability(table.error, table.stop)
        self._coarse = _SummedPmf(table, mix.values(table.pmf), self.accuracy)

    @cached_property
    def _fine(self) -> _SummedPmf:
        table, coarse = self._sharpened(self._mix.weights), self._coarse
        if table is None:
            return coarse
        fine = _SummedPmf(table, table.pmf[:, 0], self.accuracy)
        # A tilt that went astray shows where the first table has digits too.
        gap = np.abs(fine.cdf[fine.index(coarse.table.counts)] - coarse.cdf[1:-1]).max()
        fine.accuracy = self.accuracy.widened(gap, self.accuracy.stop)
        return fine if gap <= 2 * self.accuracy.error + 64 * EPSILON else coarse

    def _column(self, probabilities: Array) -> _SummedPmf:
        """The table to read, given the probabilities that the question turns on."""
        if self._coarse.is_sharp or not self._is_faint(probabilities).any():
            return self._coarse
        return self._fine

    def _is_faint(self, probabilities: Array) -> Array:
        """Whether a sharp table knows them better."""
        return probabilities * FOUR_DIGITS < self.accuracy.error

    def _counts(self, x: Array) -> Array:
        if self._step == 1:
            return np.floor(x)
        slack = 2 * EPSILON if self._step.is_integer() else _DECIMAL_SLACK
        return np.floor(x / self._step * (1 + slack))

    def _read(self, name: str, counts: Array, is_on_step: Array | None = None) -> Estimate:
        """Faint probabilities come from the sharp table, whatever else is asked with them."""
        found = self._coarse.read(name, counts)
        possible: Array | bool = True
        if not 0 <= counts.item(counts.argmin()) <= counts.item(counts.argmax()) < math.inf:
            possible = (counts >= 0) & (counts < math.inf)
        if is_on_step is not None and np.count_nonzero(is_on_step) < len(counts):
            found, possible = found._replace(value=found.value * is_on_step), possible & is_on_step
        if not self._coarse.is_sharp and (faint := self._is_faint(found.value) & possible).any():
            found = found.replaced(faint, self._fine.read(name, counts))
        return found if possible is True else found._replace(error=found.error * possible)

    def cdf(self, x: Array) -> Estimate:
        return self._read("cdf", self._counts(x))

    def sf(self, x: Array) -> Estimate:
        return self._read("sf", self._counts(x))

    def mass(self, k: Array) -> Estimate:
        counts = self._counts(k)
        return self._read("pmf", counts, (counts if self._step == 1 else counts * self._step) == k)

    def quantiles(self, below: Array, above: Array) -> tuple[Estimate, Array]:
        tails = np.minimum(below, above)
        column = self._column(tails)
        doubt = column.error(tails) + np.zeros(len(tails))
        shifts = np.array([tie(tails, doubt), doubt, -doubt])
        counts, least, most = column.quantiles(below, above, shifts)
        error = np.maximum(counts - np.where(doubt < below, least, 0.0), most - counts)
        return Estimate(counts * self._step, error * self._step, self.accuracy.stop), doubt

    def invert(self, uniforms: Array) -> Array:
        return self._coarse.quantiles(uniforms, 1 - uniforms, 0.0) * self._step

    def stop_loss(self, x: Array, tail: float) -> Estimate:
        column, counts = self._column(np.array([tail])), self._counts(x)
        beyond = np.array([column.sf, column.summed_errors()])[:, ::-1].cumsum(axis=1)
        value, error = beyond[:, ~column.index(counts)]
        value = value + np.maximum(column.first - 1 - counts, 0)
        found = Estimate(value * self._step, error * self._step, self.accuracy.stop)
        return found.widened(math.inf, Stop.TAIL) if column.table.is_cut else found

    def limited_mean(self, x: Array, tail: float) -> Estimate:
        column, counts = self._column(np.array([tail])), self._counts(x)
        value, error = (
            (np.cumsum(part) - part)[column.index(counts)]
            for part in (column.sf, column.error(column.sf) + np.zeros(len(column.sf)))
        )
        value = value + np.minimum(column.first - 1, counts)
        return Estimate(value * self._step, error * self._step, self.accuracy.stop)

    def rule(self, function: Callable[[Array], Array], cuts: Array, tail: float) -> Rule:
        column = self._column(np.array([tail]))
        used = np.flatnonzero(column.pmf > (column.table.floor if column.is_sharp else 0))
        nodes, errors = (column.first - 1.0 + used) * self._step, column.summed_errors()[used]
        return Rule(nodes, column.pmf[used], errors, self.accuracy.stop)
