"""Moments of Λ under random affine maps, as logarithms; factorial_moments.hpp has the details."""

from __future__ import annotations

import numpy as np
from scipy import special

from semiq._basics.types import Array

# Finite stand-ins keep NaN out of the arithmetic; zero wins over infinity.
_LOG_ZERO, _LOG_INFINITY = -1e200, 1e100
_STRETCH = 256


def _log_sum(terms: Array) -> Array:
    top = terms.max(axis=-1, keepdims=True)
    return np.maximum(top[..., 0] + np.log(np.exp(terms - top).sum(axis=-1)), _LOG_ZERO)


def _table(rule: Array, low: int, high: int) -> list[Array]:
    """Entry n - low holds log E[U^k (1-U)^(n-k)] for k ≤ n."""
    k = np.arange(high + 1.0)[:, None]
    rows = [_log_sum(rule[0] + k * rule[1] + (high - k) * rule[2])]
    for _ in range(high - low):
        rows.append(np.logaddexp(rows[-1][:-1], rows[-1][1:]))
    return rows[::-1]


def _solve_logarithms(table: Array) -> Array:
    """`solve_m_matrix` on the logarithms of [rates, loss, right]."""
    for k in range(len(table)):
        table[k, k + 1 :] -= _log_sum(table[k, k + 1 : -1])
        table[k, k] = _LOG_ZERO
        table[:, k + 1 :] = np.logaddexp(table[:, k + 1 :], table[:, k, None] + table[k, k + 1 :])
    return np.minimum(table[:, -1], _LOG_INFINITY)


def factorial_moments(
    sojourns: list[tuple[int, float, Array]], log_mix: Array, states: int, order: int
) -> Array:
    """log(E Λⁿ / n!) for n ≤ order, with a column for each row of `log_mix`.

    A sojourn is (state, log ρ, logs). `logs` is a rule for U, with rows for its weights, U and
    1 - U, or else log E V^m for the growth V over a sojourn without service.
    """
    source = np.array([state for state, _, _ in sojourns])
    logs = [np.clip(part, _LOG_ZERO, _LOG_INFINITY) for _, _, part in sojourns]
    m = np.arange(order + 1)
    powers = np.array(
        [
            p if p.ndim == 1 else m * max(s[1], _LOG_ZERO)
            for p, s in zip(logs, sojourns, strict=True)
        ]
    ) - special.gammaln(m + 1)
    log_mix = np.maximum(log_mix, _LOG_ZERO)
    moments, lost = np.zeros((len(log_mix), order + 1)), np.full(len(sojourns), _LOG_ZERO)
    served = np.array([part.ndim == 2 for part in logs])

    for low in range(1, order + 1, _STRETCH):
        high = min(order, low + _STRETCH - 1)
        tables = [_table(part, low, high) for part in logs if part.ndim == 2]
        for n in range(low, high + 1):
            row = np.zeros((len(sojourns), n + 1))
            row[served] = [table[n - low] for table in tables]
            known, kept = _log_sum(moments[source, :n] + powers[:, n:0:-1] + row[:, :n]), row[:, n]
            lost[served] = np.logaddexp(lost, row[:, n - 1])[served]  # 1 - E Uⁿ = Σ_{k<n} b(k, 1)
            rates = np.full((states, states), _LOG_ZERO)
            np.logaddexp.at(rates.T, source, (log_mix[:states] + kept).T)
            sums = [_log_sum(log_mix[:states] + part) for part in (lost, known)]
            moments[:states, n] = _solve_logarithms(np.column_stack([rates, *sums]))
            left = np.logaddexp(known, kept + moments[source, n])
            moments[states:, n] = _log_sum(log_mix[states:] + left)
    moments[moments < _LOG_ZERO / 1e50] = -np.inf
    moments[moments > _LOG_INFINITY / 1e50] = np.inf
    return moments.T
