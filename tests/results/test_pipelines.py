"""Results that are asked in any order, pickled, and shared between threads and processes."""

import multiprocessing
import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semiq as sq
from semiq._basics.lazy import cached_property

FLIP, ONE, BOX = [[0, 1], [1, 0]], sq.Exponential(mean=1), sq.Uniform(0, 2)
TWO_VALUES = sq.Discrete([0.5, 2], [0.5, 0.5])


def environment(kind):
    laws = {"markov": ONE, "lattice": sq.Deterministic(0.5), "general": sq.Gamma(2.5, mean=1)}
    return sq.Environment(FLIP, [laws[kind], laws[kind].scaled(2)])


def queue(kind, service=BOX, speed=1):
    return sq.InfiniteServerQueue(environment(kind), [1, 5], service, speed)


def link(kind, service=BOX):
    return sq.ResequencingQueue(environment(kind), service)


def book(kind, size=(1, 2), delay=ONE, discount=0):
    return sq.ClaimsProcess(environment(kind), size, delay, discount=discount)


def server(service, gap, retention):
    return sq.AutoregressiveQueue(FLIP, service, [gap, gap.scaled(2)], retention)


RESULTS = {
    "levels": lambda: queue("markov", ONE).occupancy(),
    "gauss rule": lambda: queue("general", ONE).occupancy(),
    "product integral": lambda: queue("markov").occupancy(t=2),
    "lattice": lambda: queue("lattice").occupancy(),
    "collocation": lambda: queue("general").occupancy(),
    "uniformisation": lambda: queue("markov", ONE, [1, 2]).occupancy(t=2),
    "limit": lambda: queue("markov").quasi_stationary_limit(),
    "arrivals": lambda: queue("markov").arrivals(2),
    "first arrival": lambda: queue("general").first_arrival(),
    "one phase": lambda: queue("markov", sq.Erlang(2, mean=1)).occupancy_by_phase().marginal(0),
    "series": lambda: link("general", ONE).sojourn(),
    "sojourn": lambda: link("general").sojourn(),
    "sojourn on a lattice": lambda: link("lattice", TWO_VALUES).sojourn(),
    "delay": lambda: link("markov").resequencing_delay(),
    "remaining sojourn": lambda: link("markov").remaining_sojourn(),
    "service time": lambda: link("markov").service_time(),
    "count of claims": lambda: book("general").outstanding(),
    "claims in cents": lambda: book("markov", (0.25, 1.1)).outstanding(3),
    "discounted claims": lambda: book("markov", delay=ONE.scaled(40), discount=0.01).outstanding(),
    "random sizes": lambda: book("markov", (ONE, sq.Gamma(2, mean=3))).outstanding(3),
    "paths of claims": lambda: book("lattice", delay=TWO_VALUES, discount=0.1).outstanding(3),
    "transform": lambda: server(ONE, ONE, 0.5).workload(),
    "fluid": lambda: server(ONE, ONE, 1).workload(),
    "direct": lambda: server(BOX, BOX, 0.5).workload(),
    "wait on a lattice": lambda: server(TWO_VALUES, sq.Deterministic(1), 1).workload(),
    "enumeration": lambda: server(TWO_VALUES, sq.Deterministic(1), 0.5).workload(4),
    "simulated count": lambda: queue("markov").simulate(2000, 1),
    "simulated wait": lambda: server(BOX, BOX, 0.5).simulate(2000, 1),
}
QUESTIONS = [
    lambda result: result.cdf([0.7, 2]),
    lambda result: result.mean(),
    lambda result: result.given(1).sf(1.2),
    lambda result: result.moment(3),
    lambda result: result.ppf(0.99),
    lambda result: result.lst(0.1),
    lambda result: result.tvar(0.9),
    lambda result: result.var(),
    lambda result: result.error,
]
every_result = pytest.mark.parametrize("make", RESULTS.values(), ids=RESULTS)


def assert_same(first, second):
    """To rounding: the order of a vectorised sum depends on where its array lies in memory."""
    assert_allclose(first, second, rtol=1e-12, atol=1e-14)


def answers(result, order=1):
    return np.hstack([ask(result) for ask in QUESTIONS[::order]][::order])


@every_result
def test_neither_the_order_of_questions_nor_a_pickle_changes_an_answer(make):
    result = make()
    untouched = pickle.loads(pickle.dumps(result))
    expected = answers(result)
    assert_same(answers(untouched, order=-1), expected)
    assert_same(answers(pickle.loads(pickle.dumps(result))), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*more atoms than can be followed:semiq.AccuracyWarning")
def test_moments_asked_first_leave_a_blurred_law_as_it_is():
    chain = [[0.99, 0.003, 0.007], [0.003, 0.99, 0.007], [0.01, 0, 0.99]]
    gaps = [
        sq.Lomax(4.56, 0.0666),
        sq.Gamma(1.32, mean=0.0396),
        sq.LogNormal(mean=0.0194, cv=0.889),
    ]
    sizes, delay = [1454.31, 556.99, 305.48], sq.Weibull(0.722, 0.538)
    model = sq.ClaimsProcess(sq.Environment(chain, gaps), sizes, delay)
    fresh, used = (model.replace().outstanding() for _ in range(2))
    used.stats()
    x = np.array([6644.87, 7000])
    assert_same(used.cdf(x), fresh.cdf(x))
    simulated = model.simulate(10**6, 1)
    assert_allclose(used.cdf(x), simulated.cdf(x), atol=used.error + 5 * simulated.error)


def test_threads_may_share_a_result():
    shared = RESULTS["count of claims"]()
    with ThreadPoolExecutor(4) as threads:
        together = np.hstack(list(threads.map(lambda ask: ask(shared), QUESTIONS)))
    assert_same(together, answers(RESULTS["count of claims"]()))


def test_a_result_pickles_while_another_thread_asks():
    class Intruder:
        """Once, it adds to the work done while that is being read, as another thread would."""

        def __reduce__(self):
            vars(result._solution).setdefault("later", 1)
            return int, ()

    result = sq.InfiniteServerQueue(sq.Environment(FLIP, BOX), [1, 9], BOX).occupancy()
    result._solution.intruder, mean = Intruder(), result.mean()
    with ThreadPoolExecutor(1) as pool:
        assert pickle.loads(pool.submit(pickle.dumps, result).result()).mean() == mean
    assert result._solution.later


def test_threads_leave_the_warning_filters_alone():
    law, before = sq.Mixture([1], [stats.invgauss(0.5)]), list(warnings.filters)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(law.sf, np.linspace(0.1, 3, 100 * 2000).reshape(100, -1)))
    assert warnings.filters == before


def small_answer():
    return queue("general").occupancy().cdf(3)


@pytest.fixture
def solve_under_way(monkeypatch):
    """Another thread stands still in a kernel, deep inside its solve."""
    kernels, inside, go_on = sq.kernels._backend.active(), threading.Event(), threading.Event()
    kernel, thread = kernels.renewal_collocation, threading.Thread(target=small_answer)

    def held(*arguments, **options):
        if threading.current_thread() is thread:
            inside.set()
            go_on.wait()
        return kernel(*arguments, **options)

    monkeypatch.setattr(kernels, "renewal_collocation", held)
    thread.start()
    assert inside.wait(60)
    yield go_on
    go_on.set()
    thread.join()


def test_a_solve_holds_up_no_other_thread(solve_under_way):
    with ThreadPoolExecutor(1) as threads:
        try:
            assert 0 < threads.submit(small_answer).result(60) < 1
        finally:
            solve_under_way.set()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_solve_holds_up_no_fork(solve_under_way):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(small_answer).get(60) == pytest.approx(small_answer())


def test_a_lazy_attribute_is_computed_once_and_may_extend_its_parents():
    calls = []

    class Parent:
        @cached_property
        def value(self):
            calls.append(self)
            return 1

    class Child(Parent):
        @cached_property
        def value(self):
            return super().value + 1

    child = Child()
    assert (child.value, child.value, len(calls)) == (2, 2, 1)
