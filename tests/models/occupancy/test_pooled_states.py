"""The law over all the states at a finite t, where that of the state itself jumps and swings."""

import warnings

import numpy as np
import pytest
from scipy import stats

import semiq as sq

CYCLE = np.roll(np.eye(3), 1, axis=1)


def on_a_fixed_cycle(stays, rates, speeds, service, t):
    """The count is Poisson, as the environment has one path."""
    starts = np.append(0, np.tile(stays, int(t / sum(stays)) + 1).cumsum())
    lengths = np.diff(np.append(starts[starts < t], t))
    rates, speeds = (np.resize(own, len(lengths)) for own in (rates, speeds))
    later = np.append((speeds * lengths)[::-1].cumsum()[::-1], 0)
    served = -np.diff(service.limited_mean(later)) / np.where(speeds > 0, speeds, 1)
    return stats.poisson(rates @ np.where(speeds > 0, served, lengths * service.sf(later[1:])))


def errors_on_a_cycle(stays, rates, speeds, service, t):
    environment = sq.Environment(CYCLE, [sq.Deterministic(stay) for stay in stays])
    queue = sq.InfiniteServerQueue(environment, rates, service, speed=speeds)
    result = queue.occupancy(t=t, start=0, method="collocation")
    exact = on_a_fixed_cycle(stays, rates, speeds, service, t)
    counts = np.arange(exact.ppf(1 - 1e-9) + 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.AccuracyWarning)
        return np.abs(result.cdf(counts) - exact.cdf(counts)).max(), result.error


@pytest.mark.parametrize("speeds", [[1, 1, 1], [1, 2, 0]])
@pytest.mark.parametrize("t", [0.9, 7.3])
def test_the_error_holds_on_a_fixed_cycle(speeds, t):
    stays = np.sqrt([0.02, 0.05, 0.01])
    found, stated = errors_on_a_cycle(stays, [0.5, 0.1, 0.3], speeds, sq.Gamma(2, mean=3), t)
    assert found <= stated < 1


def test_the_overall_law_is_the_mixture_of_those_by_state(backend):
    sojourns = [sq.Gamma(2, mean=1), sq.Weibull(1.5, 0.5), sq.LogNormal(mean=2, cv=0.5)]
    queue = sq.InfiniteServerQueue(sq.Environment(CYCLE, sojourns), [4, 1, 0], sq.Uniform(0.5, 2))
    result, counts = queue.occupancy(t=3, start=1), np.arange(15)
    mixed = result.state_probabilities @ [result.given(state).cdf(counts) for state in range(3)]
    np.testing.assert_allclose(result.cdf(counts), mixed, atol=1e-8)
    assert result.support() == (0, np.inf)
    assert "renewal_collocation" in backend.ran


def test_measured_sojourns_with_an_outage_meet_the_tolerance():
    measured = sq.Empirical(sq.Gamma(2, mean=0.8).rvs(150, 0))
    environment = sq.Environment([[0.5, 0.5], [1, 0]], [measured, sq.Discrete([2, 4], [0.6, 0.4])])
    service = sq.Uniform(30, 140)
    queue = sq.InfiniteServerQueue(environment, [0.02, 0.01], service, speed=[1, 0])
    result, counts = queue.occupancy(t=86, start=0, tol=1e-6), np.arange(8)
    # The count is Poisson given the path, which is drawn here: up for a while, then down or not.
    rng, shape = np.random.default_rng(0), (20_000, 150)
    downs = rng.choice([0, 2, 4], shape, p=[0.5, 0.3, 0.2])
    ends = np.stack([measured.rvs(shape, 1), downs], axis=-1).reshape(shape[0], -1).cumsum(axis=1)
    lengths = np.diff(ends.clip(max=86), prepend=0)
    later = lengths[:, ::2][:, ::-1].cumsum(axis=1)[
        :, ::-1
    ]  # work, from the start of each spell up
    left = later - lengths[:, ::2]
    served = service.limited_mean(later) - service.limited_mean(left)
    means = (0.02 * served + 0.01 * lengths[:, 1::2] * service.sf(left)).sum(axis=1)
    cdfs = stats.poisson(means[:, None]).cdf(counts)
    doubts = cdfs.std(axis=0) / np.sqrt(len(cdfs))
    assert (np.abs(result.cdf(counts) - cdfs.mean(axis=0)) <= 4 * doubts + 1e-6).all()
    assert result.error <= 1e-6
