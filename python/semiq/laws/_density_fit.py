"""Fit a density of unknown smoothness and precision, and find its kinks.

`_piecewise.fit` serves for a function that is known to be smooth between given edges. Here a
kink must be told from noise, which no splitting removes, and a cdf may be all that there is.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from semiq._basics.types import Array
from semiq._numerics.estimate import EPSILON
from semiq._numerics.piecewise import (
    ORDER,
    Piecewise,
    analysis,
    gauss_legendre,
    gauss_nodes,
    legendre_at_nodes,
)
from semiq.laws._ends import LEAST_DENSITY
from semiq.laws._scipy_variable import Variable

_PARTS = 4  # into which a rough panel is cut
_RELATIVE = 1e-12  # misfit allowed; the fit's integral is then right to rounding
_MOST_ROUNDS = 40  # narrows a panel by 1e24, which only a singularity at 0 can need
_MOST_PANELS = 20_000  # in one round: enough for 5,000 kinks
_FEWEST_ULPS = 64  # in a panel that is still cut
_INSET = 1e-11  # of the points that look for a jump between a panel's edge and its nodes
_END_ERROR = 100  # times the misfit, by which a smooth function's series may miss those points
_MOST_NOISE = 1e-5  # relative; a larger misfit is structure, unless the panel is weightless
_WEIGHTLESS = 1e-18  # a probability that is lost in rounding beside 1
_MISSED = 1e-12  # a probability in the cdf that the density lacks: more than their rounding
_KINK_ROUNDS = 5  # a smooth function is resolved sooner, or has a peak as good as a kink
_ATOM_ROUNDS = 10  # a panel that took longer, and cannot be cut, holds an atom or a singularity


class DensityFit(NamedTuple):
    density: Piecewise
    kinks: Array
    unresolved: float  # the probability that lies where the density could not be resolved
    noise: float  # the most probability by which the density's noise moves one panel


class _Panels(NamedTuple):
    lows: Array
    highs: Array
    series: Array  # of the density
    misfit: Array  # relative
    rough: Array

    def take(self, chosen: Array) -> _Panels:
        return _Panels(*(field[chosen] for field in self))

    @property
    def masses(self) -> Array:
        return self.series[:, 0] * (self.highs - self.lows)


@cache
def _maps() -> tuple[Array, Array, Array]:
    """From the right, on a panel of width 1: a series to that of its derivative, values to the
    derivative's, and a series to its values just inside the ends."""
    basis = legendre_at_nodes(ORDER, ORDER).T
    derivative = np.pad(2 * legendre.legder(np.eye(ORDER), axis=1), ((0, 0), (0, 1)))
    near_ends = legendre.legvander(np.array([-1, 1]) * (1 - 2 * _INSET), ORDER - 1).T
    return derivative, analysis(ORDER) @ derivative @ basis, near_ends


def _sample(variable: Variable, z: Array) -> Array:
    """The density by panel or, failing that, the cdf less a constant that keeps it small."""
    if variable.has_density:
        values = variable.pdf(z.ravel())
    else:
        below, above = (variable.tail(z.ravel(), side).reshape(z.shape) for side in (-1, 1))
        values = np.where(below[:, :1] < above[:, :1], below, -above)
    return np.where(np.isfinite(values), values, 0).reshape(z.shape)


def _examine(variable: Variable, lows: Array, highs: Array, against_cdf: bool) -> _Panels:
    derivative, slopes, near_ends = _maps()
    widths, ulps = highs - lows, np.spacing(np.maximum(np.abs(lows), np.abs(highs)))
    nodes, inset = gauss_nodes(lows, highs)[0], np.maximum(_INSET * widths, 2 * ulps)
    samples = _sample(variable, np.column_stack([nodes, lows + inset, highs - inset]))
    values, at_ends = samples[:, :ORDER], samples[:, ORDER:]
    # Undo the rounding of the nodes, which counts on a narrow panel far from 0.
    moved = (nodes - lows[:, None]) / widths[:, None] - gauss_legendre()[0]
    series = (values - (values - values[:, :1]) @ slopes * moved) @ analysis(ORDER)
    missed_ends = np.abs(at_ends - series @ near_ends).max(axis=1) / _END_ERROR
    misfit = np.maximum(np.abs(series[:, -2:]).sum(axis=1), missed_ends)
    size = np.abs(series[:, 0 if variable.has_density else 1 :]).max(axis=1)
    allowed = np.maximum(_RELATIVE * size, 4 * ulps / widths * np.abs(series[:, 1]))
    if not variable.has_density:
        allowed = np.maximum(allowed, 16 * EPSILON)  # the rounding of a cdf near 1
        series = series @ derivative / widths[:, None]
    rough = misfit > np.maximum(allowed, _RELATIVE * LEAST_DENSITY)
    relative = misfit / np.maximum(size, LEAST_DENSITY)
    if against_cdf or not variable.has_density:
        masses = variable.between(lows, highs)
        missed = np.abs(masses - series[:, 0] * widths) > _MISSED
        rough |= missed
        taken = (missed | (not variable.has_density)) & np.isfinite(masses)
        series[taken, 0] = masses[taken] / widths[taken]
    return _Panels(lows, highs, series, relative, rough)


def _is_noise(parts: _Panels, whole: _Panels) -> Array:
    """By whole panel: most of its parts fit no better than it did. A kink spoils only one."""
    stalled = parts.rough & (parts.misfit * _PARTS**2 > np.repeat(whole.misfit, _PARTS))
    is_level = np.abs(parts.series[:, 1]) < parts.series[:, 0]  # else it is steep, not noisy
    weightless = parts.misfit * np.abs(parts.masses) < _WEIGHTLESS
    stalled &= (parts.misfit < _MOST_NOISE) | (weightless & is_level)
    return stalled.reshape(-1, _PARTS).sum(axis=1) > _PARTS / 2


def fit_density(variable: Variable, edges: Array, *, against_cdf: bool = False) -> DensityFit:
    """Cut the panels until the density is a polynomial on each, relative to its size there.

    `against_cdf` also cuts those that lack some of the cdf's probability, to find narrow peaks.
    """
    panels = _examine(variable, edges[:-1], edges[1:], against_cdf)
    done, around_kinks, unresolved, noise = [], [], 0.0, 0.0
    for cuts in range(_MOST_ROUNDS + 1):
        ulps = np.spacing(np.maximum(np.abs(panels.lows), np.abs(panels.highs)))
        can_cut = panels.highs - panels.lows > _FEWEST_ULPS * ulps
        if cuts >= _ATOM_ROUNDS:
            unresolved += np.abs(panels.masses[~can_cut]).sum()
        rough = panels.rough & can_cut
        if cuts == _MOST_ROUNDS or rough.sum() * _PARTS > _MOST_PANELS:
            unresolved += np.abs(panels.masses * np.minimum(panels.misfit, 1))[rough].sum()
            around_kinks += [panels.take(rough)] if cuts == _MOST_ROUNDS else []
            rough[:] = False
        done.append(panels.take(~rough))
        if not rough.any():
            break
        whole = panels.take(rough)
        ends = np.linspace(whole.lows, whole.highs, _PARTS + 1, axis=1)
        panels = _examine(variable, ends[:, :-1].ravel(), ends[:, 1:].ravel(), against_cdf)
        is_noise = _is_noise(panels, whole)
        panels.rough[np.repeat(is_noise, _PARTS)] = False
        noise = np.abs(whole.misfit * whole.masses)[is_noise].max(initial=noise)
        if cuts >= _KINK_ROUNDS:
            is_last = ~panels.rough.reshape(-1, _PARTS).any(axis=1)
            is_last |= whole.highs - whole.lows <= _PARTS * _FEWEST_ULPS * ulps[rough]
            around_kinks.append(whole.take(is_last & ~is_noise))
    fitted = _in_order(done)
    density = Piecewise(np.append(fitted.lows, edges[-1]), fitted.series)
    kinks = _kinks(_in_order(around_kinks)) if around_kinks else np.empty(0)
    if not variable.has_density:  # differentiation magnifies the cdf's rounding
        noise = max(noise, ORDER**2 * EPSILON)
    return DensityFit(density, kinks, float(unresolved), float(noise))


def _in_order(groups: list[_Panels]) -> _Panels:
    panels = _Panels(*map(np.concatenate, zip(*groups, strict=True)))
    return panels.take(np.argsort(panels.lows))


def _kinks(around: _Panels) -> Array:
    """A point in each of these panels, but for those that lie beside a narrower one."""
    widths, gaps = around.highs - around.lows, around.lows[1:] - around.highs[:-1]
    beside = gaps < 2 * _PARTS * np.maximum(widths[1:], widths[:-1])
    cluster = np.append(0, np.cumsum(~beside))[: len(widths)]
    by_width = np.lexsort([widths, cluster])
    narrowest = by_width[np.unique(cluster[by_width], return_index=True)[1]]
    return np.array([_roundest(around.lows[k], around.highs[k]) for k in narrowest])


def _roundest(low: float, high: float) -> float:
    """The number of fewest digits in the interval, which is most likely the kink itself."""
    rounded = (float(f"{(low + high) / 2:.{digits}e}") for digits in range(17))
    return 0.0 if low <= 0 <= high else next(z for z in rounded if low <= z <= high)
