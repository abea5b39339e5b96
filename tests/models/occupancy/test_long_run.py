import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import semiq as sq
from occupancy_models import (
    CHAIN,
    COUNTS,
    ERLANG,
    FIXED,
    GAMMA,
    MARKOV,
    RATES,
    UNIT,
    assert_near_simulation,
    assert_same_law,
    chain_law,
    environment,
    on_off,
    on_off_sf,
)

KERNEL = {
    "levels": "level_recursion",
    "gauss-rule": "jacobi_recursion",
    "product-integral": "product_integral",
    "collocation": "renewal_collocation",
    "lattice": "marked_chain",
}
BATCHES = environment(
    lambda mean: sq.Mixture([0.3, 0.7], [sq.Deterministic(0), sq.Exponential(mean=mean)])
)
BY_TRANSITION = sq.Environment(
    CHAIN, [[sq.Erlang(j + 1, mean=i + j + 0.5) for j in range(3)] for i in range(3)]
)
MEASURED = sq.Empirical(np.random.default_rng(0).lognormal(0, 1, 300))


@pytest.mark.parametrize("method", ["levels", "gauss-rule", "product-integral", "collocation"])
@pytest.mark.parametrize("seed", range(5))
def test_error_covers_the_true_error_of_an_on_off_source(method, seed, backend):
    rng = np.random.default_rng(seed)
    off, on, rate = *10 ** rng.uniform(-1, 1, 2), 10 ** rng.uniform(-3, 1.7)
    tol = rng.choice([1e-4, 1e-6, 1e-8, 1e-9])
    busy = on_off(off, on, rate).occupancy(method=method, tol=tol)
    counts = np.unique(np.linspace(0, rate + 3, 6).round())
    exact = [on_off_sf(off, on, rate, count) for count in counts]
    assert np.abs(busy.sf(counts) - exact).max() <= busy.error + 1e-13  # the quadrature's own error
    assert busy.error <= tol
    assert busy.method == method
    assert KERNEL[method] in backend.ran


@pytest.mark.parametrize("method", ["levels", "gauss-rule"])
@pytest.mark.parametrize(("off", "on", "rate"), [(0.5, 2, 0.001), (0.3, 5, 900), (200, 900, 900)])
def test_far_tails_keep_four_digits(method, off, on, rate, backend):
    busy = on_off(off, on, rate).occupancy(method=method)
    counts = busy.isf([1e-9, 1e-14, 1e-19])
    assert_allclose(busy.sf(counts), [on_off_sf(off, on, rate, n) for n in counts], rtol=1e-5)


@pytest.mark.parametrize("method", ["levels", "product-integral"])
def test_a_load_of_a_hundred_thousand(method):
    busy = on_off(0.5, 2, 1e5).occupancy(method=method)
    counts = [0, 10, 30_000, 99_000]
    assert_allclose(busy.sf(counts), [on_off_sf(0.5, 2, 1e5, n) for n in counts], atol=1e-8, rtol=0)


def test_factorial_moments_of_high_order_match_the_beta_law(backend):
    n = np.array([1, 2, 255, 256, 257, 700])
    exact = n * np.log(40) + special.betaln(0.5 + n, 2) - special.betaln(0.5, 2)
    assert_allclose(
        on_off(0.5, 2, 40).occupancy().log_factorial_moment(n), exact, rtol=0, atol=1e-9
    )
    assert backend.ran >= {"factorial_moments"}


@pytest.mark.slow_on_numpy
def test_a_stop_of_service_matches_the_truncated_chain(backend):
    queue = sq.InfiniteServerQueue(MARKOV, [1, 3, 0.8], UNIT, speed=[1, 2, 0])
    exact = chain_law(queue, 80, 150).sum(axis=1)
    for method in ("levels", "gauss-rule", "product-integral", "collocation"):
        busy = queue.occupancy(method=method)
        assert_allclose(busy.pmf(np.arange(80)), exact, atol=1e-9)
        assert_allclose(
            busy.moment([1, 2, 4]), [exact @ np.arange(80) ** n for n in (1, 2, 4)], 1e-7
        )


@pytest.mark.parametrize("at", ["time", "transition"])
@pytest.mark.parametrize(
    ("env", "service", "speed", "methods"),
    [
        (BY_TRANSITION, UNIT, [1, 0.5, 2], ("levels", "gauss-rule")),
        (BATCHES, UNIT, [1, 0.5, 2], ("levels", "gauss-rule")),
        (GAMMA, UNIT, [1, 0.5, 2], ("gauss-rule", "collocation")),
        (FIXED, UNIT, [1, 0.5, 2], ("gauss-rule", "lattice")),
        (FIXED, sq.Uniform(0.3, 2.9), 1, ("lattice", "collocation")),
        (FIXED, sq.Weibull(0.7, 1), 1, ("lattice", "collocation")),
        (ERLANG, sq.Lomax(1.8, 0.8), [1, 0.5, 2], ("product-integral", "collocation")),
        (BATCHES, sq.Deterministic(1.5), 1, ("product-integral", "collocation")),
        (ERLANG.scaled(1e-3), sq.Gamma(0.5, mean=1), 1, ("product-integral", "collocation")),
    ],
)
def test_methods_agree(env, service, speed, methods, at, backend):
    queue = sq.InfiniteServerQueue(env, RATES, service, speed)
    assert_same_law(*(queue.occupancy(at, method=method) for method in methods))
    assert backend.ran >= {KERNEL[method] for method in methods}


def test_measured_durations_by_collocation_match_the_exact_product():
    queue = sq.InfiniteServerQueue(ERLANG, RATES / 2, MEASURED)
    assert_same_law(queue.occupancy(), queue.occupancy(method="collocation"))


@pytest.mark.parametrize("env", [ERLANG, FIXED])
def test_moments_and_generating_function_from_the_transform(env, backend):
    queue = sq.InfiniteServerQueue(env, RATES, UNIT, [1, 0.5, 2])
    exact = queue.occupancy()
    other = queue.occupancy(method="lattice" if env is FIXED else "product-integral")
    assert_allclose(other.factorial_moment([3, 12, 40]), exact.factorial_moment([3, 12, 40]), 1e-7)
    z = np.array([0, 0.5, 0.3 + 0.9j, 1.4])
    expected = [exact.pmf(COUNTS) @ point**COUNTS for point in z]
    assert_allclose([exact.pgf(z), other.pgf(z)], [expected, expected], rtol=1e-7)


@pytest.mark.parametrize(
    ("env", "service", "speed"),
    [
        (GAMMA, sq.LogNormal(mean=1, cv=1.5), [1, 0.5, 2]),
        (FIXED, sq.Discrete([0, 1, 2.5], [0.2, 0.5, 0.3]), [0.5, 1, 0]),
        (environment(lambda mean: sq.Uniform(0, 2 * mean)), stats.triang(0.3, 0, 2), [1, 1, 0]),
        (BATCHES, MEASURED, 1),
    ],
)
def test_simulation_agrees_overall_and_by_state(env, service, speed, backend):
    queue = sq.InfiniteServerQueue(env, RATES, service, speed)
    exact, simulated = queue.occupancy(tol=1e-4), queue.simulate(300_000, seed=3)
    assert_near_simulation(exact, simulated)
    for state in range(3):
        assert_near_simulation(exact.given(state), simulated.given(state))
    assert "simulate_occupancy" in backend.ran


def test_standard_error_allows_for_autocorrelation(backend):
    queue = sq.InfiniteServerQueue(MARKOV.scaled(20), RATES, UNIT)
    runs = [queue.simulate(40_000, seed=seed) for seed in range(24)]
    scores = [(run.mean() - 3) / run.mean_error for run in runs]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.6


def test_a_seed_fixes_the_simulation_on_any_number_of_threads():
    queue = sq.InfiniteServerQueue(GAMMA, RATES, UNIT)
    together = queue.simulate(50_000, seed=7).pmf(COUNTS)
    sq.set_threads(1)
    try:
        assert np.array_equal(queue.simulate(50_000, seed=7).pmf(COUNTS), together)
    finally:
        sq.set_threads()


def test_short_runs_of_a_heavy_tail_warn_of_their_bias():
    with pytest.warns(sq.AccuracyWarning, match="too short to fill"):
        sq.InfiniteServerQueue(MARKOV, 1e4 * RATES, sq.Lomax(1.2, 1)).simulate(1e4, seed=0)


@pytest.mark.parametrize("service", [UNIT, sq.Erlang(2, mean=1)])
def test_a_heavy_tailed_stop_makes_moments_infinite(service):
    env = sq.Environment([[0, 1], [1, 0]], [sq.Gamma(2.5, mean=3), sq.Lomax(2.5, 1)])
    queue = sq.InfiniteServerQueue(env, 1, service, speed=[1, 0])
    assert queue.occupancy().var() == np.inf
    assert queue.occupancy().given(0).var() < np.inf
    assert queue.occupancy("transition").factorial_moment([2, 3]).tolist()[1] == np.inf


def test_unreachable_tolerance_is_reported():
    busy = sq.InfiniteServerQueue(ERLANG, RATES, sq.Uniform(0, 2)).occupancy(tol=1e-17)
    with pytest.warns(sq.AccuracyWarning, match="estimated error"):
        assert busy.cdf(3) == pytest.approx(0.6, abs=0.1)


def test_a_mean_does_not_pay_for_a_pmf(backend):
    assert sq.InfiniteServerQueue(MARKOV, 1e9 * RATES, UNIT).occupancy().mean() == pytest.approx(
        3e9
    )
    assert "level_recursion" not in backend.ran
