"""Exponential delays: the closed forms (34), (38), (39) and (46), for any order and any sojourns.

Every mark is a sum of exponentials in the age, and so is each moment of an event and all before it.
A sojourn only multiplies exp(-ν age) by its transform at ν, which leaves one linear system for each
exponent. No term is negative, so nothing cancels.
"""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.chains import reversed_chain
from semiq._numerics.estimate import Stop
from semiq.models._claims._events import Events
from semiq.models._claims._marks import Answer, Marks, Moments, Workload
from semiq.models._claims.methods._route import ProductRoute, Task
from semiq.models._engine.methods import Cost, Method

_ROUNDING = 2e-15  # its sums have no negative term

Rates = tuple[float, ...]  # sorted; the exponent is their sum


class _Sum(dict[Rates, Array]):
    """Σ weights[kind] · exp(-sum(rates) · age)."""

    def __add__(self, other: _Sum) -> _Sum:
        return _Sum({**self, **{key: self.get(key, 0) + more for key, more in other.items()}})

    def __mul__(self, other: _Sum) -> _Sum:
        total = _Sum()
        for rates, weights in self.items():
            for more, factors in other.items():
                key = tuple(sorted(rates + more))
                total[key] = total.get(key, 0) + weights * factors
        return total

    def __rmul__(self, factor: float) -> _Sum:
        return _Sum({key: factor * weights for key, weights in self.items()})


def applies(marks: Marks) -> bool:
    """Whether the closed forms exist, and are not slower than solving."""
    used, states = marks.events.used, len(marks.events.environment)
    if not isinstance(marks, Moments | Workload) or any(worth.rate is None for worth in used):
        return False
    order = sum(marks.orders) if isinstance(marks, Moments) else 1
    exponents = math.comb(order + len(used), order)
    return order <= 1 or exponents * len(marks.couplings) * (1 + states**2 / 2000) < 1e6


def _sums(marks: Marks) -> list[_Sum]:
    events = marks.events

    def line_sum(line: int, sizes: Array, order: int) -> _Sum:
        total = _Sum()
        for worth, kinds in events.claims(line):
            rate = float(worth.rate or 0)
            factor = rate / (rate + order * events.discount) if order else 1 / rate
            total += _Sum({(rate,): factor * sizes * np.bincount(kinds, minlength=len(sizes))})
        return total

    if not isinstance(marks, Moments):
        return [line_sum(0, events.sizes[:, 0] / marks.unit, 0)]
    return marks.combine(
        lambda line, highest: [
            line_sum(line, sizes, n) for n, sizes in enumerate(marks.size_powers(line, highest), 1)
        ]
    )


class _Resolvents:
    """Transforms of the sojourns at `shift` plus an exponent, weighted for one direction."""

    def __init__(self, events: Events, shift: complex, backward: bool):
        self._sojourns, self._shift, self._backward = events.sojourns, shift, backward
        self._known: dict[Rates, tuple[Array, Array, Array]] = {}

    def __getitem__(self, rates: Rates) -> tuple[Array, Array, Array]:
        """K[entered, left], (I - K)⁻¹, and the transform of P(sojourn > age) by state."""
        if rates not in self._known:
            sojourns, s = self._sojourns, np.array([self._shift + math.fsum(rates)])
            environment, chain = sojourns.environment, sojourns.environment.transitions
            kept = sojourns.by_transition(lambda law: law._lst(s)[0])
            tails = sojourns.by_transition(lambda law: law._tail_transform(s)[0])
            stays = (chain * tails).sum(axis=1)
            if self._backward:
                chain = reversed_chain(chain, environment.stationary)
                kept, tails = kept.T, tails.T
            kernel = chain * kept
            # (I - K) 1 is known without cancellation, so it replaces the first column.
            system = np.eye(len(chain)) - kernel
            system[:, 0] = s * (chain * tails).sum(axis=1)
            inverse = np.linalg.inv(system) if s[0] else system  # the constant needs none
            inverse[1:] += inverse[0]
            pair = (kernel, inverse) if self._backward else (kernel.T, inverse.T)
            self._known[rates] = (*pair, stays)
        return self._known[rates]


def _descend(marks: Marks, sojourns: _Resolvents, first: Array) -> list[dict[Rates, Array]]:
    """By block, the coefficient (states, columns) of each exponential; `first` is block 0's."""
    sums, kind = _sums(marks), marks.events.kind.T
    blocks: list[dict[Rates, Array]] = [{(): first}]
    for block in range(1, marks.blocks):
        forcing: dict[Rates, Array] = defaultdict(int)  # type: ignore[arg-type]
        for _, origin, mark, weight in (c for c in marks.couplings if c.target == block):
            for more, weights in sums[mark].items():
                marked = weight * weights[kind]
                for rates, earlier in blocks[origin].items():
                    forcing[tuple(sorted(rates + more))] += (marked * sojourns[rates][0]) @ earlier
        blocks.append({rates: sojourns[rates][1] @ part for rates, part in forcing.items()})
    return blocks


def long_run(marks: Marks, at: str) -> Array:
    """(blocks, states that can be seen): the moments given each state."""
    sojourns, stays = _Resolvents(marks.events, 0.0, True), marks.events.environment.mean_sojourn
    seen = stays > 0 if at == "time" else np.ones(len(stays), bool)
    values = np.zeros((marks.blocks, seen.sum()))
    values[0] = 1
    for block, parts in enumerate(_descend(marks, sojourns, np.ones((len(stays), 1)))[1:], 1):
        for rates, part in parts.items():
            aged = sojourns[rates][2][seen] / stays[seen] if at == "time" else 1
            values[block] += part[seen, 0] * aged
    return values


def laplace(marks: Marks, h: complex) -> Array:
    """The Laplace transform in t of the last block's matrix: (32) and (33)."""
    sojourns = _Resolvents(marks.events, h, False)
    first = sojourns[()][1]
    parts = _descend(marks, sojourns, first)[-1].items()
    return sum((part.T * sojourns[rates][2] for rates, part in parts), np.zeros_like(first))


class ClosedForms(ProductRoute):
    name = "closed form"

    def solve(self, task: Task) -> Answer:
        values = long_run(task.marks, task.problem.at)
        errors = _ROUNDING * values.max(axis=1)[None]
        return Answer(values[None, :, None], errors, 0, Stop.ROUNDING)


def _obstacle(task: Task) -> str | None:
    if task.problem.is_long_run and all(worth.rate for worth in task.marks.events.used):
        return None
    return "it needs exponential delays and the long run"


def _cost(task: Task) -> Cost:
    is_wanted = task.question.method in (None, ClosedForms.name) and task.problem.is_long_run
    return Cost.LEAST if is_wanted and applies(task.marks) else Cost.PROHIBITIVE


# It gives moments alone, so the law needs one of the others.
METHOD = Method(ClosedForms.name, ClosedForms, _obstacle, _cost, gives_way=True)
