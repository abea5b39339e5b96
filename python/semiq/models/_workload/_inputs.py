"""What each customer brings to an autoregressive queue: a service time and the time to the next
arrival, or just their difference."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.limits import within_limit
from semiq._basics.types import Array
from semiq.kernels._interface import Recursion
from semiq.laws import Deterministic, Discrete, Law, Mixture
from semiq.laws._table import is_list, state_entries
from semiq.laws._two_sided import TwoSided, as_signed, sides_of
from semiq.models._engine.simulation import cumulative
from semiq.models._workload import _simulation
from semiq.models._workload._arrivals import ModulatedArrivals, TabledArrivals
from semiq.models._workload._dependence import FGM, Dependence, Extra, Interruptions, Proportional
from semiq.models._workload._moves import LawMove, SmallerMove
from semiq.models._workload._step import Step
from semiq.models._workload._steps import increment_step, queue_step


def limit_states(size: int, name: str) -> None:
    """With a law for each transition, a step's size grows as the cube of the states."""
    within_limit(f"the number of states with {name}", size, 200, "merge states")


@dataclass(frozen=True, eq=False)
class Times:
    """A service time by state, and the time to the next arrival with the state that it brings."""

    service: tuple[Law, ...]
    arrivals: TabledArrivals | ModulatedArrivals
    dependence: Dependence | None = None

    def __post_init__(self) -> None:
        if isinstance(self.arrivals, ModulatedArrivals):
            limit_states(len(self.service), "a generator")
        elif self.arrivals.laws.layout == "transition":
            limit_states(len(self.service), "a table of interarrival laws")

    @property
    def transitions(self) -> Array:
        return self.arrivals.transitions

    def step(self, retention: float, tol: float, discount: complex = 0.0) -> Step:
        falls = self.arrivals.falls()
        return queue_step(
            self.transitions, retention, self.service, falls, self.dependence, discount, tol
        )

    def _extras(self) -> Array:
        """The fields of `Extra` as rows, by state."""
        size, dependence = len(self.service), self.dependence
        return np.array([dependence._extra(i) if dependence else Extra() for i in range(size)]).T

    def mean_rise_and_fall(self) -> tuple[Array, Array]:
        """The mean service time and the mean time to the next arrival, by state."""
        service = np.array([law.mean() for law in self.service])
        gap = self.arrivals.moments(1).sum(axis=1)
        return service, gap + self._extras()[0] * service if self.dependence else gap

    def moments(self) -> dict[str, Array]:
        """E[·; next state | state] of S, A and their products, keyed "S", "SA" and so on."""
        chain, gap = self.transitions, self.arrivals.moments(1)
        one, two = np.array([law.moment([1, 2]) for law in self.service]).T[..., None]
        share, square, noise = self._extras()[..., None]
        with np.errstate(invalid="ignore"):
            both = one * gap + np.where(share > 0, share * two, 0) * chain
            extra = np.where(square > 0, square * two, 0) + noise * one
            moments = {
                "S": one * chain,
                "SS": two * chain,
                "A": gap + share * one * chain,
                "SA": both,
                "AA": self.arrivals.moments(2) + 2 * share * one * gap + extra * chain,
            }
        if isinstance(self.dependence, FGM) and isinstance(self.arrivals, TabledArrivals):
            table = self.arrivals.laws
            short = _shortfall(self.service)[:, None] * _shortfall(table.laws)[table.index]
            moments["SA"] = both + self.dependence.theta * chain * short
        return {key: np.where(chain > 0, value, 0) for key, value in moments.items()}

    def recursion(self, retention: float) -> Recursion:
        plain = _simulation.recursion(self.transitions, self.service, retention)
        arrivals, dependence = self.arrivals, self.dependence
        changes: dict[str, Any] = {}
        if isinstance(arrivals, ModulatedArrivals):
            events = np.hstack([np.maximum(arrivals.generator, 0), np.diag(arrivals.rates)])
            changes = {
                "cumulative": cumulative(events),
                "holding": 1 / events.sum(axis=1),
            }
        else:
            changes["down"] = _simulation.enlist(plain.laws, arrivals.laws.laws)[
                arrivals.laws.index
            ]
        if isinstance(dependence, FGM):
            changes["theta"] = dependence.theta
        elif isinstance(dependence, Proportional):
            fractions = Discrete(dependence.fractions, dependence.probs)
            changes["fraction"] = int(_simulation.enlist(plain.laws, [fractions])[0])
        elif isinstance(dependence, Interruptions):
            rates, laws = zip(*map(dependence._key, range(len(self.service))), strict=True)
            changes |= {
                "pause_rate": np.array(rates),
                "pause": _simulation.enlist(plain.laws, laws),
            }
        return plain._replace(**changes)


def _shortfall(laws: tuple[Law, ...]) -> Array:
    """How far the smaller of two draws falls below the mean, on average."""
    return np.array([law.mean() - SmallerMove(LawMove(law)).moments(1)[1] for law in laws])


@dataclass(frozen=True, eq=False)
class Increments:
    """The law of service less the next interarrival time, by transition."""

    transitions: Array
    table: tuple[tuple[Law | TwoSided, ...], ...]
    given: Any  # the laws in the layout that they came in

    @classmethod
    def read(cls, transitions: Array, value: Any) -> Increments:
        size = len(transitions)
        limit_states(size, "increment")

        def row(value: Any, name: str) -> Any:
            if not is_list(value):
                return as_signed(value, name)
            return tuple(
                as_signed(law, f"{name}[{j}]")
                for j, law in enumerate(state_entries(value, name, size))
            )

        given: Any
        if is_list(value):
            given = tuple(
                row(entry, f"increment[{i}]")
                for i, entry in enumerate(state_entries(value, "increment", size))
            )
        else:
            given = as_signed(value, "increment")
        rows = given if isinstance(given, tuple) else (given,) * size
        return cls(
            transitions, tuple(r if isinstance(r, tuple) else (r,) * size for r in rows), given
        )

    def step(self, retention: float, tol: float, discount: complex = 0.0) -> Step:
        if discount:
            raise ModelError(
                f"eta is {discount:g}, but increments say nothing of the time that passes; "
                "use eta=0, or give service and interarrival"
            )
        return increment_step(self.transitions, retention, self.table)

    def _by_sign(self, sign: int) -> list[list[tuple[float, Law]]]:
        laws = (law for row in self.table for law in row)
        return [[(s.weight, s.law) for s in sides_of(law) if s.sign == sign] for law in laws]

    def mean_rise_and_fall(self) -> tuple[Array, Array]:
        """The means of the increment's positive and negative parts, by state."""
        rise, fall = (
            [sum(w * law.mean() for w, law in parts) for parts in self._by_sign(sign)]
            for sign in (1, -1)
        )
        chain = self.transitions
        return (chain * np.reshape(rise, chain.shape)).sum(axis=1), (
            chain * np.reshape(fall, chain.shape)
        ).sum(axis=1)

    def moments(self) -> dict[str, Array]:
        raise ModelError("increments do not tell service from interarrival times; give those laws")

    def recursion(self, retention: float) -> Recursion:
        size, zero = len(self.table), Deterministic(0)
        plain = _simulation.recursion(self.transitions, [zero] * size, retention)

        def mixed(parts: list[tuple[float, Law]]) -> Law:
            if len(parts) < 2:
                return parts[0][1] if parts else zero
            weights, laws = zip(*parts, strict=True)
            return Mixture(np.divide(weights, sum(weights)), laws)

        ups, downs = self._by_sign(1), self._by_sign(-1)
        up, down = (
            _simulation.enlist(plain.laws, [*map(mixed, side)]).reshape(size, size)
            for side in (ups, downs)
        )
        rising = np.reshape([sum(weight for weight, _ in parts) for parts in ups], (size, size))
        return plain._replace(rising=rising, up=up, down=down)
