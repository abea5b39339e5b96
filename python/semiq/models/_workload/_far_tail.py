"""The workload far beyond its bulk, where one large rise is the only way to get there."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.piecewise import gauss_nodes
from semiq.laws import Law
from semiq.models._workload._problem import WorkloadQuestion
from semiq.models._workload._step import Step


class HeavyTail:
    """Where the workload drains by a fixed amount a step, it stays above x for a time in
    proportion to the rise, and the long-run tail is the integrated one (Veraverbeke 1977).
    Otherwise a rise shrinks by the retention at each step."""

    def __init__(self, step: Step, question: WorkloadQuestion):
        self.step, self.question = step, question
        self.drains = step.retention == 1 and question.is_long_run
        # Laws with an exponential moment leave no trace out here.
        self.rises: dict[Law, Array] = {}
        for rise in step.rises():
            if rise.law._decay_rate() == 0:
                self.rises[rise.law] = self.rises.get(rise.law, 0) + rise.by_transition(step.size)

    def _carried(self, rates: Array, kept: float) -> Array:
        """By state, the sum over all past steps of what each brought by transition at `rates`, of
        which the share `kept` stays at each later step."""
        chain, question, size = self.step.transitions, self.question, self.step.size
        if self.drains:
            return question.mass * (question.mass @ rates).sum() / self.step.drain
        if question.customer is None:
            return np.linalg.solve(np.eye(size) - kept * chain.T, np.abs(question.mass) @ rates)
        both = np.block([[chain, rates], [np.zeros_like(chain), kept * chain]])
        return question.start @ np.linalg.matrix_power(both, question.customer - 1)[:size, size:]

    def is_infinite(self, order: int) -> Array:
        """Whether the moment is infinite, by state."""
        needed = order + self.drains
        heavy = [
            weights
            for law, weights in self.rises.items()
            if law._log_moments(np.array([needed]))[0] == np.inf
        ]
        if not heavy or order == 0:
            return np.zeros(self.step.size, bool)
        # Only the pattern counts, and the far past must not underflow.
        kept = 1 - 1e-9 if self.step.retention else 0.0
        return (self._carried(np.sum(heavy, axis=0), kept) > 0) & (self.question.mass > 0)

    def tails(self, x: Array) -> Array:
        """P(W > x, state): to first order if the workload drains, and else its leading term."""
        total = np.zeros((self.step.size, len(x)))
        for law, weights in self.rises.items():
            total += np.outer(self._carried(weights, 0), self._profile(law)(x))
        return total

    def _profile(self, law: Law) -> Callable[[Array], Array]:
        return law._stop_loss if self.drains else law._sf

    def excess(self, horizon: float, order: int) -> Array:
        """What E[(W / horizon)ⁿ; state] loses beyond `horizon`, if W is held below it."""
        edges = np.arange(0, 70.0, 0.5)
        logs, weights = (part.ravel() for part in gauss_nodes(edges[:-1], edges[1:]))
        total = np.zeros(self.step.size)
        for law, rates in self.rises.items():
            with np.errstate(divide="ignore", under="ignore"):
                terms = np.exp(order * logs + np.log(self._profile(law)(horizon * np.exp(logs))))
            area = weights @ terms
            if terms[-1] > 0 and terms[-100] > terms[-1]:  # the rest is a power law
                decay = np.log(terms[-100] / terms[-1]) / (logs[-1] - logs[-100])
                area += terms[-1] * np.exp(-decay * (edges[-1] - logs[-1])) / decay
            total += order * area * self._carried(rates, self.step.retention**order)
        return total
