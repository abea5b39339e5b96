"""Models and independent answers that the occupancy tests share."""

import numpy as np
from scipy import integrate, sparse, stats
from scipy.sparse import linalg

import semiq as sq

CHAIN = [[0.2, 0.4, 0.4], [0, 0.2, 0.8], [1, 0, 0]]  # not reversible
MEANS = (2, 7, 1)
RATES = np.array([1.0, 3, 8])
UNIT = sq.Exponential(rate=1)
COUNTS = np.arange(60)


def environment(law):
    """`law` maps a mean to a sojourn law."""
    return sq.Environment(CHAIN, [law(mean) for mean in MEANS])


MARKOV = environment(lambda mean: sq.Exponential(mean=mean))
ERLANG = environment(lambda mean: sq.Erlang(2, mean=mean))
GAMMA = environment(lambda mean: sq.Gamma(0.6, mean=mean))
FIXED = environment(sq.Deterministic)


def on_off(leave_off, leave_on, rate):
    generator = [[-leave_off, leave_off], [leave_on, -leave_on]]
    return sq.InfiniteServerQueue(sq.Environment.from_generator(generator), [0, rate], UNIT)


def on_off_sf(leave_off, leave_on, rate, count):
    """Λ / rate has a beta law, and P(Poisson(Λ) > n) = P(Gamma(n + 1) ≤ Λ)."""

    def integrand(x):
        return stats.gamma.pdf(x, count + 1) * stats.beta.sf(x / rate, leave_off, leave_on)

    low = max(min(count, rate) - 14 * np.sqrt(count + 1), 0)
    high = min(count + 14 * np.sqrt(count + 1) + 40, rate)
    return integrate.quad(integrand, low, high, epsabs=0, epsrel=1e-12, limit=400)[0]


def truncated_chain(queue, levels):
    """The generator of (count, state), for a Markov environment and exponential service."""
    env, up = queue.environment, sparse.diags(np.ones(levels - 1), 1)
    down = sparse.diags(np.arange(1.0, levels), -1)
    moves = (
        sparse.kron(sparse.identity(levels), env.transitions / env.mean_sojourn[:, None])
        + sparse.kron(up, np.diag(queue.arrival_rate))
        + sparse.kron(down, np.diag(queue.speed * queue.service.rate))
    ).tocsr()
    return moves - sparse.diags(np.asarray(moves.sum(axis=1)).ravel())


def chain_law(queue, levels, t, start=0):
    """P(count, state) at time t from empty."""
    rates = truncated_chain(queue, levels)
    return linalg.expm_multiply(rates.T * t, np.eye(rates.shape[0])[start]).reshape(levels, -1)


def assert_same_law(first, second, counts=COUNTS):
    """Two results agree within their own errors, overall and in each state."""
    seen = np.flatnonzero(first.state_probabilities > 1e-3).tolist()
    for a, b in [(first, second), *((first.given(i), second.given(i)) for i in seen)]:
        assert np.abs(a.cdf(counts) - b.cdf(counts)).max() <= a.error + b.error
        np.testing.assert_allclose([a.mean(), a.var()], [b.mean(), b.var()], rtol=1e-7)


def assert_near_simulation(exact, simulated, counts=COUNTS):
    assert np.abs(exact.cdf(counts) - simulated.cdf(counts)).max() < 5 * simulated.error < 0.1
    assert abs(exact.mean() - simulated.mean()) < 5 * simulated.mean_error


def simulated_from(queue, t, start, elapsed=0, present=None, runs=40_000, seed=0):
    """The count and the state at t in independent runs, by the model's definition alone.

    `present` maps a state of arrival to ages. Conditions are met by rejection.
    """
    env, rng, size = queue.environment, np.random.default_rng(seed), len(queue.environment)
    laws = queue.service if isinstance(queue.service, tuple) else [queue.service] * size
    rows = env.sojourn if isinstance(env.sojourn, tuple) else [env.sojourn] * size
    table = [row if isinstance(row, tuple) else [row] * size for row in rows]

    def sojourns(state):
        following = (env.transitions.cumsum(1)[state, :-1] <= rng.random((len(state), 1))).sum(1)
        length = np.zeros(len(state))
        for i, j in {*zip(state, following, strict=True)}:
            own = (state == i) & (following == j)
            length[own] = table[i][j].rvs(own.sum(), rng)
        return following, length

    state = np.full(runs, start)
    following, length = sojourns(state)
    while elapsed and (short := length <= elapsed).any():
        following[short], length[short] = sojourns(state[short])
    length -= elapsed
    time, work, owners, dues = np.zeros(runs), np.zeros(runs), [], []
    for i, ages in (present or {}).items():
        for age in ages:
            owners.append(np.arange(runs))
            dues.append(laws[i].isf(laws[i].sf(age) * (1 - rng.random(runs))) - age)
    going = np.arange(runs)
    while len(going):
        here, span = state[going], np.minimum(length, t - time[going]).clip(0)
        for i in range(size):
            own = np.repeat(
                np.arange(len(going)), rng.poisson(queue.arrival_rate[i] * span * (here == i))
            )
            came = work[going[own]] + queue.speed[i] * span[own] * rng.random(len(own))
            owners.append(going[own])
            dues.append(came + laws[i].rvs(len(own), rng))
        work[going] += queue.speed[here] * span
        time[going] += length
        jumps = time[going] <= t + 1e-9
        going = going[jumps]
        state[going] = following[jumps]
        following, length = sojourns(state[going])
    owners = np.concatenate(owners)
    return np.bincount(owners[np.concatenate(dues) > work[owners] + 1e-9], minlength=runs), state
