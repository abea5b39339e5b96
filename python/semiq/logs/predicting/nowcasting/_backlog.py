"""The count that is not reported yet, for any stretch of periods."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from semiq._basics.types import Array
from semiq.logs.predicting.coming._outlook import Outlook
from semiq.logs.predicting.nowcasting._cycle import lengths_to_try, rhythm_of
from semiq.logs.predicting.nowcasting._development import Development
from semiq.logs.predicting.nowcasting._noise import correlations, sampling_variation
from semiq.logs.predicting.nowcasting._periods import Periods, in_steps
from semiq.logs.predicting.nowcasting._rate import STEPS, HiddenRate, StepCounts

_IN_A_DELAY = 5  # about the most steps in the median delay
_IN_A_STEP = 2  # about the fewest reports
_FEWEST_STEPS = 20
_UNLIKELY = 1e-7  # a level that is left out
_NEARBY = 20  # reports, over which the rate of an old period is averaged


class ReportBacklog:
    """Arrays are by period. The rate keeps its level over a step of `stride` periods."""

    def __init__(self, periods: Periods, elapsed: float):
        count, reported = periods.count, periods.reported
        lengths = lengths_to_try(periods)
        self.reporting = rhythm_of(periods.received, np.ones(count), lengths)
        self.development = Development(periods, self.reporting)
        self.shares = due = self.development.shares.due.sum(axis=1)
        pending = self.development.shares.pending.sum(axis=1)
        # What has not occurred yet is not pending; what has is no more complete than older ones.
        pending[-1] = max(pending[-1] - (1 - elapsed), min(elapsed * pending[-2], pending[-1]))
        occurring = rhythm_of(reported, due, lengths)
        self.usual = usual = occurring.at(np.arange(count))
        self.turn = max(len(occurring.factors), len(self.reporting.factors))  # of the calendar

        self.stride = stride = _stride(periods, pending)
        ages = stride * np.arange(count // stride)[::-1] + (stride - 1) / 2
        sums = in_steps(np.column_stack([reported, usual * due, usual * pending]), stride).T
        steps = StepCounts(sums[0], sums[1], sums[2], correlations(self.development, stride, ages))
        self.rate = HiddenRate(steps)
        recent = len(self.rate.posterior)
        self._old = old = count - stride * recent

        # The old periods are mostly reported, so that their own counts tell their rates.
        reach = 2 * math.ceil(_NEARBY / 2 * count / len(periods.rows)) - 1
        seen, exposed = (
            ndimage.uniform_filter1d(part, reach, output=float, mode="constant")
            for part in (reported, usual * due)
        )
        self.rates = usual * np.maximum(seen, 0) / np.maximum(exposed, 1e-9)
        self.unreported = self.rates * pending
        # A step is shared out by its periods' own counts, where those differ much, as in a storm.
        levels = self.rate.posterior @ self.rate.rates
        to_come = (self.rate.posterior * self.rate.means).sum(axis=1)
        usual_counts = (usual * due)[old:] * levels.repeat(stride)
        own = usual[old:] * (reported[old:] + _NEARBY) / (usual_counts + _NEARBY)
        self.rates[old:] = _shared(levels * in_steps(usual[old:], stride), own)
        self.unreported[old:] = _shared(to_come, own * pending[old:])
        self._old_scales = (self.rates * stride * steps.correlations[-recent])[:old]
        self.variation = max(
            self.development.factors.variation, sampling_variation(self.development, self.rates)
        )

    def parts(self, first: float, last: float) -> Array:
        """Of what each period has unreported, the part between these edges."""
        edges = np.clip([[first], [last]] - np.arange(len(self.unreported)), 0, 1)
        # Within a period, it grows as it does from the one before to the one after.
        logs = np.log(np.maximum(1 - self.shares, 1e-9))
        growth = np.clip(np.gradient(logs), 1e-6, 3)
        return np.diff(np.expm1(growth * edges) / np.expm1(growth), axis=0)[0]

    def by_class(self, parts: Array) -> Array:
        """(periods, classes): the mean numbers in these parts."""
        pending = self.development.shares.pending
        return pending * (parts * self.unreported / (pending.sum(axis=1) + 1e-300))[:, None]

    def coming_within(self, count: int) -> Array:
        """The parts that are reported in so many periods from now."""
        first, ends = self.development.pending_lags()
        lags = np.arange(len(first))[::-1, None] + count + 1
        shares = np.clip((lags - first) / np.maximum(ends - first, 1), 0, 1)
        pending = self.development.shares.pending
        return (pending * shares).sum(axis=1) / (pending.sum(axis=1) + 1e-300)

    def outlook(self, parts: Array, variation: float = 0) -> Outlook:
        """Given the level of the last step among them, a negative binomial count with the mean and
        the variance that the chain gives. `variation` is that of a further common factor."""
        asked, old = parts * self.unreported, self._old
        wholes = in_steps(self.unreported[old:], self.stride)
        of_steps = in_steps(asked[old:], self.stride) / np.maximum(wholes, 1e-300)
        chances, means, variances = (
            self.rate.unreported(of_steps) if of_steps.any() else np.array([[1.0], [0], [0]])
        )
        is_likely = chances > _UNLIKELY
        chances, means = chances[is_likely], means[is_likely] + asked[:old].sum()
        variances = variances[is_likely] + asked[:old] @ self._old_scales
        # A period with few reports has its rate from those before, and feels a wrong share less.
        felt = asked @ np.sqrt(self.shares) / max(asked.sum(), 1e-300)
        scales = (
            variances / np.maximum(means, 1e-300) + (variation + self.variation * felt**2) * means
        )
        return Outlook(chances / chances.sum(), [np.eye(len(means))], means[None], scales)


def _shared(totals: Array, weights: Array) -> Array:
    """Each step's total, among its periods."""
    weights = weights.reshape(len(totals), -1)
    return (totals[:, None] * (weights / (weights.sum(axis=1, keepdims=True) + 1e-300))).ravel()


def _stride(periods: Periods, pending: Array) -> int:
    median, long = (np.count_nonzero(pending > share) for share in (0.5, 0.1))
    sparse = _IN_A_STEP * periods.count / len(periods.rows)
    wanted = min(max(median / _IN_A_DELAY, sparse), periods.count / _FEWEST_STEPS)
    return max(round(wanted), math.ceil(long / STEPS), 1)
