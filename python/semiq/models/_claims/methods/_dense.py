"""Moment matrices of any order at a finite t, for many phases that lead to many others.

Block α obeys Y_α' = G Y_α + J Σ weight · mark · Y_β over the lower blocks β, where a mark scales
the rows. So all the blocks of one order share each product of matrices, and each step of Radau's
collocation its few inverses. The steps are chosen, and their error found, on a few columns.
"""

from __future__ import annotations

from functools import cache
from itertools import pairwise

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.edges import geometric, merged, subdivide
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.refinement import History, Policy, refine
from semiq.kernels._interface import radau_modes
from semiq.models._claims._events import Events
from semiq.models._claims._marks import TINY, Moments
from semiq.models._claims.methods._ages import first_edges, fitted

_FEWEST_PHASES, _MOST_PHASES = 12, 200  # outside these, sparse steps or collocation are as fast
_FEWEST_JUMPS = 4  # from a phase; with fewer, sparse steps are faster
_MOST_JUMPS = 1e5  # by time t, each of which loses a rounding
_STAGES, _CHECK_STAGES = 8, 10  # even, so that the modes pair up; more would lose digits
_MOST_PANELS = 200
_MOST_NUMBERS = 2e7  # in the stages of one step
_PROBES, _UNLUCKY = 3, 5  # random columns; the most by which all may understate an error
_POLICY = Policy(most_rounds=4)


@cache
def _real_modes(stages: int) -> tuple[Array, Array, Array, Array]:
    """The nodes, one of each pair of eigenvalues, and maps to their modes' two parts and back."""
    nodes, _, eigenvalues, vectors, inverse = radau_modes(stages)
    upper = eigenvalues.imag > 0
    to_modes = np.ascontiguousarray(inverse[upper].T).view(float).T
    to_stages = 2 * np.ascontiguousarray(vectors[:, upper].conj()).view(float)
    return nodes, eigenvalues[upper], to_modes, to_stages


def suits(events: Events, t: float) -> bool:
    """Whether these steps can be taken, and are the quickest."""
    is_by_line = (events.kind == events.kind_on_entering)[events.environment.transitions > 0].all()
    if not is_by_line or not events.sojourns.has_phases(_MOST_PHASES):
        return False
    phases = events.sojourns.phases
    size, jumps = len(phases.state), np.count_nonzero(phases.exits @ phases.entries)
    is_dense = size >= _FEWEST_PHASES and jumps >= _FEWEST_JUMPS * size
    return bool(is_dense and phases.timed.all() and -phases.generator.min() * t < _MOST_JUMPS)


class _Steps:
    """The blocks are held by rising order, as (phases, blocks, columns)."""

    def __init__(self, marks: Moments):
        events, phases = marks.events, marks.events.sojourns.phases
        self._marks, self._kinds = marks, events.kind_on_entering[phases.state]
        self._generator, self._jumps = phases.generator, phases.exits @ phases.entries
        orders = np.sum(marks.exponents, axis=1)
        self._place = orders.argsort(kind="stable").argsort()
        self._firsts = np.append(0, np.bincount(orders).cumsum()).tolist()
        target, origin, mark, self._weights = np.array(marks.couplings).T
        self._mark, self._ends = mark.astype(int), self._place[np.array([target, origin], int)]

    def _forcing(self, marks: Array, stages: Array, first: int, stop: int) -> Array:
        """Of these blocks, from the marks (stages, phases, marks) and the blocks before them."""
        own = (self._ends[0] >= first) & (self._ends[0] < stop)
        target, origin = self._ends[:, own]
        table = np.zeros((*marks.shape[:2], stop - first, first))
        table[..., target - first, origin] = self._weights[own] * marks[..., self._mark[own]]
        return (table @ stages[:, :, :first]).reshape(*marks.shape[:2], -1)

    def _step(self, width: float, marks: Array, stages: Array) -> None:
        """Overwrite the stages (stages, phases, blocks, columns), going on from the last."""
        count, size = stages.shape[:2]
        _, eigenvalues, to_modes, to_stages = _real_modes(count)
        shifts = eigenvalues[:, None, None] / width * np.eye(size)
        inverses = np.linalg.inv(shifts - self._generator)
        solver = np.block([[inverses.real, -inverses.imag], [inverses.imag, inverses.real]])
        *lower, highest = pairwise(self._firsts)
        for first, stop in lower:
            before = stages[-1, :, first:stop].reshape(size, -1)
            slopes = self._jumps @ self._forcing(marks, stages, first, stop)
            slopes += self._generator @ before
            by_mode = (to_modes @ slopes.reshape(count, -1)).reshape(count // 2, 2 * size, -1)
            modes = solver @ by_mode
            after = (to_stages @ modes.reshape(count, -1)).reshape(slopes.shape) + before
            stages[:, :, first:stop] = after.reshape(count, size, stop - first, -1)
        # No block reads those of the highest order, so their last stage will do.
        shares = to_stages[-1].view(complex).conj() * np.ascontiguousarray(to_modes.T).view(complex)
        to_end, last = np.tensordot(shares, inverses, 1).real, stages[-1, :, highest[0] :]
        forcing = self._forcing(marks, stages, *highest).reshape(count * size, -1)
        change = np.hstack(list(to_end @ self._jumps)) @ forcing
        change += to_end.sum(axis=0) @ self._generator @ last.reshape(size, -1)
        last += change.reshape(last.shape)

    def across(self, edges: Array, start: Array, count: int) -> Array:
        """(blocks, phases, columns) at the last edge, from block 0 at the first."""
        widths, nodes = np.diff(edges), _real_modes(count)[0]
        ages = edges[:-1, None] + widths[:, None] * nodes * (1 - 1e-13)  # marks may jump at an edge
        marks = self._marks(ages.ravel())[0].T.reshape(*ages.shape, -1, self._marks.blocks - 1)
        stages = np.zeros((count, len(start), self._marks.blocks, start.shape[1]))
        stages[-1, :, 0] = start
        for width, own in zip(widths, marks, strict=True):
            self._step(width, own[:, self._kinds], stages)
        return stages[-1].swapaxes(0, 1)[self._place]


def matrices(marks: Moments, t: float, tol: float) -> Estimate | None:
    """(blocks, starts, states), or None if steps that meet `tol` would be too many."""
    events, phases, steps = marks.events, marks.events.sojourns.phases, _Steps(marks)
    rate, ends = -phases.generator.min(), phases.membership
    edges = first_edges(events, events.breakpoints, t)
    if len(edges) > _MOST_PANELS or _STAGES * marks.blocks * ends.size > _MOST_NUMBERS:
        return None
    settling = geometric(min(4 / rate, t / 2), t / 2, 3)
    edges = merged(fitted(marks, edges, rate, tol)[0].edges, settling, t - settling)
    probes = ends @ np.random.default_rng(0).standard_normal((ends.shape[1], _PROBES))

    def errors(edges: Array) -> tuple[Array, Array, Array]:
        """With the edges, and about each block's largest entry."""
        own, check = (
            phases.entries @ steps.across(edges, probes, n) for n in (_STAGES, _CHECK_STAGES)
        )
        sizes = np.abs(own).max(axis=(1, 2)) / np.sqrt(ends.shape[1]) + TINY
        return _UNLUCKY * np.abs(own - check).max(axis=(1, 2)), sizes, edges

    def halved(last: object, history: History[Array]) -> Array | Stop:
        if 2 * len(edges := history.meshes[-1]) > _MOST_PANELS:
            return Stop.MESH_FULL
        return subdivide(edges, np.full(len(edges) - 1, 2))

    found = refine(edges, errors, lambda last: (last[0] / last[1]).max(), halved, tol, _POLICY)
    if found.stop is not Stop.CONVERGED:
        return None
    error, _, edges = found.last
    return Estimate(phases.entries @ steps.across(edges, ends, _STAGES), error[:, None, None])
