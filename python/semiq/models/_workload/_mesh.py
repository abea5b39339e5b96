"""Meshes for functions that are smooth between a few points: where those are, and how to refine."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from semiq._basics.types import Array
from semiq.models._workload._measure import Kinks

_MOST_MARKS = 3000
_FRONTIER = 150
NARROWEST = 2e-12  # of a panel, over its distance from 0


def strongest(marks: Kinks, count: int, unit: float) -> Kinks:
    """The `count` strongest marks. Those at one point, to rounding, are joined."""
    marks = marks.take(np.flatnonzero(marks.strengths > 1e-14))
    marks = marks.take(np.argsort(marks.points))
    if not len(marks.points):
        return marks
    apart = np.diff(marks.points) > NARROWEST / 4 * np.abs(marks.points[1:]) + 1e-14 * unit
    starts = np.flatnonzero(np.append(True, apart))
    group = np.append(0, np.cumsum(apart))
    leader = np.lexsort((-marks.weights, marks.orders, group))[starts]
    orders = marks.orders[leader]
    weights = np.bincount(group, marks.weights * (marks.orders == orders[group]))
    joined = Kinks(marks.points[leader], orders, np.minimum(weights, 1))
    return joined.take(np.argsort(-joined.strengths, kind="stable")[:count])


def spread(seeds: Kinks, advance: Callable[[Kinks], Kinks], rounds: int, unit: float) -> Kinks:
    """The seeds and all that `advance` makes of them in up to `rounds` rounds."""
    found, frontier = [seeds], seeds
    seen: set[tuple[float, float]] = set()
    for _ in range(min(rounds, 200)):
        frontier = strongest(advance(frontier), _MOST_MARKS, unit)
        keys = list(zip(np.round(frontier.points / unit, 13), frontier.orders, strict=True))
        fresh = [k for k, key in enumerate(keys) if key not in seen][:_FRONTIER]
        if not fresh or len(seen) > _MOST_MARKS:
            break
        frontier = frontier.take(np.array(fresh))
        seen.update(keys[k] for k in fresh)
        found.append(frontier)
    return strongest(Kinks.join(*found), _MOST_MARKS, unit)


def with_points(edges: Array, points: Array) -> Array:
    """The edges and the points inside them. An edge within rounding of a point gives way to it."""
    points = np.unique(points[(points > edges[0]) & (points < edges[-1] * (1 - NARROWEST))])
    stays = ~is_near(edges, points)
    stays[[0, -1]] = True
    return np.union1d(edges[stays], points)


def is_near(x: Array, points: Array) -> Array:
    """Whether each x is, to rounding, one of the sorted `points`."""
    slack = NARROWEST / 2 * np.abs(x)
    return np.searchsorted(points, x + slack, "right") > np.searchsorted(points, x - slack)


def is_singular(series: Array) -> Array:
    """Whether Legendre coefficients fall as slowly as those of a jump, a kink or a root."""
    size = np.abs(series)
    return size[..., -1] + size[..., -2] > 0.08 * (size[..., 5] + size[..., 6])


def misfit(series: Array) -> Array:
    """An estimate of the largest error of each series."""
    last = np.abs(series[..., -1]) + np.abs(series[..., -2])
    return np.where(is_singular(series), 10 * last, last)


def gaps(edges: Array, series: Array, marks: Kinks) -> Array:
    """By panel, the jumps at its edges that no mark explains. They betray what a panel is too wide
    to see, so the wider panel answers for them."""
    signs = (-1.0) ** np.arange(series.shape[-1])
    jumps = np.abs(series[..., :-1, :].sum(axis=-1) - series[..., 1:, :] @ signs)
    jumps = jumps * ~is_near(edges[1:-1], np.sort(marks.points[marks.orders == 0]))
    widths = np.diff(edges)
    blame = np.zeros(series.shape[:-1])
    blame[..., :-1] = jumps * (4 * widths[:-1] > widths[1:])
    blame[..., 1:] = np.maximum(blame[..., 1:], jumps * (4 * widths[1:] > widths[:-1]))
    return blame


def refined(
    edges: Array, misfit: Array, allowed: Array, series: Array, marks: Kinks, most: int, unit: float
) -> Array:
    """A mesh of at most `most` panels in which those with too large a `misfit` are split.

    `series` holds, by panel, the Legendre coefficients that show why.
    """
    widths, excess = np.diff(edges), misfit / allowed
    floors = np.maximum(NARROWEST * np.maximum(np.abs(edges[1:]), np.abs(edges[:-1])), 1e-22 * unit)
    rough = np.flatnonzero((excess > 1) & (widths > 4 * floors))
    marks = marks.take(np.argsort(marks.points))
    first, last = (
        np.searchsorted(marks.points, x) for x in (edges[:-1] + floors, edges[1:] - floors)
    )
    marked = is_near(edges, marks.points) | (edges == 0)
    room = min(most - len(widths), max(len(widths), 40))

    parts = 2 + (excess > 1e3) + (excess > 1e6)
    urgency = misfit / allowed**0.25
    if (
        is_scarce := np.minimum(last - first, excess**0.3)[rough].sum()
        > 2 * (most - len(widths))
        > 0
    ):
        # There are more marks than edges to be had: spread the edges so that the errors are alike.
        shares = urgency**0.4 / (urgency[rough] ** 0.4).sum()
        parts = np.clip(np.ceil(shares * room * 1.5), 1, 8).astype(int)

    cuts = [edges]
    for k in rough[np.argsort(-urgency[rough])]:
        low, high, inside = edges[k], edges[k + 1], marks.take(slice(first[k], last[k]))
        singular = bool(is_singular(series[k]))
        grading = widths[k] * 0.25 ** np.arange(
            1, 2 + min(np.log10(excess[k]), 5 if singular else 2)
        )
        # The last coefficients alternate if the trouble is at the left end.
        at_left = (series[k, -1] * np.conj(series[k, -2])).real < 0
        if is_scarce and len(inside.points):
            new = _even_cuts(low, high, parts[k], inside)
        elif 0 <= 16 * low < high:
            new = np.append(inside.points[np.argsort(-inside.strengths)[:2]], low + grading)
        elif len(inside.points):
            new = inside.points[np.argsort(-inside.strengths)[: parts[k] - 1]]
            if np.abs(new - (low + high) / 2).min() > 0.3 * widths[k] and (
                not singular or len(inside.points) > 8
            ):
                new = np.append(new, _even_cuts(low, high, 2, inside))
        elif singular and marked[k if at_left else k + 1] and _is_endpoint_root(series[k]):
            new = low + grading if at_left else high - grading
        else:
            new = _even_cuts(low, high, parts[k], inside)
        cuts.append(new[(new > low + floors[k]) & (new < high - floors[k])][: max(room, 0)])
        room -= len(cuts[-1])
    return np.unique(np.concatenate(cuts))


def _even_cuts(low: float, high: float, parts: int, marks: Kinks) -> Array:
    """Cuts into about equal parts, each moved to the strongest mark near it."""
    cuts = low + (high - low) * np.arange(1, parts) / parts
    for k, cut in enumerate(cuts):
        near = marks.take(np.abs(marks.points - cut) < 0.4 * (high - low) / parts)
        if len(near.points):
            cuts[k] = near.points[near.strengths.argmax()]
    return cuts


def _is_endpoint_root(series: Array) -> bool:
    """Whether the signs are all alike or alternate, as a singularity at an end makes them."""
    turns = np.sign((series[5:] * np.conj(series[4:-1])).real)
    return bool(abs(turns.sum()) == len(turns))
