"""Where SciPy's own mean can be trusted, which spares a law its table until more is asked.

Elsewhere SciPy integrates without a check, or has a formula that cancels, or gives a finite
number for an infinite mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from semiq.laws._scipy_variable import Standard, catalogue_name

# Families whose formula is right wherever it is finite.
ALWAYS_SOUND = {
    *("arcsine", "beta", "betaprime", "chi", "chi2", "erlang", "expon", "exponnorm", "f"),
    *("fatiguelife", "fisk", "foldnorm", "gamma", "genpareto", "gibrat", "gumbel_l", "gumbel_r"),
    *("halflogistic", "halfnorm", "invgamma", "invgauss", "laplace", "logistic", "lognorm"),
    *("lomax", "maxwell", "nakagami", "ncx2", "norm", "pareto", "powerlaw", "rayleigh", "rice"),
    *("t", "triang", "uniform", "wald", "weibull_min"),
}
# Conditions on the shapes: that the mean is finite, or that the range is wide enough and near
# enough to the bulk for the formula to lose two digits at most.
SOUND_IF: dict[str, Callable[..., bool]] = {
    "burr": lambda c, d: c > 1,
    "burr12": lambda c, d: c * d > 1,
    "gengamma": lambda a, c: c > 0,
    "invweibull": lambda c: c > 1,
    "loglaplace": lambda c: c > 1,
    "loguniform": lambda a, b: b > 2 * a,
    "truncexpon": lambda b: b > 0.5,
    "truncnorm": lambda a, b: b - a > 0.5 and a < 3 and b > -3,
}


def sound_mean(distribution: Any) -> float | None:
    """SciPy's mean, if it is finite and can be trusted."""
    name = catalogue_name(distribution)
    if name in ALWAYS_SOUND or (
        name in SOUND_IF and SOUND_IF[name](*Standard(distribution).shapes)
    ):
        with np.errstate(all="ignore"):
            mean = float(distribution.mean())
        return mean if math.isfinite(mean) else None
    return None
