"""The resequencing queue against closed forms, its definition, and its own other methods."""

import json
import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

import semiq as sq
from semiq._cli import main
from semiq.models._engine.collocation import Grid
from semiq.models._resequencing.methods import _far_tail
from semiq.models._resequencing.methods.collocation import Collocation
from semiq.models._resequencing.methods.rounding import Rounding

CHAIN = [[0.2, 0.4, 0.4], [0, 0.2, 0.8], [1, 0, 0]]
TIMES = np.array([0, 1e-7, 0.05, 0.3, 0.75, 1.0, 1.7, 2.5, 6.0])
ZERO = sq.Deterministic(0)
KERNELS = {
    "product-integral": "product_integral",
    "lattice": "lattice_recursion",
    "collocation": "renewal_collocation",
    "rounding": "lattice_recursion",
}


def queue(gaps, service, chain=None):
    chain = chain or (CHAIN if isinstance(gaps, list) else [[1]])
    return sq.ResequencingQueue(sq.Environment(chain, gaps), service)


def batched(law, share=0.3):
    return sq.Mixture([share, 1 - share], [ZERO, law])


def tails(model, t=TIMES, **options):
    """Of all three quantities, given each state."""
    results = [
        solve(**options)
        for solve in (model.sojourn, model.resequencing_delay, model.remaining_sojourn)
    ]
    states = np.flatnonzero(model.environment.stationary)
    values = [result.given(int(i)).sf(t) for result in results for i in states]
    return np.array(values), max(result.error for result in results)


MARKOV = [sq.Exponential(rate=2), batched(sq.Erlang(2, mean=0.4)), sq.Exponential(rate=1)]
LATTICE = [sq.Deterministic(0.25), sq.Discrete([0, 0.5, 1.25], [0.2, 0.5, 0.3]), ZERO]
GENERAL = [sq.Gamma(1.5, mean=0.5), sq.Deterministic(0.25), batched(sq.Uniform(0, 2))]
HYPER = [
    sq.Exponential(rate=1),
    sq.HyperExponential([0.5, 0.5], [np.sqrt(2), np.pi]),
    batched(sq.Exponential(rate=1)),
]
ATOMS = [
    sq.Discrete([0.3, 1.7], [0.7, 0.3]),
    sq.Deterministic(1),
    sq.Discrete([0, 2.5], [0.9, 0.1]),
]
SMOOTH = [sq.LogNormal(mean=1, cv=0.3), sq.Uniform(0.5, 2), sq.Erlang(2, mean=1)]


@pytest.mark.parametrize(
    ("gaps", "service", "chosen", "other"),
    [
        (MARKOV, HYPER, "series", "product-integral"),
        (GENERAL, HYPER, "series", "collocation"),
        ([LATTICE[0], LATTICE[1], LATTICE[0]], HYPER, "series", "lattice"),
        (MARKOV, SMOOTH, "product-integral", "collocation"),
        (MARKOV, ATOMS, "product-integral", "collocation"),
        (LATTICE, ATOMS, "lattice", "collocation"),
        (LATTICE, SMOOTH, "lattice", "collocation"),
    ],
)
def test_methods_agree(gaps, service, chosen, other, backend):
    model = queue(gaps, service)
    assert model.sojourn().method == chosen
    (first, first_error), (second, second_error) = tails(model), tails(model, method=other)
    assert np.abs(first - second).max() <= first_error + second_error <= 2e-8
    assert model.sojourn(method=other).method == other
    assert KERNELS[other] in backend.ran
    assert model.mean_buffer() == pytest.approx(model.mean_buffer(method=other), rel=1e-7)


@pytest.mark.parametrize("method", ["product-integral", "collocation"])
@pytest.mark.parametrize(
    ("load", "service"),
    [
        (1e-3, sq.Gamma(0.4, mean=1)),
        (3, sq.Lomax(2.2, 1.2)),
        (1e5, sq.Exponential(mean=1)),
        (1e4, sq.Lomax(1.3, 0.3)),
        (1e4, sq.Discrete([1, 3], [1 - 1e-4, 1e-4])),
    ],
)
def test_poisson_arrivals_give_equation_4_9(load, service, method):
    sojourn = queue(sq.Exponential(rate=load), service).sojourn(method=method)
    t = np.concatenate([np.geomspace(1e-6, 1e30, 200), np.linspace(0, 60, 200)])
    exponent = load * service.stop_loss(t)
    exact = service.sf(t) * np.exp(-exponent) - np.expm1(-exponent)
    assert np.abs(sojourn.sf(t) - exact).max() <= sojourn.error <= 1e-8
    assert np.abs(sojourn.cdf(t) + exact - 1).max() <= sojourn.error
    np.testing.assert_allclose(sojourn.sf(t)[exact > 1e-20], exact[exact > 1e-20], rtol=1e-6)


def test_everything_about_the_markovian_queue(backend):
    # With u = exp(-t) the cdf is (1 - u) exp(-λu), equation (3.7).
    load, model = 30.0, queue(sq.Exponential(rate=30), sq.Exponential(rate=1))
    sojourn, delay = model.sojourn(), model.resequencing_delay()
    mean_backlog = np.euler_gamma + np.log(load) + special.exp1(load)
    mean = mean_backlog - np.expm1(-load) / load

    def area(function, low=0):
        return integrate.quad(function, low, 80, epsabs=0, epsrel=1e-11, limit=200)[0]

    def sf(t):
        return -np.expm1(np.log1p(-np.exp(-t)) - load * np.exp(-t))

    def delay_sf(x):
        return 1 + np.expm1(-load * np.exp(-x)) / (load * np.exp(-x))

    assert model.remaining_sojourn().mean() == pytest.approx(mean_backlog, rel=1e-8)
    assert sojourn.mean() == pytest.approx(mean, rel=1e-8)
    assert model.mean_buffer() == pytest.approx(load * (mean - 1), rel=1e-8)
    assert sojourn.moment(3) == pytest.approx(area(lambda t: 3 * t * t * sf(t)), rel=1e-8)
    assert sojourn.lst(0.7) == pytest.approx(1 - 0.7 * area(lambda t: np.exp(-0.7 * t) * sf(t)))
    assert sf(sojourn.isf(1e-18)) == pytest.approx(1e-18, rel=1e-6, abs=0)
    level = sojourn.ppf(0.99)
    assert sojourn.tvar(0.99) == pytest.approx(level + 100 * area(sf, level), rel=1e-7)

    x = np.linspace(0, 20, 4001)
    np.testing.assert_allclose(delay.sf(x[::400]), delay_sf(x[::400]), atol=1e-9)
    assert delay.sf(45) == pytest.approx(load / 2 * np.exp(-45), rel=1e-5, abs=0)
    assert delay.moment(2) == pytest.approx(integrate.simpson(2 * x * delay_sf(x), x=x), rel=1e-6)
    transform = 1 - 2 * integrate.simpson(np.exp(-2 * x) * delay_sf(x), x=x)
    assert delay.lst(2.0) == pytest.approx(transform, abs=1e-8)
    x += delay.ppf(0.9)
    assert delay.tvar(0.9) == pytest.approx(x[0] + 10 * integrate.simpson(delay_sf(x), x=x))
    assert backend.ran >= {"product_integral", "shifted_means"}


def test_fixed_gaps_give_a_plain_product(backend):
    samples = np.random.default_rng(1).lognormal(0, 0.5, 200)
    for service in (sq.Empirical(samples), sq.Weibull(1.5, 1)):
        sojourn = queue(sq.Deterministic(0.07), service).sojourn()
        t = np.concatenate([TIMES, samples[:20], samples[:20] - 0.14]).clip(0)
        exact = service.cdf(t[:, None] * (1 + 1e-14) + 0.07 * np.arange(400)).prod(axis=1)
        np.testing.assert_allclose(sojourn.cdf(t), exact, atol=1e-12)
        assert sojourn.method == "lattice"
    assert "lattice_recursion" in backend.ran


@pytest.mark.parametrize("unit", [1, 0.1, 1e-9])
def test_a_periodic_timetable_is_exact(unit, backend):
    # A slow train, then two units later a fast one, which loses 9 - 2 - 4 = 3 behind it.
    gaps = [sq.Deterministic(8 * unit), sq.Deterministic(2 * unit)]
    model = queue(gaps, [sq.Deterministic(9 * unit), sq.Deterministic(4 * unit)], [[0, 1], [1, 0]])
    sojourn, delay = model.sojourn(), model.resequencing_delay()
    np.testing.assert_allclose(sojourn.cdf(np.array([6.99, 7, 9]) * unit), [0, 0.5, 1], atol=1e-15)
    np.testing.assert_allclose(sojourn.ppf([0.1, 0.5, 0.6, 1]) / unit, [7, 7, 9, 9], rtol=1e-14)
    np.testing.assert_allclose(delay.ppf([0.5, 0.6, 1]) / unit, [0, 3, 3], rtol=1e-14)
    assert delay.given(0).mean() == pytest.approx(3 * unit, rel=1e-14, abs=0)
    assert delay.var() == pytest.approx(2.25 * unit**2, rel=1e-13, abs=0)
    assert model.remaining_sojourn().given(1).mean() == pytest.approx(7 * unit, rel=1e-14, abs=0)
    assert model.mean_buffer() == pytest.approx(0.3, rel=1e-14)
    assert model.simulate(1000, seed=0).cdf(7 * unit * (1 + 1e-15)) == pytest.approx(0.5, abs=0.02)


def test_the_series_gives_way_where_it_fails(backend):
    for gaps, method in [
        (sq.Exponential(rate=2), "series"),
        (sq.Exponential(rate=40), "product-integral"),  # it cancels
        (batched(sq.Exponential(rate=1), 0.6), "product-integral"),  # it diverges
    ]:
        sojourn = queue(gaps, sq.Exponential(rate=1)).sojourn(method="series")
        assert sojourn.method == method
        assert sojourn.error <= 1e-8


@pytest.mark.parametrize("method", ["product-integral", "collocation"])
def test_hyperexponential_tails_keep_their_digits(method):
    model, t = queue(MARKOV, HYPER), np.array([10, 25, 45])
    exact = tails(model, t, method="series")[0]
    assert exact.min() < 1e-19
    np.testing.assert_allclose(tails(model, t, method=method)[0], exact, rtol=1e-6)


def by_definition(model, count, rng):
    """Sojourn, delay and remaining sojourn of `count` customers, and the states of each."""
    chain, states = np.cumsum(model.environment.transitions, axis=1), [0]
    for u in rng.random(count):
        states.append(int(np.searchsorted(chain[states[-1]], u)))
    left, entered = np.array(states[:-1]), np.array(states[1:])
    gap, work = np.zeros((2, count))
    for i, j in np.ndindex(chain.shape):
        moves = (left == i) & (entered == j)
        gap[moves] = model.environment.sojourn[i][j].rvs(moves.sum(), rng)
        work[moves] = model.service[i][j].rvs(moves.sum(), rng)
    arrival = np.cumsum(gap)
    departure = np.maximum.accumulate(arrival + work)
    remaining = np.maximum(np.append(0, departure[:-1]) - arrival, 0)
    return (departure - arrival, entered), (departure - arrival - work, entered), (remaining, left)


@pytest.mark.parametrize("gaps", [MARKOV, LATTICE, GENERAL], ids=["markov", "lattice", "general"])
def test_laws_by_transition_follow_the_definition(gaps):
    table = [[gaps[(i + j) % 3] for j in range(3)] for i in range(3)]
    model = queue(table, [ATOMS, SMOOTH, HYPER])
    samples = by_definition(model, 100_000, np.random.default_rng(3))
    options = {"tol": 1e-6}
    for solve, (values, states) in zip(
        (model.sojourn, model.resequencing_delay, model.remaining_sojourn), samples, strict=True
    ):
        for state in range(3):
            result, seen = solve(**options).given(state), values[states == state]
            observed = (seen[:, None] <= TIMES + 1e-9).mean(axis=0)
            np.testing.assert_allclose(result.cdf(TIMES), observed, atol=0.013)
            assert result.mean() == pytest.approx(seen.mean(), abs=0.025)
    parts = model.service_time().mean() + model.resequencing_delay(**options).mean()
    assert model.sojourn(**options).mean() == pytest.approx(parts, rel=1e-6)


def test_the_simulator_agrees_and_repeats(backend):
    model = queue(GENERAL, HYPER)
    exact, simulated = model.sojourn(), model.simulate(200_001, seed=5)
    assert abs(simulated.mean() - exact.mean()) < 4 * simulated.mean_error < 0.04
    for state in range(3):
        ours = simulated.given(state)
        assert np.abs(ours.cdf(TIMES) - exact.given(state).cdf(TIMES)).max() < 4 * ours.error
    threads = sq.get_threads()
    sq.set_threads(1)
    try:
        assert model.simulate(200_001, seed=5).mean() == simulated.mean()
    finally:
        sq.set_threads(threads)
    assert "resequencing_runs" in backend.ran


def test_a_short_simulation_of_a_long_memory_warns():
    with pytest.warns(sq.AccuracyWarning, match="too few"):
        queue(sq.Exponential(rate=1e5), sq.Exponential(rate=1)).simulate(1000, seed=0)


def test_bounds_enclose_the_sojourn_and_close_at_first_order(backend):
    model = queue(GENERAL, HYPER)
    exact, gaps = model.sojourn(), []
    for step in (0.025, 0.0125):
        lower, upper = model.sojourn_bounds(step)
        for state in range(3):
            low, middle, high = (law.given(state).sf(TIMES) for law in (lower, exact, upper))
            assert (low <= middle + 1e-9).all()
            assert (middle <= high + 1e-9).all()
        gaps.append(upper.mean() - lower.mean())
    assert np.log2(gaps[0] / gaps[1]) == pytest.approx(1, abs=0.1)
    assert "lattice_recursion" in backend.ran


def test_bounds_meet_for_laws_on_their_lattice():
    model = queue(LATTICE, ATOMS)
    for bound in model.sojourn_bounds(0.05):
        np.testing.assert_allclose(bound.cdf(TIMES), model.sojourn().cdf(TIMES), atol=1e-13)
    lower, upper = queue(sq.Gamma(2, mean=0.2), sq.Uniform(0, 1)).sojourn_bounds()
    assert 0 < upper.mean() - lower.mean() < 2e-4


def test_orders_of_convergence(backend):
    model = queue(sq.Gamma(3, mean=0.5), sq.Exponential(rate=1))
    t = np.linspace(0, 5, 1003)
    exact = model.remaining_sojourn(method="series").sf(t)

    rounding = Rounding(model._pose(1e-3, None, 0.0))
    coarse, fine = (np.abs(rounding.solve(n)(t)[0] - exact).max() for n in (500, 2000))
    assert np.log2(coarse / fine) / 2 == pytest.approx(2, abs=0.2)

    collocation = Collocation(model._pose(1e-10, None, 0.0))
    grids = (Grid(collocation._grid(np.linspace(0, 25, n + 1)).edges, 4) for n in (100, 200))
    coarse, fine = (np.abs(collocation.solve(grid)[0](t)[0] - exact).max() for grid in grids)
    assert np.log2(coarse / fine) > 3.5


def test_rounding_takes_measured_service_times_and_knows_its_error():
    service = sq.Empirical(np.random.default_rng(0).lognormal(0, 0.5, 600))
    assert queue(sq.Gamma(1.5, mean=0.3), service).sojourn(tol=1e-4).method == "rounding"
    model, t = queue(batched(sq.Erlang(2, mean=0.3)), service), np.linspace(0, 6, 40)
    rounded, error = tails(model, t, method="rounding", tol=1e-6)
    assert np.abs(rounded - tails(model, t)[0]).max() <= error <= 1e-6


def test_measured_service_times_beside_a_heavy_tail():
    service = [sq.Empirical(np.random.default_rng(0).lognormal(0, 0.5, 600)), sq.Lomax(2.2, 1)]
    model = queue(sq.Erlang(2, mean=0.3), service, [[0.7, 0.3], [0.5, 0.5]])
    t, options = np.geomspace(0.01, 1e4, 15), {"method": "rounding", "tol": 1e-6}
    rounded, error = tails(model, t, **options)
    assert np.abs(rounded - tails(model, t)[0]).max() <= error <= 1e-6
    assert model.mean_buffer(**options) == pytest.approx(model.mean_buffer(), rel=1e-5)


def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(sq.AccuracyWarning, match="estimated error"):
        queue(sq.Exponential(rate=1e4), sq.Exponential(rate=1)).sojourn(tol=1e-15).cdf(9)


def test_heavy_tails_have_the_right_moments():
    load, service = 5, sq.Lomax(2.1, 1.1)
    sojourn = queue(sq.Exponential(rate=load), service).sojourn()

    def sf(t):
        exponent = load * service.stop_loss(t)
        return service.sf(t) * np.exp(-exponent) - np.expm1(-exponent)

    mean = integrate.quad(lambda u: np.exp(u) * sf(np.exp(u)), -40, 400, limit=500, points=[0, 9])
    assert sojourn.mean() == pytest.approx(mean[0], rel=1e-7)
    assert sojourn.var() == np.inf
    assert queue(sq.Deterministic(1), sq.Lomax(1.8, 1)).mean_buffer() == np.inf
    shifted = queue(sq.Exponential(rate=load), stats.pareto(2.1, loc=-1.1, scale=1.1))
    assert shifted.sojourn().mean() == pytest.approx(mean[0], rel=1e-7)


@pytest.mark.parametrize("method", ["product-integral", "collocation"])
def test_the_far_tail_is_right_to_second_order(method, monkeypatch):
    gaps = [sq.Erlang(2, mean=0.2), sq.HyperExponential([0.9, 0.1], [50, 2])]
    service, chain = [sq.Lomax(1.5, 1), sq.Lomax(2.5, 3)], [[0.9, 0.1], [0.3, 0.7]]
    model = queue(gaps, service, chain)
    followed = model.remaining_sojourn(method=method)
    usual_start = followed._solution._backlog.far.start
    monkeypatch.setattr(_far_tail, "EPSILON", 1e-11)  # as if rounding were coarse
    far = _far_tail.TailExpansion(model._traffic)
    assert 10 * far.start < usual_start
    t = far.start * np.geomspace(1, 100, 20)
    exact = np.array([followed.given(state).sf(t) for state in range(2)])
    error = np.abs(far.tails(t) - exact).max()
    assert error <= far.error + followed.error
    assert error < np.abs(exact[0] - exact[1]).max() / 100


@pytest.mark.parametrize("seed", range(8))
def test_error_is_on_the_safe_side_in_any_unit(seed):
    rng = np.random.default_rng(seed)
    gaps = [*MARKOV[:2], sq.HyperExponential([0.9, 0.1], [5, 0.2])]
    services = [*HYPER, *ATOMS, *SMOOTH, sq.Lomax(2.5, 1), sq.Gamma(0.5, mean=1)]
    gaps = [gaps[k].scaled(10 ** -rng.uniform(-1, 3)) for k in rng.integers(3, size=2)]
    service = [services[k] for k in rng.integers(len(services), size=2)]
    chain, unit = rng.dirichlet([1, 1], 2).tolist(), 10.0 ** rng.choice([-9, 9])
    t = np.append(TIMES, rng.uniform(0, 20, 30))
    exact, small = tails(queue(gaps, service, chain), t, tol=1e-9, method="product-integral")
    scaled = queue(*([law.scaled(unit) for law in laws] for laws in (gaps, service)), chain)
    found, error = tails(scaled, t * unit * (1 + 1e-15), tol=1e-6, method="collocation")
    assert np.abs(found - exact).max() <= error + small <= 1.001e-6


def test_a_scipy_tail_that_is_one_minus_the_cdf_keeps_its_digits():
    # The log-logistic tail 1 / (1 + t⁴) has the integral 1 / (3 t³) far out.
    sojourn = queue(sq.Gamma(1.5, mean=0.2), stats.fisk(4)).sojourn()
    assert sojourn.sf(1e6) == pytest.approx(5 / 3e18, rel=1e-5, abs=0)
    assert sojourn.error <= 1e-8


def test_customers_who_all_but_never_meet():
    assert 0 <= queue(sq.Deterministic(500), sq.Exponential(mean=1)).mean_buffer() < 1e-200


def test_transient_states_are_left_out():
    whole = queue([GENERAL[0], MARKOV[0]], [sq.Lomax(1.1, 1), SMOOTH[0]], [[0.5, 0.5], [0, 1]])
    np.testing.assert_allclose(tails(whole)[0], tails(queue(MARKOV[0], SMOOTH[0]))[0], atol=1e-12)
    assert whole.simulate(100, seed=0).state_probabilities.tolist() == [0, 1]
    with pytest.raises(sq.ModelError, match="probability 0"):
        whole.sojourn().given(0)


@pytest.mark.parametrize("value", [0, 2])
def test_equal_service_times_delay_no_one(value):
    model = queue(GENERAL, sq.Deterministic(value))
    sojourn, delay = model.sojourn(), model.resequencing_delay()
    assert sojourn.cdf([value - 1e-9, value]).tolist() == [0, 1]
    assert sojourn.ppf(0.9) == pytest.approx(value) == sojourn.mean()
    assert delay.sf(0) == delay.ppf(0.99) == model.mean_buffer() == 0
    assert model.simulate(100, seed=0).mean() == value


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: queue(ZERO, HYPER[0]), "no time passes"),
        (lambda: queue(MARKOV, HYPER[:2]), "service has 2 entries"),
        (lambda: queue(MARKOV, sq.Lomax(0.9, 1)), "infinite mean"),
        (lambda: sq.ResequencingQueue([[1]], HYPER[0]), "must be an Environment"),
        (lambda: queue(GENERAL, SMOOTH).sojourn(method="series"), "hyperexponential"),
        (lambda: queue(GENERAL, SMOOTH).sojourn(method="lattice"), "one step"),
        (lambda: queue(GENERAL, SMOOTH).sojourn(method="product-integral"), "phase-type"),
        (lambda: queue(GENERAL, SMOOTH).sojourn(method="colocation"), "did you mean"),
        (lambda: queue(GENERAL, SMOOTH).sojourn(tol=0), "tol"),
        (lambda: queue(sq.Deterministic(1e-9), ATOMS[0]).sojourn(method="lattice"), "limit"),
        (lambda: queue(LATTICE, ATOMS).sojourn_bounds(1e-12), "lattice points"),
        (lambda: queue(LATTICE, ATOMS).sojourn_bounds(2), "down to 0"),
        (lambda: queue(LATTICE, ATOMS).simulate(0), "n must be"),
    ],
)
def test_input_without_an_answer(attempt, message):
    with pytest.raises(sq.ModelError, match=message):
        attempt()


def test_files_pickles_and_the_command(tmp_path, capsys):
    model, path = queue(MARKOV, [ATOMS, SMOOTH, HYPER]), str(tmp_path / "model.toml")
    mean, buffer = model.sojourn().mean(), model.mean_buffer()
    model.save(path)
    assert sq.load(path) == model == pickle.loads(pickle.dumps(model))
    assert pickle.loads(pickle.dumps(model.sojourn())).mean() == mean
    assert main(["solve", path, "--json", "--plot", str(tmp_path / "plot.png")]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["mean"], printed["mean_buffer"]) == pytest.approx((mean, buffer))
    parts = printed["service_time"]["mean"] + printed["resequencing_delay"]["mean"]
    assert parts == pytest.approx(mean)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
