"""Nowcasts: beside reading the file, and with the number of rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import semiq as sq
from made_claims import book, clock

GROUP = "nowcast: weekly cases of 21 years"
WEEKS = np.arange(1095)


@cache
def cases():
    """About 53,000, in seasons and epidemics. A period of the book is a week."""
    rates = 35 * np.exp(0.8 * np.sin(WEEKS * 2 * np.pi / 52) + 0.8 * np.sin(WEEKS / 31))
    made = book(rates, lambda rng, occurred: rng.lognormal(0.3, 0.7, len(occurred)))
    table = pd.DataFrame(
        {"onset": clock(made.occurred // 1 * 7), "report": clock(made.reported // 1 * 7)}
    )
    return table[made.reported < len(WEEKS)], made.pending(len(WEEKS)).sum()


@pytest.fixture
def path(tmp_path):
    cases()[0].to_csv(tmp_path / "cases.csv", index=False)
    return tmp_path / "cases.csv"


@pytest.mark.benchmark(group=GROUP)
def test_reading(benchmark, path):
    log = benchmark.pedantic(sq.read_log, (path, "onset", "report"), rounds=10)
    assert len(log) == len(cases()[0])


@pytest.mark.benchmark(group=GROUP)
def test_nowcast(benchmark, path):
    log = sq.read_log(path, "onset", "report")
    low, high = benchmark.pedantic(lambda: sq.nowcast(log).unreported().interval(0.99), rounds=10)
    assert low <= cases()[1] <= high


@pytest.mark.benchmark(group="nowcast: growth with the rows")
@pytest.mark.parametrize("asked", ["unreported", "reserve"])
@pytest.mark.parametrize("rows", [30_000, 300_000, 3_000_000])
def test_growth(benchmark, rows, asked):
    made = book(np.full(1500, rows / 1500), lambda rng, occurred: rng.gamma(1.5, 20, len(occurred)))
    log, each = made.log(1500), made.amounts.mean() if asked == "reserve" else 1
    median = benchmark.pedantic(lambda: getattr(sq.nowcast(log), asked)().median(), rounds=3)
    assert median == pytest.approx(rows / 1500 * 30 * each, rel=0.06)
