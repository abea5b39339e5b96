"""Small probabilities of a count with digits of their own, from laws tilted towards each tail.

Inverting a transform leaves an absolute error, which swamps the tails. The law in proportion to
exp(tilt · k) P(X = k) has its bulk there, and the same absolute error.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy import special

from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import Stop
from semiq._numerics.tolerances import FOUR_DIGITS, SHARP_DOWN_TO

_KNOWN = 1e-5  # the relative error at which a probability is known; sums of them keep four digits
_DEEP_ENOUGH = SHARP_DOWN_TO / 1e4  # so that what lies beyond is in no digit of a sharp tail
_MOST_TILTS = 12  # for each tail; one gains about four digits of depth


class Tilter(Protocol):
    stride: int  # the counts over which the pmf falls evenly

    def least_tilt(self, count: int) -> float:
        """One that moves the bulk noticeably, if it is at this count."""

    def probabilities(self, tilt: float, centre: int, log_total: float) -> CountTable | None:
        """`untilted` ones about `centre`, or None if they cannot be had.

        `log_total` is a rough and low log E exp(tilt · X).
        """


def untilted(tilted: CountTable, tilt: float, log_total: float) -> CountTable:
    """From a tilted law over exp(`log_total`), whose `pmf` is flat and whose error is by entry."""
    scale = np.exp(np.minimum(log_total - tilt * tilted.counts, 600))
    return replace(tilted, pmf=tilted.pmf * scale, entry_errors=tilted.error * scale)


def sharp_table(
    table: CountTable, mix: Array, entry_error: float, counts: range, tilter: Tilter
) -> CountTable | None:
    """For this mixture of the columns, on these counts; None if `table` cannot be improved."""
    pmf, errors = np.zeros(len(counts)), np.full(len(counts), np.inf)

    def merge(part: CountTable) -> None:
        places = np.arange(len(part.pmf)) + (part.first - counts.start)
        inside = np.flatnonzero((places >= 0) & (places < len(counts)))
        better = inside[part.errors[inside] < errors[places[inside]]]
        pmf[places[better]], errors[places[better]] = part.pmf[better], part.errors[better]

    merge(CountTable(table.first, table.pmf @ mix, entry_error, table.stop))
    errors[np.isinf(errors)], tilts = entry_error, 0
    for side in (1, -1):
        reached = None
        for _ in range(_MOST_TILTS):
            known = np.flatnonzero(errors < _KNOWN * pmf)[::side]
            if len(known) < 2 or (edge := known[-1]) in (reached, 0, len(pmf) - 1):
                break
            if pmf[reached := edge] < _DEEP_ENOUGH:
                break
            # The tilted law is centred at the last count that is known.
            inner, centre = known[-min(len(known), 1 + tilter.stride)], counts[edge]
            slope = math.log(max(pmf[inner] / pmf[edge], 1)) / abs(edge - inner)
            tilt = side * max(slope, tilter.least_tilt(centre))
            log_total = special.logsumexp(np.log(pmf[known]) + tilt * (counts.start + known))
            if (found := tilter.probabilities(tilt, centre, float(log_total))) is None:
                break
            merge(found)
            tilts += 1
    error = float(np.sum(table.error * mix))
    return _judged(counts.start, pmf, errors, error, table.stop) if tilts else None


def _judged(first: int, pmf: Array, errors: Array, error: float, stop: Stop) -> CountTable:
    """It is sharp if every error, up to the first count that was lost, is small beside its tail."""
    lost = pmf < errors
    doubts, pmf = errors + pmf * lost, pmf * ~lost
    tails = np.minimum(np.cumsum(pmf), np.cumsum(pmf[::-1])[::-1])
    allowed, inside = FOUR_DIGITS * np.maximum(tails, SHARP_DOWN_TO), np.flatnonzero(pmf)
    near, kept = slice(max(inside[0] - 1, 0), inside[-1] + 2), np.s_[: inside[-1] + 1, None]
    if not (errors[near] <= allowed[near]).all():
        return CountTable(first, pmf[kept], error, stop, entry_errors=doubts[kept])
    doubts = np.minimum(doubts, allowed)
    return CountTable(first, pmf[kept], error, stop, FOUR_DIGITS, entry_errors=doubts[kept])
