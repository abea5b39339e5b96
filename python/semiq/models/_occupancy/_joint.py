"""Customers counted by service phase or by type (Fralix and Adan 2009, sections 4 and 5)."""

from __future__ import annotations

import itertools

import numpy as np
from numpy.typing import ArrayLike

from semiq import _checks
from semiq._errors import ModelError
from semiq._types import Array, Values
from semiq.models._occupancy import _moments
from semiq.models._occupancy._route import Route
from semiq.models._occupancy._transform import TransformSolution, evaluate
from semiq.results import CountDistribution


class JointOccupancy:
    """The joint law of the counts N_0, N_1, ... of each kind of customer. `len()` is their number.

    `InfiniteServerQueue.occupancy_by_phase` builds it.
    """

    def __init__(self, route: Route, state: int | str | None = None):
        self._route, self._state = route, state
        self._kinds = np.eye(len(route.profile.present(np.zeros(1))))
        self._mix = self.total()._mix

    def __len__(self) -> int:
        return len(self._kinds)

    def __repr__(self) -> str:
        return f"<JointOccupancy of {len(self)} kinds of customer>"

    @property
    def method(self) -> str:
        """How the transform is computed."""
        return self._route.name

    def given(self, state: int | str) -> JointOccupancy:
        """The joint law given the current state."""
        self.total().given(state)
        return JointOccupancy(self._route, state)

    def _count(self, direction: Array) -> CountDistribution:
        count = CountDistribution(TransformSolution(self._route, direction))
        return count if self._state is None else count.given(self._state)

    def total(self) -> CountDistribution:
        """The distribution of the sum of the counts."""
        return self._count(np.ones(len(self)))

    def marginal(self, kind: int) -> CountDistribution:
        """The distribution of one count."""
        return self._count(self._kinds[_checks.whole_number(kind, "kind", high=len(self) - 1)])

    def _by_kind(self, values: Array, name: str) -> Array:
        if values.ndim == 0 or values.shape[-1] != len(self):
            raise ModelError(
                f"{name} needs {len(self)} entries, one a kind, but has shape {values.shape}"
            )
        return values.reshape(-1, len(self))

    def pgf(self, z: ArrayLike) -> Values:
        """E ∏_k z_k^N_k. The last axis of `z` runs over the kinds."""
        points = _checks.numbers(z, "z", allow_complex=True)
        if not np.isfinite(points).all():
            raise ModelError("z must be finite")
        values = evaluate(self._route, 1 - self._by_kind(points, "z")) @ self._mix
        return (values if np.iscomplexobj(points) else values.real).reshape(points.shape[:-1])[()]

    def _factorial_moment(self, orders: Array) -> float:
        used = np.flatnonzero(orders)
        if len(used) <= 1:
            return float(self.marginal(int(orders.argmax())).factorial_moment(orders.max()))
        infinite = self.total()._solution._infinite_from <= orders.sum()  # type: ignore[attr-defined]
        if infinite[self._mix > 0].any():
            return np.inf
        logs = _moments.log_moment(
            self._route, self._kinds[used], orders[used], self._route.setting.tol
        )
        return float(np.exp(logs) @ self._mix)

    def _orders(self, orders: ArrayLike) -> tuple[Array, tuple[int, ...]]:
        table = _checks.array(orders, "orders", high=_moments.MOST_ORDER)
        if (table % 1).any():
            raise ModelError(f"orders must be whole numbers, but are {_checks.shown(orders)}")
        return self._by_kind(table, "orders").astype(int), table.shape[:-1]

    def factorial_moment(self, orders: ArrayLike) -> Values:
        """E ∏_k N_k (N_k - 1) ... (N_k - orders[k] + 1)."""
        rows, shape = self._orders(orders)
        return np.array([self._factorial_moment(row) for row in rows]).reshape(shape)[()]

    def moment(self, orders: ArrayLike) -> Values:
        """E ∏_k N_k^orders[k]."""
        rows, shape = self._orders(orders)
        stirling = np.eye(rows.max() + 1)
        for n in range(2, len(stirling)):
            stirling[n, 1:] = (
                stirling[n - 1, :-1] + np.arange(1, len(stirling)) * stirling[n - 1, 1:]
            )
        values = [
            sum(
                stirling[row, lower].prod() * self._factorial_moment(np.array(lower))
                for lower in itertools.product(*(range(min(n, 1), n + 1) for n in row))
            )
            for row in rows
        ]
        return np.array(values).reshape(shape)[()]

    def mean(self) -> Array:
        """The mean of each count."""
        return np.array([self.marginal(k).mean() for k in range(len(self))])

    def cov(self) -> Array:
        """The covariance matrix of the counts."""
        variances = [self.marginal(k).var() for k in range(len(self))]
        matrix = np.diag(variances)
        for a, b in itertools.combinations(range(len(self)), 2):
            both = self._count(self._kinds[a] + self._kinds[b]).var()
            matrix[a, b] = matrix[b, a] = (
                both if both == np.inf else (both - variances[a] - variances[b]) / 2
            )
        return matrix
