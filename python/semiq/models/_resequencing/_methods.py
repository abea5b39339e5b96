"""Choose a method, and let one that misses the tolerance give way to the next."""

from __future__ import annotations

from collections.abc import Iterator

from semiq._basics.checks import choice
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq.models._resequencing._backlog import Backlog, NoBacklog
from semiq.models._resequencing._collocation import Collocation
from semiq.models._resequencing._lattice import LatticeRecursion, cells_of
from semiq.models._resequencing._product import ProductIntegral
from semiq.models._resequencing._rounding import Rounding
from semiq.models._resequencing._series import LongSeries, Series
from semiq.models._resequencing._traffic import Traffic

Method = type[Backlog]

_METHODS: dict[str, Method] = {
    kind.method: kind for kind in (Series, ProductIntegral, LatticeRecursion, Collocation, Rounding)
}
_FEW_POINTS = 300_000  # of a lattice
_FEW_PHASES = 24
_FEW_KINKS = 100


def _in_order(traffic: Traffic) -> Iterator[Method]:
    """The methods that apply, the most promising first."""
    if Series.obstacle(traffic) is None:
        yield Series
    later: list[Method] = []
    if traffic.phases:
        # A stiff step costs the cube of the phases, and a panel of collocation does not.
        few_phases = len(traffic.phases.timed) <= max(_FEW_PHASES, 2 * traffic.size)
        if few_phases or len(traffic.kinks) > _FEW_KINKS:
            yield ProductIntegral
        else:
            later.append(ProductIntegral)
    elif (cells := cells_of(traffic)) and LatticeRecursion.obstacle(traffic) is None:
        if traffic.discrete_service or cells.points <= _FEW_POINTS:
            yield LatticeRecursion
        else:
            later.append(LatticeRecursion)
    if len(traffic.kinks) <= 4 * _FEW_KINKS:
        later.insert(0, Collocation)
    yield from later
    yield Rounding
    if Collocation not in later:
        yield Collocation


class Solver:
    """Solves for times from `start` on, when first asked. A `method` is checked at once."""

    def __init__(self, traffic: Traffic, tol: float, method: str | None, start: float):
        self.traffic, self.tol, self._start = traffic, tol, start
        self._name = name = (
            "auto" if method is None else choice(method, "method", ["auto", *_METHODS])
        )
        self._forced = _METHODS.get(name)
        if self._forced and traffic.scale > 0 and (reason := self._forced.obstacle(traffic)):
            raise ModelError(f"method {name!r} does not apply: {reason}; leave it out")

    def with_tol(self, tol: float) -> Solver:
        return Solver(self.traffic, tol, self._name, self._start)

    @cached_property
    def backlog(self) -> Backlog:
        traffic, tol = self.traffic, self.tol
        if traffic.scale == 0 or (traffic.longest <= self._start and not self._forced):
            return NoBacklog(traffic, tol, self._start)
        if self._forced not in (None, Series):
            return self._forced(traffic, tol, self._start)
        best = None
        for method in _in_order(traffic):
            # No lattice of a million steps gets below the first figure, nor do panels below the
            # second where they cannot follow the atoms.
            enough = {Rounding: 1e-7, Collocation: 1e-4 if isinstance(best, Rounding) else 1e-11}
            if best is not None and best.error <= enough.get(method, 1e-11):
                continue
            tried = (LongSeries if method is self._forced else method)(traffic, tol, self._start)
            if best is None or tried.error < best.error:
                best = tried
            if best.error <= tol:
                break
        assert best is not None
        return best
