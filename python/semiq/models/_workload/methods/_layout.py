"""What the direct method knows before it solves: the scales of the law, and where it is rough."""

from __future__ import annotations

import math
import sys

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import geometric
from semiq._numerics.kinks import Kinks, is_near, strongest, trace
from semiq._numerics.piecewise import Piecewise
from semiq.models._workload import _mesh
from semiq.models._workload._far_tail import HeavyTail
from semiq.models._workload._problem import WorkloadQuestion, positive, unit_of
from semiq.models._workload._step import Step
from semiq.models._workload._support import workload_range
from semiq.models._workload.methods._galerkin import Stage
from semiq.models._workload.methods.lattice import lattice_spacing

_MOST_TRACED = 160  # marks of each leg
_STAIRCASE = 4  # where nothing smooths, two orders miss the same small steps and agree too well
FAR = 1e7  # times the bulk, where a heavy tail has reached its asymptote


class Layout:
    def __init__(self, step: Step, question: WorkloadQuestion):
        self.step, self.question = step, question
        self.first, self.second = Stage(step.first, step.size), Stage(step.second, step.size)
        self.far = HeavyTail(step, question)
        # What each state's tail is divided by, before its error is judged.
        self.sizes = positive(question.mass) if question.ratio is None else np.ones(step.size)
        self.input_error = sum(max(m.error for m in s.measures) for s in (self.first, self.second))
        self.unit = unit_of(step, question)
        is_staircase = all(leg.move.is_discrete for leg in step.first + step.second)
        self.caution = _STAIRCASE if is_staircase else 1  # the factor on errors
        # For how many steps a rise is felt.
        self.memory = min(question.customer or math.inf, 1 / max(1 - step.retention, 1e-30))

    @cached_property
    def _usage(self) -> list[tuple[Stage, Array]]:
        """Roughly how often each measure of each stage is used."""
        mass = np.abs(self.question.mass)
        flows = np.abs(self.step.links) * (mass / mass.sum() + 1e-3)[self.first.states, None]
        shares = [flows.sum(axis=1) / flows.sum(), flows.sum(axis=0) / flows.sum()]
        stages = zip((self.first, self.second), shares, strict=True)
        return [(stage, np.bincount(stage.group, share)) for stage, share in stages]

    @cached_property
    def reach(self) -> float:
        """The rough extent of the bulk."""
        step, memory, mean, square = self.step, self.memory, 0.0, 0.0
        for stage, shares in self._usage:
            for measure, share in zip(stage.measures, shares, strict=True):
                nodes, weights = measure.rule
                nodes = np.clip(nodes / self.unit, -10, 1e3)
                mean += share * (weights.real @ nodes)
                square += share * abs(weights.real @ nodes**2)
        if self.question.ratio is not None:
            memory = min(memory, 1 / (1 - abs(self.question.ratio)))
        if step.slope > 0:
            memory = min(memory, 1 + 1 / step.slope)
        elif step.retention == 1:
            mean = -step.drain / self.unit
        spread = math.sqrt(square * memory)
        return self.unit * max(
            spread + mean * memory if mean >= 0 else min(spread, square / -mean), 1
        )

    @cached_property
    def blur(self) -> float:
        """A low estimate of the spread that one step adds."""
        total = 0.0
        for stage, shares in self._usage:
            for measure, share in zip(stage.measures, shares, strict=True):
                nodes, weights = measure.rule
                weights = np.abs(weights) / np.abs(weights).sum()
                total += share * (weights @ np.minimum(np.abs(nodes - weights @ nodes), self.unit))
        return total / 2

    @cached_property
    def marks(self) -> Kinks:
        """Where the tails may not be smooth, after either leg."""
        return strongest(Kinks.join(*self._traced), 6000, self.unit)

    @cached_property
    def _traced(self) -> list[Kinks]:
        """The marks after whole steps, then those after first legs.

        A weight is the probability of one way to get there from an empty system.
        """
        step, unit, question = self.step, self.unit, self.question

        def strongest_of(stage: Stage, shares: Array) -> Kinks:
            parts = (m.marks.scaled(1, w) for m, w in zip(stage.measures, shares, strict=True))
            return strongest(Kinks.join(*parts), _MOST_TRACED, unit)

        early, late = (strongest_of(*usage) for usage in self._usage)
        passed = []

        def advance(marks: Kinks) -> Kinks:
            between = marks.scaled(step.retention - step.slope).plus(early)
            if step.slope > 0:
                between = Kinks.join(between, marks, early.scaled(1 / step.slope))
            passed.append(strongest(between.take(between.points >= 0), 300, unit))
            after = passed[-1].plus(late)
            return after.take(after.points > 1e-14 * unit)

        starts = [0, question.initial]
        if question.is_long_run and all(
            m.is_point for m in self.first.measures + self.second.measures
        ):
            # With nothing random in the moves, the workload may settle on the end of its range.
            tops = workload_range(step, question).value[1]
            is_cycle = step.transitions.max(axis=1).min() == 1
            starts = ([] if is_cycle else starts) + tops[np.isfinite(tops)].tolist()
        seeds = Kinks.at(np.unique(starts), 0)
        found = trace(seeds, advance, unit, rounds=(question.customer or sys.maxsize) - 1)
        return [found, *passed]

    def inner_jumps(self, tails: Piecewise) -> Array:
        """By panel, the atoms inside it. Many small ones in a row look like a smooth slope."""
        edges, found = tails.edges, self._traced[0]
        given = tails.coefficients / self.sizes[:, None, None]
        starts = given @ (-1.0) ** np.arange(given.shape[-1])
        empty = (
            np.abs(self.question.mass / self.sizes - starts[:, 0]).max()
            if self.question.is_long_run
            else 1.0
        )
        jumps = np.zeros(len(edges))
        found = found.take((found.orders == 0) & ~is_near(found.points, edges))
        np.maximum.at(jumps, np.searchsorted(edges, found.points) - 1, empty * found.weights)
        jumps = jumps[:-1]

        first, second = (
            [m.marks.take(m.marks.orders == 0) for m in stage.measures]
            for stage in (self.first, self.second)
        )
        for u, v in {
            (self.first.group[u], self.second.group[v]) for u, v in np.argwhere(self.step.links)
        }:
            early, late = first[u], second[v]
            if len(early.points) * len(late.points) > _MOST_TRACED:
                size = min(
                    early.weights.max() * late.weights.sum(),
                    late.weights.max() * early.weights.sum(),
                )
                inside = edges[:-1] < early.points.max() + late.points.max() + self.question.initial
                jumps = np.maximum(jumps, empty * size * inside)
        if self.step.retention == 1 and (spacing := lattice_spacing(self.step, self.question)):
            falls = np.abs(starts - given.sum(axis=-1)).max(axis=0)
            jumps = np.maximum(
                jumps, 4 * falls * spacing / tails.widths * (tails.widths > 1.5 * spacing)
            )
        return jumps

    def first_mesh(self, most: int) -> Array:
        """At most about two thirds of `most` panels."""
        unit, initial = self.unit, self.question.initial
        largest = max((float(rise.law.isf(1e-17)) for rise in self.step.rises()), default=0)
        horizon = 1.5 * initial + 20 * self.reach + min(largest, FAR * self.reach)
        edges = geometric(unit / 8, horizon, 2.0)
        if len(edges) > most // 2:
            edges = np.geomspace(unit / 8, horizon, most // 2)
        strong = self.marks.take(self.marks.orders <= 3).take(slice(most // 8))
        points = strong.points[~is_near(strong.points, np.array([initial]))]
        # A narrow panel beside an atom tells it from a steep rise.
        if any(m.has_peak(1e-3 * unit) for m in self.first.measures + self.second.measures):
            atoms = strong.points[strong.orders == 0][:12]
            points = np.concatenate([points, atoms * (1 - 2e-11), atoms * (1 + 2e-11)])
        return _mesh.with_points(np.append([0, 1e-15 * unit], edges), np.append(points, initial))


def is_slow(step: Step, question: WorkloadQuestion) -> bool:
    """Whether a linear solve needs a preconditioner, whose cost is cubic in the states."""
    return question.customer is None and step.retention > (0.6 if step.size <= 30 else 0.97)
