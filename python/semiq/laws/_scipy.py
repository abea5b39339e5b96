"""SciPy's distributions as laws."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from semiq._basics import limits
from semiq._basics.checks import nearest, number, shown
from semiq._basics.errors import ModelError
from semiq._basics.lazy import cached_property
from semiq._basics.types import Array, Sampler, Values
from semiq._basics.vectorised import on_orders
from semiq._numerics.edges import geometric, merged, subdivide
from semiq._numerics.estimate import Estimate, Stop, reported
from semiq._numerics.piecewise import Piecewise, gauss_nodes
from semiq._numerics.tolerances import DEFAULT_TOL
from semiq.laws._base import Law
from semiq.laws._continuous import LogNormal, Lomax, Uniform, Weibull
from semiq.laws._discrete import Discrete
from semiq.laws._gamma import Exponential, Gamma
from semiq.laws._quantile_sampler import quantile_sampler
from semiq.laws._scipy_discrete import atoms_of, is_discrete
from semiq.laws._scipy_means import sound_mean
from semiq.laws._scipy_pickle import HoldsDistribution
from semiq.laws._scipy_variable import Variable, catalogue_name, parameters_of
from semiq.laws._tabulated import Integral, Tabulated

# A Law or a SciPy distribution; SciPy's share no base class.
LawLike: TypeAlias = Any

_BULK_LEVELS = np.array([1e-9, 1e-6, 1e-3, 0.02, 0.1, 0.3])  # tails that start off the panels
_PANEL_ERROR = 1e-11  # in probability, by the fit; Gauss's rule is then right to rounding
_EXTRAPOLATED = 1e-10  # of a moment: what a tail's fitted power may lose without showing it
_MOST_EDGES = 20_000  # the models' work grows with them


def _parameters(frozen: Any) -> dict[str, float]:
    return {name: float(value) for name, value in parameters_of(frozen).items()}


def _warn_of_tail(what: str, error: float) -> None:
    what = f"{what} of a SciPy distribution, as a share of itself,"
    reported(what, Estimate(1.0, error, Stop.FAINT_TAIL), DEFAULT_TOL)


class SciPyLaw(HoldsDistribution, Law):
    """`factor` times a continuous SciPy distribution that has no counterpart here."""

    _name = "scipy"
    factor: float

    def __init__(self, distribution: Any, factor: float = 1.0):
        self._set(distribution=distribution, factor=factor)

    def _arguments(self) -> dict[str, Any]:
        return {"distribution": self.distribution, "factor": self.factor}

    def __eq__(self, other: object) -> bool:
        if isinstance(other, SciPyLaw) and self._family and other._family:
            return self.to_dict() == other.to_dict()
        return super().__eq__(other)

    def __hash__(self) -> int:
        return hash(self._family)

    def __repr__(self) -> str:
        if self._family is None:
            return super().__repr__()
        given = ", ".join(f"{k}={v!r}" for k, v in _parameters(self.distribution).items())
        return f"SciPyLaw(distribution={self._family}({given}), factor={self.factor!r})"

    @cached_property
    def _family(self) -> str | None:
        return catalogue_name(self.distribution)

    def to_dict(self) -> dict[str, Any]:
        if self._family is None:
            raise ModelError(
                "only the named distributions of scipy.stats can be saved; "
                "use Empirical or erlang_mixture in place of this one"
            )
        parameters = {"loc": 0.0, "scale": 1.0, **_parameters(self.distribution)}
        parameters["loc"] *= self.factor
        parameters["scale"] *= self.factor
        return {"law": "scipy", "name": self._family, "parameters": parameters}

    @cached_property
    def _tabulated(self) -> Tabulated:
        """The law of Z, where X = `_loc` + `_scale` · Z."""
        return Tabulated(Variable(self.distribution))

    @property
    def _loc(self) -> float:
        return self._tabulated.variable.loc * self.factor

    @property
    def _scale(self) -> float:
        return self._tabulated.variable.scale * self.factor

    def _standardised(self, x: Array) -> Array:
        variable = self._tabulated.variable
        with np.errstate(over="ignore"):
            return (x / self.factor - variable.loc) / variable.scale

    def _cdf(self, x: Array) -> Array:
        return self._tabulated.cdf(self._standardised(x))

    def _sf(self, x: Array) -> Array:
        return self._tabulated.sf(self._standardised(x))

    def _pdf(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.nan_to_num(self._tabulated.pdf(self._standardised(x)) / self._scale)

    def _quantiles(self, tail: Array, upper: Array) -> Array:
        with np.errstate(over="ignore"):
            x = self._loc + self._scale * self._tabulated.quantiles(tail, upper)
        return np.clip(x, *self._support())

    def _support(self) -> tuple[float, float]:
        variable = self._tabulated.variable
        low, high = (self._loc + self._scale * end for end in (variable.low, variable.high))
        reaches_zero = variable.low <= -variable.loc / variable.scale  # whatever the rounding
        return 0.0 if reaches_zero else max(low, 0.0), high

    def _stop_loss(self, x: Array) -> Array:
        return self._scale * self._tabulated.stop_loss(self._standardised(x))

    def _limited_mean(self, x: Array) -> Array:
        # E min(X, x) = x - E (x - X)⁺ up to the centre, where that does not cancel.
        table, z = self._tabulated, self._standardised(x)
        early = np.minimum(x, self._loc + self._scale * table.centre)
        later = table.area_from(table.centre, np.maximum(z, table.centre))
        shortfall = table.shortfall(np.minimum(z, table.centre))
        return np.clip(early + self._scale * (later - shortfall), 0, x)

    @cached_property
    def _sound_mean(self) -> float | None:
        return sound_mean(self.distribution) if self._family else None

    def _has_finite_mean(self) -> bool:
        return self._sound_mean is not None or self._tabulated.has_moment(1)

    @cached_property
    def _mean(self) -> float:
        if self._sound_mean is not None:
            return self._sound_mean * self.factor
        table = self._tabulated
        if not table.has_moment(1):
            return math.inf
        _warn_of_tail("the mean", table.mean_from_centre.error)
        return self._loc + self._scale * table.centre + self._scale * table.mean_from_centre.value

    def var(self) -> float:
        # The mean is within about a standard deviation of the centre, so little cancels.
        table = self._tabulated
        if not table.has_moment(2):
            return math.inf
        log_square, error = table.log_moment(2, -table.centre)
        _warn_of_tail("the variance", error)
        share = (table.mean_from_centre.value * math.exp(-log_square / 2)) ** 2
        with np.errstate(over="ignore"):
            return float(np.exp(log_square + 2 * math.log(self._scale)) * (1 - share))

    @cached_property
    def _integrals(self) -> dict[int, Integral]:
        return {}

    def _log_moments_and_errors(self, n: Array) -> tuple[Array, Array]:
        table, known = self._tabulated, self._integrals
        for order in set(n.tolist()) - known.keys():
            known[order] = table.log_moment(order, table.variable.loc / table.variable.scale)
        logs, errors = np.array([known[order] for order in n.tolist()]).reshape(-1, 2).T
        return logs + n * math.log(self._scale), errors

    def _log_moments(self, n: Array) -> Array:
        return self._log_moments_and_errors(n)[0]

    def _moment_errors(self, n: Array) -> Array:
        logs, errors = self._log_moments_and_errors(n)
        return np.where(logs < math.inf, errors + _EXTRAPOLATED, 0)

    def moment(self, n: ArrayLike) -> Values:
        def checked(orders: Array) -> Array:
            logs, errors = self._log_moments_and_errors(orders)
            with np.errstate(over="ignore"):
                moments = np.exp(logs)
            worst = np.where(moments < math.inf, errors, 0)
            _warn_of_tail(f"moment {orders[worst.argmax()]}", worst.max())
            return moments

        return on_orders(checked, n, limits.MOMENT_ORDER)

    def _breakpoints(self) -> Array:
        points = np.union1d(self._loc + self._scale * self._tabulated.kinks, self._support())
        return points[(points > 0) & (points < math.inf)]

    def _graded_edges(self) -> Array:
        """Quantiles and kinks, and ladders to both ends that stop where a lump will do."""
        low, high = self._support()
        middle = self._loc + self._scale * self._tabulated.centre

        def ladder(end: float) -> Array:
            # A singular density is lost in the rounding of x within 1e-10 of an end.
            span = abs(middle - end)
            nearest = max(min(1e-10 * end, 1e-7 * span), 1e-13 * end, 1e-24 * span, 1e-290)
            return geometric(nearest, max(span, nearest), 3)

        lower = low + ladder(low)
        if high < math.inf:
            upper = high - ladder(high)
        else:
            span = max(middle - low, lower[0] - low)
            upper = low + geometric(span, min(span * 1e100, 1e300), 2)
            upper = upper[: np.count_nonzero(self._sf(upper) > 1e-300) + 1]
        is_upper = np.repeat([False, True], len(_BULK_LEVELS))
        bulk = self._tabulated.quantiles(np.tile(_BULK_LEVELS, 2), is_upper, steps=0)
        edges = merged(lower, upper, self._loc + self._scale * bulk, self._breakpoints())
        return edges[(edges >= lower[0]) & (edges <= upper.max())]

    @cached_property
    def _edges(self) -> Array:
        """Panels split until the density is smooth on each, and integrates to the cdf."""
        edges, allowed = self._graded_edges(), max(_PANEL_ERROR, self._noise())
        while len(edges) < _MOST_EDGES:
            nodes, _ = gauss_nodes(edges[:-1], edges[1:])
            density = Piecewise.from_values(edges, self._pdf(nodes.ravel()).reshape(nodes.shape))
            gap = np.abs(density.coefficients[:, 0] * density.widths - np.diff(self._cdf(edges)))
            rough = np.maximum(density.misfit() * density.widths, gap) > allowed
            rough &= density.widths > 1e-11 * edges[1:]  # where `fit` stops too
            if not rough.any():
                break
            edges = subdivide(edges, 1 + rough)
        return edges

    def _noise(self) -> float:
        return self._tabulated.noise

    def _scaled(self, factor: float) -> Law:
        law = type(self)(**{**self._arguments(), "factor": self.factor * factor})
        law._set(_tabulated=self._tabulated)
        return law

    @cached_property
    def _quantile_tables(self) -> Sampler:
        return quantile_sampler(self)

    def _sampler(self) -> Sampler:
        return self._quantile_tables


def named_scipy_law(name: str, parameters: dict[str, Any] | None = None) -> Law:
    """The law that a model file calls "scipy"."""
    return as_law(named_distribution(name, parameters), name, finite_mean=False)


def named_distribution(name: str, parameters: dict[str, Any] | None) -> Any:
    """A distribution of scipy.stats, by name."""
    from scipy import stats

    families = (stats.rv_continuous, stats.rv_discrete)
    if not isinstance(name, str) or not isinstance(family := vars(stats).get(name), families):
        known = (key for key, value in vars(stats).items() if isinstance(value, families))
        raise ModelError(f"scipy.stats has no distribution {shown(name)}; {nearest(name, known)}")

    def checked(key: str, value: Any) -> float:
        """A shape of a continuous law, such as the end of a truncation, may be infinite."""
        is_infinite = str(value).strip().lower().removesuffix("inity") in ("inf", "+inf", "-inf")
        is_continuous = isinstance(family, stats.rv_continuous)
        if is_infinite and is_continuous and key not in ("loc", "scale"):
            return float(value)
        return number(value, key, low=-math.inf)

    try:
        return family(**{k: checked(k, v) for k, v in (parameters or {}).items()})
    except (TypeError, AttributeError):
        needed = ", ".join(filter(None, [family.shapes, "loc", "scale"]))
        raise ModelError(f"parameters of {name} are {needed}, not {shown(parameters)}") from None


def _counterpart(frozen: Any) -> Law | None:
    """The same law from this package, which is faster and exact."""
    name = catalogue_name(frozen)
    if name is None:
        return None
    p = {"loc": 0.0, "scale": 1.0, **_parameters(frozen)}
    if name == "uniform":
        return Uniform(p["loc"], p["loc"] + p["scale"])
    makers = {
        "expon": lambda: Exponential(mean=p["scale"]),
        "gamma": lambda: Gamma(p["a"], rate=1 / p["scale"]),
        "erlang": lambda: Gamma(p["a"], rate=1 / p["scale"]),
        "lognorm": lambda: LogNormal(mu=math.log(p["scale"]), sigma=p["s"]),
        "weibull_min": lambda: Weibull(p["c"], p["scale"]),
        "lomax": lambda: Lomax(p["c"], p["scale"]),
    }
    return makers[name]() if name in makers and p["loc"] == 0 else None


def mixture_parts(distribution: Any) -> list[tuple[float, Any]]:
    """The weights and parts of SciPy's `Mixture`; nothing for any other distribution."""
    if not (hasattr(distribution, "components") and hasattr(distribution, "weights")):
        return []
    weights = np.asarray(distribution.weights, float)
    parts = zip((weights / weights.sum()).tolist(), distribution.components, strict=True)
    return [(weight, part) for weight, part in parts if weight > 0]


def lowest_value(distribution: Any, name: str) -> float:
    """The lower end of the support, once it is clear that this is one valid distribution."""
    try:
        with np.errstate(all="ignore"):
            low, high = distribution.support()
        is_single = np.ndim(low) == np.ndim(high) == 0
    except (TypeError, ValueError):
        is_single = False
    if not is_single:
        raise ModelError(f"{name} must be one distribution, with all its parameters given")
    if not low <= high:
        raise ModelError(f"{name} is a SciPy distribution with invalid parameters")
    return float(low)


def _from_scipy(distribution: Any, name: str) -> Law:
    if parts := mixture_parts(distribution):  # each part has its own range and tail
        from semiq.laws._mixture import Mixture

        return Mixture([w for w, _ in parts], [_from_scipy(part, name) for _, part in parts])
    if (low := lowest_value(distribution, name)) < 0:
        raise ModelError(f"{name} takes negative values, down to {low:g}; truncate it at 0")
    if is_discrete(distribution):
        return Discrete(*atoms_of(distribution, name))
    return _counterpart(distribution) or SciPyLaw(distribution)


def is_law(value: object) -> bool:
    """Whether `as_law` would take `value` for a single law."""
    return hasattr(value, "cdf") and (hasattr(value, "support") or isinstance(value, Law))


def as_law(value: LawLike, name: str, *, finite_mean: bool = True) -> Law:
    """`value` as a Law; `name` is the argument that it was given for."""
    if not is_law(value):
        raise ModelError(
            f"{name} must be a law of a non-negative quantity, such as Exponential(mean=2), "
            f"Deterministic(2) or a SciPy distribution, but is {shown(value)}"
        )
    law = value if isinstance(value, Law) else _from_scipy(value, name)
    if finite_mean and not law._has_finite_mean():
        raise ModelError(f"{name} is {law!r}, which has an infinite mean; use a lighter tail")
    return law
