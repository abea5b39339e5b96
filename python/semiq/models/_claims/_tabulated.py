"""The two forms that the law of an amount is kept in. Arrays end in the state's column."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from semiq._lazy import cached_property
from semiq._piecewise import Piecewise
from semiq._types import Array

_TIE = 1 + 1e-12  # a sum of sizes that misses x only by rounding counts as x


@dataclass(frozen=True, eq=False)
class Atoms:
    """A law on the rising `atoms`."""

    atoms: Array
    pmf: Array
    error: Array
    largest: float = math.inf

    @classmethod
    def gathered(cls, values: Array, pmf: Array, error: Array, largest: float = math.inf) -> Atoms:
        """From values in any order, some of which may be equal."""
        rank = np.argsort(values)
        values = values[rank]
        firsts = np.flatnonzero(np.append(True, values[1:] > values[:-1] * _TIE))
        return cls(values[firsts], np.add.reduceat(pmf[rank], firsts), error, largest)

    @cached_property
    def _above(self) -> Array:
        """Row k is the probability of all but the k least atoms."""
        sums = np.cumsum(np.pad(self.pmf, ((0, 1), (0, 0)))[::-1], axis=0)[::-1]
        return sums / sums[0]

    def edges(self) -> Array:
        return np.union1d(0.0, self.atoms)

    def sf(self, x: Array) -> Array:
        return self._above[np.searchsorted(self.atoms, x * _TIE, "right")]

    def stop_loss(self, x: Array) -> Array:
        slabs = np.diff(self.atoms)[:, None] * self._above[1:-1]
        beyond = np.cumsum(np.pad(slabs, ((0, 2), (0, 0)))[::-1], axis=0)[::-1]
        k = np.searchsorted(self.atoms, x, "right")
        following = self.atoms[np.minimum(k, len(self.atoms) - 1)]
        return beyond[k] + (following - x)[:, None] * self._above[k]


@dataclass(frozen=True, eq=False)
class Curve:
    """A law with `atom` at 0, whose survival function is `shape` and is 0 beyond its edges."""

    shape: Piecewise
    atom: Array
    atoms: Array  # where else it may jump
    error: Array
    largest: float = math.inf

    def edges(self) -> Array:
        return np.append(0, self.shape.edges[self.shape.edges > 0])

    def sf(self, x: Array) -> Array:
        parts = np.array_split(x * _TIE if len(self.atoms) else x, 1 + len(x) // 2**14)
        inside = np.hstack([self.shape(part) for part in parts]).T.clip(0, 1 - self.atom)
        before = x <= max(self.shape.edges[0], 0)
        return np.where(
            before[:, None], 1 - self.atom, inside * (x < self.shape.edges[-1])[:, None]
        )

    def stop_loss(self, x: Array) -> Array:
        early = np.outer(np.maximum(self.shape.edges[0] - x, 0), 1 - self.atom)
        return self.shape.antiderivative(from_right=True)(x).T + early
