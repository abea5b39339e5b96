import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semiq as sq
from occupancy_models import (
    COUNTS,
    ERLANG,
    FIXED,
    GAMMA,
    MARKOV,
    RATES,
    UNIT,
    assert_same_law,
    chain_law,
    truncated_chain,
)


@pytest.mark.parametrize("speed", [1, [1, 0.5, 2], [1, 2, 0]])
@pytest.mark.parametrize("t", [pytest.param(0.3, marks=pytest.mark.slow_on_numpy), 4])
def test_matches_the_forward_equation(speed, t, backend):
    queue = sq.InfiniteServerQueue(MARKOV, RATES / 4, UNIT, speed)
    exact, busy = (
        chain_law(queue, 60, t, start=2),
        queue.occupancy(t=t, start=2, method="product-integral"),
    )
    assert np.abs(busy.cdf(COUNTS) - exact.sum(axis=1).cumsum()).max() <= busy.error <= 1e-8
    assert_allclose(busy.state_probabilities, exact.sum(axis=0), atol=1e-9)
    assert_allclose(busy.given(0).cdf(COUNTS), exact[:, 0].cumsum() / exact[:, 0].sum(), atol=1e-8)
    assert_allclose(busy.moment([1, 2]), [COUNTS**n @ exact.sum(axis=1) for n in (1, 2)], rtol=1e-7)
    assert "product_integral" in backend.ran


@pytest.mark.parametrize("speed", [1, [1, 0.5, 2], [1, 2, 0]])
def test_far_tails_keep_four_digits(speed, backend):
    queue = sq.InfiniteServerQueue(MARKOV, 12 * RATES, UNIT, speed)
    rates = truncated_chain(queue, 400)
    law = np.eye(1200)[2]
    exact = np.zeros(len(law))
    for weight in stats.poisson.pmf(np.arange(2600), 1500):  # uniformisation has no cancellation
        exact, law = exact + weight * law, law + rates.T @ law / 1000
    tail = np.cumsum(exact.reshape(400, 3).sum(axis=1)[::-1])[::-1][1:]
    counts = np.flatnonzero((tail > 1e-20) & (tail < 1e-4))
    assert_allclose(queue.occupancy(t=1.5, start=2).sf(counts), tail[counts], rtol=1e-4)


@pytest.mark.parametrize(
    ("env", "service", "speed", "method"),
    [
        (ERLANG, sq.LogNormal(mean=2, cv=1), 2, "product-integral"),
        (ERLANG, sq.Uniform(0.5, 2), 1, "product-integral"),
        (FIXED, sq.Gamma(2.5, mean=1), 1, "lattice"),
    ],
)
def test_collocation_agrees(env, service, speed, method, backend):
    queue = sq.InfiniteServerQueue(env, RATES, service, speed)
    first = queue.occupancy(t=3.5, start=2)
    assert first.method == method
    assert_same_law(first, queue.occupancy(t=3.5, start=2, method="collocation"))
    assert "renewal_collocation" in backend.ran


@pytest.mark.parametrize("speed", [[1, 1.5], [1, 0]])
def test_collocation_agrees_at_several_speeds(speed):
    env = sq.Environment([[0, 1], [1, 0]], [sq.Erlang(2, mean=1), sq.Exponential(mean=2)])
    queue = sq.InfiniteServerQueue(env, [0.2, 0.5], sq.Erlang(2, mean=1), speed)
    first, second = (
        queue.occupancy(t=2, start=0, method=m, tol=1e-6) for m in (None, "collocation")
    )
    assert np.abs(first.cdf(COUNTS) - second.cdf(COUNTS)).max() <= first.error + second.error


@pytest.mark.parametrize("speed", [1, [2, 0.5], [1, 0]])
@pytest.mark.parametrize("t", [3, 4.25])
def test_a_fixed_cycle_is_poisson(speed, t, backend):
    cycle = sq.Environment([[0, 1], [1, 0]], [sq.Deterministic(1), sq.Deterministic(2)])
    queue = sq.InfiniteServerQueue(cycle, [5, 1], sq.Weibull(1.5, 2), speed)
    times = (np.arange(400_000) + 0.5) * t / 400_000
    state = (times % 3 >= 1).astype(int)
    steps = queue.speed[state] * t / 400_000
    work = np.cumsum(steps[::-1])[::-1] - steps / 2
    mean = t * np.mean(queue.arrival_rate[state] * queue.service.sf(work))
    busy = queue.occupancy(t=t, start=0)
    assert_allclose(busy.pmf(COUNTS), stats.poisson.pmf(COUNTS, mean), atol=2e-5)
    assert busy.state_probabilities.tolist() == ([1, 0] if t == 3 else [0, 1])  # a jump at t counts


def test_a_long_time_forgets_the_start(backend):
    queue = sq.InfiniteServerQueue(ERLANG, RATES, sq.Gamma(2.5, mean=1))
    assert_same_law(queue.occupancy(t=400, start=1), queue.occupancy())


def test_transient_states_count_at_a_finite_time_only(backend):
    env = sq.Environment([[0, 1], [0, 1]], sq.Deterministic(2), states=["launch", "steady"])
    queue = sq.InfiniteServerQueue(env, [10, 1], UNIT)
    assert queue.occupancy(t=1, start="launch").mean() == pytest.approx(10 * (1 - np.exp(-1)))
    assert queue.occupancy().mean() == pytest.approx(1)
    with pytest.raises(sq.ModelError, match="probability 0"):
        queue.occupancy().given("launch")


def test_time_zero_is_empty():
    busy = sq.InfiniteServerQueue(GAMMA, RATES, UNIT).occupancy(t=0, start=1)
    assert (busy.pmf(0), busy.ppf(0.999), busy.given(1).var()) == (1, 0, 0)
