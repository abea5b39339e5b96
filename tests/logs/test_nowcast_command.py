import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import semiq as sq
from made_claims import book, clock, dates, firsts, on_weekdays
from semiq._cli import main
from semiq.logs.predicting.nowcasting._record import track_record

CLAIMS = book(np.full(200, 10), on_weekdays)
FILE = "claims.csv --occurred loss --reported told"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    columns = {"loss": dates(CLAIMS.occurred), "told": dates(CLAIMS.reported)}
    table = pd.DataFrame({**columns, "paid": CLAIMS.amounts.round(2)})
    table[CLAIMS.reported < 200].to_csv("claims.csv", index=False)

    def command(line):
        return main(["nowcast", *line.split()]), *capsys.readouterr()

    return command


def test_every_output_holds_the_nowcast_of_the_library(run):
    outputs = "--json --csv table.csv --plot bars.png --report page.html"
    status, out, err = run(f"{FILE} --amount paid --discount -2% {outputs}")
    printed = json.loads(out)
    found = sq.nowcast(sq.read_log("claims.csv", "loss", end="told", amount="paid"))
    law, reserve = found.unreported(), found.reserve(-0.02)
    assert (status, err, printed["warnings"]) == (0, "", [])
    assert (printed["now"], printed["period"]) == ("2018-07-19T00:00:00", 86_400)
    assert (printed["mean"], printed["quantiles"]["0.95"]) == (law.mean(), law.ppf(0.95))
    assert printed["reserve"]["quantiles"]["0.995"] == pytest.approx(reserve.ppf(0.995))
    assert printed["reserve"]["tvar"]["0.995"] == pytest.approx(reserve.tvar(0.995))
    for key in ("reported", "expected", "chain_ladder"):
        rows = [printed["earlier"], *printed["periods"]]
        assert sum(row[key] for row in rows) == pytest.approx(printed["total"][key])
    assert printed["total"]["reported"] == len(found.log)
    record = printed["backtest"]
    assert record["dates"] > 20
    assert 0.75 < record["cover"]["0.9"] <= 1
    assert record["mean_miss"] < record["mean_miss_of_chain_ladder"]
    assert pd.read_csv("table.csv").high.tolist() == found.to_frame().high.tolist()
    page = Path("page.html").read_text("utf-8")
    assert f"Expect {law.mean():.0f} more reports" in page
    assert ("Past nowcasts" in page, page.count("<img")) == (True, 3)
    assert Path("bars.png").read_bytes().startswith(b"\x89PNG")


def test_an_earlier_now_and_no_amounts(run):
    status, out, err = run(f"{FILE} --now 2018-06-03 --no-backtest")
    assert (status, "after now" in err) == (0, True)
    assert f"{np.sum(CLAIMS.reported < 154):,} reports by 2018-06-03." in out
    assert "Reporting follows a cycle of 7 days" in out
    assert "reserve" not in out
    assert "past dates" not in out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--discount 3%", "give --amount too"),
        ("--amount paid --discount much", "--discount"),
        ("--amount told", "holds the times"),
        ("--amount cost", "cost"),
        ("--csv claims.csv", "the log"),
        ("--now 2018-01-02", "too short"),
    ],
)
def test_bad_input(run, options, words):
    status, out, err = run(f"{FILE} {options}")
    assert (status, out, words in err) == (2, "", True)


@pytest.mark.filterwarnings("ignore:.*no time of day")
def test_a_past_date_is_a_whole_day():
    claims = book(np.full(100, 50), lambda rng, occurred: rng.exponential(1, len(occurred)))
    timed, dated = (track_record(sq.nowcast(claims.log(100, own, dates))) for own in (clock, dates))
    assert timed == dated


months = firsts("M")


@pytest.mark.parametrize(
    "stamps",
    [(clock, clock), (months, months), (months, dates), (lambda x: (x // 7 / 52).round(3),) * 2],
)
def test_past_dates_fall_where_the_stamps_allow(stamps):
    claims = book(np.full(1470, 3), lambda rng, occurred: rng.exponential(25, len(occurred)))
    end = 1461 if stamps == (months, months) else 1470
    record = track_record(sq.nowcast(claims.log(end, *stamps)))
    assert record.covers[-1] > 0.75
    assert record.miss < 0.15 * record.outcome
