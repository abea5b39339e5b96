"""SciPy's distributions as laws."""

from __future__ import annotations

import math
import warnings
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from semiq import _limits
from semiq._checks import nearest, number, shown
from semiq._errors import ModelError
from semiq._lazy import cached_property
from semiq._piecewise import Piecewise, fit, gauss_nodes, geometric, merged, subdivide
from semiq._types import Array, Sampler
from semiq.laws._base import Law
from semiq.laws._continuous import LogNormal, Lomax, Uniform, Weibull
from semiq.laws._discrete import Discrete
from semiq.laws._gamma import Exponential, Gamma

# A Law or a SciPy distribution; SciPy's share no base class.
LawLike: TypeAlias = Any

# What SciPy's newer random variables call the methods of its frozen distributions.
_NEWER_NAMES = {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}


def _call(distribution: Any, method: str, *arguments: Any) -> Any:
    if not hasattr(distribution, method):
        method = _NEWER_NAMES[method]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # far tails are probed on purpose
        return getattr(distribution, method)(*arguments)


def _parameters(frozen: Any) -> dict[str, float]:
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {**dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    return {name: float(value) for name, value in given.items()}


def _catalogue_name(distribution: Any) -> str | None:
    from scipy import stats

    family = getattr(distribution, "dist", None)
    name = getattr(family, "name", None)
    return name if name and type(getattr(stats, name, None)) is type(family) else None


class SciPyLaw(Law):
    """`factor` times a continuous SciPy distribution that has no counterpart here."""

    _name = "scipy"
    distribution: Any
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

    @cached_property
    def _family(self) -> str | None:
        return _catalogue_name(self.distribution)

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

    def _cdf(self, x: Array) -> Array:
        return _call(self.distribution, "cdf", x / self.factor)

    def _own_sf(self, x: Array) -> Array:
        return np.nan_to_num(np.clip(_call(self.distribution, "sf", x / self.factor), 0, 1))

    @cached_property
    def _upper_tail(self) -> Piecewise | None:
        """The integral of the density, where SciPy's sf is 1 - cdf and so has no digits left."""
        if self._support()[1] < math.inf:
            return None
        edges = self._edges[self._own_sf(self._edges) < 0.01]
        if len(edges) < 2:
            return None
        density = fit(self._pdf, edges, relative=1e-12, area=1e-60, most=1000)
        tail = density.antiderivative(from_right=True)
        integrated, own = tail(edges), self._own_sf(edges)
        gap = np.abs(integrated - own)
        lost = (gap > 1e-6 * integrated) & (integrated > 1e-20)
        return tail if lost.any() and gap.max() < 1e-13 else None

    def _sf(self, x: Array) -> Array:
        values = self._own_sf(x)
        if (small := values < 1e-3).any() and (tail := self._upper_tail) is not None:
            small &= x >= tail.edges[0]
            values[small] = np.maximum(tail(x[small]), 0) * (x[small] < tail.edges[-1])
        return values

    def _pdf(self, x: Array) -> Array:
        return np.nan_to_num(_call(self.distribution, "pdf", x / self.factor)) / self.factor

    def _ppf(self, q: Array) -> Array:
        return _call(self.distribution, "ppf", q) * self.factor

    def _isf(self, q: Array) -> Array:
        return _call(self.distribution, "isf", q) * self.factor

    def _support(self) -> tuple[float, float]:
        low, high = self.distribution.support()
        return float(low) * self.factor, float(high) * self.factor

    @cached_property
    def _mean(self) -> float:
        mean = float(_call(self.distribution, "mean")) * self.factor
        return math.inf if math.isnan(mean) else mean

    @cached_property
    def _panels(self) -> tuple[Array, Array]:
        """Edges, split until the density integrates to the cdf, and the kinks that this finds."""
        low, high = self._support()
        levels = np.array([1e-9, 1e-6, 1e-3, 0.02, 0.1, 0.3, 0.5])
        bulk = np.concatenate([self._ppf(levels), self._ppf(1 - levels)])
        middle = bulk[len(levels) - 1] - low
        ladder = [low + geometric(max(1e-24 * middle, 1e-10 * low), middle, 3)]
        if high < math.inf:
            ladder += [high - geometric(1e-10 * high, high - low - middle, 3)]
        else:
            far = low + geometric(middle, middle * 1e100, 2)
            ladder += [far[: np.flatnonzero(self._pdf(far) * far > 1e-300)[-1] + 2]]
        edges = merged(*ladder, bulk[(bulk > ladder[0][0]) & (bulk < ladder[1].max())])
        coarse = edges
        for _ in range(45):
            nodes, _ = gauss_nodes(edges[:-1], edges[1:])
            density = Piecewise.from_values(edges, self._pdf(nodes.ravel()).reshape(nodes.shape))
            gap = np.abs(density.coefficients[:, 0] * density.widths - np.diff(self._cdf(edges)))
            rough = (density.misfit() * density.widths > 1e-11) | (gap > 1e-11)
            rough &= density.widths > 1e-11 * edges[1:]
            if not rough.any() or len(edges) > 20_000:
                break
            edges = subdivide(edges, 1 + rough)
        around = np.diff(coarse)[np.searchsorted(coarse, edges[:-1], "right") - 1]
        narrow = np.pad(np.diff(edges) / around, 1, constant_values=1)
        dips = (narrow[1:-1] < 1e-2) & (narrow[1:-1] < narrow[:-2]) & (narrow[1:-1] <= narrow[2:])
        return edges, edges[:-1][dips]

    @cached_property
    def _edges(self) -> Array:
        return self._panels[0]

    def _breakpoints(self) -> Array:
        points = np.union1d(self._panels[1], self._support())
        return points[(points > 0) & (points < math.inf)]

    @cached_property
    def _integrals(self) -> tuple[Piecewise, Piecewise]:
        survival = self._survival
        return survival.antiderivative(), survival.antiderivative(from_right=True)

    def _stop_loss(self, x: Array) -> Array:
        # A very heavy tail holds part of the mean beyond the last panel.
        missing = self.mean() - float(self._survival.integral())
        beyond = missing if missing > 1e-9 * self._survival.integral() else 0.0
        inside = x < self._survival.edges[-1]
        return np.where(inside, np.maximum(self._integrals[1](x), 0), 0) + beyond

    def _limited_mean(self, x: Array) -> Array:
        return np.clip(self._integrals[0](x), 0, x)

    def _log_moments(self, n: Array) -> Array:
        nodes, weights = self._rule()
        terms = np.log(weights) + special.xlogy(n[:, None], nodes)
        logs = special.logsumexp(terms, axis=1)
        if self._support()[1] < math.inf:
            return logs
        farthest = terms[:, nodes > nodes.max() / 4].max(axis=1)
        for k in np.flatnonzero(farthest > logs - 25):  # the sum has not converged: ask SciPy
            moment = float(_call(self.distribution, "moment", int(n[k]))) if n[k] <= 4 else math.nan
            finite = farthest[k] < terms[k].max() and moment > 0
            logs[k] = math.log(moment) + n[k] * math.log(self.factor) if finite else math.inf
        return logs

    def _scaled(self, factor: float) -> Law:
        return SciPyLaw(self.distribution, self.factor * factor)

    @cached_property
    def _quantile_table(self) -> Array:
        bound = 6.5
        quantiles = self._ppf(special.ndtr(np.linspace(-bound, bound, 8193)))
        return np.concatenate([[bound], quantiles])

    def _sampler(self) -> Sampler:
        return [(1.0, "quantiles", self._quantile_table)]


def named_scipy_law(name: str, parameters: dict[str, Any] | None = None) -> Law:
    """The law that a model file calls "scipy"."""
    return as_law(named_distribution(name, parameters), name, finite_mean=False)


def named_distribution(name: str, parameters: dict[str, Any] | None) -> Any:
    """A distribution of scipy.stats, by name."""
    from scipy import stats

    families = (stats.rv_continuous, stats.rv_discrete)
    known = {key: value for key, value in vars(stats).items() if isinstance(value, families)}
    if not isinstance(name, str) or name not in known:
        raise ModelError(f"scipy.stats has no distribution {shown(name)}; {nearest(name, known)}")

    def checked(key: str, value: Any) -> float:
        """A shape of a continuous law, such as the end of a truncation, may be infinite."""
        is_infinite = str(value).strip().lower().removesuffix("inity") in ("inf", "+inf", "-inf")
        is_continuous = isinstance(known[name], stats.rv_continuous)
        if is_infinite and is_continuous and key not in ("loc", "scale"):
            return float(value)
        return number(value, key, low=-math.inf)

    try:
        return known[name](**{k: checked(k, v) for k, v in (parameters or {}).items()})
    except (TypeError, AttributeError):
        needed = ", ".join(filter(None, [known[name].shapes, "loc", "scale"]))
        raise ModelError(f"parameters of {name} are {needed}, not {shown(parameters)}") from None


def _counterpart(frozen: Any) -> Law | None:
    """The same law from this package, which is faster and exact."""
    name = _catalogue_name(frozen)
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


def _from_discrete(distribution: Any, name: str) -> Law:
    family = getattr(distribution, "dist", distribution)
    low, high = distribution.support()
    if hasattr(family, "xk"):
        return Discrete(family.xk + (low - family.xk[0]), family.pk)
    count = 64
    while low + count <= high and _call(distribution, "sf", low + count - 1) > 1e-18:
        count *= 2
        what = f"the number of values that {name} needs"
        _limits.within_limit(what, count, _limits.LATTICE_POINTS, "use a continuous law")
        if distribution.pmf(low + count // 2) * count < 1e-20 < distribution.cdf(low + count // 2):
            break  # an sf computed as 1 - cdf never gets that small
    values = low + np.arange(min(count, high - low + 1))
    return Discrete(values, distribution.pmf(values))


def _from_scipy(distribution: Any, name: str) -> Law:
    try:
        low, _ = (float(end) for end in distribution.support())
    except (TypeError, ValueError):
        raise ModelError(
            f"{name} must be one distribution, with all its parameters given"
        ) from None
    if math.isnan(low):
        raise ModelError(f"{name} is a SciPy distribution with invalid parameters")
    if low < 0:
        raise ModelError(f"{name} takes negative values, down to {low:g}; truncate it at 0")
    if hasattr(distribution, "pmf") and (
        not hasattr(distribution, "icdf") or distribution.pmf(distribution.median()) > 0
    ):
        return _from_discrete(distribution, name)
    return _counterpart(distribution) or SciPyLaw(distribution)


def is_law(value: object) -> bool:
    """Whether `as_law` would take `value` for a single law."""
    return isinstance(value, Law) or (hasattr(value, "support") and hasattr(value, "cdf"))


def as_law(value: LawLike, name: str, *, finite_mean: bool = True) -> Law:
    """`value` as a Law; `name` is the argument that it was given for."""
    if not is_law(value):
        raise ModelError(
            f"{name} must be a law of a non-negative quantity, such as Exponential(mean=2), "
            f"Deterministic(2) or a SciPy distribution, but is {shown(value)}"
        )
    law = value if isinstance(value, Law) else _from_scipy(value, name)
    if finite_mean and not law.mean() < math.inf:
        raise ModelError(f"{name} is {law!r}, which has an infinite mean; use a lighter tail")
    return law
