"""What every method computes: the tail v_c(t) = P(S - A > t | channel c), which is 1 - (4.2)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Protocol

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.edges import merged
from semiq._numerics.estimate import Stop
from semiq._numerics.piecewise import ORDER, Piecewise, fit
from semiq.models._resequencing._problem import DEPTH, FLOOR, ResequencingProblem
from semiq.models._resequencing.methods._panels import FAINT_BEFORE_KINK

MANY_PANELS = 20_000


class Continuation(Protocol):
    """Tails from `start` on that come from elsewhere, with panels on which they are smooth."""

    start: float
    relative_error: float

    @property
    def edges(self) -> Array: ...

    def tails(self, t: Array) -> Array: ...


class Backlog(ABC):
    """A method's answer from the time `start` on. Tails have the shape (channels, len(t))."""

    method: ClassVar[str]
    error: float
    relative_error: float
    stop = Stop.ROUNDING  # why the error is no smaller
    ripples = False  # whether the tails may rise within their error
    far: Continuation | None = None
    sojourn: Piecewise | None = None  # the sojourn's tails by state, if the method has them exactly

    def __init__(self, problem: ResequencingProblem):
        self.question, self.traffic = problem.question, problem.traffic
        self.tol, self.start = problem.tol, problem.since
        self.goal = max(min(self.tol, 1e-4) / 10, 1e-14)

    @property
    @abstractmethod
    def timed(self) -> Piecewise:
        """The tails given that the interarrival time is not 0, up to `far` or to where they end.

        These are smoother than v, which shares every jump and singularity of the service laws.
        """

    @cached_property
    def stretch(self) -> float:
        """A time this close to a jump, in proportion, is taken to be at it."""
        return 1 + (4e-13 if self.traffic.has_fixed_gaps else 1e-15)

    @property
    def has_steps(self) -> bool:
        """Whether all tails are constant between the edges of `timed`."""
        return False

    def settled(self, t: Array) -> Array:
        """`t`, moved past any jump that it falls short of by rounding alone."""
        if self.has_steps:
            return t * self.stretch + 1e-14 * self.traffic.longest
        return t * self.stretch if self.traffic.has_fixed_gaps and len(self.traffic.kinks) else t

    def tails(self, t: Array) -> Array:
        """v at times that are `settled`."""
        timed = self.timed
        tails = self.with_batches(timed(t) * (t < timed.edges[-1]), t)
        if self.far is not None and (beyond := t >= self.far.start).any():
            tails[:, beyond] = self.far.tails(t[beyond])
        return tails.clip(0, 1)

    def tail_errors(self, t: Array, tails: Array) -> Array:
        """Those of these tails (len(t), columns), or of a mixture of theirs at later times."""
        errors = np.full(tails.shape, self._largest_error())
        if self.relative_error < 1:
            floor = np.full((len(t), 1), FLOOR)
            if not self.has_steps:
                floor[t < self.traffic.kinks.max(initial=0)] = FAINT_BEFORE_KINK
            errors = np.minimum(errors, self.relative_error * np.maximum(tails, floor) + DEPTH)
        if self.far is not None:  # its tails keep their digits however small they are
            share, beyond = min(self.far.relative_error + self.goal, 1), t >= self.far.start
            errors[beyond] = np.minimum(errors[beyond], share * tails[beyond] + 1e-300)
        return errors

    def _largest_error(self) -> float:
        """That of `tails`, which may take more work to know than that of `rough_tails`."""
        return self.error

    def rough_tails(self, t: Array) -> Array | None:
        """`tails` where only absolute errors matter, if that is quicker."""
        return None

    def with_batches(self, timed: Array, t: Array) -> Array:
        """v from its part with time between arrivals, by the linear system in (5.1)."""
        traffic = self.traffic
        if not traffic.instant.any():
            return timed
        tails = (1 - traffic.instant[:, None]) * timed
        instant = traffic.instant[:, None] * np.eye(traffic.size)[traffic.reads]
        for some in chunks(np.arange(len(t)), traffic.back.size):
            unfinished = traffic.unfinished(t[some])[traffic.service].T
            known = (
                unfinished + (1 - unfinished) * tails[:, some][traffic.channel].T
            ) @ traffic.back
            loop = (traffic.back.T * (1 - unfinished[:, None])) @ instant[traffic.channel]
            y = np.linalg.solve(np.eye(traffic.size) - loop, known[..., None])
            tails[:, some] += instant @ y[..., 0].T
        return tails

    @cached_property
    def edges(self) -> Array:
        """Panels on which v and the service laws are smooth, up to where nothing is left."""
        edges = self.timed.edges
        if self.far is None:
            return edges
        return merged(edges[edges < self.far.start], self.far.edges)

    def fitted(self, function: Callable[[Array], Array]) -> Piecewise:
        """A function that is as smooth as v and the service laws, as polynomials on `edges`."""
        if self.has_steps:
            return Piecewise.steps(function, self.edges)
        order = ORDER if len(self.edges) < MANY_PANELS else min(ORDER, 2 + self.order)
        relative = max(min(self.goal, 1e-11), self.relative_error / 1e3, 1e-13)
        if not math.isfinite(relative):
            return fit(function, self.edges, order=order, height=self.goal, most=2000)
        return fit(
            function, self.edges, order=order, relative=relative, height=FLOOR / 1e3, most=2000
        )

    @property
    def order(self) -> int:
        return self.timed.coefficients.shape[-1]

    @cached_property
    def curve(self) -> Piecewise:
        """v as polynomials on panels."""
        if self.far is None and not self.traffic.instant.any():
            return self.timed
        return self.fitted(self.tails)
