"""Those who are there at the start, and their chances of staying."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from semiq._basics import checks, limits
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.states import state_index
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.bernoulli import generating_function
from semiq.laws import Law
from semiq.laws._remaining import UNREACHABLE, lasting
from semiq.models._engine.atoms import has_positive_atoms

_NARROW = 0.03  # a coefficient of variation


class Cohort(NamedTuple):
    """Customers of one service law, by the work that they have had done."""

    law: Law
    ages: Array  # distinct
    counts: Array
    reached: Array  # the chance of getting to each age

    def staying(self, work: Array) -> Array:
        """(work, ages): the chance of being there after this much more."""
        later = lasting(self.law, (work[:, None] + self.ages).ravel())
        return np.minimum(later.reshape(len(work), -1) / self.reached, 1)

    def leaving(self, work: float, staying: Array) -> Array:
        """1 - `staying`, with the digits of the law's cdf where that is small."""
        leaving = 1 - staying
        if not len(self.law._atoms()[0]) and (early := staying * self.reached > 0.5).any():
            gone = self.law._cdf(self.ages[early] + work) - self.law._cdf(self.ages[early])
            leaving[early] = np.maximum(gone, 0) / self.reached[early]
        return leaving


@dataclass(frozen=True, eq=False)
class Present:
    """Given the work done since the start, each stays or leaves independently of all others."""

    cohorts: tuple[Cohort, ...]

    @classmethod
    def checked(cls, present: Any, laws: Sequence[Law], states: Sequence[str]) -> Present | None:
        """From a user's argument and the service laws, by state or one. None if nobody is there."""
        if present is None:
            return None
        if isinstance(present, Mapping):
            laws = [*laws] * (len(states) // len(laws))
            cohorts = [
                _cohort(
                    own, laws[state_index(state, states, "a key of present")], f"present[{state!r}]"
                )
                for state, own in present.items()
            ]
        else:
            cohorts = [_cohort(present, laws[0], "present")] if len(set(laws)) == 1 else []
            if not cohorts and checks.numbers(present, "present").tolist() not in (0, []):
                raise ModelError(
                    "service depends on the state of arrival, so present must map each such state "
                    f"to its customers, as in {{{states[0]!r}: [0.5, 2]}}"
                )
        if not (cohorts := [cohort for cohort in cohorts if cohort.counts.any()]):
            return None
        found = cls(tuple(cohorts))
        limits.within_limit("the number present", found.count, limits.LOAD, "count in groups")
        return found

    @cached_property
    def counts(self) -> Array:
        """Of each age of each cohort."""
        return np.concatenate([cohort.counts for cohort in self.cohorts])

    @cached_property
    def count(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def is_steep(self) -> bool:
        """Whether a chance of staying jumps with the work, or all but does."""
        laws = [cohort.law for cohort in self.cohorts]
        return has_positive_atoms(laws) or any(law.std() < _NARROW * law.mean() for law in laws)

    def staying(self, work: Array) -> Array:
        """(work, `counts`)."""
        return np.hstack([cohort.staying(work) for cohort in self.cohorts])

    def leaving(self, work: float, staying: Array) -> Array:
        parts = np.split(staying, np.cumsum([len(cohort.ages) for cohort in self.cohorts])[:-1])
        return np.concatenate(
            [c.leaving(work, own) for c, own in zip(self.cohorts, parts, strict=True)]
        )

    def expected(self, work: Array) -> Array:
        """The mean number who stay."""
        return np.concatenate(
            [self.staying(part) @ self.counts for part in chunks(work, len(self.counts))]
        )

    def can_stay(self, work: float) -> tuple[int, int]:
        """How many are sure to be there after this work, and how many may be."""
        sure = possible = 0
        for cohort in self.cohorts:
            law, later, staying = (
                cohort.law,
                cohort.ages + work,
                cohort.staying(np.array([work]))[0],
            )
            # A chance may round to 0 or 1 where the density is merely small.
            is_sure = (staying == 1) & (
                law._is_discrete() | (later <= law._support()[0]) | (work == 0)
            )
            is_possible = (staying > 0) | (not law._is_discrete()) & (later < law._support()[1])
            sure, possible = sure + cohort.counts @ is_sure, possible + cohort.counts @ is_possible
        return int(sure), int(possible)

    def transform(self, theta: Array, work: Array) -> Array:
        """(theta, work): E (1 - θ)^S, where S is the number who stay."""
        distinct, where = np.unique(theta, return_inverse=True)
        parts = [
            generating_function(distinct, self.staying(part), self.counts)
            for part in chunks(work, 4 * np.minimum(self.counts, 32).sum() + len(distinct))
        ]
        return np.hstack(parts)[where]

    def kinks(self, end: float, most: int) -> Array:
        """The amounts of work up to `end` where `staying` is not smooth; none if over `most`."""
        if sum(len(c.ages) * len(c.law._breakpoints()) for c in self.cohorts) > 100 * most:
            return np.empty(0)
        gaps = [np.subtract.outer(c.law._breakpoints(), c.ages).ravel() for c in self.cohorts]
        kinks = np.unique(np.concatenate(gaps))
        kinks = kinks[(kinks > 1e-12 * end) & (kinks < end * (1 - 1e-12))]
        return kinks if len(kinks) <= most else kinks[:0]


def _cohort(value: Any, law: Law, name: str) -> Cohort:
    is_memoryless = law._exponential_rate() is not None
    given = checks.numbers(value, name)
    if given.ndim == 0:
        count = checks.whole_number(value, name, high=limits.LOAD)
        if count and not is_memoryless:
            raise ModelError(
                f"{name} is a count, which serves only for exponential service; with {law!r}, "
                "list the work already done for each customer"
            )
        return Cohort(law, np.zeros(1), np.array([count]), np.ones(1))
    ages = checks.array(given, name, 1) if given.shape != (0,) else given
    if is_memoryless or not len(ages):
        return Cohort(law, np.zeros(1), np.array([len(ages)]), np.ones(1))
    ages, counts = np.unique(ages, return_counts=True)
    reached = lasting(law, ages)
    if not reached[-1] > UNREACHABLE:
        age, longest = ages[np.argmin(reached > UNREACHABLE)], law._support()[1]
        cause = (
            f"ends by {longest:g}" if age >= longest * (1 - 1e-9) else "all but never lasts so long"
        )
        raise ModelError(
            f"{name} has the age {age:g}, which the service law cannot reach: {law!r} {cause}; "
            "check the unit, or give the law a longer tail"
        )
    return Cohort(law, ages, counts, reached)
