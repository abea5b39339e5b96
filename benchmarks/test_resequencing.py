"""Resequencing: the native kernels beside their twins and beside hand-written SciPy."""

import json
import subprocess
import sys
import time
from functools import cache

import numpy as np
import pytest
from scipy import integrate, special

import semiq as sq

SIDES = ["native", "numpy", "baseline"]


def stationary(generator):
    size = len(generator)
    return np.linalg.solve(np.vstack([generator.T[:-1], np.ones(size)]), np.eye(size)[-1])


@cache
def markov_arrivals(states=8):
    """The cdf at 1000 points with lognormal service. The baseline is DOP853."""
    rng = np.random.default_rng(0)
    jumps = 40 * rng.uniform(0.2, 1, (states, states)) / states * (1 - np.eye(states))
    leave, mu, t = jumps.sum(axis=1), rng.uniform(-1, 0.5, states), np.linspace(0.02, 20, 1000)
    generator = jumps - np.diag(leave)

    def done(u):
        return special.ndtr((np.log(u) - mu) / 0.6)

    def baseline():
        law = stationary(generator)
        solved = integrate.solve_ivp(
            lambda u, r: r * leave - (r * done(u)) @ jumps,
            (100, t[0]),
            law,
            "DOP853",
            t[::-1],
            rtol=1e-10,
            atol=1e-11,
        )
        return (solved.y.T[::-1] * done(t[:, None])) @ leave / (law @ leave)

    def ours():
        service = [sq.LogNormal(mu=m, sigma=0.6) for m in mu]
        environment = sq.Environment.from_generator(generator)
        return sq.ResequencingQueue(environment, service).sojourn().cdf(t)

    return baseline, ours


def lattice_laws(points, states=4):
    """Laws with `points` atoms each. The baseline is recursion (5.2), by dot products."""
    rng = np.random.default_rng(0)
    chain, t = rng.dirichlet(np.ones(states), states), np.arange(1, points + 1)
    a, b = (np.exp(-t / (points * rng.uniform(low, 2 * low, (states, 1)))) for low in (0.05, 0.1))
    a, b = a / a.sum(axis=1, keepdims=True), b / b.sum(axis=1, keepdims=True)
    law = stationary(chain - np.eye(states))
    back = chain.T * law / law[:, None]

    def baseline(last=points):
        """The cdf at the `last` greatest times."""
        done, tail = b.cumsum(axis=1), np.zeros((states, points + 1))
        for u in range(points - 1, points - last, -1):
            held = np.array([a[i, : points - u] @ tail[i, u + 1 :] for i in range(states)])
            tail[:, u] = 1 - back @ (done[:, u - 1] * (1 - held))
        return 1 - law @ tail[:, -last:]

    def ours():
        gaps, service = ([sq.Discrete(t, row) for row in rows] for rows in (a, b))
        return sq.ResequencingQueue(sq.Environment(chain, gaps), service).sojourn().cdf(t)

    return baseline, ours


def timed(benchmark, side, function):
    with sq.backend("numpy" if side == "numpy" else "native"):
        return benchmark.pedantic(function, rounds=3)


@pytest.mark.benchmark(group="resequencing: product integral")
@pytest.mark.parametrize("side", SIDES)
def test_product_integral(benchmark, side):
    baseline, ours = markov_arrivals()
    answer = timed(benchmark, side, baseline if side == "baseline" else ours)
    np.testing.assert_allclose(answer, (ours if side == "baseline" else baseline)(), atol=5e-8)


@pytest.mark.benchmark(group="resequencing: lattice of 50,000 points")
@pytest.mark.parametrize("side", SIDES)
def test_lattice_recursion(benchmark, side):
    baseline, ours = lattice_laws(50_000)
    answer = timed(benchmark, side, baseline if side == "baseline" else ours)
    expected = ours() if side == "baseline" else baseline(10_000)
    np.testing.assert_allclose(answer[-len(expected) :], expected, rtol=0, atol=1e-11)


def markovian_queue(load):
    environment = sq.Environment([[1]], sq.Exponential(rate=load))
    return sq.ResequencingQueue(environment, sq.Exponential(rate=1))


@pytest.mark.parametrize("side", SIDES[:2])
@pytest.mark.parametrize(("method", "load"), [("series", 3), ("collocation", 100)])
def test_delay_by_other_methods(benchmark, side, method, load):
    benchmark.group, x = f"resequencing: delay by {method}", np.linspace(0, 10, 200)
    answer = timed(
        benchmark, side, lambda: markovian_queue(load).resequencing_delay(method=method).cdf(x)
    )
    np.testing.assert_allclose(answer, special.exprel(-load * np.exp(-x)), atol=1e-8)


@pytest.mark.benchmark(group="resequencing: a million simulated customers")
@pytest.mark.parametrize("side", SIDES[:2])
def test_simulation(benchmark, side):
    queue = markovian_queue(10)
    simulated = timed(benchmark, side, lambda: queue.simulate(10**6, seed=1))
    assert abs(simulated.mean() - queue.sojourn().mean()) < 4 * simulated.mean_error


def measure(points):
    """Seconds of CPU, the process's peak bytes, and how many of those the model added."""
    import resource

    def peak():
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit

    idle, (baseline, ours) = peak(), lattice_laws(points)
    began = time.process_time()
    answer = ours()
    figures = {"seconds": time.process_time() - began, "peak": peak(), "added": peak() - idle}
    np.testing.assert_allclose(answer[-2000:], baseline(2000), rtol=0, atol=1e-11)
    return figures


@pytest.mark.skipif(sys.platform == "win32", reason="peak memory is read from getrusage")
@pytest.mark.benchmark(group="resequencing: growth from 100,000 to a million points")
def test_growth_with_the_lattice(benchmark):
    def in_new_process(points):
        # A process starts with the peak memory of its parent, so a small one stands between them.
        relay = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))"
        command = [sys.executable, "-c", relay, sys.executable, __file__, str(points)]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)

    small, large = in_new_process(10**5), benchmark.pedantic(in_new_process, (10**6,))
    benchmark.extra_info.update(small=small, large=large)
    assert large["seconds"] <= 20 * small["seconds"]
    assert large["added"] <= 10 * small["added"]
    assert large["peak"] <= 10**9


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]))))
