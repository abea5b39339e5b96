import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose
from scipy import special

import semiq as sq
from semiq._numerics.edges import geometric
from semiq._numerics.exponentials import exp, expm1
from semiq._numerics.piecewise import Piecewise, fit
from semiq.kernels._backend import active


@pytest.mark.parametrize("order", [1, 5, 17])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_values_on_panels_are_those_of_the_series(order, unit, backend):
    rng, edges = np.random.default_rng(order), np.array([-1, 0, 1e-9, 2.5, 7])
    series = unit * rng.normal(size=(2, 3, 4, order))
    x = np.concatenate([rng.uniform(-1, 7, 21), np.linspace(-1, 7, 33), edges, [-np.inf, 3e-10, 9]])
    found = Piecewise(edges, series)(x)
    for point, values in zip(x.clip(-1, 7), found.T, strict=True):
        panel = min(np.count_nonzero(edges <= point) - 1, 3)
        s = np.interp(point, edges[panel : panel + 2], [-1, 1])
        assert_allclose(values, legendre.legval(s, series[:, :, panel].T), atol=1e-12)
    assert Piecewise(edges, series)(np.empty(0)).shape == (2, 3, 0)
    assert backend.ran == {"piecewise_values"}


@pytest.mark.parametrize("order", [12, 16])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_a_fit_splits_only_the_panels_on_which_some_function_is_rough(order, unit, backend):
    def functions(x):
        return unit * np.array([x**3, np.abs(x - 2.3), x > 3 + 1e-5])

    edges, x = np.arange(5.0), np.linspace(0, 4, 1001)
    curve = fit(functions, edges, height=1e-9, order=order, guard_edges=True)
    assert backend.ran == {"panel_series"}
    assert_allclose(curve(x), functions(x), atol=1e-7)
    assert_allclose(curve.integral(), unit * np.array([64, 4.09, 1 - 1e-5]), rtol=1e-10)
    assert curve.edges[:3].tolist() == [0, 1, 2]


@pytest.mark.parametrize("rate", [1.0, 1 + 2j])
@pytest.mark.parametrize("count", [35, 100])  # for many points, the first panels are joined
def test_transform_on_panels_however_fast_it_turns(rate, count, backend):
    curve = fit(lambda x: np.exp(-rate * x), np.append(0, geometric(1e-6, 45, 2)), relative=1e-14)
    backend.ran.clear()
    sizes = np.geomspace(1e-8, 1e9, count)
    for s in (sizes, 1j * sizes, np.random.default_rng(0).permutation(sizes * (1 - 3j))):
        assert_allclose(curve.laplace(s), 1 / (s + rate), rtol=1e-12)
    assert curve.laplace(sizes).dtype == np.result_type(rate)
    assert backend.ran == {"piecewise_laplace"}


def test_phases_keep_the_digits_of_both_tails(backend):
    erlang = sq.Erlang(7, rate=3)
    law, x = sq.PhaseType(*erlang._phase_type()), np.geomspace(1e-6, 150, 300)
    assert_allclose(law.cdf(x), erlang.cdf(x), rtol=1e-12)
    assert_allclose(law.sf(x), erlang.sf(x), rtol=1e-11)
    assert law.sf(1e300) == 0
    assert backend.ran == {"phase_law"}


def test_complex_exponentials_err_by_the_rounding_of_their_argument(backend):
    sizes = np.geomspace(1e-300, 700, 150)
    parts = np.concatenate([-sizes, [0], sizes])
    z = np.append(parts[:, None] + 1j * parts, [1e9j, -1e300 + 1j])
    slack = 4e-16 * (3 + np.abs(z.imag))
    assert (np.abs(exp(z) - np.exp(z)) <= slack * np.abs(np.exp(z))).all()
    size = np.maximum(np.abs(np.expm1(z)), np.minimum(np.abs(z), 1))
    assert (np.abs(expm1(z) - np.expm1(z)) <= slack * size).all()
    with np.errstate(over="ignore", invalid="ignore"):
        assert not np.isfinite(exp(np.array([720 + 1j, np.nan, complex(0, np.nan)]))).any()
        assert not exp(np.array([complex(-np.inf, np.inf), complex(-np.inf, np.nan)])).any()
    assert backend.ran == {"complex_exponential"}


@pytest.mark.parametrize("direction", [-1.0, 1j, 0.6 - 0.8j])
def test_series_of_an_exponential_are_bessel_functions(direction, backend):
    z, n = direction * np.geomspace(1e-12, 300, 45), np.arange(16)[:, None]
    middles, halves = np.array([0.9, 0.3]), np.array([0.1, 0.25])
    found = active().exponential_series(z, middles, halves).reshape(2, 16, -1)
    for terms, middle, half in zip(found, middles, halves, strict=True):
        w = half * z
        exact = (2 * n + 1) * np.exp(middle * z) * special.spherical_in(n, w + 0j)
        size = np.maximum(np.abs(np.exp(middle * z + np.abs(w.real))), 1)
        # The recurrence loses digits where a smooth density has no terms to meet them.
        assert (np.abs(terms - exact + (n == 0)) <= 1e-13 * size * 2.2**n).all()
        mean = np.expm1(middle * z[0]) + w[0] ** 2 / 6
        assert terms[0, 0] == pytest.approx(mean, rel=1e-14, abs=0)
    assert backend.ran == {"exponential_series"}


@pytest.mark.parametrize("length", [1, 5, 16])
def test_moments_by_slot(length, backend):
    rng = np.random.default_rng(length)
    (s, masses), slots = rng.uniform(-1, 1, (2, 23, length)), rng.integers(0, 4, 23)
    terms = (masses[..., None] * legendre.legvander(s, 10)).sum(axis=1)
    expected = [terms[slots == slot].sum(axis=0) for slot in range(5)]
    assert_allclose(active().legendre_moments(s, masses, slots, 5, 11), expected, atol=1e-13)
    assert backend.ran == {"legendre_moments"}
