"""The claims model: its arguments and its questions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import checks, limits
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import Estimate
from semiq.environment import Environment
from semiq.laws import Law
from semiq.laws._scipy import as_law
from semiq.laws._table import LawTable, is_list
from semiq.models._base import Model
from semiq.models._claims import _matrices
from semiq.models._claims._events import Events
from semiq.models._claims._marks import Workload
from semiq.models._claims._plot import draw_build_up, settling_time
from semiq.models._claims._problem import ClaimsProblem
from semiq.models._claims._simulation import simulate
from semiq.models._claims._sizes import SizeTable, size_table
from semiq.models._claims._solution import distribution
from semiq.models._claims._view import View
from semiq.models._claims.methods import METHODS
from semiq.models._engine.question import Question, is_forever
from semiq.models._engine.sojourns import checked_environment
from semiq.results import Distribution

Lines = int | Sequence[int] | None

_MOST_GROWTH = 300  # the logarithm of what a negative discount may multiply by


class ClaimsProcess(Model):
    """Claims that are incurred but not yet reported or paid, in several lines.

    Each jump of `environment` is an event. One that enters state j at time T adds `size[j][k]` to
    line k, to be paid after a delay L. The claim is outstanding at t while T ≤ t < T + L, and is
    then worth size · exp(-discount · (T + L - t)). With no discount this is an infinite-server
    queue with batch arrivals. The model is that of Rabehasaina and Woo (2020), with any
    semi-Markov environment.

    `size` is one number or law, one for each state, or a table of states by lines. `delay` is one
    law or one for each line. For a single line, `transition_delay` may take its place: a table of
    laws by transition, or a list by the state entered. Sizes and delays are independent across
    lines and events, and of each other. A negative `discount` is inflation above interest.

    The solving methods share these arguments:

    - `t`: the time since the system was empty and had just entered its first state; by default the
      long run.
    - `at`: in the long run, "time" for an arbitrary moment or "transition" for just after an event.
    - `discount_to`: "t" values the claims at t, and "start" at time 0.
    - `tol`: the error allowed in a probability; moments and transforms are within 10 `tol`.
    - `method`: "closed form", "product-integral", "lattice" or "collocation"; by default the best.
    """

    _name = "claims"
    _main = "outstanding"

    environment: Environment
    size: SizeTable
    delay: tuple[Law, ...] | None
    discount: float
    _by_transition: LawTable | None

    def __init__(
        self,
        environment: Environment,
        size: Any = 1,
        delay: Any = None,
        transition_delay: Any = None,
        discount: float = 0,
    ):
        environment = checked_environment(environment)
        if (delay is None) == (transition_delay is None):
            raise ModelError("give either delay, by line, or transition_delay, by transition")
        laws, table = None, None
        if delay is None:
            table = LawTable.read(transition_delay, "transition_delay", len(environment), "entered")
        elif is_list(delay):
            laws = tuple(
                as_law(law, f"delay[{k}]", finite_mean=False) for k, law in enumerate(delay)
            )
        sizes = size_table(size, len(environment), None if laws is None else len(laws))
        if table is None:
            laws = laws or (as_law(delay, "delay", finite_mean=False),) * len(sizes[0])
        elif len(sizes[0]) > 1:
            raise ModelError(
                f"transition_delay takes one line, but size has {len(sizes[0])}; give one size "
                "for each state, or use delay"
            )
        self._set(environment=environment, size=sizes, delay=laws, _by_transition=table)
        self._set(discount=checks.number(discount, "discount", low=-math.inf))

    @property
    def transition_delay(self) -> Any:
        """The delay laws by transition or by the state entered, or None if they go by line."""
        return self._by_transition and self._by_transition.given()

    @property
    def lines(self) -> int:
        """The number of lines."""
        return len(self.size[0])

    def _arguments(self) -> dict[str, Any]:
        delays = (
            {"delay": self.delay} if self.delay else {"transition_delay": self.transition_delay}
        )
        sizes = {"environment": self.environment, "size": self.size}
        return {**sizes, **delays, "discount": self.discount}

    def _format(self) -> int:
        return 1 if isinstance(self.size, np.ndarray) and self.discount >= 0 else 2

    def _state_names(self) -> tuple[str, ...]:
        return self.environment.states

    @cached_property
    def _events(self) -> Events:
        if table := self._by_transition:
            laws, index = table.laws, table.index[..., None]
        else:
            laws, index = self.delay or (), np.arange(self.lines)
        return Events.group(self.environment, self.size, laws, index, self.discount)

    @cached_property
    def _shared(self) -> dict[Any, Any]:
        """Work that several calls for moment matrices can use."""
        return {}

    def outstanding(
        self,
        t: float | None = None,
        start: Any = None,
        line: Lines = None,
        at: str = "time",
        *,
        discount_to: str = "t",
        tol: float = 1e-8,
        method: str | None = "auto",
    ) -> Distribution[Any]:
        """The distribution of the amount outstanding in `line`, or in a list of lines, or in all.

        It is that of a count if the sizes are whole and there is no discount. `start` is a state or
        a probability for each, by default the stationary law of the jumps.
        """
        question = self._question(at=at, t=t, start=start, tol=tol, method=method)
        return distribution(View(self._pose(question, self._chosen(line), discount_to)))

    def covariance(
        self,
        t: float | None = None,
        start: Any = None,
        at: str = "time",
        *,
        discount_to: str = "t",
        tol: float = 1e-8,
        method: str | None = "auto",
    ) -> Array:
        """The covariance matrix of the lines' outstanding amounts."""
        question = self._question(at=at, t=t, start=start, tol=tol, method=method)
        view = View(self._pose(question, range(self.lines), discount_to))
        return _matrices.covariance(view, question.tol)

    def moment_matrix(
        self,
        lines: int | Sequence[int],
        t: float | None = None,
        at: str = "time",
        *,
        discount_to: str = "t",
        tol: float = 1e-8,
        method: str | None = "auto",
    ) -> Array:
        """E[Z_a Z_b ...; state y at t | start x] at [x, y], for `lines` = [a, b, ...].

        Z_a is the amount outstanding in line a, and a line may be repeated.
        """
        factors, question = self._factors(lines), self._question(at=at, t=t, tol=tol, method=method)
        view, tol = self._from_each_state(question, sorted(set(factors)), discount_to), question.tol
        if (
            question.method is None
            and 0 < view.t < math.inf
            and 0 < len(factors) <= 2
            and self.delay
        ):
            shrink = self._shrinkage(view.t, discount_to) ** len(factors)
            fast = _matrices.by_separation(self._events, factors, view.t, tol, self._shared)
            if fast is not None:
                return fast * shrink
        return _matrices.moment(view, [factors.count(k) for k in sorted(set(factors))], tol)

    def moment_matrices(
        self, order: int = 2, t: float | None = None, at: str = "time", **options: Any
    ) -> dict[tuple[int, ...], Array]:
        """`moment_matrix` for every rising tuple of 1 to `order` lines, with the same options."""
        order = checks.whole_number(order, "order", low=1, high=limits.MOMENT_ORDER)
        count = math.comb(order + self.lines, order)
        limits.within_limit("the number of matrices", count, 100_000, "ask for a lower order")
        known = self._at_once(order, t, at, **options) if order > 2 else {}
        return {
            lines: known[lines] if known else self.moment_matrix(lines, t, at, **options)
            for n in range(1, order + 1)
            for lines in combinations_with_replacement(range(self.lines), n)
        }

    def workload_matrix(
        self,
        line: int = 0,
        t: float | None = None,
        at: str = "time",
        *,
        tol: float = 1e-8,
        method: str | None = "auto",
    ) -> Array:
        """E[D; state y at t | start x] at [x, y], where D sums sizes times remaining delays.

        The discount plays no part.
        """
        question = self._question(at=at, t=t, tol=tol, method=method)
        view, tol = self._from_each_state(question, [self._line(line)], "t"), question.tol
        for law in (worth.law for worth in view.events.used):
            if law.moment(2 if view.is_long_run else 1) == math.inf:
                what, remedy = (
                    ("variance", "a finite t") if view.is_long_run else ("mean", "a lighter tail")
                )
                raise ModelError(
                    f"the mean workload of line {line} is infinite, as the delay {law!r} has an "
                    f"infinite {what}; use {remedy}"
                )
        view.events.undiscounted(view.events.sizes).require_finite([1])
        marks = Workload(view.events)
        answer = view.solve(marks, tol)
        return marks.unit * _matrices.checked("the workload", _matrices.joint(view, answer), tol)[0]

    def mgf_matrix(
        self,
        s: ArrayLike,
        t: float | None = None,
        at: str = "time",
        *,
        discount_to: str = "t",
        tol: float = 1e-8,
        method: str | None = "auto",
    ) -> Array:
        """E[exp(Σ_k s[k] Z_k); state y at t | start x] at [x, y], for real or complex s.

        One number stands for the same in every line. An array whose last axis runs over the lines
        gives a matrix for each of its rows.
        """
        question = self._question(at=at, t=t, tol=tol, method=method)
        points, tol = checks.numbers(s, "s", allow_complex=True), question.tol
        if points.size == 0 or points.shape[-1:] not in ((), (self.lines,)):
            raise ModelError(
                f"s has shape {points.shape}, but there are {self.lines} lines; give one number "
                "for each line, or an array whose last axis runs over the lines"
            )
        if not np.isfinite(points).all():
            raise ModelError(f"s must be finite, but is {checks.shown(points)}")
        rows = np.broadcast_to(points, (*points.shape[:-1], self.lines)).reshape(-1, self.lines)
        lines = np.flatnonzero(rows.any(axis=0)).tolist()
        view = self._from_each_state(question, lines, discount_to)
        answer = view.transform(rows[:, lines or [0]], tol)
        matrices = _matrices.checked("the transform", _matrices.joint(view, answer), tol)
        return matrices.reshape(points.shape[:-1] + matrices.shape[1:])

    def laplace_matrix(
        self, lines: int | Sequence[int], h: ArrayLike, *, forcing: bool = False, tol: float = 1e-8
    ) -> Array:
        """∫ exp(-ht) `moment_matrix(lines, t)` dt, for each h of positive real part.

        With no lines this is the paper's (32), and with one its (33). With `forcing` it is the
        transform of b in the renewal equation M = b + PF ∗ M instead, which is (37).
        """
        factors, question = self._factors(lines), self._question(tol=tol)
        points = checks.numbers(h, "h", allow_complex=True)
        if points.size == 0 or not (np.isfinite(points) & (points.real > 0)).all():
            raise ModelError(f"h must be finite with a real part above 0, but is {checks.shown(h)}")
        chosen = sorted(set(factors)) or [0]
        events, orders = self._events.in_lines(chosen), [factors.count(k) for k in chosen]
        problem = ClaimsProblem(question, events.sojourns, events, np.eye(len(self.environment)))
        found = [_matrices.laplace(problem, orders, h, forcing) for h in points.ravel().tolist()]
        whole = Estimate.joined(found, np.array)
        matrices = _matrices.checked("the Laplace transform", whole, question.tol)
        return matrices.reshape(points.shape + matrices.shape[1:])

    def by_pairs(self) -> ClaimsProcess:
        """The same claims with the state (previous, current), as in section 6 of the paper.

        With d states, the pair (i, j) has the index i · d + j and the name "i>j".
        """
        environment, states = self.environment, len(self.environment)
        remedy = "by_pairs squares the number of states"
        limits.within_limit("the number of pairs", states**2, limits.STATES, remedy)
        previous, current = np.divmod(np.arange(states**2), states)
        chain = (current[:, None] == previous) * environment.transitions[previous, current]
        sojourn, layout = environment.sojourn, self._events.sojourns.table.layout
        if layout == "left":
            sojourn = [sojourn[j] for j in current]
        elif layout == "transition":
            sojourn = [[sojourn[j][k] for k in current] for j in current]
        names = [f"{i}>{j}" for i in environment.states for j in environment.states]
        sizes = [self.size[j] for j in current]
        changes = {"environment": Environment(chain, sojourn, names), "size": sizes}
        if table := self._by_transition:
            changes["transition_delay"] = [
                table[pair] for pair in zip(previous, current, strict=True)
            ]
        return self.replace(**changes)

    def simulate(
        self,
        n: int,
        seed: Any = None,
        *,
        t: float | None = None,
        start: Any = None,
        line: Lines = None,
        at: str = "time",
        discount_to: str = "t",
    ) -> Distribution[Any]:
        """`outstanding`, estimated from about `n` simulated events.

        The long run is observed along independent runs, each after a warm-up that `n` does not
        count. A finite `t` is observed once in each of many short runs.
        """
        question = self._question(at=at, t=t, start=start)
        return simulate(self._pose(question, self._chosen(line), discount_to), n, seed)

    def plot_build_up(
        self, t: float | None = None, start: Any = None, *, q: float = 0.995, ax: Any = None
    ) -> Any:
        """Draw the reserve and its quantile `q` from time 0 to `t`. Returns the Matplotlib axes.

        By default it goes on until the build-up is nearly over. The quantile is only as accurate
        as a picture needs.
        """
        q = checks.number(q, "q", positive=True, high=1 - 1e-6)
        end = settling_time(self._events) if is_forever(t) else checks.number(t, "t")

        def rough(time: float, line: int | None) -> View:
            question = self._question(t=time, start=start, tol=min(1e-3, (1 - q) / 10))
            return View(self._pose(question, self._chosen(line), "t"))

        return draw_build_up(rough, self.lines, end or 1.0, q, ax)

    def _line(self, line: Any, name: str = "line") -> int:
        return checks.whole_number(line, name, high=self.lines - 1)

    def _factors(self, lines: Any) -> list[int]:
        listed = lines if is_list(lines) and getattr(lines, "ndim", None) != 0 else [lines]
        return sorted(self._line(line, "each of lines") for line in listed)

    def _chosen(self, line: Lines) -> Sequence[int]:
        if line is None:
            return range(self.lines)
        chosen = self._factors(line) if is_list(line) else [self._line(line)]
        if not chosen or len(set(chosen)) < len(chosen):
            raise ModelError(f"line must name each line to add up once, but is {line!r}")
        return chosen

    def _question(self, **asked: Any) -> Question:
        environment = self.environment
        return Question.checked(environment.states, environment.stationary, METHODS, **asked)

    def _at_once(
        self,
        order: int,
        t: float | None,
        at: str,
        discount_to: str = "t",
        tol: float = 1e-8,
        method: str | None = "auto",
    ) -> dict[tuple[int, ...], Array]:
        question = self._question(at=at, t=t, tol=tol, method=method)
        view = self._from_each_state(question, range(self.lines), discount_to)
        return _matrices.at_once(view, order, question.tol)

    def _shrinkage(self, t: float, discount_to: str) -> float:
        if checks.choice(discount_to, "discount_to", ("t", "start")) == "t" or not self.discount:
            return 1.0
        if t == math.inf:
            raise ModelError(
                "discount_to='start' needs a finite t, as the long run is worth "
                f"{'0' if self.discount > 0 else 'infinitely much'} then"
            )
        if -self.discount * t > _MOST_GROWTH:
            raise ModelError(f"the discount {self.discount:g} overflows over t = {t:g}")
        return math.exp(-self.discount * t)

    def _pose(
        self, question: Question, lines: Sequence[int], discount_to: str, each_start: bool = False
    ) -> ClaimsProblem:
        events = self._events.in_lines(lines or [0])
        sizes = events.sizes * self._shrinkage(question.t, discount_to) * bool(lines)
        return ClaimsProblem.of(question, replace(events, sizes=sizes), each_start)

    def _from_each_state(self, question: Question, lines: Sequence[int], discount_to: str) -> View:
        return View(self._pose(question, lines, discount_to, each_start=True))
