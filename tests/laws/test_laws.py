import pickle
from itertools import pairwise

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import semiq as sq
from semiq.kernels._backend import active
from semiq.laws._scipy import as_law

COXIAN = sq.PhaseType([0.6, 0.4, 0], [[-3, 1, 1], [0, -2, 2], [0.5, 0, -1]])
LAWS = [
    sq.Exponential(mean=2),
    sq.Erlang(3, rate=2),
    sq.Gamma(0.4, mean=3),
    sq.Gamma(250.5, mean=3),
    sq.HyperExponential([0.9, 0.1], [5, 0.2]),
    COXIAN,
    sq.Deterministic(1.5),
    sq.Uniform(0.5, 2),
    sq.LogNormal(mean=2, cv=1.5),
    sq.LogNormal(mu=0, sigma=0.05),
    sq.Weibull(0.7, 1),
    sq.Weibull(4, 2),
    sq.Lomax(4.5, 2),
    sq.Discrete([3, 0, 1, 3], [0.1, 0.2, 0.3, 0.4]),
    sq.Empirical([2, 1, 2, 7.5]),
    sq.Mixture([0.2, 0.5, 0.3], [sq.Deterministic(1), sq.Gamma(0.5, mean=1), sq.Uniform(2, 3)]),
    as_law(stats.triang(0.3, 1, 2), "law"),
    as_law(stats.invgauss(0.5), "law"),
    as_law(stats.expon(1, 2), "law"),
    as_law(stats.poisson(3), "law"),
]
every_law = pytest.mark.parametrize("law", LAWS, ids=lambda law: repr(law)[:40].split("<")[0])


def integral(function, law, low=0.0, high=np.inf):
    """Adaptive quadrature between the law's kinks and a few of its quantiles."""
    cuts = np.concatenate([law._breakpoints(), law.ppf([0.001, 0.5, 0.999]), [low, high]])
    cuts = np.unique(cuts[(cuts >= low) & (cuts <= high)])
    parts = pairwise(cuts)
    return sum(integrate.quad(function, a, b, epsabs=1e-12, limit=300)[0] for a, b in parts)


@every_law
def test_moments_and_integrated_tails_match_the_survival_function(law):
    x = 0.8 * law.mean()
    assert law.mean() == pytest.approx(integral(law.sf, law), rel=1e-8)
    assert law.moment(3) == pytest.approx(integral(lambda u: 3 * u * u * law.sf(u), law), rel=1e-7)
    assert law.var() == pytest.approx(law.moment(2) - law.mean() ** 2, abs=1e-11)
    assert law.stop_loss(x) == pytest.approx(integral(law.sf, law, low=x), rel=1e-8)
    assert law.limited_mean(x) + law.stop_loss(x) == pytest.approx(law.mean(), rel=1e-12)


@every_law
def test_transform_matches_quadrature(law):
    for s in (0.7, 1 + 3j):
        real = integral(lambda u, s=s: (np.exp(-s * u) * law.sf(u)).real, law, high=60)
        imag = integral(lambda u, s=s: (np.exp(-s * u) * law.sf(u)).imag, law, high=60)
        assert law.lst(s) == pytest.approx(1 - s * (real + 1j * imag), abs=1e-9)
    assert law.lst(0) == pytest.approx(1, abs=1e-14)
    assert law._tail_transform(np.array([1e-13]))[0] == pytest.approx(law.mean(), rel=1e-10)


@pytest.mark.parametrize("s", [1e-6, 2.5, 1e6, 40j, 3 + 1e4j])
def test_numerical_transform_matches_a_closed_form(s):
    exact = sq.Gamma(2.5, mean=1)
    assert sq.Law._lst(exact, np.array([s]))[0] == pytest.approx(exact.lst(s), rel=1e-8, abs=1e-15)


@every_law
def test_quantiles_invert_the_cdf(law):
    q = np.array([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6])
    x = law.ppf(q)
    assert np.all(law.cdf(x * (1 + 1e-9)) >= q - 1e-12)
    assert np.all(law.cdf(x * (1 - 1e-6) - 1e-300) < q)
    np.testing.assert_allclose(law.isf(1 - q[1:]), x[1:], rtol=1e-8)
    np.testing.assert_allclose(law.cdf(x) + law.sf(x), 1, atol=1e-14)
    assert law.cdf([-1, np.inf]).tolist() == [0, 1]
    assert law.median() == pytest.approx(x[2], rel=1e-14)


@every_law
def test_quadrature_rule_is_positive_and_exact(law):
    nodes, weights = law._rule()
    assert weights.min() > 0
    np.testing.assert_allclose(
        [weights @ nodes, weights @ nodes**2], law.moment([1, 2]), rtol=1e-11
    )


@every_law
def test_random_values_follow_the_law(law, backend):
    sample = law.rvs(200_000, random_state=1)
    x = law.ppf([0.001, 0.05, 0.3, 0.5, 0.8, 0.99, 0.9999])
    p = law.cdf(x)
    seen = (sample[:, None] <= x).mean(axis=0)
    assert np.all(np.abs(seen - p) <= 4.5 * np.sqrt(p * (1 - p) / len(sample)) + 1e-12)
    assert np.array_equal(law.rvs((2, 3), 5), law.rvs((2, 3), 5))
    assert "draw" in backend.ran


@every_law
def test_scaling_and_pickling(law):
    for factor in (1e-9, 1e9):
        scaled = law.scaled(factor)
        assert scaled.mean() == pytest.approx(law.mean() * factor, rel=1e-12)
        assert scaled.lst(0.7 / factor) == pytest.approx(law.lst(0.7), rel=1e-10)
    assert pickle.loads(pickle.dumps(law)) == law
    with pytest.raises(AttributeError):
        law.rate = 1


def test_the_samplers_own_exponential_keeps_fourteen_digits(backend):
    def draws(mu, sigma):
        return active().draw([(1.0, "lognormal", np.array([mu, sigma], float))], 100_000, 1)

    # One seed gives the same normal values. So wide a law takes them through the C library's exp.
    normals = np.log(draws(0, 32)) / 32
    for mu, sigma in [(0, 1), (0, 16), (-600, 2), (600, 2)]:
        exponents = mu + sigma * normals
        misses = draws(mu, sigma) / np.exp(exponents) - 1
        assert np.all(np.abs(misses) <= 1e-14 + 5e-16 * np.abs(exponents))
    assert "draw" in backend.ran


def test_medians():
    laws = [sq.Exponential(rate=2), sq.Lomax(0.5, 1), sq.Empirical([4, 1, 2, 7])]
    assert [law.median() for law in laws] == pytest.approx([np.log(2) / 2, 3, 2], rel=1e-14)


@pytest.mark.parametrize("shape", [3, 9.9, 10, 1e3, 1e8])
def test_variance_of_a_narrow_weibull_law(shape):
    with mpmath.workdps(50):
        t = 1 / mpmath.mpf(shape)
        exact = float(mpmath.gamma(1 + 2 * t) - mpmath.gamma(1 + t) ** 2)
    assert sq.Weibull(shape, 1e6).var() == pytest.approx(1e12 * exact, rel=1e-11, abs=0)


def test_variance_of_atoms_far_from_zero():
    assert sq.Discrete([1e15, 1e15 + 1], [0.7, 0.3]).var() == pytest.approx(0.21, rel=1e-13)


def test_tail_transform_at_zero_is_the_whole_mean():
    assert sq.Lomax(1.01, 1)._tail_transform(np.zeros(1))[0] == pytest.approx(100, rel=1e-12)


def test_stiff_phase_type_keeps_its_slow_rate():
    law = sq.PhaseType([1, 0], [[-1e6, 1e6], [0, -1e-6]])
    assert law.sf(3e7) == pytest.approx(np.exp(-30), rel=1e-9)


def test_scipy_distributions_become_native_laws_where_they_can():
    assert as_law(stats.gamma(2.5, scale=2), "law") == sq.Gamma(2.5, rate=0.5)
    assert as_law(stats.uniform(1, 2), "law") == sq.Uniform(1, 3)
    table = stats.rv_discrete(values=([1, 4], [0.25, 0.75]))
    assert as_law(table, "law") == sq.Discrete([1, 4], [0.25, 0.75])
    histogram = as_law(stats.rv_histogram(([1, 3], [0, 1, 2])), "law")
    assert histogram.stop_loss(1) == pytest.approx(0.375)
    pareto = as_law(stats.pareto(2.5), "law")
    assert pareto.moment([2, 3]).tolist() == [pytest.approx(5), np.inf]


@pytest.mark.parametrize("law", [sq.LogNormal(mean=2, cv=0.6), sq.Uniform(1, 3), sq.Lomax(3, 1)])
def test_erlang_mixture_keeps_the_mean_and_converges(law):
    x = law.ppf(np.linspace(0.05, 0.95, 19))
    fits = [sq.erlang_mixture(law, phases) for phases in (10, 60, 360)]
    gaps = [np.abs(fit.cdf(x) - law.cdf(x)).max() for fit in fits]
    assert [fit.mean() for fit in fits] == pytest.approx([law.mean()] * 3, rel=1e-12)
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < gaps[0] / 3
    assert len(fits[1]._phase_type()[0]) <= 60


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sq.Exponential(rate=1, mean=1), "exactly one of rate and mean"),
        (lambda: sq.Exponential(rate=-1), "rate must be positive.*-1"),
        (lambda: sq.Gamma(np.nan, mean=1), "shape must be positive"),
        (lambda: sq.Erlang(2.5, mean=1), "whole number"),
        (lambda: sq.Uniform(2, 1), "low must be below high"),
        (lambda: sq.LogNormal(mean=1, sigma=1), "either mean and cv"),
        (lambda: sq.Discrete([1, 2], [0.5, 0.6]), "sums to 1.1"),
        (lambda: sq.Discrete([1, 2, 3], [0.5, 0.5]), "3 values but 2 probs"),
        (lambda: sq.Empirical([1, -2]), r"samples\[1\]"),
        (lambda: sq.Empirical([]), "list of numbers"),
        (lambda: sq.PhaseType([1, 0], [[-1, 1], [1, -1]]), "never leads to the end"),
        (lambda: sq.PhaseType([1, 0], [[-1, 2], [0, -1]]), "row 0 of subgenerator"),
        (lambda: sq.Mixture([1], [2.0]), r"laws\[0\] must be a law"),
        (lambda: as_law(stats.norm(), "service"), "service takes negative values"),
        (lambda: as_law(stats.gamma, "service"), "all its parameters"),
        (lambda: as_law(sq.Lomax(1, 1), "service"), "infinite mean"),
        (lambda: sq.LogNormal(mu=0, sigma=1).lst(-0.1), "not available"),
        (lambda: sq.Exponential(rate=1).ppf(99), "between 0 and 1"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(sq.ModelError, match=message):
        build()


@pytest.mark.parametrize("shape", [1, 2, 7, 20])
def test_an_erlang_tail_is_the_same_at_few_points_and_at_many(shape):
    law, x = sq.Erlang(shape, rate=1), np.append(np.geomspace(1e-9, 700, 400), [0, 1e300, np.inf])
    np.testing.assert_allclose(law.sf(x), [law.sf(point) for point in x], rtol=1e-12)
