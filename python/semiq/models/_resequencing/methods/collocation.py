"""Any laws: equation (2.4) by collocation, on panels that are split until the tails are resolved.

A kink of a service law at b comes back at b - a for each kink a of an interarrival law, and again
for each further arrival. These echoes become edges as far as they matter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.edges import merged, thinned
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.kinks import shifted
from semiq._numerics.piecewise import Piecewise, gauss_nodes
from semiq._numerics.refinement import History, Policy, refine
from semiq.laws import Law
from semiq.models._engine.atoms import has_positive_atoms
from semiq.models._engine.collocation import CHECK_ORDER, MOST_WEIGHTS, NARROWEST, Grid
from semiq.models._engine.methods import Cost, Method
from semiq.models._resequencing._problem import DEPTH, ResequencingProblem
from semiq.models._resequencing.methods._backlog import Backlog
from semiq.models._resequencing.methods._far_tail import TailExpansion
from semiq.models._resequencing.methods._panels import (
    allowance,
    error_scales,
    split_rough,
    summed_up,
    wide,
)

_MOST_PANELS = 20_000
# Only rounds in which every polynomial fits are judged, by the gap to a lower order.
_POLICY = Policy(most_rounds=40, patience=2, least_gain=0.7)
_CLOSE_ENOUGH = 4  # times the allowance, for that gap; the higher order is far better than it shows
_MANY_TIMES = 30  # the panels that misfit within this factor of the worst are blamed for that gap
_MANY_ROUGH = 30  # panels; with more the panels may run out, so the worst come first
_FEW_KINKS = 400  # of the service laws; the echoes of more would use up the panels
# Of an interarrival law with more kinks than this, only atoms this heavy echo.
_MOST_STEPS, _HEAVY_ATOM = 500, 0.01
_MOST_SUMS, _MOST_MULTIPLES = 2e6, 200_000  # of kinks and steps, that one round may look at
_FEW_ATOMS = 8  # of the interarrival laws, whose multiples are then followed at once
# The echoes that one panel takes in a round: of any step, and of the multiples of one atom or of
# several. Those of a single atom are sure to matter; most of several's are too faint.
_BY_STEP, _BY_ONLY_ATOM, _BY_ATOMS = 8, 16, 2
_SAME, _SAME_AT_0 = 1e-11, 1e-13  # a share of an echo, and of the horizon, that is only rounding
_GROWTH = 4  # of a panel over the one before; the first spans as many arrivals
_BALANCING_ROUNDS = 60  # each adds a panel of that growth, and no range needs more
_LEAST_SHARE = 20  # times `goal`, so twice `tol`: no tail is claimed to be better, in proportion


def _main_kinks(law: Law) -> Array:
    """A law's breakpoints or, if they are too many to follow, its heavy atoms."""
    points, (values, probs) = law._breakpoints(), law._atoms()
    return points if len(points) <= _MOST_STEPS else values[(probs > _HEAVY_ATOM) & (values > 0)]


class _Fitted(NamedTuple):
    """The tails on one mesh. Arrays are by channel and panel."""

    grid: Grid
    curve: Piecewise
    scales: Array
    errors: Array
    excess: Array  # by panel alone: how much it needs splitting, from 1 up
    gap: float | None  # to a lower order, over the allowance; None while polynomials misfit


class Collocation(Backlog):
    method = "collocation"
    ripples = True
    far: TailExpansion | None

    def __init__(self, problem: ResequencingProblem):
        super().__init__(problem)
        traffic, start = problem.traffic, problem.since
        self.far = far = TailExpansion.of(traffic)
        self._last = last = traffic.horizon(DEPTH) if far is None else far.start
        self._first = traffic.brief_time(self.goal / 100)
        marks = traffic.fitted_marks(last, self._first, max(self.goal / 10, 1e-13), DEPTH)
        self._first = min(self._first, marks.edges[1]) * (not traffic.discrete_service)
        self._kinks, self._steps = traffic.kinks, merged(*map(_main_kinks, set(traffic.gaps)))
        self._beyond = np.empty(0)
        if far is not None:  # the expansion supplies all that an interarrival time can reach
            reach = last + max(float(law.isf(1e-16)) for law in set(traffic.gaps))
            self._beyond = far.edges[1 : np.searchsorted(far.edges, reach) + 1]

        edges = np.union1d([0, min(start, last)], marks.edges[marks.edges > start])
        resolves_service = self._affordable(edges := self._balanced(edges))
        self._adapt(thinned(edges, self._affordable))
        noise = 2 * EPSILON * float(8 + traffic.arrivals_within(last))
        found = Estimate(0.0, self.error + self.goal / 10, self.stop)
        found = found.widened(traffic.rounding_error(last), Stop.ROUNDING)
        found = found.widened(far.error if far else 0, Stop.TAIL)
        # The share of a tail that no panel shows: rounding, the first instant, and the expansion.
        self._drift = noise + self.goal + (far.relative_error if far else 0)
        self.relative_error += self._drift + (_LEAST_SHARE - 1) * self.goal
        if not resolves_service:
            found, self.relative_error = found.widened(self._marks_error(), Stop.ATOMS), math.inf
        _, self.error, self.stop = found

    @property
    def timed(self) -> Piecewise:
        return self._timed

    def tail_errors(self, t: Array, tails: Array) -> Array:
        errors = super().tail_errors(t, tails)
        if not self.relative_error < 1:
            return errors
        own = self._panel_errors(t)[:, None] + self._drift * tails + DEPTH
        return np.where((t < self._last)[:, None], np.minimum(errors, own), errors)

    def _grid(self, edges: Array) -> Grid:
        return Grid(-np.append(edges, self._beyond)[::-1])

    def _affordable(self, edges: Array) -> bool:
        few = len(edges) <= _MOST_PANELS
        return few and self._grid(edges).weight_count(self.traffic.gaps) <= MOST_WEIGHTS

    def solve(self, grid: Grid) -> tuple[Piecewise, Array]:
        """The timed tails, and by channel and panel the least that batches add to them."""
        traffic, order = self.traffic, grid.order
        t, given = -grid.inner_nodes, len(self._beyond) * order
        marks, source = traffic.marks(np.maximum(t, self._first)), None
        before = np.zeros((1, 1, len(traffic.gaps)))
        if self.far is not None:
            source = np.zeros((1, 1, traffic.size, len(t)))
            marks[:, :given], source[..., :given] = 0, self.far.sojourn_tails(t[:given])
            before[0, 0] = source[0, 0, traffic.reads, 0]
        y, v = grid.solve(
            traffic.gaps,
            traffic.reads,
            traffic.equation(),
            traffic.size,
            before,
            marks=marks[None],
            source=source,
        )
        y, v = y[0, 0, :, given:], v[0, 0, :, given:]
        timed = Grid(grid.edges[len(self._beyond) :], order).piecewise(
            traffic.without_batches(y, v)
        )
        return timed.mirrored(), traffic.instant[:, None] * y[traffic.reads, ::order][:, ::-1]

    def _fitted(self, edges: Array) -> _Fitted:
        curve, least = self.solve(grid := self._grid(edges))
        scales = error_scales(curve, self.traffic.kinks.max(initial=0), least)
        allowed = allowance(curve, scales, self.goal, self.traffic.arrivals_within(edges[1:]))
        errors = np.maximum(curve.misfit(), self._breaks(curve)) * self._counted(edges)
        if (excess := (errors / allowed).max(axis=0)).max() > 1:
            return _Fitted(grid, curve, scales, errors, excess, None)
        errors = np.maximum(errors, self._gap(curve, grid))
        gap = float((errors / allowed).max())
        excess *= min(gap, _MANY_TIMES) / max(excess.max(), 1e-300)
        return _Fitted(grid, curve, scales, errors, excess, gap)

    def _breaks(self, curve: Piecewise) -> Array | float:
        """Where atoms may keep up a sawtooth in continuous tails. The wider panel is to blame."""
        traffic = self.traffic
        if has_positive_atoms(traffic.services) or not has_positive_atoms(traffic.gaps):
            return 0.0
        counted, is_wider = self._counted(curve.edges), np.diff(curve.widths) > 0
        breaks = curve.breaks() * (counted[1:] & counted[:-1])
        at_start = np.pad(breaks * is_wider, ((0, 0), (1, 0)))
        return np.maximum(at_start, np.pad(breaks * ~is_wider, ((0, 0), (0, 1))))

    def _next_edges(self, last: _Fitted, history: History[Array]) -> Array | Stop:
        edges, excess = last.curve.edges, last.excess.copy()
        if (excess > 1).sum() > _MANY_ROUGH:
            excess[excess < min(excess.max() / 10, np.median(excess[excess > 1]) * 10)] = 0
        if len(finer := self._finer(edges, excess)) == len(edges):
            return Stop.STALLED
        return finer if self._affordable(finer) else Stop.MESH_FULL

    def _adapt(self, edges: Array) -> None:
        """Split where the polynomials misfit and then, while it helps, where two orders differ."""
        found = refine(
            edges, self._fitted, lambda last: last.gap, self._next_edges, _CLOSE_ENOUGH, _POLICY
        )
        grid, curve, scales, errors, _, gap = found.last
        if gap is None:
            errors = 3 * np.maximum(errors, self._gap(curve, grid))
        self._timed = curve
        # A tail depends on later ones alone.
        later = np.maximum.accumulate(2 * errors.max(axis=0)[::-1])[::-1]
        self._panel_errors = Piecewise(curve.edges, later[:, None])
        self.error, self.relative_error = summed_up(2 * errors, scales)
        missed = Stop.STALLED if found.stop is Stop.CONVERGED else found.stop
        self.stop = Stop.CONVERGED if self.error <= self.tol else missed

    def _counted(self, edges: Array) -> Array:
        return wide(edges) & (edges[1:] > self.start)

    def _gap(self, curve: Piecewise, grid: Grid) -> Array:
        """The largest difference from polynomials of a lower order, by channel and panel."""
        lower = self.solve(grid.check)[0].coefficients
        difference = curve.coefficients.copy()
        difference[..., :CHECK_ORDER] -= lower
        return np.abs(difference).sum(axis=-1) * self._counted(curve.edges)

    def _finer(self, edges: Array, excess: Array) -> Array:
        """Cut rough panels at the echoes in them, or else in half."""
        echoed = np.empty(0)
        for candidates, most in self._echoes():
            panel = np.searchsorted(edges, candidates, "right") - 1
            margin = np.minimum(candidates - edges[panel], edges[panel + 1] - candidates)
            inside = (excess[panel] > 1) & (margin > self._rounding(candidates))
            candidates, panel = candidates[inside], panel[inside]
            counts = np.bincount(panel, minlength=len(excess))
            rank = np.arange(len(panel)) - np.searchsorted(panel, panel)
            echoed = np.append(echoed, candidates[rank % -(-counts[panel] // most) == 0])
        echoed = np.sort(echoed)
        echoed = echoed[np.diff(echoed, prepend=0) > self._rounding(echoed)]
        # A panel with a single echo in it has most likely found its trouble.
        counts = np.bincount(np.searchsorted(edges, echoed) - 1, minlength=len(excess))
        halves = split_rough(edges, np.where(counts > 0, 0, excess), self._kinks)
        self._kinks = np.union1d(self._kinks, echoed)
        return self._balanced(np.union1d(halves, echoed))

    def _rounding(self, t: Array) -> Array:
        return _SAME * t + _SAME_AT_0 * self._last

    def _echoes(self) -> list[tuple[Array, int]]:
        """Where the known kinks come back, and how many of those one panel may take at once."""
        kinks, steps = self._kinks, self._steps
        if not 0 < len(kinks) * len(steps) <= _MOST_SUMS:
            return []
        found = [(shifted(kinks, -steps), _BY_STEP)]
        atoms = np.intersect1d(
            np.concatenate([law._atoms()[0] for law in self.traffic.gaps]), steps
        )
        if 0 < len(atoms) <= _FEW_ATOMS:
            times = np.arange(2, 3 + _MOST_MULTIPLES // (len(kinks) * len(atoms)))
            most = _BY_ONLY_ATOM if len(atoms) == 1 else _BY_ATOMS
            found.append((shifted(kinks, -np.outer(atoms, times).ravel()), most))
        return [(points[points > 0], most) for points, most in found]

    def _balanced(self, edges: Array) -> Array:
        """Let panels grow gradually, in falling time, from a kink or a narrow panel.

        One that spans many arrivals would smooth over what the first few do, and show no sign.
        """
        least = _GROWTH / self.traffic.peak_rate
        for _ in range(_BALANCING_ROUNDS):
            widths = np.diff(edges)
            previous = np.where(np.isin(edges[1:], self._kinks), 0, np.append(widths[1:], np.inf))
            allowed = np.maximum(np.maximum(_GROWTH * previous, least), NARROWEST * edges[1:])
            steep = (widths > 2 * allowed) & (edges[1:] > self.start)
            if not steep.any():
                break
            edges = np.union1d(edges, edges[1:][steep] - allowed[steep])
        return edges

    def _marks_error(self) -> float:
        """What it costs that the panels do not follow every atom of the service laws."""
        traffic, edges = self.traffic, self._timed.edges
        grid = Grid(-edges[::-1])
        marks = grid.piecewise(traffic.unfinished(-grid.inner_nodes)).mirrored()
        t = gauss_nodes(edges[:-1], edges[1:])[0].ravel()
        exact = np.array([law._stop_loss(t) - law.stop_loss(edges[-1]) for law in traffic.services])
        drift = np.abs(marks.antiderivative(from_right=True)(t) - exact).max()
        return float(np.abs(marks(t) - traffic.unfinished(t)).max() + traffic.peak_rate * drift)


def _cost(problem: ResequencingProblem) -> Cost:
    return Cost.USUAL if len(problem.traffic.kinks) <= _FEW_KINKS else Cost.LAST_RESORT


METHOD = Method(Collocation.method, Collocation, cost=_cost)
