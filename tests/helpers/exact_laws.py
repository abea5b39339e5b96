"""Laws known exactly, by routes that share nothing with the solvers."""

import math
from fractions import Fraction

import mpmath
import numpy as np
from scipy import integrate, linalg, optimize, special


class Listed:
    """A law on the rising `values`."""

    def __init__(self, values, probs):
        self.values, self.probs = np.asarray(values, float), np.asarray(probs) / np.sum(probs)

    def expect(self, function):
        return self.probs @ function(self.values)

    def cdf(self, x):
        return np.append(0, np.cumsum(self.probs))[np.searchsorted(self.values, x, "right")]

    def sf(self, x):
        beyond = np.append(np.cumsum(self.probs[::-1])[::-1], 0)
        return beyond[np.searchsorted(self.values, x, "right")]

    def stop_loss(self, x):
        return self.probs @ np.maximum(self.values[:, None] - x, 0)

    def isf(self, tails):
        return self.values[np.searchsorted(-self.sf(self.values), -np.asarray(tails))]

    def moment(self, n):
        return self.expect(lambda x: x**n)

    def central(self, n):
        return self.expect(lambda x: (x - self.moment(1)) ** n)

    def lst(self, s):
        return self.expect(lambda x: np.exp(-s * x))


class Continuous:
    """A law given by its survival function, with a typical `scale` and `kinks`."""

    def __init__(self, sf, scale, kinks=()):
        self.sf, self.scale, self.kinks = sf, scale, kinks

    def cdf(self, x):
        return 1 - self.sf(x)

    def _integral(self, weight, start=0.0):
        """∫ weight(x) sf(x) dx from `start`, by Gauss rules on panels that grow slowly."""
        edges = np.union1d(self.scale * np.geomspace(1e-14, 300, 260), [start, *self.kinks])
        edges = edges[edges >= start]
        nodes, weights = np.polynomial.legendre.leggauss(24)
        x = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        return (np.diff(edges)[:, None] * weights / 2).ravel() @ (weight(x) * self.sf(x))

    def stop_loss(self, x):
        return np.array([self._integral(np.ones_like, start) for start in x])

    def isf(self, tails):
        def root(tail):
            def gap(x):
                return self.sf(np.array([x]))[0] - tail

            return optimize.brentq(gap, 0, 300 * self.scale, xtol=1e-300) if gap(0) > 0 else 0.0

        return np.array([root(tail) for tail in tails])

    def moment(self, n):
        return self._integral(lambda x: n * x ** (n - 1))

    def central(self, n):
        moments, mean = [1, *map(self.moment, range(1, n + 1))], self.moment(1)
        return sum(math.comb(n, k) * moments[k] * (-mean) ** (n - k) for k in range(n + 1))

    def lst(self, s):
        return 1 - s * self._integral(lambda x: np.exp(-s * x))


def enumerated_workload(chain, services, gaps, retention, slope, initial, customer):
    """By state, {workload: probability} in exact fractions, from state 0.

    A law is a dict from fractions to probabilities. Service goes by the state left, and gaps by
    the state entered.
    """
    laws = [{initial: 1.0}] + [{} for _ in chain[1:]]
    for _ in range(customer - 1):
        before, laws = laws, [{} for _ in chain]
        for i, j in np.argwhere(chain).tolist():
            for w, p in before[i].items():
                for s, q in services[i].items():
                    for a, r in gaps[j].items():
                        after = max(retention * w + max(s - slope * w, 0) - a, Fraction(0))
                        laws[j][after] = laws[j].get(after, 0) + p * q * r * chain[i][j]
    return laws


def compound_poisson(means, sizes, step=1.0):
    """The sum of Poisson numbers of claims of these whole sizes, by Panjer's recursion."""
    means, sizes = np.asarray(means), np.asarray(sizes)
    count = int(means @ sizes + 14 * math.sqrt(means @ sizes**2) + 45 * sizes.max())
    pmf = np.zeros(count + sizes.max())  # negative indices read the zeros at the end
    pmf[0] = math.exp(-means.sum())
    for k in range(1, count):
        pmf[k] = (means * sizes) @ pmf[k - sizes] / k
    return Listed(step * np.arange(count), pmf[:count])


def phase_type_wait(rate, initial, subgenerator):
    """The wait in an M/PH/1 queue, and its density: a geometric sum of residual services."""
    ladder = rate * np.linalg.solve(-subgenerator.T, initial)
    matrix = subgenerator + np.outer(-subgenerator.sum(axis=1), ladder)
    rates, vectors = linalg.eig(matrix)
    weights = (ladder @ vectors) * np.linalg.solve(vectors, np.ones(len(rates)))

    def derivative(x, order=0):
        return (np.exp(np.outer(x, rates)) @ (weights * rates**order)).real

    return Continuous(derivative, -1 / rates.real.max()), lambda x: -derivative(x, 1)


def pollaczek_khinchine_moments(rate, service, highest):
    """E W⁰ to E W^highest in an M/G/1 queue, by the recursion of Takács."""
    moments, b = [1.0], service.moment(np.arange(highest + 2))
    for n in range(1, highest + 1):
        terms = (math.comb(n, k) * b[k + 1] / (k + 1) * moments[n - k] for k in range(1, n + 1))
        moments.append(rate / (1 - rate * b[1]) * sum(terms))
    return moments


def poisson_resequencing(rate, service):
    """With Poisson arrivals, the sojourn is over once no earlier customer is being served."""

    def sf(t):
        exponent = rate * service.stop_loss(t)
        return service.sf(t) * np.exp(-exponent) - np.expm1(-exponent)

    return Continuous(sf, 3 * service.mean(), service._breakpoints())


def _gamma_cdf(shapes, y):
    """SciPy's errs by up to 40% from 4.5 deviations left of the mean of a large shape."""
    values = special.gammainc(shapes, y)
    for k in np.flatnonzero((shapes > 1e5) & (values < 1e-5) & (values > 1e-20)):
        with mpmath.workdps(40):
            values[k] = 1 - mpmath.gammainc(shapes[k], y, regularized=True)
    return values


class GammaCycle:
    """Day and night of gamma lengths with one `rate`, so that every switch has a gamma time too."""

    def __init__(self, day, night, rate, t):
        cycles = np.arange(int(1.5 * rate * t / (day + night) + 60 / (day + night) + 30))
        self.dusks, self.dawns = day + (day + night) * cycles, (day + night) * (cycles + 1)
        self.rate, self.t = rate, t

    def _switches(self, shapes, decay):
        """Σ E[exp(-decay (t - T)); T ≤ t] over the switches at times T of these shapes."""
        rate, t = self.rate, self.t
        if rate > 50 * decay:  # the discount tilts each gamma law to a slower one
            with np.errstate(divide="ignore"):
                logs = np.log(_gamma_cdf(shapes, (rate - decay) * t))
            return np.exp(logs - shapes * math.log1p(-decay / rate) - decay * t).sum()

        def density(s):
            logs = special.xlogy(shapes - 1, rate * s) - rate * s - special.gammaln(shapes)
            return rate * np.exp(logs - decay * (t - s)).sum()

        low = max(t - 40 / decay, 0)
        points = np.linspace(low, t, 40)[1:-1]
        return integrate.quad(
            density, low, t, epsabs=1e-13, epsrel=1e-12, points=points, limit=400
        )[0]

    def day(self):
        """The chance of day at t, after a dawn at time 0."""
        ends = (_gamma_cdf(shapes, self.rate * self.t) for shapes in (self.dusks, self.dawns))
        return 1 - np.subtract(*ends).sum()

    def mean_occupancy(self, by_day, by_night, service_rate):
        """With exponential service; by parts, each switch changes the level that is approached."""
        switches = self._switches(self.dusks, service_rate) - self._switches(
            self.dawns, service_rate
        )
        now = by_night + (by_day - by_night) * self.day()
        faded = by_day * math.exp(-service_rate * self.t)
        return (now - faded + (by_day - by_night) * switches) / service_rate

    def mean_claims(self, at_dawn, at_dusk, delay_rate):
        dawns, dusks = (self._switches(shapes, delay_rate) for shapes in (self.dawns, self.dusks))
        return at_dawn * dawns + at_dusk * dusks
