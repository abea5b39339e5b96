import numpy as np
import pytest

import semiq as sq
from semiq._numerics.terms import Terms
from semiq.models._engine.lattice import Lattice, common_step


def random_law(rng, lags):
    return sq.Discrete(0.1 * np.asarray(lags), rng.dirichlet(np.ones(len(lags))))


def by_definition(laws, reads, matrix, source, before):
    """One point and column. `matrix` is (x, size, channels + 1)."""
    length, size, _ = matrix.shape
    dense = np.array(
        [np.bincount(np.rint(law.values * 10).astype(int), law.probs, 9999) for law in laws]
    )
    y, v = np.zeros((size, length), source.dtype), np.zeros((len(laws), length), source.dtype)
    instant = dense[:, :1] * np.eye(size)[reads]
    for x in range(length):
        past = (dense[:, x:0:-1] * y[reads, :x]).sum(axis=1) + dense[:, x + 1 :].sum(
            axis=1
        ) * before
        right = source[:, x] + matrix[x] @ np.append(past, 1)
        y[:, x] = np.linalg.solve(np.eye(size) - matrix[x, :, :-1] @ instant, right)
        v[:, x] = past + instant @ y[:, x]
    return y, v


@pytest.mark.parametrize(("length", "unit"), [(1, 1), (17, 1j), (700, 1j), (4500, 1)])
@pytest.mark.parametrize("shortest", [0, 1])
def test_recursion_matches_its_definition(length, unit, shortest, backend):
    rng = np.random.default_rng(length)
    laws = [
        random_law(rng, np.arange(shortest, 5000)),
        random_law(rng, [shortest, 3, 15, 16, 40, 333]),
        random_law(rng, np.arange(290, 600)),
        sq.Deterministic(0.1),
    ]
    reads, weights = np.array([0, 1, 1, 0]), rng.dirichlet(np.ones(5), 2)
    functions = rng.integers(-1, 3, (2, 5))
    marks = rng.random((2, 3, length)) * unit
    source, before = rng.random((2, 2, 2, length)) * unit, rng.random((2, 2, 4))
    terms = Terms().add_matrix(weights, functions)
    y, v = Lattice(0.1, length).solve(laws, reads, terms, 2, before, marks=marks, source=source)
    for point, column in [(0, 1), (1, 0)]:
        matrix = weights * np.vstack([marks[point], np.ones(length)]).T[:, functions]
        expected = by_definition(laws, reads, matrix, source[point, column], before[point, column])
        np.testing.assert_allclose(y[point, column], expected[0], atol=1e-13)
        np.testing.assert_allclose(v[point, column], expected[1], atol=1e-13)
    assert backend.ran == {"lattice_recursion"}


def test_a_channel_that_no_term_reads_is_a_plain_convolution(backend):
    rng = np.random.default_rng(0)
    law, source = random_law(rng, np.arange(300)), rng.random((1, 1, 1, 400))
    _, v = Lattice(0.1, 400).solve([law], [0], Terms(), 1, np.zeros((1, 1, 1)), source=source)
    np.testing.assert_allclose(v[0, 0, 0], np.convolve(source[0, 0, 0], law.probs)[:400])


def test_a_growing_solution_keeps_its_relative_accuracy(backend):
    law, lattice = sq.Discrete(np.arange(1, 1001), np.full(1000, 1e-3)), Lattice(1.0, 6000)
    exact = np.exp(0.05 * (lattice.nodes - 6000))
    source = exact - np.convolve(exact, np.append(0, law.probs))[:6000]
    y, _ = lattice.solve(
        [law], [0], Terms().add(0, 0, 1), 1, np.zeros((1, 1, 1)), source=source[None, None, None]
    )
    np.testing.assert_allclose(y[0, 0, 0], exact, rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-9, 1, 1 / 3, 1e9])
@pytest.mark.parametrize(
    ("values", "step"),
    [([0, 2, 6], 2), ([0.3, 0.7, 1.05], 0.05), ([1234.567, 2000.001], 0.001), ([1, np.pi], None)],
)
def test_common_step(values, step, unit):
    found = common_step([sq.Deterministic(value * unit) for value in values], most=3e6)
    assert found == (step and pytest.approx(step * unit, rel=1e-12))


def test_laws_without_a_step():
    assert common_step([sq.Deterministic(0)]) is None
    assert common_step([sq.Deterministic(1), sq.Uniform(0, 1)]) is None
    assert common_step([sq.Deterministic(1)], also=[0.001], most=100) is None
