"""The number present, as a log shows it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from semiq._basics.types import Array

BLOCKS = 24  # stretches of a log, whose scatter gives the errors


class Presence:
    """Stays within a window. Those `carried` into it from before are given by their ends."""

    def __init__(self, start: Array, duration: Array, carried: Array, window: tuple[float, float]):
        if (start[1:] < start[:-1]).any():
            order = start.argsort(kind="stable")
            start, duration = start[order], duration[order]
        ends = np.concatenate([carried, start + duration])  # NaN for an open stay, which sorts last
        self._start, self._carried, self._window = start, len(carried), window
        self._is_instant = ends[len(carried) :] == start
        ends.sort()
        self._ends = ends

    def walk(self, edges: Array) -> Iterator[tuple[Array, Array]]:
        """For each stretch between the edges, the numbers present in turn and for how long."""
        came, left = (np.searchsorted(times, edges, "right") for times in (self._start, self._ends))
        for k in range(len(edges) - 1):
            arrivals = self._start[came[k] : came[k + 1]]
            times = np.concatenate([arrivals, self._ends[left[k] : left[k + 1]]])
            order = times.argsort(kind="stable")
            present = self._carried + came[k] - left[k]
            levels = np.append(present, np.where(order < len(arrivals), 1, -1)).cumsum()
            lengths = np.diff(times[order], prepend=edges[k], append=edges[k + 1])
            lasting = lengths > 0
            yield levels[lasting], lengths[lasting]

    def at(self, times: Array) -> Array:
        """The numbers present at these times."""
        came, left = (np.searchsorted(own, times, "right") for own in (self._start, self._ends))
        return self._carried + came - left

    def time_at_level(self, stretches: int = BLOCKS) -> Array:
        """Entry (b, n) is the time that n were present in the b-th of so many equal stretches."""
        walked = self.walk(np.linspace(*self._window, stretches + 1))
        return _padded(np.bincount(levels, lengths) for levels, lengths in walked)

    def arrivals_at_level(self) -> Array:
        """Entry (b, n) is how many arrivals found n present in the b-th of `BLOCKS` stretches.

        Whoever leaves at that very moment has gone.
        """
        gone = np.searchsorted(self._ends, self._start, "right") - self._is_instant
        found = np.maximum(self._carried + np.arange(len(gone)) - gone, 0)
        cuts = np.searchsorted(self._start, np.linspace(*self._window, BLOCKS + 1)[1:-1])
        return _padded(map(np.bincount, np.split(found, cuts)))

    def areas(self, edges: Array) -> Array:
        """The integral of the number present between each two edges."""

        def since(times: Array) -> Array:
            count = np.searchsorted(times, edges)
            return count * edges - np.append(0, times[: count[-1]].cumsum())[count]

        return np.diff(self._carried * edges + since(self._start) - since(self._ends))

    def peak(self) -> tuple[int, float]:
        """The most that were present for any length of time, and when that first began."""
        times = np.append(self._window[0], self._start[self._start < self._window[1]])
        first = int(np.argmax(counts := self.at(times)))
        return int(counts[first]), float(times[first])


def _padded(rows: Iterable[Array]) -> Array:
    rows = list(rows)
    table = np.zeros((len(rows), max(map(len, rows))))
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table
