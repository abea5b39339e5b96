"""A value with its error and the reason why work on it stopped; and the one place that warns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from semiq._basics.errors import AccuracyWarning, warn
from semiq._basics.types import Array

EPSILON = 2.0**-52
_MISSED = " is beyond the accuracy reached:"


class Stop(Enum):
    """Where the largest part of an error comes from. The value ends the warning."""

    CONVERGED = "the solver met its goal, but this number magnifies its error; try a smaller tol"
    ROUNDING = "rounding errors allow no more"
    STALLED = "finer panels had stopped helping"
    MESH_FULL = "the mesh reached its limit of size"
    ROUNDS_SPENT = "refinement reached its limit of rounds"
    TERMS_SPENT = "a series reached its limit of terms"
    ATOMS = "there are more atoms than can be followed; round the laws or sizes to a common step"
    JUMP = "the law jumps at or next to t, where an inversion in time cannot follow it"
    KINKS = "the law has more kinks than can be resolved"
    LOAD = "the load is too high for these sojourn laws; erlang_mixture gives phase-type ones"
    PERIODIC = "the environment still swings at t, through more cycles than can be followed"
    TAIL = "the tail goes on beyond the range computed"
    FLAT = "the cdf is nearly flat there"
    UNEVEN = "the function given is too rough or too stiff"
    NOISY = "its density is noisy or singular, or does not integrate to 1"
    FAINT_TAIL = "its far tail is known to too few digits; a precise logpdf would help"
    POWER_TAIL = (
        "it is discrete with a tail that falls as a power, which had to be cut off; bound it, as "
        "scipy.stats.zipfian does, or use a continuous law such as Lomax"
    )
    SEARCH = "it is only a bound, as not every path can be searched"
    OVERFLOW = "it overflows; use log_factorial_moment for a count, or a larger unit"


class Estimate(NamedTuple):
    """`error` is absolute, on the safe side, and broadcasts to `value`.

    An infinite value has the error 0 if it is truly infinite, and an infinite one if it overflowed.
    """

    value: Any
    error: Any
    stop: Stop = Stop.CONVERGED

    @classmethod
    def rounded(cls, value: Any, share: Any = 8 * EPSILON) -> Estimate:
        """A value that errs by rounding alone, which is this share of it."""
        return cls(value, share * finite_size(value), Stop.ROUNDING)

    @classmethod
    def joined(cls, parts: Sequence[Estimate], join: Callable[..., Array]) -> Estimate:
        """Join the values and the errors alike, as by `numpy.concatenate`."""
        worst = max(parts, key=lambda part: largest(part.error))
        return cls(
            join([part.value for part in parts]), join([part.errors for part in parts]), worst.stop
        )

    @property
    def errors(self) -> Array:
        """`error` in the shape of `value`."""
        shape = self.value.shape if isinstance(self.value, np.ndarray) else np.shape(self.value)
        if isinstance(self.error, np.ndarray) and self.error.shape == shape:
            return self.error  # `broadcast_to` would take a tenth of a small solve
        return np.broadcast_to(self.error, shape)

    def mapped(self, function: Callable[[Array], Array]) -> Estimate:
        """Through a map that only picks entries, or adds them up with positive weights."""
        return Estimate(function(self.value), function(self.errors), self.stop)

    def widened(self, error: Any, stop: Stop) -> Estimate:
        """With one more source of error, which names the reason if it is the larger."""
        larger = largest(error) > largest(self.error)
        return Estimate(self.value, self.error + error, stop if larger else self.stop)

    def plus(self, other: Estimate) -> Estimate:
        """The sum, which is truly infinite where either term is."""
        total = Estimate(self.value + other.value, *self[1:]).widened(other.error, other.stop)
        if not np.count_nonzero(np.isinf(total.value)):
            return total
        is_sure = self.is_infinite | other.is_infinite
        return total._replace(error=np.where(is_sure, 0, total.error))

    @property
    def is_infinite(self) -> Array:
        """Where the value is truly so."""
        return np.isinf(self.value) & (self.errors == 0)

    def replaced(self, where: Array, other: Estimate) -> Estimate:
        """With the entries of `other` where the mask is true."""
        kept = largest(np.where(where, 0, self.error))
        stop = other.stop if largest(np.where(where, other.error, -1)) >= kept else self.stop
        value = np.where(where, other.value, self.value)
        return Estimate(value, np.where(where, other.error, self.error), stop)

    def or_better(self, other: Estimate) -> Estimate:
        """For each entry, the one of the two with the smaller error."""
        return self.replaced((other.errors < self.error) | np.isnan(self.error), other)


def largest(error: Any) -> float:
    """NaN counts as infinite. On a few numbers `argmax` takes a fifth of the time of `max`."""
    if isinstance(error, np.ndarray):
        error = max(error.item(error.argmax()), 0.0) if error.size else 0.0
    return error if error == error else np.inf


def finite_size(value: Any) -> Array:
    """|value|, or 0 where it is not finite: what a relative error is a share of."""
    size = np.abs(value)
    return size if largest(size) < np.inf else np.where(size < np.inf, size, 0.0)


def excess(estimate: Estimate, allowed: Any) -> Array:
    """Each error as a multiple of what is allowed; 0 where it is within that."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratio = np.nan_to_num(estimate.errors / allowed, nan=np.inf, posinf=np.inf)
    return np.where(estimate.errors <= allowed, 0.0, ratio)


def is_within(estimate: Estimate, allowed: Any) -> bool:
    within = estimate.error <= allowed
    if isinstance(within, np.ndarray):
        within = np.count_nonzero(within) == within.size
    return bool(within)


def reported(what: str, estimate: Estimate, allowed: Any) -> Any:
    """The value, with a warning if any entry's error is more than `allowed`."""
    if not is_within(estimate, allowed):
        ratios = excess(estimate, allowed)
        worst = ratios.argmax()
        error, limit = (
            np.broadcast_to(x, ratios.shape).flat[worst] for x in (estimate[1], allowed)
        )
        warn(
            f"{what}{_MISSED} the estimated error is {error:.1e}, and tol allows {limit:.1e}; "
            f"{estimate.stop.value}",
            AccuracyWarning,
        )
    return estimate.value


def summarised(messages: Iterable[str]) -> list[str]:
    """For a report of many numbers: one message for each reason, which names all that missed."""
    groups: dict[str, dict[str, str]] = {}
    for message in messages:
        what, found, rest = message.partition(_MISSED)
        groups.setdefault(rest.partition("; ")[2] if found else message, {}).setdefault(
            what, message
        )
    lines = []
    for group in groups.values():
        (_, first), *others = group.items()
        lines.append(
            first + (f" (likewise {', '.join(what for what, _ in others)})" if others else "")
        )
    return lines
