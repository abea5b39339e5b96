import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import semiq as sq
from semiq._numerics.terms import Terms
from semiq.kernels._backend import active


@pytest.mark.parametrize("states, points, unit", [(1, 1, 1.0), (3, 8, 0.0), (40, 27, 1.0)])
def test_matches_a_product_of_matrices(backend, states, points, unit):
    rng = np.random.default_rng(0)
    backward = rng.random((states, states)) * (rng.random((states, states)) < 0.3) + np.eye(states)
    backward /= backward.sum(axis=1, keepdims=True)
    theta = 1 - np.exp(1j * np.linspace(0.1, 3, points))
    amounts = rng.uniform(0, 3, (12, states)) * 5.0 ** -np.arange(12)[:, None]
    far = np.exp(-0.4 * theta)
    expected = [
        np.linalg.multi_dot([backward * np.exp(-point * row) for row in amounts]).sum(axis=1)
        for point in theta
    ]

    terms, own = Terms().add_matrix(backward).arrays(), np.arange(states)
    found = active().marked_chain(
        *terms,
        states,
        own,
        np.ones_like(own),
        unit,
        amounts[..., None],
        theta[:, None],
        far - unit,
        1,
    )

    assert_allclose(found[..., 0], expected * far[:, None] - unit, atol=1e-13)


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
