"""The two columns of a log, and the units that they are read in."""

from __future__ import annotations

from collections.abc import Sequence

from semiq._basics.errors import LogWarning, warn
from semiq._files._columns import Column
from semiq._files._units import DAY, interval, unit_in_name
from semiq.logs.reading._request import Request
from semiq.logs.reading.formats import Format


class ColumnPair:
    """Stamps, and beside them ends or durations."""

    def __init__(self, request: Request, titles: Sequence[str], has_end: bool):
        self._request, pattern = request, request.time_format
        self.stamps = Column(titles[0], is_time=True, time_format=pattern)
        self.other = Column(titles[1], is_time=has_end, time_format=pattern, beside=self.stamps)
        self.stamp_unit: object = None  # as someone stated it
        self.unit: object = None

    def take_units(
        self, titles: Sequence[str], kind: Format | None, below: Sequence[str | None]
    ) -> None:
        """For the next file: the user's, the format's, those `below` the titles, or in them."""
        given = self._request.start_unit, self._request.unit
        known = [
            kind.unit_of(title) if unit is None and kind else unit
            for unit, title in zip(given, titles, strict=True)
        ]
        self.stamp_unit, self.unit = (
            under or unit_in_name(title) if unit is None else unit
            for unit, under, title in zip(known, below, titles, strict=True)
        )
        if kind and kind.is_in_utc:
            self.stamps.take_as_utc()
        is_serial = self.stamp_unit == "excel"
        self.stamps.unit = self.other.unit = (
            DAY if is_serial else _seconds(self.stamp_unit, "start_unit")
        )
        if not self.other.is_time:
            self.other.unit = _seconds(self.unit, "unit")
            if known[1] is None and self.other.unit != 1:
                warn(f"{titles[1]} is read in {self.unit}, as the file says", LogWarning)

    def warn_of_unlike_units(self) -> None:
        """For a log of numbers, of which only one column has a unit."""
        stated = (self.stamps, self.stamp_unit, "start_unit"), (self.other, self.unit, "unit")
        for column, unit, option in stated:
            if unit is None and self.stamps.unit != self.other.unit:
                warn(
                    f"{column.name} is read in seconds, unlike the other column; if that is "
                    f"wrong, give {option} (--{option.replace('_', '-')})",
                    LogWarning,
                )


def _seconds(unit: object, option: str) -> float:
    return 1.0 if unit is None else interval(unit, option)
