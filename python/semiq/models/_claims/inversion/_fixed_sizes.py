"""The law of an amount with fixed sizes, whose atoms cannot be listed."""

from __future__ import annotations

from dataclasses import replace

from semiq._numerics.estimate import Stop
from semiq.models._claims._view import View
from semiq.models._claims.inversion._fourier import by_series, series_spectrum
from semiq.models._claims.inversion._octaves import BEST_TOL, by_octaves, octave_spectrum
from semiq.models._engine.curve import Curve

_WORTH_OCTAVES = 5  # times their best tolerance, an error that they are likely to improve on
_FEW_CLAIMS = 10  # times `tol`, the chance of no claim from which the sums of a few count
_RARE = 0.05  # claims outstanding, with fewer of which all the atoms that count may be found
_OF_NOISE = 20  # times the error that the sojourns cause in a term, what all terms add up to


def fixed_law(view: View, tol: float) -> Curve:
    """Within `tol` if that can be afforded."""
    if view.events.discount:
        curve, reason = _discounted(view, tol), Stop.KINKS
    else:  # the atoms that are blurred weigh more than rough terms do
        aim = max(tol, BEST_TOL * (view.events.numbers(view.t).sum() > _RARE))
        curve, reason = by_series(series_spectrum(view, aim), aim), Stop.ATOMS
    is_at_its_limit = curve.stop is Stop.CONVERGED and curve.error.max() > max(tol, BEST_TOL / 100)
    return replace(curve, stop=reason) if is_at_its_limit else curve


def _discounted(view: View, tol: float) -> Curve:
    """By one series, which can be right to any `tol`, and by octaves where that misses by far."""
    spectrum, weights = series_spectrum(view, tol), view.weights[view.weights > 0]
    if not spectrum.can_average:
        return by_series(spectrum, tol)
    averaged = octave_spectrum(view, tol)
    # Each value of a measured delay makes a kink of its own in the sums of a few claims.
    if view.events.has_measured_delays and averaged.at_zero[0] @ weights > _FEW_CLAIMS * tol:
        return by_octaves(averaged)
    curve = by_series(spectrum, tol)
    error = curve.error @ weights
    if error <= max(tol, _WORTH_OCTAVES * BEST_TOL, _OF_NOISE * spectrum.at_zero[1] @ weights):
        return curve
    other = by_octaves(averaged)
    return other.continued(curve, weights) if other.error @ weights < error else curve
