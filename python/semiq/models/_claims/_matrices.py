"""Moments joint with the state, their Laplace transforms, and the covariance of the lines."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from operator import itemgetter
from typing import Any

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate, Stop, finite_size, reported
from semiq._numerics.tolerances import MOMENT
from semiq.models._claims._events import Events
from semiq.models._claims._marks import MOST_COUPLINGS, Answer, Moments
from semiq.models._claims._problem import ClaimsProblem
from semiq.models._claims._view import View
from semiq.models._claims.methods import _dense, closed_form
from semiq.models._claims.methods._route import Task
from semiq.models._claims.methods._separated import Separated
from semiq.models._claims.methods.collocation import RenewalRoute


def _last_block(answer: Answer, matrices: Array) -> Estimate:
    return Estimate(matrices[:, -1], answer.error[:, -1, None, None], answer.stop)


def checked(what: str, matrices: Estimate, tol: float) -> Array:
    """Each matrix is held to a share of its largest entry."""
    sizes = np.maximum(finite_size(matrices.value).max(axis=(-2, -1), keepdims=True), 1e-190)
    return reported(what, matrices, MOMENT * tol * sizes)


def joint(view: View, answer: Answer) -> Estimate:
    """The last block's matrix for each point."""
    found = _last_block(answer, view.joint(answer))
    return found._replace(error=found.error * view.weights) if view.is_long_run else found


def _in_amounts(found: Estimate, unit: float, order: int, tol: float) -> Array:
    """A moment matrix, from one in the marks' unit."""
    found = found.mapped(lambda matrix: np.maximum(matrix, 0))
    with np.errstate(over="ignore"):
        for _ in range(order):
            found = found.mapped(lambda matrix: matrix * unit)
    overflow = np.where(np.isinf(found.value), np.inf, 0)
    return checked("the moment matrix", found.widened(overflow, Stop.OVERFLOW), tol)


def _is_dense(view: View) -> bool:
    is_free = view.problem.question.method is None and 0 < view.t < math.inf
    return is_free and _dense.suits(view.events, view.t)


def moment(view: View, orders: Sequence[int], tol: float) -> Array:
    """The matrix with these powers of the view's lines."""
    if not orders:
        return checked("the state's law", joint(view, view.transform(np.zeros(1), tol)), tol)[0]
    marks = view.moments(orders)
    blocks = _dense.matrices(marks, view.t, tol) if _is_dense(view) else None
    found = (blocks or joint(view, view.solve(marks, tol))).mapped(lambda matrices: matrices[-1])
    return _in_amounts(found, marks.unit, sum(orders), tol)


def at_once(view: View, order: int, tol: float) -> dict[tuple[int, ...], Array]:
    """The matrices of up to `order` of the view's lines, or none if they are best found singly."""
    lines = view.events.sizes.shape[1]
    if math.comb(order + 2 * lines, order) > MOST_COUPLINGS or not _is_dense(view):
        return {}
    if view.events.infinite(order).any():
        return {}
    marks = Moments.up_to(view.events, order, view.moments([1]).unit)
    if (blocks := _dense.matrices(marks, view.t, tol)) is None:
        return {}
    return {
        tuple(np.repeat(range(lines), powers).tolist()): _in_amounts(
            blocks.mapped(itemgetter(k)), marks.unit, sum(powers), tol
        )
        for k, powers in enumerate(marks.exponents)
    }


def by_separation(
    events: Events, lines: Sequence[int], t: float, tol: float, shared: dict[Any, Any]
) -> Array | None:
    """A first or second moment matrix of a large model, or None if `Separated` does not suit."""
    if events.may_be_heavy:
        return None
    latest = shared.get("separated", (None, None))
    if latest[0] != (t, tol):
        latest = shared["separated"] = (t, tol), Separated.of(events, t, tol)
    return latest[1] and latest[1].matrix(lines)


def covariance(view: View, tol: float) -> Array:
    """Of the view's lines, from its one start."""
    lines = view.events.sizes.shape[1]
    # A covariance is a difference, which loses about this factor.
    inner = max(tol / (10 + 10 * view.events.numbers(view.t).sum()), 1e-12)
    (table, errors), stops = np.zeros((2, lines, lines)), {}
    for a, b in combinations_with_replacement(range(lines), 2):
        pair = view.of(view.events.in_lines(sorted({a, b})))
        marks = pair.moments([2] if a == b else [1, 1])
        answer = pair.solve(marks, inner)
        moments, error = pair.joint(answer)[0, :, 0].sum(axis=1), answer.error[0]
        table[a, b] = table[b, a] = (moments[-1] - moments[1] * moments[-2]) * marks.unit**2
        errors[a, b] = (error[-1] + moments[1] * error[-2] + moments[-2] * error[1]) * marks.unit**2
        stops[a, b] = answer.stop
    np.fill_diagonal(table, np.maximum(table.diagonal(), 0))
    scale = np.sqrt(np.outer(table.diagonal(), table.diagonal()))
    errors[scale == 0] = 0  # a line that is fixed varies with no other
    worst = np.unravel_index(np.argmax(errors / np.where(scale > 0, scale, 1)), errors.shape)
    found = Estimate(table, errors, stops[int(min(worst)), int(max(worst))])
    return reported("the covariance", found, MOMENT * tol * scale)


def laplace(problem: ClaimsProblem, orders: Sequence[int], h: complex, forcing: bool) -> Estimate:
    """A moment matrix's Laplace transform in t, or that of its forcing."""
    events = problem.events
    events.require_finite(orders)
    marks = Moments(events, orders, events.largest or 1.0)
    if marks.blocks == 1 or closed_form.applies(marks):
        found = Estimate.rounded(closed_form.laplace(marks, h))
    else:
        task = Task(problem, marks, problem.tol / 10)
        answer = RenewalRoute(task).laplace(marks, h, task.tol)
        found = _last_block(answer, answer.values).mapped(lambda matrices: matrices[0])
    if forcing:
        kept = events.sojourns.by_transition(lambda law: law.lst(h))
        kernel = events.environment.transitions * kept
        error = found.error + np.abs(kernel) @ found.errors
        found = Estimate(found.value - kernel @ found.value, error, found.stop)
    return found.mapped(lambda matrix: matrix * marks.unit ** sum(orders))
