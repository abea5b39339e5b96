"""The report on an infinite-server queue."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from semiq._cli._report import Report, by_state, figure, percent, row, summary
from semiq.environment import Environment
from semiq.laws import Exponential
from semiq.models import InfiniteServerQueue


def report(
    model: InfiniteServerQueue, options: dict[str, Any], levels: Sequence[float] | None
) -> Report:
    """The count overall and by state, beside the Poisson law of the same mean."""
    busy = model.occupancy(**options)
    if "t" in options:
        moment = f"at time {options['t']:g} from empty"
    else:
        moment = (
            "just after a transition" if options.get("at") == "transition" else "in the long run"
        )
    answer = by_state(f"Number in the system, {moment}", busy, levels)
    if busy.mean() == math.inf:
        return answer
    unit = Exponential(mean=1)
    steady = InfiniteServerQueue(Environment([[1]], unit), busy.mean(), unit)
    poisson = steady.fluid_limit()
    answer.table.append(row("Poisson formula", poisson, answer.levels))
    answer.data["poisson"] = summary(poisson, answer.levels)
    answer.beside["Poisson of the same mean"] = poisson
    level = 0.99 if 0.99 in answer.levels else max(answer.levels)
    size = poisson.ppf(level)
    answer.notes.append(
        f"Poisson's {percent(level)} size, {figure(size)}, is exceeded with probability "
        f"{100 * busy.sf(size):.3g}%."
    )
    return answer
