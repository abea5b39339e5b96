"""Demand as the fit's hidden regimes, which the arrivals so far point to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from semiq._basics.types import Array
from semiq._numerics.chains import stationary
from semiq.logs._stamps import whole_steps_of
from semiq.logs.fitting._hmm import Chain, Counts, filtered
from semiq.logs.fitting._regimes import Regimes
from semiq.logs.predicting.coming._outlook import Outlook
from semiq.models._engine.sojourns import Sojourns

_FEWEST_BINS, _MOST_BINS, _SOJOURNS = 64, 2048, 8  # of the past that tell the regime
_BINS_A_SLOT = 4
_CHANGES_A_REGIME = 4  # that earn half the trust
_LEAST_MOVE = 1e-30
WINDOWS = (2, 8, 32, 128)  # bins, over which the load is compared with the least and most seen
_NOISE, _SHARE = 2, 0.1  # Poisson deviations and a share of the load, beyond which it is new


class Course(NamedTuple):
    moves: list[Array]  # to the start of each step
    rates: Array  # (steps, phases): the mean over each, from the phase at its start


class Switching:
    """A Markov chain of phases, each with a rate for a unit of exposure."""

    def __init__(self, regimes: Regimes, step: float):
        environment, width = regimes.environment, float(np.diff(regimes.edges).max())
        if (size := regimes.count) == len(environment):
            phases = Sojourns(environment).timed_phases
            self._generator, self._rates = phases.generator, regimes.rates[phases.state]
        else:  # the levels on top of a cycle, as its arrivals meet them on average
            chances = environment.time_stationary.reshape(-1, size)
            rates = regimes.rates.reshape(-1, size)
            busy = (chances * rates).sum(axis=1, keepdims=True) / chances.sum(axis=1, keepdims=True)
            onward = environment.transitions.reshape(-1, size, len(rates), size).sum(axis=2)
            moves = np.einsum("si,sij->ij", chances * busy, onward) + _LEAST_MOVE
            self._generator = (moves / moves.sum(axis=1, keepdims=True) - np.eye(size)) / width
            factors = (chances * rates).sum(axis=0) / moves.sum(axis=1)
            self._rates, width = factors * (chances * rates).sum(), width / _BINS_A_SLOT
        self.width = whole_steps_of(width, step)
        # A regime that was seen only a few times is known by hindsight alone.
        changes = np.count_nonzero(np.diff(regimes.path % size))
        self.trust = changes**2 / (changes**2 + (_CHANGES_A_REGIME * size) ** 2)
        self.quickest = 1 / -self._generator.diagonal().min()  # of the mean stays in a phase
        self._usual = stationary(self._generator)
        longest = (
            environment.mean_sojourn.max()
            if size == len(environment)
            else 1 / -self._generator.diagonal().max()
        )
        self.bins = int(np.clip(_SOJOURNS * longest / self.width, _FEWEST_BINS, _MOST_BINS))
        self._chain = Chain(self._rates[None], self._over(self.width)[0])

    def _over(self, time: float) -> tuple[Array, Array]:
        """From each phase: the law of that after this time, and the mean rate until then."""
        unit = self._rates.max()
        joined = np.column_stack([self._generator * time, self._rates / unit])
        *moves, rates = linalg.expm(np.pad(joined, ((0, 1), (0, 0))))[:-1].T
        chain = np.maximum(np.transpose(moves), _LEAST_MOVE)
        return chain / chain.sum(axis=1, keepdims=True), np.maximum(rates, 0) * unit

    def course(self, edges: Array) -> Course:
        """For the steps between these times from now, many of which are equally long."""
        lengths = np.append(self.width / 2, np.diff(edges))  # from the middle of the last bin
        _, first, where = np.unique(
            np.log(lengths).round(6), return_index=True, return_inverse=True
        )
        moves, rates = zip(*map(self._over, lengths[first]), strict=True)
        return Course([moves[k] for k in where[:-1].tolist()], np.array(rates)[where[1:]])

    def outlook(self, count: Array, exposure: Array, course: Course, ahead: Array) -> Outlook:
        """`ahead` holds the exposure of each step, times the chance to stay to the horizon."""
        symbols = np.arange(len(count))
        now = filtered(Counts(symbols, count, exposure, 0 * symbols), self._chain, self._usual)
        return Outlook(now, course.moves, ahead[:, None] * course.rates, np.zeros(len(now)))


class Loads:
    """The least and the highest rate of arrival in a log, over each of the `WINDOWS`."""

    def __init__(self, count: Array, exposure: Array):
        sums = np.pad([count.cumsum(), exposure.cumsum()], ((0, 0), (1, 0)))
        totals = (sums[:, size:] - sums[:, :-size] for size in np.minimum(WINDOWS, len(count)))
        rates = [seen / np.maximum(due, 1e-300) for seen, due in totals]
        self._ranges = np.array([(own.min(), own.max()) for own in rates]).T

    def familiarity(self, count: Array, exposure: Array) -> float:
        """1 while the latest bins' load is within those, and 0 well beyond: no regime is for it."""
        is_full = np.array(WINDOWS) <= len(count)
        seen, due = (
            part[::-1].cumsum()[np.array(WINDOWS)[is_full] - 1] for part in (count, exposure)
        )
        nearest = np.clip(seen, *(self._ranges[:, is_full] * due))
        gaps = np.abs(seen - nearest) / (_NOISE * np.sqrt(nearest + 1) + _SHARE * nearest)
        return float(np.clip(1.5 - gaps.max(initial=0), 0, 1))
