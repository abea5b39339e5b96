"""The law of an amount that is not confined to a list of values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.piecewise import Piecewise
from semiq.models._engine.atoms import TIE


@dataclass(frozen=True, eq=False)
class Curve:
    """A law with `atom` at 0, whose survival function is `shape` and is 0 beyond its edges.

    Arrays end in the state's column.
    """

    shape: Piecewise
    atom: Array
    atoms: Array  # where else it may jump
    error: Array
    stop: Stop
    spared: Piecewise | None = None  # the part of `error` that is not felt from each amount on

    def edges(self) -> Array:
        return np.append(0, self.shape.edges[self.shape.edges > 0])

    def ends(self) -> Estimate:
        """(2, columns): where `shape` begins and ends to fall, if it is exact to rounding."""
        starts, ends = self.shape.at_ends()
        falls, edges = starts - ends > 2 * self.error[:, None], self.shape.edges
        low = np.where(self.atom > 0, 0, np.where(falls, edges[:-1], np.inf).min(axis=1))
        return Estimate.rounded(np.array([low, (falls * edges[1:]).max(axis=1)]), (TIE - 1) / 100)

    def sf(self, x: Array) -> Array:
        inside = self.shape(x * TIE if len(self.atoms) else x).T.clip(0, 1 - self.atom)
        before = x <= max(self.shape.edges[0], 0)
        return np.where(
            before[:, None], 1 - self.atom, inside * (x < self.shape.edges[-1])[:, None]
        )

    def errors(self, x: Array) -> Array:
        return self.error if self.spared is None else self.error - self.spared(x).T

    @cached_property
    def survival(self) -> Piecewise:
        """`shape`, cut off or filled in so that it starts at 0."""
        if self.shape.edges[0] <= 0:
            return self.shape.after(0.0)
        series = self.shape.coefficients
        first = np.eye(1, series.shape[-1]) * (1 - self.atom)[:, None, None]
        return Piecewise(self.edges(), np.concatenate([first, series], axis=1))
