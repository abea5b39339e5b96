"""Traces as Jaeger's interface and its query API give them. Times are in microseconds."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from semiq.logs.reading.formats._traces import Traces, member, objects


class Jaeger(Traces):
    name, title = "jaeger", "Jaeger traces"
    roles = {"start": "startTime", "duration": "duration"}
    units = {"startTime": "us", "duration": "us"}

    @classmethod
    def spans(cls, value: Any) -> Iterator[dict[str, Any]]:
        for trace in objects(value, "data") or [value]:
            for span in objects(trace, "spans"):
                if "spanID" in span or "operationName" in span:
                    yield cls._record(span, trace)

    @classmethod
    def _record(cls, span: dict[str, Any], trace: dict[str, Any]) -> dict[str, Any]:
        process = span.get("process") or member(trace, "processes", str(span.get("processID")))
        record = {key: span.get(key) for key in ("startTime", "duration", "operationName")}
        record["service"] = member(process, "serviceName")
        record["tags"] = {str(tag.get("key")): tag.get("value") for tag in objects(span, "tags")}
        # A span that only FOLLOWS_FROM another runs apart from it.
        above = (ref for ref in objects(span, "references") if ref.get("refType") == "CHILD_OF")
        parent = member(next(above, None), "spanID") or span.get("parentSpanID")
        name = span.get("traceID") or trace.get("traceID")
        return cls.linked(record, name, span.get("spanID"), parent)
