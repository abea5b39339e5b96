import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semiq as sq


def test_occupancy_matches_a_count_at_every_tick():
    rng = np.random.default_rng(0)
    start, duration = rng.integers(500, size=3000), rng.integers(20, size=3000)  # ties and zeros
    log = sq.EventLog(start, duration)
    ticks = np.arange(500)[:, None]
    present = ((start <= ticks) & (ticks < start + duration)).sum(axis=1)

    assert (log.resolution, log.window) == (1, (0, 500))
    for part, seen in zip(
        (log, *log.split(0.3)), (present, present[:150], present[150:]), strict=True
    ):
        shares = np.bincount(seen) / len(seen)
        assert_allclose(part.occupancy().pmf(np.arange(len(shares))), shares, atol=1e-12)
    assert log.occupancy().method == "observation"


def test_arrays_lists_and_columns_agree():
    times = pd.Series(pd.to_datetime(["2024-01-02 00:01", "2024-01-02 00:00"]), index=[7, 3])
    stays = pd.to_timedelta([30, 90], unit="s")
    for log in (
        sq.EventLog(times, [30, 90]),
        sq.EventLog(times.to_numpy(), stays.to_numpy()),
        sq.EventLog(list(times.dt.to_pydatetime()), list(stays.to_pytimedelta())),
        sq.EventLog(times.astype(str).tolist(), pd.Series([30, 90], dtype="Int64")),
        sq.EventLog(times.dt.tz_localize("Asia/Tokyo"), end=times + stays, timezone="Asia/Tokyo"),
        sq.EventLog((60, 0), end=np.array([90, 90], np.uint8)),
        pickle.loads(pickle.dumps(sq.EventLog(times, stays))),
    ):
        assert_array_equal([log.start, log.duration], [[0, 60], [90, 30]])


def test_the_callers_arrays_are_left_alone():
    start = np.array([1.0, 2.0])
    log = sq.EventLog(start, start)
    start[0] = 5
    assert log.start[0] == log.duration[0] == 1
    with pytest.raises(AttributeError):
        log.start = start


@pytest.mark.parametrize(
    "times, step",
    [
        (pd.date_range("2024-03-01", periods=90, freq="D", tz="Europe/Paris"), 86400),
        (pd.date_range("2020-01-01", periods=49, freq="MS"), 365.25 / 12 * 86400),
        (1.7e9 + np.array([0, 1, 2, 5, 700]) / 10, 0.1),
        (np.random.default_rng(0).random(50), 0),
    ],
)
def test_the_step_of_coarse_stamps_is_found(times, step):
    log = sq.EventLog(times.repeat(2), np.ones(2 * len(times)))
    assert log.resolution == pytest.approx(step, rel=1e-3)


@pytest.mark.parametrize(
    "start, duration, message",
    [
        ([], [], "one value for each arrival"),
        (3.0, 1.0, "one value for each arrival"),
        ([[1, 2]], [[1, 2]], "one value for each arrival"),
        ([1, 2], [1], "2 entries"),
        ([1, np.nan], [1, 1], "row 1: start"),
        ([1, 2], [1, -1], "row 1: duration is negative"),
        ([1, 2], [None, 1], "row 0: duration"),
        (pd.to_datetime(["2024-01-01", None]), [1, 1], "row 1: start is not a date"),
        (pd.to_datetime(["2024-01-01"]), pd.to_datetime(["2024-01-02"]), "as end"),
        ([1, 2], None, "either duration or end"),
    ],
)
def test_bad_input(start, duration, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.EventLog(start, duration)


def test_what_arrivals_find_matches_a_count_at_each_of_them():
    rng = np.random.default_rng(0)
    start, stays = np.sort(rng.uniform(0, 100, 800)), rng.integers(4, size=800)
    found = ((start < start[:, None]) & (start + stays > start[:, None])).sum(axis=1)
    log = sq.EventLog(start, stays)
    for part, seen in ((log, found), (log.split(0.4)[1], found[len(log.split(0.4)[0]) :])):
        shares = np.bincount(seen) / len(seen)
        assert_allclose(part.occupancy("arrival").pmf(np.arange(len(shares))), shares, atol=1e-12)
