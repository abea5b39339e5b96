"""A law that is known by all its atoms. Arrays end in the state's column."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.piecewise import Piecewise
from semiq.laws import Law

TIE = 1 + 1e-12  # a sum that misses x only by rounding counts as x


@dataclass(frozen=True, eq=False)
class Atoms:
    """A law on the rising `atoms`."""

    atoms: Array
    pmf: Array
    error: Array
    stop: Stop

    @classmethod
    def gathered(cls, values: Array, pmf: Array, error: Array, stop: Stop) -> Atoms:
        """From values in any order, some of which may be equal."""
        rank = np.argsort(values)
        values = values[rank]
        firsts = np.flatnonzero(np.append(True, values[1:] > values[:-1] * _tie(values)))
        return cls(values[firsts], np.add.reduceat(pmf[rank], firsts), error, stop)

    @cached_property
    def _above(self) -> Array:
        """Row k is the probability of all but the k least atoms."""
        sums = np.cumsum(np.pad(self.pmf, ((0, 1), (0, 0)))[::-1], axis=0)[::-1]
        return sums / sums[0]

    @cached_property
    def _slack(self) -> float:
        return _tie(self.atoms)

    def edges(self) -> Array:
        return np.union1d(0.0, self.atoms)

    def ends(self) -> Estimate:
        """(2, columns): the least and the greatest atom."""
        taken, atoms = self.pmf > 0, self.atoms[:, None]
        ends = np.where(taken, atoms, np.inf).min(axis=0), (taken * atoms).max(axis=0)
        return Estimate.rounded(np.array(ends), (TIE - 1) / 100)

    def sf(self, x: Array) -> Array:
        return self._above[np.searchsorted(self.atoms, x * self._slack, "right")]

    @cached_property
    def survival(self) -> Piecewise:
        """With one last panel on which it is 0."""
        edges = self.edges()
        return Piecewise(np.append(edges, 2 * edges[-1] or 1.0), self.sf(edges).T[..., None])

    def stop_loss(self, x: Array) -> Array:
        slabs = np.diff(self.atoms)[:, None] * self._above[1:-1]
        beyond = np.cumsum(np.pad(slabs, ((0, 2), (0, 0)))[::-1], axis=0)[::-1]
        k = np.searchsorted(self.atoms, x, "right")
        following = self.atoms[np.minimum(k, len(self.atoms) - 1)]
        return beyond[k] + (following - x)[:, None] * self._above[k]


def _tie(values: Array) -> float:
    """Sums of whole numbers are exact, however large they are beside 1."""
    return 1.0 if values.max() < 2**53 and (values == np.rint(values)).all() else TIE


def has_positive_atoms(laws: Iterable[Law]) -> bool:
    return any(law._atoms()[0].any() for law in set(laws))
