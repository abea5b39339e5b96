"""From the characteristic function of a sum of claims to its tail (Gil-Pelaez 1951).

For the part of the law that has the mass m and the transform r, and any centre c and width w,

    P(Z > x) = m Φ((c - x) / w) + Im ∫ exp(-iω (x - c)) h(ω) dω / π,
    h(ω) = (r(ω) exp(-iωc) - m exp(-(ωw)² / 2)) / ω.

h is fitted by polynomials on panels that grow with ω, and those are integrated exactly, as by Filon
(1928). So each decade of a heavy tail costs a panel or two. Sizes that are not smooth are blurred
ever less, and what the last step changed near an amount is the error there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._numerics.blur import passed
from semiq._numerics.edges import geometric, merged
from semiq._numerics.estimate import Estimate, Stop
from semiq._numerics.exponentials import exp
from semiq._numerics.piecewise import ORDER, Piecewise, fit, gauss_nodes
from semiq._numerics.refinement import History, Policy, refine
from semiq.models._engine.atoms import Atoms
from semiq.models._engine.compound.few_claims import FewClaims
from semiq.models._engine.compound.on_lattice import lattice_law
from semiq.models._engine.compound.revivals import Revivals
from semiq.models._engine.compound.sizes import FIRST_SHARPNESS
from semiq.models._engine.compound.sum import ClaimSum
from semiq.models._engine.curve import Curve

TRANSFORM_SHARE = 150  # the transform is wanted to this part of `tol`, as errors add over decades
_AIM = 10  # and the tail to this part, so that a 99.9% quantile needs no second solve
_PANELS = 30  # that share the aim
_LADDER = 4  # the ratio of the frequencies that are scouted, and of the first panels
_SPARE_RUNGS = 5  # below the first panel, as the numbers of claims are only roughly known
_HIGHEST = 1e22  # times 1 / size
_CONCENTRATED = 4  # widths from 0, beyond which a law's centre is taken out of the phase
_NORMAL_END = 8  # times 1 / width
_PEAK_PANEL = 20  # times 1 / width: no revival can hide between the nodes of such a panel
_SECONDS, _MOST_PANELS, _FEWEST_PANELS = 2.5, 1200, 130  # of estimated work; in the frequency
_MOST_CURVE_PANELS, _MOST_PRODUCTS = 1500, 1e6  # in the amount; and times those in the frequency
_OF_LAST_STEP = 4  # a doubling changes the tail by 0.22 of a jump, where it errs by half of it
_OF_MISFIT = 10  # as a kink between the nodes shows only in part
_RIPPLE = 0.1
_WAVELENGTH = 10  # times amount / sharpness: how far an error from the blur keeps its sign
_SMALL_LATTICE = 100  # steps in the largest size, for which the first blur is soon too fine to show
_MOST_ATOMS = 200_000
_ROUNDING = 3e-16  # of a size's transform
_POLICY = Policy(most_rounds=8)


@dataclass(frozen=True, eq=False)
class _Integrand:
    """h at one sharpness. Errors are by column, and hold for all amounts."""

    h: Piecewise
    sharpness: int
    error: Estimate  # its value is unused
    cut: Array  # |r| where h was cut off although it went on, which is felt next to 0 alone
    before: Piecewise | None  # h at half the sharpness, unless the blur is known not to show

    @cached_property
    def change(self) -> Array:
        """A bound on the error from the blur."""
        if self.before is None:
            return 0 * self.cut
        edges = merged(self.h.edges, self.before.edges)
        nodes, widths = (part.ravel() for part in gauss_nodes(edges[:-1], edges[1:]))
        now, before = (_values(h, nodes) * (nodes < h.edges[-1]) for h in (self.h, self.before))
        return _OF_LAST_STEP / math.pi * np.abs(now - before) @ widths


def _values(h: Piecewise, x: Array) -> Array:
    real, imag = Piecewise(h.edges, np.array([h.coefficients.real, h.coefficients.imag]))(x)
    return real + 1j * imag


class _Inverter:
    def __init__(self, total: ClaimSum, tol: float):
        self.total, self.tol, self.aim, self.spent = total, tol, tol / _AIM, 0.0
        self.atom, self.step = total.at_zero.value, total.step
        largest = max(kind.factor * kind.size.law._support()[1] for kind in total.kinds)
        is_plain = total.is_discounted or total.is_smooth or largest <= _SMALL_LATTICE * self.step
        self.few = None if is_plain else FewClaims.of(total, self.aim)
        self.mass = 1 - self.atom - (self.few.mass if self.few else 0)
        self.lowest = 1 / self._far()
        highest = 0.98 * 2 * math.pi / self.step if self.step else _HIGHEST / total.typical
        self.ladder = geometric(self.lowest / _LADDER**_SPARE_RUNGS, highest, _LADDER)
        self.scouts = {FIRST_SHARPNESS: self._remainder(self.ladder, FIRST_SHARPNESS)}
        self.centre, self.width = self._bulk()
        self.revivals = Revivals.of(total, self.width, self.aim)

    def _far(self) -> float:
        """About where the law ends."""
        far = 0.0
        for size, factor, number in self.total.kinds:
            last = float(size.law.isf(min(self.aim / 100 / max(number, 1e-9), size.chance / 2)))
            last = min(last, 1e100 * size.median)
            far += factor * (last + 2 * number * float(size.law.limited_mean(last)))
        return max(far, 2 * self.step)

    def _remainder(self, frequencies: Array, sharpness: int) -> Estimate:
        """r, of shape (frequencies, columns)."""
        found = self.total.transform(frequencies, sharpness)
        self.spent += self.total.work * len(frequencies)
        known = self.atom + (self.few.transform(frequencies, sharpness) if self.few else 0)
        rounding = _ROUNDING * (self.total.numbers.sum() * np.abs(found.value) + 10)
        values = found.value - known
        if self.step:  # the fold of the frequencies, for a tail that is read between the multiples
            turns = frequencies[:, None] * self.step / (2 * math.pi)
            values = values * passed(turns) / np.sinc(turns)
        return Estimate(values, found.errors + self.total.at_zero.error + rounding, found.stop)

    def _bulk(self) -> tuple[float, float]:
        """The centre and the width, from how the phase grows until the modulus has halved."""
        r = self.scouts[FIRST_SHARPNESS].value @ self.total.weights
        halved = np.flatnonzero(np.abs(r) <= np.abs(self.mass @ self.total.weights) / 2)
        count, centre = int(halved[0]) if len(halved) else len(r) - 1, 0.0
        for frequency, value in zip(self.ladder[:count], r[:count], strict=True):
            centre += float(np.angle(value * np.exp(-1j * frequency * centre))) / frequency
        # As for a normal law, or by where the modulus had halved.
        fall = abs(r[max(count - 1, 0)]) / max(abs(self.mass @ self.total.weights), 1e-300)
        normal = math.sqrt(-2 * math.log(min(max(fall, 0.5), 1))) / self.ladder[max(count - 1, 0)]
        width = max(min(max(normal, 1.2 / self.ladder[count]), 2 / self.lowest), 3 * self.step)
        is_apart = centre > _CONCENTRATED * width and (1 - self.mass).max() < 1e-3
        return centre * is_apart, width

    def _end(self, sharpness: int) -> tuple[float, Array]:
        """The frequency from which the scouts found nothing, and the most that they did find."""
        if sharpness not in self.scouts:
            self.scouts[sharpness] = self._remainder(self.ladder, sharpness)
        values, errors, _ = self.scouts[sharpness]
        is_felt = (np.abs(values) > np.maximum(self.aim / 30, 2 * errors)).any(axis=1)
        last = min(int(np.flatnonzero(is_felt).max(initial=0)) + 1, len(is_felt) - 1)
        return float(self.ladder[last]), np.abs(values[last:]).max(axis=0)

    def _affordable(self) -> int:
        """Panels in the frequency, for one fit."""
        return int(np.clip(_SECONDS / self.total.work / ORDER, _FEWEST_PANELS, _MOST_PANELS))

    def fitted(self, sharpness: int, earlier: _Integrand | None) -> _Integrand:
        total, (end, cut) = self.total, self._end(sharpness)
        has_died, most = end * total.typical < sharpness, self._affordable()
        reach = min(sharpness / total.typical, most / 2 * _PEAK_PANEL / self.width)
        revived = min(1.2 * self.revivals.last_before(reach), self.ladder[-1])
        end = max(end, revived, _NORMAL_END / self.width)
        first = geometric(self.lowest, end, _LADDER) if earlier is None else earlier.h.edges
        even = np.arange(0, revived, _PEAK_PANEL / self.width)
        is_new = even > (0 if earlier is None else self.revivals.last_before(reach / 2))
        edges = merged([0], first, geometric(first[-1], end, 2), even[is_new])
        asked: list[tuple[Array, Estimate]] = []

        def h(frequencies: Array) -> Array:
            asked.append((frequencies, found := self._remainder(frequencies, sharpness)))
            normal = np.outer(self.mass, np.exp(-((frequencies * self.width) ** 2) / 2))
            return (found.value.T * exp(-1j * self.centre * frequencies) - normal) / frequencies

        noise = float(np.median(self.scouts[sharpness].error.max(axis=1)))
        area = max(math.pi * self.aim / _PANELS, noise)
        shape = fit(h, edges, area=area, most=max(2 * (most - len(edges)), 0))
        error = _noise(shape, asked).widened(
            misfit := shape.misfit() @ shape.widths / math.pi,
            Stop.MESH_FULL
            if misfit.max() > max(self.tol, 3 * area * len(shape.widths))
            else Stop.CONVERGED,
        )
        unblurred = sharpness / 4 / total.typical
        if has_died and not (unblurred <= reach and self.revivals.are_shown_by(unblurred)):
            unseen = self.revivals.beyond(min(unblurred, reach))
            error = error.widened(min(unseen, total.typical / self.width), Stop.ATOMS)
        if cut.max() < self.aim or self.step:
            error, cut = error.widened(cut * (not self.step), Stop.CONVERGED), 0 * cut
        before = earlier.h if earlier and self._shows(shape, earlier.sharpness) else None
        return _Integrand(shape, sharpness, error, cut, before)

    def _shows(self, h: Piecewise, sharpness: int) -> bool:
        """Whether half of this blur could change h."""
        total = self.total
        if total.is_smooth:
            return False
        if total.is_discounted:  # a claim's frequency is then any lower one, or any at all
            top = h.edges[-1] * (1 if total.discount_factor()[0] <= 1 else 1e6)
            nodes = geometric(self.lowest / 100, top, 1.02)
        else:
            nodes = gauss_nodes(h.edges[:-1], h.edges[1:])[0].ravel()
        rough, fine = (total.size_transforms(nodes, k) for k in (sharpness, 2 * sharpness))
        return bool((np.abs(fine - rough) @ total.numbers).max() > self.aim / 10)

    @cached_property
    def first(self) -> _Integrand:
        return self.fitted(FIRST_SHARPNESS, None)

    @property
    def shows_atoms(self) -> bool:
        """Whether a sharper blur is unlikely to be enough for discrete sizes."""
        return self.few is not None or self.revivals.beyond(0) > self.aim

    def refined(self) -> tuple[_Integrand, Stop]:
        """With the reason for what the blur leaves."""
        tried: list[_Integrand] = []

        def solve(sharpness: int) -> _Integrand:
            tried.append(self.fitted(sharpness, tried[-1]) if tried else self.first)
            return tried[-1]

        def error(last: _Integrand) -> float | None:
            if len(tried) == 1 and self._shows(last.h, last.sharpness):
                return None
            unseen = last.error.error if last.error.stop is Stop.ATOMS else 0
            return float((last.change + unseen).max())

        def sharper(last: _Integrand, history: History[int]) -> int | Stop:
            is_dear = 3 * self.spent > _SECONDS or 2 * len(last.h.widths) > self._affordable()
            is_last = last.sharpness >= self.total.most_sharpness or (is_dear and history.errors)
            return Stop.KINKS if is_last else 2 * last.sharpness

        found = refine(FIRST_SHARPNESS, solve, error, sharper, self.aim, _POLICY)
        last = found.last
        if last.error.stop is Stop.MESH_FULL and len(tried) > 2:
            last = tried[-2]
        has_atoms = any(kind.size.law._atoms()[0].any() for kind in self.total.kinds)
        is_atomic = found.stop is Stop.KINKS and has_atoms and not self.total.is_discounted
        return last, Stop.ATOMS if is_atomic else found.stop

    def _amounts(self, h: Piecewise) -> Array:
        """Edges that reach beyond the law on both sides."""
        nearest, farthest = 0.01 / h.edges[-1], 1e3 / h.edges[1]
        if not self.centre:
            return np.append(0, geometric(nearest, farthest, 2.5))
        gaps = merged(self.width * np.arange(5), geometric(4 * self.width, farthest, 1.6))
        below = self.centre - gaps[gaps < self.centre / 2]
        return merged([0], geometric(self.centre / 1000, below.min(), 2), below, self.centre + gaps)

    def _tails(self, h: Piecewise, x: Array) -> tuple[Array, Array]:
        """Of the blurred part, (columns, x); and the complex integral that they come from."""
        integral = h.laplace(1j * (x - self.centre)) / math.pi
        normal = special.ndtr((self.centre - x) / self.width)
        return np.outer(self.mass, normal) + integral.imag, integral

    def range(self, h: Piecewise) -> tuple[Array, Array]:
        """Edges that just hold the law, and by column the probability that they leave out."""
        edges, small = self._amounts(h), self.aim / 10
        tails = self._tails(h, edges)[0] + (self.few.sf(edges) if self.few else 0)
        goes_on = (np.abs(tails) > small).any(axis=0)
        has_begun = (np.abs(tails - (1 - self.atom)[:, None]) > small).any(axis=0)
        last = min(int(np.flatnonzero(goes_on).max(initial=0)) + 1, len(edges) - 1)
        first = min(max(int(has_begun.argmax()) - 1, 0), last - 1)
        kept = edges[first : last + 1]
        return kept if self.centre else np.union1d(kept, 0), small + np.abs(tails[:, last])

    def curve(self, fitted: _Integrand, stop: Stop) -> Curve:
        changes: list[tuple[Array, Array]] = []

        def tails(x: Array) -> Array:
            values, integral = self._tails(fitted.h, x)
            if fitted.before is not None:  # the modulus is the envelope of the change
                changes.append((x, np.abs(integral - self._tails(fitted.before, x)[1])))
            return values

        (edges, left_out), is_sharp = self.range(fitted.h), fitted.before is not None
        most = int(min(_MOST_CURVE_PANELS, _MOST_PRODUCTS / fitted.h.coefficients[..., 0].size))
        shape = fit(tails, edges, height=self.aim / 10, most=most, guard_edges=is_sharp)
        everywhere, edges = fitted.error.widened(left_out, Stop.CONVERGED), shape.edges
        near_zero = np.minimum(10 / np.maximum(fitted.h.edges[-1] * edges[:-1], 1), 1)
        lasting = shape.misfit() + np.outer(fitted.cut, near_zero)
        waving = _OF_LAST_STEP * _largest_by_panel(edges, changes, len(self.atom))
        if self.revivals.beyond(0) > self.aim:  # many blurs make a sharp cut, which ripples far
            waving = np.maximum(
                waving, _RIPPLE * waving.max(axis=1, keepdims=True) * bool(self.centre)
            )
        local = lasting + waving + (_OF_MISFIT - 1) * is_sharp * shape.misfit()

        in_integral = Piecewise(edges, (lasting + everywhere.error[:, None])[..., None])
        in_integral = in_integral.antiderivative()
        in_integral.coefficients[..., 0] += waving * edges[1:] * _WAVELENGTH / fitted.sharpness
        in_integral.coefficients[..., 0] += edges[0] * left_out[:, None]

        atoms = np.empty(0)
        if self.few:
            shape, atoms, local = self._with_few_claims(self.few, shape, local)
        worst = local.max(axis=1)
        if stop is Stop.CONVERGED and worst.max() > self.tol:
            stop = Stop.KINKS
        _, error, stop = everywhere.widened(worst, stop)
        spared = Piecewise(shape.edges, (worst[:, None] - local)[..., None])
        return Curve(shape, self.atom, atoms, error, stop, spared, self.step, in_integral)

    def _with_few_claims(
        self, few: FewClaims, blurred: Piecewise, errors: Array
    ) -> tuple[Piecewise, Array, Array]:
        """The whole tail, where it may jump, and its errors by panel."""
        atoms = merged(few.breaks())
        atoms = atoms[(atoms > blurred.edges[0]) & (atoms < blurred.edges[-1])]
        edges, height = merged(blurred.edges, atoms), self.aim / 10 + errors.min()
        shape = fit(lambda x: blurred(x) + few.sf(x), edges, height=height)
        panels = blurred.edges.searchsorted(shape.edges[:-1] + shape.widths / 2) - 1
        return shape, atoms, errors[:, panels] + shape.misfit()


def _noise(h: Piecewise, asked: list[tuple[Array, Estimate]]) -> Estimate:
    """What the errors of the transform can do to a probability."""
    frequencies = np.concatenate([own for own, _ in asked])
    found, rank = Estimate.joined([own for _, own in asked], np.vstack), np.argsort(frequencies)
    nodes, widths = (part.ravel() for part in gauss_nodes(h.edges[:-1], h.edges[1:]))
    errors = found.error[rank[frequencies[rank].searchsorted(nodes).clip(max=len(rank) - 1)]]
    return Estimate(0.0, widths / nodes @ errors / math.pi, found.stop)


def _largest_by_panel(edges: Array, samples: list[tuple[Array, Array]], columns: int) -> Array:
    """On each panel and its neighbours, from pairs of points and values (columns, points)."""
    largest = np.zeros((len(edges) - 1, columns))
    if not samples:
        return largest.T
    x, values = (np.concatenate(parts, axis=-1) for parts in zip(*samples, strict=True))
    is_inside = (x >= edges[0]) & (x <= edges[-1])
    np.maximum.at(largest, edges[1:-1].searchsorted(x[is_inside]), values.T[is_inside])
    return sliding_window_view(np.pad(largest.T, ((0, 0), (1, 1))), 3, axis=1).max(axis=2)


def law_of(total: ClaimSum, tol: float) -> Atoms | Curve:
    """Within `tol` if that can be afforded. A law on a short lattice comes as a list of atoms."""
    inverter = _Inverter(total, tol)
    if (step := total.step) and inverter.shows_atoms:
        edges = inverter.range(inverter.first.h)[0]
        if exact := lattice_law(total, edges[0], edges[-1], tol):
            return exact
    curve = inverter.curve(*inverter.refined())
    low, high = curve.shape.edges[[0, -1]]
    if not step or high - low > _MOST_ATOMS * step or curve.error.max() > tol:
        return curve
    atoms = step * np.arange(low // step, high // step + 2)
    tails = np.minimum.accumulate(curve.sf(atoms), axis=0)
    return Atoms(atoms, -np.diff(tails, axis=0, prepend=1), curve.error, curve.stop)
