"""Event logs drawn from known processes, by code that shares nothing with the package."""

import numpy as np

import semiq as sq


def arrivals(lengths, rates, rng):
    """Poisson arrivals over consecutive stretches, and the stretch that each falls in."""
    stretch = np.repeat(np.arange(len(lengths)), rng.poisson(lengths * rates))
    return np.sort(lengths.cumsum()[stretch] - lengths[stretch] * rng.random(len(stretch))), stretch


def regime_log(size, rates=(2, 10), stays=(40, 20), shape=1, service=1, seed=0):
    """About `size` arrivals from regimes that take turns; `service` may be by regime."""
    rng = np.random.default_rng(seed)
    turns = round(size / np.dot(rates, stays))
    lengths = rng.gamma(shape, np.tile(stays, turns) / shape)
    start, stretch = arrivals(lengths, np.tile(rates, turns), rng)
    means = np.broadcast_to(service, len(rates))[stretch % len(rates)]
    return sq.EventLog(start, rng.exponential(means))


def hourly_log(per_hour, service=900, seed=0):
    """Arrivals at these rates in successive hours, in seconds."""
    rng = np.random.default_rng(seed)
    start, _ = arrivals(np.full(len(per_hour), 3600.0), np.asarray(per_hour) / 3600, rng)
    return sq.EventLog(start, rng.exponential(service, len(start)))
