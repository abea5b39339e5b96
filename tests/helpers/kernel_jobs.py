"""Real calls of every kernel at three sizes, recorded from the models that make them."""

import warnings
from functools import cache
from unittest import mock

import numpy as np

import semiq as sq
from semiq._numerics import piecewise
from semiq.kernels import _backend, reference
from semiq.logs.predicting.forecasting._drift import Drift

KERNELS = [
    name for name, value in vars(reference).items() if callable(value) and not name.startswith("_")
]
BASIC_KERNELS = {
    "stationary_law",
    "phase_law",
    "piecewise_values",
    "panel_series",
    "piecewise_laplace",
    "complex_exponential",
    "exponential_series",
    "legendre_moments",
}
UNIT = sq.Exponential(rate=1)
SMOOTH = sq.LogNormal(mean=1, cv=1)


def chain(states):
    return np.random.default_rng(0).dirichlet(np.ones(states), states)


def queue(size, sojourn, service, load=(8, 80, 800)):
    states = (2, 3, 6)[size]
    env = sq.Environment(chain(states), sojourn)
    return sq.InfiniteServerQueue(env, np.linspace(0.1, 1, states) * load[size], service)


def link(size, gaps, service):
    return sq.ResequencingQueue(sq.Environment(chain((2, 3, 4)[size]), gaps), service)


def backlog(size, gaps=UNIT):
    return sq.AutoregressiveQueue(chain((2, 4, 8)[size]), sq.Gamma(2.5, mean=1), gaps, 0.6)


def lattice(size):
    values = np.arange(1, (100, 3000, 100_000)[size] + 1)
    law = sq.Discrete(values, np.full(len(values), 1 / len(values)))
    link(size, law, law).sojourn(method="lattice").cdf(50)


def by_transform(size):
    wait = backlog(size).workload()
    return wait.cdf(np.linspace(0.1, 5, 20)), wait.mean()


def directly(size):
    gaps = sq.Mixture([0.5, 0.5], [sq.Deterministic(0.7), sq.Weibull(1.5, 1)])
    backlog(size, gaps).workload(tol=1e-6).cdf(1)


def measured(size):
    service = sq.Empirical(SMOOTH.rvs((200, 1000, 5000)[size], 0))
    wait = sq.AutoregressiveQueue([[1]], service, UNIT, 0.5).workload(tol=1e-5, method="direct")
    wait.cdf(np.linspace(0, 5, 100))


def fit(size):
    rng, count = np.random.default_rng(0), (1000, 10_000, 100_000)[size]
    gaps = rng.exponential(1, count) / np.where(np.arange(count) // 100 % 2, 2, 10)
    sq.fit(sq.EventLog(gaps.cumsum(), rng.exponential(1, count)), states=2)


def drift(size):
    count = np.random.default_rng(0).poisson(5, (30, 300, 3000)[size]).astype(float)
    Drift(1.0, count, np.ones(len(count)))


def collocate(size):
    queue(size, sq.Gamma(2.5, mean=2), SMOOTH, (8, 40, 200)).occupancy().cdf(5)


def gauss_rule(size):
    queue(size, sq.Gamma(2.5, mean=2), UNIT, (8, 400, 4000)).occupancy().cdf(5)


def spread(size):
    return np.linspace(0, 20, (100, 10_000, 300_000)[size])


def discounted_claims(size):
    env = sq.Environment(chain(2), sq.Exponential(rate=(1000, 100, 30)[size]))
    sq.ClaimsProcess(env, [1, 3], sq.Gamma(2.5, mean=1), discount=0.3).outstanding().cdf(5)


def draws(size):
    return 10 ** (3 + size + size // 2)


JOBS = {
    "chain_product": lambda size: sq.kernels.chain_product(
        np.tile(chain((2, 4, 32)[size]), (4096, 1, 1))
    ),
    "stationary_law": lambda size: sq.Environment(chain((3, 30, 300)[size]), UNIT),
    "draw": lambda size: SMOOTH.rvs(draws(size), 0),
    "piecewise_values": lambda size: SMOOTH._survival(spread(size)),
    "piecewise_laplace": lambda size: SMOOTH.lst(1j * spread(size)[::10]),
    "panel_series": lambda size: piecewise.fit(
        lambda x: np.exp(np.outer(-1j * spread(size)[::100], np.sqrt(x))), np.arange(9.0), area=1e-9
    ),
    "phase_law": lambda size: sq.PhaseType([1, 0], [[-3, 1], [0, -0.5]]).sf(spread(size)),
    "complex_exponential": lambda size: sq.Deterministic(1).lst(1j * spread(size)),
    "exponential_series": discounted_claims,
    "product_integral": lambda size: queue(size, UNIT, SMOOTH).occupancy().cdf(5),
    "legendre_moments": collocate,
    "convolution_weights": collocate,
    "renewal_collocation": collocate,
    "lattice_recursion": lattice,
    "marked_chain": lambda size: queue(size, sq.Deterministic(0.5), SMOOTH).occupancy().cdf(5),
    "factorial_moments": lambda size: (
        queue(size, SMOOTH, UNIT).occupancy().log_factorial_moment((5, 200, 800)[size])
    ),
    "level_recursion": lambda size: queue(size, UNIT, UNIT, (8, 800, 20_000)).occupancy().cdf(5),
    "jacobi_recursion": gauss_rule,
    "poisson_mixture": gauss_rule,
    "simulate_occupancy": lambda size: queue(size, UNIT, SMOOTH, (8,) * 3).simulate(draws(size), 0),
    "shifted_means": lambda size: (
        link(size, sq.Gamma(1.5, mean=1), SMOOTH).resequencing_delay().cdf(1)
    ),
    "resequencing_runs": lambda size: link(size, UNIT, SMOOTH).simulate(draws(size), 0),
    "simulate_claims": lambda size: sq.ClaimsProcess(
        sq.Environment(chain(3), UNIT), delay=SMOOTH, discount=0.1
    ).simulate(draws(size), 0),
    "orbit_values": by_transform,
    "orbit_integrals": by_transform,
    "exponential_sum": by_transform,
    "panel_convolution": directly,
    "panel_products": directly,
    "shifted_sums": measured,
    "workload_path": lambda size: backlog(size).simulate(draws(size), 0),
    "forward_backward": fit,
    "drift_filter": drift,
}


@cache
def recorded_calls(name, size):
    """The arguments of each call of one kernel, while its job runs on the compiled backend."""
    calls, kernel = [], getattr(_backend._native, name)

    def record(*arguments):
        calls.append(arguments)
        return kernel(*arguments)

    with (
        mock.patch.object(_backend._native, name, record),
        sq.backend("native"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", UserWarning)
        JOBS[name](size)
    return calls
