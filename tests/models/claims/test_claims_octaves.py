"""A few discounted claims whose delays have kinks or atoms, against other methods."""

import numpy as np
import pytest
from scipy import fft, stats

import semiq as sq
from claims_models import BATCHES, claims
from semiq.laws._scipy import as_law
from semiq.models._claims._marks import Transform
from semiq.models._claims.inversion._octaves import by_octaves, octave_spectrum
from semiq.models._claims.methods._route import Task

MEASURED = sq.Empirical(sq.LogNormal(mean=1, cv=0.8).rvs(300, 0))
KINKED = {
    "uniform": sq.Uniform(0.3, 1.5),
    "pareto": as_law(stats.pareto(2.5, scale=0.6), "delay"),
    "discrete": sq.Discrete([0.4, 0.8, 2], [0.5, 0.3, 0.2]),
    "measured": MEASURED,
    "mixed": sq.Mixture([0.6, 0.4], [sq.Weibull(0.8, 0.5), sq.Deterministic(1.5)]),
}


def view_of(result):
    return result._solution._view.fresh()


def compound_poisson_cdf(rate, sizes, delay, discount, top):
    """On a grid. Claims are worth more than u at the rate λ E min(L, -log(u / size) / α)."""
    edges = (np.arange(2**20 + 1) + 0.5) * top / 2**20
    waits = np.maximum(np.log(sizes[:, None] / edges) / discount, 0)
    above = rate * delay.limited_mean(waits).mean(axis=0)
    terms = fft.rfft(np.append(0, -np.diff(above))[:-1])
    return edges[:-1], fft.irfft(np.exp(terms - above[0])).cumsum()


@pytest.mark.parametrize("name", KINKED)
def test_the_error_holds_at_each_amount(name):
    sizes, delay = np.array([370.25, 1000]), KINKED[name]
    model = claims(sq.Exponential(rate=1), [delay], sizes, 0.1, np.full((2, 2), 0.5))
    curve = by_octaves(octave_spectrum(view_of(model.outstanding()), 1e-8))
    x, exact = compound_poisson_cdf(1, sizes, delay, 0.1, 16_000)
    errors = np.abs(1 - curve.sf(x).mean(axis=1) - exact)
    assert (errors <= curve.errors(x).mean(axis=1) + 1e-6).all()
    assert curve.error.max() < 1e-4


def test_a_measured_delay_is_answered_by_octaves(backend):
    sizes = np.array([2.0])
    result = claims(sq.Exponential(rate=0.3), [MEASURED], sizes, 0.5, [[1]]).outstanding(tol=1e-3)
    x, exact = compound_poisson_cdf(0.3, sizes, MEASURED, 0.5, 24)
    assert np.abs(result.cdf(x[::50]) - exact[::50]).max() <= result.error <= 1e-3
    assert "panel_convolution" in backend.ran


@pytest.mark.parametrize("when", [{}, {"at": "transition"}, {"t": 0.8, "start": 1}])
def test_octaves_agree_with_one_series(when):
    chain, delays = [[0.7, 0.3], [0.4, 0.6]], [sq.Gamma(2, mean=0.4), sq.Exponential(mean=0.2)]
    sojourns = [sq.Erlang(2, mean=1), sq.Exponential(mean=3)]
    result = claims(sojourns, delays, [[1, 2], [3, 0]], 0.3, chain).outstanding(**when, tol=1e-6)
    view, x = view_of(result), np.linspace(0, 12, 5001)
    curve = by_octaves(octave_spectrum(view, 1e-8))
    errors = np.abs(curve.sf(x) @ view.weights - result.sf(x))
    assert (errors <= curve.errors(x) @ view.weights + result.error).all()
    assert curve.error.max() < 1e-4


def test_a_window_that_is_far_wider_than_the_usual_amounts():
    sizes, chain = np.array([1.0, 80]), [[0.999, 0.001], [0.999, 0.001]]
    model = claims(sq.Exponential(rate=2), [KINKED["uniform"]], sizes, 0.3, chain)
    curve = by_octaves(octave_spectrum(view_of(model.outstanding()), 1e-8))
    x, exact = compound_poisson_cdf(2 * 0.999, sizes[:1], KINKED["uniform"], 0.3, 20)
    below = 1 - curve.sf(x) @ chain[0]
    assert np.abs(below - exact * np.exp(-0.002 * 0.9)).max() <= curve.error @ chain[0] + 1e-6
    assert curve.error @ chain[0] < 1e-4


def test_kinks_do_not_pass_for_a_peak_that_is_narrower_than_any_wave():
    delay, waits = sq.Uniform(0.2, 1.1), np.linspace(0.01, 1.09, 200)
    result = claims(sq.Deterministic(1.1), [delay], 26, 1e-4, [[1]]).outstanding(tol=1e-4)
    exact = delay.limited_mean(waits) / 1.1  # one claim at most is outstanding
    assert np.abs(result.sf(26 * np.exp(-1e-4 * waits)) - exact).max() <= result.error <= 1e-4


def test_claims_that_are_discounted_to_next_to_nothing_are_not_taken_for_an_atom():
    delay, waits = sq.Discrete([0.7, 3.5], [0.8, 0.2]), np.linspace(0.01, 3.49, 200)
    result = claims(sq.Uniform(4, 8), [delay], 1, 5, [[1]]).outstanding(tol=1e-4)
    exact = delay.limited_mean(waits) / 6
    assert np.abs(result.sf(np.exp(-5 * waits)) - exact).max() <= result.error <= 1e-4


def test_the_newest_claim_keeps_its_atoms():
    delay = sq.Discrete([0.5, 2], [0.6, 0.4])
    result = claims(sq.Exponential(rate=0.1), [delay], 1, 0.1, [[1]]).outstanding(at="transition")
    curve, worths = by_octaves(octave_spectrum(view_of(result), 1e-8)), np.exp(-0.1 * delay.values)
    jumps = curve.sf(worths * (1 - 1e-8)) - curve.sf(worths)
    alone = np.exp(-0.1 * delay.mean())
    np.testing.assert_allclose(jumps[:, 0], alone * delay.probs, atol=2 * curve.error.max())
    assert curve.error.max() < 1e-4


@pytest.mark.parametrize("name", KINKED)
@pytest.mark.parametrize("when", [{}, {"t": 1.2}])
def test_averaged_worths_keep_the_transform(name, when):
    model = claims(sq.Gamma(2, mean=1), [KINKED[name]], [1, 2, 3], 0.05)
    view = view_of(model.outstanding(**when))
    marks = Transform(view.events, 1j * np.array([0.3, 5, 60]))
    exact = view._solve(Task(view.problem, marks, 1e-9))
    averaged = view.solve(marks, 1e-9, averaged=True)
    gaps = np.abs(exact.values - averaged.values).max(axis=(2, 3))
    assert (gaps <= exact.error + averaged.error).all()
    assert averaged.error.max() < 1e-5


@pytest.mark.parametrize("method", ["product-integral", "collocation"])
def test_averaged_worths_keep_a_batch_at_time_zero(method):
    result = claims(BATCHES, [KINKED["uniform"]], [1, 2, 3], 0.05).outstanding(0.8, method=method)
    view = view_of(result)
    marks = Transform(view.events, 1j * np.array([0.3, 5]))
    exact, averaged = (view.solve(marks, 1e-9, averaged=own) for own in (False, True))
    np.testing.assert_allclose(averaged.values, exact.values, atol=1e-8)


def test_thousands_of_measured_delays_give_exact_moments_and_counts(backend):
    delay = sq.Empirical(sq.Gamma(2, mean=1).rvs(3000, 1))
    result = claims(sq.Gamma(1, mean=0.2), [delay], 1, 0, [[1]]).outstanding(method="collocation")
    counts = np.arange(25)
    errors = np.abs(result.cdf(counts) - stats.poisson(5 * delay.mean()).cdf(counts))
    assert errors.max() <= result.error <= 1e-8
    assert result.var() == pytest.approx(5 * delay.mean(), rel=1e-9)
    assert backend.ran >= {"panel_convolution", "renewal_collocation"}


def test_thousands_of_claims_in_cents_are_screened_far_beyond_the_terms_computed():
    sizes, rate = np.array([1253.17, 4285.61, 1210.43]), 2000
    model = claims(sq.Exponential(rate=rate), [sq.Weibull(2, 1)], sizes, 0, np.full((3, 3), 1 / 3))
    result, each = model.outstanding(tol=1e-4), stats.poisson(rate * sq.Weibull(2, 1).mean() / 3)
    counts = np.arange(400, 800)
    pairs = (sizes[0] * counts[:, None] + sizes[1] * counts).ravel()
    chances, x = np.outer(each.pmf(counts), each.pmf(counts)).ravel(), result.ppf([0.1, 0.5, 0.9])
    exact = [chances @ each.cdf((amount - pairs) / sizes[2]) for amount in x]
    assert np.abs(result.cdf(x) - exact).max() <= result.error <= 1e-4
