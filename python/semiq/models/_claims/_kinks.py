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

from semiq._piecewise import merged
from semiq._types import Array
from semiq.models._claims._ages import sojourn_laws
from semiq.models._claims._view import View

_MOST_PLACES = 1200
_RUNG = 2.3  # the ratio of rates that share out a singularity of fractional order


@dataclass(frozen=True, eq=False)
class Kinks:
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
        return np.exp(s * places)[:, place] * ((1 - s / shapes.real) ** -shapes.imag)[:, shape]

    def fitted(self, frequencies: Array, values: Array, weights: Array) -> Array:
        """(kinks, columns): the masses that come closest to these values."""
        rows = np.hstack([self.transforms(frequencies), values]) * weights[:, None]
        # The ridge keeps masses from growing so large that they cancel beyond rounding.
        ridge = 1e-13 * math.sqrt(len(rows)) * np.eye(len(self), rows.shape[1])
        upper = linalg.qr(np.vstack([rows.real, rows.imag, ridge]), mode="r")[0][: len(self)]
        return linalg.solve_triangular(upper[:, : len(self)], upper[:, len(self) :])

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
        steps = np.abs(self.rates) * width > 4
        graded = self.places[steps, None] + np.array([2, 2 * _RUNG]) / self.rates[steps, None]
        return merged(self.places, graded.ravel())


class Places:
    """Where the law of a view's amount may be rough: by the number of claims that add up there."""

    def __init__(self, view: View, high: float):
        events, t = view.events, view.t
        sojourns = merged(
            np.empty(0), *(law._atoms()[0] for law in sojourn_laws(events.environment))
        )
        self.smooth = events.discount > 0 and len(events.breakpoints) == 0
        self.flat = events.discount == 0
        has_atoms = any(worth.law._atoms()[0].any() for worth in events.used)
        exact_ages = view.at == "transition" or (t is not None and len(sojourns) > 0)
        self.lowest = 0 if self.flat or (has_atoms and exact_ages) else 1

        # A claim's worth is rough where a kink of its delay meets an age that stands out.
        ages = merged(np.array([0, t or 0]), events.breakpoints[:30])
        shifts = np.append(0, sojourns[:5, None] * np.arange(1, 12))
        ages = merged((ages[:, None] + shifts).ravel(), (ages[:, None] - shifts).ravel())
        ages = ages[(ages >= 0) & (ages <= (math.inf if t is None else t))]
        singles = [np.empty(0)]
        for line in range(events.sizes.shape[1]):
            for worth, kinds in events.claims(line):
                waits = (worth.law._breakpoints()[:, None] - ages).ravel()
                worths = np.exp(-events.discount * np.append(0, waits[waits > 0]))
                singles.append(
                    np.outer(np.unique(events.sizes[kinds, line]), merged(worths)).ravel()
                )
        single = merged(*singles)

        self.by_claims, known = [np.zeros(1)], np.zeros(1)
        while len(self.by_claims) < 40 and len(self.by_claims[-1]) * len(single) < 1e6:
            sums = merged((self.by_claims[-1][:, None] + single).ravel())
            after = np.searchsorted(known, sums * (1 - 1e-12)).clip(max=len(known) - 1)
            sums = sums[(np.abs(known[after] - sums) > 1e-12 * sums) & (sums < high)]
            if len(known) + len(sums) > _MOST_PLACES:
                break
            self.by_claims.append(sums)
            known = np.union1d(known, sums)

    def kinks(self, band: float, most: int, reach: float = 0) -> Kinks:
        """At most `most` kinks for frequencies above `band`, and fractional ones up to `reach`."""
        for deepest in range(len(self.by_claims) if self.flat else 8, -1, -1):
            parts = [np.empty((0, 3))]
            for claims, places in enumerate(self.by_claims[: deepest + 1]):
                lowest = max(claims, 1) if self.smooth else max(self.lowest, claims == 0)
                orders = range(lowest, 1 if self.flat else deepest + 1)
                shapes = [(band / 8 * (-1 if claims else 1), order) for order in orders]
                if reach > band and claims <= deepest / 2:
                    count = 2 + math.log(reach / band) / math.log(_RUNG) / max(claims, 1)
                    rates = band / 3 * _RUNG ** np.arange(math.ceil(count))
                    shapes += [(rate, 1) for rate in rates] + [(-r, 1) for r in rates if claims]
                parts += [np.column_stack(np.broadcast_arrays(places, *shape)) for shape in shapes]
            table = np.concatenate(parts)
            if len(table) <= most:
                break
        return Kinks(*table.T)
