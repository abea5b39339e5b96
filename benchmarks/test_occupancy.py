"""Occupancy and the chain product, beside their twins and what a skilled SciPy user would write."""

import math
import random
import subprocess
import sys
from functools import cache
from itertools import starmap

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, linalg, special

import semiq as sq

SIDES = ["native", "numpy", "baseline"]
ROUNDS = 3  # for every side, as the least of more runs would be less
UNIT = sq.Exponential(rate=1)


def generator(states):
    rates = np.random.default_rng(0).uniform(0.2, 1, (states, states)) / states
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=1))


def stationary(rates):
    return np.linalg.solve(np.vstack([rates.T[:-1], np.ones(len(rates))]), np.eye(len(rates))[-1])


def markov_queue(rates, arrivals, service):
    return sq.InfiniteServerQueue(sq.Environment.from_generator(rates), arrivals, service)


def exponential(load):
    """The whole pmf with three states. The baseline is a banded solve of the truncated chain."""
    rates, arrivals = generator(3), load * np.array([0.125, 0.375, 1])
    levels = np.arange(int(load + 9 * load**0.5))

    def banded():
        up, down = np.tile(arrivals, len(levels)), np.repeat(levels, 3)
        up[-3:] = 0
        band = np.zeros((7, len(up)))
        for j, i in np.ndindex(3, 3):
            band[3 + i - j, j::3] = rates[j, i]
        band[3] -= up + down
        band[6], band[0] = up, down
        pinned = 3 * int(arrivals[1]) + 1
        for j in range(pinned - 3, pinned + 4):
            band[3 + pinned - j, j] = j == pinned
        pmf = linalg.solve_banded((3, 3), band, np.arange(len(up)) == pinned).reshape(-1, 3).sum(1)
        return pmf / pmf.sum()

    return banded, lambda: markov_queue(rates, arrivals, UNIT).occupancy().pmf(levels), 1e-8


def lognormal(sigma=0.8, size=1100):
    """The whole pmf. The baseline is one vectorised DOP853 run on the unit circle."""
    rates, arrivals = generator(3), np.array([100.0, 300, 800])

    def ode():
        loss = np.outer(arrivals, 1 - np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size))

        def slope(age, h):
            h = h.reshape(loss.shape)
            present = special.ndtr(-np.log(age + 1e-300) / sigma - sigma / 2)
            return (rates @ h - present * loss * h).ravel()

        ones = np.ones(loss.size, complex)
        h = integrate.solve_ivp(slope, (0, 200), ones, "DOP853", [200], rtol=1e-8, atol=1e-9).y
        return np.fft.irfft(stationary(rates) @ h.reshape(loss.shape), size)

    def ours():
        service = sq.LogNormal(mu=-(sigma**2) / 2, sigma=sigma)
        return markov_queue(rates, arrivals, service).occupancy().pmf(np.arange(size))

    return ode, ours, 2e-8


def weekly_cycle(slots=168, size=128, sigma=0.8):
    """The hours of a week with three hidden regimes. The baseline works on the chain's blocks."""
    rng, mu = np.random.default_rng(0), np.log(0.3) - sigma**2 / 2
    moves = rng.dirichlet(np.ones(3), 3) / 4 + 0.75 * np.eye(3)
    arrivals = np.outer(45 + 40 * np.sin(np.arange(slots) * np.pi / 12), [0.7, 1, 1.4])

    def beyond(age):
        score = (mu - np.log(age)) / sigma
        return 0.3 * special.ndtr(score + sigma) - age * special.ndtr(score)

    def blocks():
        law, total = stationary(moves - np.eye(3)), 0
        theta = 1 - np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
        back = moves.T * law / law[:, None]
        for root, weight in zip(*special.roots_sh_legendre(20), strict=True):
            g, works = 1, -np.diff(beyond(root**2 + np.arange(40)), prepend=0.3)
            for k in range(39, -1, -1):
                g = np.exp(-works[k] * arrivals[..., None] * theta) * g
                g = np.roll(back @ g, 1, axis=0) if k else g
            total = total + 2 * root * weight * (law @ g.mean(axis=0))
        return np.fft.irfft(total, size)

    def ours():
        env = sq.Environment(np.kron(np.roll(np.eye(slots), 1, axis=1), moves), sq.Deterministic(1))
        queue = sq.InfiniteServerQueue(env, arrivals.ravel(), sq.LogNormal(mu=mu, sigma=sigma))
        return queue.occupancy().pmf(np.arange(size))

    return blocks, ours, 2e-8


def telegraph(models=200):
    """Small on-off models, as in a search. The baseline is a Gauss rule over the beta law."""
    parameters = np.random.default_rng(0).uniform([0.3, 0.5, 20], [3, 8, 60], (models, 3))
    n = np.arange(100)

    def quadrature(on, off, rate):
        x, weights = special.roots_jacobi(24, off - 1, on - 1)
        means = rate * (1 + x[:, None]) / 2
        return weights @ np.exp(n * np.log(means) - means - special.gammaln(n + 1)) / weights.sum()

    def ours(on, off, rate):
        return markov_queue([[-on, on], [off, -off]], [0, rate], UNIT).occupancy().pmf(n)

    return lambda: [*starmap(quadrature, parameters)], lambda: [*starmap(ours, parameters)], 1e-8


def factorial_moments(order=200):
    """Gamma sojourns. The baseline is the published recursion, with the digits that it needs."""
    chain = np.array([[0.25, 0.5, 0.25], [0, 0.25, 0.75], [1, 0, 0]])
    means, arrivals = [2.9, 1.8, 1.1], [1.1, 6.7, 7.4]

    @mp.workdps(130)
    def recursion():
        tables = []
        for mean in means:
            rows = [[(1 + k * mp.mpf(mean) / 2.5) ** -2.5 for k in range(order + 1)]]
            while len(rows[-1]) > 1:
                rows.append([rows[-1][k] - rows[-1][k + 1] for k in range(len(rows[-1]) - 1)])
            tables.append(rows)
        powers = [[mp.mpf(rate) ** k for k in range(order + 1)] for rate in arrivals]
        into, z = mp.matrix(chain.T), [mp.matrix(stationary(chain - np.eye(3)))]
        for n in range(1, order + 1):
            known = [
                mp.fsum(
                    math.comb(n, k) * powers[i][n - k] * tables[i][n - k][k] * z[k][i]
                    for k in range(n)
                )
                for i in range(3)
            ]
            left = mp.eye(3) - into * mp.diag([table[0][n] for table in tables])
            z.append(mp.lu_solve(left, into * mp.matrix(known)))
        return [float(mp.log(sum(row))) for row in z[1:]]

    def ours():
        env = sq.Environment(chain, [sq.Gamma(shape=2.5, mean=mean) for mean in means])
        busy = sq.InfiniteServerQueue(env, arrivals, UNIT).occupancy(at="transition")
        return busy.log_factorial_moment(np.arange(1, order + 1))

    return recursion, ours, 1e-8


def chain_product(count, size):
    """The baseline is a tree of batched matmul calls."""
    steps = np.random.default_rng(0).dirichlet(np.ones(size), (count, size))
    matrices = steps / count + (1 - 1 / count) * np.eye(size)

    def tree():
        level = matrices
        while len(level) > 1:
            level = level[::2] @ level[1::2]
        return level[0]

    return tree, lambda: sq.kernels.chain_product(matrices), 1e-9


TWO_STATES, ARRIVALS, SERVICE = generator(2), np.array([10.0, 30]), sq.LogNormal(mu=0, sigma=0.8)
MEAN = stationary(TWO_STATES) @ ARRIVALS * SERVICE.mean()


def simulate(customers):
    return markov_queue(TWO_STATES, ARRIVALS, SERVICE).simulate(customers, seed=1).mean()


def simulation(customers=10_000_000):
    """The mean over its exact value. The baseline is vectorised NumPy, counted on a time grid."""

    def vectorised():
        rng, leave = np.random.default_rng(0), -np.diag(TWO_STATES)
        jumps = 2 * int(customers / (ARRIVALS / leave).sum())
        stays = rng.exponential(np.resize(1 / leave, jumps))
        counts = rng.poisson(np.resize(ARRIVALS, jumps) * stays)
        start = np.repeat(stays.cumsum(), counts) - np.repeat(stays, counts) * rng.random(
            counts.sum()
        )
        end, ticks = start + rng.lognormal(0, 0.8, len(start)), int(stays.sum())
        came, went = (np.bincount(t.astype(int), minlength=ticks)[:ticks] for t in (start, end))
        return (came - went).cumsum().mean() / MEAN

    return vectorised, lambda: simulate(customers) / MEAN, 0.02


JOBS = {
    "exponential service, load 800": lambda: exponential(800),
    "exponential service, load 80,000": lambda: exponential(80_000),
    "lognormal service, load 800": lognormal,
    "a weekly cycle": weekly_cycle,
    "200 on-off models": telegraph,
    "factorial moments to order 200": factorial_moments,
    "chain product, 4 by 4": lambda: chain_product(2**19, 4),
    "chain product, 32 by 32": lambda: chain_product(2**12, 32),
    "ten million simulated customers": simulation,
}


@cache
def prepared(name):
    baseline, ours, tolerance = JOBS[name]()
    return baseline, ours, tolerance, {"baseline": ours(), "ours": baseline()}


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("name", JOBS)
def test_beside_scipy(benchmark, name, side):
    benchmark.group = f"occupancy: {name}"
    baseline, ours, tolerance, others = prepared(name)
    with sq.backend("numpy" if side == "numpy" else "native"):
        answer = benchmark.pedantic(baseline if side == "baseline" else ours, rounds=ROUNDS)
    expected = others["baseline" if side == "baseline" else "ours"]
    np.testing.assert_allclose(answer, expected, rtol=0, atol=tolerance)


def by_simpy(customers):
    simpy = pytest.importorskip("simpy")
    clock, rng, present, area = simpy.Environment(), random.Random(1), [0, 0.0], [0.0]

    def change(step):
        area[0] += present[0] * (clock.now - present[1])
        present[:] = present[0] + step, clock.now

    def customer():
        change(1)
        yield clock.timeout(rng.lognormvariate(0, 0.8))
        change(-1)

    def source():
        state, left = 0, customers
        while left:
            leave, rate = -float(TWO_STATES[state, state]), float(ARRIVALS[state])
            while True:
                yield clock.timeout(rng.expovariate(leave + rate))
                if rng.random() * (leave + rate) < leave or not left:
                    break
                clock.process(customer())
                left -= 1
            state = 1 - state

    clock.process(source())
    clock.run()
    return area[0] / clock.now


def by_ciw(customers):
    ciw = pytest.importorskip("ciw")

    class Modulated(ciw.dists.Distribution):
        state = 0

        def sample(self, t=None, ind=None):
            gap = 0.0
            while True:
                leave, rate = -TWO_STATES[self.state, self.state], ARRIVALS[self.state]
                gap += random.expovariate(leave + rate)
                if random.random() * (leave + rate) >= leave:
                    return float(gap)
                self.state = 1 - self.state

    ciw.seed(1)
    network = ciw.create_network(
        arrival_distributions=[Modulated()],
        service_distributions=[ciw.dists.Lognormal(0, 0.8)],
        number_of_servers=[math.inf],
    )
    run = ciw.Simulation(network)
    run.simulate_until_max_customers(customers)
    return sum(record.service_time for record in run.get_all_records()) / run.current_time


@pytest.mark.parametrize("side", ["native", "SimPy", "Ciw"])
def test_beside_simulators(benchmark, side):
    benchmark.group = "occupancy: 500,000 simulated customers"
    run = {"native": simulate, "SimPy": by_simpy, "Ciw": by_ciw}[side]
    mean = benchmark.pedantic(run, [500_000], rounds=1)
    assert mean == pytest.approx(MEAN, rel=0.03)


def by_line(cutoff):
    line = pytest.importorskip("line_solver")
    network = line.Network("occupancy")
    source, delay, sink = (
        line.Source(network, "in"),
        line.Delay(network, "servers"),
        line.Sink(network, "out"),
    )
    customers = line.OpenClass(network, "customers")
    source.setArrival(customers, line.MAP(TWO_STATES - np.diag(ARRIVALS), np.diag(ARRIVALS)))
    delay.setService(customers, line.Exp(1))
    network.link(line.Network.serialRouting(source, delay, sink))
    return float(line.SolverCTMC(network, cutoff=cutoff, verbose=False).getAvgQLen()[1, 0])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("side", ["native", "LINE"])
def test_beside_a_chain_solver(benchmark, side):
    benchmark.group = "occupancy: two states, load 30"

    def ours():
        busy = markov_queue(TWO_STATES, ARRIVALS, UNIT).occupancy()
        return busy.sf(np.arange(80)).sum()

    mean = benchmark.pedantic(ours if side == "native" else lambda: by_line(70), rounds=ROUNDS)
    assert mean == pytest.approx(stationary(TWO_STATES) @ ARRIVALS, rel=1e-7)


GROWTH = {
    "load, exponential service": ("sq.Exponential(mean=2)", "unit", 3, [1e3, 1e4, 1e5, 1e6], None),
    "load, gamma sojourns": ("sq.Gamma(2.5, mean=2)", "unit", 3, [1e3, 1e4, 1e5], None),
    "load, lognormal service": ("sq.Exponential(mean=2)", "smooth", 3, [1e3, 1e4, 1e5], None),
    "load, both": ("sq.Gamma(2.5, mean=2)", "smooth", 3, [1e2, 1e3, 1e4, 1e5], None),
    "states, exponential service": ("sq.Exponential(mean=2)", "unit", [10, 30, 100], 1e2, None),
    "states, lognormal service": ("sq.Exponential(mean=2)", "smooth", [10, 30, 100], 1e2, None),
    "order of moments": ("sq.Gamma(2.5, mean=2)", "unit", 3, 8, [100, 1000, 10_000]),
}
MEASURE = """
import time, warnings, numpy as np, semiq as sq
unit, smooth = sq.Exponential(rate=1), sq.LogNormal(mean=1, cv=1)
env = sq.Environment(np.full(({states}, {states}), 1 / {states}), {sojourn})
busy = sq.InfiniteServerQueue(env, np.linspace(0.125, 1, {states}) * {load}, {service}).occupancy()
began = time.perf_counter()
if {order}:
    mean = np.exp(busy.log_factorial_moment([1, {order}])[0])
else:
    mean = busy.sf(np.arange(2 * {load} + 50)).sum()
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print(mean, time.perf_counter() - began, int(peak) / 1000)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")
@pytest.mark.parametrize(
    ("name", "states", "load", "order"),
    [(name, *sizes) for name, job in GROWTH.items() for sizes in np.broadcast(*job[2:])],
)
def test_growth(benchmark, name, states, load, order):
    benchmark.group = f"occupancy: growth with {name}"
    sojourn, service = GROWTH[name][:2]
    code = MEASURE.format(sojourn=sojourn, service=service, states=states, load=load, order=order)
    printed = benchmark.pedantic(subprocess.check_output, [[sys.executable, "-c", code]])
    mean, seconds, megabytes = map(float, printed.split())
    benchmark.extra_info.update(seconds=seconds, megabytes=megabytes)
    assert mean == pytest.approx(0.5625 * load, rel=1e-6)
    assert megabytes < 500
