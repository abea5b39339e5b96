"""Numbers that follow from a law, and can be wrong where its probabilities are right."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semiq as sq

FLIP, ONE = [[0, 1], [1, 0]], sq.Exponential(mean=1)


def single_server(service, gap=2):
    return sq.AutoregressiveQueue([[1]], service, sq.Exponential(mean=gap), 1)


def test_first_arrival_with_a_fast_state(backend):
    def transform(s):
        """Either state may pass in silence, the fast one once in 1,001 times."""
        slow_passes, fast_passes = (1 + 240 * (s + 0.01)) ** -2.5, 1 / (s + 1001)
        in_one_cycle = 0.01 / (s + 0.01) * (1 - slow_passes) + slow_passes * 1000 * fast_passes
        return in_one_cycle / (1 - slow_passes * fast_passes)

    with mpmath.workdps(40):
        _, slope, square = map(float, mpmath.diffs(transform, 0, 2))
    env = sq.Environment(FLIP, [sq.Gamma(2.5, mean=600), ONE])
    wait = sq.InfiniteServerQueue(env, [0.01, 1000], ONE).first_arrival(0)
    assert_allclose(wait.stats(), [-slope, square - slope**2], rtol=1e-9)
    assert wait.var() == pytest.approx(8323.750162, abs=1e-6)


def test_first_arrival_behind_a_heavy_tail():
    env = sq.Environment([[0, 1], [0, 1]], [sq.Lomax(2.5, 1.5), ONE])
    wait = sq.InfiniteServerQueue(env, [0, 2], ONE).first_arrival(0)
    assert_allclose(wait.stats(), [1.5, 5.25], rtol=1e-9)
    assert wait.moment(3) == np.inf


def test_tail_value_at_risk_of_a_heavy_tail(backend):
    # By Pollaczek and Khinchine the mean is 6, and half the customers do not wait.
    wait = single_server(sq.Lomax(2.2, 1.2)).workload()
    assert_allclose(wait.tvar([0, 0.25]), [6, 8], rtol=1e-6)
    assert wait.var() == np.inf


NARROW = sq.Uniform(1000, 1000.001)


@pytest.mark.parametrize(
    "result",
    [
        lambda: sq.ResequencingQueue(sq.Environment([[1]], sq.Deterministic(5)), NARROW).sojourn(),
        lambda: sq.AutoregressiveQueue([[1]], NARROW, sq.Deterministic(5), 0).workload(),
    ],
    ids=["resequencing", "workload"],
)
def test_variance_of_a_narrow_law(result):
    assert result().var() == pytest.approx(1e-6 / 12, rel=1e-7, abs=0)


def test_variance_of_claims_that_come_like_clockwork():
    # There are 1,000, and one more for half a thousandth of the time.
    total = sq.ClaimsProcess(sq.Environment([[1]], sq.Deterministic(1)), 1, NARROW).outstanding()
    assert total.var() == pytest.approx(5e-4 * (1 - 5e-4), rel=1e-7, abs=0)


@pytest.mark.parametrize("shape", [3e5, 1e8])
def test_the_left_tail_of_a_narrow_gamma_law(shape):
    law = sq.Gamma(shape, rate=1)
    x = shape - np.sqrt(shape) * np.array([3.9, 4.1, 4.6, 8])
    with mpmath.workdps(40):
        tails = [
            [1 - mpmath.gammainc(k, y, regularized=True) for y in x] for k in (shape, shape + 1)
        ]
        short = [
            float(y * below - shape * above) for y, below, above in zip(x, *tails, strict=True)
        ]
    assert_allclose(law.cdf(x), np.array(tails[0], float), rtol=1e-10)
    assert_allclose(law.ppf(law.cdf(x)), x, rtol=1e-13)
    assert_allclose(law.stop_loss(x), shape - x + short, rtol=1e-13)
    assert_allclose(law.limited_mean(x), x - short, rtol=1e-14)
    sojourn = sq.ResequencingQueue(sq.Environment([[1]], sq.Deterministic(shape)), law).sojourn()
    assert sojourn.var() == pytest.approx(shape, rel=1e-7)


def test_an_amount_acts_as_a_frozen_distribution(backend):
    # An atom of 1/2 at 0, and then exponential with mean 2.
    wait, x = single_server(ONE).workload(), np.array([-1, 0, 1.5, 60])
    tail = np.where(x < 0, 1, np.exp(-x / 2) / 2)
    assert_allclose(wait.pdf(x[:3]), [0, 0.25, np.exp(-0.75) / 4], rtol=1e-6)
    assert_allclose(wait.logsf(x), np.log(tail), rtol=1e-6)
    assert_allclose(wait.logcdf(x), [-np.inf, *np.log1p(-tail[1:])], rtol=1e-6)
    assert_allclose([*wait.interval(0.9), *wait.support()], [0, 2 * np.log(10), 0, np.inf])
    assert_allclose(wait.stats("mvsk"), [1, 3, 14 / 3**1.5, 10], rtol=1e-6)
    assert wait.expect(np.square) == pytest.approx(4, rel=1e-6)
    assert wait.expect(lb=3, conditional=True) == pytest.approx(5, rel=1e-6)
    assert wait.expect(lambda w: 1 if w == 0 else 0, ub=0) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "result",
    [
        lambda env: sq.ClaimsProcess(env, 1, ONE).outstanding(),
        lambda env: sq.InfiniteServerQueue(env, 10, ONE).occupancy(),
    ],
    ids=["claims", "occupancy"],
)
def test_a_count_acts_as_a_frozen_distribution(result):
    count, poisson = result(sq.Environment([[1]], sq.Exponential(rate=10))), stats.poisson(10)
    k = np.array([-1, 0, 2.5, 3, 45])
    for name in ("logpmf", "logcdf", "logsf"):
        assert_allclose(getattr(count, name)(k), getattr(poisson, name)(k), rtol=1e-5, atol=1e-12)
    assert count.interval(0.9) == poisson.interval(0.9)
    assert count.support() == poisson.support()
    assert_allclose(count.stats("mvsk"), poisson.stats("mvsk"), rtol=1e-5)
    options = {"lb": 4, "ub": 12, "conditional": True}
    assert count.expect(np.sqrt, **options) == pytest.approx(poisson.expect(np.sqrt, **options))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda wait: wait.stats("mx"), "letters of 'mvsk'"),
        (lambda wait: wait.expect(3), "must be a function"),
        (lambda wait: wait.expect(lb=2, ub=1), "in order"),
        (lambda wait: wait.expect(lambda x: np.log(x - 1)), "gives NaN"),
        (lambda wait: wait.expect(lb=-2, ub=-1, conditional=True), "no probability"),
        (lambda wait: wait.interval(1.5), "must"),
        (lambda wait: wait.error_of("maen"), "did you mean 'mean'"),
    ],
)
def test_bad_questions_are_refused(ask, message):
    with pytest.raises(sq.ModelError, match=message):
        ask(single_server(ONE).workload())


def test_an_expectation_that_the_tail_decides_warns():
    with pytest.warns(sq.AccuracyWarning, match="the expectation"):
        single_server(ONE).workload().expect(lambda x: np.exp(x / 2))  # it is infinite


def test_errors_of_a_simulation_are_standard_errors():
    queue = single_server(ONE)
    runs = [queue.simulate(20_000, seed) for seed in range(30)]
    for name, *arguments in [("mean",), ("cdf", 1.0), ("ppf", 0.8), ("tvar", 0.5)]:
        spread = np.std([getattr(run, name)(*arguments) for run in runs])
        stated = np.mean([run.error_of(name, *arguments) for run in runs])
        assert stated == pytest.approx(spread, rel=0.4), name
    assert runs[0].mean_error == runs[0].error_of("mean")


def test_errors_of_the_joint_law():
    service = sq.HyperExponential([0.5, 0.5], [1, 0.25])
    env = sq.Environment(FLIP, [sq.Gamma(2.5, mean=1), ONE])
    kinds = sq.InfiniteServerQueue(env, [2, 6], service).occupancy_by_phase()
    assert np.all(np.abs(kinds.mean() - [2, 8]) <= kinds.error_of("mean"))
    assert 0 < kinds.error_of("cov").max() < 1e-6
