"""The transform for sojourns that take few values, all multiples of one step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from semiq._piecewise import gauss_nodes, merged, subdivide
from semiq._types import Array
from semiq.kernels._backend import active
from semiq.kernels._terms import Terms
from semiq.laws import Deterministic, Discrete
from semiq.models._engine.branches import Branches
from semiq.models._engine.lattice import Lattice, common_step
from semiq.models._occupancy._horizon import horizon
from semiq.models._occupancy._profile import FEW_KINKS, Profile
from semiq.models._occupancy._route import Points, Route, minus_unit
from semiq.models._occupancy._setting import Setting

NAME = "lattice"
_OFFSET_ORDER = 12


@dataclass(frozen=True, eq=False)
class Stays:
    """Each value that the sojourn of each branch can take."""

    branch: Array
    state: Array
    time: Array
    chance: Array  # given the branch

    @classmethod
    def of(cls, branches: Branches) -> Stays:
        times, chances = zip(*(law._atoms() for law in branches.laws), strict=True)
        branch = np.repeat(np.arange(len(times)), [len(values) for values in times])
        return cls(branch, branches.state[branch], np.concatenate(times), np.concatenate(chances))


def _exp_minus_one(theta: Array, amounts: Array) -> Array:
    """exp(-θ · amounts) - 1 of shape (points, ...), for θ (points, kinds) and amounts (kinds, ...).

    Most exponents belong to the far past and are tiny; their series is one matrix product.
    """
    flat = amounts.reshape(len(amounts), -1)
    if len(flat) > 1 or flat.size < 1000:
        return np.expm1(-theta @ flat).reshape(-1, *amounts.shape[1:])
    reach = max(float(np.abs(theta).max()), 1e-100)
    large = np.flatnonzero(np.abs(flat[0]) * reach > 0.1)
    powers = np.cumprod(np.broadcast_to((flat * reach).clip(-0.1, 0.1), (10, flat.size)), axis=0)
    series = (-theta / reach) ** np.arange(1, 11) / special.factorial(np.arange(1, 11))
    values = series @ powers.astype(complex)
    values[:, large] = np.expm1(-theta * flat[:, large])
    return values.reshape(-1, *amounts.shape[1:])


class LatticeLongRun(Route):
    """Jumps lie on a lattice of work, shifted by the age of the last one. At a transition the
    recursion is exact. An arbitrary time takes Gauss rules over that shift."""

    name = NAME
    _thrift = 1  # how many marks cost as much as one does here

    def __init__(self, setting: Setting, profile: Profile, stays: Stays, step: float):
        super().__init__(setting, profile)
        self._stays, self._step = stays, step
        self._least = float(setting.levels.min())  # taken out of every state, and put back last
        self._lags = np.rint(stays.time * setting.speed[stays.state] / step).astype(np.int64)

    @classmethod
    def attempt(cls, setting: Setting, profile: Profile, most: float) -> LatticeLongRun | None:
        """The route, if there is a lattice with at most this many marks on it."""
        if not setting.bounded or not all(law._is_discrete() for law in setting.branches.laws):
            return None
        stays = Stays.of(setting.branches)
        work = stays.time * setting.speed[stays.state]
        step = common_step([Discrete(work, np.full(len(work), 1 / len(work)))])
        if step is None:
            return None
        in_step = setting.at == "time" and len(work) == len(setting.rate) and np.ptp(work) == 0
        route = LockstepLongRun if in_step else cls
        if (horizon(setting, 1e-11)[0] + work.max()) / step * len(work) > most * route._thrift:
            return None
        return route(setting, profile, stays, step)

    def _entering(self, points: Points, beyond: Array) -> Array:
        """The transform of the past on entering each state, of shape (points, states, ages).

        `beyond` is (kinds, ages) at ages a step apart, of which the last few only serve as ends.
        """
        setting, stays, unit = self.setting, self._stays, points.unit
        length = beyond.shape[1] - self._lags.max()
        ages = np.arange(length)[::-1]
        served = beyond[:, None, ages] - beyond[:, self._lags[:, None] + ages]
        levels = (setting.rate / np.where(setting.speed > 0, setting.speed, np.inf))[stays.state]
        terms, size = self._terms(unit)
        far = minus_unit(
            (self._least - setting.mean_level) * points.theta @ beyond[:, length], unit
        )
        laws = [Deterministic(lag) for lag in self._lags.tolist()]
        y, _ = Lattice(1.0, length).solve(
            laws,
            stays.state,
            terms,
            size,
            np.repeat(far[:, None, None], len(laws), axis=2),
            marks=_exp_minus_one(points.theta, served * (levels - self._least)[:, None]),
        )
        return y[:, 0, :, ::-1]

    def _terms(self, unit: float) -> tuple[Terms, int]:
        stays, setting = self._stays, self.setting
        backward = setting.branches.backward(setting.environment.stationary)
        rows, columns = np.nonzero(weights := backward[:, stays.branch] * stays.chance)
        weights = weights[rows, columns]
        terms = Terms().add(rows, columns, weights).add(rows, columns, weights, columns)
        return terms.add(rows, len(self._lags), unit * weights, columns), len(backward)

    def _length(self, points: Points) -> tuple[int, float]:
        """The steps to follow, and the error of stopping there."""
        end, cut = horizon(self.setting, points.tol / (10 * max(points.reach, 1e-100)))
        return max(math.ceil(end / self._step), int(self._lags.max())) + 1, 2 * cut * points.reach

    def _at_transition(self, points: Points) -> Array:
        ages = self._step * np.arange(self._length(points)[0] + self._lags.max())
        beyond = self.profile.beyond(ages)
        parts = points.chunks(len(ages) * len(self._lags))
        return np.concatenate([self._entering(part, beyond)[:, :, 0] for part in parts])

    @cached_property
    def _under_way(self) -> Array:
        """(states, steps): the law of the whole steps of work done since the last jump."""
        stays, branches = self._stays, self.setting.branches
        lasting = (self._lags[:, None] > np.arange(self._lags.max())) * 1.0
        stopped = self.setting.speed[stays.state] == 0
        lasting[stopped, 0] = stays.time[stopped]
        shares = np.zeros((len(self.setting.rate), lasting.shape[1]))
        np.add.at(
            shares, stays.state, (branches.chance[stays.branch] * stays.chance)[:, None] * lasting
        )
        return shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)

    def _smoothed_beyond(self, cells: Array, cuts: Array, order: int) -> Callable[[Array], Array]:
        edges = np.append((cells[:, None] + cuts[:-1]).ravel(), len(cells)) * self._step
        return self.profile.smoothed_beyond(edges, order)

    def _at_time(self, points: Points, cuts: Array, length: int) -> Array:
        """`cuts` divides one step into panels of the shift."""
        setting, cells = self.setting, np.arange(length + self._lags.max())
        beyond = self._smoothed_beyond(cells, cuts, _OFFSET_ORDER)
        whole, under_way = self.profile.beyond(np.zeros(1)), self._under_way
        levels = setting.rate / np.where(setting.speed > 0, setting.speed, np.inf) - self._least
        total = np.zeros((len(points), len(levels)), complex)
        for shift, weight in zip(
            *map(np.ravel, gauss_nodes(cuts[:-1], cuts[1:], _OFFSET_ORDER)), strict=True
        ):
            tails, done = beyond((cells + shift) * self._step), 0
            since = (whole - tails[:, : under_way.shape[1]])[:, None] * levels[:, None]
            for part in points.chunks(len(cells) * len(self._lags)):
                y = self._entering(part, tails)[:, :, : under_way.shape[1]]
                change = _exp_minus_one(part.theta, since)
                y = y * (1 + change) + points.unit * change
                total[done : done + len(part)] += weight * (y * under_way).sum(axis=2)
                done += len(part)
        if not setting.speed.all():  # nobody arrives there, so the count is as on entering
            total[:, setting.speed == 0] = self._at_transition(points)[:, setting.speed == 0]
        return total[:, under_way.any(axis=1)]

    def _averaged(self, points: Points, length: int) -> tuple[Array, float]:
        """Halve the panels of the shift until a few of the points settle, then take them all."""
        kinks = self.profile.kinks / self._step % 1
        kinks = merged(kinks[(kinks > 1e-9) & (kinks < 1 - 1e-9)].round(12))
        few = 8 if points.tol > 1e-7 else FEW_KINKS  # smoothing them over reaches about 1e-7
        cuts = np.concatenate([[0], kinks if len(kinks) < few else [], [1]])
        probes = points[np.unique(np.linspace(0, len(points) - 1, 6).round().astype(int))]
        marks = length * len(self._lags) * len(points) * _OFFSET_ORDER
        previous = self._at_time(probes, cuts, length)
        while True:
            finer = subdivide(cuts, np.full(len(cuts) - 1, 2))
            if not self.profile.law._is_discrete():  # a density may be singular at 0
                finer = np.insert(finer, 1, finer[1] / 4)
            latest = self._at_time(probes, finer, length)
            size = np.maximum(np.abs(latest).max(axis=1, keepdims=True), points.unit or 1e-300)
            gap = float((np.abs(latest - previous) / size).max())
            if 2 * gap <= points.tol:
                return self._at_time(points, cuts, length), 2 * gap
            if gap <= points.tol or marks * len(finer) > 4e8 * self._thrift or len(finer) > 1000:
                return self._at_time(points, finer, length), gap
            cuts, previous = finer, latest

    def transform(self, points: Points) -> tuple[Array, Array]:
        length, cut = self._length(points)
        if self.setting.at == "transition":
            values, error = self._at_transition(points), 0.0
        else:
            values, error = self._averaged(points, length)
        rest = points.kappa - self._least * points.theta @ self.profile.beyond(np.zeros(1))[:, 0]
        values = values * np.exp(rest)[:, None] + points.unit * np.expm1(rest)[:, None]
        size = np.maximum(np.abs(values).max(axis=1, keepdims=True), points.unit)
        return values, (error + cut + 2e-16 * length**0.5) * size * np.ones(values.shape[1])


class LockstepLongRun(LatticeLongRun):
    """Every sojourn is one step, as in a daily or weekly cycle. One kernel then takes all the
    shifts, and makes each mark as it needs it."""

    _thrift = 30

    def _at_time(self, points: Points, cuts: Array, length: int) -> Array:
        if points.theta.shape[1] > 1:
            return super()._at_time(points, cuts, length)
        setting, cells = self.setting, np.arange(length + 1)
        order = _OFFSET_ORDER if len(cuts) < 10 else _OFFSET_ORDER // 2
        beyond = self._smoothed_beyond(cells, cuts, order)
        whole = self.profile.beyond(np.zeros(1))[0]
        shifts, weights = map(np.ravel, gauss_nodes(cuts[:-1], cuts[1:], order))
        tails = np.array([np.append(whole, beyond((cells + s) * self._step)[0]) for s in shifts])
        return active().lockstep_average(
            points.theta[:, 0],
            setting.branches.backward(setting.environment.stationary),
            setting.rate / setting.speed - self._least,
            -np.diff(tails),
            (setting.mean_level - self._least) * tails[:, -1],
            weights,
            points.unit,
        )
