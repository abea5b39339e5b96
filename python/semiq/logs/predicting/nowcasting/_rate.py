"""The hidden rate of occurrence, and what it leaves to be reported.

The logarithm of the rate moves on a ladder of levels. A regime is a trend with a pace of random
steps, and now and then the level leaps. Given the level, the means X and Y of a step's reported and
unreported counts share the step's own noise, and pull apart by the noise of its reported share.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from semiq._basics.types import Array
from semiq.kernels._backend import active

STEPS = 120  # the latest, which the chain runs over
_LEVELS = 64
_HISTORY, _MEMORY, _WORST_STEP = 400, 0.99, 12.0  # for the choice of a setting
_MATURE, _TELLING = 0.8, 0.2  # shares reported
_TRENDS = 5
_PACES = np.array([0.4, 1.0, 3.0])  # times the usual step
_PACE_SHARES, _PACE_CHANGE = np.array([0.35, 0.5, 0.15]), 0.05
_LEAP = 0.003  # the chance of one in a step
_MARGIN, _OF_RANGE = 0.5, 0.15  # of the ladder, beyond the rates seen
_MOST_CORRELATION = 0.95
# The noise of a share is one of these multiples of what was measured. Now and then reports stall;
# and they do so for several periods at once, whose counts the chain takes for separate evidence.
_STRAYS, _STRAY_SHARES = np.array([2.5, 5.0, 18.0]), np.array([0.7, 0.26, 0.04])
_SETTINGS = np.array(
    [
        (1, 0, swing, level, trend**2 * (1 - damping**2), damping)
        for swing, level, (trend, damping) in itertools.product(
            (1e-4, 3e-3, 0.015, 0.07, 0.35),
            (1e-5, 4e-4, 4e-3, 0.025, 0.15),
            ((0, 0.8), (0.01, 0.95), (0.05, 0.95), (0.04, 0.7), (0.12, 0.7)),
        )
    ]
)


class StepCounts(NamedTuple):
    """By step. `due` and `pending` are the counts that a rate of 1 would give."""

    reported: Array
    due: Array
    pending: Array
    correlations: Array

    def last(self, count: int) -> StepCounts:
        return StepCounts(*(part[-count:] for part in self))

    @property
    def shares(self) -> Array:
        return self.due / (self.due + self.pending)


class Pace(NamedTuple):
    """Standard deviations in the log rate: of a step's noise, the level's move and the trend."""

    swing: float
    level: float
    trend: float
    damping: float  # the share of a trend that lasts a step


def likeliest_pace(steps: StepCounts) -> Pace:
    """A mean over settings by their likelihood, on the steps that are mostly reported."""
    steps = steps.last(_HISTORY)
    count = max(
        int(np.flatnonzero(steps.shares >= _MATURE).max(initial=0)) + 1, len(steps.due) // 2
    )
    reported, due = steps.reported[:count].astype(float), steps.due[:count] + 1e-9
    early = int(reported.cumsum().searchsorted(10)) + 1
    first = math.log((reported[:early].sum() + 0.5) / due[:early].sum())
    scores = active().drift_filter(reported, due, _SETTINGS, first, _MEMORY, _WORST_STEP)[0]
    swing, level, slope, damping = _SETTINGS.T[2:]
    paces = np.array([*np.sqrt([swing, level, slope / (1 - damping**2)]), damping])
    return Pace(*paces @ special.softmax(scores))


def _ladder(steps: StepCounts) -> Array:
    is_telling = (steps.shares >= min(_TELLING, steps.shares.max())) | (steps.reported >= 5)
    logs = np.log((steps.reported + 0.5) / (steps.due + 1e-9))[is_telling]
    low = min(logs.min(), math.log((steps.reported.sum() + 0.5) / steps.due.sum()))
    low -= 2 * (steps.reported[is_telling] == 0).mean()  # a count of 0 sets no floor
    margin = _MARGIN + _OF_RANGE * (logs.max() - low)
    return np.linspace(low - margin, logs.max() + margin, _LEVELS)


def _level_moves(shifts: Array, variances: Array) -> Array:
    """(regimes, from, to), in rungs. Walks up and down, which keep the mean of a small shift."""
    whole, size = np.rint(shifts), 4 * _LEVELS
    rest, angles = shifts - whole, 2 * math.pi * fft.rfftfreq(size)
    exponents = np.outer(np.maximum(variances, np.abs(rest)), np.cos(angles) - 1)
    exponents = exponents - 1j * (np.outer(rest, np.sin(angles)) + np.outer(whole, angles))
    rungs = np.arange(_LEVELS)
    moves = np.maximum(fft.irfft(np.exp(exponents), size), 0)[:, rungs - rungs[:, None]]
    # What would leave the ladder stays on its rung.
    moves[:, rungs, rungs] += np.maximum(1 - moves.sum(axis=2), 0)
    leaps = np.exp(-8 * np.abs(rungs - rungs[:, None]) / _LEVELS)
    leaps /= leaps.sum(axis=1, keepdims=True)
    return np.ascontiguousarray((1 - _LEAP) * moves + _LEAP * leaps)


def _trend_moves(damping: float) -> tuple[Array, Array]:
    """The law and the moves of a count of heads, where each coin keeps its side or is tossed."""
    keep, coins = (1 + damping) / 2, _TRENDS - 1
    power = np.polynomial.polynomial.polypow
    moves = [
        np.convolve(power([1 - keep, keep], heads), power([keep, 1 - keep], coins - heads))
        for heads in range(_TRENDS)
    ]
    return power([0.5, 0.5], coins), np.array(moves)


class HiddenRate:
    """Arrays by step are (steps, levels), and a law of the state is (regimes, levels)."""

    def __init__(self, steps: StepCounts):
        pace, steps = likeliest_pace(steps), steps.last(STEPS)
        logs = _ladder(steps)
        rung, self.rates = logs[1] - logs[0], np.exp(logs)
        trends = np.linspace(-1, 1, _TRENDS) * math.sqrt(_TRENDS - 1) * pace.trend
        shifts = np.tile(trends, len(_PACES))
        variances = (pace.level * _PACES.repeat(_TRENDS)) ** 2
        self._level_moves = _level_moves(shifts / rung, variances / rung**2)
        trend_shares, trend_moves = _trend_moves(pace.damping)
        pace_moves = (1 - _PACE_CHANGE) * np.eye(len(_PACES)) + _PACE_CHANGE * _PACE_SHARES
        self._regime_moves = np.kron(pace_moves, trend_moves)
        swing = max(pace.swing, rung / 2) ** 2  # which fills the gaps between the rungs
        self._seen, self.means, self.scales = _given_level(steps, self.rates, swing)

        law = np.outer(np.kron(_PACE_SHARES, trend_shares), np.ones(_LEVELS))
        self._filtered = np.empty((len(self._seen), *law.shape))
        for step, seen in enumerate(self._seen):
            law = self._moved(law[None])[0] * seen
            self._filtered[step] = law = law / law.sum()
        self._later = np.ones_like(self._filtered)
        for step in range(len(self._seen) - 1, 0, -1):
            later = self._level_moves @ (self._later[step] * self._seen[step])[..., None]
            self._later[step - 1] = self._regime_moves @ later[..., 0] / later.max()
        both = (self._filtered * self._later).sum(axis=1)
        self.posterior = both / both.sum(axis=1, keepdims=True)

    def _moved(self, laws: Array) -> Array:
        """One step on, for (laws, regimes, levels)."""
        return ((self._regime_moves.T @ laws).swapaxes(0, 1) @ self._level_moves).swapaxes(0, 1)

    def unreported(self, parts: Array) -> tuple[Array, Array, Array]:
        """Of the sum of these parts of each step's Y. By the level of the last step that has a
        part: its probability, and the sum's mean and variance."""
        first, last = np.flatnonzero(parts)[[0, -1]]
        sums, so_far = self._filtered[first] * np.array([1.0, 0, 0])[:, None, None], 0.0
        for step in range(first, last + 1):
            if step > first:
                sums = self._moved(sums) * self._seen[step]
                sums /= sums[0].sum()
            means = parts[step] * self.means[step]
            # Moments about the mean so far, so that the variance does not cancel.
            so_far += (centre := float(self.posterior[step] @ means))
            gaps = means - centre
            sums[2] += gaps * (2 * sums[1] + gaps * sums[0]) + means * self.scales[step] * sums[0]
            sums[1] += gaps * sums[0]
        chances, gaps, squares = (sums * self._later[last]).sum(axis=1)
        gaps, squares = gaps / chances, squares / chances
        return (
            chances / chances.sum(),
            np.maximum(so_far + gaps, 0),
            np.maximum(squares - gaps**2, 0),
        )


def _given_level(steps: StepCounts, rates: Array, swing: float) -> tuple[Array, Array, Array]:
    """The likelihood of what was reported; then the mean of Y, and its variance over that mean.

    X is gamma, which the count updates. log Y follows log X by regression.
    """
    reported, due, pending, correlation = (part[:, None] for part in steps)
    correlation = np.minimum(1 - (1 - correlation) ** _STRAYS[:, None, None], _MOST_CORRELATION)
    due, odds = due + 1e-12, (pending + 1e-12) / (due + 1e-12)
    own = math.log1p(swing)
    of_x, of_y = own + np.log1p(correlation * odds), own + np.log1p(correlation / odds)
    most = _MOST_CORRELATION * np.sqrt(of_x * of_y)
    slope = np.clip(own + np.log1p(-correlation), -most, most) / of_x
    shape, mean = 1 / np.expm1(of_x), due * rates
    logs = -reported * np.log1p(shape / mean) - shape * np.log1p(mean / shape)
    logs += special.gammaln(reported + shape) - special.gammaln(shape)
    seen = np.exp(np.maximum(logs - logs.max(axis=(0, 2), keepdims=True), -100))
    seen *= _STRAY_SHARES[:, None, None]

    left = np.log1p(1 / (shape + reported))  # of the variance of log X
    surprise = slope * np.log((shape + reported) / (shape + mean))
    shift = np.clip(surprise + slope * (slope - 1) / 2 * (left - of_x), -3, 3)
    means = pending * rates * np.exp(shift)
    variation = np.expm1(of_y - slope**2 * (of_x - left))
    scales = np.minimum(means * variation, rates * (due + pending) * (1 + swing))
    weights = seen / seen.sum(axis=0)
    mixed = (weights * means).sum(axis=0)
    variance = (weights * (means * scales + (means - mixed) ** 2)).sum(axis=0)
    return seen.sum(axis=0), mixed, variance / np.maximum(mixed, 1e-300)
