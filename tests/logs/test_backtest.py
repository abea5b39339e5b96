import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import semiq as sq
from made_logs import arrivals, hourly_log, regime_log


def test_a_steady_log_passes_without_a_warning(backend):
    log = regime_log(60_000, service=4)
    tested = sq.backtest(log, quantiles=[0.99, 0.9])
    table = tested.to_frame()

    assert list(table.columns) == ["mean", 0.9, 0.99]
    assert table.loc["model", 0.99] == pytest.approx(table.loc["observed", 0.99], rel=0.06)
    earlier = tested.fit.log
    load = earlier.duration.sum() / earlier.span
    assert_array_equal(table.loc["Poisson", [0.9, 0.99]], stats.poisson(load).ppf([0.9, 0.99]))
    assert tested.exceeded() == pytest.approx([0.1, 0.01], rel=0.6)
    low, high = tested.observed_range[1]
    assert low <= table.loc["observed", 0.99] <= high < 1.2 * low
    assert len(earlier) + len(tested.later) == len(log)
    assert tested.warnings == ()
    assert "forward_backward" in backend.ran


def test_the_later_part_does_not_reach_the_fit():
    log = regime_log(20_000)
    tested = sq.backtest(log, split=0.6)
    assert tested.fit.model == sq.fit(log.split(0.6)[0]).model


def test_a_period_adds_time_varying_poisson():
    tested = sq.backtest(hourly_log(np.tile([10] * 12 + [80] * 12, 20)), period="1d")
    assert list(tested.predicted) == ["model", "time-varying Poisson", "Poisson"]
    assert "time-varying Poisson" in str(tested)


def test_drift_is_told():
    rng = np.random.default_rng(0)
    start, _ = arrivals(np.full(20, 100.0), np.linspace(4, 8, 20), rng)
    with pytest.warns(sq.LogWarning) as caught:
        tested = sq.backtest(sq.EventLog(start, rng.exponential(5, len(start))))
    assert tested.warnings == tuple(str(warning.message) for warning in caught)
    assert "drifts: its arrival rate is 4" in tested.warnings[0]
    assert "backtest misses" in tested.warnings[1]


def test_a_poor_fit_is_told():
    metronome = sq.EventLog(np.arange(3000.0), np.full(3000, 10.0))
    with pytest.warns(sq.LogWarning) as caught:
        sq.backtest(metronome)
    assert "does not fit the earlier part: its 99% quantile is 18" in str(caught[0].message)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"split": 1}, "one part empty"),
        ({"split": 2}, "between 0 and 1"),
        ({"quantiles": [1]}, "0.999"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.backtest(regime_log(1000), **options)


@pytest.mark.filterwarnings("ignore::semiq.LogWarning")
@pytest.mark.parametrize("service", [sq.Exponential(mean=2), sq.LogNormal(mean=10, cv=1.8)])
def test_a_short_poisson_log_seldom_draws_a_verdict(service):
    rng, told, verdicts = np.random.default_rng(0), 0, set()
    for _ in range(40):
        log = sq.EventLog(rng.exponential(1, 300).cumsum(), service.rvs(300, rng))
        tested = sq.backtest(log)
        told += bool(tested.warnings)
        verdicts.add(tested.verdict.partition(":")[0])
    assert told <= 2
    assert verdicts >= {"The backtest holds", "The backtest cannot tell"}


def test_a_short_log_that_doubles_is_still_told():
    rng = np.random.default_rng(0)
    start, _ = arrivals(np.array([100.0, 100]), np.array([0.9, 2.1]), rng)
    with pytest.warns(sq.LogWarning):
        tested = sq.backtest(sq.EventLog(start, rng.exponential(5, len(start))))
    assert tested.verdict.startswith("The backtest misses")
    assert any("drifts: its arrival rate" in warning for warning in tested.warnings)


@pytest.mark.parametrize("stamped", ["start", "end"])
def test_stamps_coarser_than_the_stays_make_no_peaks(stamped):
    rng = np.random.default_rng(0)
    start, stays = rng.exponential(1 / 40, 20_000).cumsum(), rng.exponential(0.05, 20_000).round(3)
    frame = pd.DataFrame({"t": np.floor(start + stays * (stamped == "end")), "d": stays})
    log = sq.read_log(frame, duration="d", **{stamped: "t"})
    for at in ("time", "arrival"):
        assert_allclose(log.occupancy(at).cdf(range(9)), stats.poisson(2).cdf(range(9)), atol=0.015)
    with pytest.warns(sq.LogWarning) as caught:
        tested = sq.backtest(log)
    assert [str(warning.message)[:25] for warning in caught] == ["time stamps come in steps"]
    assert tested.fit.states == 1


def test_the_capacity_for_customers_is_modelled_as_it_is_observed():
    figures = (
        sq.fit(regime_log(60_000, rates=(1, 12), stays=(60, 10), service=2)).compare().to_dict()
    )
    model, seen = figures["model"], figures["observed"]
    assert model["customers"]["0.9"] > model["quantiles"]["0.9"] + 8
    assert model["customers"] == pytest.approx(seen["customers"], abs=2)
    assert figures["Poisson"]["customers"]["0.9"] == figures["Poisson"]["quantiles"]["0.9"] + 1
