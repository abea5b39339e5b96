"""How much the environment still oscillates at a time t.

A nearly periodic environment has poles next to the imaginary axis. An inversion in t looks settled
before it reaches them, and wide panels average over the cycles. The environment alone is cheap to
invert with any number of terms, so it tells the solvers what they must follow, and checks them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.chains import shortest_paths
from semiq._numerics.edges import geometric
from semiq._numerics.estimate import EPSILON, Estimate, Stop
from semiq._numerics.euler import AVERAGED, Line, euler_gap, euler_mean
from semiq._numerics.exponentials import exp
from semiq._numerics.tolerances import DEFAULT_TOL
from semiq.laws import Law
from semiq.models._engine.lattice import common_step
from semiq.models._engine.sojourns import Sojourns

FEWEST_TERMS = 28  # of an inversion in t; they settle a function with no cycles to 1e-10
_LINE = Line(damping=30, density=2)  # errs by 1e-13, and magnifies rounding 2,000 times
_HARMONICS = 64  # of the shortest sojourn; higher ones are kinks, which a sum shows by itself
_FEW_CYCLES = 4  # fewer leave no gaps in the spectrum for a sum to rest in
_SCAN = 1.1  # the ratio of the frequencies tried; a modulus changes slowly on this scale
_WINDOW_TERMS = 3  # times those of the sum, after which its Gaussian window is below 1e-19
_PANELS_A_TERM = 0.6  # of 16 nodes, which then span 1.7 waves of the faintest swing
_MOST_PANELS = 3000
_FAINT = 100  # times `tol`, which is well below that of a probability
_WORK = 1e7  # numbers for all the terms together: a few tenths of a second
_TERM_RANGE = 300, 100_000
_KINK_TERMS = 500  # that show what a shorter sum makes of a kink
_FORGOTTEN = 1e-13  # a share of an answer that no solver resolves
_HALVINGS = 0.5 ** np.arange(40)  # of t / 4: the ages at which the past may be forgotten
# In such ages before t. A swing may pass through its mean at one time, but hardly at all of these.
_LOOKS = np.array([0, 1.618, 2])
DISTANT = 0.02  # of `tol`, that taking a late t for the long run may use up
_SETTLED = DISTANT * DEFAULT_TOL  # a rougher one may hide a slow drift


def entries(sojourns: Sojourns, start: Array, eta: Array) -> tuple[Array, Array]:
    """The Laplace transforms of the rate of entering each state, and of its probability."""
    parts = [_entries(sojourns, start, part) for part in chunks(eta, len(start) ** 2)]
    return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])


def _entries(sojourns: Sojourns, start: Array, eta: Array) -> tuple[Array, Array]:
    chain = sojourns.environment.transitions
    stays = chain * sojourns.by_transition(lambda law: law._tail_transform(eta))
    system = np.eye(len(start)) - chain + eta[:, None, None] * stays
    # The rows' sums are known without cancellation, so they replace the first column.
    stays = stays.sum(axis=2)
    system[:, :, 0] = eta[:, None] * stays
    inflow = np.tile(np.append(start.sum(), start[1:])[:, None], (len(eta), 1, 1))
    entering = np.linalg.solve(system.swapaxes(1, 2), inflow)[..., 0]
    return entering, entering * stays


def _modulus(s: Array, law: Law) -> Array:
    return np.abs(1 - s * law._tail_transform(s))


def _atoms_transform(s: Array, law: Law) -> Array:
    values, probs = law._atoms()
    return exp(-np.outer(s, values)) @ probs


class Swing:
    """For the environment at `t`, after a start with this law. Swings below `tol` are ignored."""

    def __init__(self, sojourns: Sojourns, start: Array, t: float, tol: float):
        self._sojourns, self._environment = sojourns, sojourns.environment
        self._start, self._t, self._tol = start, t, tol

    @cached_property
    def _lasting(self) -> Array:
        """In terms of an inversion, some rising frequencies at which a swing may have survived.

        Each sojourn damps the frequency ω by |E exp(-iωT)|, and a swing dies by t if every cycle
        damps it enough for its length. None is slower than a tour of all the states.
        """
        environment, t, laws = self._environment, self._t, self._sojourns.laws
        means = self._sojourns.table.means() * (environment.transitions > 0)
        if t < _FEW_CYCLES * means[means > 0].min():
            return np.empty(0)
        slowest = max(math.pi / means.max(axis=1).sum(), FEWEST_TERMS / 2 * math.pi / t)
        frequencies = geometric(slowest, 2 * math.pi * _HARMONICS / means[means > 0].min(), _SCAN)
        if step := common_step(laws, most=_TERM_RANGE[1]):
            frequencies = np.union1d(frequencies, 2 * math.pi / step)
        # A sojourn that may fill much of t lies on no cycle that is repeated often.
        repeated = environment.transitions * (means < t / 2)
        growth = repeated * np.exp(-math.log(self._tol) * np.minimum(means / t, 1))
        lasts = []
        for s in chunks(1j * frequencies, means.size):
            kept = self._sojourns.by_transition(partial(_modulus, s))
            # The sum over all paths is positive if and only if it converges.
            sums = np.linalg.solve(
                np.eye(len(means)) - growth * kept, np.ones((*kept.shape[:2], 1))
            )
            lasts.append((sums <= 0).any(axis=(1, 2)))
        return frequencies[np.concatenate(lasts)] * t / math.pi

    @property
    def _fastest(self) -> float:
        return _SCAN * float(self._lasting.max(initial=0))

    @property
    def _fastest_cycle(self) -> float:
        """About the term at which the shortest tour that keeps swinging first shows."""
        means = self._sojourns.table.means()[self._environment.transitions > 0]
        return min(self._fastest, self._t / means[means > 0].min())

    def _points(self, fewest: int = 0) -> tuple[Array, Array]:
        """Of the line, with their weights: those that pass every swing, if they are affordable."""
        environment = self._environment
        cost = len(environment) ** 2 + sum(
            len(law._atoms()[0]) + 8 * len(law._edges) * (law._decay_rate() == 0)
            for law in self._sojourns.laws
        )
        # Slow tours of many states swing too, at up to a few terms for each.
        wanted = max(self._fastest + 4 * AVERAGED + 4 * len(environment), fewest)
        return _LINE.points(0, int(min(wanted, np.clip(_WORK / cost, *_TERM_RANGE))))

    @cached_property
    def _sums(self) -> Array:
        """The partial sums for the states' probabilities, and then for the recent entries, which
        show the harmonics that a symmetry hides from the former."""
        environment, t, (scaled, weights) = self._environment, self._t, self._points()
        entering, present = entries(self._sojourns, self._start, scaled / t)
        values = np.hstack([present, entering / (scaled[:, None] / t + environment.jump_rate)])
        return _LINE.partial_sums(2 * (values * weights[:, None]).real / t)

    @property
    def is_plain(self) -> bool:
        """Whether the fewest terms pass every frequency."""
        return self._fastest == 0 and len(self._environment) <= FEWEST_TERMS / 4

    @cached_property
    def _last(self) -> Estimate:
        sums, last = self._sums, len(self._sums) - 1
        found = Estimate(euler_mean(sums, last), euler_gap(sums, last), Stop.TERMS_SPENT)
        # A cycle that keeps swinging carries the rounding of each of its sojourns on to t.
        rounding = EPSILON * np.abs(sums).max() * (1 + 8 * self._fastest_cycle)
        found = found.widened(math.exp(-_LINE.damping) + rounding, Stop.ROUNDING)
        found = found.widened(self._jump_near(last), Stop.JUMP)
        if self._fastest < last:
            return found
        # The harmonics left out are like the last half of those seen, if the first has been.
        rest = 2 * np.abs(found.value - euler_mean(sums, last // 2)).max()
        if self._fastest_cycle > last / 2:
            return found.widened(1.0, Stop.PERIODIC)
        return found.widened(rest, Stop.TERMS_SPENT)

    def _jump_near(self, count: int) -> float:
        """The chance of a switch at a fixed time that this many terms cannot tell from t.

        A sum takes the middle of such a jump, and looks settled. Atoms alone lead there, so they
        are followed by themselves, and seen through a Gaussian window as wide as a term's wave.
        """
        environment, t, width = self._environment, self._t, 1 / count
        atoms = [law._atoms()[0] for law in self._sojourns.laws]
        if not any(values.any() for values in atoms):
            return 0.0
        total, (scaled, weights) = 0.0, _LINE.points(0, _WINDOW_TERMS * count)
        size = len(environment) ** 2 + max(map(len, atoms))
        for part in chunks(np.arange(len(scaled)), size):
            kept = self._sojourns.by_transition(partial(_atoms_transform, scaled[part] / t))
            steps = environment.transitions * kept
            visits = np.linalg.solve(np.eye(len(environment)) - steps, steps.sum(axis=2)[..., None])
            window = math.sqrt(2 * math.pi) * width * np.exp((width * scaled[part]) ** 2 / 2)
            total += 2 * (weights[part] * window) @ (visits[..., 0] @ self._start)
        return float(np.clip(total.real, 0, 1))

    @cached_property
    def _residuals(self) -> tuple[Array, Array]:
        """Numbers of terms, and the most by which a sum of as many or more is off."""
        counts = np.unique(geometric(FEWEST_TERMS, len(self._sums) - 1, 1.05).astype(int))
        gaps = [np.abs(euler_mean(self._sums, n) - self._last.value).max() for n in counts]
        return counts, np.maximum.accumulate(gaps[::-1])[::-1] + self._last.error.max()

    def terms(self, goal: float) -> float:
        """How many an inversion needs to pass every swing above `goal`; infinite if too many."""
        if self.is_plain:
            return FEWEST_TERMS
        counts, residuals = self._residuals
        return float(min(counts[residuals <= goal], default=math.inf))

    def edges(self) -> Array:
        """Panels from 0 to t that follow the swings, if there are any and they are not too many.

        Refinement would not find them: until a panel is short enough, halving it does not help.
        Spreading slows as the square root of time, and so does the fastest swing that is left.
        """
        terms = (
            FEWEST_TERMS if self._fastest_cycle < FEWEST_TERMS else self.terms(_FAINT * self._tol)
        )
        if not 2 * FEWEST_TERMS < terms <= _MOST_PANELS / _PANELS_A_TERM:
            return np.zeros(1)
        return self._t * np.linspace(0, 1, int(_PANELS_A_TERM * terms)) ** 2

    def missed(self, count: int) -> Estimate:
        """The error of an inversion with this many terms. The value is unused."""
        jump = Estimate(0.0, self._jump_near(count), Stop.JUMP)
        if self.is_plain:
            return jump
        counts, residuals = self._residuals
        residual = min(float(residuals[np.searchsorted(counts, count, "right") - 1]), 1)
        swings = self._fastest_cycle > count / 4
        stop = Stop.PERIODIC if swings else Stop.TERMS_SPENT
        return jump.widened(residual, Stop.CONVERGED if residual < _FAINT * self._tol else stop)

    @cached_property
    def _time_residuals(self) -> tuple[Array, Array]:
        """As `_residuals`, for the time that has been spent in each state."""
        t, (scaled, weights) = self._t, self._points(_KINK_TERMS)
        eta, limit = scaled[:, None] / t, self._environment.time_stationary
        values = (entries(self._sojourns, self._start, eta[:, 0])[1] - limit / eta) / eta
        sums = _LINE.partial_sums(2 * (values * weights[:, None]).real / t)
        last = len(sums) - 1
        counts = np.unique(geometric(FEWEST_TERMS, last, 1.1).astype(int))
        each = [np.abs(euler_mean(sums, n) - euler_mean(sums, last)).sum() for n in counts]
        gaps = np.maximum.accumulate(each[::-1])[::-1]
        # The harmonics left out are like the last half of those seen, if the first has been.
        is_unseen = self._fastest > last and self._fastest_cycle > last / 2
        return counts, gaps + (t / last if is_unseen else gaps[counts.searchsorted(last // 2)])

    def missed_time(self, count: int) -> float:
        """By how much an inversion with this many terms misplaces time among the states.

        That is all that a swing or a jump does to a quantity that builds up over time.
        """
        if self.is_plain and self._jump_near(count) <= self._tol:
            return 0.0
        counts, residuals = self._time_residuals
        return float(residuals[counts.searchsorted(count, "right") - 1])

    @property
    def _state_law(self) -> Estimate:
        return self._last.mapped(lambda values: values[: len(self._environment)])

    def checked(self, law: Estimate) -> Estimate:
        """A solver's law of the state, whose error now covers its distance from the one here."""
        if self.is_plain:
            return law
        own = self._state_law
        distance = np.abs(law.value - own.value)
        # Two sound estimates lie within their errors of each other.
        is_off = distance > law.error + own.error + self._tol
        law = law.widened(np.where(is_off, distance + own.error, 0), Stop.PERIODIC)
        # A solver that did not converge has seen the swings, and here they are too many to check.
        if own.stop is Stop.PERIODIC and np.max(law.error) > _FAINT * self._tol:
            law = law.widened(own.error, Stop.PERIODIC)
        return law

    def seen(self, law: Estimate, goal: float, least: Callable[[Array], Array | float]) -> Estimate:
        """A solver's law of the state or, if that misses `goal`, the better of it and the one here.

        A state gets the chance 0 if its own is at most the `least` for its error.
        """
        if law.error.max() > goal:
            law = law.or_better(self._state_law._replace(value=self._state_law.value.clip(0, 1)))
        kept = np.where(law.value > least(law.error), law.value, 0)
        weights = kept / kept.sum()
        return Estimate(weights, law.error + np.abs(weights - law.value), law.stop)

    def unsettled(self) -> float:
        """The largest share by which a state's chance or rate of entry is off the long run."""
        environment, (values, errors, stop) = self._environment, self._last
        limits = np.concatenate([environment.time_stationary, environment.stationary])
        # The bound on rounding is for a swing that lasts, which would show by itself.
        unseen = 0 if stop is Stop.ROUNDING else errors
        return float(((2 * np.abs(values - limits) + unseen) / limits).max())

    def is_reached(self, states: Array) -> bool:
        """Whether there is time to get to any of these states, given as a mask."""
        if not states.any():
            return False
        left, entered = np.nonzero(self._environment.transitions)
        least = self._sojourns.by_transition(lambda law: law._support()[0])[left, entered]
        soonest = shortest_paths(np.where(self._start > 0, 0, np.inf), left, entered, least)
        return bool((soonest[states] <= self._t).any())


def distance_from_long_run(
    sojourns: Sojourns, start: Array, t: float, forgotten: Callable[[Array], Array]
) -> float:
    """The share by which an answer at t may differ from the long run's; infinite unless it is tiny.

    `forgotten(ages)` is the share of the answer that the past beyond each age decides. The rest is
    as in the long run if the environment had settled before the sojourns that reach into it began.
    """
    if not sojourns.environment.time_stationary.all():
        return math.inf
    ages = t / 4 * _HALVINGS
    under_way = [law._stop_loss(ages) / law.mean() for law in sojourns.laws if law.mean() > 0]
    ages = ages[np.max([forgotten(ages), *under_way], axis=0) <= _FORGOTTEN]
    if not len(ages):
        return math.inf
    distance = _FORGOTTEN
    for back in _LOOKS * ages.min():
        if distance <= _SETTLED:
            distance += Swing(sojourns, start, t - back, _FORGOTTEN).unsettled()
    return distance if distance <= _SETTLED else math.inf
