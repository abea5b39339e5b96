"""Long-run correlations between service and interarrival times (Dimitriou 2024, section 2)."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics.checks import whole_number
from semiq._basics.errors import ModelError
from semiq._basics.types import Array, Values
from semiq._basics.vectorised import elementwise
from semiq.models._workload._problem import chain_law

METHODS = {"S": "service", "A": "interarrival"}


def correlation(
    moments: dict[str, Array], chain: Array, law: Array, pair: str, lag: ArrayLike
) -> Values:
    """Of `pair`: "SS", "AA" or "SA". `moments` holds E[·; next state | state] by transition.

    A customer's S belongs to the transition that leaves it, and its A to the one that brings it.
    """
    total = {
        key: float(law[law > 0] @ value[law > 0].sum(axis=1)) for key, value in moments.items()
    }
    variances = [total[2 * key] - total[key] ** 2 for key in pair]
    for key, variance in zip(pair, variances, strict=True):
        if not 1e-14 * total[2 * key] < variance < math.inf:
            size = "0" if variance < math.inf else "infinite"
            raise ModelError(
                f"the variance of {METHODS[key]} times is {size}, so they have no correlation"
            )
    centred = {key: moments[key] - total[key] * chain for key in pair}

    def covariance(lag: float) -> float:
        apart = whole_number(lag, "lag", low=-(10**15), high=1e15) - (pair == "SA")
        if apart == 0:
            return total[pair] - total[pair[0]] * total[pair[1]]
        early, late = pair[apart < 0], pair[apart > 0]
        return chain_law(chain, law @ centred[early], abs(apart) - 1) @ centred[late].sum(axis=1)

    scale = math.sqrt(variances[0]) * math.sqrt(variances[1])
    return elementwise(
        lambda lags: np.array([covariance(k) for k in lags.tolist()]) / scale, lag, "lag"
    )
