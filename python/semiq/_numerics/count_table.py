"""The probabilities of a count, with their errors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.estimate import Stop
from semiq._numerics.tolerances import FOUR_DIGITS, SHARP_DOWN_TO


@dataclass(frozen=True, eq=False)
class CountTable:
    """P(X = first + k | state) at `pmf[k, column]`.

    Any probability or sum of them errs by at most `error`, which may be by column. In a sharp table
    it also errs by at most `relative` times itself plus `floor`.
    """

    first: int
    pmf: Array
    error: Array | float
    stop: Stop
    relative: float = math.inf
    floor: float = FOUR_DIGITS * SHARP_DOWN_TO
    entry_errors: Array | None = None  # where the sums are sharp, but not each entry between modes
    is_cut: bool = False  # whether the counts beyond the table may hold much of a moment

    @property
    def counts(self) -> Array:
        return self.first + np.arange(len(self.pmf), dtype=float)

    @property
    def errors(self) -> Array:
        """Of each entry of `pmf`."""
        if self.entry_errors is not None:
            return self.entry_errors
        if self.relative < 1:
            return np.minimum(self.error, self.relative * self.pmf + self.floor)
        return np.broadcast_to(self.error, self.pmf.shape)
