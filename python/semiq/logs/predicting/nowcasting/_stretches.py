"""Recent periods, gathered into the rows of a table or the bars of a chart."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from semiq._basics.types import Array
from semiq.logs.predicting.nowcasting._backlog import ReportBacklog
from semiq.results import CountDistribution

_MOSTLY = 0.9  # the share reported, from which a period is of less interest


class Stretch(NamedTuple):
    reported: int
    unreported: CountDistribution
    by_chain_ladder: float  # the number that it expects still


def recent_edges(backlog: ReportBacklog, most: int, reach: float = 1) -> Array:
    """Of equal stretches up to now, over `reach` times the periods that are not mostly reported."""
    count = len(backlog.shares)
    needed = min(reach * np.count_nonzero(backlog.shares < _MOSTLY), count)
    width = max(math.ceil(needed / most), 1)
    if width > backlog.turn / 3:  # whole weeks, say
        width = backlog.turn * math.ceil(width / backlog.turn)
    stretches = min(max(math.ceil(needed / width) + 2, most // 2), most, count // width)
    return count - width * np.arange(stretches, -1, -1)
