"""A start from those present, part of the way through a sojourn."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.sparse import linalg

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
    simulated_from,
    truncated_chain,
)

SPEEDS = [1, 0.5, 2]
SMOOTH = sq.LogNormal(mean=2, cv=1)
AGES = [0, 0.2, 0.9, 1.5, 1.5, 4]
STEADY = sq.Environment([[1]], UNIT)


def with_stayers(pmf, law, ages, work):
    for age in ages:
        chance = law.sf(age + work) / law.sf(age)
        pmf = np.convolve(pmf, [1 - chance, chance])
    return pmf[: len(COUNTS)]


def assert_near_runs(queue, t, start, elapsed=0, present=None, **options):
    busy = queue.occupancy(t=t, start=start, elapsed=elapsed, present=present, **options)
    counts, states = simulated_from(queue, t, start, elapsed, present)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.AccuracyWarning)
        assert np.abs(busy.cdf(COUNTS) - (counts[:, None] <= COUNTS).mean(axis=0)).max() < 0.011
        assert_allclose(
            busy.state_probabilities, np.bincount(states, minlength=3) / len(states), atol=0.011
        )
    assert busy.error < 0.005
    return busy


@pytest.mark.parametrize(
    ("speed", "method"),
    [
        (1, None),
        (1, "collocation"),
        (SPEEDS, None),
        (SPEEDS, "splitting"),
        pytest.param([1, 0.7, 0], "splitting", marks=pytest.mark.slow),
        pytest.param(SPEEDS, "product-integral", marks=pytest.mark.slow_on_numpy),
        pytest.param([1, 2, 0], "product-integral", marks=pytest.mark.slow),
        pytest.param(SPEEDS, "collocation", marks=pytest.mark.slow),
    ],
)
def test_a_count_matches_the_forward_equation(speed, method, backend):
    queue = sq.InfiniteServerQueue(MARKOV, RATES / 4, UNIT, speed)
    rates = truncated_chain(queue, 60)
    exact = linalg.expm_multiply(rates.T * 0.8, np.eye(180)[7 * 3 + 2]).reshape(60, 3)
    busy = queue.occupancy(t=0.8, start=2, elapsed=5, present=7, method=method)
    assert np.abs(busy.cdf(COUNTS) - exact.sum(axis=1).cumsum()).max() <= busy.error <= 1e-8
    assert_allclose(busy.state_probabilities, exact.sum(axis=0), atol=1e-8)
    assert_allclose(busy.given(2).cdf(COUNTS), exact[:, 2].cumsum() / exact[:, 2].sum(), atol=1e-8)
    assert_allclose(busy.moment([1, 2]), [COUNTS**n @ exact.sum(axis=1) for n in (1, 2)], rtol=1e-7)
    assert busy.pgf(0.5) == pytest.approx(0.5**COUNTS @ exact.sum(axis=1), rel=1e-7)
    assert busy.method == (method or ("product-integral" if speed == 1 else "uniformisation"))


@pytest.mark.parametrize(
    "law", [SMOOTH, sq.Discrete([1, 2.5, 6], [0.3, 0.3, 0.4]), stats.invgauss(1, scale=2)]
)
def test_without_regimes_it_is_poisson_and_those_who_stay(law):
    queue = sq.InfiniteServerQueue(STEADY, 3, law, speed=2)
    law, busy = queue.service, queue.occupancy(t=0.5, present=AGES)
    exact = with_stayers(stats.poisson.pmf(COUNTS, 1.5 * law.limited_mean(1)), law, AGES, 1)
    assert_allclose(busy.pmf(COUNTS), exact, rtol=1e-9, atol=1e-30)
    falling = [np.prod([COUNTS - k for k in range(n)], axis=0) @ exact for n in (1, 2, 5)]
    assert_allclose(busy.factorial_moment([1, 2, 5]), falling, rtol=1e-10)
    assert busy.var() == pytest.approx((COUNTS - falling[0]) ** 2 @ exact, rel=1e-12)
    assert busy.pgf(0.3 + 0.4j) == pytest.approx((0.3 + 0.4j) ** COUNTS @ exact, rel=1e-10)
    assert pickle.loads(pickle.dumps(busy)).mean() == busy.mean()


@pytest.mark.parametrize("elapsed", [2.625, np.pi, 3])
@pytest.mark.parametrize("speed", [1, SPEEDS])
def test_part_of_the_way_through_a_timetable(speed, elapsed):
    cycle = sq.Environment(np.roll(np.eye(3), 1, axis=1), [*map(sq.Deterministic, (2, 7, 1))])
    queue = sq.InfiniteServerQueue(cycle, RATES, SMOOTH, speed)
    back, lengths = [0, 2, 1], np.array([6 - (7 - elapsed) - 1, 1, 7 - elapsed])
    works = np.append(0, np.cumsum(queue.speed[back] * lengths))
    mean = np.diff(SMOOTH.limited_mean(works)) @ (RATES / queue.speed)[back]
    exact = with_stayers(stats.poisson.pmf(COUNTS, mean), SMOOTH, AGES, works[-1])
    busy = queue.occupancy(t=6, start=1, elapsed=elapsed, present=AGES)
    assert np.abs(busy.cdf(COUNTS) - exact.cumsum()).max() <= busy.error <= 1e-8
    assert (busy.method, busy.state_probabilities.tolist()) == ("lattice", [1, 0, 0])


def test_the_time_elapsed_tells_the_next_state(backend):
    """One jump at most, as the other states never end."""
    short, long, never = sq.Weibull(0.7, 1), sq.Uniform(1, 5), sq.Deterministic(100)
    env = sq.Environment(
        [[0, 0.8, 0.2], [1, 0, 0], [1, 0, 0]], [[never, short, long], never, never]
    )
    busy = sq.InfiniteServerQueue(env, RATES, SMOOTH).occupancy(t=2, start=0, elapsed=1.5)
    lasted = 0.8 * short.sf(1.5) + 0.2 * long.sf(1.5)

    def after_a_jump(x):
        later, whole = SMOOTH.limited_mean([2 - x, 2])
        means = RATES[0] * (whole - later) + RATES[1:] * later
        densities = np.array([0.8 * short.pdf(1.5 + x), 0.2 * long.pdf(1.5 + x)]) / lasted
        return densities[:, None] * stats.poisson.cdf([2, 6], means[:, None])

    joint = integrate.quad_vec(after_a_jump, 0, 2, epsabs=1e-11)[0]
    for state, exact in enumerate(joint, 1):
        assert_allclose(
            busy.state_probabilities[state] * busy.given(state).cdf([2, 6]), exact, atol=1e-8
        )
    assert "renewal_collocation" in backend.ran


@pytest.mark.parametrize("env", [ERLANG, FIXED])
def test_methods_agree_after_a_time_elapsed(env):
    queue = sq.InfiniteServerQueue(env, RATES, SMOOTH)
    asked = {"t": 3, "start": [0.3, 0.7, 0], "elapsed": 1.3, "present": AGES}
    assert_same_law(queue.occupancy(**asked), queue.occupancy(**asked, method="collocation"))


def test_without_a_start_the_state_is_that_of_the_long_run_at_that_age():
    for env in (MARKOV, GAMMA):
        lasts = env.stationary * [law.sf(3) for law in env.sojourn]
        busy = sq.InfiniteServerQueue(env, RATES, SMOOTH).occupancy(t=0, elapsed=3, present=AGES)
        assert_allclose(busy.state_probabilities, lasts / lasts.sum(), rtol=1e-12)
        assert (busy.pmf(6), busy.support()) == (1, (6, 6))


def test_a_fixed_service_that_ends_just_at_t_at_one_of_the_speeds():
    """No arrivals, and one switch at most: each leaves once the work reaches its due."""
    env = sq.Environment.from_generator([[-0.5, 0.5], [0, 0]])
    queue = sq.InfiniteServerQueue(env, 0, sq.Deterministic(5), [1, 2])
    busy = queue.occupancy(t=2, start=0, present=[0, 1, 1.75, 3, 4])
    # The work is 4 less the time of the switch. Those due at 2 and 1 have surely left.
    assert_allclose(busy.pmf([2, 3]), [1 - np.exp(-0.375), np.exp(-0.375)], atol=1e-8)
    assert busy.method == "splitting"
    with pytest.warns(sq.AccuracyWarning, match="only a bound"):
        assert busy.support()[0] <= 2


def test_an_inversion_in_time_knows_when_it_is_at_a_jump():
    """The customer leaves just at t, unless the speed has fallen by then."""
    env = sq.Environment([[0.9, 0.1], [0, 1]], sq.Exponential(mean=0.5))
    queue = sq.InfiniteServerQueue(env, 0, sq.Deterministic(5), [2, 1])
    inverted = queue.occupancy(t=2, start=0, present=[1], method="product-integral")
    with pytest.warns(sq.AccuracyWarning):
        assert abs(inverted.pmf(0) - np.exp(-0.4)) <= inverted.error
    assert queue.occupancy(t=2, start=0, present=[1]).pmf(0) == pytest.approx(
        np.exp(-0.4), abs=1e-8
    )


@pytest.mark.parametrize(
    ("env", "service", "method"),
    [
        (ERLANG, sq.Empirical(np.linspace(0.1, 4.9, 50)), "splitting"),
        (GAMMA, sq.Deterministic(5), "splitting"),
        (FIXED, sq.Discrete([0, 1, 5], [0.2, 0.4, 0.4]), "lattice"),
        (ERLANG, [SMOOTH, UNIT, sq.Gamma(3, mean=1)], "product-integral"),
    ],
)
def test_unequal_speeds_match_runs_from_the_same_start(env, service, method):
    queue = sq.InfiniteServerQueue(env, RATES / 2, service, SPEEDS)
    present = {0: AGES, 2: [0.5, 0.5]}
    assert assert_near_runs(queue, 2, 0, 0.5, present, tol=1e-3).method == method


@pytest.mark.slow
@pytest.mark.parametrize("speed", [SPEEDS, [0.37, 1.9, 1.2], [1, 1, 0]])
@pytest.mark.parametrize("env", [ERLANG, GAMMA])
def test_steps_in_time_agree_with_the_inversion_in_time(env, speed):
    queue = sq.InfiniteServerQueue(env, RATES / 4, SMOOTH, speed)
    asked = {"t": 1.5, "start": 1, "elapsed": 0.4, "present": AGES, "tol": 1e-6}
    stepped, inverted = queue.occupancy(**asked, method="splitting"), queue.occupancy(**asked)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.AccuracyWarning)
        gap = np.abs(stepped.cdf(COUNTS) - inverted.cdf(COUNTS)).max()
    assert gap <= stepped.error + inverted.error < 1e-3
    assert inverted.method != "splitting"


def test_a_crowd_keeps_the_digits_of_its_tails():
    empty = sq.InfiniteServerQueue(STEADY, 0, UNIT)
    counts = np.array([364_000, 367_879, 372_000])
    busy = empty.occupancy(t=1, present=10**6)
    assert_allclose(busy.pmf(counts), stats.binom.pmf(counts, 10**6, np.exp(-1)), rtol=1e-8)
    assert busy.support() == (0, 10**6)
    # Two kinds of age, each too varied in its last digits to be grouped.
    ages = np.repeat([0.5, 3], 10_000) + 1e-15 * np.tile(np.arange(10_000), 2)
    chances = [SMOOTH.sf(age + 1) / SMOOTH.sf(age) for age in (0.5, 3)]
    exact = np.convolve(*(stats.binom.pmf(np.arange(10_001), 10_000, p) for p in chances))
    counts = np.flatnonzero(exact > 1e-20)
    assert_allclose(
        empty.replace(service=SMOOTH).occupancy(t=1, present=ages).pmf(counts),
        exact[counts],
        rtol=1e-6,
    )


def test_who_finishes_at_t_has_left_whatever_the_rounding():
    queue = sq.InfiniteServerQueue(STEADY, 0, sq.Deterministic(0.8))
    assert queue.occupancy(t=0.1, present=[0.7, 0.1]).support() == (1, 1)


def test_an_arrival_finds_those_present_too():
    queue = sq.InfiniteServerQueue(ERLANG, RATES, SMOOTH)
    asked = {"t": 1, "start": 0, "elapsed": 1, "present": AGES}
    in_time, found = queue.occupancy(**asked), queue.occupancy("arrival", **asked)
    weights = in_time.state_probabilities * RATES
    means = [in_time.given(i).mean() for i in range(3)]
    assert found.mean() == pytest.approx(np.average(means, weights=weights))


def test_nobody_and_no_time_are_the_empty_start():
    queue = sq.InfiniteServerQueue(ERLANG, RATES, [SMOOTH, UNIT, UNIT])
    empty = queue.occupancy(t=1, start=0).mean()
    for present, elapsed in itertools.product((0, [], {}, {1: [], 0: 0}), (0, 0.0)):
        assert queue.occupancy(t=1, start=0, elapsed=elapsed, present=present).mean() == empty


@pytest.mark.parametrize(
    ("changes", "asked", "message"),
    [
        (
            {"service": sq.Uniform(0, 3)},
            {"present": [1, 3]},
            "age 3, which the service law cannot reach.*ends by 3",
        ),
        ({"service": sq.Weibull(3, 1)}, {"present": [50]}, "age 50.*all but never"),
        (
            {"environment": FIXED},
            {"elapsed": 2},
            "elapsed is 2, which a sojourn in state '0'.*ends by 2",
        ),
        ({"environment": FIXED}, {"elapsed": 7, "start": None}, "no sojourn can last"),
        ({}, {"elapsed": 1e5}, "all but never"),
        ({}, {"elapsed": -1}, "elapsed must be"),
        ({}, {"present": 3}, "only for exponential service"),
        ({"service": UNIT}, {"present": 2.5}, "whole number"),
        ({"service": UNIT}, {"present": 10**8}, "present must be"),
        ({}, {"present": [1, -2]}, r"present\[1\] must be"),
        ({}, {"present": [np.nan]}, r"present\[0\] must be"),
        ({}, {"present": [[1, 2]]}, "list of numbers"),
        ({}, {"present": {"night": [1]}}, "not a state"),
        ({"service": [SMOOTH, UNIT, UNIT]}, {"present": [1]}, "must map each such state"),
        ({}, {"present": [1], "t": None}, "give a time t"),
        ({}, {"elapsed": 1, "t": None}, "give a time t"),
        ({"speed": SPEEDS}, {"present": [1], "method": "closed form"}, "one speed"),
    ],
)
def test_a_start_that_cannot_be_is_refused(changes, asked, message):
    queue = sq.InfiniteServerQueue(ERLANG, RATES, SMOOTH).replace(**changes)
    with pytest.raises(sq.ModelError, match=message):
        queue.occupancy(**{"t": 1, "start": 0, **asked})


def test_moments_where_a_chance_underflows_or_a_path_cannot_be_taken():
    late = sq.InfiniteServerQueue(STEADY, 1, UNIT).occupancy(t=720, present=5)
    assert late.moment(3) == pytest.approx(5)
    env = sq.Environment([[0, 1], [0, 1]], UNIT)
    queue = sq.InfiniteServerQueue(env, [4, 0], sq.Discrete([1, 3], [0.5, 0.5]), [2, 0.5])
    assert queue.occupancy(t=0.7, start=1, present=[0.2, 1], tol=1e-4).moment(3) == pytest.approx(8)


def test_once_a_measured_law_is_outlasted_the_inversion_in_time_is_chosen():
    queue = sq.InfiniteServerQueue(
        MARKOV, RATES, sq.Empirical(np.linspace(0.1, 4.9, 90)), [1, 0, 2]
    )
    methods = [queue.occupancy(t=t, start=0, present=AGES).method for t in (2, 10)]
    assert methods == ["splitting", "product-integral"]


def test_a_far_tail_allows_for_a_first_sojourn_that_has_almost_surely_ended():
    """Only a burst that lasts nearly to t fills the tail, and there is no second one."""
    env = sq.Environment([[0, 1, 0], [0, 0, 1], [0, 0, 1]], sq.Erlang(2, rate=4))
    queue = sq.InfiniteServerQueue(env, [40, 0, 0], UNIT)
    rest = sq.Mixture([0.8, 0.2], [sq.Exponential(rate=4), sq.Erlang(2, rate=4)])
    fresh = queue.replace(environment=sq.Environment(env.transitions, [rest, *[env.sojourn] * 2]))
    resumed, exact = queue.occupancy(t=9, start=0, elapsed=1), fresh.occupancy(t=9, start=0)
    counts = np.array([2, 20, 40])
    assert (
        np.abs(resumed.sf(counts) - exact.sf(counts))
        <= resumed.error_of("sf", counts) + exact.error_of("sf", counts)
    ).all()
