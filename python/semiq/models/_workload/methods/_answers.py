"""What every method answers."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, finite_size, largest
from semiq._numerics.piecewise import Piecewise
from semiq._numerics.tolerances import UNDERFLOW


class TailMesh(NamedTuple):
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

    def mesh(self) -> TailMesh:
        """Where `tails` is worth evaluating."""


class Answers(Tails, Protocol):
    """What a method makes of a problem."""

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
        return float(largest(moments.error / sizes))
