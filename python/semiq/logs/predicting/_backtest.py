"""Fit on the earlier part of a log, and see how well that predicts the later part."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from semiq._basics.errors import LogWarning, warn
from semiq._basics.formatting import LEVELS
from semiq._basics.types import Array
from semiq.logs._log import EventLog, as_log
from semiq.logs.fitting._comparison import Comparison, checked_levels, compare
from semiq.logs.fitting._fit import Fit, fit_quietly

_JUDGED = 0.99
_SLACK = 0.15
_STRETCHES = 8


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Comparison):
    """What models of the earlier part of a log predict, beside what the later part shows.

    Attributes:
        fit: The fit to the earlier part; `fit.compare()` sets it beside that part itself.
        later: The later part.
        warnings: Whether the log drifts, the model does not fit, or the prediction misses.
    """

    fit: Fit
    later: EventLog
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "warnings": list(self.warnings)}


def backtest(
    log: EventLog,
    states: int | str = "auto",
    period: Any = None,
    seed: int = 0,
    *,
    service: Any = "empirical",
    split: float = 0.5,
    quantiles: Sequence[float] = LEVELS,
) -> Backtest:
    """Fit to the first `split` of the log's time, and compare with the rest at these quantiles.

    The other arguments are those of `fit`. A `LogWarning` tells of drift and of a poor fit.
    """
    levels = checked_levels(quantiles)
    earlier, later = as_log(log).split(split)
    fitted = fit_quietly(earlier, states, period, seed, service)
    doubts = [f"in the earlier part, {doubt}" for doubt in fitted.warnings]
    doubts += [*_drift(earlier, later), *_misfit(fitted, "the earlier part"), *_miss(fitted, later)]
    for doubt in doubts:
        warn(doubt, LogWarning)
    figures = vars(compare(later, fitted._predictions, levels))
    return Backtest(**figures, fit=fitted, later=later, warnings=tuple(doubts))


def all_warnings(fitted: Fit, tested: Backtest | None) -> list[str]:
    """Every doubt about a fit to a whole log, with those that a backtest adds."""
    return [*fitted.warnings, *_misfit(fitted, "the log"), *(tested.warnings if tested else ())]


def _disagreement(fitted: Fit, log: EventLog) -> tuple[int, int, tuple[int, int]] | None:
    """The predicted and observed quantile, and the latter's range, if the two are far apart."""
    judged = compare(log, fitted._predictions, [_JUDGED])
    predicted, seen = (
        int(law.ppf(_JUDGED)) for law in (judged.predicted["model"], judged.observed)
    )
    if abs(predicted - seen) <= max(1, _SLACK * seen):
        return None
    return predicted, seen, judged.observed_range[0]


def _misfit(fitted: Fit, what: str) -> Iterator[str]:
    """A message if the model cannot even reproduce the log that it was fitted to."""
    if found := _disagreement(fitted, fitted.log):
        predicted, seen, (low, high) = found
        if low <= predicted <= high:
            return
        cause = (
            "arrivals may come in batches, or stays lengthen with the load"
            if predicted < seen
            else "something may cap the number present, or arrivals be more regular than Poisson"
        )
        if fitted.period is not None:
            cause = "a cycle leaves out short bursts and durations that vary; try without period"
        yield (
            f"the model does not fit {what}: its {_JUDGED:.0%} quantile is {predicted}, "
            f"and the observed one {seen}; {cause}"
        )


def _miss(fitted: Fit, later: EventLog) -> Iterator[str]:
    if found := _disagreement(fitted, later):
        predicted, seen, (low, high) = found
        chance = f"; chance could explain that, as so short a log allows {low} to {high}"
        yield (
            f"the backtest misses: the earlier part predicts a {_JUDGED:.0%} quantile of "
            f"{predicted}, and the later part needed {seen}{chance * (low <= predicted <= high)}"
        )


def _drift(earlier: EventLog, later: EventLog) -> Iterator[str]:
    """A message for each change that is large, or moderate and beyond the log's own scatter."""
    names = ("arrival rate", "mean duration")
    for name, before, after in zip(names, _averages(earlier), _averages(later), strict=True):
        (old, old_error), (new, new_error) = before, after
        change = new / old - 1 if old else 0.0
        clear = abs(new - old) > 3 * math.hypot(old_error, new_error)
        if abs(change) > (0.1 if clear else 0.25):
            yield (
                f"the log drifts: its {name} is {abs(change):.0%} "
                f"{'higher' if change > 0 else 'lower'} in the later part than in the earlier"
                + ("" if clear else ", though it swings enough for that to be chance")
            )


def _averages(log: EventLog) -> list[tuple[float, float]]:
    """The arrival rate and the mean duration, each with its standard error by batch means."""
    cuts = np.searchsorted(log.start, np.linspace(*log.window, _STRETCHES + 1)[1:-1])
    stretches = np.split(log.duration, cuts)
    arrivals = np.array([len(durations) for durations in stretches])
    stays = np.array([durations.sum() for durations in stretches])
    return [_ratio(arrivals, np.full(_STRETCHES, log.span / _STRETCHES)), _ratio(stays, arrivals)]


def _ratio(above: Array, below: Array) -> tuple[float, float]:
    ratio = above.sum() / below.sum()
    return ratio, (above - ratio * below).std(ddof=1) / below.mean() / math.sqrt(len(above))
