"""The random amounts by which a workload rises or falls, in the forms that the methods need."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.kinks import Kinks
from semiq._numerics.matrix_exponential import MatrixExponential
from semiq._numerics.piecewise import Piecewise, gauss_nodes
from semiq.laws import Deterministic, Gamma, HyperExponential, Law, Mixture
from semiq.laws._rational import MatrixExponentialLaw
from semiq.models._engine.measure import Measure

MOST_PHASES = 400


class Poles(NamedTuple):
    """Where a transform that is rational, or a power of such, is singular."""

    slowest: float  # the least and the greatest distance from 0
    fastest: float
    angle: float  # the widest angle from the real axis
    order: float  # how many can act together; this sets how fast the transform grows near them
    lightest: float = 1.0  # the transform nears its limit at infinity as s to minus this power

    @classmethod
    def of_rates(cls, rates: Array, order: float) -> Poles:
        if not len(rates):
            return NO_POLES
        sizes = np.abs(rates)
        angle = np.arctan2(np.abs(rates.imag), np.abs(rates.real)).max()
        return cls(float(sizes.min()), float(sizes.max()), float(angle), order)

    @classmethod
    def join(cls, parts: Sequence[Any]) -> Poles | None:
        """None if any part is."""
        if None in parts:
            return None
        slowest, fastest, angle, order, lightest = zip(NO_POLES, *parts, strict=True)
        return cls(min(slowest), max(fastest), max(angle), max(order), min(lightest))


NO_POLES = Poles(math.inf, 0.0, 0.0, 0.0)


class MovePhases(NamedTuple):
    """An atom at 0, and the density entry · exp(rates x) · exits."""

    atom: complex
    entry: Array
    rates: Array
    exits: Array


class Move(ABC):
    """The measure of an amount X ≥ 0. It need not have mass 1."""

    @property
    @abstractmethod
    def measure(self) -> Measure: ...

    @property
    def phases(self) -> MovePhases | None:
        """The matrix-exponential form, if there is one of modest size."""
        return None

    @cached_property
    def _density(self) -> MatrixExponential | None:
        return None if self.phases is None else MatrixExponential(*self.phases[1:])

    @cached_property
    def poles(self) -> Poles | None:
        """None unless `transform` may be used left of the imaginary axis."""
        if self._density is None:
            return None
        return Poles.of_rates(self._density.modes[0], len(self._density.row))

    def transform(self, s: Array) -> Array:
        """∫ exp(-sx) of the measure."""
        if self._density is None or self.phases is None:
            return self.measure.transform(s)
        return self.phases.atom + self._density.transform(s)

    def moments(self, order: int) -> Array:
        """∫ xⁿ of the measure for n = 0 .. order."""
        if self._density is None or self.phases is None:
            nodes, weights = self.measure.rule
            return np.array([weights @ nodes**n for n in range(order + 1)])
        return self._density.moments(order) + self.phases.atom * (np.arange(order + 1) == 0)

    @property
    def size(self) -> float:
        """The rough mean."""
        return abs(self.moments(1)[1])

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def is_discrete(self) -> bool:
        return False

    def discounted(self, rate: complex) -> Move:
        """The measure times exp(-rate x)."""
        return self if rate == 0 else _Discounted(self, rate)


class LawMove(Move):
    """An amount with one of the package's laws."""

    def __init__(self, law: Law):
        self.law = law

    def __reduce_ex__(self, protocol: Any) -> Any:
        """`STILL` is known by its identity."""
        return "STILL" if self is STILL else super().__reduce_ex__(protocol)

    @cached_property
    def measure(self) -> Measure:
        return Measure.of_law(self.law)

    @cached_property
    def phases(self) -> MovePhases | None:
        law = self.law
        if isinstance(law, Gamma) and law.shape == 1:
            return MovePhases(0.0, _ONE, np.array([[-law.rate]]), np.array([law.rate]))
        form = law._phase_type()
        if form is None or len(form[0]) > MOST_PHASES:
            return None
        atom = 1 - form[0].sum()
        return MovePhases(atom if atom > 1e-15 else 0.0, *form, -form[1].sum(axis=1))

    @cached_property
    def poles(self) -> Poles | None:
        law = self.law
        if isinstance(law, Gamma):
            return Poles(law.rate, law.rate, 0.0, law.shape, min(law.shape, 1))
        if isinstance(law, HyperExponential):
            return Poles.of_rates(law.rates, 1)
        if isinstance(law, Mixture):
            return Poles.join([LawMove(law.laws[k]).poles for k in np.flatnonzero(law.weights)])
        return super().poles

    def transform(self, s: Array) -> Array:
        # A law's own formula serves, but for one that is written for the right half-plane alone.
        if self.poles is None or isinstance(self.law, Gamma | Mixture):
            return self.law._lst(s)
        return super().transform(s)

    def moments(self, order: int) -> Array:
        if order == 1:
            return np.array([1, self.law.mean()])
        return self.law.moment(np.arange(order + 1))

    @property
    def size(self) -> float:
        return self.law.mean()

    @property
    def support(self) -> tuple[float, float]:
        return self.law._support()

    @property
    def is_discrete(self) -> bool:
        return self.law._is_discrete()


_ONE = np.ones(1)
STILL = LawMove(Deterministic(0))


class PhaseMove(Move):
    """An amount with a matrix-exponential density."""

    def __init__(self, density: MatrixExponential):
        self.density = density

    @property
    def phases(self) -> MovePhases:
        return MovePhases(0.0, self.density.row, self.density.matrix, self.density.columns)

    @cached_property
    def measure(self) -> Measure:
        rough = Measure(np.empty(0), np.empty(0), self.density.panels(), Kinks.at([0], 1))
        total = self.density.moments(0)[0]
        ratio = total / rough.total if abs(rough.total - total) < 1e-6 * abs(total) else 1
        return replace(rough.times(ratio), error=abs(rough.total - total))


def as_move(law: Law) -> Move:
    """The move with this law."""
    return PhaseMove(law.density) if isinstance(law, MatrixExponentialLaw) else LawMove(law)


class MeasureMove(Move):
    """An amount known by its measure alone, which may reach below 0."""

    def __init__(self, measure: Measure, bound: Law):
        self._measure, self._bound = measure, bound  # the law of an amount that is never smaller

    @property
    def size(self) -> float:
        return self._bound.mean()

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, self._bound._support()[1]

    @property
    def measure(self) -> Measure:
        return self._measure


class _Discounted(Move):
    def __init__(self, move: Move, rate: complex):
        self.move, self.rate = move, rate

    @cached_property
    def measure(self) -> Measure:
        return self.move.measure.discounted(self.rate)

    @cached_property
    def phases(self) -> MovePhases | None:
        if (form := self.move.phases) is None:
            return None
        return form._replace(rates=form.rates - self.rate * np.eye(len(form.rates)))

    def transform(self, s: Array) -> Array:
        return self.move.transform(s + self.rate)

    @property
    def size(self) -> float:
        return self.move.size


class SmallerMove(Move):
    """The smaller of two independent amounts with one law, which has the tail sf²."""

    def __init__(self, move: LawMove):
        self.move = move

    @cached_property
    def measure(self) -> Measure:
        single, law = self.move.measure, self.move.law
        beyond = 1 - single.cdf(single.atoms)
        density = single.density
        if len(density.widths):
            # Atoms make sf jump inside the panels of the density, unless they are edges.
            edges = np.union1d(density.edges, np.clip(single.atoms, *density.edges[[0, -1]]))
            edges = np.union1d(edges, (edges[1:] + edges[:-1]) / 2)
            nodes, _ = gauss_nodes(edges[:-1], edges[1:])
            values = 2 * density(nodes.ravel()) * law._sf(nodes.ravel())
            density = Piecewise.from_values(edges, values.reshape(nodes.shape))
        rough = replace(
            single, masses=single.masses * (2 * beyond + single.masses), density=density
        )
        return replace(rough.times(1 / rough.total), error=abs(rough.total - 1) + single.error)

    @cached_property
    def phases(self) -> MovePhases | None:
        if (form := self.move.phases) is None or not len(form.entry):
            return form
        _, entry, rates, _ = form
        size, rate = len(entry), -rates[0, 0]
        if (rates.diagonal() == -rate).all() and not np.tril(rates, -1).any():
            # Mixed Erlang: each event of a Poisson process of twice the rate serves one of the two.
            alive, row = np.empty(size), entry
            for n in range(size):
                alive[n], row = row.sum(), row + row @ rates / rate
            i, j = np.indices((size, size))
            shares = special.comb(i + j, i) * 0.5 ** (i + j) * np.outer(alive, alive)
            both = np.bincount((i + j).ravel(), shares.ravel())
            entry = -np.diff(both, append=0)[::-1]
            rates = 2 * rate * (np.eye(len(both), k=1) - np.eye(len(both)))
        elif size * (size + 1) // 2 <= MOST_PHASES:
            i, j = np.triu_indices(size)
            unordered = np.zeros((size, size, len(i)))
            unordered[i, j, np.arange(len(i))] = unordered[j, i, np.arange(len(i))] = 1
            lump = unordered.reshape(size**2, -1)
            pair = np.kron(rates, np.eye(size)) + np.kron(np.eye(size), rates)
            entry, rates = np.kron(entry, entry) @ lump, pair[i * size + j] @ lump
        else:
            return None
        return MovePhases(1 - (1 - form.atom) ** 2, entry, rates, -rates.sum(axis=1))

    @property
    def size(self) -> float:
        return self.move.size

    @property
    def support(self) -> tuple[float, float]:
        return self.move.support

    @property
    def is_discrete(self) -> bool:
        return self.move.is_discrete
