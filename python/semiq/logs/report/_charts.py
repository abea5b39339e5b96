"""The pictures of a report. They hold no text from the user's file."""

from __future__ import annotations

import io
import re
from typing import Any

import numpy as np

from semiq._basics.errors import import_extra
from semiq._basics.types import Array
from semiq.logs.fitting._comparison import Comparison
from semiq.logs.fitting._fit import Fit

_POINTS = 700
_RANDOM_ID = re.compile(rb'(?:(?<= id=")|(?<=href="#)|(?<=url\(#))\w+[0-9a-f]{10}(?=[")])')
_GREY, _BLUE, _ORANGE, _GREEN = "#9aa3ad", "#1763b4", "#c8560a", "#22865a"
_STYLES = {"model": (_BLUE, "-"), "Poisson": (_ORANGE, "--"), "time-varying Poisson": (_GREEN, ":")}


def _figure(height: float) -> Any:
    return import_extra("matplotlib.figure", "logs").Figure((10, height), layout="constrained")


def _svg(figure: Any) -> bytes:
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    # Matplotlib's ids are random. Its setting against that is the whole process's, and changing
    # it swaps the warning filters, so they are numbered here.
    numbers: dict[bytes, int] = {}
    return _RANDOM_ID.sub(
        lambda found: b"id%d" % numbers.setdefault(found[0], len(numbers)), picture.getvalue()
    )


def _legend_above(ax: Any) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderaxespad=0)


def _integral(edges: Array, heights: Array, at: Array) -> Array:
    """The integral of a step function between neighbours in `at`."""
    return np.diff(np.interp(at, edges, np.append(0, np.cumsum(np.diff(edges) * heights))))


def over_time(fit: Fit, level: float) -> bytes:
    """Arrivals with the fitted rate, the regimes, and the number present with the capacities."""
    log, regimes = fit.log, fit._regimes
    step = -(-len(regimes.path) // min(_POINTS, len(log) // 5 + 1))
    edges = np.append(regimes.edges[:-1:step], regimes.edges[-1])
    even = np.linspace(*log.window, _POINTS + 1)
    x, even_x = (t if log.origin is None else log._clock(t) for t in (edges, even))
    figure = _figure(6.4)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[3, 1.3, 3])

    per, unit = log._rate_unit()
    scale = per / np.diff(edges)
    seen = np.diff(
        np.searchsorted(log.start, edges[1:-1] - log.resolution / 1e3), prepend=0, append=len(log)
    )
    fitted = _integral(regimes.edges, regimes.rates[regimes.path], edges)
    top.stairs(seen * scale, x, fill=True, color=_GREY, label="arrivals")
    top.stairs(fitted * scale, x, baseline=None, color=_BLUE, label="rate of the likeliest regime")
    top.set_ylabel(f"arrivals{unit}")

    hidden = regimes.path % fit.states
    shares = [_integral(regimes.edges, hidden == i, even) for i in range(fit.states)]
    along = top.convert_xunits(even_x)
    extent = (along[0], along[-1], 0.5, fit.states + 0.5)
    middle.imshow(
        np.sqrt(np.maximum(shares, 0)),
        "Blues",
        vmin=0,
        aspect="auto",
        origin="lower",
        extent=extent,
        interpolation="none",
    )
    middle.set(ylabel="regime", yticks=sorted({1, fit.states}))

    ranges = np.array([(levels.min(), levels.max()) for levels, _ in log._walk(_POINTS)])
    bottom.stairs(
        ranges[:, 1], even_x, baseline=ranges[:, 0], fill=True, color=_GREY, label="observed"
    )
    bottom.stairs(ranges[:, 1], even_x, baseline=None, color=_GREY, linewidth=0.6)
    for name, predicted in fit._predictions.items():
        color, dashes = _STYLES[name]
        label = f"{name}, {100 * level:.10g}%"
        bottom.axhline(predicted.ppf(level), color=color, linestyle=dashes, label=label)
    bottom.set(ylabel="number present", ylim=(0, None))
    if log.origin is None:
        bottom.set_xlabel("time")
    else:
        dates = import_extra("matplotlib.dates", "logs")
        bottom.xaxis.set_major_formatter(
            dates.ConciseDateFormatter(bottom.xaxis.get_major_locator())
        )
    _legend_above(top)
    _legend_above(bottom)
    return _svg(figure)


def distributions(comparison: Comparison) -> bytes:
    """The observed and predicted occupancy: the body, and the tail on a logarithmic scale."""
    laws = [comparison.observed, *comparison.predicted.values()]
    low, high = min(law.ppf(1e-4) for law in laws), max(law.ppf(1 - 1e-4) for law in laws)
    step = (high - low) // 150 + 1
    counts = np.arange(low - 1, high + 2 * step, step)
    edges = counts + 0.5
    figure = _figure(3.4)
    body, tail = figure.subplots(1, 2)
    tail.set_ylim(1e-4, 1.2)
    tail.set(xlabel="capacity", ylabel="share of time above it", yscale="log")
    observed = comparison.observed
    body.stairs(
        np.diff(observed.cdf(counts)) / step, edges, fill=True, color=_GREY, label="observed"
    )
    tail.stairs(observed.sf(counts[1:]), edges, fill=True, color=_GREY)
    for name, law in comparison.predicted.items():
        style = dict(zip(("color", "linestyle"), _STYLES[name], strict=True))
        middles = (edges[:-1] + edges[1:]) / 2
        body.plot(middles, np.diff(law.cdf(counts)) / step, label=name, **style)
        tail.plot(counts[1:], law.sf(counts[1:]), **style)
    body.set(xlabel="number present", ylabel="share of time", ylim=(0, None))
    for ax in (body, tail):
        ax.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(loc="outside upper left", ncols=4, frameon=False)
    return _svg(figure)
