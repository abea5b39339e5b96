"""The kinks and atoms of a law, found from its transform at high frequencies.

With few claims outstanding the law is rough at every sum of a few sizes, so its Fourier series
converges slowly. Those places are known. Shifted gamma laws that are as rough there are fitted to
the transform by least squares and taken out, as in Eckhoff's method for jumps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.linalg import lapack

from semiq._basics.types import Array
from semiq._numerics.edges import merged
from semiq._numerics.exponentials import exp
from semiq.models._claims._simulation import common_amounts
from semiq.models._claims._view import View
from semiq.models._engine.atoms import has_positive_atoms

_MOST_PLACES = 1200
_QR_BLOCK = 64


@dataclass(frozen=True, eq=False)
class KinkTerms:
    """The laws of place + Gamma(order) / rate. A rate may be negative; order 0 is an atom."""

    places: Array
    rates: Array
    orders: Array

    def __len__(self) -> int:
        return len(self.places)

    def transforms(self, frequencies: Array) -> Array:
        """Of shape (frequencies, kinks)."""
        places, place = np.unique(self.places, return_inverse=True)
        shapes, shape = np.unique(self.rates + 1j * self.orders, return_inverse=True)
        s = 1j * frequencies[:, None]
        return exp(s * places)[:, place] * ((1 - s / shapes.real) ** -shapes.imag)[:, shape]

    def sum(self, frequencies: Array, masses: Array) -> Array:
        """The transform of these masses (kinks, columns), as (frequencies, columns)."""
        parts = np.array_split(frequencies, 1 + len(frequencies) // 512)
        return np.vstack([self.transforms(part) @ masses for part in parts])

    def fitted(self, frequencies: Array, values: Array, weights: Array) -> Array:
        """(kinks, columns): the masses that come closest to these values."""
        rows = np.hstack([self.transforms(frequencies), values]) * weights[:, None]
        count, sizes = len(self), np.sqrt((np.abs(rows) ** 2).mean(axis=0))
        # LAPACK's recursive QR is three times as fast as SciPy's usual one at these sizes.
        stacked = np.hstack([rows.real.T, rows.imag.T]).T
        block = min(_QR_BLOCK, *stacked.shape)
        upper = np.zeros((rows.shape[1],) * 2)
        factored = lapack.dgeqrt(block, stacked, overwrite_a=True)[0][: len(upper)]
        upper[: len(factored)] = np.triu(factored)
        # A ridge keeps masses from cancelling beyond rounding, and keeps neighbours from growing
        # large against each other to follow what the kinks cannot explain.
        misfit = np.linalg.norm(upper[count:, count:]) / (np.linalg.norm(upper[:, count:]) + 1e-300)
        ridge = np.maximum(1e-13 * math.sqrt(len(rows)), sizes * misfit / 10)
        upper = lapack.dtpqrt(count, block, upper, np.diag(ridge)[:count])[0][:count]
        return linalg.solve_triangular(upper[:, :count], upper[:, count:])

    def above(self, x: Array, masses: Array, period: float) -> Array:
        """The mass above each of the rising x, up to a constant, when it repeats with `period`."""
        rank = np.argsort(self.places)
        later = np.cumsum(np.pad(masses[rank], ((0, 1), (0, 0)))[::-1], axis=0)[::-1]
        total = later[np.searchsorted(self.places[rank], x, "right")]
        for k in np.flatnonzero(self.orders):
            rate, order = self.rates[k], self.orders[k]
            for place in self.places[k] + period * np.array([-1, 0, 1]):
                near = slice(*np.searchsorted(x, sorted([place, place + (42 + 3 * order) / rate])))
                if near.stop > near.start:
                    tail = special.gammaincc(order, rate * (x[near] - place))
                    total[near] += math.copysign(1, rate) * tail[:, None] * masses[k]
        return total

    def edges(self, width: float) -> Array:
        """Panels that follow each kink down from this width."""
        steps = np.abs(self.rates) * self.orders * width > 4
        graded = self.places[steps, None] + np.array([2, 5]) / self.rates[steps, None]
        return merged(self.places, graded.ravel())


class Places:
    """Where the law of a view's amount may be rough.

    Each claim with a density of its own makes a kink one order smoother. `by_order[n]` holds the
    places that n such steps first reach, and `_lost` is how many of the steps may fail to count.
    """

    def __init__(self, view: View, high: float):
        self._view, self._high, events, t = view, high, view.events, view.t
        laws = events.sojourns.laws
        sojourns = merged(np.empty(0), *(law._atoms()[0] for law in laws))
        self.smooth = len(events.breakpoints) == 0
        # A delay's atom gives a density only through an age that has one, and is the claim's own.
        self.has_atoms = has_atoms = has_positive_atoms(worth.law for worth in events.used)
        shared_ages = len(sojourns) > 0 or (events.sizes > 0).sum(axis=1).max() > 1
        exact_ages = view.at == "transition" or (t < math.inf and len(sojourns) > 0)
        self._lost = 100 if has_atoms and shared_ages else int(has_atoms and exact_ages)
        self._lowest = 0 if has_atoms and exact_ages else 1
        # A claim's worth is rough at its size, and where a kink of its delay meets a special age.
        ages = np.append([0, t if t < math.inf else 0], events.breakpoints[: 30 * shared_ages])
        shifts = np.append(0, sojourns[:5, None] * np.arange(1, 12))
        ages = merged((ages[:, None] + np.append(shifts, -shifts)).ravel())
        ages = ages[(ages >= 0) & (ages <= t)]
        sizes, worths = np.unique(events.sizes[events.sizes > 0]), [np.empty(0)]
        for line in range(events.sizes.shape[1]):
            for worth, kinds in events.claims(line):
                waits = (worth.law._breakpoints()[:, None] - ages).ravel()
                factors = merged(np.exp(-events.discount * waits[waits > 0]))
                worths.append(np.outer(np.unique(events.sizes[kinds, line]), factors).ravel())
        # Averaging over the age smooths a jump of the delay's density once more.
        steps = [sizes, merged(*worths)]
        if has_atoms or shared_ages or exact_ages:
            steps = [merged(*steps)]

        self.by_order, known = [np.zeros(1)], np.zeros(1)
        while len(self.by_order) < 40 and len(known) * sum(map(len, steps)) < 2e6:
            pairs = zip(self.by_order[::-1], steps, strict=False)
            sums = merged(*((places[:, None] + step).ravel() for places, step in pairs))
            after = np.searchsorted(known, sums * (1 - 1e-12)).clip(max=len(known) - 1)
            sums = sums[(np.abs(known[after] - sums) > 1e-12 * sums) & (sums < high)]
            if len(known) + len(sums) > _MOST_PLACES:
                break
            self.by_order.append(sums)
            known = np.union1d(known, sums)

    def atoms(self, most: int) -> KinkTerms:
        """With no discount: at most `most` atoms above 0. A simulation shows the heaviest, and then
        come the sums of the fewest sizes."""
        common = common_amounts(self._view.problem, self._view.events)
        places = np.concatenate([common[common < self._high], *self.by_order[1:]])
        distinct = merged(places)
        firsts = np.unique(distinct.searchsorted(places, "right"), return_index=True)[1]
        places = places[np.sort(firsts)[:most]]
        return KinkTerms(places, np.ones(len(places)), np.zeros(len(places)))

    def kinks(
        self, band: float, most: int, reach: float = 0, both_sides: bool = False
    ) -> KinkTerms:
        """At most `most` kinks for frequencies above `band`.

        A ladder of rates up to `reach` can follow detail finer than the band, and singularities of
        fractional order. Those lie below each place, or on `both_sides` if tiny worths are common.
        """
        for deepest in range(8, -1, -1):
            parts = [np.empty((0, 3))]
            for steps, places in enumerate(self.by_order[: deepest + 1]):
                side = -1 if steps else 1
                lowest = max(steps - self._lost, self._lowest, steps == 0)
                orders = range(lowest, deepest + 1)
                shapes = [(side * band / 8 if order else 1.0, order) for order in orders]
                if reach > band and steps <= deepest / 2:
                    # The rungs spread out as the transform falls, which it does like ω^-steps.
                    rate = band / 4
                    while rate < 2 * band * (reach / band) ** (1 / max(steps, 1)):
                        shapes += [(side * rate, 1)] + [(rate, 1)] * (both_sides and steps > 0)
                        rate *= min(1.35 * max(rate / band, 1) ** 0.15, 2.3)
                parts += [np.column_stack(np.broadcast_arrays(places, *shape)) for shape in shapes]
            table = np.concatenate(parts)
            if len(table) <= most:
                break
        return KinkTerms(*table.T)
