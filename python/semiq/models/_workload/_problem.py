"""One question about the workload."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.estimate import finite_size
from semiq.models._engine.question import Problem, Question
from semiq.models._workload._step import Step


@dataclass(frozen=True, eq=False, kw_only=True)
class WorkloadQuestion(Question):
    """Time counts customers: the first comes at 0, and finds the workload `initial`.

    With a `ratio`, the question is the sum over all customers n with the weights `ratio`ⁿ.
    """

    mass: Array  # the probability of each state in the answer, or its weighted sum
    initial: float = 0.0
    ratio: complex | None = None

    @property
    def is_long_run(self) -> bool:
        return self.t == math.inf and self.ratio is None

    @property
    def customer(self) -> int | None:
        """Counted from 1."""
        return None if self.t == math.inf else int(self.t) + 1


@dataclass(frozen=True, eq=False)
class WorkloadProblem(Problem):
    question: WorkloadQuestion
    step: Step


def least_moments(step: Step, question: WorkloadQuestion, orders: Array | int) -> Array:
    """Those of a wait that is all but never positive, which rounding leaves no digits."""
    with np.errstate(over="ignore"):
        return 1e-16 * finite_size(unit_of(step, question) ** np.asarray(orders, float))


def unit_of(step: Step, question: WorkloadQuestion) -> float:
    """The size of the largest rise."""
    rises = [leg.move.size for leg in step.first + step.second if leg.sign > 0]
    return max(rises, default=0) or question.initial or 1.0


def positive(mass: Array) -> Array:
    """The masses, with 1 for those that are 0."""
    return np.where(mass > 0, mass, 1.0)


def chain_law(transitions: Array, law: Array, steps: int) -> Array:
    """The law of a chain after some steps."""
    while steps:
        steps, odd = divmod(steps, 2)
        law = law @ transitions if odd else law
        transitions = transitions @ transitions
        transitions /= transitions.sum(axis=1, keepdims=True)
    return law
