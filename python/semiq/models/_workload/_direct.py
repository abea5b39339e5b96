"""The direct method: solve for the tails themselves, on a mesh that adapts to them.

It takes any laws and any retention. Each mesh is solved at two orders, whose difference estimates
the error, and the next mesh is made only when a question needs it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from semiq._limits import within_limit
from semiq._piecewise import Piecewise, gauss_nodes, geometric
from semiq._types import Array
from semiq.kernels.reference._panel_convolution import ORDER
from semiq.models._workload import _mesh
from semiq.models._workload._far_tail import FarTail
from semiq.models._workload._galerkin import Operator, Stage, preconditioner
from semiq.models._workload._krylov import solve_scaled
from semiq.models._workload._measure import Marks
from semiq.models._workload._question import Mesh, OutOfReach, Question, Tails
from semiq.models._workload._step import Step

_LOWER_ORDER = ORDER - 2
_MOST_PANELS = 160
_MOST_ENTRIES = 8e7  # in the matrices of one mesh
_DEEPEST = 1e-21  # the least tail probability that keeps digits of its own
_FAR = 1e7  # times the bulk, where a heavy tail has reached its asymptote


@dataclass(frozen=True, eq=False)
class _Level:
    """The answer on one mesh. Tails are joint with the state, and errors are given it."""

    tails: Piecewise
    rough: Piecewise  # at the lower order
    errors: Array  # by panel
    leak: float  # the error from the end of the mesh
    is_far: bool  # whether the far tail accounts for what lies beyond
    before: _Level | None

    @property
    def horizon(self) -> float:
        return self.tails.edges[-1]


class _Trouble:
    """The worst that each panel shows of any function that a solve has passed through."""

    def __init__(self, edges: Array, marks: Marks):
        self.edges, self.marks = edges, marks
        self.misfit = np.zeros(len(edges) - 1)
        self.series = np.zeros((len(edges) - 1, ORDER), complex)
        self.hidden = np.zeros(len(edges) - 1)  # steps too steep for either order to see
        self.last = 0.0

    def note(self, tails: Array, sizes: Array) -> None:
        series = (tails / sizes[:, None]).reshape(len(tails), -1, ORDER)
        seen, gaps = _mesh.misfit(series), _mesh.gaps(self.edges, series, self.marks)
        self.hidden = np.maximum(self.hidden, (gaps * (gaps > 30 * seen)).max(axis=0))
        misfit = np.maximum(seen, gaps)
        misfit *= misfit > 2e-13 * np.abs(series[..., 0])  # no mesh removes rounding
        worst, panels = misfit.argmax(axis=0), np.arange(len(self.misfit))
        worse = misfit[worst, panels] > self.misfit
        self.misfit[worse] = misfit[worst, panels][worse]
        self.series[worse] = series[worst, panels][worse]
        self.last = max(self.last, float(np.abs(series[:, -1]).sum(axis=-1).max()))


class _Levels:
    """A lazy sequence of ever finer levels."""

    def __init__(self, source: Iterator[_Level]):
        self._source, self._made = source, []  # type: Iterator[_Level], list[_Level]

    def best(self, error: Callable[[_Level], float], goal: float) -> _Level:
        """The first level that meets the goal, or else the one that comes closest."""
        for level in self._made:
            if error(level) <= goal:
                return level
        for level in self._source:
            self._made.append(level)
            if error(level) <= goal:
                return level
        return min(reversed(self._made), key=error)


class Direct:
    name = "direct"

    def __init__(self, step: Step, question: Question, tol: float):
        self.step, self.question, self.tol = step, question, tol
        self.first, self.second = Stage(step.first, step.size), Stage(step.second, step.size)
        matrices = len(self.first.measures) + len(self.second.measures)
        by_laws = math.sqrt(_MOST_ENTRIES / matrices) / ORDER
        by_states = _MOST_ENTRIES / (9 * (ORDER * step.size) ** 2) if self._is_slow else math.inf
        self._most = int(min(_MOST_PANELS, by_laws, by_states))
        if self._most < 24:
            raise OutOfReach(
                f"{step.size} states with {matrices} distinct laws are too many for the direct "
                "method; merge states, let them share laws, or use phase-type laws"
            )
        self._far = FarTail(step, question)
        self._sizes = _positive(question.mass) if question.ratio is None else np.ones(step.size)
        self._bulk = _Levels(self._levels(self._bulk_allowance, tol))
        self._deep = _Levels(self._levels(self._deep_allowance, min(tol, 1e-7)))

    @property
    def _is_slow(self) -> bool:
        """Whether a linear solve needs a preconditioner."""
        few = self.step.size <= 30
        return self.question.customer is None and self.step.retention > (0.6 if few else 0.97)

    # What is asked.

    @cached_property
    def _chosen(self) -> _Level:
        return self._bulk.best(self._largest_error, self.tol)

    @property
    def error(self) -> float:
        return self._largest_error(self._chosen)

    def tails(self, x: Array) -> tuple[Array, Array]:
        return self._evaluate(self._chosen, x)

    def mesh(self) -> Mesh:
        return self._mesh_of(self._chosen)

    def deep(self) -> Tails:
        """The tails with an error in proportion to the probability."""
        level = self._deep_level
        return Tails(partial(self._evaluate, level), partial(self._mesh_of, level))

    def moment(self, order: int) -> tuple[Array, float]:
        levels = self._bulk if order <= 2 else self._deep
        level = levels.best(lambda level: self._moment(level, order)[1], 10 * self.tol)
        values, error = self._moment(level, order)
        with np.errstate(over="ignore", divide="ignore"):
            return np.exp(np.log(np.maximum(values, 0)) + order * math.log(level.horizon)), error

    def transform(self, s: Array) -> tuple[Array, float]:
        level = self._bulk.best(lambda level: self._transform(level, s)[1], self.tol)
        return self._transform(level, s)

    # Answers from one level.

    def _largest_error(self, level: _Level) -> float:
        return float(level.errors.max()) + level.leak + self._input_error

    @cached_property
    def _deep_level(self) -> _Level:
        def relative(level: _Level) -> float:
            least = np.maximum(self._right_ends(level.tails), _DEEPEST)
            return float(((level.errors + level.leak * (not level.is_far)) / least).max())

        return self._deep.best(relative, min(100 * self.tol, 1e-5))

    def _mesh_of(self, level: _Level) -> Mesh:
        edges, jumps = level.tails.edges, self._marks.points[self._marks.orders == 0]
        atoms = edges[1:][_mesh.is_near(edges[1:], np.sort(jumps))]
        return Mesh(edges, atoms, level.horizon * self._far.excess(level.horizon, 1))

    def _evaluate(self, level: _Level, x: Array) -> tuple[Array, Array]:
        # A point within rounding of an edge lies on it, and so to the right of an atom there.
        edges = level.tails.edges
        panel = np.searchsorted(edges, x * (1 + _mesh.NARROWEST / 4), "right") - 1
        values = level.tails(np.maximum(x, edges[panel]))
        beyond = panel == len(level.errors)
        if beyond.any():
            values[:, beyond] = self._far.tails(x[beyond])
        return values, np.append(level.errors, 0)[panel] + level.leak

    def _moment(self, level: _Level, order: int) -> tuple[Array, float]:
        """E[(W / horizon)ⁿ; state] and its relative error."""
        horizon, finite = level.horizon, ~self._far.is_infinite(order)

        def of(tails: Piecewise) -> Array:
            return _scaled_moment(tails, order, horizon)

        values, cut = of(level.tails), level.leak
        change = np.abs(values - of(level.rough))
        if level.before is not None and level.before.horizon == horizon:
            # Where the tails are not resolved, their integrals may well be.
            change = 3 * np.maximum(change, np.abs(values - of(level.before.tails)))
        else:
            change += np.inf
        bound = level.errors @ np.diff((level.tails.edges / horizon) ** order)
        if level.is_far:
            extra = np.where(finite, self._far.excess(horizon, order), 0)
            share = self._far.tails(np.array([horizon])).sum()
            values, cut = values + extra, (30 * order / _FAR + 10 * share) * extra / self._sizes
        errors = np.minimum(change / self._sizes, bound) + cut
        least = 1e-16 * (self._unit / horizon) ** order + 1e-300
        relative = errors / np.maximum(values / self._sizes, least)
        counted = finite & (self.question.mass > 0)
        return values, float(relative[counted].max(initial=0)) + self._input_error

    def _transform(self, level: _Level, s: Array) -> tuple[Array, float]:
        def of(tails: Piecewise) -> Array:
            return self.question.mass[:, None] - s * tails.laplace(s)

        values, edges = of(level.tails), level.tails.edges
        with np.errstate(under="ignore"):
            weights = np.exp(-np.outer(s.real, edges[:-1])) * np.abs(s)[:, None]
        lengths = np.minimum(np.diff(edges), 1 / np.maximum(s.real, 1e-300)[:, None])
        error = (weights * lengths) @ level.errors
        if level.before is not None:
            change = np.maximum(
                *(np.abs(values - of(other)) for other in (level.rough, level.before.tails))
            )
            error = np.minimum(error, 3 * (change / self._sizes[:, None]).max(axis=0))
        cut = level.leak + 2 * self._far.tails(edges[-1:]).sum() * level.is_far
        return values, float(error.max()) + cut + self._input_error

    def _right_ends(self, tails: Piecewise) -> Array:
        """By panel, the least tail given a state."""
        ends = np.abs(tails.coefficients.sum(axis=-1)) / self._sizes[:, None]
        return ends[self.question.mass != 0].min(axis=0)

    # The sequence of meshes.

    @cached_property
    def _input_error(self) -> float:
        return sum(max(m.error for m in stage.measures) for stage in (self.first, self.second))

    @cached_property
    def _flows(self) -> tuple[Array, Array]:
        """Roughly how often each measure of each stage is used."""
        links = np.abs(self.step.links) / self.step.size
        return (
            np.bincount(self.first.group, links.sum(axis=1)),
            np.bincount(self.second.group, links.sum(axis=0)),
        )

    @cached_property
    def _unit(self) -> float:
        """The size of a typical rise."""
        legs = self.step.first + self.step.second
        sizes = [leg.move.size for leg in legs if leg.sign > 0]
        return max(sizes, default=0) or self.question.initial or 1.0

    @cached_property
    def _reach(self) -> float:
        """The rough extent of the bulk."""
        step, mean, square = self.step, 0.0, 0.0
        for stage, flows in zip((self.first, self.second), self._flows, strict=True):
            for measure, flow in zip(stage.measures, flows / flows.sum(), strict=True):
                nodes, weights = measure.rule
                nodes = np.clip(nodes, -10 * self._unit, 1e3 * self._unit)
                mean += flow * (weights.real @ nodes)
                square += flow * (weights.real @ nodes**2)
        memory = min(self.question.customer or math.inf, 1 / max(1 - step.retention, 1e-30))
        if self.question.ratio is not None:
            memory = min(memory, 1 / (1 - abs(self.question.ratio)))
        if step.slope > 0:
            memory = min(memory, 1 + 1 / step.slope)
        elif step.retention == 1:
            mean = -step.drain
        spread = math.sqrt(abs(square) * memory)
        reach = spread + mean * memory if mean >= 0 else min(spread, abs(square) / -mean)
        return max(reach, self._unit)

    @cached_property
    def _marks(self) -> Marks:
        """Where the tails may not be smooth, after either leg."""
        step, unit, question = self.step, self._unit, self.question
        early, late = (
            _mesh.strongest(
                Marks.join(
                    *(
                        m.marks.scaled(1, flow)
                        for m, flow in zip(stage.measures, flows, strict=True)
                    )
                ),
                60,
                unit,
            )
            for stage, flows in zip((self.first, self.second), self._flows, strict=True)
        )
        passed = []

        def advance(marks: Marks) -> Marks:
            between = marks.scaled(step.retention - step.slope).plus(early)
            if step.slope > 0:
                between = Marks.join(between, marks, early.scaled(1 / step.slope))
            between = _mesh.strongest(between.take(between.points >= 0), 300, unit)
            passed.append(between)
            after = between.plus(late)
            return after.take(after.points > 1e-14 * unit)

        seeds = Marks.at(np.unique([0, question.initial]), 0)
        found = _mesh.spread(seeds, advance, (question.customer or 1000) - 1, unit)
        lifted = late.take(late.points > 0)
        return _mesh.strongest(Marks.join(found, lifted, *passed), 6000, unit)

    def _first_mesh(self) -> Array:
        unit, reach, initial = self._unit, self._reach, self.question.initial
        ends = [float(rise.law.isf(1e-17)) for rise in self.step.rises()]
        horizon = initial * 1.5 + 20 * reach + min(max(ends, default=0), _FAR * reach)
        edges = np.concatenate([[0, 1e-15 * unit], geometric(unit / 8, horizon, 2.0)])
        if len(edges) > self._most // 2:
            edges = np.append(edges[:2], np.geomspace(unit / 8, horizon, self._most // 2))
        strong = self._marks.take(self._marks.orders <= 3).take(slice(self._most // 6))
        points = np.append(
            strong.points[~_mesh.is_near(strong.points, np.array([initial]))], initial
        )
        measures = self.first.measures + self.second.measures
        if any(measure.has_peak(1e-3 * unit) for measure in measures):
            # A narrow panel beside an atom tells it from a steep rise.
            atoms = strong.points[strong.orders == 0][:12]
            points = np.concatenate([points, atoms * (1 - 2e-11), atoms * (1 + 2e-11)])
        return _mesh.with_points(edges, points)

    def _bulk_allowance(self, tails: Piecewise) -> Array:
        """By panel, the error over `tol` that probabilities, quantiles and two moments allow."""
        allowed = np.clip(300 * self._right_ends(tails), 1e-4, 1)
        for order in (1, 2):
            if self.question.ratio is None and not self._far.is_infinite(order).all():
                moments = np.abs(_scaled_moment(tails, order, self._unit)) / self._sizes
                least = max(moments[self.question.mass > 0].min(), 1e-16)
                allowed = np.minimum(allowed, 3 * least / (tails.edges[1:] / self._unit) ** order)
        return allowed

    def _deep_allowance(self, tails: Piecewise) -> Array:
        return np.minimum(30 * np.maximum(self._right_ends(tails), _DEEPEST), 1)

    def _levels(self, allowance: Callable[[Piecewise], Array], tol: float) -> Iterator[_Level]:
        edges, level, tightenings = self._first_mesh(), None, 0
        for _ in range(40):
            trouble = _Trouble(edges, self._marks)
            level = self._solve(trouble, level)
            yield level
            allowed = 0.3 * tol * allowance(level.tails)
            excess = trouble.misfit / allowed
            end_allowed = 0.03 * (tol if level.is_far else allowed[-1])
            too_short = level.leak > end_allowed and level.horizon < 1e60 * self._unit
            too_short &= not (level.is_far and self._far.drains)
            if not too_short and 0 < excess.max() <= 1:
                # Errors add up over many steps, or a tighter goal has been set.
                excess, tightenings = 30 * excess / excess.max(), tightenings + 1
            finer = _mesh.refined(
                edges, excess, trouble.series, self._marks, self._most, self._unit
            )
            if too_short and len(finer) < self._most + 12:
                is_heavy = self._far.tails(edges[-1:]).sum() > 1e-3 * level.leak
                growth = 2.0 ** (8 if is_heavy else 3 if level.leak > 1e-3 else 1)
                finer = np.append(finer, geometric(edges[-1], growth * edges[-1], 2.5)[1:])
            if len(finer) == len(edges) or tightenings > 3:
                return
            edges = finer

    # The answer on one mesh.

    def _solve(self, trouble: _Trouble, before: _Level | None) -> _Level:
        edges, question = trouble.edges, self.question
        operator = Operator(self.step, self.first, self.second, edges)
        if question.customer is None:
            fine, rough, unsolved = self._fixed_points(operator, trouble)
        else:
            fine, unsolved = self._run(operator, ORDER, trouble), 0.0
            rough = self._run(operator, _LOWER_ORDER, None)
        fine, rough = (g.reshape(len(g), -1, ORDER) for g in (fine, rough))

        given = fine / self._sizes[:, None, None]
        errors = np.abs(fine - rough).sum(axis=-1) / self._sizes[:, None]
        errors = np.maximum(errors + 1e-15 * np.abs(given[..., 0]), _mesh.misfit(given))
        errors = np.maximum(errors, 2 * _mesh.gaps(edges, given, self._marks))
        # The second move carries such a step to the left, and spreads it.
        spread = np.max(
            [m.concentration(np.diff(edges) / 100) for m in self.second.measures], axis=0
        )
        errors += np.maximum.accumulate((trouble.hidden * spread)[::-1])[::-1]
        errors += unsolved * np.abs(given).sum(axis=-1)

        leak, is_far = trouble.last, False
        if edges[-1] >= _FAR * self._reach and question.ratio is None:
            # Each of the recent rises could still be out there.
            recent = min(question.customer or math.inf, 1 / max(1 - self.step.retention, 1e-30))
            inner, share = self._far.tails(edges[-2:]).sum(axis=0)
            is_far = leak * self._sizes.min() <= 100 * inner * (1 if self._far.drains else recent)
            if is_far and self._far.drains:
                # Holding W below the horizon cuts out just the time that it spends above.
                for series in (fine, rough):
                    series *= 1 - share
                    series[..., 0] += share * question.mass[:, None]
                leak = share * (30 / _FAR + 10 * share)
        tails = Piecewise(edges, fine)
        return _Level(tails, Piecewise(edges, rough), errors.max(axis=0), leak, is_far, before)

    def _initial_tails(self, edges: Array) -> Array:
        series = np.zeros((len(edges) - 1, ORDER))
        series[:, 0] = edges[1:] <= self.question.initial
        return np.outer(self.question.start, series)

    def _fixed_points(self, operator: Operator, trouble: _Trouble) -> tuple[Array, Array, float]:
        """The tails at both orders, and the relative error of the linear solves."""
        question, size = self.question, self.step.size
        factor = 1.0 if question.ratio is None else question.ratio
        neighbours = operator.neighbours() if self._is_slow else None
        occupied = (question.mass != 0)[:, None]

        def sizes(g: Array) -> Array:
            by_panel = np.abs(g).reshape(size, -1, ORDER).max(axis=-1)
            envelope = np.maximum.accumulate(by_panel[:, ::-1], axis=1)[:, ::-1]
            return np.repeat(envelope + 1e-30 * self._sizes[:, None], ORDER, axis=1)

        def solve(order: int, guess: Array, rounding: float) -> tuple[Array, float]:
            mask = operator.mask(order)
            right = factor * operator.advance(0 * guess, question.mass, mask)[1]
            if question.start is not None:
                right = right + factor * self._initial_tails(operator.edges)
            inverse = neighbours is not None and preconditioner(neighbours, order, factor)
            return solve_scaled(
                lambda g: (
                    (1 + rounding) * g - factor * operator.advance(g, np.zeros(size), mask)[1]
                ),
                lambda g: inverse(g) * occupied if inverse else g,
                right,
                guess * mask + 0 * right,
                sizes,
            )

        fine, error = solve(ORDER, np.zeros((size, operator.panels * ORDER)), 0.0)
        # The second solve is disturbed as much as rounding may have disturbed the first.
        rough, _ = solve(_LOWER_ORDER, fine, 2e-15)
        between, _ = operator.advance(fine, question.mass, operator.mask(ORDER))
        trouble.note(fine, self._sizes)
        trouble.note(between, self._sizes[self.first.states])
        return fine, rough, error

    def _run(self, operator: Operator, order: int, trouble: _Trouble | None) -> Array:
        """The tails of the customer asked for."""
        question, step, mask = self.question, self.step, operator.mask(order)
        assert question.start is not None and question.customer is not None
        g, mass, steps = self._initial_tails(operator.edges), question.start, question.customer - 1
        if step.retention < 1:
            faded = 1e-18 * self._unit / (question.initial + self._reach)
            memory = 1 + int(math.log(faded) / math.log(max(step.retention, 1e-300)))
            if steps > memory:
                g, mass, steps = 0 * g, chain_law(step.transitions, mass, steps - memory), memory

        def advance(g: Array, mass: Array, noted: bool) -> tuple[Array, Array]:
            between, after = operator.advance(g, mass, mask)
            following = mass @ step.transitions
            if trouble is not None and noted:
                trouble.note(between, _positive(mass)[self.first.states])
                trouble.note(after, _positive(following))
            return after, following

        leaps = 0
        if steps > 3 * g.size and g.size <= 5000:  # squaring the matrix is cheaper
            leaps, steps = steps - 16, 16
        within_limit("n", steps, 10**6, "ask for the long run, by leaving n out")
        for k in range(1, steps + 1):
            g, mass = advance(g, mass, k < 8 or k == steps or k % (1 << k.bit_length() - 2) == 0)
        if leaps:
            matrix, state, size = operator.dense(mask), np.append(g, mass), step.size
            while leaps:
                leaps, odd = divmod(leaps, 2)
                state = matrix @ state if odd else state
                advance(state[:-size].reshape(g.shape), state[-size:], True)
                matrix = matrix @ matrix if leaps else matrix
                matrix[-size:, -size:] /= matrix[-size:, -size:].sum(axis=0)
                matrix[np.abs(matrix) < 1e-150] = 0
            g = state[:-size].reshape(g.shape)
        return g


def chain_law(transitions: Array, law: Array, steps: int) -> Array:
    """The law of a chain after some steps."""
    while steps:
        steps, odd = divmod(steps, 2)
        law = law @ transitions if odd else law
        transitions = transitions @ transitions
        transitions /= transitions.sum(axis=1, keepdims=True)
    return law


def _positive(mass: Array) -> Array:
    return np.where(mass > 0, mass, 1.0)


def _scaled_moment(tails: Piecewise, order: int, unit: float) -> Array:
    """∫ n (x / unit)ⁿ⁻¹ tails(x) dx / unit."""
    count = min(ORDER // 2 + order // 2 + 1, 200)
    nodes, weights = gauss_nodes(tails.edges[:-1] / unit, tails.edges[1:] / unit, count)
    basis = np.polynomial.legendre.legvander(
        2 * gauss_nodes(np.zeros(1), np.ones(1), count)[0][0] - 1, ORDER - 1
    )
    with np.errstate(under="ignore"):
        return np.tensordot(tails.coefficients, (order * weights * nodes ** (order - 1)) @ basis, 2)
