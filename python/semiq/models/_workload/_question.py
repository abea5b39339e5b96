"""What is asked of a step, and what every method answers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, finite_size
from semiq._numerics.piecewise import Piecewise
from semiq._numerics.tolerances import UNDERFLOW
from semiq.models._workload._step import Step


@dataclass(frozen=True, eq=False)
class Question:
    """The long run, or a run from the workload `initial` with the state drawn from `start`.

    Of a run, either the workload of the given `customer`, or the sum over all customers n with
    weights `ratio`ⁿ. `mass` is the probability of each state in the answer, or its weighted sum.
    """

    mass: Array
    start: Array | None = None
    initial: float = 0.0
    customer: int | None = None
    ratio: complex | None = None


class Mesh(NamedTuple):
    """Panels that reach to where the tails are negligible, and the atoms above 0."""

    edges: Array
    atoms: Array = np.empty(0)
    series: Piecewise | None = None  # the tails on these panels, if the method has them
    beyond: Estimate | None = None  # the integral of each state's tail past the panels
    others: tuple[Piecewise, ...] = ()  # the tails by rougher solves that end where these do
    caution: float = 1.0  # the factor on their differences
    are_steps: bool = False  # whether the edges are all the values that can be taken


class Tails(Protocol):
    """Values are joint with the state, by state first."""

    def tails(self, x: Array) -> Estimate:
        """P(W > x, state) for x ≥ 0. The error is by x, and is the largest given any state."""

    def mesh(self) -> Mesh:
        """Where `tails` is worth evaluating."""


class Method(Tails, Protocol):
    name: str

    @property
    def accuracy(self) -> Estimate:
        """Its error is the largest of any tail probability given a state."""

    def moment(self, order: int, goal: float) -> Estimate:
        """E[Wⁿ; state], which is to err by the share `goal` if more work helps."""

    def transform(self, s: Array) -> Estimate:
        """E[exp(-sW); state] for Re s ≥ 0."""


def relative_error(moments: Estimate, least: Array | float = 0.0) -> float:
    """The largest error by state, as a share of the moment or of `least` if that is more."""
    sizes = np.maximum(np.maximum(finite_size(moments.value), least), UNDERFLOW)
    with np.errstate(over="ignore"):
        return float(np.nan_to_num(moments.errors / sizes, nan=np.inf, posinf=np.inf).max())


def least_moments(step: Step, question: Question, orders: Array | int) -> Array:
    """Those of a wait that is all but never positive, which rounding leaves no digits."""
    with np.errstate(over="ignore"):
        return 1e-16 * finite_size(unit_of(step, question) ** np.asarray(orders, float))


def unit_of(step: Step, question: Question) -> float:
    """The size of the largest rise."""
    rises = [leg.move.size for leg in step.first + step.second if leg.sign > 0]
    return max(rises, default=0) or question.initial or 1.0


class OutOfReach(Exception):
    """A method does not apply; the message says why."""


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
