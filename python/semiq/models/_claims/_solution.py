"""The distribution of an outstanding amount: one line's, or the sum of several."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from semiq._basics import limits
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import Estimate, Stop, is_within
from semiq._numerics.piecewise import Piecewise
from semiq._numerics.tolerances import MOMENT
from semiq.models._claims._support import support
from semiq.models._claims._view import View
from semiq.models._claims.inversion._curve import Curve
from semiq.models._claims.inversion._far_tails import with_far_tails
from semiq.models._claims.inversion._fourier import invert, sketch
from semiq.models._claims.inversion._paths import listed_law
from semiq.models._claims.inversion._spectrum import Spectrum
from semiq.models._claims.inversion._undiscounted import exact_law, lattice_step
from semiq.models._engine.atoms import TIE, Atoms
from semiq.results import ContinuousDistribution, CountDistribution, Distribution
from semiq.results._curve_reader import ContinuousSolution
from semiq.results._curves import cancellation
from semiq.results._solution import Mix, Reader, variance_from
from semiq.results._tables import CountSolution, TableReader, from_logarithms

QUANTITY = "outstanding amount"
_WORTH_THE_LAW = 1e4  # the `cancellation` from which a variance needs it; it may take seconds
_EVERY_PATH = 1e-290  # a tolerance at which no path is too unlikely to be listed


class Amount(ContinuousSolution, CountSolution):
    """Moments and transforms come straight from the equations; the law is computed if asked for.

    The hooks of a count serve where the sizes are whole.
    """

    quantity = QUANTITY

    def __init__(self, view: View, tol: float):
        self._view, self.tol = view, tol
        self.states, self.chances = view.environment.states, view.chances
        self._is_whole = is_count(view.events.sizes, view.events.discount)
        self._known: dict[tuple[int, bool], tuple[Estimate, float]] = {}

    @property
    def hides_states(self) -> bool:
        return self._view.hides_states

    def with_tol(self, tol: float) -> Amount:
        return Amount(self._view, tol)

    @cached_property
    def _found(self) -> tuple[Atoms | Curve, str, View]:
        """The law, how it was found, and the view with the meshes that it took."""
        view, columns = self._view.fresh(), np.count_nonzero(self.weights)
        if self._is_zero():
            nothing = Atoms(np.zeros(1), np.ones((1, columns)), np.zeros(columns), Stop.ROUNDING)
            return nothing, "no claims", view
        number, remedy = view.events.numbers(view.t).sum(), "ask for moments alone"
        limits.within_limit("the mean number of claims outstanding", number, limits.LOAD, remedy)
        if view.events.discount == 0 and (law := exact_law(view, self.tol)):
            return law, f"{view.method} and inversion of the generating function", view
        if self._listed:
            return self._listed, "enumeration of paths", view
        curve = invert(Spectrum(view, self.tol / 30), self.tol)
        return curve, f"{view.method} and Fourier inversion", view

    @cached_property
    def _listed(self) -> Atoms | Curve | None:
        return listed_law(self._view, self.tol)

    @property
    def _law(self) -> Atoms | Curve:
        return self._found[0]

    @property
    def method(self) -> str:  # type: ignore[override]
        return self._found[1]

    def _is_zero(self) -> bool:
        if self._view.events.largest == 0:
            return True
        return not self._view.is_long_run and not self._scaled_moments(2)[0].value[1].any()

    def sketched_quantile(self, level: float) -> float:
        if self._is_zero():
            return 0.0
        return sketch(Spectrum(self._view.fresh(), self.tol / 30), level)

    def reader(self, mix: Mix) -> Reader:
        """Multiples of one step are read as a count, so the unit of money plays no part."""
        law, step = self._law, lattice_step(self._view)
        if step is None or not isinstance(law, Atoms):
            return super().reader(mix)
        return _LatticeLaw(self._found[2], law, step).reader(mix)

    def sf(self, x: Array) -> Array:
        """A law on the whole numbers that had to be smoothed is read between them."""
        is_smoothed = self._is_whole and isinstance(self._law, Curve)
        return self._law.sf(np.floor(x) + 0.5 if is_smoothed else x)

    def accuracy(self) -> Estimate:
        return Estimate(0.0, self._law.error, self._law.stop)

    @property
    def locates_its_miss(self) -> bool:
        return isinstance(self._law, Curve) and self._law.spared is not None

    def sf_errors(self, x: Array, tails: Array) -> Array | float:
        return self._law.errors(x) if isinstance(self._law, Curve) else self._law.error

    def edges(self) -> Array:
        return self._law.edges()

    def atoms(self) -> Array:
        return self._law.atoms

    @property
    def steps(self) -> Array | None:
        return self._law.atoms if isinstance(self._law, Atoms) else None

    @property
    def is_discrete(self) -> bool:
        return self._view.events.discount == 0 or super().is_discrete

    @property
    def ripples(self) -> bool:
        return isinstance(self._law, Curve)

    @property
    def survival(self) -> Piecewise:
        return self._law.survival

    def beyond(self, order: int, start: Array) -> Estimate:
        """The range was widened until it held the mean."""
        return Estimate(np.zeros((len(start), len(self._law.error))), 0.0)

    @cached_property
    def _support(self) -> Estimate:
        found = support(self._view)
        listed = found.stop is Stop.SEARCH and self._listed and listed_law(self._view, _EVERY_PATH)
        return found.or_better(listed.ends()) if listed else found

    def support(self) -> Estimate:
        return self._support

    def _scaled_moments(self, order: int, falling: bool = False) -> tuple[Estimate, float]:
        """Moments 0 to at least `order`, and the unit that they are in."""
        if (key := (max(order, 2), falling)) not in self._known:
            view = self._view.fresh()
            marks = view.moments([key[0]], falling)
            # The variance is a difference, which loses about this factor.
            tol = self.tol / (10 + 10 * view.events.numbers(view.t).sum())
            found = view.given_state(view.solve(marks, max(tol, 1e-12)))
            self._known[key] = found.mapped(lambda values: np.maximum(values[0], 0)), marks.unit
        return self._known[key]

    def _log_moments(self, orders: Array, falling: bool) -> Estimate:
        found, unit = self._scaled_moments(int(orders.max()), falling)
        with np.errstate(divide="ignore"):
            return found.mapped(
                lambda rows: np.log(rows[orders]) + orders[:, None] * math.log(unit)
            )

    def moments(self, orders: Array) -> Estimate:
        found, unit = self._scaled_moments(int(orders.max()))
        if orders.max() * abs(math.log(unit)) < 600:
            return found.mapped(lambda rows: rows[orders] * unit ** orders[:, None])
        return from_logarithms(self._log_moments(orders, False))

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        found, unit = self._scaled_moments(2)
        mean, square = found.mapped(lambda rows: rows[1]), found.mapped(lambda rows: rows[2])
        variance = variance_from(mean, square)
        mean, variance = (
            mean.mapped(lambda row: row * unit),
            variance.mapped(lambda v: v * unit * unit),
        )
        is_narrow = cancellation(mean.value, variance.value) > _WORTH_THE_LAW
        if is_narrow and not is_within(variance, MOMENT * self.tol * variance.value):
            with suppress(ModelError):  # too many claims for the law
                return self.centred(mean, variance, *self._range())
        return mean, variance

    def _range(self) -> tuple[Array, Array]:
        """By column, the ends beyond which the law has only noise."""
        law = self._law
        start = law.atoms[0] if isinstance(law, Atoms) else max(law.shape.edges[0], 0)
        low, high = self._support.value * [[1 / TIE], [TIE]]
        return np.maximum(low, start), high

    def log_factorial_moments(self, orders: Array) -> Estimate:
        return self._log_moments(orders, True)

    def lst(self, s: Array) -> Estimate:
        view = self._view.fresh()
        return view.given_state(view.transform(-s, self.tol)).mapped(lambda values: values[:, 0])

    def pgf(self, z: Array) -> Estimate:
        s = -np.log(np.where(z == 0, 1e-320, z).astype(complex))
        return self.lst(s if s.imag.any() else s.real)


class _LatticeLaw:
    """A law on the multiples of `step`, as a table of counts."""

    def __init__(self, view: View, law: Atoms, step: float):
        counts = np.rint(law.atoms / step).astype(np.intp)
        size, remedy = (counts[-1] - counts[0]) * len(law.error), "round the sizes to a larger unit"
        limits.within_limit("the size of the table", size, limits.LATTICE_POINTS, remedy)
        pmf = np.zeros((counts[-1] - counts[0] + 1, len(law.error)))
        pmf[counts - counts[0]] = law.pmf
        self._table, self._step = CountTable(int(counts[0]), pmf, law.error, law.stop), step
        self._view = view.of(replace(view.events, sizes=np.rint(view.events.sizes / step)))

    def reader(self, mix: Mix) -> Reader:
        return TableReader(self._table, self._sharpened, mix, self._step)

    def _sharpened(self, mix: Array) -> CountTable | None:
        if len(self._table.pmf) == 1 or not all(worth.rate for worth in self._view.events.used):
            return None
        return with_far_tails(self._view.fresh(), self._table, mix)


def is_count(sizes: Array, discount: float) -> bool:
    """Beyond 2⁵³ every double is whole, whatever was meant."""
    return discount == 0 and bool((sizes == np.rint(sizes)).all()) and sizes.max() < 2**53


def distribution(view: View) -> Distribution[Any]:
    """Of the sum of the view's lines."""
    whole = is_count(view.events.sizes, view.events.discount)
    return (CountDistribution if whole else ContinuousDistribution)(Amount(view, view.problem.tol))
