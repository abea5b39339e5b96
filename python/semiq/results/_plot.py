"""Draw a result with Matplotlib."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from semiq._basics.errors import import_extra
from semiq._basics.types import Array

DEEPEST_TAIL = 1e-5


class Drawable(Protocol):
    def cdf(self, x: Array) -> Array: ...

    def sf(self, x: Array) -> Array: ...


def draw(
    result: Drawable,
    invert: Callable[[Array], Array],
    quantity: str,
    ax: Any,
    tail: bool,
    style: dict[str, Any],
) -> Any:
    """Draw on `ax`, or on pyplot's current axes. `invert` gives rough quantiles."""
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").gca()
    low, high = invert(np.array([1e-4, 1 - (DEEPEST_TAIL if tail else 5e-4)]))
    if hasattr(result, "pmf"):
        x = np.unique(np.linspace(max(low - 1, 0), high + 1, 2000).round())
        y, name = (result.sf(x), "P(more than this)") if tail else (result.pmf(x), "probability")
        style.setdefault("drawstyle", "steps-post" if tail else "steps-mid")
    else:
        x = np.linspace(low if low > high / 2 else 0, high or 1, 500)
        y, name = (
            (result.sf(x), "P(more than this)") if tail else (result.cdf(x), "P(at most this)")
        )
    ax.plot(x, y, **style)
    ax.set(xlabel=quantity, ylabel=name)
    if tail:
        ax.set_yscale("log")
        ax.set_ylim(DEEPEST_TAIL, 1.5)
    return ax
