"""Inputs on which a sum, a mesh or a search looks settled before it is."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

import exact_laws
import semiq as sq
from semiq.models._engine.sojourns import Sojourns
from semiq.models._engine.swing import distance_from_long_run

FLIP, ONE = [[0, 1], [1, 0]], sq.Exponential(mean=1)
MARKOV = sq.Environment.from_generator([[-1, 1], [2, -2]])


def day_and_night(rate, t):
    """The more the `rate`, the nearer to 16 and 8 hours. Also the exact cycle."""
    env = sq.Environment(FLIP, [sq.Gamma(16 * rate, mean=16), sq.Gamma(8 * rate, mean=8)])
    return env, exact_laws.GammaCycle(16 * rate, 8 * rate, rate, t)


def test_a_nearly_periodic_environment_with_unequal_speeds():
    env, cycle = day_and_night(40, 740)
    queue = sq.InfiniteServerQueue(env, [10, 2], sq.Exponential(mean=2), [1, 0.5])
    busy, simulated = queue.occupancy(t=740, start=0), 0.2284
    assert busy.state_probabilities[0] == pytest.approx(cycle.day(), abs=1e-8)
    assert cycle.day() == pytest.approx(0.352, abs=5e-4)
    assert busy.cdf(10) == pytest.approx(simulated, abs=0.003)


@pytest.mark.parametrize(("rate", "t"), [(40, 740), (400, 8780)])
def test_a_nearly_periodic_environment_with_one_speed(rate, t):
    env, cycle = day_and_night(rate, t)
    busy = sq.InfiniteServerQueue(env, [10, 2], sq.Exponential(mean=2)).occupancy(t=t, start=0)
    assert busy.state_probabilities[0] == pytest.approx(cycle.day(), abs=1e-8)


def test_claims_in_a_nearly_periodic_environment():
    env, cycle = day_and_night(40, 740)
    total = sq.ClaimsProcess(env, [1, 3], sq.Exponential(mean=2)).outstanding(740, 0)
    assert total.state_probabilities[0] == pytest.approx(cycle.day(), abs=1e-8)
    assert total.mean() == pytest.approx(cycle.mean_claims(1, 3, 0.5), rel=1e-7)


def test_cycles_too_many_to_follow_are_named():
    env, cycle = day_and_night(1e8, 2.4e6 + 20)
    queue = sq.InfiniteServerQueue(env, [10, 2], sq.Exponential(mean=2))
    busy = queue.occupancy(t=cycle.t, start=0)
    with pytest.warns(sq.AccuracyWarning, match="still swings at t"):
        day = busy.state_probabilities[0]
    assert abs(day - cycle.day()) <= busy.error_of("state_probabilities")[0] <= 1


def test_a_jump_at_t_is_not_taken_for_its_middle():
    env = sq.Environment(FLIP, [sq.Deterministic(1), sq.Gamma(2.5, mean=1)])
    busy = sq.InfiniteServerQueue(env, [1, 3], ONE, [1, 2]).occupancy(t=1, start=0)
    with pytest.warns(sq.AccuracyWarning, match="jumps at or next to t"):
        chances = busy.state_probabilities
    assert np.all(np.abs(chances - [0, 1]) <= busy.error_of("state_probabilities"))


@pytest.mark.parametrize("t", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("speed", [1, [1, 2]])
def test_a_late_time_is_the_long_run(t, speed):
    queue = sq.InfiniteServerQueue(MARKOV, [1, 5], sq.LogNormal(mean=1, cv=1), speed)
    late, settled = queue.occupancy(t=t, start=0), queue.occupancy()
    assert_allclose(late.stats(), settled.stats(), rtol=1e-7)
    assert_allclose(late.state_probabilities, [2 / 3, 1 / 3], atol=1e-8)


@pytest.mark.parametrize("env", [MARKOV, sq.Environment(FLIP, [ONE, sq.Gamma(2.5, mean=1)])])
def test_a_late_time_with_stops_of_service(env):
    queue = sq.InfiniteServerQueue(env, [1, 5], sq.Gamma(2.5, mean=1), [1, 0])
    assert_allclose(queue.occupancy(t=1e5, start=0).stats(), queue.occupancy().stats(), rtol=1e-7)


def test_the_law_at_a_late_time_with_stops_of_service():
    queue = sq.InfiniteServerQueue(MARKOV, [0.2, 0.3], sq.Uniform(0, 1), [1, 0])
    late, counts = queue.occupancy(t=1e9, start=0, tol=1e-5), np.arange(12)
    assert_allclose(late.cdf(counts), queue.occupancy().cdf(counts), rtol=0, atol=late.error)


@pytest.mark.parametrize(
    ("service", "gaps", "retention", "initial"),
    [
        ({"0.18": 0.3, "2.73": 0.7}, {"1.67": 1.0}, "0.9", "2.5"),
        ({"0.5": 1 - 1e-9, "40": 1e-9}, {"0.31": 0.5, "1": 0.5}, "0.75", "0"),
    ],
    ids=["few", "rare"],
)
def test_atoms_are_listed(service, gaps, retention, initial):
    service, gaps = ({Fraction(x): p for x, p in law.items()} for law in (service, gaps))
    (exact,) = exact_laws.enumerated_workload(
        [[1]], [service], [gaps], Fraction(retention), 0, Fraction(initial), 6
    )
    law = exact_laws.Listed(sorted(exact), [exact[w] for w in sorted(exact)])
    laws = (sq.Discrete(np.array([*part], float), [*part.values()]) for part in (service, gaps))
    wait = sq.AutoregressiveQueue([[1]], *laws, float(retention)).workload(6, float(initial))
    x = np.add.outer(law.values, [-1e-7, 1e-7]).ravel()
    assert np.abs(wait.cdf(x) - law.cdf(x)).max() <= wait.error + 1e-14 < 1e-10
    assert wait.method == "enumeration"


def test_listed_atoms_in_the_long_run():
    # W is 1 + W' / 2 or W' / 2 with equal chances, so its binary digits are random: it is uniform.
    queue = sq.AutoregressiveQueue([[1]], sq.Discrete([0, 1], [0.5, 0.5]), sq.Deterministic(0), 0.5)
    x = np.array([0.1, 0.7, 1.9])
    assert_allclose(queue.workload(tol=1e-3, method="enumeration").cdf(x), x / 2, atol=1e-3)
    with pytest.raises(sq.ModelError, match="finitely many values"):
        queue.replace(service=ONE).workload(method="enumeration")


def test_blurred_atoms_are_within_the_error():
    sizes, cents = np.array([2119.43, 1108.81, 419.53, 532.7, 1234.56, 871.19]), np.zeros(2**23)
    cents[np.rint(100 * sizes).astype(int)] = 1 / 6
    exact = np.fft.irfft(np.exp(3 * (np.fft.rfft(cents) - 1))).cumsum()[:2_000_000]
    events = sq.Environment(np.full((6, 6), 1 / 6), sq.Exponential(rate=3))
    total = sq.ClaimsProcess(events, sizes, ONE).outstanding()
    with pytest.warns(sq.AccuracyWarning, match="more atoms than can be followed"):
        cdf = total.cdf((np.arange(len(exact)) + 0.5) / 100)
    assert np.abs(cdf - exact).max() <= total.error < 0.01
    assert np.diff(cdf).min() >= 0
    # Each point by itself gets the value that it had among the others.
    with pytest.warns(sq.AccuracyWarning):
        alone = [total.cdf((k + 0.5) / 100) for k in range(211_900, 212_000, 7)]
    assert_allclose(alone, cdf[211_900:212_000:7], rtol=0, atol=1e-12)


def test_a_generating_function_that_runs_away_is_refused():
    busy = sq.InfiniteServerQueue(MARKOV, [1e3, 5e3], sq.Uniform(0, 2)).occupancy()
    with pytest.raises(sq.ModelError, match="overflows"):
        busy.pgf(1e6)


def test_a_simulated_workload_that_is_still_building_up(backend, monkeypatch):
    monkeypatch.setattr("semiq.models._workload._simulation._CHEAP_CUSTOMERS", 10**5)
    queue = sq.AutoregressiveQueue([[1]], sq.Deterministic(2), sq.Deterministic(1), 1 - 1e-5)
    with pytest.warns(sq.AccuracyWarning, match="may lack 37%"):
        assert queue.simulate(1000, seed=1).mean() == pytest.approx(0.634e5, rel=1e-3)
    assert queue.replace(service=sq.Deterministic(0.5)).simulate(1000, seed=1).mean() == 0
    assert "workload_path" in backend.ran


def dying_cycle(shape):
    """Its swing falls as exp(-t / (29 shape))."""
    return sq.Environment(
        [[0, 1], [1, 0]], [sq.Gamma(16 * shape, mean=16), sq.Gamma(8 * shape, mean=8)]
    )


@pytest.mark.parametrize(("shape", "t"), [(10.1, 1e4), (40.3, 1e5), (40.3, 1e9)])
def test_a_cycle_that_has_died_down_by_a_late_t(shape, t):
    env, chances = dying_cycle(shape), [2 / 3, 1 / 3]
    busy = sq.InfiniteServerQueue(env, [10, 2], sq.Exponential(mean=2)).occupancy(t=t, start=0)
    assert abs(busy.mean() - 44 / 3) <= busy.mean_error < 1e-7
    assert busy.state_probabilities == pytest.approx(chances, abs=1e-10)
    claims = sq.ClaimsProcess(env, [1, 2], sq.Exponential(mean=20))
    amount = claims.outstanding(t, 0)
    assert abs(amount.mean() - 3 * 20 / 24) <= amount.mean_error < 1e-7
    assert claims.moment_matrix([], t) == pytest.approx(np.array([chances] * 2), abs=1e-9)


@pytest.mark.parametrize(
    "environment",
    [
        dying_cycle(40.3),
        sq.Environment([[1 - 1e-4, 1e-4], [1e-4, 1 - 1e-4]], sq.Gamma(2.5, mean=1)),
        sq.Environment([[0, 1], [1, 0]], [sq.Lomax(2.5, 1), sq.Gamma(2.5, mean=1)]),
        sq.Environment([[0.5, 0.5], [0.5, 0.5]], sq.Deterministic(1)),
    ],
    ids=["a swing", "a slow drift", "a heavy tail", "a lattice"],
)
def test_a_late_t_is_not_the_long_run_while_the_start_shows(environment):
    def forgotten(ages):
        return np.exp(-ages)

    start = np.array([1.0, 0])
    assert distance_from_long_run(Sojourns(environment), start, 1e4 + 0.3, forgotten) == np.inf


def rounded_samples(mean, count, step, seed):
    return sq.Empirical(step * np.ceil(sq.LogNormal(mean=mean, cv=0.8).rvs(count, seed) / step))


@pytest.mark.filterwarnings("ignore::semiq.AccuracyWarning")
def test_panels_that_cannot_follow_a_lattice_know_their_error():
    sojourns = [rounded_samples(mean, 40, 0.05, k) for k, mean in enumerate([0.3, 0.8])]
    claims = sq.ClaimsProcess(sq.Environment(FLIP, sojourns), [1, 3], sq.Exponential(mean=2))
    exact, found = (claims.outstanding(17.31, 0, method=m) for m in ("lattice", "collocation"))
    assert 1e-6 < abs(found.mean() - exact.mean()) <= found.error_of("mean")


def test_short_measured_sojourns_need_no_panel_at_each_atom():
    sojourns = [rounded_samples(mean, 300, 1e-6, k) for k, mean in enumerate([1e-3, 4e-3])]
    claims = sq.ClaimsProcess(sq.Environment(FLIP, sojourns), [1, 3], sq.Gamma(2, mean=1))
    total = claims.outstanding(method="collocation")
    assert total.mean() == pytest.approx(4 / sum(law.mean() for law in sojourns), rel=1e-9)


def test_rounding_over_many_sojourns_is_within_the_error():
    delay = sq.Empirical(sq.LogNormal(mean=10, cv=0.5).rvs(12, 0))
    claims = sq.ClaimsProcess(sq.Environment([[1]], sq.Exponential(rate=100)), [1], delay)
    total, load = claims.outstanding(method="collocation"), 100 * delay.mean()
    assert abs(total.moment(3) - (load**3 + 3 * load**2 + load)) <= total.error_of("moment", 3)


@pytest.mark.filterwarnings("ignore::semiq.AccuracyWarning")
@pytest.mark.parametrize("mean", [0.4, 0.55])
def test_a_sawtooth_that_wide_panels_hide_is_within_the_error(mean):
    gaps = sq.Environment([[1]], rounded_samples(mean, 300, 0.05, 2))
    queue, t = sq.ResequencingQueue(gaps, sq.Uniform(4.654, 18.617)), np.linspace(4, 19, 3001)
    exact, found = (queue.sojourn(method=method) for method in ("lattice", "collocation"))
    assert np.abs(found.sf(t) - exact.sf(t)).max() <= found.error < 1e-7


@pytest.mark.filterwarnings("ignore::semiq.AccuracyWarning")
def test_a_first_arrival_on_a_lattice_is_within_its_error():
    law, step, rate = rounded_samples(1, 300, 0.05, 0), 0.025, 0.5
    queue = sq.InfiniteServerQueue(sq.Environment(FLIP, law), [rate, 0.01], ONE)
    t, lags = step * np.arange(2000), np.rint(law.values / step).astype(int)
    quiet = np.exp(-np.outer([rate, 0.01], t))
    exact = law.sf(t + step / 2) * quiet
    for k in range(len(t)):
        n = lags[lags <= k]
        exact[:, k] += (quiet[:, n] * exact[::-1, k - n]) @ law.probs[: len(n)]
    first = queue.first_arrival(start=0)
    assert np.abs(first.sf(t) - exact[0]).max() <= first.error < 1e-5
