"""What a unit claim of age r is worth: U = exp(-α (L - r)) while its delay L exceeds r, then 0."""

from __future__ import annotations

import math
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from semiq._piecewise import ORDER, fit, gauss_legendre, gauss_nodes, geometric, merged, subdivide
from semiq._types import Array
from semiq.laws import Law
from semiq.laws._gamma import exponential_rate

_FEW_ATOMS = 24
_TURN = 5.0  # of exp(zU) over a panel, within which a polynomial matches it to 1e-12
_FASTEST = 1e10  # the largest |z| that the range of U is chosen for


class Worth:
    """The moments and the transform of U, at many ages at once."""

    def __init__(self, law: Law, discount: float):
        self.law, self.discount = law, discount
        self.rate = exponential_rate(law) if law._phase_type() is not None else None
        self.is_smooth = len(law._breakpoints()) == 0
        self._projections: dict[tuple[int, bytes], tuple[Array, Array]] = {}

    def span(self, t: float | None) -> float:
        """How long a claim is outstanding on average, as far as that counts by time `t`."""
        if t is not None:
            return float(self.law.limited_mean(t))
        return self.law.mean() if self.law.mean() < math.inf else self.area

    @cached_property
    def area(self) -> float:
        """The integral of E U over all ages."""
        if self.discount == 0:
            return self.law.mean()
        return float(self.law._tail_transform(np.array([self.discount]))[0])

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
        sums = np.array([np.bincount(last, weights * np.exp(-p * waits), len(ages)) for p in pace])
        # Each age also sees the later ones' sums, further discounted: a scan by doubling.
        step = 1
        while step < len(ages):
            sums[:, :-step] += np.exp(-pace * (ages[step:] - ages[:-step])) * sums[:, step:]
            step *= 2
        return sums[:, where]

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
                total[:, ages < delay] += probability * np.expm1(z[:, None] * worth)
            return total
        edges, moments = self._projection(float(np.abs(z).max()), ages)
        top = np.exp(-self.discount * edges[:-1])
        weights = _panel_transforms(z, top, -top * np.expm1(-self.discount * np.diff(edges)))
        if np.iscomplexobj(weights):
            return weights.real @ moments + 1j * (weights.imag @ moments)
        return weights @ moments

    @cached_property
    def reach(self) -> float:
        """The largest |z| at which `transform` is cheap and can be followed along the ages."""
        if self.discount == 0 or self.is_smooth:
            return _FASTEST
        return 1000 / -math.expm1(-self.discount * self.panels[-1])

    @cached_property
    def _waits(self) -> Array:
        """Panels of the wait L - r on which its density is smooth whatever the age r is."""
        law, longest = self.law, 0.5 / self.discount
        end = min(self.panels[-1], math.log(_FASTEST * 1e14) / self.discount)
        known = self.panels[[0, -1]]
        if self.is_smooth:
            known = fit(law._pdf, self.panels, area=1e-14, relative=1e-12, most=1000).edges
        allowed = np.minimum.accumulate(np.diff(known)[::-1])[::-1]
        edges = [0.0]
        while edges[-1] < end:
            width = allowed[np.searchsorted(known, edges[-1], "right") - 1]
            edges.append(edges[-1] + min(max(width, edges[-1] / 500), longest))
        return np.array(edges)

    def _projection(self, fastest: float, ages: Array) -> tuple[Array, Array]:
        """Panels of the wait, and E[P_n(s); panel] of shape (panels · ORDER, ages).

        Here s runs over [-1, 1] in step with U. The transform is exact for any z if the density is
        smooth on each panel; otherwise the panels must be narrow enough for exp(zU).
        """
        level = 0 if self.is_smooth else math.ceil(math.log2(min(max(fastest, 1), 4 * self.reach)))
        key = (level, ages.tobytes())
        if (found := self._projections.get(key)) is None:
            if self.is_smooth:
                found = self._waits, self._project_density(self._waits, ages)
            else:
                falls = -np.diff(np.exp(-self.discount * self._waits))
                edges = subdivide(self._waits, 1 + (1.3 * 2**level * falls / _TURN).astype(int))
                pieces = np.array_split(ages, 1 + len(ages) * len(edges) // 50_000)
                found = edges, np.hstack([self._project(edges, piece) for piece in pieces])
            held = sum(moments.size for _, moments in list(self._projections.values()))
            self._projections = {**(self._projections if held < 2e6 else {}), key: found}
        return found

    def _project_density(self, edges: Array, ages: Array) -> Array:
        nodes, weights = gauss_legendre()
        falls = -np.expm1(-self.discount * np.diff(edges))[:, None]
        waits = edges[:-1, None] - np.log1p(-falls * nodes) / self.discount
        widths = weights * falls / (1 - falls * nodes) / self.discount
        density = self.law._pdf((waits[..., None] + ages).ravel()).reshape(*waits.shape, -1)
        basis = legendre.legvander(1 - 2 * nodes, ORDER - 1).T
        return (basis @ (widths[..., None] * density)).reshape(-1, len(ages))

    def _project(self, edges: Array, ages: Array) -> Array:
        """The same for a law with atoms or kinks, which cut each panel at its own places."""
        values, probs = self.law._atoms()
        age, atom = np.nonzero(values > ages[:, None])
        waits, masses = (values[atom] - ages[age])[:, None], probs[atom, None]
        moments = self._gather(edges, age, waits, masses, len(ages))
        if not self.law._is_discrete():
            own = self.law._density.edges - ages[:, None]
            cuts = np.sort(np.hstack([np.tile(edges, (len(ages), 1)), own.clip(0, edges[-1])]))
            age, k = np.nonzero((np.diff(cuts) > 0) & (cuts[:, :-1] < own[:, -1:]))
            waits, widths = gauss_nodes(cuts[age, k], cuts[age, k + 1])
            masses = widths * self.law._pdf((waits + ages[age, None]).ravel()).reshape(waits.shape)
            moments += self._gather(edges, age, waits, masses, len(ages))
        return moments

    def _gather(self, edges: Array, age: Array, waits: Array, masses: Array, count: int) -> Array:
        """Add up rows of point masses, each of which lies within one panel."""
        panel = np.searchsorted(edges, waits[:, waits.shape[1] // 2]).clip(1, len(edges) - 1) - 1
        falls = np.expm1(-self.discount * np.diff(edges))[panel, None]
        s = 1 - 2 * (np.expm1(-self.discount * (waits - edges[panel, None])) / falls).clip(0, 1)
        slots, moments = panel * count + age, np.empty((len(edges) - 1, ORDER, count))
        previous, current = np.zeros_like(masses), masses
        for n in range(ORDER):
            sums = np.bincount(slots, current.sum(axis=1), len(moments) * count)
            moments[:, n] = sums.reshape(-1, count)
            previous, current = current, ((2 * n + 1) * s * current - n * previous) / (n + 1)
        return moments.reshape(-1, count)


@cache
def _series() -> Array:
    """Row k - 1 holds the Legendre coefficients of s^k / k!."""
    nodes, weights = legendre.leggauss(32)
    k, n = np.arange(1, 34)[:, None], np.arange(ORDER)
    table = (nodes**k * weights) @ legendre.legvander(nodes, ORDER - 1) * (n + 0.5)
    return np.where((k >= n) & ((k - n) % 2 == 0), table, 0) / special.factorial(k)


def _panel_transforms(z: Array, top: Array, width: Array) -> Array:
    """Legendre coefficients of exp(zU) - 1 on each [top - width, top], as (z, panels · ORDER).

    They are spherical Bessel functions of w = z · width / 2: a power series where w is small, and
    else a recurrence, whose growing error meets only the negligible last terms of the density.
    """
    middle, w = z[:, None] * (top - width / 2), z[:, None] * (width / 2)
    table = np.empty((*w.shape, ORDER), z.dtype)
    near = np.abs(w) <= 4
    powers = np.cumprod(np.broadcast_to(w[near], (len(_series()), near.sum())), axis=0)
    series = powers.T @ _series() * np.exp(middle[near])[:, None]
    series[:, 0] += np.expm1(middle[near])
    table[near] = series

    w, middle = w[~near], middle[~near]
    high, low = np.exp(middle + w), np.exp(middle - w)
    bessel = np.empty((ORDER, len(w)), z.dtype)
    inverse = 1 / w
    previous, bessel[0] = (high + low) * inverse / 2, (high - low) * inverse / 2
    for n in range(ORDER - 1):
        bessel[n + 1] = previous - (2 * n + 1) * inverse * bessel[n]
        previous = bessel[n]
    bessel[0] -= 1
    table[~near] = bessel.T * (2 * np.arange(ORDER) + 1)
    return table.reshape(len(z), -1)
