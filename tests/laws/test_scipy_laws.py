"""SciPy's distributions as laws, against closed forms and the package's own laws."""

import math
import pickle
import warnings

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.special import beta, gamma

import semiq as sq
from semiq.laws._scipy import SciPyLaw, as_law
from semiq.laws._scipy_means import ALWAYS_SOUND, SOUND_IF, sound_mean
from semiq.laws._two_sided import as_signed

newer = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy's newer variables")
FLIP, ONE = [[0, 1], [1, 0]], sq.Exponential(mean=1)


def law_of(distribution):
    return as_law(distribution, "law", finite_mean=False)


def by_name(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=cases.keys())


def defined_by(low=0, high=np.inf, **functions):
    """A subclass of rv_continuous with only these methods."""

    def method(function):
        return lambda self, x: function(x)

    methods = {f"_{name}": method(function) for name, function in functions.items()}
    return type("Custom", (stats.rv_continuous,), methods)(a=low, b=high)


def variable(family, **shapes):
    return stats.make_distribution(family)(**shapes)


def lomax_moment(a, n):
    return math.prod(k / (a - k) for k in range(1, n + 1))


def shifted(moment, n, shift):
    return sum(math.comb(n, k) * shift ** (n - k) * moment(k) for k in range(n + 1))


# By tail index a: the distribution, and its moment of order n < a.
HEAVY = {
    "pareto": (stats.pareto, lambda a, n: a / (a - n)),
    "fisk": (stats.fisk, lambda a, n: gamma(1 + n / a) * gamma(1 - n / a)),
    "burr": (lambda a: stats.burr(a, 0.3), lambda a, n: 0.3 * beta(1 - n / a, 0.3 + n / a)),
    "burr12": (
        lambda a: stats.burr12(0.25, 4 * a),
        lambda a, n: 4 * a * beta(4 * (a - n), 1 + 4 * n),
    ),
    "invgamma": (stats.invgamma, lambda a, n: gamma(a - n) / gamma(a)),
    "invweibull": (stats.invweibull, lambda a, n: gamma(1 - n / a)),
    "genpareto": (lambda a: stats.genpareto(1 / a, scale=1 / a), lomax_moment),
    "betaprime": (
        lambda a: stats.betaprime(0.3, a),
        lambda a, n: beta(0.3 + n, a - n) / beta(0.3, a),
    ),
    "f": (
        lambda a: stats.f(5, 2 * a),
        lambda a, n: (2 * a / 5) ** n * beta(2.5 + n, a - n) / beta(2.5, a),
    ),
    "loglaplace": (stats.loglaplace, lambda a, n: a * a / (a * a - n * n)),
    "shifted lomax": (
        lambda a: stats.lomax(a, loc=3),
        lambda a, n: shifted(lambda k: lomax_moment(a, k), n, 3),
    ),
    "pdf alone": (lambda a: defined_by(pdf=lambda x: a * (1 + x) ** (-a - 1)), lomax_moment),
    "sf alone": (lambda a: defined_by(sf=lambda x: (1 + x) ** -a), lomax_moment),
}


def assert_moments(law, index, moment):
    orders = range(1, math.ceil(index) + 2)
    exact = [moment(index, n) if n < index else np.inf for n in orders]
    assert_allclose(law.moment(orders), exact, rtol=1e-9)
    assert_allclose([law.mean(), law.stop_loss(0)], exact[0], rtol=1e-9)
    assert_allclose(law.var(), exact[1] - exact[0] ** 2 if index > 2 else np.inf, rtol=1e-9)


@by_name(HEAVY)
@pytest.mark.parametrize("index", [0.9, 1, 1.01, 2, 5.1, 30])
def test_moments_are_finite_below_the_tail_index_and_right(case, index):
    assert_moments(law_of(case[0](index)), index, case[1])


@newer
@pytest.mark.parametrize("index", [2, 3.5])
def test_heavy_tails_of_transformed_variables(index):
    assert_moments(law_of(1 / variable(stats.gamma, a=index)), index, HEAVY["invgamma"][1])
    for k in (0.5, 2):  # a power of log x in the tail
        law = law_of(stats.exp(variable(stats.gamma, a=k) / index))
        assert_moments(law, index, lambda a, n, k=k: (1 - n / a) ** -k)
    # This density is built on 1 - cdf, and so drowns in noise.
    law = law_of(stats.order_statistic(variable(stats.fisk, c=index / 2), r=1, n=2))
    assert law.mean() == pytest.approx(2 * beta(2 - 2 / index, 1 + 2 / index), rel=1e-9)
    assert law.moment(math.ceil(index)) == np.inf
    assert law_of(stats.order_statistic(variable(stats.fisk, c=0.5), r=1, n=2)).mean() == np.inf


@pytest.mark.parametrize("sigma", [1e-4, 1, 3])
def test_a_lognormal_tail_has_every_moment(sigma):
    law, orders = law_of(stats.lognorm(sigma, loc=1)), [1, 2, 5, 12]
    exact = [shifted(lambda k: math.exp((k * sigma) ** 2 / 2), n, 1) for n in orders]
    assert_allclose(law.moment(orders), exact, rtol=1e-10)
    assert np.isfinite(law._log_moments(np.array([100, 1000]))).all()


def test_a_tail_spliced_to_a_body():
    law = law_of(defined_by(pdf=lambda x: np.where(x < 7, 0.9 / 7, 0.25 * 7**2.5 * x**-3.5)))
    assert_moments(law, 2.5, lambda a, n: 7**n * (0.9 / (n + 1) + 0.1 * a / (a - n)))
    assert law._breakpoints().tolist() == [7]


def test_a_rough_body_does_not_hide_the_tail():
    knots = np.linspace(0, 10, 401)
    heights = 0.09 + 0.05 * (-1.0) ** np.arange(401)

    def density(x):
        return np.where(x < 10, np.interp(x, knots, heights), 0.25 * 10**2.5 * x**-3.5)

    # The body is symmetric about 5.
    law = law_of(defined_by(pdf=density))
    assert_allclose(law.moment([1, 3]), [0.9 * 5 + 0.1 * 25 / 1.5, np.inf], rtol=1e-10)


def test_a_moment_beyond_the_digits_of_a_cdf_warns():
    law = law_of(defined_by(cdf=lambda x: 1 / (1 + x**-5.1)))
    assert_allclose(law.moment([1, 2, 6]), [*(HEAVY["fisk"][1](5.1, n) for n in (1, 2)), np.inf])
    with pytest.warns(sq.AccuracyWarning, match="moment 5"):
        assert law.moment(5) == pytest.approx(HEAVY["fisk"][1](5.1, 5), rel=1e-4)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.invweibull(0.9),
        stats.halfcauchy(),
        stats.levy(),
        stats.alpha(3),
        stats.pareto(1),
        stats.burr12(2, 0.5),
        stats.ncf(5, 2, 1),
        defined_by(cdf=lambda x: x / (1 + x)),
    ],
)
def test_models_refuse_an_infinite_mean(distribution):
    for law in (distribution, sq.Mixture([0.5, 0.5], [ONE, distribution])):
        with pytest.raises(sq.ModelError, match="infinite mean"):
            sq.ResequencingQueue(sq.Environment([[1]], ONE), law)


@pytest.mark.parametrize("name", sorted({*ALWAYS_SOUND, *SOUND_IF}))
def test_the_means_taken_from_scipy_agree_with_the_density(name):
    shapes = {"erlang": [3], "triang": [0.3], "genpareto": [0.3], "burr12": [0.7, 2]}
    family = getattr(stats, name)
    distribution = family(*shapes.get(name, [1.3, 2.7][: family.numargs]), loc=0.5, scale=2)
    law = as_signed(distribution, "law")
    assert sound_mean(distribution) == pytest.approx(law.moment(1), rel=1e-11)


@pytest.mark.parametrize("index", [0.5, 1.05, 2.5])
def test_far_tails_of_a_power(index):
    law, exact = law_of(stats.pareto(index, loc=-1)), sq.Lomax(index, 1)
    x, q = 10.0 ** np.array([-3, 0, 1, 5, 20, 100]), 10.0 ** -np.array([0.1, 3, 17, 100])
    for method in ("cdf", "sf", "pdf", "stop_loss", "limited_mean"):
        assert_allclose(getattr(law, method)(x), getattr(exact, method)(x), rtol=1e-10)
    assert_allclose(law.isf(q), exact.isf(q), rtol=1e-10)
    for s in (1e-9, 0.3, 2j, 40 + 5j):
        transform = index * mpmath.exp(s) * mpmath.expint(index + 1, s)
        assert law.lst(s) == pytest.approx(complex(transform), rel=1e-11)


def test_both_tails_keep_their_digits_where_scipy_loses_them():
    law, q = law_of(stats.fisk(3)), 10.0 ** -np.array([1, 10, 20, 200])
    assert_allclose(law.isf(q), (1 / q - 1) ** (1 / 3), rtol=1e-11)
    assert_allclose(law.ppf(q), (1 / q - 1) ** (-1 / 3), rtol=1e-11)
    assert law.ppf([0, 0.5, 1]).tolist() == [0, pytest.approx(1, rel=1e-14), np.inf]


def test_the_simulators_table_holds_a_heavy_tail():
    ((_, _, table),) = law_of(stats.fisk(1.5))._sampler()
    scores = np.linspace(-table[0], table[0], len(table) - 1)
    odds = special.ndtr(scores) / special.ndtr(-scores)
    assert_allclose(table[1:], odds ** (1 / 1.5), rtol=1e-10)
    assert odds[-1] > 2**53


def test_no_random_value_falls_in_a_gap(backend):
    values = law_of(stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]))).rvs(100_000, 1)
    assert not ((values > 1 + 1e-9) & (values < 2 - 1e-9)).any()
    assert (values < 1.5).mean() == pytest.approx(0.25, abs=0.006)


def half_normal_moment(n):
    return 2 ** (n / 2) * gamma((n + 1) / 2) / math.sqrt(math.pi)


# The distribution, and its moment of order n.
LIGHT = {
    "truncnorm": (stats.truncnorm(0, np.inf), half_normal_moment),
    "truncexpon": (stats.truncexpon(1e6), math.factorial),
    "truncpareto": (
        stats.truncpareto(0.5, 1e12),
        lambda n: 0.5 / (n - 0.5) * (1e12 ** (n - 0.5) - 1) / (1 - 1e-6),
    ),
    "singular ends": (stats.beta(0.3, 0.2), lambda n: special.poch(0.3, n) / special.poch(0.5, n)),
    "by quadrature": (stats.geninvgauss(2, 3), lambda n: special.kv(2 + n, 3) / special.kv(2, 3)),
    "logpdf alone": (defined_by(logpdf=lambda x: -x), math.factorial),
    "cdf alone": (defined_by(0, 1, cdf=lambda x: x * x), lambda n: 2 / (n + 2)),
    "hidden end": (defined_by(pdf=lambda x: (x < 3) / 3), lambda n: 3**n / (n + 1)),
    "narrow peak": (
        defined_by(pdf=lambda x: 0.99 * np.exp(-x) + 0.01 * stats.norm.pdf(x, 50, 0.01)),
        lambda n: 0.99 * math.factorial(n) + 0.01 * stats.norm(50, 0.01).moment(n),
    ),
}


@by_name(LIGHT)
def test_moments_of_awkward_densities(case):
    assert_allclose(law_of(case[0]).moment([1, 2, 4]), [case[1](n) for n in (1, 2, 4)], rtol=1e-10)


def test_variance_of_a_narrow_law_far_from_zero():
    assert law_of(stats.expon(1e9, 1e-3)).var() == pytest.approx(1e-6, rel=1e-11, abs=0)
    assert law_of(stats.truncnorm(-1e8, np.inf, loc=1e8)).var() == pytest.approx(1, rel=1e-11)
    assert as_signed(stats.norm(-1e9, 2), "law").var() == pytest.approx(4, rel=1e-11)
    with mpmath.workdps(40):
        hazard = mpmath.npdf(40) / mpmath.ncdf(-40)
        exact = float(1 + 40 * hazard - hazard**2)
    assert law_of(stats.truncnorm(40, np.inf)).var() == pytest.approx(exact, rel=1e-11, abs=0)
    assert law_of(stats.binom(10, 0.5, loc=1e12)).var() == pytest.approx(2.5, rel=1e-11)


@newer
def test_variance_of_a_narrow_variable_far_from_zero():
    law = law_of(stats.truncate(stats.Normal(mu=1e9, sigma=1), 0))
    assert law.var() == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_unit_does_not_matter(unit):
    exact, x = sq.Lomax(2.5, 1), np.array([1e-3, 1, 1e6])
    for law in (
        law_of(stats.pareto(2.5, -unit, unit)),
        law_of(stats.pareto(2.5, -1)).scaled(unit),
        law_of(defined_by(pdf=lambda x: 2.5 / unit * (1 + x / unit) ** -3.5)),
    ):
        assert_allclose(law.moment([1, 2, 3]), [unit / 1.5, unit**2 / 0.375, np.inf], rtol=1e-10)
        assert_allclose(law.stop_loss(x * unit) / unit, exact.stop_loss(x), rtol=1e-10)
        assert_allclose(law.isf(exact.sf(x)) / unit, x, rtol=1e-10)
        assert_allclose(law.lst(x / unit), exact.lst(x), rtol=1e-9)
        wait = sq.AutoregressiveQueue([[1]], law, sq.Exponential(mean=2 * unit), 1).workload()
        assert_allclose([wait.cdf(0), wait.mean() / unit], [2 / 3, 1], rtol=1e-7)


@pytest.mark.parametrize("distribution", [stats.zipf(1.5), stats.yulesimon(2.5)])
def test_a_discrete_tail_of_a_low_power_is_refused(distribution):
    with pytest.raises(sq.ModelError, match="falls as a low power"):
        law_of(distribution)


@pytest.mark.parametrize("distribution", [stats.zipf(6.5), stats.yulesimon(11)])
def test_a_steep_discrete_power_tail_is_cut_with_a_warning(distribution):
    with pytest.warns(sq.AccuracyWarning, match="high moment.*falls as a power"):
        law = law_of(distribution)
    assert law.mean() == pytest.approx(distribution.mean(), rel=1e-12)


def test_a_discrete_tail_known_by_its_cdf_is_not_cut_silently():
    class Steps(stats.rv_discrete):
        def _cdf(self, k):
            return 1 - (k + 2.0) ** -3.5

    with pytest.raises(sq.ModelError, match="too heavy to be read from its cdf"):
        law_of(Steps(a=0))


def test_a_discrete_law_keeps_its_high_moments():
    geometric = float(mpmath.polylog(-20, 0.9)) / 9
    assert law_of(stats.geom(0.1)).moment(20) == pytest.approx(geometric, rel=1e-11)
    k = np.arange(1.0, 20_001)
    exact = (1 / k).sum() / (k**-6).sum()
    assert law_of(stats.zipfian(6, 20_000)).moment(5) == pytest.approx(exact, rel=1e-11)
    assert law_of(stats.poisson(3, loc=0.1)).mean() == pytest.approx(3.1, rel=1e-13)


MODELS = {
    "occupancy": lambda law: sq.InfiniteServerQueue(sq.Environment(FLIP, [law, ONE]), [1, 3], law),
    "outstanding": lambda law: sq.ClaimsProcess(sq.Environment(FLIP, [law, ONE]), [1, 2], law),
    "sojourn": lambda law: sq.ResequencingQueue(sq.Environment(FLIP, [law, ONE]), law),
    "workload": lambda law: sq.AutoregressiveQueue([[1]], law, sq.Exponential(mean=4), 1),
}
UNIFORMS = [sq.Uniform(0, 1), sq.Uniform(1, 2)]
# A SciPy distribution, made when needed, and the same law from this package.
VARIABLES = {
    "exp": (lambda: stats.exp(stats.Normal(mu=0, sigma=0.5)), sq.LogNormal(mu=0, sigma=0.5)),
    "square": (lambda: stats.Normal() ** 2, sq.Gamma(0.5, mean=1)),
    "affine": (lambda: 2 * stats.Uniform(a=0, b=1) + 1, sq.Uniform(1, 3)),
    "abs": (lambda: stats.abs(stats.Uniform(a=-1, b=2)), sq.Mixture([2 / 3, 1 / 3], UNIFORMS)),
    "truncate": (lambda: stats.truncate(variable(stats.laplace), 0), ONE),
    "reciprocal": (lambda: 1 / variable(stats.powerlaw, a=4.5) - 1, sq.Lomax(4.5, 1)),
    "least": (
        lambda: stats.order_statistic(variable(stats.expon), r=1, n=2),
        sq.Exponential(rate=2),
    ),
    "mixture": (
        lambda: stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=1, b=2)]),
        sq.Uniform(0, 2),
    ),
    "binomial": (lambda: stats.Binomial(n=2, p=0.5), sq.Discrete([0, 1, 2], [0.25, 0.5, 0.25])),
}
CLASSIC = {
    "histogram": (stats.rv_histogram(([1, 3], [0, 1, 2])), sq.Mixture([0.25, 0.75], UNIFORMS)),
    "pdf alone": (defined_by(pdf=lambda x: x * np.exp(-x)), sq.Erlang(2, rate=1)),
    "cdf alone": (defined_by(cdf=lambda x: 1 - (1 + x) ** -2.5), sq.Lomax(2.5, 1)),
}


def assert_same_answers(model, known, question):
    x = np.array([0, 0.5, 2.2, 5])
    answer, exact = getattr(model, question)(), getattr(known, question)()
    assert_allclose([*answer.cdf(x), answer.mean()], [*exact.cdf(x), exact.mean()], atol=2e-8)
    run = model.simulate(20_000, 1)
    assert_allclose(run.cdf(x), exact.cdf(x), atol=5 * run.error)


@newer
@by_name(VARIABLES)
def test_newer_variables_serve_in_every_model(case):
    law = law_of(case[0]())
    for question, model in MODELS.items():
        assert_same_answers(model(law), model(case[1]), question)


@by_name(CLASSIC)
def test_histograms_and_subclasses_serve_in_every_model(case):
    for question, model in MODELS.items():
        assert_same_answers(model(case[0]), model(case[1]), question)


def walk(increment):
    return sq.AutoregressiveQueue([[1]], increment=increment, retention=1)


def queue(service, gaps):
    return sq.AutoregressiveQueue([[1]], service, gaps, 1)


def two_exponentials(x):
    """The density of an exponential time of rate 2 less one of rate 1."""
    return 2 / 3 * np.exp(np.minimum(x, -2 * x))


@pytest.mark.parametrize(
    ("increment", "service", "gaps"),
    [
        (defined_by(-np.inf, pdf=two_exponentials), sq.Exponential(rate=2), ONE),
        (stats.pareto(3.5, loc=-2), sq.Lomax(3.5, 1), sq.Deterministic(1)),
        (stats.skellam(1, 2), stats.poisson(1), stats.poisson(2)),
    ],
)
def test_increments_of_either_sign(increment, service, gaps):
    assert_same_answers(walk(increment), queue(service, gaps), "workload")


@newer
def test_newer_variables_as_increments():
    halves = [stats.Uniform(a=-3, b=-1), stats.Uniform(a=-1, b=1)]
    for increment, service, gaps in (
        (stats.log(stats.Uniform(a=0, b=1.5)), sq.Deterministic(np.log(1.5)), ONE),
        (stats.Mixture(halves), sq.Uniform(0, 4), sq.Deterministic(3)),
        (stats.truncate(variable(stats.laplace), 0) - 2, ONE, sq.Deterministic(2)),
    ):
        assert_same_answers(walk(increment), queue(service, gaps), "workload")


def test_two_heavy_tails():
    law = as_signed(stats.t(2.5, loc=-1), "law")
    assert_allclose([law.mean(), law.median(), law.var()], [-1, -1, 5], rtol=1e-10)
    assert_allclose(law.moment([2, 3, 4]), [6, np.nan, np.inf], rtol=1e-10)
    for increment in (stats.cauchy(), stats.levy_l(), stats.invweibull(0.9, loc=-1)):
        with pytest.raises(sq.ModelError, match="no finite mean"):
            walk(increment)


def test_atoms_on_both_sides():
    law = as_signed(stats.randint(-3, 3), "law")
    assert_allclose(law.cdf([-3.5, -3, -1, 0, 2]), np.array([0, 1, 3, 4, 6]) / 6)
    assert_allclose(law.sf([-3, -1, 0]), np.array([5, 3, 2]) / 6)
    assert law.ppf([0, 0.2, 0.5, 0.6, 1]).tolist() == [-3, -2, -1, 0, 2]
    assert sq.from_dict(walk(stats.randint(-3, 3)).to_dict()) == walk(stats.randint(-3, 3))


@newer
def test_a_pickled_normal_variable_keeps_its_parameters():
    normal = stats.Normal(mu=2, sigma=0.5)
    served = queue(stats.truncate(normal, 0), sq.Exponential(mean=4))
    served.workload().cdf(0)
    mean = 2 + 0.5 * stats.norm.pdf(4) / stats.norm.cdf(4)
    assert pickle.loads(pickle.dumps(served)).workload().cdf(0) == pytest.approx(1 - mean / 4)
    for increment in (normal - 3, stats.Mixture([normal - 2, normal - 4])):
        copy = pickle.loads(pickle.dumps(as_signed(increment, "law")))
        assert copy.mean() == pytest.approx(-1, rel=1e-12)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (defined_by(pdf=lambda x: 2 * np.exp(-x)), "probability of 2"),
        (defined_by(cdf=lambda x: (1 - np.exp(-x) + (x >= 1.3)) / 2), "give atoms"),
        (defined_by(cdf=lambda x: 1 - np.exp(-x) / 2), "give atoms"),
        (defined_by(ppf=np.sqrt), "its pdf or its cdf"),
        (defined_by(pdf=lambda x: 1.0 if x < 1 else 0.0), "failed on an array"),
        (stats.pareto([2, 3]), "one distribution"),
        (stats.pareto(-1), "invalid parameters"),
    ],
)
def test_what_is_no_law_is_refused(distribution, message):
    with pytest.raises(sq.ModelError, match=message):
        law_of(distribution).cdf(1)


def test_the_warning_filters_are_never_touched():
    filters, seen = warnings.filters, []

    def density(x):
        seen.append(warnings.filters is filters and warnings.filters == before)
        return np.exp(-x)

    before = list(filters)
    assert law_of(defined_by(pdf=density)).isf(1e-20) == pytest.approx(20 * np.log(10))
    assert seen and all(seen)


def test_a_warning_raised_in_a_far_tail_does_not_reach_the_user():
    def density(x):
        if (x > 1e4).any():
            warnings.warn("overflow", RuntimeWarning, stacklevel=1)
        return np.exp(-x)

    assert_allclose(law_of(defined_by(pdf=density)).moment([1, 3]), [1, 6], rtol=1e-11)


@pytest.mark.parametrize(
    "distribution", [stats.invgauss(0.5), stats.ncx2(3, 2), stats.beta(0.5, 3)]
)
def test_extreme_questions_draw_no_warning_from_boost(distribution):
    law = SciPyLaw(distribution)
    assert_allclose(law.cdf(law.ppf([1e-100, 0.3])), [1e-100, 0.3], rtol=1e-9)
    assert law.ppf(0.3) == pytest.approx(distribution.ppf(0.3), rel=1e-10)
    assert law.isf(1e-300) >= law.isf(1e-100) > law.median()
    assert [law.sf(1e300), law.pdf(1e300)] == [0, 0]
