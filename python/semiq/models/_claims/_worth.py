"""What a unit claim of age r is worth: U = exp(-α (L - r)) while its delay L exceeds r, then 0."""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.lazy import cached_property, with_latest
from semiq._basics.types import Array
from semiq._numerics.edges import geometric, merged, subdivide
from semiq._numerics.exponentials import expm1
from semiq._numerics.piecewise import ORDER, fit, gauss_legendre, gauss_nodes, legendre_at_nodes
from semiq.kernels._backend import active
from semiq.laws import Law
from semiq.models._claims._coarse import coarsened

_FEW_ATOMS = 24
_COARSE_KEPT = 6  # a fine and a rough law, for one point and for many, by two methods
_TURN = 5.0  # of exp(zU) over a panel, within which a polynomial matches it to 1e-12
_FASTEST = 1e10  # the largest |z| that the range of U is chosen for


class Worth:
    """The moments and the transform of U, at many ages at once."""

    def __init__(self, law: Law, discount: float):
        self.law, self.discount = law, discount
        self.rate = law._exponential_rate() if law._phase_type() is not None else None
        self.is_smooth = len(law._breakpoints()) == 0
        self._projections: dict[tuple[int, bytes], Array] = {}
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
        return float(self.law._tail_transform(np.array([self.discount]))[0])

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
        ladder = geometric(8 / pace.max(), 48 / pace.min(), 2)
        cuts = (ages[:, None] + ladder)[ladder < gaps[:, None]]
        delays, weights = self.law._rule(np.concatenate([ages, cuts]))
        last = np.searchsorted(ages, delays) - 1  # the last age that each delay exceeds
        delays, weights, last = delays[last >= 0], weights[last >= 0], last[last >= 0]
        waits = delays - ages[last]
        sums = np.array(
            [np.bincount(last, weights * np.exp(-p * waits), len(ages)) for p in pace], float
        )
        # Each age also sees the later ones' sums, further discounted: a scan by doubling.
        step = 1
        while step < len(ages):
            sums[:, :-step] += np.exp(-pace * (ages[step:] - ages[:-step])) * sums[:, step:]
            step *= 2
        return sums[:, where]

    def spread(self, t: float) -> float:
        """About the standard deviation of U among the claims outstanding at `t`."""
        end = min(self.old_age, t or math.inf)
        edges = np.append(0, geometric(end / 64, end, 4))
        ages, widths = (part.ravel() for part in gauss_nodes(edges[:-1], edges[1:]))
        mean, square = self.powers(np.array([1, 2]), ages) @ widths / (self.law._sf(ages) @ widths)
        return math.sqrt(max(square - mean**2, (self.discount * end / 100) ** 2 * (mean > 0.999)))

    def transform(self, z: Array, ages: Array) -> Array:
        """E exp(zU) - 1, of shape (z, ages)."""
        if self.discount == 0:
            return np.expm1(z)[:, None] * self.law._sf(ages)
        if self.rate is not None and ages.any():
            return self.transform(z, np.zeros(1)) * np.exp(-self.rate * ages)
        if self.law._is_discrete() and len(self.law._atoms()[0]) <= _FEW_ATOMS:
            total = np.zeros((len(z), len(ages)), z.dtype)
            for delay, probability in zip(*self.law._atoms(), strict=True):
                worth = np.exp(-self.discount * (delay - ages[ages < delay]))
                total[:, ages < delay] += probability * expm1(z[:, None] * worth)
            return total
        edges = self._wait_panels(float(np.abs(z).max()))
        moments, top = self._projection(edges, ages), np.exp(-self.discount * edges[:-1])
        width = -top * np.expm1(-self.discount * np.diff(edges))
        parts = np.array_split(z, min(1 + len(z) * len(top) // 4000, len(z)))
        # Real and imaginary parts go through one real product.
        series = (active().exponential_series(part, top - width / 2, width / 2) for part in parts)
        products = [moments.T @ terms.view(float) for terms in series]
        return np.hstack(products).view(z.dtype).T

    def work(self, z: float, ages: int) -> float:
        """About how many seconds `transform` takes for one z of this size."""
        if self.discount == 0:
            return 0.0
        if self.law._is_discrete() and len(self.law._atoms()[0]) <= _FEW_ATOMS:
            return 4e-8 * ages * len(self.law._atoms()[0])
        return len(self._wait_panels(z)) * (
            6e-7 + (3e-9 if self.is_smooth else 8e-9) * (1 if self.rate else ages)
        )

    @cached_property
    def reach(self) -> float:
        """The largest |z| at which `transform` is cheap and can be followed along the ages."""
        if self.discount == 0 or self.is_smooth:
            return _FASTEST
        return (1000 if len(self.law._breakpoints()) < 3 else 300) / -math.expm1(
            -self.discount * self.panels[-1]
        )

    @cached_property
    def _waits(self) -> Array:
        """Panels of the wait L - r on which its density is smooth whatever the age r is."""
        law, known = self.law, self.panels[[0, -1]]
        if self.is_smooth:
            known = fit(law._pdf, self.panels, area=1e-14, relative=1e-12, most=1000).edges
        allowed = np.minimum.accumulate(np.diff(known)[::-1])[::-1]
        edges = [0.0]
        while edges[-1] < min(known[-1], math.log(_FASTEST * 1e14) / self.discount):
            # The density of U has a singularity at 0, which a panel may come the nearer to the less
            # it holds: polynomials converge like tanh(α width / 4)ⁿ.
            weight = float(law._sf(np.array(edges[-1:]))[0]) * (1 + edges[-1] / self.old_age)
            if weight < 1e-15:
                break
            longest = 4 * math.atanh(min((1e-13 / weight) ** (1 / ORDER), 0.6)) / self.discount
            width = allowed[np.searchsorted(known, edges[-1], "right") - 1]
            edges.append(edges[-1] + min(max(width, edges[-1] / 500), longest))
        return np.array(edges)

    def _wait_panels(self, fastest: float) -> Array:
        """The transform is exact for any z if the density is smooth on each panel. If it is not,
        the panels must be narrow enough for exp(zU)."""
        if self.is_smooth:
            return self._waits
        fastest = 2 ** math.ceil(math.log2(min(max(fastest, 1), 4 * self.reach)))
        falls = -np.diff(np.exp(-self.discount * self._waits))
        return subdivide(self._waits, 1 + (1.3 * fastest * falls / _TURN).astype(int))

    def _projection(self, edges: Array, ages: Array) -> Array:
        """E[P_n(s); panel] as (panels · ORDER, ages), where s runs over [-1, 1] in step with U."""
        key = (len(edges), ages.tobytes())
        if (found := self._projections.get(key)) is None:
            project = self._project_density if self.is_smooth else self._project
            pieces = 1 + len(ages) * (len(edges) + len(self.law._atoms()[0])) // 50_000
            parts = np.array_split(ages, min(pieces, len(ages)))
            found = np.hstack([project(edges, part) for part in parts])
            held = sum(moments.size for moments in list(self._projections.values()))
            self._projections = {**(self._projections if held < 4e6 else {}), key: found}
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
