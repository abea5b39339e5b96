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
from semiq._basics.vectorised import chunks
from semiq._numerics.blur import TURN
from semiq._numerics.edges import geometric, merged, subdivide
from semiq._numerics.exponentials import expm1
from semiq._numerics.piecewise import (
    ORDER,
    analysis,
    fit,
    gauss_legendre,
    gauss_nodes,
    legendre_at_nodes,
)
from semiq.kernels._backend import active
from semiq.laws import Law
from semiq.models._claims._coarse import coarsened
from semiq.models._engine.compound.sizes import Size

_FEW_ATOMS = 24
_MOST_PARTS = 4000  # of a panel of the wait; only a negative discount asks for more
_A_SIZE_VALUE = 8e-8  # seconds
_OVERFLOW = 709  # the logarithm of the largest double
_COARSE_KEPT = 6  # a fine and a rough law, for one point and for many, by two methods
_TURN = 5.0  # of exp(zU) over a panel, within which a polynomial matches it to 1e-12
_FASTEST = 1e10  # the largest |z| that the range of U is chosen for
_MOST_GROWTH = 200  # the logarithm of the largest U that is followed
_SMALLEST_PANEL = 1e-11  # the probability of waits on which a size's transform need not be followed
_MOST_BAND = 8192  # turns for each unit of log U, that a transform with no blur is tried with


class Worth:
    """The moments and the transform of U, at many ages at once."""

    def __init__(self, law: Law, discount: float):
        self.law, self.discount = law, discount
        self.rate = law._exponential_rate() if law._phase_type() is not None else None
        self.is_smooth = len(law._breakpoints()) == 0
        self._projections: dict[tuple[bytes, bytes], Array] = {}
        self._newest: dict[tuple[Size, bytes, int | None], Array] = {}
        self._by_band: dict[float, Array] = {}
        self._coarse: dict[tuple[int, float | None], Worth] = {}

    @cached_property
    def undiscounted(self) -> Worth:
        return Worth(self.law, 0.0) if self.discount else self

    def coarsened(self, bins: int, t: float) -> Worth:
        if len(self.law._atoms()[0]) <= 2 * bins:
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
        wait = np.array([_MOST_GROWTH / -self.discount])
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

    def powers(self, orders: Array, ages: Array) -> Array:
        """E[Uⁿ] for n ≥ 1, of shape (orders, ages)."""
        pace = self.discount * orders[:, None]
        if self.rate is not None:
            return self.rate / (self.rate + pace) * np.exp(-self.rate * ages)
        if self.discount == 0:
            return np.tile(self.law._sf(ages), (len(orders), 1))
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
            return np.expm1(z)[:, None] * self.law._sf(ages)
        if self.rate is not None and ages.any():
            return self.transform(z, np.zeros(1)) * np.exp(-self.rate * ages)
        if self._has_few_atoms:
            return self._over_atoms(expm1, z, ages)
        edges = self._wait_panels(float(np.abs(z).max()))
        moments, top = self._projection(edges, ages), np.exp(-self.discount * edges[:-1])
        width = -top * np.expm1(-self.discount * np.diff(edges))
        parts = np.array_split(z, min(1 + len(z) * len(top) // 4000, len(z)))
        # Real and imaginary parts go through one real product.
        series = (active().exponential_series(part, top - width / 2, width / 2) for part in parts)
        products = [moments.T @ terms.view(float) for terms in series]
        return np.hstack(products).view(z.dtype).T

    def transform_of(self, size: Size, z: Array, ages: Array, sharpness: int | None) -> Array:
        """E exp(zXU) - 1 for a size X, of shape (z, ages). With a blur, z must be imaginary."""
        blurred = size.blurred(sharpness) if sharpness else None
        function = (lambda w: blurred(w.imag)) if blurred else size.transform
        if self.discount == 0:
            return function(z)[:, None] * self.law._sf(ages)
        if self.rate is not None and ages.any():
            key = (size, z.tobytes(), sharpness)  # a fit along the ages asks for it again
            if (newest := self._newest.get(key)) is None:
                newest = self.transform_of(size, z, np.zeros(1), sharpness)
                self._newest = with_latest(self._newest, key, newest, _COARSE_KEPT)
            return newest * np.exp(-self.rate * ages)
        if self._has_few_atoms:
            return self._over_atoms(function, z, ages)
        if blurred:
            edges = self._panels_for(blurred.band)
            return self._over_waits(function, z, ages, edges, blurred.highest)
        values, probs = size.law._atoms()
        if size.law._is_discrete() and len(values) <= _FEW_ATOMS:
            terms = zip(values, probs, strict=True)
            return np.asarray(sum(p * self.transform(z * x, ages) for x, p in terms))
        band, rough = 4, self._over_waits(function, z, np.zeros(1), self._panels_for(4))
        while (band := 2 * band) <= _MOST_BAND:
            edges = self._panels_for(band)
            fine = self._over_waits(function, z, np.zeros(1), edges)
            is_finer = len(edges) > len(self._panels_for(band / 2)) or band == _MOST_BAND
            if is_finer and (np.abs(fine - rough) <= 1e-12 * (1 + np.abs(fine))).all():
                return self._over_waits(function, z, ages, edges)
            rough = fine
        raise ModelError(
            "the transform turns too fast with the discount at this s; use a smaller one"
        )

    @cached_property
    def _has_few_atoms(self) -> bool:
        return self.law._is_discrete() and len(self.law._atoms()[0]) <= _FEW_ATOMS

    def _over_atoms(self, function: Callable[[Array], Array], z: Array, ages: Array) -> Array:
        """E[function(zU); outstanding]."""
        total = np.zeros((len(z), len(ages)), z.dtype)
        for delay, probability in zip(*self.law._atoms(), strict=True):
            if len(young := np.flatnonzero(ages < delay)):
                logs = np.minimum(-self.discount * (delay - ages[young]), _MOST_GROWTH)
                total[:, young] += probability * function(z[:, None] * np.exp(logs))
        return total

    def _over_waits(
        self,
        function: Callable[[Array], Array],
        z: Array,
        ages: Array,
        edges: Array,
        highest: float = math.inf,
    ) -> Array:
        """The same, from the function's polynomials in U on these panels of the wait. It is
        constant beyond the modulus `highest`."""
        falls = np.expm1(-self.discount * np.diff(edges))[:, None]
        worths = np.exp(-self.discount * edges[:-1, None]) * (1 + falls * gauss_legendre()[0][::-1])
        moments, parts = self._projection(edges, ages), []
        masses = moments[::ORDER]
        for part in chunks(z, max(worths.size, 2**14)):
            is_constant = worths[:, 0] * np.abs(part).min() > highest
            first, stop = int(is_constant.argmin()), len(worths) - int(is_constant[::-1].argmin())
            values = function(worths[first:stop, :, None] * part).view(float)
            series = (analysis(ORDER).T @ values).reshape(-1, values.shape[-1])
            own = (moments[first * ORDER : stop * ORDER].T @ series).view(z.dtype)
            if stop - first < len(worths):
                others = masses[:first].sum(axis=0) + masses[stop:].sum(axis=0)
                own += others[:, None] * function(np.array([2j * highest]))
            parts.append(own)
        return np.hstack(parts).T

    def _panels_for(self, band: float) -> Array:
        """Of the wait, for a function that turns at most so fast in log U."""
        if (found := self._by_band.get(band)) is None:
            waits = self._waits
            weights = np.maximum(self.law._sf(waits[:-1]) * (1 + waits[:-1] / self.old_age), 1e-300)
            turns = TURN * np.maximum(weights, _SMALLEST_PANEL) ** (-1 / ORDER)
            parts = band * abs(self.discount) * np.diff(waits) / turns * (weights > _SMALLEST_PANEL)
            found = subdivide(waits, 1 + parts.astype(int))
            self._by_band = with_latest(self._by_band, band, found, _COARSE_KEPT)
        return found

    def work_of(self, size: Size, ages: int, sharpness: int) -> float:
        """About how many seconds `transform_of` takes for one z."""
        if self.discount == 0:
            return _A_SIZE_VALUE
        if self._has_few_atoms:
            return _A_SIZE_VALUE * ages * len(self.law._atoms()[0])
        nodes = ORDER * len(self._panels_for(size.blurred(sharpness).band))
        return nodes * (_A_SIZE_VALUE + 2e-10 * (1 if self.rate else ages))

    def work(self, z: float, ages: int) -> float:
        """About how many seconds `transform` takes for one z of this size."""
        if self.discount == 0:
            return 0.0
        if self._has_few_atoms:
            return 4e-8 * ages * len(self.law._atoms()[0])
        return len(self._wait_panels(z)) * (
            6e-7 + (3e-9 if self.is_smooth else 8e-9) * (1 if self.rate else ages)
        )

    @cached_property
    def reach(self) -> float:
        """The largest |z| at which `transform` is cheap and can be followed along the ages."""
        if self.discount == 0 or self.is_smooth:
            return _FASTEST
        return (1000 if len(self.law._breakpoints()) < 3 else 300) / abs(
            math.expm1(min(-self.discount * self.panels[-1], _MOST_GROWTH))
        )

    @cached_property
    def _waits(self) -> Array:
        """Panels of the wait L - r on which its density is smooth whatever the age r is."""
        law, known = self.law, self.panels[[0, -1]]
        if self.is_smooth:
            known = fit(law._pdf, self.panels, area=1e-14, relative=1e-12, most=1000).edges
        allowed = np.minimum.accumulate(np.diff(known)[::-1])[::-1]
        edges, pace = [0.0], abs(self.discount)
        end = (math.log(_FASTEST * 1e14) if self.discount > 0 else _MOST_GROWTH) / pace
        while edges[-1] < min(known[-1], end):
            # The density of U has a singularity at 0, which a panel may come the nearer to the less
            # it holds: polynomials converge like tanh(α width / 4)ⁿ.
            weight = float(law._sf(np.array(edges[-1:]))[0]) * (1 + edges[-1] / self.old_age)
            if weight < 1e-15:
                break
            longest = 4 * math.atanh(min((1e-13 / weight) ** (1 / ORDER), 0.6)) / pace
            width = allowed[np.searchsorted(known, edges[-1], "right") - 1]
            edges.append(edges[-1] + min(max(width, edges[-1] / 500), longest))
        return np.array(edges)

    def _wait_panels(self, fastest: float) -> Array:
        """The transform is exact for any z if the density is smooth on each panel. If it is not,
        the panels must be narrow enough for exp(zU)."""
        if self.is_smooth:
            return self._waits
        fastest = 2 ** math.ceil(math.log2(min(max(fastest, 1), 4 * self.reach)))
        falls = np.abs(np.diff(np.exp(-self.discount * self._waits)))
        parts = np.minimum(1.3 * fastest * falls / _TURN, _MOST_PARTS)
        return subdivide(self._waits, 1 + parts.astype(int))

    def _projection(self, edges: Array, ages: Array) -> Array:
        """E[P_n(s); panel] as (panels · ORDER, ages), where s runs over [-1, 1] in step with U."""
        key = (edges.tobytes(), ages.tobytes())
        if (found := self._projections.get(key)) is None:
            project = self._project_density if self.is_smooth else self._project
            pieces = 1 + len(ages) * (len(edges) + len(self.law._atoms()[0])) // 50_000
            parts = np.array_split(ages, min(pieces, len(ages)))
            found = np.hstack([project(edges, part) for part in parts])
            held = sum(moments.size for moments in list(self._projections.values()))
            self._projections = {**(self._projections if held < 1e7 else {}), key: found}
        return found

    def _pdf(self, delays: Array) -> Array:
        """From its polynomials, which are several times as quick as most laws' own formulas."""
        density = self.law._density
        values = density(delays.ravel()).reshape(delays.shape)
        return np.where((delays < density.edges[0]) | (delays > density.edges[-1]), 0.0, values)

    def _project_density(self, edges: Array, ages: Array) -> Array:
        nodes, weights = gauss_legendre()
        falls = -np.expm1(-self.discount * np.diff(edges))[:, None]
        waits = edges[:-1, None] - np.log1p(-falls * nodes) / self.discount
        widths = weights * falls / (1 - falls * nodes) / self.discount
        density = self._pdf(waits[..., None] + ages)
        basis = legendre_at_nodes(ORDER, ORDER)[::-1].T
        return (basis @ (widths[..., None] * density)).reshape(-1, len(ages))

    def _project(self, edges: Array, ages: Array) -> Array:
        """The same for a law with atoms or kinks, which cut each panel at its own places."""
        values, probs = self.law._atoms()
        age, atom = np.nonzero(values > ages[:, None])
        waits, masses = (values[atom] - ages[age])[:, None], probs[atom, None]
        moments = self._gather(edges, age, waits, masses, len(ages))
        if self.law._is_discrete():
            return moments
        own = (self.law._density.edges - ages[:, None]).clip(0, edges[-1])
        cuts = np.sort(np.hstack([np.tile(edges, (len(ages), 1)), own]))
        whole = np.isin(cuts[:, :-1], edges) & np.isin(cuts[:, 1:], edges)
        age, k = np.nonzero(~whole & (np.diff(cuts) > 0))
        waits, widths = gauss_nodes(cuts[age, k], cuts[age, k + 1])
        masses = widths * self._pdf(waits + ages[age, None])
        uncut = self._project_density(edges, ages).reshape(-1, ORDER, len(ages))
        uncut[np.searchsorted(edges, cuts[age, k], "right") - 1, :, age] = 0
        return (
            moments
            + uncut.reshape(moments.shape)
            + self._gather(edges, age, waits, masses, len(ages))
        )

    def _gather(self, edges: Array, age: Array, waits: Array, masses: Array, count: int) -> Array:
        """Add up rows of point masses, each of which lies within one panel."""
        panel = np.searchsorted(edges, waits[:, waits.shape[1] // 2]).clip(1, len(edges) - 1) - 1
        falls = np.expm1(-self.discount * np.diff(edges))[panel, None]
        s = 1 - 2 * (np.expm1(-self.discount * (waits - edges[panel, None])) / falls).clip(0, 1)
        moments = active().legendre_moments(
            s, masses, panel * count + age, (len(edges) - 1) * count, ORDER
        )
        return moments.reshape(-1, count, ORDER).swapaxes(1, 2).reshape(-1, count)
