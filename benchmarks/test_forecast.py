"""Forecasts: beside reading the log, with the length of its past, and with the number present."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest

import semiq as sq
from made_logs import arrivals

HOUR, STAY = 3600, sq.LogNormal(mean=1100, cv=1.5)
MONDAY = pd.Timestamp("2025-01-06")


@cache
def hires(weeks):
    """A bicycle scheme's, about 7,000 a week, stamped to the minute. It ends in a rush hour."""
    hours, rng = np.arange(weeks * 168 + 8), np.random.default_rng(0)
    rush = sum(np.exp(-((hours % 24 - peak) ** 2) / 3) for peak in (8, 17))
    rates = (8 + 190 * rush * (hours % 168 < 120)) * rng.gamma(20, 1 / 20, weeks * 7 + 1)[
        hours // 24
    ]
    start, _ = arrivals(np.full(len(hours), HOUR * 1.0), rates / HOUR, rng)
    began = MONDAY + pd.to_timedelta(start // 60 - weeks * 168 * 60, unit="min")
    return pd.DataFrame({"start": began, "duration": STAY.rvs(len(start), rng).round()})


def known(weeks):
    return sq.EventLog(hires(weeks).start, hires(weeks).duration).until("2025-01-06 07:59")


@cache
def weekly_fit():
    """Its first forecast learns from past dates, and is timed apart."""
    fitted = sq.fit(known(13), period="7d")
    fitted.forecast(HOUR)
    return fitted


@pytest.mark.benchmark(group="forecast: an hour ahead, on a weekly cycle")
def test_reading(benchmark, tmp_path):
    hires(13).to_csv(tmp_path / "hires.csv", index=False)
    log = benchmark(sq.read_log, tmp_path / "hires.csv", "start", duration="duration")
    assert len(log) == len(hires(13))


@pytest.mark.benchmark(group="forecast: an hour ahead, on a weekly cycle")
@pytest.mark.parametrize("weeks", [13, 130])
def test_with_the_fit_in_hand(benchmark, weeks):
    fitted, log = weekly_fit(), known(weeks)
    assert 35 < benchmark(lambda: fitted.forecast(HOUR, log).median()) < 80


@pytest.mark.benchmark(group="forecast: an hour ahead, on a weekly cycle")
def test_the_first_of_a_fit(benchmark):
    def fit():
        return [sq.fit(known(13), period="7d")], {}

    assert (
        35
        < benchmark.pedantic(lambda fitted: fitted.forecast(HOUR).median(), setup=fit, rounds=2)
        < 80
    )


def measured(benchmark, ask):
    found = benchmark.pedantic(ask, rounds=5)
    tracemalloc.start()
    ask()
    benchmark.extra_info["MB"] = tracemalloc.get_traced_memory()[1] >> 20
    tracemalloc.stop()
    return found


@pytest.mark.benchmark(group="forecast: growth with those present, from a log")
@pytest.mark.parametrize("present", [10**4, 10**5, 10**6])
@pytest.mark.filterwarnings("ignore:.*still filling")
def test_crowd_in_a_log(benchmark, present):
    rng = np.random.default_rng(0)
    start = np.sort(rng.uniform(0, 4, 4 * present))
    fitted = sq.fit(sq.EventLog(start, rng.gamma(2, 0.5, len(start))).until(4), 1)
    fitted.forecast(0.5)
    assert measured(benchmark, lambda: fitted.forecast(0.5).median()) == pytest.approx(
        present, rel=0.03
    )


@pytest.mark.benchmark(group="forecast: growth with those present, in a model")
@pytest.mark.parametrize("present", [10**4, 10**5, 10**6])
def test_crowd_in_a_model(benchmark, present):
    law, ages = sq.LogNormal(mean=2, cv=1), np.random.default_rng(0).exponential(2, present)
    queue = sq.InfiniteServerQueue(
        sq.Environment([[0, 1], [1, 0]], sq.Erlang(2, mean=3)), [5, 20], law
    )
    median = measured(benchmark, lambda: queue.occupancy(t=1, start=0, present=ages).median())
    assert median == pytest.approx((law.sf(ages + 1) / law.sf(ages)).sum() + 5, abs=3)
