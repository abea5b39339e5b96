"""The factor that a sojourn without service puts on the transform."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from semiq._types import Array
from semiq.laws import Law


def _stop_series(law: Law, s: Array, order: int, age: bool) -> Array:
    """E exp(-sT) - 1 as its Taylor polynomial, which exists even where the transform does not."""
    m = np.arange(order + 1)
    logs = (
        law._log_moments(m + age)
        - special.gammaln(m + 1 + age)
        - (math.log(law.mean()) if age else 0)
    )
    terms = np.exp(np.where(np.isfinite(logs), logs - m * math.log(law.mean()), -np.inf))
    return np.polynomial.polynomial.polyval(-s * law.mean(), terms * (m > 0))


def stop_mark(law: Law, s: Array, order: int | None, age: bool = False) -> Array:
    """E exp(-sT) - 1 for the length, or the age, of a sojourn without service."""
    if law.mean() == 0 or not s.any():
        return np.zeros_like(s)
    if order is not None:
        return _stop_series(law, s, order, age)
    tail = law._tail_transform(s.ravel()).reshape(s.shape)
    return tail / law.mean() - 1 if age else -s * tail
