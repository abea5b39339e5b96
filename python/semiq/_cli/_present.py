"""Put a report where the options ask: on the screen, in a CSV file, in a picture."""

from __future__ import annotations

import argparse
import csv
import io
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from semiq._basics.errors import import_extra
from semiq._basics.formatting import LEVELS, aligned
from semiq._cli._report import Report, summary
from semiq._cli._start import files_of
from semiq._files._notation import json_text, spreadsheet_safe
from semiq._files._output import check_outputs, output_format, write_output
from semiq._files._read import load_with_inputs
from semiq.kernels._backend import backend_name
from semiq.results import CountDistribution, Distribution

PICTURE_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


def load_for_report(arguments: argparse.Namespace) -> Any:
    """The model, once it is sure that `present` can write what is asked and harm no other file."""
    model, inputs = load_with_inputs(arguments.model)
    inputs |= files_of(getattr(arguments, "present", None))
    check_outputs({"--csv": arguments.csv, "--plot": arguments.plot}, inputs)
    if arguments.plot:
        output_format(arguments.plot, PICTURE_FORMATS)
    return model


def print_json(data: dict[str, Any]) -> None:
    print(json_text(data, indent=2, allow_nan=False))


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _distribution_csv(result: Distribution[Any]) -> str:
    if isinstance(result, CountDistribution):
        x = np.arange(result._invert(np.array([1 - 1e-9]))[0] + 1)
        columns = {"count": x, "pmf": result.pmf(x)}
    else:
        x = np.linspace(0, result._invert(np.array([1 - 1e-6]))[0], 1001)
        columns = {"x": x}
    columns |= {"cdf": result.cdf(x), "sf": result.sf(x)}
    for i in np.flatnonzero(result.state_probabilities > 0).tolist():
        columns[f"cdf given {result.states[i]}"] = result.given(i).cdf(x)
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return csv_text([map(spreadsheet_safe, columns), *rows])


def _draw_body_and_tail(report: Report, figure: Any) -> None:
    for ax, tail in zip(figure.subplots(1, 2), (False, True), strict=True):
        report.result.plot(ax, tail=tail, label=report.result._solution.quantity, zorder=3)
        for label, other in report.beside.items():
            other.plot(ax, tail=tail, label=label, linestyle="--", linewidth=1.2)
        if not tail:
            ax.set_ylim(bottom=0)
        ax.set_xlabel(report.result._solution.quantity)
        ax.grid(alpha=0.3)
    if report.beside:
        ax.legend(loc="upper right")


def picture(draw: Callable[[Any], None], title: str, path: str) -> bytes:
    """What `draw` puts on a figure, in the format that the path's suffix names."""
    figure = import_extra("matplotlib.figure", "plot").Figure((10, 4), layout="constrained")
    draw(figure)
    figure.suptitle(title, parse_math=False)
    data = io.BytesIO()
    figure.savefig(data, format=output_format(path, PICTURE_FORMATS), dpi=120)
    return data.getvalue()


def present(report: Report, arguments: argparse.Namespace) -> None:
    """Write the files asked for, then print the table or the JSON."""
    result = report.result
    if arguments.plot:
        draw = report.draw or partial(_draw_body_and_tail, report)
        write_output(arguments.plot, picture(draw, report.title, arguments.plot))
    if arguments.csv:
        write_output(arguments.csv, _distribution_csv(result))
    if arguments.json:
        main = summary(result, sorted({*report.levels, *LEVELS}))
        accuracy = {"error": result.error, "method": result.method, "backend": backend_name()}
        print_json({**main, **accuracy, **report.data})
        return
    kind = "standard error" if result.method == "simulation" else "error"
    accuracy_note = f"Method: {result.method}; {kind} of a probability: {result.error:.1e}"
    print(report.title, "", aligned(report.table), "", *report.notes, accuracy_note, sep="\n")
