"""mass ∘ y' = A(x) y + b(x) for many points at once; linear_system.hpp describes the arguments."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse, special

from semiq._basics.types import Array
from semiq.kernels._interface import radau_modes

_EPSILON = 2.0**-52
_REACH = 4  # of ‖A‖ h in a Taylor step
_STAGES = 7


class _System:
    """The terms and the tolerances. States have the shape (size, points, columns)."""

    def __init__(
        self, places: Array, weights: Array, mass: Array, block: int, tol: float, floor: float
    ):
        self.mass, self.block, self.tol, self.floor = mass, block, tol, floor
        self.size = size = len(mass)
        self.rows, self.columns, self.functions = places.T
        self.weights = weights
        # Terms with the same function and column share one product of series: a channel.
        varying = self.functions >= 0
        self.channels, channel = np.unique(places[varying, 1:], axis=0, return_inverse=True)
        reads = self.columns.copy()
        reads[varying] = size + 1 + channel.ravel()
        shape = (size, size + 1 + len(self.channels))
        gather = sparse.csr_matrix((weights, (self.rows, reads)), shape=shape)
        self.gather = gather.toarray() if size <= 100 else gather

    def matrices(self, powers: Array, s: Array) -> Array:
        """[A b] at each s, of shape (points, len(s), size, size + 1)."""
        values = powers @ s ** np.arange(powers.shape[-1])[:, None]
        values = np.concatenate([values, np.ones((len(values), 1, len(s)))], axis=1)
        matrices = np.zeros((self.size, self.size + 1, len(values), len(s)), values.dtype)
        entries = self.weights[:, None, None] * values.swapaxes(0, 1)[self.functions]
        np.add.at(matrices, (self.rows, self.columns), entries)
        return matrices.transpose(2, 3, 0, 1)

    def norm(self, powers: Array) -> float:
        """A bound on ‖A / mass‖ over the panel."""
        bounds = np.append(np.abs(powers).sum(axis=-1).max(axis=0), 1)
        sizes = np.abs(self.weights) * bounds[self.functions] * (self.columns < self.size)
        return float((np.bincount(self.rows, sizes, self.size) / self.mass).max())

    def relative(self, change: Array, y: Array) -> float:
        """The largest change, as a share of its block."""
        shape = (-1, self.block, *y.shape[1:])
        sizes = np.maximum(np.abs(y).reshape(shape).max(axis=1), self.floor)
        return float((np.abs(change).reshape(shape).max(axis=1) / sizes).max())


def _expand(system: _System, factors: Array, h: float, y: Array) -> tuple[Array, float]:
    """The Taylor terms of y over one step, and the relative size of the last."""
    size, degree = system.size, len(factors) - 1
    series = np.zeros((61, size + 1, *y.shape[1:]), y.dtype) if degree else None
    current = np.concatenate([y, np.ones_like(y[:1])])
    terms, total, last = [y], y.copy(), 1.0
    read, small = system.channels[:, 0], max(system.tol / 100, 1e-16)
    for k in range(60):
        if series is None:
            products = factors[0] * current[read]
        else:
            series[k] = current
            recent = series[max(k - degree, 0) : k + 1][::-1, read]
            products = (factors[: len(recent)] * recent).sum(axis=0)
        flat = np.concatenate([current, products]).reshape(system.gather.shape[1], -1)
        term = (system.gather @ flat).reshape(y.shape) * (h / (k + 1) / system.mass[:, None, None])
        terms.append(term)
        total += term
        current = np.concatenate([term, np.zeros_like(y[:1])])
        if k >= degree:
            before, last = last, system.relative(term, total)
            if not (last > small or before > 30 * small):
                break
    return np.array(terms), last


def _taylor(
    system: _System, powers: Array, half: float, steps: int, stops: Array, y: Array
) -> tuple[list[Array], float]:
    """y at each stop, the last of which is 1."""
    k = np.arange(powers.shape[-1])
    binomials, lags = special.comb(k[:, None], k), np.maximum(k[:, None] - k, 0)
    found: list[Array] = []
    s, length, error = -1.0, 2 / steps, 0.0
    while s < 1:
        end = 1.0 if s + 1.001 * length > 1 else s + length
        shifted = powers @ (binomials * s**lags * (end - s) ** k)
        factors = shifted.T[:, system.channels[:, 1], :, None]
        terms, last = _expand(system, factors, (end - s) * half, y)
        if len(terms) > 60 and last > system.tol and length * steps > 1e-4:
            length /= 2
            continue
        tau = (stops[len(found) : np.searchsorted(stops, end, "right")] - s) / (end - s)
        found.extend(np.tensordot(tau[:, None] ** np.arange(len(terms)), terms, 1))
        y, s = terms.sum(axis=0), end
        error += last + _EPSILON * (4 if len(terms) > 13 else 0.5)
    return found, error


def _exponential(system: _System, powers: Array, h: float, y: Array) -> tuple[Array, float]:
    """exp(h A) y with the source as a last column, by squaring E = exp(h A / 2^k) - I."""
    size = system.size
    rates = system.matrices(powers, np.zeros(1))[:, 0] * (h / system.mass[:, None])
    norm = size * np.abs(rates[..., :size]).max()
    squarings = max(math.frexp(norm)[1] + 2, 0)
    change = rates = rates * 2.0**-squarings
    for k in range(12, 1, -1):
        change = rates + rates[..., :size] @ change / k
    for _ in range(squarings):
        change = 2 * change + change[..., :size] @ change
    moved = change[..., :size] @ y.swapaxes(0, 1) + change[..., size:]
    return y + moved.swapaxes(0, 1), _EPSILON * (4 + norm / size)


def _collocate(
    system: _System, powers: Array, half: float, s: float, step: float, y: Array
) -> tuple[Array, float]:
    """One Radau IIA step, and the error allowed in it. NaN if A changes too much over the step."""
    nodes, derivative, eigenvalues, vectors, inverse = radau_modes(_STAGES)
    size, matrices = system.size, system.matrices(powers, s + step * nodes)
    # Algebraic rows keep a size near 1, or pivoting would pass over them in a short step.
    sizes = np.abs(matrices[:, _STAGES // 2, None, :, :size]).max(axis=-1, keepdims=True) + 1e-300
    matrices *= np.where(system.mass[:, None] > 0, step * half, 1 / sizes)
    middle = matrices[:, _STAGES // 2]
    stiffness = np.abs(middle.diagonal(axis1=1, axis2=2)) / np.where(
        system.mass > 0, system.mass, np.inf
    )
    allowed = max(system.tol, 8 * _EPSILON * max(stiffness.max(), 16))  # the rounding in h A y

    # The step's true error is some thousand times below what is allowed; add nothing to it.
    negligible = max(allowed / 1e4, 2e-16)

    def across_stages(matrix: Array, values: Array) -> Array:
        return (matrix @ values.reshape(len(values), _STAGES, -1)).reshape(values.shape)

    stages = np.repeat(y.swapaxes(0, 1)[:, None], _STAGES, axis=1)
    for first in range(0, size, system.block):
        own = slice(first, first + system.block)
        # With A frozen, the stages part into one small system for each eigenvalue.
        modes = eigenvalues[:, None, None] * np.diag(system.mass[own]) - middle[:, None, own, own]
        inverses, increments, previous = np.linalg.inv(modes), 0 * stages[:, :, own], math.inf
        while True:
            residual = matrices[:, :, own, :size] @ stages + matrices[:, :, own, size:]
            residual -= system.mass[own, None] * across_stages(derivative, increments)
            correction = across_stages(vectors, inverses @ across_stages(inverse, residual))
            correction = correction if np.iscomplexobj(y) else correction.real
            increments += correction
            stages[:, :, own] += correction
            sizes = np.maximum(np.abs(stages[:, :, own]).max(axis=(1, 2)), system.floor)
            change = float((np.abs(correction).max(axis=(1, 2)) / sizes).max())
            rate, previous = change / previous, change
            if change * (min(2 * rate, 1) or 1) <= negligible or (
                rate >= 0.7 and change <= allowed
            ):
                break
            if not rate < 0.7:
                return y * np.nan, allowed
    return stages[:, -1].swapaxes(0, 1), allowed


def _radau(
    system: _System, powers: Array, half: float, budget: float, stops: Array, y: Array
) -> tuple[list[Array], float] | None:
    """y at each stop, with each step checked against two halves; None if over budget."""
    found, s, length, error = [], -1.0, 2.0, 0.0
    for stop in stops:
        while s < stop:
            if (budget := budget - 1) < 0:
                return None
            arrives = s + 1.01 * length >= stop
            step = stop - s if arrives else length
            coarse, _ = _collocate(system, powers, half, s, step, y)
            fine, _ = _collocate(system, powers, half, s, step / 2, y)
            fine, allowed = _collocate(system, powers, half, s + step / 2, step / 2, fine)
            if not np.isfinite(gap := system.relative(fine - coarse, fine)):
                if step < 1e-14 or not np.abs(y).max() < 1e290:
                    return [y * np.nan] * len(stops), math.inf
                gap = 1e4 * allowed
            change = 0.8 * (allowed / (gap + 1e-300)) ** (1 / (_STAGES + 3))
            accepted = gap <= allowed or step < 1e-14
            if accepted:
                y, s, error = fine, stop if arrives else s + step, error + gap / 4 + 1e-15
            if not (accepted and arrives):
                length = step * (min(change, 5) if change > 0.1 else 0.1)
        found.append(y)
    return found, error


def _cross(
    system: _System, powers: Array, half: float, stops: Array, y: Array
) -> tuple[list[Array], float]:
    """y at each stop of a panel, by the cheapest of the three kinds of step."""
    powers = powers[..., : 1 + np.flatnonzero(powers.any(axis=(0, 1))).max(initial=0)]
    steps = 2 * half * system.norm(powers) / _REACH if system.mass.all() else math.inf
    constant = powers.shape[-1] == 1 and system.size <= 50
    if constant and steps > 2 * len(stops) and steps * 1e-15 < system.tol:
        found, error = [], 0.0
        for step in np.diff(stops, prepend=-1):
            y, rounding = _exponential(system, powers, step * half, y)
            found.append(y)
            error += rounding
        return found, error
    # Implicit steps win unless the solution oscillates, which only a trial can tell.
    budget = steps / (6 + system.block) if steps < 1e12 else math.inf
    if budget >= len(stops) + 1 and (crossed := _radau(system, powers, half, budget, stops, y)):
        return crossed
    return _taylor(system, powers, half, max(math.ceil(steps), 1), stops, y)


def product_integral(
    places: Array,
    weights: Array,
    mass: Array,
    block: int,
    edges: Array,
    powers: Array,
    start: Array,
    stops: Array,
    tol: float,
    floor: float,
) -> tuple[Array, Array]:
    """y at the stops, of shape (points, columns, stops, size), and each point's relative error."""
    system = _System(places, weights, mass, block, tol, floor)
    y = start.transpose(2, 0, 1).astype(np.result_type(start, powers, float))
    ends = np.searchsorted(stops, edges, "right")
    ends[-1] = len(stops)
    found, error = [y] * ends[0], 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for panel in range(int(np.searchsorted(ends, len(stops)))):
            half = (edges[panel + 1] - edges[panel]) / 2
            inside = np.clip(
                (stops[ends[panel] : ends[panel + 1]] - edges[panel]) / half - 1, -1, 1
            )
            (*inner, y), added = _cross(system, powers[:, :, panel], half, np.append(inside, 1), y)
            found += inner
            error += added
    values = np.array(found).reshape(len(stops), *y.shape)
    return values.transpose(2, 3, 0, 1), np.full(len(start), error)
