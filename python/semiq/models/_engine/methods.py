"""What a method is, and how one is chosen."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from semiq._basics.errors import ModelError
from semiq.models._engine.question import Question


class Posed(Protocol):
    @property
    def question(self) -> Question: ...


P = TypeVar("P", bound=Posed)
Solver = TypeVar("Solver")
Made = TypeVar("Made", covariant=True)
Found = TypeVar("Found")


class Cost(IntEnum):
    """The order in which methods are tried. Equal ones go by their family's list."""

    LEAST = 0
    USUAL = 1
    HIGH = 2
    VERY_HIGH = 3
    LAST_RESORT = 4
    PROHIBITIVE = 5  # used only if it is named


class OutOfReach(Exception):
    """An obstacle that showed only while solving; the message says what it is."""


def _no_obstacle(problem: Any) -> str | None:
    return None


def _least(problem: Any) -> Cost:
    return Cost.LEAST


def usual(problem: Any) -> Cost:
    """The cost of a method that takes any problem, and so comes after those that suit it."""
    return Cost.USUAL


@dataclass(frozen=True)
class Method(Generic[P, Made]):
    """One way to solve a family's problems. Each file in its `methods/` ends with one.

    Results pickle with their methods, so its functions need names.
    """

    name: str
    solve: Callable[[P], Made]
    # Why it does not apply, as in "it needs ...", or None if it does.
    obstacle: Callable[[P], str | None] = _no_obstacle
    # This is asked first, so it must be quick and must allow for an obstacle.
    cost: Callable[[P], Cost] = _least
    gives_way: bool = False  # whether others may follow it even when it is named


class Choice(Generic[P, Solver]):
    """The methods that apply to a problem, the cheapest first. Each solves when it is needed."""

    def __init__(
        self, methods: Sequence[Method[P, Solver]], problem: P, solvers: dict[str, Solver | None]
    ):
        self._methods, self.problem, self._solvers = methods, problem, solvers
        name = problem.question.method
        self.named = next((m for m in methods if m.name == name), None) if name else None
        self._reason = "none applies"

    def _in_order(self) -> Iterator[tuple[Method[P, Solver], Cost]]:
        named, later = self.named, []
        if named and (not named.gives_way or named.cost(self.problem) < Cost.PROHIBITIVE):
            yield named, Cost.LEAST
        if named and not named.gives_way:
            return
        for method in self._methods:
            if method is named:
                continue
            if (cost := method.cost(self.problem)) is Cost.LEAST:
                yield method, cost  # the later ones need not even be looked at
            elif cost < Cost.PROHIBITIVE:
                later.append((method, cost))
        yield from sorted(later, key=lambda pair: pair[1])

    def solver(self, method: Method[P, Solver]) -> Solver | None:
        """What the method makes of the problem, or None if it is ruled out."""
        if self.named and self.named is not method and not self.named.gives_way:
            return None
        if method.name not in self._solvers:
            try:
                reason = method.obstacle(self.problem)
                solver = None if reason else method.solve(self.problem)
            except (OutOfReach, np.linalg.LinAlgError) as trouble:
                reason, solver = str(trouble), None
            if reason and method is self.named:
                raise _refusal(method.name, reason)
            self._solvers[method.name], self._reason = solver, reason or self._reason
        return self._solvers[method.name]

    def first(self) -> Solver:
        """From the cheapest method that applies: `best` without its overhead, for small models."""
        for method, _ in self._in_order():
            if (solver := self.solver(method)) is not None:
                return solver
        raise self._beyond_all()

    def best(
        self,
        ask: Callable[[Solver], Found],
        error: Callable[[Found], float],
        goal: float,
        is_futile: Callable[[str, Cost, Found], bool] | None = None,
    ) -> Found:
        """The first answer whose error meets the goal, or else the one that comes closest.

        A method is passed over if, by its name and cost, it `is_futile` after the best so far.
        """
        best: tuple[float, Found] | None = None
        for method, cost in self._in_order():
            if best and is_futile and is_futile(method.name, cost, best[1]):
                continue
            if (solver := self.solver(method)) is None:
                continue
            if (size := error(found := ask(solver))) <= goal:
                return found
            if best is None or size < best[0]:
                best = math.inf if math.isnan(size) else size, found
        if best is None:
            raise self._beyond_all()
        return best[1]

    def _beyond_all(self) -> ModelError:
        return ModelError(f"this model is beyond every method: {self._reason}")


def choose(
    methods: Sequence[Method[P, Solver]],
    problem: P,
    solvers: dict[str, Solver | None] | None = None,
) -> Choice[P, Solver]:
    """The choice among `methods`. One that is named and does not apply is refused at once.

    Problems that can use the same solvers pass one dict of them.
    """
    choice = Choice(methods, problem, {} if solvers is None else solvers)
    if choice.named and (reason := choice.named.obstacle(problem)):
        raise _refusal(choice.named.name, reason)
    return choice


def _refusal(name: str, reason: str) -> ModelError:
    return ModelError(f"method {name!r} does not apply: {reason}; leave it out")
