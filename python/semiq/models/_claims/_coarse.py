"""Delay laws with too many atoms to follow one by one, such as a long list of measurements.

A delay enters an event's mark linearly, and marks are integrated against smooth weights. So a law
that keeps the first three moments in each of some bins gives nearly the same answer, and two
numbers of bins show how nearly.
"""

from __future__ import annotations

import numpy as np

from semiq.laws import Discrete, Law, Mixture


def coarsened(law: Law, bins: int, t: float) -> Law:
    """The law with a two-point Gauss rule in each bin. Bins end at 0 and at `t`."""
    if len(law._atoms()[0]) <= 2 * bins:
        return law
    if isinstance(law, Mixture) and not law._is_discrete():
        return Mixture(law.weights, [coarsened(part, bins, t) for part in law.laws])
    values, probs = law._atoms()
    # A bin is narrow where there is much probability, and holds little where the values are sparse.
    progress = np.cumsum(np.sqrt(probs * np.diff(values, prepend=values[0])))
    ends = np.searchsorted(progress, progress[-1] * np.arange(1, bins) / bins)
    firsts = np.union1d(np.append(ends, 0), np.searchsorted(values, [0, t], "right"))
    firsts = firsts[firsts < len(values)]
    counts, mass = np.diff(firsts, append=len(values)), np.add.reduceat(probs, firsts)
    mean = np.add.reduceat(probs * values, firsts) / mass
    gaps = values - np.repeat(mean, counts)
    variance, third = (np.add.reduceat(probs * gaps**n, firsts) / mass for n in (2, 3))
    lean = third / np.where(variance > 0, 2 * variance, 1)
    half = np.sqrt(variance + lean**2)
    upper = 0.5 - lean / np.where(half > 0, 2 * half, 1)
    points = np.concatenate([mean + lean - half, mean + lean + half]).clip(values[0], values[-1])
    return Discrete(points, np.concatenate([mass * (1 - upper), mass * upper]).clip(0))
