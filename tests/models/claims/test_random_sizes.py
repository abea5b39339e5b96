"""Sizes that are laws, and a negative discount."""

import json
import math
import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import semiq as sq
from claims_models import CHAIN, DELAYS, MEMORYLESS, SIZE, STEPS, claims
from semiq._cli import main

RATE = 3
GAMMA = sq.Gamma(0.7, mean=1200)
TABLE = [[GAMMA, 0], [sq.LogNormal(mean=300, cv=1), 150], [sq.Exponential(mean=80), GAMMA]]
WAITS = {
    "exponential": sq.Exponential(mean=2),
    "gamma": sq.Gamma(2.5, mean=2),
    "uniform": sq.Uniform(0.5, 3),
    "fixed": sq.Deterministic(2),
    "measured": sq.Empirical(np.arange(1, 41) ** 1.3 / 30),
}


def poisson(size, delay=WAITS["exponential"], discount=0, rate=RATE):
    events = sq.Environment([[1]], sq.Exponential(rate=rate))
    return sq.ClaimsProcess(events, size, delay, discount=discount)


def campbell(function, model, t=math.inf):
    """The mean sum of a function of the claims' discount factors, for Poisson events."""
    delay = model.delay[0]
    kinks = np.append(delay._breakpoints(), delay._breakpoints() - t)

    def integrand(wait):
        return function(math.exp(-model.discount * wait)) * (delay.sf(wait) - delay.sf(wait + t))

    end = min(delay._support()[1], 250)
    return RATE * integrate.quad_vec(integrand, 0, end, epsrel=1e-11, points=kinks[kinks > 0])[0]


def talbot(transform, amounts):
    with mpmath.workdps(20):
        tails = [mpmath.invertlaplace(lambda s: (1 - transform(s)) / s, x) for x in amounts]
    return np.array(tails, float)


def assert_tails(law, amounts, exact):
    assert law.error <= 1e-8
    assert (np.abs(law.sf(amounts) - exact) <= law.error_of("sf", amounts) + 1e-14).all()


def assert_mean(law, mean):
    """The formulas turn negative where it is infinite."""
    if mean > 0:
        assert law.mean() == law.tvar(0) == pytest.approx(mean)
        return
    for ask in (law.mean, lambda: law.tvar(0.99)):
        with pytest.warns(RuntimeWarning, match="is infinite, as"):
            assert ask() == math.inf


@pytest.mark.parametrize("rate", [0.01, 1, 40, 20_000])
@pytest.mark.parametrize("shape", [0.3, 1, 30])
def test_gamma_sizes_give_a_mixture_of_gamma_laws(backend, rate, shape):
    law, mean = poisson(sq.Gamma(shape, mean=1e6), rate=rate).outstanding(), 2 * rate
    counts = np.arange(1, mean + 12 * mean**0.5 + 30)
    chances, amounts = (
        stats.poisson.pmf(counts, mean),
        law.isf(law.sf(0) * np.array([0.9, 0.5, 0.1])),
    )
    tails = stats.gamma.sf(amounts[:, None], shape * counts, scale=1e6 / shape)
    assert_tails(law, amounts, tails @ chances)
    assert law.cdf(0) == pytest.approx(math.exp(-mean), abs=1e-9)
    above = stats.gamma.sf(law.ppf(0.995), shape * counts + 1, scale=1e6 / shape)
    assert law.tvar(0.995) == pytest.approx(1e6 * (counts * above) @ chances / 0.005, rel=1e-6)


@pytest.mark.parametrize("index", [0.6, 1.5, 3])
def test_power_tails_beside_an_inversion_in_high_precision(backend, index):
    law, amounts = poisson(sq.Lomax(index, scale=1)).outstanding(), [0.5, 30, 1e3, 1e7]

    def transform(s):
        return mpmath.exp(-2 * RATE * s * mpmath.exp(s) * mpmath.expint(index, s))

    assert_tails(law, amounts, talbot(transform, amounts))
    assert_mean(law, 2 * RATE / (index - 1))
    assert (law.var() == math.inf) == (index <= 2)


@pytest.mark.parametrize("discount", [0.2, -0.1, -0.4, -0.8])
def test_a_discount_on_exponential_sizes_and_delays(backend, discount):
    law = poisson(sq.Exponential(mean=1), discount=discount).outstanding()
    amounts, power = [0.3, 6, 40, 3000], 0.5 / abs(discount)

    def transform(s):  # the discount factor or its inverse is beta(power, 1)
        gone = mpmath.hyp2f1(1, power, power + 1, -s if discount > 0 else -1 / s)
        return mpmath.exp(-2 * RATE * (1 - gone if discount > 0 else gone))

    assert_tails(law, amounts, talbot(transform, amounts))
    assert_mean(law, RATE / (0.5 + discount))
    assert (law.var() == math.inf) == (discount <= -0.25)


def test_whole_sizes_beside_panjers_recursion(backend):
    values, probs = np.array([0, 3, 10, 250]), np.array([0.4, 0.3, 0.29, 0.01])
    pmf = np.zeros(1500)
    pmf[0] = math.exp(-2 * RATE * 0.6)
    for n in range(1, len(pmf)):
        pmf[n] = 2 * RATE / n * (values * probs * (values <= n)) @ pmf[np.maximum(n - values, 0)]
    law = poisson(sq.Discrete(values, probs)).outstanding()
    assert law.pmf(np.arange(len(pmf))) == pytest.approx(pmf, abs=1e-8)
    cents = poisson(sq.Discrete(values * 0.07, probs)).outstanding()
    assert cents.cdf(np.arange(len(pmf)) * 0.07) == pytest.approx(pmf.cumsum(), abs=1e-8)


@pytest.mark.parametrize("number", [2, 200])
def test_measured_amounts_beside_an_fft(backend, number):
    amounts = np.random.default_rng(0).lognormal(5, 1, 800).round() + 1
    masses = np.bincount(amounts.astype(int), minlength=2**18) / len(amounts)
    cdf = np.fft.irfft(np.exp(number * (np.fft.rfft(masses) - 1))).cumsum()
    law = poisson(sq.Empirical(amounts), rate=number / 2).outstanding()
    assert law.cdf(np.arange(0, 2**17, 97)) == pytest.approx(cdf[: 2**17 : 97], abs=1e-8)
    assert law.ppf(0.995) == cdf.searchsorted(0.995)


def test_a_limit_on_the_size_leaves_an_atom_at_each_multiple(backend):
    size = sq.Mixture([0.8, 0.2], [sq.Exponential(mean=300), sq.Deterministic(1000)])
    law, counts = poisson(size, rate=1).outstanding(tol=1e-6), np.arange(30)

    def cdf(x):
        below = stats.gamma.cdf(x - 1000 * counts, counts[1:, None], scale=300)
        below = np.vstack([x >= 1000 * counts, below])
        return stats.poisson.pmf(counts, 1.6) @ below @ stats.poisson.pmf(counts, 0.4)

    amounts = [0, 999.999, 1000, 1001, 1999.999, 2000, 4500]
    assert law.cdf(amounts) == pytest.approx([cdf(x) for x in amounts], abs=1e-6)


@pytest.mark.parametrize("t", [1.5, math.inf])
@pytest.mark.parametrize("discount", [0, 0.3, -0.1])
@pytest.mark.parametrize("delay", WAITS)
def test_cumulants_and_transforms_by_campbells_formula(backend, delay, discount, t):
    model = poisson(GAMMA, WAITS[delay], discount)
    law, s = model.outstanding(t), np.array([1e-4, 2e-3 + 1e-3j, 3e-4j])
    powers = campbell(lambda factor: factor ** np.arange(1, 4), model, t)
    first, second, third = powers * [GAMMA.moment(n) for n in (1, 2, 3)]
    assert law.stats("mvs") == pytest.approx([first, second, third / second**1.5], rel=1e-6)
    logs = campbell(lambda factor: (1 + s * factor * 1200 / 0.7) ** -0.7 - 1, model, t)
    assert law.lst(s) == pytest.approx(np.exp(logs), abs=1e-8)
    assert model.mgf_matrix(-s[:, None], t).ravel() == pytest.approx(np.exp(logs), abs=1e-8)


@pytest.mark.parametrize("delay", WAITS)
def test_fixed_sizes_that_grow(backend, delay):
    model, s = poisson(100, WAITS[delay], -0.1), np.array([1e-3, 0.02 + 0.01j, 0.3 + 1j])
    logs = campbell(lambda factor: np.expm1(-s * 100 * factor), model)
    assert model.outstanding().lst(s) == pytest.approx(np.exp(logs), abs=1e-8)


def test_fast_growth_beside_a_kink(backend):
    model, s = poisson(1, stats.expon(1, 2), -0.5), 2 + 40j
    logs = campbell(lambda factor: np.expm1(-s * factor), model)
    assert model.outstanding().lst(s) == pytest.approx(np.exp(logs), rel=1e-7)
    with pytest.raises(sq.ModelError, match="turns too fast"):
        poisson(1, sq.Uniform(0, 20), -0.5).outstanding().lst(40j)


def test_a_transform_that_is_infinite_is_refused():
    assert poisson(sq.Exponential(mean=1)).mgf_matrix(0.5).item() == pytest.approx(math.exp(6))
    for model in (poisson(sq.Exponential(mean=4)), poisson(TABLE[1][0]), poisson(1, discount=-0.1)):
        with pytest.raises(sq.ModelError, match="infinite"):
            model.mgf_matrix(0.5)


@pytest.mark.parametrize("delay", [MEMORYLESS, DELAYS])
@pytest.mark.parametrize("t", [2, None])
def test_first_moments_feel_only_the_mean_size(backend, delay, t):
    means = [[getattr(size, "mean", lambda own=size: own)() for size in row] for row in TABLE]
    random, fixed = claims(size=TABLE, delay=delay), claims(size=means, delay=delay)
    for lines in ([0], [0, 1]):  # sizes are independent across lines
        assert random.moment_matrix(lines, t) == pytest.approx(fixed.moment_matrix(lines, t))
    assert random.workload_matrix(1, t) == pytest.approx(fixed.workload_matrix(1, t))
    assert random.laplace_matrix([1], 0.5) == pytest.approx(fixed.laplace_matrix([1], 0.5))
    assert random.covariance(t)[0, 1] == pytest.approx(fixed.covariance(t)[0, 1])


def test_the_spread_of_sizes_adds_to_a_second_moment(backend):
    """It adds the first moment for the sizes' variances at twice the discount."""
    sizes, delay = [row[0] for row in TABLE], DELAYS[0]
    random, fixed = (claims(size=own, delay=delay) for own in (sizes, [x.mean() for x in sizes]))
    spread = claims(size=[x.var() for x in sizes], delay=delay, discount=0.2)
    for ask in (
        lambda model, lines: model.moment_matrix(lines),
        lambda model, lines: model.moment_matrices(3, 2)[tuple(lines)],
        lambda model, lines: model.laplace_matrix(lines, 0.5),
    ):
        assert ask(random, [0, 0]) == pytest.approx(ask(fixed, [0, 0]) + ask(spread, [0]))


def test_many_states_take_laws_too(backend):
    chain = np.random.default_rng(0).dirichlet(np.ones(14), 14)
    model = claims(size=[TABLE[j % 3] for j in range(14)], chain=chain)
    for lines, matrix in model.moment_matrices(3, 2).items():
        assert matrix == pytest.approx(model.moment_matrix(lines, 2, method="product-integral"))


SOJOURNS = {"phases": sq.Erlang(2, mean=0.25), "lattice": STEPS, "any": sq.Gamma(1.4, mean=0.25)}


@pytest.mark.slow_on_numpy
@pytest.mark.parametrize(
    ("sojourn", "discount", "asked"),
    [
        ("phases", 0.1, {"t": 2, "start": 2, "discount_to": "start"}),
        ("phases", -0.1, {"at": "transition"}),
        ("lattice", 0, {"line": 0}),
        ("any", 0.1, {"line": 1}),
    ],
)
def test_beside_the_simulator(backend, sojourn, discount, asked):
    model = claims(SOJOURNS[sojourn], [sq.Gamma(3, mean=1), DELAYS[1]], TABLE, discount)
    law, simulated = model.outstanding(**asked, tol=1e-4), model.simulate(10**6, 1, **asked)
    assert "simulate_claims" in backend.ran
    for exact, found in ((law, simulated), (law.given(1), simulated.given(1))):
        amounts = found.ppf([0.2, 0.5, 0.95]) + 0.01
        assert exact.cdf(amounts) == pytest.approx(found.cdf(amounts), abs=4 * found.error)
        assert exact.mean() == pytest.approx(found.mean(), abs=4 * found.mean_error)


def test_the_law_follows_the_unit_of_money(backend):
    small, large = (poisson(sq.LogNormal(mean=m, cv=3), discount=0.1) for m in (1e-6, 1e9))
    assert large.outstanding().ppf(0.99) == pytest.approx(1e15 * small.outstanding().ppf(0.99))


def test_ways_to_give_sizes():
    table = claims(size=TABLE)
    assert claims(size=pd.DataFrame(TABLE)) == claims(size=np.array(TABLE)) == table
    assert claims(size=GAMMA) == claims(size=[[GAMMA] * 2] * 3)
    by_scipy = poisson(stats.gamma(0.7, scale=1200 / 0.7)).outstanding()
    assert by_scipy.ppf(0.99) == pytest.approx(poisson(GAMMA).outstanding().ppf(0.99))
    fixed = claims(size=[[sq.Deterministic(x) for x in row] for row in SIZE], discount=0)
    assert fixed.outstanding().pmf(3) == claims(discount=0).outstanding().pmf(3)
    assert table.by_pairs().outstanding().var() == pytest.approx(table.outstanding().var())
    by_move = sq.ClaimsProcess(table.environment, GAMMA, transition_delay=[DELAYS[0]] * 3)
    assert by_move.covariance() == pytest.approx(
        claims(delay=DELAYS[0], size=GAMMA, discount=0).covariance()
    )


@pytest.mark.parametrize(
    ("size", "words"),
    [
        ([GAMMA, GAMMA], "3 states"),
        ([[GAMMA, 1], [GAMMA], [1, 1]], "unequal"),
        ([[GAMMA, -1]] * 3, r"size\[0\]\[1\]"),
        (stats.norm(5), "size"),
    ],
)
def test_bad_sizes(size, words):
    with pytest.raises(sq.ModelError, match=words):
        claims(size=size, chain=CHAIN)


def test_supports():
    one = sq.Environment([[1]], sq.Deterministic(1))
    bounded = sq.ClaimsProcess(one, sq.Uniform(2, 5), sq.Deterministic(2.5))
    assert bounded.outstanding().support() == pytest.approx((4, 15))
    assert poisson(GAMMA).outstanding().support() == (0, math.inf)


@pytest.mark.parametrize(
    "model",
    [poisson(sq.Lomax(1.5, scale=1)), poisson(1, discount=-0.3), poisson(1, DELAYS[0], -0.01)],
)
def test_an_infinite_moment_matrix_is_refused(model):
    assert model.outstanding().var() == math.inf
    for ask in (model.covariance, lambda: model.moment_matrix([0, 0], 1), model.moment_matrices):
        with pytest.raises(sq.ModelError, match="infinite"):
            ask()


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_files_and_pickles(tmp_path, suffix):
    for model in (claims(size=TABLE), claims(discount=-0.02), poisson(sq.Empirical([1.5, 8]))):
        model.save(tmp_path / f"model.{suffix}")
        assert sq.load(tmp_path / f"model.{suffix}") == pickle.loads(pickle.dumps(model)) == model
        assert model.to_dict()["format"] == 2
    assert claims().to_dict()["format"] == 1
    law = poisson(GAMMA, discount=0.1).outstanding()
    assert law.ppf(0.9) == pickle.loads(pickle.dumps(law)).ppf(0.9)


@pytest.mark.parametrize("command", [["solve"], ["simulate", "-n", "1e4", "--seed", "1"]])
@pytest.mark.parametrize("index", [0.8, 1.5])
@pytest.mark.filterwarnings("always:.*is infinite, as")
def test_the_command(tmp_path, capsys, command, index):
    model, path = poisson([[sq.Lomax(index, scale=1), GAMMA]]), str(tmp_path / "m.toml")
    model.save(path)
    loose = ["--tol", "1e-4"] * (command == ["solve"])
    assert main([*command, path, *loose, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["quantiles"]["0.5"] == pytest.approx(model.outstanding(tol=1e-4).median(), rel=0.1)
    if loose:
        assert (found["mean"] == "Infinity", found["covariance"] is None) == (index < 1, index < 2)
    assert main([*command, path, *loose, "--plot", str(tmp_path / "law.png")]) == 0
    assert "nan" not in capsys.readouterr().out


def test_a_sweep_varies_a_size(tmp_path):
    poisson(GAMMA).save(model := str(tmp_path / "m.toml"))
    table = str(tmp_path / "table.csv")
    assert main(["sweep", model, "--vary", "size.0.0.mean=1,2", "-o", table, "--workers", "1"]) == 0
    assert pd.read_csv(table)["mean"].tolist() == pytest.approx([2 * RATE, 4 * RATE])
