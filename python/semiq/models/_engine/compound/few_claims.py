"""The terms of an undiscounted sum that hold its sharpest features, and are known exactly.

A size is one of a few heavy atoms, or else from the rest of its law. A term has any numbers of the
atoms and at most one claim from a rest, so it is an atom itself or a shifted law. Its probability
is a coefficient of the counts' generating function. That need not be exact: what is added to the
tail is taken from the transform.
"""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.blur import of_one
from semiq.models._engine.compound.sum import ClaimKind, ClaimSum

_HEAVY, _MOST_HEAVY = 0.02, 6  # the probability of an atom; their number over all kinds
_MOST_RESTS, _MOST_TERMS, _SPARE_POINTS = 12, 400, 16
_MOST_BREAKS = 100_000  # atoms and kinks of all the shifted laws
_MOST_PRODUCTS = 500_000  # of those and the terms, each of which is read on every panel
_SECONDS = 0.5  # of estimated work
_NUDGE = 1e-5  # of a rest's argument, for the derivative in it
_FEW_RESTS = 0.1  # an argument at which terms with two claims from rests hardly count
_SWING = (0.3, 1, 3)  # times their mean, that the numbers of claims may come in a regime
_FAINT = 1e-3  # of the aim


@dataclass(frozen=True, eq=False)
class _Rest:
    """A kind's sizes above 0 without the heavy atoms, times their probability."""

    kind: ClaimKind
    atoms: Array
    probs: Array  # 0 for one that is not this kind's

    @property
    def mass(self) -> float:
        return self.kind.size.chance - float(self.probs.sum())

    def transform(self, frequencies: Array, of_atoms: Array, sharpness: int) -> Array:
        whole = self.kind.size.blurred(sharpness)(frequencies * self.kind.factor)
        return whole + self.kind.size.chance - of_atoms @ self.probs

    def sf(self, x: Array) -> Array:
        tails = self.kind.size.law._sf(np.maximum(x, 0) / self.kind.factor)
        return tails - (x[:, None] < self.atoms) @ self.probs

    def breaks(self) -> Array:
        return self.kind.factor * self.kind.size.law._breakpoints()


@dataclass(frozen=True, eq=False)
class FewClaims:
    atoms: Array
    rests: list[_Rest]
    counts: Array  # (terms, atoms)
    masses: Array  # (1 + rests, terms, columns); the first are of the terms with no rest

    @classmethod
    def of(cls, total: ClaimSum, aim: float) -> FewClaims | None:
        """None if no such term matters."""
        atoms, probs = _heavy_atoms(total)
        rests = [_Rest(kind, atoms, own) for kind, own in zip(total.kinds, probs, strict=True)]
        shares = np.array([rest.mass for rest in rests])
        nothing = 1 - shares - probs.sum(axis=1)
        at_most = total.counting((1 - (1 - _FEW_RESTS) * shares)[None]).value[0].real
        if ((at_most - total.at_zero.value) < _FEW_RESTS * aim).all():
            return None
        used = np.argsort(-shares * total.numbers)[:_MOST_RESTS]
        used = np.array([k for k in used if shares[k] > 1e-12], int)
        affordable = _SECONDS / total.work / (1 + len(used))
        counts = _likely_counts(total.numbers @ probs, int(np.clip(affordable, 1, _MOST_TERMS)))

        points = len(counts) + _SPARE_POINTS if len(atoms) else 1
        angles = np.random.default_rng(0).uniform(0, 2 * math.pi, (points, len(atoms)))
        nudges = np.vstack([0 * shares, _NUDGE * np.eye(len(shares))[used]])
        arguments = nothing + np.exp(1j * angles) @ probs.T + nudges[:, None]
        values = total.counting(arguments.reshape(-1, len(shares))).value
        values = values.reshape(len(nudges), points, -1)
        values[1:] = (values[1:] - values[0]) / _NUDGE
        waves = np.exp(1j * angles @ counts.T)
        masses = np.linalg.pinv(np.vstack([waves.real, waves.imag])) @ np.concatenate(
            [values.real, values.imag], axis=1
        )
        masses[0, ~counts.any(axis=1)] = 0  # the atom at 0 is held apart
        chosen = [rests[k] for k in used]
        return cls(atoms, chosen, counts, _affordable(masses, chosen, aim))

    @property
    def places(self) -> Array:
        return self.counts @ self.atoms

    @property
    def mass(self) -> Array:
        return np.array([1, *(rest.mass for rest in self.rests)]) @ self.masses.sum(axis=1)

    def transform(self, frequencies: Array, sharpness: int) -> Array:
        """(frequencies, columns), blurred as the whole is."""
        of_atoms = 1 + of_one(np.outer(frequencies, self.atoms), sharpness)
        terms = np.ones((len(frequencies), len(self.counts)), complex)
        for own, counts in zip(of_atoms.T, self.counts.T, strict=True):
            terms *= np.vander(own, counts.max() + 1, increasing=True)[:, counts]
        first, *others = terms @ self.masses
        for rest, part in zip(self.rests, others, strict=True):
            first = first + rest.transform(frequencies, of_atoms, sharpness)[:, None] * part
        return first

    def sf(self, x: Array) -> Array:
        """(columns, x)."""
        rank = np.argsort(self.places)
        above = np.pad(self.masses[0, rank], ((0, 1), (0, 0)))[::-1].cumsum(axis=0)[::-1]
        tails = above[self.places[rank].searchsorted(x, "right")].T
        for rest, masses in zip(self.rests, self.masses[1:], strict=True):
            for place, mass in zip(self.places, masses, strict=True):
                if mass.any():
                    tails = tails + np.outer(mass, rest.sf(x - place))
        return tails

    def breaks(self) -> Array:
        """Where `sf` may jump or have a kink."""
        is_used = np.abs(self.masses).sum(axis=2) > 0
        shifted = (
            np.add.outer(self.places[own], rest.breaks()).ravel()
            for rest, own in zip(self.rests, is_used[1:], strict=True)
        )
        return np.concatenate([self.places[is_used.any(axis=0)], *shifted])


def _heavy_atoms(total: ClaimSum) -> tuple[Array, Array]:
    """Their values, and their probabilities (kinds, atoms)."""
    by_kind = []
    for kind in total.kinds:
        values, probs = kind.size.law._atoms()
        is_heavy = (values > 0) & (probs >= _HEAVY * kind.size.chance)
        by_kind.append(dict(zip(kind.factor * values[is_heavy], probs[is_heavy], strict=True)))
    atoms = np.array(sorted(set().union(*by_kind)))
    table = np.array([[own.get(atom, 0.0) for atom in atoms] for own in by_kind])
    kept = np.argsort(-(total.numbers @ table), kind="stable")[:_MOST_HEAVY]
    return atoms[kept], table[:, kept]


def _likely_counts(means: Array, most: int) -> Array:
    """(terms, atoms): the likeliest numbers of atoms that come with these means."""
    means = np.maximum(means, 1e-9)
    logs, whole = np.log(means).tolist(), float(means.sum())

    def cost(counts: tuple[int, ...]) -> float:
        own = sum(n * log - math.lgamma(n + 1) for n, log in zip(counts, logs, strict=True))
        return -own - max(sum(counts) * math.log(swing) - swing * whole for swing in _SWING)

    seen = {tuple(int(swing * mean) for mean in means) for swing in (0, *_SWING)}
    frontier, found = sorted((cost(counts), counts) for counts in seen), list[tuple[int, ...]]()
    while frontier and len(found) < most and frontier[0][0] < -math.log(1e-14):
        found.append(counts := heapq.heappop(frontier)[1])
        for k, count in enumerate(counts):
            for other in {
                (*counts[:k], max(n, 0), *counts[k + 1 :]) for n in (count - 1, count + 1)
            }:
                if other not in seen:
                    seen.add(other)
                    heapq.heappush(frontier, (cost(other), other))
    return np.array(found, int).reshape(len(found), len(means))


def _affordable(masses: Array, rests: list[_Rest], aim: float) -> Array:
    """Without the faint terms, and the lightest of those that would bring too many breaks."""
    sizes = np.abs(masses).max(axis=2)
    breaks = np.array([1, *(1 + len(rest.breaks()) for rest in rests)]).repeat(sizes.shape[1])
    rank = np.argsort(-sizes.ravel() / breaks * (sizes.ravel() > _FAINT * aim))
    is_kept = np.empty(len(rank), bool)
    panels = breaks[rank].cumsum()
    is_kept[rank] = (panels <= _MOST_BREAKS) & (panels * np.arange(len(rank)) <= _MOST_PRODUCTS)
    return masses * (is_kept.reshape(sizes.shape) & (sizes > _FAINT * aim))[..., None]
