"""The driver of refinement, and the tools that place edges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from semiq._numerics.count_table import CountTable
from semiq._numerics.edges import split
from semiq._numerics.estimate import Stop
from semiq._numerics.kinks import Kinks, echoes, trace
from semiq._numerics.refinement import Policy, refine
from semiq._numerics.tilting import sharp_table, untilted


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ([1, None, 0.5, 1e-3, 0], (3, 1e-3, Stop.CONVERGED)),
        ([1, 0.7, 0.6, 0], (2, 0.7, Stop.STALLED)),
        ([1, 0.1, None], (2, np.inf, Stop.MESH_FULL)),
        ([1, 0.4, 0.2, 0.1, 0.05, 0], (4, 0.05, Stop.ROUNDS_SPENT)),
    ],
    ids=["met", "no gain", "no finer mesh", "no more rounds"],
)
def test_refining_says_why_it_stopped(errors, expected):
    def finer(last, history):
        assert history.meshes == [*range(last + 1)]
        return last + 1 if last + 1 < len(errors) else Stop.MESH_FULL

    policy = Policy(most_rounds=5, patience=2, least_gain=0.5)
    found = refine(0, int, errors.__getitem__, finer, 0.01, policy)
    assert (found.last, found.error, found.stop) == expected


def test_panels_are_cut_evenly_and_graded():
    parts, left, right = np.array([[3, 1, 1], [0, 2, 0], [0, 0, 1]])
    edges = split(np.array([0.0, 3, 4, 6]), parts, left, right, np.array([0.1, 0.01]))
    assert_allclose(edges, [0, 1, 2, 3, 3.01, 3.1, 4, 5.8, 6])


@pytest.mark.parametrize("unit", [1e-9, 0.1, 1e9])
def test_echoes_that_differ_by_rounding_are_one(unit):
    found = echoes(np.zeros(1), np.array([2, 3]) * unit, 200 * unit, 300)
    assert_allclose(found / unit, [0, *range(2, 200)], rtol=1e-13)
    assert_allclose(
        echoes(np.zeros(1), np.array([2, 3]) * unit, 200 * unit, 4) / unit, [0, 2, 3, 4]
    )


def test_the_roughest_kink_at_a_point_is_kept():
    # A step of 2 smooths, and two steps of 1 get there later but do not.
    steps = Kinks(np.array([1.0, 2]), np.array([0.0, 1]), np.array([0.5, 0.5]))
    found = trace(Kinks.at([0], 0), steps.plus, 1.0, rounds=2)
    assert dict(zip(found.points, found.orders, strict=True)) == {0: 0, 1: 0, 2: 0, 3: 1, 4: 2}


def test_tilted_laws_give_both_tails_their_digits():
    mean, counts, rng = 200, np.arange(500), np.random.default_rng(0)

    def noisy(mean):
        pmf = (stats.poisson.pmf(counts, mean) + rng.uniform(-1e-11, 1e-11, len(counts))).clip(0)
        return CountTable(0, pmf, 1e-11, Stop.ROUNDING)

    class Poisson:
        stride = 1

        def least_tilt(self, count):
            return 0.01

        def probabilities(self, tilt, centre, log_total):
            return untilted(noisy(mean * np.exp(tilt)), tilt, mean * np.expm1(tilt))

    plain = CountTable(0, noisy(mean).pmf[:, None], 5e-9, Stop.ROUNDING)
    table = sharp_table(plain, np.ones(1), 1e-11, range(500), Poisson())
    exact = stats.poisson.pmf(table.counts, mean)
    assert table.relative == 1e-4
    assert_allclose(table.pmf[:, 0], exact, rtol=1e-4, atol=1e-24)
    assert exact[-1] < 1e-24
