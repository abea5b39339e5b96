"""The workload's methods against each other, against closed forms, and against simulation."""

import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, special, stats

import semiq as sq

CHAIN = [[0.25, 0.75], [0.5, 0.5]]
ALTERNATING = [[0, 1], [1, 0]]


def rates(*values):
    return [sq.Exponential(rate=value) for value in values]


def single(service, interarrival, retention):
    return sq.AutoregressiveQueue([[1]], service, interarrival, retention)


def assert_alike(first, second):
    """Each state's cdf within the errors claimed, and the moments and transform within 10 tol."""
    x = first.mean() * np.array([0, 1e-4, 0.1, 0.5, 0.9, 1.1, 2, 5])
    for state in np.flatnonzero(first.state_probabilities):
        one, other = first.given(state), second.given(state)
        assert one.cdf(x) == pytest.approx(other.cdf(x), abs=first.error + second.error, rel=0)
        assert one.moment([1, 2]) == pytest.approx(other.moment([1, 2]), rel=2e-7)
    s = np.array([0.5, 2, 1 + 3j, 2j]) / first.mean()
    assert first.lst(s) == pytest.approx(second.lst(s), abs=2e-8)


def assert_simulated(model, result):
    sample = model.simulate(200_000, seed=3)
    x = result.mean() * np.array([0, 0.51, 1.01, 2.01])
    assert sample.mean() == pytest.approx(result.mean(), abs=5 * sample.mean_error)
    assert sample.cdf(x) == pytest.approx(result.cdf(x), abs=5 * sample.error)
    last = sample.given(len(model.states) - 1)
    assert last.mean() == pytest.approx(
        result.given(len(model.states) - 1).mean(), abs=5 * last.mean_error
    )


# The rates 2 and 8 resonate at retention 1/4 and 1/2.
@pytest.mark.parametrize(
    "retention", [0, 0.25, 0.5, 0.9, 0.99, pytest.param(0.999, marks=pytest.mark.slow_on_numpy), 1]
)
def test_methods_and_simulation_agree(retention, backend):
    queue = sq.AutoregressiveQueue(ALTERNATING, rates(4, 8), rates(2, 8), retention)
    result = queue.workload()
    assert result.method == ("transform" if retention < 1 else "matrix-exponential")
    assert_alike(result, queue.workload(method="direct"))
    assert_simulated(queue, result)
    assert {"panel_convolution", "workload_path"} <= backend.ran
    assert ("orbit_integrals" in backend.ran) == (retention < 1)


SERVICE = [sq.Erlang(2, mean=0.2), sq.HyperExponential([0.3, 0.7], [3, 11])]
MIXED_ERLANG = [
    sq.Mixture([0.4, 0.6], [sq.Erlang(1, rate=r), sq.Erlang(3, rate=r)]) for r in (4, 9)
]
CYCLIC = sq.PhaseType([1, 0, 0], [[-20, 20, 0], [0, -20, 20], [12, 0, -20]])
TABLE = {"transitions": CHAIN, "service": SERVICE, "interarrival": MIXED_ERLANG}
INPUTS = {
    "mixed Erlang, FGM": {**TABLE, "dependence": sq.FGM(1)},
    "cyclic phases, FGM": {**TABLE, "interarrival": CYCLIC, "dependence": sq.FGM(-0.7)},
    "proportional": {**TABLE, "dependence": sq.Proportional([0, 0.5, 1], [0.3, 0.3, 0.4])},
    "interruptions by state": {
        **TABLE,
        "dependence": sq.Interruptions([1, 3], [CYCLIC, *rates(5)]),
    },
    "by transition, with batches": {
        **TABLE,
        "interarrival": [rates(1, 2), [sq.Deterministic(0), CYCLIC]],
    },
    "transient state, repeated rates": {
        "transitions": [[0.5, 0.5], [0, 1]],
        "service": rates(4, 4),
        "interarrival": rates(2, 2),
    },
    "modulated, one state silent": {
        "generator": [[-1, 1, 0], [0, -1, 1], [2, 0, -2]],
        "arrival_rate": [0, 2, 8],
        "service": [CYCLIC, *SERVICE],
    },
    "rational with shared roots": {
        "transitions": CHAIN,
        "increment": [
            [sq.Rational([4], [4, 0, -1]), sq.Rational([8], [8, -15, 6, 1])],
            [sq.Rational([1], [1, -1]), sq.Exponential(rate=3)],
        ],
    },
}


@pytest.mark.parametrize("retention", [0.6, 1])
@pytest.mark.parametrize("name", INPUTS)
def test_every_kind_of_input(name, retention, backend):
    queue = sq.AutoregressiveQueue(**INPUTS[name], retention=retention)
    result = queue.workload()
    assert result.method != "direct"
    assert_simulated(queue, result)
    if backend.name == "native":  # the twin is slow, and is held against the others elsewhere
        assert_alike(result, queue.workload(method="direct"))


# At the slopes 1 and 3 an orbit from 0 meets an eigenvalue.
@pytest.mark.parametrize("slope", [0.35, 1, 3])
def test_service_shortened_by_the_wait(slope, backend):
    queue = sq.WaitDependentQueue(ALTERNATING, sq.Exponential(rate=2), rates(2, 4), slope)
    result = queue.workload(method="transform")
    assert_alike(result, queue.workload(method="direct"))
    assert_simulated(queue, result)


def test_shot_noise(backend):
    up = [sq.Gamma(2.5, mean=0.5), sq.Exponential(rate=4)]
    queue = sq.ShotNoiseQueue(CHAIN, SERVICE, 0.5, 0.2, 0.25, up, MIXED_ERLANG)
    assert_alike(queue.workload(method="transform"), queue.workload(method="direct"))
    assert_simulated(queue, queue.workload())


def test_transform_method_takes_any_service():
    queue = sq.AutoregressiveQueue(
        CHAIN, [sq.Lomax(3.5, 1), sq.Weibull(1.5, 0.3)], rates(2, 8), 0.5
    )
    assert_alike(queue.workload(method="transform"), queue.workload())


GENERAL = (
    [sq.LogNormal(mean=0.5, cv=0.5), sq.Deterministic(0.3)],
    [sq.Uniform(0, 1), sq.Weibull(1.5, 0.5)],
)


@pytest.mark.parametrize(
    "model",
    [
        sq.AutoregressiveQueue(CHAIN, *GENERAL, 0.6, sq.FGM(-1)),
        sq.AutoregressiveQueue(CHAIN, *GENERAL, 0.6, sq.Interruptions(1.5, sq.Uniform(0, 0.4))),
        sq.WaitDependentQueue(CHAIN, *GENERAL, 0.3),
        sq.WaitDependentQueue(CHAIN, *GENERAL, 2.5),
        sq.ShotNoiseQueue(CHAIN, GENERAL[0], 1, 0.5, 0.4, sq.Uniform(0, 1), GENERAL[1]),
    ],
    ids=["FGM", "interruptions", "gentle slope", "steep slope", "shot noise"],
)
def test_general_laws_against_simulation(model):
    assert_simulated(model, model.workload(tol=1e-4))


def test_interruptions_by_series_match_the_rational_form():
    results = [
        sq.AutoregressiveQueue(
            [[1]], service, rates(2), 0.5, sq.Interruptions(2, rates(5))
        ).workload()
        for service in (sq.Exponential(rate=2), sq.Gamma(1 + 1e-13, rate=2))
    ]
    assert [result.method for result in results] == ["transform", "direct"]
    assert_alike(*results)


def exact_tail(service, arrival, retention, x):
    """One state: the tail is a series in exp(-service x / retention^k), which cancels badly."""
    with mp.workdps(120):
        terms, decay, inflow = [(mp.mpf(1), mp.mpf(service))], mp.mpf(service), 0
        while abs(terms[-1][0]) > 1e-110:
            decay /= retention
            share = terms[-1][0] * service / (decay - service)
            inflow += share
            terms.append((-share * arrival / (arrival + decay), decay))
        first = 1 / (1 + mp.mpf(service) / arrival - inflow)
        return np.array([float(first * sum(c * mp.exp(-r * y) for c, r in terms)) for y in x])


@pytest.mark.parametrize("retention", [0.5, 0.99])
def test_tails_keep_their_digits(retention, backend):
    result = single(*rates(1, 2), retention).workload()
    levels = np.array([0.3, 1e-3, 1e-9, 1e-20])
    x = result.isf(levels)
    exact = exact_tail(1, 2, retention, x)
    assert exact == pytest.approx(levels, rel=1e-5, abs=0)
    assert result.sf(x) == pytest.approx(exact, rel=1e-5, abs=0)
    assert abs(result.cdf(x[:2]) - 1 + exact[:2]).max() <= result.error


@pytest.mark.parametrize("method", ["matrix-exponential", "direct"])
def test_the_simplest_queue(method, backend):
    result, q = single(*rates(1, 0.9), 1).workload(method=method), np.array([0.5, 0.999, 1 - 1e-7])
    quantiles = 10 * np.log(0.9 / (1 - q))
    assert result.ppf(q) == pytest.approx(quantiles, rel=1e-6)
    assert result.tvar(q) == pytest.approx(quantiles + 10, rel=1e-6)
    assert result.ppf([0, 0.05, 1]).tolist() == [0, 0, np.inf]
    assert result.moment(12) == pytest.approx(0.9 * special.factorial(12) * 1e12, rel=1e-7)


@pytest.mark.parametrize(
    ("service", "load"),
    [(sq.Lomax(2.5, 1.5), 0.8), (sq.Gamma(0.2, mean=1), 0.5), (sq.Deterministic(1), 0.999)],
    ids=repr,
)
def test_pollaczek_khinchine(service, load):
    result = single(service, sq.Exponential(rate=load), 1).workload()
    assert result.cdf(0) == pytest.approx(1 - load, abs=result.error)
    assert result.mean() == pytest.approx(load * service.moment(2) / (2 - 2 * load), rel=1e-7)
    assert result.lst(0.3) == pytest.approx(
        0.3 * (1 - load) / (0.3 - load + load * service.lst(0.3)), abs=1e-8
    )


def test_heavy_tails_lose_one_moment_at_retention_one():
    service = [sq.Lomax(2.5, 0.2), sq.Exponential(rate=9)]
    for retention, finite in ((0.5, [True, True, False]), (1, [True, False, False])):
        result = sq.AutoregressiveQueue(ALTERNATING, service, rates(2, 2), retention).workload()
        assert np.isfinite(result.moment([1, 2, 3])).tolist() == finite
    forgetful = sq.AutoregressiveQueue(ALTERNATING, service, rates(2, 2), 0).workload()
    assert forgetful.given(1).moment(3) == np.inf
    assert forgetful.given(0).moment(3) == pytest.approx(2 / 11 * 6 / 9**3, rel=1e-7)


def test_regular_arrivals(backend):
    root = optimize.brentq(lambda z: z - np.exp(-1.25 * (1 - z)), 0, 0.99, xtol=1e-15)
    result, x = (
        single(sq.Exponential(rate=1), sq.Deterministic(1.25), 1).workload(),
        np.array([0, 1.25, 7]),
    )
    assert result.sf(x) == pytest.approx(root * np.exp(-(1 - root) * x), abs=result.error)


def test_gaussian_increments_obey_spitzer():
    result = sq.AutoregressiveQueue([[1]], increment=stats.norm(-0.5, 1), retention=1).workload()
    n = np.arange(1, 2000)
    z = 0.5 * np.sqrt(n)
    assert result.cdf(0) == pytest.approx(np.exp(-(stats.norm.sf(z) / n).sum()), abs=1e-8)
    assert result.mean() == pytest.approx(
        (stats.norm.pdf(z) / np.sqrt(n) - stats.norm.sf(z) / 2).sum(), rel=1e-7
    )


def test_a_lattice_is_exact():
    queue = single(sq.Discrete([0.1, 0.3], [0.6, 0.4]), sq.Deterministic(0.2), 1)
    result, k = queue.workload(), np.array([0, 1, 3, 100])
    assert result.method == "lattice"
    assert result.sf(0.1 * k) == pytest.approx((2 / 3) ** (k + 1), rel=1e-12, abs=0)
    assert [result.mean(), result.ppf(0.9), result.lst(1)] == pytest.approx(
        [0.2, 0.5, 1 / (3 - 2 * np.exp(-0.1))], rel=1e-12
    )
    assert queue.workload(3, initial=0.1).cdf([0, 0.1, 0.25, 0.3]) == pytest.approx(
        [0.36, 0.84, 0.84, 1], rel=1e-14
    )
    assert queue.workload(10**12).mean() == pytest.approx(0.2, rel=1e-12)
    direct = queue.workload(method="direct", tol=1e-6)
    x = np.linspace(0, 8, 999)
    assert direct.cdf(x) == pytest.approx(result.cdf(x), abs=direct.error)


def test_an_empirical_law_meets_the_tolerance():
    """The second customer's tail is a plain sum over the samples, with a kink at each."""
    samples = np.random.default_rng(0).exponential(0.2, 500)
    result = single(sq.Empirical(samples), sq.Exponential(rate=2), 0.5).workload(2, initial=0.2)
    x = np.concatenate([np.linspace(0, 2, 300), samples[:100] + 0.1])
    exact = -np.expm1(-2 * np.maximum(samples + 0.1 - x[:, None], 0)).mean(axis=1)
    assert result.sf(x) == pytest.approx(exact, abs=1e-8)


def test_a_staircase_that_looks_smooth_gets_a_warning():
    steps = np.arange(1, 30_001) / 15_000
    service = sq.Discrete(steps, np.full(len(steps), 1 / len(steps)))
    result = single(service, sq.Deterministic(1.5), 1).workload(method="direct")
    with pytest.warns(sq.AccuracyWarning, match="atoms"):
        empty = result.cdf(0)
    # Each lattice point has at least the mass that an empty system sends there.
    assert result.error >= empty / len(steps) / 2


def test_rounding_near_saturation_is_reported():
    result = single(sq.Deterministic(1), sq.Exponential(rate=0.99999), 1).workload()
    with pytest.warns(sq.AccuracyWarning):
        assert result.cdf(0) == pytest.approx(1e-5, abs=result.error)


def test_a_rare_state_keeps_its_digits():
    queue = sq.AutoregressiveQueue([[1 - 1e-12, 1e-12], [0.5, 0.5]], rates(4, 1), rates(2, 8), 0.7)
    assert_alike(queue.workload(method="transform"), queue.workload(method="direct"))


def test_rates_twelve_decades_apart():
    queue = sq.AutoregressiveQueue(CHAIN, rates(1e-6, 1e6), rates(1e6, 1e-6), 0.7)
    x = [0, 1e-7, 1e-6, 1, 1e6]
    assert queue.workload().given(0).cdf(x) == pytest.approx(
        queue.workload(method="direct").given(0).cdf(x), abs=1e-8
    )


@pytest.mark.parametrize(
    ("method", "retention"), [("transform", 0.7), ("matrix-exponential", 1), ("direct", 0.9)]
)
def test_units_and_the_order_of_states_do_not_matter(method, retention):
    def solve(unit, order):
        service, gaps = ([laws[i].scaled(unit) for i in order] for laws in (SERVICE, MIXED_ERLANG))
        chain = np.array(CHAIN)[np.ix_(order, order)]
        result = sq.AutoregressiveQueue(chain, service, gaps, retention).workload(method=method)
        return [
            result.mean() / unit,
            result.ppf(0.99) / unit,
            result.given(order[0]).cdf(0.3 * unit),
        ]

    assert solve(1e-9, [0, 1]) == pytest.approx(solve(1e9, [1, 0]), rel=1e-7)


@pytest.mark.parametrize("retention", [0.5, 1])
def test_no_work(retention, backend):
    result = sq.AutoregressiveQueue(CHAIN, sq.Deterministic(0), rates(1, 2), retention).workload()
    assert [result.mean(), result.var(), result.ppf(0.99)] == [0, 0, 0]
    assert result.cdf(0) == pytest.approx(1)


def test_nothing_random():
    result = single(sq.Deterministic(2), sq.Deterministic(1), 0.9).workload()
    assert result.cdf([9.999, 10]) == pytest.approx([0, 1], abs=1e-8)
    assert result.ppf([0.5, 1]) == pytest.approx([10, 10])
