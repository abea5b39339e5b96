"""Measured laws in model files are read as logs are."""

import gzip
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import semiq as sq


def model(**keys):
    law = {"law": "empirical", "file": "times.csv", "column": "time", **keys}
    queue = {"model": "infinite_server", "environment": {"generator": [[0]]}, "arrival_rate": 1}
    return {**queue, "service": law}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, **keys):
    Path("times.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return sq.from_dict(model(**keys)).service.samples.tolist()


SAVED = {
    "one column": "time\n950\n1250.5\n",
    "one column of decimal commas": "time\n950\n1.250,5\n",
    "one column with a stray comma": "time\n950,\n1250.5\n",
    "thousands points": "id;time\na;950\nb;1.250,5\n",
    "thousands commas": 'id,time\na,950\nb,"1,250.5"\n',
    "thousands spaces": "time\n950\n1\u202f250,5\n",
    "thousands apostrophes": "time\n950\n1'250.5\n",
    "spaces": "id  time\na   950\nb   1250.5\n",
    "sep line": "sep=;\nid;time\na;950\nb;1250,5\n",
    "title with the name": "Time\n\nid,time\n1,950\n2,1250.5\n",
    "settings with the name": "Time:;May\nid,time\n1,950\n2,1250.5\n",
    "names that differ in case or punctuation": "Time,time ,time%\n1,950,1\n2,1250.5,2\n",
    "text after quotes": 'id,time\n"Big" job,950\nb,"1250.5" \n',
    "code page": "id,time\né,950\nb,1250.5\n".encode("cp1252"),
    "gzip": gzip.compress(b"time\n950\n1250.5\n", mtime=0),
    "numbered ids": "id,time\n#1,950\n#2,1250.5\n",
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_gives_the_same_samples(name):
    assert read(SAVED[name]) == [950, 1250.5]


def test_workbooks_and_parquet():
    frame = pd.DataFrame({"id": ["a", "b"], "Time": [950, 1.125]})
    frame.to_parquet("times.parquet")
    with pd.ExcelWriter("times.xlsx") as book:
        frame.head(1).to_excel(book, sheet_name="May")
        frame.to_excel(book, sheet_name="June", startrow=2)
    for keys in ({"file": "times.parquet"}, {"file": "times.xlsx", "sheet": "June"}):
        assert sq.from_dict(model(**keys)).service.samples.tolist() == [950, 1.125]


@pytest.mark.parametrize(
    "text",
    [
        "id;time\na;950\nb;1.250\n",
        "id\ttime\na\t950\nb\t1.250\n",
        'id,time\na,950\nb,"1,250"\n',
        "time\n950\n1.250\n",
        "time\n950\n1,250\n",
    ],
)
def test_thousands_or_decimals_is_asked_and_never_guessed(text):
    with pytest.raises(sq.ModelError, match=r"line 3.*thousands or decimals.*decimal='.' or ','$"):
        read(text)
    assert {read(text, decimal=mark)[1] for mark in ".,"} == {1.25, 1250}


@pytest.mark.parametrize(
    ("text", "samples"),
    [
        ("id,time\na,950\nb,1.250\n", [950, 1.25]),
        ("id;time\na;0.950\nb;1.250\n", [0.95, 1.25]),
        ("time\n2.000\n1.250\n", [2, 1.25]),
        ("time\n2\n1.125\n", [2, 1.125]),
    ],
)
def test_a_point_is_decimal_where_the_file_shows_it(text, samples):
    assert read(text) == samples


ROWS = "id,time\na,10\nb,20\nc,45\n"


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        (ROWS + "Total,75\n", "5"),
        (ROWS + "\nGrand total:,75.1\n", "6"),
        (ROWS + "Итого,75\n", "5"),
        (ROWS + "All,75\n", "5"),
        (ROWS + ",75\n", "5"),
        (ROWS + "Total,\n", "5"),
        (f"```csv\n{ROWS}```\n", "6"),
        (ROWS + "Sum,75\nAverage,25\nMedian,20\nMax,45\nCount,3\n", "5, 6, 7, 8, 9"),
        ("id,time\nTotal,75\na,10\nb,20\nc,45\n", "2"),
        ("time,id\n10,a\n20,b\n45,c\n75,TOTAL\n", "5"),
        ("id,time\na,10\nb,20\nMay Total,30\nc,45\nJune Total,45\nTotal,75\n", "4, 6, 7"),
        ("id,time\na,10\nb,20\nSubtotal,30\nc,45\nSubtotal,45\n", "4, 6"),
        ("id,time\nTotal Recall,10\nsum,20\nc,45\nTotal,75\n", "5"),
        ("id,time,unit\na,10,min\nb,20,min\nc,45,min\nTotal,75,min\n", "5"),
        ("id,time\na,10\n# checked\nb,20\nid,time\nc,45\n", "3, 5"),
        ("id,time\n# time\n1,10\n2,20\n3,45\n", "2"),
        ("id,time\n,ms\na,10\nb,20\nc,45\n", "2"),
    ],
)
def test_rows_that_are_no_samples_are_passed_over_aloud(text, lines):
    with pytest.warns(sq.LogWarning, match=rf"times.csv: .*line {lines}($| is)"):
        assert read(text) == [10, 20, 45]


@pytest.mark.parametrize(
    "labels",
    [
        ["Up", "Heat", "Jaws", "Total Recall"],
        ["add", "sum", "mean", "div"],
        ["Ann", "Bob", "Eve", "Max"],
        ["sum", "sum", "sum", "sum"],
        ["add", "add", "sum", "sum"],
        ["", "", "", ""],
    ],
)
def test_samples_that_are_only_named_like_totals_are_kept(labels):
    rows = (f"{label},{value}\n" for label, value in zip(labels, [1, 2, 3, 4], strict=True))
    assert read("id,time\n" + "".join(rows)) == [1, 2, 3, 4]


def test_a_first_sample_is_no_summary_by_chance():
    assert read("id,time\n,30\na,10\nb,20\n") == [30, 10, 20]
    assert read("time,unit\n1,min\n1,s\n2,s\n") == [1, 1, 2]


def test_a_name_may_hold_a_separator():
    assert read("wait; all\n1,5\n", column="wait; all") == [1.5]


def test_what_cannot_be_told_is_read_as_it_stands_aloud():
    with pytest.warns(sq.LogWarning, match="line 6 is read as a sample, but is the sum"):
        assert read("time\n1\n2\n3\n4\n10\n") == [1, 2, 3, 4, 10]
    with pytest.warns(sq.LogWarning, match=r"'time \(ms\)' is read for 'time', with no change"):
        assert read("time (ms)\n1500\n") == [1500]
    assert read("time_ms\n1500\n", column="time_ms") == [1500]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (ROWS + "Total,99\n", {}, "line 5 looks like a total"),
        (ROWS + "Total of all pages,990\n", {}, "line 5 looks like a total"),
        (ROWS + "Average,31\n", {}, "line 5 looks like a total or an average"),
        (ROWS + "Total,75\nMax,50\n", {}, "line 6 looks like a total"),
        (ROWS + "Sum,75\nd,1\nSum,1\ne,2\nSum,3\nf,1\n", {}, "line 9 looks like a total"),
        (ROWS + "# exported in May, 2024\n", {}, "line 5 may be a comment"),
        (ROWS + "d,#N/A\n", {}, "line 5 has '#N/A'"),
        (ROWS + "d,5 min\n", {}, "line 5 has '5 min'.*bare number"),
        (ROWS + "d,0:12:30\n", {}, "line 5 has '0:12:30'"),
        (ROWS + "d,-1\n", {}, "line 5 has '-1'"),
        (ROWS + "d,inf\n", {}, "line 5 has 'inf'"),
        ("id,time\na (old),-\nb,1\n", {}, "line 2 has '-'"),
        ("metric,time\nrows,3\n" + ROWS, {}, "line 3 has 'time'"),
        ('time,note\n1,"open\n2,x\n', {}, "line 2.*quotes"),
        ('time,note\n1,"open\n2,"x" y\n3,z\n', {}, "line 2.*quotes"),
        ("time ms\n1 250\n2 400\n", {}, "no column 'time'"),
        ("times\n1\n", {}, "did you mean 'times'"),
        ("time,time\n1,2\n", {}, "2 columns named"),
        ("", {}, "no column 'time'"),
        (bytes(range(256)), {}, "not a text file"),
        (gzip.compress(ROWS.encode(), mtime=0)[:-12], {}, "cannot read"),
        (ROWS, {"decimal": ";"}, "decimal cannot be"),
        (ROWS, {"column": 2}, "column must be text"),
    ],
)
def test_a_file_in_doubt_is_refused_with_its_line(content, keys, message):
    with pytest.raises(sq.ModelError, match=message):
        read(content, **keys)


def test_the_limit_of_size_holds_for_what_has_no_size(monkeypatch):
    monkeypatch.setattr("semiq._basics.limits.FILE_BYTES", 1000)
    with pytest.raises(sq.ModelError, match="above the limit"):
        read(gzip.compress(b"time\n" + b"1\n" * 1000))
    if os.name == "posix":
        with pytest.raises(sq.ModelError, match="above the limit"):
            sq.from_dict(model(file="/dev/zero"))


def test_text_needs_no_pandas():
    Path("times.csv").write_text("id;time\na;1.250,5\n")
    code = "import sys; sys.modules['pandas'] = None; import semiq as sq; "
    code += f"print(sq.from_dict({model()}).service.mean())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1250.5\n"
