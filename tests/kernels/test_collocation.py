import numpy as np
import pytest
from scipy import linalg

import semiq as sq
from semiq._numerics.edges import geometric
from semiq._numerics.estimate import Stop
from semiq._numerics.terms import Terms
from semiq.models._engine.adaptation import adapted
from semiq.models._engine.collocation import Grid, carried
from semiq.models._engine.judges import Collocated, Judge

LAWS = [
    sq.Gamma(0.5, mean=1),
    sq.Deterministic(0.7),
    sq.Uniform(0.2, 1.1),
    sq.LogNormal(mean=1e-3, cv=2),
    sq.Mixture([0.3, 0.3, 0.4], [sq.Deterministic(0), sq.Deterministic(1), sq.Lomax(2.5, 1)]),
]


def renewal_function(grid, law):
    """y = 1 + A * y: the mean number of renewals in [0, x]."""
    terms = Terms().add(0, [0, 1], 1)
    return grid.solve([law], np.zeros(1, int), terms, 1, np.zeros((1, 1, 1)))[0][0, 0, 0]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_exponentials_are_eigenfunctions(law, backend):
    # y = e^{sx} solves y = mark · (A * y) when the mark is 1 / E exp(-sA); the potential adds to s.
    s, grid = np.array([1.0, 0.8 + 2j]), Grid(np.linspace(-45, 0, 31))
    x, terms = grid.nodes, Terms().add(0, 0, 0.5, 0)
    source = (np.exp(s[:, None] * x) * (1 - law.lst(s + 0.5)[:, None] / 2))[:, None, None]
    y, v = grid.solve(
        [law],
        np.zeros(1, int),
        terms,
        1,
        np.zeros((2, 1, 1)),
        marks=np.ones((2, 1, len(x))),
        source=source,
        potentials=np.tile(-0.5 * x, (2, 1, 1)),
        potential_of=np.zeros(1, int),
    )
    np.testing.assert_allclose(y[:, 0, 0], np.exp(s[:, None] * x), atol=1e-9)
    np.testing.assert_allclose(v[:, 0, 0, -1], law.lst(s + 0.5), atol=1e-9)
    assert backend.solved == {"convolution_weights", "renewal_collocation"}


def test_an_equation_with_no_terms_only_convolves_its_source(backend):
    grid, law = Grid(np.linspace(0, 3, 7)), sq.Erlang(2, rate=2)
    source = np.ones((1, 1, 1, len(grid.nodes)))
    y, v = grid.solve([law], np.zeros(1, int), Terms(), 1, np.zeros((1, 1, 1)), source=source)
    np.testing.assert_array_equal(y, source)
    np.testing.assert_allclose(v[0, 0, 0], law.cdf(grid.nodes), atol=1e-12)
    assert "renewal_collocation" in backend.ran


@pytest.mark.parametrize("order", [13, 16])
def test_thousands_of_atoms_convolve_a_polynomial_exactly(order, backend):
    law = sq.Empirical(sq.LogNormal(mean=0.3, cv=2).rvs(3000, 0))
    grid = Grid(np.append(0, geometric(0.01, 3, 1.7)), order)
    source = ((grid.nodes / 3) ** 12)[None, None, None]
    v = grid.solve([law], np.zeros(1, int), Terms(), 1, np.zeros((1, 1, 1)), source=source)[1]
    expected = (np.maximum(grid.nodes[:, None] - law.values, 0) / 3) ** 12 @ law.probs
    np.testing.assert_allclose(v[0, 0, 0], expected, atol=1e-14)


@pytest.mark.parametrize("mean", [1, 1e-2, 1e-5])
@pytest.mark.parametrize("order", [13, 16])
def test_a_system_is_solved_however_many_sojourns_a_panel_holds(mean, order, backend):
    # Exponential sojourns make v the columns of exp(x (P - I) / mean).
    chain = np.random.default_rng(0).dirichlet(np.ones(3), 3)
    grid = Grid(np.append(0, geometric(mean / 4, 2, 1.5)), order)
    law, before = sq.Exponential(mean=mean), np.eye(3)[None]
    v = grid.solve([law] * 3, np.arange(3), Terms().add_matrix(chain), 3, before)[1]
    expected = linalg.expm(grid.nodes[:, None, None] / mean * (chain - np.eye(3)))
    np.testing.assert_allclose(v[0].T, expected, atol=1e-9)


@pytest.mark.parametrize("mean", [1, 1e-3])
@pytest.mark.parametrize(("order", "tol"), [(7, 1e-4), (8, 1e-5), (12, 1e-8), (16, 1e-10)])
def test_complex_marks_at_every_width_of_the_lanes(mean, order, tol, backend):
    # As above, with each column of P times its mark.
    chain = np.random.default_rng(0).dirichlet(np.ones(3), 3)
    grid = Grid(np.append(0, geometric(mean / 4, 2, 1.5)), order)
    turns = np.exp(1j * mean * np.array([1, -2, 0.5]))
    rows, columns = np.nonzero(chain)
    terms = Terms().add(rows, columns, chain[rows, columns], columns)
    marks = np.repeat(turns[None, :, None], len(grid.nodes), axis=2)
    laws, before = [sq.Exponential(mean=mean)] * 3, np.eye(3, dtype=complex)[None]
    v = grid.solve(laws, np.arange(3), terms, 3, before, marks=marks)[1]
    expected = linalg.expm(grid.nodes[:, None, None] / mean * (chain * turns - np.eye(3)))
    np.testing.assert_allclose(v[0].T, expected, atol=tol)
    assert "renewal_collocation" in backend.ran


def test_jumps_on_edges_are_exact(backend):
    law = sq.Deterministic(0.1)
    grid = Grid(np.append(carried(np.zeros(1), [law], 2.05), 2.05))
    np.testing.assert_allclose(renewal_function(grid, law), np.floor(grid.inner_nodes / 0.1) + 1)


def test_means_are_exact_over_panels_that_hide_jumps(backend):
    law, grid = sq.Empirical(sq.Gamma(2, mean=1).rvs(50, 0)), Grid(np.linspace(0, 3, 4))
    source = np.ones((1, 1, 1, len(grid.nodes)))
    v = grid.solve([law], np.zeros(1, int), Terms(), 1, np.zeros((1, 1, 1)), source=source)[1]
    np.testing.assert_allclose(
        1 - grid.means(v[0, 0, 0]), np.diff(law.limited_mean(grid.edges)), atol=1e-14
    )
    np.testing.assert_allclose(grid.survival(law), 1 - v[0, 0, 0], atol=1e-13)
    assert grid.misfit(v).max() > 1e-3
    assert "convolution_weights" in backend.ran


def test_a_point_has_the_same_answer_alone_and_among_neighbours(backend):
    chain, grid = np.random.default_rng(0).dirichlet(np.ones(5), 5), Grid(np.linspace(-3, 0, 7))
    laws = [sq.Gamma(k + 1, mean=0.004) for k in range(5)]
    angles = np.append(np.linspace(0, 0.01, 30), [2, 2.001])
    marks = (1 + np.expm1(1j * angles)[:, None] * np.exp(3 * grid.nodes) / 20)[:, None]

    def solved(marks):
        terms, before = Terms().add_matrix(chain, 0), np.ones((len(marks), 1, 5))
        return grid.solve(laws, np.arange(5), terms, 5, before, marks=marks)[0]

    alone = np.concatenate([solved(marks[[k]]) for k in (7, 29, 31)])
    np.testing.assert_allclose(solved(marks)[[7, 29, 31]], alone, atol=1e-12)
    assert "renewal_collocation" in backend.ran


def test_refinement_bounds_its_error_for_a_singular_density(backend):
    law = sq.Gamma(0.5, mean=1)
    exact = 1 + sum(sq.Gamma(k / 2, rate=0.5).cdf(3) for k in range(1, 80))

    def solve(grid):
        y = renewal_function(grid, law)
        return y[-1:], y

    grid, error, stop = adapted(
        lambda grid: Collocated(*solve(grid)),
        np.append(0, geometric(0.1, 3, 4)),
        Judge([law]),
        1e-9,
    )
    assert abs(solve(grid)[0][0] - exact) <= error <= 1e-9
    assert stop is Stop.CONVERGED


def test_order_of_convergence_is_that_of_the_polynomials(backend):
    law = sq.Erlang(2, rate=2)

    def error(panels):
        grid = Grid(np.linspace(0, 2, panels + 1), order=4)
        x = grid.nodes
        return np.abs(renewal_function(grid, law) - (0.75 + x + np.exp(-4 * x) / 4)).max()

    assert np.log2(error(16) / error(32)) > 3.8
