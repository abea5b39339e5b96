"""One question and one choice of method, alike in every family."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import semiq as sq
from semiq.models._engine.methods import Cost, Method, OutOfReach, choose
from semiq.models._occupancy import methods as occupancy_methods

ONE, MARKOV = sq.Exponential(mean=1), sq.Environment.from_generator([[-1, 1], [2, -2]])
QUEUE = sq.InfiniteServerQueue(MARKOV, [1, 5], ONE, [1, 2])
QUESTIONS = {
    "occupancy": QUEUE.occupancy,
    "resequencing": sq.ResequencingQueue(MARKOV, ONE).sojourn,
    "claims": sq.ClaimsProcess(MARKOV, [1, 2], ONE).outstanding,
    "workload": sq.AutoregressiveQueue([[1]], ONE, ONE, 0.5).workload,
}


def made_up(name, error, cost=Cost.LEAST, obstacle=None, gives_way=False):
    def solve(problem):
        problem.tried.append(name)
        if error is None:
            raise OutOfReach(f"{name} broke down")
        return name, error

    return Method(name, solve, lambda _: obstacle, lambda _: cost, gives_way)


METHODS = [
    made_up("slow", 1e-9, Cost.HIGH),
    made_up("barred", 0, obstacle="it needs luck"),
    made_up("brittle", None),
    made_up("rough", 1e-2, gives_way=True),
    made_up("usual", 1e-5, Cost.USUAL),
    made_up("huge", 0, Cost.PROHIBITIVE),
]


def best(goal, name=None, **options):
    problem = SimpleNamespace(question=SimpleNamespace(method=name), tried=[])
    choice = choose(METHODS, problem)
    for _ in range(2):
        found = choice.best(lambda solver: solver, lambda found: found[1], goal, **options)
    return found[0], problem.tried


def test_methods_are_tried_once_and_by_cost_until_one_meets_the_goal():
    assert best(0.1) == ("rough", ["brittle", "rough"])
    assert best(1e-4) == ("usual", ["brittle", "rough", "usual"])
    assert best(0) == ("slow", ["brittle", "rough", "usual", "slow"])
    assert best(0, is_futile=lambda name, cost, found: cost is Cost.HIGH)[0] == "usual"


def test_a_method_that_is_named_stands_alone_unless_it_gives_way():
    assert best(0, "huge") == ("huge", ["huge"])
    assert best(0, "usual") == ("usual", ["usual"])
    assert best(1e-4, "rough") == ("usual", ["rough", "brittle", "usual"])
    for name, reason in [("barred", "it needs luck"), ("brittle", "brittle broke down")]:
        with pytest.raises(sq.ModelError, match=f"method '{name}' does not apply: {reason}"):
            best(0, name)


@pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)
def test_every_family_reads_its_options_alike(ask):
    assert ask(method=None).method == ask(method="auto").method == ask().method
    with pytest.raises(sq.ModelError, match="did you mean 'lattice'"):
        ask(method="latice")
    with pytest.raises(sq.ModelError, match="method 'lattice' does not apply: it"):
        ask(method="lattice")
    with pytest.raises(sq.ModelError, match="tol must"):
        ask(tol=-1)


@pytest.mark.parametrize(
    ("ask", "name"),
    [
        (lambda **how: QUEUE.occupancy(t=2, **how), "uniformisation"),
        (lambda **how: QUEUE.replace(arrival_rate=[1, 2]).occupancy(**how), "closed form"),
        (sq.ResequencingQueue(MARKOV, sq.Deterministic(2)).sojourn, "closed form"),
    ],
)
def test_a_method_that_is_reported_can_be_named(ask, name):
    assert ask().method == ask(method=name).method == name
    assert_allclose(
        ask(method=name).cdf([1, 3]), ask(method="product-integral").cdf([1, 3]), atol=2e-8
    )


def test_uniformisation_at_one_speed(backend):
    plain, counts = QUEUE.replace(speed=1), np.arange(20)
    busy = plain.occupancy(t=2, method="uniformisation")
    assert_allclose(busy.pmf(counts), plain.occupancy(t=2).pmf(counts), atol=1e-8)
    assert {"poisson_mixture", "product_integral"} <= backend.solved


def test_closed_forms_of_claims_leave_the_law_to_another_method(backend):
    total = QUESTIONS["claims"](method="closed form")
    assert total.mean() == pytest.approx(2, rel=1e-14)
    assert not backend.solved
    assert total.cdf(2) == pytest.approx(QUESTIONS["claims"]().cdf(2))


def test_a_new_method_needs_only_its_line_in_the_list():
    new = replace(occupancy_methods.collocation.METHOD, name="novel")
    occupancy_methods.METHODS.append(new)
    try:
        assert QUEUE.occupancy(method="novel").method == "collocation"
    finally:
        occupancy_methods.METHODS.remove(new)
