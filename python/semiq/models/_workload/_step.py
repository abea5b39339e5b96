"""One customer's step of a workload recursion. Every model is reduced to this, and every method
starts from it.

The workload W of state i becomes `retention` · W, makes a first move and a second one, and is
reflected at 0. A first move leaves a state and a second one enters a state; `links` weighs each
pair, and holds the transition probabilities. Weights may be negative, as under a copula.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq.laws import Law
from semiq.models._workload._moves import MOST_PHASES, NO_POLES, STILL, MeasureMove, Move, Poles


class Leg(NamedTuple):
    """A move, up (sign 1) or down (-1), with the state that it leaves or enters."""

    state: int
    sign: int
    move: Move


class Rise(NamedTuple):
    """A law by which the workload rises, and the weight of each transition that it comes with."""

    law: Law
    left: int | slice  # the rows and the columns of the transitions
    entered: int | slice
    weights: Array

    def by_transition(self, size: int) -> Array:
        matrix = np.zeros((size, size))
        matrix[self.left, self.entered] = self.weights
        return matrix


class Descent(NamedTuple):
    """The second moves that go down, as one set of phases."""

    entry: Array  # (second legs, phases)
    rates: Array  # (phases, phases)
    exits: Array  # (phases, states)


class PhaseForm(NamedTuple):
    """A step as rises of any law, each followed by a descent through phases or by none.

    Rise u leaves the state origin[u] and is the sum of the moves in rises[u]. It goes on to each
    phase, or straight to each state, with the weights in routes[u].
    """

    rises: list[tuple[Move, ...]]
    origin: Array
    routes: Array  # (rises, phases + states)
    rates: Array
    exits: Array
    green: Array  # the inverse of -rates
    poles: Poles  # of the descent
    rise_poles: Poles | None  # None unless every rise's transform goes on to the left


@dataclass(eq=False)
class Step:
    transitions: Array
    retention: float
    first: list[Leg]
    links: Array
    second: list[Leg]
    # The laws that decide the far tail and which moments exist.
    rises: Callable[[], list[Rise]]
    # Where retention is 1: the mean fall a step, far from 0.
    drain: float = 0.0
    # If positive, the first move X acts as [X - slope · W]⁺.
    slope: float = 0.0
    # Second moves that share their phases say so here.
    descent: Descent | None = field(default=None)

    @property
    def size(self) -> int:
        return len(self.transitions)

    @cached_property
    def phase_form(self) -> PhaseForm | None:
        """None unless every move down is matrix-exponential."""
        if any(isinstance(leg.move, MeasureMove) for leg in self.first):
            return None
        falls = [leg for leg in self.first if leg.sign < 0]
        if self.descent is None:
            falls += [leg for leg in self.second if leg.sign < 0]
        forms = [leg.move.phases for leg in falls]
        blocks = [form for form in forms if form is not None]
        count = sum(len(form.entry) for form in blocks)
        count += 0 if self.descent is None else len(self.descent.rates)
        if len(blocks) < len(forms) or count > max(MOST_PHASES, 4 * self.size):
            return None

        # Row p of `flows` holds the rates from phase p to the phases, then to the states; row v of
        # `onward` holds the same weights for the start of second leg v.
        dtype = np.result_type(self.links, *{form.rates.dtype for form in blocks})
        if self.descent is not None:
            dtype = np.result_type(dtype, self.descent.rates)
        flows = np.zeros((count, count + self.size), dtype)
        onward = np.zeros((len(self.second), count + self.size), dtype)
        ends = np.cumsum([0] + [len(form.entry) for form in blocks]).tolist()
        spans = map(slice, ends, ends[1:])
        placed = iter(zip(spans, blocks, strict=True))
        early = {u: next(placed) for u, leg in enumerate(self.first) if leg.sign < 0}
        if self.descent is not None:
            flows[ends[-1] :, ends[-1] :] = np.hstack(self.descent[1:])
            onward[:, ends[-1] : count] = self.descent.entry
        lifts = []
        for v, (state, sign, move) in enumerate(self.second):
            if sign < 0 and self.descent is None:
                span, form = next(placed)
                flows[span, span], flows[span, count + state] = form.rates, form.exits
                onward[v, span], onward[v, count + state] = form.entry, form.atom
            elif move is STILL:
                onward[v, count + state] = 1
            elif sign > 0:
                lifts.append(v)

        routes = self.links @ onward
        for u, (span, form) in early.items():
            flows[span] = np.outer(form.exits, routes[u])
            flows[span, span] = form.rates
            routes[u] *= form.atom
            routes[u, span] = form.entry
        rises: list[tuple[Move, ...]] = [(leg.move,) if leg.sign > 0 else () for leg in self.first]
        origin = [leg.state for leg in self.first]
        if lifts:
            # Only a rise is ever followed by another.
            pairs = [(u, v) for v in lifts for u in np.flatnonzero(self.links[:, v]).tolist()]
            extra = np.zeros((len(pairs), routes.shape[1]), dtype)
            for row, (u, v) in zip(extra, pairs, strict=True):
                row[count + self.second[v].state] = self.links[u, v]
                rises.append((self.first[u].move, self.second[v].move))
                origin.append(self.first[u].state)
            routes = np.vstack([routes, extra])
        poles = [leg.move.poles for leg in falls]
        if self.descent is not None:
            rates = np.linalg.eigvals(self.descent.rates)
            poles.append(Poles.of_rates(rates, len(rates)))
        rates, exits = flows[:, :count], flows[:, count:]
        green = (
            np.diag(-1 / rates.diagonal())
            if np.count_nonzero(rates) == count
            else np.linalg.inv(-rates.T).T
        )
        up = Poles.join([move.poles for rise in rises for move in rise])
        return PhaseForm(
            rises, np.array(origin), routes, rates, exits, green, Poles.join(poles) or NO_POLES, up
        )
