"""The mean of any function of a result, with its error."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from semiq._basics.checks import shown
from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._numerics.estimate import EPSILON, Estimate, Stop

_LAST_STRETCH = 100  # the tail falls by this factor over the stretch that shows how a sum goes on
# Beyond the last node a function is looked at in these multiples, and at so many points nearby.
_BEYOND, _NEAR = 2.0 ** np.arange(128), 65


class Rule(NamedTuple):
    """A law as masses at rising nodes."""

    nodes: Array
    masses: Array
    errors: Array  # of the probability beyond each node
    stop: Stop
    misfit: float = 0.0  # what the nodes miss of the function that they were chosen for


def vectorised(function: Any) -> Callable[[Array], Array]:
    """The user's function for arrays, even if it was written for one number at a time."""
    if not callable(function):
        raise ModelError(f"func must be a function, such as numpy.square, but is {shown(function)}")

    def on_array(x: Array) -> Array:
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(function(x.copy()))
            except (TypeError, ValueError):
                values = np.empty(())
            if values.shape != x.shape:
                values = np.array([function(point) for point in x.tolist()])
        if values.shape != x.shape or values.dtype.kind not in "fiubc":
            raise ModelError("func must return one number for each value")
        return values if values.dtype.kind == "c" else values.astype(float)

    return on_array


def _remainder(rule: Rule, sizes: Array) -> float:
    """What lies beyond the last tail that is resolved, if size · tail falls on as before."""
    tails = np.cumsum(rule.masses[::-1])[::-1]
    resolved = np.flatnonzero(tails > 2 * rule.errors)
    if not len(resolved):
        return 0.0
    last = resolved[-1]
    first = np.flatnonzero(tails[: last + 1] >= min(_LAST_STRETCH * tails[last], tails[0]))[-1]
    # The envelope keeps a function that oscillates from looking as if it grew.
    early, late = np.maximum.accumulate(sizes)[[first, last]] * tails[[first, last]]
    if late >= early:
        return math.inf if late > 0 else 0.0
    # In the logarithm of the tail, the terms fall geometrically.
    return 2 * late * math.log(tails[first] / tails[last]) / math.log(early / late) if late else 0.0


def unseen(rule: Rule, function: Callable[[Array], Array], ends: Array) -> float:
    """For a function that is 0 at every node, and outside `ends`: infinite if it is not 0 beyond
    the nodes, since nothing then shows how large its mean is."""
    start = max(rule.nodes[-1], ends[0]) or 1.0
    with np.errstate(over="ignore"):
        probes = np.append(start * _BEYOND, np.linspace(start, min(ends[1], 2 * start), _NEAR))
    return math.inf if np.nan_to_num(function(probes[np.isfinite(probes)])).any() else 0.0


def expectation(rule: Rule, values: Array, is_whole: bool) -> tuple[Estimate, float]:
    """The mean of a function with these values at the nodes, and that of its modulus.

    By parts, an error in the tails counts with the function's variation. Unless the nodes hold the
    `whole` law, what lies beyond them counts too.
    """
    if np.isnan(values).any():
        raise ModelError(f"func gives NaN at {rule.nodes[np.isnan(values)][0]:g}")
    if (infinite := np.isinf(values)).any():
        is_sure = (rule.masses > 2 * rule.errors)[infinite].any()
        return Estimate(values[infinite].sum(), 0.0 if is_sure else math.inf, Stop.OVERFLOW), 0.0
    size = float(np.abs(rule.masses) @ np.abs(values))
    mean = Estimate(rule.masses @ values, np.abs(np.diff(values)) @ rule.errors[:-1], rule.stop)
    mean = mean.widened(16 * EPSILON * size, Stop.ROUNDING).widened(rule.misfit, Stop.UNEVEN)
    if is_whole:
        return mean, size
    # A tail that ends in its own error is cut short by the tolerance, and not by the range.
    stop = rule.stop if rule.masses[-1] <= 2 * rule.errors[-1] else Stop.TAIL
    return mean.widened(_remainder(rule, np.abs(values)), stop), size
