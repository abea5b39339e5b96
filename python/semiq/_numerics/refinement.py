"""Solve on ever finer meshes until the error meets a goal, or say why that had to stop."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from semiq._numerics.estimate import Stop

Mesh = TypeVar("Mesh")
Solved = TypeVar("Solved")


@dataclass(frozen=True)
class Policy:
    """When to give up. Refining has stalled if the error is above `least_gain` times that of
    `patience` rounds before."""

    most_rounds: int
    patience: int | None = None  # None for as long as there are finer meshes
    least_gain: float = 1.0
    grace: int = 0  # first rounds that do not count, as a coarse mesh can look too good


@dataclass
class History(Generic[Mesh]):
    meshes: list[Mesh] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)  # of the rounds that had one

    def has_stalled(self, policy: Policy) -> bool:
        if policy.patience is None or len(self.errors) <= policy.patience + policy.grace:
            return False
        return self.errors[-1] > policy.least_gain * self.errors[-1 - policy.patience]

    def after(self, rounds: int) -> float:
        """The error after so many more rounds, if each gains as much as the last one did."""
        return self.errors[-1] * (self.errors[-1] / self.errors[-2]) ** rounds


@dataclass(frozen=True)
class Refined(Generic[Solved]):
    last: Solved
    error: float  # infinite if the last round had none
    stop: Stop
    errors: list[float]  # of each round


def refine(
    mesh: Mesh,
    solve: Callable[[Mesh], Solved],
    error: Callable[[Solved], float | None],
    finer: Callable[[Solved, History[Mesh]], Mesh | Stop],
    goal: float,
    policy: Policy,
) -> Refined[Solved]:
    """`error` may be None while a mesh is too rough to be worth judging. `finer` gives the next
    mesh, or the reason why there is none. One solution at a time is held."""
    history = History[Mesh]()
    while True:
        solved = solve(mesh)
        history.meshes.append(mesh)
        if (latest := error(solved)) is not None:
            history.errors.append(latest)
            if latest <= goal:
                return Refined(solved, latest, Stop.CONVERGED, history.errors)
            if history.has_stalled(policy):  # errors that wander are as large as the worse of two
                return Refined(solved, max(history.errors[-2:]), Stop.STALLED, history.errors)
        is_last = len(history.meshes) >= policy.most_rounds
        following = Stop.ROUNDS_SPENT if is_last else finer(solved, history)
        if isinstance(following, Stop):
            reached = math.inf if latest is None else latest
            return Refined(solved, reached, following, history.errors)
        mesh = following
        del solved
