"""What a model must tell of a sum of claims."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate
from semiq.models._engine.compound.sizes import Size
from semiq.models._engine.lattice import common_step

_FINEST_STEP = 1e11  # of the largest size


class ClaimKind(NamedTuple):
    """Claims worth `factor` · X · U, for a size X and a discount factor U."""

    size: Size
    factor: float
    number: float  # about how many there are

    @property
    def median(self) -> float:
        return self.factor * self.size.median


class ClaimSum(ABC):
    """Sizes are independent of all else. Answers have a column for each state."""

    kinds: Sequence[ClaimKind]
    weights: Array  # of the columns
    work: float  # about how many seconds the last points took, each
    is_discounted: bool

    @abstractmethod
    def transform(self, frequencies: Array, sharpness: int) -> Estimate:
        """E exp(iωZ), with each claim's worth blurred."""

    @abstractmethod
    def counting(self, values: Array) -> Estimate:
        """E Π values[k]^(the number of claims of kind k), for values (points, kinds)."""

    @abstractmethod
    def discount_factor(self) -> tuple[float, float]:
        """About the least mean and the least standard deviation of U."""

    @cached_property
    def at_zero(self) -> Estimate:
        """P(Z = 0)."""
        found = self.counting(np.array([[1 - kind.size.chance for kind in self.kinds]]))
        return found.mapped(lambda rows: rows[0].real.clip(0, 1))

    @cached_property
    def step(self) -> float:
        """What every value is a multiple of, or else 0."""
        if self.is_discounted or not all(kind.size.law._is_discrete() for kind in self.kinds):
            return 0.0
        values = np.concatenate([kind.factor * kind.size.law._atoms()[0] for kind in self.kinds])
        if (values == np.rint(values)).all() and values.max() < 2**53:
            return float(np.gcd.reduce(values.astype(np.int64)))
        return common_step([], values, _FINEST_STEP) or 0.0

    @property
    def numbers(self) -> Array:
        return np.array([kind.number for kind in self.kinds])

    @property
    def is_smooth(self) -> bool:
        return all(kind.size.is_smooth for kind in self.kinds)

    @property
    def most_sharpness(self) -> int:
        """Where some size is not smooth."""
        return min(kind.size.most_sharpness for kind in self.kinds if not kind.size.is_smooth)

    @cached_property
    def typical(self) -> float:
        """The size of a claim."""
        numbers = self.numbers + 1e-300
        return float(np.exp(np.average(np.log([k.median for k in self.kinds]), weights=numbers)))

    def size_transforms(self, frequencies: Array, sharpness: int) -> Array:
        """(frequencies, kinds): E exp(iω · factor · X) - 1, blurred."""
        rows = [kind.size.blurred(sharpness)(frequencies * kind.factor) for kind in self.kinds]
        return np.transpose(rows)
