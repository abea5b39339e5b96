import numpy as np
import pytest
from numpy.testing import assert_allclose

import semiq as sq
from semiq.models._engine.ages import age_cuts, age_rule
from semiq.models._engine.sojourns import Sojourns

ONE, BOX = sq.Exponential(mean=1), sq.Uniform(1, 3)
CHAIN = [[0.5, 0.5, 0], [0, 0.25, 0.75], [0, 1, 0]]


def by_transition(law):
    """The first state is transient, and `law` serves only there and where no jump leads."""
    rows = [[law, ONE, law], [law, ONE, sq.Erlang(3, mean=2)], [law, ONE, law]]
    return Sojourns(sq.Environment(CHAIN, rows))


def test_branches_and_laws_by_transition():
    sojourns = by_transition(BOX)
    branches = sojourns.branches
    assert branches.state.tolist() == [0, 0, 1, 1, 2]
    for i, j in np.argwhere(CHAIN):
        assert branches.laws[branches.of_transition[i, j]] == sojourns.table[i, j]
    means = sojourns.by_transition(lambda law: [law.mean(), 1])
    assert_allclose((means * CHAIN).sum(axis=2), [[1.5, 1.75, 1], [1, 1, 1]])


def test_phases_are_those_of_the_transitions_that_can_happen():
    sojourns = by_transition(BOX)
    assert not sojourns.has_phases()
    assert [sojourns.recurrent.has_phases(most) for most in (4, 5)] == [False, True]
    phases = sojourns.recurrent.timed_phases
    assert_allclose(phases.generator.sum(axis=1), 0, atol=1e-15)
    assert phases.state.tolist() == [0, 0, 0, 0, 1]


def test_the_step_of_a_lattice():
    laws = [sq.Deterministic(0.3), sq.Discrete([0, 0.2], [0.5, 0.5])]
    assert Sojourns(sq.Environment([[0, 1], [1, 0]], laws)).step == pytest.approx(0.1)
    assert by_transition(BOX).step is None


@pytest.mark.parametrize("law", [BOX, sq.Gamma(0.4, mean=1), sq.Discrete([0.3, 2], [0.5, 0.5])])
def test_weights_over_the_age_give_the_moments(law):
    ages, weights = age_rule(law, age_cuts(law, np.array([0, 1.7, 200])))
    assert_allclose([weights.sum(), 2 * (ages * weights).sum()], law.moment([1, 2]), rtol=1e-12)
    density = Sojourns(sq.Environment([[1]], law)).age_density(ages.ravel())
    assert_allclose(density[0], law.sf(ages.ravel()) / law.mean())
