"""The distribution of an outstanding amount: one line's, or the sum of several."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from semiq import _limits
from semiq._errors import AccuracyWarning, warn, warn_accuracy
from semiq._lazy import cached_property
from semiq._types import Array, Values
from semiq._vectorised import elementwise
from semiq.models._claims._far_tails import sharp_table
from semiq.models._claims._fourier import invert, sketch
from semiq.models._claims._marks import Moments
from semiq.models._claims._paths import listed_law
from semiq.models._claims._spectrum import Spectrum
from semiq.models._claims._tabulated import Atoms, Curve
from semiq.models._claims._undiscounted import exact_law
from semiq.models._claims._view import View
from semiq.results._base import Distribution, Solution
from semiq.results._continuous import ContinuousDistribution, ContinuousSolution
from semiq.results._counts import CountDistribution, CountSolution, CountTable

QUANTITY = "outstanding amount"
_LARGEST_DENSE_SIZE = 200


class _Amount(Solution):
    """Moments and transforms come straight from the equations; the law is computed if asked for."""

    quantity = QUANTITY
    shortfall = (
        "the law has more atoms or kinks than can be resolved, and the error is mostly at those; "
        "moments are not affected, and a larger tol will answer sooner"
    )

    def __init__(self, view: View, tol: float):
        self.view, self.tol = view, tol
        self.states, self.weights = view.environment.states, view.weights
        self._known: dict[bool, tuple[Array, Array, float]] = {}

    @cached_property
    def found(self) -> tuple[Atoms | Curve, str]:
        """The law, and how it was found."""
        view, columns = self.view, np.count_nonzero(self.weights)
        if self._is_zero():
            return Atoms(np.zeros(1), np.ones((1, columns)), np.zeros(columns), 0.0), "no claims"
        number, remedy = view.events.numbers(view.t).sum(), "ask for moments alone"
        _limits.within_limit("the mean number of claims outstanding", number, _limits.LOAD, remedy)
        if view.events.discount == 0 and (law := exact_law(view, self.tol)):
            return law, f"{view.method} and inversion of the generating function"
        if listed := listed_law(view, self.tol):
            return listed, "enumeration of paths"
        curve = invert(Spectrum(view, self.tol / 30), self.tol)
        return curve, f"{view.method} and Fourier inversion"

    def _is_zero(self) -> bool:
        if self.view.events.largest == 0:
            return True
        return self.view.t is not None and not self.scaled_moments(1)[0][1].any()

    def sketched_quantile(self, level: float) -> float:
        return 0.0 if self._is_zero() else sketch(Spectrum(self.view, self.tol / 30), level)

    @property
    def method(self) -> str:  # type: ignore[override]
        return self.found[1]

    def scaled_moments(self, order: int, falling: bool = False) -> tuple[Array, Array, float]:
        """Moments 0 to at least `order` in units of the third value, and their errors."""
        if falling not in self._known or len(self._known[falling][0]) <= order:
            marks = self.view.moments([max(order, 2)], falling)
            # The variance is a difference, which loses about this factor.
            tol = self.tol / (10 + 10 * self.view.events.numbers(self.view.t).sum())
            values, errors = self._by_state(marks, max(tol, 1e-12))
            self._known[falling] = np.maximum(values[0], 0), errors[0], marks.unit
        return self._known[falling]

    def _by_state(self, marks: Moments, tol: float) -> tuple[Array, Array]:
        """A solver bounds all states by one error, which is too much for a tiny value.

        Where it has converged all the same, a second, finer solution shows each state's own.
        """
        view, allowed = self.view, 10 * self.tol
        values, errors = view.given_state(view.solve(marks, tol))
        share = errors / np.maximum(np.abs(values).max(axis=-1, keepdims=True), 1e-300)
        if tol < 1e-11 or share.max() > allowed or (errors <= allowed * values)[values > 0].all():
            return values, errors
        finer = view.given_state(view.solve(marks, tol / 30))[0]
        return values, np.minimum(errors, 4 * np.abs(finer - values) + share * np.abs(values))

    def _log_moments(self, orders: Array, falling: bool) -> Array:
        values, _, unit = self.scaled_moments(int(orders.max()), falling)
        with np.errstate(divide="ignore"):
            return np.log(values[orders]) + orders[:, None] * math.log(unit)

    def moments(self, orders: Array) -> Array:
        values, _, unit = self.scaled_moments(int(orders.max()))
        with np.errstate(over="ignore"):
            if orders.max() * abs(math.log(unit)) < 600:
                return values[orders] * unit ** orders[:, None]
            moments = np.exp(self._log_moments(orders, False))
        if np.isinf(moments).any():
            warn("a moment overflows; give the sizes in a larger unit", AccuracyWarning)
        return moments

    def lst(self, s: Array) -> Array:
        values, errors = self.view.given_state(self.view.transform(-s, self.tol))
        weights = self.weights[self.weights > 0]
        reached = (errors @ weights / np.maximum(np.abs(values) @ weights, 1e-190)).max()
        warn_accuracy("the transform", reached, 10 * self.tol)
        return values[:, 0]


class _RealAmount(_Amount, ContinuousSolution):
    @property
    def largest(self) -> float:  # type: ignore[override]
        return self.found[0].largest

    def sf(self, x: Array) -> Array:
        return self.found[0].sf(x)

    def error(self) -> Array:
        return self.found[0].error

    def edges(self) -> Array:
        return self.found[0].edges()

    def atoms(self) -> Array:
        return self.found[0].atoms

    @property
    def steps(self) -> Array | None:
        return self.found[0].atoms if isinstance(self.found[0], Atoms) else None

    def stop_loss(self, x: Array) -> Array:
        return self.found[0].stop_loss(x)


class _WholeAmount(_RealAmount, CountSolution):  # type: ignore[override]
    """A law on the whole numbers. If it had to be smoothed, it is read between them."""

    def sf(self, x: Array) -> Array:
        return self.found[0].sf(np.floor(x) + 0.5)

    def tabulate(self) -> CountTable:
        law = self.found[0]
        ends = law.atoms if isinstance(law, Atoms) else law.shape.edges
        first, last = max(int(ends[0]), 0), math.ceil(ends[-1])
        size = (last - first) * len(law.error)
        remedy = "give the sizes in a larger unit"
        _limits.within_limit("the size of the table", size, _limits.LATTICE_POINTS, remedy)
        if isinstance(law, Atoms):
            pmf = np.zeros((last - first + 1, len(law.error)))
            pmf[np.rint(law.atoms).astype(np.intp) - first] = law.pmf
        else:
            tails = np.minimum.accumulate(self.sf(np.arange(first, last + 1)), axis=0)
            pmf = -np.diff(tails, axis=0, prepend=1)
        return CountTable(first, pmf, law.error)

    def sharpened(self, mix: Array) -> CountTable | None:
        memoryless = all(worth.rate for worth in self.view.events.used)
        if not memoryless or not isinstance(self.found[0], Atoms) or self.largest == 0:
            return None
        return sharp_table(self.view, self.table, mix)

    def log_factorial_moments(self, orders: Array) -> Array:
        return self._log_moments(orders, True)

    def pgf(self, z: Array) -> Array:
        s = -np.log(np.where(z == 0, 1e-320, z).astype(complex))
        return self.lst(s if s.imag.any() else s.real)


class _Checked(Distribution[Any]):
    """Warns where a moment of this very mixture of states misses its tolerance."""

    def moment(self, n: ArrayLike) -> Values:
        moments, orders = super().moment(n), np.ravel(n).astype(float).astype(int)
        if orders.any():
            values, errors, _ = self._solution.scaled_moments(orders.max())
            reached = self._blend(errors[orders]) / np.maximum(self._blend(values[orders]), 1e-300)
            self._warn("the moment", (reached * (self._blend(values[orders]) > 0)).max())
        return moments

    def var(self) -> float:
        values, errors, unit = self._solution.scaled_moments(2)
        (mean, square), error = self._blend(values[1:3]), self._blend(errors[1:3])
        variance, doubt = square - mean**2, error[1] + 2 * mean * error[0]
        if variance <= 4e-15 * square:  # a fixed amount
            return 0.0
        self._warn("the variance", doubt / variance)
        return float(variance * unit**2)

    def _warn(self, what: str, reached: float) -> None:
        warn_accuracy(f"{what} of the {QUANTITY}", reached, 10 * self._solution.tol)


class AmountDistribution(_Checked, ContinuousDistribution):
    """The distribution of a discounted amount, or of one with sizes that are not whole."""


class ClaimCountDistribution(_Checked, CountDistribution):
    """The distribution of a whole amount."""


class SparseCountDistribution(ClaimCountDistribution):
    """The same where sizes are large, so that a table of every whole number would be."""

    @cached_property
    def _real(self) -> ContinuousDistribution:
        return ContinuousDistribution(self._solution, self._state)

    @property
    def _error(self) -> float:
        return self._real.error

    def pmf(self, k: ArrayLike) -> Values:
        """P(X = k)."""

        def jumps(k: Array) -> Array:
            return np.maximum(self._sf(k - 1) - self._sf(k), 0) * (k == np.floor(k))

        return elementwise(jumps, k, "k")

    def _cdf(self, x: Array) -> Array:
        return self._real._cdf(x)

    def _sf(self, x: Array) -> Array:
        return self._real._sf(x)

    def _quantiles(self, below: Array, above: Array) -> Array:
        return np.floor(self._real._quantiles(below, above) + 1e-3)

    def _invert(self, uniforms: Array) -> Array:
        return np.floor(self._real._invert(uniforms) + 1e-3).astype(np.int64)

    def _stop_loss(self, x: Array) -> Array:
        return self._real._stop_loss(x)


def is_count(sizes: Array, discount: float) -> bool:
    return discount == 0 and bool((sizes == np.rint(sizes)).all()) and sizes.max() < 2**40


def distribution(view: View, tol: float) -> Distribution[Any]:
    """Of the sum of the view's lines."""
    events = view.events
    if not is_count(events.sizes, events.discount):
        return AmountDistribution(_RealAmount(view, tol))
    dense = events.largest <= _LARGEST_DENSE_SIZE
    return (ClaimCountDistribution if dense else SparseCountDistribution)(_WholeAmount(view, tol))
