"""The time from entering a state to the first arrival (Hellings, Mandjes and Blom 2012, (6)).

A sojourn of length T in state i passes without an arrival with the chance exp(-λ_i T). So by branch

    sf(x) = exp(-λx) P(T > x) + ∫ exp(-λt) (follows · sf)(x - t) dP(T ≤ t),

and the moments follow from one linear system each.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.chains import Absorbing, shortest_paths
from semiq._numerics.edges import geometric, merged
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.piecewise import Piecewise
from semiq._numerics.terms import Terms
from semiq.laws import Law, PhaseType
from semiq.models._engine.adaptation import adapted
from semiq.models._engine.ages import age_rule
from semiq.models._engine.collocation import Grid, carried
from semiq.models._engine.judges import Collocated, Judge
from semiq.models._engine.question import Question
from semiq.models._engine.sojourns import Sojourns
from semiq.models._occupancy._quiet import QuietSojourn
from semiq.results._curve_reader import ContinuousSolution

_QUADRATURE = 1e-13  # the share of a moment that the rules for the sojourns may miss, by order
_FEW_PHASES = 100  # with more, collocation is faster than matrix exponentials
_UNSEEN_TEETH = 5  # on a lattice the tail has been seen to err by 3 times what the panels show
_FARTHEST = 1e14  # means; a heavier tail is cut off there


class FirstArrival(ContinuousSolution):
    """Here `given` conditions on the first state."""

    quantity = "time to the first arrival"

    def __init__(self, question: Question, sojourns: Sojourns, rate: Array):
        environment, start, tol = sojourns.environment, question.start, question.tol
        if not environment.time_stationary @ rate > 0:
            raise ModelError(
                "arrival_rate is 0 throughout the long run, so there may be no arrival"
            )
        self._question, self._sojourns, self._rate = question, sojourns, rate
        self.states, self.chances, self.tol = environment.states, Estimate.rounded(start), tol
        self._branches = sojourns.branches
        self._exact = sojourns.has_phases(_FEW_PHASES) and bool(sojourns.phases.timed.all())
        self.method = "closed form" if self._exact else "collocation"
        branches = self._branches
        self._rates, self._follows = rate[branches.state], branches.follows
        self._first = (branches.state == np.flatnonzero(start)[:, None]) * branches.chance

    def with_tol(self, tol: float) -> FirstArrival | None:
        finer = replace(self._question, tol=tol)
        return None if self._exact else FirstArrival(finer, self._sojourns, self._rate)

    @property
    def may_have_atoms(self) -> bool:
        return False

    def support(self) -> Estimate:
        """An arrival can come as soon as a sojourn with arrivals begins."""
        branches = self._branches
        shortest, longest = np.array([law._support() for law in branches.laws]).T
        earlier, later = np.nonzero(self._follows)
        soonest = np.where((self._rates > 0) & (longest > 0), 0, np.inf)
        soonest = shortest_paths(soonest, later, earlier, shortest[earlier])
        least = np.where(self._first > 0, soonest, np.inf).min(axis=1)
        return Estimate.rounded(np.array([least, np.full(len(least), np.inf)]))

    @cached_property
    def _laws(self) -> list[PhaseType]:
        phases = self._sojourns.phases
        rates = phases.generator - np.diag(self._rate[phases.state])
        return [PhaseType(row, rates) for row in phases.entries[self.weights > 0]]

    def lst(self, s: Array) -> Estimate:
        if s.real.min() < 0:
            raise ModelError("s must have a real part of at least 0")
        arguments, laws = s + self._rates[:, None], self._branches.laws
        pairs = list(zip(laws, arguments, strict=True))
        within = np.array([law._tail_transform(z) for law, z in pairs]).T
        passed = np.array([law._lst(z) for law, z in pairs]).T[:, :, None] * self._follows
        system = np.eye(len(laws)) - passed
        values = np.linalg.solve(system, (self._rates * within)[..., None])
        # Each entry of the system errs by a share of itself, and the solve carries that on.
        slips = _QUADRATURE * (np.abs(passed) @ np.abs(values) + np.abs(values))
        errors = np.abs(np.linalg.inv(system)) @ slips
        found = Estimate(values[..., 0], errors[..., 0], Stop.ROUNDING)
        return found.mapped(lambda by_branch: by_branch @ self._first.T)

    @cached_property
    def _passing(self) -> Array:
        """By branch, the chance of no arrival."""
        pairs = zip(self._branches.laws, self._rates.tolist(), strict=True)
        return np.array([law.lst(rate) if rate else 1.0 for law, rate in pairs])

    @cached_property
    def _waiting(self) -> Array:
        """By branch, the mean time until it ends or an arrival comes."""
        pairs = zip(self._branches.laws, self._rates[:, None], strict=True)
        return np.array([law._tail_transform(r)[0] if r[0] else law.mean() for law, r in pairs])

    @cached_property
    def _chain(self) -> Absorbing:
        """The sojourns up to the one with the arrival."""
        return Absorbing(self._passing[:, None] * self._follows, self._rates * self._waiting)

    def _rules(self, law: Law, rate: float, order: int) -> list[tuple[Array, Array]]:
        """Times and chances for a sojourn that passes without an arrival, and for one that ends
        with an arrival at that time. The rate is positive."""
        reach = (80 + 4 * order + law._support()[0] * rate) / rate
        cuts = merged(geometric(0.25 / rate, reach, 1.3), np.linspace(0, reach, 40 + order))
        passing, chances = law._rule(cuts)
        own = merged(cuts, law._edges[law._edges < reach], law._breakpoints())
        ending, lasting = (part.ravel() for part in age_rule(law, own))
        density = rate * lasting
        return [(t, p * np.exp(-rate * t)) for t, p in ((passing, chances), (ending, density))]

    def _mixed(self, weights: Array, values: Array) -> Array:
        """weights @ values, where infinite values count only with a positive weight."""
        infinite = np.isinf(values)
        return np.where(weights @ infinite > 0, np.inf, weights @ np.where(infinite, 0, values))

    def _scaled_moments(self, highest: int, unit: float) -> Array:
        """(highest + 1, branches): E (T / unit)ⁿ / n!."""
        n, laws = np.arange(highest + 1), self._branches.laws
        scales = n * math.log(unit) + special.gammaln(n + 1)
        passing, ending = np.zeros((2, highest + 1, len(laws)))
        for b, (law, rate) in enumerate(zip(laws, self._rates.tolist(), strict=True)):
            if rate == 0:
                passing[:, b] = np.exp(law._log_moments(n) - scales)
                continue
            for sums, (t, p) in zip(
                (passing, ending), self._rules(law, rate, highest), strict=True
            ):
                sums[:, b] = np.exp(special.xlogy(n[:, None], t) - scales[:, None]) @ p
        moments, onward = np.ones((2, highest + 1, len(laws)))
        for k in range(1, highest + 1):
            with np.errstate(invalid="ignore"):  # 0 · ∞ is 0 here
                rewards = ending[k] + np.nansum(passing[1 : k + 1] * onward[k - 1 :: -1], axis=0)
            moments[k] = self._chain.totals(rewards)
            onward[k] = self._mixed(self._follows, moments[k])
        return moments

    @cached_property
    def _means(self) -> Array:
        return self._chain.totals(self._waiting)

    def moments(self, orders: Array) -> Estimate:
        unit = float(self._means.max())
        with np.errstate(over="ignore", divide="ignore"):
            scaled = self._scaled_moments(int(orders.max()), unit)[orders]
            scaled = np.array([self._mixed(self._first, row) for row in scaled])
            logs = np.log(scaled) + (orders * math.log(unit) + special.gammaln(orders + 1))[:, None]
            values = np.exp(logs)
        found = Estimate.rounded(values, _QUADRATURE * (orders[:, None] + 1))
        return found.widened(
            np.where(np.isinf(values) & (scaled < np.inf), np.inf, 0), Stop.OVERFLOW
        )

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        """The variance sums the squared changes in the expected time, so nothing cancels."""
        means, rewards = self._means, np.zeros(len(self._means))
        onward = self._follows @ means
        spreads = (self._follows * (means - onward[:, None]) ** 2).sum(axis=1)
        for b, (law, rate) in enumerate(
            zip(self._branches.laws, self._rates.tolist(), strict=True)
        ):
            if rate == 0:
                rewards[b] = law.var() + spreads[b]
                continue
            (passing, p), (ending, q) = self._rules(law, rate, 2)
            rewards[b] = p @ ((passing + onward[b] - means[b]) ** 2 + spreads[b])
            rewards[b] += q @ (ending - means[b]) ** 2
        mean = self._first @ means
        variance = self._mixed(self._first, self._chain.totals(rewards))
        variance += (self._first * (means - mean[:, None]) ** 2).sum(axis=1)
        return Estimate.rounded(mean, _QUADRATURE), Estimate.rounded(variance, 10 * _QUADRATURE)

    @cached_property
    def _quiet(self) -> list[Any]:
        """By branch, the sojourn given that it passes without an arrival."""
        pairs = list(zip(self._branches.laws, self._rates.tolist(), strict=True))
        made = {pair: QuietSojourn(*pair) if pair[1] else pair[0] for pair in pairs}
        return [made[pair] for pair in pairs]

    def _on(self, grid: Grid) -> Array:
        """`sf` by branch, at the nodes."""
        count, x = len(self._follows), grid.inner_nodes
        staying = np.array([law._sf(x) for law in self._branches.laws])
        staying *= np.exp(-np.outer(self._rates, x))
        _, passing = grid.solve(
            self._quiet,
            np.arange(count),
            Terms().add_matrix(self._follows * self._passing),
            count,
            np.zeros((1, 1, count)),
            source=(self._follows @ staying)[None, None],
        )
        return staying + self._passing[:, None] * passing[0, 0]

    @cached_property
    def _solved(self) -> Estimate:
        """Its value is `survival`."""
        laws, mean = self._quiet, float(self._means.max())
        shortest = min(1 / self._rate.max(), *(law.mean() or math.inf for law in laws))
        end = 16 * mean
        while True:
            edges = merged([0], geometric(min(shortest, end) / 64, end, 2))
            edges = merged(edges, carried(np.zeros(1), self._branches.laws, end))
            edges = merged(edges, self._after_kinks(end))
            left = float(np.abs(self._first @ self._on(Grid(edges))[:, -1]).max())
            if left < self.tol / 1e4 or end > _FARTHEST * mean:
                break
            end *= 2 if left < self.tol else 8

        def solve(grid: Grid) -> Collocated:
            values, probes = self._on(grid), edges[1:] - 0.3 * np.diff(edges)
            return Collocated(grid.piecewise(self._first @ values)(probes), values)

        grid, error, stop = adapted(solve, edges, judge := Judge(laws), self.tol / 10)
        survival = grid.piecewise(self._first @ self._on(grid))
        error = float(max(error, survival.misfit().max(), survival.breaks().max()))
        found = Estimate(survival, error * _UNSEEN_TEETH**judge.has_atoms, stop)
        found = found.widened(left, Stop.TAIL if left > self.tol / 1e4 else Stop.CONVERGED)
        # Each sojourn that passes loses a rounding's worth of its probability.
        sojourns = self._chain.totals(np.ones(len(laws))).max()
        return found.widened(4 * EPSILON * (1 + sojourns), Stop.ROUNDING)

    def _after_kinks(self, end: float) -> Array:
        """A high rate makes the tail drop just after a quiet sojourn of fixed length."""
        kinks = carried(np.zeros(1), self._branches.laws, end, most=8)[1:]
        steps = geometric(1 / self._rate.max(), end, 4)
        points = (kinks[:, None] + steps)[steps < kinks[:, None] / 8]
        return points[points < end]

    @cached_property
    def survival(self) -> Piecewise:
        return super().survival if self._exact else self._solved.value

    def sf(self, x: Array) -> Array:
        if self._exact:
            return np.column_stack([law._sf(x) for law in self._laws])
        return (self.survival(x) * (x <= self.survival.edges[-1])).T.clip(0, 1)

    def pdf(self, x: Array) -> Estimate | None:
        if not self._exact:
            return None
        return Estimate.rounded(np.column_stack([law._pdf(x) for law in self._laws]), 1e-11)

    @property
    def ripples(self) -> bool:
        return not self._exact

    def accuracy(self) -> Estimate:
        return (
            Estimate(0.0, 1e-13, Stop.ROUNDING) if self._exact else self._solved._replace(value=0)
        )

    def relative_error(self) -> float:
        return 1e-11 if self._exact else math.inf

    def stop_loss(self, x: Array) -> Estimate:
        if self._exact:
            return super().stop_loss(x)
        # What the panels leave out of a heavy tail is the rest of the mean.
        mean, limited = self._first @ self._means, self.limited_mean(x)
        return Estimate(mean - limited.value, _QUADRATURE * mean).widened(*limited[1:])

    def edges(self) -> Array:
        if not self._exact:
            return self.survival.edges
        end = max(float(law.isf(1e-30)) for law in self._laws)
        return np.append(0, geometric(min(1 / self._rate.max(), end) / 4, end, 2))
