"""Where sojourns and delays take finitely many values, so does a discounted amount: list them."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.chains import reversed_chain
from semiq._numerics.edges import geometric, merged
from semiq._numerics.estimate import Stop
from semiq._numerics.piecewise import Piecewise, gauss_nodes
from semiq.models._claims._view import View
from semiq.models._claims.methods.lattice import offsets, snapped
from semiq.models._engine.atoms import Atoms
from semiq.models._engine.curve import Curve

_MOST_AT_ONCE = 3_000_000
_MOST_IN_ALL = 30_000_000

# A path is a row of these. Its tag is the state at the moment seen.
AGE, STATE, TAG, KIND, VALUE, CHANCE = range(6)


class _TooManyError(Exception):
    """There are more paths than can be listed."""


def _only(paths: Array, *columns: int) -> Array:
    """With 0 in the other columns, so that more paths can be joined."""
    return paths * np.isin(np.arange(paths.shape[1]), columns)


def _merged(paths: Array, span: float, largest: float) -> Array:
    """Join the paths that differ only in their chances, or by rounding."""
    keys = np.rint(paths[:, :CHANCE] / [span * 1e-12, 1, 1, 1, (largest or 1.0) * 1e-13])
    rank = np.lexsort(keys.T)
    firsts = np.flatnonzero(np.append(True, np.diff(keys[rank], axis=0).any(axis=1)))
    joined = paths[rank[firsts]]
    joined[:, CHANCE] = np.add.reduceat(paths[rank, CHANCE], firsts)
    return joined


class _Lister:
    def __init__(self, view: View, tol: float):
        self.view, self.events, self.least = view, view.events, tol * 1e-8
        self.span = self.events.breakpoints[-1] if view.is_long_run else view.t or 1.0
        self.made = 0

    def _branch(self, paths: Array, probs: Array) -> tuple[Array, Array]:
        """A copy of each path for each of these outcomes, and the outcome of each copy."""
        self.made += (count := len(paths) * len(probs)) + 200
        if count > _MOST_AT_ONCE or self.made > _MOST_IN_ALL:
            raise _TooManyError
        copies, outcome = np.repeat(paths, len(probs), axis=0), np.arange(count) % len(probs)
        copies[:, CHANCE] *= probs[outcome]
        return copies, outcome

    def _tidy(self, parts: list[Array]) -> Array:
        paths = np.concatenate(parts)
        paths = _merged(paths, self.span, self.events.largest) if len(paths) else paths
        return paths[paths[:, CHANCE] > self.least]

    def _jump(self, paths: Array, chain: Array, backward: bool) -> tuple[Array, Array]:
        """Choose each path's next transition. Returns the paths and the sojourn before or after."""
        table, parts, sojourns = self.events.sojourns.table, [paths[:0]], [np.empty(0)]
        for state in np.unique(paths[:, STATE]).astype(int).tolist():
            own = paths[paths[:, STATE] == state]
            for other in np.flatnonzero(chain[state]).tolist():
                transition = (other, state) if backward else (state, other)
                values, probs = table[transition]._atoms()
                copies, outcome = self._branch(own, probs * chain[state, other])
                copies[:, STATE], copies[:, KIND] = other, self.events.kind[transition]
                parts.append(copies)
                sojourns.append(values[outcome])
                if sum(map(len, parts)) > _MOST_AT_ONCE:
                    raise _TooManyError
        return np.concatenate(parts), np.concatenate(sojourns)

    def _claim(self, paths: Array, lag: Array) -> Array:
        """Add the claims of each path's event, then let the age grow by `lag`."""
        events = self.events
        ages = snapped(paths[:, AGE], events.breakpoints, 1e-11 * self.span)
        paths = np.column_stack([paths, ages])
        paths[:, AGE] = ages + lag
        for line in range(events.sizes.shape[1]):
            parts = [paths[events.sizes[paths[:, KIND].astype(int), line] == 0]]
            for worth, kinds in events.claims(line):
                delays, probs = worth.law._atoms()
                own = paths[np.isin(paths[:, KIND], kinds)]
                over = own[:, -1] >= delays[-1]
                copies, outcome = self._branch(own[~over], probs)
                waits = delays[outcome] - copies[:, -1]
                sizes = events.sizes[copies[:, KIND].astype(int), line] * (waits > 0)
                copies[:, VALUE] += sizes * np.exp(-events.discount * np.maximum(waits, 0))
                parts += [own[over], copies]
            paths = np.concatenate(parts)
        paths[:, KIND] = 0
        return paths[:, :-1]

    def finished(self, newest: Array | None = None) -> Array:
        """Every path, from the start to t, or from the present back to the longest delay.

        The long run begins with `newest`: rows of the age, the state entered and the chance of the
        last event, by default one that has just happened.
        """
        view, environment = self.view, self.events.environment
        chain, states = environment.transitions, np.arange(len(environment))
        paths, done = np.zeros((len(states), 6)), []
        paths[:, STATE] = paths[:, TAG] = states
        if view.is_long_run:
            chain, paths[:, CHANCE] = reversed_chain(chain, environment.stationary), 1
            if newest is not None:
                paths = np.zeros((len(newest), 6))
                paths[:, [AGE, STATE, TAG, CHANCE]] = newest[:, [0, 1, 1, 2]]
        else:
            paths[:, AGE], paths[:, TAG], paths[:, CHANCE] = view.t, 0, view.starts[0]
        while len(paths):
            if view.is_long_run:
                paths = self._claim(*self._jump(paths, chain, True))
                over = paths[:, AGE] >= self.span * (1 - 1e-11)
            else:
                paths[:, TAG] = paths[:, STATE]
                paths, sojourns = self._jump(paths, chain, False)
                paths[:, AGE] -= sojourns
                over = paths[:, AGE] < -1e-11 * view.t
            done.append(_only(paths[over], TAG, VALUE, CHANCE))
            paths = paths[~over]
            if not view.is_long_run:
                paths = self._claim(_only(paths, AGE, STATE, KIND, VALUE, CHANCE), np.zeros(1))
            paths = self._tidy([paths])
        return self._tidy(done)

    def law(self, newest: Array | None = None) -> Atoms:
        """The probabilities may fall short of 1 by the paths too unlikely to follow."""
        view, paths, states = self.view, self.finished(newest), len(self.events.environment)
        if len(paths) * states > _MOST_IN_ALL:
            raise _TooManyError
        pmf = paths[:, CHANCE, None] * (paths[:, TAG, None] == np.arange(states))
        if not view.is_long_run:
            pmf = pmf[:, view.weights > 0] / view.weights[view.weights > 0]
        elif view.at == "time":
            pmf = pmf[:, self.events.environment.mean_sojourn > 0]
        lost = np.abs(1 - pmf.sum(axis=0))
        stop = Stop.ROUNDING if lost.max() < 1e-14 else Stop.CONVERGED
        return Atoms.gathered(paths[:, VALUE], pmf, lost + 1e-14, stop)

    def time_average(self, step: float) -> Curve:
        """Between events and payments the amount only moves with the discount, which spreads each
        atom evenly in its logarithm."""
        sojourns, discount = self.events.sojourns, abs(self.events.discount)
        longest = max(law._support()[1] for law in sojourns.laws)
        if longest > 1e4 * step:
            raise _TooManyError
        steps = np.arange(round(longest / step)) * step
        chances = sojourns.age_density(steps + step / 2) * step
        state, k = np.nonzero(chances)
        edges, pieces = offsets(self.events.breakpoints, step), []
        for low, high in pairwise(edges):
            law = self.law(np.column_stack([steps[k] + (low + high) / 2, state, chances[state, k]]))
            pieces.append((law, discount * (high - low) / 2, (high - low) / step))

        zero = np.sum([share * law.pmf[law.atoms == 0].sum(0) for law, _, share in pieces], axis=0)
        ends = [law.atoms * math.exp(side * half) for law, half, _ in pieces for side in (-1, 1)]
        knots = merged(*ends, np.zeros(1))
        if len(knots) * len(zero) > _MOST_AT_ONCE / 8 or len(knots) < 2:
            raise _TooManyError
        knots = merged(knots, geometric(knots[1], knots[-1], 1.2))
        x = gauss_nodes(knots[:-1], knots[1:], 8)[0].ravel()
        survival = np.zeros((len(x), len(zero)))
        for law, half, share in pieces:
            # The mean of P(log Z > y) over a window of y is a difference of stop-loss premiums.
            logs = Atoms(
                np.log(law.atoms[law.atoms > 0]), law.pmf[law.atoms > 0], law.error, law.stop
            )
            if len(logs.atoms):
                premiums = logs.stop_loss(np.log(x) - half) - logs.stop_loss(np.log(x) + half)
                survival += premiums * logs.pmf.sum(axis=0) * (share / 2 / half)
        shape = Piecewise.from_values(knots, survival.T.reshape(len(zero), -1, 8))
        error = np.sum([share * (law.error + 1e-13 / half) for law, half, share in pieces], axis=0)
        return Curve(shape, zero, np.empty(0), error + 1e-11, Stop.ROUNDING)


def _log_sums(view: View) -> float:
    """Of the ways in which a usual number of claims can have half of a delay's values."""
    claims = view.events.numbers(view.t).sum(axis=0).min()
    values = min((worth.atom_count for worth in view.events.used), default=0) // 2
    return math.lgamma(claims + values + 1) - math.lgamma(claims + 1) - math.lgamma(values + 1)


def listed_law(view: View, tol: float) -> Atoms | Curve | None:
    """The law, or None if the paths cannot be listed."""
    sojourns = view.events.sojourns
    if view.events.has_laws:
        return None
    if not all(law._is_discrete() for law in [*sojourns.laws, *(w.law for w in view.events.used)]):
        return None
    if view.events.discount and _log_sums(view) > math.log(_MOST_IN_ALL):
        return None
    try:
        if not view.is_long_run or view.at == "transition":
            return _Lister(view, tol).law()
        if view.events.discount and (step := sojourns.step):
            return _Lister(view, tol).time_average(step)
    except _TooManyError:
        pass
    return None
