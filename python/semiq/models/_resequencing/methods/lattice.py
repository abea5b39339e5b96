"""Interarrival times on a lattice: the recursion of theorem 5.1.

Equation (2.4) links only times that differ by whole steps. So service times need not lie on the
lattice: each offset within a step has a recursion of its own. With one fixed interarrival time it
is the chain product S(t) = S(t + step) B̃(t).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from semiq._basics import limits
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import merged
from semiq._numerics.estimate import EPSILON
from semiq._numerics.piecewise import ORDER, Piecewise, gauss_nodes
from semiq.laws import Law
from semiq.models._engine.lattice import SLACK, Lattice, common_step, whole_steps
from semiq.models._engine.methods import Cost, Method
from semiq.models._resequencing._problem import DEPTH, ResequencingProblem, Traffic
from semiq.models._resequencing.methods._backlog import Backlog
from semiq.models._resequencing.methods._panels import error_scales, summed_up, wide

MOST_NUMBERS = 160_000_000  # 1.3 GB
_FEW_POINTS = 300_000  # with more, and service that is not discrete, collocation is the faster


def numbers_per_point(traffic: Traffic) -> int:
    return traffic.size + len(traffic.gaps) + 2 * len(traffic.services)


def recur(
    traffic: Traffic,
    lattice: Lattice,
    gaps: Sequence[Law],
    marks: Array,
    source: Array | None = None,
) -> tuple[Array, Array]:
    """y and the timed tails, from marks of shape (offsets, 2 · services, length) in falling time.

    They are (offsets, states or channels, length) in rising time.
    """
    before = np.zeros((len(marks), 1, len(gaps)))
    y, v = lattice.solve(
        gaps, traffic.reads, traffic.equation(), traffic.size, before, marks=marks, source=source
    )
    y, v = y[:, 0, :, ::-1], v[:, 0, :, ::-1]
    return y, traffic.without_batches(y, v)


class Cells:
    """`length` steps, each cut at the same `offsets`, between which the tails are smooth."""

    def __init__(self, traffic: Traffic, step: float):
        end = traffic.horizon(DEPTH)
        self.step, self.length = step, int(whole_steps(np.array(end), step)) + 1
        self.order = 1 if traffic.discrete_service else ORDER
        self.marks_edges = np.empty(0)
        cuts = [law._breakpoints() for law in traffic.services]
        if self.order > 1 and self.length <= limits.LATTICE_POINTS:
            self.marks_edges = edges = traffic.fitted_marks(end, end, 1e-12, DEPTH).edges
            narrow = np.diff(edges) < 2 * step
            sharp = np.append(narrow, False) | np.append(False, narrow)
            cuts.append(edges[sharp & (edges > step)])
        top, inner = min(step, 2 * end), []
        for points in cuts:
            rest = points - whole_steps(points, step) * step
            inner.append(rest[rest > 4 * SLACK * points])
        offsets = np.unique(np.concatenate([[0, top], *inner]))
        self.offsets = offsets[np.diff(offsets, prepend=-top) > min(1e-14 * end, top / 2)]
        self.offsets[-1] = top
        self.points = self.length * (len(self.offsets) - 1) * self.order


def _cells(problem: ResequencingProblem) -> Cells | None:
    step = common_step(problem.traffic.sojourns.laws, most=1e9)
    return None if step is None else Cells(problem.traffic, step)


class LatticeRecursion(Backlog):
    method = "lattice"

    def __init__(self, problem: ResequencingProblem):
        super().__init__(problem)
        traffic, cells = problem.traffic, problem.shared(_cells)
        assert cells is not None
        self.cells, lattice = cells, Lattice(cells.step, cells.length)
        inside = gauss_nodes(cells.offsets[:-1], cells.offsets[1:], cells.order)[0].reshape(-1, 1)
        marks = traffic.marks((inside + lattice.nodes).ravel())
        marks = marks.reshape(-1, len(inside), cells.length).swapaxes(0, 1)[..., ::-1].copy()
        y, tails = recur(traffic, lattice, traffic.gaps, marks)
        del marks
        edges = (lattice.nodes[:, None] + cells.offsets[:-1]).ravel()
        edges = np.append(edges, lattice.nodes[-1] + cells.offsets[-1])
        values = tails.transpose(1, 2, 0).reshape(len(traffic.gaps), -1, cells.order)
        steps = min(float(traffic.arrivals_within(edges[-1])), cells.length * traffic.burst)
        self.error = self.relative_error = float(4 * EPSILON * (16 + steps))
        if self.has_steps:
            self._timed = Piecewise(edges, np.ascontiguousarray(values))
            self.sojourn = Piecewise(
                edges, y.transpose(1, 2, 0).reshape(traffic.size, -1, 1).copy()
            )
            return
        self._timed = Piecewise.from_values(edges, values)
        least = np.repeat(y.min(axis=0)[traffic.reads], len(cells.offsets) - 1, axis=1)
        scales = error_scales(
            self._timed, traffic.kinks.max(initial=0), traffic.instant[:, None] * least
        )
        error, relative = summed_up(self._timed.misfit() * wide(edges), scales)
        self.error, self.relative_error = self.error + error, self.relative_error + relative

    @property
    def has_steps(self) -> bool:
        return self.cells.order == 1

    @property
    def timed(self) -> Piecewise:
        return self._timed

    @cached_property
    def edges(self) -> Array:
        edges = self.timed.edges
        return edges if self.has_steps else merged(edges, self.cells.marks_edges)


def _obstacle(problem: ResequencingProblem) -> str | None:
    if (cells := problem.shared(_cells)) is None:
        return "it needs interarrival times that are multiples of one step"
    most = min(limits.LATTICE_POINTS, MOST_NUMBERS // numbers_per_point(problem.traffic))
    if cells.points > most:
        return f"it would need {cells.points:.3g} lattice points, above the limit of {most:,}"
    return None


def _cost(problem: ResequencingProblem) -> Cost:
    cells = problem.shared(_cells)
    is_quick = cells and (problem.traffic.discrete_service or cells.points <= _FEW_POINTS)
    return Cost.LEAST if is_quick else Cost.HIGH


METHOD = Method(LatticeRecursion.method, LatticeRecursion, _obstacle, _cost)
