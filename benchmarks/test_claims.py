"""Claims: the solvers beside their twins, hand-written SciPy and the simulator."""

import time
import tracemalloc
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy import integrate, special

import semiq as sq

STATES, LINES, RATE, HORIZON, DISCOUNT = 50, 5, 10.0, 5.0, 0.1
_rng = np.random.default_rng(0)
CHAIN, SIZE = _rng.dirichlet(np.ones(STATES), STATES), _rng.integers(0, 5, (STATES, LINES))
SHAPE, MEAN = np.linspace(1, 3, LINES), _rng.uniform(0.5, 2, LINES)


def cpu_seconds(function, repeats=3):
    """The best time, and the answer."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        answer = function()
        times.append(time.process_time() - began)
    return min(times), answer


def our_moments(order):
    delay = [sq.Gamma(shape, mean=mean) for shape, mean in zip(SHAPE, MEAN, strict=True)]
    environment = sq.Environment(CHAIN, sq.Exponential(rate=RATE))
    model = sq.ClaimsProcess(environment, SIZE, delay, discount=DISCOUNT)
    return np.array(list(model.moment_matrices(order, HORIZON).values()))


def scipy_moments(order, rtol):
    """All the matrices in one DOP853 run, with two batched matrix products an evaluation."""
    lines = [c for n in range(order + 1) for c in combinations_with_replacement(range(LINES), n)]
    powers = np.array([np.bincount(np.array(c, int), minlength=LINES) for c in lines])
    whole, lower = np.nonzero((powers[:, None] >= powers).all(axis=2))
    own = powers[whole] - powers[lower]
    weights = special.comb(powers[whole], own).prod(axis=1) * (SIZE[:, None] ** own).prod(axis=2)
    mu, beta = SHAPE / MEAN, DISCOUNT * np.arange(order + 1)[:, None]
    table = np.zeros((STATES, len(lines), len(lines)))

    def slope(age, y):
        y = y.reshape(STATES, len(lines), STATES)
        worth = np.exp(beta * age) * (mu / (mu + beta)) ** SHAPE
        worth *= special.gammaincc(SHAPE, (mu + beta) * age)
        worth[0] = 1
        table[:, whole, lower] = weights * worth[own, np.arange(LINES)].prod(axis=1)
        return RATE * ((CHAIN @ (table @ y).reshape(STATES, -1)).ravel() - y.ravel())

    y = np.zeros((STATES, len(lines), STATES))
    y[:, 0] = np.eye(STATES)
    solved = integrate.solve_ivp(
        slope, (0, HORIZON), y.ravel(), "DOP853", [HORIZON], rtol=rtol, atol=rtol / 100
    )
    return solved.y.reshape(y.shape).swapaxes(0, 1)[1:]


@pytest.mark.parametrize(("order", "wanted"), [(2, 5), (3, 1)])
def test_moment_matrices_beside_solve_ivp(benchmark, order, wanted):
    benchmark.group = f"claims: the moment matrices of 50 states up to order {order}"
    exact, solve = scipy_moments(order, 1e-13), partial(our_moments, order)

    def error(matrices):
        return (np.abs(matrices - exact).max(axis=(1, 2)) / exact.max(axis=(1, 2))).max()

    reached = error(benchmark.pedantic(solve))
    ours, _ = cpu_seconds(solve)
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The baseline gets the loosest tolerance that meets our default one.
    rtol = next(r for r in 10.0 ** -np.arange(5, 14) if error(scipy_moments(order, r)) <= 1e-8)
    theirs, _ = cpu_seconds(lambda: scipy_moments(order, rtol))
    benchmark.extra_info.update(ratio=theirs / ours, error=reached, rtol=rtol, peak_bytes=peak)
    assert reached <= 1e-8
    assert peak <= 10**9
    assert theirs / ours >= wanted


def four_states():
    chain = np.random.default_rng(0).dirichlet(np.ones(4), 4)
    delay = [sq.Exponential(mean=1), sq.Exponential(mean=2)]
    size = [[1, 0], [2, 1], [4, 3], [0, 2]]
    return sq.ClaimsProcess(sq.Environment(chain, sq.Exponential(rate=50)), size, delay, None, 0.1)


@pytest.mark.benchmark(group="claims: the 99.5% quantile to 0.1%")
def test_value_at_risk_beside_the_simulator(benchmark):
    def solve():
        return four_states().outstanding(tol=1e-5).ppf(0.995)  # a quantile is within 100 tol

    exact = four_states().outstanding().ppf(0.995)
    assert benchmark(solve) == pytest.approx(exact, rel=1e-3)
    ours, _ = cpu_seconds(solve)
    runs, model = 30, four_states()
    spent, quantiles = cpu_seconds(
        lambda: [model.simulate(10**6, seed).ppf(0.995) for seed in range(runs)], 1
    )
    spread = np.std(quantiles, ddof=1) / exact
    assert abs(np.mean(quantiles) / exact - 1) < 4 * spread / np.sqrt(runs)
    # The time for a standard error of 0.1%; to be within 0.1% 19 times in 20 takes 1.96² as long.
    theirs = spent / runs * (spread / 1e-3) ** 2
    benchmark.extra_info.update(ratio=1.96**2 * theirs / ours, ratio_at_one_error=theirs / ours)
    assert 1.96**2 * theirs / ours >= 10


LOGNORMAL = [sq.LogNormal(mean=1, cv=0.8), sq.Gamma(2, mean=1.5)]
LAWS = {
    "5,000 claims counted": (sq.Exponential(rate=3000), 0),
    "5,000 claims discounted": (sq.Exponential(rate=3000), 0.1),
    "100 claims discounted, gamma sojourns": (sq.Gamma(2.5, mean=0.02), 0.1),
    "4 claims discounted": (sq.Exponential(rate=2), 0.1),
}


@pytest.mark.parametrize("side", ["native", "numpy"])
@pytest.mark.parametrize("case", LAWS)
def test_whole_law(benchmark, side, case):
    benchmark.group, (sojourn, discount) = f"claims: the law of {case}", LAWS[case]
    environment = sq.Environment([[0.7, 0.2, 0.1], [0.1, 0.5, 0.4], [0.5, 0, 0.5]], sojourn)

    def solve():
        model = sq.ClaimsProcess(environment, [[1, 0], [2, 1], [4, 3]], LOGNORMAL, None, discount)
        result = model.outstanding()
        assert result.error <= 1e-8
        return result

    with sq.backend(side):
        result = benchmark.pedantic(solve)
    assert result.tvar(0) == pytest.approx(result.mean(), rel=1e-7)


@pytest.mark.parametrize("side", ["native", "numpy"])
@pytest.mark.benchmark(group="claims: a million simulated events")
def test_simulation(benchmark, side):
    model = four_states()
    with sq.backend(side):
        simulated = benchmark.pedantic(model.simulate, (10**6, 1), rounds=2)
    assert abs(simulated.mean() - model.outstanding().mean()) < 4 * simulated.mean_error
