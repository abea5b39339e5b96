"""What `solve` and `simulate` print: a short table, or the same as JSON."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from semiq._basics.formatting import LEVELS, figure, percent
from semiq.laws import Law
from semiq.models._occupancy._arrival import for_customers, for_time
from semiq.results import CountDistribution, Distribution

MOST_STATES = 12


@dataclass
class Report:
    """A family's answer. `solve` adds the keys of `summary(result)` to `data`."""

    title: str
    result: Distribution[Any]
    levels: Sequence[float]
    table: list[list[str]]  # the first row is the header
    notes: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)
    # For the plot: results to draw beside the main one, or a function that fills the figure.
    beside: dict[str, Distribution[Any]] = field(default_factory=dict)
    draw: Callable[[Any], None] | None = None


def tvars(result: Distribution[Any], levels: Sequence[float]) -> dict[str, float]:
    return dict(zip(map(repr, levels), result.tvar(levels).tolist(), strict=True))


def summary(result: Distribution[Any] | Law, levels: Sequence[float]) -> dict[str, Any]:
    """The mean, the variance and quantiles, for JSON."""
    quantiles = np.atleast_1d(result.ppf(levels)).tolist()
    if hasattr(result, "pmf"):
        quantiles = [int(count) for count in quantiles]
    return {
        "mean": result.mean(),
        "variance": result.var(),
        "quantiles": dict(zip(map(repr, levels), quantiles, strict=True)),
    }


def capacities(
    in_time: CountDistribution, found: CountDistribution, levels: Sequence[float]
) -> dict[str, Any]:
    """What is enough for each share of time and of customers, for JSON."""
    return {"time": for_time(in_time, levels), "customers": for_customers(found, levels)}


def header(levels: Sequence[float]) -> list[str]:
    return ["", "share", "mean", "std", *map(percent, levels)]


def row(
    label: str, result: Distribution[Any], levels: Sequence[float], share: float | None = None
) -> list[str]:
    numbers = [result.mean(), result.std(), *result.ppf(levels)]
    return [label, "" if share is None else f"{100 * share:.3g}%", *map(figure, numbers)]


def by_state(title: str, result: Distribution[Any], levels: Sequence[float] | None) -> Report:
    """The report of a result overall and given each state. A family appends its own rows."""
    levels = levels or LEVELS
    report = Report(title, result, levels, [header(levels), row("overall", result, levels)])
    shares = result.state_probabilities
    seen = np.flatnonzero(shares > 0).tolist()
    report.data["states"] = {
        result.states[i]: {"probability": shares[i], **summary(result.given(i), levels)}
        for i in seen
    }
    if len(seen) > MOST_STATES:
        report.notes.append(f"--json gives the same for each of the {len(seen)} states.")
    elif len(result.states) > 1:
        for i in seen:
            name = result.states[i]
            label = f"  state {name}" if name.isdecimal() else f"  {name}"
            report.table.append(row(label, result.given(i), levels, shares[i]))
    return report
