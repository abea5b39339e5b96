"""Newcomers, and those of the start who are still there, where the two are independent."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, special

from semiq._basics.types import Array
from semiq._numerics.bernoulli import FAINTEST, generating_function, successes
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.tolerances import UNDERFLOW
from semiq.models._engine.present import Present
from semiq.results._tables import TabulatedCount, rounded_logarithms

_OF_A_CHANCE = 8 * EPSILON  # the share by which a ratio of two tails errs
_DROPPED = 1e8 * FAINTEST  # more than all that the partial sums lose at their ends
_DIRECT = 3e8  # products in a convolution that keeps small probabilities: a tenth of a second


class Stayers(TabulatedCount):
    """How many are left of `counts[k]` who each stay or leave with these chances. It has one
    column. `ends` is the least and the most that it can be."""

    def __init__(self, staying: Array, leaving: Array, counts: Array, ends: tuple[int, int]):
        self._staying, self._leaving, self._counts, self._ends = staying, leaving, counts, ends

    @classmethod
    def after(cls, present: Present, work: float) -> Stayers:
        staying = present.staying(np.array([work]))[0]
        return cls(staying, present.leaving(work, staying), present.counts, present.can_stay(work))

    @classmethod
    def of_chances(cls, staying: Array, leaving: Array) -> Stayers:
        ends = int(np.count_nonzero(leaving == 0)), int(np.count_nonzero(staying))
        return cls(staying, leaving, np.ones(len(staying), int), ends)

    def tabulate(self) -> CountTable:
        staying, leaving = self._staying, self._leaving
        first, pmf = successes(staying, leaving, self._counts)
        # An error in one chance moves a sum of probabilities by at most the largest of them.
        rounding = EPSILON * (8 + math.sqrt(len(pmf)))
        error = rounding + _OF_A_CHANCE * (self._counts @ staying) * 2 * pmf.max()
        relative = _OF_A_CHANCE * (self._counts @ (1 + staying / np.where(leaving, leaving, 1)))
        return CountTable(
            first, pmf[:, None], error, Stop.ROUNDING, float(relative) + rounding, _DROPPED
        )

    def support(self) -> Estimate:
        return Estimate(np.array(self._ends, float)[:, None], 0.0)

    def mean(self) -> Estimate:
        return Estimate.rounded(self._staying @ self._counts[:, None], 4 * _OF_A_CHANCE)

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        mean, variance = self.mean(), (self._staying * self._leaving) @ self._counts[:, None]
        return mean, Estimate(variance, mean.error * (variance > 0), Stop.ROUNDING)

    def log_factorial_moments(self, orders: Array) -> Estimate:
        """Tilting the chances puts the table where each moment has its weight.

        E (S)_n = n! e_n, and ∏ (1 + r p_k x) has the coefficients r^n e_n.
        """
        staying, counts = self._staying * (self._staying > UNDERFLOW), self._counts
        logs = np.full((len(orders), 1), -np.inf)
        for row, order in enumerate(orders.tolist()):
            if order > counts @ (staying > 0):
                continue
            odds = staying * (order / (counts @ staying))
            while (mean := counts @ (odds / (1 + odds))) < order - math.sqrt(order) / 2:
                odds = odds * (order / mean)
            first, pmf = successes(odds / (1 + odds), 1 / (1 + odds), counts)
            ratio = odds.max() / staying.max()
            scale = counts @ np.log1p(odds) - order * math.log(ratio) + math.lgamma(order + 1)
            logs[row] = math.log(pmf[order - first]) + scale
        return rounded_logarithms(logs, 8 * _OF_A_CHANCE * orders[:, None])

    def pgf(self, z: Array) -> Estimate:
        values = generating_function(1 - z, self._staying[None], self._counts)
        sizes = generating_function(1 - np.abs(z), self._staying[None], self._counts).real
        share = _OF_A_CHANCE * (1 + self._counts.sum())
        return Estimate(values if np.iscomplexobj(z) else values.real, share * sizes, Stop.ROUNDING)


def summed(table: CountTable, other: CountTable) -> CountTable:
    """The law of the sum of two independent counts. The other has one column."""
    length, own = len(table.pmf) + len(other.pmf) - 1, other.pmf[:, 0]
    first, relative = table.first + other.first, table.relative + other.relative
    both = Estimate(0.0, table.error, table.stop).widened(other.error, other.stop)
    if table.pmf.size * len(own) > _DIRECT:
        size = fft.next_fast_len(length, real=True)
        spectrum = fft.rfft(table.pmf, size, axis=0) * fft.rfft(other.pmf, size, axis=0)
        pmf = fft.irfft(spectrum, size, axis=0)[:length].clip(0)
        error = both.error + EPSILON * length * pmf.max()
        return CountTable(first, pmf, error, both.stop, is_cut=table.is_cut)

    def convolved(columns: Array) -> Array:
        return np.column_stack([np.convolve(column, own) for column in columns.T])

    pmf, entry_errors = convolved(table.pmf), table.entry_errors
    if entry_errors is not None:
        entry_errors = convolved(entry_errors) + other.relative * pmf + other.floor
    floor = table.floor + other.floor
    return CountTable(
        first, pmf, both.error, both.stop, relative, floor, entry_errors, table.is_cut
    )


class WithStayers(TabulatedCount):
    """`newcomers`, and in every state an independent count more."""

    def __init__(self, newcomers: TabulatedCount, stayers: TabulatedCount):
        self._newcomers, self._stayers = newcomers, stayers
        self.states, self.tol, self.quantity = newcomers.states, newcomers.tol, newcomers.quantity

    @property
    def chances(self) -> Estimate:  # type: ignore[override]
        return self._newcomers.chances

    @property
    def method(self) -> str:  # type: ignore[override]
        return self._newcomers.method

    @property
    def hides_states(self) -> bool:
        return self._newcomers.hides_states

    def with_tol(self, tol: float) -> WithStayers | None:
        finer = self._newcomers.finer(tol)
        return WithStayers(finer, self._stayers) if isinstance(finer, TabulatedCount) else None

    def tabulate(self) -> CountTable:
        return summed(self._newcomers.table, self._stayers.table)

    def sharpened(self, mix: Array) -> CountTable | None:
        table = self._newcomers.sharpened(mix)
        return None if table is None else summed(table, self._stayers.table)

    def support(self) -> Estimate:
        return self._newcomers.support().plus(self._stayers.support())

    def mean(self) -> Estimate:
        return self._newcomers.mean().plus(self._stayers.mean())

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        own, other = self._newcomers.mean_and_variance(), self._stayers.mean_and_variance()
        return own[0].plus(other[0]), own[1].plus(other[1])

    def log_factorial_moments(self, orders: Array) -> Estimate:
        """E (X + Y)_n / n! is the convolution of E (X)_k / k! and E (Y)_k / k!."""
        steps = np.arange(orders.max() + 1)
        scales = special.gammaln(steps + 1)[:, None]
        own, other = (
            part.log_factorial_moments(steps[1:]) for part in (self._newcomers, self._stayers)
        )
        (x, x_errors), (y, y_errors) = (
            [
                np.insert(logs, 0, first, axis=0) - scales
                for logs, first in ((part.value, 0), (part.errors, -np.inf))
            ]
            for part in (own, other)
        )

        def convolved(a: Array, b: Array) -> Array:
            return np.array(
                [np.logaddexp.reduce(a[: n + 1] + b[n::-1]) + scales[n] for n in orders]
            )

        errors = np.logaddexp(convolved(x_errors, y), convolved(x, y_errors))
        return Estimate(convolved(x, y), errors, own.stop)

    def pgf(self, z: Array) -> Estimate:
        own, other = self._newcomers.pgf(z), self._stayers.pgf(z)
        found = Estimate(own.value * other.value, own.error * np.abs(other.value), own.stop)
        return found.widened(other.error * np.abs(own.value), other.stop)
