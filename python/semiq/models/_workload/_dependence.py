"""Ways in which the time to the next arrival depends on the service time before it."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import checks
from semiq._basics.errors import ModelError
from semiq._basics.types import Array
from semiq._frozen import Frozen, plain
from semiq.laws import Law
from semiq.laws._scipy import as_law, is_law
from semiq.laws._table import law_list
from semiq.models._workload._interruptions import net_service
from semiq.models._workload._moves import STILL, LawMove, Move

Parts = list[tuple[complex, int, Move]]  # a mixture of (weight, sign, move)


class Extra(NamedTuple):
    """What a service time S adds to the next interarrival time: its mean given S is `share` · S,
    and its second moment `square` · S² + `noise` · S."""

    share: float = 0.0
    square: float = 0.0
    noise: float = 0.0


class Dependence(Frozen):
    """The base of `FGM`, `Proportional` and `Interruptions`."""

    _name: ClassVar[str]  # the value of `kind` in a model file

    def to_dict(self) -> dict[str, Any]:
        """The dependence as a model file holds it."""
        return {"kind": self._name, **plain(self._arguments())}

    def _check(self, size: int) -> None:
        """Raise a ModelError unless this fits a chain of `size` states."""

    def _key(self, state: int) -> object:
        """Equal for states in which the dependence is the same."""
        return None

    def _extra(self, state: int) -> Extra:
        return Extra()

    def _net(self, service: Law, state: int, discount: complex, tol: float) -> Parts:
        """Service less the extra time, weighted by exp(-discount · extra)."""
        return [(1.0, 1, LawMove(service))]

    def _large(self, service: Law, state: int) -> list[tuple[float, Law]]:
        """A mixture with the far tail of service less the extra time."""
        kept = 1 - self._extra(state).share
        return [(1.0, service.scaled(kept))] if kept > 0 else []


class FGM(Dependence):
    """Service and the next interarrival time have the Farlie-Gumbel-Morgenstern copula

        C(u, v) = u v (1 + theta (1 - u) (1 - v)),   -1 ≤ theta ≤ 1,

    whose rank correlation is theta / 3. See Dimitriou (2024), section 3.
    """

    _name = "fgm"
    theta: float

    def __init__(self, theta: float):
        self._set(theta=checks.number(theta, "theta", low=-1, high=1))

    def _arguments(self) -> dict[str, Any]:
        return {"theta": self.theta}


class Proportional(Dependence):
    """The next interarrival time grows by a fraction of the service time, drawn from `fractions`
    with `probs`. One fraction needs no `probs`. See Dimitriou (2024), remark 5."""

    _name = "proportional"
    fractions: Array
    probs: Array

    def __init__(self, fractions: ArrayLike, probs: ArrayLike | None = None):
        shares = np.atleast_1d(checks.array(fractions, "fractions", high=1))
        chances = checks.probabilities([1] if probs is None else probs, "probs")
        if shares.shape != chances.shape:
            raise ModelError(
                f"fractions is {checks.shown(fractions)} and probs is {checks.shown(probs)}; "
                "give a list of fractions and a probability for each"
            )
        self._set(fractions=shares, probs=chances)

    def _arguments(self) -> dict[str, Any]:
        return {"fractions": self.fractions, "probs": self.probs}

    def _extra(self, state: int) -> Extra:
        return Extra(float(self.probs @ self.fractions), float(self.probs @ self.fractions**2))

    def _net(self, service: Law, state: int, discount: complex, tol: float) -> Parts:
        return [
            (prob, 1, LawMove(service.scaled(1 - u)).discounted(discount * u / (1 - u)))
            if u < 1
            else (prob * service.lst(discount), 1, STILL)
            for u, prob in zip(self.fractions, self.probs, strict=True)
            if prob > 0
        ]

    def _large(self, service: Law, state: int) -> list[tuple[float, Law]]:
        pairs = zip(self.fractions, self.probs, strict=True)
        return [(prob, service.scaled(1 - u)) for u, prob in pairs if u < 1 and prob > 0]


class Interruptions(Dependence):
    """The next interarrival time grows by one `duration` for each point of a Poisson process of
    this `rate` during the service time. Either may be a list by the state that draws the service.
    See Dimitriou (2024), section 7.1."""

    _name = "interruptions"
    rate: Any
    duration: Any

    def __init__(self, rate: ArrayLike, duration: Any):
        rates = checks.array(rate, "rate")
        if rates.ndim > 1:
            raise ModelError(f"rate must be a number or one for each state: {checks.shown(rate)}")
        listed = isinstance(duration, list | tuple | np.ndarray) and not is_law(duration)
        laws = (
            law_list(duration, "duration", len(duration))
            if listed
            else as_law(duration, "duration")
        )
        self._set(rate=rates if rates.ndim else float(rates), duration=laws)

    def _arguments(self) -> dict[str, Any]:
        return {"rate": self.rate, "duration": self.duration}

    def _check(self, size: int) -> None:
        checks.by_state(self.rate, "rate", size)
        law_list(self.duration, "duration", size)

    def _key(self, state: int) -> tuple[float, Law]:
        rate = self.rate if isinstance(self.rate, float) else float(self.rate[state])
        return rate, self.duration if isinstance(self.duration, Law) else self.duration[state]

    def _extra(self, state: int) -> Extra:
        rate, duration = self._key(state)
        share = rate * duration.mean()
        return Extra(share, share**2, rate and rate * float(duration.moment(2)))

    def _net(self, service: Law, state: int, discount: complex, tol: float) -> Parts:
        return net_service(service, *self._key(state), discount, tol)
