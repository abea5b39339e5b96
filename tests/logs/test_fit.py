import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semiq as sq
from made_logs import arrivals, hourly_log, regime_log

DAY = 5 + 100 * np.exp(-0.5 * ((np.arange(24) - 14) / 3) ** 2)


def mean_rate(model):
    return model.environment.time_stationary @ model.arrival_rate


def assert_tail_matches(fitted, rel=0.1):
    predicted, observed = fitted.model.occupancy(tol=1e-5), fitted.log.occupancy()
    assert predicted.mean() == pytest.approx(observed.mean(), rel=0.02)
    assert predicted.ppf(0.99) == pytest.approx(observed.ppf(0.99), rel=rel)


def test_two_regimes_are_recovered(backend):
    fitted = sq.fit(regime_log(100_000))
    environment = fitted.model.environment
    assert_allclose(fitted.model.arrival_rate, [2, 10], rtol=0.03)
    assert_allclose(environment.mean_sojourn, [40, 20], rtol=0.15)
    assert all(isinstance(law, sq.Exponential) for law in environment.sojourn)
    assert (fitted.model.speed == 1).all()
    assert "forward_backward" in backend.ran


@pytest.mark.parametrize(
    "rates, stays", [((1, 4, 20), (50, 30, 5)), ((2, 10), (2, 2)), ((0, 50), (5, 1)), ((5,), (99,))]
)
def test_the_number_of_regimes_is_found(rates, stays):
    fitted = sq.fit(regime_log(40_000, rates, stays))
    assert fitted.states == len(rates)
    assert_allclose(fitted.model.arrival_rate, rates, rtol=0.05, atol=0.02)
    assert_tail_matches(fitted)


def test_a_long_log_is_searched_in_part_but_keeps_its_one_burst(monkeypatch):
    monkeypatch.setattr("semiq.logs.fitting._hmm._SEARCH_BINS", 2048)
    start, _ = arrivals(np.array([7e3, 20, 9e3]), np.array([2, 60, 2]), np.random.default_rng(0))
    fitted = sq.fit(sq.EventLog(start, np.ones(len(start))))
    assert_allclose(fitted.model.arrival_rate, [2, 60], rtol=0.1)


@pytest.mark.parametrize("shape, kind", [(5, sq.Erlang), (0.3, sq.HyperExponential)])
def test_sojourns_that_are_not_exponential(shape, kind):
    fitted = sq.fit(regime_log(200_000, (1, 20), (60, 30), shape), states=2)
    assert all(isinstance(law, kind) for law in fitted.model.environment.sojourn)


def test_decoding_finds_the_changes():
    start, _ = arrivals(np.full(4, 500.0), np.array([1, 6, 1, 6]), np.random.default_rng(0))
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(start, unit="s")
    stretches = sq.fit(sq.EventLog(times, np.ones(len(start)))).decode()
    assert list(stretches.state) == ["low", "high", "low", "high"]
    assert_allclose((stretches.end - stretches.start).dt.total_seconds(), 500, atol=8)


def test_a_ramp_that_never_recurs_does_not_bias_the_mean():
    rng = np.random.default_rng(0)
    start, _ = arrivals(np.array([200.0, 1000, 600]), np.array([1, 5, 9]), rng)
    log = sq.EventLog(start, rng.exponential(5, len(start)))
    fitted = sq.fit(log)
    assert mean_rate(fitted.model) == pytest.approx(len(log) / log.span, rel=1e-3)
    assert_tail_matches(fitted)


def test_durations_that_depend_on_the_regime_become_speeds():
    fitted = sq.fit(regime_log(50_000, stays=(200, 100), service=(1, 3)))
    assert fitted.model.speed[0] / fitted.model.speed[1] == pytest.approx(3, rel=0.15)
    assert_tail_matches(fitted)


def test_coarse_stamps_give_the_same_regimes():
    log = regime_log(60_000, stays=(200, 100), service=10)
    fitted = sq.fit(sq.EventLog(log.start // 5 * 5, log.duration))
    assert_allclose(fitted.model.arrival_rate, [2, 10], rtol=0.03)


def test_batches_on_top_of_slow_regimes():
    log, rng = regime_log(8000, stays=(300, 150), rates=(0.4, 2)), np.random.default_rng(0)
    start = log.start.repeat(rng.geometric(0.25, len(log)))
    assert_tail_matches(sq.fit(sq.EventLog(start, rng.exponential(10, len(start)))), rel=0.15)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_time_does_not_matter(unit):
    log = regime_log(5000)
    scaled = sq.fit(sq.EventLog(log.start * unit, log.duration * unit))
    assert_allclose(scaled.model.arrival_rate * unit, sq.fit(log).model.arrival_rate, rtol=1e-3)


def test_the_model_is_seeded_and_ordinary(tmp_path):
    log = regime_log(5000, shape=4)
    model = sq.fit(log, seed=3).model
    assert model == sq.fit(log, seed=3).model
    model.save(tmp_path / "model.toml")
    assert sq.load(tmp_path / "model.toml") == model
    assert (tmp_path / "model.toml").stat().st_size < 10_000


@pytest.mark.parametrize(
    "family, truth",
    [
        ("empirical", stats.lomax(2.5)),
        ("exponential", stats.expon(scale=3)),
        ("gamma", stats.gamma(2.5)),
        ("lognormal", stats.lognorm(1.2)),
        ("weibull", stats.weibull_min(0.7)),
    ],
)
def test_service_laws(family, truth):
    size = 20_000
    durations = np.random.default_rng(0).permutation(truth.ppf((np.arange(size) + 0.5) / size))
    law = sq.fit(sq.EventLog(np.arange(size), durations), 1, service=family).model.service
    assert law.mean() == pytest.approx(durations.mean(), rel=1e-12)
    assert_allclose(law.ppf([0.2, 0.5, 0.9, 0.99]), truth.ppf([0.2, 0.5, 0.9, 0.99]), rtol=0.08)


def test_a_given_service_law_is_used():
    law = sq.Lomax(shape=3, scale=2)
    assert sq.fit(regime_log(2000), service=law).model.service == law


def test_a_cycle_alone_is_time_varying_poisson():
    fitted = sq.fit(hourly_log(np.tile(DAY, 40)), period="1d")
    assert fitted.states == 1
    assert_allclose(fitted.model.arrival_rate.reshape(24, -1).mean(axis=1) * 3600, DAY, atol=5)
    assert_tail_matches(fitted)


def test_wild_nights_do_not_stretch_the_tail_of_the_day():
    rng = np.random.default_rng(0)
    rates = np.tile(DAY, (60, 1))
    rates[:, :5] *= rng.choice([0.3, 8], (60, 1))
    fitted = sq.fit(hourly_log(rates.ravel()), period="1d")
    assert fitted.states > 1
    assert_tail_matches(fitted)


def test_busy_days_do_stretch_it():
    rates = DAY * np.random.default_rng(0).choice([0.6, 0.6, 2], (60, 1))
    fitted = sq.fit(hourly_log(rates.ravel()), period=pd.Timedelta(days=1))
    assert_tail_matches(fitted)
    plain = fitted.compare().predicted["time-varying Poisson"]
    assert plain.ppf(0.99) < 0.75 * fitted.log.occupancy().ppf(0.99)


def test_a_cycle_follows_the_local_clock_across_daylight_saving():
    days = pd.date_range("2024-03-04", periods=56, freq="D").repeat(50)
    seconds = 9 * 3600 + 3600 * np.random.default_rng(0).random(len(days))
    times = days + pd.to_timedelta(seconds, unit="s")
    model = sq.fit(sq.EventLog(times, np.ones(len(days)), timezone="Europe/Paris"), 1, "7d").model
    busy = np.array(model.environment.states)[model.arrival_rate > 0]
    assert list(busy) == [
        f"{day} 09:00" for day in ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
    ]


def test_too_many_states_are_told_and_harmless():
    with pytest.warns(sq.LogWarning, match="states is 6, but the log gives evidence of 1"):
        fitted = sq.fit(regime_log(3000, (5,), (99,)), states=6)
    assert_tail_matches(fitted)


@pytest.mark.parametrize("seed", range(40))
def test_odd_little_logs_give_a_model_or_a_clear_error(seed):
    rng = np.random.default_rng(seed)
    size = rng.choice([1, 2, 3, 9, 40, 200])
    start = rng.choice([rng.pareto(1, size).cumsum(), rng.integers(4, size=size), np.arange(size)])
    duration = rng.choice(
        [np.zeros(size), np.ones(size), rng.pareto(2, size), rng.integers(2, size=size)]
    )
    log = sq.EventLog(start, duration)
    options = [{}, {"states": 2}, {"period": log.span / 3 or 1}, {"service": "gamma"}][seed % 4]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.LogWarning)
        try:
            model = sq.fit(log, **options).model
        except sq.ModelError as error:
            assert any(cause in str(error) for cause in ("one moment", "too few", "time stamps"))
            return
    assert model.occupancy(tol=1e-4).mean() == pytest.approx(duration.sum() / log.span, rel=0.1)


@pytest.mark.parametrize(
    "start, duration, message",
    [
        (np.arange(9), 0.1, "only 9 arrivals"),
        (np.append(-1e4, np.arange(200)), 1, "nothing arrives for most of the log"),
        (np.arange(200), 1000, "still filling"),
        (np.arange(2000) // 10, 0.01, "steps of 1"),
    ],
)
def test_doubts_are_told(start, duration, message):
    with pytest.warns(sq.LogWarning, match=message):
        fitted = sq.fit(sq.EventLog(start, np.full(len(start), duration)))
    assert message in fitted.warnings[0]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"log": "trips.csv"}, "must be an EventLog"),
        ({"states": 0}, "states must be"),
        ({"states": 2.5}, "whole number"),
        ({"states": "many"}, "'auto' or a number"),
        ({"period": "1 fortnight"}, "period cannot be"),
        ({"period": "1d"}, "seen twice"),
        ({"period": 1e-4}, "too short"),
        ({"period": 10, "states": 30}, "room for"),
        ({"service": "lognorm"}, "did you mean 'lognormal'"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.fit(**{"log": regime_log(1000), **options})


@pytest.mark.skipif(np.__version__ < "2", reason="its arrays were pickled by NumPy 2")
def test_a_fit_pickled_by_the_first_release_opens():
    fitted = pickle.loads((Path(__file__).parent.parent / "format_1" / "fit.pickle").read_bytes())
    assert (len(fitted.log), fitted.model.occupancy().ppf(0.99)) == (120, 6)
    assert str(fitted.compare())
