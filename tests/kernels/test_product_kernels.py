import numpy as np
import pytest
from scipy import linalg
from scipy.integrate import solve_ivp

import semiq as sq
from semiq._numerics.piecewise import fit
from semiq._numerics.terms import Terms, integrate

A = np.array([[-1.0, 0.7, 0.3], [0.2, -0.5, 0.3], [2, 0, -2]])
B = np.array([[0, 1.0, 0], [-1, 0, 0.5], [0, 0, -1]])


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 8, 33])
@pytest.mark.parametrize("count", [0, 1, 2, 7, 300])
@pytest.mark.parametrize("kind", [1, 1j])
def test_chain_product_keeps_the_order(size, count, kind, backend):
    rng = np.random.default_rng(size)
    matrices = np.eye(size) + kind * rng.normal(size=(count, size, size)) / (10 * size)
    expected = np.eye(size)
    for matrix in matrices:
        expected = expected @ matrix
    np.testing.assert_allclose(sq.kernels.chain_product(matrices), expected, atol=1e-12)
    assert backend.ran == {"chain_product"}


def test_long_chain_does_not_depend_on_threads():
    matrices = np.random.default_rng(0).dirichlet(np.ones(4), (100_001, 4))
    together = sq.kernels.chain_product(matrices)
    sq.set_threads(1)
    try:
        assert np.array_equal(sq.kernels.chain_product(matrices), together)
    finally:
        sq.set_threads()


def by_ode(f, a, b):
    def slope(t, y):
        return (y.reshape(3, 3) @ f(np.array([t]))[0]).ravel()

    start = np.eye(3, dtype=complex).ravel()
    return solve_ivp(slope, (a, b), start, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]


@pytest.mark.parametrize("kind", [1, 3j])
@pytest.mark.parametrize(("a", "b"), [(0, 4), (2, -1)])
@pytest.mark.parametrize("tol", [1e-5, 1e-10])
def test_product_integral_matches_an_ode_solver(kind, a, b, tol, backend):
    def f(t):
        return A + kind * np.sin(3 * t)[:, None, None] * B

    expected = by_ode(f, a, b)
    got = sq.kernels.product_integral(f, a, b, tol)
    assert np.abs(got.ravel() - expected).max() <= tol * max(1, np.abs(expected).max())
    assert backend.ran == {"panel_series", "product_integral"}


@pytest.mark.parametrize("jump", [0.3, 0.5, 0.5001, 0.99999])
def test_product_integral_finds_a_jump(jump, backend):
    got = sq.kernels.product_integral(lambda t: np.where(t[:, None, None] < jump, A, B), 0, 1, 1e-9)
    np.testing.assert_allclose(got, linalg.expm(jump * A) @ linalg.expm((1 - jump) * B), atol=1e-9)


@pytest.mark.parametrize("varying", [0, 1])
def test_stiff_product_integral_reaches_the_averaged_limit(varying, backend):
    law = linalg.null_space(A.T)[:, 0] / linalg.null_space(A.T).sum()

    def f(t):
        return 1e6 * A - (1 + varying * np.cos(t))[:, None, None] * np.diag([1.0, 0, 2])

    expected = np.exp(-(2 + varying * np.sin(2)) * law @ [1, 0, 2]) * np.tile(law, (3, 1))
    np.testing.assert_allclose(sq.kernels.product_integral(f, 0, 2), expected, rtol=1e-5)


def test_sources_stops_blocks_and_algebraic_rows(backend):
    # y0' = -y0 + x, 0 = y0 - 2 y1 and y2' = y1, so y0 = x - 1 + exp(-x).
    functions = fit(lambda x: x[None, None], np.array([0.0, 1, 3]))
    terms = Terms().add([0, 1, 1, 2], [0, 0, 1, 1], [-1, 1, -2, 1]).add(0, 3, 1, 0)
    x = np.array([0, 0.4, 1, 2.5, 3])
    values, errors = integrate(
        terms,
        functions,
        np.zeros((1, 1, 3)),
        tol=1e-12,
        mass=np.array([1.0, 0, 1]),
        block=1,
        stops=x,
    )
    first = x - 1 + np.exp(-x)
    expected = np.column_stack([first, first / 2, (x**2 / 2 - first) / 2])
    assert np.abs(values[0, 0] - expected).max() <= max(errors[0], 1e-14) <= 1e-11


@pytest.mark.parametrize(
    "call",
    [
        lambda: sq.kernels.chain_product(np.ones((2, 2))),
        lambda: sq.kernels.chain_product(np.ones((2, 2, 3))),
        lambda: sq.kernels.chain_product([[[np.nan]]]),
        lambda: sq.kernels.chain_product("matrices"),
        lambda: sq.kernels.product_integral(lambda t: A, 0, 1),
        lambda: sq.kernels.product_integral(lambda t: A[None], 0, 1),
        lambda: sq.kernels.product_integral(lambda t: t[:, None, None] * np.nan, 0, 1),
        lambda: sq.kernels.product_integral(lambda t: t[:, None, None] + 1e3, 0, 1),
        lambda: sq.kernels.product_integral(A, 0, 1),
        lambda: sq.kernels.product_integral(lambda t: t[:, None, None], 0, np.inf),
    ],
)
def test_bad_input_is_refused(call, backend):
    with pytest.raises(sq.ModelError):
        call()
