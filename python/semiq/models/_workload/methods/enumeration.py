"""Where every move takes finitely many values, so does the workload: list them, step by step."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq.models._engine.atoms import TIE, Atoms
from semiq.models._engine.methods import Method, OutOfReach
from semiq.models._workload._problem import WorkloadProblem, WorkloadQuestion
from semiq.models._workload._step import Leg
from semiq.models._workload._support import workload_range
from semiq.models._workload.methods._answers import TailMesh

_MOST_AT_ONCE = 1_000_000  # values in one step, before equal ones are joined
_MOST_IN_ALL = 4_000_000  # about half a second, which is lost where they turn out too many
_STEP_COST = 2000  # a step takes as long as this many values, however few it has
_NEGLIGIBLE = 1e-4  # of tol: the probability that all the steps together may drop


class _Listing(NamedTuple):
    values: Array
    masses: Array


def _joined(parts: list[_Listing], blur: float) -> _Listing:
    """Values that differ by rounding alone are one."""
    values, masses = (np.concatenate([np.empty(0), *(part[k] for part in parts)]) for k in (0, 1))
    rank = np.argsort(values)
    firsts = np.flatnonzero(np.diff(values[rank], prepend=-np.inf) > blur)
    return _Listing(
        values[rank[firsts]], np.add.reduceat(masses[rank], firsts) if len(rank) else masses
    )


def _moves(legs: list[Leg]) -> list[_Listing]:
    return [_Listing(sign * move.measure.atoms, move.measure.masses) for _, sign, move in legs]


class Enumeration:
    """The long run is approached from an empty system and from the largest workload at once. The
    step keeps workloads in order, so the two laws enclose it."""

    name = "enumeration"

    def __init__(self, problem: WorkloadProblem):
        step, question, tol = problem.step, problem.question, problem.tol
        self._step, self._mass = step, question.mass
        self._steps, self._spent, self._lost = 0, 0, 0.0
        self._first, self._second = _moves(step.first), _moves(step.second)
        self._scale = max(np.abs(move.values).max() for move in self._first + self._second)
        rarest = question.mass[question.mass > 0].min()
        self._droppable = _NEGLIGIBLE * tol * rarest
        if question.is_long_run:
            self._laws, gap = self._long_run(tol * rarest / 100)
        else:
            self._laws, gap = self._run(question), 0.0
        rounding = Estimate(0.0, 16 * EPSILON * (1 + self._steps), Stop.ROUNDING)
        self._cut = (gap + self._lost) / rarest  # the part of the error that is not relative
        self.accuracy = rounding.widened(self._cut, Stop.CONVERGED)
        self._rounding, self._question = rounding.error, question

    def _advance(self, laws: list[_Listing]) -> list[_Listing]:
        step, self._steps = self._step, self._steps + 1
        top = max(law.values.max(initial=0) for law in laws) + self._scale
        # The blur grows with the steps that are remembered, as the rounding does.
        blur = 4 * EPSILON * top * min(self._steps, 1 / max(1 - step.retention, 1e-3))
        self._spend(_STEP_COST * len(self._first))
        between = [
            self._moved(laws[leg.state], move, blur, is_first=True)
            for leg, move in zip(step.first, self._first, strict=True)
        ]
        entering: list[list[_Listing]] = [[] for _ in laws]
        for v, (leg, move) in enumerate(zip(step.second, self._second, strict=True)):
            linked = np.flatnonzero(step.links[:, v])
            parts = [
                _Listing(between[u].values, between[u].masses * step.links[u, v]) for u in linked
            ]
            values, masses = self._moved(_joined(parts, blur), move, blur, is_first=False)
            entering[leg.state].append(_Listing(np.where(values > blur, values, 0.0), masses))
        return [self._pruned(_joined(parts, blur)) for parts in entering]

    def _spend(self, count: int) -> None:
        self._spent += count
        if count > _MOST_AT_ONCE or self._spent > _MOST_IN_ALL:
            raise OutOfReach("the workload takes too many values")

    def _moved(self, law: _Listing, move: _Listing, blur: float, is_first: bool) -> _Listing:
        self._spend(len(law.values) * len(move.values))
        w, change = law.values[:, None], move.values
        if is_first and self._step.slope > 0:
            change = np.maximum(change - self._step.slope * w, 0)
        values = (self._step.retention if is_first else 1) * w + change
        return _joined([_Listing(values.ravel(), np.outer(law.masses, move.masses).ravel())], blur)

    def _pruned(self, law: _Listing) -> _Listing:
        """Step n may drop 1 / (n (n + 1)) of what all may, once the values are many."""
        if len(law.values) < _STEP_COST:
            return _Listing(*(part[law.masses != 0] for part in law))
        share = self._droppable / (self._steps * (self._steps + 1) * self._step.size)
        faint = np.abs(law.masses) * len(law.masses) <= share
        self._lost += float(np.abs(law.masses[faint]).sum())
        return _Listing(law.values[~faint], law.masses[~faint])

    @staticmethod
    def _at(workload: float, chances: Array) -> list[_Listing]:
        return [_Listing(np.full(int(p > 0), workload), np.full(int(p > 0), p)) for p in chances]

    def _run(self, question: WorkloadQuestion) -> list[_Listing]:
        assert question.customer is not None
        laws = self._at(question.initial, question.start)
        for _ in range(question.customer - 1):
            laws = self._advance(laws)
        return laws

    def _long_run(self, goal: float) -> tuple[list[_Listing], float]:
        """The law, and the most by which a tail, joint with its state, may be off."""
        step = self._step
        rise = sum(
            max(0, *(move.values.max() for move in legs)) for legs in (self._first, self._second)
        )
        low, high = (self._at(w, self._mass) for w in (0.0, rise / (1 - step.retention)))
        while True:
            low, high = self._advance(low), self._advance(high)
            blur = (TIE - 1) * rise / (1 - step.retention) / 10
            differences = (
                _joined([above, _Listing(below.values, -below.masses)], blur).masses
                for below, above in zip(low, high, strict=True)
            )
            if (gap := max(np.abs(np.cumsum(d)).max(initial=0) for d in differences)) <= goal:
                return low, float(gap)

    @cached_property
    def _atoms(self) -> Atoms:
        """Given each state that can be seen."""
        laws = [self._laws[state] for state in np.flatnonzero(self._mass)]
        columns = np.repeat(np.arange(len(laws)), [len(law.values) for law in laws])
        values, masses = (np.concatenate(parts) for parts in zip(*laws, strict=True))
        pmf = np.maximum(masses, 0)[:, None] * (columns[:, None] == np.arange(len(laws)))
        return Atoms.gathered(values, pmf / pmf.sum(axis=0), np.zeros(1), self.accuracy.stop)

    def ends(self) -> Estimate:
        """(2, columns): the least and the greatest value, unless some were dropped."""
        ends = self._atoms.ends()
        return ends.widened(math.inf if self._cut else 16 * EPSILON * self._scale, Stop.ROUNDING)

    def _joint(self, columns: Array) -> Array:
        """From an array by column first."""
        joint = np.zeros((len(self._mass), *columns.shape[1:]), columns.dtype)
        joint[self._mass > 0] = (columns.T * self._mass[self._mass > 0]).T
        return joint

    def tails(self, x: Array) -> Estimate:
        # A difference of large moves is rounded as they are.
        tails = self._atoms.sf(x + 16 * EPSILON * self._scale * (x > 0))
        # A copula's weights have both signs, so there small tails are differences.
        sizes = np.where((self._step.links < 0).any(), 1, tails.max(axis=1))
        error = self._rounding * sizes + self._cut
        return Estimate(self._joint(tails.T), error, self.accuracy.stop)

    def mesh(self) -> TailMesh:
        curve = self._atoms.survival
        series = type(curve)(curve.edges, self._joint(curve.coefficients))
        return TailMesh(self._atoms.edges(), self._atoms.atoms, series, are_steps=True)

    def moment(self, order: int, goal: float) -> Estimate:
        atoms = self._atoms
        with np.errstate(over="ignore", invalid="ignore"):
            powers = atoms.atoms**order
            values = self._joint(
                np.where(atoms.pmf > 0, powers[:, None] * atoms.pmf, 0).sum(axis=0)
            )
        if not math.isfinite(powers[-1]):
            return Estimate(values, math.inf, Stop.OVERFLOW)
        found = Estimate.rounded(values, order * self._rounding)
        if not self._cut:
            return found
        largest = workload_range(self._step, self._question).value[1].max()
        return found.widened(self._cut * largest**order * self._mass, Stop.CONVERGED)

    def transform(self, s: Array) -> Estimate:
        atoms = self._atoms
        pieces = chunks(s, len(atoms.atoms))
        with np.errstate(under="ignore"):
            values = np.concatenate([np.exp(-p[:, None] * atoms.atoms) @ atoms.pmf for p in pieces])
        sizes = np.where(s.imag == 0, np.abs(values.T), 1)
        errors = (self._rounding + EPSILON * np.abs(s) * atoms.atoms[-1]) * sizes + self._cut
        return Estimate(self._joint(values.T), self._joint(errors), self.accuracy.stop)


def _obstacle(problem: WorkloadProblem) -> str | None:
    step = problem.step
    if problem.question.ratio is not None:
        return "it gives the workload, and not transient_transform"
    if not all(leg.move.is_discrete for leg in step.first + step.second):
        return "it needs laws that take finitely many values"
    if problem.is_long_run and (step.retention == 1 or step.slope > 0 or (step.links < 0).any()):
        return "its long run needs a retention below 1, and no copula"
    return None


METHOD = Method(Enumeration.name, Enumeration, _obstacle)
