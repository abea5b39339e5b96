import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from semiq.kernels._backend import active

COUNT, EXPOSURE = np.array([3.0, 0, 7, 12, 1]), np.array([1, 0.5, 2, 2, 0.3])


def test_without_drift_it_is_the_gamma_posterior_of_a_poisson_rate(backend):
    scores, parts, covariances = active().drift_filter(
        COUNT, EXPOSURE, np.eye(1, 6), np.log(2), 1.0, np.inf
    )
    shapes, rates = 1 + np.append(0, COUNT.cumsum()), 0.5 + np.append(0, EXPOSURE.cumsum())
    logs = stats.nbinom.logpmf(COUNT, shapes[:-1], rates[:-1] / (rates[:-1] + EXPOSURE))
    assert scores[0] == pytest.approx(logs.sum())
    assert_allclose(parts[0], [np.log(shapes[-1] / rates[-1]), 0, 0])
    assert_allclose(covariances[0], np.diag([1 / shapes[-1], 0, 0]))
    assert backend.ran == {"drift_filter"}


def test_it_finds_a_steady_growth(backend):
    count = 1e4 * np.exp(0.05 * np.arange(60))
    parts = active().drift_filter(
        count, np.ones(60), np.array([[1, 0, 0, 0, 1e-4, 0.999]]), 9.0, 1.0, np.inf
    )[1]
    assert_allclose(parts[0], [np.log(1e4) + 3, 0.05, 0], atol=1e-3)


def test_the_twins_agree(on_backend):
    settings = np.array(
        [[1.5, 0.8, 0.3, 0.01, 1e-3, 0.9], [1, 0, 4, 0, 0, 0], [6, 0.95, 4, 0.1, 0, 0]]
    )
    count = np.random.default_rng(0).poisson(np.repeat([0, 30, 0, 1], 50)).astype(float)
    found = []
    for name in ("native", "numpy"):
        with on_backend(name):
            found.append(active().drift_filter(count, np.ones(200), settings, 0.0, 0.98, 12))
    for own, twin in zip(*found, strict=True):
        assert_allclose(own, twin, rtol=1e-7, atol=1e-10)
