"""Each kernel's share of what one core can compute or stream, on its large recorded calls.

The limits are measured: BLAS on a large matrix product, and a scan of an array larger than the
caches. Operations are counted from the algorithm's main loop, with an exponential as 20.
"""

import time
from functools import cache

import numpy as np
import pytest

import semiq as sq
from kernel_jobs import JOBS, recorded_calls
from semiq.kernels import _backend


def least_seconds(function, repeats=7):
    def once():
        began = time.process_time()  # of all threads, so the result is for one core
        function()
        return time.process_time() - began

    return min(once() for _ in range(repeats))


@cache
def limits():
    """Operations and bytes a second."""
    square, long = np.ones((1200, 1200)), np.ones(2**25)
    other = square.copy()
    return 2 * 1200**3 / least_seconds(lambda: square @ other), long.nbytes / least_seconds(
        long.max
    )


def taylor(places, weights, mass, block, edges, powers, start, *_):
    """About 20 terms a step, in steps of length 4 / ‖A‖."""
    sizes = np.abs(powers).sum(axis=-1).max(axis=1) + np.abs(weights).max()
    steps = np.ceil(sizes * np.diff(edges) / 4).sum()
    return steps * 20 * (4 * len(places) + 8 * len(mass) * powers.shape[-1])


def collocation(bands, channels, places, weights, size, to_series, to_nodes, unit, marks, *_):
    return 4 * len(marks) * sum(bands[law][3].size for law in channels[:, 0])


def lattice(laws, channels, places, weights, size, marks, *_):
    length = marks.shape[-1]
    return len(channels) * length * np.log2(length) * (1.25 * np.log2(length) + 30)


def marked(places, chances, state, lag, level, far_level, unit, stages, *rest):
    steps = sum(tails[:, lag.max() :].size for tails, _ in stages)
    return len(rest[-1]) * steps * (4 * len(places) + 30 * len(state))


def orbits(sweep, *_):
    entries = sum(map(np.count_nonzero, (sweep.routes, sweep.upper, sweep.exits)))
    return sweep.points.size * len(sweep.offset) * (4 * entries + 8 * len(sweep.origin))


# From a kernel's arguments. Those left out branch on random numbers, or only move data.
OPERATIONS = {
    "chain_product": lambda matrices: 2 * matrices.size * matrices.shape[1],
    "stationary_law": lambda rates: 2 * len(rates) ** 3 / 3,
    "piecewise_values": lambda edges, series, x: len(x) * series.shape[2] * (4 + 2 * len(series)),
    "panel_series": lambda lows, highs, values, analysis, *_: 4 * values.size * len(analysis),
    "piecewise_laplace": lambda edges, moments, left, right, s: 150 * len(s) * len(edges),
    "phase_law": lambda series, doublings, ticks: (
        2 * len(ticks) * (series.size + np.log2(ticks.max()) * doublings[0].size)
    ),
    "complex_exponential": lambda z, _: 60 * len(z),
    "exponential_series": lambda z, middles, _: 600 * len(z) * len(middles),
    "legendre_moments": lambda s, masses, slots, count, order: 6 * s.size * order,
    "panel_products": lambda blocks, places, rows, group, _: (
        288 * (places[:, 1] == group[:, None]).sum()
    ),
    "product_integral": taylor,
    "convolution_weights": lambda edges, first, last, offsets, *_: 70 * offsets[-1] * 16**2,
    "renewal_collocation": collocation,
    "lattice_recursion": lattice,
    "marked_chain": marked,
    "factorial_moments": lambda sojourns, mix, states, order: sum(
        30 * order**2 + 8 * logs.shape[-1] * order * (1 + order / 256) / 2 for *_, logs in sojourns
    ),
    "level_recursion": lambda rates, b, d, r, first, m, last: 3 * len(rates) ** 3 * (last - first),
    "jacobi_recursion": lambda links, maps, laws, size, _: (
        20 * size * np.sum(1 + size / 2 * np.sqrt(1 - maps[:, 1]))
    ),
    "poisson_mixture": lambda means, weights, floor, *_: (
        10 * np.sqrt(2 * means * np.log(np.maximum(weights / floor, 1))).sum()
    ),
    "shifted_means": lambda edges, series, law_edges, density, atoms, p, x, _: (
        1800 * len(x) * (len(edges) / 2 + len(law_edges))
    ),
    "orbit_values": orbits,
    "orbit_integrals": orbits,
    "exponential_sum": lambda rates, weights, x: len(x) * (60 * rates.size + 4 * weights.size),
    "shifted_sums": lambda edges, series, atoms, masses, x: 24 * len(x) * len(atoms),
    "forward_backward": lambda symbols, emission, *_: 6 * len(symbols) * emission.shape[1] ** 2,
}


def bytes_in(value):
    if isinstance(value, np.ndarray):
        return value.nbytes
    return sum(map(bytes_in, value)) if isinstance(value, list | tuple) else 0


@pytest.mark.benchmark(group="share of one core's limits")
@pytest.mark.parametrize("name", JOBS)
def test_share_of_the_limit(benchmark, name):
    calls, kernel = recorded_calls(name, 2), getattr(_backend._native, name)
    sq.set_threads(1)
    try:
        answers = benchmark.pedantic(lambda: [kernel(*call) for call in calls], rounds=5)
    finally:
        sq.set_threads()
    seconds = benchmark.stats["min"]
    operations = sum(OPERATIONS[name](*call) for call in calls) if name in OPERATIONS else 0
    shares = np.divide([operations, bytes_in([calls, answers])], limits()) / seconds
    benchmark.extra_info.update(arithmetic=shares[0], memory=shares[1], limits=limits())
    assert 0 < shares.max() < 1.5  # above 1 the count, or the limit, would be wrong
