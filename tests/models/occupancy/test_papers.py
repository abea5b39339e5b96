"""The other results of Fralix and Adan, and of Hellings, Mandjes and Blom."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import semiq as sq
from occupancy_models import CHAIN, COUNTS, ERLANG, FIXED, GAMMA, MARKOV, RATES, UNIT

SPEEDS = np.array([1, 0.5, 2])


def kernel(env, s):
    """α_ij(s_i)."""
    return (
        env.transitions
        * np.array([law.lst(x) for law, x in zip(env.sojourn, s, strict=True)])[:, None]
    )


def test_types_follow_the_equations_of_section_4(backend):
    probs, nu = np.array([0.75, 0.25]), np.array([3, 0.5])
    joint = sq.InfiniteServerQueue(
        GAMMA, RATES, sq.HyperExponential(probs, nu), SPEEDS
    ).occupancy_by_phase("transition")
    chain, pi = GAMMA.transitions, GAMMA.stationary
    one, two, both = (kernel(GAMMA, SPEEDS * rate) for rate in (*nu, nu.sum()))
    rho = [p * RATES / (SPEEDS * rate) for p, rate in zip(probs, nu, strict=True)]
    first = (pi * rho[0]) @ (chain - one) @ np.linalg.inv(np.eye(3) - one)
    second = (pi * rho[1]) @ (chain - two) @ np.linalg.inv(np.eye(3) - two)
    known = (pi * rho[0] * rho[1]) @ (chain - one - two + both)
    known += (rho[1] * first) @ (one - both) + (rho[0] * second) @ (two - both)
    mixed = known @ np.linalg.inv(np.eye(3) - both)

    assert_allclose(joint.mean(), [first.sum(), second.sum()], rtol=1e-8)
    assert joint.moment([1, 1]) == pytest.approx(mixed.sum(), rel=1e-8)
    assert joint.given(1).factorial_moment([1, 1]) == pytest.approx(mixed[1] / pi[1], rel=1e-8)
    assert joint.cov()[0, 1] == pytest.approx(mixed.sum() - first.sum() * second.sum(), rel=1e-6)


def test_erlang_phases_add_up_and_the_first_is_exponential(backend):
    queue = sq.InfiniteServerQueue(ERLANG, RATES, sq.Erlang(2, rate=3), SPEEDS)
    joint, first = (
        queue.occupancy_by_phase(),
        queue.replace(service=sq.Exponential(rate=3)).occupancy(),
    )
    assert_allclose(joint.marginal(0).pmf(COUNTS), first.pmf(COUNTS), atol=1e-9)
    assert_allclose(joint.pgf([[0.4, 1], [0.4, 0.4]]), [first.pgf(0.4), queue.occupancy().pgf(0.4)])
    cubes = joint.moment([[3, 0], [2, 1], [1, 2], [0, 3]]) @ [1, 3, 3, 1]
    assert cubes == pytest.approx(queue.occupancy().moment(3), rel=1e-7)


def test_parts_of_a_mixture_are_types():
    service = sq.Mixture([0.4, 0.6], [sq.Deterministic(1), sq.LogNormal(mean=2, cv=1)])
    joint = sq.InfiniteServerQueue(MARKOV, RATES, service).occupancy_by_phase(t=3, start=0)
    alone = sq.InfiniteServerQueue(MARKOV, 0.4 * RATES, sq.Deterministic(1)).occupancy(t=3, start=0)
    assert_allclose(joint.marginal(0).cdf(COUNTS), alone.cdf(COUNTS), atol=1e-8)


def test_decomposition_convolves_to_the_whole(backend):
    queue = sq.InfiniteServerQueue(ERLANG, RATES, sq.Uniform(0, 2), SPEEDS)
    poisson, rest = queue.decomposition()
    assert poisson.mean() == poisson.var() == pytest.approx(0.5)
    whole = np.convolve(poisson.pmf(COUNTS), rest.pmf(COUNTS))[: len(COUNTS)]
    assert_allclose(whole, queue.occupancy().pmf(COUNTS), atol=1e-9)


def test_erlang_mixtures_converge_as_theorem_6_1_says():
    queue = sq.InfiniteServerQueue(MARKOV, RATES, sq.Uniform(0.5, 1.5))
    fits = [queue.replace(service=sq.erlang_mixture(queue.service, n)) for n in (5, 20, 80)]
    gaps = [abs(fit.occupancy().var() - queue.occupancy().var()) for fit in fits]
    assert gaps[0] > 3 * gaps[1] > 9 * gaps[2]


@pytest.mark.parametrize("at", ["time", "transition"])
def test_scaled_environments_approach_their_limits(at, backend):
    queue = sq.InfiniteServerQueue(FIXED, RATES, UNIT, SPEEDS)
    fast, slow = (queue.replace(environment=FIXED.scaled(f)).occupancy(at) for f in (1e-6, 1e6))
    assert_allclose(fast.pmf(COUNTS), queue.fluid_limit().pmf(COUNTS), atol=1e-5)
    limit = queue.quasi_stationary_limit(at).given(1)
    assert_allclose(slow.given(1).pmf(COUNTS), limit.pmf(COUNTS), atol=1e-5)


def test_slow_limit_passes_over_sojourns_of_length_zero():
    lengths = [sq.Discrete([0, 1], [0.4, 0.6]), sq.Deterministic(0), sq.Deterministic(1)]
    queue = sq.InfiniteServerQueue(sq.Environment(CHAIN, lengths), RATES, UNIT)
    slow = queue.replace(environment=queue.environment.scaled(100)).occupancy("transition")
    assert_allclose(
        queue.quasi_stationary_limit("transition").pmf(COUNTS), slow.pmf(COUNTS), atol=1e-12
    )


def test_kullback_leibler_distance_of_poisson_laws():
    def poisson(mean):
        return sq.InfiniteServerQueue(MARKOV, mean, UNIT).occupancy()

    for a, b in [(3, 4), (3, 3.0001), (5000, 30)]:
        assert poisson(a).kl_divergence(poisson(b)) == pytest.approx(
            a * np.log(a / b) + b - a, rel=1e-6
        )
    assert poisson(3).kl_divergence(poisson(0)) == np.inf


def test_is_poisson_with_general_service():
    cycle = sq.Environment([[0, 1], [1, 0]], [sq.Deterministic(1), sq.Deterministic(2)])
    assert sq.InfiniteServerQueue(cycle, [5, 1], sq.Weibull(2, 3)).is_poisson()
    assert not sq.InfiniteServerQueue(FIXED, RATES, sq.Weibull(2, 3)).is_poisson()
    assert not sq.InfiniteServerQueue(GAMMA.scaled(1e-6), [1, 1, 1.001], UNIT).is_poisson()


def test_first_arrival_in_a_markov_environment(backend):
    wait = sq.InfiniteServerQueue(MARKOV, [0, 0.3, 2], UNIT).first_arrival()
    rates = (MARKOV.transitions - np.eye(3)) / MARKOV.mean_sojourn[:, None] - np.diag([0, 0.3, 2])
    assert wait.given(0).sf(3) == pytest.approx(linalg.expm(3 * rates)[0].sum())
    assert wait.mean() == pytest.approx(MARKOV.stationary @ np.linalg.solve(-rates, np.ones(3)))
    assert wait.cdf(wait.ppf(0.99)) == pytest.approx(0.99)


@pytest.mark.parametrize("env", [FIXED, sq.Environment(CHAIN, sq.Gamma(2.5, mean=2))])
def test_first_arrival_is_the_time_until_the_count_leaves_zero(env):
    queue = sq.InfiniteServerQueue(env, [0, 0.3, 2], UNIT)
    wait = queue.first_arrival(start=0)
    assert_allclose(
        wait.sf([1, 2.7, 6]), [queue.arrivals(t, 0).pmf(0) for t in (1, 2.7, 6)], atol=1e-8
    )
    second = integrate.quad(
        lambda x: 2 * x * wait.sf(x), 0, 150, points=np.arange(1, 60), limit=300
    )[0]
    assert wait.moment(2) == pytest.approx(second, rel=1e-6)
    assert wait.lst(1e-7) == pytest.approx(1 - 1e-7 * wait.mean(), abs=1e-12)


def test_arrivals_in_an_interval(backend):
    queue = sq.InfiniteServerQueue(MARKOV, RATES, UNIT)
    rates = (MARKOV.transitions - np.eye(3)) / MARKOV.mean_sojourn[:, None]
    by_start = linalg.expm(2 * (rates - 0.4 * np.diag(RATES))).sum(axis=1)
    assert queue.arrivals(2, start=1).pgf(0.6) == pytest.approx(by_start[1])
    assert queue.arrivals(2, stationary=True).pgf(0.6) == pytest.approx(
        MARKOV.time_stationary @ by_start
    )
    fast = queue.replace(environment=MARKOV.scaled(1e-5)).arrivals(2, tol=1e-6)
    assert_allclose(fast.pmf(COUNTS), stats.poisson.pmf(COUNTS, 6), atol=1e-4)
