"""How the reports of a period come in, freed of right truncation.

Lags are gathered in classes. Of the reports of a period up to class k, the share in k does not
depend on how many are still to come (Lagakos, Barraj and De Gruttola 1988). Its odds are

    θ_k(date) · m_sk / (m_s0 + ... + m_s,k-1),

where m_sk is the usual share of class k for period s, by the calendar, and θ drifts about 1. θ is
estimated as by Mantel and Haenszel (1959), with weights that fall with age. With no calendar and no
drift this is chain ladder.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from semiq._basics.types import Array
from semiq.logs.predicting.nowcasting._cycle import Rhythm
from semiq.logs.predicting.nowcasting._factors import LagFactors, drifting_factors
from semiq.logs.predicting.nowcasting._periods import Periods

_SINGLE_LAGS, _GROWTH = 8, 1.25  # so many classes hold one lag each; the others grow by this
_CROWDED, _FINER, _EDGE = 0.15, 0.05, 0.002  # shares of all reports
_UNSEEN = 0.5  # reports, which are added to the last class and to the first
_ROUNDS = 3
_FAINT, _TINY = 1e-3, 1e-12


class Shares(NamedTuple):
    """(periods, classes), as parts of all that a period will have."""

    whole: Array
    due: Array  # by now

    @property
    def pending(self) -> Array:
        return np.maximum(self.whole - self.due, 0)


def _class_edges(periods: Periods) -> Array:
    """The last class goes somewhat beyond the longest lag seen, where the log is long enough."""
    longest, edges = int(periods.lags.max()), [0]
    while edges[-1] <= longest + 1:
        edges.append(edges[-1] + 1 if edges[-1] < _SINGLE_LAGS else math.ceil(_GROWTH * edges[-1]))
    # A class that holds many is cut finer, as the density may leap in it after a least delay.
    upto = np.append(0, np.bincount(periods.lags, minlength=edges[-1]).cumsum()) / len(periods.lags)
    for low, high in pairwise(upto[edges]):
        if high - low > _CROWDED:
            shares = np.linspace(low + _EDGE, high - _EDGE, math.ceil((high - low) / _FINER) + 1)
            cuts = upto.searchsorted(shares)
            edges += [*(cuts[:-1] - 1), cuts[-1]]
    return np.unique(np.minimum(edges, periods.count))


class Development:
    def __init__(self, periods: Periods, reporting: Rhythm):
        self.edges = edges = _class_edges(periods)
        self.classes = edges.searchsorted(np.arange(edges[-1]), "right")[periods.lags] - 1
        shape = periods.count, len(edges) - 1
        cells = periods.occurred * shape[1] + self.classes
        self.counts = np.bincount(cells, minlength=math.prod(shape)).reshape(shape).astype(float)
        self._before = self.counts.cumsum(axis=1) - self.counts
        self._phases = np.arange(periods.count) % len(reporting.factors)

        density = np.ones(edges[-1])
        for _ in range(_ROUNDS):
            usual = self._spread(density, reporting)
            usual = _with_odds(usual, self._overall_factors(usual))
            density = _smooth_density(usual.whole[-len(reporting.factors) :].mean(axis=0), edges)
        if len(reporting.factors) > 1:
            usual = self._by_phase(usual)
        self.factors: LagFactors = drifting_factors(*self._comparison(usual), edges)
        self.shares = _with_odds(usual, self.factors.latest)
        self.as_they_were = _with_odds(usual, self.factors.by_period)

    def pending_lags(self) -> tuple[Array, Array]:
        """(periods, classes): the first lag that is still to come, and the one after the last."""
        passed = np.arange(len(self.counts), 0, -1)[:, None]
        return np.maximum(self.edges[:-1], passed), np.maximum(self.edges[1:], passed)

    def discount_factors(self, rate: float, early_by: float) -> Array:
        """(periods, classes), for a rate per period. A report is so much before its period ends."""
        first, ends = self.pending_lags()
        waits = first - np.arange(len(first))[::-1, None] - early_by
        within = special.exprel(-rate * (ends - first)) / special.exprel(-rate)
        return np.exp(-rate * waits) * within

    def _spread(self, density: Array, reporting: Rhythm) -> Shares:
        """For this density of the lag, on the days that take reports."""
        dates = np.arange(len(reporting.factors))[:, None] + np.arange(len(density))
        upto = np.pad((density * reporting.at(dates)).cumsum(axis=1), ((0, 0), (1, 0)))
        passed = np.minimum(self.edges, np.arange(len(self.counts), 0, -1)[:, None])
        return Shares(
            np.diff(upto[:, self.edges])[self._phases], np.diff(upto[self._phases[:, None], passed])
        )

    def _comparison(self, usual: Shares) -> tuple[Array, Array]:
        """(periods, classes): two sums whose ratio estimates θ."""
        upto = usual.due.cumsum(axis=1) + _TINY
        share = usual.due / upto
        return self.counts * np.maximum(1 - share, 0), self._before * share

    def _overall_factors(self, usual: Shares) -> Array:
        seen, due = (part.sum(axis=0) for part in self._comparison(usual))
        seen[-1] += _UNSEEN * (seen[-1] == 0)
        # Before the first class with reports, `due` is 0 and says only that θ is large.
        least = _UNSEEN * usual.due.sum(axis=0) / (usual.due.sum(axis=0).cumsum() + _TINY)
        is_first = due < least
        return (seen + least * is_first * (seen < _TINY**0.5)) / np.maximum(due, least + _TINY)

    def _by_phase(self, usual: Shares) -> Shares:
        """Reports that a weekend holds up, say, all come on Monday."""
        due = usual.due.sum(axis=1, keepdims=True)
        means = self.counts.sum(axis=1, keepdims=True) * usual.due / (due + _TINY)
        by_phase = self._phases == np.arange(self._phases.max() + 1)[:, None]
        seen, expected = by_phase @ self.counts, by_phase @ means + _TINY
        scatter = by_phase @ (self.counts - means * (seen / expected)[self._phases]) ** 2
        dispersion = np.maximum(scatter.sum(axis=0) / expected.sum(axis=0), 1)
        beyond_chance = ((seen - expected) ** 2 - dispersion * expected).sum(axis=0)
        prior = dispersion * (expected**2).sum(axis=0) / np.maximum(beyond_chance, _TINY)
        prior = np.maximum(prior, _UNSEEN)
        factors = ((seen + prior) / (expected + prior))[self._phases]
        return _normalised(Shares(usual.whole * factors, usual.due * factors))


def _smooth_density(shares: Array, edges: Array) -> Array:
    """By lag, so that a class that has partly passed is not taken to be even."""
    logs = np.log(shares / np.diff(edges) + _FAINT * shares.max() / edges[1:] ** 2)
    return np.exp(np.interp(np.arange(edges[-1]) + 0.5, (edges[:-1] + edges[1:]) / 2, logs))


def _with_odds(usual: Shares, factors: Array) -> Shares:
    """With the odds of each class against the earlier ones multiplied."""
    upto = usual.whole.cumsum(axis=1)
    before, changed = upto - usual.whole, usual.whole * factors
    stays = (before[:, 1:] + _TINY) / (before[:, 1:] + changed[:, 1:] + _TINY)
    reached = np.ones_like(upto)
    reached[:, :-1] = stays[:, ::-1].cumprod(axis=1)[:, ::-1]
    whole = np.diff(reached, axis=1, prepend=0)
    return Shares(
        whole, whole * np.where(usual.due < usual.whole, usual.due / (usual.whole + _TINY), 1)
    )


def _normalised(shares: Shares) -> Shares:
    totals = shares.whole.sum(axis=1, keepdims=True)
    return Shares(shares.whole / totals, shares.due / totals)
