"""Split the panels of a grid until an answer that is found on it is right."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.edges import split
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.piecewise import ORDER
from semiq._numerics.refinement import History, Policy, refine
from semiq.models._engine.collocation import MOST_WEIGHTS, NARROWEST, Grid
from semiq.models._engine.judges import OF_GAP_ALONE, OF_MISFIT, ROUNDING, Collocated, Judge

_MOST_PANELS = 5000
# An error that three rounds have not brought to 0.6 of itself comes from something else.
_POLICY = Policy(most_rounds=31, patience=3, least_gain=0.6, grace=1)
_ONE_ROUND = replace(_POLICY, patience=1, grace=0)
# Once a grid this large grows by this much in a round, two more rounds are all that it has left.
_LARGE, _FAST_GROWTH = 150, 1.3
_GRADING = np.array([0.4, 1 / 8, 1 / 50, 1 / 400])  # of a panel, towards a singularity
_SLOW_FALL = 0.6  # the ratio of Legendre coefficients that betrays one
_FEW_ROUGH = 8  # panels; so few are cut in four at once, which saves a round
_NEARLY_AS_GOOD = 3  # times the least error; the first grid within it is far quicker than the last
_LOW_ORDERS = 12, 8  # that fill the kernel's lanes
WORTH_LOWERING = 48  # points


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

    The value returned is the grid, and the error on it that of the lower order. It is above
    `tol` if the grid grew too large or stopped helping.
    """

    tried: list[tuple[Array, Array]] = []  # edges and blames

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
        suspects |= error > OF_GAP_ALONE * gap
        tried.append((edges, blames))
        return _Round(grid, worst, blames, suspects, gap, error)

    def finer(last: _Round, history: History[Array]) -> Array | Stop:
        if not math.isfinite(last.error):
            return Stop.STALLED
        is_gaining = not history.has_stalled(_ONE_ROUND)
        if not is_gaining and last.error <= OF_GAP_ALONE * last.gap < OF_GAP_ALONE * ROUNDING:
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
    if found.error < ROUNDING:
        return Estimate(found.last.grid, found.error, Stop.ROUNDING)
    errors = np.maximum.accumulate([*found.errors[:-1], found.error][::-1])[::-1]
    first = (
        int(np.argmax(errors <= _NEARLY_AS_GOOD * found.error))
        if math.isfinite(found.error)
        else -1
    )
    edges, blames = tried[first]
    grid = found.last.grid if edges is found.last.grid.edges else Grid(edges)
    return Estimate(grid, judge.unsettled(float(errors[first]), blames), found.stop)


def lowered(solve: Callable[[Grid], Collocated], grid: Grid, allowed: float) -> tuple[Grid, float]:
    """The grid at the lowest order that adds no more than `allowed` to the error, and what it adds.

    Panels are often far finer than most answers need, and a solve costs the order squared or cubed.
    """
    full, best = solve(grid), (grid, 0.0)
    for lower in map(grid.at_order, _LOW_ORDERS):
        error = OF_GAP_ALONE * float((np.abs(solve(lower).answer - full.answer) / full.sizes).max())
        if not error <= allowed:
            break
        best = lower, error
    return best


def _split_rough(last: _Round, blames: Array, tol: float) -> Array:
    """New edges. A panel whose trouble lies at one end is graded towards it.

    A singularity at the left end makes the last Legendre coefficients alternate and fall slowly;
    at the right end they keep their sign.
    """
    grid, values, error = last.grid, last.worst, last.error
    edges, worst = grid.edges, blames.max()
    # All that may matter to `tol`, within four digits of the worst; and always its own digit.
    harmless = tol / 30 * max(OF_MISFIT * worst / error, 1)
    rough = blames >= min(max(harmless, worst / 1e4), worst / 10)
    rough &= np.diff(edges) > NARROWEST * np.maximum(np.abs(edges[1:]), np.abs(edges[:-1]))
    ends = grid.piecewise(values.ravel()).coefficients[:, -6:-2]
    ratios = (ends[:, 1:] / np.where(ends[:, :-1] == 0, np.inf, ends[:, :-1])).real
    left = rough & (ratios.max(axis=1) < -_SLOW_FALL)
    right = rough & (ratios.min(axis=1) > _SLOW_FALL)
    parts = np.where(rough & ~left & ~right, 2 if rough.sum() > _FEW_ROUGH else 4, 1)
    return split(edges, parts, len(_GRADING) * left, len(_GRADING) * right, _GRADING)
