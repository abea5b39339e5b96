"""A sum of sizes that are multiples of one step, by the discrete Fourier transform."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.estimate import Estimate
from semiq._numerics.inversion import error_shares, fold, invert
from semiq.models._engine.atoms import Atoms
from semiq.models._engine.compound.sum import ClaimSum

_MOST_POINTS = 2**23  # over all columns
_SECONDS = 8.0  # of estimated work
_A_TERM = 3e-9  # seconds, in a polynomial at one point
_MOST_CLAIMS = 2048  # whose number has its law listed
_SHARE = 30  # of `tol`, for the numbers of claims that are left out


def lattice_law(total: ClaimSum, low: float, high: float, tol: float) -> Atoms | None:
    """For a law that lies from `low` to `high`; None if that is too many steps."""
    first, count = int(low / total.step), int((high - low) / total.step) + 2
    if count * len(total.weights) > _MOST_POINTS:
        return None
    of_sizes = _by_count(total, count // 2, tol)
    if of_sizes is None and count / 2 * total.work > _SECONDS:
        return None

    def on_circle(angles: Array) -> Estimate:
        size, sizes = 2 * len(angles), []
        for kind in total.kinds:
            values, probs = kind.size.law._atoms()
            steps = np.rint(values * kind.factor / total.step) % size
            sizes.append(fft.rfft(np.bincount(steps.astype(np.intp), probs, size))[1:].conj())
        parts = map(of_sizes or total.counting, chunks(np.transpose(sizes), 32))
        found = Estimate.joined([*parts], np.vstack)
        return found._replace(error=error_shares(angles) @ found.error)

    table = fold(on_circle, first, count, ripples=True)
    error = np.full(len(total.weights), tol / _SHARE) + table.error
    return Atoms(total.step * table.counts, table.pmf, error, table.stop)


def _by_count(total: ClaimSum, points: int, tol: float) -> Callable[[Array], Estimate] | None:
    """With one kind of claim, `counting` is a polynomial whose coefficients can be found once."""
    if len(total.kinds) > 1 or (number := total.numbers[0]) > _MOST_CLAIMS / 8:
        return None

    def on_circle(angles: Array) -> Estimate:
        found = total.counting(np.exp(1j * angles)[:, None])
        return found._replace(error=error_shares(angles) @ found.errors)

    table = invert(
        on_circle, 0, int(2 * number + 20 * math.sqrt(number) + 16), tol / _SHARE, _MOST_CLAIMS
    )
    is_felt = table.pmf[::-1].cumsum(axis=0)[::-1].max(axis=1) > tol / _SHARE**2
    pmf = table.pmf[is_felt]
    if table.is_cut or _A_TERM * points * pmf.size > _SECONDS:
        return None

    def polynomial(z: Array) -> Estimate:
        values = np.zeros((len(z), pmf.shape[1]), complex)
        for row in pmf[::-1]:
            values *= z
            values += row
        # `fold` multiplies this by more than 4, but the count's error passes on unmagnified.
        return Estimate(values, table.error / 4, table.stop)

    return polynomial
