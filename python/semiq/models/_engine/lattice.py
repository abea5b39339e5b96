"""Markov renewal equations whose sojourns are multiples of one step. They are solved exactly."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import limits
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import numbered
from semiq._numerics.terms import Terms
from semiq.kernels._backend import active
from semiq.laws import Law

SLACK = 1e-13  # times this close, in proportion, differ only by rounding


def common_step(
    laws: Iterable[Law], also: ArrayLike = (), most: float = limits.LATTICE_POINTS
) -> float | None:
    """The longest step that divides every value of the laws, and each of `also`.

    None if a law is not discrete, no value is positive, or the largest is over `most` steps long.
    """
    laws = list(laws)
    if not all(law._is_discrete() for law in laws):
        return None
    lists = [*(law._atoms()[0] for law in laws), np.unique(also)]
    lists = [values[np.searchsorted(values, 0, "right") :] for values in lists]
    if not (lists := [values for values in lists if len(values)]):
        return None
    least, largest = min(values[0] for values in lists), max(values[-1] for values in lists)
    parts = 1  # of the least value
    for values in lists:
        while largest <= most * (least / parts):
            ratios = values / (least / parts)
            off = np.abs(np.rint(ratios) - ratios) > SLACK * ratios
            if not off.any():
                break
            ratio = float(ratios[off.argmax()])
            finest = max(int(most * (least / parts) / largest), 1)
            # The simplest fraction comes first, since rounding errors can be matched too.
            for bound in (*(10**k for k in range(1, len(str(finest)))), finest):
                fraction = Fraction(ratio).limit_denominator(bound)
                if abs(fraction - ratio) <= SLACK * ratio / 2:
                    break
            else:
                return None
            parts *= fraction.denominator
        else:
            return None
    return float(least / parts)


def whole_steps(x: Array, step: float) -> Array:
    """⌊x / step⌋ as floats, where x may fall short of a multiple by rounding."""
    return np.floor(x * ((1 + 4 * SLACK) / step))


class Lattice:
    """The `length` points 0, step, 2 step, ..."""

    def __init__(self, step: float, length: int):
        remedy = "round the times to a coarser unit"
        limits.within_limit("the number of lattice points", length, limits.LATTICE_POINTS, remedy)
        self.step, self.length = step, length

    @cached_property
    def nodes(self) -> Array:
        return np.arange(self.length) * self.step

    @cached_property
    def inner_nodes(self) -> Array:
        """`nodes` moved just to the right, so that an atom on a node lies behind it."""
        return self.nodes * (1 + 4 * SLACK)

    def lags(self, law: Law) -> tuple[Array, Array]:
        """A discrete law's values in steps, `length` at most, and their probabilities."""
        values, probs = law._atoms()
        return np.minimum(values / self.step + 0.5, self.length).astype(np.int64), probs

    def survival(self, law: Law) -> Array:
        """The chance that a sojourn outlasts each node."""
        return law._sf(self.nodes + self.step / 2)

    def solve(
        self,
        laws: Sequence[Law],
        reads: Array,
        terms: Terms,
        size: int,
        before: Array,
        *,
        marks: Array | None = None,
        source: Array | None = None,
    ) -> tuple[Array, Array]:
        """As `Grid.solve` without potentials, for laws on the lattice, in time O(T log² T).

        A channel reads `before` at negative x. Returns y and v at the nodes.
        """
        distinct, law_of = numbered(laws)
        return active().lattice_recursion(
            [self.lags(law) for law in distinct],
            np.column_stack([law_of, reads]),
            *terms.arrays(),
            size,
            np.empty((len(before), 0, self.length)) if marks is None else marks,
            before,
            np.empty(0) if source is None else source,
        )
