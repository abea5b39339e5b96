"""Claims whose sizes are laws, beside the `aggregate` package and the simulator."""

import time
import tracemalloc

import numpy as np
import pytest

import semiq as sq

GROUP = "claims: the 99.9% quantile of 100 lognormal sizes, to five digits"
QUANTILE, FIVE_DIGITS = 5853.0601, 5e-5  # from a tilted FFT on four million cells


@pytest.mark.benchmark(group=GROUP)
def test_lognormal_sizes(benchmark):
    def solve():
        events = sq.Environment([[1]], sq.Exponential(rate=100))
        claims = sq.ClaimsProcess(events, sq.LogNormal(mu=0, sigma=2), sq.Exponential(rate=1))
        return claims.outstanding().ppf(0.999)

    assert benchmark.pedantic(solve, rounds=10) == pytest.approx(QUANTILE, rel=1e-6)


@pytest.mark.benchmark(group=GROUP)
@pytest.mark.filterwarnings("ignore")
def test_aggregate(benchmark):
    """It gets the smallest grid that gives five digits, found with the answer in hand."""
    aggregate = pytest.importorskip("aggregate")

    def solve(log2, step):
        program = "agg A 100 claims sev lognorm 2 poisson"
        return aggregate.build(program, log2=log2, bs=step, normalize=False).q(0.999)

    grids = ((log2, 2.0 ** (top - log2)) for log2 in range(13, 21) for top in (13, 14, 15))
    grid = next(own for own in grids if abs(solve(*own) / QUANTILE - 1) < FIVE_DIGITS)
    benchmark.extra_info.update(log2=grid[0], step=grid[1])
    assert benchmark.pedantic(solve, grid, rounds=10) == pytest.approx(QUANTILE, rel=FIVE_DIGITS)


def four_states(discount):
    chain = np.random.default_rng(0).dirichlet(np.ones(4), 4)
    sizes = [[sq.LogNormal(mu=j / 2 + line, sigma=2) for line in (0, 1)] for j in range(4)]
    delays = [sq.Exponential(mean=1), sq.Gamma(2, mean=1.5)]
    events = sq.Environment(chain, sq.Exponential(rate=40))
    return sq.ClaimsProcess(events, sizes, delays, discount=discount)


@pytest.mark.parametrize("discount", [0, 0.05])
def test_beside_the_simulator(benchmark, discount):
    benchmark.group = "claims: the same with 4 states and 2 lines"

    def solve():
        return four_states(discount).outstanding().ppf(0.999)

    exact, runs = benchmark.pedantic(solve, rounds=3), 20
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    began = time.perf_counter()
    quantiles = [four_states(discount).simulate(10**7, seed).ppf(0.999) for seed in range(runs)]
    each, spread = (time.perf_counter() - began) / runs, np.std(quantiles, ddof=1) / exact
    assert abs(np.mean(quantiles) / exact - 1) < 4 * spread / np.sqrt(runs)
    # The simulator's time for a standard error of 0.1%.
    ratio = each * (spread / 1e-3) ** 2 / benchmark.stats.stats.min
    benchmark.extra_info.update(ratio=ratio, MB=peak >> 20)
    assert ratio >= 100
    assert peak <= 500e6
