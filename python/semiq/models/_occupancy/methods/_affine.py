"""The random mean Λ in the long run, under exponential service and any sojourn laws.

A sojourn of length T at speed μ maps Λ to UΛ + (1 - U)ρ with U = exp(-μνT), or adds λT if μ = 0
(Fralix and Adan 2009, section 3). An arbitrary time takes the sojourn's age in place of T.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.chains import block_diagonal
from semiq._numerics.edges import geometric
from semiq.kernels._backend import active
from semiq.laws import Law
from semiq.models._engine.ages import age_rule
from semiq.models._occupancy._problem import OccupancyProblem

Rule = tuple[Array, Array]

RECURSION = 1e-13  # the share of a moment that quadrature and rounding take, for each order


def _age_law(law: Law, cuts: Array) -> Rule:
    """Nodes and weights for the time since the start of a sojourn, seen at an arbitrary moment."""
    edges = np.unique(np.concatenate([[0], law._edges, law._atoms()[0]]))
    edges = np.union1d(edges, cuts[cuts < edges[-1]])
    # Between many atoms the panels are short, and a few nodes will do.
    order = 16 if len(edges) < 2000 else 4
    nodes, weights = age_rule(law, edges, order)
    nodes, weights = np.append(nodes, edges[-1]), np.append(weights, law.stop_loss(edges[-1]))
    return nodes[weights > 0], weights[weights > 0] / weights.sum()


def _cuts(law: Law, decay: float, panels: int, order: int) -> Array:
    """Times between which polynomials in U = exp(-decay · T) are smooth, up to this order."""
    even = -2 * np.log(np.cos(np.arange(1, panels) * (math.pi / 2 / panels)))
    graded = geometric(2 / order, 64, 2) / decay
    return np.concatenate([even / decay, graded, law._support()[0] + graded])


def nodes_and_weights(diagonal: Array, beside: Array) -> Rule:
    """From one row of the results of `jacobi_recursion`."""
    size = 1 + int(np.append(beside[1 : len(diagonal)] == 0, True).argmax())
    if size == 1:
        return diagonal[:1], np.ones(1)
    # LAPACK works to a fixed smallest number, so it gets entries near 1.
    scale = np.abs(diagonal[:size]).max() + beside[1:size].max()
    parts = diagonal[:size] / scale, beside[1:size] / scale
    try:
        nodes, vectors = linalg.eigh_tridiagonal(*parts, lapack_driver="stemr")
    except linalg.LinAlgError:
        nodes, vectors = linalg.eigh_tridiagonal(*parts, lapack_driver="stev")
    return nodes * scale, vectors[0] ** 2


def _compressed(values: Array, weights: Array, size: int) -> Rule:
    """A rule of at most `size` nodes with the same first 2 · size moments."""
    if len(values) <= size:
        return values, weights
    # Lanczos's vectors hold the orthogonal polynomials times the roots of the weights.
    diagonal, beside = np.zeros((2, size + 1))
    before, now = np.zeros(len(values)), np.sqrt(weights / weights.sum())
    for n in range(size):
        before *= -beside[n]
        before += values * now
        diagonal[n] = before @ now
        before -= diagonal[n] * now
        if not (length := math.sqrt(before @ before)):
            break
        before, now, beside[n + 1] = now, before / length, length
    nodes, weights = nodes_and_weights(diagonal[:size], beside)
    return nodes.clip(values.min(), values.max()), weights


class AffineMean:
    """The moments and the Gauss rules of Λ, for each column of the result."""

    def __init__(self, problem: OccupancyProblem):
        assert problem.service_rate is not None
        self._problem, self._size = problem, len(problem.environment)
        self._decay = problem.speed * problem.service_rate
        with np.errstate(divide="ignore", invalid="ignore"):
            self._level = np.where(self._decay > 0, problem.rate / self._decay, 0)

    @cached_property
    def _sojourns(self) -> tuple[list[tuple[int, Law, bool]], Array]:
        """(state, law, whether only its age counts), and how they mix into states and outputs."""
        branches = self._problem.branches
        whole = [
            (i, law, False) for i, law in zip(branches.state.tolist(), branches.laws, strict=True)
        ]
        backward = branches.backward(self._problem.environment.stationary)
        if self._problem.at == "transition":
            return whole, backward
        current = branches.current()
        timed = current.sum(axis=0) > 0
        ages = [(i, law, True) for (i, law, _), used in zip(whole, timed, strict=True) if used]
        return whole + ages, block_diagonal([backward, current[:, timed]])

    @property
    def _outputs(self) -> slice:
        return slice(0 if self._problem.at == "transition" else self._size, len(self._sojourns[1]))

    def _times(self, panels: int, order: int) -> list[Rule]:
        """A rule for each sojourn's time."""
        rules: dict[tuple[Law, bool, float], Rule] = {}
        for i, law, age in self._sojourns[0]:
            decay = float(self._decay[i])
            if (law, age, decay) not in rules:
                cuts = _cuts(law, decay, panels, order) if decay else np.empty(0)
                rules[law, age, decay] = _age_law(law, cuts) if age else law._rule(cuts)
        return [rules[law, age, float(self._decay[i])] for i, law, age in self._sojourns[0]]

    def _log_growth(self, state: int, law: Law, age: bool, order: int) -> Array:
        """log E (λT)^m for m ≤ order."""
        m, rate = np.arange(order + 1), self._problem.rate[state]
        if rate == 0 or law.mean() == 0:
            return np.where(m == 0, 0, -np.inf)
        logs = (
            law._log_moments(m + 1) - np.log((m + 1) * law.mean()) if age else law._log_moments(m)
        )
        return logs + m * math.log(rate)

    def log_moments(self, order: int) -> Array:
        """log(E Λⁿ / n!) for n ≤ order, of shape (order + 1, columns)."""
        sojourns, mix = self._sojourns
        rules, listed = self._times(4 + int(0.7 * math.sqrt(order)), order), []
        with np.errstate(divide="ignore"):
            for (i, law, age), (times, weights) in zip(sojourns, rules, strict=True):
                if self._decay[i] == 0:
                    listed.append((i, 0.0, self._log_growth(i, law, age, order)))
                    continue
                log_kept = -self._decay[i] * times
                logs = np.array([np.log(weights), log_kept, np.log(-np.expm1(log_kept))])
                listed.append((i, float(np.log(self._level[i])), logs))
            moments = active().factorial_moments(listed, np.log(mix), self._size, order)
        return moments[:, self._outputs]

    def _stop_rule(self, state: int, law: Law, age: bool, rule: Rule, size: int) -> Rule:
        """A rule for the growth λT over a sojourn without service."""
        rate = self._problem.rate[state]
        if size > 1:
            times, weights = rule
            return _compressed(rate * times[weights > 1e-40], weights[weights > 1e-40], size)
        # Two points with the exact mean and variance, which a heavy tail would hide from a rule.
        _, first, second = np.exp(self._log_growth(state, law, age, 2))
        if first == 0 or second == math.inf:
            return np.array([first if first < math.inf else 0]), np.ones(1)
        chance = min(first**2 / second, 1)
        return np.array([0, first / chance]), np.array([1 - chance, chance])

    def jacobi(self, size: int) -> tuple[Array, Array]:
        """Jacobi matrices that match the moments of Λ to order 2 · size - 1, and at least 2."""
        sojourns, mix = self._sojourns
        # Measuring from the least level keeps a variance of 0 exactly 0.
        origin = float(self._level[self._decay > 0].min())
        rules, links, maps = self._times(3 + size // 3, 2 * size), [], []
        fades: dict[int, Rule] = {}
        for b, ((i, law, age), rule) in enumerate(zip(sojourns, rules, strict=True)):
            if self._decay[i] == 0:
                shift, weight = self._stop_rule(i, law, age, rule, size)
                fade = np.zeros(len(shift))
            else:
                if id(rule) not in fades:
                    fade = -np.expm1(-self._decay[i] * rule[0])
                    fades[id(rule)] = (
                        (fade, rule[1]) if size == 1 else _compressed(fade, rule[1], size)
                    )
                fade, weight = fades[id(rule)]
                shift = fade * (self._level[i] - origin)
            links.append(np.tile([len(mix) + b, i], (len(fade), 1)))
            maps.append(np.column_stack([weight, fade, shift]))
        rows, columns = np.nonzero(mix)
        links.append(np.column_stack([rows, len(mix) + columns]))
        maps.append(np.outer(mix[rows, columns], [1, 0, 0]))
        resolution = 1e-15 * (float(self._level.max()) - origin)
        diagonal, beside = active().jacobi_recursion(
            np.vstack(links), np.vstack(maps), len(mix) + len(sojourns), size, resolution
        )
        return diagonal[self._outputs] + origin, beside[self._outputs]

    @cached_property
    def mean_and_variance(self) -> tuple[Array, Array]:
        diagonal, beside = self.jacobi(1)
        mean, variance = diagonal[:, 0], beside[:, 1] ** 2
        if self._problem.bounded:
            return mean, variance
        infinite = self.log_moments(2) == np.inf
        return np.where(infinite[1], np.inf, mean), np.where(infinite[2], np.inf, variance)
