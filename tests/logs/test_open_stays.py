import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semiq as sq

WARD = """in,out
2025-03-01 08:00,2025-03-03 08:00
2025-03-02 08:00,{}
2025-03-02 20:00,2025-03-02 21:30
"""


def ward(tmp_path, blank="", **options):
    (tmp_path / "ward.csv").write_text(WARD.format(blank))
    return sq.read_log(tmp_path / "ward.csv", "in", "out", **options)


@pytest.mark.parametrize(
    "blank", ["", " ", "NULL", "n/a", "-", "9999-12-31", "0000-00-00 00:00:00"]
)
def test_a_missing_end_is_an_open_stay_only_given_now(tmp_path, blank):
    with pytest.raises(sq.ModelError, match=r"still open, give now='latest' \(--now latest\)"):
        ward(tmp_path, blank)
    log = ward(tmp_path, blank, now="latest")
    assert_array_equal(log.duration / 3600, [48, np.nan, 1.5])
    assert (log.open, log.now, log.window) == (1, 172800, (0, 172800))
    assert log.occupancy().mean() == pytest.approx((48 + 24 + 1.5) / 48)
    assert pickle.loads(pickle.dumps(log)).describe() == log.describe()


def test_now_is_written_as_the_stamps_are_or_as_any_time(tmp_path):
    for now in (
        "2025-03-04",
        "4 March 2025 00:00",
        pd.Timestamp("2025-03-04"),
        np.datetime64("2025-03-04"),
    ):
        assert ward(tmp_path, now=now).now == 64 * 3600
    assert ward(tmp_path, now="2025-03-04T00:00Z", timezone="Europe/Paris").now == 65 * 3600
    assert ward(tmp_path, now="04/03/2025", dayfirst=True).now == 64 * 3600
    unix = pd.DataFrame({"t": [1.7e12, 1.7e12 + 4000], "ms": [1, None]})
    for now in (1.7e12 + 9000, "1700000009000", "2023-11-14 22:13:29"):
        assert sq.read_log(unix, "t", duration="ms", unit="s", now=now).now == pytest.approx(9)
    assert sq.EventLog([5, 6], [None, None], 8).window == (5, 8)


@pytest.mark.parametrize(
    "blank, now, message",
    [
        ("soon", "latest", "line 3: out 'soon'"),
        ("", "tomorrow", "now must be 'latest' or a time"),
        ("", "03/04/2025", "two dates"),
        ("", "2025-03-04T00:00Z", "has an offset"),
        ("", "2025-02-01", "begins after"),
    ],
)
def test_clear_errors(tmp_path, blank, now, message):
    with pytest.raises(sq.ModelError, match=message):
        ward(tmp_path, blank, now=now)


def test_until_knows_nothing_of_the_future(tmp_path):
    rng = np.random.default_rng(0)
    start, stays = np.sort(rng.uniform(0, 100, 600)), rng.exponential(5, 600)
    other = np.where(start > 60, start.round() + 1, start), stays + 9 * (start + stays > 60)
    known, same = sq.EventLog(start, stays).until(60), sq.EventLog(*other).until(60)
    assert_array_equal([known.start, known.duration], [same.start, same.duration])
    assert known.open == np.count_nonzero((start <= 60) & (start + stays > 60))
    assert (known.now, known.window[1]) == (60, 60)
    assert sq.fit(known).model == sq.fit(same).model
    with pytest.raises(sq.ModelError, match="knows nothing after 60"):
        known.until(61)
    with pytest.warns(sq.LogWarning, match="left out 1 arrival after"):
        cut = ward(tmp_path, now="2025-03-02 12:00")
    assert repr(cut) == repr(ward(tmp_path, now="latest").until("2025-03-02 12:00"))
    assert cut.open == 2


def test_arrivals_that_were_cut_off_before_the_last_end_do_not_dilute_the_rate():
    start, stays = np.arange(200.0), np.append([900, np.nan], np.ones(198))
    assert sq.EventLog(start, stays, "latest").window == (0, 199)
    with pytest.warns(sq.LogWarning) as caught:
        sq.fit(sq.EventLog(start, stays, 900))
    assert "nothing arrives in the last 701" in str(caught[0].message)


def test_the_mean_is_kaplan_and_meiers():
    """Of the 16 at risk at 1, four end; of the 8 left at 3, all do."""
    start = np.repeat([0, 0, 8.0], [4, 8, 4])
    log = sq.EventLog(start, np.repeat([1, 3, np.nan], [4, 8, 4]), now=10)
    assert log.mean_duration == pytest.approx(1 + 0.75 * (8 * 2 + 4 * 1) / 8)
    many = sq.EventLog(np.tile(start, 9), np.tile(log.duration, 9), now=10)
    assert many.mean_duration == pytest.approx(1 + 0.75 * 2)


@pytest.mark.filterwarnings("ignore::semiq.LogWarning")
@pytest.mark.parametrize(
    "service, law, span",
    [
        ("empirical", sq.Gamma(3, mean=12), 40),
        ("empirical", sq.Exponential(mean=12), 40),
        ("exponential", sq.Exponential(mean=12), 15),
        ("lognormal", sq.LogNormal(mean=12, cv=1.8), 20),
        ("weibull", sq.Weibull(shape=0.7, scale=10), 20),
    ],
)
def test_the_law_of_service_allows_for_open_stays(service, law, span):
    rng = np.random.default_rng(0)
    log = sq.EventLog(rng.uniform(0, span, 80_000), law.rvs(80_000, rng)).until(span)
    fitted = sq.fit(log, states=1, service=service).model.service
    assert np.nanmean(log.duration) < 0.93 * law.mean()
    assert fitted.mean() == pytest.approx(law.mean(), rel=0.04)
    assert_allclose(fitted.limited_mean([3, 12, 30]), law.limited_mean([3, 12, 30]), rtol=0.03)


def test_with_no_stay_ended_the_law_must_be_given():
    log = sq.EventLog(np.arange(200.0), np.full(200, np.nan), now=199)
    with pytest.raises(sq.ModelError, match="no stay has ended"):
        sq.fit(log)
    with pytest.warns(sq.LogWarning, match="estimated"):
        fitted = sq.fit(log, states=1, service=sq.Exponential(mean=500))
    assert fitted.model.occupancy().mean() == pytest.approx(500 * 200 / 199)
