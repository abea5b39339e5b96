"""Supports and infinite moments, which may differ from one state to another."""

import numpy as np
import pytest

import semiq as sq

FLIP, ONE = [[0, 1], [1, 0]], sq.Exponential(mean=1)
TOUR = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
TIMETABLE = sq.Environment(FLIP, [sq.Deterministic(11), sq.Deterministic(4)])


def supports(result):
    return [result.given(state).support() for state in result.states]


def test_resequencing():
    service = [sq.Discrete([19, 22], [0.9, 0.1]), sq.Deterministic(14)]
    line = sq.ResequencingQueue(TIMETABLE, service)
    assert line.sojourn().given(0).ppf(1) == 18
    assert supports(line.sojourn()) == [(15, 18), (19, 22)]
    assert supports(line.resequencing_delay()) == [(1, 4), (0, 0)]
    assert line.sojourn().support() == (15, 22)


def test_workload():
    service = [sq.Uniform(5, 6), sq.Uniform(0, 1)]
    wait = sq.AutoregressiveQueue(FLIP, service, sq.Uniform(3, 4), 0.5).workload()
    assert supports(wait) == [(0, 0), (1, 3)]
    assert wait.given(0).stats() == (0, 0)


def test_a_wait_that_falls_with_the_one_before():
    # Customer 2 finds 1 or 4, but not the 2 from which customer 3 would find the least.
    service = [sq.Discrete([2, 5], [0.5, 0.5]), sq.Deterministic(4)]
    queue = sq.WaitDependentQueue(FLIP, service, sq.Deterministic(1), slope=2)
    assert queue.workload(3, start=0).support() == (2, 3)


def test_claims():
    book = sq.ClaimsProcess(TIMETABLE, [1, 10], sq.Uniform(2, 5))
    assert supports(book.outstanding(at="transition")) == [(1, 11), (10, 10)]
    assert supports(book.outstanding()) == [(0, 11), (0, 10)]


def test_occupancy():
    queue = sq.InfiniteServerQueue(TIMETABLE, [3, 0], sq.Uniform(0, 3))
    busy = queue.occupancy(at="transition")
    assert supports(busy) == [(0, 0), (0, np.inf)]
    assert (busy.given(0).ppf(1), busy.given(0).logsf(0)) == (0, -np.inf)


def test_a_finite_variance_behind_a_heavy_stop():
    env = sq.Environment(TOUR, [sq.Lomax(1.8, 1), sq.Deterministic(10), sq.Exponential(mean=5)])
    busy = sq.InfiniteServerQueue(env, 1, sq.Uniform(0, 1), [0, 1, 1]).occupancy()
    assert busy.given(2).var() == pytest.approx(0.5, rel=1e-7)
    assert (busy.given(0).mean(), busy.given(1).var(), busy.var()) == (np.inf,) * 3


def test_a_finite_wait_beside_a_heavy_service():
    # With nothing retained, a wait is the service before it, less the gap.
    queue = sq.AutoregressiveQueue(FLIP, [sq.Lomax(1.5, 1), ONE], sq.Deterministic(0), 0)
    wait = queue.workload()
    assert wait.given(0).moment([1, 2, 3]) == pytest.approx([1, 2, 6], rel=1e-7)
    assert (wait.given(1).var(), wait.var()) == (np.inf, np.inf)


def test_a_finite_service_time_beside_a_heavy_one():
    needed = sq.ResequencingQueue(TIMETABLE, [sq.Lomax(1.5, 1), ONE]).service_time()
    assert [needed.given(state).var() for state in (0, 1)] == [pytest.approx(1), np.inf]


def test_customers_frozen_for_ever():
    env = sq.Environment.from_generator([[-1, 1], [0, 0]])
    queue = sq.InfiniteServerQueue(env, [1, 0], ONE, [1, 0])
    with pytest.raises(sq.ModelError, match="stay for ever"):
        queue.occupancy(start=0)
    assert queue.occupancy(t=50, start=0).mean() == pytest.approx(0.5, rel=1e-7)
    assert queue.occupancy(start=1).mean() == 0
