"""Any table: its files, its columns and its rows."""

import bz2
import csv
import datetime as dt
import gzip
import io
import json
import os
import sys
import threading
import zipfile
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semiq as sq

TIMES = pd.to_datetime(["2024-03-01 01:30:00", "2024-03-01 17:40:00", "2024-03-14 00:05:00"])
STARTS = (TIMES - TIMES[0]).total_seconds().to_numpy()
STAYS = [750, 0, 183_845]
FRAME = pd.DataFrame({"start": TIMES.astype(str), "duration": STAYS})
CSV = FRAME.to_csv(index=False, lineterminator="\n")
RECORDS = FRAME.to_dict("records")
NAMED = {"start": "start", "duration": "duration"}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(content, name="log"):
    with open(name, "wb") as file:
        file.write(content if isinstance(content, bytes) else content.encode())
    return name


def zipped(members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def table(*columns, header="", separator=","):
    return header + "".join(
        separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True)
    )


def assert_same(log):
    assert log.origin == TIMES[0]
    assert_allclose([log.start, log.duration], [STARTS, STAYS], atol=1e-5)


HALVES = [FRAME[:2].to_csv(), FRAME[2:][["duration", "start"]].to_csv(index=False, sep=";")]
FORMS = {
    "json lines": "\n\n".join(map(json.dumps, RECORDS)),
    "json lines with a mark": "\n".join(map(json.dumps, RECORDS)).encode("utf-8-sig"),
    "list": json.dumps(RECORDS),
    "indented": json.dumps(RECORDS, indent=2),
    "one after another": "".join(json.dumps(record, indent=1) for record in RECORDS),
    "wrapped": json.dumps({"start": 0, "tags": [{"a": 1}] * 5, "hits": {"rows": RECORDS}}),
    "pages": "\n".join(json.dumps({"rows": rows}) for rows in (RECORDS[:2], [], RECORDS[2:])),
    **{orient: FRAME.to_json(orient=orient) for orient in ("columns", "index", "split", "table")},
    "lists": json.dumps(FRAME.to_dict("list")),
    "zip": zipped({"a/log.csv": CSV, "__MACOSX/a/._log.csv": "x", "a/.DS_Store": "x"}),
    "zip of two": zipped(
        {"1.csv.gz": gzip.compress(HALVES[0].encode()), "2.zip": zipped({"b": HALVES[1]})}
    ),
    "bzip2 at level 1": bz2.compress(CSV.encode(), 1),
    "long field": CSV.replace("\n", "," + "x" * 200_000 + "\n").replace("x" * 200_000, "note", 1),
    "long quoted field": table(
        TIMES, STAYS, ['"' + 'a ""b""\n' * 30_000 + '"'] * 3, header="start,duration,note\n"
    ),
    "slurm's days": table(TIMES, ["00:12:30", "0-00:00", "2-03:04:05"], header="start,duration\n"),
    "timespan": table(TIMES, ["00:12:30", "00:00:00", "2.03:04:05"], header="start,duration\n"),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_reads_as_the_plain_table(name):
    assert_same(sq.read_log(saved(FORMS[name]), **NAMED))
    assert csv.field_size_limit() == 131_072


ENDS = TIMES + pd.to_timedelta(STAYS, unit="s")
NESTED = [
    {"at": {"in": str(t)}, "http.took": str(d), "ok": True}
    for t, d in zip(TIMES, STAYS, strict=True)
]
APART = table(TIMES.strftime("%y%m%d"), TIMES.strftime("%H:%M:%S"), STAYS, header="day,at,d\n")


@pytest.mark.parametrize(
    "content, options",
    [
        (table(TIMES, STAYS), {"start": 1, "duration": "2"}),
        (table("abc", TIMES, ENDS, separator="\t", header="Trips\n\n"), {"start": 2, "end": 3}),
        (table(TIMES, ["750,0", 0, "183845,0"], separator=";"), {"start": 1, "duration": 2}),
        (table(TIMES, STAYS, separator=" "), {"start": "1+2", "duration": 3}),
        (CSV, {"start": 1, "duration": 2}),
        (CSV, {"start": "start", "duration": 2}),
        (table("abc", TIMES, STAYS, header="0,1,2\n"), {"start": "1", "duration": "2"}),
        (table(TIMES, STAYS, header="in+out,d\n"), {"start": "in+out", "duration": "d"}),
        (table(ENDS, STAYS, header="out,d\n"), {"end": "out", "duration": "d"}),
        (json.dumps(FRAME.to_numpy().tolist()), {"start": 1, "duration": 2}),
        (json.dumps(NESTED), {"start": "at.in", "duration": "http.took", "where": "ok=true"}),
        (APART, {"start": "day+at", "duration": "d", "time_format": "%y%m%d %H:%M:%S"}),
        (
            table(TIMES.date, [130, 1740, 5], STAYS, header="day,at,d\n"),
            {"start": "day+at", "duration": "d", "time_format": "%Y-%m-%d %H%M"},
        ),
    ],
)
def test_ways_to_name_a_column(content, options):
    assert_same(sq.read_log(saved(content), **options))


def test_frames_workbooks_and_parquet_take_the_same_options():
    frame = pd.DataFrame({"day": TIMES.normalize(), "at": TIMES.time, "d": STAYS, "code": 200.0})
    frame = pd.concat([frame, frame.assign(code=np.nan)])
    frame.to_excel("log.xlsx", index=False)
    frame.to_excel("bare.xlsx", index=False, header=False)
    frame.to_parquet("log.parquet")
    for source in (frame, "log.xlsx", "log.parquet"):
        assert_same(sq.read_log(source, "day+at", duration=3, where={"code": 200}))
    assert_same(sq.read_log("bare.xlsx", "1+2", duration=3, where="4=2*"))


def test_an_end_on_the_date_of_its_start_may_pass_midnight():
    text = "day,in,out\n2024-03-01,23:50,00:10\n2024-03-02,08:00,08:05\n2024-03-02,09:00,NULL\n"
    with pytest.warns(sq.LogWarning, match="after midnight, in 1 row"):
        log = sq.read_log(saved(text), "day+in", "day+out", now="latest")
    assert_array_equal(log.duration, [1200, 300, np.nan])


def test_an_end_in_two_columns_is_open_only_if_both_are_empty():
    text = "a,b,c,d\n2024-03-01,08:00,2024-03-02,09:00\n2024-03-02,08:00,NULL,NULL\n"
    assert sq.read_log(saved(text), "a+b", "c+d", now="latest").open == 1
    with pytest.raises(sq.ModelError, match=r"line 2: c\+d '2024-03-02 \?'"):
        sq.read_log(saved(text.replace("09:00", "")), "a+b", "c+d", now="latest")


def test_where_keeps_any_of_a_keys_patterns_and_all_of_the_keys():
    rows = table(
        range(5), range(5), ["/a", "/b/1", "/c", "/b/2", "[x]"], "GGGPG", header="t,d,path,m\n"
    )

    def kept(*where):
        return sq.read_log(saved(rows), "t", duration="d", where=where).start.tolist()

    assert kept("path=/b/*") == [1, 3]
    assert kept("path=/b/*", "path=/a", "m=G") == [0, 1]
    assert kept("path!=/b/*", "PATH!=/c") == [0, 4]
    assert kept("path=[x]") == [4]


def test_several_files_share_their_dates_and_name_their_own_lines():
    (
        saved("start,duration\n01/02/2024,5\n", "1.csv"),
        saved("", "2.csv"),
        saved("start,duration\n", "3.csv"),
    )
    saved("duration,start\n7,13/02/2024\n?,14/02/2024\n", "4.csv")
    with pytest.raises(sq.ModelError, match=r"4\.csv, line 3: duration"):
        sq.read_log("*.csv", **NAMED)
    with pytest.warns(sq.LogWarning, match="left out 1 of 3"):
        log = sq.read_log(["1.csv", "2.csv", "3.csv", "4.csv"], **NAMED, skip_bad_rows=True)
    assert_array_equal([log.start / 86400, log.duration], [[0, 12], [5, 7]])
    assert log.name == "1.csv and 3 more" and log.skipped[5].startswith("4.csv, line 3")
    with pytest.raises(sq.ModelError, match="given twice"):
        sq.read_log(["1.csv", "./1.csv"], **NAMED)


def test_other_files_in_an_archive_are_passed_over_aloud():
    with pytest.warns(sq.LogWarning, match=r"passed over log: notes\.txt: the table has no column"):
        assert_same(
            sq.read_log(
                saved(
                    zipped(
                        {
                            "README.txt": "start,duration\nwhen,how long",
                            "notes.txt": "Trips.",
                            "a.csv": CSV,
                        }
                    )
                ),
                **NAMED,
            )
        )


@pytest.mark.parametrize(
    "content",
    [CSV.encode(), gzip.compress(CSV.encode()), FORMS["zip"]],
    ids=["plain", "gzip", "zip"],
)
def test_standard_input(content, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert_same(log := sq.read_log("-", **NAMED))
    assert log.name == "standard input"


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
def test_a_named_pipe():
    os.mkfifo("pipe")
    (writer := threading.Thread(target=saved, args=(CSV, "pipe"))).start()
    assert_same(sq.read_log("pipe", **NAMED))
    writer.join()


def test_arrows_dates():
    arrow = pa.table(
        {"start": pa.array(TIMES.date, pa.date32()), "end": pa.array([*ENDS.date[:2], None])}
    )
    frame = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    frame.to_parquet("log.parquet")
    logs = [sq.read_log(source, "start", "end", now="latest") for source in (frame, "log.parquet")]
    for log in (*logs, sq.EventLog(frame.start, end=frame.end, now="latest")):
        assert_array_equal([log.start / 86400, log.duration], [[0, 0, 13], [0, 0, np.nan]])


@pytest.mark.parametrize("shown_as", ["h:mm:ss", "[h]:mm:ss", "mm:ss"])
def test_a_spreadsheets_durations_of_a_day_or_more(shown_as):
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["start", "duration"])
    for time, stay in zip(TIMES, STAYS, strict=True):
        sheet.append([time, stay / 86400])
        sheet.cell(sheet.max_row, 2).number_format = shown_as
    book.save("log.xlsx")
    assert_same(sq.read_log("log.xlsx", **NAMED))


def test_durations_that_pandas_wrote_as_days():
    FRAME.assign(duration=[dt.timedelta(seconds=s) for s in STAYS]).to_excel("log.xlsx")
    with pytest.warns(sq.LogWarning, match="read in days"):
        assert_same(sq.read_log("log.xlsx", **NAMED))
    (book := openpyxl.load_workbook("log.xlsx")).properties.creator = "a person"
    for row, stay in enumerate(STAYS, 2):
        book.active.cell(row, 3, stay)
    book.save("log.xlsx")
    assert_same(sq.read_log("log.xlsx", **NAMED))


def test_rows_keep_their_lines_across_blocks_and_quotes(monkeypatch):
    monkeypatch.setattr("semiq._files._lines.BLOCK_BYTES", 23)
    notes = ["a"] * 20 + ['"two\nlines"', '"Big" job'] + ["b"] * 18
    stays = ["?" if k in (5, 21, 30) else k for k in range(40)]
    text = table(range(40), stays, notes, header="Trips\nstart,duration,note\n")
    with pytest.warns(sq.LogWarning, match="left out 3 of 40"):
        log = sq.read_log(saved(text), **NAMED, unit=1, skip_bad_rows=True)
    assert list(log.skipped) == [8, 25, 34]
    assert_array_equal(log.start, log.duration)


def test_two_stray_quotes_are_told():
    text = table(range(9), range(9), ['"a', *"bcdefgh", 'i"'], header="start,duration,note\n")
    with pytest.warns(sq.LogWarning, match="encloses 8 lines"):
        sq.read_log(saved(text), **NAMED)


def test_a_key_may_first_come_late():
    text = '{"note": "ready"}\n' * 5000 + FORMS["json lines"]
    assert_same(sq.read_log(saved(text), **NAMED, where="duration=?*"))


@pytest.mark.parametrize(
    "content, options, message",
    [
        (FORMS["json lines"] + '\n{"start": "2024', {}, "line 6: is not a JSON record"),
        (FORMS["json lines"] + '\n{"note": "bye"}', {}, "line 6: start is empty"),
        (
            json.dumps([*RECORDS, {"start": "2024-03-20", "duration": [1]}]),
            {},
            "record 4: duration",
        ),
        (FORMS["wrapped"], {"duration": "duraton"}, "did you mean 'duration'"),
        (FORMS["json lines"], {"duration": "duraton"}, "did you mean 'duration'"),
        (FORMS["indented"][:-20], {}, "line 12 is not valid JSON"),
        ("[" * 100_000, {}, "nested too deeply"),
        (CSV, {"duration": 3}, "no column 3, but only 2"),
        (CSV, {"start": "start+time"}, "no column 'time'"),
        (CSV, {"where": "start"}, "KEY=PATTERN"),
        (CSV, {"where": "kind=a"}, "no column 'kind'"),
        (CSV, {"where": "duration=9"}, "no row has duration=9; duration holds '750', '0'"),
        (CSV, {"time_format": "yyyy"}, "time_format must be"),
        (CSV, {"time_format": "%Q"}, "time_format cannot be"),
        (CSV, {"time_format": "%d.%m.%Y"}, "line 2.*as time_format has it"),
        (APART, {"start": "day+at", "duration": "d"}, "--time-format"),
        (table(TIMES, STAYS), {}, "no column 'start'"),
        (
            zipped({"a": "1,2\n", "b": "id,docks\n3,4\n"}),
            {"start": 1, "duration": 2},
            "b: its columns",
        ),
        (CSV, {"timezone": ""}, "timezone cannot be"),
        (zipped({}), {}, "holds no file"),
        (zipped({"a.txt": "Trips."}), {}, "log: a.txt: the table has no column"),
        (zipped({"a": zipped({"b": zipped({"c": FORMS["zip"]})})}), {}, "nested more than 3"),
        (
            zipped({"a.csv": CSV * 9})[:45] + b"?" + zipped({"a.csv": CSV * 9})[46:],
            {},
            "cannot read",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_clear_errors(content, options, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.read_log(saved(content), **NAMED | options)


MANY, LONG = "start,duration\n" + "1,2\n" * 2000, "start,duration\n" + "1" * 3_000_000


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, bz2.compress, lambda data: zipped({"a": data})]
)
@pytest.mark.parametrize(
    "text, message",
    [
        (MANY, "limit of 1,000 lines.*shorter period"),
        (LONG, "line 2 is longer than the limit of 500,000"),
        (json.dumps(RECORDS * 400), "limit of 1,000 lines or rows"),
        ('{"start": [' + "1," * 400_000, "JSON Lines"),
    ],
    ids=["rows", "line", "records", "value"],
)
def test_limits_hold_inside_archives_and_on_a_pipe(pack, text, message, monkeypatch):
    monkeypatch.setattr("semiq._basics.limits.TABLE_ROWS", 1000)
    monkeypatch.setattr("semiq._basics.limits.LINE_LENGTH", 500_000)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data := pack(text.encode()))))
    for source in (saved(data), "-"):
        with pytest.raises(sq.ModelError, match=message):
            sq.read_log(source, **NAMED)


@pytest.mark.parametrize(
    "first, filler, message",
    [
        (b"", b"\0", "line 1 is longer"),
        (b"", b"1,2\n", "1,000,000 lines"),
        (b"[", b" ", "is piped"),
    ],
)
def test_a_pipe_that_never_ends_is_refused(first, filler, message, monkeypatch):
    for name, limit in (("TABLE_ROWS", 10**6), ("LINE_LENGTH", 10**6), ("PIPE_BYTES", 10**7)):
        monkeypatch.setattr(f"semiq._basics.limits.{name}", limit)
    blocks = iter([first + filler * 9, *[filler * 10**6] * 20])  # and then a failure
    pipe = SimpleNamespace(read=lambda _: next(blocks))
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=pipe, isatty=bool))
    with pytest.raises(sq.ModelError, match=message):
        sq.read_log("-", 1, 2)


def test_too_many_rows_in_all_are_refused_before_any_is_parsed(monkeypatch):
    monkeypatch.setattr("semiq._basics.limits.TABLE_ROWS", 3000)
    monkeypatch.setattr("semiq._files._columns.Column.add_text", lambda *_: pytest.fail("parsed"))
    with pytest.raises(sq.ModelError, match="limit of 3,000 lines"):
        sq.read_log([saved(MANY, "a"), saved(gzip.compress(MANY.encode()), "b")], **NAMED)
