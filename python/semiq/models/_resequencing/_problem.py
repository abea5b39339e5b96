"""The customers' laws in the long run, arranged for looking back from an arrival."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import geometric, merged
from semiq._numerics.estimate import EPSILON
from semiq._numerics.piecewise import Piecewise, fit
from semiq._numerics.terms import Terms
from semiq.environment import Environment
from semiq.laws._table import LawTable
from semiq.models._engine.question import Problem
from semiq.models._engine.sojourns import Sojourns

FLOOR = 1e-24  # tails keep their own digits down to this
DEPTH = 1e-33  # and are taken for 0 below this
_CACHED = 2**15  # numbers in an array that stays in the cache
_FEWEST_TIMES = 512  # that are worth a call of each service law
FARTHEST = 1e100  # mean service times


class Traffic:
    """The recurrent states, and the kinds of arrival that lead to each.

    A channel is a branch: the state left is in `reads`, and the interarrival law in `gaps`. A kind
    of arrival is a channel and one of the `services`; `back[kind, j]` is its probability given that
    it enters j.
    """

    def __init__(self, environment: Environment, service: LawTable):
        self.whole = Sojourns(environment)
        self.sojourns, self.service_laws = self.whole.recurrent, service
        recurrent, branches = self.sojourns.environment, self.sojourns.branches
        chain, self.law = recurrent.transitions, recurrent.stationary
        self.size, self.rate = len(chain), recurrent.jump_rate
        kept, (left, entered) = np.flatnonzero(environment.stationary), np.nonzero(chain)

        used, service_of = np.unique(service.index[kept[left], kept[entered]], return_inverse=True)
        keys = branches.of_transition[left, entered] * len(used) + service_of
        kinds, kind_of = np.unique(keys, return_inverse=True)
        self.services = [service.laws[k] for k in used]
        self.service_table = np.zeros(chain.shape, np.int64)
        self.service_table[left, entered] = service_of
        self.reads, self.gaps = branches.state, branches.laws
        self.leads_to = (branches.onward > 0).argmax(axis=1)  # one state that each may enter
        self.channel, self.service = np.divmod(kinds, len(used))
        self.back = np.zeros((len(kinds), self.size))
        self.back[kind_of, entered] = self.law[left] * chain[left, entered]
        self.shares = self.back.sum(axis=1)
        self.back /= self.back.sum(axis=0)

        self.gap_means = np.array([law.mean() for law in self.gaps])
        atoms = [law._atoms() for law in self.gaps]
        # The probability that an arrival comes with the one before it, by channel.
        self.instant = np.array([min(p[0], 1) if len(v) and v[0] == 0 else 0.0 for v, p in atoms])
        self.has_fixed_gaps = any(len(values) and values[-1] > 0 for values, _ in atoms)
        self.peak_rate = max(1 / self.gap_means[self.gap_means > 0].min(), self.rate)
        self.scale = max(law.mean() for law in self.services)
        self.shortest = min(law._support()[0] for law in self.services)
        self.longest = max(law._support()[1] for law in self.services)
        self.discrete_service = all(law._is_discrete() for law in self.services)

    @cached_property
    def kinks(self) -> Array:
        """The service laws' breakpoints."""
        return merged(*(law._breakpoints() for law in self.services))

    def unfinished(self, t: Array) -> Array:
        """P(B > t) for each service law."""
        return np.array([law._sf(t) for law in self.services])

    def equation(self) -> Terms:
        """(2.4) for tails: y_j = Σ back · (P(B > t) + P(B ≤ t) v). The marks are `marks`."""
        kind, row = np.nonzero(self.back)
        weights, service = self.back[kind, row], self.service[kind]
        terms = Terms().add(row, len(self.gaps), weights, service)
        return terms.add(row, self.channel[kind], weights, service + len(self.services))

    def marks(self, t: Array) -> Array:
        """P(B > t) and then P(B ≤ t) for each service law, of shape (2 · services, len(t))."""
        marks = np.empty((2, len(self.services), len(t)))
        for k, law in enumerate(self.services):
            marks[0, k] = law._sf(t)
        np.subtract(1, marks[0], out=marks[1])
        return marks.reshape(-1, len(t))

    def sojourn_tails(self, tails: Array, t: Array) -> Array:
        """By state entered, from the backlog's tails by channel: (4.3)."""
        rows = np.empty((self.size, len(t)))
        some = max(_CACHED // len(self.service), _FEWEST_TIMES)
        for first in range(0, len(t), some):
            part = slice(first, first + some)
            unfinished = self.unfinished(t[part])[self.service]
            rows[:, part] = self.back.T @ (
                unfinished + (1 - unfinished) * tails[self.channel, part]
            )
        return rows

    def without_batches(self, y: Array, v: Array) -> Array:
        """The tails v given that the interarrival time is not 0. Both are (rows, n)."""
        if not self.instant.any():
            return v
        timed = np.where(self.instant < 1, 1 - self.instant, np.inf)
        return (v - self.instant[:, None] * y[..., self.reads, :]) / timed[:, None]

    @cached_property
    def reversed_chain(self) -> Array:
        return self.back.T @ np.eye(self.size)[self.reads[self.channel]]

    @cached_property
    def deviation(self) -> Array:
        """Z, such that u = Z f solves u = P̃ u + f - π f and π u = 0."""
        # The shift keeps a chain that all but falls apart from being singular.
        matrix = (1 + 4 * EPSILON) * np.eye(self.size) - self.reversed_chain + self.law
        return np.linalg.inv(matrix) - self.law

    @cached_property
    def burst(self) -> float:
        """About how many arrivals a stretch of time can hold beyond its share."""
        batch = 1 / (1 - self.instant[self.instant < 1].max())
        means = self.gap_means[self.channel] @ self.back
        return batch + float(np.ptp(self.deviation @ (self.rate * means)))

    def arrivals_within(self, t: Array | float) -> Array:
        """About the most arrivals to be expected in a time t before any state."""
        batch = self.burst if self.instant.any() else 1
        return np.minimum(self.peak_rate * t + batch, self.rate * t + self.burst)

    def envelope(self, t: Array) -> Array:
        """About the most customers to be expected with more than t of their service left."""
        near = self.arrivals_within(0.0)
        parts = [self.peak_rate * law._stop_loss(t) + near * law._sf(t) for law in self.services]
        return np.sum(parts, axis=0)

    @cached_property
    def _ladder(self) -> tuple[Array, Array]:
        """Doubling times, and `envelope` there until it is below `DEPTH`."""
        for top in (4096, FARTHEST):
            t = geometric(self.scale / 2, self.scale * top, 2)
            with np.errstate(over="ignore", invalid="ignore"):
                if (heights := self.envelope(t))[-1] <= DEPTH:
                    break
        return t, heights

    def horizon(self, depth: float) -> float:
        """A time beyond which every tail is below `depth`, or else the farthest considered."""
        if self.longest < math.inf:
            return self.longest
        t, heights = self._ladder
        if not (heights <= depth).any():
            return float(t[-1])
        finer = t[np.argmax(heights <= depth)] * np.linspace(0.5, 1, 9)
        return float(finer[np.argmax(np.append(self.envelope(finer[:-1]) <= depth, True))])

    def rounding_error(self, end: float) -> float:
        """What rounding adds up to over the arrivals that matter, up to the time `end`."""
        t, heights = self._ladder
        span = t[0] + np.minimum(heights, 1)[t < end] @ t[t < end]
        return float(2 * EPSILON * (8 + self.arrivals_within(min(span, end))))

    def fitted_marks(
        self, end: float, first: float, relative: float, height: float, area: float = 0.0
    ) -> Piecewise:
        """`unfinished` on [0, end], taken for constant up to `first`: it may be singular at 0."""
        if self.discrete_service:
            return Piecewise.steps(self.unfinished, np.append(0, self.kinks))
        lowest = min(law.mean() or math.inf for law in self.services) / 32
        ladder = geometric(min(lowest, end / 2), end, 2)
        first = min(first, ladder[0] / 2, self.kinks.min(initial=math.inf) / 2)
        kinks = self.kinks[self.kinks < end]
        edges = np.concatenate([[0, first], ladder])
        if len(kinks):  # a kink keeps its exact place
            after = np.searchsorted(kinks, edges * (1 - 1e-9)).clip(max=len(kinks) - 1)
            edges = np.union1d(edges[np.abs(kinks[after] - edges) > 1e-9 * edges], kinks)
        return fit(
            lambda t: self.unfinished(np.maximum(t, first)),
            edges,
            relative=relative,
            height=height,
            area=area,
            most=3000,
            guard_edges=True,
        )

    def brief_time(self, negligible: float) -> float:
        """A time so short that no service and no interarrival time are likely both to end in it."""
        t = self.scale * 4.0 ** -np.arange(3, 300)
        served = np.max([law._cdf(t) - law.cdf(0) for law in self.services], axis=0)
        arrived = np.max([law._cdf(t) - law.cdf(0) for law in set(self.gaps)], axis=0)
        return float(t[np.argmax(np.append((served * arrived)[:-1] <= negligible, True))])

    def by_state(self, by_kind: Array, greatest: bool) -> Array:
        """The greatest or the least value over the kinds of arrival that lead to each state."""
        values = np.where(self.back > 0, by_kind[:, None], -np.inf if greatest else np.inf)
        return values.max(axis=0) if greatest else values.min(axis=0)

    @cached_property
    def service_ranges(self) -> Array:
        """(2, kinds): the shortest and the longest service."""
        return np.array([law._support() for law in self.services])[self.service].T

    @cached_property
    def backlog_ranges(self) -> Array:
        """(2, channels): the least and the most that a sojourn exceeds the next gap by."""
        gaps, ranges = (
            np.array([law._support() for law in self.gaps]).T,
            np.zeros((2, len(self.gaps))),
        )
        while True:
            by_kind = np.maximum(self.service_ranges, ranges[:, self.channel])
            sojourns = np.array([self.by_state(by_kind[k], bool(k)) for k in (0, 1)])
            old, ranges = ranges, np.maximum(sojourns[:, self.reads] - gaps[::-1], 0)
            if np.array_equal(old, ranges):
                return ranges


@dataclass(frozen=True, eq=False)
class ResequencingProblem(Problem):
    """The backlog that an arrival finds in the long run, resolved for the times from `since` on."""

    traffic: Traffic
    since: float
