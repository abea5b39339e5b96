import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import semiq as sq

ONE_STATE = sq.Environment([[1]], sq.Exponential(rate=1))
QUEUE = sq.InfiniteServerQueue(ONE_STATE, 2, sq.Uniform(0, 7))
POISSON, EXPONENTIAL = stats.poisson(7), stats.expon(scale=0.5)


def test_counts_behave_as_scipy_does():
    busy, x = QUEUE.occupancy(), np.array([[-np.inf, -1, 0], [2.5, 7, 45]])
    for method in ("pmf", "cdf", "sf"):
        assert_allclose(getattr(busy, method)(x), getattr(POISSON, method)(x), rtol=1e-12)
    q = [1e-3, 0.3, POISSON.cdf(5), 0.999, 1]
    assert busy.ppf(q).tolist() == POISSON.ppf(q).tolist()
    assert busy.isf([0.2, 1e-12]).tolist() == POISSON.isf([0.2, 1e-12]).tolist()
    assert_allclose(busy.moment([0, 1, 4]), [1, 7, POISSON.moment(4)])
    assert busy.lst(0.3 + 1j) == pytest.approx(np.exp(7 * np.expm1(-0.3 - 1j)))
    assert isinstance(busy.cdf(3), float)
    assert busy.cdf([]).shape == (0,)
    assert (busy.cdf(np.inf), busy.pmf(np.inf), busy.ppf(0)) == (1, 0, 0)


def test_continuous_results_behave_as_scipy_does():
    wait, q = QUEUE.first_arrival(), np.array([0, 1e-3, 0.5, 0.999, 1])
    assert_allclose(wait.ppf(q), EXPONENTIAL.ppf(q), rtol=1e-8)
    assert_allclose(wait.sf([-1, 0.2, np.inf]), EXPONENTIAL.sf([-1, 0.2, np.inf]))
    assert_allclose(wait.tvar(q), EXPONENTIAL.ppf(q) + 0.5, rtol=1e-8)
    assert (wait.std(), wait.median()) == pytest.approx((0.5, EXPONENTIAL.median()))


def test_tail_value_at_risk_of_a_count_is_the_mean_of_its_quantiles():
    levels = 0.9 + 0.1 * (np.arange(200_000) + 0.5) / 200_000
    assert QUEUE.occupancy().tvar([0, 0.9]) == pytest.approx([7, POISSON.ppf(levels).mean()], 1e-5)


def test_random_values_are_seeded_and_follow_the_law():
    counts, waits = QUEUE.occupancy().rvs(5000, 1), QUEUE.first_arrival().rvs((50, 100), 1)
    assert counts.dtype.kind == "i"
    assert np.array_equal(counts, QUEUE.occupancy().rvs(5000, 1))
    assert abs(counts.mean() - 7) < 0.15
    assert stats.kstest(waits.ravel(), EXPONENTIAL.cdf).pvalue > 1e-3


def test_what_cannot_be_resolved_warns():
    env = sq.Environment.from_generator([[-1, 1], [1, -1]])
    busy = sq.InfiniteServerQueue(env, [1, 9], sq.Uniform(0, 1)).occupancy()
    with pytest.warns(sq.AccuracyWarning, match="beyond the accuracy"):
        busy.isf(1e-14)
    with pytest.warns(sq.AccuracyWarning, match="use log_factorial_moment"):
        assert QUEUE.occupancy().factorial_moment(400) == np.inf


def test_results_are_read_only_and_picklable():
    busy = QUEUE.occupancy()
    with pytest.raises(AttributeError):
        busy.error = 0
    busy.state_probabilities[0] = 0
    assert pickle.loads(pickle.dumps(busy)).given(0).mean() == pytest.approx(7)


@pytest.mark.parametrize(
    "ask",
    [lambda r: r.cdf(np.nan), lambda r: r.ppf(99), lambda r: r.moment(1.5), lambda r: r.sf("x")],
)
def test_bad_arguments_never_give_nan(ask):
    with pytest.raises(sq.ModelError):
        ask(QUEUE.occupancy())


def test_plots_show_the_probabilities():
    ax = QUEUE.occupancy().plot(Figure().subplots(), tail=True, label="busy")
    x, y = ax.lines[0].get_data()
    assert_allclose(y, POISSON.sf(x))
    assert (ax.get_yscale(), ax.get_xlabel()) == ("log", "number in the system")
