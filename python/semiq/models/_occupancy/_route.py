"""What a way of computing E exp(-θΛ) must offer."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from semiq._lazy import cached_property
from semiq._types import Array
from semiq.models._occupancy._profile import Profile
from semiq.models._occupancy._setting import Setting


@dataclass(frozen=True, eq=False)
class Points:
    """Where to compute E exp(κ - Σ_k θ_k Λ_k) - unit.

    A route spreads κ along the path, so a good κ takes out overflow and oscillation. With unit = 1
    values near 1 keep their digits; with unit = 0 small values do.
    """

    theta: Array  # (points, kinds)
    kappa: Array  # (points,)
    tol: float
    unit: float = 1.0
    order: int | None = None  # set where only the Taylor terms up to this order will be used

    def __len__(self) -> int:
        return len(self.kappa)

    def __getitem__(self, part: slice | Array) -> Points:
        return Points(self.theta[part], self.kappa[part], self.tol, self.unit, self.order)

    @property
    def reach(self) -> float:
        """The largest |θ|."""
        return float(np.abs(self.theta).max())

    def chunks(self, cells: float) -> list[Points]:
        """Parts that stay within about 60 MB an array, if a point takes this many cells."""
        step = max(int(2**22 / cells) // 8 * 8, 1)
        return [self[k : k + step] for k in range(0, len(self), step)]


def minus_unit(exponent: Array, unit: float) -> Array:
    """exp(exponent) - unit."""
    return np.expm1(exponent) if unit else np.exp(exponent)


class Route(ABC):
    """The transform of Λ given each state of positive probability."""

    name: str

    def __init__(self, setting: Setting, profile: Profile):
        self.setting, self.profile = setting, profile

    @property
    def weights(self) -> Array:
        """The probability of each state."""
        return self.setting.weights

    @property
    def centre(self) -> float:
        """The Λ whose oscillation is best taken out by κ."""
        return self.setting.typical

    @property
    def reach(self) -> float:
        """The largest |θ| that the route can afford."""
        return math.inf

    def radius(self, order: int) -> float:
        """How far below 0 θ may go, for Taylor terms up to this order."""
        return math.inf

    @abstractmethod
    def transform(self, points: Points) -> tuple[Array, Array]:
        """The values, and estimates of their errors, both of shape (points, columns)."""


class TimedRoute(Route):
    """A route for a finite t, which finds the transform joint with the state."""

    @abstractmethod
    def joint(self, points: Points) -> tuple[Array, Array]:
        """E[exp(κ - θΛ); state], whatever the unit, and its errors, of shape (points, states)."""

    @cached_property
    def _occupation(self) -> tuple[Array, Array]:
        kinds = len(self.profile.present(np.zeros(1)))
        values, errors = self.joint(
            Points(np.zeros((1, kinds), complex), np.zeros(1), self.setting.tol / 200)
        )
        chances = values[0].real
        return chances * (chances > np.minimum(4 * errors[0], 1e-9)), errors[0]

    @cached_property
    def weights(self) -> Array:
        return self._occupation[0] / self._occupation[0].sum()

    def transform(self, points: Points) -> tuple[Array, Array]:
        (chances, slack), (values, errors) = self._occupation, self.joint(points)
        live = chances > 0
        given = values[:, live] / chances[live]
        errors = (errors[:, live] + slack[live] * np.abs(given)) / chances[live]
        if points.order:  # the part of an error that does not vary with θ is in no Taylor term
            errors *= np.minimum(np.abs(given - 1).max(axis=0), 1)
        return given - points.unit, errors
