"""The report on a claims model: reserve and risk by line and in total, and their build-up."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from semiq._basics.formatting import figure, percent
from semiq._cli._report import Report, summary, tvars
from semiq.models import ClaimsProcess

LEVELS = (0.995,)


def report(model: ClaimsProcess, options: dict[str, Any], levels: Sequence[float] | None) -> Report:
    levels, t = levels or LEVELS, options.get("t")
    total = model.outstanding(**options)
    lines = [total]
    if model.lines > 1:
        lines = [model.outstanding(line=k, **options) for k in range(model.lines)]

    when = "just after an event" if options.get("at") == "transition" else "at an arbitrary time"
    title = "Outstanding claims " + (f"in the long run, {when}" if t is None else f"at t = {t:g}")
    risks = [f"{name} {percent(level)}" for level in levels for name in ("VaR", "TVaR")]
    answer = Report(title, total, levels, [["", "reserve", "std", *risks]])
    rows = {f"line {k}": line for k, line in enumerate(lines) if model.lines > 1}
    for label, result in {**rows, "total": total}.items():
        tails = np.column_stack([result.ppf(levels), result.tvar(levels)]).ravel()
        answer.table.append([label, *map(figure, [result.mean(), result.std(), *tails])])

    answer.data["tvar"] = tvars(total, levels)
    answer.data["lines"] = [
        {**summary(line, levels), "tvar": tvars(line, levels), "error": line.error}
        for line in lines
    ]
    answer.data["covariance"] = model.covariance(**options) if total.var() < math.inf else None
    if model.discount:
        date = "the moment seen" if t is None else f"t = {t:g}"
        answer.notes.append(f"Claims are discounted to {date}, at the rate {model.discount:g}.")
    answer.draw = partial(_draw, model, options, answer)
    return answer


def _draw(model: ClaimsProcess, options: dict[str, Any], answer: Report, canvas: Any) -> None:
    build_up, tail = canvas.subplots(1, 2)
    model.plot_build_up(options.get("t"), options.get("start"), ax=build_up, q=max(answer.levels))
    answer.result.plot(tail, tail=True)
    for ax in (build_up, tail):
        ax.grid(alpha=0.3)
