"""What `semiq solve` says of a resequencing queue."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from semiq._basics.formatting import figure
from semiq._cli._report import Report, by_state, row, summary
from semiq.models import ResequencingQueue


def report(
    model: ResequencingQueue, options: dict[str, Any], levels: Sequence[float] | None
) -> Report:
    """The sojourn, beside its two parts: the service and the wait for earlier customers."""
    answer = by_state("Sojourn time with in-order delivery", model.sojourn(**options), levels)
    parts = {
        "service_time": model.service_time(),
        "resequencing_delay": model.resequencing_delay(**options),
    }
    for key, part in parts.items():
        answer.table.append(row(key.replace("_", " "), part, answer.levels))
        answer.data[key] = summary(part, answer.levels)
        answer.beside[key.replace("_", " ")] = part
    waiting, buffer = float(parts["resequencing_delay"].sf(0)), model.mean_buffer(**options)
    answer.data |= {"probability_of_delay": waiting, "mean_buffer": buffer}
    answer.notes[:0] = [
        f"Customers who wait for an earlier one: {100 * waiting:.4g}%",
        f"Mean number waiting in the buffer: {figure(buffer)}",
    ]
    return answer
