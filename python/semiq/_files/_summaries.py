"""Tell rows of totals and averages from the samples in a column of numbers.

A label is not enough, since a film may be called "Total Recall" and an operation "sum". A row is
a summary if its number also follows from the other rows.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from semiq._basics.errors import LogWarning, ModelError, warn
from semiq._basics.types import Array
from semiq._files._columns import Rows

TOTAL = "totals?|sum|summe|gesamt|totale|totaal|合計|合计"

_ANY_TOTAL = (
    f"{TOTAL}|sub-?totals?|totalt|somme|som|suma|summa|soma|razem|celkem|toplam|yhteensä|итого"
    "|всего|zwischensumme|gesamtsumme|(?:gesamt)?ergebnis|总计|小计|総計|小計|합계"
)
_MEAN = "mean|average|avg|mittelwert|durchschnitt|moyenne|promedio|平均"
_STATISTICS: dict[str, Callable[[Array], Any]] = {
    "median|50%": np.median,
    "min|minimum": np.min,
    "max|maximum": np.max,
    "count|n": len,
    "std|stdev|sd|standard deviation": lambda values: np.std(values, ddof=1),
}
_SUMS = re.compile(rf"\b(?:{_ANY_TOTAL})\b|^\W*(?:all|overall|)\W*$")
_MEANS = re.compile(rf"\b(?:{_MEAN})\b")
_OUTRIGHT = re.compile(rf"\W*(?:grand )?(?:{_ANY_TOTAL}|{_MEAN}|median)\W*")
_LABEL = re.compile(rf"\b(?:{_ANY_TOTAL}|{_MEAN}|all|overall|{'|'.join(_STATISTICS)})(?!\w)")

_ROUNDING = 0.005  # relative; a sheet sums more digits than it shows
_LEAST_ROWS = 2  # a row that equals just one other is no sign of a summary
_LEAST_UNLABELLED_ROWS = 4  # 1, 2, 3 adds up by chance


def summary_label(row: Sequence[str], place: int) -> str | None:
    """The cell that may mark this row as a summary, or "" if its number stands by itself."""
    others = [*row[:place], *row[place + 1 :]]
    text = "\n".join(others).casefold()
    if place > 0 and not text.strip():
        return ""
    if found := _LABEL.search(text):
        return text.split("\n")[text.count("\n", 0, found.start())].strip()
    return None


def _agrees(value: float, expected: float) -> bool:
    return math.isclose(value, expected, rel_tol=_ROUNDING)


def _of_rows_above(values: Array, labels: Mapping[int, str], least_rows: int) -> list[int]:
    """The rows with the sum or the mean of the samples above: all, or those since a summary."""
    sums = np.append(0, values.cumsum())
    found: list[int] = []
    found_sum = 0.0
    for row, label in labels.items():
        first = found[-1] + 1 if found else 0
        groups = (sums[row] - sums[first], row - first), (sums[row] - found_sum, row - len(found))
        expected = [total for total, count in groups if count >= least_rows and _SUMS.search(label)]
        if _MEANS.search(label):
            expected += [total / count for total, count in groups if count >= least_rows]
        if any(_agrees(values[row], number) for number in expected):
            found.append(row)
            found_sum += values[row]
    return found


def _without_categories(values: Array, labels: Mapping[int, str]) -> dict[int, str]:
    """Drop each label that several rows share, unless most of those add up and they are few."""
    adding_up = Counter(labels[row] for row in _of_rows_above(values, labels, 1))
    kept = {
        label
        for label, count in Counter(labels.values()).items()
        if count == 1 or (adding_up[label] > count / 2 and count <= len(values) / 2)
    }
    return {row: label for row, label in labels.items() if label in kept}


def _margins(size: int, labels: Mapping[int, str]) -> tuple[range, range]:
    """The labelled rows before the first plain one, and those after the last."""
    plain = np.delete(np.arange(size), list(labels))
    if not len(plain):
        return range(0), range(max(size - 1, 1), size)
    return range(plain[0]), range(plain[-1] + 1, size)


def _describes(value: float, label: str, samples: Array) -> bool:
    statistics = [f for name, f in _STATISTICS.items() if re.fullmatch(rf"\W*({name})\W*", label)]
    statistics += [f for words, f in ((_SUMS, np.sum), (_MEANS, np.mean)) if words.search(label)]
    return len(samples) >= _LEAST_ROWS and any(_agrees(value, f(samples)) for f in statistics)


def _looks_like_summary(value: float, label: str, samples: Array, is_at_foot: bool) -> bool:
    if is_at_foot and _OUTRIGHT.fullmatch(label):
        return True
    return (
        bool(label and _SUMS.search(label))
        and len(samples) >= _LEAST_ROWS
        and value > samples.sum()
    )


def _ends_in_its_sum(values: Array) -> bool:
    above, last = values[:-1], values[-1]
    return (
        len(above) >= _LEAST_UNLABELLED_ROWS
        and last > above.max()
        and math.isclose(last, above.sum())
    )


def summary_rows(values: Array, labels: Mapping[int, str], rows: Rows) -> list[int]:
    """The rows that summarise others, of those with `labels`. One in doubt is refused."""
    labels = _without_categories(values, labels)
    found = set(_of_rows_above(values, labels, _LEAST_ROWS))
    if found:  # then a group of one row has its subtotal too
        found |= set(_of_rows_above(values, labels, 1))
    head, foot = _margins(len(values), labels)
    margins = [*head, *foot]
    samples = np.delete(values, [*found, *margins])
    # At the head, a blank or a word such as "min" more likely belongs to the first sample.
    named = [row for row in head if _OUTRIGHT.match(labels[row])]
    found |= {row for row in (*named, *foot) if _describes(values[row], labels[row], samples)}

    summary_labels = {labels[row] for row in found}
    doubtful = {row for row, label in labels.items() if label in summary_labels}
    doubtful |= {row for row in foot if row - 1 in found}
    doubtful |= {
        row
        for row in margins
        if _looks_like_summary(values[row], labels[row], samples, row in foot)
    }
    if doubtful - found:
        raise ModelError(
            f"{rows.name(min(doubtful - found))} looks like a total or an average, but not of the "
            "other rows; delete it, or change its label if it is a sample"
        )
    if not found and _ends_in_its_sum(values):
        last = rows.name(len(values) - 1)
        warn(f"{last} is read as a sample, but is the sum of those above it", LogWarning)
    return sorted(found)
