import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import semiq as sq
from semiq._numerics.terms import Terms
from semiq.kernels._backend import active

JUST_AFTER_A_STEP = 20 + np.linspace(1e-4, 7e-3, 50)  # nearer to it than any Gauss node


@pytest.mark.parametrize("states, points, unit", [(1, 1, 1.0), (3, 8, 0.0), (40, 27, 1.0)])
def test_matches_a_product_of_matrices(backend, states, points, unit):
    rng = np.random.default_rng(0)
    backward = rng.random((states, states)) * (rng.random((states, states)) < 0.3) + np.eye(states)
    backward /= backward.sum(axis=1, keepdims=True)
    theta = 1 - np.exp(1j * np.linspace(0.1, 3, points))
    level, tails = rng.uniform(0, 3, states), 5.0 ** -np.arange(13)
    marks = np.outer(-np.diff(tails), level)
    expected = [
        np.linalg.multi_dot([backward * np.exp(-point * row) for row in marks]).sum(axis=1)
        * np.exp(-point * (0.4e8 * tails[-1] + 0.5 * level))
        for point in theta
    ]

    # Two shifts that are alike, and a second stage that takes their mean.
    older = np.tile(tails[5:, None], (2, 1, 1)), np.empty((2, 0))
    stages = [older, (tails[None, :6, None], np.array([[0.25, 0.75]]))]
    chain = *Terms().add_matrix(backward).arrays(), np.arange(states), np.ones(states, int)
    readout = np.ones(1), np.array([1.5]), np.ones((states, 1))
    found = active().marked_chain(
        *chain, level[None], 0.4e8, unit, stages, *readout, theta[:, None]
    )

    assert_allclose(found, np.array(expected) - unit, atol=1e-13)


@pytest.mark.parametrize(("scale", "tol"), [(1, 1e-8), (40, 1e-8), (3, 1e-4)])
def test_a_cycle_is_a_time_average_of_poisson_laws(backend, scale, tol):
    rates = scale * np.array([0.0, 2, 30, 9, 1])
    stays = np.linspace(0.13, 2.9, 12)
    cycle = sq.Environment(np.roll(np.eye(5), 1, axis=1), sq.Deterministic(1))
    busy = sq.InfiniteServerQueue(cycle, rates, sq.Empirical(stays)).occupancy(tol=tol)
    counts = scale * np.array([0, 3, 15, 28])

    def cdf_at(t):
        def arrived(u):
            return np.interp(u, np.arange(-5, 6), np.append(0, np.tile(rates, 2).cumsum()))

        return stats.poisson.cdf(counts, (arrived(t) - arrived(t - stays)).mean())

    kinks = (np.append(stays % 1, 0) + np.arange(5)[:, None]).ravel()
    expected = integrate.quad_vec(cdf_at, 0, 5, points=kinks, epsabs=1e-10)[0] / 5
    assert np.abs(busy.cdf(counts) - expected).max() <= busy.error + 1e-10  # of the quadrature
    assert "marked_chain" in backend.ran


@pytest.mark.parametrize(
    "service",
    [
        sq.LogNormal(mean=0.4, cv=1),
        sq.Discrete([0.21, 0.73, 3.4, 17.15, 60.9], [0.6, 0.3, 0.08, 0.015, 0.005]),
        sq.Discrete([0.3, *JUST_AFTER_A_STEP], [0.95, *np.full(50, 0.001)]),
        sq.Discrete([*np.linspace(0.1, 0.9, 50), 20.0005, 9.4], [*np.full(50, 0.019), 0.04, 0.01]),
        sq.Mixture([0.95, 0.05], [sq.Exponential(mean=0.3), sq.Uniform(20.001, 20.005)]),
    ],
    ids=["smooth", "atoms", "unseen atoms", "many near and few far", "narrow"],
)
def test_a_past_followed_at_few_shifts_gives_the_average_of_poisson_laws(backend, service):
    rates, counts = np.array([1.0, 20, 60, 9]), np.array([2, 10, 25, 40])
    cycle = sq.Environment(np.roll(np.eye(4), 1, axis=1), sq.Deterministic(1))
    busy = sq.InfiniteServerQueue(cycle, rates, service).occupancy(method="lattice")

    def cdf_at(t):
        ages = np.append(0, t % 1 + np.arange(600))
        mean = np.diff(service.limited_mean(ages)) @ rates[(int(t) - np.arange(600)) % 4]
        return stats.poisson.cdf(counts, mean)

    kinks = (np.append(service._breakpoints() % 1, 0) + np.arange(4)[:, None]).ravel()
    expected = integrate.quad_vec(cdf_at, 0, 4, points=kinks, epsabs=1e-12)[0] / 4
    assert np.abs(busy.cdf(counts) - expected).max() <= busy.error <= 1e-8
    assert busy.mean() == pytest.approx(rates.mean() * service.mean(), rel=1e-9)
