"""Retention 1 with phase-type moves: the workload has a matrix-exponential law.

Let the workload rise and fall at speed 1 while its moves pass through their phases. That is a fluid
queue (Asmussen 1995), whose density in the rising phases is ν exp(Kx), with K = Q₊₊ + Ψ Q₋₊ and

    Q₊₊ Ψ + Ψ Q₋₋ + Q₊₋ + Ψ Q₋₊ Ψ = 0.

Ψ holds the probability that a rise from some level comes back to it in each falling phase.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import geometric
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.matrix_exponential import MatrixExponential
from semiq.models._engine.methods import Method, OutOfReach
from semiq.models._workload._moves import MOST_PHASES
from semiq.models._workload._problem import WorkloadProblem, positive
from semiq.models._workload.methods._answers import TailMesh


def _first_return(rates: Array, null: Array, rising: int) -> Array:
    """Ψ: the columns of (Ψ; I) span the invariant subspace of diag(-I, I) Q with Re λ ≤ 0."""
    signed = rates.copy()
    signed[:rising] *= -1
    # The eigenvalue 0 lies next to the tail's rate in heavy traffic, so it is moved to the left.
    paces = np.abs(rates.diagonal()[rising:])
    signed -= null[:, None] * null * (paces.min() / (null @ null))
    *_, stable, _, _, basis, _, failed = lapack.dgees(lambda re, _: re < 0, signed, sort_t=1)
    if failed or stable != len(paces):
        raise OutOfReach("its rates are too far apart")
    return np.linalg.solve(basis[rising:, :stable].T, basis[:rising, :stable].T).T


class Fluid:
    name = "matrix-exponential"

    def __init__(self, problem: WorkloadProblem):
        step, question, tol = problem.step, problem.question, problem.tol
        form, size = step.phase_form, step.size
        assert form is not None
        forms = [rise[0].phases if rise else None for rise in form.rises]
        rising, falling = sum(len(phases.entry) for phases in forms if phases), len(form.rates)

        # Rows and columns: rising phases, falling phases, and states, which take no time.
        count = rising + falling
        flows = np.zeros((count + size, count + size))
        flows[rising:count, rising:count], flows[rising:count, count:] = form.rates, form.exits
        end = 0
        for phases, origin, route in zip(forms, form.origin, form.routes, strict=True):
            if phases:
                own = slice(end, end := end + len(phases.entry))
                flows[count + origin, own], flows[own, own] = phases.entry, phases.rates
                flows[own, rising:] = phases.exits[:, None] * route
            if not phases or phases.atom:
                flows[count + origin, rising:] += route * (phases.atom if phases else 1)
        entry, exits, still = flows[count:, :count], flows[:count, count:], flows[count:, count:]
        visits = exits @ np.linalg.inv(np.eye(size) - still) if still.any() else exits
        rates = flows[:count, :count] + visits @ entry

        # Q has this null vector: the mass that each phase leads to, 1 unless links are signed.
        masses = np.linalg.solve(-flows[:count, :count], exits.sum(axis=1))
        up, down = slice(rising), slice(rising, count)
        psi = _first_return(rates, masses, rising)
        green = np.linalg.inv(-flows[down, down])
        ends = green @ exits[down]

        for attempt in range(3):
            decay = rates[up, up] + psi @ rates[down, up]
            hits = entry[:, up] @ psi + entry[:, down]
            # The atom is stationary for the chain of the states found empty.
            balance = (hits @ ends + still - np.eye(size)).T
            balance[0] = 1
            atom = np.linalg.solve(balance, np.eye(size)[0])
            row, columns = atom @ entry[:, up], visits[up] + psi @ visits[down]
            times = np.linalg.inv(-decay)
            positive = row @ times @ columns
            total = 1 + positive.sum()
            # Two checks that no step above has used: the states' law, and idle time = drain.
            idle = atom @ hits @ green @ masses[down] / total
            strays = np.abs(atom + positive - total * question.mass)
            error = float((strays / np.where(question.mass > 0, question.mass, 1)).max()) / total
            error = 10 * max(error, abs(idle / step.drain - 1)) + 1e-14
            if error < 1e-4 * tol or attempt == 2:
                break
            residual = decay @ psi + psi @ rates[down, down] + rates[up, down]
            psi = psi - linalg.solve_sylvester(
                decay, rates[down, down] + rates[down, up] @ psi, residual
            )

        # Rounding in K shifts its slowest rate by this share.
        error += 4e-16 * float(
            (np.abs(row @ times) @ np.abs(rates[up, up]) @ np.abs(times)).sum()
            / np.abs(row @ times).sum()
        )
        self._error, self._mass, self._times = error, question.mass, times
        self._tails = MatrixExponential(row / total, decay, times @ columns)

    @cached_property
    def accuracy(self) -> Estimate:
        return Estimate(0.0, self._tail_error(), Stop.ROUNDING)

    def _tail_error(self) -> float:
        rates, vectors = self._tails.modes
        spread = np.abs(rates).max() / np.abs(rates).min()
        if vectors is None:
            return self._error + 4e-16 * spread
        # The slowest modes carry the mean, so it shows how well they were found.
        mean = ((self._tails.row @ vectors) / -rates) @ np.linalg.solve(
            vectors, self._tails.columns
        )
        return self._error + 10 * abs(
            mean.sum() / (self._tails.row @ self._times @ self._tails.columns).sum() - 1
        )

    def tails(self, x: Array) -> Estimate:
        values = self._tails(x)
        largest = np.abs(values.T / positive(self._mass)).max(axis=1)
        errors = self.accuracy.error * np.minimum(100 * largest, 1)
        return Estimate(values, errors, Stop.ROUNDING)

    def mesh(self) -> TailMesh:
        rates = self._tails.modes[0]
        end = (700 + 3 * len(rates)) / -rates.real.max()
        return TailMesh(np.append(0, geometric(1 / np.abs(rates).max(), end, 1.5)))

    def moment(self, order: int, goal: float) -> Estimate:
        row, logs = self._tails.row, 0.0
        for n in range(1, order + 1):
            row = row @ self._times
            size = float(np.abs(row).sum())
            row, logs = row / size, logs + math.log(n * size)
        with np.errstate(over="ignore", divide="ignore"):
            values = np.exp(np.log(np.maximum(row @ self._tails.columns, 0)) + logs)
        return Estimate.rounded(values, order * self._error)

    def transform(self, s: Array) -> Estimate:
        values = self._mass[:, None] - s * self._tails.transform(s)
        return Estimate(values, self.accuracy.error * self._mass[:, None], Stop.ROUNDING)


def _obstacle(problem: WorkloadProblem) -> str | None:
    step = problem.step
    if step.retention < 1 or step.slope > 0 or not problem.is_long_run:
        return "it gives the long run at retention 1"
    if (form := step.phase_form) is None or any(len(rise) > 1 for rise in form.rises):
        return "it needs phase-type laws"
    forms = [rise[0].phases for rise in form.rises if rise]
    if not all(forms):
        return "it needs phase-type laws"
    rising = sum(len(phases.entry) for phases in forms if phases)
    if not 0 < rising <= max(MOST_PHASES, 4 * step.size):
        return "it has no rising phases, or too many"
    return None


METHOD = Method(Fluid.name, Fluid, _obstacle)
