"""What must hold for every model, tried on seeded random ones of every family."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import semiq as sq

LEVELS = np.array([0.05, 0.3, 0.6, 0.9, 0.99])
POINTS = np.geomspace(0.03, 300, 13)  # some lie in the bulk of each law
FAMILIES = ["occupancy", "resequencing", "counts", "claims", "autoregressive", "shot", "wait"]
SIMULATORS = dict.fromkeys(FAMILIES, "workload_path") | {
    "occupancy": "simulate_occupancy",
    "resequencing": "resequencing_runs",
    "counts": "simulate_claims",
    "claims": "simulate_claims",
}
_ALONG_PATHS = {"product_integral", "renewal_collocation", "level_recursion", "jacobi_recursion"}
SOLVERS = dict.fromkeys(FAMILIES[:4], _ALONG_PATHS) | dict.fromkeys(
    FAMILIES[4:], frozenset({"orbit_values", "panel_convolution"})
)
every_model = pytest.mark.parametrize(
    ("family", "seed"), [(family, seed) for family in FAMILIES for seed in range(2)]
)


def random_law(rng, mean, kinds=6):
    return [
        sq.Exponential(mean=mean),
        sq.Erlang(2, mean=mean),
        sq.HyperExponential([0.8, 0.2], [2 / mean, 1 / (3 * mean)]),
        sq.Gamma(rng.uniform(1.5, 3), mean=mean),
        sq.LogNormal(mean=mean, cv=rng.uniform(0.4, 0.9)),
        sq.Uniform(0, 2 * mean),
    ][rng.integers(kinds)]


def build(family, seed, unit=1.0, order=(0, 1, 2)):
    """A random model, with times multiplied by `unit` and states listed in `order`."""
    rng, order = np.random.default_rng([FAMILIES.index(family), seed]), list(order)
    chain = rng.dirichlet(np.ones(3), 3)[np.ix_(order, order)]

    def laws(scale, kinds=6):
        listed = [random_law(rng, scale * rng.uniform(0.5, 1.5), kinds) for _ in range(3)]
        return [listed[i].scaled(unit) for i in order]

    env = sq.Environment(chain, laws(0.2, kinds=6 if seed else 3))
    delays = [random_law(rng, mean).scaled(unit) for mean in (1, 2)]
    if family == "occupancy":
        return sq.InfiniteServerQueue(env, rng.uniform(0, 9, 3)[order] / unit, delays[0])
    if family == "resequencing":
        return sq.ResequencingQueue(env, laws(1))
    if family in ("counts", "claims"):
        discount = 0.1 / unit if family == "claims" else 0
        return sq.ClaimsProcess(env, rng.integers(1, 4, (3, 2))[order], delays, discount=discount)
    if family == "autoregressive":
        return sq.AutoregressiveQueue(
            chain, laws(1), laws(1, 6 if seed else 3), rng.uniform(0.2, 0.8)
        )
    if family == "shot":
        return sq.ShotNoiseQueue(chain, laws(1), unit, 0.8 / unit, 0.3, laws(0.5), laws(1, 1))
    return sq.WaitDependentQueue(
        chain, sq.Exponential(mean=unit), laws(1, 1), rng.uniform(0.3, 0.8)
    )


def solve(model):
    return model._main_result()


@every_model
def test_the_result_is_a_law_that_matches_its_moments(family, seed):
    result = solve(build(family, seed))
    quantiles, top = result.ppf(LEVELS), 6 * result.ppf(0.999)
    x = np.arange(top) if hasattr(result, "pmf") else np.linspace(0, top, 2001)
    cdf, sf = result.cdf(x), result.sf(x)
    assert np.diff(cdf).min() >= 0
    assert cdf.min() >= 0
    assert_allclose(cdf + sf, 1, atol=1e-12)
    assert np.all(result.cdf(quantiles) >= LEVELS - 1e-7)
    assert np.all(result.cdf(quantiles - 1e-4) < LEVELS)
    by_state = np.array([result.given(i).cdf(quantiles) for i in range(3)])
    assert_allclose(result.state_probabilities @ by_state, result.cdf(quantiles), atol=1e-12)
    if hasattr(result, "pmf"):
        pmf = result.pmf(x)
        assert pmf.min() >= 0
        assert_allclose([pmf.sum(), pmf @ x, pmf @ x**2], result.moment([0, 1, 2]), rtol=1e-7)
    else:
        heights = (sf[1:] + sf[:-1]) / 2 * np.diff(x)
        assert_allclose(
            [heights.sum(), heights @ (x[1:] + x[:-1])], result.moment([1, 2]), rtol=1e-3
        )


@every_model
def test_neither_the_unit_of_time_nor_the_order_of_states_matters(family, seed):
    result = solve(build(family, seed))
    x = result.ppf(LEVELS)
    for unit, order in [(1e-9, (2, 0, 1)), (1e9, (1, 0, 2))]:
        other = solve(build(family, seed, unit, order))
        scale = 1 if family in ("occupancy", "counts", "claims") else unit
        assert_allclose(other.given(0).cdf(x * scale), result.given(order[0]).cdf(x), atol=2e-8)
        assert other.var() == pytest.approx(result.var() * scale**2, rel=2e-7)


@every_model
def test_backends_agree_with_each_other_and_with_their_simulators(family, seed, on_backend):
    answers, kernels = [], []
    for name in ("numpy", "native"):
        with on_backend(name) as backend:
            result = solve(build(family, seed))
            answers.append([*result.cdf(POINTS), result.mean(), result.var()])
        kernels.append(backend.solved)
        with on_backend(name) as backend:
            simulated = build(family, seed).simulate(200_000, seed=seed)
            x = simulated.ppf(LEVELS)
            assert np.abs(result.cdf(x) - simulated.cdf(x)).max() < 5 * simulated.error < 0.05
        assert SIMULATORS[family] in backend.ran
    assert_allclose(*answers, rtol=2e-7, atol=2e-8)
    assert kernels[0] == kernels[1]
    assert kernels[0] & SOLVERS[family]


@pytest.mark.parametrize("seed", range(3))
def test_littles_law(seed):
    queue, claims, link = (
        build(family, seed) for family in ("occupancy", "counts", "resequencing")
    )
    arrivals = queue.environment.time_stationary @ queue.arrival_rate
    assert queue.occupancy().mean() == pytest.approx(arrivals * queue.service.mean(), rel=1e-8)
    amounts = claims.environment.jump_rate * claims.environment.stationary @ claims.size
    expected = amounts @ [law.mean() for law in claims.delay]
    assert claims.outstanding().mean() == pytest.approx(expected, rel=1e-7)
    waiting = link.environment.jump_rate * link.resequencing_delay().mean()
    assert link.mean_buffer() == pytest.approx(waiting, rel=1e-7)


STIFF = sq.Environment.from_generator([[-1e-6, 1e-6, 0], [0, -1, 1], [1e6, 1e6, -2e6]])
ONE_STATE = sq.Environment([[1]], sq.Exponential(rate=2))
TRANSIENT = sq.Environment([[0.5, 0.5], [0, 1]], [sq.Uniform(0, 9), sq.Exponential(rate=2)])
SOMETIMES_ZERO = sq.Mixture([0.3, 0.7], [sq.Deterministic(0), sq.Gamma(2.5, mean=1)])


@pytest.mark.parametrize("env", [STIFF, ONE_STATE, TRANSIENT], ids=["stiff", "one", "transient"])
@pytest.mark.parametrize("service", [sq.Exponential(mean=2), SOMETIMES_ZERO, sq.Deterministic(0)])
def test_hard_but_ordinary_input(env, service):
    rates = np.arange(1, 2 * len(env), 1)[::2]  # integers, and not contiguous
    busy = sq.InfiniteServerQueue(env, rates, service).occupancy()
    expected = env.time_stationary @ rates * service.mean()
    assert (busy.mean(), busy.sf(np.arange(99)).sum()) == pytest.approx([expected] * 2, rel=1e-7)
    assert sq.InfiniteServerQueue(env, 0, service).occupancy().pmf(0) == 1

    owed = sq.ClaimsProcess(env, delay=service).outstanding()
    assert owed.mean() == pytest.approx(env.jump_rate * service.mean(), rel=1e-7)
    assert owed.sf(np.arange(200)).sum() == pytest.approx(owed.mean(), abs=1e-7)

    x = np.array([0, 0.5, 3])
    assert np.all(sq.ResequencingQueue(env, service).sojourn().cdf(x) <= service.cdf(x) + 1e-8)

    gaps = [sq.Exponential(mean=mean) for mean in env.mean_sojourn]
    wait = sq.AutoregressiveQueue(env.transitions, service, gaps, retention=0.5).workload()
    simulated = sq.AutoregressiveQueue(env.transitions, service, gaps, retention=0.5).simulate(
        1e5, 1
    )
    assert np.abs(wait.cdf(x) - simulated.cdf(x)).max() <= 5 * simulated.error + 1e-8
