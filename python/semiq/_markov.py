"""Finite Markov chains: closed classes, stationary laws and time reversal."""

from __future__ import annotations

import numpy as np

from semiq._checks import shown
from semiq._errors import ModelError
from semiq._types import Array
from semiq.kernels._backend import active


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
