"""The unit of money or of time changes no answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semiq as sq

ONE = sq.Exponential(mean=1)
UNITS = [1e-7, 0.1, 1 / 3, 1000, 1e11]


def poisson_book(size):
    return sq.ClaimsProcess(sq.Environment([[1]], sq.Exponential(rate=10)), size, ONE)


@pytest.mark.parametrize("size", [*UNITS, 1234.56])
def test_claims_in_any_currency(size):
    total, poisson = poisson_book(size).outstanding(), stats.poisson(10)
    assert total.sf(45 * size) == pytest.approx(poisson.sf(45), rel=1e-4, abs=0)
    assert total.cdf(3 * size) == pytest.approx(poisson.cdf(3), abs=1e-8)
    assert_allclose(total.isf([0.5, 1e-15]), poisson.isf([0.5, 1e-15]) * size, rtol=1e-12)
    assert_allclose(total.stats(), [10 * size, 10 * size**2], rtol=1e-9)


def test_whole_amounts_of_a_trillion():
    total = poisson_book(1e11).outstanding()
    assert_allclose(total.pmf([1e12, 1e12 + 1]), [stats.poisson.pmf(10, 10), 0], rtol=1e-7)


@pytest.mark.parametrize("unit", UNITS)
def test_a_simulated_wait_on_a_lattice(unit, backend):
    service = sq.Discrete([unit, 4 * unit], [0.5, 0.5])
    run = sq.AutoregressiveQueue([[1]], service, sq.Deterministic(3 * unit), 1).simulate(10**5, 1)
    # The walk rises by one step or falls by two, so the wait is geometric.
    golden = (5**0.5 - 1) / 2
    assert_allclose(run.sf([0, unit]), [golden, golden**2], atol=5 * run.error)
    assert "workload_path" in backend.ran


def timetable(unit):
    gaps = [sq.Deterministic(unit), sq.Discrete([unit, 2 * unit], [0.5, 0.5])]
    return sq.Environment([[0, 1], [1, 0]], gaps)


@pytest.mark.parametrize("unit", UNITS)
def test_simulated_resequencing_on_a_lattice(unit, backend):
    def link(unit):
        return sq.ResequencingQueue(timetable(unit), sq.Discrete([unit, 7 * unit], [0.8, 0.2]))

    run, steps = link(unit).simulate(10**5, 1), np.arange(8)
    assert_allclose(run.cdf(steps * unit), link(1).sojourn().cdf(steps), atol=5 * run.error)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("t", [None, 6])
def test_simulated_claims_that_end_at_an_event(unit, t, backend):
    def book(unit):
        return sq.ClaimsProcess(timetable(unit), [unit, 2 * unit], sq.Deterministic(3 * unit))

    def question(unit):
        return {"at": "transition"} if t is None else {"t": t * unit, "start": 0}

    run, steps = book(unit).simulate(10**5, 1, **question(unit)), np.arange(8)
    exact = book(1).outstanding(**question(1)).cdf(steps)
    assert_allclose(run.cdf(steps * unit), exact, atol=5 * run.error)
    assert_allclose(book(unit).outstanding(**question(unit)).cdf(steps * unit), exact, atol=1e-8)
