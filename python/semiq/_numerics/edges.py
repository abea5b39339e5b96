"""The edges of panels: lay them out, join them and split the panels between them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics.types import Array


def subdivide(edges: Array, parts: Array) -> Array:
    """The edges after cutting panel k into parts[k] equal ones."""
    ends = np.concatenate([[0], np.cumsum(parts)])
    return np.interp(np.arange(ends[-1] + 1), ends, edges)


def geometric(low: float, high: float, ratio: float) -> Array:
    """Edges from `low` to `high`, each at most `ratio` times the last."""
    if high <= low:
        return np.array([high])
    span = math.log(high) - math.log(low)
    count = math.ceil(span / math.log(ratio))
    edges = np.exp(math.log(low) + span / count * np.arange(count + 1))
    edges[0], edges[-1] = low, high
    return edges


def merged(*edges: ArrayLike) -> Array:
    """The sorted union, with points that differ only by rounding taken for one."""
    union = np.concatenate(edges, dtype=float)
    union.sort()
    is_new = np.ones(len(union), bool)
    np.less(union[:-1] + 1e-13 * np.abs(union[:-1]), union[1:], out=is_new[1:])
    return union[is_new]


def thinned(edges: Array, is_affordable: Callable[[Array], bool], kept: int = 1) -> Array:
    """Drop every other edge until they are affordable, but for the first and the last `kept`."""
    while len(edges) > kept + 1 and not is_affordable(edges):
        edges = np.append(edges[:-kept:2], edges[-kept:])
    return edges


def graded(ends: Array, widths: Array, levels: ArrayLike, shares: Array) -> Array:
    """Points that close in on one end of each panel, at the first `levels` of these shares of its
    width. A width is negative where the panel lies left of that end."""
    is_used = np.arange(len(shares)) < np.reshape(levels, (-1, 1))
    points = ends[:, None] + widths[:, None] * shares
    return points[np.broadcast_to(is_used, points.shape)]


def split(edges: Array, parts: Array, left: Array, right: Array, shares: Array) -> Array:
    """Cut each panel into equal `parts`, and grade it by so many levels towards each end."""
    widths = np.diff(edges)
    near_ends = graded(edges[:-1], widths, left, shares), graded(edges[1:], -widths, right, shares)
    return np.unique(np.concatenate([subdivide(edges, parts), *near_ends]))
