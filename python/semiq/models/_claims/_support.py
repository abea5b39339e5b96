"""The least and the greatest amount that can be outstanding, given each state.

They are the amounts on the worst and the best path, with every sojourn at one end of its range.
That is exact as long as a claim is worth no more for being older. Otherwise the search is made
twice, for an amount that is reached and for one that is not passed, and their gap is the error.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.chains import shortest_paths
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq.laws import Law, Mixture
from semiq.models._claims._view import View

_MOST_VISITS = 10_000  # pairs of an age and a state, for all states together: about a second
_TIE = 1e-11  # ages this close, in proportion, are the same
_INSTANT = 1e-300  # stands for a time just above 0, so it is below any in a model


def _pieces(law: Law) -> Array:
    """(pieces, 2): intervals that make up the support; an atom is one of no length."""
    if isinstance(law, Mixture):
        return np.vstack([_pieces(law.laws[k]) for k in np.flatnonzero(law.weights)])
    if law._is_discrete():
        return np.repeat(law._atoms()[0][:, None], 2, axis=1)
    return np.array([law._support()])


def _most_worth(discount: float, age: float, delay: Array) -> float:
    """Of a unit claim, whose delay has these pieces."""
    waits = np.maximum(delay[delay[:, 1] > age * (1 + _TIE)] - age, 0)
    if not len(waits):
        return 0.0
    with np.errstate(over="ignore"):
        return float(np.exp(-discount * (waits.max() if discount < 0 else waits.min())))


def _least_worth(discount: float, wait_from: float, age: float, delay: Array) -> float:
    is_atom = delay[:, 0] == delay[:, 1]
    if (delay[:, 0] < age * (1 - _TIE)).any() or (delay[is_atom, 0] <= age * (1 + _TIE)).any():
        return 0.0
    if discount < 0:
        return math.exp(min(-discount * (delay.min() - age), 700))
    return math.exp(-discount * (delay[:, 1].max() - wait_from)) if discount else 1.0


class _Paths:
    """Transition k goes from `left[k]` to `entered[k]` after `shortest[k]` to `longest[k]`."""

    def __init__(self, view: View):
        self.view, self.events, environment = view, view.events, view.events.environment
        self.size, self.t = len(environment), view.t
        self.left, self.entered = np.nonzero(environment.transitions)
        table = view.events.sojourns.table
        ranges = np.array([law._support() for law in table.laws], float)
        if self.t == 0:  # only an atom fits in no time at all
            ranges[:, 0] = [
                0 if law.cdf(0) else max(law._support()[0], _INSTANT) for law in table.laws
            ]
        self.shortest, self.longest = ranges[table.index[self.left, self.entered]].T
        self.kinds = self.events.kind[self.left, self.entered]
        self.delays = [_pieces(worth.law) for worth in self.events.worths]
        lives = np.array([delay[:, 1].max() for delay in self.delays])[self.events.delay_of]
        self.lives = np.where(self.events.sizes > 0, lives, 0).max(axis=1)[self.kinds]
        self.lasting = np.zeros(self.size)  # the longest stay in each state
        np.maximum.at(self.lasting, self.left, self.longest)
        self.soonest = np.zeros(self.size)  # the least time from the start to each state
        if not view.is_long_run:
            self.soonest = self._times_from(view.starts[0] > 0, self.shortest)
        self.visits = 0

    def _times_from(self, states: Array, lengths: Array) -> Array:
        return shortest_paths(np.where(states, 0, np.inf), self.left, self.entered, lengths)

    def _amounts(self, sizes: Array, worth: Callable[[Array], float]) -> Array:
        """By transition, from the worth of a unit claim with each delay."""
        units = np.array([worth(delay) for delay in self.delays])[self.events.delay_of]
        is_brought = (sizes > 0) & (units > 0)  # either may be infinite
        return (np.where(is_brought, sizes, 0) * np.where(is_brought, units, 0)).sum(axis=1)[
            self.kinds
        ]

    def _sizes(self, end: int) -> Array:
        """The least for 0, and the greatest for 1."""
        ends = self.events.of_sizes(lambda size: size.law._support()[end])
        return self.events.factors * np.where(self.events.sizes > 0, ends, 0)

    def _spent(self) -> bool:
        self.visits += 1
        return self.visits > _MOST_VISITS

    def unbounded(self) -> Array:
        """By state, whether any number of claims can be outstanding."""
        found = np.full(self.size, self.t == math.inf and np.isinf(self.lives).any())
        instant = np.where(self.shortest == 0, 0, np.inf)
        for state in np.unique(self.entered[(self.lives > 0) & (self.shortest == 0)]):
            if found.all():
                break
            here = np.arange(self.size) == state
            loops = (self._times_from(here, instant)[self.left] + instant == 0) & here[self.entered]
            ages = self._times_from(here, self.shortest)
            found |= (ages < self.lives[loops].max(initial=0)) & (
                self.soonest[state] + ages < (self.t or _INSTANT)
            )
        return found

    def greatest(self, state: int, discount: float) -> float:
        """Back from this state, with every event as young as it can be; NaN if out of time."""
        sizes = self._sizes(1)
        amounts = cache(lambda age: self._amounts(sizes, partial(_most_worth, discount, age)))
        best, frontier = np.full(self.size, -np.inf), [(0.0, -0.0, state)]
        while frontier:
            age, loss, here = heapq.heappop(frontier)
            if -loss <= best[here]:  # a younger path has brought as much
                continue
            if self._spent():
                return math.nan
            if loss == -math.inf:
                return math.inf
            best[here] = -loss
            fits = self.soonest[self.left] + self.shortest + age <= self.t * (1 + _TIE)
            for k in np.flatnonzero((self.entered == here) & fits & (age < self.lives.max())):
                heapq.heappush(
                    frontier, (age + self.shortest[k], loss - amounts(age)[k], self.left[k])
                )
        return float(best.max())

    def _least_amounts(self, is_bound: bool, age: float) -> Array:
        return self._amounts(
            self._sizes(0), partial(_least_worth, self.events.discount, 0 if is_bound else age, age)
        )

    def least_in_long_run(self, state: int, is_bound: bool) -> float:
        """Back from this state, with every event as old as it can be."""
        amounts = cache(partial(self._least_amounts, is_bound))
        first = self.lasting[state] if self.view.at == "time" else 0.0
        # Only an atom takes a sojourn to the very end of its range, and no age gets there.
        is_exact = self.view.at == "transition" and (self.shortest == self.longest).all()
        frontier, seen = [(0.0, -first, state)], np.full(self.size, -np.inf)
        while True:
            total, youth, here = heapq.heappop(frontier)
            if -youth <= seen[here]:  # a cheaper path has got as old
                continue
            seen[here], age = -youth, -youth * (1 if is_exact else 1 - 4 * _TIE)
            if age == math.inf or not amounts(age).any():
                return total
            if self._spent():
                return 0.0 if is_bound else math.inf
            for k in np.flatnonzero(self.entered == here):
                heapq.heappush(
                    frontier, (total + amounts(age)[k], youth - self.longest[k], self.left[k])
                )

    def least_at_t(self, is_bound: bool) -> Array:
        """By state: on from the start, with every event as early as it can be.

        The last sojourn must then last until t, which a bound does not ask of it.
        """
        amounts, least = cache(partial(self._least_amounts, is_bound)), np.full(self.size, np.inf)
        frontier = [(0.0, 0.0, state) for state in np.flatnonzero(self.view.starts[0])]
        earliest = np.full(self.size, np.inf)
        while frontier:
            total, time, here = heapq.heappop(frontier)
            if time >= earliest[here]:  # a cheaper path has come as early
                continue
            if self._spent():
                return np.minimum(least, total) if is_bound else least
            earliest[here] = time
            if is_bound or time + self.lasting[here] > self.t * (1 + _TIE):
                least[here] = min(least[here], total)
            for k in np.flatnonzero(self.left == here):
                if (then := time + self.shortest[k]) <= self.t * (1 + _TIE):
                    brought = amounts(max(self.t - then, 0))[k]
                    heapq.heappush(frontier, (total + brought, then, self.entered[k]))
        return least


def support(view: View) -> Estimate:
    """Of shape (2, columns): bounds that no amount passes."""
    paths, discount = _Paths(view), view.events.discount
    recurrent = view.weights[view.environment.stationary > 0] if view.is_long_run else view.weights
    states, unbounded = np.flatnonzero(recurrent).tolist(), paths.unbounded()
    if view.is_long_run:
        low, reached_low = np.array(
            [[paths.least_in_long_run(i, bound) for i in states] for bound in (True, False)]
        )
    else:
        low, reached_low = (paths.least_at_t(bound)[states] for bound in (True, False))
    high, reached_high = np.full((2, len(states)), np.inf)
    for column, state in enumerate(states):
        if not unbounded[state]:
            high[column] = paths.greatest(state, min(discount, 0))
            reached_high[column] = paths.greatest(state, discount) if discount > 0 else high[column]
            if (
                not view.is_long_run
                and np.isfinite(paths.longest).any()
                and reached_high[column] != math.inf
            ):
                reached_high[column] = 0  # the time before those events may not be long enough
    ends = np.array([low, np.nan_to_num(high, nan=np.inf, posinf=np.inf)])
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num([reached_low - low, high - reached_high], nan=np.inf, posinf=np.inf)
    gaps[1, unbounded[states] | np.isinf(reached_high)] = 0
    return Estimate.rounded(ends, 64 * EPSILON).widened(gaps, Stop.SEARCH)
