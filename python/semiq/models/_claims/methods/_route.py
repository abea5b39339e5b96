"""What a way of computing an expected product of marks must offer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, Stop
from semiq.models._claims._marks import Answer, Marks
from semiq.models._claims._problem import ClaimsProblem
from semiq.models._claims.methods._ages import Horizon
from semiq.models._claims.methods._equations import Equations, ToTheEnd, from_the_past
from semiq.models._engine.question import Question


@dataclass(frozen=True, eq=False)
class Task:
    """One product to compute. A question about the claims takes many."""

    problem: ClaimsProblem
    marks: Marks
    tol: float

    @property
    def question(self) -> Question:
        return self.problem.question

    @cached_property
    def horizon(self) -> Horizon:
        """In the long run."""
        return Horizon.of(self.marks, self.tol)

    @property
    def oldest(self) -> float:
        """The age up to which events are followed."""
        return self.horizon.age if self.problem.is_long_run else self.problem.t


class ProductRoute(ABC):
    """It is kept for the later tasks of its problem."""

    name: ClassVar[str]

    def __init__(self, task: Task):
        self.problem, self.environment = task.problem, task.problem.events.environment

    @abstractmethod
    def solve(self, task: Task) -> Answer:
        """Joint with each state at a finite time; given each state seen in the long run."""


class AgeRoute(ProductRoute):
    """A route that follows the marks along the ages."""

    @abstractmethod
    def most_atoms(self, marks: Marks) -> int:
        """That it can follow in a delay law."""

    @abstractmethod
    def long_run(self, marks: Marks, at: str, horizon: Horizon, tol: float) -> Answer: ...

    @abstractmethod
    def transient(self, marks: Marks, t: float, starts: Array, tol: float) -> Answer: ...

    def solve(self, task: Task) -> Answer:
        """With fewer atoms in the delays, if it cannot follow them all."""
        problem, marks = task.problem, task.marks

        def solved(marks: Marks) -> Answer:
            if problem.is_long_run:
                return self.long_run(marks, problem.at, task.horizon, task.tol)
            return self.transient(marks, problem.t, problem.starts, task.tol)

        bins = self.most_atoms(marks) // 2
        if all(worth.atom_count <= 2 * bins for worth in marks.events.used):
            return solved(marks)
        fine, rough = (
            solved(marks.on(marks.events.coarsened(n, problem.t))) for n in (bins, bins // 2)
        )
        gap = np.abs(fine.values - rough.values).max(axis=(2, 3))
        whole = Estimate(fine.values, fine.error, fine.stop).widened(gap, Stop.ATOMS)
        return Answer(fine.values, whole.error, fine.work + rough.work, whole.stop)


class EquationRoute(AgeRoute):
    """One that solves the Markov renewal equation, on a lattice or on panels."""

    @cached_property
    def _past(self) -> Equations:
        return from_the_past(self.problem.events)

    @cached_property
    def _onward(self) -> ToTheEnd:
        return ToTheEnd(self.problem.events)
