"""One question about the claims."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq.models._claims._events import Events
from semiq.models._engine.question import Problem, Question
from semiq.models._engine.sojourns import Sojourns
from semiq.models._engine.swing import DISTANT, Swing, distance_from_long_run

SWING_TOL = 1e-11  # a tenth of what the law of the state is solved to

QUANTITY = "outstanding amount"


@dataclass(frozen=True, eq=False)
class ClaimsProblem(Problem):
    """The claims in some lines, after a start with each row of `starts` as its law."""

    whole: Sojourns
    events: Events  # those that marks must be built on: in the long run, the recurrent ones
    starts: Array

    @classmethod
    def of(cls, question: Question, events: Events, from_each_state: bool) -> ClaimsProblem:
        starts = np.eye(len(question.start)) if from_each_state else question.start[None]
        seen = events.recurrent if question.is_long_run else events
        for worth in seen.used if question.is_long_run else ():
            if worth.law.mean() == math.inf and events.discount <= 0:
                raise ModelError(
                    f"the long-run amount is infinite, as the delay {worth.law!r} has an infinite "
                    f"mean; give a finite t or a {'positive ' * bool(events.discount)}discount"
                )
            if worth.law.mean() == math.inf and seen.infinite(1).any():
                raise ModelError(
                    f"the long run is out of reach, as {seen.why_infinite(1)} and so has the delay "
                    f"{worth.law!r}; give a finite t"
                )
        return cls(question, events.sojourns, seen, starts)

    @cached_property
    def swing(self) -> Swing:
        """For a finite t."""
        return Swing(self.whole, self.starts.mean(axis=0), self.t, SWING_TOL)

    @cached_property
    def distance(self) -> float:
        """For a finite t: the share by which it may differ from the long run, after any start."""
        laws = [worth.law for worth in self.events.used]
        if self.events.discount < 0 or any(law.mean() == math.inf for law in laws):
            return math.inf
        rate = self.whole.environment.jump_rate * self.events.sizes.shape[1]

        def forgotten(ages: Array) -> Array:
            return sum((law._stop_loss(ages) * max(rate, 1 / law.mean()) for law in laws), 0 * ages)

        distance = 0.0
        for start in self.starts:
            distance = max(distance, distance_from_long_run(self.whole, start, self.t, forgotten))
            if distance == math.inf:
                break
        return distance

    @property
    def is_settled(self) -> bool:
        return self.distance <= DISTANT * self.tol
