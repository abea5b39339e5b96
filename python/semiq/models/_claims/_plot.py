"""Draw how the outstanding amount builds up from an empty start."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from semiq._basics.errors import import_extra
from semiq._basics.formatting import percent
from semiq.models._claims._events import Events
from semiq.models._claims._problem import QUANTITY
from semiq.models._claims._solution import Amount, distribution
from semiq.models._claims._view import View

_TIMES = 16


def settling_time(events: Events) -> float:
    """About when the build-up is over: all but a hundredth of the claims are paid by then."""
    ends = (worth.old_age for worth in events.used)
    return max(1.1 * max(ends, default=0), 3 / events.environment.jump_rate)


def draw_build_up(
    view: Callable[[float, int | None], View], lines: int, t: float, q: float, ax: Any
) -> Any:
    """`view` gives the claims at a time, in one line or in all."""
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").gca()
    times = t * np.linspace(0, 1, _TIMES + 1) ** 1.5
    totals = [view(time, None) for time in times]
    risk = [Amount(total, total.problem.tol).sketched_quantile(q) for total in totals]
    means = [distribution(total).mean() for total in totals]
    (curve,) = ax.plot(times, means, label="reserve", linewidth=2)
    ax.plot(times, risk, "--", color=curve.get_color(), label=f"VaR {percent(q)}")
    ax.fill_between(times, means, risk, color=curve.get_color(), alpha=0.1, linewidth=0)
    for line in range(lines if 1 < lines <= 8 else 0):
        own = [distribution(view(time, line)).mean() for time in times]
        ax.plot(times, own, linewidth=1, label=f"reserve, line {line}")
    ax.set(xlabel="time since an empty start", ylabel=QUANTITY, xlim=(0, t), ylim=(0, None))
    ax.legend()
    return ax
