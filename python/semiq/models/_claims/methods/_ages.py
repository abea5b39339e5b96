"""Which ages matter, and the marks as polynomials along them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from semiq._basics.types import Array
from semiq._numerics.edges import geometric, merged
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.piecewise import Piecewise, fit, gauss_nodes
from semiq.models._claims._events import Events
from semiq.models._claims._marks import Answer, Marks
from semiq.models._engine.sojourns import Sojourns


def memory(sojourns: Sojourns, ages: Array) -> Array:
    """About the share of events near each age that bear on the present state."""
    chain, law = sojourns.environment.transitions, sojourns.environment.stationary
    steps = np.abs(np.linalg.pinv(np.eye(len(chain)) - chain + law, 1e-18)).sum(axis=1).max()
    laws = [law for law in sojourns.laws if law.mean() > 0]
    long_stays = np.max([law._stop_loss(ages) / law.mean() for law in laws], axis=0)
    return np.minimum(long_stays + 10 * steps * max(law.mean() for law in laws) / ages, 1)


@dataclass(frozen=True)
class Horizon:
    """The age at which the long run is cut off.

    Where the events beyond it still count, as with heavy tails, they are independent of the present
    state and all but Poisson, so only the integral of their marks is needed. That is nearly so from
    the age `settled` on, and a route that takes the integral out from there has little left to lose
    to rounding.
    """

    settled: float
    age: float
    far: float  # where that integral ends
    error: float

    @classmethod
    def of(cls, marks: Marks, tol: float) -> Horizon:
        environment = marks.events.environment
        spans = [worth.panels[min(2, len(worth.panels) - 1)] for worth in marks.events.used]
        first = min(spans, default=1 / environment.jump_rate) * (1 + 1e-9)
        for count in (16, 100, 900):
            with np.errstate(over="ignore"):
                ages = first * 2.0 ** np.arange(count)
            ages = ages[ages < 1e280]
            beyond = marks.beyond(ages)
            if beyond[-1] <= tol * 1e-3 and beyond[-1] <= beyond[-2] / 100:
                break
        far = _first(beyond <= tol / 10)
        if far < 10:
            return cls(ages[far], ages[far], ages[far], beyond[far])
        doubt = beyond * memory(marks.events.sojourns, ages) * (1 + beyond)
        cut = min(_first(doubt <= tol / 10), far)
        settled = min(max(_first(doubt <= 1e-2), 10), cut)
        return cls(ages[settled], ages[cut], ages[far], doubt[cut] + beyond[far])

    def completed(self, answer: Answer, marks: Marks, since: float, tol: float) -> Answer:
        """The answer with the integral of the marks from the age `since` on."""
        values, error = answer.values, answer.error
        if self.far > since:
            edges = geometric(since, self.far, 2)
            inner = marks.breakpoints()
            edges = merged(edges, inner[(inner > since) & (inner < self.far)])
            ages, widths = (part.ravel() for part in gauss_nodes(edges[:-1], edges[1:]))
            chunks = np.array_split(np.arange(len(marks)), 1 + len(marks) * len(ages) // 100_000)
            sums = [marks.at(chunk)(ages) @ widths @ marks.events.rates for chunk in chunks]
            older = linalg.expm(marks.matrices(np.concatenate(sums)))
            values = np.einsum("pab,pbrs->pars", older, values)
            error = np.einsum("pab,pb->pa", np.abs(older), error)
        cut = Stop.CONVERGED if self.error <= tol else Stop.TAIL
        whole = Estimate(values, error, answer.stop).widened(self.error * marks.sizes(values), cut)
        return Answer(values, whole.error, answer.work, whole.stop)


def _first(reached: Array) -> int:
    return int(reached.argmax()) if reached.any() else len(reached) - 1


def first_edges(events: Events, fixed: Array, end: float) -> Array:
    """Panels from age 0 to `end`, with an edge at each of `fixed` and none that hides a peak."""
    own = [np.setdiff1d(worth.panels, fixed) for worth in events.used]
    # Of several laws' edges, keep those without which a panel would be wider than its law's.
    points = np.concatenate([[0.0], *(edges[1:] for edges in own)])
    widths = np.concatenate([[0.0], *(np.minimum(np.diff(edges), edges[1:] / 2) for edges in own)])
    kept = [0.0]
    for point, width in sorted(zip(points.tolist(), widths.tolist(), strict=True)):
        if point - kept[-1] > width / 2:
            kept.append(point)
    last = max(kept[-1], fixed.max(initial=0))
    edges = merged(np.array(kept), fixed, geometric(last or end, end, 4))
    return np.append(edges[edges < end * (1 - 1e-12)], end)


def fitted(marks: Marks, edges: Array, rate: float, tol: float) -> tuple[Piecewise, Array]:
    """The marks on panels, and for each point the relative error that the fit may cause.

    `rate` is the most events that come in a unit of time. Negative edges stand for minus the age.
    """
    x, widths = gauss_nodes(edges[:-1], edges[1:])
    first = [marks(np.abs(x.ravel()))]
    area, most = tol / (len(edges) + 10), max(min(2000, 2**18 // first[0][..., 0].size), 200)

    def at(x: Array) -> Array:
        return first.pop() if first else marks(np.abs(x))

    if marks.blocks == 1:
        shape = fit(at, edges, area=area / rate, most=most)
        errors = rate * (shape.misfit() @ shape.widths)
    else:  # a moment needs each mark right in proportion to its own integral
        sizes = np.maximum(np.abs(first[0]) @ widths.ravel(), 1e-200)[..., None]
        shape = fit(lambda x: at(x) / sizes, edges, area=area, most=most)
        errors = shape.misfit() @ shape.widths
        shape = Piecewise(shape.edges, shape.coefficients * sizes[..., None])
    return shape, errors.reshape(len(marks), -1).max(axis=1, initial=0)
