"""Split the panels of a grid until an answer that is found on it is right."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import geometric, split
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.piecewise import ORDER
from semiq._numerics.refinement import History, Policy, refine
from semiq.laws import Law
from semiq.models._engine.collocation import MOST_ECHOES, MOST_WEIGHTS, NARROWEST, Grid, carried
from semiq.models._engine.lattice import common_step

_MOST_PANELS = 5000
_FEW_ECHOES = 64  # a mean is found sooner without edges at more than these
# An error that three rounds have not brought to 0.6 of itself comes from something else.
_POLICY = Policy(most_rounds=31, patience=3, least_gain=0.6, grace=1)
_ONE_ROUND = replace(_POLICY, patience=1, grace=0)
# Once a grid this large grows by this much in a round, two more rounds are all that it has left.
_LARGE, _FAST_GROWTH = 150, 1.3
_GRADING = np.array([0.4, 1 / 8, 1 / 50, 1 / 400])  # of a panel, towards a singularity
_SLOW_FALL = 0.6  # the ratio of Legendre coefficients that betrays one
_FEW_ROUGH = 8  # panels; so few are cut in four at once, which saves a round
# Atoms land on single points, where polynomials through many jumps err far more than on average.
_AT_JUMPS = 10
_OF_TEETH = 1.5  # times its misfit, the height of a sawtooth
_ROUNDING = 1e-12  # what the weights and the solves on a few hundred panels lose
_OF_GAP, _OF_MISFIT = 3, 0.1  # what the gap between two orders and a misfit each count for
_OF_GAP_ALONE = 30  # where the misfit is no witness, and the gap may be small by chance
# Polynomials that miss a fast turn damp it, at both orders alike. At any load allowed, they then
# misfit by more than this.
_LOST = 1e-3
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
        self.has_atoms = any(law._atoms()[0].any() for law in set(laws))

    def blames(self, grid: Grid, found: Collocated) -> Array:
        """The misfit by function and panel, as far as it counts: few land in a narrow panel."""
        landing = np.minimum(np.diff(grid.edges) / self._longest, 1)
        return grid.misfit(found.functions) * (landing / found.scales)

    def error(self, gaps: Array, blames: Array, grid: Grid) -> Array:
        """From the gaps between the two orders, and the largest blames (..., panels).

        Where a kink lies inside a panel both orders are poor, and may agree by chance.
        """
        return np.maximum(_OF_GAP * gaps, _OF_MISFIT * blames.max(axis=-1))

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
    """

    def __init__(self, laws: Sequence[Law], follows: Array, at_end: bool, jump: bool = False):
        super().__init__(laws)
        self._follows, self._at_end = follows, at_end
        self._has_teeth = jump and at_end and self.has_atoms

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
        sampled = np.maximum(_OF_GAP * gaps, _OF_GAP_ALONE * (gaps - _ROUNDING))
        if np.count_nonzero((sampled < error) & (blames.max(axis=-1) < _LOST)):
            felt = self._ringing * _SWING**2 * blames
            if self._at_end:
                felt += _OF_MISFIT * self._lasting(grid)
            unseen = (blames * np.where(blames < _LOST, felt, 1)).max(axis=-1)
            error = np.minimum(error, np.maximum(sampled, unseen))
        if self._has_teeth:
            error = np.maximum(error, _OF_TEETH * blames @ self._lasting(grid))
        return error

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


class _Round(NamedTuple):
    grid: Grid
    worst: Array  # (panels, order): on each panel, the values of the function that is most to blame
    blames: Array  # by panel
    suspects: Array
    gap: float
    error: float


def adapted(
    solve: Callable[[Grid], Collocated],
    edges: Array,
    judge: Judge,
    tol: float,
    *,
    most_weights: int = MOST_WEIGHTS,
) -> Estimate:
    """Split panels until polynomials of two orders give answers within `tol` of each other.

    The value returned is the last grid, and the error on it that of the lower order. It is above
    `tol` if the grid grew too large or stopped helping.
    """

    def on(edges: Array) -> _Round:
        grid = Grid(edges)
        check, rough = solve(grid.check)[:2]
        check, rough = check.copy(), grid.check.means(rough)
        found, panels = solve(grid), np.arange(len(edges) - 1)
        blames = judge.blames(grid, found).reshape(-1, len(panels))
        worst = found.functions.reshape(len(blames), -1, ORDER)[blames.argmax(axis=0), panels]
        blames, gap = blames.max(axis=0), (np.abs(found.answer - check) / found.sizes).max()
        error = float(judge.error(gap, blames, grid))
        apart = np.abs(grid.means(found.functions) - rough) / found.scales
        suspects = judge.suspects(grid, apart.reshape(-1, len(panels)).max(axis=0))
        suspects |= error > _OF_GAP_ALONE * gap
        return _Round(grid, worst, blames, suspects, gap, error)

    def finer(last: _Round, history: History[Array]) -> Array | Stop:
        if not math.isfinite(last.error):
            return Stop.STALLED
        is_gaining = not history.has_stalled(_ONE_ROUND)
        if not is_gaining and last.error <= _OF_GAP_ALONE * last.gap < _OF_GAP_ALONE * _ROUNDING:
            return Stop.ROUNDING
        edges = _split_rough(last, last.blames * (last.suspects | (not is_gaining)), tol)
        if len(edges) > _MOST_PANELS or Grid(edges).weight_count(judge.laws) > most_weights:
            return Stop.MESH_FULL
        now, before = len(last.grid.edges), len(history.meshes[-2:][0])
        is_hopeless = now > max(_LARGE, _FAST_GROWTH * before) and history.after(2) > 10 * tol
        return Stop.STALLED if is_hopeless or len(edges) == now else edges

    found = refine(edges, on, lambda last: last.error, finer, tol, _POLICY)
    if found.stop is Stop.CONVERGED:
        return Estimate(found.last.grid, found.error)
    if found.error < _ROUNDING:
        return Estimate(found.last.grid, found.error, Stop.ROUNDING)
    pointwise = _AT_JUMPS * judge.has_atoms * min(found.error, _OF_MISFIT * found.last.blames.max())
    return Estimate(found.last.grid, max(found.error, pointwise), found.stop)


def _split_rough(last: _Round, blames: Array, tol: float) -> Array:
    """New edges. A panel whose trouble lies at one end is graded towards it.

    A singularity at the left end makes the last Legendre coefficients alternate and fall slowly;
    at the right end they keep their sign.
    """
    grid, values, error = last.grid, last.worst, last.error
    edges, worst = grid.edges, blames.max()
    # All that may matter to `tol`, within four digits of the worst; and always its own digit.
    harmless = tol / 30 * max(_OF_MISFIT * worst / error, 1)
    rough = blames >= min(max(harmless, worst / 1e4), worst / 10)
    rough &= np.diff(edges) > NARROWEST * np.maximum(np.abs(edges[1:]), np.abs(edges[:-1]))
    ends = grid.piecewise(values.ravel()).coefficients[:, -6:-2]
    ratios = (ends[:, 1:] / np.where(ends[:, :-1] == 0, np.inf, ends[:, :-1])).real
    left = rough & (ratios.max(axis=1) < -_SLOW_FALL)
    right = rough & (ratios.min(axis=1) > _SLOW_FALL)
    parts = np.where(rough & ~left & ~right, 2 if rough.sum() > _FEW_ROUGH else 4, 1)
    return split(edges, parts, len(_GRADING) * left, len(_GRADING) * right, _GRADING)
