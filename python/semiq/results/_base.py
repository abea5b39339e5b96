"""What every result offers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import limits
from semiq._basics.checks import choice, numbers, shown
from semiq._basics.errors import ModelError, warn
from semiq._basics.lazy import Lazy, cached_property
from semiq._basics.states import state_index
from semiq._basics.types import Array, Values
from semiq._basics.vectorised import draws, elementwise, on_levels, on_orders, random_generator
from semiq._numerics.estimate import Estimate, Stop, excess, is_within, reported
from semiq.results._expectation import vectorised
from semiq.results._plot import draw
from semiq.results._quantities import Judged, Quantities
from semiq.results._solution import Solution

# A number that magnifies the solver's error is solved for again, with tol this much smaller.
_TIGHTER = (1e-2, 1e-4)
_FINEST_TOL = 1e-13  # below this every solver is at rounding

SolutionType = TypeVar("SolutionType", bound=Solution)
Self = TypeVar("Self", bound="Distribution[Any]")


class Distribution(Lazy, Generic[SolutionType]):
    """A computed distribution. It is read-only and lazy, and works as SciPy's frozen ones do."""

    _solution: SolutionType
    _state: int | None
    _gives_errors = False  # in the twin that `error_of` asks
    _NUMBERS: ClassVar[tuple[str, ...]] = (
        *("cdf", "sf", "logcdf", "logsf", "state_probabilities"),
        *("ppf", "isf", "median", "interval", "support", "tvar"),
        *("mean", "var", "std", "moment", "stats", "expect", "lst"),
    )

    def __init__(self, solution: SolutionType, state: int | None = None):
        self.__dict__.update(_solution=solution, _state=state)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a result is read-only")

    def __repr__(self) -> str:
        given = "" if self._state is None else f" given state {self.states[self._state]!r}"
        return f"<{type(self).__name__} of the {self._solution.quantity}{given}>"

    @cached_property
    def _quantities(self) -> Quantities:
        return Quantities(self._solution, self._state, self._solution.tol)

    def _estimate(self, ask: Callable[[Quantities], Judged]) -> Judged:
        """Each entry from the first solution that is within what `tol` allows it."""
        estimate, allowed = ask(self._quantities)
        for factor in _TIGHTER:
            if estimate.stop is not Stop.CONVERGED or is_within(estimate, allowed):
                break
            misses, tol = excess(estimate, allowed), self._solution.tol * factor
            hopeful = (misses > 0) & (misses * factor < 1)
            if tol >= _FINEST_TOL and hopeful.any() and (finer := self._quantities.finer(tol)):
                second, limit = ask(finer)
                better = hopeful & (excess(second, limit) < misses)
                estimate = estimate.replaced(better, second)
                allowed = np.where(better, limit, allowed)
                if not is_within(second, limit):
                    estimate = estimate._replace(stop=second.stop)
        return estimate, allowed

    def _answer(self, what: str, ask: Callable[[Quantities], Judged]) -> Any:
        """Every number that a result gives leaves through here."""
        estimate, allowed = self._estimate(ask)
        if self._gives_errors:
            return np.array(estimate.errors, float)
        return np.asarray(reported(f"{what} of the {self._solution.quantity}", estimate, allowed))

    def error_of(self, name: str, *arguments: Any, **options: Any) -> Any:
        """The errors of what the method `name` returns for these arguments, in the same shape.

        They are absolute and on the safe side; for a simulation they are standard errors.
        """
        twin = type(self)(self._solution, self._state)
        twin.__dict__.update(_quantities=self._quantities, _gives_errors=True)
        return twin._ask(name, *arguments, **options)

    def _ask(self, name: str, *arguments: Any, **options: Any) -> Any:
        member = getattr(self, choice(name, "name", self._NUMBERS))
        return member(*arguments, **options) if callable(member) else member

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states that `given` takes."""
        return self._solution.states

    @property
    def state_probabilities(self) -> Array:
        """The probability of each state at the moment that this result describes."""
        return np.array(self._answer("a state's probability", Quantities.state_probabilities))

    @property
    def method(self) -> str:
        """How the probabilities were computed."""
        return self._solution.method

    @property
    def error(self) -> float:
        """An estimate, on the safe side, of the largest error in a probability.

        For a simulation it is the largest standard error of the cdf.
        """
        return float(self._estimate(Quantities.accuracy)[0].error)

    @property
    def mean_error(self) -> float:
        """The error of the mean; for a simulation, its standard error."""
        return float(self.error_of("mean"))

    def given(self: Self, state: int | str) -> Self:
        """The distribution given the current state, by index or by name."""
        index = state_index(state, self.states)
        if not self._solution.weights[index] > 0 or self._state not in (None, index):
            raise ModelError(
                f"state {self.states[index]!r} has probability 0 here, so nothing can be given it"
            )
        return type(self)(self._solution, index)

    def mean(self) -> float:
        """The mean."""
        mean = self._answer("the mean", lambda of: of.moments(np.array([1])))
        return float(self._explained("the mean", mean)[0])

    def _explained(self, what: str, values: Array) -> Array:
        if math.inf in values and not self._gives_errors and (why := self._solution.why_infinite):
            warn(f"{what} of the {self._solution.quantity} is infinite, as {why}", RuntimeWarning)
        return values

    def var(self) -> float:
        """The variance."""
        return float(self._answer("the variance", Quantities.variance))

    def std(self) -> float:
        """The standard deviation."""
        return float(self._answer("the standard deviation", Quantities.deviation))

    def moment(self, n: ArrayLike) -> Values:
        """E Xⁿ for whole n."""
        return on_orders(self._asking("a moment", Quantities.moments), n, limits.MOMENT_ORDER)

    def _asking(
        self, what: str, ask: Callable[[Quantities, Array], Judged]
    ) -> Callable[[Array], Array]:
        return lambda flat: self._answer(what, lambda of: ask(of, flat))

    def stats(self, moments: str = "mv") -> Any:
        """Of the mean "m", variance "v", skewness "s" and excess kurtosis "k", those named.

        They come in that order, and a single one comes alone.
        """
        if not isinstance(moments, str) or not moments or set(moments) - set("mvsk"):
            raise ModelError(f"moments must be letters of 'mvsk', but is {shown(moments)}")
        askers: dict[str, Callable[[], Any]] = {
            "m": self.mean,
            "v": self.var,
            "s": lambda: self._answer("the skewness", lambda of: of.shape(3)),
            "k": lambda: self._answer("the kurtosis", lambda of: of.shape(4)),
        }
        found = tuple(float(ask()) for letter, ask in askers.items() if letter in moments)
        return found[0] if len(found) == 1 else found

    def expect(
        self,
        func: Callable[[Any], Any] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
    ) -> Any:
        """E[func(X); lb ≤ X ≤ ub] or, if `conditional`, the mean given that event.

        By default `func` is the identity. Atoms count, at either bound too.
        """
        ends = numbers([-math.inf if lb is None else lb, math.inf if ub is None else ub], "lb, ub")
        if ends.shape != (2,) or not ends[0] <= ends[1]:
            raise ModelError(f"lb and ub must be numbers in order, but are {shown((lb, ub))}")
        if func is None and ends[0] <= 0 and ends[1] == math.inf:
            return self.mean()
        function = vectorised(np.positive if func is None else func)
        mean = self._answer("the expectation", lambda of: of.expect(function, ends, conditional))
        return mean[()]

    def lst(self, s: ArrayLike) -> Values:
        """E exp(-sX), for real or complex s."""
        return self._transform("lst", s, "s")

    def _transform(self, method: str, points: ArrayLike, name: str) -> Values:
        def answer(flat: Array) -> Array:
            if not np.isfinite(flat).all():
                raise ModelError(f"{name} must be finite")
            return self._answer("the transform", lambda of: of.transform(method, flat))

        return elementwise(answer, points, name, allow_complex=True)

    def cdf(self, x: ArrayLike) -> Values:
        """P(X ≤ x)."""
        return elementwise(self._asking("a probability", Quantities.cdf), x, "x")

    def sf(self, x: ArrayLike) -> Values:
        """P(X > x), without the cancellation of 1 - cdf."""
        return elementwise(self._asking("a probability", Quantities.sf), x, "x")

    def logcdf(self, x: ArrayLike) -> Values:
        """log P(X ≤ x)."""
        return elementwise(self._asking("a log probability", Quantities.logcdf), x, "x")

    def logsf(self, x: ArrayLike) -> Values:
        """log P(X > x)."""
        return elementwise(self._asking("a log probability", Quantities.logsf), x, "x")

    def ppf(self, q: ArrayLike) -> Values:
        """The least x ≥ 0 with P(X ≤ x) ≥ q."""
        return on_levels(self._asking("a quantile", lambda of, q: of.quantiles(q, 1 - q)), q)

    def isf(self, q: ArrayLike) -> Values:
        """The least x ≥ 0 with P(X > x) ≤ q."""
        return on_levels(self._asking("a quantile", lambda of, q: of.quantiles(1 - q, q)), q)

    def median(self) -> float:
        """The 50% quantile."""
        return float(self.ppf(0.5))

    def interval(self, confidence: ArrayLike) -> tuple[Values, Values]:
        """The ends of the interval that leaves (1 - confidence) / 2 on either side."""
        levels = on_levels(np.asarray, confidence)
        low, high = self.ppf((1 - levels) / 2), self.isf((1 - levels) / 2)
        if np.any(levels == 1):  # ppf(0) is 0, wherever the law begins
            low = np.where(levels == 1, self.support()[0], low)[()]
        return low, high

    def support(self) -> tuple[float, float]:
        """The least and the greatest value that can be taken, or be come near."""
        low, high = self._answer("the support", Quantities.support).tolist()
        return low, high

    def tvar(self, q: ArrayLike) -> Values:
        """The tail value at risk: the mean of the quantiles above q."""
        what = "the tail value at risk"
        return on_levels(lambda q: self._explained(what, self._asking(what, Quantities.tvar)(q)), q)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Values:
        """Random values; `random_state` is a seed or a NumPy generator."""
        rng = random_generator(random_state)
        return draws(lambda count: self._invert(rng.random(count)), size)

    def _invert(self, uniforms: Array) -> Array:
        """Quantiles good enough for random values."""
        self._answer("a probability", Quantities.accuracy)
        return self._quantities.reader.invert(uniforms)

    def plot(self, ax: Any = None, *, tail: bool = False, **style: Any) -> Any:
        """Draw the pmf or cdf or, with `tail`, the sf on a log scale. Returns the Matplotlib axes.

        Other arguments, such as `label` and `color`, go to Matplotlib.
        """
        return draw(self, self._invert, self._solution.quantity, ax, tail, style)


def solution_of(result: Distribution[SolutionType]) -> SolutionType:
    """For a model that builds another result on the same work."""
    return result._solution


def estimate_of(result: Distribution[Any], ask: Callable[[Quantities], Judged]) -> Estimate:
    """A result's number with its error and no warning, for a model that builds on it."""
    return result._estimate(ask)[0]
