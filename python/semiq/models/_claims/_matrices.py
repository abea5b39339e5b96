"""Moments joint with the state, their Laplace transforms, and the covariance of the lines."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from semiq._errors import AccuracyWarning, warn, warn_accuracy
from semiq._types import Array
from semiq.models._claims import _exponential
from semiq.models._claims._events import Events
from semiq.models._claims._marks import Answer, Moments
from semiq.models._claims._renewal import RenewalRoute
from semiq.models._claims._separated import Separated
from semiq.models._claims._view import View


def _reached(answer: Answer) -> float:
    """The largest error of the last block, in proportion to its largest entry."""
    sizes = np.abs(answer.values[:, -1]).max(axis=(1, 2))
    return float((answer.error[:, -1] / np.maximum(sizes, 1e-190)).max())


def checked(what: str, view: View, answer: Answer, tol: float) -> Array:
    """The last block's matrix for each point, with a warning if it misses its tolerance."""
    warn_accuracy(what, _reached(answer), 10 * tol)
    return view.joint(answer)[:, -1]


def moment(view: View, orders: Sequence[int], tol: float) -> Array:
    """The matrix with these powers of the view's lines."""
    if not orders:
        return checked("the state's law", view, view.transform(np.zeros(1), tol), tol)[0]
    marks = view.moments(orders)
    matrix = np.maximum(checked("the moment", view, view.solve(marks, tol), tol)[0], 0)
    with np.errstate(over="ignore"):
        for _ in range(sum(orders)):
            matrix *= marks.unit
    if np.isinf(matrix).any():
        warn("the moment overflows; give the sizes in a larger unit", AccuracyWarning)
    return matrix


def by_separation(
    events: Events, lines: Sequence[int], t: float, tol: float, shared: dict[Any, Any]
) -> Array | None:
    """A first or second moment matrix of a large model, or None if `Separated` does not suit."""
    latest = shared.get("separated", (None, None))
    if latest[0] != (t, tol):
        latest = shared["separated"] = (t, tol), Separated.of(events, t, tol)
    return latest[1] and latest[1].matrix(lines)


def covariance(view: View, tol: float) -> Array:
    """Of the view's lines, from its one start."""
    lines = view.events.sizes.shape[1]
    # A covariance is a difference, which loses about this factor.
    inner = max(tol / (10 + 10 * view.events.numbers(view.t).sum()), 1e-12)
    table, errors = np.zeros((2, lines, lines))
    for a, b in combinations_with_replacement(range(lines), 2):
        pair = view.of(view.events.in_lines(sorted({a, b})))
        marks = pair.moments([2] if a == b else [1, 1])
        answer = pair.solve(marks, inner)
        moments, error = pair.joint(answer)[0, :, 0].sum(axis=1), answer.error[0]
        table[a, b] = table[b, a] = (moments[-1] - moments[1] * moments[-2]) * marks.unit**2
        errors[a, b] = (error[-1] + moments[1] * error[-2] + moments[-2] * error[1]) * marks.unit**2
    np.fill_diagonal(table, np.maximum(table.diagonal(), 0))
    scale = np.sqrt(np.outer(table.diagonal(), table.diagonal()))
    warn_accuracy("the covariance", (errors[scale > 0] / scale[scale > 0]).max(initial=0), 10 * tol)
    return table


def laplace(
    events: Events, orders: Sequence[int], h: complex, forcing: bool, tol: float
) -> tuple[Array, float]:
    """A moment matrix's Laplace transform in t, or that of its forcing, and the relative error."""
    marks, error = Moments(events, orders, events.largest or 1.0), 0.0
    if marks.blocks == 1 or _exponential.applies(marks):
        matrix = _exponential.laplace(marks, h)
    else:
        answer = RenewalRoute(events).laplace(marks, h, tol / 10)
        matrix, error = answer.values[0, -1], _reached(answer)
    if forcing:
        environment = events.environment
        table, whole = environment._sojourns, np.abs(matrix).max()
        kept = np.array([law.lst(h) for law in table.laws])[table.index]
        matrix = matrix - (environment.transitions * kept) @ matrix
        error = (error + 1e-15) * whole / (np.abs(matrix).max() or 1)
    return matrix * marks.unit ** sum(orders), error
