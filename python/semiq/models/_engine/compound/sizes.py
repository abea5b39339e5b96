"""The size of a claim, as a solver asks for it."""

from __future__ import annotations

import math
from typing import Any, SupportsIndex

import numpy as np

from semiq._basics.lazy import cached_property, with_latest
from semiq._basics.types import Array
from semiq._numerics.blur import BlurredTransform
from semiq.laws import Deterministic, Law

FIRST_SHARPNESS = 128  # a lower one would move smooth laws too
_MOST_SHARPNESS = 4096
_MOST_CELLS = 300_000  # of the grid of log X
_LEFT_OUT = 1e-16  # at either end of the law
_SMOOTH_BAND = 0.25  # of the first sharpness
_TABLES_KEPT = 3


class Size:
    """A law that is not always 0."""

    def __init__(self, law: Law):
        self.law, self.chance = law, float(law.sf(0))  # of a size above 0
        self._tables: dict[int, BlurredTransform] = {}
        self._log_moments = np.empty(0)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """`UNIT` is told by its identity, which a pickle or a copy must keep."""
        return "UNIT" if self is UNIT else super().__reduce_ex__(protocol)

    @cached_property
    def median(self) -> float:
        """Of the sizes above 0."""
        return float(self.law.isf(self.chance / 2))

    @cached_property
    def scale(self) -> float:
        """The mean, if that is finite."""
        return self.law.mean() if self.law.mean() < math.inf else self.median

    @cached_property
    def _range(self) -> tuple[float, float]:
        points = np.append(self.law._edges, self.law._atoms()[0])
        points = np.sort(points[points > 0])
        below = self.law._cdf(points) - (1 - self.chance) <= _LEFT_OUT
        above = self.law._sf(points) <= _LEFT_OUT
        low = points[max(int(below.sum()) - 1, 0)]
        return float(low), float(points[min(int((~above).sum()), len(points) - 1)])

    @cached_property
    def most_sharpness(self) -> int:
        low, high = self._range
        most = min(_MOST_CELLS / max(math.log(high / low), 1), _MOST_SHARPNESS)
        return 2 ** int(math.log2(max(most, 2 * FIRST_SHARPNESS)))

    @cached_property
    def is_smooth(self) -> bool:
        """Whether no blur moves the law."""
        return self.blurred(FIRST_SHARPNESS).band <= _SMOOTH_BAND * FIRST_SHARPNESS

    def blurred(self, sharpness: int) -> BlurredTransform:
        if sharpness > FIRST_SHARPNESS and self.is_smooth:
            sharpness = FIRST_SHARPNESS
        if (found := self._tables.get(sharpness)) is None:
            found = BlurredTransform.of(self.law._rule, *self._range, sharpness)
            self._tables = with_latest(self._tables, sharpness, found, _TABLES_KEPT)
        return found

    def log_moments(self, highest: int) -> Array:
        """Of the orders from 1."""
        if len(self._log_moments) < highest:
            self._log_moments = self.law._log_moments(np.arange(1, highest + 1))
        return self._log_moments[:highest]

    def transform(self, z: Array) -> Array:
        """E exp(zX) - 1, with no blur."""
        return (z.ravel() * self.law._tail_transform(-z.ravel())).reshape(z.shape).astype(z.dtype)


UNIT = Size(Deterministic(1))  # a fixed size is a multiple of it
