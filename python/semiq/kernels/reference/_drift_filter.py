"""Follow a drifting rate through counts; drift_filter.hpp states the model."""

import numpy as np
from scipy.special import gammaln

from semiq._basics.types import Array

_MOST_SHAPE, _MOST_VARIANCE = 1e9, 9


def drift_filter(
    count: Array,
    exposure: Array,
    settings: Array,
    first_level: float,
    memory: float,
    worst: float,
) -> tuple[Array, Array, Array]:
    """By setting: the score, and the parts and their covariance for the bin after the last."""
    dispersion, keep, swing, level, slope, damping = settings.T
    move = np.tile([[1, 1, 0], [0, 0, 0], [0, 0, 0.0]], (len(settings), 1, 1))
    move[:, 1, 1], move[:, 2, 2] = damping, keep
    noise = np.column_stack([level, slope, swing * (1 - keep**2)])[:, None] * np.eye(3)
    x = np.tile([first_level, 0, 0.0], (len(settings), 1))
    p = np.column_stack([np.ones(len(x)), slope / (1 - damping**2), swing])[:, None] * np.eye(3)
    counts, means, variances = count[:, None], *np.empty((2, len(count), len(x)))
    for t, y in enumerate(count.tolist()):
        with_rate = p[..., 0] + p[..., 2]
        variance = np.maximum(with_rate[:, 0] + with_rate[:, 2], 1e-12)
        q = variances[t] = np.minimum(variance, _MOST_VARIANCE)
        m = means[t] = np.maximum(exposure[t] * np.exp(np.minimum(x[:, 0] + x[:, 2], 100)), 1e-9)
        seen, due, gain = (
            1 + q * y / dispersion,
            1 + q * m / dispersion,
            with_rate / variance[:, None],
        )
        x = (move @ (x + gain * np.log(seen / due)[:, None])[..., None])[..., 0]
        p = p - (variance - q / seen)[:, None, None] * gain[..., None] * gain[:, None]
        p = move @ p @ move.swapaxes(1, 2) + noise
    shapes = np.minimum(means / (dispersion - 1 + variances * means), _MOST_SHAPE)
    terms = gammaln(counts + shapes) - gammaln(shapes) - counts * np.log1p(shapes / means)
    terms -= shapes * np.log1p(means / shapes) + gammaln(counts + 1)
    terms = np.maximum(terms, -worst - np.log1p(counts))
    return memory ** np.arange(len(count))[::-1] @ terms, x, p
