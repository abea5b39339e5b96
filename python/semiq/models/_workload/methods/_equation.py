"""The matrix functional equation Z(s) = Z(ζ(s)) H(s) + V(s) of Dimitriou (2024).

Z is the row of transforms E[exp(-sW); state], and ζ(s) is s times the retention or s plus a shift.
While the workload descends through the phases T it has the transform

    Φ(s) = (Z(ζ(s)) B(s) - u L) (-T - s)⁻¹,   and then   Z(s) = Φ(s) t + Z(ζ(s)) D(s) + u e.

The row u, the weight with which each phase hits 0, is unknown. Only the true u leaves Φ without
poles on the right. The paper asks for that at the eigenvalues of -T, where the products have
removable poles and cancel. Here Cauchy's theorem asks for it instead, along a ray near the
imaginary axis: there is no pole on it, and no product grows. The same values on the ray then give
Z at any other point, and the tails.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.matrix_exponential import triangular
from semiq.kernels._backend import active
from semiq.kernels._interface import Sweep
from semiq.models._engine.methods import OutOfReach

_RANGE = 1e14  # how far the ray runs beyond the scales of the model, at each end
_MOST_WORK = 2e11
_MOST_POINTS = 8e6  # times the number of gains


@dataclass(frozen=True, eq=False)
class Equation:
    """The coefficients. (B, D)(s) = Σ_k gains(s)[k] · (unit column origin[k]) · routes[k]."""

    gains: Callable[[Array], Array]
    origin: Array
    routes: Array
    rates: Array  # T
    exits: Array  # t
    inflow: Array  # L
    ends: Array  # e
    mass: Array  # Z(0)
    visits: Array  # roughly how often each phase is visited, so that rare ones keep their digits
    # The model's longest length and its fastest rate.
    length: float
    pace: float
    # The ray's angle, and how far it may be turned either way with Z still tame.
    angle: float
    leeway: float
    retention: float = 1.0
    shift: float = 0.0
    depth: int = 0  # the steps of the shift after which a product is negligible
    setback: float = 0.0  # how far left of 0 the ray of a shifted equation starts
    source: Array | None = None  # V holds source · exp(-s · initial) too
    initial: float = 0.0


class RaySolution:
    """Z, with a second row that is as far from it as the error in u may take it."""

    def __init__(self, equation: Equation):
        self.equation = e = equation
        self._is_real = not any(map(np.iscomplexobj, (e.mass, e.rates, e.routes)))
        self._turn_phases()
        self._lay_ray()
        self.unknown, self.unknown_error, slip = self._solve()
        self._rows = np.array([[1, *self.unknown], [0, *slip]])

    def _turn_phases(self) -> None:
        """Go over to phases in which T is triangular."""
        e, count = self.equation, len(self.equation.rates)
        self._upper, self._basis = triangular(e.rates)
        basis = self._basis
        self._routes, self._exits, self._inflow = e.routes, e.exits, e.inflow
        if basis is not None:
            self._routes = np.hstack([e.routes[:, :count] @ basis, e.routes[:, count:]])
            self._exits, self._inflow = basis.conj().T @ e.exits, e.inflow @ basis

    def _lay_ray(self) -> None:
        """Points spaced evenly in log s. Those of a scaled equation are each other's orbits."""
        e = self.equation
        low = 0.1 / (_RANGE * e.length)
        span, widest = math.log(_RANGE * e.pace / low), 2 * math.pi * e.leeway / 36
        leap = -math.log(e.retention) if 0 < e.retention < 1 else math.inf
        orbits = math.ceil(min(leap, span) / widest)
        spacing = min(leap, span) / orbits
        steps = math.ceil(span / leap) if leap < span else 1
        if max(steps, e.depth) * orbits * (len(e.origin) + len(e.mass)) > _MOST_POINTS:
            raise OutOfReach("its products are too long at these parameters")
        if max(steps, e.depth) * orbits * len(e.rates) * np.count_nonzero(e.routes) > _MOST_WORK:
            raise OutOfReach("it has too many states and phases")
        self._stride = int(widest / spacing) if orbits == 1 else 1
        self._spacing = spacing * self._stride
        ray = low * np.exp(spacing * np.arange(steps * orbits)) * np.exp(1j * e.angle)
        self._ray = ray[:: self._stride]
        sides = [ray] if self._is_real else [ray, ray.conj()]
        points = [
            self._orbits(side - e.setback) if e.shift else side.reshape(steps, -1) for side in sides
        ]
        self._sides = [(p, e.gains(p.ravel()).reshape(-1, *p.shape)) for p in points]
        self._skipped = e.depth - 1 if e.shift else 0
        # Rounding along an orbit changes the total mass, which no condition can see.
        self._drift = 1e-13 + 1e-15 * len(points[0])

    def _orbits(self, s: Array) -> Array:
        e = self.equation
        if e.shift:
            return s + e.shift * np.arange(e.depth - 1, -1, -1)[:, None]
        span = math.log(max(np.abs(s).max() * e.length * _RANGE * 10, 1))
        steps = 1 + int(span / -math.log(max(e.retention, 1e-300)))
        return s * e.retention ** np.arange(steps - 1, -1, -1.0)[:, None]

    def _sweep(self, points: Array, gains: Array, rows: Array) -> Sweep:
        """Each of `rows` is (1, u), or (0, a change of u)."""
        e = self.equation
        constant, unknown = rows[:, :1], rows[:, 1:]
        pulse, source = np.zeros(points.shape, complex), np.zeros((len(rows), len(e.mass)))
        if e.source is not None:
            with np.errstate(under="ignore"):
                pulse, source = np.exp(-e.initial * points), constant * e.source
        start = constant * (0 * e.mass if e.shift else e.mass)
        inflow, offset = unknown @ self._inflow, unknown @ e.ends
        parts = (e.origin, self._routes, self._upper, self._exits, inflow, offset, source, start)
        return Sweep(points, gains, pulse, *parts)

    def _solve(self) -> tuple[Array, Array, Array]:
        """u, a bound on its error, and a change of u of that size.

        Each condition says that ∮ Φ(s) / (s + c) ds vanishes: the descent has no mass left of 0,
        seen from the distance 1 / c. There are more conditions than unknowns, so that the residual
        shows the error.
        """
        e, count = self.equation, len(self.equation.rates)
        if not count:
            return np.empty(0), np.empty(0), np.empty(0)
        paces = np.abs(e.rates).max(axis=1) + e.shift
        low, high = 0.3 / e.length + 2 * e.setback, 3 * paces.max()
        gaps = max(1 + int(math.log(high / low) / 3), 2)
        poles = low * (high / low) ** (np.arange(gaps + 1) / gaps)
        if e.shift:  # the contour goes round 0, and so gives Φ(0) as well
            poles = np.append(poles, 0)
        rows, sums = np.eye(count + 1), np.zeros((len(poles), count + 1, count), complex)
        for (points, gains), sign in zip(self._sides, (1, -1), strict=False):
            weights = np.zeros(points.shape, complex)
            on_ray = self._ray if sign > 0 else self._ray.conj()
            weights[self._skipped :].reshape(-1)[:: self._stride] = sign * on_ray
            sums += active().orbit_integrals(self._sweep(points, gains, rows), weights, poles)
        sums = sums if self._basis is None else sums @ self._basis.conj().T
        sums = sums.imag if self._is_real else sums / 2j
        sums = sums * (self._spacing / math.pi)
        visits = np.where(e.visits > 1e-100, np.minimum(e.visits, 1), 1)
        scaled = sums[: gaps + 1] * ((paces + poles[: gaps + 1, None, None]) / visits)
        conditions = scaled.transpose(0, 2, 1).reshape(-1, count + 1)
        if e.shift:
            total = (rows[:, 1:] @ e.ends - sums[-1] @ e.exits).sum(axis=1)
            conditions = np.vstack([conditions, total - rows[0]])
        if not np.isfinite(conditions).all():
            raise OutOfReach("its products overflow at these parameters")
        conditions[:, 1:] *= visits
        left, sizes, right = np.linalg.svd(conditions[:, 1:], full_matrices=False)
        sizes = np.maximum(sizes, 1e-30)
        unknown = -((conditions[:, 0] @ left.conj()) / sizes) @ right.conj()
        residual = np.abs(conditions[:, 1:] @ unknown + conditions[:, 0]).max()
        noise = 2 * residual + 1e-15 * (1 + np.abs(conditions[:, 1:]) @ np.abs(unknown)).max()
        doubts = noise / sizes
        bound = 4 * doubts @ np.abs(right) + 2 * self._drift * np.abs(unknown)
        return visits * unknown, visits * bound, visits * (doubts @ right.conj())

    @cached_property
    def _on_ray(self) -> tuple[Array, list[Array], float, Array]:
        """The tails' transform as a term G(0) / (s + c) and a remainder that dies out at both ends.

        Returns G(0), the remainder times s on each side, c, and the error by state.
        """
        e, remainders, error = self.equation, [], 0.0
        c = math.sqrt(e.pace / e.length) if e.pace * e.length < 1e30 else 1 / e.length
        for (points, gains), s in zip(self._sides, (self._ray, self._ray.conj()), strict=False):
            both = active().orbit_values(self._sweep(points, gains, self._rows), self._skipped)
            both = both.reshape(-1, 2, len(e.mass))[:: self._stride]
            z, slip = both[:, 0], both[:, 1]
            if e.setback:  # from here on, the tails are those times exp(setback · x)
                factor = (s / (s - e.setback))[:, None]
                z, slip = e.mass - factor * (e.mass - z), factor * slip
            positive = e.mass - (z[-1].real if self._is_real else z[-1])
            remainders.append(np.outer(s / (s + c), -positive))
            remainders[-1] += e.mass - z
            # What has not died out a decade before each end shows what the ends leave out.
            early = int(math.log(10) / self._spacing)
            ends = np.abs(remainders[-1][[0, early, -early]]).max(axis=0)
            error += 4 * np.abs(slip[:: 1 + early // 8]).max(axis=0) + 2 * ends
        return positive, remainders, c, error + self._drift * np.abs(e.mass)

    @property
    def error(self) -> Array:
        """Of Z near the ray and right of it, by state."""
        return self._on_ray[3]

    def tails(self, x: Array) -> Array:
        """Bromwich's integral, if the ray lies in the left half-plane."""
        positive, _, c, _ = self._on_ray
        x = np.minimum(x, 1e30 * self.equation.length)
        with np.errstate(under="ignore"):
            values = active().exponential_sum(self._ray, self._amplitudes, x).T
            values += positive[:, None] * np.exp(-c * x)
            return values * np.exp(-self.equation.setback * x) if self.equation.setback else values

    @cached_property
    def _amplitudes(self) -> Array:
        return self._on_ray[1][0] * (-1j * self._spacing / math.pi)

    def __call__(self, s: Array) -> tuple[Array, Array]:
        """Z at any points, and its error by state."""
        e = self.equation
        inside = (np.abs(np.angle(s)) <= e.angle - e.leeway + 1e-12) | (s == 0)
        values, error = np.empty((len(e.mass), len(s)), complex), self.error
        values[:, inside] = self._by_cauchy(s[inside, None])
        if not inside.all():
            values[:, ~inside], slip = self._by_products(s[~inside])
            error = error + 4 * slip
        return values, error

    def _by_cauchy(self, s: Array) -> Array:
        positive, remainders, c, _ = self._on_ray
        lower = remainders[0].conj() if self._is_real else remainders[1]
        parts, ray = [], self._ray
        for some in chunks(s, len(ray)):
            w = some + self.equation.setback
            rest = (some / (w - ray)) @ remainders[0] - (some / (w - ray.conj())) @ lower
            parts.append(some / (w + c) * positive + rest * (self._spacing / (2j * math.pi)))
        return (self.equation.mass - np.concatenate(parts)).T

    def _by_products(self, s: Array) -> tuple[Array, Array]:
        e, parts = self.equation, []
        steps = len(self._orbits(s[[np.abs(s).argmax()]]))
        for some in chunks(s, steps * len(e.origin)):
            points = self._orbits(some)
            sweep = self._sweep(
                points, e.gains(points.ravel()).reshape(-1, *points.shape), self._rows
            )
            parts.append(active().orbit_values(sweep, len(points) - 1)[0])
        both = np.concatenate(parts)
        return both[:, 0].T, np.abs(both[:, 1]).max(axis=0)
