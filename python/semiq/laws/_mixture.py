"""Mixtures of laws, and the mixture of Erlang laws that approximates any law."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import limits
from semiq._basics.checks import probabilities, shown, whole_number
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array, Sampler, Values
from semiq._numerics.chains import block_diagonal
from semiq._numerics.edges import merged
from semiq.laws._base import Law
from semiq.laws._discrete import Deterministic
from semiq.laws._gamma import Erlang, Gamma
from semiq.laws._scipy import LawLike, as_law


class Mixture(Law):
    """With each of `weights`, the matching one of `laws`."""

    _name = "mixture"
    weights: Array
    laws: tuple[Law, ...]
    _parts: list[tuple[float, Law]]
    _depth: int

    def __init__(self, weights: ArrayLike, laws: Sequence[LawLike]):
        weights = probabilities(weights, "weights")
        if not isinstance(laws, Sequence | np.ndarray) or len(laws) != len(weights):
            raise ModelError(f"laws must list {len(weights)} laws, one a weight: {shown(laws)}")
        checked = tuple(as_law(law, f"laws[{k}]", finite_mean=False) for k, law in enumerate(laws))
        depth = 1 + max(getattr(law, "_depth", 0) for law in checked)
        limits.within_limit("the nesting of mixtures", depth, limits.NESTING, "flatten them")
        parts = [(float(w), law) for w, law in zip(weights, checked, strict=True) if w > 0]
        self._set(weights=weights, laws=checked, _parts=parts, _depth=depth)

    def _arguments(self) -> dict[str, Any]:
        return {"weights": self.weights, "laws": self.laws}

    def _blend(self, method: str, x: Array) -> Array:
        return np.asarray(sum(weight * getattr(law, method)(x) for weight, law in self._parts))

    @cached_property
    def _mean(self) -> float:
        return sum(weight * law.mean() for weight, law in self._parts)

    def _has_finite_mean(self) -> bool:
        return all(law._has_finite_mean() for _, law in self._parts)

    def moment(self, n: ArrayLike) -> Values:
        # The parts' own method, which warns where a moment is in doubt.
        with np.errstate(over="ignore"):
            return sum(weight * law.moment(n) for weight, law in self._parts)

    def var(self) -> float:
        if self.mean() == math.inf:
            return math.inf
        return sum(w * (law.var() + (law.mean() - self.mean()) ** 2) for w, law in self._parts)

    def _cdf(self, x: Array) -> Array:
        return np.minimum(self._blend("_cdf", x), 1)

    def _sf(self, x: Array) -> Array:
        return np.minimum(self._blend("_sf", x), 1)

    def _pdf(self, x: Array) -> Array:
        return self._blend("_pdf", x)

    def _stop_loss(self, x: Array) -> Array:
        return self._blend("_stop_loss", x)

    def _limited_mean(self, x: Array) -> Array:
        return self._blend("_limited_mean", x)

    def _lst(self, s: Array) -> Array:
        return self._blend("_lst", s)

    def _tail_transform(self, s: Array) -> Array:
        return self._blend("_tail_transform", s)

    def _moment_errors(self, n: Array) -> Array:
        return np.max([law._moment_errors(n) for _, law in self._parts], axis=0)

    def _log_moments(self, n: Array) -> Array:
        logs = [math.log(weight) + law._log_moments(n) for weight, law in self._parts]
        return np.logaddexp.reduce(logs, axis=0)

    def _support(self) -> tuple[float, float]:
        lows, highs = zip(*(law._support() for _, law in self._parts), strict=True)
        return min(lows), max(highs)

    def _gather(self, points: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        values, where = np.unique(np.concatenate([v for v, _ in points]), return_inverse=True)
        probs = [weight * p for (weight, _), (_, p) in zip(self._parts, points, strict=True)]
        return values, np.bincount(where, np.concatenate(probs)).astype(float)

    def _atoms(self) -> tuple[Array, Array]:
        return self._own_atoms

    @cached_property
    def _own_atoms(self) -> tuple[Array, Array]:
        return self._gather([law._atoms() for _, law in self._parts])

    @cached_property
    def _lumps(self) -> tuple[Array, Array]:
        return self._gather([law._lumps for _, law in self._parts])

    def _is_discrete(self) -> bool:
        return all(law._is_discrete() for _, law in self._parts)

    def _breakpoints(self) -> Array:
        return np.unique(np.concatenate([law._breakpoints() for _, law in self._parts]))

    @cached_property
    def _edges(self) -> Array:
        """The parts' edges, without those that would fall in a panel narrower than any part's."""
        lists = [law._edges for _, law in self._parts if len(law._edges)]
        edges = merged(np.empty(0), *lists)
        if len(lists) < 4:
            return edges
        reach = np.full(len(edges), np.inf)
        for own in lists:
            widths = np.concatenate([[np.inf], np.diff(own), [np.inf]])
            reach = np.minimum(reach, widths[np.searchsorted(own, edges, "right")])
        needed = np.isin(edges, np.concatenate([self._breakpoints(), *(own[:1] for own in lists)]))
        start, width = edges[0], reach[0]
        for k in range(1, len(edges) - 1):
            width = min(width, reach[k])
            if needed[k] or edges[k + 1] - start > width / 2:
                needed[k], start, width = True, edges[k], reach[k]
        needed[-1] = True
        return edges[needed]

    def _decay_rate(self) -> float:
        return min(law._decay_rate() for _, law in self._parts)

    def _growth_limit(self) -> float:
        return min(law._growth_limit() for _, law in self._parts)

    def _phase_type(self) -> tuple[Array, Array] | None:
        # Erlang laws of one rate share a line of phases, which each enters at its own point.
        lines: dict[float, list[tuple[float, int]]] = {}
        blocks: list[tuple[Array, Array]] = []
        for weight, law in self._parts:
            if isinstance(law, Gamma) and law.shape == int(law.shape) <= limits.PHASES:
                lines.setdefault(law.rate, []).append((weight, int(law.shape)))
            elif (phases := law._phase_type()) is None:
                return None
            else:
                blocks.append((weight * phases[0], phases[1]))
        for rate, members in lines.items():
            weights, shapes = zip(*members, strict=True)
            size = max(shapes)
            line = rate * (np.eye(size, k=1) - np.eye(size))
            blocks.append((np.bincount(size - np.array(shapes), weights, size), line))
        if sum(len(initial) for initial, _ in blocks) > limits.PHASES:
            return None
        return np.concatenate([b[0] for b in blocks]), block_diagonal([b[1] for b in blocks])

    def _scaled(self, factor: float) -> Law:
        return Mixture(self.weights, [law.scaled(factor) for law in self.laws])

    def _sampler(self) -> Sampler:
        return [(w * v, kind, p) for w, law in self._parts for v, kind, p in law._sampler()]


def erlang_mixture(law: LawLike, phases: int = 50) -> Mixture:
    """A mixture of Erlang laws that has the mean of `law`, and tends to it as `phases` grows.

    This is the approximation of Fralix and Adan (2009), section 6. The law is rounded to a lattice
    of `phases` points in a way that keeps its mean, and k steps become an Erlang law of k phases.
    What lies beyond the lattice, a probability of at most 1 / phases, becomes one exponential law.
    """
    law = as_law(law, "law")
    phases = whole_number(phases, "phases", low=2, high=limits.PHASES)
    if law.mean() == 0:
        return Mixture([1], [law])
    end = max(float(law.isf(1 / phases)), law.mean())
    step = end / (phases - 1)
    # P(rounded > k steps) is the mean of sf over step k.
    above = np.diff(law.limited_mean(step * np.arange(phases))) / step
    beyond = float(law.sf(end))
    weights = np.maximum(-np.diff(np.concatenate([[1], above, [beyond]])), 0)
    laws: list[Law] = [Deterministic(0), *(Erlang(k, rate=1 / step) for k in range(1, phases))]
    if beyond > 0:
        weights = np.append(weights, beyond)
        laws.append(Erlang(1, mean=end + float(law.stop_loss(end)) / beyond))
    return Mixture(weights[weights > 0], [laws[k] for k in np.flatnonzero(weights)])
