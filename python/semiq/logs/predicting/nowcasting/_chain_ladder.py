"""Plain chain ladder, for comparison: factors weighted by volume, over all the past."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array
from semiq.logs.predicting.nowcasting._periods import Periods


def chain_ladder(periods: Periods, within: int | None = None) -> Array:
    """By period, the number still to come, or to come `within` so many periods.

    It is NaN where a factor is infinite.
    """
    count, ages = periods.count, np.arange(periods.count)[::-1]
    at_lag = np.bincount(periods.lags, minlength=count)
    too_young = np.append(0, periods.reported[:0:-1].cumsum())
    so_far = at_lag.cumsum() - too_young  # up to each lag, in the periods that have reached it
    shares = np.append((1 - at_lag / np.maximum(so_far, 1))[:0:-1].cumprod()[::-1], 1)
    if within is None:
        then = np.append(np.ones(count - 1), max(periods.elapsed, shares[0]))
    else:
        then = shares[np.minimum(ages + within, count - 1)]
    return periods.reported * (then / np.where(shares[ages] > 0, shares[ages], np.nan) - 1)
