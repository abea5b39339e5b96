"""Moments and transforms of the claims model, its arguments and its command."""

import json
import math
import pickle
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats

import semiq as sq
from claims_models import (
    BATCHES,
    BY_TRANSITION,
    CHAIN,
    DELAYS,
    MEMORYLESS,
    POISSON,
    SIZE,
    STEPS,
    claims,
    modulated,
)
from semiq._cli import main


def test_transform_solves_the_differential_equation(backend):
    s, laws = np.array([0.1 + 0.7j, -0.3]), [stats.uniform(0.2, 1), stats.gamma(2, scale=0.75)]

    def slope(age, psi):
        marks = np.ones(3, complex)
        for k, law in enumerate(laws):
            low, high = max(age, law.ppf(0)), max(age, law.isf(1e-16))
            delays, weights = special.roots_legendre(60)
            delays, weights = low + (high - low) * (delays + 1) / 2, weights * (high - low) / 2
            gains = np.expm1(s[k] * np.outer(SIZE[:, k], np.exp(-0.1 * (delays - age))))
            marks *= 1 + gains @ (weights * law.pdf(delays))
        return (4 * (CHAIN * marks - np.eye(3)) @ psi.reshape(3, 3)).ravel()

    psi = np.eye(3, dtype=complex).ravel()
    for span in [(0, 0.2), (0.2, 1.2), (1.2, 1.5)]:
        psi = integrate.solve_ivp(slope, span, psi, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    for method in ("product-integral", "collocation"):
        found = claims(delay=laws).mgf_matrix(s, 1.5, method=method)
        assert_allclose(found.ravel(), psi, atol=1e-9)
    assert {"product_integral", "renewal_collocation"} <= backend.ran


WHENS = [{}, {"at": "transition"}, {"t": 1.3}]
TABLE = [[sq.Erlang(1 + (i + j) % 2, mean=0.2 + 0.1 * j) for j in range(3)] for i in range(3)]
PAIRS = {
    "closed forms": (claims(sq.Gamma(2.5, mean=0.3), MEMORYLESS), "auto"),
    "phases by transition": (claims(TABLE), "product-integral"),
    "batches": (claims(BATCHES), "product-integral"),
    "delays by transition": (modulated(sq.Erlang(2, mean=0.3)), "product-integral"),
    "lattice": (claims(STEPS, sq.Uniform(0.1, 1.3)), "lattice"),
}


@pytest.mark.parametrize("when", WHENS, ids=str)
@pytest.mark.parametrize("pair", PAIRS)
def test_each_method_agrees_with_collocation(pair, when, backend):
    model, method = PAIRS[pair]
    last = model.lines - 1
    for call in (
        lambda **options: model.moment_matrix([0, 0, last], **options),
        lambda **options: model.workload_matrix(last, **options),
    ):
        assert_allclose(call(method=method, **when), call(method="collocation", **when), rtol=1e-7)
    assert "renewal_collocation" in backend.ran


@pytest.mark.parametrize("when", WHENS, ids=str)
def test_moments_are_the_taylor_coefficients_of_the_transform(when, backend):
    model, turns = claims(sq.Erlang(2, mean=0.5)), np.exp(2j * np.pi * np.arange(12) / 12)
    transforms = model.mgf_matrix(0.03 * np.array(list(product(turns, turns))), tol=1e-12, **when)
    series = np.fft.fft2(transforms.reshape(12, 12, 3, 3), axes=(0, 1)).real / 144
    for a, b in [(0, 0), (1, 0), (1, 1), (1, 2), (4, 0)]:
        expected = series[a, b] * math.factorial(a) * math.factorial(b) / 0.03 ** (a + b)
        assert_allclose(model.moment_matrix([0] * a + [1] * b, **when), expected, rtol=1e-6)


def test_fixed_interarrival_times_give_the_ordered_product(backend):
    # 0.3 / 0.1 is not 3 in doubles, yet the event at 0.3 counts and a delay of 0.2 ends on time.
    model = claims(sq.Deterministic(0.1), sq.Deterministic(0.2), [1, 2, 4])
    marks = [np.exp(0.5 * np.array([1, 2, 4]) * np.exp(-0.1 * wait)) for wait in (0.1, 0.2)]
    expected = CHAIN @ (CHAIN * marks[0]) @ (CHAIN * marks[1])
    assert_allclose(model.mgf_matrix(0.5, 0.3), expected, rtol=1e-14)
    assert_allclose(model.mgf_matrix(0.5, 0.3, method="collocation"), expected, rtol=1e-10)
    limit = model.environment.stationary @ expected
    assert_allclose(model.mgf_matrix(0.5, at="transition"), [limit] * 3, rtol=1e-14)
    assert "lattice_recursion" in backend.ran


HARD_DELAYS = [
    sq.Lomax(1.2, 1),
    sq.Weibull(0.4, 1),
    sq.LogNormal(mean=1, cv=0.01),
    sq.Empirical(np.random.default_rng(0).lognormal(size=600)),
    sq.Mixture([0.2, 0.3, 0.5], [sq.Deterministic(0), sq.Deterministic(1), sq.Lomax(2.5, 1)]),
]


@pytest.mark.parametrize("discount", [0, 0.1])
@pytest.mark.parametrize("delay", HARD_DELAYS, ids=lambda law: type(law).__name__)
def test_long_run_mean_and_poisson_variance(delay, discount):
    def area(rate):
        return (1 - delay.lst(rate)) / rate if rate else delay.mean()

    result = claims(delay=delay, size=3, chain=[[1]], discount=discount).outstanding()
    assert result.mean() == pytest.approx(4 * 3 * area(discount), rel=1e-8)
    assert result.var() == pytest.approx(4 * 9 * area(2 * discount), rel=1e-7)
    # Proposition 7 holds for any sojourn law.
    model = claims(sq.Gamma(2.5, mean=0.25), delay, SIZE[:, 0], discount)
    expected = 4 * model.environment.stationary @ SIZE[:, 0] * area(discount)
    assert_allclose(model.moment_matrix([0]).sum(axis=1), expected, rtol=1e-7)


def test_discounting_makes_the_reserve_finite_for_an_infinite_mean_delay():
    law = sq.Lomax(0.8, 1)
    expected = 4 * integrate.quad(lambda x: law.sf(x) * np.exp(-0.1 * x), 0, np.inf)[0]
    assert claims(delay=law, size=1).outstanding().mean() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("delay", [*DELAYS, sq.Lomax(2.5, 1)], ids=repr)
def test_corrected_long_run_workload(delay, backend):
    model = claims(delay=delay, size=SIZE[:, 0])
    expected = model.environment.stationary @ SIZE[:, 0] * delay.moment(2) * 4 / 2
    assert_allclose(model.workload_matrix(0).sum(axis=1), expected, rtol=1e-7)


def test_high_moments_and_tiny_transforms_keep_their_digits(backend):
    result = claims(sq.Exponential(rate=60), DELAYS[0], 1, 0, [[1]]).outstanding()
    assert_allclose(result.factorial_moment([1, 7, 30]), 60.0 ** np.array([1, 7, 30]), rtol=1e-7)
    assert result.moment(5) == pytest.approx(stats.poisson(60).moment(5), rel=1e-7)
    assert_allclose(result.pgf([0, 0.5, 2]), np.exp([-60, -30, 60]), rtol=1e-7)


@pytest.mark.parametrize("when", WHENS, ids=str)
def test_covariance_adds_up_to_the_variance_of_the_total(when, backend):
    model = claims()
    table = model.covariance(**when)
    assert table.sum() == pytest.approx(model.outstanding(**when).var(), rel=1e-7)
    assert table[1, 1] == pytest.approx(model.outstanding(line=1, **when).var(), rel=1e-7)
    assert table[0, 1] == table[1, 0] > 0


@pytest.mark.parametrize("chain", ["random", "cycle"])
def test_separated_matrices_agree_with_the_product_integral(chain, backend, monkeypatch):
    rng = np.random.default_rng(1)
    chain = rng.dirichlet(np.ones(8), 8) if chain == "random" else np.roll(np.eye(8), 1, axis=1)
    sojourn = [sq.Erlang(2, mean=mean) for mean in rng.uniform(0.1, 0.4, 8)]
    model = claims(sojourn, [DELAYS[0], sq.Uniform(0.3, 1)], rng.integers(0, 4, (8, 2)), 0.1, chain)
    expected = model.moment_matrices(2, 2.0, method="product-integral")
    monkeypatch.delattr("semiq.models._claims._matrices.moment")
    for lines, matrix in model.moment_matrices(2, 2.0).items():
        assert_allclose(matrix, expected[lines], atol=1e-9 * matrix.max())
    assert list(expected) == [(0,), (1,), (0, 0), (0, 1), (1, 1)]


@pytest.mark.parametrize("discount_to", ["t", "start"])
def test_dense_matrices_agree_with_the_product_integral(discount_to, monkeypatch):
    rng = np.random.default_rng(2)
    chain, sizes = rng.dirichlet(np.ones(12), 12), rng.integers(0, 4, (12, 3)) * [1, 1000, 0]
    sojourn = [sq.Exponential(mean=mean) for mean in np.geomspace(0.003, 2, 12)]
    delay = [sq.Gamma(1.3, mean=0.7), sq.Discrete([0.3, 1], [0.4, 0.6]), sq.Exponential(rate=1)]
    model, asked = claims(sojourn, delay, sizes, 0.1, chain), {"t": 2.0, "discount_to": discount_to}
    expected = {
        lines: model.moment_matrix(lines, method="product-integral", tol=1e-10, **asked)
        for lines in [(1,), (0, 1), (0, 0, 1), (1, 1, 1), (0, 1, 2), (0, 0, 1, 1)]
    }
    monkeypatch.delattr("semiq.models._claims._view.View.solve")
    together = model.moment_matrices(4, **asked)
    assert len(together) == 34
    for lines, matrix in expected.items():
        assert_allclose(together[lines], matrix, atol=1e-9 * matrix.max())
        if len(lines) > 2:
            assert_allclose(model.moment_matrix(lines, **asked), matrix, atol=1e-9 * matrix.max())


def test_laplace_transforms_are_the_corrected_formulas():
    model, h = claims(sq.Gamma(2.5, mean=0.25), MEMORYLESS), 0.7 + 0.2j
    lst = model.environment.sojourn.lst

    def plain(h):
        return (1 - lst(h)) / h * linalg.inv(np.eye(3) - lst(h) * CHAIN)

    forcing = 1.5 / 1.6 * lst(h) * (CHAIN * SIZE[:, 0]) @ plain(1.5 + h)
    assert_allclose(model.laplace_matrix([], h), plain(h), rtol=1e-13)
    assert_allclose(model.laplace_matrix([0], h, forcing=True), forcing, atol=1e-13)
    expected = linalg.solve(np.eye(3) - lst(h) * CHAIN, forcing)
    assert_allclose(model.laplace_matrix(0, [h, h]), [expected] * 2, rtol=1e-13)


@pytest.mark.parametrize("delay", [MEMORYLESS, DELAYS], ids=["exponential", "general"])
def test_laplace_transform_is_the_integral_over_t(delay):
    chain = [[0, 0.5, 0.5], [0, 0.2, 0.8], [0, 1, 0]]  # nothing enters state 0
    model = claims([POISSON, sq.Erlang(2, mean=1), BATCHES], delay, chain=chain)
    nodes, weights = special.roots_legendre(12)
    expected = sum(
        weight * (b - a) / 2 * np.exp(-3 * t) * model.moment_matrix([0, 1], t)
        for a, b in [(0, 0.15), (0.15, 1), (1, 8)]
        for t, weight in zip(a + (b - a) * (nodes + 1) / 2, weights, strict=True)
    )
    assert_allclose(model.laplace_matrix([0, 1], 3), expected, rtol=1e-6)


@pytest.mark.parametrize("sojourn", [POISSON, TABLE], ids=["one", "table"])
def test_pairs_refine_the_states_and_split_the_total(sojourn):
    model = modulated(sojourn)
    pairs = model.by_pairs()
    assert pairs.environment.states[5] == "1>2"
    for when in WHENS:
        joint = pairs.moment_matrix([0, 0], **when).reshape(3, 3, 3, 3)
        assert_allclose(joint.sum(axis=2), [model.moment_matrix([0, 0], **when)] * 3, rtol=1e-7)
    flows = (model.environment.stationary[:, None] * CHAIN).ravel()
    assert_allclose(pairs.outstanding(at="transition").state_probabilities, flows, atol=1e-15)


def test_discounting_to_the_start():
    model, factor = claims(), math.exp(-0.2)
    early, late = model.outstanding(2, discount_to="start"), model.outstanding(2)
    assert early.mean() == pytest.approx(factor * late.mean())
    early = model.moment_matrix([0, 1], 2, discount_to="start")
    assert_allclose(early, factor**2 * model.moment_matrix([0, 1], 2))
    assert_allclose(
        model.mgf_matrix(0.1, 2, discount_to="start"), model.mgf_matrix(0.1 * factor, 2)
    )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    "sojourn", [POISSON, sq.Gamma(1.5, mean=0.3), sq.Deterministic(0.3)], ids=repr
)
def test_units_and_the_order_of_states_do_not_matter(sojourn, unit):
    order, delay = [2, 0, 1], [law.scaled(unit) for law in DELAYS]
    model = claims(sojourn)
    other = claims(
        sojourn.scaled(unit), delay, SIZE[order] / unit, 0.1 / unit, CHAIN[order][:, order]
    )
    for t in (math.inf, 0.9):
        expected = model.moment_matrix([0, 1], t)[order][:, order]
        assert_allclose(other.moment_matrix([0, 1], t * unit) * unit**2, expected, rtol=1e-7)
        expected = model.mgf_matrix([-0.3, 1j], t)[order][:, order]
        assert_allclose(other.mgf_matrix([-0.3 * unit, 1j * unit], t * unit), expected, atol=1e-8)


def test_transient_states_have_no_weight_in_the_long_run():
    heavy = [sq.Lomax(1.5, 1), *DELAYS]  # the infinite variance belongs to the transient state
    environment = sq.Environment([[0.5, 0.5, 0], [0, 0.2, 0.8], [0, 1, 0]], POISSON)
    model = sq.ClaimsProcess(environment, transition_delay=heavy)
    smaller = sq.ClaimsProcess(environment._recurrent, transition_delay=DELAYS)
    expected = np.append(0, smaller.workload_matrix()[0])
    assert_allclose(model.workload_matrix(), [expected] * 3, rtol=1e-9)
    assert model.moment_matrix([0], t=1)[0, 0] > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: claims(size=[[1, 0], [2, -1], [4, 3]]), r"size\[1\]\[1\]"),
        (lambda: claims(discount=float("nan")), "discount"),
        (lambda: claims(size=SIZE[:2]), "3 states"),
        (lambda: claims(size=[1, 2, 3]), "2 lines"),
        (lambda: claims(delay=[]), "empty"),
        (lambda: claims(delay=[DELAYS[0], 2]), r"delay\[1\]"),
        (lambda: claims(delay=None), "either delay"),
        (lambda: claims().replace(transition_delay=BY_TRANSITION), "either delay"),
        (lambda: modulated().replace(size=SIZE), "one line"),
        (lambda: modulated(delay=BY_TRANSITION[:2]), "3 states"),
        (lambda: claims().outstanding(line=2), "line"),
        (lambda: claims().outstanding(line=[0, 0]), "once"),
        (lambda: claims().outstanding(t=-1), "t must"),
        (lambda: claims().outstanding(t=1, at="transition"), "long run"),
        (lambda: claims().outstanding(discount_to="start"), "finite t"),
        (lambda: claims().outstanding(method="lattice"), "one step"),
        (lambda: claims().moment_matrix([0] * 400), "lower order"),
        (lambda: claims(sq.Exponential(rate=1e9)).outstanding().cdf(1), "moments alone"),
        (lambda: claims().mgf_matrix([1, 2, 3]), "2 lines"),
        (lambda: claims().mgf_matrix(500), "overflows"),
        (lambda: claims().laplace_matrix([0], 0), "real part"),
        (lambda: claims(delay=sq.Lomax(1, 1), discount=0).outstanding(), "infinite"),
        (lambda: claims(delay=sq.Lomax(1, 1), discount=0).moment_matrix([0]), "infinite"),
        (lambda: claims(delay=sq.Lomax(2, 1)).workload_matrix(0), "infinite variance"),
        (lambda: claims(delay=sq.Lomax(1, 1)).workload_matrix(0, t=1), "infinite mean"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(sq.ModelError, match=message):
        call()


@pytest.mark.parametrize("model", [claims(), modulated(), modulated(TABLE).by_pairs()])
def test_models_survive_files_and_pickles(model, tmp_path):
    model.moment_matrix([0], 1.0)
    model.save(tmp_path / "model.toml")
    assert sq.load(tmp_path / "model.toml") == model == pickle.loads(pickle.dumps(model))


def test_command_reports_each_line_and_draws_the_build_up(tmp_path, capsys):
    model, path = claims(discount=0), str(tmp_path / "model.toml")
    model.save(path)
    assert main(["solve", path, "--t", "2", "--json", "--plot", str(tmp_path / "up.png")]) == 0
    printed = capsys.readouterr()
    answer = json.loads(printed.out)
    assert answer["quantiles"]["0.995"] == model.outstanding(2).ppf(0.995)
    assert answer["lines"][1]["tvar"]["0.995"] == model.outstanding(2, line=1).tvar(0.995)
    assert np.sum(answer["covariance"]) == pytest.approx(answer["variance"])
    assert (tmp_path / "up.png").stat().st_size > 10_000
    assert not printed.err
