import numpy as np
import pytest
from numpy.testing import assert_array_equal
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
