"""Backends, threads, forks, interruption and limits. Some need a process of their own."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import semiq as sq
from occupancy_models import COUNTS, ERLANG, RATES
from semiq.kernels import _backend

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's process controls")
compiled = pytest.mark.skipif(_backend._native is None, reason="semiq has no compiled kernels")
PRELUDE = """
import numpy as np, semiq as sq
unit = sq.Exponential(rate=1)
swap = sq.Environment([[0, 1], [1, 0]], unit)
queue = sq.InfiniteServerQueue(swap, [1, 5], unit)
"""


def run(code, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SEMIQ_")} | variables
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_import_and_solving_stay_light():
    heavy = "{'pandas', 'matplotlib', 'scipy.stats', 'distributed', 'semiq.logs', 'semiq._sweep'}"
    code = f"{PRELUDE}queue.occupancy().ppf(0.9)\nimport sys; print({heavy} & sys.modules.keys())"
    assert run(code) == "set()\n"


def test_what_is_loaded_later_is_found_as_before():
    code = "import semiq; print(semiq.logs.fit is semiq.fit, set(semiq.__all__) <= set(dir(semiq)))"
    assert run(f"{code}\nfrom semiq import *\nprint(sweep.__name__)") == "True True\nsweep\n"
    with pytest.raises(AttributeError, match="no attribute 'fitted'"):
        _ = sq.fitted


@compiled
@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SEMIQ_BACKEND": "numpy"}, "backend: numpy"),
        ({"SEMIQ_CPU": "baseline", "SEMIQ_THREADS": "1"}, "kernels: baseline\nthreads: 1"),
    ],
)
def test_variables_choose_what_runs(variables, expected):
    printed = run(f"{PRELUDE}sq.show_config(); print(queue.occupancy().ppf(0.5))", **variables)
    assert expected in printed
    assert printed.endswith("3.0\n")


def test_without_compiled_kernels_the_twins_run_and_say_so():
    hide = "import sys; sys.modules['semiq.kernels._native'] = None"
    printed = run(f"{hide}{PRELUDE}sq.show_config(); print(queue.occupancy().ppf(0.5))")
    assert "backend: numpy\ncompiled kernels: none; semiq was installed without a C++" in printed
    assert printed.endswith("3.0\n")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"matplotlib.*'plot' extra"):
        sq.InfiniteServerQueue(ERLANG, 1, sq.Deterministic(1)).occupancy().plot()
    with pytest.raises(sq.ModelError, match="did you mean 'numpy'"), sq.backend("numpi"):
        pass


@on_linux
def test_threads_respect_the_cpus_allowed():
    pin = "import os; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})"
    assert run(f"{pin}{PRELUDE}sq.set_threads(8); print(sq.get_threads())") == "1\n"


def solve(scale):
    return (
        sq.InfiniteServerQueue(ERLANG, scale * RATES, sq.LogNormal(mean=1, cv=1))
        .occupancy()
        .cdf(COUNTS)
    )


def test_calls_from_several_threads_give_the_same_answers():
    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(solve, [1, 2, 3, 4] * 2))
    np.testing.assert_array_equal(together, [solve(scale) for scale in (1, 2, 3, 4)] * 2)


@on_linux
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_kernels_run_after_a_fork():
    expected = solve(30)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(solve, [30]).get(60), expected)


@on_linux
@compiled
@pytest.mark.parametrize(
    "call",
    [
        "queue.simulate(1e11)",
        "sq.kernels.product_integral(lambda t: np.full((len(t), 1, 1), 1e10j), 0, 1)",
    ],
)
def test_ctrl_c_stops_a_call_that_would_take_hours(call):
    code = f"""{PRELUDE}
import os, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    {call}
except KeyboardInterrupt:
    print(queue.occupancy().ppf(0.5))
"""
    assert run(code) == "3.0\n"


@on_linux
@pytest.mark.skipif("libasan" in os.environ.get("LD_PRELOAD", ""), reason="it reserves terabytes")
def test_refusals_come_before_the_allocation(tmp_path):
    with open(tmp_path / "huge.toml", "wb") as file:
        file.truncate(2**31)
    code = f"""{PRELUDE}
import resource
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))
lattice = sq.Environment([[1]], sq.Deterministic(1))
for call in [
    lambda: sq.Environment(np.broadcast_to(1e-5, (10**5, 10**5)), unit),
    lambda: queue.replace(arrival_rate=[1, 1e12]).occupancy().ppf(0.5),
    lambda: queue.replace(arrival_rate=[1, 1e12], service=sq.Uniform(0, 1)).occupancy().cdf(5),
    lambda: queue.replace(arrival_rate=1e12).occupancy().cdf(5),
    lambda: queue.replace(arrival_rate=1e12).simulate(10),
    lambda: queue.occupancy().factorial_moment(10**9),
    lambda: queue.simulate(1e15),
    lambda: sq.ResequencingQueue(swap, unit).simulate(1e11),
    lambda: sq.ResequencingQueue(swap, unit).sojourn_bounds(step=1e-9)[0].mean(),
    lambda: sq.ResequencingQueue(lattice, sq.Deterministic(1e10)).sojourn(method="lattice").cdf(1),
    lambda: sq.ClaimsProcess(swap, delay=unit).simulate(1e15),
    lambda: sq.ClaimsProcess(swap, delay=sq.Exponential(mean=1e12)).outstanding().pmf(1),
    lambda: sq.AutoregressiveQueue([[1]], unit, unit, retention=0.5).simulate(1e11),
    lambda: sq.erlang_mixture(unit, 10**9),
    lambda: sq.load({str(tmp_path / "huge.toml")!r}),
]:
    try:
        call()
        print("no refusal")
    except (sq.ModelError, MemoryError, AttributeError) as error:
        print(type(error).__name__)
"""
    assert run(code).split("\n")[:-1] == ["ModelError"] * 15
