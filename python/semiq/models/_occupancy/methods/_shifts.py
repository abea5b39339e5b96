"""Where to sample the shift of a lattice of work, which is the part of a step since its last jump.

The count depends on the shift through the service law's tail at each step. Far back that tail is
small and has few kinks, so the past is followed at a few shifts, and interpolated to more as it
comes nearer.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import merged
from semiq._numerics.piecewise import Piecewise, gauss_nodes
from semiq.models._occupancy._profile import Profile

SHIFT_ORDER = 12  # the most nodes on a panel of the shift
_WORTH_A_STAGE = 0.75  # of the shifts of the next, for an interpolation costs about two steps
_ON_A_STEP = 1e-9  # a kink this near a whole number of steps cuts nothing
_MOST_KEPT = 2**18  # states, lags and shifts that a stage leaves to the next: 64 MB a thread


class Shifts(NamedTuple):
    """For the steps from `youngest` on: `order` Gauss nodes between each two cuts of [0, 1]."""

    youngest: int
    cuts: Array
    order: int

    @property
    def size(self) -> int:
        return (len(self.cuts) - 1) * self.order

    def rule(self) -> tuple[Array, Array]:
        nodes, weights = gauss_nodes(self.cuts[:-1], self.cuts[1:], self.order)
        return nodes.ravel(), weights.ravel()

    def mixing(self, shifts: Array) -> Array:
        """Maps values at the nodes to those at other shifts."""
        basis = Piecewise.from_values(
            self.cuts, np.eye(self.size).reshape(self.size, -1, self.order)
        )
        return basis(shifts).T


class ShiftedTails:
    """The integrated profile at `length` steps and at the `window` after them, for any shifts.

    Its kinks cut the shift's range if they make fewer than `few` cuts. Then each stage has the cuts
    of all older ones; otherwise none has any.
    """

    def __init__(self, profile: Profile, step: float, length: int, window: int, few: int):
        self._profile, self._step, self.length, self._window = profile, step, length, window
        self._kinks = profile.kinks / step
        if len(self.cuts(0)) - 2 >= few:
            self._kinks = self._kinks[:0]

    def at(self, shifts: Array, youngest: int, end: int, suiting: Shifts | None = None) -> Array:
        """Of shape (shifts, steps, kinds). It is smoothed if it is `suiting` a rule."""
        cells, beyond = np.arange(youngest, end + self._window), self._profile.beyond
        if suiting is not None:
            edges = np.append((cells[:, None] + suiting.cuts[:-1]).ravel(), cells[-1] + 1)
            beyond = self._profile.smoothed_beyond(edges * self._step, suiting.order)
        ages = (shifts[:, None] + cells) * self._step
        return beyond(ages.ravel()).T.reshape(*ages.shape, -1)

    def cuts(self, youngest: int) -> Array:
        """At the kinks from this step on."""
        kinks = (
            self._kinks[(self._kinks > youngest) & (self._kinks < self.length + self._window)] % 1
        )
        inner = merged(kinks[(kinks > _ON_A_STEP) & (kinks < 1 - _ON_A_STEP)].round(12))
        return np.concatenate([[0], inner, [1]])

    def distant(self, gain: float, tol: float) -> list[Shifts]:
        """Ever nearer stages that interpolate exp(gain · tail) within `tol`."""
        found, order = list[Shifts](), 1
        for trial, sizes in self._variation:
            if (order := max(order, _terms_needed(gain * sizes, tol))) > SHIFT_ORDER:
                break
            found.append(trial._replace(order=order))
        return found

    @cached_property
    def _variation(self) -> list[tuple[Shifts, Array]]:
        """For each halving of the age: by degree in the shift, the most that all older tails put in
        the exponent of any path, which takes their differences."""
        found, end, sizes = [], self.length, np.zeros(SHIFT_ORDER + 1)
        while (youngest := end // 2) >= self._window:
            trial = Shifts(youngest, self.cuts(youngest), len(sizes))
            tails = self.at(trial.rule()[0], youngest, end).T
            shape = Piecewise.from_values(
                trial.cuts, tails.reshape(*tails.shape[:2], -1, len(sizes))
            )
            # Mass between a panel's end and its outermost node shows at that end alone.
            at_cuts, (starts, ends) = self.at(trial.cuts, youngest, end).T, shape.at_ends()
            unseen = np.abs(at_cuts[..., :-1] - starts) + np.abs(at_cuts[..., 1:] - ends)
            changes = np.abs(np.diff(shape.coefficients, axis=1, append=0)) + 2 * unseen[..., None]
            found.append((trial, sizes := sizes + changes.sum(axis=(0, 1)).max(axis=0)))
            end = youngest
        return found

    def stages(self, distant: list[Shifts], last: Shifts, states: int) -> list[tuple[Array, Array]]:
        """As `marked_chain` takes them, with those of the `distant` ones that save work."""
        used = [last]
        for stage in reversed(distant):
            fits = stage.size * states * self._window <= _MOST_KEPT
            if fits and stage.size <= _WORTH_A_STAGE * used[0].size:
                used.insert(0, stage)
        stages = []
        for older, stage in zip([None, *used], used, strict=False):
            shifts, end = stage.rule()[0], older.youngest if older else self.length
            tails = self.at(shifts, stage.youngest, end, stage if stage is last else None)
            stages.append((tails, older.mixing(shifts) if older else np.empty((len(shifts), 0))))
        return stages


def _terms_needed(sizes: Array, tol: float) -> int:
    """For exp f within `tol`, where f has Legendre coefficients of these sizes.

    The terms are those that the same sizes would give as powers of s, which are larger.
    """
    slopes, terms = np.arange(len(sizes)) * sizes, np.eye(1, len(sizes))[0]
    for k in range(1, len(sizes)):  # (exp f)' = f' exp f
        terms[k] = slopes[1 : k + 1] @ terms[k - 1 :: -1] / k
    return int(np.flatnonzero(~(terms <= tol)).max(initial=0)) + 1
