"""Count arrivals in bins narrow enough that the rate is nearly constant in each."""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array
from semiq.logs._log import EventLog
from semiq.logs._stamps import whole_steps_of
from semiq.logs.fitting._hmm import Counts
from semiq.logs.fitting._service import overlap

_MOST_BINS = 2**22
_FEWEST_MERGED = 500
_EXCESS_ALLOWED = 0.03


def bin_arrivals(log: EventLog) -> tuple[Counts, float]:
    """The counts, and the width of a bin, which is a multiple of the log's resolution.

    Bins start at about one arrival each, or narrower if service is short. Neighbours are then
    merged for as long as that hides next to no variation in the rate.
    """
    size = len(log)
    bins = max(size, 2 * log.span / (overlap(log.duration) or log.span))
    width = log.span / math.ceil(min(bins, 16 * size, max(size, 2**18), _MOST_BINS))
    counts, width = _count(log, width)
    while len(counts) >= 2 * _FEWEST_MERGED and _excess(counts) < _EXCESS_ALLOWED:
        counts = np.add.reduceat(counts, np.arange(0, len(counts), 2))
        width *= 2
    return Counts.plain(counts, log.span / width - (len(counts) - 1)), width


def bins_of_width(log: EventLog, width: float) -> tuple[Counts, float]:
    """The counts, and the width nearest to this one that the log allows."""
    counts, width = _count(log, max(width, log.span / _MOST_BINS))
    return Counts.plain(counts, log.span / width - (len(counts) - 1)), width


def _count(log: EventLog, width: float) -> tuple[Array, float]:
    width = whole_steps_of(width, log.resolution)
    bins = math.ceil(log.span / width - 1e-6)
    # A coarse stamp stands for the middle of its step.
    index = ((log.start - (log.window[0] - log.resolution / 2)) / width).astype(np.int64)
    return np.bincount(np.clip(index, 0, bins - 1, out=index), minlength=bins), width


def _excess(counts: Array) -> float:
    """How far neighbours differ beyond chance: if their rates agree, E (a - b)² = E (a + b)."""
    a, b = counts[:-2:2], counts[1:-1:2]
    return float(np.square(a - b).sum() / max(a.sum() + b.sum(), 1) - 1)
