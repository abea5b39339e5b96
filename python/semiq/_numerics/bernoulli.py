"""The number of successes in independent trials of unequal chances."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.exponentials import exp, log1p

FAINTEST = 1e-40  # probabilities below this are dropped from the ends of a partial sum
_BLOCK = 32  # trials that are added one by one; more of one chance make a binomial law
DEVIATIONS = math.sqrt(-2 * math.log(FAINTEST))


class Run(NamedTuple):
    """The probabilities of the counts from `first` on."""

    first: int
    pmf: Array

    def trimmed(self) -> Run:
        if min(self.pmf[0], self.pmf[-1]) >= FAINTEST:
            return self
        kept = self.pmf >= FAINTEST
        start, stop = int(kept.argmax()), len(kept) - int(kept[::-1].argmax())
        return Run(self.first + start, self.pmf[start:stop])

    def plus(self, other: Run) -> Run:
        return Run(self.first + other.first, np.convolve(self.pmf, other.pmf)).trimmed()


def _blocks(wins: Array, losses: Array) -> Array:
    """(counts, ..., blocks): the law of each block of the trials along the last axis."""
    size = max(min(_BLOCK, wins.shape[-1]), 1)
    padding = [(0, 0)] * (wins.ndim - 1) + [(0, -wins.shape[-1] % size)]
    wins, losses = (
        np.moveaxis(
            np.pad(part, padding, constant_values=fill).reshape(*part.shape[:-1], -1, size), -1, 0
        ).copy()
        for part, fill in ((wins, 0), (losses, 1))
    )
    pmf = np.zeros((size + 1, *wins.shape[1:]))
    pmf[0] = 1
    for k in range(size):
        won = pmf[: k + 1] * wins[k]
        pmf[: k + 1] *= losses[k]
        pmf[1 : k + 2] += won
    return pmf


def _binomial(count: int, win: float, loss: float) -> Run:
    """By ratios from the mode, as logarithms of factorials would lose digits."""
    mode = min(int((count + 1) * win), count)
    reach = int(DEVIATIONS * math.sqrt(count * win * loss) + DEVIATIONS**2 / 3)  # Bernstein's
    up, down = np.arange(mode, min(mode + reach, count)), np.arange(mode, max(mode - reach, 0), -1)
    above = np.cumprod((count - up) / (up + 1) * win / loss)
    below = np.cumprod(down / (count - down + 1) * loss / win)
    pmf = np.concatenate([below[::-1], [1], above])
    return Run(mode - len(down), pmf / pmf.sum()).trimmed()


def successes(wins: Array, losses: Array, counts: Array) -> Run:
    """For `counts[k]` trials that succeed with the chance `wins[k]` and fail with `losses[k]`.

    No term is negative, so every probability keeps its digits. A sum of m trials has about √m
    probabilities that are not dropped, so adding the sums in pairs takes the time n log n.
    """
    is_open = (wins > 0) & (losses > 0)
    sure = Run(int(counts[losses == 0].sum()), np.ones(1))
    many, few = is_open & (counts > _BLOCK), is_open & (counts <= _BLOCK)
    runs = [*map(_binomial, counts[many].tolist(), wins[many], losses[many])]
    for part in chunks(np.flatnonzero(few).repeat(counts[few]), _BLOCK) if few.any() else ():
        runs += [Run(0, pmf) for pmf in _blocks(wins[part], losses[part]).T.copy()]
    while len(runs) > 1:
        runs = [*map(Run.plus, runs[::2], runs[1::2]), *runs[len(runs) // 2 * 2 :]]
    found = sure.plus(runs[0]) if runs else sure
    return Run(found.first, found.pmf / found.pmf.sum())


def generating_function(theta: Array, wins: Array, counts: Array) -> Array:
    """∏_k (1 - θ wins[row, k])^counts[k], of shape (len(theta), rows)."""
    theta, many = theta.astype(complex), counts > _BLOCK
    values = np.ones((len(theta), len(wins)), complex)
    for k in np.flatnonzero(many):
        values *= exp(counts[k] * log1p(-np.outer(theta, wins[:, k])))
    if not many.all():
        wins = wins[:, ~many].repeat(counts[~many], axis=1)
        pmf = _blocks(wins, 1 - wins)
        powers = np.vander(1 - theta, len(pmf), increasing=True).T.copy().view(float)
        product = np.ones(values.shape[::-1], complex)
        for block in pmf.transpose(2, 1, 0):
            product *= (np.ascontiguousarray(block) @ powers).view(complex)
        values *= product.T
    return values
