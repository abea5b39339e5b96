"""The law of a service time S less the interruptions that start during it (section 7.1).

It takes both signs. With `discount`, each outcome is weighted by exp(-discount · interruptions).
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse, special

from semiq._basics.types import Array
from semiq._numerics.edges import geometric
from semiq._numerics.kinks import Kinks, strongest, trace
from semiq._numerics.matrix_exponential import split_sides
from semiq._numerics.piecewise import ORDER as DENSITY_ORDER
from semiq._numerics.piecewise import Piecewise
from semiq.kernels._interface import GALERKIN_ORDER
from semiq.laws import Law
from semiq.models._engine.measure import Measure, convolutions
from semiq.models._workload import _mesh
from semiq.models._workload._moves import STILL, LawMove, MeasureMove, Move, PhaseMove

_MOST_PHASES = 120
_MOST_INTERRUPTIONS = 3000
_MOST_PANELS = 150
_AT_ONCE = 128  # numbers of interruptions, whose chances are then of a few service times alone
_FAINT = math.log(1e-40)  # a smaller chance is left out


def net_service(
    service: Law, rate: float, duration: Law, discount: complex, tol: float
) -> list[tuple[complex, int, Move]]:
    """The law as a mixture of (weight, sign, move)."""
    if rate * duration.mean() * service.mean() == 0:
        return [(1.0, 1, LawMove(service))]
    work, pause = LawMove(service).phases, LawMove(duration).discounted(discount)
    if (
        work is None
        or pause.phases is None
        or len(work.entry) * (1 + len(pause.phases.entry)) > _MOST_PHASES
    ):
        measure = _by_series(service, rate, duration, pause.measure, tol)
        return [(1.0, 1, MeasureMove(measure, service))]

    # Each phase of service has its own copy of the phases of a pause, where the level falls.
    atom, entry, rates, exits = pause.phases
    same = np.eye(len(work.entry))
    matrix = np.block(
        [
            [work.rates - rate * (1 - atom) * same, -np.kron(same, entry)],
            [rate * np.kron(same, exits[:, None]), -np.kron(same, rates)],
        ]
    )
    padding = (0, len(same) * len(entry))
    up, down = split_sides(
        np.pad(work.entry, padding).astype(matrix.dtype), matrix, np.pad(work.exits, padding)
    )
    parts = [(1.0, 1, PhaseMove(up)), (1.0, -1, PhaseMove(down)), (work.atom, 1, STILL)]
    return [part for part in parts if part[0]]


def _by_series(service: Law, rate: float, duration: Law, pause: Measure, tol: float) -> Measure:
    """Sum over the number of interruptions, on a mesh refined until the tail is resolved."""
    unit, falls = service.mean(), pause.mirrored()
    top = min(float(service.isf(1e-25)), 1e14 * unit)
    longest = min(float(service.isf(1e-17)), _MOST_INTERRUPTIONS / rate)
    count = int(rate * longest + 9 * math.sqrt(rate * longest) + 12)
    bottom = min(float(duration.isf(1e-17)), 1e14 * duration.mean())
    bottom = 3 * bottom + 3 * (count + rate * top * (rate * duration.mean() > 1)) * duration.mean()

    def lowered(marks: Kinks) -> Kinks:
        return marks.plus(strongest(falls.marks, 60, unit)).scaled(1, min(rate * unit, 0.9))

    seeds = strongest(Measure.of_law(service).marks, 200, unit)
    marks = trace(seeds, lowered, unit, rounds=count)
    near = min(unit, duration.mean()) / 8
    edges = np.concatenate([-geometric(near, bottom, 3)[::-1], [0], geometric(near, 1.5 * top, 3)])
    edges = _mesh.with_points(edges, marks.take(marks.orders <= 2).points[:40])
    while True:
        series = _tail(service, rate, duration, falls, edges, longest, count)
        misfit = np.maximum(_mesh.misfit(series), _mesh.gaps(edges, series, marks))
        # Far to the right the tail needs digits of its own.
        allowed = np.clip(1e-5 * np.abs(series[:, 0]), 1e-26, max(0.1 * tol, 1e-13))
        finer = _mesh.refined(edges, misfit, allowed, series, marks, _MOST_PANELS, unit)
        if len(finer) == len(edges):
            break
        edges = finer

    starts, ends = series @ (-1.0) ** np.arange(GALERKIN_ORDER), series.sum(axis=1)
    total = (
        service._lst(np.array([rate * (1 - pause.total)]))[0] if abs(pause.total - 1) > 1e-14 else 1
    )
    slopes = legendre.legder(series, axis=1) * (-2 / np.diff(edges))[:, None]
    density = Piecewise(edges, np.pad(slopes, ((0, 0), (0, DENSITY_ORDER - GALERKIN_ORDER + 1))))
    error = float(misfit.max() + service.sf(longest) + pause.error)
    return Measure(edges, np.append(total, ends) - np.append(starts, 0), density, marks, error)


def _tail(
    service: Law,
    rate: float,
    duration: Law,
    falls: Measure,
    edges: Array,
    longest: float,
    count: int,
) -> Array:
    """P(S - D₁ - ... - D_N > y) by panel, as Σ_n Fⁿ R_n by Horner's rule.

    F takes one duration off, and R_n(y) = P(S > y, N = n).
    """
    times, weights = service._rule(np.append(edges, np.arange(2, math.sqrt(count)) ** 2 / rate))
    times, weights = times[weights > 1e-32], weights[weights > 1e-32]
    # So many interruptions are as good as their mean.
    long = times > longest
    means = np.where(long, 0, rate * times)
    damping = (
        np.exp(-rate * times * long * (1 - falls.total)) if abs(falls.total - 1) > 1e-14 else 1
    )
    times = np.where(long, times * (1 - rate * duration.mean()), times)

    # Column q holds the step function 1{y < times[q]} on its own panel.
    panels = len(edges) - 1
    panel = np.clip(np.searchsorted(edges, times, "right") - 1, 0, panels - 1)
    local = np.clip(2 * (times - edges[panel]) / np.diff(edges)[panel] - 1, -1, 1)
    integrals = legendre.legint(np.diag(np.arange(GALERKIN_ORDER) + 0.5), lbnd=-1)
    entries = np.column_stack(
        [legendre.legvander(local, GALERKIN_ORDER) @ integrals, np.ones(len(times))]
    )
    rows = panel[:, None] * (GALERKIN_ORDER + 1) + np.arange(GALERKIN_ORDER + 1)
    steps = sparse.csc_matrix(
        (
            (entries * (weights * damping)[:, None]).ravel(),
            rows.ravel(),
            (GALERKIN_ORDER + 1) * np.arange(len(times) + 1),
        ),
        shape=(panels * (GALERKIN_ORDER + 1), len(times)),
    )

    lower, only = convolutions(edges, edges, [falls]), np.zeros(1, int)
    tail = np.zeros(panels * GALERKIN_ORDER)
    logs = np.log(np.maximum(means, 1e-300))
    for last in range(count, -1, -_AT_ONCE):
        n = np.arange(last, max(last - _AT_ONCE, -1), -1)
        nearest = np.clip(np.rint(means), n[-1], n[0])
        near = np.flatnonzero(nearest * logs - means - special.gammaln(nearest + 1) > _FAINT)
        exponents = n * logs[near, None] - means[near, None] - special.gammaln(n + 1)
        chances = np.exp(exponents, out=np.zeros(exponents.shape), where=exponents > _FAINT)
        parts = (steps[:, near] @ chances).reshape(panels, GALERKIN_ORDER + 1, -1)
        parts[:-1, 0] += np.cumsum(parts[:0:-1, GALERKIN_ORDER], axis=0)[::-1]
        for term in parts[:, :GALERKIN_ORDER].reshape(len(tail), -1).T:
            tail = lower.times(tail[None], only)[0] + term
            tail[np.abs(tail) < 1e-100] = 0
    return tail.reshape(panels, GALERKIN_ORDER)
