"""The error of an answer that was found on a grid, and the panels that are to blame for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import geometric
from semiq._numerics.piecewise import ORDER
from semiq.laws import Law
from semiq.models._engine.atoms import has_positive_atoms
from semiq.models._engine.collocation import MOST_ECHOES, Grid, carried
from semiq.models._engine.lattice import common_step

_FEW_ECHOES = 64  # a mean is found sooner without edges at more than these
_OF_TEETH = 1.5  # times its misfit, the height of a sawtooth
ROUNDING = 1e-12  # what the weights and the solves on a few hundred panels lose
_OF_GAP, OF_MISFIT = 3, 0.1  # what the gap between two orders and a misfit each count for
OF_GAP_ALONE = 30  # where the misfit is no witness, and the gap may be small by chance
# Polynomials that miss a fast turn damp it, at both orders alike. At any load allowed, they then
# misfit by more than this.
_LOST = 1e-3
# Where only the jumps turn a function, a panel of so few sojourns holds no fast turn, unless it
# misfits by more than this.
_FEW_SOJOURNS, _ASTRAY = 4, 0.1
# Atoms land on single points, where polynomials through many jumps err far more than on average.
_AT_JUMPS = 10
_SWING = 10  # times its misfit, the height of a swing that a panel is too wide for
_FAINT_DRIFT = 1e-3  # of the largest, as far as one round of splitting can lower that
_LONG_SOJOURN = 8  # means
_HARMONICS, _SCAN = 64, 1.1  # of a mean sojourn, that are tried; and the ratio between them
_FINEST_LATTICE = 1e5  # steps in a sojourn; a finer one leaves too faint a swing


class Collocated(NamedTuple):
    """What is found on a grid."""

    answer: Array
    functions: Array  # (..., nodes), that it came from
    sizes: Array | float = 1.0  # what the answer's errors count against
    scales: Array | float = 1.0  # and the functions', of shape (..., panels)


class Judge:
    """The error of an answer that reads the functions at single points all along the grid."""

    def __init__(self, laws: Sequence[Law]):
        self.laws, self._longest = laws, max(law.mean() for law in laws)
        self.has_atoms = has_positive_atoms(laws)

    def blames(self, grid: Grid, found: Collocated) -> Array:
        """The misfit by function and panel, as far as it counts: few land in a narrow panel."""
        landing = np.minimum(np.diff(grid.edges) / self._longest, 1)
        return grid.misfit(found.functions) * (landing / found.scales)

    def error(self, gaps: Array, blames: Array, grid: Grid) -> Array:
        """From the gaps between the two orders, and the largest blames (..., panels).

        Where a kink lies inside a panel both orders are poor, and may agree by chance.
        """
        return np.maximum(_OF_GAP * gaps, OF_MISFIT * blames.max(axis=-1))

    def unsettled(self, error: float, blames: Array) -> float:
        """The error, where splitting has not brought it down."""
        return max(error, _AT_JUMPS * self.has_atoms * min(error, OF_MISFIT * float(blames.max())))

    def suspects(self, grid: Grid, apart: Array) -> Array:
        """The panels that may cause the gap, from how far `apart` the two orders' means are."""
        return np.ones(len(apart), bool)


class SmoothingJudge(Judge):
    """For an answer that is a mean of the functions or, `at_end`, their value at the last edge.

    What the polynomials miss is orthogonal to them, so it counts only as far as the answer's
    dependence on that place is as rough. The gap between the orders samples that product. It is
    blind to a swing that is too fast for both, which the sojourns must then keep up.

    `follows` holds the chance that a sojourn with each of the `laws` is followed by each. Functions
    that `jump` at the laws' atoms form a sawtooth, which a lattice always meets at the same height.
    Those that cannot `turn` cannot grow fast either.
    """

    def __init__(
        self,
        laws: Sequence[Law],
        follows: Array,
        at_end: bool,
        jump: bool = False,
        turn: bool = True,
    ):
        super().__init__(laws)
        self._follows, self._at_end = follows, at_end
        self._has_teeth = jump and at_end and self.has_atoms
        shortest = min(law.mean() for law in laws)
        self._narrow = jump * _FEW_SOJOURNS * shortest if turn else math.inf

    def echoes(self, kinks: Array, end: float) -> Array:
        """Edges up to `end`: all that the laws carry the kinks to if they are few, else none."""
        most = len(kinks) + (MOST_ECHOES if self._at_end else _FEW_ECHOES)
        echoed = carried(kinks, self.laws, end, most)
        return echoed if len(echoed) < most else kinks[kinks < end]

    @cached_property
    def _ringing(self) -> float:
        """The most of a swing that outlasts as many sojourns as a panel has nodes."""
        by_law = {law: _coherence(law) for law in set(self.laws)}
        kept, left = np.array([by_law[law] for law in self.laws]), np.ones(len(self.laws))
        for _ in range(ORDER):
            left = kept * (self._follows @ left)
        return min(float(left.max()), 1.0)

    def _lasting(self, grid: Grid) -> Array:
        """By panel, how much of a swing there is left at the last edge."""
        sojourns = (grid.edges[-1] - grid.edges[1:]) / self._longest
        return self._ringing ** np.maximum(sojourns / ORDER, 1)

    def error(self, gaps: Array, blames: Array, grid: Grid) -> Array:
        error = super().error(gaps, blames, grid)
        sampled = np.maximum(_OF_GAP * gaps, OF_GAP_ALONE * (gaps - ROUNDING))
        is_followed = blames < np.where(np.diff(grid.edges) < self._narrow, _ASTRAY, _LOST)
        if np.count_nonzero((sampled < error) & is_followed.all(axis=-1)):
            felt = self._ringing * _SWING**2 * blames
            if self._at_end:
                felt += OF_MISFIT * self._lasting(grid)
            unseen = (blames * np.where(is_followed, felt, 1)).max(axis=-1)
            error = np.minimum(error, np.maximum(sampled, unseen))
        if self._has_teeth:
            error = np.maximum(error, _OF_TEETH * blames @ self._lasting(grid))
        return error

    def unsettled(self, error: float, blames: Array) -> float:
        return super().unsettled(error, blames) if self._at_end else error

    def suspects(self, grid: Grid, apart: Array) -> Array:
        """Those from which a sojourn leads to the end, or to where the orders part for good."""
        drifts = np.diff(np.minimum.accumulate(apart[::-1])[::-1], prepend=0)
        places = np.append(grid.edges[:-1][drifts >= _FAINT_DRIFT * drifts.max()], grid.edges[-1])
        following = places[np.searchsorted(places, grid.edges[:-1])]
        return following <= grid.edges[1:] + _LONG_SOJOURN * self._longest


def _coherence(law: Law) -> float:
    """The most that one sojourn leaves of a swing that is no slower than itself."""
    if law.mean() == 0 or common_step([law], most=_FINEST_LATTICE):
        return 1.0
    frequencies = geometric(2 * math.pi, 2 * math.pi * _HARMONICS, _SCAN) / law.mean()
    return float(np.abs(law._lst(1j * frequencies)).max())
