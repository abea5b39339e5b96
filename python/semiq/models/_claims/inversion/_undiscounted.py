"""With no discount an amount is a sum of sizes, and its law follows from generating functions."""

from __future__ import annotations

import math

import numpy as np

from semiq._basics import limits
from semiq._basics.types import Array
from semiq._numerics.count_table import CountTable
from semiq._numerics.estimate import Estimate
from semiq._numerics.inversion import error_shares, fold
from semiq.laws import Empirical
from semiq.models._claims._view import View
from semiq.models._claims.inversion._screening import LEFT_OUT, Screen, reason
from semiq.models._claims.inversion._spectrum import (
    FIRST_TERMS,
    OnWindow,
    Spectrum,
    blurred_density,
)
from semiq.models._engine.atoms import Atoms
from semiq.models._engine.lattice import common_step

_SECONDS = 40.0  # of estimated work, after which a smoothed law and a warning are better
_BRIEF = 3.0  # seconds, for a law that will miss `tol` in any case
_ROUGHEST = 1e-4  # with more left out, a smoothed law is as good
_LARGEST_DENSE_SIZE = 200  # steps; a table of larger sizes is mostly zeros where claims are few
_MARGIN, _RIMS = 0.04, 30  # a table is this much wider than its window; so its last 30th is empty
_SHARE = 40  # a probability adds up the errors of all the angles, so each gets this part of `tol`
_FEW_ANGLES = 128  # cost less than the proof that some can be skipped
_WORTH_A_LOOK = 8  # times the terms of a first look at the rim, that the table must need
_CHEAP_ANGLES = 512  # are computed however long they take
_DEVIATIONS, _CLAIMS = 12, 4  # a count spans so many standard deviations, and so many large claims
_FEW_SIZES = 30  # more would make too many families
_IN_FAMILY = 30  # steps, that the largest size of a family may have


class _TooFineError(Exception):
    """The lattice has more points than can be computed."""


class _TooNarrowError(Exception):
    """The law goes on beyond the table."""


def _spectrum(view: View, sizes: Array, tol: float) -> Spectrum:
    return Spectrum(view.of(view.events.undiscounted(sizes)), tol / _SHARE)


def _fold(spectrum: Spectrum, first: int, count: int, most_leak: float = math.inf) -> CountTable:
    """`most_leak` is the probability that may lie in the rim where the table's ends meet."""
    atom, noise = spectrum.at_zero
    most, enough = (max(seconds / spectrum.work, _CHEAP_ANGLES) for seconds in (_SECONDS, _BRIEF))
    if count * len(atom) > limits.LATTICE_POINTS:
        raise _TooFineError
    rest = np.zeros(len(atom))

    def check_rim(angles: Array, cost: int) -> None:
        if cost > _WORTH_A_LOOK * FIRST_TERMS and most_leak < math.inf:
            terms, errors = spectrum(angles[:FIRST_TERMS])
            density = 1 + blurred_density(terms, first / (2 * len(angles)) - 0.5 / _RIMS)
            if (density - 2 * errors.sum(axis=0) > _RIMS * most_leak).any():
                raise _TooNarrowError

    def on_circle(angles: Array) -> Estimate:
        top = len(angles)
        faint = _ROUGHEST if top > most else np.maximum(LEFT_OUT * spectrum.tol, 2 * noise)
        if top <= _FEW_ANGLES or (atom > faint).any():  # no bound is below the atom
            if top > most:
                raise _TooFineError
            values, error = spectrum(angles)
            return Estimate(values, error_shares(angles) @ error, spectrum.worst.stop)
        screen = Screen(spectrum, 2 * top, top)
        if top > most and screen.count_above(_ROUGHEST) > most:
            raise _TooFineError
        needed, rest[:] = screen.needed(most, enough)
        if len(needed) > most or rest.min() > _ROUGHEST:
            raise _TooFineError
        check_rim(angles, len(needed))
        found, unseen = screen.values(needed)
        values = np.zeros((top, len(atom)), complex)
        values[needed - 1], rest[:] = found.value, rest + unseen
        error = error_shares(angles)[needed - 1] @ found.errors
        return Estimate(values, error, spectrum.worst.stop)

    table = fold(on_circle, first, count, ripples=True)
    whole = Estimate(table.pmf, table.error, table.stop).widened(rest, reason(spectrum, rest))
    return CountTable(first, *whole)


def _count(spectrum: Spectrum, tol: float) -> CountTable:
    """For whole sizes."""

    def on_window(low: float, high: float, is_last: bool) -> OnWindow[CountTable] | None:
        count = math.ceil((1 + _MARGIN) * (high - low)) + 2
        try:
            table = _fold(spectrum, int(low), count, math.inf if is_last or low < 1 else tol / 4)
        except _TooNarrowError:
            return None
        size = len(table.pmf)
        rim = max(size // _RIMS, int(spectrum.events.largest))
        at_ends = table.pmf[-rim:].sum(axis=0) + table.pmf[: rim if table.first else 0].sum(axis=0)
        mean = table.first + np.arange(size) @ table.pmf
        return OnWindow(table, table.error, table.stop, at_ends, mean, size)

    table, error, stop = spectrum.enclosed(on_window, tol)
    return CountTable(table.first, table.pmf, error, stop)


def _step(sizes: Array, most: float) -> float | None:
    if (sizes == np.rint(sizes)).all() and sizes.max() < 2**62:
        step = float(np.gcd.reduce(sizes.astype(np.int64)))
        return step if sizes.max() <= most * step else None
    return common_step([Empirical(sizes)], most=most)


def _families(sizes: Array, most: float) -> list[tuple[float, Array]]:
    """The sizes as sums of step · whole sizes, with whole sizes of at most `most`."""
    families: list[list[float]] = []
    for size in np.unique(sizes[sizes > 0]).tolist():
        family = next((f for f in families if _step(np.array([*f, size]), most)), None)
        if family is None:
            families.append([size])
        else:
            family.append(size)
    steps = [_step(np.array(family), most) or 1.0 for family in families]
    return [
        (h, np.rint(sizes / h) * np.isin(sizes, f)) for h, f in zip(steps, families, strict=True)
    ]


def _log_points(view: View, families: list[tuple[float, Array]]) -> float:
    """About how many values the families' counts take together."""
    numbers = view.events.numbers(view.t)
    spans = (
        _DEVIATIONS * math.sqrt((numbers * w**2).sum()) + _CLAIMS * w.max() for _, w in families
    )
    return sum(map(math.log, spans))


def _joint(view: View, families: list[tuple[float, Array]], tol: float) -> Atoms:
    """Each family's count is one digit of a single large count."""
    share = tol / (1 if len(families) == 1 else 8 * len(families))
    tables = [_count(_spectrum(view, whole, share), share) for _, whole in families]
    if len(families) == 1:
        counts = tables[0].first + np.arange(len(tables[0].pmf))
        return Atoms(
            families[0][0] * counts, tables[0].pmf, np.asarray(tables[0].error), tables[0].stop
        )

    firsts, spans, error = [], [], np.zeros(tables[0].pmf.shape[1])
    for table in tables:
        inner = np.minimum(table.pmf.cumsum(axis=0), table.pmf[::-1].cumsum(axis=0)[::-1])
        kept = np.flatnonzero((inner > np.maximum(share / 2, table.error)).any(axis=1))
        firsts.append(table.first + int(kept[0]))
        spans.append(int(kept[-1] - kept[0]) + 1)
        error += table.error + table.pmf[: kept[0]].sum(axis=0) + table.pmf[kept[-1] + 1 :].sum(0)
    count = math.prod(spans)
    if count > limits.LATTICE_POINTS:
        raise _TooFineError
    places = np.cumprod([1, *spans[:-1]])
    sizes = np.tensordot(places, [whole for _, whole in families], 1)
    table = _fold(_spectrum(view, sizes, tol), int(places @ firsts), count)
    digits = np.arange(count)[:, None] // places % spans + firsts
    values = digits @ [step for step, _ in families]
    return Atoms.gathered(values, table.pmf[:count], error + table.error, table.stop)


def lattice_step(view: View) -> float | None:
    """The unit in which every size is a small whole number, if there is one and no discount."""
    sizes = view.events.sizes
    if view.events.discount or view.events.has_laws or not sizes.any():
        return None
    return _step(np.unique(sizes[sizes > 0]), _LARGEST_DENSE_SIZE)


def exact_law(view: View, tol: float) -> Atoms | None:
    """The law with all its atoms, or None if they are too many."""
    sizes = view.events.sizes
    distinct, plans = np.unique(sizes[sizes > 0]), []
    if step := _step(distinct, limits.LATTICE_POINTS):
        plans.append([(step, np.rint(sizes / step))])
    if len(distinct) <= _FEW_SIZES and not (step and distinct[-1] <= _IN_FAMILY * step):
        plans += [plan for most in (1, _IN_FAMILY) if len(plan := _families(sizes, most)) > 1]
    for plan in sorted(plans, key=lambda plan: _log_points(view, plan))[:2]:
        if _log_points(view, plan) < math.log(limits.LATTICE_POINTS):
            try:
                return _joint(view, plan, tol)
            except _TooFineError:
                continue
    return None
