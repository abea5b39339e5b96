"""Numbers that follow from a law, and can be wrong where its probabilities are right."""

import warnings

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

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


def in_order(service):
    return sq.ResequencingQueue(sq.Environment([[1]], ONE), service)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_expectation_counts_the_atoms_of_a_service_time(unit):
    steps = in_order(sq.Discrete(np.array([1, 2.5, 7]) * unit, [0.5, 0.3, 0.2])).service_time()
    assert steps.expect(np.square) == pytest.approx(12.175 * unit**2, rel=1e-10, abs=0)
    assert steps.expect(lb=unit, ub=unit) == pytest.approx(0.5 * unit, rel=1e-10, abs=0)
    mixed = sq.Mixture([0.6, 0.4], [sq.Deterministic(unit), sq.Exponential(mean=unit)])
    square = in_order(mixed).service_time().expect(np.square)
    assert square == pytest.approx(1.4 * unit**2, rel=1e-10, abs=0)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_an_expectation_given_an_event_is_silent_in_any_unit(unit):
    wait = single_server(sq.Exponential(mean=unit), 2 * unit).workload()
    assert wait.expect(lb=2 * unit, conditional=True) == pytest.approx(4 * unit, rel=1e-8, abs=0)


@pytest.mark.parametrize("low", [0.2, 1, 3.3])
def test_an_expectation_finds_a_narrow_band(low):
    found = single_server(ONE).workload().expect(lambda x: (x > low) & (x < low + 0.01))
    assert found == pytest.approx(np.exp(-low / 2) * -np.expm1(-0.005) / 2, rel=1e-7)


@pytest.mark.parametrize("options", [{"lb": 1e12}, {"func": lambda x: np.maximum(x - 1e12, 0)}])
def test_an_expectation_beyond_the_range_is_not_taken_for_0(options):
    wait = single_server(sq.Lomax(2.5, 1)).workload()
    with pytest.warns(sq.AccuracyWarning, match="beyond the range"):
        wait.expect(**options)
    assert wait.error_of("expect", **options) > 1e-6  # the tail is about 0.5 x^-1.5
    assert wait.expect(np.zeros_like) == 0


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7])
def test_a_density_just_before_its_jump(gap):
    box = sq.AutoregressiveQueue([[1]], sq.Uniform(1, 2), sq.Deterministic(0), 0).workload()
    for result in box, in_order(sq.Uniform(1, 2)).sojourn():
        assert_allclose(result.pdf([2 - gap, 2]), [1, 0], atol=2 * gap + 1e-4)
    # A Poisson number of claims, each uniform on (0, 1).
    events, x = sq.Environment([[1]], sq.Exponential(rate=12)), 1 - gap
    amount = sq.ClaimsProcess(events, 1, ONE, discount=1).outstanding()
    exact = np.exp(-12) * np.sqrt(12 / x) * special.i1(2 * np.sqrt(12 * x))
    assert abs(amount.pdf(x) - exact) <= amount.error_of("pdf", x) < 1e-5


def test_a_simulated_density_is_0_beyond_a_few_values():
    service = [sq.Deterministic(0.1), sq.Deterministic(0.4)]
    queue = sq.WaitDependentQueue([[0.3, 0.7], [0.6, 0.4]], service, sq.Deterministic(0.3), 0.5)
    assert queue.simulate(20_000, 1).pdf([0.2, 1, 5]).tolist() == [0, 0, 0]


def test_a_quantile_that_misses_lies_in_the_support():
    wait = sq.AutoregressiveQueue([[1]], sq.Uniform(1000, 1000.001), sq.Deterministic(1), 0.5)
    assert wait.workload().median() == pytest.approx(1998.001, abs=0.0011)


@pytest.mark.filterwarnings("ignore::semiq.AccuracyWarning")
@pytest.mark.parametrize(("shape", "t"), [(10, 4), (4, 0.01), (1, 1e-6)])
def test_a_mean_that_a_rare_state_holds(shape, t):
    """Nobody leaves by t, so it is the arrivals since the one switch."""
    sojourns = [sq.Gamma(shape, mean=10), sq.Exponential(mean=10)]
    env = sq.Environment([[0, 1], [0, 1]], sojourns)
    count = sq.InfiniteServerQueue(env, [0, 5], sq.Uniform(100, 200), [1, 2]).occupancy(
        t=t, start=0
    )
    exact = 5 * integrate.quad(stats.gamma(shape, scale=10 / shape).cdf, 0, t, epsabs=0)[0]
    assert abs(count.mean() - exact) <= count.mean_error < 1e-8


@pytest.mark.filterwarnings("ignore::semiq.AccuracyWarning")
def test_a_mean_given_a_state_that_is_all_but_empty():
    env = sq.Environment.from_generator([[-1, 1, 0], [0, -1, 1], [1, 0, -1]])
    queue = sq.InfiniteServerQueue(env, [0, 5, 30], sq.Uniform(1, 2), [1, 0.5, 2])
    count = queue.occupancy(t=1e-3, start=0).given(0)
    assert abs(count.mean() - 35e-12 / 24) <= count.mean_error < 1e-12  # after one whole tour


def test_claims_that_are_paid_at_once():
    env = sq.Environment([[0.3, 0.7], [0.6, 0.4]], [sq.Deterministic(1), sq.Deterministic(0.5)])
    assert sq.ClaimsProcess(env, 1, sq.Deterministic(0)).outstanding(1).sf(0) == 0


@pytest.mark.filterwarnings("ignore::semiq.AccuracyWarning")
def test_the_mean_of_a_staircase_on_which_two_orders_agree_by_chance():
    chain, rare = [[0.3, 0.7], [0.99, 0.01]], 1 / 7_000_002
    services = [{382: rare, 266: 1 - 2 * rare, 288: rare}, {170: 0.5, 24: 0.5}]
    gaps = [dict.fromkeys([112, 172, 273], 1 / 3), {95: 1}]
    service, gap = (
        [sq.Discrete(np.array([*law]) / 300, [*law.values()]) for law in laws]
        for laws in (services, gaps)
    )
    queue = sq.WaitDependentQueue(chain, service, gap, 1.6)
    exact, found = (
        queue.workload(4, 0.33, 0, method=method).given(0) for method in ("enumeration", "direct")
    )
    assert abs(found.mean() - exact.mean()) <= found.mean_error < 1e-8


@pytest.mark.parametrize(("low", "width"), [(1e6, 1), (1e4, 1e-3), (1000, 1e-3)])
def test_the_spread_and_shape_of_a_narrow_sojourn(low, width):
    events = sq.Environment([[0.3, 0.7], [0.6, 0.4]], sq.Deterministic(5))
    sojourn = sq.ResequencingQueue(events, sq.Uniform(low, low + width)).sojourn()
    assert sojourn.var() == pytest.approx(width**2 / 12, rel=1e-8, abs=0)
    assert sojourn.stats("s") == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("size", [1e3, 1e6])
def test_the_variance_of_ten_claims_of_nearly_one_size(size):
    events = sq.Environment([[0.5, 0.5]] * 2, sq.Deterministic(1))
    amount = sq.ClaimsProcess(events, [size, size + 1], sq.Deterministic(10)).outstanding()
    assert amount.var() == pytest.approx(10 / 4, rel=1e-9)


def test_the_variance_of_the_arrivals_in_many_fixed_cycles():
    queue = sq.InfiniteServerQueue(sq.Environment(FLIP, sq.Deterministic(1)), [1, 9], ONE)
    count = queue.arrivals(1000.5, 0)
    assert abs(count.var() - 5000.5) <= count.error_of("var") < 1e-4


def test_a_covariance_beside_an_infinite_variance():
    """Ten units of service lie between the stop and state 2, which no short customer outlasts."""
    sojourns = [sq.Lomax(1.8, 1), sq.Deterministic(10), sq.Exponential(mean=5)]
    env = sq.Environment([[0, 1, 0], [0, 0, 1], [1, 0, 0]], sojourns)
    service = sq.Mixture([0.5, 0.5], [sq.Uniform(0, 1), ONE])
    kinds = sq.InfiniteServerQueue(env, 1, service, [0, 1, 1]).occupancy_by_phase().given(2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.AccuracyWarning)
        assert_allclose(kinds.cov(), [[0.25, 0], [0, np.inf]], atol=1e-4)


def test_questions_at_an_end_are_silent():
    queue = sq.InfiniteServerQueue(sq.Environment(FLIP, sq.Uniform(0, 2)), [1, 2], ONE)
    assert queue.first_arrival().logcdf(0) == in_order(ONE).sojourn().logcdf(0) == -np.inf
    assert sq.ClaimsProcess(queue.environment, 1, ONE).outstanding(0).support() == (0, 0)
    batches = sq.Environment([[1]], sq.Mixture([0.5, 0.5], [sq.Deterministic(0), ONE]))
    assert sq.ClaimsProcess(batches, 1, ONE).outstanding(0).support() == (0, np.inf)


def test_the_variance_of_a_bound_on_the_sojourn():
    lower, upper = in_order(ONE).sojourn_bounds(0.05)
    assert lower.var() < in_order(ONE).sojourn().var() < upper.var() + 0.05


@pytest.mark.parametrize(
    ("law", "order", "exact"),
    [
        (stats.invgamma(2.001), 2, 1 / (1.001 * (2.001 - 2))),
        (stats.fisk(4.2), 4, 4 * np.pi / 4.2 / np.sin(4 * np.pi / 4.2)),
    ],
)
def test_a_moment_inherits_the_error_of_its_scipy_law(law, order, exact):
    wait = sq.AutoregressiveQueue([[1]], law, sq.Deterministic(0), 0).workload()
    for result in wait, in_order(law).service_time():
        assert abs(result.moment(order) - exact) <= result.error_of("moment", order) < 1e-8 * exact
