"""A finite t with speeds that differ by state.

The work done by time t is then random, so ages in work and in time part ways. A Laplace transform
in t brings back an equation in work alone, and Euler's method (Abate and Whitt 1995) inverts it.
"""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np
from scipy import special

from semiq._types import Array
from semiq.models._occupancy._route import Points, TimedRoute


def _euler_sum(sums: Array, last: int) -> Array:
    span = min(last * 2 // 3, 40)
    binomial = special.comb(span, np.arange(span + 1)) / 2.0**span
    return np.tensordot(binomial, sums[last - span : last + 1], 1)


class InvertedRoute(TimedRoute):
    """A route that computes the Laplace transform in t."""

    most_terms: int

    @abstractmethod
    def resolvent(self, theta: Array, eta: Array, tol: float) -> tuple[Array, Array]:
        """∫ exp(-ηt) E[exp(-θΛ(t)); state] dt and its errors, for pairs (θ, η)."""

    def radius(self, order: int) -> float:
        # The inversion also sees the time 3t, where the transform must not have grown too far.
        return min(order, 8) / self.setting.bounds[1]

    def joint(self, points: Points) -> tuple[Array, Array]:
        t, damping = self.setting.t, min(max(-math.log(points.tol / 50), 16), 25)
        scale = math.exp(damping / 2) / (2 * t)
        terms = np.empty((0, len(points), len(self.setting.rate)))
        noise = np.zeros(terms.shape[1:])
        for count in (28 * 2**k for k in range(10)):
            k = np.arange(len(terms), count + 1)
            eta = (damping + 2j * math.pi * k) / (2 * t)
            # The function of t is complex, so both halves of the line are needed.
            etas = np.repeat(np.concatenate([eta, eta.conj()]), len(points))
            thetas = np.tile(points.theta, (2 * len(k), 1))
            values, errors = self.resolvent(thetas, etas, points.tol)
            signs = scale * (-1.0) ** k * np.where(k == 0, 0.5, 1)
            added = values.reshape(2, len(k), *noise.shape).sum(axis=0) * signs[:, None, None]
            terms = np.concatenate([terms, added])
            # Errors of discretisation are those of a nearby model, and are not magnified.
            noise = np.maximum(noise, errors.reshape(-1, *noise.shape).max(axis=0) * damping / t)
            sums = np.cumsum(terms, axis=0)
            best = _euler_sum(sums, count)
            gaps = [np.abs(best - _euler_sum(sums, count - back)) for back in (1, 2, count // 7)]
            gap, rounding = 3 * np.max(gaps, axis=0), 2e-15 * np.abs(terms).max(axis=0)
            if gap.max() <= max(10 * points.tol, 10 * rounding.max(), noise.max()):
                break
            if 2 * count > self.most_terms:  # a jump near t: compare with half as many terms
                gap += np.abs(best - _euler_sum(sums, count // 2))
                break
        factor = np.exp(points.kappa)[:, None]
        aliasing = math.exp(-damping) * (3.0 ** (points.order or 2) * np.abs(best) + 1)
        return best * factor, (gap + noise + rounding + aliasing) * np.abs(factor)
