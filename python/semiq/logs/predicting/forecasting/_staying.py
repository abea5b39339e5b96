"""How many of those present stay, where their chances are themselves in doubt."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from semiq._basics.types import Array
from semiq._numerics.bernoulli import DEVIATIONS
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq.models._occupancy._stayers import summed
from semiq.results._tables import TabulatedCount


class Blurred(TabulatedCount):
    """`stayers`, moved by the difference of two like Poisson counts and kept from 0 to `most`."""

    def __init__(self, stayers: TabulatedCount, variance: float, most: int):
        self._stayers, self._variance, self._most = stayers, min(variance, most**2), most

    def tabulate(self) -> CountTable:
        reach = int(DEVIATIONS * math.sqrt(self._variance) + DEVIATIONS**2 / 3)
        shifts = special.ive(np.abs(np.arange(-reach, reach + 1)), self._variance)
        blur = CountTable(
            -reach, shifts[:, None] / shifts.sum(), 1e-14, Stop.ROUNDING, 1e-12, 1e-40
        )
        table = summed(self._stayers.table, blur)
        counts = np.clip(table.counts, 0, self._most).astype(int)
        pmf = np.bincount(counts - counts[0], table.pmf[:, 0])
        return replace(table, first=int(counts[0]), pmf=pmf[:, None])

    def support(self) -> Estimate:
        return Estimate(np.array([[0.0], [self._most]]), 0.0)

    def _central(self, about: Array | float, order: int) -> Estimate:
        table = self.table
        powers = (table.counts[:, None] - about) ** order
        error = 1e-11 * (np.abs(powers) * table.pmf).sum(axis=0)
        noise = 0 if table.relative < 1 else EPSILON * table.pmf.max() * np.abs(powers).sum()
        return Estimate((powers * table.pmf).sum(axis=0), error + noise, Stop.ROUNDING)

    def mean(self) -> Estimate:
        return self._central(0, 1)

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        mean = self.mean()
        return mean, self._central(mean.value, 2)
