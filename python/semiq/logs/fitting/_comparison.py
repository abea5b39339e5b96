"""Predicted occupancy beside observed occupancy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from semiq._basics.checks import array
from semiq._basics.errors import ModelError, import_extra
from semiq._basics.formatting import aligned, figure, percent
from semiq._basics.types import Array
from semiq.logs._log import EventLog
from semiq.logs._observed import BLOCKS
from semiq.models._occupancy._arrival import both_in_words, for_customers, for_time
from semiq.results import CountDistribution

_RESAMPLES = 400


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The mean and some quantiles of the number present, as observed and as predicted.

    Attributes:
        observed: The distribution in the log, weighted by time.
        predicted: The distributions by name: "model", "Poisson" and, given a period,
            "time-varying Poisson".
        quantiles: The levels compared.
        observed_range: For each level, the range that holds the observed quantile in 90% of logs
            pieced together from stretches of this one.
        at_arrival: The distributions of the number that an arrival finds, by the names in
            `predicted`, and "observed".
    """

    observed: CountDistribution
    predicted: dict[str, CountDistribution]
    quantiles: tuple[float, ...]
    observed_range: tuple[tuple[int, int], ...]
    at_arrival: dict[str, CountDistribution] = field(default_factory=dict, kw_only=True)

    def exceeded(self) -> Array:
        """For each level, the share of the log's time spent above the model's quantile."""
        return self.observed.sf(self.predicted["model"].ppf(self.quantiles))

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain numbers, by source. "customers" holds the capacity that serves
        each share of them."""
        keys = [repr(level) for level in self.quantiles]
        figures: dict[str, Any] = {
            name: {"mean": float(law.mean()), "quantiles": for_time(law, self.quantiles)}
            for name, law in {"observed": self.observed, **self.predicted}.items()
        }
        for name, found in self.at_arrival.items():
            figures[name]["customers"] = for_customers(found, self.quantiles)
        figures["observed"]["range"] = dict(zip(keys, map(list, self.observed_range), strict=True))
        figures["model"]["exceeded"] = dict(zip(keys, self.exceeded().tolist(), strict=True))
        return figures

    def to_frame(self) -> Any:
        """A data frame with a row for each source, and columns "mean" and each level."""
        rows = {name: [f["mean"], *f["quantiles"].values()] for name, f in self._figures()}
        columns = ["mean", *self.quantiles]
        return import_extra("pandas", "logs").DataFrame.from_dict(rows, "index", columns=columns)

    def _figures(self) -> list[tuple[str, dict[str, Any]]]:
        figures = Comparison.to_dict(self)
        return [(name, figures[name]) for name in (*self.predicted, "observed")]

    def _cells(self) -> list[list[str]]:
        """The table as text, with its header."""
        rows = [["", "mean", *map(percent, self.quantiles)]]
        for name, figures in self._figures():
            rows.append([name, *map(figure, [figures["mean"], *figures["quantiles"].values()])])
        rows.append(["observed, 90% range", "", *(f"{a}-{b}" for a, b in self.observed_range)])
        rows.append(
            ["time above the model", "", *(percent(float(f"{p:.2g}")) for p in self.exceeded())]
        )
        return rows

    def _customer_cells(self) -> list[list[str]]:
        """The capacity that serves each share of customers."""
        rows = [["", *map(percent, self.quantiles)]]
        for name, found in self.at_arrival.items():
            rows.append([name, *map(figure, for_customers(found, self.quantiles).values())])
        return rows

    def _main_level(self) -> float:
        return min(self.quantiles, key=lambda level: abs(level - 0.99))

    def _answer(self) -> list[str]:
        """Both capacities at the main level, in sentences."""
        level, seen = self._main_level(), self.at_arrival["observed"]
        modelled = both_in_words(self.predicted["model"], self.at_arrival["model"], level)
        full = percent(float(f"{seen.sf(self.predicted['model'].ppf(level) - 1):.2g}"))
        observed = f"{self.observed.ppf(level):,.0f}, {full} and {seen.ppf(level) + 1:,.0f}"
        return [*modelled, f"In the log itself those figures are {observed}."]

    def __repr__(self) -> str:
        title = "The capacity that serves each share of customers"
        customers = f"\n\n{title}\n{aligned(self._customer_cells())}"
        return aligned(self._cells()) + customers * bool(self.at_arrival)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"at_arrival": {}} | state)  # the first release had none


def checked_levels(quantiles: Sequence[float]) -> tuple[float, ...]:
    levels = np.unique(array(quantiles, "quantiles", high=1, positive=True))
    if levels[-1] > 1 - 1e-9:
        raise ModelError(
            f"a quantile of {levels[-1]:.12g} is beyond any log; give one such as 0.999"
        )
    return tuple(levels.tolist())


def compare(
    log: EventLog,
    predicted: dict[str, CountDistribution],
    found: dict[str, CountDistribution],
    quantiles: Sequence[float],
) -> Comparison:
    levels, at_arrival = checked_levels(quantiles), found | {"observed": log.occupancy("arrival")}
    ranges = resampled_range(log, levels)
    return Comparison(log.occupancy(), predicted, levels, ranges, at_arrival=at_arrival)


def resampled_range(log: EventLog, levels: Sequence[float]) -> tuple[tuple[int, int], ...]:
    """A block bootstrap: whole stretches are drawn, since occupancy is correlated in time."""
    below = log._time_at_level.cumsum(axis=1)
    draws = np.random.default_rng(0).multinomial(BLOCKS, np.full(BLOCKS, 1 / BLOCKS), _RESAMPLES)
    targets = np.array(levels) * log.span * (1 - 1e-12)
    found = np.sort([np.searchsorted(draw @ below, targets) for draw in draws], axis=0)
    low, high = found[[_RESAMPLES // 20, -1 - _RESAMPLES // 20]].tolist()
    return tuple(zip(low, high, strict=True))
