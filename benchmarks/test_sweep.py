"""A sweep of 10,000 occupancy models on one core and on two."""

import numpy as np
import pytest

import semiq as sq


@pytest.mark.parametrize("workers", [1, 2])
def test_sweep(benchmark, workers):
    benchmark.group = "sweep: 10,000 occupancy models"
    environment = sq.Environment.from_generator([[-0.1, 0.1], [0.4, -0.4]])
    queue = sq.InfiniteServerQueue(environment, [10, 50], sq.Exponential(mean=1))
    vary = {"arrival_rate.1": np.linspace(20, 200, 100), "service.mean": np.linspace(0.5, 2, 100)}
    table = benchmark.pedantic(sq.sweep, [queue, vary], {"workers": workers}, rounds=2)
    arrivals = 0.8 * 10 + 0.2 * table["arrival_rate.1"]
    np.testing.assert_allclose(table["mean"], arrivals * table["service.mean"], rtol=1e-10)
