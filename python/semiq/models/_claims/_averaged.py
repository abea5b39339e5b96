"""Worths that are averaged along the ages, so that a transform costs the same at any frequency.

Where a delay has a kink or an atom, exp(iωU) turns ever faster with the age as ω grows, and no mesh
can follow it. But marks are integrated against weights that are smooth in the age, and all of them
turn the same way, so the turns cancel. What remains is kept by projecting the joint law of the age
and the wait on polynomials. Two degrees of those show the error.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from semiq._basics.lazy import cached_property, with_latest
from semiq._basics.types import Array
from semiq._numerics.edges import geometric, merged, subdivide
from semiq._numerics.low_rank import thin_factors
from semiq._numerics.piecewise import Piecewise, fit
from semiq.kernels._interface import GALERKIN_ORDER
from semiq.laws import Law
from semiq.models._claims._events import Events
from semiq.models._claims._waits import Waits
from semiq.models._claims._worth import HEAVY_ATOM, Worth
from semiq.models._engine.atoms import has_positive_atoms
from semiq.models._engine.measure import Measure, convolutions

_ROUGH_TERMS = 9  # of the polynomials, which otherwise have the kernel's order
_TAILS = np.array([0.9, 0.7, 0.5, 0.3, 0.15, 0.05, 0.01])  # at the edges among lighter atoms
_LIGHT_EDGES = 64  # of the wait, at lighter atoms
_MISFIT, _MOST_MISFIT = 30, 1e-4  # of P(L > age), times `tol` and at most; it counts squared
_PRECISION, _SERIES_KEPT = 1e-12, 4  # of thin factors
_A_PANEL, _AN_ENTRY, _AN_AGE = 1e-6, 1.5e-9, 3e-7  # seconds for one z, as the routes count them
_LAST_TAIL = 1e-15
_JUST_AFTER = 1 + 1e-6  # times t, before which the routes look at the events of time 0
_INSTANT = 1e-7  # of the first panel
# Of -log U. From 30 on a worth is 0 to any frequency, and from 690 on to a double.
_FALLS = merged(np.arange(1.5, 30, 1.5), geometric(30, 690, 2))


class _AveragedWaits(Waits):
    """The projection is found for the series in the age, and those are read at the ages."""

    def __init__(self, worth: AveragedWorth):
        super().__init__(worth.law, worth.discount, worth.panels, worth.old_age)
        self.is_smooth, self.edges, self._by_wait = True, worth.wait_edges, worth.by_wait
        self._series: dict[tuple[bytes, bool], list[Array]] = {}
        self._latest: dict[Hashable, Array] = {}  # a route asks for the same z at other ages

    def _of_series(self, edges: Array, is_thin: bool) -> list[Array]:
        if (found := self._series.get(key := (edges.tobytes(), is_thin))) is None:
            moments = self._moments(
                edges, lambda waits: self._by_wait(waits).reshape(-1, len(waits)).T
            )
            terms = self._by_wait.coefficients.shape[1]
            found = thin_factors(moments, _PRECISION, terms) if is_thin else [moments]
            self._series = with_latest(self._series, key, found, _SERIES_KEPT)
        return found

    def projection(self, edges: Array, ages: Array) -> Array:
        return along(self._ages, self._of_series(edges, False)[0], ages)

    def of_exponential(self, z: Array, ages: Array) -> Array:
        if (series := self._latest.get(key := (z.dtype, z.tobytes()))) is None:
            series = self._through(self._of_series(self.edges, self._is_bulk(z)), z, self.edges)
            self._latest = {key: (series := np.ascontiguousarray(series))}
        return along(self._ages, series, ages)

    def work(self, ages: int) -> float:
        entries = sum(factor.size for factor in self._of_series(self.edges, True))
        return _A_PANEL * len(self.edges) + _AN_ENTRY * entries + _AN_AGE * ages


def along(edges: Array, series: Array, ages: Array) -> Array:
    """(rows, ages), from rows that each hold a series on every panel; 0 beyond the edges."""
    values = Piecewise(edges, series.reshape(len(series), len(edges) - 1, -1))(ages)
    return values * (ages <= edges[-1])


class AveragedWorth(Worth):
    """`series` is the density of the wait, as (wait panels, terms, age panels, terms)."""

    _waits: _AveragedWaits

    def __init__(self, worth: Worth, ages: Array, waits: Array, series: Array):
        super().__init__(worth.law, worth.discount)
        self.panels, self.breakpoints, self.wait_edges, self.series = ages, ages[1:], waits, series
        self.rate, self.atom_count, self._has_few_atoms = None, 0, False
        self.old_age = worth.old_age
        self.by_wait = Piecewise(waits, series.transpose(2, 3, 0, 1))
        self._waits = _AveragedWaits(self)

    def outstanding(self, ages: Array) -> Array:
        return along(self.panels, self.by_wait.integral()[None], ages)[0]

    def powers(self, orders: Array, ages: Array) -> Array:
        if not self.discount:
            return super().powers(orders, ages)
        series = self.by_wait.laplace(self.discount * orders)
        return along(self.panels, series.transpose(2, 0, 1), ages)

    def work(self, z: float, ages: int) -> float:
        return self._waits.work(ages) if self.discount else 0.0

    @cached_property
    def rough(self) -> AveragedWorth:
        """With fewer terms."""
        series = self.series.copy()
        series[..., _ROUGH_TERMS:] = series[:, _ROUGH_TERMS:] = 0
        return AveragedWorth(self, self.panels, self.wait_edges, series)


def averaged(
    events: Events, t: float, at: str, tol: float, parts: int
) -> dict[Worth, AveragedWorth]:
    """The worths that are used. Panels before the last kink are cut into so many `parts`."""
    misfit = min(_MISFIT * tol, _MOST_MISFIT)
    ages = _edges(events.used, misfit)
    # The weight of an age jumps at 0 and at t. At a transition, one claim is exactly 0 old.
    special = np.array([0, t if t <= ages[-1] else 0, _INSTANT * ages[1] * (at == "transition")])
    ages = merged(ages[ages < t * (1 - 1e-9)], special[:2])
    is_rough = ages[:-1] < events.breakpoints.max(initial=0)
    ages = merged(
        subdivide(ages, np.where(is_rough, parts, 1)), special, _JUST_AFTER * special[1:2]
    )
    return {worth: _averaged(worth, ages, special, misfit, parts) for worth in events.used}


def can_average(events: Events, t: float, at: str) -> bool:
    """Not where an atom of a delay may meet one of the age, as that makes an atom of the worth.
    Only the heavy ones are followed, and at the age 0."""
    if events.discount < 0 or t == 0:
        return False
    laws = [worth.law for worth in events.used]
    if not has_positive_atoms(laws) or (t == np.inf and at == "time"):
        return True
    has_fixed_stays = any((law._atoms()[0] <= t).any() for law in events.sojourns.laws)
    is_newest_rough = at == "transition" and events.discount and events.has_measured_delays
    return not has_fixed_stays and not is_newest_rough


def _averaged(
    worth: Worth, ages: Array, special: Array, misfit: float, parts: int
) -> AveragedWorth:
    law, atoms = worth.law, worth.law._atoms()[0]
    if worth.discount:
        own, kinks = _edges([worth], misfit), (_kinks(law)[:, None] - special).ravel().clip(0)
        falls = _FALLS[worth.discount * own[-1] > _FALLS] / worth.discount
        waits = merged(own, kinks, falls, atoms[:: 1 + len(atoms) // (_LIGHT_EDGES * parts)])
        is_wide = np.diff(waits) > kinks.max(initial=0) / _LIGHT_EDGES
        waits = subdivide(waits, np.where(is_wide & (waits[:-1] < kinks.max(initial=0)), parts, 1))
    else:
        waits = np.array([0, 2 * law.isf(law.sf(0) * _LAST_TAIL)])
    # The age's polynomial p gives the wait w the density E p(L - w), up to its norm.
    series = convolutions(-ages[::-1], waits, [Measure.of_law(law)]).of_mirrored().dense()[0]
    series *= (2 * np.arange(GALERKIN_ORDER) + 1) / np.diff(ages)[:, None]
    return AveragedWorth(worth, ages, waits, series)


def _kinks(law: Law) -> Array:
    """Where the law is not smooth, but for its light atoms."""
    values, probs = law._atoms()
    return np.setdiff1d(law._breakpoints(), values[probs < HEAVY_ATOM])


def _edges(worths: list[Worth], misfit: float) -> Array:
    """From 0 to where the laws end, with no feature inside a panel but light atoms."""
    laws, tails = [worth.law for worth in worths], np.array([*_TAILS, _LAST_TAIL])
    points = np.array([law.isf(law.sf(0) * tails) for law in laws])
    is_measured = np.array([worth.is_measured for worth in worths])
    middles = points[:, tails == 0.5]
    ladder = geometric(middles.min(), points.max(), 4)
    edges = merged([0], *map(_kinks, laws), *points[is_measured], ladder)
    if is_measured.all():
        return edges

    def others(ages: Array) -> Array:
        return (np.array([law._sf(ages) for law in laws]) / middles)[~is_measured]

    return fit(others, edges, area=misfit, order=GALERKIN_ORDER).edges
