"""Solve with averaged worths, on age panels that are halved until two degrees agree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.refinement import History, Policy, refine
from semiq.models._claims._averaged import averaged
from semiq.models._claims._events import Events
from semiq.models._claims._marks import Answer, Marks
from semiq.models._claims._problem import ClaimsProblem

_CHECKED = 8  # neighbouring points err alike, so only one in so many is averaged roughly too
_MOST_PARTS = 8
_LARGE_SERIES = 250_000  # numbers, of which halving makes four times as many
_SLACK = 10  # times `tol`, a gap that is not worth halving the panels for
_POLICY = Policy(most_rounds=4, patience=1, least_gain=0.4)


class Averaging:
    """For the worths that some events use. The panels are kept for later marks."""

    def __init__(self, problem: ClaimsProblem, events: Events, tol: float):
        self._problem, self._events, self._tol = problem, events, tol
        self._parts, self._most_parts = 1, _MOST_PARTS
        self._worths = {1: averaged(events, problem.t, problem.at, tol, 1)}

    def fine(self, events: Events) -> Events:
        own = self._worths[self._parts]
        return replace(events, worths=tuple(own.get(worth, worth) for worth in events.worths))

    def rough(self, events: Events) -> Events:
        own = {worth: fine.rough for worth, fine in self._worths[self._parts].items()}
        return replace(events, worths=tuple(own.get(worth, worth) for worth in events.worths))

    def solve(self, solve: Callable[[Marks], Answer], marks: Marks) -> Answer:
        def with_parts(parts: int) -> tuple[Answer, Array]:
            if parts not in self._worths:
                t, at = self._problem.t, self._problem.at
                self._worths[parts] = averaged(self._events, t, at, self._tol, parts)
            self._parts = parts
            return self._checked(solve, marks)

        def excess(found: tuple[Answer, Array]) -> float:
            answer, gaps = found
            allowed = np.maximum(self._tol * marks.sizes(answer.values), answer.error)
            return float((gaps / allowed).mean(axis=0).max())

        def halved(last: object, history: History[int]) -> int | Stop:
            size = max(worth.series.size for worth in self._worths[self._parts].values())
            is_full = self._parts >= self._most_parts or size > _LARGE_SERIES
            return Stop.MESH_FULL if is_full else 2 * self._parts

        found = refine(self._parts, with_parts, excess, halved, _SLACK, _POLICY)
        if found.stop is Stop.STALLED:  # the gap comes from the waits
            self._parts = self._most_parts = self._parts // 2
        answer, gaps = found.last
        reason = Stop.CONVERGED if found.stop is Stop.CONVERGED else Stop.ATOMS
        _, error, stop = Estimate(answer.values, answer.error, answer.stop).widened(gaps, reason)
        return answer._replace(error=error, stop=stop)

    def _checked(self, solve: Callable[[Marks], Answer], marks: Marks) -> tuple[Answer, Array]:
        """The answer, and the error that averaging adds."""
        rank = np.argsort(-np.abs(marks.parameters).reshape(len(marks), -1).max(axis=1))
        step = _CHECKED if len(marks) > 2 * _CHECKED else 1
        rough = solve(marks.at(rank[::step]).on(self.rough(marks.events)))
        fine = solve(marks.on(self.fine(marks.events)))
        gaps = np.empty_like(fine.error)
        sampled = np.abs(fine.values[rank[::step]] - rough.values).max(axis=(2, 3))
        gaps[rank] = sampled.repeat(step, axis=0)[: len(marks)]
        end = next(iter(self._worths[1].values())).panels[-1:]
        if end < self._problem.t:
            gaps += marks.beyond(end) * marks.sizes(fine.values)
        return fine._replace(work=fine.work + rough.work / step), gaps
