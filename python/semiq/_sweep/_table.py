"""The rows of a sweep, in memory and in the CSV file that it can resume from."""

from __future__ import annotations

import csv
import io
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from semiq._basics.errors import ModelError, import_extra
from semiq._basics.types import Array
from semiq._files._notation import json_text, spreadsheet_safe
from semiq._files._output import PathLike, is_stream, open_stream, resolved, write_output
from semiq._frozen import plain
from semiq._sweep._grid import Answer, SweepGrid

_TEXTS = ("method", "warning", "failure")


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        is_number = value.lower() in ("-inf", "-infinity")
        return value if is_number else spreadsheet_safe(" ".join(value.split()))
    if isinstance(value, int | float):
        return "" if math.isnan(value) else value
    return json_text(plain(value), default=repr)


def _lines(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([*map(_cell, row)] for row in rows)
    return text.getvalue()


class SweepTable:
    """Rows reach a file as they are solved, one a line, and are put in order at the end.

    A stream can be neither read nor rewritten, so it gets each row after those before it.
    """

    def __init__(self, grid: SweepGrid, path: PathLike | None):
        self._grid = grid
        self._path: Path | None = None
        self._stream: BinaryIO | None = None
        self._streamed = 0  # the rows before this one have been sent
        self._names = [
            "mean",
            "variance",
            *(f"quantile_{level!r}" for level in grid.levels),
            "error",
        ]
        # A parameter such as "mean" must not hide a result.
        taken = {"point", "sweep", *self._names, *_TEXTS}
        self._keys = [f"{key}_varied" if key in taken else key for key in grid.axes]
        self._numbers = np.full((grid.size, len(self._names)), np.nan)
        self._texts = np.full((grid.size, len(_TEXTS)), "", object)
        self.done = np.zeros(grid.size, bool)
        self.breakdown: Exception | None = None  # what stopped the sweep short, if anything
        if path is None:
            return
        self._fingerprint = grid.fingerprint()
        if is_stream(path):
            self._stream = open_stream(path)
            self._send([self._header])
            return
        self._path = Path(resolved(path))
        if self._path.exists() and self._path.stat().st_size:
            self._resume(self._path)
        self.rewrite()

    @property
    def _header(self) -> list[str]:
        return ["point", *self._keys, *self._names, *_TEXTS, "sweep"]

    def _resume(self, path: Path) -> None:
        """Take the finished rows. A last line that was cut short, and failed points, are redone."""
        refusal = ModelError(
            f"{path} holds something other than this sweep, with this model, grid and options; "
            "name another file, or delete it"
        )
        with open(path, encoding="utf-8-sig", errors="replace") as file:
            if file.readline() != _lines([self._header]):
                raise refusal
            try:
                for row in csv.reader(
                    line for line in file if line.endswith("\n") and line.strip()
                ):
                    if len(row) != len(self._header) or row[-1] != self._fingerprint:
                        raise refusal
                    *numbers, method, warning, failure = row[1 + len(self._keys) : -1]
                    if not failure:
                        values = tuple(float(cell or "nan") for cell in numbers)
                        self._store(int(row[0]), (values, method, warning, ""))
            except (ValueError, IndexError, csv.Error):
                raise refusal from None

    def _store(self, index: int, answer: Answer) -> None:
        self._numbers[index], self.done[index] = answer[0], True
        self._texts[index] = [sys.intern(text) for text in answer[1:]]

    def _row(self, index: int) -> list[Any]:
        answer = [*self._numbers[index].tolist(), *self._texts[index]]
        return [index, *self._grid.point(index).values(), *answer, self._fingerprint]

    def add(self, indices: Sequence[int], answers: Sequence[Answer]) -> None:
        for index, answer in zip(indices, answers, strict=True):
            self._store(index, answer)
        if self._path is not None:
            with open(self._path, "a", encoding="utf-8", newline="") as file:
                file.write(_lines(map(self._row, indices)))
        elif self._stream is not None:
            first = self._streamed
            while self._streamed < len(self.done) and self.done[self._streamed]:
                self._streamed += 1
            self._send(map(self._row, range(first, self._streamed)))

    def give_up(self, breakdown: Exception) -> None:
        """Mark the points left over as failed, so that the next run takes them up."""
        self.breakdown = breakdown
        left = np.flatnonzero(~self.done).tolist()
        self.add(left, [self._grid.failure(breakdown)] * len(left))

    def _send(self, rows: Iterable[Sequence[Any]]) -> None:
        assert self._stream is not None
        self._stream.write(_lines(rows).encode())
        self._stream.flush()  # or a forked worker would inherit the buffer

    def close(self) -> None:
        """End a stream, with the finished rows that an unfinished one held back."""
        if self._stream is not None:
            with self._stream:
                held_back = self._streamed + np.flatnonzero(self.done[self._streamed :])
                self._send(map(self._row, held_back.tolist()))

    def rewrite(self) -> None:
        if self._path is not None:
            rows = _lines(map(self._row, np.flatnonzero(self.done).tolist()))
            write_output(self._path, _lines([self._header]) + rows)

    def count(self, text: str) -> int:
        """The rows with a "warning", or with a "failure"."""
        return int(np.count_nonzero(self._texts[:, _TEXTS.index(text)]))

    def frame(self) -> Any:
        pandas, axes = import_extra("pandas", "sweep"), self._grid.axes.values()
        positions = np.unravel_index(np.arange(self._grid.size), [len(values) for values in axes])
        columns: dict[str, Array] = {
            key: pandas.Series(values).to_numpy()[where]
            for key, values, where in zip(self._keys, axes, positions, strict=True)
        }
        columns |= dict(
            zip([*self._names, *_TEXTS], [*self._numbers.T, *self._texts.T], strict=True)
        )
        return pandas.DataFrame(columns).rename_axis("point")
