"""Workload: the native kernels beside their twins, beside BuTools, and beside SimPy."""

import random
import subprocess
import sys
import time
from functools import cache

import numpy as np
import pytest

import semiq as sq

BACKENDS = ["native", "numpy"]


def many_states(states, retention, service=lambda mean: sq.Exponential(mean=mean)):
    rng = np.random.default_rng(0)
    chain, (work, gaps) = rng.dirichlet(np.ones(states), states), rng.uniform(0.2, 0.6, (2, states))
    laws = [service(mean) for mean in work.tolist()]
    return sq.AutoregressiveQueue(chain, laws, [sq.Exponential(mean=g) for g in gaps], retention)


def mean_and_cdf(queue, method=None):
    result = queue.workload(method=method)
    mean = result.mean()
    return np.append(mean, result.cdf(np.linspace(0, 5 * mean, 100)))


@cache
def by_direct_method(retention):
    with sq.backend("native"):
        return mean_and_cdf(many_states(10, retention), "direct")


def least_time(job, repeats):
    times = []
    for _ in range(repeats):
        began = time.process_time()
        job()
        times.append(time.process_time() - began)
    return min(times)


@pytest.mark.parametrize("retention", [0.3, 0.7, 0.9, 0.99])
@pytest.mark.parametrize("side", BACKENDS)
def test_ten_states(benchmark, side, retention):
    """The mean and the cdf at 100 points, building the model included."""
    benchmark.group = f"workload: 10 states, retention {retention}"
    with sq.backend(side):
        answer = benchmark(lambda: mean_and_cdf(many_states(10, retention)))
    assert answer == pytest.approx(by_direct_method(retention), abs=2e-8)


@pytest.mark.parametrize("side", BACKENDS)
def test_ten_states_by_the_direct_method(benchmark, side):
    benchmark.group = "workload: 10 states, lognormal service"
    queue = many_states(10, 0.9, lambda mean: sq.LogNormal(mean=mean, cv=1))
    with sq.backend(side):
        answer = benchmark.pedantic(mean_and_cdf, [queue], rounds=3)
    assert answer[0] == pytest.approx(queue.workload(method="transform").mean(), rel=1e-7)


@pytest.mark.parametrize("side", BACKENDS)
def test_empirical_service(benchmark, side):
    """At retention 0 the tail is a plain sum over the samples."""
    benchmark.group = "workload: 20,000 measured service times"
    samples, x = np.random.default_rng(0).exponential(0.2, 20_000), np.linspace(0, 2, 200)
    queue = sq.AutoregressiveQueue([[1]], sq.Empirical(samples), sq.Exponential(rate=2), 0)
    with sq.backend(side):
        answer = benchmark.pedantic(lambda: queue.workload().cdf(x), rounds=3)
    assert answer == pytest.approx(
        np.exp(-2 * np.maximum(samples - x[:, None], 0)).mean(1), abs=1e-8
    )


@pytest.mark.parametrize("states", [10, 20, 40, 80, 160])
def test_growth_with_the_states(benchmark, states):
    benchmark.group = "workload: growth with the states"
    answer = benchmark(lambda: mean_and_cdf(many_states(states, 0.5)))
    sample = many_states(states, 0.5).simulate(10**6, seed=1)
    assert answer[0] == pytest.approx(sample.mean(), abs=5 * sample.mean_error)


def test_time_grows_no_faster_than_the_cube():
    small, large = (least_time(lambda n=n: mean_and_cdf(many_states(n, 0.5)), 3) for n in (20, 160))
    assert large / small <= 8**3


def test_kernels_are_ten_times_their_twins():
    times = {}
    for side in BACKENDS:
        with sq.backend(side):
            times[side] = least_time(lambda: mean_and_cdf(many_states(10, 0.9)), 10)
    assert times["numpy"] >= 10 * times["native"]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")
def test_ten_states_fit_in_500_megabytes():
    script = (
        f"import runpy; job = runpy.run_path({__file__!r})\n"
        "for retention in (0.3, 0.999): job['mean_and_cdf'](job['many_states'](10, retention))\n"
        "job['by_direct_method'](0.999)\n"
        "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    )
    kilobytes = int(subprocess.check_output([sys.executable, "-c", script]))
    assert kilobytes <= 500_000


def alternating_queue():
    service, gaps = ([sq.Exponential(rate=rate) for rate in rates] for rates in ((4, 10), (2, 8)))
    return sq.AutoregressiveQueue([[0, 1], [1, 0]], service, gaps, retention=1)


@pytest.mark.parametrize("side", ["semiq", "BuTools"])
@pytest.mark.filterwarnings("ignore")  # the peer uses numpy.matrix
def test_retention_one(benchmark, side):
    """The mean wait of the ordinary queue with two alternating states."""
    benchmark.group = "workload: retention 1"
    if side == "semiq":
        wait = benchmark.pedantic(lambda: alternating_queue().workload().mean(), rounds=20)
    else:
        peer = pytest.importorskip("line_solver.lib.thirdparty.butools.queues.mtfcfs")
        arrivals = [
            np.matrix(d, float) for d in ([[-2, 0], [0, -8]], [[0, 2], [0, 0]], [[0, 0], [8, 0]])
        ]
        entries, phases = [np.matrix([[1.0]])] * 2, [np.matrix([[-4.0]]), np.matrix([[-10.0]])]
        sojourns = benchmark.pedantic(
            peer.MMAPPH1FCFS, (arrivals, entries, phases, "stMoms", 1), rounds=20
        )
        wait = np.mean(sojourns) - (1 / 4 + 1 / 10) / 2
    assert wait == pytest.approx(0.325, rel=1e-10)


def by_simpy(simpy, customers):
    clock, rng, waits = simpy.Environment(), random.Random(1), []
    server = simpy.Resource(clock)

    def customer(work):
        arrived = clock.now
        with server.request() as turn:
            yield turn
            waits.append(clock.now - arrived)
            yield clock.timeout(work)

    def source():
        for n in range(customers):
            yield clock.timeout(rng.expovariate((2, 8)[n % 2]))
            clock.process(customer(rng.expovariate((4, 10)[n % 2])))

    clock.process(source())
    clock.run()
    return np.mean(waits)


@pytest.mark.parametrize("side", [*BACKENDS, "SimPy"])
def test_simulation(benchmark, side):
    benchmark.group = "workload: 200,000 simulated customers"
    if side == "SimPy":
        wait = benchmark.pedantic(by_simpy, [pytest.importorskip("simpy"), 200_000], rounds=2)
    else:
        with sq.backend(side):
            wait = benchmark.pedantic(
                lambda: alternating_queue().simulate(200_000, seed=1).mean(), rounds=2
            )
    assert wait == pytest.approx(0.325, rel=0.04)
