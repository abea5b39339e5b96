"""Fitting event logs: the kernels beside their twins, and the whole fit beside hmmlearn."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import semiq as sq
from made_logs import hourly_log, regime_log
from semiq.kernels._backend import active

BACKENDS = ["native", "numpy"]
RATES = (2, 10)
two_regimes = cache(regime_log)


@pytest.mark.benchmark(group="fit: 100,000 arrivals")
@pytest.mark.parametrize("states", [2, "auto"])
@pytest.mark.parametrize("side", BACKENDS)
def test_fit(benchmark, side, states):
    log = two_regimes(100_000)
    with sq.backend(side):
        fitted = benchmark(lambda: sq.fit(sq.EventLog(log.start, log.duration), states))
    assert fitted.model.arrival_rate == pytest.approx(RATES, rel=0.03)


@pytest.mark.benchmark(group="fit: 100,000 arrivals")
@pytest.mark.parametrize("implementation", ["log", "scaling"])
def test_hmmlearn(benchmark, implementation):
    """Told the number of states, from one start, on bins of one unit; "log" is its default."""
    hmm = pytest.importorskip("hmmlearn.hmm")
    log = two_regimes(100_000)

    def rates():
        model = hmm.PoissonHMM(2, n_iter=200, random_state=0, implementation=implementation)
        return np.sort(model.fit(np.bincount(log.start.astype(int))[:, None]).lambdas_.ravel())

    assert benchmark(rates) == pytest.approx(RATES, rel=0.03)


@pytest.mark.benchmark(group="fit: growth with the rows")
@pytest.mark.parametrize("size", [10**4, 10**5, 10**6, 10**7])
def test_growth(benchmark, size):
    fitted = benchmark.pedantic(sq.fit, [regime_log(size)], rounds=3)
    assert fitted.model.arrival_rate == pytest.approx(RATES, rel=0.03 if size > 10**4 else 0.08)


@pytest.mark.benchmark(group="read_log")
def test_read(benchmark, tmp_path):
    log = two_regimes(100_000)
    start = pd.Timestamp("2025-01-01") + pd.to_timedelta(log.start, unit="s")
    pd.DataFrame({"start": start, "duration": log.duration}).to_csv(tmp_path / "log.csv")
    read = benchmark(sq.read_log, tmp_path / "log.csv", "start", duration="duration")
    assert read.span == pytest.approx(log.span)


@pytest.mark.parametrize("states", [2, 4, 12])
@pytest.mark.parametrize("side", BACKENDS)
def test_forward_backward(benchmark, side, states):
    benchmark.group = f"forward_backward: {states} states"
    rng = np.random.default_rng(0)
    symbols, emission = rng.integers(10, size=50_000), rng.uniform(0.1, 1, (10, states))
    # With equal rows the steps are independent, and the likelihood is a plain product.
    row = rng.dirichlet(np.ones(states))
    with sq.backend(side):
        kernel = active().forward_backward
        found = benchmark(kernel, symbols, emission, np.tile(row, (states, 1)), row, np.empty(0))
    assert found[0] == pytest.approx(np.log(emission @ row)[symbols].sum())


@pytest.mark.benchmark(group="occupancy of a fitted daily cycle")
@pytest.mark.parametrize("side", BACKENDS)
def test_cycle(benchmark, side):
    day = 55 + 50 * np.sin(np.arange(24) * np.pi / 12)
    log = hourly_log(np.outer(np.random.default_rng(0).choice([0.6, 2], 60), day).ravel())
    model = sq.fit(log, 2, "1d").model
    with sq.backend(side):
        capacity = benchmark(lambda: model.occupancy(tol=1e-5).ppf(0.99))
    assert capacity == pytest.approx(log.occupancy().ppf(0.99), rel=0.1)
