"""Expectations over the wait L - r of a claim of age r, from polynomials in its worth U."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property, with_latest
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.blur import TURN
from semiq._numerics.edges import subdivide
from semiq._numerics.low_rank import thin_factors
from semiq._numerics.piecewise import (
    ORDER,
    analysis,
    by_rows,
    fit,
    gauss_legendre,
    gauss_nodes,
    legendre_at_nodes,
)
from semiq.kernels._backend import active
from semiq.laws import Law

MOST_GROWTH = 200  # the logarithm of the largest U that is followed
TOO_FAST = "the transform turns too fast with the discount at this s; use a smaller one"
_MOST_PARTS = 4000  # of the wait; only a negative discount asks for more
_TURN = 5.0  # of exp(zU) over a panel, within which a polynomial matches it to 1e-12
FASTEST = 1e10  # the largest |z| that the range of U is chosen for
_DAMPED = -36  # the real part of zU, from which exp(zU) is lost in rounding
_SMALLEST_PANEL = 1e-11  # the probability of waits on which a size's transform need not be followed
_PRECISION, _MANY_POINTS = 1e-14, 48  # of thin factors, and the points for which they pay
_BANDS_KEPT, _FACTORS_KEPT = 6, 16


class Waits:
    """`ages` are edges between which the law has no hidden peak, and few outlast `old_age`."""

    def __init__(self, law: Law, discount: float, ages: Array, old_age: float):
        self.law, self.discount, self._ages, self._old_age = law, discount, ages, old_age
        self.is_smooth = len(law._breakpoints()) == 0
        self._projections: dict[tuple[bytes, bytes], Array] = {}
        self._factors: dict[tuple[bytes, bytes], list[Array]] = {}
        self._by_band: dict[float, Array] = {}

    @cached_property
    def edges(self) -> Array:
        """Panels of the wait L - r on which its density is smooth whatever the age r is."""
        law, known = self.law, self._ages[[0, -1]]
        if self.is_smooth:
            known = fit(law._pdf, self._ages, area=1e-14, relative=1e-12, most=1000).edges
        allowed = np.minimum.accumulate(np.diff(known)[::-1])[::-1]
        edges, pace = [0.0], abs(self.discount)
        end = (math.log(FASTEST * 1e14) if self.discount > 0 else MOST_GROWTH) / pace
        while edges[-1] < min(known[-1], end):
            # The density of U has a singularity at 0, which a panel may come the nearer to the less
            # it holds: polynomials converge like tanh(α width / 4)ⁿ.
            weight = float(law._sf(np.array(edges[-1:]))[0]) * (1 + edges[-1] / self._old_age)
            if weight < 1e-15:
                break
            longest = 4 * math.atanh(min((1e-13 / weight) ** (1 / ORDER), 0.6)) / pace
            width = allowed[np.searchsorted(known, edges[-1], "right") - 1]
            edges.append(edges[-1] + min(max(width, edges[-1] / 500), longest))
        return np.array(edges)

    def for_exponential(self, z: Array) -> Array:
        """The transform is exact for any z if the density is smooth on each panel. If it is not,
        the panels must be narrow enough for exp(zU)."""
        if self.is_smooth or self.discount > 0:
            return self.for_modulus(float(np.abs(z).max()))
        # U may be vast, but only the waits before the last kink count, until exp(zU) has died.
        worths = np.exp(-self.discount * self.edges)
        fastest = (np.abs(z)[:, None] * (z.real[:, None] * worths[:-1] > _DAMPED)).max(axis=0)
        is_rough = self.edges[:-1] < self.law._breakpoints().max()
        parts = 1.3 * fastest * is_rough * np.diff(worths) / _TURN
        if parts.sum() > _MOST_PARTS:
            raise ModelError(TOO_FAST)
        return subdivide(self.edges, 1 + parts.astype(int))

    def for_modulus(self, fastest: float) -> Array:
        if self.is_smooth:
            return self.edges
        fastest = 2 ** math.ceil(math.log2(min(max(fastest, 1), 4 * self.reach)))
        falls = np.abs(np.diff(np.exp(-self.discount * self.edges)))
        parts = np.minimum(1.3 * fastest * falls / _TURN, _MOST_PARTS)
        return subdivide(self.edges, 1 + parts.astype(int))

    def for_band(self, band: float) -> Array:
        """Of the wait, for a function that turns at most so fast in log U."""
        if (found := self._by_band.get(band)) is None:
            waits = self.edges
            weights = np.maximum(
                self.law._sf(waits[:-1]) * (1 + waits[:-1] / self._old_age), 1e-300
            )
            turns = TURN * np.maximum(weights, _SMALLEST_PANEL) ** (-1 / ORDER)
            parts = band * abs(self.discount) * np.diff(waits) / turns * (weights > _SMALLEST_PANEL)
            found = subdivide(waits, 1 + parts.astype(int))
            self._by_band = with_latest(self._by_band, band, found, _BANDS_KEPT)
        return found

    @cached_property
    def reach(self) -> float:
        if self.discount == 0 or self.is_smooth:
            return FASTEST
        return (1000 if len(self.law._breakpoints()) < 3 else 300) / abs(
            math.expm1(min(-self.discount * self._ages[-1], MOST_GROWTH))
        )

    def expected(
        self,
        function: Callable[[Array], Array],
        z: Array,
        ages: Array,
        edges: Array,
        highest: float = math.inf,
    ) -> Array:
        """E[function(zU); outstanding], from its polynomials on these panels. It is constant
        beyond the modulus `highest`."""
        falls = np.expm1(-self.discount * np.diff(edges))[:, None]
        worths = np.exp(-self.discount * edges[:-1, None]) * (1 + falls * gauss_legendre()[0][::-1])
        moments, parts = self.projection(edges, ages), []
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

    def projection(self, edges: Array, ages: Array) -> Array:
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

    def of_exponential(self, z: Array, ages: Array) -> Array:
        """E[exp(zU) - 1; outstanding], of shape (z, ages)."""
        edges = self.for_exponential(z)
        if not self._is_bulk(z):
            return self._through([self.projection(edges, ages)], z, edges)
        # The law of the wait changes so smoothly with the age that some twenty of them span all.
        if (factors := self._factors.get(key := (edges.tobytes(), ages.tobytes()))) is None:
            factors = thin_factors(self.projection(edges, ages), _PRECISION)
            self._factors = with_latest(self._factors, key, factors, _FACTORS_KEPT)
        return self._through(factors, z, edges)

    def _is_bulk(self, z: Array) -> bool:
        """Thin factors err by a share of the largest term, which must then stay in bounds."""
        return len(z) >= _MANY_POINTS and self.discount > 0 and not z.real.any()

    def _through(self, factors: list[Array], z: Array, edges: Array) -> Array:
        """The series of exp(zU) - 1 on these panels, times the one or two factors."""
        top = np.exp(-self.discount * edges[:-1])
        width = -top * np.expm1(-self.discount * np.diff(edges))
        parts = np.array_split(z, min(1 + len(z) * len(top) // 4000, len(z)))
        # Real and imaginary parts go through one real product.
        series = (active().exponential_series(part, top - width / 2, width / 2) for part in parts)
        products = np.hstack([factors[0].T @ terms.view(float) for terms in series]).view(z.dtype).T
        return by_rows(products, factors[1]) if len(factors) > 1 else products

    def _pdf(self, delays: Array) -> Array:
        """From its polynomials, which are several times as quick as most laws' own formulas."""
        density = self.law._density
        values = density(delays.ravel()).reshape(delays.shape)
        return np.where((delays < density.edges[0]) | (delays > density.edges[-1]), 0.0, values)

    def _project_density(self, edges: Array, ages: Array) -> Array:
        return self._moments(edges, lambda waits: self._pdf(waits[:, None] + ages))

    def _moments(self, edges: Array, densities: Callable[[Array], Array]) -> Array:
        """The `projection` of the `densities`, which are of shape (waits, columns)."""
        nodes, weights = gauss_legendre()
        falls = -np.expm1(-self.discount * np.diff(edges))[:, None]
        waits = edges[:-1, None] - np.log1p(-falls * nodes) / self.discount
        widths = weights * falls / (1 - falls * nodes) / self.discount
        values = densities(waits.ravel()).reshape(*waits.shape, -1)
        basis = legendre_at_nodes(ORDER, ORDER)[::-1].T * widths[:, None]
        return (basis @ values).reshape(waits.size, -1)

    def _project(self, edges: Array, ages: Array) -> Array:
        """The same for a law with atoms or kinks, which cut each panel at its own places."""
        values, probs = self.law._lumps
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
