"""Random models of the kind that users bring, each built and asked the usual questions once."""

import time
import warnings

import numpy as np
import pytest

import semiq as sq
from semiq.kernels import _backend, reference

MODELS = 24  # of each family


def spread(rng, low, high, count=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def law(rng, mean):
    """A fifth are measured: a few values, or up to 2,000 samples."""
    skewed, samples = sq.LogNormal(mean=mean, cv=spread(rng, 0.3, 2)), int(spread(rng, 30, 2000))
    choices = [
        sq.Exponential(mean=mean),
        sq.Erlang(int(rng.integers(2, 7)), mean=mean),
        sq.HyperExponential([0.9, 0.1], np.array([2, 2 / 11]) / mean),
        sq.Gamma(spread(rng, 0.6, 4), mean=mean),
        skewed,
        sq.Lomax(3.5, 2.5 * mean),
        sq.Uniform(0.2 * mean, 1.8 * mean),
        sq.Deterministic(float(f"{mean:.2g}")),
        sq.Discrete(float(f"{mean / 2:.1g}") * np.array([1, 2, 5]), [0.5, 0.35, 0.15]),
        sq.Empirical(skewed.rvs(samples, rng)),
    ]
    return choices[rng.integers(len(choices))]


def laws(rng, mean, count):
    return [law(rng, own) for own in mean * spread(rng, 0.4, 2.5, count)]


def environment(rng, size, mean):
    return sq.Environment(rng.dirichlet(np.ones(size), size), laws(rng, mean, size))


def moment(rng):
    return {} if rng.random() < 0.75 else {"t": spread(rng, 0.5, 10), "start": 0}


def occupancy(rng, size):
    rates, speeds = spread(rng, 1, 300) * rng.random(size), 1
    if rng.random() < 0.25:
        speeds = rng.choice([0.5, 1, 2], size)
    regimes = environment(rng, size, spread(rng, 0.1, 30))
    return sq.InfiniteServerQueue(regimes, rates, law(rng, 1), speeds).occupancy(**moment(rng))


def claims(rng, size):
    sizes = spread(rng, 200, 5000, size).round(rng.choice([-2, 2]))
    events, discount = environment(rng, size, spread(rng, 1e-3, 1)), rng.choice([0, 0.03])
    book = sq.ClaimsProcess(events, sizes, law(rng, 1), discount=discount)
    return book.outstanding(**moment(rng))


def resequencing(rng, size):
    service = laws(rng, spread(rng, 0.3, 100), size)
    return sq.ResequencingQueue(environment(rng, size, 1), service).sojourn()


def workload(rng, size):
    chain, retention = rng.dirichlet(np.ones(size), size), rng.choice([0.3, 0.8, 0.95])
    return sq.AutoregressiveQueue(
        chain, laws(rng, 0.7, size), laws(rng, 1, size), retention
    ).workload()


def timed_kernels(monkeypatch):
    """A list that gains the seconds of each call of a compiled kernel."""
    spent = []

    def timed(kernel):
        def call(*arguments):
            began = time.perf_counter()
            answer = kernel(*arguments)
            spent.append(time.perf_counter() - began)
            return answer

        return call

    for name, kernel in vars(_backend._native).items():
        if callable(kernel) and hasattr(reference, name):
            monkeypatch.setattr(_backend._native, name, timed(kernel))
    return spent


@pytest.mark.parametrize("family", [occupancy, claims, resequencing, workload])
@pytest.mark.benchmark(group=f"{MODELS} everyday models of each family")
def test_everyday_models(benchmark, family, monkeypatch):
    in_kernels = timed_kernels(monkeypatch)

    def job(seed):
        rng, began = np.random.default_rng(seed), time.perf_counter()
        in_kernels.clear()
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            result = family(rng, int(rng.integers(2, 6)))
            median, _, high = result.ppf([0.5, 0.9, 0.99])
            cdf = result.cdf(np.linspace(0, 1.2 * high, 200))
            mean, deviation, beyond = result.mean(), result.std(), result.tvar(0.99)
        seconds = time.perf_counter() - began
        assert (np.diff(cdf) >= 0).all()
        assert heard or (abs(mean - median) <= deviation and beyond >= high)
        return seconds, not heard, result.error, sum(in_kernels) / seconds

    rows = benchmark.pedantic(lambda: [job(seed) for seed in range(MODELS)])
    seconds, is_clean, errors, shares = np.transpose(rows)
    benchmark.extra_info.update(
        median=np.median(seconds),
        longest=seconds.max(),
        clean=int(is_clean.sum()),
        worst_error=errors.max(),
        in_kernels=np.median(shares),
    )
