import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import semiq as sq
from semiq._cli import main
from semiq.logs.predicting import _record

WARD = "ward.csv --start in --end out --now latest --states 1"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    came = np.repeat(np.arange(60), rng.poisson(10, 60))
    left = came + rng.integers(1, 8, len(came))
    came, left = (
        pd.Timestamp("2025-01-01") + pd.to_timedelta(days, unit="D") for days in (came, left)
    )
    pd.DataFrame({"in": came, "out": left.where(left <= came[-1])}).to_csv("ward.csv", index=False)

    def command(line):
        return main(["forecast", *line.split()]), *capsys.readouterr()

    return command


def test_every_output_holds_the_forecast_of_the_library(run):
    outputs = "--json --csv table.csv --plot fan.png --report page.html -o model.toml"
    status, out, err = run(f"{WARD} --horizon 3d --capacity 45 {outputs}")
    printed = json.loads(out)
    fitted = sq.fit(sq.read_log("ward.csv", start="in", end="out", now="latest"), 1)
    law = fitted.forecast("3d")
    assert (status, err, printed["warnings"]) == (0, "", [])
    assert (printed["now"], printed["present"]) == ("2025-03-01T00:00:00", fitted.log.open)
    assert [row["time"][:10] for row in printed["forecasts"]] == [
        f"2025-03-0{d}" for d in (2, 3, 4)
    ]
    assert printed["quantiles"]["0.95"] == law.ppf(0.95)
    assert printed["above_capacity"] == pytest.approx(law.sf(45), abs=1e-6)
    (record,) = printed["backtest"]
    assert record["dates"] > 20
    assert 0.7 < record["cover"]["0.9"] <= 1
    assert record["mean_miss"] < record["mean_miss_of_no_change"]
    *_, last = csv.DictReader(Path("table.csv").read_text().splitlines())
    assert (float(last["mean"]), int(last["0.5"])) == (printed["mean"], law.median())
    page = Path("page.html").read_text("utf-8")
    assert f"In 3 days expect {law.median():.0f}" in page
    assert ("Past forecasts" in page, page.count("<img")) == (True, 2)
    assert Path("fan.png").read_bytes().startswith(b"\x89PNG")
    assert sq.load("model.toml") == fitted.model


def test_several_horizons_give_a_row_each_and_may_come_before_the_log(run):
    status, out, _ = run(f"--horizon 1d,0 3 d {WARD} --no-backtest --quantile 0.8")
    rows = out.split("\n\n")[2].splitlines()
    assert (status, rows[0].split()) == (0, ["ahead", "at", "mean", "80%"])
    assert [row.split()[2] for row in rows[1:]] == ["2025-03-01", "2025-03-02", "2025-03-04"]
    assert "past date" not in out


def test_a_log_too_short_to_try_says_so(run):
    status, out, err = run(f"{WARD} --horizon 40d --json")
    assert (status, json.loads(out)["backtest"]) == (0, None)
    assert "too little to show" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--horizon -1h", "cannot be negative"),
        ("--horizon 100000d", "more than a century"),
        ("--horizon soon", "horizon cannot be 'soon'"),
        ("--horizon 1d --capacity 2.5", "--capacity must be a whole number"),
        ("--horizon 1d --plot ward.csv", "the log"),
        ("--horizon 1d --plot fan.doc", "fan.doc"),
    ],
)
def test_bad_options_get_one_message(run, options, message):
    status, out, err = run(f"{WARD} {options}")
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err


def test_an_outcome_on_the_edge_of_an_interval_counts_in_part():
    assert _record.covers(np.array([0.7, 1.0])) == pytest.approx([1 / 6, 5 / 6])
    assert _record.covers(np.array([1.0, 1.0])).tolist() == [0, 0]
