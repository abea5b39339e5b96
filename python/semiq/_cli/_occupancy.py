"""The report on an infinite-server queue."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from semiq._basics.formatting import LEVELS, figure, percent
from semiq._cli._report import Report, by_state, capacities, row, summary
from semiq.environment import Environment
from semiq.laws import Exponential
from semiq.models import InfiniteServerQueue
from semiq.models._occupancy._arrival import both_in_words


def report(
    model: InfiniteServerQueue, options: dict[str, Any], levels: Sequence[float] | None
) -> Report:
    """The count overall and by state, beside the Poisson law of the same mean."""
    at = options.get("at", "time")
    others = {name: value for name, value in options.items() if name != "at"}
    in_time = model.occupancy("time" if at == "arrival" else at, **others)
    busy = model._on_arrival(in_time) if at == "arrival" else in_time
    start = "from those present" if "present" in options else "from empty"
    moment = f"at time {options['t']:g} {start}" if "t" in options else "in the long run"
    moment = "just after a transition" if at == "transition" else moment
    answer = by_state(f"{busy._solution.quantity.capitalize()}, {moment}", busy, levels)
    if busy.mean() == math.inf:
        return answer
    level = 0.99 if 0.99 in answer.levels else max(answer.levels)
    if at != "transition" and in_time.state_probabilities @ model.arrival_rate > 0:
        found = busy if at == "arrival" else model._on_arrival(in_time)
        answer.data["capacity"] = capacities(in_time, found, sorted({*answer.levels, *LEVELS}))
        answer.notes += both_in_words(in_time, found, level, "t" not in options)
        if found is not busy:
            answer.table.append(row("found on arrival", found, answer.levels))
            answer.data["arrival"] = summary(found, answer.levels)
    if "present" in options:  # they are no Poisson count even without regimes
        return answer
    unit = Exponential(mean=1)
    steady = InfiniteServerQueue(Environment([[1]], unit), busy.mean(), unit)
    poisson = steady.fluid_limit()
    answer.table.append(row("Poisson formula", poisson, answer.levels))
    answer.data["poisson"] = summary(poisson, answer.levels)
    answer.beside["Poisson of the same mean"] = poisson
    size = poisson.ppf(level)
    answer.notes.append(
        f"Poisson's {percent(level)} size, {figure(size)}, is exceeded with probability "
        f"{100 * busy.sf(size):.3g}%."
    )
    return answer
