"""Customers counted by service phase or by type (Fralix and Adan 2009, sections 4 and 5)."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import checks
from semiq._basics.errors import ModelError
from semiq._basics.lazy import Lazy
from semiq._basics.states import state_index
from semiq._basics.types import Array, Values
from semiq._numerics.estimate import Estimate, finite_size, reported
from semiq._numerics.tolerances import MOMENT, UNDERFLOW
from semiq.models._occupancy.methods import _moments
from semiq.models._occupancy.methods._route import Route
from semiq.models._occupancy.methods._transform import TransformSolution, evaluate
from semiq.results import CountDistribution
from semiq.results._base import estimate_of
from semiq.results._counts import factorial_moments
from semiq.results._quantities import Quantities
from semiq.results._solution import Mix
from semiq.results._tables import from_logarithms


class JointOccupancy(Lazy):
    """The joint law of the counts N_0, N_1, ... of each kind of customer. `len()` is their number.

    `InfiniteServerQueue.occupancy_by_phase` builds it.
    """

    _gives_errors = False  # in the twin that `error_of` asks

    def __init__(self, route: Route, state: int | str | None = None):
        self._route, self._state = route, state
        self._kinds = np.eye(len(route.profile.present(np.zeros(1))))
        index = None if state is None else state_index(state, route.problem.states)
        self._mix = Mix(route.chances, index)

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
        return self._count(self._kinds[checks.whole_number(kind, "kind", high=len(self) - 1)])

    def error_of(self, name: str, *arguments: Any) -> Any:
        """The errors of what the method `name` returns for these arguments, in the same shape."""
        twin = JointOccupancy(self._route, self._state)
        twin._gives_errors = True
        names = ("pgf", "factorial_moment", "moment", "mean", "cov")
        return getattr(twin, checks.choice(name, "name", names))(*arguments)

    def _answer(self, what: str, found: Estimate, size: Array | None = None) -> Array:
        """Errors are held to a share of `size`, by default that of the values."""
        if self._gives_errors:
            return np.array(found.errors)
        size = np.maximum(finite_size(found.value) if size is None else size, UNDERFLOW)
        allowed = MOMENT * self._route.problem.tol * size
        return reported(f"{what} of the counts by kind", found, allowed)

    def _by_kind(self, values: Array, name: str) -> Array:
        if values.ndim == 0 or values.shape[-1] != len(self):
            raise ModelError(
                f"{name} needs {len(self)} entries, one a kind, but has shape {values.shape}"
            )
        return values.reshape(-1, len(self))

    def pgf(self, z: ArrayLike) -> Values:
        """E ∏_k z_k^N_k. The last axis of `z` runs over the kinds."""
        points = checks.numbers(z, "z", allow_complex=True)
        if not np.isfinite(points).all():
            raise ModelError("z must be finite")
        rows = self._by_kind(points, "z")
        found = self._mix(evaluate(self._route, 1 - rows))
        if not np.iscomplexobj(points):
            found = found._replace(value=found.value.real)
        turns = ((rows.imag != 0) | (rows.real < 0)).any(axis=1)
        values = self._answer("the transform", found, np.maximum(np.abs(found.value), turns))
        return values.reshape(points.shape[:-1])[()]

    def _factorial_moment(self, orders: Array) -> Estimate:
        used = np.flatnonzero(orders)
        if len(used) <= 1:
            count = self.marginal(int(orders.argmax()))
            found = estimate_of(count, lambda of: factorial_moments(of, orders.max(keepdims=True)))
            return found.mapped(lambda values: values[0])
        # Only where every kind can feel a heavy stop does the product have its tail.
        limits = [TransformSolution(self._route, kind).infinite_from for kind in self._kinds[used]]
        feeling = sum(n * (limit < np.inf) for n, limit in zip(orders[used], limits, strict=True))
        infinite = np.min(limits, axis=0) <= feeling
        if infinite[self._mix.weights > 0].any():
            return Estimate(np.inf, 0.0)
        tol = self._route.problem.tol
        logs = _moments.log_moment(self._route, self._kinds[used], orders[used], tol)
        return self._mix(from_logarithms(logs))

    def _orders(self, orders: ArrayLike) -> tuple[Array, tuple[int, ...]]:
        table = checks.array(orders, "orders", high=_moments.MOST_ORDER)
        if (table % 1).any():
            raise ModelError(f"orders must be whole numbers, but are {checks.shown(orders)}")
        return self._by_kind(table, "orders").astype(int), table.shape[:-1]

    def factorial_moment(self, orders: ArrayLike) -> Values:
        """E ∏_k N_k (N_k - 1) ... (N_k - orders[k] + 1)."""
        rows, shape = self._orders(orders)
        found = Estimate.joined([self._factorial_moment(row) for row in rows], np.array)
        return self._answer("a factorial moment", found).reshape(shape)[()]

    def moment(self, orders: ArrayLike) -> Values:
        """E ∏_k N_k^orders[k]."""
        rows, shape = self._orders(orders)
        stirling = np.eye(rows.max() + 1)
        for n in range(2, len(stirling)):
            stirling[n, 1:] = (
                stirling[n - 1, :-1] + np.arange(1, len(stirling)) * stirling[n - 1, 1:]
            )

        def summed(row: Array) -> Estimate:
            lower = np.array([*itertools.product(*(range(min(n, 1), n + 1) for n in row))])
            terms = Estimate.joined([self._factorial_moment(own) for own in lower], np.array)
            return terms.mapped(lambda values: stirling[row, lower].prod(axis=1) @ values)

        found = Estimate.joined([summed(row) for row in rows], np.array)
        return self._answer("a moment", found).reshape(shape)[()]

    def mean(self) -> Array:
        """The mean of each count."""
        return self.factorial_moment(self._kinds)

    def cov(self) -> Array:
        """The covariance matrix of the counts."""

        def variance(direction: Array) -> Estimate:
            return estimate_of(self._count(direction), Quantities.variance)

        own = Estimate.joined([variance(kind) for kind in self._kinds], np.array)
        matrix, errors = np.diag(own.value), np.diag(own.error)
        for a, b in itertools.combinations(range(len(self)), 2):
            if np.isinf(own.value[[a, b]]).any():
                product = self._factorial_moment((self._kinds[a] + self._kinds[b]).astype(int))
                means = (
                    self._factorial_moment(self._kinds[a].astype(int)),
                    self._factorial_moment(self._kinds[b].astype(int)),
                )
                value, error = product[:2]
                if value < np.inf:
                    value = value - means[0].value * means[1].value
                    error = (
                        error + means[0].value * means[1].error + means[1].value * means[0].error
                    )
            else:
                both = variance(self._kinds[a] + self._kinds[b])
                value, error = (
                    (both.value - own.value[[a, b]].sum()) / 2,
                    (both.error + own.error[[a, b]].sum()) / 2,
                )
            matrix[a, b] = matrix[b, a] = value
            errors[a, b] = errors[b, a] = error
        sizes = finite_size(own.value)
        scale = np.maximum(np.add.outer(sizes, sizes), finite_size(matrix))
        return self._answer("the covariance", Estimate(matrix, errors, own.stop), scale)
