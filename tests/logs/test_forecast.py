import datetime as dt
import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semiq as sq
from made_logs import arrivals, regime_log
from semiq.logs.predicting.coming._outlook import Outlook

COUNTS = np.arange(200)
STAY = sq.Gamma(2, mean=4)
HOUR, DAY = 3600, 86400


def made(rates, stay=STAY.rvs, length=1.0, seed=0):
    """The whole log, with these rates in successive stretches."""
    rng = np.random.default_rng(seed)
    start, _ = arrivals(np.full(len(rates), length), np.asarray(rates, float), rng)
    return sq.EventLog(start, stay(len(start), rng))


def continued(log, later):
    """`log`, and from where it ends the other."""
    start = np.append(log.start, later.start + np.ceil(log.start[-1]))
    return sq.EventLog(start, np.append(log.duration, later.duration))


def present(log, time):
    return np.count_nonzero((log.start <= time) & (log.start + log.duration > time))


def cover(fitted, whole, dates, horizon):
    laws = [fitted.forecast(horizon, whole.until(date), tol=1e-4) for date in dates]
    levels = [
        law.cdf(present(whole, date + horizon) - np.arange(2)).mean()
        for law, date in zip(laws, dates, strict=True)
    ]
    return np.mean(np.abs(np.array(levels) - 0.5) < 0.45)


WHOLE = made(np.full(1500, 8))
PAST = WHOLE.until(1000)


@cache
def steady():
    return sq.fit(PAST)


def test_steady_demand_gives_the_law_of_the_true_model():
    ages = 1000 - PAST.start[np.isnan(PAST.duration)]
    queue = sq.InfiniteServerQueue(sq.Environment([[1]], STAY), 8, STAY)
    for horizon, law in zip((0, 2), steady().forecast([0, 2]), strict=True):
        assert (
            np.abs(law.cdf(COUNTS) - queue.occupancy(t=horizon, present=ages).cdf(COUNTS)).max()
            < 0.04
        )
        pmf = law.pmf(COUNTS)
        assert_allclose(law.moment([1, 2]), [COUNTS @ pmf, COUNTS**2 @ pmf], rtol=1e-8)
        assert law.pgf(0.9) == pytest.approx(0.9**COUNTS @ pmf, rel=1e-7)
        assert law.error <= 1e-8
    assert steady().forecast(0).support() == (PAST.open, PAST.open)


def test_intervals_hold_their_share_of_later_counts():
    assert 0.82 < cover(steady(), WHOLE, np.arange(1000, 1490, 4), 2) < 0.98


def test_nothing_after_now_is_looked_at():
    """The other log has other ends for those present, and other arrivals after now."""
    is_open = (WHOLE.start <= 1000) & (WHOLE.start + WHOLE.duration > 1000)
    start = np.where(WHOLE.start > 1000, 1000 + (WHOLE.start - 1000) / 7, WHOLE.start)
    other = sq.EventLog(
        start, np.where(is_open | (start > 1000), 50 + WHOLE.duration, WHOLE.duration)
    )
    expected = steady().forecast(2).pmf(COUNTS).tolist()
    assert steady().forecast(2, other.until(1000)).pmf(COUNTS).tolist() == expected
    with pytest.warns(sq.LogWarning, match="after now"):
        stated = sq.EventLog(other.start, other.duration, now=1000)
    assert sq.fit(stated).forecast(2).pmf(COUNTS).tolist() == expected


def test_the_distant_past_is_not_looked_at():
    later, recent = WHOLE.until(1400), WHOLE.start > 300
    shorter = sq.EventLog(WHOLE.start[recent], WHOLE.duration[recent]).until(1400)
    assert steady().forecast(2, shorter).mean() == pytest.approx(steady().forecast(2, later).mean())


def test_the_order_of_questions_and_pickling_change_nothing():
    law = steady().forecast(2)
    steady().forecast(2, WHOLE.until(1200))
    assert pickle.loads(pickle.dumps(steady())).forecast(2).mean() == law.mean()
    assert pickle.loads(pickle.dumps(law)).ppf(0.9) == law.ppf(0.9)


@pytest.mark.slow_on_numpy
def test_it_finds_the_regime_from_the_arrivals_so_far(backend):
    past = regime_log(15_000, service=2)
    fitted = sq.fit(past, 2)
    env = sq.Environment.from_generator([[-1 / 40, 1 / 40], [1 / 20, -1 / 20]])
    queue = sq.InfiniteServerQueue(env, [2, 10], sq.Exponential(mean=2))
    for state, rate in enumerate((2, 10)):
        log = continued(past, made(np.full(12, rate), sq.Exponential(mean=2).rvs))
        log = log.until(log.start[-1])
        exact = queue.occupancy(t=3, start=state, present=log.open)
        assert np.abs(fitted.forecast(3, log).cdf(COUNTS) - exact.cdf(COUNTS)).max() < 0.13
    assert {"forward_backward", "drift_filter"} <= backend.ran


def test_a_load_that_grows_beyond_anything_seen_is_followed():
    whole = continued(made(np.full(1000, 8)), made(8 * np.exp(np.arange(120) / 30)))
    dates, ratios = np.arange(1060, 1115, 5), []
    for date in dates:
        log = whole.until(date)
        ages = date - log.start[np.isnan(log.duration)]
        coming = 8 * np.exp((date - 999.5) / 30) * STAY.limited_mean(2)
        ratios.append(
            steady().forecast(2, log).mean() / (coming + STAY.sf(ages + 2) @ (1 / STAY.sf(ages)))
        )
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)
    assert cover(steady(), whole, dates, 2) > 0.7
    assert present(whole, dates[0]) > 3 * PAST.occupancy().ppf(0.99)


def test_after_a_leap_of_the_load_the_intervals_narrow_again():
    law = steady().forecast(
        2, continued(made(np.full(1000, 8)), made(np.full(60, 400))).until(1055)
    )
    assert law.mean() == pytest.approx(1600, rel=0.04)
    assert 35 < law.std() < 70  # a model that knew the new rate would give 35


def test_stays_that_grow_longer_are_followed():
    whole = continued(made(np.full(1000, 8)), made(np.full(400, 8), STAY.scaled(2).rvs))
    dates = np.arange(1100, 1390, 10)
    misses = [
        steady().forecast(2, whole.until(date)).mean() - present(whole, date + 2) for date in dates
    ]
    assert abs(np.mean(misses)) < 2.5  # the old law would lose about 10 in that time


def test_a_cycle_sets_the_demand_and_the_stays():
    """From 8 to 18 by the local clock many come for half an hour; else few, for two hours."""
    hours = pd.date_range("2025-03-10", "2025-04-09", freq="h", tz="Europe/Paris")
    is_day, rng = (hours.hour >= 8) & (hours.hour < 18), np.random.default_rng(0)
    start, hour = arrivals(np.full(len(hours), 3600.0), np.where(is_day, 60, 10) / HOUR, rng)
    stays = rng.gamma(4, np.where(is_day[hour], 0.5, 2) * HOUR / 4)
    began = hours[0] + pd.to_timedelta(start, unit="s")
    fitted = sq.fit(sq.EventLog(began, stays).until("2025-03-29 12:00"), 1, "1d")
    # The newer log starts on another day, in another zone, and after the clocks went forward.
    newer = sq.EventLog(began[-7000:].tz_convert("UTC"), stays[-7000:])
    for clock, rate, stay in (("08:00", 60, 0.5), ("19:00", 10, 2)):
        log = newer.until(f"2025-04-07 {clock}+02:00")
        ages = (log.now - log.start[np.isnan(log.duration)]) / HOUR
        earlier = sq.Gamma(4, mean=2)
        left = (earlier.sf(ages + 1.5) / earlier.sf(ages))[
            ages < (9 if clock == "08:00" else 1)
        ].sum()
        expected = left + rate * sq.Gamma(4, mean=stay).limited_mean(1.5)
        assert fitted.forecast(dt.timedelta(minutes=90), log).mean() == pytest.approx(
            expected, rel=0.12
        )


def test_a_daily_census_counts_whole_days():
    rng = np.random.default_rng(0)
    days = np.repeat(np.arange(120), rng.poisson(20, 120))
    log = sq.EventLog(
        pd.Timestamp("2025-01-01") + pd.to_timedelta(days, unit="D"), np.full(len(days), 3 * DAY)
    )
    log = log.until("2025-04-20")
    noon, tomorrow, later = sq.fit(log).forecast(["12h", "1d", np.timedelta64(3, "D")])
    assert noon.median() == log.open
    assert tomorrow.mean() == pytest.approx(np.isin(days, (108, 109)).sum() + 20, abs=2)
    assert later.mean() == pytest.approx(60, abs=4)


def test_stamps_longer_than_the_stays_make_no_sawtooth():
    whole = made(np.full(300, 40), sq.Exponential(mean=0.1).rvs)
    with pytest.warns(sq.LogWarning, match="steps of 1"):
        fitted = sq.fit(sq.EventLog(np.floor(whole.start), whole.duration).until(290), 1)
    assert fitted.forecast(9).mean() == pytest.approx(4, rel=0.1)
    with pytest.warns(sq.LogWarning, match="longer than the horizon"):
        fitted.forecast(0.5)


def test_the_chain_of_an_outlook_is_the_mixture_over_its_paths(backend):
    moves, means = [np.eye(2), np.array([[0.7, 0.3], [0.4, 0.6]])], np.array([[1.0, 20], [2, 30]])
    outlook = Outlook(np.array([0.25, 0.75]), moves, means, np.array([0.5, 2]))

    def step(b, i):
        return stats.nbinom.pmf(
            COUNTS, means[b, i] / outlook.scales[i], 1 / (1 + outlook.scales[i])
        )

    paths = [(i, j) for i in range(2) for j in range(2)]
    exact = sum(
        outlook.first[i] * moves[1][i, j] * np.convolve(step(0, i), step(1, j)) for i, j in paths
    )
    table, counts = outlook.table(1e-11), np.arange(len(exact))
    assert np.abs(table.pmf[:150, 0].cumsum() - exact[:150].cumsum()).max() <= table.error < 1e-9
    assert_allclose(
        [outlook.mean, outlook.variance], [counts @ exact, (counts - outlook.mean) ** 2 @ exact]
    )


def test_a_log_without_a_now_is_taken_at_its_last_arrival():
    log = made(np.full(20, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.LogWarning)  # of so few arrivals
        assert sq.fit(log).forecast(0).mean() == present(log, log.start[-1])


def ended_only(log):
    ended = ~np.isnan(log.duration)
    return sq.EventLog(log.start[ended], log.duration[ended], now=log.now)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (WHOLE.until(900), "has seen what came after 900"),
        (ended_only(WHOLE.until(1200)), "holds only stays that have ended"),
        (sq.EventLog(WHOLE.start, WHOLE.duration, now=1600), "nothing arrives in the last 100"),
        (sq.EventLog([1199.5, 1200], [np.nan] * 2, now=1200), "covers only 0.5"),
    ],
)
def test_a_log_that_may_mislead_draws_a_warning(log, message):
    with pytest.warns(sq.LogWarning, match=message):
        steady().forecast(2, log)


def test_a_horizon_beyond_the_log_draws_a_warning():
    with pytest.warns(sq.LogWarning, match="too little to show"):
        assert sq.fit(WHOLE.until(60)).forecast(1e6).mean() == pytest.approx(32, rel=0.25)


CLOCK = pd.Timestamp("2025-01-01") + pd.to_timedelta(WHOLE.start, unit="s")


@pytest.mark.parametrize(
    ("horizon", "log", "message"),
    [
        (-1, None, "horizon is -1, but cannot be negative"),
        ([1, "-2h"], None, "cannot be negative"),
        (dt.timedelta(hours=-1), None, "cannot be negative"),
        (np.inf, None, "horizon must be finite"),
        (np.timedelta64(1, "M"), None, "no fixed length"),
        ("soon", None, "horizon cannot be 'soon'"),
        (1, [1, 2], "log must be an EventLog"),
        (1, sq.EventLog(CLOCK, WHOLE.duration), "another clock.*newer log has clock times"),
        (1, sq.EventLog(WHOLE.start + 1.7e9, WHOLE.duration), "another clock.*one origin"),
        (1, sq.EventLog(WHOLE.start - 5000, WHOLE.duration), "another clock.*one origin"),
        (1, sq.EventLog(WHOLE.start * 60, WHOLE.duration * 60), "another clock.*one unit"),
    ],
)
def test_a_question_that_cannot_be_is_refused(horizon, log, message):
    with pytest.raises(sq.ModelError, match=message):
        steady().forecast(horizon, log)


def test_a_zone_on_one_log_alone_and_an_age_beyond_a_stated_law_are_refused():
    fitted = sq.fit(sq.EventLog(CLOCK, WHOLE.duration), 1, service=sq.Deterministic(1))
    with pytest.raises(sq.ModelError, match=r"another clock.*newer log has a time zone"):
        fitted.forecast(1, sq.EventLog(CLOCK.tz_localize("UTC"), WHOLE.duration))
    with pytest.raises(sq.ModelError, match=r"another clock.*fitted log has clock times"):
        fitted.forecast(1, WHOLE)
    with pytest.raises(sq.ModelError, match="service law cannot reach"):
        fitted.forecast(1)


@pytest.mark.parametrize(
    ("unit", "now", "horizons"),
    [("D", "2025-01-15", ["1d", "2d", "7d"]), ("MS", "2043-02-01", ["28d", "59d", "212d"])],
)
def test_days_across_a_change_of_clocks_and_months_are_whole_steps(unit, now, horizons):
    stamps = pd.date_range("2024-06-01", periods=300, freq=unit)
    came = np.repeat(np.arange(240), 50)
    left = came + np.tile(np.arange(50) % 5 + 1, 240)
    log = sq.EventLog(stamps[came], end=stamps[left], timezone="Europe/Berlin").until(now)
    soon, *laws = sq.fit(log, 1).forecast(["12h", *horizons])
    assert soon.support() == (150, 150)
    assert_allclose([law.mean() for law in laws], 150, atol=2)


def test_coarse_stamps_forecast_the_real_count_at_every_horizon():
    whole = made(np.full(500, 50))
    log = sq.EventLog(np.floor(whole.start), whole.duration)
    fitted, dates = sq.fit(log.until(400), 1), np.arange(400, 490, 3)
    for horizon in (1, 3):
        laws = {date: fitted.forecast(horizon, log.until(date)) for date in dates}
        assert (
            abs(
                np.mean([law.mean() - present(whole, date + horizon) for date, law in laws.items()])
            )
            < 6
        )


def test_the_earlier_part_of_a_split_is_taken_at_its_own_end():
    earlier = WHOLE.until(200).split(0.5)[0]
    assert sq.fit(earlier).forecast(0).mean() == present(WHOLE, earlier.start[-1])


def test_a_log_in_which_nothing_had_ended_is_refused():
    with pytest.warns(sq.LogWarning, match="only 3 arrivals"):
        fitted = sq.fit(sq.EventLog([0, 1.3, 2.1], [5, 5, 5]))
    with pytest.raises(sq.ModelError, match="no stay had ended"):
        fitted.forecast(1)
