import datetime as dt
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semiq as sq

TIMES = pd.to_datetime(["2024-03-01 08:15:00", "2024-03-01 17:40:30", "2024-03-14 00:05:00"])
STARTS = (TIMES - TIMES[0]).total_seconds().to_numpy()
DURATIONS = [12.5, 0, 1234.5]
CLEAN = "start,duration\n" + "".join(f"{t},{d}\n" for t, d in zip(TIMES, DURATIONS, strict=True))
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, start="start", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if "end" not in options:
            options.setdefault("duration", "duration")
        return sq.read_log(path, start, **options)

    return read


def assert_clean(log):
    assert log.origin.tz_localize(None) == TIMES[0]
    assert_allclose(log.start, STARTS, atol=1e-6)
    assert_allclose(log.duration, DURATIONS)


SAVED = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Trajets d'été\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "text after quotes": CLEAN.replace("\n", ',"Big" job\n'),
    "zero byte": CLEAN.replace("\n", ",a\0b\n"),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": 'Trips by start and duration\n"Exported, today",\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "other case": CLEAN.replace("start,duration", " START ,Duration (s)"),
    "spaces": CLEAN.replace(",", ", "),
    "bars": CLEAN.replace(",", "|"),
    "trailing separator": CLEAN.replace(".5\n", ".5,\n"),
    "unsorted": "".join(np.array(CLEAN.splitlines(True))[[0, 3, 1, 2]]),
    "units in cells": CLEAN.replace("12.5", "12500 ms").replace("1234.5", "20min 34.5s"),
    "stopwatch": CLEAN.replace("12.5", "0:00:12.5").replace("1234.5", "0 days 00:20:34.5"),
    "iso interval": CLEAN.replace("1234.5", "PT20M34.5S"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, name):
    assert_clean(read(SAVED[name]))


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%y %H:%M:%S",
        "%Y/%m/%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M:%S,000 UTC",
        "%d %B %Y %H:%M:%S",
        "%b %d, %Y, %I:%M:%S %p",
        "%d/%b/%Y:%H:%M:%S +0530",
        "%a %b %d %H:%M:%S %Y",
        "%a, %d %b %Y %H:%M:%S -08:00",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%SZ",
    ],
)
def test_date_spellings(read, spelling):
    rows = (f"{t.strftime(spelling)};{d}\n" for t, d in zip(TIMES, DURATIONS, strict=True))
    assert_clean(read("start;duration\n" + "".join(rows)))


@pytest.mark.parametrize(
    "encoding, name", [("cp1251", "начало"), ("cp932", "開始"), ("cp1252", "début")]
)
def test_the_code_page_is_the_one_in_which_the_columns_appear(read, encoding, name):
    assert_clean(read(CLEAN.replace("start", name).encode(encoding), name))


def test_day_or_month_first_is_asked_and_never_guessed(read):
    text = "start,duration\n01/02/2024,5\n01/03/2024,5\n"
    with pytest.raises(sq.ModelError, match=r"line 2: start is '01/02/2024'.*dayfirst"):
        read(text)
    assert read(text, dayfirst=True).start[1] == 29 * 86400
    assert read(text, dayfirst=False).start[1] == 86400


def test_the_other_column_and_later_chunks_settle_the_order(read, monkeypatch):
    monkeypatch.setattr("semiq._files._tables.CHUNK", 2)
    log = read("start,end\n" + "01/02/2024,02/02/2024\n" * 4 + "02/02/2024,13/02/2024\n", end="end")
    assert log.origin == pd.Timestamp("2024-02-01")
    assert_array_equal(log.duration / 86400, [1, 1, 1, 1, 11])


@pytest.mark.parametrize(
    "text", ["start;duration\n1;1.234\n2;7\n", 'start,duration\n1,"1,234"\n2,7\n']
)
def test_thousands_or_decimals_is_asked_and_never_guessed(read, text):
    with pytest.raises(sq.ModelError, match=r"line 2.*thousands.*decimal="):
        read(text)
    assert {read(text, decimal=mark).duration[0] for mark in ".,"} == {1.234, 1234}


BAD = (
    'note,start,duration\n"two\nlines",2024-03-01,1\n\n,2024-02-30,1\n,2024-03-02,n/a\n'
    ",2024-03-03,-4\n,2024-03-04,\n,2024-03-05,1,5\n,2024-03-06,inf\n,2024-03-07,2\n"
)


def test_bad_rows_are_refused_with_their_lines(read):
    with pytest.raises(sq.ModelError, match="6 of 8 rows") as caught:
        read(BAD)
    for part in (
        "line 5: start '2024-02-30' is not a date",
        "line 6: duration 'n/a'",
        "line 7: duration is negative",
        "line 8: duration is empty",
        "line 9: has more fields",
        "skip_bad_rows",
    ):
        assert part in str(caught.value)


def test_bad_rows_are_skipped_aloud(read):
    with pytest.warns(sq.LogWarning, match="left out 6 of 8"):
        log = read(BAD, skip_bad_rows=True)
    assert list(log.skipped) == [5, 6, 7, 8, 9, 10]
    assert_array_equal(log.duration, [1, 2])


def test_totals_and_repeated_headers_are_passed_over_aloud(read):
    with pytest.warns(sq.LogWarning, match="line 5, 6"):
        assert_clean(read(CLEAN + "start,duration\nTotal,1247\n"))


@pytest.mark.parametrize("header", ["start,duration (ms)\n", "start,duration\n,ms\n"])
def test_a_unit_in_the_header_is_used_aloud(read, header):
    with pytest.warns(sq.LogWarning) as caught:
        assert read(header + "2024-03-01,1500\n").duration[0] == 1.5
    assert "read in ms" in str(caught[-1].message)


def test_units(read):
    assert_allclose(read(CLEAN, unit="50ms").duration, np.array(DURATIONS) / 20)
    assert read("start,duration\n2024-03-01,12:30\n", unit="min").duration[0] == 750
    with pytest.warns(sq.LogWarning, match="start is read in seconds.*start_unit"):
        assert read("start,duration\n3,2\n", unit="min").start[0] == 3
    assert read("start,duration\n3,2\n", unit="min", start_unit="h").start[0] == 10800


def test_unix_times(read):
    seconds = STARTS + TIMES[0].timestamp()
    frame = pd.DataFrame({"start": seconds, "duration": DURATIONS})
    assert_clean(read(frame.to_csv()))
    frame["start"] *= 1000
    with pytest.raises(sq.ModelError, match="Unix time in ms"):
        read(frame.to_csv())
    assert_clean(read(frame.to_csv(), unit="s"))
    frame["end"] = frame.start + 1000 * frame.duration
    assert_clean(read(frame.to_csv(), end="end"))


def test_spreadsheet_serial_dates(read):
    days = (TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    text = pd.DataFrame({"start": days, "duration": DURATIONS}).to_csv()
    with pytest.raises(sq.ModelError, match="start_unit='excel'"):
        read(text)
    assert_clean(read(text, start_unit="excel"))


def test_offsets_across_a_change_of_clocks(read):
    log = read("start,end\n2024-11-03T01:50:00-04:00,2024-11-03T01:10:00-05:00\n", end="end")
    assert log.duration[0] == 1200


def test_local_times_across_changes_of_clocks(read):
    spring = "start,end\n2024-03-31 01:50,2024-03-31 03:10\n"
    assert read(spring, end="end", timezone="Europe/Paris").duration[0] == 1200
    with pytest.raises(sq.ModelError, match="line 2: end was skipped as clocks"):
        read(spring.replace("03:10", "02:10"), end="end", timezone="Europe/Paris")

    stays = [("01:30", "01:50"), ("02:50", "02:10"), ("02:20", "02:40"), ("03:00", "03:20")]
    autumn = "start,end\n" + "".join(f"2024-10-27 {a},2024-10-27 {b}\n" for a, b in stays)
    with pytest.raises(sq.ModelError, match=r"line 3: end is before start.*timezone"):
        read(autumn, end="end")
    with pytest.warns(sq.LogWarning, match="came twice"):
        log = read(autumn, end="end", timezone="Europe/Paris")
    assert_array_equal(log.start / 60, [0, 80, 110, 150])
    assert_array_equal(log.duration, [1200] * 4)


def test_times_with_and_without_an_offset_need_a_zone(read):
    text = "start,duration\n2024-03-01T00:00:00Z,1\n2024-03-01T02:00:00,1\n"
    with pytest.raises(sq.ModelError, match="line 3: start has no offset"):
        read(text)
    assert read(text, timezone="Europe/Paris").start[1] == 3600


def test_frames_workbooks_and_parquet(tmp_path):
    frame = pd.DataFrame({"Start": TIMES, "Duration": DURATIONS})
    frame.set_index("Start").to_parquet(tmp_path / "log.parquet")
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="Read me")
        frame.to_excel(book, sheet_name="Trips", startrow=2)
    typed = frame.assign(
        Start=TIMES.tz_localize("Asia/Tokyo"), Duration=pd.to_timedelta(DURATIONS, unit="s")
    )
    for source in (
        frame,
        typed,
        frame.astype(str),
        tmp_path / "log.parquet",
        tmp_path / "log.xlsx",
    ):
        assert_clean(sq.read_log(source, start="start", duration="duration"))


def test_a_workbook_names_the_sheet_and_row(tmp_path):
    path = tmp_path / "log.xlsx"
    with pd.ExcelWriter(path) as book:
        for name, last in (("May", 2), ("June", "?")):
            frame = pd.DataFrame({"a": [dt.date(2024, 5, 1)] * 2, "b": [1, last]})
            frame.to_excel(book, sheet_name=name, startrow=3)
    with pytest.raises(sq.ModelError, match="give sheet"):
        sq.read_log(path, "a", duration="b")
    with pytest.raises(sq.ModelError, match=r"row 6: b '\?'"):
        sq.read_log(path, "a", duration="b", sheet="June")


@pytest.mark.parametrize(
    "content, options, message",
    [
        ("", {}, "empty"),
        ("start,duration\n", {}, "no rows"),
        (CLEAN + "#N/A,5\n", {}, "line 5: start '#N/A'"),
        (CLEAN + "start,duration (ms)\n2024-03-15,5\n", {}, "line 5"),
        (CLEAN, {"duration": "duraton"}, "did you mean 'duration'"),
        (CLEAN, {"duration": "start"}, "both columns"),
        (CLEAN, {"end": "duration"}, "give them as duration"),
        (CLEAN, {"end": "x", "duration": "y"}, "either end or duration"),
        (CLEAN, {"unit": "fortnight"}, "unit cannot be"),
        (CLEAN, {"timezone": "Mars/Olympus"}, "timezone cannot be"),
        (CLEAN, {"encoding": "klingon"}, "encoding cannot be"),
        ("start,duration,duration\n1,2,3\n", {}, "2 columns named"),
        ('start,duration,note\n1,2,"open\n3,4,\n', {}, "line 2.*quotes"),
        ("start,duration\nsoon,long\n", {}, "no row of the log"),
        ("start,duration\n1,12:30\n", {}, "unit='min' or 'h'"),
        ("start,end\n2024-01-01,9999-12-31\n2024-01-01,2024-01-02\n", {"end": "end"}, "line 2"),
        (bytes(range(256)), {}, "not a text file"),
        (b"PK\x03\x04 broken", {}, "no xlsx workbook"),
        (lzma.compress(CLEAN.encode())[:30] + bytes(99), {}, "cannot read"),
        (b"PAR1 broken", {}, "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "cannot read"),
    ],
)
def test_clear_errors(read, content, options, message):
    with pytest.raises(sq.ModelError, match=message):
        read(content, **options)


def test_a_missing_file(tmp_path):
    with pytest.raises(sq.ModelError, match=r"cannot read .*nothing\.csv"):
        sq.read_log(tmp_path / "nothing.csv", "a", duration="b")
