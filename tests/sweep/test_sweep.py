import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import semiq as sq
from semiq._cli import main

SWAP = sq.Environment([[0, 1], [1, 0]], sq.Exponential(mean=5), ["calm", "burst"])
QUEUE = sq.InfiniteServerQueue(SWAP, [2, 10], sq.Exponential(rate=1))
GRID = {"arrival_rate.burst": [10, 20, 40], "service.mean": [1, 2]}
MEANS = [6, 12, 11, 22, 21, 42]  # by Little's law

# From Python 3.12, a fork warns if any earlier test has left a thread behind.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
forks = pytest.mark.skipif(sys.platform != "linux", reason="needs fork")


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


def crash_at_20(rate):
    if rate == 20:
        os._exit(1)
    return QUEUE.replace(arrival_rate=rate)


@forks
def test_finished_points_outlive_the_callers_pool(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        options = {"executor": pool, "output": tmp_path / "grid.csv"}
        table = sq.sweep(crash_at_20, {"rate": range(30)}, **options)
        with pytest.raises(sq.ModelError, match="take no work: BrokenProcessPool"):
            sq.sweep(crash_at_20, {"rate": range(30)}, **options)
    solved = table[table["failure"] == ""]
    assert 10 < len(solved) <= 20
    np.testing.assert_allclose(solved["mean"], solved["rate"])
    np.testing.assert_allclose(pd.read_csv(options["output"])["mean"], solved["mean"])
    assert table.drop(solved.index)["failure"].str.contains("BrokenProcessPool").all()
    assert table.drop(solved.index)["mean"].isna().all()


class ClosingExecutor(Executor):
    """Solves two batches, and closes on the third as a pool does, or else as a Dask client does."""

    def __init__(self, cancels):
        self._client, self._cancels, self._taken = SimpleNamespace(status="running"), cancels, 0

    def submit(self, function, *arguments):
        future, self._taken = Future(), self._taken + 1
        if self._taken <= 2:
            future.set_result(function(*arguments))
        elif self._taken > 3:
            raise RuntimeError("it is closed")
        elif self._cancels:
            future.cancel()
        else:
            self._client.status = "closed"
        return future


@pytest.mark.parametrize("cancels", [True, False])
def test_a_closed_executor_is_not_waited_for_and_the_sweep_resumes(tmp_path, cancels):
    path = tmp_path / "grid.csv"
    table = sq.sweep(QUEUE, GRID, executor=ClosingExecutor(cancels), output=path)
    np.testing.assert_allclose(table["mean"], MEANS[:2] + [np.nan] * 4)
    assert table["failure"].tolist() == [""] * 2 + ["RuntimeError: it is closed"] * 4
    np.testing.assert_allclose(sq.sweep(QUEUE, GRID, output=path, workers=1)["mean"], MEANS)


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def queue_of_blas_threads(_):
    return QUEUE.replace(arrival_rate=max(blas_threads()))


@forks
@pytest.mark.skipif(not blas_threads(), reason="this BLAS has no setting of threads")
def test_workers_use_one_blas_thread_and_leave_the_callers_as_they_were():
    fork = multiprocessing.get_context("fork")
    with (
        threadpool_limits(2),
        ThreadPoolExecutor(3) as threads,
        ProcessPoolExecutor(1, fork) as pool,
    ):
        before = blas_threads(), dict(os.environ)
        for where in ({"workers": 1}, {"workers": 2}, {"executor": pool}, {"executor": threads}):
            table = sq.sweep(queue_of_blas_threads, {"_": range(8)}, **where)
            np.testing.assert_allclose(table["mean"], 1)
            assert (blas_threads(), dict(os.environ)) == before
        assert pool.submit(blas_threads).result() == before[0]


STUCK = """
import os, signal, sys, time
import semiq as sq
from semiq._cli import main

def stuck(*_, **__):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(600)

sq.InfiniteServerQueue.occupancy = stuck
"""
COMMAND = "main('sweep queue.toml --vary speed=1,2 --workers 2 -o out.csv'.split())"
CALL = "sq.sweep(sq.load('queue.toml'), {'speed': [1, 2]}, workers=2)"


@forks
@pytest.mark.parametrize(
    ("code", "name", "status"),
    [(COMMAND, "SIGTERM", 143), (COMMAND, "SIGKILL", -9), (CALL, "SIGTERM", -15)],
    ids=["command", "killed", "library"],
)
def test_workers_end_with_the_sweep(tmp_path, code, name, status):
    QUEUE.save(tmp_path / "queue.toml")
    with subprocess.Popen(
        [sys.executable, "-c", STUCK + code], cwd=tmp_path, stdout=subprocess.PIPE
    ) as sweep:
        workers = [int(sweep.stdout.readline()) for _ in range(2)]
        sweep.send_signal(getattr(signal, name))
        try:
            sweep.communicate(timeout=60)  # the pipe stays open while any worker lives
        except subprocess.TimeoutExpired:
            for worker in workers:
                os.kill(worker, signal.SIGKILL)
            raise
    assert sweep.returncode == status


def test_the_warning_filters_are_never_swapped(monkeypatch):
    """Even a swap that is undone can lose the filter that another thread sets meanwhile."""
    with monkeypatch.context() as patch:
        for name in ("catch_warnings", "filterwarnings", "simplefilter"):
            patch.setattr(warnings, name, lambda *_, **__: pytest.fail("filters were touched"))
        table = sq.sweep(QUEUE, GRID, workers=2)
    np.testing.assert_allclose(table["mean"], MEANS)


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


@pytest.mark.slow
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


def test_the_command_fails_if_its_cluster_is_lost(tmp_path, monkeypatch, capsys):
    client = SimpleNamespace(get_executor=lambda pure: ClosingExecutor(False), nthreads=dict)
    monkeypatch.setattr("semiq._cli._sweep._connect", lambda _: nullcontext(client))
    assert command(tmp_path, "--vary", "speed=1:6:6", "--scheduler", "127.0.0.1:1") == 1
    assert "2 of 6 points" in capsys.readouterr().out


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
@pytest.mark.slow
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
