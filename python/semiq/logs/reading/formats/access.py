"""Access logs of nginx and Apache: the common or the combined form, with a request time added.

nginx's `$request_time` is in seconds with three decimals, and `$time_local` is when the line was
written, at the request's end. Apache's `%D` is in whole microseconds, and `%t` is when the request
was received.
"""

from __future__ import annotations

import re
import statistics
from collections.abc import Sequence

from semiq._basics.errors import ModelError
from semiq._files._tables import Table
from semiq.logs.reading._sources import Source
from semiq.logs.reading._where import Condition
from semiq.logs.reading.formats._format import Format, Roles, fitted_to, most_match

QUOTED = r'"[^"\\]*(?:\\.[^"\\]*)*"'
_LINE = re.compile(r'([^"\[]*(?:\[[^\]"]*\][^"\[]*)??)\[(\d[^\]]*\d:\d\d[^\]]*)\] (?:- )?(.*)')
# A request that went to several upstream servers has lists such as "0.002, 0.010" or "502 : 200".
_FIELD = re.compile(rf"(?:([A-Za-z_][\w-]*)[=:])?({QUOTED}|\[[^\]]*\]|\S+(?:(?:(?<=,)| :) \S+)*)")
_BEFORE = ["host", "ident", "user", "time"]
_AFTER = ("request", "status", "bytes", "referer", "agent")
_WITH_UNIT = re.compile(r"[\d.]+(ms|us|µs|s)")
_SECONDS = re.compile(r"\d{1,6}\.\d+")
_BOTH_UNITS = re.compile(r"\**\d+/(\d+)\**")  # %T/%D
_REQUEST_TIMES = ("request_time", "rt", "req_time", "reqtime", "requesttime")
_JSON_STAMPS = ("msec", "time_iso8601", "time_local", "time", "timestamp", "@timestamp")
_VARIABLES = (*_JSON_STAMPS[:3], "remote_addr", "body_bytes_sent", "upstream_response_time")
# In microseconds: no server answers most requests sooner than the first, and below the second the
# numbers would do as well for milliseconds.
_QUICKEST, _DOUBTFUL = 50, 3000
_COUNTING = 0.9  # the correlation with the order of the lines that marks a counter


def _is_request(line: str) -> bool:
    return bool((found := _LINE.match(line)) and re.match(rf"(\S+ )?{QUOTED} .*\d", found[3]))


class _AccessLog(Format):
    """The fields after the standard ones go by their key, as in rt=0.1, or by their number."""

    advice = (
        "add $request_time to nginx's log_format or %D to Apache's LogFormat; if it is there, name "
        "its field with duration (--duration)"
    )

    def __init__(self, source: Source):
        super().__init__(source)
        self._header: list[str] = []
        self._extras: dict[str, list[str]] = {}  # the first values of each such field
        lines = [line for line in source.head if _is_request(line)]
        if found := list(filter(None, map(_LINE.match, lines))):
            first = max(statistics.mode(len(own[1].split()) for own in found), len(_BEFORE) - 1)
            self._first = first + 1  # the fields up to the time
            fields = [_FIELD.findall(own[3]) for own in found]
            width = statistics.mode(map(len, fields))
            usual = [own for own in fields if len(own) == width]
            numbered = [f"column {k + 1}" for k in range(self._first - len(_BEFORE))]
            self._header = numbered + _BEFORE + _names(usual, self._first)
            even = (line for line, own in zip(lines, fields, strict=True) if len(own) == width)
            rows = list(filter(None, map(self._split, even)))
            self._extras = {
                name: [row[k] for row in rows]
                for k, name in enumerate(self._header)
                if name not in (*_BEFORE, *_AFTER)
            }

    def _split(self, line: str) -> list[str] | None:
        if not (found := _LINE.match(line)):
            return None
        row = [*fitted_to(found[1].strip().rsplit(" ", self._first - 2), self._first - 1), found[2]]
        fields, names = _FIELD.findall(found[3]), self._header[self._first :]
        values = [value.strip('"') for _, value in fields]
        if len(values) != len(names):  # an added field may have moved, and only its key finds it
            keyed = {key: value for (key, _), value in zip(fields, values, strict=True)}
            placed = zip(names, fitted_to(values, len(names)), strict=True)
            values = [value if name in _AFTER else keyed.get(name, "") for name, value in placed]
        return row + values

    def _holding(self, pattern: re.Pattern[str]) -> dict[str, list[str]]:
        """The added fields that are nearly always of this form, with those values."""
        found = {name: list(filter(pattern.fullmatch, own)) for name, own in self._extras.items()}
        return {
            name: own for name, own in found.items() if len(own) > 0.9 * len(self._extras[name])
        }

    def _in_seconds(self) -> str | None:
        """A request takes longer than its parts, such as the time upstream."""
        found = {
            name: (name.lower() in _REQUEST_TIMES, sum(map(float, values)))
            for name, values in self._holding(_SECONDS).items()
            if name.lower() in _REQUEST_TIMES or _has_milliseconds(values)
        }
        return max(found, key=found.__getitem__, default=None)

    def table(self, roles: Roles, where: Sequence[Condition]) -> Table:
        if self.source.is_json:
            return super().table(roles, where)
        if not self._header:
            raise self.mismatch()
        return self.table_of_lines(self._header, self._split)


def _has_milliseconds(values: Sequence[str]) -> bool:
    """Unlike a ratio, such as that of gzip."""
    return sum(len(value.partition(".")[2]) >= 3 for value in values) > len(values) / 2


def _names(lines: Sequence[Sequence[tuple[str, str]]], before: int) -> list[str]:
    """For the fields after the time, from their keys and values in some lines."""
    names: list[str] = []
    for k, field in enumerate(zip(*lines, strict=True)):
        keys, values = zip(*field, strict=True)
        is_text = values[0].startswith('"') and not re.fullmatch(r'"[\d.]+"', values[0])
        last = next((name for name in names[::-1] if not name.startswith("column ")), "")
        if len(set(keys)) == 1 and keys[0] and keys[0] not in names:
            names.append(keys[0])
        elif is_text and (
            name := {"": "request", "bytes": "referer", "referer": "agent"}.get(last)
        ):
            names.append(name)
        elif last == "request" and re.fullmatch(r"\d{3}", values[0]):
            names.append("status")
        elif last == "status" and re.fullmatch(r"\d+|-", values[0]):
            names.append("bytes")
        else:
            names.append(f"column {before + k + 1}")
    return names


class Nginx(_AccessLog):
    name, title = "nginx", "an nginx access log"

    def __init__(self, source: Source):
        super().__init__(source)
        stamp, seconds = "time", self._in_seconds()
        if source.is_json:
            stamp = next(filter(source.has_columns, _JSON_STAMPS), stamp)
            seconds = "request_time"
        self.roles = {"end": stamp} | ({"duration": seconds} if seconds else {})
        self.units = dict.fromkeys([*self._holding(_SECONDS), "request_time", "msec"], "s")

    @classmethod
    def recognises(cls, source: Source) -> bool:
        if source.is_json:
            has_stamp = any(source.has_columns("request_time", own) for own in _JSON_STAMPS)
            return has_stamp and any(map(source.has_columns, _VARIABLES))
        return most_match(source.head, _is_request) and "duration" in cls(source).roles


class Apache(_AccessLog):
    name, title = "apache", "an Apache access log"

    def __init__(self, source: Source):
        self._pair: int | None = None
        super().__init__(source)
        for name, values in self._holding(_BOTH_UNITS).items():
            self._pair = self._header.index(name)
            self._extras[name] = [_BOTH_UNITS.sub(r"\1", value) for value in values]
        self._whole = {
            name: list(map(int, values))
            for name, values in self._holding(re.compile(r"\d{1,12}")).items()
        }
        taken = self._in_seconds() or next(iter(self._holding(_WITH_UNIT)), None)
        taken = taken or self._in_microseconds()
        self.roles = {"start": "time"} | ({"duration": taken} if taken else {})
        if not taken:
            self.title = "an access log"

    @classmethod
    def recognises(cls, source: Source) -> bool:
        return not source.is_json and most_match(source.head, _is_request)

    def _split(self, line: str) -> list[str] | None:
        if (row := super()._split(line)) and self._pair is not None:
            row[self._pair] = _BOTH_UNITS.sub(r"\1", row[self._pair])
        return row

    def _in_microseconds(self) -> str | None:
        """The one field that may be %D. Two that vary are more likely the bytes in and out."""
        if self._pair is not None:
            return self._header[self._pair]
        found = dict(self._whole)
        for name, values in self._whole.items():
            seconds = [value // 10**6 for value in values]
            has_seconds = any(own is not values and own == seconds for own in self._whole.values())
            if has_seconds and (any(seconds) or len(found) == 2):  # it stands beside its %T
                return name
            if len(self._extras) > 1 and _is_port_or_counter(values):
                del found[name]
        return next(iter(found)) if len(found) == 1 else None

    def unit_of(self, column: str) -> str | None:
        if column not in self._whole:
            return "s" if column in self._holding(_SECONDS) else None
        if (median := statistics.median(self._whole[column])) < _QUICKEST:
            raise ModelError(
                f"{column} is about {median:g}, too little for the microseconds of %D; give "
                "unit='s' for %T, or 'ms' for %{ms}T (--unit)"
            )
        if (median < _DOUBTFUL and self._pair is None) or _is_port_or_counter(self._whole[column]):
            self.doubt = (
                f"{column} is about {median:g}, and is read as the microseconds of %D; give "
                "unit='us' if it is, 'ms' for %{ms}T (--unit), or else the right field (--duration)"
            )
        return "us"


def _is_port_or_counter(values: Sequence[int]) -> bool:
    if len(values) <= 10:
        return False
    return len(set(values)) == 1 or statistics.correlation(range(len(values)), values) > _COUNTING
