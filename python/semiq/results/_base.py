"""What every result offers, and what a solver must supply for it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from semiq import _limits
from semiq._errors import ModelError
from semiq._lazy import cached_property
from semiq._states import state_index
from semiq._types import Array, Values
from semiq._vectorised import draws, elementwise, on_levels, on_orders, random_generator


class Solution(ABC):
    """A solver's answer: the law of a quantity given each state, computed on demand.

    `weights` holds the probability of each of `states`. Arrays have one column for each state of
    positive weight, in order. A solver warns itself where a moment or a transform misses its
    tolerance; the distribution warns about probabilities.
    """

    states: tuple[str, ...]
    weights: Array
    tol: float
    method: str
    quantity = "value"  # the label of a plot's axis
    shortfall = ""  # why `tol` may be out of reach, and what to do, for the warning

    @abstractmethod
    def moments(self, orders: Array) -> Array:
        """E[Xⁿ | state] for whole n ≥ 1, of shape (orders, columns)."""

    def mean_and_variance(self) -> tuple[Array, Array]:
        """Given each state. Override this where the difference below would cancel."""
        first, second = self.moments(np.array([1, 2]))
        with np.errstate(invalid="ignore"):
            return first, np.where(np.isinf(second), np.inf, np.maximum(second - first**2, 0))

    @abstractmethod
    def lst(self, s: Array) -> Array:
        """E[exp(-sX) | state], of shape (len(s), columns)."""

    def standard_errors(self, mix: Array) -> tuple[float, float] | None:
        """For a simulation, those of a probability and of the mean of this mixture of columns."""
        return None


SolutionType = TypeVar("SolutionType", bound=Solution)
Self = TypeVar("Self", bound="Distribution[Any]")


class Distribution(ABC, Generic[SolutionType]):
    """A computed distribution. It is read-only and lazy, and works as SciPy's frozen ones do."""

    _solution: SolutionType
    _state: int | None

    def __init__(self, solution: SolutionType, state: int | None = None):
        self.__dict__.update(_solution=solution, _state=state)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a result is read-only")

    def __repr__(self) -> str:
        given = "" if self._state is None else f" given state {self.states[self._state]!r}"
        return f"<{type(self).__name__} of the {self._solution.quantity}{given}>"

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states that `given` takes."""
        return self._solution.states

    @property
    def state_probabilities(self) -> Array:
        """The probability of each state at the moment that this result describes."""
        if self._state is None:
            return np.array(self._solution.weights)
        return (np.arange(len(self.states)) == self._state).astype(float)

    @property
    def method(self) -> str:
        """How the probabilities were computed."""
        return self._solution.method

    @property
    def error(self) -> float:
        """An estimate, on the safe side, of the largest error in a probability.

        For a simulation it is the largest standard error of the cdf.
        """
        errors = self._solution.standard_errors(self._mix)
        return self._error if errors is None else errors[0]

    @property
    def mean_error(self) -> float:
        """The standard error of a simulated mean, or the bound that holds for a computed one."""
        errors = self._solution.standard_errors(self._mix)
        return 10 * self._solution.tol * self.mean() if errors is None else errors[1]

    def given(self: Self, state: int | str) -> Self:
        """The distribution given the current state, by index or by name."""
        index = state_index(state, self.states)
        if not self.state_probabilities[index] > 0:
            raise ModelError(
                f"state {self.states[index]!r} has probability 0 here, so nothing can be given it"
            )
        return type(self)(self._solution, index)

    @cached_property
    def _mix(self) -> Array:
        """The weight of each of the solution's columns."""
        return self.state_probabilities[self._solution.weights > 0]

    def _blend(self, columns: Array) -> Array:
        """Mix the last axis. Columns of no weight are left out, as they may be infinite."""
        if self._state is None:
            return columns @ self._mix
        return np.array(columns[..., self._mix.argmax()])

    def mean(self) -> float:
        """The mean."""
        return float(self.moment(1))

    def var(self) -> float:
        """The variance."""
        means, variances = self._solution.mean_and_variance()
        if math.isinf(self._blend(variances)):
            return math.inf
        return float(self._blend(variances + (means - self._blend(means)) ** 2))

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    def moment(self, n: ArrayLike) -> Values:
        """E Xⁿ for whole n."""

        def raw(orders: Array) -> Array:
            values = np.ones(len(orders))
            if orders.any():
                values[orders > 0] = self._blend(self._solution.moments(orders[orders > 0]))
            return values

        return on_orders(raw, n, _limits.MOMENT_ORDER)

    def lst(self, s: ArrayLike) -> Values:
        """E exp(-sX), for real or complex s."""
        return self._transform(self._solution.lst, s, "s")

    def _transform(self, by_state: Any, points: ArrayLike, name: str) -> Values:
        def blended(flat: Array) -> Array:
            if not np.isfinite(flat).all():
                raise ModelError(f"{name} must be finite")
            values = self._blend(by_state(flat))
            return values if np.iscomplexobj(flat) else values.real

        return elementwise(blended, points, name, allow_complex=True)

    def cdf(self, x: ArrayLike) -> Values:
        """P(X ≤ x)."""
        return elementwise(self._cdf, x, "x")

    def sf(self, x: ArrayLike) -> Values:
        """P(X > x), without the cancellation of 1 - cdf."""
        return elementwise(self._sf, x, "x")

    def ppf(self, q: ArrayLike) -> Values:
        """The least x with P(X ≤ x) ≥ q."""
        return on_levels(lambda q: self._quantiles(q, 1 - q), q)

    def isf(self, q: ArrayLike) -> Values:
        """The least x with P(X > x) ≤ q."""
        return on_levels(lambda q: self._quantiles(1 - q, q), q)

    def median(self) -> float:
        """The 50% quantile."""
        return float(self.ppf(0.5))

    def tvar(self, q: ArrayLike) -> Values:
        """The tail value at risk: the mean of the quantiles above q."""

        def tail_mean(q: Array) -> Array:
            values = self._quantiles(q, 1 - q)
            if (inner := q < 1).any():
                values[inner] += self._stop_loss(values[inner]) / (1 - q[inner])
            return values

        return on_levels(tail_mean, q)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Values:
        """Random values; `random_state` is a seed or a NumPy generator."""
        rng = random_generator(random_state)
        return draws(lambda count: self._invert(rng.random(count)), size)

    def plot(self, ax: Any = None, *, tail: bool = False, **style: Any) -> Any:
        """Draw the pmf or cdf or, with `tail`, the sf on a log scale. Returns the Matplotlib axes.

        Other arguments, such as `label` and `color`, go to Matplotlib.
        """
        from semiq.results._plot import draw

        return draw(self, ax, tail, style)

    @property
    @abstractmethod
    def _error(self) -> float: ...

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _sf(self, x: Array) -> Array: ...

    @abstractmethod
    def _quantiles(self, below: Array, above: Array) -> Array:
        """For levels given as both q and 1 - q, of which the smaller is exact."""

    @abstractmethod
    def _invert(self, uniforms: Array) -> Array:
        """Quantiles good enough for random values."""

    @abstractmethod
    def _stop_loss(self, x: Array) -> Array: ...
