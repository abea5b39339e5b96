"""Where to split the panels of a function that is smooth between some known kinks."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.edges import graded, subdivide
from semiq._numerics.kinks import NARROWEST, Kinks, is_near
from semiq._numerics.piecewise import Piecewise

_GRADING = 0.25 ** np.arange(1, 8)  # of a panel; a root then loses a digit or more at each level
_LEVELS_SINGULAR, _LEVELS_SMOOTH = 5, 2  # of that grading, beyond the first
_SLOW_FALL = 0.08  # from the middle terms of a series to its last; a smooth function falls further
_HIDDEN = 10  # times its last terms, what the series of a singularity leaves out
_COMPARABLE = 4  # neighbours within this ratio of widths share the blame for a jump
_THREE_PARTS, _FOUR_PARTS = 1e3, 1e6  # the excess from which halving would take too many rounds
_MOST_PARTS = 8
_NEW_PANELS = 40  # a round may add this many, or double the mesh
_FROM_ZERO = 16  # a panel that ends this many times as far out as it starts is graded
_OFF_MIDDLE, _NEAR_CUT = 0.3, 0.4  # of a panel's or a part's width: how far a kink may move a cut
_FEW_KINKS = 8  # in a singular panel, which may then be all of its trouble


def with_points(edges: Array, points: Array) -> Array:
    """The edges and the points inside them. An edge within rounding of a point gives way to it."""
    points = np.unique(points[(points > edges[0]) & (points < edges[-1] * (1 - NARROWEST))])
    stays = ~is_near(edges, points)
    stays[[0, -1]] = True
    return np.union1d(edges[stays], points)


def is_singular(series: Array) -> Array:
    """Whether Legendre coefficients fall as slowly as those of a jump, a kink or a root."""
    size = np.abs(series)
    return size[..., -1] + size[..., -2] > _SLOW_FALL * (size[..., 5] + size[..., 6])


def misfit(series: Array) -> Array:
    """An estimate of the largest error of each series."""
    last = np.abs(series[..., -1]) + np.abs(series[..., -2])
    return np.where(is_singular(series), _HIDDEN * last, last)


def gaps(edges: Array, series: Array, kinks: Kinks) -> Array:
    """By panel, the jumps at its edges that no kink explains. They betray what a panel is too wide
    to see, so the wider panel answers for them."""
    jumps = Piecewise(edges, series).breaks()
    jumps = jumps * ~is_near(edges[1:-1], np.sort(kinks.points[kinks.orders == 0]))
    widths = np.diff(edges)
    blame = np.zeros(series.shape[:-1])
    blame[..., :-1] = jumps * (_COMPARABLE * widths[:-1] > widths[1:])
    blame[..., 1:] = np.maximum(blame[..., 1:], jumps * (_COMPARABLE * widths[1:] > widths[:-1]))
    return blame


def refined(
    edges: Array, misfit: Array, allowed: Array, series: Array, kinks: Kinks, most: int, unit: float
) -> Array:
    """A mesh of at most `most` panels in which those with too large a `misfit` are split.

    `series` holds, by panel, the Legendre coefficients that show why.
    """
    widths, excess = np.diff(edges), misfit / allowed
    floors = np.maximum(NARROWEST * np.maximum(np.abs(edges[1:]), np.abs(edges[:-1])), 1e-22 * unit)
    rough = np.flatnonzero((excess > 1) & (widths > 4 * floors))
    kinks = kinks.take(np.argsort(kinks.points))
    first, last = (
        np.searchsorted(kinks.points, x) for x in (edges[:-1] + floors, edges[1:] - floors)
    )
    marked = is_near(edges, kinks.points) | (edges == 0)
    room = min(most - len(widths), max(len(widths), _NEW_PANELS))

    parts = 2 + (excess > _THREE_PARTS) + (excess > _FOUR_PARTS)
    # Where panels run out, absolute errors count for more than relative ones. An error falls about
    # as the 2.5th to 3rd power of the cuts at kinks.
    urgency = misfit / allowed**0.25
    wanted = np.minimum(last - first, excess**0.3)[rough].sum()
    if is_scarce := wanted > 2 * (most - len(widths)) > 0:
        # There are more kinks than edges to be had: spread the edges so that the errors are alike.
        shares = urgency**0.4 / (urgency[rough] ** 0.4).sum()
        parts = np.clip(np.ceil(shares * room * 1.5), 1, _MOST_PARTS).astype(int)

    cuts = [edges]
    for k in rough[np.argsort(-urgency[rough])]:
        low, high, inside = edges[k], edges[k + 1], kinks.take(slice(first[k], last[k]))
        singular = bool(is_singular(series[k]))
        levels = 1 + min(np.log10(excess[k]), _LEVELS_SINGULAR if singular else _LEVELS_SMOOTH)
        # The last coefficients alternate if the trouble is at the left end.
        at_left = (series[k, -1] * np.conj(series[k, -2])).real < 0
        from_low = graded(edges[[k]], widths[[k]], levels, _GRADING)
        if is_scarce and len(inside.points):
            new = _even_cuts(low, high, parts[k], inside)
        elif 0 <= _FROM_ZERO * low < high:
            new = np.append(inside.points[np.argsort(-inside.strengths)[:2]], from_low)
        elif len(inside.points):
            new = inside.points[np.argsort(-inside.strengths)[: parts[k] - 1]]
            is_lopsided = np.abs(new - (low + high) / 2).min() > _OFF_MIDDLE * widths[k]
            if is_lopsided and (not singular or len(inside.points) > _FEW_KINKS):
                new = np.append(new, _even_cuts(low, high, 2, inside))
        elif singular and marked[k if at_left else k + 1] and _is_endpoint_root(series[k]):
            new = from_low if at_left else graded(edges[[k + 1]], -widths[[k]], levels, _GRADING)
        else:
            new = _even_cuts(low, high, parts[k], inside)
        cuts.append(new[(new > low + floors[k]) & (new < high - floors[k])][: max(room, 0)])
        room -= len(cuts[-1])
    return np.unique(np.concatenate(cuts))


def _even_cuts(low: float, high: float, parts: int, kinks: Kinks) -> Array:
    """Cuts into about equal parts, each moved to the strongest kink near it."""
    cuts = subdivide(np.array([low, high]), np.array([parts]))[1:-1]
    for k, cut in enumerate(cuts):
        near = kinks.take(np.abs(kinks.points - cut) < _NEAR_CUT * (high - low) / parts)
        if len(near.points):
            cuts[k] = near.points[near.strengths.argmax()]
    return cuts


def _is_endpoint_root(series: Array) -> bool:
    """Whether the signs are all alike or alternate, as a singularity at an end makes them."""
    turns = np.sign((series[5:] * np.conj(series[4:-1])).real)
    return bool(abs(turns.sum()) == len(turns))
