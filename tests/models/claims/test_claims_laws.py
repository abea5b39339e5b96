"""The law of the outstanding amount, against exact laws and against the simulator."""

import math
import warnings
from itertools import product

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import exact_laws
import semiq as sq
from claims_models import BATCHES, CHAIN, DELAYS, MEMORYLESS, SIZE, STEPS, claims, modulated


def poisson(rate, delay, size=1, discount=0.0):
    return claims(sq.Exponential(rate=rate), delay, size, discount, [[1]])


def assert_within_its_error(result, x, exact, tol=1e-8):
    assert np.abs(result.cdf(x) - exact).max() <= result.error <= tol


def uniform_sums(mean, x):
    """The cdf of a Poisson number of uniform values, by the formula of Irwin and Hall."""
    with mpmath.workdps(80):
        terms = (
            mpmath.mpf(mean) ** n
            / math.factorial(n) ** 2
            * sum((-1) ** k * math.comb(n, k) * (mpmath.mpf(x) - k) ** n for k in range(int(x) + 1))
            for n in range(int(3 * mean) + 30)
        )
        return float(mpmath.exp(-mean) * sum(terms))


@pytest.mark.parametrize(("mean", "tol"), [(0.3, 1e-8), (3, 1e-4), (3, 1e-8), (40, 1e-8)])
def test_kinks_of_a_sum_of_uniform_values(mean, tol, backend):
    # When the discount equals the rate of an exponential delay, a claim's worth is uniform.
    result = poisson(mean, sq.Exponential(rate=1), discount=1).outstanding(tol=tol)
    x = np.append([0, 1e-9, 0.4, 0.999, 1, 1.001, 2 - 1e-6, 2, 3], mean / 2 * np.array([0.8, 1.3]))
    assert_within_its_error(result, x, [uniform_sums(mean, point) for point in x], tol)
    assert result.tvar(0) == pytest.approx(mean / 2, rel=10 * tol)
    assert "Fourier" in result.method
    assert "product_integral" in backend.ran


@pytest.mark.parametrize("power", [1.5, 2.7, 0.3])
def test_singularity_of_fractional_order_at_zero(power):
    # The worth is a uniform value to the power 1 / power, whose sums have a known cdf on [0, 1].
    result = poisson(2, sq.Exponential(rate=1), discount=1 / power).outstanding()
    x, n = np.append(0, np.geomspace(1e-14, 1, 60)), np.arange(60)[:, None]
    scale = special.gamma(1 + power) ** n / special.gamma(1 + n * power)
    exact = (stats.poisson(2).pmf(n) * scale * x ** (n * power)).sum(axis=0)
    if power > 1:
        assert_within_its_error(result, x, exact)
    else:
        with pytest.warns(sq.AccuracyWarning, match="estimated error"):
            assert_within_its_error(result, x, exact, 1e-2)


def test_atom_and_kinks_of_a_fixed_delay():
    # Just after an event the newest claim is worth `least`; log(worth) of the others is uniform.
    result = poisson(0.2, sq.Deterministic(1), discount=0.5).outstanding(at="transition", tol=1e-6)
    least = math.exp(-0.5)
    x = np.array([0, least * (1 - 1e-9), least, 1, 2 * least, 1.3, 1.5, 1 + least, 1.8])
    second = np.clip(2 * np.log(np.maximum(x - least, 1e-9) / least), 0, 1)
    assert_within_its_error(result, x, math.exp(-0.2) * ((x >= least) + 0.2 * second), 1e-6)
    assert result.ppf(0.5) == pytest.approx(least, rel=1e-10)


@pytest.mark.parametrize(
    ("rate", "delay", "t"),
    [
        (5000, DELAYS[0], None),
        (300, sq.Deterministic(1), None),
        (3, sq.Lomax(1.3, 1), None),
        (3, sq.Lomax(0.5, 1), 7),
        (1e-6, DELAYS[1], None),
    ],
)
def test_poisson_counts(rate, delay, t, backend):
    result = poisson(rate, delay).outstanding(t)
    exact = stats.poisson(rate * (delay.mean() if t is None else delay.limited_mean(t)))
    x = np.arange(exact.isf(1e-12) + 2)
    assert isinstance(result, sq.CountDistribution)
    assert_within_its_error(result, x, exact.cdf(x))
    assert result.ppf(0.995) == exact.ppf(0.995)


@pytest.mark.parametrize(("rate", "size", "t"), [(0.5, 1, None), (5, 3, 2), (200, 1, None)])
def test_far_tails_keep_their_digits_with_exponential_delays(rate, size, t):
    result = poisson(rate, sq.Exponential(rate=1), size).outstanding(t)
    exact = stats.poisson(rate * (1 if t is None else -math.expm1(-t)))
    k = np.flatnonzero(exact.pmf(np.arange(400)) > 1e-20)
    assert_allclose(result.pmf(size * k), exact.pmf(k), rtol=1e-4)
    assert_allclose(result.sf(size * k[:-1]), exact.sf(k[:-1]), rtol=1e-4, atol=1e-24)
    assert result.isf(1e-15) == size * k[exact.sf(k) <= 1e-15][0]


def test_a_pattern_of_sizes_is_not_mistaken_for_a_dead_transform():
    # Sizes alternate and the delay is fixed, so the transform comes back at 2π/3.
    model = claims(sq.Exponential(rate=400), sq.Deterministic(1), [1, 2], 0, [[0, 1], [1, 0]])
    number, exact = np.arange(700), np.zeros(1100)
    for extra in (1, 2):
        np.add.at(exact, number // 2 * 3 + number % 2 * extra, stats.poisson(400).pmf(number) / 2)
    assert_within_its_error(model.outstanding(), np.arange(1100), exact.cumsum())


def test_a_rare_regime_far_from_the_mean_is_found():
    chain, rates = [[1 - 1e-12, 1e-12], [1e-8, 1 - 1e-8]], [20.0, 300.0]
    result = claims([sq.Exponential(rate=r) for r in rates], DELAYS[1], 1, 0, chain).outstanding()
    assert result.sf(200) == pytest.approx(result.state_probabilities[1], rel=1e-2)


@pytest.mark.parametrize(
    "sizes", [(0.1, 0.25), (1, math.sqrt(2)), (3e6, 5e6), (1_000_003, 2_500_001)], ids=str
)
def test_sizes_that_are_not_small_whole_numbers(sizes, backend):
    # Independent sizes split a Poisson count into two.
    model = claims(sq.Exponential(rate=3), DELAYS[0], sizes, 0, [[0.4, 0.6]] * 2)
    result, (a, b) = model.outstanding(), np.indices((30, 30)).reshape(2, -1)
    values, probs = (
        a * sizes[0] + b * sizes[1],
        stats.poisson.pmf(a, 1.2) * stats.poisson.pmf(b, 1.8),
    )
    x = np.append(values[probs > 1e-6], 1.5 * sizes[0])
    exact = (values <= x[:, None] * (1 + 1e-13)) @ probs
    assert_within_its_error(result, x, exact)
    quantile = x[exact >= 0.995].min()
    assert result.ppf(0.995) == pytest.approx(quantile, rel=1e-12)
    expected = quantile + np.maximum(values - quantile, 0) @ probs / 0.005
    assert result.tvar(0.995) == pytest.approx(expected, rel=1e-7)
    assert isinstance(result, sq.CountDistribution) == (sizes[0] > 1)
    if sizes[0] > 1:
        assert_allclose(result.pmf([sizes[0], sizes[0] + 1]), [1.2 * math.exp(-3), 0], atol=1e-9)


def test_too_many_atoms_give_a_warning_and_an_error_that_holds():
    sizes = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])
    model = claims(sq.Exponential(rate=2), MEMORYLESS[0], sizes, 0, np.full((8, 8), 1 / 8))
    result, counts = model.outstanding(tol=1e-3), np.indices((5,) * 8).reshape(8, -1)
    values, probs = sizes @ counts, stats.poisson(1 / 6).pmf(np.arange(5))[counts].prod(axis=0)
    rank = np.argsort(values)
    likely = probs[rank] > 1e-6
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.AccuracyWarning)
        assert_within_its_error(result, values[rank][likely], probs[rank].cumsum()[likely], 3e-3)


def test_the_heaviest_atoms_are_found_where_one_event_brings_several_claims():
    sizes = np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23], [29, 31, 37], [41, 43, 47]])
    delays = [sq.Deterministic(1)] * 3
    result = claims(sq.Exponential(rate=0.5), delays, sizes, 0, np.full((5, 5), 0.2)).outstanding(
        tol=1e-4
    )
    counts = np.indices((6,) * 5).reshape(5, -1)
    values, probs = sizes.sum(axis=1) @ counts, stats.poisson(0.1).pmf(counts).prod(axis=0)
    x = np.append(values[probs > 1e-6], values[probs > 1e-6] - 1e-6)
    assert_within_its_error(result, x, (values <= x[:, None] * (1 + 1e-13)) @ probs, 1e-4)


def test_the_error_holds_among_many_close_kinks():
    delay = [sq.Discrete([0, 1, 2], [0.2, 0.5, 0.3]), sq.Empirical([0.08, 0.25, 0.53, 1.62, 2.46])]
    model = claims(sq.Exponential(rate=1), delay, [[0, 1], [2, 0], [2, 1]], 0.05)
    result, simulated = model.outstanding(tol=1e-2), model.simulate(10**6, seed=1)
    x = np.linspace(0, 6, 6001)
    assert np.abs(result.cdf(x) - simulated.cdf(x)).max() <= result.error + 4 * simulated.error


def test_discrete_times_give_exact_atoms(backend):
    delay = sq.Discrete([0.1, 0.3], [0.4, 0.6])
    result = claims(sq.Deterministic(0.1), delay, [1, 2, 4]).outstanding(0.3, start=1)
    atoms = []
    for path, delays in product(product(range(3), repeat=3), product((1, 3), repeat=3)):
        waits = np.array(delays) - [2, 1, 0]
        chance = (
            CHAIN[(1, *path[:-1]), path].prod() * np.where(np.array(delays) > 1, 0.6, 0.4).prod()
        )
        atoms.append((2.0 ** np.array(path) @ (np.exp(-0.01 * waits) * (waits > 0)), chance))
    values, probs = np.array(atoms).T
    assert_allclose(result.cdf(values), (values <= values[:, None] + 1e-12) @ probs, atol=1e-14)
    assert result.method == "enumeration of paths"


def test_a_fixed_schedule_seen_at_an_arbitrary_time():
    model = claims(sq.Deterministic(1), sq.Deterministic(1.5), 1, 0.2, [[1]])
    age = (np.arange(200_000) + 0.5) / 200_000
    amounts = np.exp(-0.2 * (1.5 - age)) + np.exp(-0.2 * (0.5 - age)) * (age < 0.5)
    x = np.linspace(0.7, 1.9, 25)
    assert_allclose(model.outstanding().cdf(x), (amounts <= x[:, None]).mean(axis=1), atol=1e-5)
    assert model.outstanding().tvar(0) == pytest.approx(model.outstanding().mean(), rel=1e-10)


@pytest.mark.parametrize(
    "result",
    [
        claims(size=0 * SIZE).outstanding(),
        claims(delay=sq.Deterministic(0)).outstanding(3),
        claims().outstanding(0),
        claims(sq.Deterministic(1), discount=0).outstanding(0.5),
    ],
)
def test_no_claims_at_all(result):
    assert (result.mean(), result.var(), result.cdf(0), result.ppf(0.995)) == (0, 0, 1, 0)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_law_does_not_depend_on_the_units(unit):
    def law(unit):
        delay = [law.scaled(unit) for law in DELAYS]
        return claims(sq.Erlang(2, mean=0.01 * unit), delay, SIZE * unit, 0.1 / unit).outstanding()

    assert law(unit).tvar(0.995) / unit == pytest.approx(law(1).tvar(0.995), rel=1e-7)


MIXED = [sq.Gamma(1.5, mean=0.3), sq.Uniform(0, 0.4), sq.Deterministic(0.2)]
CYCLE = np.roll(np.eye(3), 1, axis=1)
SIMULATED = {
    "counts": (claims(MIXED, discount=0), {}),
    "discounted": (claims(sq.Exponential(rate=15), MEMORYLESS), {"line": 0}),
    "finite t": (claims(sq.Erlang(2, mean=0.05)), {"t": 1, "start": 2, "discount_to": "start"}),
    "batches": (claims(BATCHES, discount=0), {"at": "transition"}),
    "periodic": (claims(STEPS, sq.Deterministic(0.75), chain=CYCLE), {"at": "transition"}),
    "by transition": (modulated(MIXED).replace(discount=0), {}),
    "by pairs": (modulated().replace(discount=0).by_pairs(), {"t": 2}),
    "empirical": (claims(delay=sq.Empirical([0, 0.3, 0.3, 1.7, 2]), discount=0), {}),
}


@pytest.mark.parametrize("case", SIMULATED)
def test_the_simulator_agrees_joint_with_the_state(case, backend):
    model, when = SIMULATED[case]
    solved, simulated = model.outstanding(tol=1e-4, **when), model.simulate(200_000, 1, **when)
    assert_allclose(simulated.state_probabilities, solved.state_probabilities, atol=0.02)
    for state in np.flatnonzero(solved.state_probabilities):
        ours, theirs = solved.given(state), simulated.given(state)
        assert abs(ours.mean() - theirs.mean()) <= 4.5 * theirs.mean_error + 1e-9
        x = theirs.ppf([0.1, 0.5, 0.9]) * (1 + 1e-9)
        assert np.abs(ours.cdf(x) - theirs.cdf(x)).max() <= 4.5 * theirs.error + 1e-9
    assert "simulate_claims" in backend.ran


def test_the_simulator_tells_the_corrected_matrix_from_the_printed_one(backend):
    model = claims(sq.Exponential(rate=4), MEMORYLESS[0], SIZE[:, 0])
    law, kept = model.environment.stationary, 4 / 5.5
    inverse = np.linalg.inv(np.eye(3) - kept * CHAIN) * 4 * (1 - kept) / 1.6
    corrected, printed = law * SIZE[:, 0] @ inverse, law * SIZE[:, 0] @ CHAIN @ inverse
    result = model.simulate(500_000, seed=2)
    joint = result.state_probabilities * [result.given(j).mean() for j in range(3)]
    assert_allclose(model.moment_matrix([0]), [corrected] * 3, rtol=1e-13)
    assert np.abs(joint - corrected).max() < 0.04 < 0.3 < np.abs(joint - printed).max()


def test_a_seed_fixes_the_simulation_whatever_the_threads():
    threads, means = sq.get_threads(), []
    try:
        for count in (1, 2):
            sq.set_threads(count)
            means.append(claims().simulate(50_000, seed=3).mean())
    finally:
        sq.set_threads(threads)
    assert means[0] == means[1] != claims().simulate(50_000, seed=4).mean()


def test_the_simulator_warns_of_a_tail_that_no_warm_up_covers():
    with pytest.warns(sq.AccuracyWarning, match="heavy"):
        poisson(2, sq.Lomax(1.1, 1)).simulate(10_000, seed=1)


def test_kinks_at_small_amounts_do_not_spoil_a_high_quantile():
    delay, discount, rate = sq.Discrete([0.5, 1, 2], [0.3, 0.4, 0.3]), 0.1, 5
    sizes, chain = np.array([0.587, 1]), np.full((2, 2), 0.5)
    total = claims(sq.Exponential(rate=rate), [delay], sizes, discount, chain).outstanding()
    at_risk, beyond = total.ppf(0.995), total.tvar(0.995)
    with pytest.warns(sq.AccuracyWarning):
        total.cdf(1.0)
    assert at_risk < beyond
    # The transform is known by the sine and cosine integrals; this is its filtered series.
    frequencies = np.arange(1, 20_001) * (2 * np.pi / 40)
    worths = np.outer(sizes, np.append(np.exp(-discount * delay.values), 1))
    sines, cosines = special.sici(frequencies[:, None, None] * worths)
    integrals = (cosines + 1j * sines).mean(axis=1) @ np.append(-delay.probs, 1) / discount
    terms = np.exp(rate * (integrals - delay.mean())) - np.exp(-rate * delay.mean())
    terms *= np.exp(-30 * (frequencies / frequencies[-1]) ** 8) / (20j * frequencies)
    waves = np.exp(-1j * np.outer([at_risk, 35], frequencies)) @ terms
    level = (1 - np.exp(-rate * delay.mean())) * (35 - at_risk) / 40
    assert level + (waves[0] - waves[1]).real == pytest.approx(0.005, abs=1e-9)


def test_frequencies_between_negligible_ones_are_skipped_within_the_error():
    rate, sizes, shares = 150, np.array([37, 58, 91]), np.array([0.5, 0.3, 0.2])
    book = claims(
        sq.Exponential(rate=rate), [sq.Uniform(0.8, 1.2)], sizes, 0, np.tile(shares, (3, 1))
    )
    total, exact = book.outstanding(), exact_laws.compound_poisson(rate * shares, sizes, 1.0)
    assert np.abs(total.cdf(exact.values) - exact.cdf(exact.values)).max() <= total.error <= 1e-8
