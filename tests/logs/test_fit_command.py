import base64
import csv
import json
import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import made_exports
import semiq as sq
from made_logs import hourly_log, regime_log
from semiq._cli import main
from semiq.logs.report import _charts

COLUMNS = ["--start", "began", "--duration", "took"]


@pytest.fixture(autouse=True)
def log_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = regime_log(8000, stays=(10, 5), shape=4)
    began = pd.Timestamp("2024-01-01") + pd.to_timedelta(log.start, unit="s")
    pd.DataFrame({"began": began, "took": log.duration}).to_csv("log.csv", index=False)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_json_agrees_with_the_saved_model(capsys):
    assert main(["fit", "log.csv", *COLUMNS, "--json", "-o", "m.toml", "--quantile", "95%"]) == 0
    printed = json.loads(capsys.readouterr().out)
    busy = sq.load("m.toml").occupancy()
    assert (printed["mean"], printed["variance"]) == pytest.approx((busy.mean(), busy.var()), 1e-4)
    assert printed["quantiles"] == {str(q): busy.ppf(q) for q in (0.5, 0.9, 0.95, 0.99, 0.999)}
    assert printed["error"] < 1e-5 and printed["method"] and printed["states"] == 2
    assert printed["backtest"]["observed"]["quantiles"]["0.99"] > 10


def test_the_table(capsys):
    assert main(["fit", "log.csv", *COLUMNS, "--states", "2", "--service", "gamma"]) == 0
    printed = capsys.readouterr()
    assert all(word in printed.out for word in ("2 regimes", "Poisson", "Backtest", "99.9%"))
    assert printed.err == ""


def test_names_stay_text_and_the_page_needs_nothing_else():
    name = "=1+1&amp;{x}$a$.csv" if sys.platform == "win32" else "=1+1<script>{x}$a$.csv"
    Path("log.csv").rename(name)
    assert main(["fit", name, *COLUMNS, "--report", "r.html", "--csv", "t.csv"]) == 0
    page = Page("r.html")
    assert name in page.text and "Backtest" in page.text
    assert not page.tags & {"script", "link"}
    assert [source[:18] for source in page.sources] == ["data:image/svg+xml"] * 4
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert {row["log"] for row in rows} == {f"'{name}"}
    assert [row["source"] for row in rows] == ["model", "Poisson", "observed"] * 2


def test_a_report_of_a_tiny_log_of_numbers():
    with pytest.warns(sq.LogWarning):
        sq.write_report("r.html", sq.fit(sq.EventLog([0, 1, 5], [0, 0, 0])))
    assert "only 3 arrivals" in Page("r.html").text


def test_a_report_is_repeatable_without_touching_global_settings(monkeypatch):
    monkeypatch.setattr("matplotlib.rc_context", lambda *_: pytest.fail("settings were swapped"))
    fitted = sq.fit(regime_log(500), states=2)
    for name in ("first.html", "second.html"):
        sq.write_report(name, fitted)
    assert Path("first.html").read_bytes() == Path("second.html").read_bytes()
    for source in Page("first.html").sources:
        svg = base64.b64decode(source.partition(",")[2]).decode()
        used = set(re.findall(r'(?:href="|url\()#([^")]+)', svg))
        assert used and used <= set(re.findall(r' id="([^"]+)"', svg))


def test_a_log_too_short_for_a_backtest_still_gets_its_answer(capsys):
    assert main(["fit", "log.csv", *COLUMNS, "--period", "10min", "--states", "1"]) == 0
    printed = capsys.readouterr()
    assert "no backtest" in printed.err and "time-varying Poisson" in printed.out


@pytest.mark.parametrize(
    "options, message",
    [
        (["--report", "log.csv"], "is the log"),
        (["--csv", "nowhere/t.csv"], "no folder"),
        (["--start", "begin"], "did you mean 'began'"),
        (["--states", "99"], "states must be"),
        (["-o", "model.txt"], ".toml or .json"),
    ],
)
def test_bad_input_exits_with_one_message(options, message, capsys):
    before = Path("log.csv").read_bytes()
    assert main(["fit", "log.csv", *COLUMNS, *options]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out
    assert Path("log.csv").read_bytes() == before


def test_the_output_tells_what_was_read_and_both_capacities(capsys):
    Path("access.log").write_text(made_exports.access(lambda ms: f"{ms / 1e3:.3f}", at_end=True))
    assert main(["fit", "--where", "status=2*", "request!=*.png *", "access.log"]) == 0
    text = capsys.readouterr().out
    assert "Read as an nginx access log: time is the end" in text and "status=2*" in text
    assert re.search(
        r"60 arrivals over \S+ (seconds|minutes).*\nThe mean duration is 4\.\d+ sec", text
    )
    assert main(["fit", "access.log", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["log"]["mean_duration"] == pytest.approx(made_exports.TAKEN_MS.mean() / 1e3)
    assert printed["log"]["span"] == pytest.approx(made_exports.START_MS[-1] / 1e3, abs=2)
    assert [printed["log"][key] for key in ("arrivals", "open", "format")] == [60, 0, "nginx"]
    assert f"customers it takes {printed['capacity']['customers']['0.99']}." in text
    assert printed["capacity"]["customers"] == printed["comparison"]["model"]["customers"]


def test_the_report_has_the_peak_the_week_and_any_doubt_in_its_headline():
    log = hourly_log(np.tile([5] * 12 + [30] * 12, 9))
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(log.start, unit="s")
    pd.DataFrame({"finished": times, "took": log.duration}).to_csv("log.csv")
    assert (
        main(["fit", "log.csv", "--start", "finished", "--duration", "took", "--report", "r.html"])
        == 0
    )
    page = Page("r.html")
    peak = max(((log.start <= t) & (log.start + log.duration > t)).sum() for t in log.start)
    assert f"The peak was {peak} present" in page.text and "The backtest holds" in page.text
    assert page.text.index("Take care: finished is read as the start") < page.text.index(
        "A capacity of"
    )
    assert len(page.sources) == 5


def test_the_week_of_a_report_holds_the_mean_number_present(monkeypatch):
    mondays = pd.date_range("2024-03-18 09:30", periods=4, freq="7D").tz_localize("Europe/Paris")
    log, drawn = sq.EventLog(mondays, [3600] * 4), []
    monkeypatch.setattr(_charts, "svg", drawn.append)
    _charts.week(log)
    means = drawn[0].axes[0].collections[0].get_array().reshape(7, 24)
    assert means[0, 9:11].tolist() == pytest.approx([0.5, 0.5]) and means.sum() == pytest.approx(1)


def test_no_output_replaces_any_of_the_logs_or_standard_input(capsys):
    Path("more.csv").write_text("began,took\n2024-01-01 00:00:05,1\n")
    assert main(["fit", "*.csv", *COLUMNS, "--csv", "more.csv"]) == 2
    assert "is the log" in capsys.readouterr().err
    with open("log.csv") as log:
        command = [sys.executable, "-m", "semiq", "fit", "-", *COLUMNS, "--csv", "log.csv"]
        assert b"is the log" in subprocess.run(command, stdin=log, capture_output=True).stderr


def test_shortened_flags_keep_their_meaning(capsys):
    assert main(["fit", "log.csv", *COLUMNS, "--time", "UTC", "--no", "--states", "1"]) == 0
    assert "Backtest" not in capsys.readouterr().out


def test_lack_of_memory_gets_advice_that_fits(capsys, monkeypatch):
    monkeypatch.setattr("semiq._cli._fit.fit", lambda *_, **__: bytearray(2**62))
    assert main(["fit", "log.csv", *COLUMNS]) == 2
    assert "not enough memory; give fewer files" in capsys.readouterr().err
