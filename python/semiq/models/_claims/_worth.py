"""What a unit claim of age r is worth: U = exp(-α (L - r)) while its delay L exceeds r, then 0.

With a negative discount α it is worth more than 1, and its moments may be infinite.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property, with_latest
from semiq._basics.types import Array
from semiq._numerics.edges import geometric, merged, subdivide
from semiq._numerics.exponentials import expm1
from semiq._numerics.piecewise import ORDER, gauss_nodes
from semiq.laws import Law
from semiq.models._claims._coarse import coarsened
from semiq.models._claims._waits import MOST_GROWTH, TOO_FAST, Waits
from semiq.models._engine.compound.sizes import Size

_FEW_ATOMS = 24
HEAVY_ATOM = 1 / _FEW_ATOMS
_A_SIZE_VALUE = 8e-8  # seconds
_OVERFLOW = 709  # the logarithm of the largest double
_COARSE_KEPT = 6  # a fine and a rough law, for one point and for many, by two methods
_MOST_BAND = 8192  # turns for each unit of log U, that a transform with no blur is tried with


class Worth:
    """The moments and the transform of U, at many ages at once."""

    def __init__(self, law: Law, discount: float):
        self.law, self.discount = law, discount
        self.rate = law._exponential_rate() if law._phase_type() is not None else None
        self._newest: dict[tuple[Size, bytes, int | None], Array] = {}
        self._coarse: dict[tuple[int, float | None], Worth] = {}

    @cached_property
    def breakpoints(self) -> Array:
        """The ages above 0 at which the marks are not smooth."""
        return self.law._breakpoints()

    @cached_property
    def atom_count(self) -> int:
        """How many of those are jumps."""
        return len(self.law._atoms()[0])

    @cached_property
    def is_measured(self) -> bool:
        """Whether some of those are light, as with a list of measurements."""
        values, probs = self.law._atoms()
        return bool(self.atom_count and (probs[values > 0] < HEAVY_ATOM).any())

    @cached_property
    def undiscounted(self) -> Worth:
        return Worth(self.law, 0.0) if self.discount else self

    def coarsened(self, bins: int, t: float) -> Worth:
        if self.atom_count <= 2 * bins:
            return self
        if (found := self._coarse.get((bins, t))) is None:
            found = Worth(coarsened(self.law, bins, t), self.discount)
            self._coarse = with_latest(self._coarse, (bins, t), found, _COARSE_KEPT)
        return found

    def span(self, t: float) -> float:
        """How long a claim is outstanding on average, as far as that counts by time `t`."""
        if t < math.inf:
            return float(self.law.limited_mean(t))
        return self.law.mean() if self.law.mean() < math.inf else self.area

    @cached_property
    def area(self) -> float:
        """The integral of E U over all ages."""
        if self.discount == 0:
            return self.law.mean()
        if self.discount < 0:
            return float(self.area_beyond(np.zeros(1))[0]) if self.has_moment(1) else math.inf
        return float(self.law._tail_transform(np.array([self.discount]))[0])

    def area_beyond(self, ages: Array, order: int = 1) -> Array:
        """A bound on the integral of E Uⁿ beyond each age, which is `area` at 0 for n = 1."""
        waiting = self.law._stop_loss(ages)
        if self.discount >= 0:
            return (
                np.minimum(waiting, self.law._sf(ages) / self.discount)
                if self.discount
                else waiting
            )
        gain = self.powers(np.array([order]), ages)[0] - self.law._sf(ages)
        return np.maximum(gain / (-self.discount * order), waiting)

    def has_moment(self, order: int) -> bool:
        """Whether E Uⁿ is finite."""
        return self.discount >= 0 or -self.discount * order < self.law._growth_limit()

    def beyond_doubles(self, t: float) -> float:
        """How long a claim is on average worth more than is followed, as far as counts by `t`."""
        if self.discount >= 0:
            return 0.0
        wait = np.array([MOST_GROWTH / -self.discount])
        return float(min(self.law._stop_loss(wait)[0], min(t, 1e300) * self.law._sf(wait)[0]))

    @cached_property
    def old_age(self) -> float:
        """By this age all but a hundredth of the claims are paid."""
        return float(self.law.isf(0.01 * self.law.sf(0)))

    @cached_property
    def panels(self) -> Array:
        """Edges from 0 that a fit in the age can start from without missing a peak."""
        law = self.law
        if law._is_discrete():
            return merged(np.zeros(1), law._breakpoints())
        tails = law.sf(0) * np.array([1 - 1e-13, 0.999, 0.5, 1e-3, 1e-8, 1e-17])
        points = np.minimum(law.isf(tails), 1e290)
        points = points[points > points[2] / 20]
        reach = np.unique(np.log(points))
        graded = np.exp(subdivide(reach, np.ceil(np.diff(reach) / np.log(4)).astype(int)))
        return merged(np.zeros(1), law._breakpoints(), graded)

    def outstanding(self, ages: Array) -> Array:
        """P(L > age)."""
        return self.law._sf(ages)

    def powers(self, orders: Array, ages: Array) -> Array:
        """E[Uⁿ] for n ≥ 1, of shape (orders, ages)."""
        pace = self.discount * orders[:, None]
        if self.rate is not None:
            return self.rate / (self.rate + pace) * np.exp(-self.rate * ages)
        if self.discount == 0:
            return np.tile(self.outstanding(ages), (len(orders), 1))
        ages, where = np.unique(ages, return_inverse=True)
        gaps = np.diff(ages, append=np.inf)
        if self.discount > 0:
            ladder = geometric(8 / pace.max(), 48 / pace.min(), 2)
        else:
            ladder = np.arange(0, self._end_of_growth(float(-pace.min())), 8 / -pace.min())[1:]
        cuts = (ages[:, None] + ladder)[ladder < gaps[:, None]]
        delays, weights = self.law._rule(np.concatenate([ages, cuts]))
        last = np.searchsorted(ages, delays) - 1  # the last age that each delay exceeds
        delays, weights, last = delays[last >= 0], weights[last >= 0], last[last >= 0]
        waits = delays - ages[last]
        sums = np.array(
            [
                np.bincount(last, weights * np.exp(np.minimum(-p * waits, _OVERFLOW)), len(ages))
                for p in pace
            ],
            float,
        )
        # Each age also sees the later ones' sums, further discounted: a scan by doubling.
        step = 1
        while step < len(ages):
            logs = np.minimum(-pace * (ages[step:] - ages[:-step]), _OVERFLOW)
            sums[:, :-step] += np.exp(logs) * sums[:, step:]
            step *= 2
        return sums[:, where]

    def _end_of_growth(self, pace: float) -> float:
        """The longest delay that adds to E exp(pace · L)."""
        delays, weights = self.law._rule()
        logs, end = np.log(weights) + pace * delays, float(delays.max())
        is_cut = (
            end < self.law._support()[1] * (1 - 1e-2) and logs[delays.argmax()] > logs.max() - 25
        )
        if is_cut or pace * delays[logs > logs.max() - 40].max() > _OVERFLOW:
            raise ModelError(
                f"with the discount {self.discount:g} and the delay {self.law!r}, a moment is too "
                "nearly infinite to be computed; use a discount nearer to 0, or ask for quantiles"
            )
        return min(end, _OVERFLOW / pace)

    def among_outstanding(self, t: float) -> tuple[float, float]:
        """About the mean and the standard deviation of U among the claims outstanding at `t`."""
        if self.discount < 0:  # its moments may be infinite, but the inverse's serve as well
            mean, spread = Worth(self.law, -self.discount).among_outstanding(t)
            return 1 / mean, spread
        end = min(self.old_age, t or math.inf)
        edges = np.append(0, geometric(end / 64, end, 4))
        ages, widths = (part.ravel() for part in gauss_nodes(edges[:-1], edges[1:]))
        mean, square = self.powers(np.array([1, 2]), ages) @ widths / (self.law._sf(ages) @ widths)
        least = (self.discount * end / 100) ** 2 * (mean > 0.999)
        return float(mean), math.sqrt(max(square - mean**2, least))

    def transform(self, z: Array, ages: Array) -> Array:
        """E exp(zU) - 1, of shape (z, ages)."""
        if self.discount == 0:
            return np.expm1(z)[:, None] * self.outstanding(ages)
        if self.rate is not None and ages.any():
            return self.transform(z, np.zeros(1)) * np.exp(-self.rate * ages)
        if self._has_few_atoms:
            return self._over_atoms(expm1, z, ages)
        return self._waits.of_exponential(z, ages)

    def transform_of(self, size: Size, z: Array, ages: Array, sharpness: int | None) -> Array:
        """E exp(zXU) - 1 for a size X, of shape (z, ages). With a blur, z must be imaginary."""
        blurred = size.blurred(sharpness) if sharpness else None
        function = (lambda w: blurred(w.imag)) if blurred else size.transform
        if self.discount == 0:
            return function(z)[:, None] * self.outstanding(ages)
        if self.rate is not None and ages.any():
            key = (size, z.tobytes(), sharpness)  # a fit along the ages asks for it again
            if (newest := self._newest.get(key)) is None:
                newest = self.transform_of(size, z, np.zeros(1), sharpness)
                self._newest = with_latest(self._newest, key, newest, _COARSE_KEPT)
            return newest * np.exp(-self.rate * ages)
        if self._has_few_atoms:
            return self._over_atoms(function, z, ages)
        if blurred:
            edges = self._waits.for_band(blurred.band)
            return self._waits.expected(function, z, ages, edges, blurred.highest)
        values, probs = size.law._atoms()
        if size.law._is_discrete() and len(values) <= _FEW_ATOMS:
            terms = zip(values, probs, strict=True)
            return np.asarray(sum(p * self.transform(z * x, ages) for x, p in terms))
        band, rough = 4, self._waits.expected(function, z, np.zeros(1), self._waits.for_band(4))
        while (band := 2 * band) <= _MOST_BAND:
            edges = self._waits.for_band(band)
            fine = self._waits.expected(function, z, np.zeros(1), edges)
            is_finer = len(edges) > len(self._waits.for_band(band / 2)) or band == _MOST_BAND
            if is_finer and (np.abs(fine - rough) <= 1e-12 * (1 + np.abs(fine))).all():
                return self._waits.expected(function, z, ages, edges)
            rough = fine
        raise ModelError(TOO_FAST)

    @cached_property
    def _has_few_atoms(self) -> bool:
        return self.law._is_discrete() and len(self.law._atoms()[0]) <= _FEW_ATOMS

    def _over_atoms(self, function: Callable[[Array], Array], z: Array, ages: Array) -> Array:
        """E[function(zU); outstanding]."""
        total = np.zeros((len(z), len(ages)), z.dtype)
        for delay, probability in zip(*self.law._atoms(), strict=True):
            if len(young := np.flatnonzero(ages < delay)):
                logs = np.minimum(-self.discount * (delay - ages[young]), MOST_GROWTH)
                total[:, young] += probability * function(z[:, None] * np.exp(logs))
        return total

    def work_of(self, size: Size, ages: int, sharpness: int) -> float:
        """About how many seconds `transform_of` takes for one z."""
        if self.discount == 0:
            return _A_SIZE_VALUE
        if self._has_few_atoms:
            return _A_SIZE_VALUE * ages * len(self.law._atoms()[0])
        nodes = ORDER * len(self._waits.for_band(size.blurred(sharpness).band))
        return nodes * (_A_SIZE_VALUE + 2e-10 * (1 if self.rate else ages))

    def work(self, z: float, ages: int) -> float:
        """About how many seconds `transform` takes for one z of this size."""
        if self.discount == 0:
            return 0.0
        if self._has_few_atoms:
            return 4e-8 * ages * len(self.law._atoms()[0])
        return len(self._waits.for_modulus(z)) * (
            6e-7 + (3e-9 if self._waits.is_smooth else 8e-9) * (1 if self.rate else ages)
        )

    @property
    def reach(self) -> float:
        """The largest |z| at which `transform` is cheap and can be followed along the ages."""
        return self._waits.reach

    @cached_property
    def _waits(self) -> Waits:
        return Waits(self.law, self.discount, self.panels, self.old_age)
