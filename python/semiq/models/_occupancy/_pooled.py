"""A count whose states stand for fewer: the first sojourn's copy of a state is that state."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import Estimate, finite_size
from semiq.results._tables import TabulatedCount


class Pooled(TabulatedCount):
    """State i of `parts` belongs to `states[origin[i]]`."""

    def __init__(self, parts: TabulatedCount, origin: Array, states: tuple[str, ...]):
        self._parts, self._origin, self.states = parts, origin, states
        self.tol, self.quantity = parts.tol, parts.quantity

    @cached_property
    def chances(self) -> Estimate:
        return self._parts.chances.mapped(lambda own: np.bincount(self._origin, own))

    def _by_column(self, values: Array) -> Array:
        """(the parts' states, columns): each value as a share of its state's probability."""
        seen = np.flatnonzero(self.weights)
        return (self._origin[:, None] == seen) * values[:, None] / self.weights[seen]

    @cached_property
    def _shares(self) -> Array:
        """(the parts' columns, columns)."""
        return self._by_column(self._parts.weights)[self._parts.weights > 0]

    @cached_property
    def _doubts(self) -> Array:
        """The errors of the shares of all the parts' states, some of which have no column."""
        doubts = self._by_column(self._parts.chances.errors)
        return doubts * (np.count_nonzero(doubts, axis=0) > 1)

    def _pooled(self, found: Estimate) -> Estimate:
        pooled = found.mapped(lambda columns: columns @ self._shares)
        gaps = finite_size(found.value[..., None] - pooled.value[..., None, :])
        moved = (gaps * self._doubts[self._parts.weights > 0]).sum(axis=-2)
        return pooled.widened(moved, self.chances.stop)

    @property
    def method(self) -> str:  # type: ignore[override]
        return self._parts.method

    @property
    def hides_states(self) -> bool:
        return self._parts.hides_states

    def with_tol(self, tol: float) -> Pooled | None:
        finer = self._parts.finer(tol)
        return (
            Pooled(finer, self._origin, self.states) if isinstance(finer, TabulatedCount) else None
        )

    def tabulate(self) -> CountTable:
        table, shares = self._parts.table, self._shares
        error = np.broadcast_to(table.error, len(shares)) @ shares + self._doubts.sum(axis=0) / 2
        entry_errors = None if table.entry_errors is None else table.entry_errors @ shares
        pooled = replace(table, pmf=table.pmf @ shares, error=error, entry_errors=entry_errors)
        return self._with_hidden(pooled)

    def sharpened(self, mix: Array) -> CountTable | None:
        table = self._parts.sharpened(self._shares @ mix)
        return None if table is None else self._with_hidden(table)

    def _with_hidden(self, table: CountTable) -> CountTable:
        """A first sojourn that is too unlikely to last for a column may still fill a far tail."""
        if not self.hides_states:
            return table
        hidden = self._doubts[self._parts.weights == 0].sum(axis=0).max()
        return replace(table, floor=table.floor + float(hidden))

    def support(self) -> Estimate:
        ends, has = self._parts.support(), self._shares > 0
        least = np.where(has, ends.value[0, :, None], np.inf).min(axis=0)
        most, errors = (
            np.where(has, part[..., None], 0).max(axis=-2) for part in (ends.value[1], ends.errors)
        )
        return Estimate(np.array([least, most]), errors, ends.stop)

    def mean(self) -> Estimate:
        return self._pooled(self._parts.mean())

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        means, variances = self._parts.mean_and_variance()
        mean = self._pooled(means)
        gaps = means.value - self._shares.astype(bool) @ mean.value
        squares = Estimate(gaps**2, 2 * np.abs(gaps) * means.error, means.stop)
        return mean, self._pooled(variances.plus(squares))

    def log_factorial_moments(self, orders: Array) -> Estimate:
        logs = self._parts.log_factorial_moments(orders)
        units = np.where(np.isfinite(top := logs.value.max(axis=1, keepdims=True)), top, 0)
        with np.errstate(divide="ignore"):
            pooled = self._pooled(logs.mapped(lambda part: np.exp(part - units)))
            return pooled.mapped(lambda part: np.log(part) + units)

    def pgf(self, z: Array) -> Estimate:
        return self._pooled(self._parts.pgf(z))
