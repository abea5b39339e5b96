"""The workload of the n-th customer, and the transform over all customers."""

import numpy as np
import pytest

import semiq as sq

CHAIN = np.array([[0.25, 0.75], [0.5, 0.5]])
SERVICE = [sq.Exponential(rate=4), sq.Erlang(2, mean=0.1)]
GAPS = [sq.Exponential(rate=2), sq.Exponential(rate=8)]


def test_the_first_customer_finds_the_initial_workload(backend):
    result = sq.AutoregressiveQueue(CHAIN, SERVICE, GAPS, 0.5).workload(1, initial=2, start=1)
    assert result.state_probabilities.tolist() == [0, 1]
    assert result.cdf([1.999, 2]).tolist() == [0, 1]
    assert [result.mean(), result.ppf(0.5), result.var()] == pytest.approx([2, 2, 0], abs=1e-12)


def test_the_second_customer(backend):
    result = sq.AutoregressiveQueue(CHAIN, SERVICE, GAPS, 0.5).workload(2, initial=2, start=0)
    x = np.array([0, 0.5, 1, 2])
    for state, rate in enumerate([2, 8]):
        below, above = (
            1 - 4 / (4 + rate) * np.exp(rate * (x - 1)),
            rate / (4 + rate) * np.exp(4 * (1 - x)),
        )
        assert result.given(state).sf(x) == pytest.approx(np.where(x < 1, below, above), abs=1e-8)


@pytest.mark.parametrize(("retention", "n"), [(0.5, 10**12), (1, 10**6)])
def test_a_late_customer_sees_the_long_run(retention, n):
    queue, x = sq.AutoregressiveQueue(CHAIN, SERVICE, GAPS, retention), [0, 0.3, 2]
    assert queue.workload(n, initial=5, start=0).cdf(x) == pytest.approx(
        queue.workload().cdf(x), abs=1e-8
    )


def test_a_periodic_chain_keeps_its_phase():
    queue = sq.AutoregressiveQueue([[0, 1], [1, 0]], SERVICE, GAPS, 0.5, states=["a", "b"])
    result = queue.workload(10**6, start="a")
    assert result.state_probabilities.tolist() == [0, 1]
    assert result.mean() == pytest.approx(queue.workload().given("b").mean(), rel=1e-7)


@pytest.mark.parametrize("retention", [0.6, 1])
def test_the_transform_sums_the_customers(retention):
    queue, r = sq.AutoregressiveQueue(CHAIN, SERVICE, GAPS, retention), 0.03
    terms = [r**n * queue.workload(n, initial=1, start=1).lst(0.7) for n in range(1, 7)]
    assert queue.transient_transform(r, 0.7, initial=1, start=1).sum() == pytest.approx(
        sum(terms), abs=1e-10
    )


@pytest.mark.parametrize(
    "dependence",
    [None, sq.FGM(0.6), sq.Proportional([0.3, 1], [0.5, 0.5]), sq.Interruptions(2, SERVICE[1])],
    ids=repr,
)
def test_both_methods_give_the_transform(dependence, backend):
    queue, s = sq.AutoregressiveQueue(CHAIN, SERVICE, GAPS, 0.25, dependence), [0, 2.2, 1 + 5j, 3j]
    first, second = (
        queue.transient_transform(0.5 - 0.6j, s, 0.2 + 1j, 2, 0, tol=1e-6, method=method)
        for method in ("transform", "direct")
    )
    assert first.shape == (4, 2)
    assert first == pytest.approx(second, abs=1e-6)


def test_arrival_times_alone():
    """At s = 0 the transform is a geometric series in E exp(-eta A)."""
    service, gap, eta = sq.LogNormal(mean=1, cv=0.5), sq.Uniform(0, 2), 0.4
    queue = sq.AutoregressiveQueue([[1]], service, gap, 0.5, sq.Proportional(0.25))
    step, r = gap.lst(eta) * service.lst(0.25 * eta), np.array([0, 0.9])
    assert queue.transient_transform(r, 0, eta)[:, 0] == pytest.approx(r / (1 - r * step), abs=1e-8)
