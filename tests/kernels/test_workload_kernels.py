"""The kernels of the workload methods against their definitions."""

import numpy as np
import pytest
from numpy.polynomial import legendre

from semiq._numerics.piecewise import Piecewise, gauss_nodes
from semiq.kernels._backend import _native, active
from semiq.kernels._interface import Sweep
from semiq.kernels.reference._panel_convolution import DENSITY_ORDER, ORDER
from semiq.models._engine.panel_matrices import PanelMatrices


def random_sweep(rng, rows, steps=6, orbits=5, states=3, phases=4, channels=5):
    def draw(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 4

    return Sweep(
        points=draw(steps, orbits),
        gains=draw(channels, steps, orbits),
        pulse=draw(steps, orbits),
        origin=rng.integers(states, size=channels),
        routes=draw(channels, phases + states),
        upper=np.triu(draw(phases, phases)) - 2 * np.eye(phases),
        exits=draw(phases, states).real,
        inflow=draw(rows, phases),
        offset=draw(rows, states),
        source=draw(rows, states),
        start=draw(rows, states),
    )


@pytest.mark.parametrize("rows", [1, 4, 15])
def test_orbits(rows, backend):
    rng = np.random.default_rng(rows)
    p, poles, weights = random_sweep(rng, rows), np.array([1.0, 3.0]), rng.normal(size=(6, 5))
    values, sums = np.empty((6, 5, rows, 3), complex), 0
    for step, orbit in np.ndindex(6, 5):
        s, z = p.points[step, orbit], values[step - 1, orbit] if step else p.start
        sent = z[:, p.origin] @ np.diag(p.gains[:, step, orbit]) @ p.routes
        phi = (sent[:, :4] - p.inflow) @ np.linalg.inv(-p.upper - s * np.eye(4))
        values[step, orbit] = (
            phi @ p.exits + sent[:, 4:] + p.offset + p.pulse[step, orbit] * p.source
        )
        sums = sums + phi * (weights[step, orbit] / (s + poles))[:, None, None]
    assert active().orbit_values(p, 2) == pytest.approx(values[2:], abs=1e-13)
    assert active().orbit_integrals(p, weights, poles) == pytest.approx(sums, abs=1e-13)


def test_exponential_sum(backend):
    rng = np.random.default_rng(0)
    rates = np.geomspace(1e-8, 1e8, 300) * np.exp(2j)
    weights = rng.normal(size=(300, 3)) + 1j * rng.normal(size=(300, 3))
    x = rng.permutation(np.append([0, 0, 1, 1], np.geomspace(1e-10, 1e10, 200)))
    expected = (np.exp(x[:, None] * rates) @ weights).real
    assert active().exponential_sum(rates, weights, x) == pytest.approx(expected, abs=1e-12)


SOURCE, TARGET = np.array([0, 0.25, 0.5, 2]), np.array([0, 0.5, 1.5, 3])


def dense_convolutions(source, target, measures, slope):
    shape = len(measures), len(target) - 1, len(source) - 1
    found = PanelMatrices(*active().panel_convolution(source, target, measures, slope), shape)
    return found.dense().reshape(len(measures), -1, shape[2] * ORDER)


def projected(function, shift, slope):
    """The series on TARGET of y ↦ function(y - shift), by Gauss rules between all its breaks."""
    cuts = np.concatenate([TARGET, SOURCE + shift, [shift / slope] if slope else []])
    cuts = np.unique(np.clip(cuts, TARGET[0], TARGET[-1]))
    y, weights = (part.ravel() for part in gauss_nodes(cuts[:-1], cuts[1:]))
    kept = (y - shift > SOURCE[0]) & (y - shift < SOURCE[-1])
    if slope:
        kept &= (slope * y < shift) == (slope < 1)
    panel = np.searchsorted(TARGET, y) - 1
    width = np.diff(TARGET)[panel]
    basis = legendre.legvander(2 * (y - TARGET[panel]) / width - 1, ORDER - 1) * (
        2 * np.arange(ORDER) + 1
    )
    series = np.zeros((3, ORDER))
    np.add.at(series, panel, basis * (weights * kept * function(y - shift) / width)[:, None])
    return series.ravel()


@pytest.mark.parametrize("slope", [0, 0.5, 2])
def test_panel_convolution(slope, backend):
    rng = np.random.default_rng(1)
    function = Piecewise(SOURCE, rng.normal(size=(3, ORDER)))
    atoms = np.sort(np.concatenate([rng.uniform(0.5, 1, 120), [-0.5, 0, 0.5, 1, 2.7]]))
    masses, nothing = rng.random(len(atoms)) / 60, np.empty(0)
    density = rng.normal(size=(2, DENSITY_ORDER)) / 4
    measures = [
        (atoms, masses, np.zeros(1), np.empty((0, DENSITY_ORDER))),
        (nothing, nothing, np.array([-0.5, 0.5, 1.5]), density),
    ]
    # Every knot of the inner integral is a multiple of a quarter.
    shifts, weights = (
        part.ravel() for part in gauss_nodes(np.arange(-2, 6) / 4, np.arange(-1, 7) / 4, 20)
    )
    rules = (atoms, masses), (shifts, weights * Piecewise(measures[1][2], density)(shifts))
    matrices = dense_convolutions(SOURCE, TARGET, measures, slope)
    for matrix, rule in zip(matrices, rules, strict=True):
        expected = sum(
            mass * projected(function, shift, slope) for shift, mass in zip(*rule, strict=True)
        )
        assert matrix @ function.coefficients.ravel() == pytest.approx(expected, abs=1e-12)


def test_shifted_sums(backend):
    rng = np.random.default_rng(2)
    functions = Piecewise(SOURCE, rng.normal(size=(2, 3, ORDER)))
    atoms, masses, x = np.sort(rng.uniform(-1, 1, 50)), rng.random(50), rng.uniform(-1.5, 3.5, 40)
    expected = sum(
        m * functions(x - a) * (abs(x - a - 1) < 1) for a, m in zip(atoms, masses, strict=True)
    )
    got = active().shifted_sums(SOURCE, functions.coefficients, atoms, masses, x)
    assert got == pytest.approx(expected.T, abs=1e-12)


@pytest.mark.skipif(_native is None, reason="semiq was installed without a compiler")
def test_wrong_shapes_are_refused():
    sweep = random_sweep(np.random.default_rng(0), 2)
    for name, value in sweep._asdict().items():
        with pytest.raises(ValueError, match="shape"):
            _native.orbit_values(sweep._replace(**{name: value[1:]}), 0)
    with pytest.raises(ValueError, match="range"):
        _native.orbit_values(sweep._replace(origin=sweep.origin + 3), 0)
    with pytest.raises(ValueError, match="rise"):
        _native.panel_convolution(SOURCE[::-1], TARGET, [], 0)


@pytest.mark.parametrize(("unit", "input_unit"), [(1, 1), (1j + 2, 1), (1, 1j), (1j, 1 - 1j)])
def test_products_are_those_of_the_whole_matrices(unit, input_unit, backend):
    rng, group = np.random.default_rng(0), np.array([1, 0, 1, 2])
    places = np.argwhere(rng.random((4, 3, 5)) < 0.5)
    matrices = PanelMatrices(unit * rng.random((len(places), 12, 12)), places, (3, 4, 5))
    inputs = input_unit * rng.normal(size=(4, 60))
    expected = np.einsum("kij,kj->ki", matrices.dense().reshape(3, 48, 60)[group], inputs)
    assert matrices.times(inputs, group) == pytest.approx(expected, abs=1e-12)
    assert backend.ran == {"panel_products"}


def test_a_panel_of_no_width_in_a_density_holds_nothing(backend):
    mesh, nothing, series = (
        np.array([0.0, 1, 2]),
        np.empty(0),
        np.outer([0.5, 0, 0.5], np.eye(16)[0]),
    )
    split, whole = (np.array([0, 0.5, 0.5, 1]), series), (np.array([0.0, 1]), 2 * series[:1])
    found = dense_convolutions(mesh, mesh, [(nothing, nothing, *m) for m in (split, whole)], 0)
    assert found[0] == pytest.approx(found[1], abs=1e-13)


def test_the_parts_around_each_panel_are_those_of_the_whole_matrix():
    rng = np.random.default_rng(0)
    places = np.argwhere(rng.random((6, 2, 6)) < 0.7)
    matrices = PanelMatrices(rng.random((len(places), 12, 12)), places, (2, 6, 6))
    whole = np.pad(matrices.dense()[1].reshape(72, 72), 24)
    for panel, part in enumerate(matrices.around(1, 2, 1)):
        assert (part == whole[12 * panel :, 12 * panel + 12 :][:60, :36]).all()
