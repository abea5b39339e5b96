import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import semiq as sq
from semiq._cli import main
from semiq._cli._present import print_json

ENVIRONMENT = sq.Environment.from_generator([[-0.1, 0.1], [0.4, -0.4]], ["calm", "=burst"])
QUEUE = sq.InfiniteServerQueue(ENVIRONMENT, [2, 30], sq.Exponential(mean=1))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    QUEUE.save("queue.toml")

    def command(line):
        status = main(line.split())
        return status, *capsys.readouterr()

    return command


def test_json_matches_the_library(run):
    status, out, _ = run("solve queue.toml --json --quantile 95% --t 2 --start 1")
    answer, busy = json.loads(out), QUEUE.occupancy(t=2, start=1)
    assert status == 0
    assert answer["mean"] == pytest.approx(busy.mean())
    assert answer["variance"] == pytest.approx(busy.var())
    assert answer["quantiles"] == {str(q): busy.ppf(q) for q in (0.5, 0.9, 0.95, 0.99, 0.999)}
    assert answer["poisson"]["quantiles"]["0.95"] == stats.poisson.ppf(0.95, busy.mean())
    assert (answer["method"], answer["error"]) == (busy.method, pytest.approx(busy.error))


def test_json_spells_out_infinity(capsys):
    print_json({"ends": np.array([-np.inf, 0, np.inf])})
    assert json.loads(capsys.readouterr().out) == {"ends": ["-Infinity", 0, "Infinity"]}


def test_files_hold_the_distribution(run, tmp_path):
    assert run("solve queue.toml --csv law.csv --plot law.png")[0] == 0
    table = pd.read_csv("law.csv")
    np.testing.assert_allclose(table["pmf"], QUEUE.occupancy().pmf(table["count"]))
    assert table["cdf given =burst"].iloc[-1] == pytest.approx(1)
    assert (tmp_path / "law.png").read_bytes().startswith(b"\x89PNG")


def test_simulation_is_seeded(run):
    first, second = (run("simulate queue.toml -n 1e5 --seed 4 --json")[1] for _ in range(2))
    answer = json.loads(first)
    assert first == second
    assert abs(answer["mean"] - 7.6) < 5 * answer["mean_error"]


def test_a_warning_is_one_line(run):
    status, _, err = run("solve queue.toml --tol 1e-18")
    assert status == 0
    assert err.count("warning") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve missing.toml", "missing.toml: No such file"),
        ("solve .", "directory"),
        ("solve queue.toml --n 3", "--n does not apply"),
        ("solve queue.toml --t 1 --start storm", "not a state"),
        ("solve queue.toml --csv queue.toml", "is the model file"),
        ("solve queue.toml --csv nowhere/law.csv", "nowhere/law.csv"),
        ("solve queue.toml --plot law.docx", ".png"),
        ("solve queue.toml --csv .", "it is a folder"),
        ("simulate queue.toml -n 0.5", "n must be"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert err.count("error") == 1
    assert message in err


@pytest.mark.parametrize(
    ("words", "present"),
    [
        ("0.5,2 3", {0: [0.5, 2, 3]}),
        ("calm=0.5,2 1=4e0", {0: [0.5, 2], 1: 4}),
        ("calm=ages.csv 1=ages.csv:days", {0: [1, 2.5], 1: 2}),
    ],
)
def test_solve_starts_from_those_present(run, words, present):
    sojourn, stay = sq.Erlang(2, mean=3), sq.Uniform(0, 4)
    env = sq.Environment([[0, 1], [1, 0]], sojourn, ["calm", "busy"])
    queue = sq.InfiniteServerQueue(env, [2, 9], [stay, QUEUE.service if 1 in present else stay])
    queue.save("ward.toml")
    pd.DataFrame({"age": [1, 2.5], "days": [7, 9]}).to_csv("ages.csv")
    status, out, _ = run(f"solve ward.toml --t 1 --start calm --elapsed 2 --present {words} --json")
    assert status == 0
    assert (
        json.loads(out)["mean"] == queue.occupancy(t=1, start=0, elapsed=2, present=present).mean()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--t 1 --present 2 calm=3", "so it must for all"),
        ("--t 1 --present ages.csv --csv ages.csv", "the file of ages"),
        ("--t 1 --present none.csv", "none.csv"),
        ("--t 1 --present 1,000", "write a count without them"),
        ("--present 3", "give a time t"),
    ],
)
def test_a_bad_start_gets_one_message(run, options, message):
    pd.DataFrame({"age": [1, 2.5]}).to_csv("ages.csv")
    status, _, err = run(f"solve queue.toml {options}")
    assert (status, len(err.splitlines())) == (2, 1)
    assert message in err
