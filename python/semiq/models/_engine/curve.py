"""The law of an amount that is not confined to a list of values."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import merged
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.piecewise import Piecewise, gauss_nodes
from semiq.models._engine.atoms import TIE, Atoms
from semiq.results._curve_reader import ContinuousSolution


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
    spared: Piecewise | None = None  # the part of `error` that is not felt at each amount
    step: float = 0.0  # if the values are its multiples, `shape` is read between them
    # Of ∫ sf from 0 to each amount, where the errors of `shape` are known to cancel in it.
    integral_errors: Piecewise | None = None

    def edges(self) -> Array:
        return np.append(0, self.shape.edges[self.shape.edges > 0])

    def ends(self) -> Estimate:
        """(2, columns): where `shape` begins and ends to fall, if it is exact to rounding."""
        starts, ends = self.shape.at_ends()
        falls, edges = starts - ends > 2 * self.error[:, None], self.shape.edges
        low = np.where(self.atom > 0, 0, np.where(falls, edges[:-1], np.inf).min(axis=1))
        return Estimate.rounded(np.array([low, (falls * edges[1:]).max(axis=1)]), (TIE - 1) / 100)

    def _read_at(self, x: Array) -> Array:
        if not self.step:
            return x
        return (np.floor(x / self.step * (1 if self.step % 1 == 0 else TIE)) + 0.5) * self.step

    def sf(self, x: Array) -> Array:
        x = self._read_at(x)
        inside = self.shape(x * TIE if len(self.atoms) else x).T.clip(0, 1 - self.atom)
        before = x <= max(self.shape.edges[0], 0)
        return np.where(
            before[:, None], 1 - self.atom, inside * (x < self.shape.edges[-1])[:, None]
        )

    def errors(self, x: Array) -> Array:
        return (
            self.error
            if self.spared is None
            else self.error - self.spared(self._read_at(x) * TIE).T
        )

    def continued(self, other: Curve, weights: Array) -> Curve:
        """The same law from `other`, beyond the last amount at which that is the less accurate."""
        if self.spared is None or other.spared is None:
            return self
        marks = other.spared.edges
        is_worse = other.errors(marks[:-1]) @ weights > self.errors(marks[:-1]) @ weights
        cut = marks[np.flatnonzero(is_worse).max(initial=0) + 1]
        if not self.shape.edges[0] < cut < min(marks[-1], self.shape.edges[-1]):
            return self
        edges = merged(
            self.shape.edges[self.shape.edges < cut],
            marks[marks >= cut],
            other.shape.edges[other.shape.edges > cut],
        )
        x = gauss_nodes(edges[:-1], edges[1:])[0]
        early, late = x[x[:, 0] < cut], x[x[:, 0] >= cut]
        values = np.hstack([self.shape(early.ravel()), other.shape(late.ravel())])
        errors = np.vstack([self.errors(early[:, 0]), other.errors(late[:, 0])]).T
        shape, error = (
            Piecewise.from_values(edges, values.reshape(-1, *x.shape)),
            errors.max(axis=1),
        )
        return replace(
            self,
            shape=shape,
            error=error,
            spared=Piecewise(edges, (error[:, None] - errors)[..., None]),
        )

    @cached_property
    def survival(self) -> Piecewise:
        """`shape`, cut off or filled in so that it starts at 0."""
        if self.shape.edges[0] <= 0:
            return self.shape.after(0.0)
        series = self.shape.coefficients
        first = np.eye(1, series.shape[-1]) * (1 - self.atom)[:, None, None]
        return Piecewise(self.edges(), np.concatenate([first, series], axis=1))


class LawSolution(ContinuousSolution):
    """A solution whose probabilities are those of a list of atoms or of a curve."""

    @property
    @abstractmethod
    def _law(self) -> Atoms | Curve: ...

    def sf(self, x: Array) -> Array:
        return self._law.sf(x)

    def accuracy(self) -> Estimate:
        return Estimate(0.0, self._law.error, self._law.stop)

    @property
    def locates_its_miss(self) -> bool:
        return isinstance(self._law, Curve) and self._law.spared is not None

    def sf_errors(self, x: Array, tails: Array) -> Array | float:
        return self._law.errors(x) if isinstance(self._law, Curve) else self._law.error

    def edges(self) -> Array:
        return self._law.edges()

    def atoms(self) -> Array:
        return self._law.atoms

    @property
    def steps(self) -> Array | None:
        return self._law.atoms if isinstance(self._law, Atoms) else None

    @property
    def ripples(self) -> bool:
        return isinstance(self._law, Curve)

    @property
    def survival(self) -> Piecewise:
        return self._law.survival

    def limited_mean(self, x: Array) -> Estimate:
        found, law = super().limited_mean(x), self._law
        if isinstance(law, Atoms) or law.integral_errors is None:
            return found
        own = law.integral_errors(x).T + 4 * EPSILON * found.value
        return found._replace(
            error=np.where(np.isinf(found.error), math.inf, np.minimum(found.error, own))
        )

    def beyond(self, order: int, start: Array) -> Estimate:
        """A heavy tail may hold any part of a moment, so a premium must come from the mean."""
        return Estimate(np.zeros((len(start), len(self._law.error))), math.inf, Stop.TAIL)
