import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

from semiq.kernels import _backend, reference
from semiq.kernels._backend import active

NO_PATHS = np.empty(0)


def random_chain(steps, states, seed=0):
    rng = np.random.default_rng(seed)
    rows = rng.dirichlet(np.ones(states), states + 1)
    return rng.integers(3, size=steps), rng.uniform(0.01, 1, (3, states)), rows[1:], rows[0]


def every_path(symbols, emission, transitions, initial):
    paths = np.array(list(itertools.product(range(len(initial)), repeat=len(symbols))))
    moves = transitions[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    return paths, initial[paths[:, 0]] * moves * emission[symbols, paths].prod(axis=1)


@pytest.mark.parametrize(
    "steps, states", [(1, 3), (9, 1), (11, 2), (7, 3), (5, 5), (4, 9), (3, 14)]
)
def test_matches_a_sum_over_all_paths(backend, steps, states):
    chain = random_chain(steps, states)
    paths, joint = every_path(*chain)
    chance = joint / joint.sum()
    gamma = np.array([np.bincount(column, chance) for column in paths.T])
    weights, jumps = np.zeros((3, states)), np.zeros((states, states))
    np.add.at(weights, chain[0], gamma)
    np.add.at(jumps, (paths[:, :-1], paths[:, 1:]), chance[:, None])

    found = active().forward_backward(*chain, np.full(steps, 0.5))

    assert found[0] == pytest.approx(np.log(joint.sum()), rel=1e-12)
    for actual, expected in zip(found[1:4], (weights, jumps, gamma[[0, -1]]), strict=True):
        assert_allclose(actual, expected, atol=1e-12)
    assert_array_equal(found[4][0], gamma.argmax(axis=1))
    assert backend.ran == {"forward_backward"}


def test_paths_are_drawn_from_the_posterior(backend):
    chain = random_chain(3, 2, seed=4)
    _, joint = every_path(*chain)
    uniforms = np.random.default_rng(1).random((2000, 3))
    drawn = [active().forward_backward(*chain, row)[4][1] @ [4, 2, 1] for row in uniforms]
    assert_allclose(np.bincount(drawn, minlength=8) / 2000, joint / joint.sum(), atol=0.035)


def test_extreme_odds_do_not_underflow(backend):
    symbols = np.random.default_rng(2).integers(2, size=2000)
    emission = np.array([[1, 1e-30], [1e-30, 1]])
    transitions = np.array([[1, 1e-30], [1e-30, 1]])
    log_alpha = np.log(emission[symbols[0]] / 2)
    for symbol in symbols[1:]:
        log_alpha = logsumexp(log_alpha + np.log(transitions.T), axis=1) + np.log(emission[symbol])

    found = active().forward_backward(symbols, emission, transitions, np.full(2, 0.5), NO_PATHS)

    assert found[0] == pytest.approx(logsumexp(log_alpha), rel=1e-12)
    assert_allclose(found[1].sum(axis=1), np.bincount(symbols))
    assert found[2].sum() == pytest.approx(1999)


needs_native = pytest.mark.skipif(_backend._native is None, reason="no compiled kernels")


@needs_native
def test_the_twins_agree_on_a_long_chain():
    arguments = (*random_chain(5003, 6), np.random.default_rng(3).random(5003))
    native = _backend._native.forward_backward(*arguments)
    for actual, expected in zip(native, reference.forward_backward(*arguments), strict=True):
        assert_allclose(actual, expected, rtol=1e-10)


@needs_native
@pytest.mark.parametrize(
    "position, wrong",
    [(0, [0, 3]), (0, []), (1, np.ones(3)), (2, np.eye(3)), (3, [1.0]), (4, [0.5])],
)
def test_wrong_shapes_are_refused(position, wrong):
    arguments = [*random_chain(4, 2), NO_PATHS]
    arguments[position] = wrong
    with pytest.raises(ValueError, match=r"shape|range|needs"):
        _backend._native.forward_backward(*arguments)
