"""From a chain fitted to binned counts to an environment in continuous time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from semiq._basics.types import Array
from semiq.environment import Environment
from semiq.laws import Erlang, Exponential, HyperExponential, Law
from semiq.logs._log import EventLog
from semiq.logs.fitting._bins import bin_arrivals, bins_of_width
from semiq.logs.fitting._hmm import Chain, Counts, Improvement, decoded, polished, runs, search
from semiq.logs.fitting._service import overlap
from semiq.models import InfiniteServerQueue

_MOST_REGIMES = 12
_MOST_PHASES = 48
_VARIANCE_SLACK = 0.15
_FEW = 3  # so few regimes each mean something; more of them only grade a continuum of rates


@dataclass(frozen=True)
class Regimes:
    """An environment and its arrival rates, with the way that the log went through it."""

    environment: Environment
    rates: Array
    path: Array  # the likeliest state in each bin
    edges: Array  # of the bins, in the log's time
    count: int  # of hidden regimes; a cycle has that many states in each of its slots
    supported: int  # the number that the log gives evidence of


def fit_regimes(log: EventLog, states: int | None, rng: np.random.Generator) -> Regimes:
    """Hidden regimes of the arrival rate: `states` of them, or as many as the log supports.

    Likelihood weighs every scale of time, but occupancy feels only that of service. So the fit
    that is chosen is the first to give arrivals their observed variance on that scale.
    """
    counts, width = bin_arrivals(log)
    memory = max(2 * overlap(log.duration), 4 * width)
    candidates = _candidates(log, counts, width, memory, states, rng)
    if states or log.span < 40 * memory:
        return next(candidates)
    observed, tried = _observed_variance(counts, memory / width), []
    for candidate in candidates:
        queue = InfiniteServerQueue(
            candidate.environment, candidate.rates, Exponential(mean=memory)
        )
        tried.append((abs(math.log(queue.occupancy(tol=1e-4).var() / observed)), candidate))
        if tried[-1][0] < _VARIANCE_SLACK:
            break
    return min(tried, key=lambda entry: entry[0])[1]


def _observed_variance(counts: Counts, memory: float) -> float:
    """Of the number present, had each arrival stayed an exponential time of `memory` bins."""
    cell = max(1, int(memory / 8))
    arrivals = counts.count[counts.symbols]
    arrivals = np.add.reduceat(arrivals, np.arange(0, len(arrivals), cell))[:-1]
    staying = np.exp(-np.arange(cell / 2, 6 * memory, cell) / memory)
    expected = np.convolve(np.append(arrivals[-len(staying) :], arrivals), staying, "valid")
    return float(expected.var() + arrivals.mean() * staying @ (1 - staying))


def _candidates(
    log: EventLog,
    counts: Counts,
    width: float,
    memory: float,
    states: int | None,
    rng: np.random.Generator,
) -> Iterator[Regimes]:
    """Fits in order of preference: few regimes, all states found, and those of wider bins."""
    estimate, supported = search(counts, states, min(_MOST_REGIMES, len(counts) // 8), rng)
    narrow = width
    if len(estimate.chain) <= _FEW and _is_hasty(estimate) and width > log.resolution:
        counts, narrow = bins_of_width(log, width / 4)
        part, chain = narrow / width, estimate.chain
        transitions = part * chain.transitions + (1 - part) * np.eye(len(chain))
        estimate = decoded(counts, polished(counts, Chain(part * chain.rates, transitions)), rng)
    if states is None:
        yield _assemble(log, estimate, narrow, supported, merge_twins=True)
    yield _assemble(log, estimate, narrow, supported, merge_twins=False)
    # Arrivals in batches can use up the states on a scale too short to matter.
    for wide in (memory / 8, memory / 2):
        if wide >= 2 * width:
            counts, width = bins_of_width(log, wide)
            estimate, supported = search(counts, None, min(_MOST_REGIMES, len(counts) // 8), rng)
            yield _assemble(log, estimate, width, supported, merge_twins=False)


def _assemble(
    log: EventLog, estimate: Improvement, width: float, supported: int, merge_twins: bool
) -> Regimes:
    time, rates = estimate.jumps.sum(axis=1), estimate.chain.rates[0]
    label = _labels(estimate, merge_twins)
    members = np.eye(label.max() + 1)[label]
    rates = (time * rates) @ members / (time @ members)
    likeliest, drawn = label[estimate.paths]
    edges = np.minimum(log.window[0] + width * np.arange(len(drawn) + 1), log.window[1])
    environment = _environment(members.T @ estimate.jumps @ members, drawn, width, log.span)
    # The factor is close to 1, and makes the long-run rate exactly that of the log.
    rates *= len(log) / log.span / (environment.time_stationary @ rates)
    return Regimes(environment, rates, likeliest, edges, len(rates), supported)


def _is_hasty(estimate: Improvement) -> bool:
    """Whether so many arrivals fall in bins where the regime changes that the rates blur."""
    time, rates = estimate.jumps.sum(axis=1), estimate.chain.rates[0]
    return bool((time - estimate.jumps.diagonal()) @ rates > 0.05 * (time @ rates))


def _labels(estimate: Improvement, merge_twins: bool) -> Array:
    """The regime of each state, for states in order of rate.

    A state that is never visited joins its neighbour. The search also mimics a sojourn that is
    not exponential by states of one rate; where few regimes remain, the sojourn law does it better.
    """
    time, rates = estimate.jumps.sum(axis=1), estimate.chain.rates[0]
    visited = time >= min(0.5, time.max())
    kept = rates[visited]
    stays = (time / (time - estimate.jumps.diagonal() + 1e-9))[visited]
    gaps, higher = np.diff(kept), kept[1:]
    # Two rates are told apart if they are far apart, or if one stay is long enough to show the gap.
    visible = gaps**2 * np.minimum(stays[1:], stays[:-1]) > higher
    distinct = gaps > np.where(visible, 0.1, 0.3) * higher + 0.01 * np.average(rates, weights=time)
    if not (merge_twins and 0 < distinct.sum() < _FEW):
        distinct[:] = True
    return np.append(0, distinct.cumsum())[np.abs(rates[:, None] - kept).argmin(axis=1)]


def _environment(jumps: Array, drawn: Array, width: float, span: float) -> Environment:
    size = len(jumps)
    if size == 1:
        return Environment([[1.0]], Exponential(mean=span), ["steady"])
    moves = jumps - np.diag(jumps.diagonal()) + 1e-12 * (1 - np.eye(size))
    means = width * jumps.sum(axis=1) / moves.sum(axis=1)
    # Moves that the log never made would only clutter the model's file.
    moves[moves < 1e-3 * np.minimum.outer(moves.sum(axis=1), moves.sum(axis=0))] = 0
    regime, stays = runs(drawn)
    laws = [_sojourn_law(means[i], stays[regime == i], _MOST_PHASES // size) for i in range(size)]
    names = {2: ["low", "high"], 3: ["low", "middle", "high"]}.get(size)
    names = names or [f"level {i + 1}" for i in range(size)]
    return Environment(moves / moves.sum(axis=1, keepdims=True), laws, names)


def _sojourn_law(mean: float, stays: Array, most_phases: int) -> Law:
    """A law with this mean: exponential, unless the stays' variance clearly says otherwise.

    The stays come from a path drawn from the posterior. The likeliest path would not do, since it
    skips short stays and so makes every law look regular.
    """
    if len(stays) >= 8:
        variation = max(float(stays.var(ddof=1) / stays.mean() ** 2), 1e-3)
        # For n exponential stays, the log of the squared coefficient of variation is N(0, 4/n).
        if abs(math.log(variation)) > max(0.4, 6 / math.sqrt(len(stays))):
            if variation > 1:  # two phases that each hold half of the mean
                first = (1 + math.sqrt((variation - 1) / (variation + 1))) / 2
                probs = np.array([first, 1 - first])
                return HyperExponential(probs, 2 * probs / mean)
            if (shape := min(round(1 / variation), most_phases)) > 1:
                return Erlang(shape, mean=mean)
    return Exponential(mean=mean)
