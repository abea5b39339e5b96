"""Retention 1 with moves on a lattice: the workload stays on it, and nothing is discretised."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.estimate import Estimate, Stop, finite_size
from semiq._numerics.piecewise import Piecewise
from semiq.models._engine.lattice import common_step, whole_steps
from semiq.models._engine.methods import Method, OutOfReach
from semiq.models._workload._moves import LawMove, SmallerMove
from semiq.models._workload._problem import WorkloadProblem, WorkloadQuestion, positive
from semiq.models._workload._step import Leg, Step
from semiq.models._workload.methods._answers import TailMesh

_MOST_ENTRIES = 4e7  # of the banded matrix
_MOST_WORK = 3e10
_MOST_POINTS = 20_000  # that a move spans, times the states: the width of the band
_CYCLE = 120  # a multiple of the usual periods


def lattice_spacing(step: Step, question: WorkloadQuestion, most: float = 1e9) -> float | None:
    """The step of a lattice of at most `most` points that holds every move, if there is one."""
    moves = [leg.move for leg in step.first + step.second]
    plain = [move.move if isinstance(move, SmallerMove) else move for move in moves]
    laws = [move.law for move in plain if isinstance(move, LawMove)]
    return common_step(laws, [question.initial], most) if len(laws) == len(moves) else None


def _spacing(problem: WorkloadProblem) -> float | None:
    return lattice_spacing(problem.step, problem.question, _MOST_POINTS // problem.step.size)


def _spread(legs: list[Leg], spacing: float) -> tuple[int, Array]:
    """The least move in lattice steps, and each leg's probabilities from there up."""
    places = [leg.sign * np.rint(leg.move.measure.atoms / spacing).astype(int) for leg in legs]
    low, high = min(map(min, places)), max(map(max, places))
    rows = (
        np.bincount(at - low, leg.move.measure.masses, high - low + 1)
        for at, leg in zip(places, legs, strict=True)
    )
    return int(low), np.array(list(rows))


class LatticeWalk:
    """With jumps[m, i, j] the probability of a move by `low` + m steps from state i to j, the tails
    obey g_k = Σ_m g_{k - low - m} jumps[m], where g is the whole mass at negative k."""

    name = "lattice"

    def __init__(self, problem: WorkloadProblem):
        step, question = problem.step, problem.question
        spacing = problem.shared(_spacing)
        assert spacing is not None
        (early_low, early), (late_low, late) = (
            _spread(legs, spacing) for legs in (step.first, step.second)
        )
        jumps = np.zeros((early.shape[1] + late.shape[1] - 1, step.size, step.size))
        for u, v in np.argwhere(step.links):
            jumps[:, step.first[u].state, step.second[v].state] += step.links[u, v] * np.convolve(
                early[u], late[v]
            )
        used = np.flatnonzero(jumps.any(axis=(1, 2)))
        self._jumps, self._low = (
            np.maximum(jumps[used[0] : used[-1] + 1], 0),
            early_low + late_low + used[0],
        )
        self._spacing, self._mass = spacing, question.mass
        self._tails, steps = self._long_run() if question.is_long_run else self._run(question)
        self._error = 1e-15 * (len(self._jumps) + steps)
        self.accuracy = Estimate(0.0, self._error, Stop.ROUNDING)

    def _long_run(self) -> tuple[Array, float]:
        """The tails down to 1e-30, and for how many steps rounding adds up."""
        from scipy import optimize

        jumps, size = self._jumps * (self._mass > 0)[:, None], len(self._mass)
        moves = self._low + np.arange(len(jumps))
        up, down = max(int(moves[-1]), 0), max(-self._low, 0)

        def growth(rate: float) -> float:
            with np.errstate(under="ignore"):
                tilted = np.tensordot(np.exp(rate * (moves - up)), jumps, 1)
            return math.log(np.abs(np.linalg.eigvals(tilted)).max() + 1e-300) + rate * up

        # The tail falls at the rate that makes the tilted steps neutral.
        slowest, fastest = 1e-6, 300 / max(up, 1)
        if growth(slowest) >= 0:
            raise OutOfReach("the load is too near 1 for it")
        rate = (
            fastest
            if growth(fastest) <= 0
            else optimize.brentq(growth, slowest, fastest, rtol=1e-3)
        )
        count = int(70 / rate) + size * up + 1
        below, above = (up + 1) * size - 1, (down + 1) * size - 1
        if (
            count * size * (2 * below + above) > _MOST_ENTRIES
            or count * size * below * above > _MOST_WORK
        ):
            raise OutOfReach("the lattice is too fine for it")
        band = np.zeros((below + above + 1, size))
        m, i, j = np.indices(jumps.shape)
        band[above + moves[m] * size + j - i, i] = -jumps
        band[above] += 1
        beyond = np.cumsum((self._mass @ jumps)[::-1], axis=0)[::-1]
        right = np.zeros((count, size))
        right[:up] = beyond[np.maximum(np.arange(1, up + 1) - self._low, 0)]
        tails = linalg.solve_banded((below, above), np.tile(band, count), right.ravel())
        variance = float(moves**2 @ (self._mass @ jumps).sum(axis=1))
        return np.maximum(tails.reshape(count, size), 0), 1 / (rate**2 * max(variance, 1e-3))

    def _run(self, question: WorkloadQuestion) -> tuple[Array, float]:
        assert question.customer is not None
        masses = np.zeros((round(question.initial / self._spacing) + 1, len(question.start)))
        masses[-1], work = question.start, 0.0
        moves = [(self._low + m, jump) for m, jump in enumerate(self._jumps) if jump.any()]
        left, earlier = question.customer - 1, masses
        while left:
            if left % _CYCLE == 0:  # a law that has come round will do so again
                if (
                    work
                    and earlier.shape == masses.shape
                    and np.allclose(earlier, masses, 1e-14, 1e-38)
                ):
                    break
                earlier = masses
            left, work = left - 1, work + len(moves) * (5000 + 4 * masses.size)
            if work > _MOST_WORK / 15:
                raise OutOfReach("it would take too many steps")
            zero = max(-self._low, 0)
            after = np.zeros((zero + len(masses) + max(moves[-1][0], 0), masses.shape[1]))
            for move, jump in moves:
                after[zero + move : zero + move + len(masses)] += masses @ jump
            after[zero] += after[:zero].sum(axis=0)
            after /= after[zero:].sum()
            masses = after[zero : max(np.flatnonzero((after > 1e-40).any(axis=1))[-1], zero) + 1]
        tails = np.cumsum(masses[:0:-1], axis=0)[::-1]
        return np.vstack([tails, 0 * masses[0]]), work / 5000

    @cached_property
    def _series(self) -> Piecewise:
        return Piecewise(self._spacing * np.arange(len(self._tails) + 1), self._tails.T[..., None])

    def tails(self, x: Array) -> Estimate:
        index = whole_steps(np.minimum(x, self._series.edges[-1]), self._spacing).astype(int)
        values = (
            self._tails[np.minimum(index, len(self._tails) - 1)]
            * (index < len(self._tails))[:, None]
        )
        errors = self._error * np.minimum(100 * (values / positive(self._mass)).max(axis=1), 1)
        return Estimate(values.T, errors + 1e-29, Stop.ROUNDING)

    def mesh(self) -> TailMesh:
        return TailMesh(self._series.edges, self._series.edges[1:], self._series, are_steps=True)

    def moment(self, order: int, goal: float) -> Estimate:
        edges = self._series.edges
        with np.errstate(under="ignore", over="ignore", divide="ignore"):
            terms = np.diff((edges / edges[-1]) ** order)[:, None] * self._tails
            total = terms.sum(axis=0)
            cut = (
                terms[len(terms) * 9 // 10 :].sum() / (total.sum() + 1e-300)
                if 0 < self._tails[-1].sum() < 1e-20
                else 0
            )
            values = np.exp(np.log(total) + order * math.log(edges[-1]))
        found = Estimate.rounded(values, order * self._error)
        return found.widened(cut * finite_size(values), Stop.TAIL)

    def transform(self, s: Array) -> Estimate:
        falls = -np.diff(np.vstack([self._mass, self._tails, 0 * self._mass]), axis=0)
        pieces = chunks(s, len(falls))
        with np.errstate(under="ignore"):
            values = [np.exp(-piece[:, None] * self._series.edges) @ falls for piece in pieces]
        return Estimate(np.concatenate(values).T, self._error * self._mass[:, None], Stop.ROUNDING)


def _obstacle(problem: WorkloadProblem) -> str | None:
    if problem.step.retention < 1 or problem.step.slope or problem.question.ratio is not None:
        return "it gives the workload at retention 1"
    if problem.shared(_spacing) is None:
        return "it needs laws on a common lattice of at most a few thousand points"
    return None


METHOD = Method(LatticeWalk.name, LatticeWalk, _obstacle)
