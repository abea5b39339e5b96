"""The pictures of a report. They hold no text from the user's file."""

from __future__ import annotations

import io
import math
import re
from typing import Any

import numpy as np

from semiq._basics.errors import import_extra
from semiq._basics.types import Array
from semiq._files._units import DAY, SECONDS_IN
from semiq.logs._log import EventLog
from semiq.logs.fitting._comparison import Comparison
from semiq.logs.fitting._cycle import WEEKDAYS, slots_of
from semiq.logs.fitting._fit import Fit
from semiq.logs.report._words import label

_POINTS = 700
_HOUR = SECONDS_IN["h"]
_BARS, _DECADES = 60, 5  # of the durations; shorter ones join the first bar
_ROUND_LENGTHS = [
    1e-4,
    1e-3,
    0.01,
    0.1,
    0.3,
    1,
    3,
    10,
    30,
    120,
    300,
    900,
    1800,
    2 * _HOUR,
    6 * _HOUR,
]
_ROUND_LENGTHS += [days * DAY for days in (1, 3, 7, 14, 30, 90, 365)]
_RANDOM_ID = re.compile(rb'(?:(?<= id=")|(?<=href="#)|(?<=url\(#))\w+[0-9a-f]{10}(?=[")])')
INK, GREY, BLUE, ORANGE, GREEN = "#1c232b", "#9aa3ad", "#1763b4", "#c8560a", "#22865a"
_STYLES = {"model": (BLUE, "-"), "Poisson": (ORANGE, "--"), "time-varying Poisson": (GREEN, ":")}


def blank(height: float) -> Any:
    return import_extra("matplotlib.figure", "logs").Figure((10, height), layout="constrained")


def svg(figure: Any) -> bytes:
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


def legend_above(ax: Any, columns: int = 3) -> None:
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, borderaxespad=0
    )


def time_axis(ax: Any, log: EventLog) -> None:
    if log.origin is None:
        ax.set_xlabel("time")
    else:
        dates = import_extra("matplotlib.dates", "logs")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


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
    figure = blank(6.4)
    heights = [3, 1.3, 3] if fit.states > 1 else [3, 3]
    top, *middle, bottom = figure.subplots(len(heights), sharex=True, height_ratios=heights)

    per, unit = log._rate_unit()
    scale = per / np.diff(edges)
    seen = np.diff(
        np.searchsorted(log._to_fit(log.duration).start, edges[1:-1] - log.resolution / 1e3),
        prepend=0,
        append=len(log),
    )
    fitted = _integral(regimes.edges, regimes.rates[regimes.path], edges)
    top.stairs(seen * scale, x, fill=True, color=GREY, label="arrivals")
    top.stairs(fitted * scale, x, baseline=None, color=BLUE, label="level of demand in the model")
    top.set_ylabel(f"arrivals{unit}")

    if middle:
        _draw_levels(middle[0], fit, even, top.convert_xunits(even_x))

    presence = log._presence()
    ranges = np.array([(levels.min(), levels.max()) for levels, _ in presence.walk(even)])
    bottom.stairs(
        ranges[:, 1], even_x, baseline=ranges[:, 0], fill=True, color=GREY, label=label("observed")
    )
    bottom.stairs(ranges[:, 1], even_x, baseline=None, color=GREY, linewidth=0.6)
    for name, predicted in fit._predictions.items():
        color, dashes = _STYLES[name]
        named = f"{label(name)}, {100 * level:.10g}% of the time"
        bottom.axhline(predicted.ppf(level), color=color, linestyle=dashes, label=named)
    most, when = presence.peak()
    bottom.plot(
        when if log.origin is None else log._clock(np.array([when])), most, "k.", label="peak"
    )
    bottom.set(ylabel="number present", ylim=(0, None))
    time_axis(bottom, log)
    legend_above(top)
    legend_above(bottom)
    return svg(figure)


def _draw_levels(ax: Any, fit: Fit, even: Array, along: Array) -> None:
    """The share of each level between the times `even`, which lie `along` the axis."""
    hidden = fit._regimes.path % fit.states
    shares = [_integral(fit._regimes.edges, hidden == i, even) for i in range(fit.states)]
    ax.imshow(
        np.sqrt(np.maximum(shares, 0)),
        "Blues",
        vmin=0,
        aspect="auto",
        origin="lower",
        extent=(along[0], along[-1], 0.5, fit.states + 0.5),
        interpolation="none",
    )
    ax.set(ylabel="level", yticks=[1, fit.states])


def distributions(comparison: Comparison) -> bytes:
    """The observed and predicted occupancy: the body, and the tail on a logarithmic scale."""
    laws = [comparison.observed, *comparison.predicted.values()]
    low, high = min(law.ppf(1e-4) for law in laws), max(law.ppf(1 - 1e-4) for law in laws)
    step = (high - low) // 150 + 1
    counts = np.arange(low - 1, high + 2 * step, step)
    edges = counts + 0.5
    figure = blank(3.4)
    body, tail = figure.subplots(1, 2)
    tail.set_ylim(1e-4, 1.2)
    tail.set(xlabel="capacity", ylabel="share of time above it", yscale="log")
    observed = comparison.observed
    body.stairs(
        np.diff(observed.cdf(counts)) / step, edges, fill=True, color=GREY, label=label("observed")
    )
    tail.stairs(observed.sf(counts[1:]), edges, fill=True, color=GREY)
    for name, law in comparison.predicted.items():
        style = dict(zip(("color", "linestyle"), _STYLES[name], strict=True))
        middles = (edges[:-1] + edges[1:]) / 2
        body.plot(middles, np.diff(law.cdf(counts)) / step, label=label(name), **style)
        tail.plot(counts[1:], law.sf(counts[1:]), **style)
    body.set(xlabel="number present", ylabel="share of time", ylim=(0, None))
    for ax in (body, tail):
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    figure.legend(loc="outside upper left", ncols=4, frameon=False)
    return svg(figure)


def week(log: EventLog) -> bytes | None:
    """The mean number present by weekday and hour, for a log with such a clock."""
    if log.origin is None or log.span < DAY or log._step > _HOUR:
        return None
    edges, hour = slots_of(log, _HOUR, 7 * 24)
    present, seen = (
        np.bincount(hour, w, 7 * 24) for w in (log._presence().areas(edges), np.diff(edges))
    )
    means = np.ma.masked_where(seen == 0, present / np.maximum(seen, 1e-300)).reshape(7, 24)
    figure = blank(3.2)
    ax = figure.subplots()
    cells = ax.pcolormesh(means, cmap="Blues", vmin=0, edgecolor="white", linewidth=0.5)
    ax.set(xlabel="hour of the day", xticks=range(0, 25, 3), ylim=(7, 0), facecolor="#eeeeee")
    ax.set_yticks(np.arange(7) + 0.5, WEEKDAYS)
    figure.colorbar(cells, label="mean number present", pad=0.02).solids.set_rasterized(False)
    return svg(figure)


def durations(log: EventLog) -> bytes | None:
    """Their shares on a logarithmic axis, unless they are all alike."""
    lengths = log._durations
    if not np.ptp(lengths) > 0:
        return None
    shortest = max(lengths[lengths > 0].min(), lengths.max() / 10**_DECADES)
    edges = np.geomspace(
        shortest / 1.2, 1.2 * lengths.max(), min(_BARS, 2 * math.isqrt(len(log)) + 2)
    )
    counts = np.histogram(np.maximum(lengths, shortest), edges)[0]
    figure = blank(2.6)
    ax = figure.subplots()
    ax.stairs(100 * counts / len(log), edges, fill=True, color=GREY)
    for name, length, dashes in (
        ("median", np.median(lengths), ":"),
        ("mean", lengths.mean(), "-"),
    ):
        ax.axvline(max(length, shortest), color=BLUE, linestyle=dashes, label=name)
    ax.set(xscale="log", xlabel="duration", ylabel="% of stays")
    if log.origin is not None:
        ticks = [tick for tick in _ROUND_LENGTHS if edges[0] <= tick <= edges[-1]]
        ax.set_xticks(ticks or [shortest], list(map(log._spell, ticks or [shortest])))
        ax.minorticks_off()
    legend_above(ax)
    return svg(figure)
