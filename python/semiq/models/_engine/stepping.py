"""An environment as a chain that jumps only between equal steps of time, right to second order.

Phase-type sojourns keep their phases. Any others are rounded to whole steps in a way that keeps
their mean, and the chain counts the steps of the sojourn under way.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from semiq._basics.types import Array
from semiq.models._engine.sojourns import Sojourns

_ENDED = 1e-15  # a chance of lasting, beyond which ages are not told apart


class Stepping(NamedTuple):
    """Matrices act on columns. Half of the jumps at either end of the time count."""

    state: Array  # (rows,)
    first: Array  # (rows,): the law in the first step
    between: Any  # (rows, rows), dense or sparse
    last: Array  # (states, rows): from the last step to the end
    added: int  # each step can reach this many rows more, in order

    def rows(self, step: int) -> int:
        return min(self.added * (step + 1), len(self.state))


def by_phase(sojourns: Sojourns, start: Array, length: float, allowed: Array) -> Stepping:
    """Paths are dropped at any jump that is not `allowed`, which is by pair of states."""
    phases = sojourns.timed_phases
    half = linalg.expm(
        (phases.generator * allowed[np.ix_(phases.state, phases.state)]).T * length / 2
    )
    first, last = half @ (start @ phases.entries), phases.seen("time").T @ half
    return Stepping(phases.state, first, half @ half, last, len(first))


def by_age(sojourns: Sojourns, start: Array, length: float, allowed: Array, steps: int) -> Stepping:
    """The same for any laws. Row a · branches + b is the branch b after a whole steps."""
    branches, size = sojourns.branches, len(start)
    count, times = len(branches.laws), length * np.arange(steps + 2)
    # (ages, branches): P(more than a steps) is the mean of the sf over step a.
    lasting = np.array([-np.diff(law._stop_loss(times)) / length for law in branches.laws]).T
    lasting = np.minimum.accumulate(lasting.clip(0, 1))
    ages = min(int(np.count_nonzero(lasting.max(axis=1) > _ENDED)), steps)
    staying = np.divide(
        lasting[1 : ages + 1], lasting[:ages], out=np.zeros((ages, count)), where=lasting[:ages] > 0
    )
    onward = branches.onward * allowed[branches.state]
    member = branches.state == np.arange(size)[:, None]
    passing = np.linalg.inv(np.eye(size) - member * (1 - lasting[0]) @ onward).clip(0)
    entering = passing @ (member * branches.chance * lasting[0])  # (states, branches)
    jumps = (onward / branches.chance[:, None] @ entering).T  # (branches entered, branches left)
    renewed = np.tile(jumps, ages) * (1 - staying.ravel())
    aged = sparse.diags(staying.ravel(), 0, format="csr")[: (ages - 1) * count]
    members = np.tile(member, ages)
    last = members * (1 + staying.ravel()) / 2 + member @ renewed / 2
    first = np.pad(start @ entering, (0, (ages - 1) * count))
    between = sparse.vstack([sparse.csr_matrix(renewed), aged], format="csr")
    return Stepping(np.tile(branches.state, ages), first, between, last, count)
