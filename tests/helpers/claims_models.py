"""Claims models that the tests of moments and of laws share."""

import numpy as np

import semiq as sq

CHAIN = np.array([[0.7, 0.2, 0.1], [0.1, 0.5, 0.4], [0.5, 0, 0.5]])  # not reversible
SIZE = np.array([[1, 0], [2, 1], [4, 3]])
DELAYS = [sq.LogNormal(mean=1, cv=0.8), sq.Gamma(2, mean=1.5)]
MEMORYLESS = [sq.Exponential(rate=1.5), sq.Exponential(rate=0.9)]
BY_TRANSITION = [
    [sq.Deterministic(0) if i == j else sq.Gamma(i + 1, mean=j + 0.5) for j in range(3)]
    for i in range(3)
]
BATCHES = sq.Mixture([0.3, 0.7], [sq.Deterministic(0), sq.Exponential(mean=0.4)])
STEPS = [sq.Deterministic(0.25), sq.Discrete([0, 0.5], [0.3, 0.7]), sq.Deterministic(0.5)]
POISSON = sq.Exponential(rate=4)


def claims(sojourn=POISSON, delay=DELAYS, size=SIZE, discount=0.1, chain=CHAIN):
    return sq.ClaimsProcess(sq.Environment(chain, sojourn), size, delay, discount=discount)


def modulated(sojourn=POISSON, delay=BY_TRANSITION):
    return sq.ClaimsProcess(sq.Environment(CHAIN, sojourn), transition_delay=delay, discount=0.1)
