"""A continuous law from its density: polynomials on panels, and a power of the distance at each
end. Each tail is summed from its own end, so it keeps its digits however small it is."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import geometric, merged, subdivide
from semiq._numerics.estimate import EPSILON, Estimate, Stop, reported
from semiq._numerics.piecewise import ORDER, Piecewise, gauss_legendre, legendre_at_nodes
from semiq._numerics.tolerances import DEFAULT_TOL
from semiq.laws._density_fit import DensityFit, fit_density
from semiq.laws._ends import End, log_sum
from semiq.laws._ladder import STEP, USELESS
from semiq.laws._scipy_variable import Variable

_NO_LAW = 1e-4  # more probability astray than a constant given to five digits explains
_MISSING = 1e-11  # a lack of probability, beyond the fit's error, that sets off a closer look
_CLOSER = 32  # times as many panels, for that look where there is no cdf to guide it
_LEAST_KINK_TAIL = 1e-17  # a kink further out is an underflow, or does no harm
_NEWTON_STEPS = 60  # enough even if each falls back on bisection


class Integral(NamedTuple):
    """A value and its relative error."""

    value: float
    error: float


def check_mass(astray: float, total: float) -> None:
    """Refuse or warn, if this much probability is missing or could not be placed."""
    if not astray <= _NO_LAW:
        raise ModelError(
            f"a SciPy distribution could not be integrated: its density accounts for a probability "
            f"of {total:.6g}, with {astray:.1e} astray. Check that it integrates to 1 over its "
            "support, and give atoms and very narrow peaks as parts of a Mixture"
        )
    reported("the cdf of a SciPy distribution", Estimate(total, astray, Stop.NOISY), DEFAULT_TOL)


def _plus(function: Piecewise, constant: float) -> Piecewise:
    series = function.coefficients.copy()
    series[:, 0] += constant
    return Piecewise(function.edges, series)


class Tabulated:
    """The law of a variable's Z, given that it lies in [low, high]. Each part is built when asked.

    Methods take flat arrays of any real numbers.
    """

    def __init__(self, variable: Variable):
        self.variable = variable

    @cached_property
    def lower(self) -> End:
        return End(self.variable, -1)

    @cached_property
    def upper(self) -> End:
        return End(self.variable, 1)

    def has_moment(self, n: int) -> bool:
        return self.variable.high < math.inf or self.upper.has_moment(n)

    def _first_edges(self) -> Array:
        """The ladders to both ends, and between them one that widens from the centre."""
        marks, lower, upper = self.variable.landmarks, self.lower, self.upper
        centre, least = marks[len(marks) // 2], np.diff(marks).min()
        left = centre - geometric(least, centre - lower.edges[0], math.exp(2 * STEP))
        reach = max(upper.edges[:2].max() - centre, least)
        right = centre + geometric(least, reach, math.exp(2 * STEP))
        # Each kink stays exactly where it is, and each cut too.
        inner = np.union1d(
            merged(lower.edges, left, marks, right, upper.edges), self.variable.known_kinks
        )
        inner = inner[(inner > lower.cut) & (inner < upper.cut)]
        return np.concatenate([[lower.cut], inner, [upper.cut]])

    def _total(self, fit: DensityFit) -> float:
        return self.lower.mass + float(fit.density.integral()) + self.upper.mass

    @cached_property
    def _fit(self) -> DensityFit:
        variable, edges = self.variable, self._first_edges()
        fit = fit_density(variable, edges)
        error = fit.density.misfit() @ fit.density.widths
        if variable.has_density and variable.mass - self._total(fit) > _MISSING + error:
            if not variable.has_cdf:
                edges = np.unique(subdivide(edges, np.full(len(edges) - 1, _CLOSER)))
            fit = fit_density(variable, edges, against_cdf=variable.has_cdf)
        total = self._total(fit)
        lack = 0.0 if math.isnan(variable.mass) else abs(variable.mass - total)
        check_mass(max(lack, fit.unresolved), total)
        return fit

    @cached_property
    def mass(self) -> float:
        """The probability of [low, high]."""
        return self._total(self._fit)

    @cached_property
    def noise(self) -> float:
        """The probability by which noise in `pdf` may move a panel's."""
        return self._fit.noise / self.mass

    @cached_property
    def kinks(self) -> Array:
        """The points inside the range where the density is not smooth."""
        found = self._fit.kinks
        found = found[np.minimum(self.cdf(found), self.sf(found)) > _LEAST_KINK_TAIL]
        return np.union1d(found, self.variable.known_kinks)

    @cached_property
    def _below(self) -> Piecewise:
        return _plus(self._fit.density.antiderivative(), self.lower.mass)

    @cached_property
    def _above(self) -> Piecewise:
        return _plus(self._fit.density.antiderivative(from_right=True), self.upper.mass)

    def _by_part(
        self,
        z: Array,
        before: Callable[[Array], Array],
        within: Callable[[Array], Array],
        after: Callable[[Array], Array],
    ) -> Array:
        """One function up to the lower cut, one on the panels, and one from the upper cut on."""
        values, early, late = np.empty(len(z)), z <= self.lower.cut, z >= self.upper.cut
        with np.errstate(under="ignore"):
            for chosen, function in ((early, before), (~early & ~late, within), (late, after)):
                if chosen.any():
                    values[chosen] = function(z[chosen])
        return np.maximum(values, 0) / self.mass

    def cdf(self, z: Array) -> Array:
        lower, upper = self.lower.beyond, self.upper.beyond
        return np.minimum(self._by_part(z, lower, self._below, lambda z: self.mass - upper(z)), 1)

    def sf(self, z: Array) -> Array:
        lower, upper = self.lower.beyond, self.upper.beyond
        return np.minimum(self._by_part(z, lambda z: self.mass - lower(z), self._above, upper), 1)

    def pdf(self, z: Array) -> Array:
        """SciPy's own values, but for where it fails or is too far out to be trusted."""
        variable, values = self.variable, np.full(len(z), np.nan)
        last = self.upper.cut if variable.high == math.inf else variable.high
        own = (z >= variable.low) & (z <= last)
        if variable.has_density and own.any():
            values[own] = variable.pdf(z[own]) / self.mass
        if (lost := np.isnan(values)).any():
            parts = self.lower.density, self._fit.density, self.upper.density
            values[lost] = self._by_part(z[lost], *parts)
        return values

    @cached_property
    def _area_below(self) -> Piecewise:
        """The integral of the cdf from the lower end."""
        before = self.lower.area_beyond(np.array([self.lower.cut]))[0]
        return _plus(self._below.antiderivative(), before)

    @cached_property
    def _area_above(self) -> Piecewise:
        """The integral of sf to the upper end."""
        after = self.upper.area_beyond(np.array([self.upper.cut]))[0]
        return _plus(self._above.antiderivative(from_right=True), after)

    @cached_property
    def _area_so_far(self) -> Piecewise:
        """The integral of sf from the lower cut."""
        return self._above.antiderivative()

    def stop_loss(self, z: Array) -> Array:
        """E (Z - z)⁺."""
        if not self.has_moment(1):
            return np.full(len(z), math.inf)

        def before(z: Array) -> Array:
            cut = np.array([self.lower.cut])
            return self._area_above(cut) + self.mass * (cut - z) - self.lower.area_before(z)

        return self._by_part(z, before, self._area_above, self.upper.area_beyond)

    def shortfall(self, z: Array) -> Array:
        """E (z - Z)⁺, for z up to the upper cut."""
        return self._by_part(z, self.lower.area_beyond, self._area_below, self._area_below)

    def area_from(self, start: float, z: Array) -> Array:
        """The integral of sf from `start`, which is on a panel, to z."""

        def after(z: Array) -> Array:
            return self._area_so_far(np.array([self.upper.cut])) + self.upper.area_before(z)

        areas = self._by_part(np.append(z, start), self._area_so_far, self._area_so_far, after)
        return areas[:-1] - areas[-1]

    def quantiles(self, tail: Array, upper: Array, steps: int = _NEWTON_STEPS) -> Array:
        """The least z with sf ≤ tail where `upper`, and with cdf ≥ tail elsewhere.

        With no `steps` it is rough: the density is taken to be level on each panel.
        """
        z, mass = np.where(upper, self.variable.high, self.variable.low), tail * self.mass
        for side, end, chosen in ((-1, self.lower, ~upper), (1, self.upper, upper)):
            if (outside := chosen & (mass > 0) & (mass < end.mass)).any():
                z[outside] = end.quantile(mass[outside])
            if (inside := chosen & (mass > 0) & (mass >= end.mass)).any():
                z[inside] = self._invert(mass[inside], side, steps)
        return z

    def _invert(self, mass: Array, side: int, steps: int) -> Array:
        """Where the tail on this side has this mass, by Newton's method kept within a bracket."""
        density, end = self._fit.density, self.upper if side > 0 else self.lower
        tail = self._above if side > 0 else self._below
        masses = np.maximum(density.coefficients[:, 0] * density.widths, 0)
        # `rising` is the cdf or minus sf at the edges. A tie goes to the left of a gap.
        rising = -side * np.cumsum(np.append(end.mass, masses[::-side]))[::-side]
        panel = np.searchsorted(rising, -side * mass - 16 * EPSILON * mass) - 1
        panel = np.clip(panel, 0, len(masses) - 1)
        lows, highs = density.edges[panel], density.edges[panel + 1]
        with np.errstate(all="ignore"):
            share = np.nan_to_num((-side * mass - rising[panel]) / masses[panel])
            z = lows + np.clip(share, 0, 1) * (highs - lows)
            going = np.flatnonzero(share < 1)
            for _ in range(steps):
                if not len(going):
                    break
                now = z[going]
                excess = side * (mass[going] - tail(now))
                lows[going] = np.where(excess < 0, now, lows[going])
                highs[going] = np.where(excess > 0, now, highs[going])
                step = np.where(excess == 0, now, now - excess / density(now))
                within = (step >= lows[going]) & (step <= highs[going])
                z[going] = np.where(within, step, (lows[going] + highs[going]) / 2)
                moves = np.abs(z[going] - now) > 4 * EPSILON * np.abs(now)
                going = going[moves & (np.abs(excess) > 64 * EPSILON * mass[going])]
        return z

    @cached_property
    def centre(self) -> float:
        """Roughly the median."""
        return float(self.quantiles(np.array([0.5]), np.array([False]), steps=0)[0])

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        """Gauss nodes as distances from their panel's lower edge, and their probabilities."""
        density, (nodes, weights) = self._fit.density, gauss_legendre()
        values = density.coefficients @ legendre_at_nodes(ORDER, ORDER).T
        widths = density.widths[:, None]
        return widths * nodes, values * weights * widths

    def _positions(self, shift: float) -> Array:
        """The nodes plus `shift`, with the digits that a narrow law far from 0 needs."""
        return (self._fit.density.edges[:-1, None] + shift) + self._rule[0]

    def log_moment(self, n: int, shift: float) -> Integral:
        """log E |Z + shift|ⁿ, where Z + shift is positive beyond the upper cut."""
        if not self.has_moment(n):
            return Integral(math.inf, 0.0)
        if n == 0:
            return Integral(0.0, 0.0)
        weights = self._rule[1]
        with np.errstate(divide="ignore", under="ignore"):
            terms = np.log(np.abs(weights)) + n * np.log(np.abs(self._positions(shift)))
            # Noise makes some weights negative, and must be left to cancel.
            gain, loss = log_sum(terms[weights > 0]), log_sum(terms[weights < 0])
            inside = gain + math.log1p(-min(math.exp(loss - gain), 1 - EPSILON))
            before, _ = self.lower.log_moment(n, shift)
            after, error = self.upper.log_moment(n, shift)
            total = log_sum(np.array([before, inside, after]))
            blurred = self._fit.density.edges[1:] > self.upper.last_digits
            error = max(error, log_sum(terms[blurred]) + math.log(USELESS))
        return Integral(total - math.log(self.mass), math.exp(min(error - total, 0)))

    @cached_property
    def mean_from_centre(self) -> Integral:
        """E (Z - centre), with its error relative to E |Z - centre|."""
        if not self.has_moment(1):
            return Integral(math.inf, 0.0)
        inside = float((self._positions(-self.centre) * self._rule[1]).sum())
        before, _ = self.lower.log_moment(1, -self.centre)
        after, _ = self.upper.log_moment(1, -self.centre)
        value = (inside - math.exp(before) + math.exp(after)) / self.mass
        return Integral(value, self.log_moment(1, -self.centre).error)
