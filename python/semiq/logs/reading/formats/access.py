"""Access logs of nginx and Apache: the common or the combined form, with a request time added.

nginx's `$request_time` is in seconds with three decimals, and `$time_local` is when the line was
written, at the request's end. Apache's `%D` is in whole microseconds, and `%t` is when the request
was received.
"""

from __future__ import annotations

import re
import statistics
from collections import Counter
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
_SECONDS = re.compile(r"\d{1,6}\.\d+")
_BOTH_UNITS = re.compile(r"\**\d+/(\d+)\**")  # %T/%D
_REQUEST_TIMES = ("request_time", "rt", "req_time", "reqtime", "requesttime")
_JSON_STAMPS = ("msec", "time_iso8601", "time_local", "time", "timestamp", "@timestamp")
_QUICKEST = 50  # microseconds; no server answers most requests sooner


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
        fields = [_FIELD.findall(found[3]) for found in map(_LINE.match, lines) if found]
        if fields:
            width = Counter(map(len, fields)).most_common(1)[0][0]
            usual = [own for own in fields if len(own) == width]
            self._header = _BEFORE + _names(usual)
            rows = [row for row in map(self._split, lines) if row and row[-1]]
            is_extra = [bool(key) for key, _ in usual[0]]
            for k, name in enumerate(self._header[len(_BEFORE) :]):
                if is_extra[k] or name.startswith("column "):
                    self._extras[name] = [row[len(_BEFORE) + k] for row in rows]

    def _split(self, line: str) -> list[str] | None:
        if not (found := _LINE.match(line)):
            return None
        row = fitted_to(found[1].strip().rsplit(" ", 2), 3)
        row += [found[2], *(value.strip('"') for _, value in _FIELD.findall(found[3]))]
        return fitted_to(row, len(self._header))

    def _holding(self, pattern: re.Pattern[str]) -> dict[str, list[str]]:
        """The added fields that are nearly always of this form, with those values."""
        found = {name: list(filter(pattern.fullmatch, own)) for name, own in self._extras.items()}
        return {
            name: own for name, own in found.items() if len(own) > 0.9 * len(self._extras[name])
        }

    def _in_seconds(self) -> str | None:
        """A request takes longer than its parts, such as the time upstream."""
        found = self._holding(_SECONDS)

        def merit(name: str) -> tuple[bool, bool, float]:
            has_milliseconds = all(re.search(r"\.\d{3}", value) for value in found[name])
            return name.lower() in _REQUEST_TIMES, has_milliseconds, sum(map(float, found[name]))

        return max(found, key=merit, default=None)

    def table(self, roles: Roles, where: Sequence[Condition]) -> Table:
        if self.source.is_json:
            return super().table(roles, where)
        if not self._header:
            raise self.mismatch()
        return self.table_of_lines(self._header, self._split)


def _names(lines: Sequence[Sequence[tuple[str, str]]]) -> list[str]:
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
            names.append(f"column {len(_BEFORE) + k + 1}")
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
            return any(source.has_columns("request_time", stamp) for stamp in _JSON_STAMPS[:3])
        return most_match(source.head, _is_request) and "duration" in cls(source).roles


class Apache(_AccessLog):
    name, title = "apache", "an Apache access log"
    guesses_unit = True  # %T and %{ms}T are whole numbers too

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
        taken = self._in_seconds() or self._in_microseconds()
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
            # A port stays the same, and a count of requests only grows.
            if len(values) > 10 and values == sorted(values) and len(self._extras) > 1:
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
        return "us"
