"""Maximum likelihood for counts whose Poisson rate follows a hidden Markov chain.

The iteration is EM (Baum and Welch), sped up by the squared extrapolation of Varadhan and
Roland (Scandinavian Journal of Statistics, 2008).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln, xlogy

from semiq._basics.lazy import cached_property
from semiq._basics.progress import Progress
from semiq._basics.types import Array
from semiq.kernels._backend import active

# Floors that keep the kernel clear of underflow, and let EM revive a move that it gave up.
_LEAST_LOG_ODDS = -69.0
_LEAST_PROBABILITY = 1e-12
_LEAST_RATE = 1e-12

# The search looks at about this many bins at most; only the winner meets the whole of a longer log.
_SEARCH_BINS = 2**16
_STRETCHES = 16
_NO_PATHS = np.empty(0)


@dataclass(frozen=True)
class Counts:
    """Arrivals by bin. Bins that look alike share a symbol, which indexes the other arrays.

    In state i a bin's count is Poisson with mean `exposure * rates[group, i]`.
    """

    symbols: Array
    count: Array
    exposure: Array
    group: Array

    @classmethod
    def plain(cls, counts: Array, last_exposure: float) -> Counts:
        """Bins in one group, all of exposure 1 but the last."""
        seen = np.bincount(counts) > 0
        symbols = (seen.cumsum() - 1)[counts]
        values = np.append(np.flatnonzero(seen), counts[-1])
        symbols[-1] = len(values) - 1
        exposure = np.append(np.ones(len(values) - 1), last_exposure)
        return cls(symbols, values.astype(float), exposure, np.zeros_like(values))

    def __len__(self) -> int:
        return len(self.symbols)

    @cached_property
    def members(self) -> Array:
        """Entry (g, s) is whether symbol s is in group g."""
        return self.group == np.arange(self.group.max() + 1)[:, None]


@dataclass(frozen=True)
class Chain:
    """Rates by (group, state), and the probabilities of moving from one bin to the next."""

    rates: Array
    transitions: Array

    def __len__(self) -> int:
        return len(self.transitions)

    def restricted(self, states: Array) -> Chain:
        """The chain on these states, in this order."""
        return Chain(self.rates[:, states], _rows_to_one(self.transitions[np.ix_(states, states)]))


@dataclass(frozen=True)
class Improvement:
    """The outcome of one EM step: what the counts say under a chain, and the better chain."""

    chain: Chain
    log_likelihood: float
    jumps: Array  # (state, state): expected moves, with one from the last bin back to the first
    paths: Array  # (2, bin): the likeliest states and a drawn path, if they were asked for

    @property
    def bic(self) -> float:
        """Schwarz's criterion. A move that is never made costs no parameter."""
        made = self.jumps > 0.5
        moves = made.sum() - made.trace()
        return (self.chain.rates.size + moves) * math.log(
            self.jumps.sum()
        ) - 2 * self.log_likelihood


def _posterior(
    counts: Counts, chain: Chain, first: Array, uniforms: Array
) -> tuple[Array, tuple[float, Array, Array, Array, Array]]:
    """The log odds that each symbol was scaled by, and what the kernel finds."""
    means = counts.exposure[:, None] * np.maximum(chain.rates, _LEAST_RATE)[counts.group]
    log_odds = xlogy(counts.count[:, None], means) - means
    best = log_odds.max(axis=1)
    return best, active().forward_backward(
        counts.symbols,
        np.exp(np.maximum(log_odds - best[:, None], _LEAST_LOG_ODDS)),
        np.maximum(chain.transitions, _LEAST_PROBABILITY),
        first,
        uniforms,
    )


def filtered(counts: Counts, chain: Chain, first: Array) -> Array:
    """The law of the state in the last bin, from that in the first."""
    return _posterior(counts, chain, first, _NO_PATHS)[1][3][1]


def em_step(counts: Counts, chain: Chain, uniforms: Array = _NO_PATHS) -> Improvement:
    """One step of EM. Given a uniform number for each bin, it decodes the states too."""
    uniform = np.full(len(chain), 1 / len(chain))
    best, (log_likelihood, weights, jumps, ends, paths) = _posterior(
        counts, chain, uniform, uniforms
    )
    log_likelihood += weights.sum(axis=1) @ (best - gammaln(counts.count + 1))
    # Joining the log's end to its start makes every state's inflow equal its outflow. The chain's
    # stationary law is then the share of time observed, even for a start-up ramp that never recurs.
    jumps += np.outer(ends[1], ends[0])
    members = counts.members
    rates = (members * counts.count) @ weights / ((members * counts.exposure) @ weights + 1e-300)
    return Improvement(Chain(rates, _rows_to_one(jumps)), float(log_likelihood), jumps, paths)


def _rows_to_one(matrix: Array) -> Array:
    matrix = matrix + 1e-300
    return matrix / matrix.sum(axis=1, keepdims=True)


def climb(counts: Counts, chain: Chain, cycles: int, gain: float) -> Improvement:
    """Iterate until a cycle of three EM steps adds less than `gain` to the log-likelihood."""
    first = em_step(counts, chain)
    reach = 4.0
    for _ in range(cycles):
        second = em_step(counts, first.chain)
        if second.log_likelihood - first.log_likelihood < gain / 20:
            return second
        # Square roots stabilise the variances, and squaring them back keeps everything positive.
        x0, x1, x2 = (
            np.sqrt(np.vstack([c.transitions, c.rates])) for c in (chain, first.chain, second.chain)
        )
        step, bend = x1 - x0, x2 - 2 * x1 + x0
        length = math.sqrt((step**2).sum() / ((bend**2).sum() + 1e-300))
        length = min(max(length, 1.0), reach)
        leap = (x0 + 2 * length * step + length**2 * bend) ** 2
        third = em_step(counts, Chain(leap[len(chain) :], _rows_to_one(leap[: len(chain)])))
        accepted = third.log_likelihood >= second.log_likelihood
        reach = max(reach, 4 * length) if accepted else max(1.0, length / 4)
        chain = third.chain if accepted else second.chain
        before, first = first, em_step(counts, chain)
        if first.log_likelihood - before.log_likelihood < gain:
            break
    return first


def search(
    counts: Counts, states: int | None, most: int, rng: np.random.Generator
) -> tuple[Improvement, int]:
    """The best chain with `states` states or, if that is None, with up to `most` by BIC.

    Also returned is the number of states, among those tried, that BIC prefers.
    """
    sample = _excerpt(counts, _SEARCH_BINS)
    gain = _gain(sample)
    members = sample.members * np.bincount(sample.symbols, minlength=len(sample.count))
    rates = members @ sample.count / (members @ sample.exposure + 1e-300)
    means = sample.exposure * np.maximum(rates, _LEAST_RATE)[sample.group]
    steady = members.sum(axis=0) @ (xlogy(sample.count, means) - means - gammaln(sample.count + 1))
    jumps = np.full((1, 1), len(sample))
    best = latest = Improvement(Chain(rates[:, None], np.eye(1)), steady, jumps, _NO_PATHS)
    with Progress("fitting regimes", states or most) as progress:
        for size in range(2, (states or most) + 1):
            progress.advance()
            heat = _excerpt(sample, 1024 * size**2)
            guesses = [*_level_guesses(heat, size), *_split_guesses(latest, rng)]
            leader = max((climb(heat, guess, 1, gain) for guess in guesses), key=_likelihood)
            latest = climb(sample, leader.chain, 40, gain)
            if latest.bic < best.bic:
                best = latest
            elif not states and (
                size > len(best.chain) + 1 or latest.log_likelihood < best.log_likelihood + 10
            ):
                break
    chain = (latest if states else best).chain
    if not states and len(chain) > 2 and (blends := _blends(decoded(sample, chain, rng))).any():
        chain = polished(sample, chain.restricted(np.flatnonzero(~blends)))
    return decoded(counts, chain if sample is counts else polished(counts, chain), rng), len(
        best.chain
    )


def polished(counts: Counts, chain: Chain) -> Chain:
    """The maximum near a chain that was fitted to like data."""
    return climb(counts, chain, 8, _gain(counts)).chain


def decoded(counts: Counts, chain: Chain, rng: np.random.Generator) -> Improvement:
    """A last step, with paths. It puts the states in order of their rate in the first group."""
    return em_step(counts, chain.restricted(chain.rates[0].argsort()), rng.random(len(counts)))


def runs(path: Array) -> tuple[Array, Array]:
    """The state and the length of each stay, but for the first and last, which are cut short."""
    changes = np.flatnonzero(np.diff(path)) + 1
    return path[changes[:-1]], np.diff(changes)


def _blends(estimate: Improvement) -> Array:
    """Which states only stand for the one bin in which a long regime gives way to another."""
    states, stays = runs(estimate.paths[0])
    before, state, after = states[:-2], states[1:-1], states[2:]
    between = (before - state) * (state - after) > 0
    brief = (stays[1:-1] <= 2) & (stays[:-2] + stays[2:] > 8)
    size = len(estimate.chain)
    return np.bincount(state, between & brief, size) > 0.4 * np.bincount(state, minlength=size)


def _gain(counts: Counts) -> float:
    """A gain in log-likelihood too small to go on for."""
    return max(0.02, 1e-5 * len(counts))


def _likelihood(estimate: Improvement) -> float:
    return estimate.log_likelihood


def _excerpt(counts: Counts, bins: int) -> Counts:
    """Stretches of a long log, from the one with the lowest peak to the one with the highest."""
    if len(counts) <= 2 * bins:
        return counts
    length = bins // _STRETCHES
    stretches = counts.symbols[: len(counts) // length * length].reshape(-1, length)
    ranked = counts.count[stretches].max(axis=1).argsort(kind="stable")
    chosen = np.sort(ranked[np.linspace(0, len(ranked) - 1, _STRETCHES).astype(int)])
    return replace(counts, symbols=stretches[chosen].ravel())


def _level_guesses(counts: Counts, states: int) -> Iterator[Chain]:
    """Chains whose rates span those seen in short windows, and in long ones."""
    arrivals, exposure = counts.count[counts.symbols], counts.exposure[counts.symbols]
    for per_window in (6, 100):
        window = math.ceil(min(per_window * len(counts) / arrivals.sum(), len(counts) / 8))
        edges = np.arange(0, len(counts), window)
        seen = (np.add.reduceat(arrivals, edges) + 0.1) / np.add.reduceat(exposure, edges)
        low, high = np.sqrt(np.quantile(seen, [0.5 / states, 1 - 1 / states**3]))
        rates = np.linspace(low, max(high, 1.1 * low), states) ** 2
        leave = 0.25 / window
        transitions = (1 - leave) * np.eye(states) + leave / states
        yield Chain(np.tile(rates, (len(counts.members), 1)), transitions)


def _split_guesses(estimate: Improvement, rng: np.random.Generator) -> Iterator[Chain]:
    """Chains with one state more: the busiest is split in two, or one picked at random."""
    chain, states = estimate.chain, len(estimate.chain)
    if states == 1:
        return
    busiest = int(chain.rates[0].argmax())
    for split in (busiest, (busiest + rng.integers(1, states)) % states):
        parents, pair = np.append(np.arange(states), split), np.array([split, states])
        rates = chain.rates[:, parents]
        rates[:, pair] *= [0.75, 1.35]
        transitions = chain.transitions[np.ix_(parents, parents)]
        transitions[:, pair] /= 2
        transitions[np.ix_(pair, pair)] *= [[1.95, 0.05], [0.05, 1.95]]
        yield Chain(rates, transitions)
