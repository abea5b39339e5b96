"""What a user asks of any model, and the problem that it makes with the model's own data."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from semiq._basics import checks
from semiq._basics.errors import ModelError
from semiq._basics.states import start_law
from semiq._basics.types import Array
from semiq._numerics.tolerances import DEFAULT_TOL
from semiq.models._engine.present import Present

T = TypeVar("T")
Asked = TypeVar("Asked", bound="Problem")


class Named(Protocol):
    @property
    def name(self) -> str: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Question:
    """The law at time `t` after the start, or in the long run if `t` is infinite."""

    start: Array  # the law of the first state
    elapsed: float = 0.0  # the time already spent in it
    present: Present | None = None  # without them the system starts empty
    at: str = "time"  # or "transition": in the long run, just after a jump
    t: float = math.inf
    tol: float = DEFAULT_TOL
    method: str | None = None  # the one that the user named

    @staticmethod
    def checked(
        states: Sequence[str],
        stationary: Array,
        methods: Sequence[Named],
        *,
        at: Any = "time",
        t: Any = None,
        start: Any = None,
        tol: Any = DEFAULT_TOL,
        method: Any = None,
    ) -> Question:
        """From a user's arguments. The start is by default the `stationary` law of the jumps."""
        at = checks.choice(at, "at", ("time", "transition"))
        t = math.inf if is_forever(t) else checks.number(t, "t")
        if at == "transition" and t < math.inf:
            raise ModelError(
                "at='transition' describes the long run; leave out t, or use at='time'"
            )
        if method is not None:
            method = checks.choice(method, "method", ["auto", *(m.name for m in methods)])
        return Question(
            start=start_law(start, states, stationary),
            at=at,
            t=t,
            tol=checks.tolerance(tol),
            method=None if method == "auto" else method,
        )

    @property
    def is_long_run(self) -> bool:
        return self.t == math.inf


def is_forever(t: Any) -> bool:
    """Whether a user's time, or number of a customer, stands for the long run."""
    return t is None or (isinstance(t, float) and t == math.inf)


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a method is given. Each family adds its own data."""

    question: Question

    @property
    def at(self) -> str:
        return self.question.at

    @property
    def t(self) -> float:
        return self.question.t

    @property
    def tol(self) -> float:
        return self.question.tol

    @property
    def is_long_run(self) -> bool:
        return self.question.is_long_run

    def asking(self: Asked, **changes: Any) -> Asked:
        """The same problem with some parts of the question changed."""
        return replace(self, question=replace(self.question, **changes))

    def shared(self: Asked, make: Callable[[Asked], T]) -> T:
        """`make(self)`, worked out once for all the methods that need it."""
        known = self.__dict__.setdefault("_shared", {})
        if make not in known:
            known[make] = make(self)
        return known[make]
