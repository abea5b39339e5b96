"""The ends of a law: how far its density must be tabulated, and the power that it follows beyond.

The distance d and the levels are those of `_ladder`.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.piecewise import ORDER, gauss_nodes
from semiq.laws._base import expm1_ratio
from semiq.laws._ladder import CLEAN, LEAST_INDEX_DOUBT, RARE, Ladder
from semiq.laws._scipy_variable import Variable

LEAST_DENSITY = 1e-290  # clear of the subnormal numbers
_NEAREST_CUT = 1e-10  # of an end; the rounding of z spoils a singular density nearer to it
_UNSEEN = math.log(1e-17)  # a level that adds nothing to a probability of 1
_FEWEST_FAR_PANELS = 128  # resolve zⁿ f(z) in an exponential tail up to the highest order


class End:
    """One end of a variable's range. `edges` lead to it, and the last of them is the `cut`.

    Beyond the cut lies the probability `mass`, and beyond any z there, mass · (d / d_cut)^power.
    """

    def __init__(self, variable: Variable, side: int):
        self._variable = variable
        marks, end = variable.landmarks, variable.high if side > 0 else variable.low
        centre = float(marks[len(marks) // 2])
        if end == math.inf:
            first = max(centre, float(np.diff(marks).min()))
            ladder = Ladder(variable, side, 0.0, first).closer().recentred()
        else:
            ladder = Ladder(variable, side, end, abs(end - centre) / 2)
        self._ladder, self._origin, self._direction = ladder, ladder.origin, ladder.direction
        self._cut_rung, self._last_rung = self._rungs()
        self.edges = ladder.origin + ladder.direction * np.exp(ladder.logs[: self._cut_rung + 1])
        self.cut = float(self.edges[-1])
        self._distance = abs(self.cut - ladder.origin)
        self.mass, self._power = self._power_law()
        if not self.mass and end < math.inf:
            self.edges, self.cut = np.append(self.edges, end), end

    def _rungs(self) -> tuple[int, int]:
        """The rung at which the table stops, and the last at which the density is used."""
        ladder = self._ladder
        levels, logs = ladder.levels, ladder.logs[: len(ladder.levels)]
        shows = np.minimum(levels, levels - logs) > math.log(LEAST_DENSITY)
        faded = min(int(np.flatnonzero(shows).max(initial=-1)) + 1, len(levels) - 1)
        if ladder.is_light:
            cut, last = faded, ladder.stop - 1
        else:  # a peak could hide between the rungs, so all that can matter is tabulated
            matters = (levels > _UNSEEN) & (ladder.noise < CLEAN)
            matters &= np.exp(logs) > _NEAREST_CUT * abs(ladder.origin)
            last = max(ladder.straight, int(np.flatnonzero(matters[: ladder.stop]).max(initial=0)))
            cut = min(faded, last)
        return cut, last if self._variable.has_density and ladder.is_infinite else min(cut, last)

    def _log_mass(self, rung: int, slope: float) -> float:
        """Of all beyond a rung, if the levels go on at this slope."""
        if slope <= LEAST_INDEX_DOUBT:
            return math.inf
        return self._ladder.levels[rung] - (math.log(slope) if self._variable.has_density else 0)

    def _power_law(self) -> tuple[float, float]:
        ladder, cut = self._ladder, self._cut_rung
        if ladder.is_light and not ladder.start < cut < ladder.stop:
            return 0.0, 1.0
        if ladder.is_light or cut < ladder.straight:
            slope = float(ladder.levels[cut - 1] - ladder.levels[cut]) / ladder.step
        else:
            slope = ladder.slope.value
        log_mass = self._log_mass(cut, slope)
        if cut < self._last_rung and self.has_moment(1):  # keep the mean of what lies beyond
            log_mass, log_excess = (self.log_moment(n, -self.cut)[0] for n in (0, 1))
            slope = 1 + math.exp(math.log(self._distance) + log_mass - log_excess)
        power = -slope if ladder.is_infinite else slope
        rounding = math.log(self._distance) - ladder.logs[cut]
        return math.exp(log_mass + power * rounding), power

    def has_moment(self, n: int) -> bool:
        """Whether the moment is finite. One too near the tail index to tell is not."""
        if not self._ladder.is_infinite or self._ladder.is_light or n == 0:
            return True
        index, doubt = self._ladder.limit
        return n < index - max(doubt, LEAST_INDEX_DOUBT)

    @property
    def last_digits(self) -> float:
        """Where a light tail's error passes `USELESS` before the table ends, or else infinity."""
        ladder, last = self._ladder, self._ladder.stop - 1
        stops_early = ladder.is_infinite and ladder.is_light and 0 <= last <= self._cut_rung
        if stops_early and ladder.levels[last] < RARE:
            return self._origin + math.exp(ladder.logs[last])
        return math.inf

    def _stretch(self, z: Array) -> Array:
        """log(d / d_cut), kept finite."""
        distance = np.clip(self._direction * (z - self._origin), 5e-324, 1e308)
        return np.log(distance) - math.log(self._distance)

    def beyond(self, z: Array) -> Array:
        """The probability between z and the end."""
        if not self.mass:
            return np.zeros(len(z))
        inside = self._direction * (z - self._origin) > 0
        return np.exp(math.log(self.mass) + self._power * self._stretch(z)) * inside

    def density(self, z: Array) -> Array:
        return self.beyond(z) * abs(self._power) / np.abs(z - self._origin).clip(LEAST_DENSITY)

    def quantile(self, beyond: Array) -> Array:
        """The inverse of `beyond`, for probabilities above 0."""
        with np.errstate(over="ignore"):
            stretch = np.exp((np.log(beyond) - math.log(self.mass)) / self._power)
            return self._origin + self._direction * self._distance * stretch

    def area_beyond(self, z: Array) -> Array:
        """The integral of `beyond` from z to the end."""
        if not self.has_moment(1):
            return np.full(len(z), math.inf)
        if not self.mass:
            return np.zeros(len(z))
        gain, inside = self._power + 1, self._direction * (z - self._origin) > 0
        log_area = math.log(self.mass) + math.log(self._distance / abs(gain))
        return np.exp(log_area + gain * self._stretch(z)) * inside

    def area_before(self, z: Array) -> Array:
        """The integral of `beyond` from the cut to z."""
        if not self.mass:
            return np.zeros(len(z))
        stretch = self._stretch(z)
        share = np.abs(stretch) * expm1_ratio(-(self._power + 1) * stretch)
        return self.mass * self._distance * share

    @cached_property
    def _far_rule(self) -> tuple[Array, Array]:
        """Nodes and the logarithms of their weights, where the density is too small to tabulate."""
        count = self._last_rung - self._cut_rung
        if count <= 0:
            return np.empty(0), np.empty(0)
        # The steeper the tail, the fewer the rungs, and the narrower the peak of zⁿ f(z).
        first, last = self._ladder.logs[[self._cut_rung, self._last_rung]]
        edges = np.linspace(first, last, 1 + max(count, _FEWEST_FAR_PANELS))
        logs, weights = (part.ravel() for part in gauss_nodes(edges[:-1], edges[1:]))
        z = self._origin + np.exp(logs)
        log_weights = self._variable.logpdf(z) + logs + np.log(weights)
        return z[np.isfinite(log_weights)], log_weights[np.isfinite(log_weights)]

    def log_moment(self, n: int, shift: float) -> tuple[float, float]:
        """The logarithms of a finite E[(Z + shift)ⁿ; Z beyond the cut] and of its error."""
        if not self._ladder.is_infinite:
            if not self.mass:
                return -math.inf, -math.inf
            mean_distance = self._distance * self._power / (self._power + 1)
            position = abs(self._origin + shift + self._direction * mean_distance)
            return math.log(self.mass) + float(special.xlogy(n, position)), -math.inf
        z, log_weights = self._far_rule
        terms = log_weights + n * np.log(z + shift)
        total = log_sum(terms)
        if self._ladder.is_light:
            return total, log_sum(terms[-ORDER:])
        rest, doubt = self._log_power_moment(n, shift)
        return float(np.logaddexp(total, rest)), rest + math.log(doubt)

    def _log_power_moment(self, n: int, shift: float) -> tuple[float, float]:
        """The same beyond the last rung, with its relative error.

        There the excess Y has a Lomax law: E Yᵏ = k! dᵏ / ((a - 1) ... (a - k)) for the slope a.
        """
        ladder, log_distance = self._ladder, self._ladder.logs[self._last_rung]
        slope = ladder.slope.value if ladder.slope.value > n else ladder.limit.value
        doubt = max(ladder.slope.doubt, abs(ladder.limit.value - ladder.slope.value))
        k = np.arange(n + 1)
        factors = np.log((n + 1 - k[1:]) / (slope - k[1:])) + log_distance
        start = abs(self._origin + shift + math.exp(log_distance))
        terms = np.append(0, np.cumsum(factors)) + special.xlogy(n - k, start)
        error = doubt / (slope - n) + ladder.noise[self._last_rung]
        return self._log_mass(self._last_rung, slope) + log_sum(terms), error


def log_sum(logs: Array) -> float:
    """log Σ exp(logs). SciPy's `logsumexp` costs ten times as much, and refuses an empty array."""
    top = float(logs.max(initial=-math.inf))
    return top + math.log(np.exp(logs - top).sum()) if math.isfinite(top) else top
