"""Logs that can be read, but do not mean what they would be taken to."""

import numpy as np
import pandas as pd
import pytest

import semiq as sq

RNG = np.random.default_rng(0)
TIMES = pd.Timestamp("2025-03-03") + pd.to_timedelta(
    RNG.exponential(300, 900).cumsum().round(), "s"
)
STAYS = RNG.exponential(600, 900).round()


def read(options=(), **columns):
    *_, start, duration = columns
    return sq.read_log(
        pd.DataFrame(columns), **dict(options) or {"start": start, "duration": duration}
    )


@pytest.mark.parametrize(
    "columns, message",
    [
        (
            {"date": TIMES.date, "at": TIMES.strftime("%H:%M:%S"), "d": STAYS},
            r"no date.*--start date\+at",
        ),
        (
            {"at": 100 * TIMES.hour + TIMES.minute, "d": STAYS / 60},
            r"as HHMM;.*--time-format.*%H%M'",
        ),
        ({"at": TIMES.strftime("%H%M%S"), "d": STAYS}, "as HHMMSS"),
        ({"endTime": TIMES, "d": STAYS}, r"named like an end.*--end"),
        ({"completed_at": TIMES, "d": STAYS}, "named like an end"),
        (
            {"ts": TIMES + pd.to_timedelta(STAYS, "s"), "d": STAYS},
            "order of the rows suggests the end",
        ),
        ({"ts": TIMES.floor("D"), "d": (STAYS / 200).round()}, r"beside stamps 24 h apart.*--unit"),
        (
            {"ts": TIMES.floor("min"), "d": (STAYS / 60).round()},
            r"beside stamps 60 s apart.*--unit",
        ),
        ({"ts": TIMES, "d": STAYS / 3600}, r"only 0\.000.*--unit"),
        ({"ts": TIMES, "d": STAYS * 1000}, r"as long as the whole log.*--unit"),
        ({"ts": TIMES, "latency": STAYS}, r"typical response.*--unit"),
    ],
)
def test_a_likely_misreading_names_the_option(columns, message):
    with pytest.warns(sq.LogWarning, match=message) as caught:
        log = read(**columns)
    assert log.warnings == (str(caught[0].message),)


def test_a_sound_log_and_a_stated_unit_draw_no_warning():
    ends = TIMES + pd.to_timedelta(STAYS, "s")
    for log in (
        read(weekend_start=TIMES, d=STAYS),
        read(ts=TIMES.floor("min"), d=STAYS),
        read(ts=np.arange(900) * 2, d=STAYS / 100),
        read(ts=np.arange(24) * 100, d=STAYS[:24]),
        read(ts=TIMES, latency_s=STAYS),
        read(ts=TIMES, d=pd.to_timedelta(STAYS, "us")),
        read({"start": "ts", "duration": "d", "unit": "s"}, ts=TIMES, d=STAYS / 3600),
        read({"end": "end", "duration": "d"}, end=ends, d=STAYS),
    ):
        assert log.warnings == ()


@pytest.mark.parametrize(
    "changed, message",
    [
        ({800: 3e6, 899: np.nan}, r"planned or made up.*--now"),
        (dict.fromkeys(range(0, 900, 30)), r"far older.*--where 'd=\?\*'"),
    ],
)
def test_open_stays_that_may_be_none_are_told(changed, message):
    stays = [changed.get(row, stay) for row, stay in enumerate(STAYS)]
    with pytest.warns(sq.LogWarning, match=message):
        read({"start": "ts", "duration": "d", "now": "latest"}, ts=TIMES, d=stays)


def test_files_that_overlap_are_told(tmp_path):
    frame = pd.DataFrame({"ts": TIMES, "d": STAYS})
    frame[:500].to_csv(tmp_path / "a.csv"), frame[450:].to_csv(tmp_path / "b.csv")
    with pytest.warns(sq.LogWarning, match="50 rows repeat"):
        sq.read_log(tmp_path / "*.csv", "ts", duration="d")
    coarse = frame.assign(ts=TIMES.floor("D"), d=STAYS // 300)
    coarse[::2].to_csv(tmp_path / "a.csv"), coarse[1::2].to_csv(tmp_path / "b.csv")
    assert sq.read_log(tmp_path / "*.csv", "ts", duration="d", unit="d").warnings == ()


@pytest.mark.parametrize(
    "column, is_bad, message",
    [
        ("d", RNG.random(900) < 0.1, None),
        ("ts", RNG.random(900) < 0.1, None),
        ("d", (np.arange(900) > 800) & (STAYS > 400), "as open stays do.*--now latest"),
        ("d", np.arange(900) // 50 == 3, "bunch in time"),
        ("ts", STAYS > 1500, "stays are longer"),
    ],
)
def test_skipped_rows_that_are_not_like_the_rest_are_told(column, is_bad, message):
    frame = pd.DataFrame({"ts": TIMES, "d": STAYS})
    frame[column] = frame[column].mask(is_bad)
    with pytest.warns(sq.LogWarning) as caught:
        log = sq.read_log(frame, "ts", duration="d", skip_bad_rows=True)
    assert len(caught) == 1 + len(log.warnings) == 1 + bool(message)
    assert not message or pd.Series(log.warnings).str.contains(message).all()
