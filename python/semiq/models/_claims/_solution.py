"""The distribution of an outstanding amount: one line's, or the sum of several."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from semiq._basics import limits
from semiq._basics.blas import one_blas_thread
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import Estimate, Stop, is_within
from semiq._numerics.tolerances import MOMENT
from semiq.models._claims._problem import QUANTITY
from semiq.models._claims._support import support
from semiq.models._claims._view import View
from semiq.models._claims.inversion._far_tails import with_far_tails
from semiq.models._claims.inversion._fixed_sizes import fixed_law
from semiq.models._claims.inversion._fourier import series_spectrum, sketch
from semiq.models._claims.inversion._paths import listed_law
from semiq.models._claims.inversion._random_sizes import random_law
from semiq.models._claims.inversion._undiscounted import exact_law, lattice_step
from semiq.models._engine.atoms import TIE, Atoms
from semiq.models._engine.curve import Curve, LawSolution
from semiq.results import ContinuousDistribution, CountDistribution, Distribution
from semiq.results._curves import cancellation
from semiq.results._solution import Mix, Reader, variance_from
from semiq.results._tables import CountSolution, TableReader, from_logarithms

_WORTH_THE_LAW = 1e4  # the `cancellation` from which a variance needs it; it may take seconds
_EVERY_PATH = 1e-290  # a tolerance at which no path is too unlikely to be listed


class Amount(LawSolution, CountSolution):
    """Moments and transforms come straight from the equations; the law is computed if asked for.

    The hooks of a count serve where the sizes are whole.
    """

    quantity = QUANTITY

    def __init__(self, view: View, tol: float):
        self._view, self.tol = view, tol
        self.states, self.chances = view.environment.states, view.chances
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
        is_count = view.events.discount == 0 and not view.events.has_laws
        if is_count and (law := exact_law(view, self.tol)):
            return law, f"{view.method} and inversion of the generating function", view
        if self._listed:
            return self._listed, "enumeration of paths", view
        with one_blas_thread():
            if view.events.may_be_heavy:
                found = random_law(view, self.tol)
            else:
                found = fixed_law(view, self.tol)
        return found, f"{view.method} and Fourier inversion", view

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
        if self._view.is_long_run:
            return False
        if self._view.events.may_be_heavy:
            return not self._can_hold(self._view.events.sizes > 0).any()
        return not self._scaled_moments(2)[0].value[1].any()

    def _can_hold(self, claims: Array) -> Array:
        """By column, whether any of the claims that the mask (kinds, lines) marks can be there."""
        view = self._view.fresh()
        view = view.of(view.events.counted(claims))
        mean = view.given_state(view.solve(view.moments([1]), self.tol))
        return mean.value[0, 1] > mean.errors[0, 1]

    def sketched_quantile(self, level: float) -> float:
        if self._is_zero():
            return 0.0
        if self._view.events.may_be_heavy:
            return float(self.reader(Mix(self.chances, None)).invert(np.array([level]))[0])
        return sketch(series_spectrum(self._view.fresh(), self.tol), level)

    def reader(self, mix: Mix) -> Reader:
        """Multiples of one step are read as a count, so the unit of money plays no part."""
        law, step = self._law, lattice_step(self._view)
        if step is None or not isinstance(law, Atoms):
            return super().reader(mix)
        return _LatticeLaw(self._found[2], law, step).reader(mix)

    def sf(self, x: Array) -> Array:
        """A law on the whole numbers that had to be smoothed is read between them."""
        is_smoothed = self._view.events.is_whole and isinstance(self._law, Curve)
        return self._law.sf(np.floor(x) + 0.5 if is_smoothed else x)

    @property
    def is_discrete(self) -> bool:
        events = self._view.events
        return (events.discount == 0 and events.has_discrete_sizes) or super().is_discrete

    @property
    def why_infinite(self) -> str:
        events = self._view.events
        return events.why_infinite(1) if events.infinite(1).any() else ""

    def beyond(self, order: int, start: Array) -> Estimate:
        """For fixed sizes, the range was widened until it held the mean."""
        if self._view.events.may_be_heavy and not self._is_zero():
            return super().beyond(order, start)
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
            self._known[key] = self._solved_moments(*key)
        return self._known[key]

    def _solved_moments(self, order: int, falling: bool) -> tuple[Estimate, float]:
        """A state in which a claim with an infinite moment can be there has one too."""
        view = self._view.fresh()
        events, number = view.events, view.events.numbers(view.t).sum()
        if (heavy := events.infinite(order)).any():
            light = Amount(view.of(replace(events, sizes=events.sizes * ~heavy)), self.tol)
            last, unit = light._solved_moments(order, falling)
            last = last.mapped(lambda rows: rows[-1:])
            last = last.replaced(self._can_hold(heavy)[None], Estimate(math.inf, 0.0))
            if order == 1:
                return Estimate.joined(
                    [Estimate(np.ones_like(last.value), 0.0), last], np.vstack
                ), unit
            lower, own = self._solved_moments(order - 1, falling)
            last = last.mapped(
                lambda row: np.where(row < math.inf, row * (unit / own) ** order, row)
            )
            return Estimate.joined([lower, last], np.vstack), own
        marks = view.moments([order], falling)
        # The variance is a difference, which loses about this factor.
        found = view.given_state(view.solve(marks, max(self.tol / (10 + 10 * number), 1e-12)))
        found = found.mapped(lambda values: np.maximum(values[0], 0))
        if events.has_laws:
            orders = np.arange(order + 1)
            shares = np.append(
                0, np.max([law._moment_errors(orders[1:]) for law in events.random_sizes], axis=0)
            )
            found = found.widened(found.value * shares.cumsum()[:, None], Stop.FAINT_TAIL)
        return found, marks.unit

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
        is_narrow = (
            np.isfinite(variance.value).all()
            and cancellation(mean.value, variance.value) > _WORTH_THE_LAW
        )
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


def distribution(view: View) -> Distribution[Any]:
    """Of the sum of the view's lines."""
    kind = CountDistribution if view.events.is_whole else ContinuousDistribution
    return kind(Amount(view, view.problem.tol))
