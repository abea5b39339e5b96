"""The last step taken at single points, where a law has more atoms than a mesh has edges.

Each atom leaves a kink in the tail. But the tail is a sum over the atoms of one function, shifted,
which the other move has smoothed; only that function needs the mesh (Sloan 1976).
"""

from __future__ import annotations

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import merged
from semiq._numerics.piecewise import Piecewise
from semiq.kernels._backend import active
from semiq.kernels._interface import GALERKIN_ORDER
from semiq.models._engine.measure import Measure, convolutions, tails
from semiq.models._workload.methods._galerkin import Operator, Stage
from semiq.models._workload.methods._iterate import ORDERS
from semiq.models._workload.methods._layout import Layout


def _is_atomic(stage: Stage) -> Array:
    """By leg, whether it has only atoms, and not just one at 0."""
    atomic = [not len(m.density.widths) and m.atoms.any() for m in stage.measures]
    return np.array(atomic)[stage.group]


def helps(layout: Layout) -> bool:
    """Whether there are atoms to sum over."""
    return bool(
        _is_atomic(layout.second).any()
        or (_is_atomic(layout.first).any() and not layout.step.slope)
    )


class LastStep:
    """From the tails `g` at both orders, and their masses."""

    def __init__(self, layout: Layout, operator: Operator, g: Array, mass: Array):
        self._layout, self._edges, self._g, self._mass = layout, operator.edges, g, mass
        links = layout.step.links
        self._late = links * _is_atomic(layout.second)
        self._early = (links - self._late) * (
            _is_atomic(layout.first)[:, None] & (not layout.step.slope)
        )
        self._between = np.array(
            [
                operator.advance(g[k], mass, operator.mask(order))[0]
                for k, order in enumerate(ORDERS)
            ]
        )
        rest = [operator.finish(h, mass, links - self._late - self._early) for h in self._between]
        self._rest = Piecewise(self._edges, self._cut(np.array(rest)))

    @staticmethod
    def _cut(series: Array) -> Array:
        """By panel, and at the order that the first axis stands for."""
        by_panel = series.reshape(*series.shape[:2], -1, GALERKIN_ORDER).copy()
        by_panel[1, ..., ORDERS[1] :] = 0
        return by_panel

    @cached_property
    def _terms(self) -> list[tuple[Measure, Array, Array]]:
        """Atoms, with the edges and series (by order and state) of the function they shift."""
        first, second, edges, terms = self._layout.first, self._layout.second, self._edges, []
        carried = (self._mass[first.states] * first.totals) @ self._late
        for measure, legs in zip(second.measures, second.members, strict=True):
            if self._late[:, legs].any():
                entered = second.indicator[:, legs]
                series = self._cut(entered @ self._late[:, legs].T @ self._between)
                whole = np.zeros_like(series[:, :, :1])
                whole[..., 0, 0] = entered @ carried[legs]
                wider = np.append(-2 * np.abs(measure.atoms).max(), edges)
                terms.append((measure, wider, np.concatenate([whole, series], axis=2)))
        for late, legs in zip(second.measures, second.members, strict=True):
            if self._early[:, legs].any():
                terms += self._second_move_first(late, legs)
        return terms

    def _second_move_first(self, late: Measure, legs: Array) -> list[tuple[Measure, Array, Array]]:
        first, edges = self._layout.first, self._edges
        used = [k for k, own in enumerate(first.members) if self._early[np.ix_(own, legs)].any()]
        lowest = -1.001 * max(np.abs(first.measures[k].atoms).max() for k in used)
        own = np.append(
            late.density.edges, late.marks.points[np.argsort(-late.marks.strengths)[:40]]
        )
        own = own[(own > lowest) & (np.abs(own) > 1e-14 * self._layout.unit)]
        source = self._layout.step.retention * edges
        mesh = merged(np.linspace(lowest, 0, 9), own, source, edges[-1:])
        rows = self._g.reshape(-1, self._g.shape[-1])
        moved = convolutions(source, mesh, [late]).times(rows, np.zeros(len(rows), int))
        moved = moved.reshape(*self._g.shape[:2], -1)
        moved += self._mass[:, None] * tails(mesh, [late])
        entered, terms = self._layout.second.indicator[:, legs], []
        for k in used:
            members = first.members[k]
            weights = entered @ self._early[np.ix_(members, legs)].T
            terms.append(
                (first.measures[k], mesh, self._cut(weights @ moved[:, first.states[members]]))
            )
        return terms

    def __call__(self, x: Array) -> Array:
        """The tails, of shape (2, states, len(x))."""
        values = self._rest(x)
        for measure, edges, series in self._terms:
            flat = series.reshape(-1, *series.shape[2:])
            values += (
                active()
                .shifted_sums(edges, flat, measure.atoms, measure.masses, x)
                .T.reshape(values.shape)
            )
        return values
