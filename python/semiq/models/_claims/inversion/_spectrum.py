"""The characteristic function of an amount, bounds on it, and the range of the law."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import subdivide
from semiq._numerics.estimate import Estimate, Stop
from semiq.models._claims._averaged import AveragedWorth, can_average
from semiq.models._claims._averaging import Averaging
from semiq.models._claims._marks import Marks, Modulus, Transform
from semiq.models._claims._view import View
from semiq.models._claims._waits import FASTEST
from semiq.models._claims._worth import Worth
from semiq.models._engine.atoms import has_positive_atoms

FIRST_TERMS = 128  # enough to resolve the margins of a window
_GAUSSIAN = 28  # blurs those terms, the last of which it leaves at 1e-12
_MOST_WINDOWS = 12  # widenings, after which a window is over a thousand times the first
_ROUGHEST_TOL = 1e-4  # a first window for a rougher one would only have to be widened
_LOWER, _HIGHER = 0.5, 0.8  # the shares of its width that a window gains at each end
# A window's ends are rounded to about this share of its width. The moments' last digit varies from
# run to run, and the farthest terms, with phases of 1e9, would carry it into a probability.
_GRAIN = 2.0**-20
_NOBODY = -1e3  # exp(-1000 N) is 1 if N = 0, and else underflows
_FAINT_ATOM = 1e-3  # of a delay; a heavier one makes a claim's transform turn with its age
_TRIAL_TAILS = np.array([0.99, 0.9, 0.7, 0.4, 0.1, 0.03, 0.01])  # the delay's, at the ages sampled
_AGES_A_PANEL = 8
_BOUND_TOL = 1e-3  # as a share of a bound, which need only be of the right size
_RESOLVED = 10  # times 1 / frequency, the width of a peak whose shape the transform shows
_GAPS = 8  # between the frequencies sampled in a range
_WORTH_FOLLOWING = 0.2  # of the reach; nearer to it, exact worths cost far more than averaged ones

Found = TypeVar("Found")


@dataclass(frozen=True)
class OnWindow(Generic[Found]):
    """A law as it came out on one window. Arrays are by column."""

    law: Found
    error: Array | float
    stop: Stop
    at_ends: Array  # the probability found in the margins, which should be empty
    mean: Array
    width: float


class Spectrum:
    """E[exp(iωZ) | state] for the sum Z of the view's lines, each to about `tol`.

    The worths are averaged at frequencies at which they cannot be followed along the ages, or at
    all of them if the spectrum `is_averaged`.
    """

    def __init__(self, view: View, tol: float, is_averaged: bool = False):
        self.view, self.events, self.tol = view, view.events, tol
        self.can_average = bool(view.events.discount) and can_average(view.events, view.t, view.at)
        largest = view.events.sizes.max()
        self.reach = min(worth.reach for worth in view.events.used) / largest  # a frequency
        self.exact_reach = math.inf
        # A few heavy atoms are cheap to follow, and average too roughly for a fine `tol`.
        has_atoms = has_positive_atoms(w.law for w in view.events.used if not w.is_measured)
        is_limited = self.reach < FASTEST / largest and not has_atoms
        if self.can_average and (is_averaged or is_limited):
            self.exact_reach = 0 if is_averaged else _WORTH_FOLLOWING * self.reach
            self.reach = FASTEST / largest
        self.work = 0.0  # about how many seconds the last points took, each
        self.spent = 0.0  # and all of them together
        self.worst = Estimate(0.0, 0.0)  # the largest error so far, and its reason

    def given_state(self, marks: Marks, averaged: bool = False) -> tuple[Array, Array]:
        answer = self.view.solve(marks, self.tol, averaged)
        values, error, stop = self.view.given_state(answer)
        if error.max() > self.worst.error:
            self.worst = Estimate(0.0, error.max(), stop)
        self.work, self.spent = answer.work, self.spent + answer.work * len(marks)
        return values[:, 0], error[:, 0]

    def __call__(self, frequencies: Array) -> tuple[Array, Array]:
        """Values and errors, of shape (frequencies, columns)."""
        marks, is_averaged = (
            Transform(self.events, 1j * frequencies),
            frequencies > self.exact_reach,
        )
        shape = (len(frequencies), np.count_nonzero(self.view.weights))
        values, errors = np.zeros(shape, complex), np.zeros(shape)
        for averaged in np.unique(is_averaged).tolist():
            own = is_averaged == averaged
            values[own], errors[own] = self.given_state(marks.at(own), averaged)
        return values, errors

    @property
    def averaging(self) -> Averaging:
        return self.view.averaging(self.events, self.tol)

    @cached_property
    def at_zero(self) -> tuple[Array, Array]:
        """P(Z = 0 | state), and its error."""
        if self.view.is_long_run and any(
            worth.law.mean() == math.inf for worth in self.events.used
        ):
            none = np.zeros(np.count_nonzero(self.view.weights))
            return none, none
        counted = self.events.undiscounted(np.sign(self.events.sizes))
        values, error = self.given_state(
            Transform(counted, np.array([_NOBODY])), not self.exact_reach
        )
        return values[0].clip(0, 1), error[0]

    def windows(self) -> Iterator[tuple[float, float, Array]]:
        """Ever wider ranges that may hold the law, each with the means that it must reproduce."""
        marks = self.view.moments([3])
        moments = self.view.given_state(self.view.solve(marks, self.tol)).value[0]
        mean, variance = moments[1], np.maximum(moments[2] - moments[1] ** 2, 0)
        lean = (moments[3] - 3 * mean * variance - mean**3) / np.maximum(variance, 1e-300)
        # Cornish and Fisher's first correction to a normal quantile.
        z, spread = 1 + math.sqrt(-2 * math.log(min(self.tol, _ROUGHEST_TOL))), np.sqrt(variance)
        low = (mean - z * spread + np.clip(z * z / 6 * lean, -z * spread, 0)).min() * marks.unit
        high = (mean + z * spread + np.clip(z * z / 6 * lean, 0, 2 * z * spread)).max() * marks.unit
        claim = self.events.largest
        low, high = low - 2 * claim, high + 2 * claim
        step = _GRAIN * claim * 2 ** np.ceil(np.log2((high - low) / claim))
        low, high = step * np.rint(low / step), step * np.rint(high / step)
        while True:
            yield max(low, 0), high, mean * marks.unit
            low, high = low - _LOWER * (high - low), high + _HIGHER * (high - max(low, 0))

    def enclosed(
        self, on_window: Callable[[float, float, bool], OnWindow[Found] | None], tol: float
    ) -> Estimate:
        """The law on the first window whose margins are empty, and on which it has the right mean.

        `on_window(low, high, is_last)` may give None for one that is plainly too narrow.
        """
        for attempt, (low, high, mean) in enumerate(self.windows()):
            if (found := on_window(low, high, is_last := attempt >= _MOST_WINDOWS)) is None:
                continue
            shift = (np.abs(found.mean - mean) - self.tol * mean) / found.width
            stray = np.maximum(found.at_ends, shift)
            if (is_inside := (stray <= np.maximum(tol / 10, found.error)).all()) or is_last:
                break
        assert found is not None
        whole = Estimate(found.law, found.error, found.stop)
        return whole.widened(2 * stray, found.stop if is_inside else Stop.TAIL)

    def bound(self, lows: Array, highs: Array) -> tuple[Array, Array]:
        """A bound on the modulus over each range of frequencies, and its error."""
        events, sizes = self.events, self.events.sizes
        if self.exact_reach < math.inf:
            events = self.averaging.fine(events)
        brackets = np.zeros((len(lows), 2, *sizes.shape))
        for line in range(sizes.shape[1]):
            for worth, kinds in events.claims(line):
                distinct, where = np.unique(sizes[kinds, line], return_inverse=True)
                own = _brackets(worth, np.outer(lows, distinct), np.outer(highs, distinct))
                brackets[:, :, kinds, line] = own.swapaxes(0, 1)[..., where]
        answer = self.view.solve(Modulus(events, brackets, self.tol), _BOUND_TOL)
        values, errors, _ = self.view.given_state(answer)
        return values[:, 0], errors[:, 0]

    @cached_property
    def blur(self) -> tuple[float, float]:
        """The standard deviation that discounting gives the sum, and the least it gives a claim."""
        numbers, deviations = self.events.numbers(self.view.t), self.worths[1]
        least = deviations[self.events.sizes > 0].min()
        return math.sqrt((numbers * deviations**2).sum()), float(least)

    def unresolved(self, frequency: float) -> float:
        """About the most probability in peaks that are too narrow to show up to this frequency."""
        events, total = self.events, 0.0
        if frequency * self.blur[1] < _RESOLVED:
            return 1.0
        for line in range(events.sizes.shape[1]):  # claims that are discounted to next to nothing
            for worth, kinds in events.claims(line):
                logs = np.log(np.maximum(frequency * events.sizes[kinds, line] / _RESOLVED, 1))
                total += events.rates[kinds] @ worth.law._stop_loss(logs / events.discount)
        return total

    @cached_property
    def worths(self) -> Array:
        """(2, kinds, lines): the mean and the standard deviation of an outstanding claim."""
        events = self.events
        own = {worth: worth.among_outstanding(self.view.t) for worth in events.used}
        table = np.array([own.get(worth, (0, 0)) for worth in events.worths])
        return table.T[:, events.delay_of] * events.sizes


def blurred_density(terms: Array, turns: float) -> Array:
    """By column, Σ terms[k - 1] exp(-2πik · turns) and its conjugate, for the `FIRST_TERMS`.

    With the whole mass added, that is the density so far round a window of width 1.
    """
    k = np.arange(1, FIRST_TERMS + 1)
    return 2 * (np.exp(-_GAUSSIAN * (k / FIRST_TERMS) ** 2 - 2j * math.pi * turns * k) @ terms).real


def _brackets(worth: Worth, lows: Array, highs: Array) -> Array:
    """The least 1 - Re χ and 1 - |χ|² over each range of z, for χ = E[exp(izU) | outstanding]."""
    if worth.discount == 0:
        revives = np.floor(highs / (2 * math.pi)) * (2 * math.pi) >= lows
        turn = 2 * np.minimum(np.sin(lows / 2) ** 2, np.sin(highs / 2) ** 2)
        return np.array([np.where(revives, 0, turn), np.zeros_like(lows)])
    law = worth.law
    values, probs = law._atoms()
    is_turning = worth.atom_count and probs[values > 0].max(initial=0) > _FAINT_ATOM
    if is_turning or highs.max() > worth.reach:
        return np.zeros((2, *lows.shape))  # χ may turn too fast with the age to be sampled
    ages = np.zeros(1)
    if worth.rate is None:
        ages = np.append(ages, law.isf(law.sf(0) * _TRIAL_TAILS))
    if isinstance(worth, AveragedWorth):  # χ is a polynomial on each panel
        ages = subdivide(worth.panels, np.full(len(worth.panels) - 1, _AGES_A_PANEL))
        ages = ages[:-1][ages[:-1] < worth.old_age]
    z = np.linspace(lows, highs, _GAPS + 1, axis=-1)
    chi = 1 + (worth.transform(1j * z.ravel(), ages) / worth.outstanding(ages)).reshape(
        *lows.shape, -1
    )
    # Between two samples Re χ exceeds both by at most gap² / 8, as |χ''| ≤ 1.
    modulus, slack = np.abs(chi).max(axis=-1).clip(max=1), ((highs - lows) / _GAPS) ** 2 / 8
    return np.array([1 - np.minimum(chi.real.max(axis=-1) + slack, modulus), 1 - modulus**2])
