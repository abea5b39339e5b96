"""Every number lies within its stated error of the exact answer, on random models.

The examples are the same on every run. `--models N` tries N of them in all.
"""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

import exact_laws
import semiq as sq

# A warning is an honest answer here: it is the error that is on trial.
pytestmark = pytest.mark.filterwarnings("ignore::semiq.AccuracyWarning")

PARTS = 2  # of each test, with a seed each, so that two workers can share it
TAILS = np.array([0.8137, 0.4719, 0.1031, 0.01013, 1.017e-4])
REFERENCE = 2e-12  # the share by which an exact answer may itself be off
UNITS = st.sampled_from([1.0, 1.0, 1e-7, 1 / 3, 60.0, 1e9])
TOLS = st.sampled_from([1e-8, 1e-8, 1e-8, 1e-4, 1e-6, 1e-10])


@pytest.fixture(params=range(PARTS))
def on_random_models(request):
    """Runs a check on this share of the models asked for."""

    def run(share, check):
        count = math.ceil(share * request.config.getoption("models") / PARTS)
        options = {"deadline": None, "database": None, "phases": [Phase.generate]}
        options |= {"suppress_health_check": list(HealthCheck), "max_examples": count}
        seed(request.param)(settings(**options)(given(st.data())(check)))()

    return run


def between(low, high):
    """Evenly in the logarithm, to three digits."""
    return st.integers(0, 1000).map(lambda k: float(f"{low * (high / low) ** (k / 1000):.3g}"))


def holds(result, name, *arguments, exact, scale=0.0):
    """`scale` is what the exact answer's own error is a share of, if more than itself."""
    got = getattr(result, name)
    got, stated = got(*arguments) if callable(got) else got, result.error_of(name, *arguments)
    got, exact = np.broadcast_arrays(got, exact)
    with np.errstate(invalid="ignore"):
        miss = np.where(got == exact, 0, np.abs(got - exact))
    slack = REFERENCE * np.maximum(np.where(np.isinf(exact), 0, np.abs(exact)), scale)
    beyond = ~(miss <= stated + slack)
    got, stated, exact = (
        np.broadcast_to(part, beyond.shape)[beyond] for part in (got, stated, exact)
    )
    assert not beyond.any(), f"{name}: {got[:3]} ± {stated[:3]}, but it is {exact[:3]}"


def moments_hold(result, law):
    mean, variance, square = law.moment(1), law.central(2), law.moment(2)
    holds(result, "moment", [1, 2, 3], exact=[mean, square, law.moment(3)])
    holds(result, "var", exact=variance, scale=square * isinstance(law, exact_laws.Continuous))
    s = np.array([0.3, 2, 0.5 + 1j]) / (mean or 1)
    holds(result, "lst", s, exact=[law.lst(point) for point in s], scale=1e-3)
    if variance > 1e-3 * square:
        shape = [law.central(3) / variance**1.5, law.central(4) / variance**2 - 3]
        holds(result, "stats", "sk", exact=shape, scale=(square / variance) ** 2 * 10)


def law_holds(result, law, x):
    """Every kind of number, with the probabilities at the points x."""
    cdf, sf = law.cdf(x), law.sf(x)
    holds(result, "cdf", x, exact=cdf, scale=1e-2)
    holds(result, "sf", x, exact=sf, scale=1e-18)
    assert np.abs(result.cdf(x) - cdf).max() <= result.error + 1e-13 <= 1 + 1e-13
    assert np.diff(result.cdf(np.sort(x))).min(initial=0) >= 0
    seen = sf > 1e-18
    holds(result, "logsf", x[seen], exact=np.log(sf[seen]), scale=1e-2)
    quantiles = law.isf(TAILS)
    holds(result, "isf", TAILS, exact=quantiles, scale=law.moment(1))
    holds(result, "tvar", 1 - TAILS, exact=quantiles + law.stop_loss(quantiles) / TAILS)
    moments_hold(result, law)
    deductible = quantiles[2]
    premium = law.stop_loss(np.array([deductible]))[0]
    holds(
        result, "expect", lambda x: np.maximum(x - deductible, 0), exact=premium, scale=deductible
    )


def test_enumerated_workloads(on_random_models):
    def check(data):
        draw = data.draw
        cents = st.integers(0, 400).map(lambda k: Fraction(k, 100))
        chances = st.sampled_from([1, 1, 2, 7, 1e-6])
        one_law = st.dictionaries(cents, chances, min_size=1, max_size=3).map(
            lambda law: {value: p / sum(law.values()) for value, p in law.items()}
        )
        chain = draw(st.sampled_from([[[1]], [[0, 1], [1, 0]], [[0.3, 0.7], [0.99, 0.01]]]))
        services, gaps = ([draw(one_law) for _ in chain] for _ in range(2))
        retention = Fraction(draw(st.sampled_from(["0", "0.3", "0.5", "0.9", "1"])))
        initial, customer, unit = draw(cents), draw(st.integers(1, 5)), draw(UNITS)
        slope = Fraction(draw(st.sampled_from(["0.25", "1", "1.6"]))) * (retention == 1)
        service, gap = (
            [sq.Discrete(np.array([*law], float) * unit, [*law.values()]) for law in laws]
            for laws in (services, gaps)
        )
        if not slope:
            model = sq.AutoregressiveQueue(chain, service, gap, float(retention))
        elif any(law.mean() for law in gap):
            model = sq.WaitDependentQueue(chain, service, gap, float(slope))
        else:
            model, slope, retention = sq.AutoregressiveQueue(chain, service, gap, 0), 0, 0
        method = draw(st.sampled_from([None] * 7 + ["direct"]))
        wait = model.workload(customer, float(initial) * unit, 0, method=method)
        laws = exact_laws.enumerated_workload(
            chain, services, gaps, retention, slope, initial, customer
        )
        holds(wait, "state_probabilities", exact=[sum(law.values()) for law in laws])
        state = draw(st.sampled_from([i for i, law in enumerate(laws) if law]))
        values = sorted(laws[state])
        law = exact_laws.Listed(np.array(values, float) * unit, [laws[state][w] for w in values])
        x = np.add.outer(law.values, unit * np.array([-1e-7, 1e-7])).ravel()
        law_holds(wait.given(state), law, x)
        holds(wait.given(state), "support", exact=law.values[[0, -1]], scale=unit)

    on_random_models(0.3, check)


def delays(mean):
    return st.sampled_from(
        [
            sq.Exponential(mean=mean),
            sq.Exponential(mean=mean),
            sq.Gamma(2.5, mean=mean),
            sq.Deterministic(mean),
            sq.Uniform(mean / 2, 2 * mean),
            sq.LogNormal(mean=mean, cv=1.2),
            sq.Lomax(2.4, mean),
        ]
    )


def poisson_book(draw, discount=0.0):
    """Claims of a few sizes at the events of a Poisson process."""
    sizes = np.array(draw(st.lists(st.integers(1, 9), min_size=1, max_size=3, unique=True)))
    shares = np.array([draw(st.sampled_from([1, 3, 1e-4])) for _ in sizes], float)
    shares, time = shares / shares.sum(), draw(UNITS)
    rate, delay = draw(between(0.01, 60)) / time, draw(delays(time))
    step = draw(st.sampled_from([1.0, 1.0, 1000.0, 0.01, 1234.56, 1e11]))
    events = sq.Environment(np.tile(shares, (len(sizes), 1)), sq.Exponential(rate=rate))
    book = sq.ClaimsProcess(events, sizes * step, delay, discount=discount / time)
    return book, rate * shares, sizes, step


def test_compound_poisson_claims(on_random_models):
    def check(data):
        book, rates, sizes, step = poisson_book(data.draw)
        (delay,) = book.delay
        t = data.draw(st.sampled_from([math.inf, math.inf, 0.3, 4])) * delay.mean()
        total = book.outstanding(t, tol=data.draw(TOLS))
        law = exact_laws.compound_poisson(rates * delay.limited_mean(t), sizes, step)
        law_holds(total, law, (law.values + step / 2)[law.sf(law.values) > 1e-19][::3])
        if hasattr(total, "pmf"):
            holds(total, "pmf", law.values, exact=law.probs, scale=1e-18)
            holds(
                total,
                "logpmf",
                law.values[law.probs > 1e-18],
                exact=np.log(law.probs[law.probs > 1e-18]),
            )

    on_random_models(0.25, check)


def test_moments_of_discounted_poisson_claims(on_random_models):
    def check(data):
        book, rates, sizes, step = poisson_book(data.draw, data.draw(between(0.01, 3)))
        total, (delay,) = book.outstanding(tol=data.draw(TOLS)), book.delay
        # Cumulant n integrates the nth power of a claim's worth over its life.
        k1, k2, k3 = (
            rates @ (sizes * step) ** n * (1 - delay.lst(n * book.discount)) / (n * book.discount)
            for n in (1, 2, 3)
        )
        holds(total, "moment", [1, 3], exact=[k1, k3 + 3 * k2 * k1 + k1**3])
        holds(total, "var", exact=k2)

    on_random_models(0.1, check)


def test_pollaczek_khinchine_with_phases(on_random_models):
    def check(data):
        draw, unit = data.draw, data.draw(UNITS)
        slow = draw(between(1.5, 50))
        service = draw(
            st.sampled_from(
                [
                    sq.Exponential(mean=unit),
                    sq.Erlang(3, mean=unit),
                    sq.HyperExponential([0.9, 0.1], [1 / unit, 1 / (slow * unit)]),
                ]
            )
        )
        rate = (1 - draw(between(0.01, 0.99))) / service.mean()
        queue = sq.AutoregressiveQueue([[1]], service, sq.Exponential(rate=rate), 1)
        wait = queue.workload(tol=draw(TOLS), method=draw(st.sampled_from([None, None, "direct"])))
        law, density = exact_laws.phase_type_wait(rate, *service._phase_type())
        x = law.scale * np.array([0, 1e-3, 0.2, 1, 5, 20])
        law_holds(wait, law, x)
        holds(wait, "pdf", x, exact=density(x), scale=1 / law.scale)

    on_random_models(0.15, check)


def test_pollaczek_khinchine_with_any_service(on_random_models):
    def check(data):
        draw, unit = data.draw, data.draw(UNITS)
        service = draw(delays(unit) | between(2.1, 6).map(lambda tail: sq.Lomax(tail, unit)))
        load = 1 - draw(between(0.03, 0.97))
        rate = load / service.mean()
        queue = sq.AutoregressiveQueue([[1]], service, sq.Exponential(rate=rate), 1)
        wait = queue.workload(tol=draw(TOLS))
        _, mean, square = exact_laws.pollaczek_khinchine_moments(rate, service, 2)
        holds(wait, "cdf", 0, exact=1 - load)
        holds(wait, "pdf", 0, exact=rate * (1 - load))
        holds(wait, "moment", [1, 2], exact=[mean, square])
        holds(wait, "var", exact=square - mean**2)
        # Below the atom at 0 every quantile is 0, and the whole mean lies above it.
        holds(wait, "tvar", [0, (1 - load) / 2], exact=[mean, 2 * mean / (1 + load)])
        s = np.array([0.1, 3, 1 + 2j]) / unit
        holds(wait, "lst", s, exact=(1 - load) * s / (s - rate * (1 - service.lst(s))), scale=10)

    on_random_models(0.05, check)


def test_resequencing_of_poisson_arrivals(on_random_models):
    def check(data):
        draw, unit = data.draw, data.draw(UNITS)
        light = [sq.Exponential(mean=unit), sq.Gamma(0.6, mean=unit), sq.Uniform(unit, 3 * unit)]
        service, rate = draw(st.sampled_from(light)), draw(between(0.05, 200)) / unit
        link = sq.ResequencingQueue(sq.Environment([[1]], sq.Exponential(rate=rate)), service)
        sojourn = link.sojourn(tol=draw(TOLS), method=draw(st.sampled_from([None, "collocation"])))
        law = exact_laws.poisson_resequencing(rate, service)
        law_holds(sojourn, law, unit * np.array([0, 0.1, 1.3, 2.9, 7, 30]))

    on_random_models(0.1, check)


def test_gamma_cycles(on_random_models):
    def check(data):
        draw, unit = data.draw, data.draw(UNITS)
        day = draw(between(1, 3000))
        night, cycles = day * draw(st.sampled_from([0.5, 1, 2])), draw(between(0.3, 100))
        rate, t = (day + night) / unit, cycles * unit
        cycle = exact_laws.GammaCycle(day, night, rate, t)
        env = sq.Environment([[0, 1], [1, 0]], [sq.Gamma(n, rate=rate) for n in (day, night)])
        service, tol = sq.Exponential(mean=draw(between(0.02, 0.3)) * unit), draw(TOLS)
        question = draw(st.sampled_from(["one speed", "two speeds", "claims"]))
        if question == "claims":
            result = sq.ClaimsProcess(env, [1, 3], service).outstanding(t, 0, tol=tol)
            holds(result, "mean", exact=cycle.mean_claims(1, 3, service.rate), scale=1000)
        elif question == "one speed":
            queue = sq.InfiniteServerQueue(env, [30 / unit, 5 / unit], service)
            result = queue.occupancy(t=t, start=0, tol=tol)
            mean = cycle.mean_occupancy(30 / unit, 5 / unit, service.rate)
            holds(result, "mean", exact=mean, scale=1000)
        else:
            queue = sq.InfiniteServerQueue(env, [30 / unit, 5 / unit], service, [1, 2])
            result = queue.occupancy(t=t, start=0, tol=tol)
        holds(result, "state_probabilities", exact=[cycle.day(), 1 - cycle.day()], scale=1)

    on_random_models(0.05, check)
