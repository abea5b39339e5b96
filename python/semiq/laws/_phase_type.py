"""The time that a Markov chain takes to be absorbed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from semiq._basics.checks import ROW_SUM_SLACK, array, frozen, probabilities, rate_matrix
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.limits import PHASES, within_limit
from semiq._basics.types import Array, Sampler
from semiq.kernels._backend import active
from semiq.kernels._m_matrix import solve_m_matrix
from semiq.laws._base import Law


class PhaseType(Law):
    """The time to absorption from the `initial` probabilities, with the rates in `subgenerator`."""

    _name = "phase_type"
    initial: Array
    subgenerator: Array
    _exits: Array

    def __init__(self, initial: ArrayLike, subgenerator: ArrayLike):
        start, rates = probabilities(initial, "initial"), rate_matrix(subgenerator, "subgenerator")
        if len(start) != len(rates):
            raise ModelError(f"initial has {len(start)} phases, but subgenerator has {len(rates)}")
        exits = -rates.sum(axis=1)
        if (exits < ROW_SUM_SLACK * rates.diagonal()).any():
            i = (exits - ROW_SUM_SLACK * rates.diagonal()).argmin()
            raise ModelError(f"row {i} of subgenerator sums to {-exits[i]:g}; it cannot be above 0")
        if (exits < 1e-15 * rates.diagonal()).any():
            rates = frozen(rates + np.diag(np.minimum(exits, 0)))
        exits = np.where(exits > -4e-16 * rates.diagonal(), exits, 0)
        ends = exits > 0
        while (more := ends | (rates[:, ends] > 0).any(axis=1)).sum() > ends.sum():
            ends = more
        if not ends.all():
            raise ModelError(
                f"phase {ends.argmin()} of subgenerator never leads to the end, so the mean is "
                "infinite; some row that it reaches must sum to less than 0"
            )
        self._set(initial=start, subgenerator=rates, _exits=exits)

    def _arguments(self) -> dict[str, Any]:
        return {"initial": self.initial, "subgenerator": self.subgenerator}

    @cached_property
    def _green(self) -> Array:
        """The mean time spent in each phase, from each phase."""
        return solve_m_matrix(self.subgenerator, self._exits, np.eye(len(self.initial)))

    @cached_property
    def _mean(self) -> float:
        return float(self.initial @ self._green.sum(axis=1))

    @cached_property
    def _uniformised(self) -> tuple[float, Array]:
        """A rate, and the chain that jumps at it, with the end as a last phase."""
        rate = 2 * float(-self.subgenerator.diagonal().min())
        jumps = np.eye(len(self.initial) + 1)
        jumps[:-1] += np.column_stack([self.subgenerator, self._exits]) / rate
        return rate, jumps

    def _jumped(self, start: Array) -> Iterator[Array]:
        """Where `start` is after k jumps, over k!, for as many k as count within one tick."""
        yield start
        for k in range(1, 20 + min(len(self.initial), 100)):
            yield (start := start @ self._uniformised[1] / k)

    @cached_property
    def _series(self) -> Array:
        return np.array([*self._jumped(np.append(self.initial, 0))])

    @cached_property
    def _doublings(self) -> Array:
        """Transition matrices over 1, 2, 4, ... ticks, until all is absorbed."""
        matrices = [math.exp(-1) * np.asarray(sum(self._jumped(np.eye(len(self.initial) + 1))))]
        while matrices[-1][:, :-1].any() and len(matrices) < 1000:
            square = matrices[-1] @ matrices[-1]
            # Rounding in the row sums would double at each step, and swamp the slowest rates.
            matrices.append(square / square.sum(axis=1, keepdims=True))
        return np.array(matrices)

    def _phase_law(self, x: Array) -> Array:
        """The law of the phase at each time, with the end last."""
        ticks = np.minimum(x * self._uniformised[0], 2.0 ** (len(self._doublings) - 1))
        return active().phase_law(self._series, self._doublings, ticks)

    def _cdf(self, x: Array) -> Array:
        return np.minimum(self._phase_law(x)[:, -1], 1)

    def _sf(self, x: Array) -> Array:
        return np.minimum(self._phase_law(x)[:, :-1].sum(axis=1), 1)

    def _pdf(self, x: Array) -> Array:
        return self._phase_law(x)[:, :-1] @ self._exits

    def _stop_loss(self, x: Array) -> Array:
        return self._phase_law(x)[:, :-1] @ self._green.sum(axis=1)

    def _limited_mean(self, x: Array) -> Array:
        beyond = self._stop_loss(x)
        early = beyond > 0.99 * self.mean()
        values = self.mean() - beyond
        if early.any():
            values[early] = np.where(x[early] > 0, self._survival.antiderivative()(x[early]), 0)
        return values

    def _log_moments(self, n: Array) -> Array:
        logs, vector = [0.0], np.ones(len(self.initial))
        for k in range(1, n.max() + 1):
            vector = k * self._green @ vector
            size = self.initial @ vector
            vector /= size
            logs.append(logs[-1] + math.log(size))
        return np.array(logs)[n]

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        return linalg.schur(self.subgenerator, output="complex")

    def _decay_rate(self) -> float:
        return float(-self._schur[0].diagonal().real.max())

    def _resolvent(self, s: Array, right: Array) -> Array:
        """initial (sI - subgenerator)⁻¹ right."""
        upper, basis = self._schur
        rows = np.tile(self.initial @ basis, (len(s), 1))
        for k in range(len(upper)):
            rows[:, k] = (rows[:, k] + rows[:, :k] @ upper[:k, k]) / (s - upper[k, k])
        values = rows @ (basis.conj().T @ right)
        return values if np.iscomplexobj(s) else values.real

    def _lst(self, s: Array) -> Array:
        return self._resolvent(s, self._exits)

    def _tail_transform(self, s: Array) -> Array:
        return self._resolvent(s, np.ones(len(self.initial)))

    def _phase_type(self) -> tuple[Array, Array] | None:
        return self.initial, self.subgenerator

    def _scaled(self, factor: float) -> Law:
        return PhaseType(self.initial, self.subgenerator / factor)

    def _sampler(self) -> Sampler:
        leaving = -self.subgenerator.diagonal()
        moves = np.column_stack([self.subgenerator + np.diag(leaving), self._exits])
        rows = np.cumsum(np.vstack([moves, np.append(self.initial, 0)]), axis=1)
        return [(1.0, "phase_type", np.concatenate([1 / leaving, (rows / rows[:, -1:]).ravel()]))]


class HyperExponential(PhaseType):
    """With each of `probs`, the exponential law of the matching entry of `rates`."""

    _name = "hyperexponential"
    probs: Array
    rates: Array

    def __init__(self, probs: ArrayLike, rates: ArrayLike):
        probs, rates = probabilities(probs, "probs"), array(rates, "rates", 1, positive=True)
        if len(probs) != len(rates):
            raise ModelError(f"there are {len(probs)} probs but {len(rates)} rates")
        within_limit("the number of rates", len(rates), PHASES, "merge rates that are close")
        self._set(probs=probs, rates=rates)
        self._set(initial=probs, subgenerator=frozen(np.diag(-rates)), _exits=rates)

    def _arguments(self) -> dict[str, Any]:
        return {"probs": self.probs, "rates": self.rates}

    def _phase_law(self, x: Array) -> Array:
        decay = -x[:, None] * self.rates
        return np.column_stack([np.exp(decay) * self.probs, -np.expm1(decay) @ self.probs])

    def _limited_mean(self, x: Array) -> Array:
        return -np.expm1(-x[:, None] * self.rates) @ (self.probs / self.rates)

    def _decay_rate(self) -> float:
        return float(self.rates.min())

    def _resolvent(self, s: Array, right: Array) -> Array:
        return (1 / (s[:, None] + self.rates)) @ (self.probs * right)

    def _scaled(self, factor: float) -> Law:
        return HyperExponential(self.probs, self.rates / factor)

    def _sampler(self) -> Sampler:
        pairs = zip(self.probs, self.rates, strict=True)
        return [(float(prob), "exponential", np.array([1 / rate])) for prob, rate in pairs]


def by_phase(law: Law) -> tuple[Callable[[Array], Array], Callable[[Array], Array]] | None:
    """The chance of being in each phase at x, and its integral from x on, as functions of x.

    They give arrays of shape (phases, len(x)). None if the law has no phases.
    """
    if (representation := law._phase_type()) is None or law.mean() == 0:
        return None
    phased = law if isinstance(law, HyperExponential) else PhaseType(*representation)
    return partial(_in_phase, phased, None), partial(_in_phase, phased, phased._green)


def _in_phase(law: HyperExponential | PhaseType, onward: Array | None, x: Array) -> Array:
    phases = law._phase_law(x)[:, :-1]
    return (phases if onward is None else phases @ onward).T
