"""Reported and expected counts by period, with Matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from semiq._basics.errors import import_extra
from semiq._basics.types import Array
from semiq.logs.predicting.nowcasting._stretches import Stretch

_BANDS = {0.9: 0.2, 0.5: 0.35}  # central intervals, and how dark each is


def draw_periods(stretches: Sequence[Stretch], edges: Array, ax: Any) -> Any:
    """Draw on `ax`, or on pyplot's current axes."""
    ax = ax or import_extra("matplotlib.pyplot", "plot").gca()
    if is_clock := edges.dtype.kind == "M":
        edges = edges.astype("M8[ms]")
    middles = edges[:-1] + np.diff(edges) / 2
    reported = np.array([own.reported for own in stretches])
    ax.bar(middles, reported, 0.85 * np.diff(edges), color="0.75", label="reported")
    for level, shade in _BANDS.items():
        low, high = reported + np.transpose([own.unreported.interval(level) for own in stretches])
        style = {"color": "C0", "alpha": shade, "linewidth": 0}
        ax.fill_between(middles, low, high, label=f"{level:.0%} interval", **style)
    ax.plot(
        middles, reported + [own.unreported.mean() for own in stretches], "C0", label="expected"
    )
    top = ax.get_ylim()[1]  # chain ladder can be far off for the last period
    by_ladder = reported + np.array([own.by_chain_ladder for own in stretches])
    ax.plot(middles, by_ladder, "C1--", linewidth=1.1, label="chain ladder")
    ax.set(xlabel="occurred", ylabel="count", ylim=(0, top))
    if is_clock:
        dates = import_extra("matplotlib.dates", "plot")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, borderaxespad=0)
    return ax
