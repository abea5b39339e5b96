"""Fit on the earlier part of a log, and see how well that predicts the later part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from semiq._basics.errors import LogWarning, warn
from semiq._basics.formatting import LEVELS
from semiq.logs._log import EventLog, as_log
from semiq.logs.fitting._comparison import Comparison, checked_levels
from semiq.logs.fitting._fit import COARSE, FILLING, Fit, fit_quietly
from semiq.logs.predicting._verdicts import MISSES, drift, misfit, miss, verdict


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

    @property
    def verdict(self) -> str:
        """In a sentence, whether the earlier part predicts the later."""
        return verdict(self.fit, self.later, any(w.startswith(MISSES) for w in self.warnings))

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "verdict": self.verdict, "warnings": list(self.warnings)}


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
    # The earlier part's stays are meant to run on into the later, and its stamps are the log's.
    doubts = [doubt for doubt in fitted.warnings if FILLING not in doubt]
    doubts = [doubt if COARSE in doubt else f"in the earlier part, {doubt}" for doubt in doubts]
    doubts += [*drift(earlier, later), *misfit(fitted, "the earlier part"), *miss(fitted, later)]
    for doubt in doubts:
        warn(doubt, LogWarning)
    figures = vars(fitted._beside(later, levels))
    return Backtest(**figures, fit=fitted, later=later, warnings=tuple(doubts))


def all_warnings(fitted: Fit, tested: Backtest | None) -> list[str]:
    """Every doubt about a fit to a whole log, with those that a backtest adds."""
    own = [*fitted.log.warnings, *fitted.warnings, *misfit(fitted, "the log")]
    return list(dict.fromkeys([*own, *(tested.warnings if tested else ())]))
