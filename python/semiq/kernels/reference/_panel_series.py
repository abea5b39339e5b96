"""One round of an adaptive fit; panel_series.hpp has the shapes."""

import numpy as np

from semiq._basics.types import Array


def panel_series(
    lows: Array,
    highs: Array,
    values: Array,
    analysis: Array,
    at_ends: Array,
    relative: float,
    height: float,
    area: float,
) -> tuple[Array, Array]:
    """The series through the values, and the panels on which one of them has not converged."""
    order, widths = len(analysis), highs - lows
    series = values[..., :order] @ analysis
    sizes = _magnitude(series)
    allowed = np.maximum(relative * sizes.max(axis=-1), height)
    if order > 1:
        blur = 2 * np.spacing(np.abs(lows) + np.abs(highs)) / widths
        allowed = np.maximum(allowed, blur * sizes[..., 1])
    misfit = sizes[..., -2:].sum(axis=-1) * (order > 2)
    if values.shape[-1] > order:
        gaps = _magnitude(values[..., order:] - series @ at_ends)
        misfit = np.maximum(misfit, gaps.max(axis=-1) / 100)
    is_rough = ((misfit > allowed) & (misfit * widths > area)).any(axis=0)
    narrowest = np.maximum(1e-11 * np.maximum(np.abs(lows), np.abs(highs)), 1e-290)
    return series, is_rough & (widths > narrowest)


def _magnitude(values: Array) -> Array:
    return np.abs(values.real) + np.abs(values.imag) if np.iscomplexobj(values) else np.abs(values)
