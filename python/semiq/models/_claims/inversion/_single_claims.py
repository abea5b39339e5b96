"""The part of a discounted law in which exactly one claim is outstanding.

It holds the sharpest peaks, as nothing else blurs them. It is linear in that claim's transform, so
its wait has the density Σ Λ(g) c(wait) if the joint density is Σ g(age) c(wait). Λ(g) is the
derivative, in the direction g, of the chance that no claim is outstanding. It need not be exact:
what is added to the tail is taken from the transform.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.edges import geometric, merged
from semiq._numerics.piecewise import Piecewise, gauss_nodes
from semiq.models._claims._averaged import AveragedWorth, along
from semiq.models._claims._events import Events
from semiq.models._claims._marks import Counted
from semiq.models._claims.inversion._spectrum import Spectrum

_NUDGE = 3e-3  # an imaginary one, so that the derivative errs by its square and loses no digits
_FAINT = 1e-5  # of the largest singular value
_OF_GAP = 3  # between the fine and the rough average
_LEAST_WORTH = 1e-299
_JUMP = 1e-6  # of a wait; a narrower panel holds an atom


class _Nudged(Counted):
    """No claim is outstanding, but for a nudge along one of the `directions` in the age. A row of
    `parameters` weights them for those of the `kinds` of event, in one line."""

    def __init__(self, events: Events, line: int, kinds: Array, directions: Piecewise):
        self.events, self._line, self._directions = events, line, directions
        self._kinds, count = kinds, len(directions.coefficients)
        self.parameters = 1j * np.eye(len(kinds) * count).reshape(-1, len(kinds), count)

    def __call__(self, ages: Array) -> Array:
        factors = np.ones((*self.events.sizes.shape, len(ages)))
        for line in range(factors.shape[1]):
            for worth, kinds in self.events.claims(line):
                factors[kinds, line] -= cast(AveragedWorth, worth).outstanding(ages)
        others = np.delete(factors, self._line, axis=1).prod(axis=1)[self._kinds]
        directions = along(self._directions.edges, self._directions.coefficients, ages)
        marks = np.tile(factors.prod(axis=1) - 1 + 0j, (len(self), 1, 1))
        marks[:, self._kinds] += self.parameters @ directions * others
        return marks[:, None]


@dataclass(frozen=True, eq=False)
class _Peak:
    """The claims of one size and delay."""

    size: float
    worth: AveragedWorth  # whose age panels stand for the columns
    gap: Piecewise  # the density of the wait, less that from the rough average

    @property
    def density(self) -> Piecewise:
        return Piecewise(self.gap.edges, self.worth.series[..., 0].transpose(2, 0, 1))

    def transform(self, frequencies: Array) -> Array:
        columns = self.worth.panels[:-1] + 0.5
        return self.worth.transform(1j * self.size * frequencies, columns) + self.density.integral()

    @property
    def is_jump(self) -> Array:
        """By panel of the wait."""
        return self.gap.widths < _JUMP * self.gap.edges[1:]

    def errors(self, x: Array) -> Array:
        edges, waits = self.gap.edges, self.waits(x)
        nodes = gauss_nodes(edges[:-1], edges[1:])[0]
        gaps = np.abs(self.gap.antiderivative()(nodes.ravel())).reshape(-1, *nodes.shape)
        by_panel = Piecewise(edges, gaps.max(axis=2, keepdims=True) * ~self.is_jump[:, None])
        return _OF_GAP * by_panel(waits) * ((waits > 0) & (waits < edges[-1]))

    def waits(self, x: Array) -> Array:
        return np.log(self.size / np.maximum(x, _LEAST_WORTH * self.size)) / self.worth.discount

    def amounts(self, waits: Array) -> Array:
        return self.size * np.exp(-self.worth.discount * waits)


class SingleClaims:
    """Arrays are by column."""

    def __init__(self, spectrum: Spectrum):
        events = spectrum.averaging.fine(spectrum.events)
        self._peaks = [
            peak
            for line in range(events.sizes.shape[1])
            for worth, kinds in events.claims(line)
            for peak in _peaks(spectrum, events, line, kinds, cast(AveragedWorth, worth))
        ]
        self.mass = np.sum([peak.density.integral() for peak in self._peaks], axis=0)

    @property
    def work(self) -> float:
        """About how many seconds `transform` takes for one frequency."""
        return sum(peak.worth.work(1, len(self.mass)) for peak in self._peaks)

    def transform(self, frequencies: Array) -> Array:
        """(frequencies, columns)."""
        return np.sum([peak.transform(frequencies) for peak in self._peaks], axis=0)

    def sf(self, x: Array) -> Array:
        """(columns, x)."""
        return np.sum([p.density.antiderivative()(p.waits(x)) for p in self._peaks], axis=0)

    def breaks(self) -> tuple[Array, Array]:
        """Where `sf` is not smooth, and where it jumps."""
        edges, atoms = [], []
        for peak in self._peaks:
            edges.append(peak.amounts(peak.gap.edges[np.append(~peak.is_jump, True)]))
            atoms.append(peak.amounts(peak.gap.edges[1:][peak.is_jump]))
        breaks = merged(*edges)
        breaks = breaks[breaks > _LEAST_WORTH * breaks[-1]]
        return merged(breaks, geometric(breaks[0], breaks[-1], 4)), merged(*atoms)

    def errors(self, x: Array) -> Array:
        """(columns, x): what averaging may have hidden."""
        return np.sum([peak.errors(x) for peak in self._peaks], axis=0)


def _peaks(
    spectrum: Spectrum, events: Events, line: int, kinds: Array, fine: AveragedWorth
) -> list[_Peak]:
    """For the kinds of event that bring a claim with this delay in this line."""
    waits, shape = fine.wait_edges, fine.series.shape
    # About how many events have their age on each panel.
    counts = np.diff(fine.panels)[:, None] * events.environment.jump_rate
    counts[0] += spectrum.view.at == "transition"
    widths = np.sqrt(np.diff(waits))[:, None, None, None]
    both = np.array([fine.series, fine.series - fine.rough.series]) * widths * counts
    left, values, right = np.linalg.svd(both.reshape(-1, shape[2] * shape[3]), full_matrices=False)
    rank = np.count_nonzero(values > _FAINT * values[0])
    directions = Piecewise(fine.panels, right[:rank].reshape(rank, *shape[2:]) / counts * _NUDGE)
    slopes = spectrum.given_state(_Nudged(events, line, kinds, directions))[0].imag / _NUDGE
    slopes, sizes = slopes.reshape(len(kinds), rank, -1), events.sizes[kinds, line]
    by_wait = (left[:, :rank] * values[:rank]).reshape(2, *shape[:2], rank) / widths[..., 0]
    peaks = []
    for size in np.unique(sizes).tolist():
        density, gap = by_wait @ slopes[sizes == size].sum(axis=0)
        worth = AveragedWorth(fine, np.arange(density.shape[-1] + 1.0), waits, density[..., None])
        peaks.append(_Peak(size, worth, Piecewise(waits, gap.transpose(2, 0, 1))))
    return peaks
