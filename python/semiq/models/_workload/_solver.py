"""Choose among the methods, question by question."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from semiq._basics.checks import choice
from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate
from semiq.models._workload._direct import Direct
from semiq.models._workload._enumeration import Enumeration
from semiq.models._workload._fluid import Fluid
from semiq.models._workload._lattice import LatticeWalk
from semiq.models._workload._question import Method, OutOfReach, Question, positive
from semiq.models._workload._step import Step
from semiq.models._workload._transform import TransformTails, is_quick

_METHODS: dict[str, Any] = {
    kind.name: kind for kind in (TransformTails, Fluid, LatticeWalk, Enumeration, Direct)
}


class Solver:
    """Answers from the first method that meets the tolerance, or else from the best."""

    def __init__(self, step: Step, question: Question, tol: float, method: str | None):
        self.step, self.question, self.tol = step, question, tol
        self._made: dict[str, Method | None] = {}
        self.forced = method is not None and choice(method, "method", ["auto", *_METHODS]) != "auto"
        if self.forced:
            self.names = [str(method)]
            try:
                self._made[self.names[0]] = _METHODS[self.names[0]](step, question, tol)
            except OutOfReach as reason:
                raise ModelError(
                    f"method {method!r} does not apply: {reason}; leave it out"
                ) from None
        elif step.retention == 1 and step.slope == 0:
            self.names = [Fluid.name, LatticeWalk.name, Enumeration.name, Direct.name]
        elif is_quick(step, question):
            self.names = [TransformTails.name, Direct.name]
        else:
            self.names = [Enumeration.name, Direct.name, TransformTails.name]

    def method(self, name: str) -> Method | None:
        if name not in self._made:
            try:
                self._made[name] = _METHODS[name](self.step, self.question, self.tol)
            except (OutOfReach, np.linalg.LinAlgError) as reason:
                self._made[name], self._reason = None, str(reason)
        return self._made[name]

    def best(
        self, ask: Callable[[Method], Estimate], error: Callable[[Estimate], float], goal: float
    ) -> Estimate:
        answers = []
        for method in filter(None, map(self.method, self.names)):
            answers.append(ask(method))
            if error(answers[-1]) <= goal:
                return answers[-1]
        if not answers:
            raise ModelError(f"this model is beyond every method: {self._reason}")
        return min(answers, key=lambda answer: np.nan_to_num(error(answer), nan=math.inf))

    def transform(self, s: Array) -> Estimate:
        """By state, and joint with it."""
        if s.real.min() < 0:
            raise ModelError(f"s needs a real part of at least 0, but has {s.real.min():g}")
        sizes = positive(self.question.mass)[:, None] if self.question.ratio is None else 1
        return self.best(
            lambda method: method.transform(s), lambda found: np.max(found.error / sizes), self.tol
        )
