"""A chain product on vectors whose factors are exponentials; marked_chain.hpp states it."""

import numpy as np
from scipy import sparse

from semiq._basics.types import Array
from semiq._basics.vectorised import chunks


def marked_chain(
    places: Array,
    chances: Array,
    state: Array,
    lag: Array,
    level: Array,
    far_level: float,
    unit: float,
    stages: list[tuple[Array, Array]],
    weights: Array,
    whole: Array,
    under_way: Array,
    theta: Array,
) -> Array:
    """Of shape (points, states). A stage is its tails and its mixing."""
    states, window = under_way.shape
    back = sparse.csr_matrix((chances, (places[:, 0], places[:, 1])), (states, len(state)))

    def walked(theta: Array) -> Array:
        """The ring has the shape (window, states, points, shifts)."""

        def marked(amounts: Array, y: Array) -> Array:
            return y + np.expm1(-theta @ amounts) * (unit + y)

        end = sum(tails.shape[1] - window for tails, _ in stages)
        far = marked(far_level * stages[0][0][:, -window].T, np.array(1 - unit))
        ring = np.tile(far, (window, states, 1, 1))
        for by_shift, mixing in stages:
            tails, ring = by_shift.transpose(1, 2, 0), ring @ mixing.T if mixing.size else ring
            end -= len(tails) - window
            for n in range(len(tails) - window - 1, -1, -1):
                amounts = level.T[state, :, None] * (tails[n] - tails[n + lag])
                passed = marked(amounts, ring[(end + n + lag) % window, state])
                ring[(end + n) % window] = (back @ passed.reshape(len(state), -1)).reshape(
                    ring.shape[1:]
                )
        since = level.T[..., None] * (whole[:, None] - tails[:window, None])
        return np.einsum("jn,njp->pj", under_way, marked(since, ring) @ weights)

    cells = max(under_way.size, len(state)) * max(len(tails) for tails, _ in stages)
    return np.vstack([walked(part.astype(complex)) for part in chunks(theta, cells)])
