"""From a generating function on the unit circle to the probabilities of a count."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import Estimate, Stop

# From rising angles ω in (0, π]: E[exp(iωX) | state] of shape (angles, columns), with one bound on
# its error, which may be by column.
OnCircle = Callable[[Array], Estimate]

_LIGHT_TAIL = 0.1  # the last quarter of a light tail holds less than this share of the third
_FAR_OFF = 1e3  # times `tol`: with so much beyond the range, one doubling will not do


def error_shares(angles: Array) -> Array:
    """An error at the angle ω moves a sum of probabilities in proportion to 1 / sin(ω/2)."""
    shares = 1 / np.sin(angles / 2)
    return shares / shares.sum()


def _levelled(pmf: Array) -> Array:
    """Each negative mass is taken from the masses after it. Unlike cutting it off at 0, that
    adds nothing to the largest error in the probability of a range."""
    totals = pmf.cumsum(axis=0)
    raised = np.maximum.accumulate(totals.clip(0, totals[-1]), axis=0)
    return pmf + np.diff(raised - totals, axis=0, prepend=0)


def fold(
    on_circle: OnCircle, first: int, count: int, at_one: Array | float = 1.0, ripples: bool = False
) -> CountTable:
    """The law of X modulo about `count`, placed on the counts from `first` on.

    Negative masses count as errors, unless the law `ripples` as it does where terms are left out.
    """
    size = 2 * fft.next_fast_len(max(count + 1, 4) // 2, real=True)
    values, error, stop = on_circle(np.arange(1, size // 2 + 1) * (2 * math.pi / size))
    whole = np.empty((len(values) + 1, values.shape[1]), complex)
    whole[0], whole[1:] = at_one, values
    pmf = fft.irfft(whole.conj(), size, axis=0)[(np.arange(size) + first % size) % size]
    pmf = _levelled(pmf) if ripples else pmf
    # An error ε at every angle moves a sum of probabilities by at most this multiple of ε.
    error = (1 + 2 / math.pi * math.log(size)) * (error + 1e-16) - np.minimum(pmf, 0).sum(axis=0)
    return CountTable(first, np.maximum(pmf, 0), error, stop)


def invert(on_circle: OnCircle, first: int, count: int, tol: float, most: int) -> CountTable:
    """The law of a count that is at least `first` and has no known upper bound.

    The range doubles from `count` until its upper half is all but empty, or it reaches `most`.
    """
    while True:
        table = fold(on_circle, first, count)
        size = len(table.pmf)
        third, last = table.pmf[size // 2 : 3 * size // 4].sum(0), table.pmf[3 * size // 4 :].sum(0)
        # What lies beyond: ten times the last quarter covers a tail as heavy as n^(-1/3).
        ratio = np.minimum(last / np.maximum(third, 1e-300), 1)
        beyond = np.minimum(10 * last * np.minimum(3 * ratio, 1), 1)
        if (beyond <= np.maximum(tol / 4, 4 * table.error)).all() or 2 * size > most:
            whole = Estimate(table.pmf, table.error, table.stop)
            whole = whole.widened(beyond, Stop.TAIL if beyond.max() > tol / 4 else table.stop)
            is_cut = bool(((ratio > _LIGHT_TAIL) & (last > table.error)).any())
            return CountTable(first, *whole, is_cut=is_cut)
        count = size * (2 if beyond.max() < _FAR_OFF * tol or 4 * size > most else 4)
