"""Moments of Λ as Taylor coefficients of its transform, by Cauchy's integral on circles."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import special

from semiq._basics import limits
from semiq._basics.types import Array
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.tolerances import MOMENT
from semiq.models._occupancy.methods._route import Points, Route

MOST_ORDER = 400
_MOST_DIRECTIONS = 4096
_NOISY_TERMS = 6  # the largest of these is about 0.6 deviations of the noise
_STILL_FALLING = 4  # a term this many times the least ones is no noise


def _coefficients(
    route: Route, directions: Array, radius: float, centre: float, order: int, tol: float
) -> Estimate:
    """The Taylor coefficients in z of E exp(z · radius · (direction · Λ - centre)).

    They have the shape (directions, powers, columns), and their error is by column.
    """
    count = 16 * 2 ** max(round(math.log2(math.sqrt(order) * 0.9)), 0)
    while True:
        real = len(directions) == 1 and not directions.imag.any()
        z = np.exp(2j * np.pi / count * np.arange(count // 2 + 1 if real else count))
        theta = -radius * (directions[:, None] * z[:, None]).reshape(-1, directions.shape[1])
        kappa = -radius * centre * np.tile(z, len(directions))
        values, errors, stop = route.transform(Points(theta, kappa, tol, order=order))
        values = values.reshape(len(directions), len(z), -1)
        if real:
            values = np.concatenate([values, values[:, -2:0:-1].conj()], axis=1)
        series = np.fft.fft(values, axis=1) / count
        sizes = np.abs(series).max(axis=0)
        # The terms fall at least geometrically on either side of the one wanted.
        opposite = sizes[(order + count // 2) % count]
        aliasing = opposite**2 / np.maximum(sizes.max(axis=0), 1e-300)
        if order <= 2:
            aliasing = np.minimum(aliasing, sizes[-1])
        settled = (aliasing <= np.maximum(tol * sizes[order % count], errors.max(axis=0))).all()
        if settled or count > 20 * order + 100:
            found = Estimate(series, errors.mean(axis=0) + _noise(sizes), stop)
            return found.widened(aliasing, stop if settled else Stop.TERMS_SPENT)
        count *= 2


def _noise(sizes: Array) -> Array:
    """What rounding may add to a term, judged by the least few: one may be small by luck."""
    least = np.sort(sizes, axis=0)[:_NOISY_TERMS]
    level = np.where(least <= _STILL_FALLING * least[1], least, 0).max(axis=0)
    ring = np.concatenate([sizes[-1:], sizes, sizes[:1]])
    valleys = sizes < np.minimum(ring[:-2], ring[2:])
    # Terms that fall smoothly to the end never reached the noise.
    return np.where(valleys.sum(axis=0) > 1, 5 * level, 3 * least[0])


def _spread(route: Route, direction: Array) -> float:
    """About the largest that direction · Λ gets."""
    problem = route.problem
    share = np.abs(direction).max()
    if problem.is_long_run:
        means = np.abs(direction) * route.profile.beyond(np.zeros(1))[:, 0]
        if problem.part is None:
            share = means.sum() / problem.exposure
        elif problem.bounded:
            share = min(problem.densities.max(axis=0) @ means / problem.served[1], share)
    top = problem.bounds[1] if route.is_confined else problem.served[1]
    return float(max(top, problem.typical) * share) + problem.initial


def _about(route: Route, direction: Array, centre: float, tol: float) -> Estimate:
    """The first two moments of direction · Λ - centre, of shape (2, columns)."""
    problem, reach = route.problem, _spread(route, direction)
    if centre and direction.all() and route.is_confined:
        low, high = problem.bounds[0] + problem.staying[0], problem.bounds[1] + problem.initial
        reach = max(high - centre, centre - low, 1e-3 * reach, problem.initial / 100)
    radius = 1 / reach if route.is_confined else _saddle_radius(route, direction, 2) / 2
    finer = tol * max(min(problem.typical / reach, 1), 1e-3) / 10

    def at(radius: float) -> Estimate:
        series = _coefficients(route, direction[None], radius, centre, 2, finer)
        return series.mapped(lambda terms: terms[0, 1:3].real * [[1 / radius], [2 / radius**2]])

    found = at(radius)
    # A fast environment or a stop keeps Λ far inside its bounds, and a wider circle shows more.
    second, error = found.value[1], found.error[1]
    deviation = math.sqrt(max(second.max(), 0)) + reach / 100
    allowed = tol * (centre + second) if centre else MOMENT / 2 * tol * (found.value[0] + second)
    if (centre or route.is_confined) and deviation < reach / 4 and (error > allowed).any():
        wider = at(min(0.5 / deviation, route.radius(8)))
        return wider if wider.error[1].max() < error.max() else found
    return found


def mean_and_variance(route: Route, direction: Array, tol: float) -> tuple[Estimate, Estimate]:
    """Of direction · Λ. A large mean is taken out first, so that the variance does not cancel."""
    problem = route.problem
    known = problem.is_long_run and problem.bounded and direction.all()
    centre = problem.typical if known and problem.typical > 10 else 0.0
    found = _about(route, direction, centre, tol)
    if not known and (overall := float(found.value[0] @ route.weights[route.weights > 0])) > 10:
        centre = overall
        found = _about(route, direction, centre, tol)
    (first, second), errors, stop = found
    mean = Estimate(np.maximum(centre + first, 0), errors[0] + EPSILON * centre, stop)
    # Those present vary less than a Poisson count, as if Λ had a negative variance.
    variance = np.maximum(second - first**2, -mean.value if problem.present else 0)
    return mean, Estimate(variance, errors[1] + 2 * np.abs(first) * errors[0], stop)


def _saddle_radius(route: Route, direction: Array, order: int) -> float:
    """The radius at which the term of this order is about the largest in the series."""
    limit = min(route.radius(order), route.reach) / np.abs(direction).max()
    radius = min(order / _spread(route, direction), limit)
    if not route.is_confined:  # the spread is only a guess, so come from well below
        radius /= 4
    for _ in range(20):
        # The imaginary part of a value just off the axis gives the derivative.
        theta = -radius * (1 + 1e-4j) * direction[None]
        values = route.transform(Points(theta, np.zeros(1), 1e-6, order=order)).value
        total = values[0] @ route.weights[route.weights > 0]
        leading = total.imag / total.real / 1e-4 if total.real > 0 else order
        if not leading < order + math.sqrt(order):
            radius = limit = radius * max(0.5, order / leading)
        elif leading < order - math.sqrt(order) / 2 and radius < limit:
            radius = min(radius * min(order / max(leading, 1), 2), limit)
        else:
            break
    return radius


def log_moment(route: Route, kinds: Array, orders: Array, tol: float) -> Estimate:
    """log E ∏_k (kinds[k] · Λ)^orders[k], for positive orders, and the logarithm of its error.

    Turning every kind but one through the roots of unity picks this monomial out of the terms of
    its degree.
    """
    order = int(orders.sum())
    remedy = "higher orders need exponential service and the long run"
    limits.within_limit("the order of a moment", order, MOST_ORDER, remedy)
    rank = np.argsort(orders)
    kinds, orders = kinds[rank], orders[rank]
    turned = math.prod((orders[1:] + 1).tolist())
    limits.within_limit(
        "the product of the orders plus 1", turned, _MOST_DIRECTIONS, "ask for less"
    )
    sizes = np.array([_spread(route, kind) for kind in kinds])
    if not sizes.all():
        return Estimate(np.full(np.count_nonzero(route.weights), -np.inf), -np.inf)
    scales = orders / order / sizes
    turns = itertools.product([0], *(np.arange(n + 1) / (n + 1) for n in orders[1:]))
    roots = np.exp(2j * np.pi * np.array(list(turns)))
    radius = _saddle_radius(route, scales @ kinds, order)
    series, error, stop = _coefficients(route, roots * scales @ kinds, radius, 0.0, order, tol / 30)
    term = (roots.conj() ** orders).prod(axis=1) @ series[:, order % series.shape[1]] / len(roots)
    factor = special.gammaln(orders + 1).sum() - orders @ np.log(radius * scales)
    with np.errstate(divide="ignore"):
        return Estimate(np.log(np.maximum(term.real, 0)) + factor, np.log(error) + factor, stop)
