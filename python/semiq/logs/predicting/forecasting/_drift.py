"""Demand as a rate that wanders, with a trend and a passing swing. It knows no highest level."""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array
from semiq.kernels._backend import active
from semiq.logs.predicting.coming._outlook import Outlook

RECENT_BINS, ALL_BINS = 256, 3000  # that a forecast looks at, and that choose the settings
LEADS = 48  # bins, beyond which the rate and its doubt stay as they are
_MEMORY = 0.92  # of a setting's recent score
_WORST_BIN = 12  # in that score, so that one leap of the load is soon forgotten
_MOST_VARIATION = 1.0  # beyond this the likeliest value of a gamma law is 0
# The choices for some columns of a setting. drift_filter.hpp says what those are.
_CHOICES: list[tuple[list[int], list[tuple[float, ...]]]] = [
    ([3], [(0,), *((10.0**k,) for k in np.arange(-6, -0.9, 1))]),
    ([1, 2], [(0, 0), *((keep, 4.0**k) for keep in (0, 0.5, 0.8, 0.95) for k in range(-5, 2))]),
    ([0], [(1,), (1.2,), (1.5,), (2,), (3,), (6,), (15,)]),
    ([4, 5], [(0, 0), *((10.0**k, damping) for k in range(-7, -1) for damping in (0.8, 0.93))]),
]
_FIRSTS = [(1.0, 0.5, 1 / 64, 1e-4, 0.0, 0.0), (1.0, 0.0, 0.0, 0.0, 1e-4, 0.93)]
_SWEEPS, _KEPT, _ALIKE = 2, 4, 0.2
# Levels and slopes that move this fast are always in the running, for a log that changes its ways.
_AGILE = (
    [(10.0**k, 0.0, 0.0) for k in range(-4, 0)]
    + [(10.0**k, 10.0**k / 10, 0.9) for k in range(-4, -1)]
    + [(0.0, 10.0**k, 0.99) for k in range(-7, -2)]
)
_TEMPER, _WORST_ODDS = 0.5, -6.0  # of the log odds that the whole log gives a setting


def _filtered(
    count: Array, exposure: Array, settings: Array, memory: float, worst: float
) -> tuple[Array, Array, Array]:
    early = int(count.cumsum().searchsorted(10)) + 1
    level = math.log((count[:early].sum() + 0.5) / exposure[:early].sum())
    return active().drift_filter(count, exposure, settings, level, memory, worst)


class Drift:
    """For bins of one width: the likeliest settings, whose forecasts are averaged."""

    def __init__(self, width: float, count: Array, exposure: Array):
        self.width = width
        scores: dict[tuple[float, ...], float] = {}

        def best_of(trials: Array) -> Array:
            keys = [*map(tuple, trials.tolist())]
            if new := [key for key in keys if key not in scores]:
                found = _filtered(count, exposure, np.array(new), 1.0, math.inf)[0]
                scores.update(zip(new, found, strict=True))
            return np.array(max(keys, key=scores.__getitem__))

        kept = []
        for best in map(np.array, _FIRSTS):
            for columns, values in _CHOICES * _SWEEPS:
                trials = np.tile(best, (len(values) + 1, 1))
                trials[1:, columns] = values
                best = best_of(trials)
            kept.append(best)
        best = best_of(np.array(kept))
        best_of(agile := np.array([(*best[:3], *rest) for rest in _AGILE]))
        # Settings of nearly the same score differ only in a part that is too small to matter.
        distinct = {round(score / _ALIKE): key for key, score in scores.items()}
        leaders = [distinct[score] for score in sorted(distinct)[-_KEPT:]]
        keys = [*dict.fromkeys([*leaders, *map(tuple, np.vstack([kept, agile]).tolist())])]
        odds = np.array([scores[key] for key in keys])
        self._settings = np.array(keys)
        self._odds = np.maximum(_TEMPER * (odds - odds.max()), _WORST_ODDS)

    def outlook(self, count: Array, exposure: Array, ahead: Array) -> Outlook:
        """`ahead` holds each coming bin's exposure, times the chance to stay to the horizon."""
        scores, parts, covariances = _filtered(count, exposure, self._settings, _MEMORY, _WORST_BIN)
        odds = self._odds + scores
        weights = np.exp(odds - odds.max())
        keep, swing, level, slope, damping = self._settings.T[1:]
        # How each part now, or a shock to it, shows in the log rate so many bins later.
        leads = np.arange(len(ahead))
        echoes = np.ones((len(keep), 3, len(leads)))
        echoes[:, 1] = (1 - damping[:, None] ** leads) / (1 - damping[:, None])
        echoes[:, 2] = keep[:, None] ** leads
        means = ahead * np.exp(np.minimum(np.einsum("kp,kpl->kl", parts, echoes), 100))
        later = np.pad(means, ((0, 0), (0, len(leads))))[:, leads[:, None] + leads]
        felt = np.einsum("ksl,kpl->kps", later, echoes)  # by the bin of the shock
        noises = np.column_stack([level, slope, swing * (1 - keep**2)])
        variances = np.einsum("kp,kpq,kq->k", felt[..., 0], covariances, felt[..., 0])
        variances += np.einsum("kp,kps->k", noises, felt[..., 1:] ** 2)
        totals, weights = means.sum(axis=1), weights / weights.sum()
        mean = float(weights @ totals)
        variance = float(weights @ (variances + (totals - mean) ** 2))
        return Outlook.gamma(mean, min(variance / (mean or 1), _MOST_VARIATION * mean))
