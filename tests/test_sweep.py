import os
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import semiq as sq
from semiq._cli import main

SWAP = sq.Environment([[0, 1], [1, 0]], sq.Exponential(mean=5), ["calm", "burst"])
QUEUE = sq.InfiniteServerQueue(SWAP, [2, 10], sq.Exponential(rate=1))
GRID = {"arrival_rate.burst": [10, 20, 40], "service.mean": [1, 2]}
MEANS = [6, 12, 11, 22, 21, 42]  # by Little's law


@pytest.mark.parametrize("workers", [1, 2])
def test_gives_a_row_for_each_combination(workers):
    table = sq.sweep(QUEUE, GRID, quantiles=[0.99], workers=workers)
    assert table["arrival_rate.burst"].tolist() == [10, 10, 20, 20, 40, 40]
    np.testing.assert_allclose(table["mean"], MEANS)
    assert table["quantile_0.99"][0] == QUEUE.occupancy().ppf(0.99)
    assert set(table["method"]) == {"levels"}


def test_runs_on_the_callers_executor_with_the_callers_backend(backend):
    with ThreadPoolExecutor(2) as threads:
        np.testing.assert_allclose(sq.sweep(QUEUE, GRID, executor=threads)["mean"], MEANS)
        assert threads.submit(int).result() == 0  # it is still open
    assert "level_recursion" in backend.ran


@pytest.mark.parametrize(
    ("key", "value", "mean"),
    [
        ("arrival_rate", 3, 3),
        ("arrival_rate[0]", 0, 5),
        ("speed.burst", 1, 6),
        ("service", sq.Uniform(0, 4), 12),
        ("environment.sojourn.calm.mean", 15, 4),
        ("t", 0.5, 6 * (1 - np.exp(-0.5))),
    ],
)
def test_keys_reach_every_part_of_a_model(key, value, mean):
    assert sq.sweep(QUEUE, {key: [value]})["mean"][0] == pytest.approx(mean)


def test_failed_and_crashed_points_lose_no_others():
    def build(rate):
        if rate == 7:
            os._exit(1)
        return QUEUE.replace(arrival_rate=rate)

    table = sq.sweep(build, {"rate": range(-1, 30)}, workers=2).set_index("rate")
    assert "arrival_rate must be" in table["failure"][-1]
    assert "BrokenProcessPool" in table["failure"][7]
    solved = table.drop([-1, 7])
    np.testing.assert_allclose(solved["mean"], solved.index)


def test_warnings_are_recorded_with_their_point():
    with pytest.warns(sq.AccuracyWarning, match="1 of 2 points"):
        table = sq.sweep(QUEUE, {"tol": [1e-8, 1e-18]}, workers=1)
    assert [bool(text) for text in table["warning"]] == [False, True]


def test_an_interrupted_sweep_resumes(tmp_path):
    path, solved, stop_at = tmp_path / "grid.csv", [], [20]

    def build(rate):
        if rate in stop_at:
            raise KeyboardInterrupt
        solved.append(rate)
        return QUEUE.replace(arrival_rate=rate)

    with pytest.raises(KeyboardInterrupt):
        sq.sweep(build, {"rate": range(30)}, output=path, workers=1)
    saved = pd.read_csv(path)["rate"].tolist()
    path.write_text(path.read_text() + "29,29,28.9")  # a line cut short
    solved.clear()
    stop_at.clear()
    table = sq.sweep(build, {"rate": range(30)}, output=path, workers=1)
    assert len(saved) >= 5
    assert set(solved) - {0} == set(range(30)) - set(saved)
    np.testing.assert_allclose([table["mean"], pd.read_csv(path)["mean"]], [range(30)] * 2)


def test_another_sweeps_file_is_left_alone(tmp_path):
    path = tmp_path / "grid.csv"
    sq.sweep(QUEUE, GRID, output=path, workers=1)
    before = path.read_text()
    for model, grid in [(QUEUE.replace(speed=2), GRID), (QUEUE, {"speed": [1]})]:
        with pytest.raises(sq.ModelError, match="other than this sweep"):
            sq.sweep(model, grid, output=path)
    assert path.read_text() == before


def test_memory_grows_only_by_the_table():
    def peak(points):
        tracemalloc.start()
        sq.sweep(
            QUEUE, {"arrival_rate": np.arange(points / 50), "speed": np.arange(1, 51)}, workers=2
        )
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    peak(50)
    assert peak(1500) - peak(500) < 1000 * 600


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"arival_rate": [1]}, {}, "did you mean 'arrival_rate'"),
        ({"arrival_rate.5": [1]}, {}, "not among 2"),
        ({"speed": []}, {}, "no values"),
        ({"speed": 2}, {}, "must list values"),
        ({"speed": range(10**9)}, {}, "above the limit"),
        ({"speed": [1]}, {"toll": 1}, "did you mean 'tol'"),
        ({"speed": [1]}, {"executor": "dask"}, "get_executor"),
    ],
)
def test_bad_input_stops_before_any_work(vary, options, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.sweep(QUEUE, vary, **options)


def command(tmp_path, *arguments):
    QUEUE.save(tmp_path / "queue.toml")
    return main(
        ["sweep", str(tmp_path / "queue.toml"), "-o", str(tmp_path / "out.csv"), *arguments]
    )


def test_command(tmp_path, capsys):
    assert command(tmp_path, "--vary", "arrival_rate.burst=10:30:3", "service.mean=1/2,-1") == 0
    assert "3 of 6 points" in capsys.readouterr().out
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["mean"][::2], [3, 5.5, 8])
    assert command(tmp_path, "--vary", "speed") == 2
    assert command(tmp_path, "--vary", "speed=1", "--scheduler", "inproc://cluster") == 2


def test_infinite_parameters_can_be_varied(tmp_path):
    QUEUE.replace(service=stats.truncnorm(-2, np.inf, loc=2)).save(tmp_path / "queue.json")
    arguments = ["sweep", str(tmp_path / "queue.json"), "-o", str(tmp_path / "out.csv")]
    assert main([*arguments, "--workers", "1", "--vary", "service.parameters.b=2,inf,-inf"]) == 0
    table = pd.read_csv(tmp_path / "out.csv")
    assert table["service.parameters.b"].tolist() == [2, np.inf, -np.inf]
    np.testing.assert_allclose(
        table["mean"], [12, 6 * (2 + stats.norm.pdf(2) / stats.norm.cdf(2)), np.nan]
    )


@pytest.fixture
def cluster(tmp_path):
    """Two worker processes, with every socket on the loopback address."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(tmp_path),
    ) as started:
        yield started


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_cluster_that_loses_a_worker(cluster, tmp_path):
    output, rows_when_lost = tmp_path / "out.csv", []

    def lose_a_worker():
        for _ in range(6000):
            if output.exists() and (rows := output.read_text().count("\n")) > 20:
                os.kill(cluster.workers[0].pid, 9)
                rows_when_lost.append(rows)
                return
            time.sleep(0.01)

    saboteur = threading.Thread(target=lose_a_worker)
    saboteur.start()
    vary = ["--vary", "arrival_rate.burst=10:1009:1000"]
    status = command(tmp_path, *vary, "--scheduler", cluster.scheduler_address)
    saboteur.join()
    table = pd.read_csv(output)
    assert status == 0
    assert 20 < rows_when_lost[0] < 1000
    np.testing.assert_allclose(table["mean"], (2 + np.arange(10, 1010)) / 2)
