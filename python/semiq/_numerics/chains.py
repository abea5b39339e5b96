"""Finite Markov chains: closed classes, stationary laws and time reversal."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from semiq._basics.checks import frozen, shown
from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq.kernels._backend import active


@lru_cache(maxsize=1)
def identity(size: int) -> Array:
    """Read-only, and kept: `numpy.eye` takes as long as solving a small chain."""
    return frozen(np.eye(size))


def links(matrix: Array) -> tuple[Array, Array]:
    """`numpy.nonzero`, in a fifth of its time on a large and sparse matrix."""
    return np.divmod((matrix != 0).ravel().nonzero()[0], matrix.shape[1])


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """SciPy's `block_diag` takes a tenth of a small solve."""
    matrix = np.zeros((sum(len(b) for b in blocks), sum(b.shape[1] for b in blocks)))
    row = column = 0
    for block in blocks:
        height, width = block.shape
        matrix[row : row + height, column : column + width] = block
        row, column = row + height, column + width
    return matrix


def _closed_class(rates: Array, name: str) -> Array:
    """A mask of the one class that is never left."""
    from scipy.sparse import csgraph, csr_matrix

    linked = rates > 0
    _, labels = csgraph.connected_components(csr_matrix(linked), connection="strong")
    leaky = labels[(linked & (labels[:, None] != labels)).any(axis=1)]
    closed = np.setdiff1d(labels, leaky)
    if len(closed) > 1:
        classes = " and ".join(shown(np.flatnonzero(labels == label)) for label in closed[:3])
        raise ModelError(
            f"{name} has {len(closed)} closed classes of states, such as {classes}, so its long "
            "run depends on the start; link them, or model each on its own"
        )
    return labels == closed[0]


def stationary(rates: Array, name: str = "transitions") -> Array:
    """The stationary law of a transition matrix or a generator, with 0 for transient states."""
    law = active().stationary_law(rates)
    if law.item(law.argmin()) > 0:
        return law
    closed = _closed_class(rates, name)
    law = np.zeros(len(rates))
    law[closed] = active().stationary_law(rates[np.ix_(closed, closed)])
    if not law.sum() > 0:
        raise ModelError(f"{name} has rates too far apart for double precision")
    return law


def reversed_chain(rates: Array, law: Array) -> Array:
    """p̃_ji = π_i p_ij / π_j, for a transition matrix or a generator with positive `law`."""
    return rates.T * law / law[:, None]


def shortest_paths(first: Array, left: Array, entered: Array, lengths: Array) -> Array:
    """The least distance to each state over the links left → entered, given some `first`."""
    while True:
        nearer = first.copy()
        np.minimum.at(nearer, entered, first[left] + lengths)
        if np.array_equal(nearer, first):
            return first
        first = nearer


class Absorbing:
    """A chain that moves by `links` and ends with the chances `leaks`, and surely does so.

    It is eliminated without a subtraction (Grassmann, Taksar and Heyman 1985), so the totals keep
    their digits however small the leaks are.
    """

    def __init__(self, links: Array, leaks: Array):
        self._links, leaks, self._pivots = links.copy(), leaks.copy(), np.empty(len(leaks))
        for k in range(len(leaks) - 1, -1, -1):
            self._pivots[k] = leaks[k] + self._links[k, :k].sum()
            self._links[:k, k] /= self._pivots[k]
            self._links[:k, :k] += np.outer(self._links[:k, k], self._links[k, :k])
            leaks[:k] += self._links[:k, k] * leaks[k]

    def totals(self, rewards: Array) -> Array:
        """From each state, the mean sum of the rewards until the end. Some may be infinite."""
        links, totals = self._links, rewards.astype(float)
        for k in range(len(totals) - 1, 0, -1):
            used = np.flatnonzero(links[:k, k])
            totals[used] += links[used, k] * totals[k]
        for k in range(len(totals)):
            used = np.flatnonzero(links[k, :k])
            totals[k] = (totals[k] + links[k, used] @ totals[used]) / self._pivots[k]
        return totals
