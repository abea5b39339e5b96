"""The count of those who come and stay, as a mixture of outlooks."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import Estimate, Stop
from semiq.logs.predicting.coming._outlook import Outlook
from semiq.models._occupancy._problem import QUANTITY
from semiq.results._tables import TabulatedCount, rounded_logarithms

_LEFT_OUT = 1e-3  # of `tol`, for the counts and the angles that a table does without
_OF_MOMENTS = 1e-12  # their rounding


class Newcomers(TabulatedCount):
    method, quantity, states = "forecast", QUANTITY, ("all",)
    chances = Estimate(np.ones(1), 0.0)

    def __init__(self, mixture: Sequence[tuple[float, Outlook]], tol: float):
        self._mixture, self.tol = mixture, tol

    def with_tol(self, tol: float) -> Newcomers:
        return type(self)(self._mixture, tol)

    def tabulate(self) -> CountTable:
        if not self.mean().value[0]:
            return CountTable(0, np.ones((1, 1)), 0.0, Stop.ROUNDING, 0.0, 0.0)
        tables = [outlook.table(_LEFT_OUT * self.tol) for _, outlook in self._mixture]
        first = min(table.first for table in tables)
        pmf, error = (
            np.zeros((max(table.first + len(table.pmf) for table in tables) - first, 1)),
            0.0,
        )
        for (weight, _), table in zip(self._mixture, tables, strict=True):
            pmf[table.first - first :][: len(table.pmf)] += weight * table.pmf
            error += weight * float(np.max(table.error))
        return CountTable(first, pmf, error, Stop.CONVERGED)

    def support(self) -> Estimate:
        return Estimate(np.array([[0], [math.inf if self.mean().value[0] else 0]]), 0.0)

    def mean(self) -> Estimate:
        return self.mean_and_variance()[0]

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        weights, means, variances = np.array([(w, o.mean, o.variance) for w, o in self._mixture]).T
        mean = weights[None] @ means
        variance = weights[None] @ (variances + (means - mean) ** 2)
        return Estimate.rounded(mean, _OF_MOMENTS), Estimate.rounded(variance, _OF_MOMENTS)

    def log_factorial_moments(self, orders: Array) -> Estimate:
        mean, variance = (float(part.value[0]) for part in self.mean_and_variance())
        with np.errstate(divide="ignore"):
            logs = np.log([mean, max(variance + mean * (mean - 1), 0)])
        first_two = rounded_logarithms(logs[np.minimum(orders, 2) - 1, None], 10 * _OF_MOMENTS)
        if orders.max() <= 2:
            return first_two
        return super().log_factorial_moments(orders).replaced(orders[:, None] <= 2, first_two)

    def pgf(self, z: Array) -> Estimate:
        if any(np.abs(z).max() - 1 >= outlook.steepest for _, outlook in self._mixture):
            raise ModelError("the generating function is infinite there; use a point nearer to 1")
        weights = np.array([weight for weight, _ in self._mixture])
        found = Estimate.joined(
            [outlook.transform(1 - z) for _, outlook in self._mixture], np.array
        )
        return found.mapped(lambda rows: (weights @ rows)[:, None])
