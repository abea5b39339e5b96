"""What depends on the time of the cycle, pooled over neighbouring slots and like days."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import xlogy

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._files._units import DAY
from semiq.logs._log import EventLog
from semiq.logs.fitting._cycle import bin_by_slot, wall_time

_FOLDS = 8  # sets of periods, each of which is predicted from the others
_MOST_DAYS = 31
_QUARTER_HOURS = 96
_WIDTHS = (0, 0.6, 1, 2, 4, 8)  # of the smoothing, in slots
_LENT = (0.15, 0.5, 1)  # the weight of a like day
_BELIEFS = (0.3, 3, 30)  # in the overall rate, as a number of events


@dataclass(frozen=True)
class Slots:
    """Equal parts of a period, by the clock on the wall."""

    period: float
    count: int
    days: int  # that have the same slots; or 1

    @classmethod
    def of(cls, period: float, a_day: int, step: float) -> Slots:
        days = round(period / DAY) if period % DAY == 0 and period <= _MOST_DAYS * DAY else 1
        count = min(a_day * days, int(period / step + 1e-6)) if step else a_day * days
        return cls(period, count, 1 if count % days else days)

    @property
    def width(self) -> float:
        return self.period / self.count

    def place(self, wall: Array) -> tuple[Array, Array]:
        """The fold and the slot of each time."""
        return np.divmod((wall // self.width).astype(np.int64) % (_FOLDS * self.count), self.count)

    def rates(self, wall: Array, count: Array, exposure: Array) -> Array:
        """(folds + 1, slots, kinds), from events (times, kinds) whose overall rate is 1.

        Each fold's are from the others alone, and the last from all. The pooling is the one under
        which the former predict best.
        """
        fold, slot = self.place(wall)
        both = np.array(
            [
                [np.bincount(fold * self.count + slot, own, _FOLDS * self.count) for own in part.T]
                for part in (count, exposure)
            ]
        ).reshape(2, -1, _FOLDS, self.count)
        total = both.sum(axis=2, keepdims=True)
        others = np.concatenate([np.maximum(total - both, 0), total], axis=2)

        def likelihood(rates: Array) -> float:
            return float((xlogy(both[0], rates[:, :-1]) - both[1] * rates[:, :-1]).sum())

        return max(self._poolings(others), key=likelihood).transpose(1, 2, 0)

    def _poolings(self, both: Array) -> Iterator[Array]:
        spectrum, places = fft.rfft(both), np.arange(self.count)
        distances = np.minimum(places, self.count - places)
        by_day = both[:, :, -1].reshape(2, -1, self.days, self.count // self.days)
        lendings = [np.eye(self.days)]
        for alike, lent in itertools.product(_like_days(by_day), _LENT):
            lendings.append(lent * alike + (1 - lent) * np.eye(self.days))
        for width in _WIDTHS:
            kernel = np.exp(-((distances / (width + 1e-9)) ** 2) / 2)
            smooth = np.maximum(fft.irfft(spectrum * fft.rfft(kernel), self.count), 0)
            for lending in lendings:
                pooled = lending @ smooth.reshape(*both.shape[:-1], self.days, -1)
                count, exposure = pooled.reshape(both.shape)
                yield from ((count + belief) / (exposure + belief) for belief in _BELIEFS)


def _like_days(by_day: Array) -> Iterator[Array]:
    """Which days share a group, as the two groups whose union loses the least are joined."""

    def likelihood(members: Array) -> float:
        count, exposure = by_day[:, :, members].sum(axis=2)
        return float(xlogy(count, count / np.maximum(exposure, 1e-300)).sum())

    def loss(pair: tuple[int, int]) -> float:
        return sum(likelihood(group == g) for g in pair) - likelihood(np.isin(group, pair))

    group = np.arange(by_day.shape[2])
    while len(names := np.unique(group).tolist()) > 1:
        kept, joined = min(itertools.combinations(names, 2), key=loss)
        group = np.where(group == joined, kept, group)
        if len(names) <= 8:
            yield group[:, None] == group


class Pattern:
    """The arrival rate at each time of the cycle, over its mean."""

    def __init__(self, log: EventLog, period: float):
        self._slots = slots = Slots.of(period, _QUARTER_HOURS, log.resolution)
        rng = np.random.default_rng(0)
        count, lengths, _, edges = bin_by_slot(log, slots.width, slots.count, rng)
        wall, due = wall_time(log, edges[:-1] + lengths / 2), lengths * len(log) / log.span
        self._rates = slots.rates(wall, count[:, None], due[:, None])[..., 0]

    @cached_property
    def _sums(self) -> Array:
        return np.pad(self._rates.cumsum(axis=1), ((0, 0), (1, 0)))

    def integral(self, wall: Array, lengths: Array, is_left_out: bool) -> Array:
        """Over stretches from these times. With `is_left_out`, their own fold has no say."""
        slots = self._slots
        row = slots.place(wall)[0] if is_left_out else -1
        periods, ends = np.divmod(wall % slots.period + [0 * lengths, lengths], slots.period)
        slot = np.minimum(ends / slots.width, slots.count - 1).astype(int)
        within = self._rates[row, slot] * (ends / slots.width - slot)
        totals = periods * self._sums[row, -1] + self._sums[row, slot] + within
        return np.maximum(totals[1] - totals[0], 0) * slots.width
