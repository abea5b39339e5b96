"""Markov and phase-type arrivals: the product integral of theorem 4.1.

Let G_p(t) be the backlog's tail at a time in phase p. With the reversed generator Q̃, of which J̃
is the part that brings a customer,

    -dG_q/dt = Σ_p Q̃_qp G_p + Σ_p J̃_qp P(B_pq > t) (1 - G_p),    G(∞) = 0.

Where service is discrete the coefficients are constant between atoms, and the product is exact.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import merged
from semiq._numerics.estimate import EPSILON, Stop
from semiq._numerics.piecewise import ORDER, Piecewise
from semiq._numerics.refinement import History, Policy, refine
from semiq._numerics.terms import Terms, integrate
from semiq.models._engine.collocation import Grid
from semiq.models._engine.methods import Cost, Method
from semiq.models._resequencing._problem import DEPTH, FLOOR, ResequencingProblem
from semiq.models._resequencing.methods._backlog import Backlog
from semiq.models._resequencing.methods._far_tail import TailExpansion
from semiq.models._resequencing.methods._panels import (
    allowance,
    error_scales,
    split_rough,
    summed_up,
    wide,
)

_FEW_POINTS = 2000
_POLICY = Policy(most_rounds=31)  # the values are exact, so splitting always helps
_MOST_COEFFICIENTS = 5e7  # 400 MB
_FEW_PHASES = 24  # or two a state; a stiff step costs their cube, unlike collocation
_FEW_KINKS = 100  # more are slower still for collocation


class ProductIntegral(Backlog):
    """A few values of the cdf take one short pass; anything else, polynomials down to `DEPTH`."""

    method = "product-integral"
    ripples = True

    def __init__(self, problem: ResequencingProblem):
        super().__init__(problem)
        traffic = problem.traffic
        if traffic.discrete_service:
            self.goal = min(self.goal, 1e-13)
        phases = traffic.sojourns.phases
        self._mass, self._size = phases.timed, len(phases.timed)
        self._phases, self._jumps = phases, phases.backward(phases.exits @ phases.entries)
        self._service = traffic.service_table[phases.state, phases.state[:, None]]

        readout = phases.exits[:, traffic.leads_to].T * (phases.state == traffic.reads[:, None])
        readout *= phases.stationary * phases.timed
        self._readout = readout / np.maximum(readout.sum(axis=1, keepdims=True), 1e-300)

        # Rounding acts at every change of phase, and not only at arrivals.
        self._pace = max(phases.stationary @ -phases.inner.diagonal(), 0) / (
            phases.stationary @ phases.exits.sum(axis=1)
        )
        self._near = traffic.horizon(self.goal / 10)
        drift = 2 * EPSILON * self._pace * float(8 + traffic.arrivals_within(self._near))
        self._is_short = drift < self.goal and not traffic.instant.any()
        self.error = 3 * self.goal
        if not self._is_short:
            far = self.far
            self.error += self._pace * traffic.rounding_error(far.start if far else self._near)
            self.error += far.error if far else 0
        self.stop = Stop.CONVERGED if self.error < 6 * self.goal else Stop.ROUNDING

    @cached_property
    def far(self) -> TailExpansion | None:  # type: ignore[override]
        return TailExpansion.of(self.traffic)

    def _integrate(
        self, terms: Terms, marks: Piecewise, start: float, t: Array, floor: float
    ) -> Array:
        """By channel at falling times, from `start` in every phase at the last edge of `marks`."""
        backward = Piecewise(marks.edges, marks.coefficients[None]).mirrored()
        first = np.full((1, 1, self._size), start)
        found, _ = integrate(
            terms, backward, first, tol=self.goal / 30, floor=floor, mass=self._mass, stops=-t
        )
        return self._readout @ found[0, 0].T

    @cached_property
    def _for_cdf(self) -> tuple[Terms, Piecewise]:
        """The equation for 1 - G, which has fewer terms, and its marks P(B ≤ t)."""
        area = self.goal / 10 / self.traffic.peak_rate
        marks = self.traffic.fitted_marks(self._near, area, 1e-13, 0.0, area)
        finished = np.eye(marks.coefficients.shape[-1])[0] - marks.coefficients
        terms = Terms().add_matrix(self._phases.backward(self._phases.inner))
        return terms.add_matrix(self._jumps, self._service), Piecewise(marks.edges, finished)

    def _for_tails(self) -> Terms:
        terms = Terms().add_matrix(self._phases.backward(self._phases.generator))
        terms.add_matrix(-self._jumps, self._service)
        return terms.add(np.arange(self._size)[:, None], self._size, self._jumps, self._service)

    def rough_tails(self, t: Array) -> Array | None:
        if not self._is_short or len(t) > _FEW_POINTS or len(self.traffic.kinks) > _FEW_POINTS:
            return None
        rank, tails = np.argsort(-t), np.empty((len(self._readout), len(t)))
        tails[:, rank] = 1 - self._integrate(*self._for_cdf, 1.0, t[rank], 1.0)
        return tails.clip(0, 1)

    @cached_property
    def _solved(self) -> tuple[Piecewise, float, float]:
        """`timed`, its relative error, and the largest misfit of its polynomials."""
        traffic, far = self.traffic, self.far
        # The phases start level, and have time to part before their values are used.
        last = traffic.horizon(DEPTH) if far is None else far.start
        end = last if far is None else last + max(100 * far.memory, last / 2)
        first = traffic.brief_time(self.goal / 100)
        marks = traffic.fitted_marks(end, first, max(self.goal / 100, 1e-13), DEPTH)
        start = 0.0 if far is None else far.at_any_time(end)
        edges = merged(marks.edges[marks.edges < last], np.array([last]))
        noise = 2 * EPSILON * self._pace * float(8 + traffic.arrivals_within(end))
        order = ORDER if len(edges) < 500 else 10
        terms = self._for_tails()

        def at(t: Array) -> Array:
            return self._integrate(terms, marks, start, t, FLOOR / 1e3)

        curve, misfit, scales = self._followed(at, edges, order)
        error, relative = summed_up(misfit, scales)
        relative += self.goal + noise + (0 if far is None else far.relative_error)
        return curve, relative, error

    def _followed(
        self, at: Callable[[Array], Array], edges: Array, order: int
    ) -> tuple[Piecewise, Array, Array]:
        """Polynomials through the tails `at` falling times, their misfit, and its scales."""
        traffic, series = self.traffic, np.empty((len(self._readout), len(edges) - 1, order))
        fresh = np.ones(len(edges) - 1, bool)  # the panels whose polynomials are still to be found
        misfit, scales, excess = np.empty((3, 0))

        def solve(edges: Array) -> Piecewise:
            nonlocal misfit, scales, excess
            grid, wanted = Grid(-edges[::-1], order), np.repeat(fresh[::-1], order)
            values = np.zeros((len(series), len(wanted)))
            values[:, wanted] = at(-grid.nodes[wanted])
            series[:, fresh] = grid.piecewise(values).mirrored().coefficients[:, fresh]
            curve, steps = Piecewise(edges, series), self._pace * traffic.arrivals_within(edges[1:])
            scales = error_scales(curve, traffic.kinks.max(initial=0))
            misfit = curve.misfit() * wide(edges)
            excess = (misfit / allowance(curve, scales, self.goal, steps)).max(axis=0)
            return curve

        def finer(curve: Piecewise, history: History[Array]) -> Array | Stop:
            nonlocal series, fresh
            if series.size > _MOST_COEFFICIENTS:
                return Stop.MESH_FULL
            edges = split_rough(curve.edges, excess, traffic.kinks)
            parent = np.searchsorted(curve.edges, edges[:-1], "right") - 1
            series, fresh = series[:, parent], excess[parent] > 1
            return edges

        return refine(edges, solve, lambda _: excess.max(), finer, 1, _POLICY).last, misfit, scales

    @property
    def timed(self) -> Piecewise:
        return self._solved[0]

    @property
    def relative_error(self) -> float:  # type: ignore[override]
        return self._solved[1]

    def _largest_error(self) -> float:
        return max(self.error, self._solved[2])


def _obstacle(problem: ResequencingProblem) -> str | None:
    has_phases = problem.traffic.sojourns.has_phases()
    return None if has_phases else "it needs exponential or phase-type interarrival times"


def _cost(problem: ResequencingProblem) -> Cost:
    traffic = problem.traffic
    if traffic.sojourns.has_phases(max(_FEW_PHASES, 2 * traffic.size)):
        return Cost.LEAST
    return Cost.LEAST if len(traffic.kinks) > _FEW_KINKS else Cost.HIGH


METHOD = Method(ProductIntegral.method, ProductIntegral, _obstacle, _cost)
