"""The count that an arriving customer finds.

Given the state, arrivals are Poisson and see what an arbitrary moment shows. They meet each state
in proportion to its probability times its arrival rate.
"""

from __future__ import annotations

from collections.abc import Sequence

from semiq._basics.errors import ModelError
from semiq._basics.formatting import percent
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate
from semiq.results import CountDistribution
from semiq.results._solution import Mix, Reader
from semiq.results._tables import CountSolution


class FoundOnArrival(CountSolution):
    """The same laws by state, under other weights. A state without arrivals loses its column."""

    quantity = "number found by an arrival"

    def __init__(self, in_time: CountSolution, rate: Array):
        self._in_time, self._rate = in_time, rate
        self.states, self.tol = in_time.states, in_time.tol

    @cached_property
    def chances(self) -> Estimate:
        chances = self._in_time.chances
        if not (total := chances.value @ self._rate) > 0:
            raise ModelError("nobody arrives then, as arrival_rate is 0; use at='time'")
        weights, errors = (part * self._rate / total for part in (chances.value, chances.errors))
        return Estimate(weights, errors + weights * errors.sum(), chances.stop)

    @cached_property
    def _kept(self) -> Array:
        return self.weights[self._in_time.weights > 0] > 0

    def _columns(self, found: Estimate) -> Estimate:
        return Estimate(found.value[..., self._kept], found.errors[..., self._kept], found.stop)

    @property
    def method(self) -> str:  # type: ignore[override]
        return self._in_time.method

    @property
    def hides_states(self) -> bool:
        return self._in_time.hides_states

    def with_tol(self, tol: float) -> FoundOnArrival | None:
        finer = self._in_time.finer(tol)
        return FoundOnArrival(finer, self._rate) if isinstance(finer, CountSolution) else None

    def reader(self, mix: Mix) -> Reader:
        return self._in_time.reader(mix.among(self._kept))

    def support(self) -> Estimate:
        return self._columns(self._in_time.support())

    def mean(self) -> Estimate:
        return self._columns(self._in_time.mean())

    def mean_and_variance(self) -> tuple[Estimate, Estimate]:
        mean, variance = self._in_time.mean_and_variance()
        return self._columns(mean), self._columns(variance)

    def log_factorial_moments(self, orders: Array) -> Estimate:
        return self._columns(self._in_time.log_factorial_moments(orders))

    def log_pmf(self, counts: Array) -> Array | None:
        logs = self._in_time.log_pmf(counts)
        return None if logs is None else logs[:, self._kept]

    def pgf(self, z: Array) -> Estimate:
        return self._columns(self._in_time.pgf(z))


def for_time(in_time: CountDistribution, levels: Sequence[float]) -> dict[str, int]:
    """By level, the least capacity that is enough for that share of time."""
    return dict(zip(map(repr, levels), map(int, in_time.ppf(levels)), strict=True))


def for_customers(found: CountDistribution, levels: Sequence[float]) -> dict[str, int]:
    """The same for a share of customers. Each needs a place beside those that it finds."""
    return {level: count + 1 for level, count in for_time(found, levels).items()}


def both_in_words(
    in_time: CountDistribution, found: CountDistribution, level: float, is_long_run: bool = True
) -> list[str]:
    size, share = in_time.ppf(level), percent(level)
    enough = f"{share} of the time" if is_long_run else f"with probability {share}"
    turned_away = percent(float(f"{found.sf(size - 1):.2g}"))
    return [
        f"A capacity of {size:,.0f} is enough {enough}; {turned_away} of customers find it full.",
        f"To serve {share} of customers it takes {found.ppf(level) + 1:,.0f}.",
    ]
