"""The direct method's answer on one mesh, with its errors."""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.kinks import NARROWEST, is_near
from semiq._numerics.piecewise import Piecewise
from semiq.kernels._interface import GALERKIN_ORDER
from semiq.models._workload import _mesh
from semiq.models._workload.methods import _iterate, _last_step
from semiq.models._workload.methods._answers import TailMesh
from semiq.models._workload.methods._galerkin import Operator
from semiq.models._workload.methods._layout import FAR, Layout

_NOISE = 1e-14
_SHORT_OF_ASYMPTOTE = 3  # times its leading term, what a heavy tail may hold beyond a near horizon


class Level:
    """Tails are joint with the state, and errors are given it. The mesh is solved at two orders,
    whose difference is the estimate of the error."""

    def __init__(self, layout: Layout, edges: Array, coarser: Level | None, tol: float):
        self._layout, self._coarser, self._tol, self.edges = layout, coarser, tol, edges
        self.trouble = _iterate.Trouble(edges, layout.marks)
        operator = Operator(layout.step, layout.first, layout.second, edges)
        if layout.question.customer is None:
            outcome = _iterate.fixed_point(layout, operator, self.trouble, tol)
        else:
            outcome = _iterate.run(layout, operator, self.trouble)
        self._last_step = None
        if outcome.before is not None and _last_step.helps(layout):
            self._last_step = _last_step.LastStep(layout, operator, *outcome.before)
        shape = (layout.step.size, len(edges) - 1, GALERKIN_ORDER)
        fine, rough = outcome.tails.reshape(2, *shape)
        self._find_errors(fine, rough, outcome.unsolved.reshape(shape))
        self._close_horizon()
        outside = (
            self._outside * layout.question.mass[:, None, None] * (np.arange(GALERKIN_ORDER) == 0)
        )
        self.series, self._rough = (
            Piecewise(edges, (1 - self._outside) * g + outside) for g in (fine, rough)
        )

    def _find_errors(self, fine: Array, rough: Array, unsolved: Array) -> None:
        layout, sizes = self._layout, self._layout.sizes[:, None]
        given = fine / sizes[..., None]
        errors = np.maximum(np.abs(fine - rough).sum(axis=-1) / sizes, _mesh.misfit(given))
        errors = np.maximum(errors, 2 * _mesh.gaps(self.edges, given, layout.marks))
        errors[:, 0] *= 10  # a root of high order at 0 hides most of its fall
        # The second move carries a hidden step to the left, and spreads it.
        widths = np.diff(self.edges) / 100
        spread = np.max(
            [measure.concentration(widths) for measure in layout.second.measures], axis=0
        )
        unseen = unsolved.sum(axis=-1) / sizes + 1e-15 * np.abs(given[..., 0])
        unseen += _falling(self.trouble.hidden * spread)
        self._unseen, self._errors_by_state = unseen.max(axis=0), errors + unseen
        self._series_errors = errors.max(axis=0) + self._unseen
        # These cancel in an integral, so that only the tails answer for them.
        self._jumps = layout.inner_jumps(Piecewise(self.edges, fine))
        self.trouble.misfit = np.maximum(self.trouble.misfit, self._jumps)

    def _close_horizon(self) -> None:
        """Set `leak`, the error from the end of the mesh, and `is_far`: whether the far tail
        accounts for what lies beyond."""
        layout, far = self._layout, self._layout.far
        self.leak, self.is_far, self._outside = self.trouble.last, False, 0.0
        if self.edges[-1] < FAR * layout.reach or layout.question.ratio is not None:
            return
        inner, share = far.tails(self.edges[-2:]).sum(axis=0)
        self.is_far = self.leak * layout.sizes.min() <= 100 * inner * (
            1 if far.drains else layout.memory
        )
        if self.is_far and far.drains:
            # Holding W below the horizon cuts out just the time that it spends above.
            self._outside, self.leak = share, share * (30 / FAR + 10 * share)

    @property
    def leak_is_noise(self) -> bool:
        """Whether it is so small, and a further horizon has not lowered it."""
        before = self._coarser
        if before is None or before.edges[-1] == self.edges[-1]:
            return False
        return before.leak / 2 < self.leak < _NOISE

    @cached_property
    def _stepped_errors(self) -> Array | None:
        """By panel, the error of the last step at single points, if that is worth taking."""
        if self._last_step is None or self._series_errors.max() <= self._tol / 2:
            return None
        shares = np.array([0.004, 0.11, 0.37, 0.62, 0.86, 0.995])
        probes = self.edges[:-1, None] + np.diff(self.edges)[:, None] * shares
        fine, rough = self._last_step(probes.ravel()) / self._layout.sizes[:, None]
        change = np.abs(fine - rough).max(axis=0).reshape(probes.shape).max(axis=1)
        # A probe can miss the worst of its panel, but hardly that of all its neighbours.
        nearby = np.max([np.pad(change, 4)[k : k + len(change)] for k in range(9)], axis=0)
        return 5 * np.maximum(nearby, _falling(change)) + self._unseen

    @cached_property
    def errors(self) -> Array:
        """By panel, but for `leak`."""
        stepped = self._stepped_errors
        least = self._series_errors if stepped is None else np.minimum(self._series_errors, stepped)
        return (least + self._jumps) * self._layout.caution

    @property
    def error(self) -> float:
        return float(self.errors.max()) + self.leak + self._layout.input_error

    def reason(self, mesh_stop: Stop) -> Stop:
        """For the largest part of `error`, given why the meshes end."""
        inside = Stop.ATOMS if self._jumps.max() > self._tol else mesh_stop
        whole = Estimate(0.0, self.errors.max(), inside).widened(self.leak, Stop.TAIL)
        return whole.widened(self._layout.input_error, Stop.ROUNDING).stop

    @cached_property
    def least_tails(self) -> Array:
        """By panel, the least tail given a state."""
        ends = np.abs(self.series.coefficients.sum(axis=-1)) / self._layout.sizes[:, None]
        return ends[self._layout.question.mass != 0].min(axis=0)

    def tails(self, x: Array) -> Estimate:
        # A point within rounding of an edge lies on it, and so to the right of an atom there.
        x = np.minimum(x, 1e300)
        panel = np.searchsorted(self.edges, x * (1 + NARROWEST / 4), "right") - 1
        x = np.maximum(x, self.edges[panel])
        values, errors = self.series(x), np.append(self.errors, 0)[panel]
        unstepped = (self._series_errors + self._jumps) * self._layout.caution
        stepped = errors < np.append(unstepped, 0)[panel]
        if self._last_step is not None and stepped.any():
            fine, rough = self._last_step(x[stepped])
            change = (np.abs(fine - rough) / self._layout.sizes[:, None]).max(axis=0)
            errors[stepped] = np.maximum(errors[stepped], change)
            values[:, stepped] = fine + self._outside * (self._layout.question.mass[:, None] - fine)
        if (beyond := panel == len(self.errors)).any():
            values[:, beyond] = self._layout.far.tails(x[beyond])
        # What is wrong anywhere is carried round to every point, in proportion to its tail.
        given = np.abs(values / self._layout.sizes[:, None]).max(axis=0)
        return Estimate(values, np.maximum(errors, self.errors.max() * given) + self.leak)

    def mesh(self) -> TailMesh:
        marks, horizon = self._layout.marks, self.edges[-1]
        atoms = self.edges[1:][is_near(self.edges[1:], np.sort(marks.points[marks.orders == 0]))]
        far = self._layout.far
        excess = horizon * far.excess(horizon, 1)
        error = self._far_share(1) * excess + self.leak * self._layout.reach * self._layout.sizes
        beyond = Estimate(excess, error, Stop.TAIL)
        return TailMesh(self.edges, atoms, self.series, beyond, self._others, self._layout.caution)

    @property
    def _others(self) -> tuple[Piecewise, ...]:
        """Where the tails are not resolved, their integrals may well be, as these would show."""
        if self._coarser is None or self._coarser.edges[-1] != self.edges[-1]:
            return ()
        return self._rough, self._coarser.series

    def _far_share(self, order: int) -> float:
        """The share by which the far tail's part of a moment may be off."""
        if not self.is_far:
            return _SHORT_OF_ASYMPTOTE
        return 30 * order / FAR + 10 * self._layout.far.tails(self.edges[-1:]).sum()

    def share_beyond(self) -> float:
        """The most by which a heavy tail beyond the horizon may put the first two moments off."""
        layout, horizon, shares = self._layout, self.edges[-1], [0.0]
        for order in (1, 2) if layout.far.rises and layout.question.ratio is None else ():
            finite = ~layout.far.is_infinite(order) & (layout.question.mass > 0)
            extra = layout.far.excess(horizon, order)[finite]
            whole = np.abs(self.series.power_integral(order, horizon)[finite]) + extra + 1e-300
            shares.append(self._far_share(order) * (extra / whole).max(initial=0))
        return max(shares)

    def _change(self, order: int) -> Array:
        """By state, the most by which the `_others` differ in a scaled moment."""
        own, *others = (
            g.power_integral(order, self.edges[-1]) for g in (self.series, *self._others)
        )
        return np.abs(own - others).max(axis=0) / self._layout.sizes

    def moment(self, order: int) -> Estimate:
        layout, horizon = self._layout, self.edges[-1]
        finite = ~layout.far.is_infinite(order)
        values, cut = self.series.power_integral(order, horizon), np.array(self.leak)
        # The far panels of a state whose moment is infinite say nothing of the others.
        errors = self._errors_by_state[finite].max(axis=0, initial=0)
        errors = errors @ np.diff((self.edges / horizon) ** order)
        if self._others:
            change = self._change(order)
            if layout.caution > 1:  # solves of a staircase may agree by chance, but seldom twice
                following = np.abs(self.series.power_integral(order + 1, horizon)) + 1e-300
                change = np.maximum(change, self._change(order + 1) / following * np.abs(values))
            errors = np.minimum(errors, 3 * layout.caution * change)
        extra = np.where(finite, layout.far.excess(horizon, order), 0)
        cut = cut * (not self.is_far) + self._far_share(order) * extra / layout.sizes
        values = values + extra
        counted = (finite & (layout.question.mass > 0)) * layout.sizes
        found = Estimate(np.maximum(values, 0), errors * counted).widened(cut * counted, Stop.TAIL)
        # The unit comes back through logarithms, whose rounding is a share of their size.
        logs = order * (abs(math.log(horizon)) + abs(math.log(horizon / layout.unit)) + 4)
        found = found.widened(
            (layout.input_error + 2 * EPSILON * logs) * found.value, Stop.ROUNDING
        )
        with np.errstate(over="ignore", divide="ignore"):
            return found.mapped(lambda scaled: np.exp(np.log(scaled) + order * math.log(horizon)))

    def transform(self, s: Array) -> Estimate:
        layout, edges = self._layout, self.edges

        def of(series: Piecewise) -> Array:
            return layout.question.mass[:, None] - s * series.laplace(s)

        values = of(self.series)
        with np.errstate(under="ignore"):
            weights = np.exp(-np.outer(s.real, edges[:-1])) * np.abs(s)[:, None]
        lengths = np.minimum(np.diff(edges), 1 / np.maximum(s.real, 1e-300)[:, None])
        errors = (weights * lengths) @ self._series_errors
        if self._coarser is not None:
            change = np.abs(values - [of(self._rough), of(self._coarser.series)]).max(axis=0)
            change = (change / layout.sizes[:, None]).max(axis=0)
            errors = np.minimum(errors, 3 * layout.caution * change)
        cut = self.leak + 2 * self._outside * np.exp(-np.minimum(s.real * edges[-1], 700))
        found = Estimate(values, errors).widened(cut, Stop.TAIL)
        found = found.widened(layout.input_error + 4 * EPSILON, Stop.ROUNDING)
        return found._replace(error=found.error * layout.sizes[:, None])


def _falling(values: Array) -> Array:
    """The largest of the values from each one on."""
    return np.maximum.accumulate(values[::-1])[::-1]
