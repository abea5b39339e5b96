"""A service law for each state of arrival."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import semiq as sq
from occupancy_models import (
    COUNTS,
    ERLANG,
    FIXED,
    GAMMA,
    MARKOV,
    RATES,
    UNIT,
    assert_near_simulation,
    assert_same_law,
)

LAWS = [sq.LogNormal(mean=2, cv=0.6), sq.Uniform(0, 1), sq.Gamma(2.5, mean=3)]
MEANS = np.array([law.mean() for law in LAWS])


def test_a_cycle_is_a_time_average_of_poisson_laws(backend):
    cycle = sq.Environment(np.roll(np.eye(3), 1, axis=1), sq.Deterministic(1))
    busy = sq.InfiniteServerQueue(cycle, RATES, LAWS).occupancy()

    def cdf_at(t):
        ages, states = np.append(0, t % 1 + np.arange(150)), (int(t) - np.arange(150)) % 3
        areas = [
            RATES[i] * np.diff(law.limited_mean(ages))[states == i].sum()
            for i, law in enumerate(LAWS)
        ]
        return stats.poisson.cdf([3, 9, 15], sum(areas))

    expected = integrate.quad_vec(cdf_at, 0, 3, points=[1, 2], epsabs=1e-11)[0] / 3
    assert np.abs(busy.cdf([3, 9, 15]) - expected).max() <= busy.error <= 1e-8
    assert "marked_chain" in backend.ran


@pytest.mark.parametrize(
    ("env", "speed", "asked"),
    [
        (ERLANG, [1, 0.5, 2], {}),
        (ERLANG, [1, 1, 0], {"at": "transition"}),
        (FIXED, [1, 1, 2], {"at": "transition"}),
        (ERLANG, 1, {"t": 3, "start": 1}),
    ],
)
def test_methods_agree(env, speed, asked):
    queue = sq.InfiniteServerQueue(env, RATES / 2, LAWS, speed)
    first, second = queue.occupancy(**asked), queue.occupancy(**asked, method="collocation")
    assert first.method != second.method
    assert_same_law(first, second)


def test_the_simulator_agrees(backend):
    queue = sq.InfiniteServerQueue(GAMMA, RATES, LAWS, [1, 0.5, 2])
    assert_near_simulation(queue.occupancy(tol=1e-4), queue.simulate(200_000, seed=1))
    assert "simulate_occupancy" in backend.ran


def test_littles_law_holds_by_kind_and_in_the_limits():
    queue = sq.InfiniteServerQueue(MARKOV, RATES, LAWS)
    loads = MARKOV.time_stationary * RATES * MEANS
    assert_allclose(queue.occupancy_by_phase().mean(), loads, rtol=1e-7)
    assert_allclose([queue.occupancy().mean(), queue.fluid_limit().var()], loads.sum(), rtol=1e-7)
    slow = queue.quasi_stationary_limit()
    assert_allclose([slow.given(i).var() for i in range(3)], RATES * MEANS)
    assert queue.arrivals(2, stationary=True).mean() == pytest.approx(
        2 * MARKOV.time_stationary @ RATES
    )
    with pytest.raises(sq.ModelError, match="one service law"):
        queue.decomposition()


def test_a_rare_state_with_long_stays_keeps_its_share():
    env = sq.Environment.from_generator([[-1e-5, 1e-5], [1, -1]])
    busy = sq.InfiniteServerQueue(env, [5, 5], [UNIT, sq.Lomax(2.5, 300)]).occupancy()
    assert busy.mean() == pytest.approx(5 * env.time_stationary @ [1, 200], rel=1e-7)
    assert busy.pmf(np.arange(200)) @ np.arange(200) == pytest.approx(busy.mean(), rel=1e-6)


def test_laws_that_no_arrival_tells_apart_are_one_law():
    plain = sq.InfiniteServerQueue(ERLANG, [1, 0, 8], UNIT).occupancy()
    for rates, laws in (
        ([1, 0, 8], [UNIT, LAWS[0], UNIT]),
        (RATES, [UNIT, sq.Deterministic(0), UNIT]),
    ):
        busy = sq.InfiniteServerQueue(ERLANG, rates, laws).occupancy()
        assert (busy.method, busy.cdf(COUNTS).tolist()) == (
            plain.method,
            plain.cdf(COUNTS).tolist(),
        )


def test_a_state_is_empty_if_no_stay_reaches_into_it():
    cycle = sq.Environment(np.roll(np.eye(4), 1, axis=1), sq.Deterministic(1))
    laws = [sq.Deterministic(1.9), sq.Deterministic(0.5), UNIT, UNIT]
    busy = sq.InfiniteServerQueue(cycle, [2, 3, 0, 0], laws).occupancy()
    assert [busy.given(i).support()[1] for i in range(4)] == [np.inf, np.inf, np.inf, 0]


def test_only_such_a_model_saves_as_format_2(tmp_path):
    queue = sq.InfiniteServerQueue(MARKOV, RATES, LAWS)
    assert (queue.to_dict()["format"], queue.replace(service=UNIT).to_dict()["format"]) == (2, 1)
    for name in ("queue.toml", "queue.json"):
        queue.save(tmp_path / name)
        assert sq.load(tmp_path / name) == queue == pickle.loads(pickle.dumps(queue))
    with pytest.raises(sq.ModelError, match="service has 2 entries, but there are 3 states"):
        queue.replace(service=LAWS[:2])
    with pytest.raises(sq.ModelError, match=r"service\[1\]"):
        queue.replace(service=[UNIT, 3, UNIT])
