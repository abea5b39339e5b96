import pickle

import numpy as np
import pandas as pd
import pytest

import semiq as sq

UNIT = sq.Exponential(rate=1)
SWAP = [[0, 1], [1, 0]]


def test_stationary_laws_keep_their_digits_across_twelve_orders(backend):
    env = sq.Environment.from_generator(
        [[-1e-6, 1e-6, 0], [1e6, -1e6 - 1e-6, 1e-6], [0, 1e6, -1e6]]
    )
    np.testing.assert_allclose(env.time_stationary, [1, 1e-12, 1e-24], rtol=1e-11)
    assert backend.ran == {"stationary_law"}


def test_transient_and_absorbing_states(backend):
    env = sq.Environment.from_generator([[-2, 2], [0, 0]])
    assert env.stationary.tolist() == env.time_stationary.tolist() == [0, 1]


def test_rows_near_one_are_rescaled():
    env = sq.Environment([[0.333333, 0.666666], ["1/2", "1/2"]], UNIT)
    np.testing.assert_allclose(env.transitions, [[1 / 3, 2 / 3], [0.5, 0.5]], rtol=1e-15)


def test_takes_pandas_integer_and_strided_input():
    strided = np.array([[0, 9, 1, 9], [1, 9, 0, 9]])[:, ::2]
    laws, names = pd.Series([UNIT, UNIT], index=[5, 3]), pd.Index(["a", "b"])
    assert sq.Environment(pd.DataFrame(SWAP), laws, names) == sq.Environment(
        strided, [UNIT] * 2, ["a", "b"]
    )


def test_is_a_value_apart_from_its_input():
    rows = np.array(SWAP, float)
    env = sq.Environment(rows, UNIT)
    rows[0] = 0.5
    assert env.transitions.tolist() == SWAP
    for original in (env, sq.Environment.from_generator([[-1, 1], [2, -2]], ["a", "b"])):
        copy = pickle.loads(pickle.dumps(original))
        assert copy == original
        with pytest.raises(ValueError, match="read-only"):
            copy.transitions[0, 0] = 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sq.Environment([[0.5, 0.4], [1, 0]], UNIT), "row 0 of transitions sums to 0.9"),
        (lambda: sq.Environment([[1.5, -0.5], [1, 0]], UNIT), r"transitions\[0\]\[1\].*-0.5"),
        (lambda: sq.Environment([[np.nan, 1], [1, 0]], UNIT), "finite"),
        (lambda: sq.Environment([[0, 1]], UNIT), "square"),
        (lambda: sq.Environment([[0, 1], [1]], UNIT), "unequal length"),
        (lambda: sq.Environment(np.eye(2), UNIT), "2 closed classes"),
        (lambda: sq.Environment(SWAP, [UNIT] * 3), "3 entries, but there are 2 states"),
        (lambda: sq.Environment(SWAP, 2.0), "sojourn must be a law"),
        (lambda: sq.Environment(SWAP, sq.Lomax(0.9, 1)), "infinite mean"),
        (lambda: sq.Environment(SWAP, sq.Deterministic(0)), "no time passes"),
        (lambda: sq.Environment(SWAP, UNIT, ["a", "a"]), "distinct"),
        (lambda: sq.Environment.from_generator([[-1, 2], [1, -1]]), "should be -2"),
        (lambda: sq.Environment.from_generator([[1, -1], [1, -1]]), "cannot be negative"),
        (lambda: sq.InfiniteServerQueue(SWAP, 1, UNIT), "must be an Environment"),
        (lambda: sq.InfiniteServerQueue(sq.Environment(SWAP, UNIT), [1, 2, 3], UNIT), "2 states"),
        (lambda: sq.InfiniteServerQueue(sq.Environment(SWAP, UNIT), [1, np.inf], UNIT), "finite"),
        (lambda: sq.InfiniteServerQueue(sq.Environment(SWAP, UNIT), 1, sq.Lomax(1, 1)), "infinite"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(sq.ModelError, match=message):
        build()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda q: q.occupancy(at="transition", t=1), "describes the long run"),
        (lambda q: q.occupancy(at="departure"), "at cannot be"),
        (lambda q: q.occupancy(t=-1), "t must be"),
        (lambda q: q.occupancy(t=1, start="brust"), "did you mean 'burst'"),
        (lambda q: q.occupancy(tol=0), "tol must be"),
        (lambda q: q.occupancy(method="lattice"), "needs sojourn laws"),
        (lambda q: q.occupancy(t=1, method="levels"), "needs exponential service and the long run"),
        (lambda q: q.occupancy().given(2), "index from 0 to 1"),
        (lambda q: q.replace(speed=0).occupancy(), "grows for ever"),
        (lambda q: q.replace(speed=[1, 0]).quasi_stationary_limit(), "slow limit is infinite"),
        (lambda q: q.replace(service=sq.Uniform(0, 1)).occupancy_by_phase(), "neither phases"),
        (lambda q: q.replace(arrival_rate=0).first_arrival(), "no arrival"),
        (lambda q: q.replace(sped=2), "did you mean 'speed'"),
        (lambda q: q.simulate(0), "n must be"),
        (lambda q: q.simulate(10, seed=-1), "seed must be"),
    ],
)
def test_bad_questions_name_their_cause(ask, message):
    queue = sq.InfiniteServerQueue(sq.Environment(SWAP, UNIT, ["calm", "burst"]), [1, 2], UNIT)
    with pytest.raises(sq.ModelError, match=message):
        ask(queue)
