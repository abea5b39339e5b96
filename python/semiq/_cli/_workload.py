"""What `semiq solve` says of a workload."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from semiq._cli._report import Report, by_state

_MOST_CURVES = 6


def report(model: Any, options: dict[str, Any], levels: Sequence[float] | None) -> Report:
    """The workload overall and given each state, and how often a customer finds none."""
    result, n = model.workload(**options), options.get("n")
    who = "an arrival in the long run" if n is None else f"customer {n:,}"
    answer = by_state(f"Workload found by {who}", result, levels)
    idle = float(result.cdf(0))
    answer.data["probability_of_no_wait"] = idle
    answer.notes.insert(0, f"Probability of no wait: {idle:.4g}")
    seen = np.flatnonzero(result.state_probabilities > 0).tolist()
    if 1 < len(seen) <= _MOST_CURVES:
        answer.beside = {f"given state {result.states[i]}": result.given(i) for i in seen}
    return answer
