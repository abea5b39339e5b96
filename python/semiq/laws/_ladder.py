"""Read how a density dies out towards an end of its range, and how far it has digits.

Let d be the distance from a finite end of the range, or from an origin if the end is infinite.
The density f is read on a ladder of d with equal ratios, as the level log(d f). Where the
probability beyond d is a power of d, the levels fall on a straight line, and its slope towards
infinity is the tail index: the least order of an infinite moment.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import EPSILON
from semiq.laws._scipy_variable import Variable

STEP = math.log(2) / 2  # of log d; 16 nodes fit a power to rounding on such a panel

_RUNGS_AT_ONCE = 144  # corrections in 1/d die out within these, so one call mostly suffices
_LONG_STRETCH = 32  # rungs; a line or a void over five decades is taken to go on for ever
_SHORT_STRETCH = 8  # rungs; noise does not put so many in line by chance
_STEEP_FALL = 3  # in one rung; noise can then go from none to all between two rungs
_CLOSER = 8  # times as many rungs, for so steep a tail
_FEWEST_RUNGS = 5  # give the four slopes that an extrapolation and its check need
_STENCIL = 1e-3 * np.arange(8)  # so close that fourth differences hold nothing but rounding
_DEEPEST_LEVEL = -1e4  # a moment that draws on what is rarer overflows
_SUBNORMAL = (-746, -708)  # the logarithms of densities that have lost digits to underflow
_NEAREST_ULPS = 256  # nearer to an end, a panel's nodes would run together
CLEAN = 1e-12  # noise that is no more than the rounding of a level
_CALM = 1e-10  # noise above the rounding of even the deepest level
_QUIET = 1e-6  # noise that the stencil is sure to see
_USABLE = 1e-4  # noise that leaves a trend of the slopes plain
USELESS = 1e-2  # noise that leaves a level no digits
RARE = math.log(1e-10)  # below this level, a density built on 1 - cdf may have no digits
_SUDDEN_END = math.log(1e-50)  # a density that stops above this level ends; below, it overflowed
_BENDS_TO_COME = 10  # bounds the sum of bends that fall off as d^-0.3 or faster, in units of one
_STEADY_GROWTH = 0.9  # a slope's gain over its last gain: 1 if lognormal, 0.7 for a power of log d
LEAST_INDEX_DOUBT = 1e-10  # rounding hides a slow approach to the index below this


class Slope(NamedTuple):
    """A rate at which the levels fall with log d, and a bound on its error."""

    value: float
    doubt: float


class Ladder:
    """The levels at z = origin + direction · d, from d = `first` towards the end on this `side`.

    Rungs `start` to `stop` are the last that hold numbers; `noise` bounds their rounding errors.
    From rung `straight` on they are in line, as far as that noise lets one tell.
    """

    def __init__(
        self, variable: Variable, side: int, origin: float, first: float, step: float = STEP
    ):
        self._variable, self._side, self.origin, self.step = variable, side, origin, step
        self.is_infinite = side > 0 and variable.high == math.inf
        self.direction = 1 if self.is_infinite else -side
        last = 1e300 if self.is_infinite else max(_NEAREST_ULPS * np.spacing(abs(origin)), 1e-300)
        outward = 1 if self.is_infinite else -1
        count = max(int(outward * (math.log(last) - math.log(first)) / step), 2)
        self.logs = math.log(first) + outward * step * np.arange(count)
        stencils = np.empty((0, len(_STENCIL)))
        while len(stencils) < count:
            more = self._read(self.logs[max(len(stencils) - 1, 0) : len(stencils) + _RUNGS_AT_ONCE])
            stencils = np.vstack([stencils[:-1], more])
            self._survey(stencils)
            # After a line half as long as the approach to it, nothing is left of the bend.
            in_line = self._line_length >= max(_LONG_STRETCH, self.straight / 2)
            if in_line or len(stencils) - self.stop >= _LONG_STRETCH:
                break

    def _read(self, logs: Array) -> Array:
        """The levels on a stencil at each of these values of log d."""
        variable, wanted = self._variable, np.exp(logs[:, None] + _STENCIL)
        z = self.origin + self.direction * wanted
        with np.errstate(all="ignore"):
            distance = np.abs(z - self.origin)
            if variable.has_density:
                levels = variable.logpdf(z.ravel()).reshape(z.shape) + np.log(distance)
            else:  # the probability beyond has the same slope
                end = np.full(z.size, variable.high if self._side > 0 else variable.low)
                beyond = variable.between(np.minimum(z.ravel(), end), np.maximum(z.ravel(), end))
                levels = np.log(beyond).reshape(z.shape)
            # Rounding z moves d a long way, near an end that is not 0.
            slopes = np.gradient(levels[:, 0]) / np.gradient(np.log(distance[:, 0]))
            shift = slopes[:, None] * np.log(wanted / distance)
            return levels + np.where(np.isfinite(shift), shift, 0)

    def _survey(self, stencils: Array) -> None:
        self.levels = stencils[:, 0]
        alive = np.flatnonzero(((stencils > _DEEPEST_LEVEL) & (stencils < math.inf)).all(axis=1))
        log_densities = self.levels[alive] - self._variable.has_density * self.logs[alive]
        normal = (log_densities < _SUBNORMAL[0]) | (log_densities > _SUBNORMAL[1])
        alive = alive[: np.flatnonzero(normal).max(initial=-1) + 1]
        self.start = self.stop = self.straight = 0
        self.noise = np.zeros(len(stencils))
        if not len(alive):
            return
        self.start = int(alive[1:][np.diff(alive) > 1].max(initial=alive[0]))
        noise = np.abs(np.diff(stencils[self.start : alive[-1] + 1], 4)).max(axis=1)
        # Noise lasts. What stands alone, or gives way to a long calm, is a kink or several.
        noise[:-2] = np.minimum(noise[:-2], np.maximum(noise[1:-1], noise[2:]))
        calm = int(np.flatnonzero(noise > _CALM).max(initial=-1)) + 1
        if len(noise) - calm >= _LONG_STRETCH and self.levels[self.start + calm] > RARE:
            self.start, noise = self.start + calm, noise[calm:]
        run = slice(self.start, alive[-1] + 1)
        noise += 8 * EPSILON * (np.abs(self.levels[run]) + np.abs(self.logs[run]) + 1)
        self.noise[run] = np.maximum.accumulate(noise)
        self.stop = self.start + int((self.noise[run] < USELESS).sum())
        bends = np.abs(np.diff(self.levels[self.start : self.stop], 2))
        bent = np.flatnonzero(bends > 2 * self.noise[self.start + 2 : self.stop])
        # Coarse rounding escapes the stencil, so a line that runs into noise ends there.
        quiet = int((self.noise[run] < _QUIET).sum())
        if quiet - bent[bent + 2 < quiet].max(initial=-1) > _SHORT_STRETCH:
            self.stop, bent = self.start + quiet, bent[bent + 2 < quiet]
        self.straight = self.start + int(bent.max(initial=-1)) + 1

    @property
    def _line_length(self) -> float:
        """In rungs of the usual width."""
        return (self.stop - 1 - self.straight) * self.step / STEP

    @cached_property
    def _trend(self) -> Array:
        """Four mean slopes on equal stretches that cover the last two thirds of the good rungs."""
        count = int((self.noise[self.start : self.stop] < _USABLE).sum())
        if count < _FEWEST_RUNGS:
            return np.empty(0)
        stride = max(count // 6, 1)
        rungs = self.start + count - 1 - stride * np.arange(4, -1, -1)
        return -np.diff(self.levels[rungs]) / (stride * self.step)

    @cached_property
    def is_light(self) -> bool:
        """Whether the levels fall faster than on any line."""
        if not len(self._trend):
            return True
        last = self.stop - 1
        stops = self.stop < len(self.levels) and self.noise[last] < math.sqrt(EPSILON)
        if stops and self.levels[last] > _SUDDEN_END and not self._variable.is_named:
            return True
        earlier, later = np.diff(self._trend[1:])
        grows = earlier > _BENDS_TO_COME * _USABLE and later > _STEADY_GROWTH * earlier
        return bool(grows) and self._line_length < _LONG_STRETCH

    @cached_property
    def slope(self) -> Slope:
        """That of the line, on the stretch of it that noise disturbs the least."""
        first, last = self.straight, self.stop - 1
        if self._line_length >= _LONG_STRETCH and self.noise[last] < 4 * self.noise[first] + CLEAN:
            first, last_bend = (first + last) // 2, 0.0
        elif last - first > 1:
            last_bend = 2 * self.noise[first + 2]
        else:
            last_bend = abs(np.diff(self.levels[first - 1 : first + 2], 2)[0])
        spans = self.step * np.arange(1, self.stop - first)
        best = int((self.noise[first + 1 : self.stop] / spans).argmin())
        fall = self.levels[first] - self.levels[first + 1 + best]
        doubt = _BENDS_TO_COME * last_bend * STEP / self.step + self.noise[first + 1 + best]
        return Slope(float(fall / spans[best]), float(doubt / spans[best]))

    @cached_property
    def limit(self) -> Slope:
        """What the slope tends to. With a factor of log d in the tail, it never gets there."""
        if self._line_length >= _LONG_STRETCH:
            return self.slope
        gains = np.diff(self._trend)
        with np.errstate(all="ignore"):
            # Aitken's rule is exact if the rest falls as a power of d, and twice it for 1 / log d.
            rest = gains[:-1] * gains[1:] / (gains[:-1] - gains[1:])
            limits = self._trend[1:3] + np.outer([1, 2], rest)
            doubts = np.nan_to_num(2 * np.abs(limits[:, 1] - limits[:, 0]), nan=math.inf)
        limit = Slope(float(limits[doubts.argmin(), 1]), float(doubts.min()))
        differs = abs(limit.value - self.slope.value) > limit.doubt + self.slope.doubt
        return limit if differs else self.slope

    def closer(self) -> Ladder:
        """The ladder with closer rungs, if this one fell steeply to where there are no digits."""
        good, rest = self.levels[self.start : self.stop], self.levels[self.stop :]
        has_digits = not len(rest) or -math.inf < rest[0] < _DEEPEST_LEVEL / 2
        is_gentle = len(good) > 1 and good[-2] - good[-1] < _STEEP_FALL
        if has_digits or is_gentle or self._line_length >= _SHORT_STRETCH:
            return self
        first = math.exp(self.logs[0])
        return Ladder(self._variable, self._side, self.origin, first, self.step / _CLOSER)

    def recentred(self) -> Ladder:
        """The ladder about a better origin, if noise or underflow cut this one short.

        A power of d - c has the slope s with 1/s = (1 - c/d) / index, so two slopes give c.
        """
        if self.is_light or self.slope.doubt < LEAST_INDEX_DOUBT:
            return self
        rungs = np.linspace(self.start, self.straight, 5).astype(int)[1:4]
        if len(set(rungs)) < len(rungs):
            return self
        spans, distances = np.diff(self.logs[rungs]), np.exp(self.logs[rungs])
        with np.errstate(all="ignore"):
            inverse_slopes = -spans / np.diff(self.levels[rungs])
            inverse_distances = -np.diff(1 / distances) / spans
            gradient = np.diff(inverse_slopes)[0] / np.diff(inverse_distances)[0]
            centre = gradient / (gradient * inverse_distances[1] - inverse_slopes[1])
        if not abs(centre) < distances[0]:
            return self
        first = max(math.exp(self.logs[0]) - centre, abs(centre))
        other = Ladder(self._variable, self._side, self.origin + centre, first, self.step)
        if other.is_light or other.slope.doubt > self.slope.doubt / 2:
            return self
        return other.recentred()
