"""The generating function all round a circle, from O(√load) values of the transform.

At z = exp(iω) a path counts with the weight exp(-(1 - cos ω) Λ). That gives two proven savings: the
function is below its value at the real θ = 1 - cos ω, and away from ω = 0 only small Λ count, so
it varies slowly and can be interpolated. One who is present at the start, and stays with the chance
p, puts at most exp(-(1 - cos ω) p (1 - p)) on a path's weight.
"""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.inversion import error_shares
from semiq.models._occupancy._problem import count_range
from semiq.models._occupancy.methods._route import Points, Route

_UNPROVEN = 40  # times the goal for a value, which makes it the `tol` of a probability
_SILENCED = 12  # a damping of exp(-12) leaves the bulk of Λ too faint to set the turning
_MOST_LIFT = 30  # of the exponent by κ; a value damped by more is below any `tol` in any case
_TRIALS = 8  # real θ that may bound the function
_WORTH_TRYING = 60  # angles that they must be able to save
_STRETCH, _LEAST_STRETCH = 1.5, 48  # the ratio of angles that one polynomial spans; and how many
# A function that turns this often needs as many Chebyshev nodes, and a margin that grows as the
# cube root, over which its Bessel coefficients die out. That must save a fifth of the angles.
_MARGIN, _SPARE_NODES, _WORTH_INTERPOLATING = 7, 8, 0.8


def _interpolate(nodes: Array, values: Array, x: Array) -> Array:
    """From Chebyshev points that include both ends, by the barycentric formula.

    SciPy's interpolator takes two to four times as long, and 0.3 s to import.
    """
    signs = (-1.0) ** np.arange(len(nodes))
    signs[[0, -1]] /= 2
    parts = []
    for piece in chunks(x, len(nodes)):
        gaps = piece[:, None] - nodes
        weights = signs / np.where(gaps == 0, 1e-200, gaps)
        parts.append(
            (weights @ values.view(float)).view(complex) / weights.sum(axis=1, keepdims=True)
        )
    return np.concatenate(parts)


class Circle:
    """exp(offset) E z^N for z = radius · exp(iω), where N counts `direction`."""

    def __init__(
        self,
        route: Route,
        direction: Array,
        bounds: tuple[float, float],
        tol: float,
        radius: float = 1.0,
        offset: float = 0.0,
    ):
        self._route, self._direction, self._bounds, self._tol = route, direction, bounds, tol
        self._centre = route.centre if (direction == 1).all() else bounds[0]
        self._radius, self._offset = radius, offset

    def values(self, angles: Array, tol: float, *, modulus: bool = False) -> Estimate:
        """The function or, with `modulus`, the bound on its modulus."""
        low = self._bounds[0]
        damping = 2 * self._radius * np.sin(angles / 2) ** 2
        turning = 0 if modulus else -self._radius * np.sin(angles)
        theta = (1 - self._radius) + damping + 1j * turning
        # Once the damping has silenced the bulk of Λ, what is left turns with its least value.
        centre = np.where(damping * (self._centre - low) < _SILENCED, self._centre, low)
        if self._route.reach < math.inf:
            centre = np.full(len(angles), self._centre)
        kappa = np.minimum(damping * low, _MOST_LIFT) + 1j * turning * centre
        gains = np.exp(-kappa)[:, None]
        if self._route.problem.t < math.inf and not self._route.problem.one_speed:
            kappa, gains = 0 * kappa, np.ones_like(gains)
        points = Points(np.outer(theta, self._direction), kappa + self._offset, tol)
        values, errors, stop = self._route.transform(points)
        return Estimate((values + 1) * gains, errors * np.abs(gains), stop)

    def _last_angle(self, angles: Array, small: float) -> float:
        """An angle beyond which the function is below `small`."""
        (low, high), problem = self._bounds, self._route.problem
        if problem.present:
            chances = problem.present.staying(problem.works)
            low += (chances * (1 - chances)).min(axis=0) @ problem.present.counts
        peak = (
            (self._radius - 1) * (high if self._radius > 1 else low) + self._offset
            if self._radius != 1
            else 0
        )
        needed = (peak - math.log(small)) / (2 * self._radius * low) if low else math.inf
        last = 2 * math.asin(math.sqrt(needed)) if needed < 1 else math.pi
        first = math.sqrt(-2 * math.log(small) / (self._radius * problem.typical or 1e-300))
        is_worth_it = np.count_nonzero((angles > first) & (angles < last)) > _WORTH_TRYING
        if is_worth_it and not problem.present:
            trials = np.geomspace(first, last, _TRIALS, endpoint=False)
            # A real θ has no oscillation, but still needs a grid where the route has one.
            trials = trials[trials**2 < self._route.reach]
            if len(trials):
                bounds, errors, _ = self.values(trials, small, modulus=True)
                passed = (np.abs(bounds) + errors).max(axis=1) <= small
                last = float(trials[passed].min(initial=last))
        return last

    def __call__(self, angles: Array) -> Estimate:
        """At rising angles in (0, π], with one bound on the error for each column."""
        small, (low, high) = self._tol, self._bounds
        last = self._last_angle(angles, small)
        # Angles may have to be skipped for their cost, and not for their size.
        if unproven := self._route.reach < 2 * math.sin(last / 2):
            last = 2 * math.asin(self._route.reach / 2)
        count = max(int(np.searchsorted(angles, last * (1 + 1e-9))), 1)  # π itself, if rounded up
        depth, stretches, begin = -math.log(small / 10), [], 0
        while begin < count:
            stop = int(np.searchsorted(angles, angles[begin] * _STRETCH))
            stop = min(max(stop, begin + _LEAST_STRETCH), count)
            first, final = angles[begin], angles[stop - 1]
            top = min(high, depth / (2 * math.sin(first / 2) ** 2)) if self._radius == 1 else high
            stretch = (begin, stop, angles[begin:stop], 0.0)
            if top < math.inf:
                means = np.array([min(low, top), top]) * self._radius + self._route.problem.staying
                least, most = count_range(means[0], means[1], depth)
                turns = (most - least) * (final - first) / 4
                nodes = int(turns + _MARGIN * turns ** (1 / 3) + _SPARE_NODES)
                if nodes < _WORTH_INTERPOLATING * (stop - begin):
                    chebyshev = (1 - np.cos(np.linspace(0, math.pi, nodes))) / 2
                    stretch = (begin, stop, first + (final - first) * chebyshev, (least + most) / 2)
            stretches.append(stretch)
            begin = stop

        found, errors, reason = self.values(np.concatenate([s[2] for s in stretches]), self._tol)
        values = np.zeros((len(angles), found.shape[1]), complex)
        shares, error = error_shares(angles), np.zeros(found.shape[1])
        for begin, stop, sampled, middle in stretches:
            own, found = found[: len(sampled)], found[len(sampled) :]
            slack, errors = errors[: len(sampled)], errors[len(sampled) :]
            if len(sampled) < stop - begin:
                steady = own * np.exp(-1j * middle * (sampled - sampled[0]))[:, None]
                own = _interpolate(sampled, np.ascontiguousarray(steady), angles[begin:stop])
                own *= np.exp(1j * middle * (angles[begin:stop] - sampled[0]))[:, None]
                slack = np.tile(2 * slack.max(axis=0) + small, (stop - begin, 1))
            values[begin:stop] = own
            error += shares[begin:stop] @ slack
        if unproven:
            # All that is known is the size of the function where it was cut off. A value of Λ that
            # is heavy, or a quiet state, can bring it back, so this is never taken to meet `tol`.
            cut = np.maximum(np.abs(values[3 * count // 4 : count]).max(axis=0), _UNPROVEN * small)
            return Estimate(values, error, reason).widened(cut, Stop.LOAD)
        return Estimate(values, error + small * shares[count:].sum(), reason)
