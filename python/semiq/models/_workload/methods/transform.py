"""The transform method: set up a step's functional equation, and read the law off its solution."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.edges import geometric
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.euler import Line, euler_gap, euler_mean
from semiq.models._engine.methods import Cost, Method, OutOfReach
from semiq.models._workload._moves import LawMove, Move
from semiq.models._workload._problem import WorkloadProblem, WorkloadQuestion
from semiq.models._workload._step import PhaseForm, Step
from semiq.models._workload.methods._answers import TailMesh
from semiq.models._workload.methods._equation import Equation, RaySolution

_WIDEST_LEEWAY = 0.6
# Its products grow long as the retention nears 1, or as the slope falls beside the rates. The
# direct method is the faster beyond these.
_QUICK_RETENTION, _QUICK_TRANSIENT_RETENTION, _QUICK_SHIFTS = 0.9998, 0.99, 20
_LINE, _TERMS = Line(damping=21.0), 72  # of Euler's summation, which then errs by 1e-9


def _visits(form: PhaseForm, mass: Array) -> Array:
    entries = np.abs(mass[form.origin]) @ np.abs(form.routes[:, : len(form.rates)])
    return entries @ np.abs(form.green) * np.abs(form.rates.diagonal())


def _gains(rises: list[tuple[Move, ...]], s: Array) -> Array:
    """The transform of each sum of moves."""
    known = {move: move.transform(s) for move in {move for rise in rises for move in rise}}
    values = np.empty((len(rises), len(s)), complex)
    for row, rise in zip(values, rises, strict=True):
        row[:] = known[rise[0]] if rise else 1
        for move in rise[1:]:
            row *= known[move]
    return values


def _service_gains(rate: float, states: int, s: Array) -> Array:
    return np.broadcast_to(-s / (rate + s), (states, len(s)))


def _service_rate(step: Step) -> float | None:
    """Where all service has one exponential law."""
    rates = {m.law._exponential_rate() if isinstance(m, LawMove) else None for *_, m in step.first}
    return rates.pop() if len(rates) == 1 else None


def _scaled_equation(
    step: Step, form: PhaseForm, question: WorkloadQuestion, widest: float
) -> Equation:
    """Sections 2 to 5 and 7 of the paper."""
    moves = {id(move): move for rise in form.rises for move in rise}
    count, down, retention = len(form.rates), form.poles, step.retention
    up = form.rise_poles if question.is_long_run else None
    sizes = [size for move in moves.values() if (size := move.size) > 0] or [
        1 / down.fastest if count else 1.0
    ]
    length = max(*sizes, question.initial, (down.order + 1) / down.slowest)
    pace = max(down.fastest, 1 / min(sizes), 1 / length)
    # Past a pole of order k, products grow as exp(k δ² / log(1 / retention)) at δ from the axis.
    memory = min(-math.log(max(retention, 1e-300)), 2)
    passed = down if up is None else up
    order = max(passed.order, 1) * (1 if up is None else max(map(len, form.rises)) or 1)
    leeway = min(
        widest, math.sqrt(memory / order), (math.pi / 2 - passed.angle) / (2.4 if up else 3)
    )
    if up is not None:
        length, pace = max(length, 1 / up.slowest), max(pace, up.fastest)
        if up.lightest < 1 and form.routes[:, count:].any():
            pace *= 10 ** min(14 / up.lightest - 14, 100)
    ratio = 1 if question.ratio is None else question.ratio
    return Equation(
        partial(_gains, form.rises),
        form.origin,
        ratio * form.routes,
        form.rates,
        form.exits,
        inflow=np.eye(count),
        ends=form.green @ form.exits,
        mass=question.mass,
        visits=_visits(form, question.mass),
        length=length / (1 - retention),
        pace=pace,
        angle=math.pi / 2 + (-leeway if up is None else leeway),
        leeway=leeway,
        retention=retention,
        source=None if question.is_long_run else ratio * question.start,
        initial=question.initial,
    )


def _shifted_equation(step: Step, form: PhaseForm, mass: Array, rate: float) -> Equation:
    """Section 6. Service adds -s / (rate + s) Z(s + rate · slope) to Z(s); the phases absorb the
    term in Z(s), as those of a process that starts anew at each arrival."""
    count, shift = len(form.rates), rate * step.slope
    entry = form.routes[:, :count]
    ends = form.green @ form.exits
    # Step k of an orbit multiplies by at most `reach` / k, once it has passed the rates.
    reach = 2 * form.poles.fastest / shift
    if reach > 2000:
        raise OutOfReach("its products are too long at these parameters")
    factors = np.cumsum(np.log(np.minimum(reach / np.arange(1, 6000), 3)))
    length = form.poles.order / form.poles.slowest + max(1 / rate, 1 / shift)
    leeway = min(_WIDEST_LEEWAY, math.sqrt(step.slope) / 2)
    # The orbit of the ray's start must keep clear of the eigenvalues, which are removable poles.
    rates = form.rates + form.exits @ entry
    setbacks = min(0.4 * rate, 0.4 * shift, 0.5 / length) * np.linspace(0.5, 1, 16)
    turns = (setbacks[:, None] - np.linalg.eigvals(rates)) / shift
    clearance = np.abs(turns - np.rint(turns.real)).min(axis=1)
    return Equation(
        partial(_service_gains, rate, step.size),
        form.origin,
        form.routes,
        rates,
        form.exits,
        inflow=np.eye(count) - ends @ entry,
        ends=ends,
        mass=mass,
        visits=_visits(form, mass),
        length=10 * length,
        pace=max(rate, form.poles.fastest),
        angle=math.pi / 2 + leeway,
        leeway=leeway,
        shift=shift,
        setback=setbacks[clearance.argmax()],
        depth=int(np.argmax(factors < -40) + reach) + 2,
    )


class TransformTails:
    name = "transform"

    def __init__(self, problem: WorkloadProblem):
        step, question = problem.step, problem.question
        form = step.phase_form
        assert form is not None
        if step.slope > 0 and (rate := _service_rate(step)):
            equation, self._decay = _shifted_equation(step, form, question.mass, rate), rate
        else:
            equation = _scaled_equation(step, form, question, _WIDEST_LEEWAY)
        self._step, self._form, self._question = step, form, question
        self._solution = RaySolution(equation)
        mass = question.mass
        self._weights = (mass != 0) / (
            np.where(mass != 0, mass, 1) if question.ratio is None else 1
        )

    def _given(self, errors: Array) -> float:
        return float((errors * self._weights).max())

    @property
    def _inverts_on_ray(self) -> bool:
        """Whether the tails come from the values already on the ray, which is fast and sure."""
        return self._solution.equation.angle > math.pi / 2

    @cached_property
    def accuracy(self) -> Estimate:
        if self._inverts_on_ray:
            return Estimate(0.0, self._given(self._solution.error), Stop.ROUNDING)
        probes = [
            self._solution.equation.length * (1 - self._step.retention) * np.array([0.1, 0.3, 1, 3])
        ]
        for move in {id(move): move for rise in self._form.rises for move in rise}.values():
            marks = move.measure.marks
            probes.append(marks.points[np.argsort(-marks.strengths)[:3]])
        probed = self.tails(np.unique(np.concatenate(probes)))
        return Estimate(0.0, float(probed.error.max()), probed.stop)

    def tails(self, x: Array) -> Estimate:
        solution = self._solution
        if self._inverts_on_ray:
            return Estimate(solution.tails(x), np.full(len(x), self.accuracy.error), Stop.ROUNDING)
        return self._by_euler(
            np.clip(x, 1e-11 / solution.equation.pace, 1e11 * solution.equation.length)
        )

    def mesh(self) -> TailMesh:
        equation = self._solution.equation
        edges = np.append(
            0, geometric(max(0.3 / equation.pace, 1e-12 * equation.length), equation.length, 2)
        )
        for _ in range(20):
            values, errors, _ = self.tails(edges[-1:])
            if self._given(values[:, 0]) <= errors[0]:
                break
            edges = np.append(edges, edges[-1] * np.array([2, 4]))
        return TailMesh(edges)

    @cached_property
    def _near_axis(self) -> RaySolution:
        """With a ray so near the imaginary axis that Euler's points all lie inside it."""
        widest = math.atan(_LINE.damping / (2 * math.pi * _TERMS)) / 2
        return RaySolution(_scaled_equation(self._step, self._form, self._question, widest))

    def _by_euler(self, x: Array) -> Estimate:
        """Bromwich's integral on a vertical line, with Euler's summation (Abate and Whitt 1995)."""
        scaled, weights = _LINE.points(0, _TERMS + 1)
        s = scaled[:, None] / x
        z, error = self._near_axis(s.ravel())
        transforms = (self._solution.equation.mass - z.T).reshape(*s.shape, -1)
        sums = _LINE.partial_sums(2 * (transforms * (weights / scaled)[:, None, None]).real)
        tails = euler_mean(sums, _TERMS)
        # Near a kink the sum drifts slowly, which only a much shorter one shows.
        gap = euler_gap(sums, _TERMS) + 2 * np.abs(tails - euler_mean(sums, _TERMS * 2 // 3))
        found = Estimate(
            tails.T, math.exp(-_LINE.damping) + 1e3 * self._given(error), Stop.ROUNDING
        )
        return found.widened((gap * self._weights).max(axis=1), Stop.TERMS_SPENT)

    def transform(self, s: Array) -> Estimate:
        values, error = self._solution(s.astype(complex))
        return Estimate(values, error[:, None], Stop.ROUNDING)

    def moment(self, order: int, goal: float) -> Estimate:
        with np.errstate(all="ignore"):
            expand = self._taylor_on_circle if self._step.slope > 0 else self._taylor_by_recursion
            values, errors, unit = expand(order)
            errors = np.where(np.isfinite(values), 3 * errors * (self._weights > 0), np.inf)
            scale = np.exp(math.lgamma(order + 1) + order * math.log(unit))
            return Estimate(values * scale, errors * scale, Stop.ROUNDING)

    def _taylor_by_recursion(self, order: int) -> tuple[Array, Array, float]:
        """E[(W / unit)ⁿ; state] / n!, by matching powers of s in the equation, and its error."""
        form, step, solution = self._form, self._step, self._solution
        count, unit = len(form.rates), solution.equation.length
        scales = np.cumprod(np.append(1, 1 / (unit * np.arange(1, order + 1))))
        series = np.zeros((len(form.rises), order + 1))
        series[:, 0] = 1
        for row, rise in zip(series, form.rises, strict=True):
            for k, move in enumerate(rise):
                own = move.moments(order) * scales
                row[:] = np.convolve(row, own)[: order + 1] if k else own
        green = form.green
        into, out = form.routes[:, :count] @ green, form.routes[:, count:]

        mass = solution.equation.mass
        kept, slack = [mass[form.origin]], [1e-16 * mass[form.origin]]
        phi = kept[0] * series[:, 0] @ into - solution.unknown @ green
        doubt = solution.unknown_error @ np.abs(green) + 4 * slack[0] @ np.abs(into)
        for n in range(1, order + 1):
            sent = (np.array(kept) * series[:, n:0:-1].T).sum(axis=0)
            loose = (np.array(slack) * series[:, n:0:-1].T).sum(axis=0) + 4e-16 * sent
            phi, doubt = (
                sent @ into - phi @ green / unit,
                loose @ np.abs(into) + doubt @ np.abs(green) / unit,
            )
            share = step.retention**n
            # Transposed, the matrix needs no pivoting, which would cost rare states their digits.
            repeats = np.linalg.inv(np.eye(step.size) - share * step.transitions.T).T
            values = (phi @ form.exits + sent @ out) @ repeats
            errors = (doubt @ np.abs(form.exits) + loose @ np.abs(out)) @ repeats
            kept.append(share * values[form.origin])
            slack.append(share * errors[form.origin])
            phi = phi + kept[-1] * series[:, 0] @ into
            doubt = doubt + slack[-1] @ np.abs(into)
        return values, errors, unit

    def _taylor_on_circle(self, order: int) -> tuple[Array, Array, float]:
        """The same, from Z on a circle around 0."""
        count = 64 + 2 * order
        turns = np.exp(1j * math.pi * (np.arange(count) + 0.5) / count)
        radius = 0.6 * self._decay
        for _ in range(12):
            z, error = self._solution(-radius * turns)
            if np.abs(z).max() < 3.0**order + 10:
                break
            radius /= 2
        values = (z * turns**-order).mean(axis=1).real
        return values, error + 1e-15 * np.abs(z).max(axis=1), 1 / radius


def _obstacle(problem: WorkloadProblem) -> str | None:
    step = problem.step
    if step.retention == 1 and not step.slope:
        return "it needs a retention below 1"
    if problem.question.customer is not None:
        return "it gives the long run and transient_transform, not one customer"
    if (form := step.phase_form) is None:
        return "it needs every time that drains the workload to be of phase type"
    if step.slope and (_service_rate(step) is None or form.routes[:, -step.size :].any()):
        return "it needs one exponential service law, and no arrivals in batches"
    return None


def _cost(problem: WorkloadProblem) -> Cost:
    """Inversion on a vertical line is slow, and blind to kinks between the points that it tries."""
    step = problem.step
    if _obstacle(problem) or (form := step.phase_form) is None:
        return Cost.LEAST
    if step.slope:
        is_quick = form.poles.fastest * step.first[0].move.size < _QUICK_SHIFTS * step.slope
    elif problem.question.ratio is not None:
        is_quick = step.retention < _QUICK_TRANSIENT_RETENTION
    else:
        is_quick = step.retention < _QUICK_RETENTION and form.rise_poles is not None
    return Cost.LEAST if is_quick else Cost.LAST_RESORT


METHOD = Method(TransformTails.name, TransformTails, _obstacle, _cost)
