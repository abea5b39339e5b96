"""The outstanding amount as a sum of claims, for sizes that are laws or a negative discount."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, Stop
from semiq.models._claims._marks import Counted, Marks, Transform
from semiq.models._claims._view import View
from semiq.models._engine.atoms import Atoms
from semiq.models._engine.compound.inversion import TRANSFORM_SHARE, law_of
from semiq.models._engine.compound.sum import ClaimKind, ClaimSum
from semiq.models._engine.curve import Curve

_FINEST_TOL = 1e-13


class _Outstanding(ClaimSum):
    def __init__(self, view: View, tol: float):
        self._view, self._tol, events = view, max(tol, _FINEST_TOL), view.events
        self.weights, self.is_discounted = view.weights[view.weights > 0], bool(events.discount)
        is_used = events.sizes > 0
        pairs = np.column_stack([events.size_of[is_used], events.factors[is_used]])
        pairs, where = np.unique(pairs, axis=0, return_inverse=True)
        self._kind_of = np.zeros(events.sizes.shape, int)
        self._kind_of[is_used] = where.ravel()
        # An event that is rare in the long run may be common after the start.
        numbers = np.bincount(where.ravel(), events.numbers(view.t)[is_used])
        numbers = np.where(numbers > 0, numbers, 1.0)
        self.kinds = [
            ClaimKind(events.size_laws[int(law)], factor, number)
            for (law, factor), number in zip(pairs.tolist(), numbers.tolist(), strict=True)
        ]

    def _solved(self, marks: Marks) -> Estimate:
        answer = self._view.solve(marks, self._tol)
        self.work = answer.work
        return self._view.given_state(answer).mapped(lambda values: values[:, 0])

    def transform(self, frequencies: Array, sharpness: int) -> Estimate:
        return self._solved(Transform(self._view.events, 1j * frequencies, sharpness=sharpness))

    def counting(self, values: Array) -> Estimate:
        events = self._view.events
        if self._view.is_long_run and any(w.law.mean() == math.inf for w in events.used):
            return Estimate.rounded(np.zeros((len(values), len(self.weights))))  # they are endless
        return self._solved(Counted(events.undiscounted(events.sizes), values[:, self._kind_of]))

    def discount_factor(self) -> tuple[float, float]:
        pairs = [worth.among_outstanding(self._view.t) for worth in self._view.events.used]
        return min(mean for mean, _ in pairs), min(spread for _, spread in pairs)


def random_law(view: View, tol: float) -> Atoms | Curve:
    law, events = law_of(_Outstanding(view, tol / TRANSFORM_SHARE), tol), view.events
    claims = events.environment.jump_rate * events.sizes.shape[1]
    lost = claims * max(worth.beyond_doubles(view.t) for worth in events.used)
    whole = Estimate(0.0, law.error, law.stop).widened(lost, Stop.TAIL)
    return replace(law, error=np.minimum(whole.error, 1), stop=whole.stop)
