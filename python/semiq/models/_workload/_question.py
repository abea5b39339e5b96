"""What is asked of a step, and what every method answers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from semiq._piecewise import Piecewise
from semiq._types import Array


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
    beyond: Array | float = 0.0  # the integral of each state's tail past the panels


class Tails(Protocol):
    """Values are joint with the state, by state first; errors are those given the state."""

    def tails(self, x: Array) -> tuple[Array, Array]:
        """P(W > x, state) for x ≥ 0, and the error at each x."""

    def mesh(self) -> Mesh:
        """Where `tails` is worth evaluating."""


class Method(Tails, Protocol):
    name: str

    @property
    def error(self) -> float:
        """The largest error of a tail probability."""

    def moment(self, order: int, goal: float) -> tuple[Array, float]:
        """E[Wⁿ; state], and its relative error, which is to be `goal` if more work helps."""

    def transform(self, s: Array) -> tuple[Array, float]:
        """E[exp(-sW); state] for Re s ≥ 0, and its error."""


class OutOfReach(Exception):
    """A method does not apply; the message says why."""


def chain_law(transitions: Array, law: Array, steps: int) -> Array:
    """The law of a chain after some steps."""
    while steps:
        steps, odd = divmod(steps, 2)
        law = law @ transitions if odd else law
        transitions = transitions @ transitions
        transitions /= transitions.sum(axis=1, keepdims=True)
    return law
